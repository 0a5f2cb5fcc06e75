"""The one reading of a partition: check its rows, collapse them where that pays, and pack them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design import response
from bigglmm.design.bounds import Budget
from bigglmm.design.cells import CellTable
from bigglmm.design.chunk import FULL, Chunk, Segment
from bigglmm.design.columns import Packed, factorize, pack, pack_all, unpacked
from bigglmm.design.tally import Tally, joined
from bigglmm.design.transforms import LearnedTransform
from bigglmm.design.variables import Roles, Variables
from bigglmm.design.words import LabelEncoder
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.formula.evaluate import Text, evaluate, evaluate_number
from bigglmm.formula.nodes import Apply, Column, Node, columns_of, level_time
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.types import Types
from bigglmm.linalg.indexing import distinct, numbered
from bigglmm.runtime.memory import rows_within
from bigglmm.values.dates import packed_scale

_MOST_CELLS, _MOST_BYTES = 2**19, 2**26  # in one table of cells
_POOR = 0.7  # cells a row
_TRIAL = 3 * 2**17  # rows after which collapsing must have paid


@dataclass(frozen=True)
class ReadRequest:
    """problems: collect faults in place of raising the first. states: of the response's transforms.

    room: the rows that each partition keeps for the checks. budget: stops a reading that finds too many ids.
    """

    roles: Roles
    variables: Variables
    types: Types
    family: Family
    where: Node | None
    missing: str
    collapse: bool | None
    problems: bool = False
    states: Mapping[Apply, LearnedTransform] = field(default_factory=dict)
    room: int = 0
    budget: Budget | None = None


@dataclass(frozen=True)
class RawChunk:
    """A chunk whose codes point to the partition's own `levels`, and whose values are the atoms.

    Very many words are an Arrow array, here and in a tally, and are then in no order.
    """

    chunk: Chunk
    levels: list[Array]

    @property
    def nbytes(self) -> int:
        return self.chunk.nbytes + sum(levels.nbytes for levels in self.levels)


def label_of(batch: Batch, node: Node) -> Array | Text:
    value = evaluate(level_time(node) if level_time(node) in batch.values else node, batch.values, {})
    return response.finite_values(batch, node) if not isinstance(value, Text) and value.dtype.kind == "f" else value


def _column_sums(batch: Batch, request: ReadRequest, copies: Floats | None) -> dict[str, float]:
    """Of the numbers that the terms use, which marginal means put at their means."""
    sums = {}
    for name in columns_of(*request.variables.covariates, *request.roles.formula.offsets):
        if request.variables.kinds[name] in ("number", "date"):
            values = evaluate_number(Column(name), batch.values, {})
            with np.errstate(all="ignore"):
                sums[name] = float(values.sum() if copies is None else values @ copies)
    return sums


class _Reader:
    def __init__(self, request: ReadRequest, collapsing: bool = True) -> None:
        self.request, self.tally, self.nbytes = request, Tally(), 0
        self.words = [LabelEncoder() for _ in request.variables.labels]
        self.plain: set[int] = set()
        self.segments: list[Segment] = []
        self.cells: CellTable | None = None
        self.collapsing, self.merged, self.has_offset = collapsing and request.collapse is not False, 0, False

    def usable(self, batch: Batch) -> Batch:
        request, tally = self.request, self.tally
        tally.read += batch.n
        if request.where is not None:
            tally.passed_over |= batch.near_misses(request.where)
            before, batch = batch.n, batch.take(batch.meets(request.where))
            tally.dropped["not selected by where"] += before - batch.n
        if gaps := {name: int(batch.missing[name].sum()) for name in request.roles.columns if name in batch.missing}:
            if request.missing == "raise":
                raise BigGLMMError(
                    f"{batch.place} has missing values in {', '.join(map(repr, gaps))}. Fill them in, or drop "
                    'those rows with missing="drop".'
                )
            tally.missing.update(gaps)
            before, batch = batch.n, batch.take(batch.complete(gaps))
            tally.dropped["missing values"] += before - batch.n
        return batch

    def add(self, batch: Batch) -> None:
        request, tally = self.request, self.tally
        if batch.n:
            batch, observed = response.observe(
                batch, request.roles, request.family, tally.dropped, tally.successes, request.states
            )
        if not batch.n:
            return
        rows = response.rows_of(observed, request.roles, request.family, batch.place)
        if (doubt := request.family.response.likely_mistake(observed)) is not None:
            tally.doubts[doubt] += batch.n
        numbers = [response.finite_values(batch, node) for node in request.variables.covariates]
        for node, values in zip(request.variables.covariates, numbers, strict=True):
            if isinstance(node, Column) and tally.packed.get(node.name, (1,))[0]:
                now = (scale, values.min(), values.max()) if (scale := packed_scale(values)) else (0, 0.0, 0.0)
                tally.packed[node.name] = joined(tally.packed.get(node.name, now), now)
        self.has_offset = rows.offset is not None
        numbers += [] if rows.offset is None else [rows.offset]
        count = observed.freq if observed.freq is not None or observed.var is None else np.ones(batch.n)
        if self.collapsing:
            numbers += request.family.response.merge_keys(rows.total, rows.weight, count)
        words = np.empty((len(self.words) + len(numbers) * self.collapsing, batch.n), np.int64)
        for node, writer, out in zip(request.variables.labels, self.words, words, strict=False):
            writer.write(label_of(batch, node), out)
        tally.rows += batch.n
        tally.nobs += batch.n if observed.freq is None else float(observed.freq.sum())
        tally.constants = tally.constants + rows.constants
        sizes = [size for size in (observed.freq, observed.trials, observed.var) if size is not None]
        counts = np.prod(sizes, axis=0) if sizes else None  # the observations behind each row
        tally.counted += batch.n if counts is None else float(counts.sum())
        tally.columns.update(_column_sums(batch, request, counts))
        if request.room:
            none = observed.y == 0
            tally.zeros += np.count_nonzero(none) if observed.freq is None else float(observed.freq[none].sum())
            tally.reservoir = tally.reservoir.with_some(batch, observed.y, request.room)
        if not self.collapsing:
            self.keep(words, numbers, rows.total, rows.weight, None, count, *rows.extra)
            return
        for values, out in zip(numbers, words[len(self.words) :], strict=True):
            out[:] = values.view(np.int64)
        most = rows_within(_MOST_BYTES, 8 * len(words), _MOST_CELLS)
        if self.cells is None:
            self.cells, self.merged = CellTable(len(words), min(2 * batch.n, most), len(rows.extra)), 0
        self.cells.add(words, rows.total, rows.weight, None, count, rows.extra)
        self.merged += batch.n
        # One batch without a repeat says little of a panel with many cells, unless a number never repeats.
        poor = len(self.cells) > _POOR * self.merged and request.collapse is None
        telling = min(2**14, most // 16)
        if poor and (self.merged >= _TRIAL or any(_is_continuous(row, telling) for row in words[len(self.words) :])):
            self.collapsing = False
        if not self.collapsing or len(self.cells) > most - batch.n:
            self.collapsing &= not poor or self.merged < most // 2
            self.flush()

    def flush(self) -> None:
        if self.cells is not None:
            (words, sums), k = self.cells.result(), len(self.words)
            numbers = words[k : k + len(self.request.variables.covariates) + self.has_offset].view(np.float64)
            self.keep(words[:k], list(numbers), *sums)
            self.cells = None

    def keep(
        self, words: Ints, values: list[Floats], t: Floats, w: Floats, spread: Floats | None, *others: Floats | None
    ) -> None:
        codes = [factorize(row, fussy=True) or Packed(row.copy()) for row in words]
        *numbers, total, weight = packed = pack_all([*values, t, w], self.plain)
        self.plain = unpacked(packed)
        spread = spread if spread is not None and spread.any() else None
        offset = numbers.pop() if self.has_offset else None
        rest = [total, weight, offset, *(None if part is None else pack(part) for part in (spread, *others))]
        self.segments.append(Segment(len(t), codes, numbers, rest))
        self.nbytes += self.segments[-1].nbytes

    def finish(self) -> RawChunk:
        self.flush()
        levels = []
        for j, writer in enumerate(self.words if self.segments else []):
            columns = [segment.codes[j] for segment in self.segments]
            tables: list[Any] = [column.data if column.table is None else column.table for column in columns]
            words, positions = numbered(np.concatenate(tables))
            parts = np.split(positions.astype(np.int32), np.cumsum([len(table) for table in tables])[:-1])
            for segment, (data, table, _), part in zip(self.segments, columns, parts, strict=True):
                segment.codes[j] = Packed(part) if table is None else Packed(data, part)
            levels.append(writer.values(words))
        self.tally.levels = [np.sort(values) if isinstance(values, np.ndarray) else values for values in levels]
        self.tally.cells = sum(segment.n for segment in self.segments)
        return RawChunk(Chunk(self.segments), levels)


def _is_continuous(words: Ints, n: int) -> bool:
    """Whether nearly all of the first n differ."""
    return len(words) >= n and len(distinct(words[:n])) >= n - n // 1024


def read_partition(partition: Partition, request: ReadRequest) -> Iterator[tuple[RawChunk, Tally]]:
    reader = _Reader(request)
    labels = {*columns_of(*request.variables.labels), *request.roles.ranked}
    seen: dict[str, Any] = {}
    for place, arrays in partition.batches():
        if reader.nbytes > FULL:
            yield reader.finish(), reader.tally
            reader = _Reader(request, reader.collapsing)
        for name in labels:
            array = arrays[name]
            if getattr(array.type, "ordered", False) and not (name in seen and seen[name].equals(array.dictionary)):
                seen[name] = array.dictionary
                reader.tally.orders.add((name, tuple(array.dictionary.to_pylist())))
        batch = None
        try:
            batch = reader.usable(Batch.of(place, arrays, request.types))
            reader.add(batch)
        except BigGLMMError as error:
            if not request.problems:
                raise
            reader.tally.problems += [str(error), *(_other_faults(batch, reader) if batch else [])]
        if request.budget is not None:
            request.budget.check([words.size for words in reader.words])
    yield reader.finish(), reader.tally


def collapsing_pays(partition: Partition, request: ReadRequest) -> bool:
    """From the first rows of a partition."""
    reader = _Reader(request)
    with suppress(BigGLMMError):  # the reading proper reports faults, in order
        for place, arrays in partition.batches():
            reader.add(reader.usable(Batch.of(place, arrays, request.types)))
            if not reader.collapsing or (reader.cells is not None and len(reader.cells) <= _POOR * reader.merged):
                break
    return reader.collapsing


def _other_faults(batch: Batch, reader: _Reader) -> list[str]:
    """Tries each part of a faulty batch alone, and keeps its levels so that they can be checked too."""
    request, faults = reader.request, []
    roles = request.roles
    trials: list[Callable[[], object]] = [
        partial(response.finite_values, batch, node) for node in request.variables.covariates
    ]
    trials += [partial(response.nonnegative_values, batch, name) for name in (roles.freq_weights, roles.var_weights)]
    trials.append(partial(response.offset_of, batch, roles.formula.offsets))
    for trial in trials:
        try:
            trial()
        except BigGLMMError as error:
            faults.append(str(error))
    try:
        words = np.zeros((len(reader.words), batch.n), np.int64)
        for node, writer, out in zip(request.variables.labels, reader.words, words, strict=False):
            writer.write(label_of(batch, node), out)
        reader.keep(
            words,
            [np.zeros(batch.n)] * (len(request.variables.covariates) + reader.has_offset),
            np.zeros(batch.n),
            np.ones(batch.n),
            None,
            None,
        )
    except BigGLMMError as error:
        faults.append(str(error))
    return faults
