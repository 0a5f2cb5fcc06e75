"""Parquet files as a source."""

from __future__ import annotations

from base64 import b64decode
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.rows import sampling
from bigglmm.io.rows.decoding import INT96, decode, read_footer
from bigglmm.io.rows.files import DataFiles, File, empty_notes, mixed_kinds, unread_notes
from bigglmm.io.rows.keys import key_array, key_types
from bigglmm.io.rows.partitions import Arrays, Selection, Uses, partition_rows, require, respelled
from bigglmm.io.rows.sampling import RowSampler, TableSample, has_two_decimals, joined, sample_of, searched_columns
from bigglmm.io.rows.types import Type, type_of, widen

_LONGEST = 2**23  # rows; a longer row group is shared out, though each reader must decode up to its part
_MAX_SEARCHED_GROUPS = 256  # more are sampled however small they are, since each costs an opening
_SAMPLED_ROWS = 2**20  # of the row group that has the largest count
_ENOUGH_ROWS = 2**14  # to which a smaller one is made up from its neighbours
_RUNS = 8  # row groups whose first rows are sampled
_RUN_ROWS = 2048
_LABEL_BYTES = 3  # a row, as stored. Labels repeat, so a heavier column of a large table holds none.
_PROSE_BYTES = 100  # a row, as stored, beyond which a column is not searched even in a small table


class RowSpan(NamedTuple):
    """Rows `start` to `stop` of some row groups of a file.

    stored: the model's name for each column that is read. text: the columns that may be read as dictionaries.
    unordered: the ordered factors whose order the file has lost. footer: of a remote file, so that it is fetched once.
    before: the file's rows in earlier groups.
    """

    file: File
    stored: dict[str, str]
    text: list[str]
    unordered: list[str]
    footer: pq.FileMetaData | None
    groups: tuple[int, ...] = ()
    start: int = 0
    stop: int = 0
    before: int = 0

    def ranges(self) -> list[tuple[int, int]]:
        """Return the ranges of bytes that hold its columns, if the file is remote."""
        if self.footer is None:
            return []
        ranges = []
        for group in map(self.footer.row_group, self.groups):
            for chunk in map(group.column, range(group.num_columns)):
                if chunk.path_in_schema in self.stored:
                    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
                    ranges.append((start, start + chunk.total_compressed_size))
        return ranges

    def read(self, handle: pa.NativeFile, keys: Mapping[str, Type]) -> Iterator[tuple[str, Arrays]]:
        """Yield its batches, with the file's keys as columns, and without the rows that its table has deleted."""
        position = self.before + self.start
        deleted = self.file.deleted
        key_values = self.file.keys_as(keys)
        rows = range(self.start, self.stop)
        for n_rows, decoded in decode(handle, self.footer, list(self.groups), list(self.stored), self.text, rows):
            for name in self.unordered:
                decoded[name] = decoded[name].dictionary_decode()
            arrays = {self.stored[name]: array for name, array in decoded.items()}
            for key in keys.keys() - arrays.keys():
                arrays[key] = key_array(key_values.get(key), keys[key], n_rows)
            if deleted is not None:
                first, last = np.searchsorted(deleted, [position, position + n_rows])
                is_kept = np.ones(n_rows, bool)
                is_kept[deleted[first:last] - position] = False
                arrays = {name: array.filter(pa.array(is_kept)) for name, array in arrays.items()}
            position += n_rows
            if len(next(iter(arrays.values()), ())):
                yield self.file.name, arrays


@dataclass(frozen=True)
class ParquetPartition:
    """Some spans of rows. keys: the type of each column that some files have as a key."""

    spans: list[RowSpan]
    keys: Mapping[str, Type]

    @property
    def is_remote(self) -> bool:
        return self.spans[0].footer is not None

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        if self.is_remote:
            yield from self._remote_batches()
            return
        for span in self.spans:
            with span.file.opened() as handle:
                yield from span.read(handle, self.keys)

    def _remote_batches(self) -> Iterator[tuple[str, Arrays]]:
        """Yield the batches of remote files, overlapping the waits for the store with the decoding.

        The next file's bytes are requested before this one is decoded. Closing a file asks the store whether it has
        changed, so that is done on another thread.
        """
        with ThreadPoolExecutor(4) as pool, ExitStack() as everything:
            stacks = [everything.enter_context(ExitStack()) for _ in self.spans]

            def opened(j: int) -> pa.NativeFile:
                return stacks[j].enter_context(self.spans[j].file.opened(self.spans[j].ranges()))

            closings = []
            upcoming = opened(0)
            for j, span in enumerate(self.spans):
                handle = upcoming
                upcoming = opened(j + 1) if j + 1 < len(self.spans) else None
                with span.file.refusing():
                    yield from span.read(handle, self.keys)
                closings.append(pool.submit(stacks[j].pop_all().close))
            for closing in closings:
                closing.result()


