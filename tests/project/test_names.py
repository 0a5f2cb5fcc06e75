"""The source's names, and that no decision hangs on the words of a finding."""

import ast
from collections import Counter

import pytest

from tests.conftest import ROOT

TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for folder in ("bigglmm", "benchmarks", "tests")
    for path in (ROOT / folder).rglob("*.py")
}
SOURCE = {name: tree for name, tree in TREES.items() if name.startswith("bigglmm/")}


def lines_naming(tree, word):
    """Return the lines on which a variable, parameter, attribute or function has exactly this name."""
    fields = ("id", "arg", "attr", "name", "asname")
    nodes = [
        node for node in ast.walk(tree) if any(getattr(node, field, None) in (word, f"_{word}") for field in fields)
    ]
    return sorted({node.lineno for node in nodes})


def test_nothing_is_called_own():
    assert not {name: lines for name, tree in TREES.items() if (lines := lines_naming(tree, "own"))}


@pytest.mark.parametrize("line", ["own = 1", "def f(own): ...", "self._own", "[1 for own in x]", "f(own=1)"])
def test_a_name_counts_wherever_it_stands(line):
    assert lines_naming(ast.parse(line), "own") == [1]


def test_no_class_name_is_used_twice():
    classes = [node for tree in SOURCE.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def lines_testing_words(tree):
    """Return the lines that compare or search a finding's sentence, directly or through a variable."""

    def is_sentence(node):
        return isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "sentence"

    variables = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign) and is_sentence(node.value):
            variables |= {target.id for target in node.targets if isinstance(target, ast.Name)}

    def examined(node):
        match node:
            case ast.Compare():
                return [node.left, *node.comparators]
            case ast.Call(func=ast.Attribute(value=ast.Name("re"))):
                return node.args
            case ast.Attribute() | ast.Subscript():
                return [node.value]
        return []

    operands = [operand for node in ast.walk(tree) for operand in examined(node)]
    return sorted({node.lineno for node in operands if is_sentence(node) or getattr(node, "id", None) in variables})


def test_no_code_tests_the_words_of_a_finding():
    assert not {name: lines for name, tree in SOURCE.items() if (lines := lines_testing_words(tree))}


@pytest.mark.parametrize(
    "code",
    [
        "'mixed badly' in note.sentence()",
        "note.sentence().startswith('The')",
        "re.search('badly', note.sentence())",
        "text = note.sentence(); 'badly' in text",
    ],
)
def test_a_test_of_words_counts_however_it_is_made(code):
    assert lines_testing_words(ast.parse(code)) == [1]
