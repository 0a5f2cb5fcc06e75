"""Tables of neighbours that are square matrices, with or without names."""

from __future__ import annotations

import os

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.io.graphs.id_columns import Columns, counts_rows, named_columns, names_areas, numbers_in, overlap
from bigglmm.io.graphs.neighbour_files import Links

_SHORT = 6  # rows, below which an edge list may be square by chance


def _column_of_sums(entries: Floats) -> int | None:
    """Return the position of a first or last column that sums the others in every row, but perhaps in a corner."""
    for j in (entries.shape[1] - 1, 0):
        # A column that sums the others is half of the whole row's sum.
        wrong = np.flatnonzero(~np.isclose(2 * entries[:, j], entries.sum(1), rtol=1e-3))
        is_empty_corner = len(wrong) == 1 and wrong[0] in (0, len(entries) - 1) and not entries[wrong[0], j]
        if (is_empty_corner or not len(wrong)) and entries[:, j].max() > entries[1:-1, 1:-1].max(initial=0):
            return j
    return None


def _without_margins(columns: Columns) -> Columns:
    """Return a table that is nearly square without a first or last row, or column, that sums the others."""
    names = list(columns)
    n_rows = len(columns[names[0]])
    if n_rows < 4 or not -1 <= len(names) - n_rows <= 2:
        return columns
    numbers = [numbers_in(columns[name]) for name in names]
    has_row_names = numbers[0] is None or (len(names) >= n_rows and names_areas(columns[names[0]]))
    first = 1 if has_row_names else 0
    if None in numbers[first:]:
        return columns
    # `first` is the first column of numbers, and `entries` has the table's rows and its columns from there on.
    entries = np.array(numbers[first:], float).T
    sum_column = _column_of_sums(entries)
    sum_row = _column_of_sums(entries.T)
    kept = [name for j, name in enumerate(names) if j - first != sum_column]
    trimmed = {name: [word for i, word in enumerate(columns[name]) if i != sum_row] for name in kept}
    n_rows_left = n_rows if sum_row is None else n_rows - 1
    return trimmed if len(kept) - first == n_rows_left else columns


def links_in_matrix(columns: Columns, place: str) -> Links | None:
    """Return the links of a square of numbers, with perhaps a column of names before it; None for another table."""
    columns = _without_margins(columns)
    names = list(columns)
    n_areas = len(columns[names[0]])
    if n_areas < 3 or len(names) - n_areas not in (0, 1):
        return None
    heads = names[-n_areas:]
    areas = columns[names[0]] if len(names) > n_areas else None
    numbers = [numbers_in(columns[name]) for name in heads]
    if None in numbers or (areas and not names_areas(areas)):
        return None
    entries = np.array(numbers, float).T
    prefix = os.path.commonprefix(heads).rstrip("0123456789")  # as the X or V that R puts before a number
    bare_heads = [head.removeprefix(prefix) for head in heads]
    matching_heads = next((words for words in (heads, bare_heads) if areas and set(words) == set(areas)), None)
    # If the header names the rows' areas, put the columns in the rows' order. If not, a table without zeros, or a small
    # one that is not symmetric, is taken for no matrix.
    if matching_heads is not None and areas:
        position_of = {head: j for j, head in enumerate(matching_heads)}
        entries = entries[:, [position_of[str(area)] for area in areas]]
    elif entries.all() or (n_areas < _SHORT and ((entries != 0) != (entries.T != 0)).any()):
        return None
    elif areas and all(map(str.isdigit, bare_heads)) and not counts_rows(bare_heads) and overlap(bare_heads, areas):
        raise BigGLMMError(f"The rows and the columns of the matrix {place} name different areas. Give both the same.")
    if (entries < 0).any():
        raise BigGLMMError(f"The neighbour matrix {place} has negative entries. Give the adjacency, 0 or 1.")
    # Rows that are only numbered leave the naming to the header, unless that is numbered too.
    if matching_heads is None and (areas is None or counts_rows(areas)):
        areas = None if counts_rows(bare_heads) else list(heads)
    i, j = np.nonzero(entries)
    weighted = len(np.unique(entries[i, j])) > 1
    if areas is None:
        positions = np.arange(n_areas) + int(bare_heads[0])
        return Links(positions[i], positions[j], positions, "matrix", place, weighted=weighted, reading="a matrix")
    ids = np.array(areas, object)
    return Links(ids[i], ids[j], ids, "named", place, weighted=weighted, reading="a matrix with names")


def resembles_a_matrix(columns: Columns) -> bool:
    """Return whether most of a table's columns are named after its rows and hold zeros, as a matrix's do."""
    first = next(iter(columns.values()))
    shared = set(list(columns)[1:]).intersection(first)
    return len(shared) > max(3, 0.7 * len(first), 0.7 * len(columns)) and all("0" in columns[name] for name in shared)


def is_matrix(columns: Columns) -> bool:
    """Return whether a table is a matrix, or is meant as one, with or without its unnamed columns."""
    tables = filter(None, (columns, named_columns(columns)))
    return any(links_in_matrix(table, "of neighbours") or resembles_a_matrix(table) for table in tables)
