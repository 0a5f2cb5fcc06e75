"""The shape of the source: which module may import which, and which may know a name."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from bigglmm.covariance import STRUCTURES, Structure
from bigglmm.covariance.base import SparseStructure
from bigglmm.estimators.catalog import METHODS
from bigglmm.families import FAMILIES
from bigglmm.families.links import LINKS
from tests.conftest import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "bigglmm").rglob("*.py")
}
BASE = {"version", "errors", "findings", "arrays", "limits", "control"}
FLOW = [
    BASE,
    {"kernels"},
    {"runtime", "linalg"},
    {"optimize", "values"},
    {"formula", "families"},
    *({name} for name in ("covariance", "io", "design", "passes", "system", "estimators", "inference")),
    {"fitting", "workloads"},
    *({name} for name in ("results", "report", "api", "pipeline", "__init__", "cli", "__main__")),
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
    return [(a, b) for a, b, package, other in pairs if package != other and RANKS[other] >= max(RANKS[package], 1)]


def test_no_modules_import_each_other_in_a_circle():
    assert not circle(SOURCES)


def test_imports_follow_the_flow():
    assert {name.split(".")[1] for name in SOURCES} == set(RANKS)
    assert not against_the_flow(SOURCES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "def late():\n    from bigglmm.api.result import Fit",
        "if TYPE_CHECKING:\n    from bigglmm.api import result",
        "import bigglmm.api.result",
        "from ..api.result import Fit",
    ],
)
def test_an_import_counts_wherever_it_stands(line):
    sources = SOURCES | {"bigglmm.report.plots": f"{SOURCES['bigglmm.report.plots']}\n{line}"}
    assert "bigglmm.api.result" in circle(sources)
    assert against_the_flow(sources) == [("bigglmm.report.plots", "bigglmm.api.result")]


def descendants(kind):
    return {descendant for child in kind.__subclasses__() for descendant in (child, *descendants(child))}


# Smooths, interactions and approximate fields have no keyword, and count too. Being sparse is part of the contract.
STRUCTURE_CLASSES = descendants(Structure) - {SparseStructure}
NAMES = {*FAMILIES, *LINKS, *STRUCTURES}
CLASSES = {kind.__name__ for kind in (*FAMILIES.values(), *map(type, LINKS.values()), *STRUCTURE_CLASSES)}


def asked_by_name(text):
    """The lines that test for, or look up by, the name or the class of a family, a link or a structure."""

    def names(nodes):
        for node in (inner for outer in nodes for inner in ast.walk(outer)):
            if isinstance(node, ast.Constant) and node.value in NAMES or getattr(node, "id", None) in CLASSES:
                yield node.lineno

    def deciding(node):
        match node:
            case ast.Compare() | ast.MatchValue() | ast.Subscript(slice=ast.Constant()):
                return [node]
            case ast.Dict():
                return filter(None, node.keys)
            case ast.Tuple() | ast.List() | ast.Set():
                return [element for element in node.elts if isinstance(element, ast.Constant)]
            case ast.Call(func=ast.Name("isinstance" | "issubclass") | ast.Attribute(attr="startswith" | "endswith")):
                return node.args
        return []

    return sorted({line for node in ast.walk(ast.parse(text)) for line in names(deciding(node))})


HOMES = ("formula", "families", "covariance")


@pytest.mark.slow
def test_only_the_model_knows_the_names_of_its_parts():
    outside = {name: text for name, text in SOURCES.items() if name.split(".")[1] not in HOMES}
    # Two of the demonstration's data sets are named after the model that made them.
    del outside["bigglmm.workloads"]
    assert not {name: lines for name, text in outside.items() if (lines := asked_by_name(text))}


@pytest.mark.parametrize(
    "line",
    [
        "family.name == 'poisson'",
        "link.name not in ('log', 'logit')",
        "WALKS = ['rw1']",
        "{'log': 1}.get(link.name)",
        "isinstance(structure, Leroux)",
        "isinstance(structure, Smooth)",
        "isinstance(structure, Interaction | Vecchia)",
        "issubclass(term.kind, Field)",
        "term.kind is BYM2",
        "name.startswith('ar1')",
        "match name:\n    case 'gamma': pass",
    ],
)
def test_a_name_counts_however_it_is_asked_for(line):
    assert asked_by_name(line)


def methods_asked_by_name(text):
    """The lines that spell a method's name, or compare with a method.

    Other options also take "auto", and a sampler is called "laplace".
    """
    names = set(METHODS) - {"auto"}
    lines = set()
    for node in ast.walk(ast.parse(text)):
        if (
            isinstance(node, ast.Constant)
            and node.value in names
            and "sampler" not in text.splitlines()[node.lineno - 1]
        ):
            lines.add(node.lineno)
        if isinstance(node, ast.Compare):
            constants = {getattr(inner, "id", None) for inner in ast.walk(node)} & {name.upper() for name in METHODS}
            spelled = ast.unparse(node)
            if constants or ("method" in spelled and "'auto'" in spelled):
                lines.add(node.lineno)
    return sorted(lines)


def test_only_the_estimators_know_the_names_of_the_methods():
    outside = {name: text for name, text in SOURCES.items() if name.split(".")[1] != "estimators"}
    assert not {name: lines for name, text in outside.items() if (lines := methods_asked_by_name(text))}


@pytest.mark.parametrize(
    "line", ["fit.method == 'pql'", "method in ('ep', 'sml')", "spec.method != 'auto'", "method == LAPLACE"]
)
def test_the_name_of_a_method_counts_however_it_is_asked_for(line):
    assert methods_asked_by_name(line)


def test_no_likelihood_calls_back_into_pql():
    graph = imports(SOURCES)
    folders = tuple(f"bigglmm.estimators.{folder}." for folder in ("laplace", "quadrature", "ep"))
    reached = {name for name in graph if name.startswith(folders)}
    while further := set().union(*(graph[name] for name in reached)) - reached:
        reached |= further
    assert not [name for name in reached if name.startswith("bigglmm.estimators.pql.")]


def test_only_the_kernels_are_compiled():
    compiling = {name for name, imported in imports(SOURCES).items() if "bigglmm.kernels.compiler" in imported}
    # The command starts a second process when a kernel is missing from the cache.
    assert {name for name in compiling if name.split(".")[1] != "kernels"} == {"bigglmm.cli.warming"}
