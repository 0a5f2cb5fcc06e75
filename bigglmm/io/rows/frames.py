"""Frames as sources: pandas, polars, Arrow and dask."""

from __future__ import annotations

import sys
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Ints
from bigglmm.errors import BigGLMMError
from bigglmm.io.rows import sampling
from bigglmm.io.rows.partitions import Arrays, Selection, Uses, deserialized, partition_rows, require, serialized, split
from bigglmm.io.rows.sampling import RowSampler, TableSample, joined, sample_of, searched_columns
from bigglmm.io.rows.types import Type, type_of, widen
from bigglmm.runtime.spill import Extent, SpillFile
from bigglmm.values.labels import spell_one

if TYPE_CHECKING:
    import pandas as pd

PLACE = "the data"  # what messages call a frame, where they would name a file
_SAMPLED_PARTITIONS = 4  # of a dask frame
_SCANNED_ROWS = 2**18  # that are converted at a time


def library_of(frame: object) -> str | None:
    """Return "arrow", "pandas", "polars" or "dask" for a frame, and None for anything else."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return "arrow"
    if type(frame).__name__ in ("Series", "Index"):
        return None
    packages = {kind.__module__.partition(".")[0] for kind in type(frame).__mro__}
    return next((name for name in ("pandas", "polars", "dask") if name in packages), None)


def _arrow_of_pandas(frame: pd.DataFrame, columns: Sequence[str], mixed: Collection[str] = ()) -> pa.Table:
    """Return some columns, or levels of the index. mixed: those in which numbers beside text are taken as text."""
    arrays = {}
    labels = {str(label): label for label in frame.columns}
    for name in columns:
        values = frame[labels[name]] if name in labels else frame.index.get_level_values(name)
        arrays[name] = _arrow_of_series(values, name, may_be_mixed=name in mixed)
    return pa.table(arrays)


def _arrow_of_series(values: pd.Series, name: str, *, may_be_mixed: bool) -> pa.Array:
    """Return a pandas column as an Arrow array. If it `may_be_mixed`, numbers among text become text."""
    import pandas as pd

    values = pd.Series(values, copy=False)
    dtype = getattr(values.dtype, "categories", values).dtype
    if str(dtype).startswith("interval"):  # what pandas.cut makes
        values = values.astype("category").cat.rename_categories(str)
    elif str(dtype).startswith("period"):
        values = values.astype(dtype).dt.to_timestamp()
    elif str(dtype).startswith("Sparse"):
        values = values.sparse.to_dense()
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        example_by_class = {type(value).__name__: value for value in values.dropna()}
    classes = set(example_by_class)
    if classes in ({"int"}, {"UUID"}):  # the integers are beyond 64 bits
        words = pa.array([None if pd.isna(value) else str(value) for value in values], pa.string())
        with suppress(pa.ArrowInvalid):
            return words.cast(pa.decimal256(76, 0)) if "int" in classes else words
        return words
    if may_be_mixed and classes <= {"int", "float", "str"}:
        return pa.array([None if pd.isna(value) else spell_one(value) for value in values], pa.string())
    contents = " and ".join(f"{kind} ({value!r})" for kind, value in list(example_by_class.items())[:3])
    raise BigGLMMError(
        f"Column {name!r} holds {contents}. Make it all numbers or all text, with unknown values missing, "
        "or give Source(dtype=, na_values=)."
    )


def arrow_of_polars(frame: Any) -> pa.Table:
    """Return a polars frame as an Arrow table, with its enums ordered and the types that Arrow lacks converted."""
    arrays = {}
    for name, dtype in frame.schema.items():
        values = frame[name]
        kind = type(dtype).__name__
        if kind == "Enum":  # which declares an order
            levels = pa.array(dtype.categories.to_list(), pa.string())
            arrays[name] = pa.DictionaryArray.from_arrays(values.to_physical().to_arrow(), levels, ordered=True)
        elif kind in ("Int128", "UInt128"):  # which Arrow lacks
            arrays[name] = values.cast(str).to_arrow().cast(pa.decimal256(39, 0))
        elif kind == "Object":
            arrays[name] = pa.array([None if value is None else str(value) for value in values], pa.string())
        else:
            arrays[name] = values.to_arrow()
    return pa.table(arrays)


def _arrow_of(frame: Any, columns: Sequence[str], mixed: Collection[str]) -> pa.Table:
    """Return some columns of a frame in memory."""
    library = library_of(frame)
    if library == "pandas":
        return _arrow_of_pandas(frame, columns, mixed)
    if library == "polars":
        return arrow_of_polars(frame.select(list(columns)))
    table = frame.select(list(columns))
    if isinstance(table, pa.RecordBatch):  # `pa.table` crashes on string views in old pyarrow
        return pa.Table.from_batches([table])
    return table


def _readable(frame: Any, columns: Sequence[str], rows: Ints | slice) -> Arrays:
    """Return some rows of a frame in memory, in those of some columns that can be converted."""
    library = library_of(frame)
    if library == "pandas":
        frame = frame.iloc[rows]
    elif library == "polars" or isinstance(rows, slice):
        frame = frame[rows]
    arrays = {}
    for name in columns:
        with suppress(BigGLMMError, pa.ArrowException):
            column = _arrow_of(frame, [name], [name])[name]
            if library == "arrow" and not isinstance(rows, slice):
                column = column.take(rows)
            arrays[name] = column.combine_chunks()
    return arrays


def _sample_of_frame(frame: Any, columns: Sequence[str], model: pa.Table) -> TableSample:
    """Return the rows of a frame in memory, or a draw from them. model: the model's columns, already converted."""
    if len(frame) * len(columns) <= sampling.WHOLE_CELLS:
        return sample_of(PLACE, _readable(frame, columns, slice(None)))
    sampler = RowSampler(model.column_names)
    rows = []
    weights = []
    start = 0
    for batch in model.to_batches(_SCANNED_ROWS):
        drawn, drawn_weights = sampler.draw(dict(zip(model.column_names, batch.columns, strict=True)))
        rows.append(start + drawn)
        weights.append(drawn_weights)
        start += len(batch)
    arrays = _readable(frame, columns, np.concatenate(rows))
    return sample_of(PLACE, arrays, weights=np.concatenate(weights))._replace(kind="random")


