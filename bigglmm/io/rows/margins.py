"""What offices print around a table's rows: a line of units above them, and notes below them."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterable, Sequence

Row = list[str]

_NUMBER = re.compile(r"[^\w\s]{0,2} ?\d[\d.,:/' \u00a0\u202f+-]*([eE][+-]?\d+)?( ?[^\w\s]){0,2}")  # or a date
_HEADING = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|quellen?|stand|anmerkungen|fuentes?|notas?|fontes?|bron|champ|lecture|"
    r"källa|kilde|last updated|copyright|legend)\s*:|[-_=`*~]{3}|©|(出典|資料|注|来源|자료)\d?[:：)）]"
)
_UNIT = re.compile(r"[-\u2013%]|\(.*\)|\[.*\]")
_SAMPLE = 40  # rows


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def has_numbers(row: Row) -> bool:
    """Returns whether a row is plainly one of data: its first field is no heading, and its later ones have a number."""
    return any(map(is_number, row[2:])) and not _HEADING.match(row[0])


def numeric_columns(rows: Sequence[Row], missing: Collection[str]) -> list[int]:
    """Returns the columns in which most of the rows that have a value have a number or a date."""
    found = []
    for j, column in enumerate(zip(*rows[:: len(rows) // _SAMPLE + 1], strict=True)):
        values = [field for field in column if field not in missing]
        if 2 * sum(map(is_number, values)) > len(values):
            found.append(j)
    return found


def is_units(row: Row, below: Sequence[Row], missing: Collection[str]) -> bool:
    """Returns whether the row under a header gives the columns' units, as in `,years,kg` or `-,-`."""
    below = [other for other in below if len(other) == len(row)]
    numeric = numeric_columns(below, missing)
    words = {j: field for j, field in enumerate(row) if field not in missing}
    if len(below) < 3 or len(row) < 2 or not words.keys() & numeric:
        return False
    if any(other[j] == word for other in below for j, word in words.items()):  # a mark for a suppressed value
        return False
    return all(not is_number(word) if j in numeric else _UNIT.fullmatch(word) for j, word in words.items())


def rows_of(lines: Iterable[str], sep: str) -> list[tuple[int, Row]]:
    """Returns the filled rows, each with the number of its last line."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            fields = [field.strip() for field in row]
            if any(fields):
                rows.append((reader.line_num, fields))
    except csv.Error:  # the rows so far are enough to judge by
        pass
    return rows


def first_note(rows: Sequence[Row], width: int, missing: Collection[str], is_ended: bool) -> int | None:
    """Returns which of a file's last rows begins the notes below its table, or None if there are none.

    The notes come after the last row with a number, and begin with one that cannot be a row with gaps.
    is_ended: whether the file ends in a line break, which a file that was cut off does not.
    """
    full = [row for row in rows if len(row) == width and sum(map(bool, row)) > 1 and not _HEADING.match(row[0])]
    if width < 2 or not full:
        return None
    numeric = numeric_columns(full, missing)
    measured = [j for j in numeric if j > 0]

    def is_data(row: Row) -> bool:
        if len(row) != width or sum(map(bool, row)) < 2 or _HEADING.match(row[0]):
            return False
        return not measured or any(is_number(row[j]) for j in measured)

    after = next((j + 1 for j in reversed(range(len(rows))) if is_data(rows[j])), len(rows))
    labels = [row[0] for row in rows[:after]]
    longest = max(len(label.split()) for label in labels)
    has_colons = any(":" in label for label in labels)

    def is_note(row: Row, is_whole: bool) -> bool:
        filled = [field for field in row if field]
        if _HEADING.match(filled[0]) and not any(map(is_number, filled[2:])):
            return True
        if row[0] in missing or not any(map(str.isalpha, row[0])):
            return False
        if len(row) != width:
            is_prose = len(filled) == 1 or len(" ".join(filled).split()) > len(filled) + 1
            return is_whole and is_prose and not any(is_number(row[j]) for j in measured if j < len(row))
        if len(filled) > 1:
            return False
        # Spreadsheets pad a note to the table's width, so that it is like a row with only its first field.
        is_marked = row[0][0] in "*#\u2020" or (":" in row[0] and not has_colons)
        return 0 in numeric or is_marked or len(row[0].split()) > longest + 1

    for j in range(after, len(rows)):
        if is_note(rows[j], is_whole=is_ended or j < len(rows) - 1 or len(rows[j][0].split()) > longest + 1):
            return j
    return None
