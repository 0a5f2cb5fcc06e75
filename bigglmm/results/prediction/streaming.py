"""Working through new rows a batch at a time, into a frame or into files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Floats
from bigglmm.design import response
from bigglmm.design.opening import open_as_fitted, with_fitted_options
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.response import Observed
from bigglmm.findings import Finding
from bigglmm.findings.prediction import IncompleteRows
from bigglmm.formula.evaluate import kind_of
from bigglmm.formula.nodes import Node, columns_of
from bigglmm.io.files import store
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition, Selection
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types, kinds_of
from bigglmm.io.rows.values import apply_column_options, unwrapped
from bigglmm.results.prediction import writing
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.runtime import Executor, memory_budget
from bigglmm.runtime.memory import format_bytes
from bigglmm.runtime.secrets import redact
from bigglmm.system.model import Model
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

Compute = Callable[[Batch, Remarks, tuple[int, int]], dict[str, Floats]]
"""From complete rows, the warnings so far, and the batch's place in the input, to new columns."""

_TYPES = {
    "integer": pa.int64(),
    "float": pa.float64(),
    "text": pa.string(),
    "bool": pa.bool_(),
    "date": pa.timestamp("us"),
}


def open_rows(
    solution: Solution, source: Source, needed: Sequence[str], keep: Sequence[str] = ()
) -> tuple[Selection, Node | None]:
    source, table = with_fitted_options(design := solution.model.design, source)
    columns = list(dict.fromkeys([*needed, *keep])) or table.names()[:1]  # some column must count the rows
    selection, where = open_as_fitted(design, source, columns, table)
    kinds = kinds_of(selection.types)
    for node in (*design.variables.labels, *design.variables.covariates):
        if set(columns_of(node)) <= kinds.keys():
            kind_of(node, kinds)
    for name in set(columns_of(*design.variables.covariates)) & set(needed):
        if (kinds[name] == "date") != (design.variables.kinds[name] == "date"):
            raise BigGLMMError(
                f"Column {name!r} was fitted as {design.variables.kinds[name]}, but is {kinds[name]} here. "
                "Convert it, or give Source(dtype=)."
            )
    return selection, where


def complete_rows(partition: Partition, types: Types, where: Node | None, columns: Sequence[str]) -> Iterator[Batch]:
    for place, arrays in partition.batches():
        batch = Batch.of(place, arrays, types)
        batch = batch if where is None else batch.take(batch.meets(where))
        if (batch := batch.take(batch.complete(columns))).n:
            yield batch


def used_rows(partition: Partition, types: Types, where: Node | None, model: Model) -> Iterator[tuple[Batch, Observed]]:
    """Those that a fit would use, with their responses."""
    design = model.design
    for rows in complete_rows(partition, types, where, design.roles.columns):
        batch, observed = response.observe(rows, design.roles, model.family, Counter(), set(), design.states)
        if batch.n:
            yield batch, observed


@dataclass(frozen=True)
class Stream:
    compute: Compute
    needed: Sequence[str]
    outputs: Sequence[str]
    keep: Sequence[str]
    types: Types
    where: Node | None

    def tables(self, number: int, partition: Partition, seen: Remarks) -> Iterator[pa.Table]:
        read = {name: self.types[name] for name in (*self.needed, *columns_of(self.where))}
        for j, (place, arrays) in enumerate(partition.batches()):
            batch, kept = (
                Batch.of(place, arrays, read),
                {
                    name: self._plain(name, apply_column_options(arrays[name], self.types[name], name, place))
                    for name in self.keep
                },
            )
            if self.where is not None:
                batch = batch.take(chosen := batch.meets(self.where))
                kept = {name: array.filter(pa.array(chosen)) for name, array in kept.items()}
            complete = batch.complete(self.needed)
            columns = self.compute(batch.take(complete), seen, (number, j)) if complete.any() else {}
            if not complete.all() or not columns:
                seen.rows[IncompleteRows()] += int((~complete).sum())
                full = np.full((len(self.outputs), batch.n), np.nan)
                full[:, complete] = [columns.get(name, np.zeros(0)) for name in self.outputs]
                columns = dict(zip(self.outputs, full, strict=True))
            yield pa.table(kept | {name: _wrap(columns[name]) for name in self.outputs})

    def _plain(self, name: str, array: pa.Array) -> pa.Array:
        """One type in every part, whatever each file had."""
        own, array = self.types[name], unwrapped(array)
        if own.kind == "text":
            coded = array if pa.types.is_dictionary(array.type) else array.cast(pa.string()).dictionary_encode()
            return coded.cast(pa.dictionary(pa.int32(), pa.string()))
        if own.duration and not pa.types.is_null(array.type):
            return array
        if own.kind == "date":
            return array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False)
        return array.cast(own.wide if own.wide is not None and own.kind == "integer" else _TYPES[own.kind], safe=False)

    def empty(self) -> pa.Table:
        kept = {name: self._plain(name, pa.nulls(0, _TYPES[self.types[name].kind])) for name in self.keep}
        return pa.table(kept | {name: _wrap(np.zeros(0)) for name in self.outputs})