def _sample_of_partition(frame: pd.DataFrame, columns: Sequence[str], model_columns: Sequence[str]) -> TableSample:
    return _sample_of_frame(frame, columns, pa.table(_readable(frame, model_columns, slice(None))))


def types_of(schema: pa.Schema) -> dict[str, Type]:
    """Return the type as which each column of a frame is read."""
    return {field.name: widen(field.name, {type_of(field.type, field.name, PLACE): PLACE}) for field in schema}


@dataclass(frozen=True)
class Slice:
    """A partition that is held in memory."""

    table: pa.Table

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        return split(self.table, PLACE)

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled_slice, (serialized(self.table),)


def _unpickled_slice(buffer: pa.Buffer) -> Slice:
    return Slice(deserialized(buffer))


class _LocalPartitions:
    """Computes the partitions of a dask frame in this process.

    Partitions that share their work, as after a shuffle, are made in one run and wait on disk.
    """

    def __init__(self, delayed: list[Any]) -> None:
        self._delayed = delayed
        self._lock = threading.Lock()
        self._is_planned = False
        self._scheduler: str | None = None
        self._file: SpillFile | None = None
        self._extents: Sequence[Extent] = ()

    def __reduce__(self) -> tuple[object, ...]:
        return _LocalPartitions, ([],)  # a cluster computes the partitions itself

    def _plan(self) -> None:
        """Choose the scheduler and, if the partitions share much of their work, compute them all now onto the disk."""
        import dask
        from dask.optimization import cull
        from distributed import futures_of

        if futures_of(self._delayed[0]):  # a persisted frame is on its cluster, which alone can hand it over
            return
        self._scheduler = "sync"
        graph = dict(self._delayed[0].dask)
        tasks_of_one, _ = cull(graph, [self._delayed[-1].key])
        if len(tasks_of_one) * len(self._delayed) > 1.5 * len(graph):  # one by one, much work would be repeated
            file = SpillFile(dask.config.get("temporary-directory", None))
            self._extents = dask.compute(*map(dask.delayed(file.write), self._delayed), scheduler="sync")
            self._file = file

    def get(self, number: int) -> pd.DataFrame:
        """Return one partition as a pandas frame. The first call makes the plan."""
        with self._lock:
            if not self._is_planned:
                self._plan()
                self._is_planned = True
        if self._file is not None:
            return self._file.read(self._extents[number])
        return self._delayed[number].compute(scheduler=self._scheduler)


@dataclass(frozen=True)
class Deferred:
    """A partition of a dask frame. A cluster computes `lazy` itself, and calls `resolved`."""

    columns: tuple[str, ...]
    mixed: tuple[str, ...]
    lazy: object
    number: int
    local: _LocalPartitions

    def resolved(self, frame: pd.DataFrame) -> Slice:
        return Slice(_arrow_of_pandas(frame, self.columns, self.mixed))

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        return self.resolved(self.local.get(self.number)).batches()


def _marks(uses: Uses | None) -> tuple[str, ...]:
    """Return the columns that are read only to tell lines of totals."""
    return tuple(name for name, use in (uses or {}).items() if use == "mark")


