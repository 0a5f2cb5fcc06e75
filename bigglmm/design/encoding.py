"""From a partition's own codes and atoms to the design's keys and values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.design.chunk import FULL, Chunk, Segment
from bigglmm.design.columns import Packed, narrow, pack_all, plain_codes, unpacked, weigh
from bigglmm.design.design import Design, Key, Value
from bigglmm.design.reading import RawChunk
from bigglmm.formula.evaluate import States, evaluate_number
from bigglmm.formula.nodes import Apply, Node, stateless_parts
from bigglmm.io.rows.partitions import batch_rows
from bigglmm.io.rows.values import local_times
from bigglmm.kernels.sums import add_by
from bigglmm.linalg.indexing import distinct
from bigglmm.runtime.executor import Combine, R
from bigglmm.values.labels import Finder


@dataclass(frozen=True)
class ChunkSums:
    """values: the count, mean and sum of squares of each value, from a sample.
    levels: by key, the total and weight of each code.
    """

    cells: int
    nbytes: int
    total: float
    weight: float
    values: Floats
    levels: dict[int, Floats]

    def __add__(self, other: ChunkSums) -> ChunkSums:
        (n, mean, squares), (m, other_mean, more) = self.values, other.values
        share = m / np.maximum(n + m, 1)
        gap = other_mean - mean
        return ChunkSums(
            self.cells + other.cells,
            self.nbytes + other.nbytes,
            self.total + other.total,
            self.weight + other.weight,
            np.array([n + m, mean + share * gap, squares + more + n * share * gap * gap]),
            {key: sums + other.levels[key] for key, sums in self.levels.items()},
        )


class _Codes:
    """The labels' codes in a segment, unpacked when they are asked for."""

    def __init__(self, columns: list[Packed], n: int) -> None:
        self._columns, self._n = columns, n

    def __getitem__(self, label: int) -> Ints:
        return self._columns[label].codes(self._n)


def _labelled(raw: RawChunk, finders: list[Finder]) -> list[tuple[Segment, list[Packed]]]:
    maps = [find(levels) for find, levels in zip(finders, raw.levels, strict=False)]
    return [(s, [c.recode(new) for c, new in zip(s.codes, maps, strict=True)]) for s in raw.chunk.segments]


def _atoms(segment: Segment, nodes: tuple[Node, ...]) -> dict[Node, Floats]:
    return {node: column.floats(segment.n) for node, column in zip(nodes, segment.values, strict=True)}


def _counts(segment: Segment) -> Floats:
    return np.ones(segment.n) if segment.rest[4] is None else segment.rest[4].floats(segment.n)


def over_argument(
    raw: RawChunk,
    nodes: tuple[Node, ...],
    atoms: tuple[Node, ...],
    states: States,
    f: Callable[[Floats, Floats], R],
    combine: Combine[R],
) -> R | None:
    """f(x, count) over the values x of an expression, which has a row for each of several; None without rows."""
    used = {part for node in nodes for part in stateless_parts(node)}

    def values(segment: Segment) -> Floats:
        known = {atom: own.floats(segment.n) for atom, own in zip(atoms, segment.values, strict=True) if atom in used}
        found = [evaluate_number(node, known, states) for node in nodes]
        return found[0] if len(found) == 1 else np.array(found)

    parts = (f(values(segment), _counts(segment)) for segment in raw.chunk.segments)
    return reduce(combine, parts) if raw.chunk.segments else None


def level_rows(raw: RawChunk, design: Design, label: int) -> Floats:
    rows = np.zeros(len(design.levels[label]))
    for segment, labels in _labelled(raw, design.finders):
        add_by(labels[label].codes(segment.n), _counts(segment), rows)
    return rows


def combinations(raw: RawChunk, design: Design, key: Key) -> Array:
    codes = [_Codes(labels, segment.n) for segment, labels in _labelled(raw, design.finders)]
    return distinct(np.concatenate([np.empty(0, np.int64), *(design.combine(key, c) for c in codes)]))


def in_zone(raw: RawChunk, label: int, zone: str) -> tuple[RawChunk, None]:
    return RawChunk(
        raw.chunk, [local_times(own, zone) if j == label else own for j, own in enumerate(raw.levels)]
    ), None


def _short(raw: RawChunk, rows: int) -> RawChunk:
    """With segments of at most so many rows."""
    segments = []
    for s in raw.chunk.segments:
        segments += [s] if s.n <= rows else [select(s, slice(at, at + rows)) for at in range(0, s.n, rows)]
    return RawChunk(Chunk(segments), raw.levels)