def _wrap(values: Floats) -> pa.Array:
    return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(np.ascontiguousarray(values))])


Collected = tuple[list[pa.Table], Remarks]


def _collect(item: tuple[int, Partition], stream: Stream) -> Collected:
    seen: Remarks = Remarks()
    return list(stream.tables(*item, seen)), seen


def _joined(free: int, a: Collected, b: Collected) -> Collected:
    """Return the rows of both, unless they and the frame that is made of them would take more than `free` bytes."""
    tables = a[0] + b[0]
    if 2 * sum(table.nbytes for table in tables) > free:
        raise BigGLMMError(
            f"A frame of {sum(map(len, tables)):,} rows or more would pass memory_limit, which leaves "
            f"{format_bytes(free)} for it. Give out=, and they are written there as they come."
        )
    return tables, a[1] + b[1]


def _write(item: tuple[int, Partition], stream: Stream, folder: str, options: store.Options) -> Remarks:
    seen: Remarks = Remarks()
    path = store.join(folder, writing.part_name(item[0]))
    writing.save_parquet(stream.tables(*item, seen), stream.empty(), stream.keep, path, options)
    return seen


def _to_files(
    stream: Stream, items: list[tuple[int, Partition]], executor: Executor, out: str, options: store.Options
) -> Remarks:
    def write_parts(folder: str) -> list[Remarks]:
        return executor.map(_write, items, executor.share(stream), folder, options, label="Writing")

    return sum(writing.write(out, len(items), write_parts, stream.empty(), stream.keep, options), Remarks())


def _as_frame(table: pa.Table) -> pd.DataFrame:
    """Return the table for pandas. Arrow would give integers with a gap as floats, which round long ids."""
    import pandas as pd

    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = pd.UInt64Dtype() if pa.types.is_unsigned_integer(column.type) else pd.Int64Dtype()
            frame[name] = column.to_pandas(types_mapper={column.type: nullable}.get)
    return frame


def run(
    solution: Solution,
    source: Source,
    compute: Compute,
    needed: Sequence[str],
    names: Sequence[str],
    keep: Sequence[str],
    out: store.Location | None,
    executor: Executor,
    options: store.Options = None,
) -> tuple[pd.DataFrame | str, list[Finding]]:
    """A frame, or where the files went; and what the user should know. options: those of `out`."""
    keep = list(dict.fromkeys([keep] if isinstance(keep, str) else keep))
    if clash := set(keep) & set(names):
        raise BigGLMMError(f"keep names {examples(clash)}, which the output also has. Rename that column first.")
    selection, where = open_rows(solution, source, needed, keep)
    stream, items = (
        Stream(compute, needed, names, keep, selection.types, where),
        list(enumerate(selection.partitions)),
    )
    if out is not None:
        result: pd.DataFrame | str = store.absolute(out)
        if any(store.is_same(result, path) for path in source.paths or ()):
            raise BigGLMMError(f"out is the input itself, {redact(result, options)}. Give another place.")
        seen = _to_files(stream, items, executor, result, options or source.options_for(result))
    else:
        combine = partial(_joined, memory_budget.available_bytes(executor.memory_limit))
        found = executor.fold(_collect, items, executor.share(stream), combine=combine, label="Predicting")
        tables, seen = found or ([], Remarks())
        tables = tables or [stream.empty()]
        table = pa.concat_tables(tables, promote_options="permissive")
        for name in (name for name in keep if selection.types[name].kind == "text"):
            table = table.set_column(keep.index(name), name, table[name].cast(pa.large_string()))
        result = _as_frame(table)
        if type(source.path).__module__.startswith(("pandas", "geopandas")) and where is None:
            result.index = source.path.index
    return result, [*(note for note in selection.notes if note.warning), *seen.notes()]
