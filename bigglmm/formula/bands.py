"""The factor cut(x, breaks), whose levels are the bands that some breaks divide the whole line into."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeGuard

from bigglmm.formula.functions import Option, bind_options, flag, is_number, is_number_or_date
from bigglmm.formula.nodes import Apply, Node, columns_of
from bigglmm.formula.tokens import FormulaError
from bigglmm.values.labels import spell_one


def _is_list_of_breaks(value: Any) -> bool:
    """Tell whether a value is some numbers, or some dates, in rising order."""
    if not isinstance(value, tuple) or not value or not all(map(is_number_or_date, value)):
        return False
    return len(set(map(is_number, value))) == 1 and all(low < high for low, high in pairwise(value))


def _is_list_of_names(value: object) -> bool:
    if not isinstance(value, tuple) or not all(isinstance(name, str) and name for name in value):
        return False
    return len(set(value)) == len(value)


_OPTIONS = {
    "breaks": Option(None, _is_list_of_breaks, "a list of rising numbers or dates, as [25, 45, 65]"),
    "labels": Option(None, _is_list_of_names, 'a list of different names, as ["young", "old"]'),
    "right": flag(default=True),
}


def is_cut(node: Node) -> TypeGuard[Apply]:
    return isinstance(node, Apply) and node.function == "cut"


def cut_options(positional: Sequence[Node], keywords: Mapping[str, Node]) -> dict[str, Any]:
    """Return the options of a call to cut(), whose first argument is what it divides. `labels` is always set."""
    options = bind_options("cut", _OPTIONS, positional[1:], keywords)
    breaks = options["breaks"]
    if breaks is None or not columns_of(positional[0]):
        raise FormulaError("cut() needs a column and its breaks, as cut(age, [25, 45, 65])")
    if options["labels"] is None:
        options["labels"] = _interval_names(breaks, right=options["right"])
    if len(options["labels"]) != len(breaks) + 1:
        raise FormulaError(
            f"cut() has a band below the first break and one above the last, so it needs {len(breaks) + 1} labels "
            f"and not {len(options['labels'])}. Give only the inner breaks"
        )
    return options


def _interval_names(breaks: Sequence[object], *, right: bool) -> tuple[str, ...]:
    """Return each band as an interval. With `right` it holds its upper end, and otherwise its lower."""
    ends = [spell_one(value) for value in breaks]
    if right:
        return (*(f"({low}, {high}]" for low, high in pairwise(["-inf", *ends])), f"({ends[-1]}, inf)")
    return (f"(-inf, {ends[0]})", *(f"[{low}, {high})" for low, high in pairwise([*ends, "inf"])))
