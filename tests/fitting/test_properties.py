"""What must never change a fit, and damaged text that must never crash a parser."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bigglmm.findings.inference import Overdispersion
from tests.helpers import fit_car, lattice, may_warn, study

ROWS = study(200)
SEEDED = {"derandomize": True, "deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}


@pytest.mark.slow
@settings(max_examples=25, **SEEDED)
@given(
    st.integers(0, 2**32),
    st.integers(1, 7),
    st.integers(-6, 6),
    st.sampled_from(["frame", "parquet", "csv"]),
    st.sampled_from(["pql", "laplace"]),
)
@may_warn(Overdispersion)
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
    "y ~ matern(x, z, neighbours=29999)": None,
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


@pytest.mark.slow
def test_limits_are_refused_within_caps_on_memory_and_processor_time(tmp_path):
    cap = (
        "import resource; resource.setrlimit(resource.RLIMIT_CPU, (120, 120)); "
        "resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))"
    )
    # A child's peak starts at its parent's size, so a small process stands between.
    launch = "import subprocess, sys; sys.exit(subprocess.call([sys.executable, '-c', sys.argv[1]]))"
    done = subprocess.run([sys.executable, "-c", launch, cap + LIMITS], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
