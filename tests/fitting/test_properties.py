"""What must never change a fit, and damaged text that must never crash a parser."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bigglmm
from bigglmm.effects import STRUCTURES
from bigglmm.graphs.graph import read_graph
from bigglmm.model.formula import parse
from bigglmm.pipeline.reading import read_pipeline
from tests.helpers import fit_car, lattice, study

ROWS = study(200)
SEEDED = {"derandomize": True, "deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}


@settings(max_examples=25, **SEEDED)
@given(
    st.integers(0, 2**32),
    st.integers(1, 7),
    st.integers(-6, 6),
    st.sampled_from(["frame", "parquet", "csv"]),
    st.sampled_from(["pql", "laplace"]),
)
def test_order_partitions_names_units_and_form_change_nothing(tmp_path_factory, seed, files, power, form, method):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("rows")
    names = dict(zip(range(1, 26), (f"é {j}" for j in rng.permutation(25)), strict=True))
    levels = dict(zip("abc", rng.permutation(["<b>", "z", "A 1"]), strict=True))
    rows = ROWS.assign(
        area=ROWS["area"].map(names), g=ROWS["g"].map(levels), x=(ROWS["x"] + rng.integers(1000)) * 10.0**power
    )
    for j, at in enumerate(np.array_split(rng.permutation(len(rows)), files)):
        getattr(rows.iloc[at], f"to_{form}", lambda *_, **__: None)(folder / f"{j}.{form}", index=False)
    fit = fit_car(
        rows.sample(frac=1, random_state=rng) if form == "frame" else folder,
        graph=lattice().map(names.get),
        method=method,
    )
    plain = fit_car(ROWS, method=method)
    np.testing.assert_allclose(fit.predict(rows), plain.predict(ROWS), rtol=1e-4)
    np.testing.assert_allclose(
        [fit.params["x"] * 10.0**power, *fit.variance["estimate"]],
        [plain.params["x"], *plain.variance["estimate"]],
        rtol=1e-4,
    )


SAMPLES = {
    "rows.csv": (
        b'y;"x";g;d\n1;0,5;a;31/01/2020\n0;1,5;b;01/02/2020\n3;2;a;02/02/2020\n2;NA;b;03/02/2020\n4;1;b;04/02/2020\n'
    ),
    "g.gal": b"0 3 name id\n1 1\n2\n2 2\n1 3\n3 1\n2\n",
    "g.gwt": b"0 2 name id\n1 2 0.5\n2 1 0.5\n",
    "g.graph": b"3\n1 1 2\n2 2 1 3\n3 1 2\n",
    "g.txt": b"list(num = c(1, 2, 1), adj = c(2, 1, 3, 2), sumNumNeigh = 4)",
    "edges.csv": b"from,to\n1,2\n2,3\n",
    "p.toml": (
        b'out = "o"\n[data]\npath = "absent"\nwhere = "x > 1"\n[cluster]\nmemory_limit = "1GB"\n[models.a]\nformula = '
        b'"y ~ x"\nfamily = "poisson"\n'
    ),
    "formula": b"cbind(y, n - y) ~ C(g, ref='a') * bs(x, df=4) + I(x ^ 2 > 1) + (1 + x || a/b) + ar1(t, by=g) - 1",
}
JUNK = st.one_of(
    st.binary(max_size=3),
    st.sampled_from([b'"', b"\n", b";", b",", b"(", b")", b"-1", b"9" * 25, b"\xff\xfe", b"=", b" ", b"[", b"`"]),
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=150, **SEEDED)
@given(edits=st.lists(st.tuples(st.integers(0, 150), st.integers(0, 6), JUNK), min_size=1, max_size=4))
def test_damaged_text_is_read_or_refused(name, tmp_path, edits):
    data = SAMPLES[name]
    for at, cut, junk in edits:
        data = data[: at % (len(data) + 1)] + junk + data[at % (len(data) + 1) + cut :]
    (path := tmp_path / name).write_bytes(data)
    with contextlib.suppress(bigglmm.BigGLMMError):
        if name == "rows.csv":
            assert bigglmm.fit("y ~ x + (1 | g) + (1 | d)", path, family="poisson").nobs <= 8
        elif name == "formula":
            assert parse(data.decode("latin-1"), STRUCTURES).response
        elif name == "p.toml":
            assert read_pipeline(path).models
        else:
            assert len((graph := read_graph(path)).ids) > graph.edges.max(initial=-1)


LIMITS = """
import resource, sys
import numpy as np, pandas as pd, bigglmm
rows = pd.DataFrame({"y": np.arange(30_000) % 3, "x": np.random.default_rng(0).random(30_000), "id": np.arange(30_000)})
rows["t"], rows["z"] = rows["id"] * 10**6, rows["x"] ** 2
open("huge.gal", "w").write("99999999999\\n1 0\\n")
open("long.graph", "w").write("2\\n1 9999999 2\\n")
cases = {
    "y ~ " + "x + " * 20_000 + "x": None,
    "y ~ " + "(" * 5000 + "x" + ")" * 5000: None,
    "y ~ I(" + "x + " * 5000 + "x)": None,
    "y ~ (" + " + ".join(f"I(x ** {k})" for k in range(60)) + ") ** 8": None,
    "y ~ bs(x, df=1000000000)": None,
    "y ~ C(id):C(t)": None,
    "y ~ C(id % 400):poly(x, 20)": None,
    "y ~ (0 + C(id) | t)": None,
    "y ~ rw1(t)": None,
    "y ~ matern(x, z)": None,
    "y ~ leroux(id)": "huge.gal",
    "y ~ icar(id)": "long.graph",
}
for formula, graph in cases.items():
    try:
        bigglmm.fit(formula, rows, family="poisson", graph=graph)
    except bigglmm.BigGLMMError as error:
        assert any(word in str(error) for word in ("limit", "from 1 to", "but says")), error
    else:
        sys.exit(f"{formula[:40]} was not refused")
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 1.2e6 * (1024 if sys.platform == "darwin" else 1)
"""


def test_limits_are_refused_within_caps_on_memory_and_processor_time(tmp_path):
    cap = (
        "import resource; resource.setrlimit(resource.RLIMIT_CPU, (120, 120)); "
        "resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))"
    )
    # A child's peak starts at its parent's size, so a small process stands between.
    launch = "import subprocess, sys; sys.exit(subprocess.call([sys.executable, '-c', sys.argv[1]]))"
    done = subprocess.run([sys.executable, "-c", launch, cap + LIMITS], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