class FrameTable:
    """A pandas, polars or Arrow frame.

    may_be_mixed: whether a column of numbers and text is taken as text, for `dtype` and `na_values` to sort out.
    """

    def __init__(self, frame: Any, *, may_be_mixed: bool = False) -> None:
        self._frame = frame
        self._library = library_of(frame)
        self._may_be_mixed = may_be_mixed
        self.description = "an Arrow table" if self._library == "arrow" else f"a {self._library} frame"

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        if self._library == "arrow":
            return list(self._frame.schema.names)
        if self._library == "polars":
            return list(self._frame.collect_schema().names())
        return _pandas_names(self._frame)

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        require(columns, self.names(), PLACE)
        table = _arrow_of(self._frame, columns, columns if self._may_be_mixed else _marks(uses))
        size = partition_rows(len(table))
        slices = [Slice(table.slice(start, size)) for start in range(0, len(table), size)]
        return Selection(types_of(table.schema), slices)

    def samples(self, selection: Selection) -> list[TableSample]:
        tables = [partition.table for partition in selection.partitions if isinstance(partition, Slice)]
        if not tables:
            return []
        columns = searched_columns(self.names(), list(selection.types))
        return [_sample_of_frame(self._frame, columns, pa.concat_tables(tables))]

    def scan(self, columns: list[str]) -> Iterator[tuple[str, Arrays]]:
        for start in range(0, len(self._frame), _SCANNED_ROWS):
            yield PLACE, _readable(self._frame, columns, slice(start, start + _SCANNED_ROWS))


def _pandas_names(frame: pd.DataFrame) -> list[str]:
    """Return a frame's columns, and the named levels of its index."""
    names = list(map(str, frame.columns))
    return names + [name for name in frame.index.names if isinstance(name, str) and name not in names]


class DaskTable:
    """A dask frame, each of whose partitions is one of ours."""

    description = "a dask frame"

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        return _pandas_names(self._frame._meta)

    def _projected(self, columns: Sequence[str]) -> Any:
        return self._frame[[name for name in columns if name in self._frame.columns]]

    def _require_live_cluster(self) -> None:
        distributed = sys.modules.get("distributed")
        for future in distributed.futures_of(self._frame) if distributed else ():
            if future.client is None or future.client.status != "running":
                raise BigGLMMError("The dask frame was persisted on a cluster whose client is closed. Read it again.")

    def _scheduler(self) -> object:
        """Return the client of the cluster that holds the frame, or else any current one, or else this thread."""
        distributed = sys.modules.get("distributed")
        if distributed is not None:
            with suppress(ValueError):  # there is no client
                futures = distributed.futures_of(self._frame)
                client = futures[0].client if futures else distributed.default_client()
                if not client.asynchronous:
                    return client
        return "sync"

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        require(columns, self.names(), PLACE)
        frame = self._projected(columns)
        self._require_live_cluster()
        example = frame._meta_nonempty
        are_levels_known = all(getattr(frame[name].cat, "known", True) for name in frame.select_dtypes("category"))
        if not are_levels_known or (example.dtypes == "object").any():  # only the rows can tell their types
            example = frame.head(1000, npartitions=min(frame.npartitions, _SAMPLED_PARTITIONS))
        types = types_of(_arrow_of_pandas(example, columns, _marks(uses)).schema)
        for name, declared in types.items():
            # dask only guesses a column's type, and after a merge or a replacement its integers may be fractions.
            if declared == Type("integer") and (uses or {}).get(name) == "number":
                types[name] = Type("float")
        delayed = frame.to_delayed()
        local = _LocalPartitions(delayed)
        partitions = [Deferred(tuple(columns), _marks(uses), lazy, j, local) for j, lazy in enumerate(delayed)]
        return Selection(types, partitions)

    def samples(self, selection: Selection) -> list[TableSample]:
        """Sample a few partitions where they are computed, and the others too if these show the frame to be small."""
        import dask

        model_columns = list(selection.types)
        columns = searched_columns(self.names(), model_columns)
        sampler = dask.delayed(_sample_of_partition)
        tasks = [sampler(lazy, columns, model_columns) for lazy in self._projected(columns).to_delayed()]
        scheduler = self._scheduler()
        chosen = np.unique(np.linspace(0, len(tasks) - 1, _SAMPLED_PARTITIONS).round().astype(int))
        samples = dask.compute(*(tasks[j] for j in chosen), scheduler=scheduler)
        n_rows = len(tasks) * np.mean([sample.weights.sum() for sample in samples])
        if n_rows * len(columns) <= sampling.WHOLE_CELLS:
            samples = samples if len(samples) == len(tasks) else dask.compute(*tasks, scheduler=scheduler)
            if all(sample.kind == "whole" for sample in samples):
                return [joined(samples)]
        sample = joined(samples).standing_for(float(n_rows))
        # A few whole partitions are judged both as a random draw and as runs of consecutive rows.
        return [sample, sample._replace(kind="runs")]

    def scan(self, columns: list[str]) -> Iterator[tuple[str, Arrays]]:
        delayed = self._projected(columns).to_delayed()
        local = _LocalPartitions(delayed)
        for number in range(len(delayed)):
            yield PLACE, _readable(local.get(number), columns, slice(None))
