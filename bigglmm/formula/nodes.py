"""The tree of an expression. Nodes are equal when they compute the same thing, however they were spelled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

STATEFUL = ("center", "scale", "poly", "bs", "cr", "margin", "smooth")
"""The functions that learn from all the rows before they can be computed for one."""


@dataclass(frozen=True)
class Column:
    """A column of the data."""

    name: str

    @property
    def text(self) -> str:
        return self.name


@dataclass(frozen=True)
class Literal:
    """A number, text, truth value or date, or a tuple of them."""

    value: Any

    @property
    def text(self) -> str:
        return repr(self.value) if isinstance(self.value, str) else str(self.value)


@dataclass(frozen=True)
class Apply:
    """An operator or a function of the allow-list, applied to some arguments.

    options: its constant options, as pairs of name and value.
    text: how the formula spells it.
    depth: the length of its longest chain of operations.
    """

    function: str
    arguments: tuple[Node, ...]
    options: tuple[tuple[str, object], ...] = ()
    text: str = field(default="", compare=False)
    depth: int = field(default=1, compare=False)

    def option(self, name: str) -> Any:
        return dict(self.options)[name]


Node = Column | Literal | Apply


def local_time(node: Node) -> Apply:
    """Return the key under which a batch holds a column of instants as the clock times of the column's time zone."""
    return Apply("local", (node,))


def level_time(node: Node) -> Apply:
    """Return the key under which a batch holds a column of instants as the clock times that name its levels."""
    return Apply("shown", (node,))


def argument_of_log(node: Node) -> Node | None:
    """Return x if the node is log(x), and otherwise None."""
    if isinstance(node, Apply) and node.function == "log":
        return node.arguments[0]
    return None


def walk(*nodes: Node | None) -> Iterator[Node]:
    """Yield every node of some expressions, with the arguments before what is applied to them."""
    for node in nodes:
        if isinstance(node, Apply):
            yield from walk(*node.arguments)
        if node is not None:
            yield node


def columns_of(*nodes: Node | None) -> list[str]:
    """Return the names of the columns that some expressions use, each once, in order of appearance."""
    return list(dict.fromkeys(node.name for node in walk(*nodes) if isinstance(node, Column)))


def compared_in(*nodes: Node | None) -> list[tuple[str, object]]:
    """Return each value that a column is tested to equal, or to differ from, with that column's name."""
    pairs = []
    for node in walk(*nodes):
        if isinstance(node, Apply) and node.function in ("==", "!=", "in"):
            values = [argument.value for argument in node.arguments if isinstance(argument, Literal)]
            if node.function == "in":
                values += node.option("values")
            pairs += [(name, value) for name in columns_of(node) for value in values]
    return pairs


def stateful_in(*nodes: Node | None) -> list[Apply]:
    """Return the transforms that learn from the data, each once, with inner ones first."""
    transforms = (node for node in walk(*nodes) if isinstance(node, Apply) and node.function in STATEFUL)
    return list(dict.fromkeys(transforms))


def stateless_parts(node: Node) -> list[Node]:
    """Return the largest parts of an expression that can be computed from a row alone, leaving out constants."""
    if isinstance(node, Apply) and stateful_in(node):
        return [part for argument in node.arguments for part in stateless_parts(argument)]
    return [node] if columns_of(node) else []
