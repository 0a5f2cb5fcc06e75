"""What offices print around a table's rows: a line of units above them, and notes below them."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

Row = list[str]

_NUMBER = re.compile(r"[^\w\s]{0,2} ?\d[\d.,:/' \u00a0\u202f+-]*([eE][+-]?\d+)?( ?[^\w\s]){0,2}")  # or a date
_HEADING = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|quellen?|stand|anmerkungen|fuentes?|notas?|fontes?|bron|champ|lecture|"
    r"källa|kilde|last updated|copyright|legend)\s*:|[-_=`*~]{3}|©|(出典|資料|注|来源|자료)\d?[:：)）]"
)
_UNIT = re.compile(r"[-\u2013%]|\(.*\)|\[.*\]")
_SAMPLE = 40  # rows by which a column is judged


def is_number(field: str) -> bool:
    """Return whether a field looks like a number, in any format, or like a date."""
    return _NUMBER.fullmatch(field) is not None


def has_numbers(row: Row) -> bool:
    """Return whether a row is plainly one of data: its first field is no heading, and its later ones have a number."""
    return any(map(is_number, row[2:])) and not _HEADING.match(row[0])


def _numeric_columns(rows: Sequence[Row], missing: Collection[str]) -> list[int]:
    """Return the columns in which most of the rows that have a value have a number or a date."""
    sample = rows[:: len(rows) // _SAMPLE + 1]
    numeric = []
    for j, column in enumerate(zip(*sample, strict=True)):
        values = [field for field in column if field not in missing]
        if 2 * sum(map(is_number, values)) > len(values):
            numeric.append(j)
    return numeric


def is_units(row: Row, below: Sequence[Row], missing: Collection[str]) -> bool:
    """Return whether the row under a header gives the columns' units, as in `,years,kg` or `-,-`."""
    below = [other for other in below if len(other) == len(row)]
    numeric = _numeric_columns(below, missing)
    words = {j: field for j, field in enumerate(row) if field not in missing}
    if len(below) < 3 or len(row) < 2 or not words.keys() & numeric:
        return False
    if any(other[j] == word for other in below for j, word in words.items()):  # a mark for a suppressed value
        return False
    return all(not is_number(word) if j in numeric else _UNIT.fullmatch(word) for j, word in words.items())


def first_note(rows: Sequence[Row], width: int, missing: Collection[str], *, is_ended: bool) -> int | None:
    """Return which of a file's last rows begins the notes below its table, or None if there are none.

    The notes come after the last row with a number, and begin with one that cannot be a row with gaps.
    is_ended: whether the file ends in a line break, which a file that was cut off does not.
    """

    def is_full(row: Row) -> bool:
        return len(row) == width and sum(map(bool, row)) > 1 and not _HEADING.match(row[0])

    full_rows = list(filter(is_full, rows))
    if width < 2 or not full_rows:
        return None
    numeric = _numeric_columns(full_rows, missing)
    measured = [j for j in numeric if j > 0]

    # A measure is a number in a numeric column other than the first.
    def has_measure(row: Row) -> bool:
        return any(is_number(row[j]) for j in measured if j < len(row))

    data_ends = (
        j + 1 for j in reversed(range(len(rows))) if is_full(rows[j]) and (not measured or has_measure(rows[j]))
    )
    end_of_data = next(data_ends, len(rows))
    labels = [row[0] for row in rows[:end_of_data]]
    max_words = max(len(label.split()) for label in labels)
    labels_have_colons = any(":" in label for label in labels)

    def is_note(row: Row, *, is_complete: bool) -> bool:
        filled = [field for field in row if field]
        if _HEADING.match(filled[0]) and not any(map(is_number, filled[2:])):
            return True
        if row[0] in missing or not any(map(str.isalpha, row[0])):
            return False
        is_longer_than_labels = len(row[0].split()) > max_words + 1
        if len(row) != width:
            is_prose = len(filled) == 1 or len(" ".join(filled).split()) > len(filled) + 1
            return (is_complete or is_longer_than_labels) and is_prose and not has_measure(row)
        if len(filled) > 1:
            return False
        # Spreadsheets pad a note to the table's width, so that it is like a row with only its first field.
        is_marked = row[0][0] in "*#\u2020" or (":" in row[0] and not labels_have_colons)
        return 0 in numeric or is_marked or is_longer_than_labels

    for j in range(end_of_data, len(rows)):
        if is_note(rows[j], is_complete=is_ended or j < len(rows) - 1):
            return j
    return None
