"""Which of its many layouts a table of neighbours has. The values decide, since names vary without end."""

from __future__ import annotations

import operator
import os
import re
from collections.abc import Collection, Sequence
from itertools import combinations, permutations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings import Finding
from bigglmm.findings.graphs import DoubtfulLinkColumns, DoubtfulLinkFlag, GraphReadAs
from bigglmm.formula.evaluate import is_numeral
from bigglmm.io.graphs.neighbour_files import Links

Id = str | None
Columns = dict[str, list[Id]]

_UNNAMED = re.compile(r"|Unnamed: .*|__index_level_.*|\.\.\.1")
_ROW_NUMBER = re.compile(r"(?i)(object|o|f|row|edge|link)_?id_?|index|row|rownum|edge|link|x|#")
_FLAG = re.compile(r"(?i).*(adj|neigh|nbr|contig|link|touch|border|connect|weight).*|w|wij|value|freq|edge|0")
_FROM = re.compile(r"(?i)(from|source|src|origin|orig|focal|start|child)[ _.]?(id)?|i|a|u|(id|node|area)[ _.]?1")
_TRUTH = {"true": 1.0, "yes": 1.0, "y": 1.0, "t": 1.0, "false": 0.0, "no": 0.0, "n": 0.0, "f": 0.0}
_SETTLE = 'Name the two columns of ids with Graph(source, columns=["from", "to"]).'


def _numbers(column: Sequence[Id]) -> list[float] | None:
    """An empty cell is 0."""
    values = {word: _TRUTH.get(word.lower()) for word in set(column) if word}
    for word in (word for word, value in values.items() if value is None):
        if not is_numeral(word):
            return None
        values[word] = float(word.replace(",", "."))
    return [values.get(word or "") or 0.0 for word in column]


def _names_areas(column: Sequence[Id]) -> bool:
    return None not in column and len(set(column)) == len(column)


def _counts_rows(column: Sequence[Id]) -> bool:
    return column[0] in ("0", "1") and all(word == str(j) for j, word in enumerate(column, int(column[0] or 0)))


def _overlap(a: Sequence[Id], b: Sequence[Id]) -> float:
    one, other = set(a) - {None}, set(b) - {None}
    return len(one & other) / max(len(one), len(other), 1)


def _listed(areas: Sequence[Id], lists: Sequence[Sequence[Id]], place: str, reading: str) -> Links:
    a = [area for area, own in zip(areas, lists, strict=True) for _ in own]
    return Links(a, [other for own in lists for other in own], areas, "named", place, reading=reading)


def _mutual(links: Links) -> float:
    """The share of links that are also listed the other way."""
    pairs = set(zip(links.a, links.b, strict=True))
    return sum(a != b and (b, a) in pairs for a, b in pairs) / max(len(links.a), 1)


def _without_margins(columns: Columns) -> Columns:
    """Returns a table that is nearly square without a first or last row, or column, that sums the others."""
    names, n = list(columns), len(next(iter(columns.values())))
    if n < 4 or not -1 <= len(names) - n <= 2:
        return columns
    numbers = [_numbers(columns[name]) for name in names]
    labels = int(numbers[0] is None or (len(names) >= n and _names_areas(columns[names[0]])))
    if None in numbers[labels:]:
        return columns
    entries = np.array(numbers[labels:], float).T

    def margin(table: Floats) -> int | None:
        """Returns the position of the column that sums the others in every row, but perhaps in a corner."""
        for j in (table.shape[1] - 1, 0):
            wrong = np.flatnonzero(~np.isclose(2 * table[:, j], table.sum(1), rtol=1e-3))
            is_corner = len(wrong) == 1 and wrong[0] in (0, len(table) - 1) and not table[wrong[0], j]
            if (is_corner or not len(wrong)) and table[:, j].max() > table[1:-1, 1:-1].max(initial=0):
                return j
        return None

    column, row = margin(entries), margin(entries.T)
    kept = [name for j, name in enumerate(names) if j - labels != column]
    trimmed = {name: [word for i, word in enumerate(columns[name]) if i != row] for name in kept}
    return trimmed if len(kept) - labels == n - (row is not None) else columns


