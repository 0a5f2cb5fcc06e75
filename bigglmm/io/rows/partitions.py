"""The form that every source takes: typed columns, in partitions that any worker can read."""

from __future__ import annotations

import hashlib
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import pyarrow as pa

from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.findings import Finding
from bigglmm.io.rows.types import Type
from bigglmm.runtime.memory import rows_within

BATCH = 2**17  # rows
_BATCH_BYTES = 12 * 2**20
_LARGEST_PARTITION = 2**21  # rows
_PARTITIONS = 16  # of a table that is neither small nor huge
Arrays = dict[str, "pa.Array"]
Stamp = tuple[int | str | None, ...]
"""What shows that a file has changed: its size in bytes, or None if that is unknown, and then its time or tag."""

Use = Literal["number", "factor", "label", "text", "mark"]
Uses = Mapping[str, Use]
"""What a model does with each column, which settles how text files and dask frames are read.

A factor is only ever in C(). A label only names groups, where 1.10 is not 1.1. Text is what a fit had as text.
A mark is read only to tell lines of totals.
"""


class Partition(Protocol):
    """A run of rows that one task reads."""

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        """Yield the name of a file with at most `BATCH` of its rows as Arrow arrays, until all are read."""


@dataclass
class Selection:
    """Some columns of a source."""

    types: dict[str, Type]
    partitions: Sequence[Partition]
    stamp: object = None
    """What changes when the rows do; None if only the rows themselves can tell."""
    notes: list[Finding] = field(default_factory=list)
    sampled_words: dict[str, set[str]] = field(default_factory=dict)
    """The words of each column that the search for totals has seen. It is empty if the search saw all the rows."""

    def fingerprint(self) -> str:
        """Return a digest that changes when the rows do. Without a stamp, they are all read for it."""
        digest = hashlib.sha256(repr(self.stamp).encode())
        if self.stamp is None:
            for partition in self.partitions:
                for _, arrays in partition.batches():
                    # Concatenation drops what lies outside a slice.
                    batch = pa.record_batch({name: pa.concat_arrays([array]) for name, array in arrays.items()})
                    digest.update(batch.serialize())
                    for array in arrays.values():
                        if pa.types.is_dictionary(array.type):
                            digest.update(repr(array.dictionary.to_pylist()).encode())
        return digest.hexdigest()


class RowTable(Protocol):
    """An opened source. description: what messages call it."""

    description: str

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        """Return the names of the columns. `wanted` helps to find the header of a text file."""

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        """Return some columns with their types, cut into partitions."""


def partition_rows(total: int) -> int:
    """Return the rows of a partition. They depend on the data alone, so that sums are the same on any machine."""
    return min(max(total // _PARTITIONS, BATCH), _LARGEST_PARTITION)


def batch_rows(width: float) -> int:
    """Return how many rows of so many bytes make a batch. A task holds it decoded, checked and packed at once."""
    return rows_within(_BATCH_BYTES, width, BATCH)


def require(columns: Iterable[str], present: Sequence[str], place: str) -> None:
    """Refuse columns that are not present exactly once."""
    columns = list(columns)
    absent = [name for name in columns if name not in present]
    if absent:
        each = " ".join(f"There is no column {name!r} in {place}.{suggest(name, present)}" for name in absent)
        raise BigGLMMError(f"{each} Its columns are {examples(present, 20)}.")
    twice = [name for name in columns if present.count(name) > 1]
    if twice:
        raise BigGLMMError(f"{place} has more than one column named {twice[0]!r}. Rename or remove one.")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def respelled(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Return a file's column names, with the wanted spelling for any that differs from it only in case.

    Databases export names in capitals, and accents are composed in two ways. Two columns that differ only so stay
    as they are.
    """
    names = list(names)
    for name in sorted(set(wanted) - set(names)):
        alike = [j for j, other in enumerate(names) if _folded(other) == _folded(name)]
        if len(alike) == 1 and names[alike[0]] not in wanted:
            names[alike[0]] = name
    return names


def bytes_of(*columns: pa.Array | pa.ChunkedArray) -> int:
    try:
        return sum(column.nbytes for column in columns)
    except pa.ArrowTypeError:  # old pyarrow cannot measure views of text
        plain = [column.cast(pa.large_binary()) if str(column.type).endswith("_view") else column for column in columns]
        return sum(column.get_total_buffer_size() for column in plain)


def _width(table: pa.Table) -> float:
    """Return the bytes of a row, at 8 a column or more. A dictionary's words are shared, and not counted."""
    plain = (column for column in table.columns if not pa.types.is_dictionary(column.type))
    return 8 * table.num_columns + sum(max(bytes_of(column) / max(len(table), 1) - 8, 0) for column in plain)


def split(table: pa.Table, place: str) -> Iterator[tuple[str, Arrays]]:
    """Yield a table in batches."""
    for batch in table.to_batches(batch_rows(_width(table))):
        yield place, dict(zip(table.column_names, batch.columns, strict=True))


def serialized(table: pa.Table) -> pa.Buffer:
    """Return a table's rows as bytes. A pickled slice would carry the whole table's buffers."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def deserialized(buffer: object) -> pa.Table:
    return pa.ipc.open_stream(buffer).read_all()
