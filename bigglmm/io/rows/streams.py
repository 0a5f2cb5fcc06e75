"""Arrow streams and queries as sources. Their batches wait in a temporary file, as they may be read only once."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.io.rows import lakes, sampling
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
from bigglmm.io.rows.sampling import RowSampler, TableSample, searched_columns
from bigglmm.runtime.secrets import redact
from bigglmm.runtime.spill import Extent, SpillFile

_PARTITION = 2**25  # bytes
_SMALL = 2**22  # bytes of batches that are joined, since some writers make tiny ones
_QUERY_BATCH = 2**16  # rows


def is_stream(data: object) -> bool:
    """Return whether an object is an Arrow stream or dataset, a query, or a table that can give a dataset."""
    if library_of(data) is not None:
        return type(data).__name__ == "LazyFrame"
    if type(data).__name__ in ("Series", "Index", "ChunkedArray"):
        return False
    return any(hasattr(type(data), name) for name in ("__arrow_c_stream__", "to_batches", "to_pyarrow_dataset"))


@dataclass(frozen=True)
class Spooled:
    """A partition whose rows lie in a temporary file."""

    file: SpillFile
    extents: list[Extent]
    columns: Sequence[str]

    def _tables(self) -> Iterator[pa.Table]:
        for extent in self.extents:
            yield deserialized(self.file.read(extent)).select(self.columns)

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        for table in self._tables():
            yield from split(table, PLACE)

    def __reduce__(self) -> tuple[object, ...]:
        return Slice(pa.concat_tables(self._tables())).__reduce__()  # a worker cannot see the file


class _Spool:
    """All the rows of a stream, in a temporary file. sampler: is shown them on their way there."""

    def __init__(self, reader: pa.RecordBatchReader, sampler: RowSampler, sampled: Sequence[str]) -> None:
        self.schema = reader.schema
        self.n_rows = 0
        self.sampler = sampler
        self._sampled = sampled
        self._file = SpillFile(None)
        self._extents: list[Extent] = []
        waiting = []
        size = 0
        for batch in reader:
            waiting.append(batch)
            size += bytes_of(*batch.columns)
            if size > _SMALL:
                self._write(waiting)
                waiting = []
                size = 0
        self._write(waiting)

    def _write(self, batches: list[pa.RecordBatch]) -> None:
        """Write some batches to the file in pieces of bounded size, and show each piece to the sampler."""
        if not sum(map(len, batches)):
            return
        table = pa.Table.from_batches(batches)
        self.n_rows += len(table)
        step = 4 * batch_rows(bytes_of(*table.columns) / len(table))
        for start in range(0, len(table), step):
            part = table.slice(start, step).combine_chunks()
            self.sampler.add(PLACE, {name: part[name].chunk(0) for name in self._sampled})
            try:
                self._extents.append(self._file.write(serialized(part)))
            except OSError as error:
                raise BigGLMMError(
                    f"The stream's rows cannot wait in {tempfile.gettempdir()} ({error}). Free some space, or set "
                    "TMPDIR."
                ) from None

    def partitions(self, columns: Sequence[str]) -> list[Spooled]:
        """Return the stored pieces in runs of about `_PARTITION` bytes, each of which reads these columns."""
        runs: list[list[Extent]] = []
        for extent in self._extents:
            if not runs or extent.start > runs[-1][0].start + _PARTITION:
                runs.append([])
            runs[-1].append(extent)
        return [Spooled(self._file, run, columns) for run in runs]


_spools: weakref.WeakKeyDictionary[object, _Spool | None] = weakref.WeakKeyDictionary()
"""The rows of each bare stream that has been read, or None if its reading began and did not end."""


def _dataset_of(table: Any) -> Any:
    """Return a table object, such as a DeltaTable, as an Arrow dataset."""
    if type(table).__module__.startswith("deltalake") and lakes.has_mapped_columns(table):
        raise lakes.unreadable("The data", "a Delta table with mapped columns")
    try:
        return table.to_pyarrow_dataset()
    except Exception as error:  # each library raises its own
        raise BigGLMMError(
            f"Cannot read the {type(table).__name__} ({redact(error).rstrip('.')}). Give the path of its folder."
        ) from None


def _as_ordered(array: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(array.type):
        return array
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True)


def _duckdb_reader(query: Any, columns: Sequence[str]) -> pa.RecordBatchReader:
    """Run a DuckDB query for some of its columns."""
    types = dict(zip(query.columns, map(str, query.types), strict=True))
    expressions = []
    for name in columns:
        quoted = '"' + name.replace('"', '""') + '"'
        is_bignum = types[name] in ("BIGNUM", "VARINT")  # Arrow has no type for it, so it would come as bytes
        expressions.append(f"{quoted}::varchar::decimal(38, 0) as {quoted}" if is_bignum else quoted)
    query = query.project(", ".join(expressions))
    run = getattr(type(query), "to_arrow_reader", None) or type(query).fetch_arrow_reader
    reader = run(query, _QUERY_BATCH)
    # Its only dictionaries are enums, which have an order.
    schema = pa.schema((field.name, _as_ordered(pa.nulls(0, field.type)).type) for field in reader.schema)
    batches = (pa.record_batch(list(map(_as_ordered, batch.columns)), schema=schema) for batch in reader)
    return pa.RecordBatchReader.from_batches(schema, batches)


def _polars_reader(query: Any, columns: Sequence[str]) -> pa.RecordBatchReader:
    """Run a lazy polars frame for some of its columns."""
    query = query.select(columns)
    frames = query.collect_batches() if hasattr(query, "collect_batches") else [query.collect()]
    batches = (batch for frame in frames for batch in arrow_of_polars(frame).to_batches())
    return pa.RecordBatchReader.from_batches(arrow_of_polars(query.clear().collect()).schema, batches)


def _batches_of(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, Arrays]]:
    for batch in batches:
        yield PLACE, dict(zip(batch.schema.names, batch.columns, strict=True))


class StreamTable:
    """A query or a dataset, which is run for each reading on the columns that are needed; or a bare stream, which is
    kept whole on disk for as long as it lives.
    """

    def __init__(self, data: Any) -> None:
        self._data = _dataset_of(data) if hasattr(type(data), "to_pyarrow_dataset") else data
        if hasattr(type(data), "execute") or hasattr(type(data), "collect"):  # a query's rows may have changed since
            with suppress(TypeError):
                _spools.pop(data, None)
        self._library = type(self._data).__module__.lstrip("_").partition(".")[0]
        self._is_query = self._library in ("duckdb", "polars") or hasattr(self._data, "scanner")
        self._latest: _Spool | None = None
        descriptions = {"duckdb": "a DuckDB query", "polars": "a polars query"}
        self.description = descriptions.get(self._library, "an Arrow stream")

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except BigGLMMError:
            raise
        except Exception as error:  # each library raises its own
            raise BigGLMMError(
                f"Cannot read {self.description} ({redact(error).strip()}). Correct it, or make it again."
            ) from None

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        with self._refusing():
            if self._library == "duckdb":
                return list(self._data.columns)
            if self._library == "polars":
                return list(self._data.collect_schema().names())
            schema = self._data.schema if self._is_query else self._whole_stream(list(wanted)).schema
            return list(schema.names)

    def _whole_stream(self, model_columns: list[str]) -> _Spool:
        """Return the rows of a bare stream, which is read onto the disk at the first call and never again."""
        data = self._data
        if data not in _spools:
            reader = data.to_reader() if hasattr(data, "to_reader") else pa.RecordBatchReader.from_stream(data)
            _spools[data] = None
            sampled = searched_columns(reader.schema.names, model_columns)
            _spools[data] = _Spool(reader, RowSampler(model_columns or sampled), sampled)
        spool = _spools[data]
        if spool is None:
            raise BigGLMMError("An earlier reading of this stream stopped part of the way through. Make it again.")
        return spool

    def _run(self, columns: list[str], limit: int | None = None) -> pa.RecordBatchReader:
        """Run the query for some columns, and perhaps only for its first rows."""
        data = self._data
        if self._library == "duckdb":
            return _duckdb_reader(data if limit is None else data.limit(limit), columns)
        if self._library == "polars":
            return _polars_reader(data if limit is None else data.head(limit), columns)
        scanner = data.scanner(columns=columns, batch_readahead=1, fragment_readahead=1)
        return scanner.to_reader() if limit is None else scanner.head(limit).to_reader()

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        columns = list(columns)
        require(columns, self.names(columns), self.description)
        with self._refusing():
            if self._is_query:
                spool = _Spool(self._run(columns), RowSampler(columns), searched_columns(columns, columns))
            else:
                spool = self._whole_stream(columns)
        self._latest = spool
        return Selection(types_of(pa.schema(map(spool.schema.field, columns))), spool.partitions(columns))

    def samples(self, selection: Selection) -> list[TableSample]:
        """Return the sample of the rows that were spooled and, of a query, its first rows in further columns."""
        assert self._latest is not None
        spooled = self._latest.sampler.sample()
        columns = searched_columns(self.names(), list(selection.types))
        if not self._is_query or set(columns) <= selection.types.keys():
            return [spooled]
        limit = sampling.WHOLE_CELLS // len(columns)
        sampler = RowSampler(list(selection.types))
        with suppress(BigGLMMError), self._refusing():  # a column that the model does not use may fail
            for place, arrays in _batches_of(self._run(columns, limit)):
                sampler.add(place, arrays)
        first_rows = sampler.sample()
        if len(first_rows.weights) == self._latest.n_rows:
            return [first_rows]
        if len(first_rows.weights) < limit:  # as of a query over a stream, which cannot be run twice
            return [spooled]
        return [sample.standing_for(self._latest.n_rows) for sample in (first_rows, spooled)]

    def scan(self, columns: list[str]) -> Iterator[tuple[str, Arrays]]:
        assert self._latest is not None
        if set(columns) <= set(self._latest.schema.names):
            for partition in self._latest.partitions(columns):
                yield from partition.batches()
            return
        with self._refusing():
            yield from _batches_of(self._run(columns))