def _as_atom(value: Value, design: Design) -> tuple[int, float] | None:
    """If a value is one of the atoms less a constant, and so needs no column of its own: those two."""
    (node, _), atoms, centre = value[0], design.variables.covariates, 0.0
    if isinstance(node, Apply) and node.function == "margin" and not design.states[node].learned["wraps"]:
        centre = design.states[node].learned["centre"]
        node = node.arguments[0]
    return (atoms.index(node), centre) if len(value) == 1 and node in atoms else None


def encode(raw: RawChunk, design: Design) -> Iterator[tuple[Chunk, ChunkSums]]:
    parts, atoms = design.parts, design.variables.covariates
    shared = {value: own for value in parts.stored if (own := _as_atom(value, design)) is not None}
    if len(derived := [value for value in parts.stored if value not in shared]) > 12:
        raw = _short(raw, batch_rows(8 * len(derived)))  # a spline makes many numbers of one
    segments, added, plain = list[Segment](), 0, set[int]()
    for segment, labels in _labelled(raw, design.finders):
        if added > FULL:
            yield summarise(Chunk(segments), design)
            segments, added = [], 0
        codes, known = _Codes(labels, segment.n), _atoms(segment, atoms) if derived or parts.smooths else {}
        keys = [
            plain_codes(labels[key.labels[0]], design.size(k))
            if len(key.labels) == 1 and not key.margins
            else Packed(narrow(design.key_codes(key, codes, known), design.size(k)))
            for k, key in enumerate(parts.keys)
        ]
        packed = pack_all([design.value(value, known, codes) for value in derived], plain)
        made, plain = dict(zip(derived, packed, strict=True)), unpacked(packed)
        added += weigh([*made.values()])
        made |= {value: segment.values[j].less(by) if by else segment.values[j] for value, (j, by) in shared.items()}
        values = [made[value] for value in parts.stored]
        segments.append(Segment(segment.n, keys, values, segment.rest))
    yield summarise(Chunk(segments), design)


def summarise(chunk: Chunk, design: Design) -> tuple[Chunk, ChunkSums]:
    levels = {key: np.zeros((2, design.size(key))) for key in design.parts.saturated}
    sums = ChunkSums(chunk.n, chunk.nbytes, 0.0, 0.0, np.zeros((3, len(design.parts.stored))), levels)
    nothing = {key: np.zeros(()) for key in levels}
    for segment in chunk.segments:
        t, w = (column.floats(segment.n) for column in segment.rest[:2] if column is not None)
        for key, (total, weight) in sums.levels.items():
            codes = segment.codes[key].codes(segment.n)
            add_by(codes, t, total)
            add_by(codes, w, weight)
        step = 1 if segment.n < 2**14 else 13  # only for centring and scale, so a sample will do
        n = len(range(0, segment.n, step))
        sample = np.array([c.take(slice(None, None, step)).floats(n) for c in segment.values]).reshape(-1, n)
        moments = np.array([np.full(len(sample), segment.n), sample.mean(1), sample.var(1) * segment.n])
        sums = sums + ChunkSums(0, 0, float(t.sum()), float(w.sum()), moments, nothing)
    return chunk, sums


def select(segment: Segment, keep: Ints | Bools | slice) -> Segment:
    """keep: a mask, or positions."""
    n = len(range(segment.n)[keep]) if isinstance(keep, slice) else int(keep.sum()) if keep.dtype == bool else len(keep)
    rest = [None if column is None else column.take(keep) for column in segment.rest]
    return Segment(n, [c.take(keep) for c in segment.codes], [c.take(keep) for c in segment.values], rest)


def set_aside(chunk: Chunk, design: Design, signs: dict[int, Ints]) -> tuple[Chunk, tuple[ChunkSums, float]]:
    """The chunk without the cells whose linear predictor is infinite, and how many rows those held."""
    segments, rows = [], 0.0
    for segment in chunk.segments:
        keep = np.all([sign[segment.codes[key].codes(segment.n)] == 0 for key, sign in signs.items()], axis=0)
        rows += float(_counts(segment)[~keep].sum())
        if keep.any():
            segments.append(select(segment, keep))
    chunk, sums = summarise(Chunk(segments), design)
    return chunk, (sums, rows)
