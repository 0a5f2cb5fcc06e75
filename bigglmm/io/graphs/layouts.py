"""Which of its many layouts a table of neighbours has. The values decide, since names vary without end.

The layouts with an area on each row are read here, matrices in `matrices`, and pairs in `edge_lists`.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.evaluate import is_numeral
from bigglmm.io.graphs.edge_lists import filled_down, links_between, links_in_edge_list
from bigglmm.io.graphs.id_columns import (
    NAME_THE_COLUMNS,
    ROW_NUMBER,
    Columns,
    Id,
    named_columns,
    names_areas,
    split_cells,
)
from bigglmm.io.graphs.matrices import links_in_matrix, resembles_a_matrix
from bigglmm.io.graphs.neighbour_files import Links

_MAX_COLUMNS = 8  # among which a column of lists is sought
_WIDE = 12  # columns; more that are named by numbers are a matrix's


def _links_of_lists(areas: Sequence[Id], lists: Sequence[Sequence[Id]], place: str, reading: str) -> Links:
    """Return the links from each area to those in its list. reading: how the table was understood, for messages."""
    starts = [area for area, neighbours in zip(areas, lists, strict=True) for _ in neighbours]
    ends = [other for neighbours in lists for other in neighbours]
    return Links(starts, ends, areas, "named", place, reading=reading)


def _mutual_share(links: Links) -> float:
    """Return the share of links that are also listed the other way."""
    pairs = set(zip(links.a, links.b, strict=True))
    return sum(a != b and (b, a) in pairs for a, b in pairs) / max(len(links.a), 1)


def _links_in_cells(columns: Columns, place: str) -> Links | None:
    """Find an area on each row with its neighbours listed in one cell, if a fair share of them list it too."""
    for key, name in permutations(list(columns)[:_MAX_COLUMNS], 2):
        areas = columns[key]
        lists = split_cells(columns[name], set(areas)) if names_areas(areas) else None
        if lists is not None:
            reading = f"the areas in {key!r}, with their neighbours listed in {name!r}"
            links = _links_of_lists(areas, lists, place, reading)
            if _mutual_share(links) > 0.2:
                return links
    return None


def links_across_columns(columns: Columns, place: str, *, only_if_mutual: bool) -> Links | None:
    """Find an area on each row, and its neighbours in the further columns, of which the first or last may count them.

    only_if_mutual: whether every link must be listed both ways, or the layout need only be plausible.
    """
    key, *others = columns
    areas = columns[key]
    if len(others) < 2 or not names_areas(areas):
        return None
    known = set(areas)
    rows = list(zip(*(columns[name] for name in others), strict=True))

    def neighbours_in(cells: Sequence[Id]) -> list[Id]:
        return [word for word in cells if word and (word != "0" or word in known)]

    # Read all further columns as neighbours, and also without a first or last one that counts the rest. The reading
    # under which most links are listed both ways is taken.
    readings = [list(map(neighbours_in, rows))]
    for count, rest in ((0, slice(1, None)), (-1, slice(-1))):
        if all(row[count] == str(len(neighbours_in(row[rest]))) for row in rows):
            readings.append([neighbours_in(row[rest]) for row in rows])
    lists = max(readings, key=lambda lists: _mutual_share(_links_of_lists(areas, lists, place, "")))
    reading = f"an area on each row, with its neighbours across {len(others)} columns"
    links = _links_of_lists(areas, lists, place, reading)
    mutual_share = _mutual_share(links)
    if mutual_share == 1:
        return links
    if only_if_mutual or len(others) == 2 or ROW_NUMBER.fullmatch(key):
        return None
    # With one-sided links, the layout is plausible only if no row repeats an id and most neighbours are areas.
    has_repeats = any(len({area, *row}) <= len(row) for area, row in zip(areas, lists, strict=True))
    are_mostly_areas = sum(other in known for other in links.b) > 0.9 * len(links.b)
    return links if not has_repeats and are_mostly_areas and mutual_share > 0.3 else None


def _require_rows(columns: Columns, place: str) -> None:
    if not columns or not next(iter(columns.values())):
        raise BigGLMMError(f"There are no areas in {place}. Check the graph.")


def links_in_chosen_columns(columns: Columns, place: str) -> Links:
    """Return the links of the two columns of ids that the user chose, and of any third that flags the links."""
    _require_rows(columns, place)
    columns = filled_down(columns)
    a, b, *flags = columns
    if flags:
        return links_between(columns, (a, b), flags[0], place)
    return _links_in_cells(columns, place) or links_between(columns, (a, b), None, place)


def _links_by_area(columns: Columns, place: str, *, only_if_mutual: bool) -> Links | None:
    """Return the links of a table with one row for each area, or None if it is no such table."""
    links = links_in_matrix(columns, place) or _links_in_cells(columns, place)
    return links or links_across_columns(columns, place, only_if_mutual=only_if_mutual)


def links_in_table(columns: Columns, place: str) -> Links:
    """Return the links of a table of neighbours in any layout."""
    _require_rows(columns, place)
    named = named_columns(columns)
    has_unnamed = len(named) < len(columns)  # such a column may hold the areas, or only number the rows
    links = _links_by_area(columns, place, only_if_mutual=has_unnamed)
    if links is None and has_unnamed and named:
        links = _links_by_area(named, place, only_if_mutual=False)
    if links is not None:
        return links
    if len(named) < 2:
        raise BigGLMMError(f"The edge list {place} needs two columns of ids, but has {examples(named)}.")
    has_numbered_columns = len(named) > _WIDE and all(map(is_numeral, list(named)[1:]))
    if resembles_a_matrix(columns) or resembles_a_matrix(named) or has_numbered_columns:
        raise BigGLMMError(
            f"{place} looks like a matrix, but is not a square of numbers. Correct it. Otherwise: {NAME_THE_COLUMNS}"
        )
    return links_in_edge_list(named, place)
