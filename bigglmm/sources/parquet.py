"""Parquet files as a source."""

from __future__ import annotations

from base64 import b64decode
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bigglmm.errors import Note, examples
from bigglmm.runtime import store
from bigglmm.sources import files as found
from bigglmm.sources.decoding import INT96, decode
from bigglmm.sources.files import File
from bigglmm.sources.keys import key_array, key_types
from bigglmm.sources.partitions import Arrays, Selection, Uses, partition_rows, require
from bigglmm.sources.types import Type, type_of, widen

_LONGEST = 2**23  # rows; a longer row group is shared out, though each reader must decode up to its part


class Span(NamedTuple):
    """Rows `start` to `stop` of some row groups. footer: of a remote file, so that it is fetched once.
    before: the file's rows in earlier groups.
    """

    file: File
    groups: list[int]
    start: int
    stop: int
    stored: list[str]
    text: list[str]
    footer: pq.FileMetaData | None
    before: int

    def ranges(self) -> list[tuple[int, int]]:
        """The bytes of its columns."""
        found = []
        for group in map(self.footer.row_group, self.groups) if self.footer else ():
            for chunk in map(group.column, range(group.num_columns)):
                if chunk.path_in_schema in self.stored:
                    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
                    found.append((start, start + chunk.total_compressed_size))
        return found


@dataclass(frozen=True)
class Spans:
    """types: of every column, as a key of the folders."""

    spans: list[Span]
    types: Mapping[str, str]

    @property
    def is_remote(self) -> bool:
        return self.spans[0].footer is not None

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        if not self.is_remote:
            for span in self.spans:
                with span.file.opened() as handle:
                    yield from self._read(span, handle)
            return
        # Each file is asked for while the one before is decoded, and is seen to be unchanged while the next is.
        with ThreadPoolExecutor(4) as pool, ExitStack() as everything:
            stacks, closing = [everything.enter_context(ExitStack()) for _ in self.spans], []
            handles = (
                s.enter_context(span.file.opened(span.ranges())) for s, span in zip(stacks, self.spans, strict=True)
            )
            for span, stack, (handle, _) in zip(self.spans, stacks, pairwise(chain(handles, [None])), strict=True):
                with span.file.refusing():
                    yield from self._read(span, handle)
                closing.append(pool.submit(stack.pop_all().close))
            for future in closing:
                future.result()

    def _read(self, span: Span, handle: pa.NativeFile) -> Iterator[tuple[str, Arrays]]:
        position, deleted = span.before + span.start, span.file.deleted
        for n, arrays in decode(handle, span.footer, span.groups, span.stored, span.text, range(span.start, span.stop)):
            for key in self.types.keys() - arrays.keys():
                arrays[key] = key_array(span.file.keys[key], self.types[key], n)
            if deleted is not None:
                keep = np.ones(n, bool)
                keep[deleted[slice(*np.searchsorted(deleted, [position, position + n]))] - position] = False
                arrays = {name: array.filter(pa.array(keep)) for name, array in arrays.items()}
            position += n
            if len(next(iter(arrays.values()))):
                yield span.file.name, arrays


def _with_categories(schema: pa.Schema, written: bytes | None) -> pa.Schema:
    """Arrow reads categories of numbers back as plain numbers, though the file says what they were."""
    with suppress(pa.ArrowException, ValueError, OSError):
        for field in pa.ipc.read_schema(pa.py_buffer(b64decode(written))) if written else ():
            j = schema.get_field_index(field.name) if pa.types.is_dictionary(field.type) else -1
            if j >= 0 and not pa.types.is_dictionary(own := schema.field(j).type):
                schema = schema.set(j, schema.field(j).with_type(pa.dictionary(pa.int32(), own)))
    return schema


def _footer(file: File) -> tuple[pa.Schema, list[int], pq.FileMetaData | None]:
    if file.stamp[0] == 0:
        return pa.schema([]), [], None
    with file.opened() as handle:
        parquet = pq.ParquetFile(handle, coerce_int96_timestamp_unit=INT96)
        groups = range(parquet.metadata.num_row_groups)
        return (
            _with_categories(parquet.schema_arrow, (parquet.metadata.metadata or {}).get(b"ARROW:schema")),
            [parquet.metadata.row_group(i).num_rows for i in groups],
            parquet.metadata if store.is_url(file.path) else None,
        )


class ParquetTable:
    def __init__(self, files: list[File], description: str, ignored: Sequence[File] = ()) -> None:
        self._files, self.description, self._ignored = files, description, ignored

    @cached_property
    def _footers(self) -> list[tuple[pa.Schema, list[int], pq.FileMetaData | None]]:
        if not store.is_url(self._files[0].path):
            return list(map(_footer, self._files))
        with ThreadPoolExecutor(32) as pool:  # the time goes in waiting
            return list(pool.map(_footer, self._files))

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        stored = (name for schema, *_ in self._footers for name in schema.names)
        return list(dict.fromkeys([*stored, *(key for file in self._files for key in file.keys)]))

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        require(columns, self.names(), self.description)
        keys = key_types(self._files)
        seen: dict[str, dict[Type, str]] = {name: {} for name in columns}
        filled = [(f, *footer) for f, footer in zip(self._files, self._footers, strict=True) if sum(footer[1])]
        size = partition_rows(sum(sum(groups) for _, _, groups, _ in filled))
        runs: list[list[Span]] = []
        room = 0
        for file, schema, groups, footer in filled:
            names, place = schema.names, file.name
            require(columns, names + [key for key in file.keys if key not in names], place)
            types = {name: type_of(schema.field(name).type, name, place) for name in columns if name in names}
            for name in columns:
                seen[name].setdefault(types[name] if name in types else Type(keys[name]), place)
            # Asking for a dictionary would lose the order that a column declares.
            words = [
                n for n in types if types[n].kind == "text" and not getattr(schema.field(n).type, "ordered", False)
            ]
            for group, (rows, before) in enumerate(zip(groups, accumulate(groups, initial=0), strict=False)):
                for start in range(0, rows, _LONGEST):
                    stop = min(start + _LONGEST, rows)
                    if stop - start > room + size // 4 or room <= 0:
                        runs.append([])
                        room = size
                    room -= stop - start
                    if runs[-1] and (last := runs[-1][-1]).file is file and rows <= _LONGEST and not last.start:
                        runs[-1][-1] = last._replace(groups=[*last.groups, group], stop=last.stop + rows)
                    else:
                        runs[-1].append(Span(file, [group], start, stop, list(types), words, footer, before))
        final = {name: widen(name, places) for name, places in seen.items()}
        kinds = {name: keys.get(name, "") for name in columns}
        notes = found.empty_notes([file for file in self._files if file.stamp[0] == 0])
        stamp = [file.mark for file in self._files]
        text = f"Only the Parquet files were read, and not {examples(file.name for file in self._ignored)}."
        return Selection(
            final, [Spans(run, kinds) for run in runs], stamp, notes + [Note(text, True)] * bool(self._ignored)
        )
