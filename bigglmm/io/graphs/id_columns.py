"""A table of neighbours as columns of words, and what can be told of a column from its words."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from bigglmm.formula.evaluate import is_numeral

Id = str | None
Columns = dict[str, list[Id]]

ROW_NUMBER = re.compile(r"(?i)(object|o|f|row|edge|link)_?id_?|index|row|rownum|edge|link|x|#")
NAME_THE_COLUMNS = 'Name the two columns of ids with Graph(source, columns=["from", "to"]).'
_UNNAMED = re.compile(r"|Unnamed: .*|__index_level_.*|\.\.\.1")  # as R and pandas call a column of row names
_TRUTH = {"true": 1.0, "yes": 1.0, "y": 1.0, "t": 1.0, "false": 0.0, "no": 0.0, "n": 0.0, "f": 0.0}


def numbers_in(column: Sequence[Id]) -> list[float] | None:
    """Return a column of numbers or truth values as numbers, with 0 for an empty cell; or None if it has words."""
    values = {}
    for word in filter(None, set(column)):
        if word.lower() in _TRUTH:
            values[word] = _TRUTH[word.lower()]
        elif is_numeral(word):
            values[word] = float(word.replace(",", "."))
        else:
            return None
    return [values[word] if word else 0.0 for word in column]


def names_areas(column: Sequence[Id]) -> bool:
    """Return whether a column could list the areas: it has no gaps and no repeats."""
    return None not in column and len(set(column)) == len(column)


def counts_rows(column: Sequence[Id]) -> bool:
    """Return whether a column only numbers the rows, from 0 or from 1."""
    return column[0] in ("0", "1") and all(word == str(j) for j, word in enumerate(column, int(column[0] or 0)))


def overlap(a: Sequence[Id], b: Sequence[Id]) -> float:
    """Return the share of ids that two columns have in common, out of those of the one that has more."""
    in_a = set(a) - {None}
    in_b = set(b) - {None}
    return len(in_a & in_b) / max(len(in_a), len(in_b), 1)


def named_columns(columns: Columns) -> Columns:
    return {name: column for name, column in columns.items() if not _UNNAMED.fullmatch(name)}


def split_cells(cells: Sequence[Id], areas: Collection[Id]) -> list[list[Id]] | None:
    """Return the areas that each cell lists, or None unless the cells are lists of mostly known areas."""
    unknown_cells = [cell for cell in cells if cell and cell not in areas]
    sep = next((mark for mark in "\n;|, /" if any(mark in cell for cell in unknown_cells)), None)
    if sep is None:
        return None

    def split(cell: Id) -> list[Id]:
        if cell is None or cell in areas:
            return [cell] if cell else []
        words = (word.strip(" '\"") for word in re.sub(r"^c?[(\[{]|[)\]}]$", "", cell).split(sep))
        return [word for word in words if word and (word != "0" or word in areas)]  # spdep's 0 is an island's

    are_known = [word in areas for cell in unknown_cells for word in split(cell)]
    return list(map(split, cells)) if 2 * sum(are_known) > len(are_known) else None
