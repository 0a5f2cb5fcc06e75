"""Frames as sources: pandas, polars, Arrow and dask."""

from __future__ import annotations

import sys
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.io.rows.partitions import Arrays, Selection, Uses, deserialized, partition_rows, require, serialized, split
from bigglmm.io.rows.types import Type, type_of, widen
from bigglmm.runtime.spill import Extent, SpillFile
from bigglmm.values.labels import spell_one

if TYPE_CHECKING:
    import pandas as pd

PLACE = "the data"


def library_of(frame: object) -> str | None:
    roots = {kind.__module__.partition(".")[0] for kind in type(frame).__mro__}
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return "arrow"
    if type(frame).__name__ in ("Series", "Index"):
        return None
    return next((name for name in ("pandas", "polars", "dask") if name in roots), None)


def _from_pandas(frame: pd.DataFrame, columns: Sequence[str], mixed: bool = False) -> pa.Table:
    arrays = {}
    labels = {str(label): label for label in frame.columns}
    for name in columns:
        values = frame[labels[name]] if name in labels else frame.index.get_level_values(name)
        arrays[name] = _from_series(values, name, mixed)
    return pa.table(arrays)


def _from_series(values: pd.Series, name: str, mixed: bool) -> pa.Array:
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
        samples = {type(value).__name__: value for value in values.dropna()}
    if samples.keys() <= {"int", "UUID"} and len(samples) == 1:
        words = pa.array([None if pd.isna(value) else str(value) for value in values], pa.string())
        with suppress(pa.ArrowInvalid):
            return words.cast(pa.decimal256(76, 0)) if "int" in samples else words
        return words
    if mixed and samples.keys() <= {"int", "float", "str"}:
        return pa.array([None if pd.isna(value) else spell_one(value) for value in values], pa.string())
    found = " and ".join(f"{kind} ({value!r})" for kind, value in list(samples.items())[:3])
    raise BigGLMMError(
        f"Column {name!r} holds {found}. Make it all numbers or all text, with unknown values missing, "
        "or give Source(dtype=, na_values=)."
    )


def arrow_of_polars(frame: Any) -> pa.Table:
    arrays = {}
    for name, dtype in frame.schema.items():
        values, kind = frame[name], type(dtype).__name__
        if kind == "Enum":  # which declares an order
            codes, levels = values.to_physical().to_arrow(), pa.array(dtype.categories.to_list(), pa.string())
            arrays[name] = pa.DictionaryArray.from_arrays(codes, levels, ordered=True)
        elif kind in ("Int128", "UInt128"):  # which Arrow lacks
            arrays[name] = values.cast(str).to_arrow().cast(pa.decimal256(39, 0))
        elif kind == "Object":
            arrays[name] = pa.array([None if value is None else str(value) for value in values], pa.string())
        else:
            arrays[name] = values.to_arrow()
    return pa.table(arrays)


@dataclass(frozen=True)
class Slice:
    table: pa.Table

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        return split(self.table, PLACE)

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack, (serialized(self.table),)


def _unpack(buffer: pa.Buffer) -> Slice:
    return Slice(deserialized(buffer))


class _Together:
    """Computes a dask frame in this process. Partitions that share their work, as after a shuffle, are made in
    one run and wait on disk.
    """

    def __init__(self, parts: list[Any]) -> None:
        self._parts, self._lock = parts, threading.Lock()
        self._kept: tuple[SpillFile, Sequence[Extent]] | None = None
        self._scheduler: str | None = ""

    def __reduce__(self) -> tuple[object, ...]:
        return _Together, ([],)  # a cluster computes the partitions itself

    def _plan(self) -> None:
        import dask
        from dask.optimization import cull
        from distributed import futures_of

        graph = dict(self._parts[0].dask)
        # A persisted frame's partitions are on its cluster, which alone can hand them over.
        self._scheduler = None if futures_of(self._parts[0]) else "sync"
        if self._scheduler and len(cull(graph, [self._parts[-1].key])[0]) * len(self._parts) > 1.5 * len(graph):
            file = SpillFile(dask.config.get("temporary-directory", None))
            self._kept = file, dask.compute(*map(dask.delayed(file.write), self._parts), scheduler="sync")

    def get(self, number: int) -> pd.DataFrame:
        with self._lock:
            if self._scheduler == "":
                self._plan()
        if self._kept is not None:
            return self._kept[0].read(self._kept[1][number])
        return self._parts[number].compute(scheduler=self._scheduler)


@dataclass(frozen=True)
class Deferred:
    """A partition of a dask frame. A cluster computes `lazy` itself, and calls `resolved`."""

    columns: tuple[str, ...]
    lazy: object
    number: int
    whole: _Together

    def resolved(self, frame: pd.DataFrame) -> Slice:
        return Slice(_from_pandas(frame, self.columns))

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        return self.resolved(self.whole.get(self.number)).batches()


class FrameTable:
    """mixed: whether a column of numbers and text is taken as text, for `dtype` and `na_values` to sort out."""

    def __init__(self, frame: Any, mixed: bool = False) -> None:
        self._frame, self._library, self._mixed = frame, library_of(frame), mixed
        self.description = f"a {self._library} frame" if self._library != "arrow" else "an Arrow table"

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        frame = self._frame
        if self._library == "arrow":
            return list(frame.schema.names)
        if self._library == "polars":
            return list(frame.collect_schema().names())
        names = list(map(str, frame.columns))
        index = (frame._meta if self._library == "dask" else frame).index
        return names + [name for name in index.names if isinstance(name, str) and name not in names]

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        require(columns, self.names(), PLACE)
        frame = self._frame
        if self._library == "dask":
            return self._select_lazily(columns, uses or {})
        if self._library == "pandas":
            table = _from_pandas(frame, columns, self._mixed)
        elif self._library == "polars":
            table = arrow_of_polars(frame.select(list(columns)))
        else:
            table = frame.select(list(columns))
            if isinstance(table, pa.RecordBatch):  # `pa.table` crashes on string views in old pyarrow
                table = pa.Table.from_batches([table])
        size = partition_rows(len(table))
        return Selection(types_of(table.schema), [Slice(table.slice(i, size)) for i in range(0, len(table), size)])

    def _select_lazily(self, columns: Sequence[str], uses: Uses) -> Selection:
        frame = self._frame[[name for name in columns if name in self._frame.columns]]
        if (distributed := sys.modules.get("distributed")) and any(
            future.client is None or future.client.status != "running" for future in distributed.futures_of(self._frame)
        ):
            raise BigGLMMError("The dask frame was persisted on a cluster whose client is closed. Read it again.")
        sample = frame._meta_nonempty
        unknown = [not getattr(frame[name].cat, "known", True) for name in frame.select_dtypes("category")]
        if any(unknown) or (sample.dtypes == "object").any():  # only the rows can tell their types
            sample = frame.head(1000, npartitions=min(frame.npartitions, 4))
        whole = _Together(delayed := frame.to_delayed())
        parts = [Deferred(tuple(columns), lazy, number, whole) for number, lazy in enumerate(delayed)]
        types = types_of(_from_pandas(sample, columns).schema)
        for name, declared in types.items():
            # dask only guesses a column's type, and after a merge or a replacement its integers may be fractions.
            if declared == Type("integer") and uses.get(name) == "number":
                types[name] = Type("float")
        return Selection(types, parts)


def types_of(schema: pa.Schema) -> dict[str, Type]:
    return {f.name: widen(f.name, {type_of(f.type, f.name, PLACE): PLACE}) for f in schema}
