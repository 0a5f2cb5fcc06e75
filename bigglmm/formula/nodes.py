"""The tree of an expression. Nodes are equal when they compute the same thing, however they were spelled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

STATEFUL = ("center", "scale", "poly", "bs", "cr", "margin", "smooth")


@dataclass(frozen=True)
class Column:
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
    """An operator or a function of the allow-list, with its constant options."""

    function: str
    arguments: tuple[Node, ...]
    options: tuple[tuple[str, object], ...] = ()
    text: str = field(default="", compare=False)
    depth: int = field(default=1, compare=False)

    def option(self, name: str) -> Any:
        return dict(self.options)[name]


Node = Column | Literal | Apply


def local_time(node: Node) -> Apply:
    """The key under which a column of instants is known by the clocks of its own zone."""
    return Apply("local", (node,))


def level_time(node: Node) -> Apply:
    """The same, for the zone of its levels."""
    return Apply("shown", (node,))


def walk(node: Node) -> Iterator[Node]:
    """Every node, arguments before what is applied to them."""
    if isinstance(node, Apply):
        for argument in node.arguments:
            yield from walk(argument)
    yield node


def columns_of(*nodes: Node | None) -> list[str]:
    found = (part for node in nodes if node is not None for part in walk(node))
    return list(dict.fromkeys(part.name for part in found if isinstance(part, Column)))


def compared_in(*nodes: Node | None) -> list[tuple[str, object]]:
    """Returns each value that a column is tested to equal, or to differ from, with that column's name."""
    found = []
    for part in (part for node in nodes if node is not None for part in walk(node)):
        if isinstance(part, Apply) and part.function in ("==", "!=", "in"):
            values = [argument.value for argument in part.arguments if isinstance(argument, Literal)]
            values += part.option("values") if part.function == "in" else ()
            found += [(name, value) for name in columns_of(part) for value in values]
    return found


def stateful_in(*nodes: Node | None) -> list[Apply]:
    """The transforms that learn from the data, inner ones first."""
    found = (part for node in nodes if node is not None for part in walk(node))
    return list(dict.fromkeys(p for p in found if isinstance(p, Apply) and p.function in STATEFUL))


def stateless_parts(node: Node) -> list[Node]:
    """The largest parts that can be computed from a row alone."""
    if isinstance(node, Apply) and stateful_in(node):
        return [part for argument in node.arguments for part in stateless_parts(argument)]
    return [node] if columns_of(node) else []
