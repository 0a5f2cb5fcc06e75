"""The kinds and values of expressions, over whole columns."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Index, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.expressions import read_date
from bigglmm.formula.functions import ELEMENTWISE, PAIRWISE
from bigglmm.formula.nodes import Apply, Column, Literal, Node, local_time
from bigglmm.values.dates import INFINITE_DAYS
from bigglmm.values.lexicon import as_arrow

if TYPE_CHECKING:
    import pyarrow as pa

States = Mapping[Apply, Callable[..., Floats]]
"""The transforms that have learned from the data, each as a function of its arguments' values."""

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
    **PAIRWISE,
}
_LOGIC: dict[str, np.ufunc] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_LITERAL_KINDS = {bool: "bool", str: "text", np.datetime64: "date"}
KIND_NAMES = {"number": "numbers", "text": "text", "bool": "true or false", "date": "dates"}


@dataclass(frozen=True)
class Text:
    """A column of text, as codes into an Arrow array of words. `order` ranks the words, if the column declares it."""

    codes: Ints
    dictionary: pa.Array
    order: tuple[Hashable, ...] | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Index) -> Text:
        return replace(self, codes=self.codes[rows])

    def words(self) -> Array:
        """Return the dictionary as Python strings, with an empty one for a null."""
        return np.array([word or "" for word in self.dictionary.to_pylist()], dtype=object)


class Digits(Text):
    """A column of whole numbers that is held as text, since some of them do not fit in 64 bits."""

    def numbers(self) -> Array:
        """Return each row's number as a Python integer."""
        return np.array([int(word) for word in self.words()], object)[self.codes]


Operand = Array | Text | float | str | np.datetime64
"""The value of a column or of a literal."""


def kind_of(node: Node, kinds: Mapping[str, str]) -> str:
    """Return "number", "text", "bool" or "date", given the kind of each column.

    Raise BigGLMMError if an operation makes no sense for those columns.
    """
    if isinstance(node, Column):
        return kinds[node.name]
    if isinstance(node, Literal):
        return _LITERAL_KINDS.get(type(node.value), "number")
    argument_kinds = [kind_of(argument, kinds) for argument in node.arguments]
    if node.function == "in":
        for value in node.option("values"):
            _check_comparable(node, (node.arguments[0], Literal(value)), kinds)
        return "bool"
    if node.function == "cut":
        _check_breaks(node, argument_kinds[0])
        return "text"
    if node.function in _COMPARISONS:
        _check_comparable(node, node.arguments, kinds)
        return "bool"
    if node.function in _LOGIC:
        for argument, kind in zip(node.arguments, argument_kinds, strict=True):
            if kind != "bool":
                raise BigGLMMError(
                    f"In {node.text}, {argument.text} is not true or false. Compare it with something, "
                    f"as {argument.text} == 1."
                )
        return "bool"
    for argument in node.arguments:
        if isinstance(argument, Literal) and isinstance(argument.value, str):
            raise BigGLMMError(
                f"{node.text} does arithmetic on the text {argument.text}. A column name goes in "
                "`backquotes`, and a date is written without quotes."
            )
    return "number"


def _check_breaks(node: Apply, kind: str) -> None:
    """Refuse bands of a column of dates whose breaks are numbers, and the reverse."""
    argument = node.arguments[0]
    has_date_breaks = isinstance(node.option("breaks")[0], np.datetime64)
    if isinstance(argument, Column) and has_date_breaks != (kind == "date"):
        raise BigGLMMError(
            f"In {node.text}, {argument.text} holds {KIND_NAMES[kind]}. Cut numbers at numbers, and dates at dates, "
            "as [2020-01-31]."
        )


