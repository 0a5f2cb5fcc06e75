"""Numbers and tables, as text and as HTML."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike

_MOST_DECIMALS, _LARGEST = 9, 1e10


def decimals(scales: ArrayLike, digits: int) -> int:
    """Enough to give the least of some positive numbers so many significant digits."""
    own = np.abs(np.asarray(scales, float))
    own = own[np.isfinite(own) & (own > 0)]
    return max(digits - 1 - int(np.floor(np.log10(own.min()))), 0) if len(own) else 0


def column(values: ArrayLike, least: int = 4, errors: ArrayLike = ()) -> list[str]:
    """In one format, with at least so many decimals, and three digits of the least of their errors."""
    own, places = np.asarray(values, float), max(least, decimals(errors, 3))
    wide = places > _MOST_DECIMALS or np.abs(own[np.isfinite(own)]).max(initial=0) >= _LARGEST
    return [format(value, ".4e" if wide else f"z.{places}f") if value == value else "" for value in own.tolist()]


def ratios(values: ArrayLike, places: int) -> list[str]:
    """A wild one is shown by a bound, and leaves the others their format."""
    low = 10.0**-places
    return [
        ""
        if value != value
        else f"<{low:.{places}f}"
        if 0 < value < low
        else ">1000000"
        if 1e6 < value < np.inf
        else f"{value:.{places}f}"
        for value in np.asarray(values, float).tolist()
    ]


def pvalues(values: ArrayLike) -> list[str]:
    return ["" if p != p else "<0.001" if p < 0.001 else f"{p:.3f}" for p in np.asarray(values, float).tolist()]


def by_rows(*columns: Sequence[str]) -> list[list[str]]:
    return [list(row) for row in zip(*columns, strict=True)]


class Markup(str):
    """HTML of our own making. Any other string is a user's text."""


def html(text: str) -> str:
    return text if isinstance(text, Markup) else escape(text)


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html(item)}</li>' for item in items)}</ul>"


def paragraph(text: str) -> str:
    return f"<p>{html(text)}</p>" * bool(text)


def pairs(items: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(f'<dt>{html(name)}</dt><dd>{html(value)}</dd>' for name, value in items)}</dl>"


def for_notebook(content: str) -> str:
    """Keeps a notebook from reading a user's dollars as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


@dataclass(frozen=True)
class Table:
    """The first `text` columns are words, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    text: int = 1
    footer: str = ""

    def as_text(self, width: int = 0) -> list[str]:
        lines = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in (self.header, *self.rows)]
        sizes = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sizes[0] += max(width - sum(sizes) - 2 * len(sizes) + 2, 0)
        head, *body = (
            "  ".join(
                c.ljust(s) if j < self.text else c.rjust(s) for j, (c, s) in enumerate(zip(row, sizes, strict=True))
            )
            for row in lines
        )
        return [head, "-" * len(head), *(line.rstrip() for line in body), *filter(None, [self.footer])]

    def as_html(self) -> str:
        """Notebooks set cells to the right, as the report does."""
        sides = [' style="text-align:left"' * (j < self.text) for j in range(len(self.header))]

        def line(tag: str, row: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}{s}>{html(c)}</{tag}>' for s, c in zip(sides, row, strict=True))}</tr>"

        head, body = line("th", self.header), "".join(line("td", row) for row in self.rows)
        table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
        return f'<div class="scroll">{table}</div>{paragraph(self.footer)}'
