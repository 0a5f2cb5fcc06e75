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
_BUFFER = 2**18
_HEAVY = 2**24
_FEW = 512  # rows that are decoded at a time where there is heavy text


class _Column(NamedTuple):
    """width: bytes a row, once decoded. open: bytes that its reader holds. coded: every page uses the dictionary.
    heavy: so much text that a batch could be too large, were the long words all together.
    """

    width: float
    open: int
    coded: bool
    heavy: bool = False


def _survey(
    footer: pq.FileMetaData, groups: Sequence[int], names: Sequence[str], text: Sequence[str]
) -> dict[str, _Column]:
    columns = dict.fromkeys(names, _Column(8, 0, True))
    positions = {footer.schema.column(j).path: j for j in range(footer.num_columns)}
    for group in map(footer.row_group, groups):
        for name in positions.keys() & columns.keys():
            chunk, before = group.column(positions[name]), columns[name]
            size, rows = chunk.total_uncompressed_size, max(group.num_rows, 1)
            # Asked for a dictionary that the file lacks, Arrow refuses some encodings, and collects every word.
            coded = any("DICTIONARY" in own for own in chunk.encodings) and size < 2 * _PAGE + 3 * rows
            coded &= not any("DELTA" in own for own in chunk.encodings)
            width = 8 + size / rows * (name in text and not coded)
            heavy = name in text and not coded and size > _HEAVY
            held = min(size, _BUFFER) + min(size, _PAGE) * (3 if chunk.has_dictionary_page else 2)
            columns[name] = _Column(
                max(width, before.width), max(held, before.open), coded and before.coded, heavy or before.heavy
            )
    return columns


def _bands(columns: dict[str, _Column], room: int) -> list[list[str]]:
    """Runs of columns whose readers fit in so many bytes."""
    bands: list[list[str]] = []
    left = 0
    for name, column in columns.items():
        if column.open > left or not bands:
            bands.append([])
            left = room
        bands[-1].append(name)
        left -= column.open
    return bands


def read_footer(handle: pa.NativeFile, footer: pq.FileMetaData | None = None) -> pq.FileMetaData:
    """Returns a file's footer, and makes sure that Arrow knows any periods in it, or it would give their numbers."""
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
) -> Iterator[tuple[int, Arrays]]:
    """Some rows of the groups, in batches. text: the columns that may come as dictionaries."""
    footer = read_footer(handle, footer)
    columns = _survey(footer, groups, names, text)
    most = batch_rows(sum(column.width for column in columns.values()))
    size = min(most, _FEW) if any(column.heavy for column in columns.values()) else most

    def batches(band: list[str]) -> Iterator[tuple[int, Arrays]]:
        file = pq.ParquetFile(
            handle,
            metadata=footer,
            read_dictionary=[name for name in band if name in text and columns[name].coded],
            pre_buffer=False,
            buffer_size=_BUFFER,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=INT96,
        )
        position = 0
        for batch in file.iter_batches(size, groups, band, use_threads=False):
            first, last = max(rows.start - position, 0), min(rows.stop - position, batch.num_rows)
            position += batch.num_rows
            if first < last:
                yield last - first, {name: batch.column(name).slice(first, last - first) for name in band}
            if position >= rows.stop:
                return

    def whole() -> Iterator[tuple[int, Arrays]]:
        if len(bands := _bands(columns, memory.task_workspace() // 3)) > 1:
            with suppress(_NoDisk):
                yield from _joined([batches(band) for band in bands])
                return
        yield from batches(names)

    return whole() if size == most else _gathered(whole(), most)


def _gathered(small: Iterator[tuple[int, Arrays]], most: int) -> Iterator[tuple[int, Arrays]]:
    """Small batches, joined until they have so many rows, or their text is heavy."""
    while True:
        parts, rows, size = list[Arrays](), 0, 0
        for n, arrays in small:
            parts.append(arrays)
            rows, size = rows + n, size + bytes_of(*(a for a in arrays.values() if not pa.types.is_dictionary(a.type)))
            if rows >= most or size > _HEAVY // 2:
                break
        if not parts:
            return
        yield rows, {name: pa.concat_arrays([part[name] for part in parts]) for name in parts[0]}


class _NoDisk(Exception):
    pass


def _joined(bands: list[Iterator[tuple[int, Arrays]]]) -> Iterator[tuple[int, Arrays]]:
    """Each band is decoded in its turn, and waits on disk for the others."""
    kept: list[list[Extent]] = []
    try:
        file = SpillFile(None)
        for band in bands:
            kept.append([file.write(serialized(pa.table(arrays))) for _, arrays in band])
    except OSError as error:
        if error.errno is None:  # Arrow's own, about the Parquet
            raise
        raise _NoDisk from None
    # Bands may end their batches at different rows.
    streams = [(deserialized(file.read(extent)).to_batches()[0] for extent in own) for own in kept]
    heads = [head for stream in streams for head in islice(stream, 1)]
    while heads:
        n = min(map(len, heads))
        yield n, {name: head.column(name).slice(0, n) for head in heads for name in head.schema.names}
        pairs = zip(heads, streams, strict=True)
        heads = [new for head, own in pairs for new in ([head.slice(n)] if len(head) > n else islice(own, 1))]