def _check_comparable(node: Apply, sides: tuple[Node, ...], kinds: Mapping[str, str]) -> None:
    """Refuse a comparison whose two sides are of different kinds. A date may be written in quotes."""
    left, right = sides
    # An operation gives numbers or truth values, which compare alike.
    left_kind, right_kind = ("number" if isinstance(side, Apply) else kind_of(side, kinds) for side in sides)
    for side, other_kind in ((left, right_kind), (right, left_kind)):
        if isinstance(side, Literal) and isinstance(side.value, str) and other_kind == "date":
            if read_date(side.value) is None:
                raise BigGLMMError(f"In {node.text}, {side.text} is not a date. Write dates as 2020-01-31.")
            return
    both_kinds = {left_kind, right_kind}
    if left_kind != right_kind and both_kinds != {"number", "bool"}:
        advice = "Text goes in quotes, and numbers do not" if "text" in both_kinds else "Write dates as 2020-01-31"
        raise BigGLMMError(
            f"{node.text} compares {KIND_NAMES[left_kind]} ({left.text}) with {KIND_NAMES[right_kind]} "
            f"({right.text}). {advice}."
        )


def is_numeral(word: str) -> bool:
    """Tell whether a word spells a finite number, with a decimal point or a decimal comma."""
    if "_" in word:  # Python reads 1_000 as a number
        return False
    try:
        return bool(np.isfinite(float(word.replace(",", "."))))
    except ValueError:
        return False


