"""Numbers in columns, and tables of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Beyond either of these a column takes exponents.
_MAX_DECIMALS = 9
_LARGEST = 1e10

_LARGEST_RATIO = 1_000_000
_GAP = "  "  # between the columns of a printed table


def decimals(scales: ArrayLike, digits: int) -> int:
    """Return the decimals that give the smallest of some numbers so many significant digits. Zeros do not count."""
    sizes = np.abs(np.asarray(scales, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not len(sizes):
        return 0
    exponent = int(np.floor(np.log10(sizes.min())))
    return max(digits - 1 - exponent, 0)


def column(values: ArrayLike, least: int = 4, errors: ArrayLike = ()) -> list[str]:
    """Return numbers in one format, with `least` decimals or enough for three digits of the smallest of `errors`.

    A NaN is left blank.
    """
    numbers = np.asarray(values, float)
    places = max(least, decimals(errors, 3))
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
    style = ".4e" if places > _MAX_DECIMALS or largest >= _LARGEST else f"z.{places}f"
    return ["" if math.isnan(number) else format(number, style) for number in numbers.tolist()]


def ratios(values: ArrayLike, places: int) -> list[str]:
    """Return ratios with so many decimals. A wild one is shown by a bound, which leaves the others their format."""
    smallest = 10.0**-places

    def spelled(ratio: float) -> str:
        if math.isnan(ratio):
            return ""
        if 0 < ratio < smallest:
            return f"<{smallest:.{places}f}"
        if _LARGEST_RATIO < ratio < math.inf:
            return f">{_LARGEST_RATIO}"
        return f"{ratio:.{places}f}"

    return [spelled(ratio) for ratio in np.asarray(values, float).tolist()]


def pvalues(values: ArrayLike) -> list[str]:
    """Return p-values with three decimals. None is shown as 0."""

    def spelled(pvalue: float) -> str:
        if math.isnan(pvalue):
            return ""
        return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"

    return [spelled(pvalue) for pvalue in np.asarray(values, float).tolist()]


class IntervalBar(NamedTuple):
    """An interval that a page draws in a cell. Each field is a place in per cent of the cell's width.

    `zero` is None if no line is to mark it.
    """

    lower: float
    upper: float
    estimate: float
    zero: float | None


class Hyperlink(NamedTuple):
    """A cell that leads to another page."""

    text: str
    href: str


Cell = str | IntervalBar | Hyperlink


def by_rows(*columns: Sequence[Cell]) -> list[list[Cell]]:
    """Return the rows of some columns of equal length."""
    return [list(row) for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class Table:
    """A table of formatted cells. Its first `n_text` columns are set to the left, and the others to the right."""

    title: str
    header: list[str]
    rows: Sequence[Sequence[Cell]]
    n_text: int = 1
    footer: str = ""

    def as_text(self, width: int = 0) -> list[str]:
        """Return the lines to print. The first column is widened to fill `width` characters."""
        rows = [[_printable(str(cell)) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        natural_width = sum(widths) + len(_GAP) * (len(widths) - 1)
        widths[0] += max(width - natural_width, 0)

        def line(row: list[str]) -> str:
            cells = [cell.ljust(widths[j]) if j < self.n_text else cell.rjust(widths[j]) for j, cell in enumerate(row)]
            return _GAP.join(cells)

        head = line(rows[0])
        lines = [head, "-" * len(head), *(line(row).rstrip() for row in rows[1:])]
        if self.footer:
            lines.append(self.footer)
        return lines


def _printable(cell: str) -> str:
    return cell if cell.isprintable() else repr(cell)
