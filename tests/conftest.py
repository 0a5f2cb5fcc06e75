import os
import sys
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"

os.environ.update(MPLBACKEND="Agg", AWS_EC2_METADATA_DISABLED="true")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out slow tests, and take two cases of each other one")


def pytest_collection_modifyitems(config, items):
    """Under --quick, keep the first and the middle one of each test's cases that are not marked slow."""
    if not config.getoption("--quick"):
        return
    cases_by_test = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("slow"):
            cases_by_test[item.path, item.originalname].append(item)
    kept = {case for cases in cases_by_test.values() for case in (cases[0], cases[len(cases) // 2])}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


@pytest.fixture(scope="module", autouse=True)
def one_core_each(request):
    """BLAS's threads wait on each other where the other tests have the second core. The runtime's tests keep them."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    shares = "PYTEST_XDIST_WORKER" in os.environ and request.path.parent.name not in ("runtime", "linalg", "files")
    with threadpool_limits(1 if shares else None, "blas"):
        yield


@pytest.fixture(autouse=True)
def figures_are_closed():
    """matplotlib warns of too many open figures, and would blame a test for those that earlier ones left."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets and reference fits, which lies beside the checkout."""
    if not (DATA / "references.json").exists():
        if os.environ.get("BIGGLMM_NO_SKIPS"):
            pytest.fail(f"{DATA} is missing")
        pytest.skip("../shared/data is not here")
    return DATA


@pytest.fixture(scope="session")
def studies(tmp_path_factory):
    """The arguments of `fit` for a small workload of each kind."""
    from bigglmm import workloads

    found = {}
    for kind in ("nsw", "daily", "logit"):
        folder = tmp_path_factory.mktemp(kind)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(workloads, "_FILE_ROWS", 2**16)  # several partitions
            study = workloads.simulate(kind, folder, areas=30, days=20 if kind == "logit" else 800)
        found[kind] = {name: study[name] for name in ("formula", "family", "trials") if name in study}
        found[kind] |= {"data": str(folder / "rows"), "graph": str(folder / "graph.gal")}
    return found


@pytest.fixture
def new_process(monkeypatch):
    """Hide from `memory_limit` what earlier tests have left in this process, as if it had only loaded the package."""
    from bigglmm.runtime import memory

    memory.trim()
    resident, left_over = memory.resident, max(memory.resident() - 200 * memory.MB, 0)
    monkeypatch.setattr(memory, "resident", lambda: resident() - left_over)
