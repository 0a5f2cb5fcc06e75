"""Decoding row groups of Parquet in bounded memory, however many their columns and however long their text."""

from __future__ import annotations

from base64 import b64decode
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from bigglmm.io.rows.partitions import Arrays, batch_rows, bytes_of, deserialized, serialized
from bigglmm.runtime import memory
from bigglmm.runtime.spill import Extent, SpillFile

INT96 = "us"  # Spark's timestamps reach the year 9999, which wraps round in nanoseconds
_PAGE = 2**20  # bytes at which writers end a page, and give up a dictionary
_BUFFER = 2**18  # bytes that a column's reader reads ahead
_HEAVY = 2**24  # bytes of text in a column of a row group
_FEW = 512  # rows that are decoded at a time where there is heavy text

Batches = Iterator[tuple[int, Arrays]]
"""Batches, each with its number of rows, since it may have no columns."""


class _DecodingCost(NamedTuple):
    """What it takes to decode a column, in the worst of some row groups.

    width: bytes a row, once decoded. reader_bytes: what its reader holds. is_coded: every page uses the dictionary.
    is_heavy: it has so much text that a batch could be too large, were the long words all together.
    """

    width: float = 8
    reader_bytes: int = 0
    is_coded: bool = True
    is_heavy: bool = False

    def including(self, chunk: pq.ColumnChunkMetaData, n_rows: int, *, is_text: bool) -> _DecodingCost:
        """Return the cost with one more row group."""
        size = chunk.total_uncompressed_size
        # Asked for a dictionary that the file lacks, Arrow refuses some encodings, and collects every word.
        encodings = " ".join(chunk.encodings)
        # A chunk larger than two pages and three bytes a row is taken to have given up its dictionary.
        is_coded = "DICTIONARY" in encodings and "DELTA" not in encodings and size < 2 * _PAGE + 3 * n_rows
        is_plain_text = is_text and not is_coded
        width = 8 + size / n_rows if is_plain_text else 8
        n_pages = 3 if chunk.has_dictionary_page else 2
        return _DecodingCost(
            width=max(width, self.width),
            reader_bytes=max(min(size, _BUFFER) + n_pages * min(size, _PAGE), self.reader_bytes),
            is_coded=is_coded and self.is_coded,
            is_heavy=(is_plain_text and size > _HEAVY) or self.is_heavy,
        )


def _costs(
    footer: pq.FileMetaData, groups: Sequence[int], names: Sequence[str], text: Sequence[str]
) -> dict[str, _DecodingCost]:
    """Return the cost of decoding each named column in some row groups. text: the columns that hold text."""
    costs = dict.fromkeys(names, _DecodingCost())
    positions = {footer.schema.column(j).path: j for j in range(footer.num_columns)}
    for group in map(footer.row_group, groups):
        for name in positions.keys() & costs.keys():
            chunk = group.column(positions[name])
            costs[name] = costs[name].including(chunk, max(group.num_rows, 1), is_text=name in text)
    return costs


def _bands(costs: dict[str, _DecodingCost], max_bytes: int) -> list[list[str]]:
    """Return the columns in runs whose readers together fit in so many bytes."""
    bands: list[list[str]] = []
    free_bytes = 0
    for name, cost in costs.items():
        if cost.reader_bytes > free_bytes or not bands:
            bands.append([])
            free_bytes = max_bytes
        bands[-1].append(name)
        free_bytes -= cost.reader_bytes
    return bands


def read_footer(handle: pa.NativeFile, footer: pq.FileMetaData | None = None) -> pq.FileMetaData:
    """Return a file's footer, and make sure that Arrow knows any periods in it, or it would give their numbers."""
    footer = footer or pq.read_metadata(handle)
    if b"pandas.period" in b64decode((footer.metadata or {}).get(b"ARROW:schema", b"")):
        import pandas as pd

        pa.array(pd.period_range("2000", periods=1, freq="D").array)  # pandas registers its types at their first use
    return footer


def decode(
    handle: pa.NativeFile,
    footer: pq.FileMetaData | None,
    groups: list[int],
    names: list[str],
    text: list[str],
    rows: range,
) -> Batches:
    """Yield the named columns of some row groups in batches.

    rows: those to yield, counted from the start of the first of these groups.
    text: the columns that may come as dictionaries.
    If the readers of all columns do not fit in memory together, the columns are decoded in bands of a few at a time.
    """
    footer = read_footer(handle, footer)
    costs = _costs(footer, groups, names, text)
    max_rows = min(batch_rows(sum(cost.width for cost in costs.values())), max(rows.stop, 1))
    is_heavy = any(cost.is_heavy for cost in costs.values())
    step = min(max_rows, _FEW) if is_heavy else max_rows

    def batches_of(band: list[str]) -> Batches:
        file = pq.ParquetFile(
            handle,
            metadata=footer,
            read_dictionary=[name for name in band if name in text and costs[name].is_coded],
            pre_buffer=False,
            buffer_size=_BUFFER,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=INT96,
        )
        position = 0
        for batch in file.iter_batches(step, groups, band, use_threads=False):
            first = max(rows.start - position, 0)
            last = min(rows.stop - position, batch.num_rows)
            position += batch.num_rows
            if first < last:
                yield last - first, {name: batch.column(name).slice(first, last - first) for name in band}
            if position >= rows.stop:
                return

    def all_columns() -> Batches:
        bands = _bands(costs, memory.task_workspace() // 3)
        if len(bands) > 1:
            with suppress(_NoDisk):
                yield from _joined([batches_of(band) for band in bands])
                return
        yield from batches_of(names)

    return all_columns() if step == max_rows else _gathered(all_columns(), max_rows)


def _gathered(small: Batches, max_rows: int) -> Batches:
    """Join small batches until they have so many rows, or their text is heavy."""
    while True:
        parts: list[Arrays] = []
        n_rows = 0
        n_bytes = 0
        for n_more, arrays in small:
            parts.append(arrays)
            n_rows += n_more
            n_bytes += bytes_of(*(array for array in arrays.values() if not pa.types.is_dictionary(array.type)))
            if n_rows >= max_rows or n_bytes > _HEAVY // 2:
                break
        if not parts:
            return
        yield n_rows, {name: pa.concat_arrays([part[name] for part in parts]) for name in parts[0]}


class _NoDisk(Exception):
    """The temporary file cannot be written, so all columns must be decoded together."""


def _joined(bands: list[Batches]) -> Batches:
    """Yield bands of columns side by side. Each is decoded in its turn, and waits on disk for the others."""
    extents: list[list[Extent]] = []
    try:
        file = SpillFile(None)
        for band in bands:
            extents.append([file.write(serialized(pa.table(arrays))) for _, arrays in band])
    except OSError as error:
        if error.errno is None:  # Arrow's own, about the Parquet
            raise
        raise _NoDisk from None
    streams = [(deserialized(file.read(extent)).to_batches()[0] for extent in band) for band in extents]
    # A band's head is the part of its current batch that has not been yielded yet.
    heads = [head for stream in streams for head in islice(stream, 1)]
    while heads:
        n_rows = min(map(len, heads))  # bands may end their batches at different rows
        yield n_rows, {name: head.column(name).slice(0, n_rows) for head in heads for name in head.schema.names}
        remainders = []
        for head, stream in zip(heads, streams, strict=True):
            remainders += [head.slice(n_rows)] if len(head) > n_rows else list(islice(stream, 1))
        heads = remainders
