"""Working through rows a batch at a time, into a frame or into files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings import Finding
from bigglmm.findings.prediction import IncompleteRows
from bigglmm.formula.nodes import Node, columns_of
from bigglmm.io.files import store
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.screening import kept_rows
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.io.rows.values import apply_column_options, unwrapped
from bigglmm.results.prediction import writing
from bigglmm.results.prediction.reading import open_rows
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.runtime import Executor, memory_budget
from bigglmm.runtime.memory import format_bytes
from bigglmm.runtime.secrets import redact
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_ARROW_TYPES = {
    "integer": pa.int64(),
    "float": pa.float64(),
    "text": pa.string(),
    "bool": pa.bool_(),
    "date": pa.timestamp("us"),
}

NumberedPartition = tuple[int, Partition]


class RowComputation(Protocol):
    """Something that gives new columns for each row, as `Prediction` and `Simulation` do."""

    @property
    def inputs(self) -> list[str]:
        """The columns that the rows must have."""

    @property
    def outputs(self) -> list[str]:
        """The columns that `compute` gives."""

    def compute(self, batch: Batch, remarks: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        """Return the outputs for complete rows. `position` has the numbers of their partition and of their batch."""


@dataclass(frozen=True)
class _OutputTables:
    """Makes the tables of the output: the columns `keep` of the input, and then the computed ones."""

    computation: RowComputation
    keep: Sequence[str]
    types: Types
    where: Node | None

    def of_partition(self, number: int, partition: Partition, remarks: Remarks) -> Iterator[pa.Table]:
        """Yield a table for each batch of a partition."""
        inputs = self.computation.inputs
        read_types = {name: self.types[name] for name in (*inputs, *columns_of(self.where))}
        for batch_number, (place, arrays) in enumerate(partition.batches()):
            batch = Batch.of(place, arrays, read_types)
            kept = {}
            for name in self.keep:
                array = apply_column_options(arrays[name], self.types[name], name, place)
                kept[name] = self._in_output_type(name, array)
            if self.where is not None:
                is_chosen = batch.meets(self.where)
                batch = batch.take(is_chosen)
                kept = {name: array.filter(pa.array(is_chosen)) for name, array in kept.items()}
            computed = self._compute(batch, inputs, remarks, (number, batch_number))
            yield pa.table(kept | {name: _as_arrow(computed[name]) for name in self.computation.outputs})

    def empty(self) -> pa.Table:
        """Return a table with the output's columns and no rows."""
        kept = {
            name: self._in_output_type(name, pa.nulls(0, _ARROW_TYPES[self.types[name].kind])) for name in self.keep
        }
        return pa.table(kept | {name: _as_arrow(np.zeros(0)) for name in self.computation.outputs})

    def _compute(
        self, batch: Batch, inputs: Sequence[str], remarks: Remarks, position: tuple[int, int]
    ) -> dict[str, Floats]:
        """Return the computed columns, with NaN in the rows that have missing values."""
        is_complete = batch.complete(inputs)
        computed = self.computation.compute(batch.take(is_complete), remarks, position) if is_complete.any() else {}
        if computed and is_complete.all():
            return computed
        remarks.rows[IncompleteRows()] += int((~is_complete).sum())
        padded = {name: np.full(batch.n, np.nan) for name in self.computation.outputs}
        for name, values in computed.items():
            padded[name][is_complete] = values
        return padded

    def _in_output_type(self, name: str, array: pa.Array) -> pa.Array:
        """Return a kept column in the one type that it has in every part, whatever each file had."""
        column_type = self.types[name]
        array = unwrapped(array)
        if column_type.kind == "text":
            if not pa.types.is_dictionary(array.type):
                array = array.cast(pa.string()).dictionary_encode()
            return array.cast(pa.dictionary(pa.int32(), pa.string()))
        if column_type.duration and not pa.types.is_null(array.type):
            return array
        if column_type.kind == "date":
            return array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False)
        if column_type.kind == "integer" and column_type.wide is not None:
            return array.cast(column_type.wide, safe=False)
        return array.cast(_ARROW_TYPES[column_type.kind], safe=False)


def _as_arrow(values: Floats) -> pa.Array:
    """Wrap the numbers without a copy. `pa.array` would import pandas."""
    return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(np.ascontiguousarray(values))])


class _CollectedTables(NamedTuple):
    tables: list[pa.Table]
    remarks: Remarks


