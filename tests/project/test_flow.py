"""The shape of the source: which module may import which."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.conftest import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "bigglmm").rglob("*.py")
}
BASE = {"version", "errors", "arrays", "limits", "compiled", "control"}
FLOW = [
    BASE,
    {"runtime", "linalg"},
    *({name} for name in ("model", "effects", "sources", "graphs", "design", "passes", "system", "pql", "inference")),
    {"sites"},
    {"laplace", "mcmc"},
    {"fitting", "workloads"},
    {"prediction", "storage"},
    *({name} for name in ("analysis", "display", "result", "api", "pipeline", "__init__", "cli", "__main__")),
]
RANKS = {name: rank for rank, names in enumerate(FLOW) for name in names}


def imports(sources):
    """The package's modules that each one names in an import, wherever that stands."""

    def module(name):
        return next((found for found in (name, f"{name}.__init__") if found in sources), None)

    graph = {name: set() for name in sources}
    for name, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                graph[name] |= {module(alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parent = name.split(".")[: -node.level] if node.level else []
                home = ".".join([*parent, *filter(None, [node.module])])
                graph[name] |= {module(f"{home}.{alias.name}") or module(home) for alias in node.names}
    return {name: found - {None} for name, found in graph.items()}


def circle(sources):
    try:
        TopologicalSorter(imports(sources)).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def against_the_flow(sources):
    pairs = [(a, b, a.split(".")[1], b.split(".")[1]) for a, found in imports(sources).items() for b in found]
    return [(a, b) for a, b, own, other in pairs if own != other and RANKS[other] >= max(RANKS[own], 1)]


def test_no_modules_import_each_other_in_a_circle():
    assert not circle(SOURCES)


def test_imports_follow_the_flow():
    assert {name.split(".")[1] for name in SOURCES} == set(RANKS)
    assert not against_the_flow(SOURCES)


@pytest.mark.parametrize(
    "line",
    [
        "def late():\n    from bigglmm.result import Fit",
        "if TYPE_CHECKING:\n    from bigglmm import result",
        "import bigglmm.result",
        "from ..result import Fit",
    ],
)
def test_an_import_counts_wherever_it_stands(line):
    sources = SOURCES | {"bigglmm.display.plots": f"{SOURCES['bigglmm.display.plots']}\n{line}"}
    assert "bigglmm.result" in circle(sources)
    assert against_the_flow(sources) == [("bigglmm.display.plots", "bigglmm.result")]
