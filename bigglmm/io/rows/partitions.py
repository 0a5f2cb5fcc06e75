"""The form that every source takes: typed columns, in partitions that any worker can read."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import pyarrow as pa

from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.findings import Finding
from bigglmm.io.rows.types import Type
from bigglmm.runtime.memory import rows_within

BATCH = 2**17
Arrays = dict[str, "pa.Array"]
Stamp = tuple[int | str | None, ...]
"""What shows that a file has changed. Its size comes first."""

Use = Literal["number", "factor", "label", "text"]
Uses = Mapping[str, Use]
"""The columns that are only ever in C(), or only name groups, where 1.10 is not 1.1, or that a fit had as text.
Text files and dask frames are read by it.
"""


class Partition(Protocol):
    def batches(self) -> Iterator[tuple[str, Arrays]]:
        """The name of a file, and at most `BATCH` of its rows as Arrow arrays."""


@dataclass
class Selection:
    """Some columns of a source."""

    types: dict[str, Type]
    partitions: Sequence[Partition]
    stamp: object = None
    """What changes when the rows do; None if only the rows themselves can tell."""
    notes: list[Finding] = field(default_factory=list)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.stamp).encode())
        if self.stamp is None:
            for partition in self.partitions:
                for _, arrays in partition.batches():
                    # Concatenation drops what lies outside a slice.
                    batch = pa.record_batch({name: pa.concat_arrays([a]) for name, a in arrays.items()})
                    digest.update(batch.serialize())
                    for array in filter(lambda a: pa.types.is_dictionary(a.type), arrays.values()):
                        digest.update(repr(array.dictionary.to_pylist()).encode())
        return digest.hexdigest()


class RowTable(Protocol):
    description: str

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        """The columns. `wanted` helps to find the header of a text file."""

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection: ...


def partition_rows(total: int) -> int:
    """It depends on the data alone, so that sums are the same on any machine."""
    return min(max(total // 16, BATCH), 2**21)


def batch_rows(width: float) -> int:
    """For rows of so many bytes. A task holds a batch about three times over: decoded, checked and packed."""
    return rows_within(12 * 2**20, width, BATCH)


def require(columns: Iterable[str], present: Sequence[str], place: str) -> None:
    columns = list(columns)
    if absent := [name for name in columns if name not in present]:
        each = " ".join(f"There is no column {name!r} in {place}.{suggest(name, present)}" for name in absent)
        raise BigGLMMError(f"{each} Its columns are {examples(present, 20)}.")
    if twice := [name for name in columns if present.count(name) > 1]:
        raise BigGLMMError(f"{place} has more than one column named {twice[0]!r}. Rename or remove one.")


def respelled(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Returns a file's column names, with the wanted spelling for any that differs from it only in case.

    Databases export names in capitals. Two columns that differ in case alone stay as they are.
    """
    names = list(names)
    for name in sorted(set(wanted) - set(names)):
        alike = [j for j, other in enumerate(names) if other.casefold() == name.casefold()]
        if len(alike) == 1 and names[alike[0]] not in wanted:
            names[alike[0]] = name
    return names


def bytes_of(*columns: pa.Array | pa.ChunkedArray) -> int:
    try:
        return sum(column.nbytes for column in columns)
    except pa.ArrowTypeError:  # old pyarrow cannot measure views of text
        return sum(
            (c.cast(pa.large_binary()) if str(c.type).endswith("_view") else c).get_total_buffer_size() for c in columns
        )


def _width(table: pa.Table) -> float:
    """The bytes of a row. A dictionary's words are shared, and not counted."""
    plain = (column for column in table.columns if not pa.types.is_dictionary(column.type))
    return 8 * table.num_columns + sum(max(bytes_of(column) / max(len(table), 1) - 8, 0) for column in plain)


def split(table: pa.Table, place: str) -> Iterator[tuple[str, Arrays]]:
    for batch in table.to_batches(batch_rows(_width(table))):
        yield place, dict(zip(table.column_names, batch.columns, strict=True))


def serialized(table: pa.Table) -> pa.Buffer:
    """Only its own rows, where a pickled slice would carry the whole table's buffers."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def deserialized(buffer: object) -> pa.Table:
    return pa.ipc.open_stream(buffer).read_all()
