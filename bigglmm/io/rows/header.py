"""Finding the separator and the header among the first lines of a text file, below any titles."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from bigglmm.errors import BigGLMMError
from bigglmm.io.rows import margins
from bigglmm.io.rows.text import MISSING

LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference
_HEAD_LINES = 200
_TITLE_ROWS = 50  # that may come before the header
_ROWS_BELOW_UNITS = 40  # by which a line of units is judged


class Header(NamedTuple):
    """The layout of a text file.

    sep: a space stands for any run of blanks. n_lines: how many come before the first row.
    quoted: the columns that are in quotes without need, in a file where others are not. units: a line of them, if any.
    """

    sep: str
    names: list[str]
    n_lines: int
    quoted: frozenset[int] = frozenset()
    units: str = ""


class NumberedRow(NamedTuple):
    """A row's fields, and the number of its last line."""

    line: int
    fields: margins.Row


def squeeze(text: str) -> str:
    """Return columns that are aligned with blanks as fields with one space between them."""
    single_spaced = re.sub(r'("[^"\r\n]*")|[ \t]+', lambda match: match[1] or " ", text)
    return re.sub(r"(?m)^ | (?=\r|$)", "", single_spaced)


def rows_in(lines: list[str], sep: str) -> list[NumberedRow]:
    """Return the rows of a few lines that are not empty."""
    text = squeeze("".join(lines)) if sep == " " else "".join(lines)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True)
    rows = []
    with suppress(csv.Error):  # the rows so far are enough to judge by
        for row in reader:
            fields = [field.strip() for field in row]
            if any(fields):
                rows.append(NumberedRow(reader.line_num, fields))
    return rows


def _without_notes(rows: list[NumberedRow]) -> list[NumberedRow]:
    """Return the rows less any single fields at their end, which in a short file may outnumber the table's rows."""
    wide = [j for j, row in enumerate(rows) if len(row.fields) > 1]
    return rows[: wide[-1] + 1] if len(wide) > 2 and 2 * len(wide) > wide[-1] else rows


def _has_two_header_rows(rows: list[NumberedRow]) -> bool:
    """Return whether the first row has gaps as merged cells leave them, and the second holds only new words."""
    if len(rows) < 4:
        return False
    upper = rows[0].fields
    lower = rows[1].fields
    if all(upper[1:]) or len(upper) != len(lower):
        return False
    are_words = all(any(map(str.isalpha, word)) and not any(map(str.isdigit, word)) for word in lower)
    return are_words and not any(word in row.fields for row in rows[2:] for word in lower)


def _first_full_row(rows: list[NumberedRow]) -> NumberedRow:
    """Return the header where no names are known: the first row of the usual width that is mostly filled."""
    widths = Counter(len(row.fields) for row in rows)
    width = max(widths, key=lambda size: (widths[size], size))
    regular = [row for row in rows if len(row.fields) == width]
    n_filled = sum(any(row.fields[j] for row in regular) for j in range(width))
    full = (row for row in regular if 2 * sum(map(bool, row.fields)) > n_filled and not row.fields[0].startswith("#"))
    first = next(full, rows[0])
    from_first = [row for row in rows if row.line >= first.line]
    return from_first[1] if _has_two_header_rows(from_first) else first


def _header_under(sep: str, rows: list[NumberedRow], wanted: Collection[str]) -> tuple[tuple[int, ...], Header]:
    """Return how well a separator suits a file, and the header that it gives.

    The score has three parts, which are compared in turn: how many wanted names the header has; whether it has several
    fields, and nine in ten of the rows below have as many; and whether it is split by anything but blanks.
    """
    folded = {name.casefold() for name in wanted}

    def n_wanted(row: NumberedRow) -> int:
        return len(folded & set(map(str.casefold, row.fields)))

    header = max(rows[:_TITLE_ROWS], key=n_wanted)
    n_matches = n_wanted(header)
    if not n_matches:
        header = _first_full_row(rows)
    names = header.fields
    below = [row.fields for row in rows if row.line > header.line]
    widths = list(map(len, below))
    if set(widths) == {len(names) + 1}:  # R writes no name above its row names, and others end rows in a separator
        names = ["", *names] if any(fields[-1] for fields in below) else [*names, ""]
    is_split = len(names) > 1
    is_regular = widths.count(len(names)) >= 0.9 * len(widths)
    return (n_matches, is_split and is_regular, is_split and sep != " "), Header(sep, names, header.line)


def find_header(head: str, sep: str | None, wanted: Collection[str], place: str) -> Header:
    """Return the layout of a file that begins with `head`. wanted: names that its header is expected to have."""
    lines = [match[0] for match in islice(LINE.finditer(head), _HEAD_LINES)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # Excel's convention
    if declared:
        sep = sep or declared[1]
        lines[0] = "\n"
    candidates = []
    for candidate in _SEPARATORS if sep is None else (sep,):
        rows = _without_notes(rows_in(lines, candidate))
        if rows:
            candidates.append(_header_under(candidate, rows, wanted))
    if not candidates:
        raise BigGLMMError(f"{place} is empty. Give a file with a header and rows.")
    _, header = max(candidates, key=lambda candidate: candidate[0])
    below = rows_in(lines[header.n_lines :][:_ROWS_BELOW_UNITS], header.sep)
    if below and margins.is_units(below[0].fields, [row.fields for row in below[1:]], MISSING):
        header = header._replace(n_lines=header.n_lines + below[0].line, units=header.sep.join(below[0].fields))
    whole_lines = lines[header.n_lines : -1] or lines[-1:]  # the last may have been cut
    return header._replace(quoted=_quoted_columns(whole_lines, header))


def _quoted_columns(lines: list[str], header: Header) -> frozenset[int]:
    """Return the positions of the columns that are always in quotes, if some other column is not."""
    sep = re.escape(header.sep)
    field_pattern = re.compile(rf'("(?:[^"]|"")*+"|[^{sep}]*+)(?:{sep}|\Z)')
    quoted = set()
    bare = set()
    for line in lines:
        fields = field_pattern.findall(line.rstrip("\r\n") + header.sep)[:-1]
        if len(fields) != len(header.names):
            continue
        for j, field in enumerate(fields):
            if field.startswith('"'):
                if header.sep not in field:
                    quoted.add(j)
            elif field.strip() not in MISSING:
                bare.add(j)
    return frozenset(quoted - bare if bare else ())
