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

from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.rows import files as found
from bigglmm.io.rows.decoding import INT96, decode, read_footer
from bigglmm.io.rows.files import File, Found
from bigglmm.io.rows.keys import key_array, key_types
from bigglmm.io.rows.partitions import Arrays, Selection, Uses, partition_rows, require, respelled
from bigglmm.io.rows.types import Type, type_of, widen

_LONGEST = 2**23  # rows; a longer row group is shared out, though each reader must decode up to its part


class Span(NamedTuple):
    """Rows `start` to `stop` of some row groups. footer: of a remote file, so that it is fetched once.
    before: the file's rows in earlier groups. stored: the model's name for each column that is read.
    unordered: the ordered factors whose order the file has lost.
    """

    file: File
    groups: list[int]
    start: int
    stop: int
    stored: dict[str, str]
    text: list[str]
    footer: pq.FileMetaData | None
    before: int
    unordered: list[str]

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
    """keys: the type of each column that some files have as a key."""

    spans: list[Span]
    keys: Mapping[str, Type]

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
        rows, keys = range(span.start, span.stop), span.file.keys_as(self.keys)
        for n, decoded in decode(handle, span.footer, span.groups, list(span.stored), span.text, rows):
            for name in span.unordered:
                decoded[name] = decoded[name].dictionary_decode()
            arrays = {span.stored[name]: array for name, array in decoded.items()}
            for key in self.keys.keys() - arrays.keys():
                arrays[key] = key_array(keys[key], self.keys[key], n)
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


class _Footer(NamedTuple):
    """groups: the rows of each row group. metadata: kept only for a remote file. unordered: as in `Span`."""

    schema: pa.Schema
    groups: list[int]
    metadata: pq.FileMetaData | None
    unordered: set[str]


def _without_order(schema: pa.Schema, footer: pq.FileMetaData) -> set[str]:
    """Returns the ordered factors that lack a dictionary. Arrow would order their words as they first appear."""
    ordered = {field.name for field in schema if getattr(field.type, "ordered", False)}
    positions = [j for j in range(footer.num_columns) if footer.schema.column(j).path in ordered] if ordered else []
    chunks = (footer.row_group(i).column(j) for j in positions for i in range(footer.num_row_groups))
    return {chunk.path_in_schema for chunk in chunks if chunk.num_values and not chunk.has_dictionary_page}


def _footer(file: File) -> _Footer:
    if file.stamp[0] == 0:
        return _Footer(pa.schema([]), [], None, set())
    with file.opened() as handle:
        footer = read_footer(handle)
        schema = pq.ParquetFile(handle, metadata=footer, coerce_int96_timestamp_unit=INT96).schema_arrow
        return _Footer(
            _with_categories(schema, (footer.metadata or {}).get(b"ARROW:schema")),
            [footer.row_group(i).num_rows for i in range(footer.num_row_groups)],
            footer if store.is_url(file.path) else None,
            _without_order(schema, footer),
        )


class ParquetTable:
    """typed: the columns for which the user gave a dtype."""

    def __init__(self, files: Found, description: str, typed: Collection[str] = ()) -> None:
        self._found, self._files = files, files.parquet
        self.description, self._typed = description, typed

    @cached_property
    def _footers(self) -> list[_Footer]:
        if not store.is_url(self._files[0].path):
            return list(map(_footer, self._files))
        with ThreadPoolExecutor(32) as pool:  # the time goes in waiting
            return list(pool.map(_footer, self._files))

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        layouts = [tuple(footer.schema.names) for footer in self._footers]
        layouts += [tuple(file.keys) for file in self._files]
        return list(dict.fromkeys(name for names in dict.fromkeys(layouts) for name in respelled(names, wanted)))

    def _refuse_other_rows(self, columns: Sequence[str]) -> None:
        """Refuses text files with the model's columns beside the Parquet, unless they are copies of its files."""
        if not self._found.text:
            return
        from bigglmm.io.rows.delimited import has_columns

        stems = {file.base_name.partition(".")[0] for file in self._files}
        for file in self._found.text:
            if file.base_name.partition(".")[0] not in stems and has_columns(file, columns):
                raise found.mixed(self._files[0], file)

    def _layout(self, file: File, footer: _Footer, columns: Sequence[str], uses: Uses) -> tuple[Span, dict[str, Type]]:
        """Returns how to read the columns from one file, as a span of no rows, and the types of those it stores."""
        schema, place = footer.schema, file.name
        names = respelled(schema.names, columns)
        require(columns, names + [key for key in file.keys_as(columns) if key not in names], place)
        stored = {written: name for written, name in zip(schema.names, names, strict=True) if name in columns}
        types = {name: type_of(schema.field(written).type, name, place) for written, name in stored.items()}
        unordered = [written for written in stored if written in footer.unordered]
        for name in map(stored.__getitem__, unordered):
            if name not in self._typed and uses.get(name) != "label":
                raise BigGLMMError(
                    f"Column {name!r} of {place} is an ordered factor, but was written without the dictionary that "
                    f'holds its order. Write it again with one, or give dtype={{"{name}": "text"}} for the alphabet\'s.'
                )
        # Asking for a dictionary would lose the order that a column declares.
        text = [
            written
            for written, name in stored.items()
            if types[name].kind == "text" and not getattr(schema.field(written).type, "ordered", False)
        ]
        return Span(file, [], 0, 0, stored, text, footer.metadata, 0, unordered), types

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        require(columns, self.names(columns), self.description)
        self._refuse_other_rows(columns)
        keys = key_types(self._files, columns)
        seen: dict[str, dict[Type, str]] = {name: {} for name in columns}
        filled = [(file, footer) for file, footer in zip(self._files, self._footers, strict=True) if sum(footer.groups)]
        size = partition_rows(sum(sum(footer.groups) for _, footer in filled))
        runs: list[list[Span]] = []
        room = 0
        for file, footer in filled:
            layout, types = self._layout(file, footer, columns, uses or {})
            for name in columns:
                seen[name].setdefault(types[name] if name in types else keys[name], file.name)
            groups = footer.groups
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
                        runs[-1].append(layout._replace(groups=[group], start=start, stop=stop, before=before))
        final = {name: widen(name, places) for name, places in seen.items()}
        notes = found.empty_notes([file for file in self._files if file.stamp[0] == 0])
        notes += found.unread_notes([*self._found.text, *self._found.others])
        return Selection(final, [Spans(run, keys) for run in runs], [file.mark for file in self._files], notes)