def _with_categories(schema: pa.Schema, footer: pq.FileMetaData) -> pa.Schema:
    """Return a schema with its categories of numbers, which Arrow reads back as plain numbers."""
    written = (footer.metadata or {}).get(b"ARROW:schema")
    with suppress(pa.ArrowException, ValueError, OSError):
        for field in pa.ipc.read_schema(pa.py_buffer(b64decode(written))) if written else ():
            j = schema.get_field_index(field.name) if pa.types.is_dictionary(field.type) else -1
            if j >= 0 and not pa.types.is_dictionary(schema.field(j).type):
                plain = schema.field(j)
                schema = schema.set(j, plain.with_type(pa.dictionary(pa.int32(), plain.type)))
    return schema


def _without_order(schema: pa.Schema, footer: pq.FileMetaData) -> set[str]:
    """Return the ordered factors that lack a dictionary. Arrow would order their words as they first appear."""
    ordered = {field.name for field in schema if getattr(field.type, "ordered", False)}
    if not ordered:
        return set()
    positions = [j for j in range(footer.num_columns) if footer.schema.column(j).path in ordered]
    chunks = (footer.row_group(i).column(j) for j in positions for i in range(footer.num_row_groups))
    return {chunk.path_in_schema for chunk in chunks if chunk.num_values and not chunk.has_dictionary_page}


class _FileLayout(NamedTuple):
    """What a file's footer says.

    `group_rows` has the number of rows in each row group. `footer` is kept only for a remote file, so that it is
    fetched once. `unordered` names the ordered factors whose order the file has lost.
    """

    file: File
    schema: pa.Schema
    group_rows: list[int]
    footer: pq.FileMetaData | None
    unordered: set[str]

    @classmethod
    def of(cls, file: File) -> _FileLayout:
        """Read a file's footer. A file of no bytes has no columns and no rows."""
        if file.size == 0:
            return cls(file, pa.schema([]), [], None, set())
        with file.opened() as handle:
            footer = read_footer(handle)
            schema = pq.ParquetFile(handle, metadata=footer, coerce_int96_timestamp_unit=INT96).schema_arrow
            return cls(
                file,
                _with_categories(schema, footer),
                [footer.row_group(i).num_rows for i in range(footer.num_row_groups)],
                footer if store.is_url(file.path) else None,
                _without_order(schema, footer),
            )

    def chunks(self, columns: Sequence[str]) -> dict[str, list[pq.ColumnChunkMetaData]]:
        """Return what the footer says of each row group, for those of some columns that the file stores plainly."""
        footer = self.footer
        if footer is None:
            with self.file.opened() as handle:
                footer = read_footer(handle)
        paths = respelled([footer.schema.column(j).path for j in range(footer.num_columns)], columns)
        groups = list(map(footer.row_group, range(footer.num_row_groups)))
        return {name: [group.column(paths.index(name)) for group in groups] for name in columns if name in paths}

    def maxima(self, name: str) -> Floats:
        """Return a column's largest number in each row group, or infinity where it has a negative one.

        Where the footer does not say, it is 2, so that the column may still be taken for counts.
        """
        maxima = np.zeros(len(self.group_rows))
        for j, chunk in enumerate(self.chunks([name]).get(name, ())):
            statistics = chunk.statistics
            if statistics is None or not statistics.has_min_max or "BYTE" in chunk.physical_type:
                maxima[j] = 2
            else:
                maxima[j] = np.inf if statistics.min_raw < 0 else statistics.max_raw
        return maxima

    def span(self, columns: Sequence[str]) -> RowSpan:
        """Return how to read those of some columns that the file stores, as a span of no rows."""
        names = zip(self.schema.names, respelled(self.schema.names, columns), strict=True)
        stored = {written: name for written, name in names if name in columns}
        text = []
        for written, name in stored.items():
            arrow = self.schema.field(written).type
            # Asking for a dictionary would lose the order that a column declares.
            if type_of(arrow, name, self.file.name).kind == "text" and not getattr(arrow, "ordered", False):
                text.append(written)
        unordered = [written for written in stored if written in self.unordered]
        return RowSpan(self.file, stored, text, unordered, self.footer)

    def first_rows(self, columns: Sequence[str], group: int, max_rows: int) -> RowSpan:
        """Return the first rows of a row group."""
        stop = min(self.group_rows[group], max_rows)
        return self.span(columns)._replace(groups=(group,), stop=stop, before=sum(self.group_rows[:group]))


