"""The kinds and values of expressions, over whole columns."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Index, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.expressions import COMPARISONS, read_date
from bigglmm.formula.functions import ELEMENTWISE
from bigglmm.formula.nodes import Apply, Column, Literal, Node, local_time
from bigglmm.values.dates import INFINITE_DAYS

if TYPE_CHECKING:
    import pyarrow as pa

States = Mapping[Apply, Callable[..., Floats]]

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "negative": np.negative,
    **ELEMENTWISE,
}
_LOGIC: dict[str, np.ufunc] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_COMPARE = dict(
    zip(
        COMPARISONS,
        (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne),
        strict=True,
    )
)
KIND_NAMES = {"number": "numbers", "text": "text", "bool": "true or false", "date": "dates"}


@dataclass(frozen=True)
class Text:
    """A column of text, as codes into an Arrow array. order: of its words, if it declares one."""

    codes: Ints
    dictionary: pa.Array
    order: tuple[Hashable, ...] | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Index) -> Text:
        return replace(self, codes=self.codes[rows])

    def words(self) -> Array:
        return np.array([word or "" for word in self.dictionary.to_pylist()], dtype=object)


class Digits(Text):
    """Whole numbers, of which some do not fit in 64 bits."""

    def numbers(self) -> Array:
        return np.array([int(word) for word in self.words()], object)[self.codes]


Operand = Array | Text | float | str | np.datetime64
"""A column, or a literal."""


def kind_of(node: Node, kinds: Mapping[str, str]) -> str:
    """number, text, bool or date. Refuses conditions that make no sense for these columns."""
    if isinstance(node, Column):
        return kinds[node.name]
    if isinstance(node, Literal):
        return {bool: "bool", str: "text", np.datetime64: "date"}.get(type(node.value), "number")
    found = [kind_of(argument, kinds) for argument in node.arguments]
    if node.function == "in":
        for value in node.option("values"):
            _check_comparable(node, (node.arguments[0], Literal(value)), kinds)
    elif node.function in _COMPARE:
        _check_comparable(node, node.arguments, kinds)
    elif node.function in _LOGIC:
        for argument, kind in zip(node.arguments, found, strict=True):
            if kind != "bool":
                raise BigGLMMError(
                    f"In {node.text}, {argument.text} is not true or false. Compare it with something, "
                    f"as {argument.text} == 1."
                )
    else:
        for argument in node.arguments:
            if isinstance(argument, Literal) and isinstance(argument.value, str):
                raise BigGLMMError(
                    f"{node.text} does arithmetic on the text {argument.text}. A column name goes in "
                    "`backquotes`, and a date is written without quotes."
                )
        return "number"
    return "bool"


def _check_comparable(node: Apply, sides: tuple[Node, ...], kinds: Mapping[str, str]) -> None:
    found = [
        kind_of(side, kinds) if not isinstance(side, Apply) else "number" for side in sides
    ]  # an operation gives numbers or truth values, which compare alike
    for side, kind, other in zip(sides, found, reversed(found), strict=True):
        if isinstance(side, Literal) and kind == "text" and other == "date":
            if read_date(side.value) is None:
                raise BigGLMMError(f"In {node.text}, {side.text} is not a date. Write dates as 2020-01-31.")
            return
    if found[0] != found[1] and set(found) != {"number", "bool"}:
        advice = "Text goes in quotes, and numbers do not" if "text" in found else "Write dates as 2020-01-31"
        raise BigGLMMError(
            f"{node.text} compares {KIND_NAMES[found[0]]} ({sides[0].text}) with {KIND_NAMES[found[1]]} "
            f"({sides[1].text}). {advice}."
        )


def is_numeral(word: str) -> bool:
    try:
        return bool(np.isfinite(float(word.replace(",", ".")))) and "_" not in word
    except ValueError:
        return False


def as_number(value: Operand, node: Node) -> Floats:
    """float64, with dates as days since 1970."""
    if isinstance(value, Digits):
        return value.words().astype(np.float64)[value.codes]
    if isinstance(value, Text | str):
        words = [value] if isinstance(value, str) else value.words()[np.unique(value.codes)]
        if not len(words):
            return np.empty(0)
        stray = next((word for word in words if not is_numeral(word)), None)
        found = f"holds the text {stray!r}" if stray is not None else f"is stored as text, such as {words[0]!r}"
        raise BigGLMMError(
            f"{node.text!r} is used as a number but {found}. Store it as numbers, with unknown values missing, "
            "or say what it is with Source(dtype=, na_values=)."
        )
    if isinstance(value, int):
        value = float(value)
    value = np.asarray(value)
    if value.dtype.kind == "M":
        days = (value - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return np.where(np.abs(days) < INFINITE_DAYS, days, np.copysign(np.inf, days))
    return value.astype(np.float64, copy=False)


def evaluate(node: Node, known: Mapping[Node, Operand], states: States) -> Any:
    """The value of `node`, given those of its columns or of larger parts.

    Columns keep their own type until arithmetic is done, so that comparisons of large ids and float32 are exact.
    """
    if isinstance(node, Literal):
        return node.value
    if isinstance(node, Column) or node in known:
        return known[node]
    values = [evaluate(argument, known, states) for argument in node.arguments]
    values = [value.numbers() if isinstance(value, Digits) else value for value in _on_one_clock(node, values, known)]
    if node.function in _LOGIC:
        return _LOGIC[node.function](*values)
    if node.function in _COMPARE or node.function == "in":
        for argument, value in zip(node.arguments, values, strict=True):
            if isinstance(argument, Apply) and np.isnan(value).any():
                raise BigGLMMError(f"{argument.text} is undefined for some rows. Correct or remove them.")
        if node.function == "in":
            return _is_among(values[0], node.option("values"))
        if node.function not in ("==", "!=") and any(getattr(value, "order", None) for value in values):
            values = _ranks(node, values)
        return _compare(_COMPARE[node.function], *values)
    numbers = [as_number(value, argument) for value, argument in zip(values, node.arguments, strict=True)]
    with np.errstate(all="ignore"):  # callers refuse what is not finite, with the row's values
        return (_ARITHMETIC.get(node.function) or states[node])(*numbers)


def _on_one_clock(node: Apply, values: list[Operand], known: Mapping[Node, Operand]) -> list[Operand]:
    """Where instants meet a date that has no zone, they are read by their own zone's clocks."""
    if not any(zoned := [local_time(argument) in known for argument in node.arguments]):
        return values
    others = (value for value, own in zip(values, zoned, strict=True) if not own and not isinstance(value, Text))
    if node.function != "in" and not any(np.asarray(value).dtype.kind in "MU" for value in others):
        return values
    return [known.get(local_time(argument), value) for argument, value in zip(node.arguments, values, strict=True)]