def _matrix(columns: Columns, place: str) -> Links | None:
    columns = _without_margins(columns)
    names, n = list(columns), len(next(iter(columns.values())))
    if n < 3 or len(names) - n not in (0, 1):
        return None
    heads, areas = names[-n:], columns[names[0]] if len(names) > n else None
    if None in (numbers := [_numbers(columns[name]) for name in heads]) or (areas and not _names_areas(areas)):
        return None
    entries, prefix = np.array(numbers, float).T, os.path.commonprefix(heads).rstrip("0123456789")
    bare = [head.removeprefix(prefix) for head in heads]
    named = next((own for own in (heads, bare) if areas and set(own) == set(areas)), None)
    if named is not None and areas:
        entries = entries[:, np.argsort(named)[np.argsort(np.argsort([str(area) for area in areas]))]]
    elif not (entries == 0).any() or (n < 6 and ((entries != 0) != (entries.T != 0)).any()):
        return None  # a short edge list may be square by chance
    elif areas and all(map(str.isdigit, bare)) and not _counts_rows(bare) and _overlap(bare, areas) > 0:
        raise BigGLMMError(f"The rows and the columns of the matrix {place} name different areas. Give both the same.")
    if (entries < 0).any():
        raise BigGLMMError(f"The neighbour matrix {place} has negative entries. Give the adjacency, 0 or 1.")
    # Rows that are only numbered leave the naming to the header, unless that is numbered too.
    if named is None and (areas is None or _counts_rows(areas)):
        areas = None if _counts_rows(bare) else list(heads)
    i, j, weighted = *np.nonzero(entries), len(np.unique(entries[entries != 0])) > 1
    if areas is None:
        first = int(bare[0])
        return Links(i + first, j + first, np.arange(n) + first, "matrix", place, weighted=weighted, reading="a matrix")
    ids = np.array(areas, object)
    return Links(ids[i], ids[j], ids, "named", place, weighted=weighted, reading="a matrix with names")


def _named(columns: Columns) -> Columns:
    return {name: column for name, column in columns.items() if not _UNNAMED.fullmatch(name)}


def _is_crossed(columns: Columns) -> bool:
    """Returns whether most of a table's columns are named after its rows and hold zeros, as a matrix's do."""
    first = next(iter(columns.values()))
    shared = set(list(columns)[1:]).intersection(first)
    return len(shared) > max(3, 0.7 * len(first), 0.7 * len(columns)) and all("0" in columns[name] for name in shared)


def is_matrix(columns: Columns) -> bool:
    tables = filter(None, (columns, _named(columns)))
    return any(_matrix(table, "of neighbours") or _is_crossed(table) for table in tables)


def _split_cells(cells: Sequence[Id], known: Collection[Id]) -> list[list[Id]] | None:
    """Returns the areas that each cell lists, or None unless the cells are lists of mostly known areas."""
    odd = [cell for cell in cells if cell and cell not in known]
    sep = next((mark for mark in "\n;|, /" if any(mark in cell for cell in odd)), None)
    if sep is None:
        return None

    def split(cell: Id) -> list[Id]:
        if cell is None or cell in known:
            return [cell] if cell else []
        words = (word.strip(" '\"") for word in re.sub(r"^c?[(\[{]|[)\]}]$", "", cell).split(sep))
        return [word for word in words if word and (word != "0" or word in known)]  # spdep's 0 is an island's

    found = [word in known for cell in odd for word in split(cell)]
    return list(map(split, cells)) if 2 * sum(found) > len(found) else None


def _in_cells(columns: Columns, place: str) -> Links | None:
    """Finds an area on each row with its neighbours listed in one cell, if most of them list it too."""
    for key, name in permutations(list(columns)[:8], 2):
        areas = columns[key]
        lists = _split_cells(columns[name], set(areas)) if _names_areas(areas) else None
        if lists is not None:
            links = _listed(areas, lists, place, f"the areas in {key!r}, with their neighbours listed in {name!r}")
            if _mutual(links) > 0.2:
                return links
    return None