def _partitioned(layouts: Sequence[_FileLayout], spans: Sequence[RowSpan]) -> list[list[RowSpan]]:
    """Return the spans of each partition, which have about equal rows in all.

    spans: for each file, the span of no rows that says how it is read.
    """
    size = partition_rows(sum(sum(layout.group_rows) for layout in layouts))
    runs: list[list[RowSpan]] = []
    free_rows = 0
    for layout, span in zip(layouts, spans, strict=True):
        before = 0
        for group, n_rows in enumerate(layout.group_rows):
            for start in range(0, n_rows, _LONGEST):
                stop = min(start + _LONGEST, n_rows)
                # A partition may run over its size by a quarter before a new one is begun.
                if stop - start > free_rows + size // 4 or free_rows <= 0:
                    runs.append([])
                    free_rows = size
                free_rows -= stop - start
                run = runs[-1]
                # A whole row group extends the last span, if that is of the same file and starts at a group's top.
                if run and run[-1].file is layout.file and n_rows <= _LONGEST and not run[-1].start:
                    run[-1] = run[-1]._replace(groups=(*run[-1].groups, group), stop=run[-1].stop + n_rows)
                else:
                    run.append(span._replace(groups=(group,), start=start, stop=stop, before=before))
            before += n_rows
    return runs


