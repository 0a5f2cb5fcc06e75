"""The one reading of a partition: check its rows, collapse them where that pays, and pack them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design import response
from bigglmm.design.bounds import LevelBudget
from bigglmm.design.cells import CellTable, ResponseSums
from bigglmm.design.chunk import CHUNK_BYTES, Chunk, ResponseColumns, Segment
from bigglmm.design.columns import Packed, factorize, incompressible, pack, pack_all
from bigglmm.design.tally import PackedDateRange, Ranges, Tally, join_ranges
from bigglmm.design.transforms import LearnedTransform
from bigglmm.design.variables import Roles, Variables
from bigglmm.design.words import LabelEncoder
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.families.response import Observed
from bigglmm.findings.columns import MISSING_VALUES
from bigglmm.formula.evaluate import Text, as_number, evaluate, evaluate_number
from bigglmm.formula.nodes import Apply, Column, Node, columns_of, level_time
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.types import Types
from bigglmm.linalg.indexing import distinct, numbered
from bigglmm.runtime.memory import rows_within

if TYPE_CHECKING:
    import pyarrow as pa

BREAK_EVEN_CELLS_A_ROW = 0.7
"""Collapsing pays if it leaves fewer cells than this for each row."""

_MAX_TABLE_CELLS = 2**19
_MAX_TABLE_BYTES = 2**26
_TRIAL_ROWS = 3 * 2**17  # after which collapsing must have paid
_CONTINUITY_ROWS = 2**14  # that are looked at to see whether a number ever repeats


@dataclass(frozen=True)
class ReadRequest:
    """All that the reading of a partition needs to know.

    where: the condition that rows must meet.
    missing: "drop" or "raise".
    collapse: whether to collapse rows into cells. None means to do so where it pays.
    problems: whether to collect faults in the tally, in place of raising the first.
    states: the learned transforms of the response.
    sample_size: the number of rows that each partition keeps for the checks.
    budget: stops a reading that finds too many ids.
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
    sample_size: int = 0
    budget: LevelBudget | None = None


@dataclass(frozen=True)
class RawChunk:
    """A chunk as it was read. It has codes for each label, into `levels`, and its values are the covariates.

    The levels are those of its rows alone. Very many words are an Arrow array, and are then in no order.
    """

    chunk: Chunk
    levels: list[Array]

    @property
    def nbytes(self) -> int:
        return self.chunk.nbytes + sum(levels.nbytes for levels in self.levels)


def read_partition(partition: Partition, request: ReadRequest) -> Iterator[tuple[RawChunk, Tally]]:
    """Read a partition, and yield its chunks, each with the tally of its rows."""
    builder = _ChunkBuilder(request)
    categorical = {*columns_of(*request.variables.labels), *request.roles.ranked}
    last_dictionaries: dict[str, pa.Array] = {}
    for place, arrays in partition.batches():
        if builder.nbytes > CHUNK_BYTES:
            yield builder.finish(), builder.tally
            builder = _ChunkBuilder(request, collapsing=builder.collapsing)
        # Record the order of the levels that an ordered factor declares.
        for name in categorical:
            if _declares_new_order(arrays[name], last_dictionaries.get(name)):
                last_dictionaries[name] = arrays[name].dictionary
                builder.tally.orders.add((name, tuple(arrays[name].dictionary.to_pylist())))

        batch = None
        try:
            batch = builder.usable_rows(Batch.of(place, arrays, request.types))
            builder.add(batch)
        except BigGLMMError as error:
            if not request.problems:
                raise
            builder.tally.problems.append(str(error))
            if batch:
                builder.tally.problems += _all_faults(batch, builder)
        if request.budget is not None:
            request.budget.check([encoder.size for encoder in builder.encoders])
    yield builder.finish(), builder.tally


def _declares_new_order(array: pa.Array, last_dictionary: pa.Array | None) -> bool:
    """Tell whether a column is an ordered factor, whose levels differ from those that it last had."""
    if not getattr(array.type, "ordered", False):
        return False
    return last_dictionary is None or not last_dictionary.equals(array.dictionary)


