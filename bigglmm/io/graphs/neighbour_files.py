"""The text formats of neighbour lists: GAL, GWT, INLA and WinBUGS."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bigglmm.arrays import Array
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.limits import MAX_LEVELS


@dataclass
class Links:
    """Who lists whom, by id: area a[k] lists area b[k].

    areas: all of them, in the source's order, if it can name them.
    directed: whether each link must be listed both ways.
    form: "named"; "edges", which cannot name an island; or "numbered" or "matrix", whose ids are positions.
    weighted: whether weights were ignored. reading: how the source was understood, for messages.
    has_more: whether its table had further columns that were not used.
    """

    a: Sequence[object] | Array
    b: Sequence[object] | Array
    areas: Sequence[object] | Array | None
    form: str
    place: str = "the graph"
    directed: bool = True
    weighted: bool = False
    notes: list[Finding] = field(default_factory=list)
    reading: str = "lists of neighbours"
    has_more: bool = False


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that is neither empty nor a comment."""
    for number, line in enumerate(text.split("\n"), 1):
        words = line.replace(";", " ").split()
        if '"' in line:
            words = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s;,]+)', line)] or words
        if words and not words[0].startswith("#"):
            yield number, words


class _AreaRecord(NamedTuple):
    line: int
    area: str
    neighbours: list[str]


def _fault(place: str, line: int, problem: str) -> BigGLMMError:
    return BigGLMMError(f"Line {line} of {place} {problem}. Correct the file, or export it again.")


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit()


def _count(word: str, place: str, line: int) -> int:
    if not _is_count(word):
        raise _fault(place, line, f"has {word[:40]!r} where a count should be")
    if len(word) > 18 or int(word) > MAX_LEVELS:
        raise _fault(place, line, f"declares {word[:40]} areas, and the limit is {MAX_LEVELS:,}")
    return int(word)


def _header(lines: Iterator[tuple[int, list[str]]], place: str) -> tuple[int, int]:
    """Return the count of areas, which stands alone or after a 0, and its line. Titles above it are passed over."""
    for line, words in lines:
        if _is_count(words[0]) and (len(words) == 1 or (words[0] == "0" and _is_count(words[1]))):
            return _count(words[0] if len(words) == 1 else words[1], place, line), line
        if _is_count(words[0]):
            raise _fault(place, line, "should hold the number of areas")
    raise BigGLMMError(f"{place} does not start with its number of areas. Check that it is a neighbour file.")


def _collect(records: list[_AreaRecord], n_areas: int, top: int, place: str, form: str) -> Links:
    """Return the links of some records, which must be of the distinct areas that line `top` declares."""
    line_of_area: dict[str, int] = {}
    for line, area, _ in records:
        if line_of_area.setdefault(area, line) != line:
            raise _fault(place, line, f"lists area {area!r} again, after line {line_of_area[area]}")
    if len(line_of_area) != n_areas:
        raise _fault(place, top, f"declares {n_areas:,} areas, but {len(line_of_area):,} follow")
    for line, area, others in records:
        for other in others:
            if other not in line_of_area:
                raise _fault(place, line, f"gives {area!r} the neighbour {other!r}, which is not an area of the file")
    starts = [record.area for record in records for _ in record.neighbours]
    ends = [other for record in records for other in record.neighbours]
    return Links(starts, ends, list(line_of_area), form, place)


def read_gal(text: str, place: str) -> Links:
    """Read a GAL file: a line with an area and its number of neighbours, and then a line with those."""
    lines = _lines(text)
    records = []
    n_areas, header_line = _header(lines, place)
    for line, words in lines:
        if len(words) != 2:
            raise _fault(place, line, "should hold an area and its number of neighbours")
        count = _count(words[1], place, line)
        below, others = next(lines, (line + 1, [])) if count else (line, [])
        if len(others) != count:
            raise _fault(place, below, f"lists {len(others)} neighbours, but line {line} says {count}")
        records.append(_AreaRecord(line, words[0], others))
    return _collect(records, n_areas, header_line, place, "named")