def _collect_partition(item: NumberedPartition, output: _OutputTables) -> _CollectedTables:
    remarks = Remarks()
    return _CollectedTables(list(output.of_partition(*item, remarks)), remarks)


def _join_tables(free_bytes: int, first: _CollectedTables, second: _CollectedTables) -> _CollectedTables:
    """Return the rows of both, unless they and the frame that is made of them would take more than `free_bytes`."""
    tables = first.tables + second.tables
    if 2 * sum(table.nbytes for table in tables) > free_bytes:
        raise BigGLMMError(
            f"A frame of {sum(map(len, tables)):,} rows or more would pass memory_limit, which leaves "
            f"{format_bytes(free_bytes)} for it. Give out=, and they are written there as they come."
        )
    return _CollectedTables(tables, first.remarks + second.remarks)


def _as_frame(table: pa.Table) -> pd.DataFrame:
    """Return the table for pandas. Arrow would give integers with a gap as floats, which round long ids."""
    import pandas as pd

    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = pd.UInt64Dtype() if pa.types.is_unsigned_integer(column.type) else pd.Int64Dtype()
            frame[name] = column.to_pandas(types_mapper={column.type: nullable}.get)
    return frame


def _to_frame(
    output: _OutputTables, items: list[NumberedPartition], executor: Executor
) -> tuple[pd.DataFrame, Remarks]:
    """Compute all the partitions, and return their rows as one frame, with the remarks on them."""
    combine = partial(_join_tables, memory_budget.available_bytes(executor.memory_limit))
    collected = executor.fold(_collect_partition, items, executor.share(output), combine=combine, label="Predicting")
    tables, remarks = collected or _CollectedTables([], Remarks())
    table = pa.concat_tables(tables or [output.empty()], promote_options="permissive")
    for j, name in enumerate(output.keep):
        if output.types[name].kind == "text":
            table = table.set_column(j, name, table[name].cast(pa.large_string()))
    return _as_frame(table), remarks


def _write_partition(item: NumberedPartition, output: _OutputTables, folder: str, options: store.Options) -> Remarks:
    """Write one partition's output as a Parquet file in the folder, and return the remarks on its rows."""
    number, partition = item
    remarks = Remarks()
    path = store.join(folder, writing.part_name(number))
    writing.save_parquet(output.of_partition(number, partition, remarks), output.empty(), output.keep, path, options)
    return remarks


def _to_files(
    output: _OutputTables, items: list[NumberedPartition], executor: Executor, out: str, options: store.Options
) -> Remarks:
    """Compute all the partitions, write their rows to `out`, and return the remarks on them."""

    def write_parts(folder: str) -> list[Remarks]:
        return executor.map(_write_partition, items, executor.share(output), folder, options, label="Writing")

    by_partition = writing.write(out, len(items), write_parts, output.empty(), output.keep, options)
    return sum(by_partition, Remarks())


def compute_rows(
    solution: Solution,
    source: Source,
    computation: RowComputation,
    keep: Sequence[str],
    out: store.Location | None,
    executor: Executor,
    options: store.Options = None,
) -> tuple[pd.DataFrame | str, list[Finding]]:
    """Compute new columns for all the rows of a source, in order.

    Return a frame, or with `out` the path that they were written to, and what the user should know. `options` are the
    storage options of `out`.
    """
    keep = list(dict.fromkeys(keep))
    clashing = set(keep) & set(computation.outputs)
    if clashing:
        raise BigGLMMError(f"keep names {examples(clashing)}, which the output also has. Rename that column first.")
    selection, where = open_rows(solution, source, computation.inputs, keep)
    output = _OutputTables(computation, keep, selection.types, where)
    items = list(enumerate(selection.partitions))
    reading_warnings = [note for note in selection.notes if note.warning]

    if out is None:
        frame, remarks = _to_frame(output, items, executor)
        is_of_pandas = type(source.path).__module__.startswith(("pandas", "geopandas"))
        if is_of_pandas and where is None:
            index = source.path.index
            frame.index = index if len(frame) == len(index) else index[kept_rows(selection)]
        return frame, [*reading_warnings, *remarks.notes()]

    path = store.absolute(out)
    if any(store.is_same(path, input_path) for input_path in source.paths or ()):
        raise BigGLMMError(f"out is the input itself, {redact(path, options)}. Give another place.")
    remarks = _to_files(output, items, executor, path, options or source.options_for(path))
    return path, [*reading_warnings, *remarks.notes()]
