"""Arrow streams and queries as sources. Their batches wait in a temporary file, as they may be read only once."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.io.rows import lakes
from bigglmm.io.rows.frames import PLACE, Slice, arrow_of_polars, library_of, types_of
from bigglmm.io.rows.partitions import (
    Arrays,
    Selection,
    Uses,
    batch_rows,
    bytes_of,
    deserialized,
    require,
    serialized,
    split,
)
from bigglmm.runtime.secrets import redact
from bigglmm.runtime.spill import Extent, SpillFile

_PARTITION = 2**25  # bytes
_SMALL = 2**22  # bytes of batches that are joined, since some writers make tiny ones


def is_stream(data: object) -> bool:
    if library_of(data) is not None:
        return type(data).__name__ == "LazyFrame"
    if type(data).__name__ in ("Series", "Index", "ChunkedArray"):
        return False
    return any(hasattr(type(data), name) for name in ("__arrow_c_stream__", "to_batches", "to_pyarrow_dataset"))


@dataclass(frozen=True)
class Spooled:
    file: SpillFile
    extents: list[Extent]
    columns: Sequence[str]

    def _tables(self) -> Iterator[pa.Table]:
        return (deserialized(self.file.read(extent)).select(self.columns) for extent in self.extents)

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        return (batch for table in self._tables() for batch in split(table, PLACE))

    def __reduce__(self) -> tuple[object, ...]:
        return Slice(pa.concat_tables(self._tables())).__reduce__()  # a worker cannot see the file


@dataclass(frozen=True)
class _Spool:
    schema: pa.Schema
    file: SpillFile
    extents: list[Extent]

    @classmethod
    def of(cls, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> _Spool:
        spool, waiting, size = cls(schema, SpillFile(None), []), [], 0
        for batch in batches:
            waiting.append(batch)
            if (size := size + bytes_of(*batch.columns)) > _SMALL:
                spool._write(waiting)
                waiting, size = [], 0
        spool._write(waiting)
        return spool

    def _write(self, batches: list[pa.RecordBatch]) -> None:
        if not sum(map(len, batches)):
            return
        table = pa.Table.from_batches(batches)
        rows = 4 * batch_rows(bytes_of(*table.columns) / len(table))
        try:
            for start in range(0, len(table), rows):
                self.extents.append(self.file.write(serialized(table.slice(start, rows).combine_chunks())))
        except OSError as error:
            raise BigGLMMError(
                f"The stream's rows cannot wait in {tempfile.gettempdir()} ({error}). Free some space, or set TMPDIR."
            ) from None

    def partitions(self, columns: Sequence[str]) -> list[Spooled]:
        runs: list[list[Extent]] = []
        for extent in self.extents:
            if not runs or extent.start > runs[-1][0].start + _PARTITION:
                runs.append([])
            runs[-1].append(extent)
        return [Spooled(self.file, run, columns) for run in runs]


def _ordered(array: pa.Array) -> pa.Array:
    coded = pa.types.is_dictionary(array.type)
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True) if coded else array


_kept: weakref.WeakKeyDictionary[object, _Spool | None] = weakref.WeakKeyDictionary()
"""The rows of each stream that has been read, or None if its reading began and did not end."""


def _dataset_of(table: Any) -> Any:
    """Returns a table object, such as a DeltaTable, as an Arrow dataset."""
    if type(table).__module__.startswith("deltalake") and lakes.has_mapped_columns(table):
        raise lakes.unreadable("The data", "a Delta table with mapped columns")
    try:
        return table.to_pyarrow_dataset()
    except Exception as error:  # each library raises its own
        raise BigGLMMError(
            f"Cannot read the {type(table).__name__} ({redact(error).rstrip('.')}). Give the path of its folder."
        ) from None


def _projected(query: Any, columns: Sequence[str]) -> Any:
    """Returns a DuckDB query of some columns. Arrow has no type for a bignum, which would come as bytes."""
    types = dict(zip(query.columns, map(str, query.types), strict=True))
    expressions = []
    for name in columns:
        quoted = '"' + name.replace('"', '""') + '"'
        is_bignum = types[name] in ("BIGNUM", "VARINT")
        expressions.append(f"{quoted}::varchar::decimal(38, 0) as {quoted}" if is_bignum else quoted)
    return query.project(", ".join(expressions))


class StreamTable:
    """A query is run for each reading, with only the columns that are needed. A bare stream is kept whole on disk
    for as long as it lives.
    """

    def __init__(self, data: Any) -> None:
        self._data = _dataset_of(data) if hasattr(type(data), "to_pyarrow_dataset") else data
        if hasattr(type(data), "execute") or hasattr(type(data), "collect"):  # a query's rows may have changed since
            with suppress(TypeError):
                _kept.pop(data, None)
        self._library = type(self._data).__module__.lstrip("_").partition(".")[0]
        self.description = {"duckdb": "a DuckDB query", "polars": "a polars query"}.get(
            self._library, "an Arrow stream"
        )

    def _failure(self, error: Exception) -> BigGLMMError:
        return BigGLMMError(f"Cannot read {self.description} ({redact(error).strip()}). Correct it, or make it again.")

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        data = self._data
        try:
            if self._library in ("duckdb", "polars"):
                return list(data.columns if self._library == "duckdb" else data.collect_schema().names())
            return list((data if hasattr(data, "scanner") else self._whole()).schema.names)
        except BigGLMMError:
            raise
        except Exception as error:  # each library raises its own
            raise self._failure(error) from None

    def _whole(self) -> _Spool:
        data = self._data
        if data not in _kept:
            reader = data.to_reader() if hasattr(data, "to_reader") else pa.RecordBatchReader.from_stream(data)
            _kept[data] = None
            _kept[data] = _Spool.of(reader.schema, reader)
        spool = _kept[data]
        if spool is None:
            raise BigGLMMError("An earlier reading of this stream stopped part of the way through. Make it again.")
        return spool

    def _spool(self, columns: list[str]) -> _Spool:
        data = self._data
        if self._library == "duckdb":
            query = _projected(data, columns)
            reader = (getattr(type(query), "to_arrow_reader", None) or type(query).fetch_arrow_reader)(query, 2**16)
            # Its only dictionaries are enums, which have an order.
            schema = pa.schema((f.name, _ordered(pa.nulls(0, f.type)).type) for f in reader.schema)
            return _Spool.of(
                schema, (pa.record_batch(list(map(_ordered, batch.columns)), schema=schema) for batch in reader)
            )
        if self._library == "polars":
            query = data.select(columns)
            frames = query.collect_batches() if hasattr(query, "collect_batches") else [query.collect()]
            batches = (batch for frame in frames for batch in arrow_of_polars(frame).to_batches())
            return _Spool.of(arrow_of_polars(query.clear().collect()).schema, batches)
        if hasattr(data, "scanner"):
            reader = data.scanner(columns=columns, batch_readahead=1, fragment_readahead=1).to_reader()
        else:
            return self._whole()
        return _Spool.of(reader.schema, reader)

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        require(columns, self.names(), self.description)
        try:
            spool = self._spool(list(columns))
        except BigGLMMError:
            raise
        except Exception as error:
            raise self._failure(error) from None
        return Selection(types_of(pa.schema(map(spool.schema.field, columns))), spool.partitions(list(columns)))