def _filled_down(columns: Columns) -> Columns:
    """Repeats each area on the lines below it, where a table names it only on its first, as the US Census's does."""
    filled, first = dict(columns), next(iter(columns.values()))
    for name, column in list(columns.items())[: len(columns) // 2]:
        gaps = [j for j, word in enumerate(column) if word is None]
        # An area's name and its code are both left out, though the Census's list lacks one name where it has a code.
        is_like_the_first = all(first[j] is None for j in gaps) and len(gaps) > 0.9 * first.count(None)
        if column[0] is not None and 4 * len(gaps) >= len(column) and is_like_the_first:
            repeated = list(column)
            for j in gaps:
                repeated[j] = repeated[j - 1]
            filled[name] = repeated
    return filled


def across(columns: Columns, place: str, certain: bool = False) -> Links | None:
    """An area on each row, with perhaps a count, and then its neighbours. certain: only if all links are mutual."""
    (key, areas), *others = columns.items()
    if len(others) < 2 or not _names_areas(areas):
        return None
    known, rows = set(areas), list(zip(*(column for _, column in others), strict=True))

    def filled(row: Sequence[Id]) -> list[Id]:
        return [word for word in row if word and (word != "0" or word in known)]

    options = [list(map(filled, rows))]
    for count, rest in ((0, slice(1, None)), (-1, slice(-1))):
        if all(row[count] == str(len(filled(row[rest]))) for row in rows):
            options.append([filled(row[rest]) for row in rows])
    lists = max(options, key=lambda own: _mutual(_listed(areas, own, place, "")))
    links = _listed(areas, lists, place, f"an area on each row, with its neighbours across {len(others)} columns")
    if _mutual(links) == 1:
        return links
    sound = all(len(set(own)) == len(own) and area not in own for area, own in zip(areas, lists, strict=True))
    plausible = sound and sum(other in known for other in links.b) > 0.9 * len(links.b) and _mutual(links) > 0.3
    return links if plausible and len(others) > 2 and not certain and not _ROW_NUMBER.fullmatch(key) else None


def _worth_as_ids(column: Sequence[Id]) -> tuple[int, bool]:
    """Ranks the column that tells most areas apart first, and then codes before names."""
    words = {word for word in column if word}
    return len(words), all(" " not in word and any(map(str.isdigit, word)) for word in words)


def _ends(columns: Columns, place: str) -> tuple[str, str, list[Finding]]:
    """The two columns of ids: the first two, unless there is good reason."""
    first, second, *rest = names = list(columns)[:12]

    def is_pair(a: str, b: str) -> bool:
        pairs = set(zip(columns[a], columns[b], strict=True))
        sound = len(pairs) >= 0.9 * len(columns[a]) and 2 * sum(x == y for x, y in pairs) < len(pairs)
        return sound and _overlap(columns[a], columns[b]) >= 0.3

    if not rest or _FROM.fullmatch(first) and _overlap(columns[first], columns[second]):
        return first, second, []
    later = next((pair for pair in combinations(names[1:], 2) if is_pair(*pair)), None)
    if _names_areas(columns[first]) and not _FROM.fullmatch(first):
        if _ROW_NUMBER.fullmatch(first) and (later or len(first) > 1):
            return *(later or (second, rest[0])), []
        if later is not None:
            # Were the first column one end, the graph would be a tree. Other graphs have more links than areas.
            a, b = (columns[name] for name in later)
            if len(a) > 1.3 * len({*a, *b}) and len(a) > 15 and not any(map(operator.eq, a, b)):
                return *later, []
            if len(a) > 15:  # in a shorter table, small weights may well look like ids
                raise BigGLMMError(
                    f"The links of {place} could be in {first!r} and {second!r}, or in {examples(later)}. {_SETTLE}"
                )
            return first, second, [DoubtfulLinkColumns(place, (first, second), tuple(later))]
    # A name beside each id: the first two columns then never meet, and one follows from the other.
    pairs, sizes = set(zip(columns[first], columns[second], strict=True)), [len(set(columns[n])) for n in names[:2]]
    if not _overlap(columns[first], columns[second]) and len(pairs) == max(sizes) < len(columns[first]):
        found = [pair for pair in combinations(names, 2) if is_pair(*pair)]
        return *max(found, key=lambda pair: _worth_as_ids(columns[pair[0]]), default=(first, second)), []
    return first, second, []


def _flag(columns: Columns, ends: tuple[str, str], place: str) -> tuple[str | None, list[Finding]]:
    """The column that says which of the pairs are neighbours."""
    zeros = {
        n: set(own) for n in columns if n not in ends and (own := _numbers(columns[n])) and min(own) == 0 < max(own)
    }
    if not zeros:
        return None, []
    pairs = {frozenset(pair) for pair in zip(*map(columns.__getitem__, ends), strict=True) if pair[0] != pair[1]}
    n, binary = len(frozenset().union(*pairs)), [name for name, values in zeros.items() if values == {0, 1}]
    named = [name for name in binary or zeros if _FLAG.fullmatch(name)]
    is_complete = n > 3 and 2 * len(pairs) == n * (n - 1)
    if len(chosen := named or binary * is_complete) == 1:
        return chosen[0], []
    if chosen:
        raise BigGLMMError(
            f"Any of {examples(chosen)} could say which pairs of {place} are neighbours. Name the one, as "
            f"Graph(source, columns={[*ends, chosen[0]]}), or only the first two if every row is a link."
        )
    doubtful = [name for name in binary if name.upper() != "NODE_COUNT"]  # ArcGIS counts corners
    if not doubtful:
        return None, []
    return None, [DoubtfulLinkFlag(place, ends, doubtful[0])]


def _pairs(a: Sequence[Id], b: Sequence[Id]) -> list[tuple[int, Id, Id]]:
    """Returns each row's number with its two ends, and as many times as one of its cells lists areas."""
    lists = _split_cells(b, set(a))
    if lists is not None:
        return [(j, a[j], other) for j, others in enumerate(lists) for other in others or [None]]
    lists = _split_cells(a, set(b))
    if lists is not None:
        return [(j, other, b[j]) for j, others in enumerate(lists) for other in others or [None]]
    return [(j, *pair) for j, pair in enumerate(zip(a, b, strict=True))]


def _edges(columns: Columns, ends: tuple[str, str], flag: str | None, place: str) -> Links:
    a, b = (columns[name] for name in ends)
    flags = [1.0] * len(a) if flag is None else _numbers(columns[flag])
    if flags is None:
        raise BigGLMMError(f"Column {flag!r} of {place} must say whether two areas are neighbours. Give it 0 or 1.")
    pairs = _pairs(a, b)
    linked = [(x, y) for j, x, y in pairs if x is not None and y is not None and flags[j]]
    alone = [x if y is None else y for _, x, y in pairs if (x is None) != (y is None)]
    if alone and not linked:
        raise BigGLMMError(f"No row of {place} has an id in both {ends[0]!r} and {ends[1]!r}. {_SETTLE}")
    # An id alone on a row is an island, or in a list of each link once, an area whose links have all been given.
    starts = set() if _names_areas(a) else {x for x, _ in linked}
    broken = [y for _, x, y in pairs if x is None and y is not None]
    broken += [x for _, x, y in pairs if y is None and x in starts]
    is_listed = len(pairs) > len(a)
    if not is_listed and set(broken) & {area for pair in linked for area in pair}:
        raise BigGLMMError(
            f"In {place}, a link of {examples(broken, 3)} lacks its other end. Fill it in or remove the row. If NA "
            "is an id there, give Source(keep_default_na=False)."
        )
    links = Links([x for x, _ in linked], [y for _, y in linked], None, "edges", place, directed=False)
    links.reading = f"links from {ends[0]!r} to {ends[1]!r}"
    if flag is not None:
        links.reading += f", where {flag!r} is not 0"
    if flag is not None or alone:  # areas without a link are islands
        links.areas = list(dict.fromkeys(area for _, *pair in pairs for area in pair if area is not None))
        links.weighted = len(set(flags) - {0}) > 1
    return links


def _require_common_areas(links: Links) -> None:
    """Refuses two columns that plainly name different things, such as areas and lengths, or codes and names."""
    a, b = set(links.a), set(links.b)
    if len(links.a) <= 10 or a & b:
        return
    is_numeric = [all(is_numeral(str(area)) for area in end) for end in (a, b)]
    has_fractions = all(is_numeric) and any("." in str(area) for area in a | b)
    if is_numeric[0] != is_numeric[1] or has_fractions or len(a) == len(b) == len(links.a):
        raise BigGLMMError(f"{links.place} was read as {links.reading}, but those have no area in common. {_SETTLE}")


def understand(columns: Columns, place: str, named: bool) -> Links:
    """Returns the links of a table of neighbours. named: whether the user chose the columns."""
    if not columns or not next(iter(columns.values())):
        raise BigGLMMError(f"There are no areas in {place}. Check the graph.")
    if named:
        columns = _filled_down(columns)
        a, b, *flags = columns
        listed = None if flags else _in_cells(columns, place)
        return listed or _edges(columns, (a, b), next(iter(flags), None), place)
    plain = _named(columns)
    for own in filter(None, [columns, plain][: 1 + (len(plain) < len(columns))]):
        if (
            links := _matrix(own, place)
            or _in_cells(own, place)
            or across(own, place, certain=own is not plain and len(plain) < len(columns))
        ):
            return links
    if len(plain) < 2:
        raise BigGLMMError(f"The edge list {place} needs two columns of ids, but has {examples(plain)}.")
    if _is_crossed(columns) or _is_crossed(plain) or (len(plain) > 12 and all(map(is_numeral, list(plain)[1:]))):
        raise BigGLMMError(
            f"{place} looks like a matrix, but is not a square of numbers. Correct it. Otherwise: {_SETTLE}"
        )
    plain = _filled_down(plain)
    a, b, notes = _ends(plain, place)
    chosen, doubts = _flag(plain, (a, b), place)
    links = _edges(plain, (a, b), chosen, place)
    _require_common_areas(links)
    if chosen is not None or [a, b] != list(plain)[:2]:
        notes.append(GraphReadAs(links.reading))
    links.notes, links.has_more = notes + doubts, len(plain) > 2
    return links