class ParquetTable:
    """Some Parquet files. typed: the columns for which the user gave a dtype."""

    def __init__(self, files: DataFiles, description: str, typed: Collection[str] = ()) -> None:
        self.description = description
        self._files = files
        self._typed = typed

    @cached_property
    def _layouts(self) -> list[_FileLayout]:
        files = self._files.parquet
        if not store.is_url(files[0].path):
            return list(map(_FileLayout.of, files))
        with ThreadPoolExecutor(32) as pool:  # the time goes in waiting
            return list(pool.map(_FileLayout.of, files))

    @property
    def _filled(self) -> list[_FileLayout]:
        return [layout for layout in self._layouts if sum(layout.group_rows)]

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        headers = [tuple(layout.schema.names) for layout in self._layouts]
        headers += [tuple(file.keys) for file in self._files.parquet]
        return list(dict.fromkeys(name for names in dict.fromkeys(headers) for name in respelled(names, wanted)))

    def _refuse_other_rows(self, columns: Sequence[str]) -> None:
        """Refuse text files with the model's columns beside the Parquet, unless they are copies of its files."""
        if not self._files.text:
            return
        from bigglmm.io.rows.delimited import has_columns

        stems = {file.base_name.partition(".")[0] for file in self._files.parquet}
        for file in self._files.text:
            if file.base_name.partition(".")[0] not in stems and has_columns(file, columns):
                raise mixed_kinds(self._files.parquet[0], file)

    def _checked_span(self, layout: _FileLayout, columns: Sequence[str], uses: Uses) -> RowSpan:
        """Return how to read the columns from one file. Refuse it if it lacks one, or has lost a factor's order."""
        place = layout.file.name
        names = respelled(layout.schema.names, columns)
        require(columns, names + [key for key in layout.file.keys_as(columns) if key not in names], place)
        span = layout.span(columns)
        for name in (span.stored[written] for written in span.unordered):
            if name not in self._typed and uses.get(name) not in ("label", "mark"):
                raise BigGLMMError(
                    f"Column {name!r} of {place} is an ordered factor, but was written without the dictionary that "
                    f'holds its order. Write it again with one, or give dtype={{"{name}": "text"}} for the alphabet\'s.'
                )
        return span

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        require(columns, self.names(columns), self.description)
        self._refuse_other_rows(columns)
        files = self._files.parquet
        keys = key_types(files, columns)
        # For each column, this has every type that it is stored as, with the first file that has it so.
        places: dict[str, dict[Type, str]] = {name: {} for name in columns}
        spans = []
        for layout in self._filled:
            span = self._checked_span(layout, columns, uses or {})
            spans.append(span)
            place = layout.file.name
            stored = {name: type_of(layout.schema.field(key).type, name, place) for key, name in span.stored.items()}
            for name in columns:
                places[name].setdefault(stored[name] if name in stored else keys[name], place)
        types = {name: widen(name, places[name]) for name in columns}
        partitions = [ParquetPartition(run, keys) for run in _partitioned(self._filled, spans)]
        notes = empty_notes([file for file in files if file.size == 0])
        notes += unread_notes([*self._files.text, *self._files.others])
        return Selection(types, partitions, [file.mark for file in files], notes)

    def _searched(self, model_columns: Sequence[str], max_bytes: int) -> list[str]:
        """Return the columns in which to seek totals, less those that the first file shows to be heavy or unusable.

        max_bytes: the most that a column outside the model may take in a row, as it is stored.
        """
        first = self._filled[0]
        columns = searched_columns(self.names(model_columns), model_columns)
        usable = {*model_columns, *first.file.keys_as(columns)}
        for name, chunks in first.chunks([name for name in columns if name not in usable]).items():
            size = sum(chunk.total_compressed_size - 500 for chunk in chunks)  # less what even an empty one takes
            if size <= max_bytes * sum(first.group_rows):
                with suppress(BigGLMMError, KeyError):
                    first.span([name])
                    usable.add(name)
        return [name for name in columns if name in usable]

    def _largest_group(self, numbers: Sequence[str]) -> int | None:
        """Return the row group with the largest value in the first of some columns that may be counts, or None.

        The groups are numbered through all the files that have rows.
        """
        for name in numbers:
            first = self._filled[0].maxima(name)
            if np.isfinite(first).all() and has_two_decimals(first):
                maxima = np.concatenate([layout.maxima(name) for layout in self._filled])
                if 1 < maxima.max() < np.inf:
                    return int(maxima.argmax())
        return None

    def samples(self, selection: Selection) -> list[TableSample]:
        """Return all the rows if they are few. Of many, return a draw from the row group that the footers show to
        have the largest count, and the first rows of a few others. A model without counts needs none.
        """
        model_columns = list(selection.types)
        groups = [(layout, group) for layout in self._filled for group in range(len(layout.group_rows))]
        n_rows = sum(sum(layout.group_rows) for layout in self._filled)
        if not groups:
            return []
        n_columns = len(searched_columns(self.names(model_columns), model_columns))
        if n_rows * n_columns <= sampling.WHOLE_CELLS and len(groups) <= _MAX_SEARCHED_GROUPS:
            return [joined([sample_of(*batch) for batch in self.scan(self._searched(model_columns, _PROSE_BYTES))])]
        searched = searched_columns(model_columns, model_columns)
        numbers = [name for name in searched if selection.types[name].kind in ("integer", "float")]
        largest = self._largest_group(numbers)
        if largest is None:
            return []
        columns = self._searched(model_columns, _LABEL_BYTES)
        keys = key_types(self._files.parquet, columns)
        sampler = RowSampler(model_columns)
        spans = []
        # Draw from the group with the largest count, and from its nearest neighbours until the rows are enough.
        for j in sorted(range(len(groups)), key=lambda j: abs(j - largest))[:_RUNS]:
            layout, group = groups[j]
            spans.append(layout.first_rows(columns, group, _SAMPLED_ROWS if j == largest else _ENOUGH_ROWS))
            if sum(span.stop for span in spans) >= _ENOUGH_ROWS:
                break
        for batch in ParquetPartition(spans, keys).batches():
            sampler.add(*batch)
        runs = []
        # Take the first rows of some evenly spaced groups as the runs.
        for j in np.unique(np.linspace(0, len(groups) - 1, _RUNS).round().astype(int)):
            layout, group = groups[j]
            with layout.file.opened() as handle:
                runs += [sample_of(*batch) for batch in layout.first_rows(columns, group, _RUN_ROWS).read(handle, keys)]
        return [sampler.sample().standing_for(n_rows), joined(runs).standing_for(n_rows)._replace(kind="runs")]

    def scan(self, columns: list[str]) -> Iterator[tuple[str, Arrays]]:
        keys = key_types(self._files.parquet, columns)
        for run in _partitioned(self._filled, [layout.span(columns) for layout in self._filled]):
            yield from ParquetPartition(run, keys).batches()