def as_number(value: Operand, node: Node) -> Floats:
    """Return the value of `node` as float64, with dates as days since 1970. Text is refused."""
    if isinstance(value, Digits):
        return value.words().astype(np.float64)[value.codes]
    if isinstance(value, str):
        raise _text_as_number(node, np.array([value], object))
    if isinstance(value, Text):
        if not len(value):
            return np.empty(0)
        raise _text_as_number(node, value.words()[np.unique(value.codes)])
    if isinstance(value, int):  # it may be too large for NumPy's integers
        value = float(value)
    value = np.asarray(value)
    if value.dtype.kind == "M":
        days = (value - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return np.where(np.abs(days) < INFINITE_DAYS, days, np.copysign(np.inf, days))
    return value.astype(np.float64, copy=False)


def _text_as_number(node: Node, words: Array) -> BigGLMMError:
    """Return the error for text that is used as a number. It shows a word that is no numeral, if there is one."""
    stray = next((word for word in words if not is_numeral(word)), None)
    problem = f"is stored as text, such as {words[0]!r}" if stray is None else f"holds the text {stray!r}"
    return BigGLMMError(
        f"{node.text!r} is used as a number but {problem}. Store it as numbers, with unknown values missing, "
        "or say what it is with Source(dtype=, na_values=)."
    )


def evaluate_number(node: Node, known: Mapping[Node, Operand], states: States) -> Floats:
    """Return the value of an expression as float64."""
    return as_number(evaluate(node, known, states), node)


def evaluate(node: Node, known: Mapping[Node, Operand], states: States) -> Any:
    """Return the value of an expression. `known` holds the values of its columns, or of larger parts of it.

    Columns keep their type until arithmetic is done, so that comparisons of large ids and of float32 are exact.
    """
    if isinstance(node, Literal):
        return node.value
    if isinstance(node, Column) or node in known:
        return known[node]
    if node.function == "cut":
        return _evaluate_cut(node, known, states)
    values = [evaluate(argument, known, states) for argument in node.arguments]
    values = _align_time_zones(node, values, known)
    values = [value.numbers() if isinstance(value, Digits) else value for value in values]
    if node.function in _LOGIC:
        return _LOGIC[node.function](*values)
    if node.function in _COMPARISONS or node.function == "in":
        return _evaluate_comparison(node, values)
    numbers = [as_number(value, argument) for value, argument in zip(values, node.arguments, strict=True)]
    function = _ARITHMETIC.get(node.function) or states[node]
    with np.errstate(all="ignore"):  # callers refuse what is not finite, and show the row's values
        return function(*numbers)


def _evaluate_cut(node: Apply, known: Mapping[Node, Operand], states: States) -> Text:
    """Return each row's band. It agrees with a comparison of the row with each break."""
    argument = node.arguments[0]
    value = known[local_time(argument)] if local_time(argument) in known else evaluate(argument, known, states)
    numbers = as_number(value, argument)
    if np.isnan(numbers).any():
        raise BigGLMMError(f"{argument.text} is undefined for some rows. Correct or remove them.")
    breaks = np.array([as_number(end, node) for end in node.option("breaks")])
    if getattr(value, "dtype", None) == np.float32:  # whose 0.1 must lie on the break 0.1
        with np.errstate(over="ignore"):
            breaks = breaks.astype(np.float32)
    bands = np.searchsorted(breaks, numbers, side="left" if node.option("right") else "right")
    return Text(bands.astype(np.int32), as_arrow(node.option("labels")), node.option("labels"))


def _align_time_zones(node: Apply, values: list[Operand], known: Mapping[Node, Operand]) -> list[Operand]:
    """Return the operands, with instants as the clock times of their zone if they meet a date that has no zone."""
    has_zone = [local_time(argument) in known for argument in node.arguments]
    if not any(has_zone):
        return values
    others = (value for value, zoned in zip(values, has_zone, strict=True) if not zoned and not isinstance(value, Text))
    meets_plain_date = node.function == "in" or any(np.asarray(value).dtype.kind in "MU" for value in others)
    if not meets_plain_date:
        return values
    return [known.get(local_time(argument), value) for argument, value in zip(node.arguments, values, strict=True)]


def _evaluate_comparison(node: Apply, values: list[Any]) -> Bools:
    """Return the result of a comparison or of `in`, from the values of its arguments."""
    for argument, value in zip(node.arguments, values, strict=True):
        if isinstance(argument, Apply) and np.isnan(value).any():
            raise BigGLMMError(f"{argument.text} is undefined for some rows. Correct or remove them.")
    if node.function == "in":
        return _is_among(values[0], node.option("values"))
    has_order = any(isinstance(value, Text) and value.order for value in values)
    if has_order and node.function not in ("==", "!="):
        values = _ranks(node, values)
    return _compare(_COMPARISONS[node.function], *values)


def _ranks(node: Apply, sides: list[Text | str]) -> list[Ints]:
    """Return each side of a comparison of an ordered factor as positions in that factor's order."""
    orders = {side.order for side in sides if isinstance(side, Text) and side.order}
    if len(orders) > 1:
        raise BigGLMMError(f"{node.text} compares factors with different orders. Give them the same levels.")
    rank_of = {word: rank for rank, word in enumerate(orders.pop())}
    ranked_sides = []
    for side in sides:
        words = side.words() if isinstance(side, Text) else np.array([side], object)
        codes = side.codes if isinstance(side, Text) else 0
        ranks = np.array([rank_of.get(word, -1) for word in words])[codes]
        if (ranks < 0).any():
            stray = words[np.ravel(codes)[ranks.argmin()]]
            raise BigGLMMError(
                f"In {node.text}, {stray!r} has no place in the order {examples(rank_of, 10)}. Use one of those."
            )
        ranked_sides.append(ranks)
    return ranked_sides


def _is_among(value: Operand, listed: tuple[Operand, ...]) -> Bools:
    """Tell which rows have one of the listed values."""
    if isinstance(value, Text):
        wanted = set(listed)
        return np.array([word in wanted for word in value.words()], dtype=bool)[value.codes]
    matches = np.zeros(np.shape(value), bool)
    for item in listed:
        matches |= _compare(operator.eq, value, item)
    return matches


def _compare(test: Callable[..., Bools], left: Any, right: Any) -> Bools:
    """Return test(left, right) for each row. Text is compared with a constant once for each distinct word."""
    if isinstance(left, Text) and isinstance(right, Text):
        return test(left.words()[left.codes], right.words()[right.codes])
    if isinstance(left, Text):
        return test(left.words(), right)[left.codes]
    if isinstance(right, Text):
        return test(left, right.words())[right.codes]
    if isinstance(left, str) != isinstance(right, str):  # one side is a date in quotes
        left, right = (read_date(side) if isinstance(side, str) else side for side in (left, right))
    with np.errstate(over="ignore"):  # a constant may lie beyond the range of a column of float32
        return test(_truth_as_integer(left), _truth_as_integer(right))


def _truth_as_integer(value: Any) -> Any:
    """Return truth values as 0 and 1, which NumPy can compare with an integer of any size."""
    return value.astype(np.int64) if getattr(value, "dtype", None) == np.bool_ else value