def read_inla(text: str, place: str) -> Links:
    """Read an INLA file: on each line an area, its number of neighbours, and those."""
    lines = _lines(text)
    records = []
    n_areas, header_line = _header(lines, place)
    for line, words in lines:
        if len(words) < 2 or _count(words[1], place, line) != len(words) - 2:
            said = f", but says {words[1]}" if len(words) > 1 else " and no count"
            raise _fault(place, line, f"lists {max(len(words) - 2, 0)} neighbours{said}")
        records.append(_AreaRecord(line, words[0], words[2:]))
    return _collect(records, n_areas, header_line, place, "numbered")


def read_gwt(text: str, place: str) -> Links:
    """Read a GWT file: on each line two areas and a weight."""
    lines = _lines(text)
    starts = []
    ends = []
    n_areas, header_line = _header(lines, place)
    for line, words in lines:
        if len(words) != 3:
            raise _fault(place, line, "should hold two areas and a weight")
        starts.append(words[0])
        ends.append(words[1])
    areas = list(dict.fromkeys(starts + ends))
    if len(areas) > n_areas:
        raise _fault(place, header_line, f"declares {n_areas:,} areas, but {len(areas):,} follow")
    if len(areas) < n_areas:  # the file cannot name its islands
        return Links(starts, ends, None, "edges", place, weighted=True)
    return Links(starts, ends, areas, "named", place, weighted=True)


def read_bugs(text: str, place: str) -> Links:
    """Read a WinBUGS file: `num` has each area's number of neighbours, and `adj` all of those in a row."""

    def vector(name: str) -> tuple[list[int], int]:
        match = re.search(rf"\b{name}\s*=\s*c\(([^()]*)\)", text)
        if match is None:
            raise BigGLMMError(f"{place} has no {name} = c(...). A WinBUGS file needs num and adj.")
        line = text.count("\n", 0, match.start()) + 1
        return [_count(word, place, line) for word in match[1].replace(",", " ").split()], line

    counts, num_line = vector("num")
    others, line = vector("adj")
    if sum(counts) != len(others):
        raise _fault(
            place,
            line,
            f"has {len(others):,} neighbours in adj, but num on line {num_line} sums to {sum(counts):,}",
        )
    stray = [other for other in others if not 1 <= other <= len(counts)]
    if stray:
        raise _fault(place, line, f"has the neighbour {stray[0]} in adj, but areas run from 1 to {len(counts)}")
    starts = [area for area, count in enumerate(counts, 1) for _ in range(count)]
    return Links(starts, others, list(range(1, len(counts) + 1)), "numbered", place)


def read_neighbour_file(text: str, place: str, suffix: str) -> Links | None:
    """Return a file's links, or None if its text is in none of these formats, and so may be an edge list."""
    if re.search(r"\b(adj|num)\s*=\s*c\(", text):
        return read_bugs(text, place)
    named = {".gal": read_gal, ".gwt": read_gwt, ".graph": read_inla, ".adj": read_inla}
    if suffix in named:
        return named[suffix](text, place)
    # Without a telling suffix, the first line must be a count of areas, alone or as the second of four words after a 0.
    _, first = next(_lines(text[:4096]), (0, [""]))
    if not (_is_count(first[0]) and (len(first) == 1 or (len(first) == 4 and first[0] == "0"))):
        return None
    faults = []
    for read in (read_inla, read_gal, read_gwt):
        try:
            return read(text, place)
        except BigGLMMError as error:
            faults.append(error)
    raise max(faults, key=_line_of)  # the format that got furthest is the likeliest


def _line_of(fault: BigGLMMError) -> int:
    """Return the number of the line that a refusal names, or 0 if it names none."""
    match = re.match(r"Line (\d+)", str(fault))
    return int(match[1]) if match else 0