def collapsing_pays(partition: Partition, request: ReadRequest) -> bool:
    """Tell from the first rows of a partition whether to collapse them."""
    builder = _ChunkBuilder(request)
    with suppress(BigGLMMError):  # the reading proper reports faults, in order
        for place, arrays in partition.batches():
            builder.add(builder.usable_rows(Batch.of(place, arrays, request.types)))
            if not builder.collapsing or builder.collapsing_has_paid:
                break
    return builder.collapsing


def label_of(batch: Batch, node: Node) -> Array | Text:
    """Return each row's value of a label. Instants are given as the clock times that name their levels."""
    if level_time(node) in batch.values:
        return batch.values[level_time(node)]
    value = evaluate(node, batch.values, {})
    if not isinstance(value, Text) and value.dtype.kind == "f":
        return response.finite_values(batch, node)
    return value


class _ChunkBuilder:
    """Makes one chunk, and its tally, out of batches of rows.

    While `collapsing`, rows go into a table of cells, which becomes a segment when it is full. Otherwise each batch
    becomes a segment. `nbytes` is the size of the segments so far.
    """

    def __init__(self, request: ReadRequest, *, collapsing: bool = True) -> None:
        self.request = request
        self.collapsing = collapsing and request.collapse is not False
        self.tally = Tally()
        self.nbytes = 0
        self.encoders = [LabelEncoder() for _ in request.variables.labels]
        self._segments: list[Segment] = []
        self._table: CellTable | None = None
        self._rows_in_table = 0
        self._has_offset = False
        self._incompressible: set[int] = set()

    @property
    def collapsing_has_paid(self) -> bool:
        """Whether the current table has few enough cells for the rows that went into it."""
        return self._table is not None and len(self._table) <= BREAK_EVEN_CELLS_A_ROW * self._rows_in_table

    @property
    def _n_numbers(self) -> int:
        """The number of covariates, with the offset if there is one."""
        return len(self.request.variables.covariates) + int(self._has_offset)

    def usable_rows(self, batch: Batch) -> Batch:
        """Return the rows that meet the condition and have no missing value, and count the others."""
        request = self.request
        tally = self.tally
        tally.read += batch.n
        if request.where is not None:
            tally.passed_over |= batch.near_misses(request.where)
            n_before = batch.n
            batch = batch.take(batch.meets(request.where))
            tally.dropped["not selected by where"] += n_before - batch.n

        if batch.missing:  # a row of weight 0 need not have a response, or anything else
            batch = response.without_zero_weights(batch, request.roles, tally.dropped)
        missing = {name: int(batch.missing[name].sum()) for name in request.roles.columns if name in batch.missing}
        if missing:
            if request.missing == "raise":
                raise BigGLMMError(
                    f"{batch.place} has missing values in {', '.join(map(repr, missing))}. Fill them in, or drop "
                    'those rows with missing="drop".'
                )
            tally.missing.update(missing)
            n_before = batch.n
            batch = batch.take(batch.complete(missing))
            tally.dropped[MISSING_VALUES] += n_before - batch.n
        return batch

    def add(self, batch: Batch) -> None:
        """Check some usable rows, count them, and collapse or store them."""
        if not batch.n:
            return
        request = self.request
        family = request.family
        tally = self.tally
        batch, observed = response.observe(batch, request.roles, family, tally.dropped, tally.successes, request.states)
        if not batch.n:
            return
        rows = response.rows_of(observed, request.roles, family, batch.place)
        doubt = family.response.likely_mistake(observed)
        if doubt is not None:
            tally.doubts[doubt] += batch.n

        # `numbers` holds the covariates, then any offset, and last whatever else rows must share to collapse.
        numbers = [response.finite_values(batch, node) for node in request.variables.covariates]
        self._look_for_packed_dates(numbers)
        self._has_offset = rows.offset is not None
        if rows.offset is not None:
            numbers.append(rows.offset)
        count = observed.freq
        if count is None and observed.var is not None:  # no count would mean that the rows are unweighted
            count = np.ones(batch.n)
        sums = ResponseSums(rows.total, rows.weight, count=count, extra=rows.extra)

        if self.collapsing:
            numbers += family.response.merge_keys(rows.total, rows.weight, count)
        words = self._words(batch, numbers if self.collapsing else [])
        tally.constants = tally.constants + rows.constants
        self._count(batch, observed)
        if self.collapsing:
            self._collapse(words, sums)
        else:
            self._store(words, numbers, sums)

    def add_labels_only(self, batch: Batch) -> None:
        """Store the labels of a faulty batch, with zeros for all its numbers, so that its levels can be checked."""
        zeros = np.zeros(batch.n)
        self._store(self._words(batch, []), [zeros] * self._n_numbers, ResponseSums(zeros, np.ones(batch.n)))

    def _words(self, batch: Batch, numbers: list[Floats]) -> Ints:
        """Return the labels, followed by the bits of some numbers, as (labels + numbers, rows)."""
        n_labels = len(self.encoders)
        words = np.empty((n_labels + len(numbers), batch.n), np.int64)
        for node, encoder, out in zip(self.request.variables.labels, self.encoders, words[:n_labels], strict=True):
            encoder.encode(label_of(batch, node), out)
        for values, out in zip(numbers, words[n_labels:], strict=True):
            out[:] = values.view(np.int64)
        return words

    def _look_for_packed_dates(self, covariates: list[Floats]) -> None:
        """Track the columns whose numbers could all be dates, such as 202001."""
        for node, values in zip(self.request.variables.covariates, covariates, strict=True):
            if not isinstance(node, Column):
                continue
            so_far = self.tally.packed.get(node.name)
            if so_far is None:
                self.tally.packed[node.name] = PackedDateRange.of(values)
            elif so_far.scale:
                self.tally.packed[node.name] = so_far.join(PackedDateRange.of(values))

    def _count(self, batch: Batch, observed: Observed) -> None:
        """Add some rows that are used to the tally's counts, its sums of columns and its sample."""
        tally = self.tally
        tally.rows += batch.n
        tally.nobs += batch.n if observed.freq is None else float(observed.freq.sum())

        multipliers = [column for column in (observed.freq, observed.trials, observed.var) if column is not None]
        observations = np.prod(multipliers, axis=0) if multipliers else None
        tally.counted += batch.n if observations is None else float(observations.sum())
        tally.columns.update(_column_sums(batch, self.request, observations))
        tally.ranges = join_ranges(tally.ranges, _column_ranges(batch, self.request))

        if self.request.sample_size:
            is_zero = observed.y == 0
            tally.zeros += np.count_nonzero(is_zero) if observed.freq is None else float(observed.freq[is_zero].sum())
            tally.reservoir = tally.reservoir.with_batch(batch, observed.y, self.request.sample_size)

    def _collapse(self, words: Ints, sums: ResponseSums) -> None:
        """Add rows to the table of cells. Store the table when it is full, or when collapsing is given up."""
        width, n_rows = words.shape
        max_cells = rows_within(_MAX_TABLE_BYTES, 8 * width, _MAX_TABLE_CELLS)
        if self._table is None:
            self._table = CellTable(width, min(2 * n_rows, max_cells), len(sums.extra))
            self._rows_in_table = 0
        self._table.add(words, sums)
        self._rows_in_table += n_rows

        # The table counts as full if another batch like this one could take it past its limit.
        is_full = len(self._table) > max_cells - n_rows
        may_give_up = self.request.collapse is None and not self.collapsing_has_paid
        if may_give_up and self._trial_is_over(words, max_cells, is_full=is_full):
            self.collapsing = False
        if is_full or not self.collapsing:
            self._store_table()

    def _trial_is_over(self, words: Ints, max_cells: int, *, is_full: bool) -> bool:
        """Tell whether collapsing has had its chance to pay.

        One batch without a repeat says little of a panel with many cells, unless one of its numbers never repeats.
        """
        if self._rows_in_table >= _TRIAL_ROWS or (is_full and self._rows_in_table >= max_cells // 2):
            return True
        n_rows = min(_CONTINUITY_ROWS, max_cells // 16)
        return any(_is_continuous(number, n_rows) for number in words[len(self.encoders) :])

    def _store_table(self) -> None:
        """Store the cells of the table as a segment, without the words that only kept some of them apart."""
        if self._table is None:
            return
        words, sums = self._table.result()
        n_labels = len(self.encoders)
        numbers = words[n_labels : n_labels + self._n_numbers].view(np.float64)
        self._store(words[:n_labels], list(numbers), sums)
        self._table = None

    def _store(self, label_words: Ints, numbers: list[Floats], sums: ResponseSums) -> None:
        """Pack some rows or cells into a segment. `numbers` holds the covariates, and last any offset."""
        codes = [factorize(words, only_if_repeated=True) or Packed(words.copy()) for words in label_words]
        packed = pack_all([*numbers, sums.total, sums.weight], skipped=self._incompressible)
        self._incompressible = incompressible(packed)
        *values, total, weight = packed
        offset = values.pop() if self._has_offset else None
        within_ss = pack(sums.within_ss) if sums.within_ss is not None and sums.within_ss.any() else None
        count = None if sums.count is None else pack(sums.count)
        columns = ResponseColumns(total, weight, offset, within_ss, count, tuple(map(pack, sums.extra)))
        segment = Segment(len(sums.total), codes, values, columns)
        self._segments.append(segment)
        self.nbytes += segment.nbytes

    def finish(self) -> RawChunk:
        """Return the chunk, and complete the tally."""
        self._store_table()
        levels = [self._number_levels(label) for label in range(len(self.encoders))] if self._segments else []
        self.tally.levels = [np.sort(values) if isinstance(values, np.ndarray) else values for values in levels]
        self.tally.cells = sum(segment.n for segment in self._segments)
        return RawChunk(Chunk(self._segments), levels)

    def _number_levels(self, label: int) -> Array | pa.Array:
        """Replace a label's words in every segment by codes that they all share, and return the levels of those."""
        columns = [segment.codes[label] for segment in self._segments]
        # A packed column has its words in its table if it has one, and otherwise in its rows.
        words: list[Any] = [column.data if column.table is None else column.table for column in columns]
        distinct_words, codes = numbered(np.concatenate(words))
        ends = np.cumsum([len(part) for part in words])
        by_segment = np.split(codes.astype(np.int32), ends[:-1])
        for segment, column, new_codes in zip(self._segments, columns, by_segment, strict=True):
            segment.codes[label] = Packed(new_codes) if column.table is None else Packed(column.data, new_codes)
        return self.encoders[label].decode(distinct_words)


def _column_sums(batch: Batch, request: ReadRequest, observations: Floats | None) -> dict[str, float]:
    """Return the sum over the observations of each numeric column that the terms use. Marginal means need its mean."""
    sums = {}
    for name in columns_of(*request.variables.covariates, *request.roles.formula.offsets):
        if request.variables.kinds[name] in ("number", "date"):
            values = evaluate_number(Column(name), batch.values, {})
            with np.errstate(all="ignore"):
                sums[name] = float(values.sum() if observations is None else values @ observations)
    return sums


def _column_ranges(batch: Batch, request: ReadRequest) -> Ranges:
    """Return the least and the greatest value of each column that a term uses as a number, for curves' grids."""
    ranges = {}
    for name in columns_of(*request.variables.covariates):
        values = batch.values[Column(name)]
        if request.variables.kinds[name] in ("number", "date") and batch.n:
            if isinstance(values, Text):
                values = as_number(values, Column(name))
            low, high = as_number(np.array([values.min(), values.max()]), Column(name))
            ranges[name] = float(low), float(high)
    return ranges


def _is_continuous(words: Ints, n: int) -> bool:
    """Tell whether there are n words, and all but about a thousandth of the first n differ."""
    return len(words) >= n and len(distinct(words[:n])) >= n - n // 1024


def _all_faults(batch: Batch, builder: _ChunkBuilder) -> list[str]:
    """Try each part of a faulty batch alone, and return the messages of all that fail."""
    roles = builder.request.roles
    checks: list[Callable[[], object]] = [
        *(partial(response.finite_values, batch, node) for node in builder.request.variables.covariates),
        partial(response.nonnegative_values, batch, roles.freq_node),
        partial(response.nonnegative_values, batch, roles.var_node),
        partial(response.offset_of, batch, roles.formula.offsets),
        partial(builder.add_labels_only, batch),
    ]
    faults = []
    for check in checks:
        try:
            check()
        except BigGLMMError as error:
            faults.append(str(error))
    return faults