def _ranks(node: Apply, sides: list[Text | str]) -> list[Ints]:
    orders = {side.order for side in sides if isinstance(side, Text) and side.order}
    if len(orders) > 1:
        raise BigGLMMError(f"{node.text} compares factors with different orders. Give them the same levels.")
    rank, found = {word: j for j, word in enumerate(orders.pop())}, []
    for side in sides:
        words, codes = (side.words(), side.codes) if isinstance(side, Text) else (np.array([side], object), 0)
        found.append(np.array([rank.get(word, -1) for word in words])[codes])
        if (found[-1] < 0).any():
            raise BigGLMMError(
                f"In {node.text}, {words[np.ravel(codes)[found[-1].argmin()]]!r} has no place in the order "
                f"{examples(rank, 10)}. Use one of those."
            )
    return found


def _is_among(value: Operand, listed: tuple[Operand, ...]) -> Bools:
    if isinstance(value, Text):
        wanted = set(listed)
        return np.array([word in wanted for word in value.words()], dtype=bool)[value.codes]
    found = np.zeros(np.shape(value), bool)
    for item in listed:
        found |= _compare(operator.eq, value, item)
    return found


def _compare(test: Callable[..., Bools], left: Any, right: Any) -> Bools:
    if isinstance(left, Text) and isinstance(right, Text):
        return test(left.words()[left.codes], right.words()[right.codes])
    if isinstance(left, Text):
        return test(left.words(), right)[left.codes]
    if isinstance(right, Text):
        return test(left, right.words())[right.codes]
    if isinstance(left, str) != isinstance(right, str):  # a date in quotes
        left, right = (read_date(side) if isinstance(side, str) else side for side in (left, right))
    left, right = (side * 1 if getattr(side, "dtype", None) == np.bool_ else side for side in (left, right))
    with np.errstate(over="ignore"):
        return test(left, right)


def evaluate_number(node: Node, known: Mapping[Node, Operand], states: States) -> Floats:
    return as_number(evaluate(node, known, states), node)
