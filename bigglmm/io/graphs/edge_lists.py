"""Tables with a pair of areas on each row: which columns hold the pair, and which says whether it is a link."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings import Finding
from bigglmm.findings.graphs import DoubtfulLinkColumns, DoubtfulLinkFlag, GraphReadAs
from bigglmm.formula.evaluate import is_numeral
from bigglmm.io.graphs.id_columns import (
    NAME_THE_COLUMNS,
    ROW_NUMBER,
    Columns,
    Id,
    names_areas,
    numbers_in,
    overlap,
    split_cells,
)
from bigglmm.io.graphs.neighbour_files import Links

Ends = tuple[str, str]
"""The names of the two columns of ids."""

_FLAG = re.compile(r"(?i).*(adj|neigh|nbr|contig|link|touch|border|connect|weight).*|w|wij|value|freq|edge|0")
_FROM = re.compile(r"(?i)(from|source|src|origin|orig|focal|start|child)[ _.]?(id)?|i|a|u|(id|node|area)[ _.]?1")
_MAX_COLUMNS = 12  # among which the ids are sought
_SHORT = 15  # rows, up to which small weights may well look like ids


def filled_down(columns: Columns) -> Columns:
    """Repeat each area on the lines below it, where a table names it only on its first, as the US Census's does."""
    filled = dict(columns)
    first = next(iter(columns.values()))
    for name, column in list(columns.items())[: len(columns) // 2]:
        gaps = [j for j, word in enumerate(column) if word is None]
        # An area's name and its code are both left out, though the Census's list lacks one name where it has a code.
        is_like_the_first = all(first[j] is None for j in gaps) and len(gaps) > 0.9 * first.count(None)
        # A column in the table's first half is filled if a quarter or more of it is empty, where the first one is.
        if column[0] is not None and 4 * len(gaps) >= len(column) and is_like_the_first:
            repeated = list(column)
            for j in gaps:
                repeated[j] = repeated[j - 1]
            filled[name] = repeated
    return filled


def _could_be_ends(a: Sequence[Id], b: Sequence[Id]) -> bool:
    """Return whether two columns share many ids, in pairs that are mostly distinct and mostly no self-loops."""
    pairs = set(zip(a, b, strict=True))
    n_loops = sum(start == end for start, end in pairs)
    return len(pairs) >= 0.9 * len(a) and 2 * n_loops < len(pairs) and overlap(a, b) >= 0.3


def _worth_as_ids(column: Sequence[Id]) -> tuple[int, bool]:
    """Return a key that ranks columns of ids: the number of distinct words, and then whether all look like codes."""
    words = {word for word in column if word}
    return len(words), all(" " not in word and any(map(str.isdigit, word)) for word in words)


def _find_ends(columns: Columns, place: str, notes: list[Finding]) -> Ends:
    """Return the names of the two columns of ids, and add to the notes if they are in doubt.

    They are the first two, unless the first only numbers the rows, or the first two are an area's id and its name.
    """
    names = list(columns)[:_MAX_COLUMNS]
    first, second = names[:2]
    is_called_from = _FROM.fullmatch(first) is not None
    if len(names) == 2 or (is_called_from and overlap(columns[first], columns[second])):
        return first, second
    n_rows = len(columns[first])
    if names_areas(columns[first]) and not is_called_from:  # it may number the rows
        later = next(((a, b) for a, b in combinations(names[1:], 2) if _could_be_ends(columns[a], columns[b])), None)
        if ROW_NUMBER.fullmatch(first) and (later or len(first) > 1):
            return later or (second, names[2])
        if later is not None and n_rows <= _SHORT:
            notes.append(DoubtfulLinkColumns(place, (first, second), later))
            return first, second
        if later is not None:
            # Were the first column one end, the graph would be a tree. Other graphs have more links than areas.
            starts, ends = (columns[name] for name in later)
            if n_rows > 1.3 * len({*starts, *ends}) and not any(map(operator.eq, starts, ends)):
                return later
            raise BigGLMMError(
                f"The links of {place} could be in {first!r} and {second!r}, or in {examples(later)}. "
                f"{NAME_THE_COLUMNS}"
            )
    # A name beside each id: the first two columns then never meet, and one follows from the other.
    n_pairs = len(set(zip(columns[first], columns[second], strict=True)))
    n_distinct = max(len(set(columns[first])), len(set(columns[second])))
    if not overlap(columns[first], columns[second]) and n_pairs == n_distinct < n_rows:
        possible = [(a, b) for a, b in combinations(names, 2) if _could_be_ends(columns[a], columns[b])]
        return max(possible, key=lambda ends: _worth_as_ids(columns[ends[0]]), default=(first, second))
    return first, second


def _lists_all_pairs(a: Sequence[Id], b: Sequence[Id]) -> bool:
    """Return whether two columns hold every pair of their areas, of which there are more than three."""
    pairs = {frozenset(pair) for pair in zip(a, b, strict=True) if pair[0] != pair[1]}
    n_areas = len(frozenset().union(*pairs))
    return n_areas > 3 and 2 * len(pairs) == n_areas * (n_areas - 1)


def _find_flag(columns: Columns, ends: Ends, place: str, notes: list[Finding]) -> str | None:
    """Return the column that says which of the pairs are neighbours, if there is one.

    It is the one column with zeros whose name suggests that, with columns of only 0 and 1 preferred. In a table of all
    pairs, a column of 0 and 1 may have any name. Several candidates are refused.
    """
    with_zeros = {}
    for name, column in columns.items():
        numbers = None if name in ends else numbers_in(column)
        if numbers and min(numbers) == 0 < max(numbers):
            with_zeros[name] = set(numbers)
    binary = [name for name, values in with_zeros.items() if values == {0, 1}]
    flags = [name for name in binary or with_zeros if _FLAG.fullmatch(name)]
    if not flags and binary and _lists_all_pairs(columns[ends[0]], columns[ends[1]]):
        flags = binary
    if len(flags) == 1:
        return flags[0]
    if flags:
        raise BigGLMMError(
            f"Any of {examples(flags)} could say which pairs of {place} are neighbours. Name the one, as "
            f"Graph(source, columns={[*ends, flags[0]]}), or only the first two if every row is a link."
        )
    doubtful = [name for name in binary if name.upper() != "NODE_COUNT"]  # ArcGIS counts corners
    if doubtful:
        notes.append(DoubtfulLinkFlag(place, ends, doubtful[0]))
    return None


class _ListedPair(NamedTuple):
    row: int
    start: Id
    end: Id


def _pairs(a: Sequence[Id], b: Sequence[Id]) -> list[_ListedPair]:
    """Return each row's pair, or several if one of its cells lists areas."""
    lists = split_cells(b, set(a))
    if lists is not None:
        return [_ListedPair(j, a[j], other) for j, others in enumerate(lists) for other in others or [None]]
    lists = split_cells(a, set(b))
    if lists is not None:
        return [_ListedPair(j, other, b[j]) for j, others in enumerate(lists) for other in others or [None]]
    return [_ListedPair(j, start, end) for j, (start, end) in enumerate(zip(a, b, strict=True))]


def _refuse_half_links(pairs: list[_ListedPair], linked: list[_ListedPair], first: Sequence[Id], place: str) -> None:
    """Refuse a row with one id where that must be a link that has lost its other end.

    An id alone on a row is an island, or in a list of each link once, an area whose links have all been given.

    pairs: those of all rows. linked: those of them that are links. first: the first column of ids.
    """
    starts = set() if names_areas(first) else {pair.start for pair in linked}
    broken: list[Id] = [pair.end for pair in pairs if pair.start is None and pair.end is not None]
    broken += [pair.start for pair in pairs if pair.end is None and pair.start in starts]
    if set(broken) & {area for pair in linked for area in (pair.start, pair.end)}:
        raise BigGLMMError(
            f"In {place}, a link of {examples(broken, 3)} lacks its other end. Fill it in or remove the row. If NA "
            "is an id there, give Source(keep_default_na=False)."
        )


def links_between(columns: Columns, ends: Ends, flag: str | None, place: str) -> Links:
    """Return the links between two columns, on the rows where any flag is not 0."""
    a, b = (columns[name] for name in ends)
    flags = [1.0] * len(a) if flag is None else numbers_in(columns[flag])
    if flags is None:
        raise BigGLMMError(f"Column {flag!r} of {place} must say whether two areas are neighbours. Give it 0 or 1.")
    pairs = _pairs(a, b)
    linked = [pair for pair in pairs if pair.start is not None and pair.end is not None and flags[pair.row]]
    has_lone_ids = any((pair.start is None) != (pair.end is None) for pair in pairs)
    if has_lone_ids and not linked:
        raise BigGLMMError(f"No row of {place} has an id in both {ends[0]!r} and {ends[1]!r}. {NAME_THE_COLUMNS}")
    if len(pairs) == len(a):  # no cell lists several areas
        _refuse_half_links(pairs, linked, a, place)
    links = Links([pair.start for pair in linked], [pair.end for pair in linked], None, "edges", place, directed=False)
    links.reading = f"links from {ends[0]!r} to {ends[1]!r}"
    if flag is not None:
        links.reading += f", where {flag!r} is not 0"
    if flag is not None or has_lone_ids:  # areas without a link are islands
        links.areas = list(dict.fromkeys(area for pair in pairs for area in (pair.start, pair.end) if area is not None))
        links.weighted = len(set(flags) - {0}) > 1
    return links


def _require_common_areas(links: Links) -> None:
    """Refuse two columns that plainly name different things, such as areas and lengths, or codes and names."""
    starts = set(links.a)
    ends = set(links.b)
    if len(links.a) <= 10 or starts & ends:
        return
    starts_are_numbers = all(is_numeral(str(area)) for area in starts)
    ends_are_numbers = all(is_numeral(str(area)) for area in ends)
    has_fractions = starts_are_numbers and ends_are_numbers and any("." in str(area) for area in starts | ends)
    is_one_to_one = len(starts) == len(ends) == len(links.a)
    if starts_are_numbers != ends_are_numbers or has_fractions or is_one_to_one:
        raise BigGLMMError(
            f"{links.place} was read as {links.reading}, but those have no area in common. {NAME_THE_COLUMNS}"
        )


def links_in_edge_list(columns: Columns, place: str) -> Links:
    """Return the links of an edge list whose columns the user has not chosen."""
    columns = filled_down(columns)
    notes: list[Finding] = []
    doubts: list[Finding] = []
    ends = _find_ends(columns, place, notes)
    flag = _find_flag(columns, ends, place, doubts)
    links = links_between(columns, ends, flag, place)
    _require_common_areas(links)
    if flag is not None or list(ends) != list(columns)[:2]:
        notes.append(GraphReadAs(links.reading))
    links.notes = notes + doubts
    links.has_more = len(columns) > 2
    return links
