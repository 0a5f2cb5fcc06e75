"""CSV and its kin as a source. A first reading finds the types and cuts blocks; workers then read the blocks."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.files import LegacyEncoding, LineOfUnits, MixedDecimalMarks, TextBelowTable
from bigglmm.io.rows import spelling, text
from bigglmm.io.rows.dialect import HEAD, Dialect
from bigglmm.io.rows.files import DataFiles, File, empty_notes, unread_notes
from bigglmm.io.rows.header import Header
from bigglmm.io.rows.keys import key_array, key_types
from bigglmm.io.rows.partitions import Arrays, Selection, Uses, deserialized, require, serialized, split
from bigglmm.io.rows.sampling import RowSampler, searched_columns
from bigglmm.io.rows.screening import find_totals, notes_on, sampled_words
from bigglmm.io.rows.spelling import ColumnEvidence, TextFormat, TextHints
from bigglmm.io.rows.types import Type, widen
from bigglmm.runtime.spill import Extent, SpillFile
from bigglmm.values.labels import spell_one

_BLOCKS_A_PARTITION = 2
_OTHER_COLUMNS = 100  # whose first fields show a file's decimal mark and its word for a missing value
_OTHER_ROWS = 1000
_LONGEST_EMPTY = 200  # bytes; a longer file holds something, even when it is packed


class UnpackedFields(NamedTuple):
    """The fields of a file that cannot be jumped into, as the first reading left them on disk."""

    file: SpillFile
    extents: list[Extent]


@dataclass(frozen=True)
class TextPartition:
    """Some blocks of a text file.

    edges: where the blocks begin and end; or None for a whole file that cannot be jumped into, such as a packed one.
    formats: how each stored column is written. keys: the types of the columns that the file's folders give.
    """

    dialect: Dialect
    edges: list[int] | None
    unpacked: UnpackedFields | None = None
    formats: Mapping[str, TextFormat] | None = None
    keys: Mapping[str, Type] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return TextPartition, (self.dialect, self.edges, None, self.formats, self.keys)  # a worker cannot see the file

    def _fields(self, columns: list[str]) -> Iterator[Arrays]:
        """Yield each block's columns as trimmed text: from the first reading's copy, or else from the file."""
        dialect = self.dialect
        if self.unpacked is not None:
            for extent in self.unpacked.extents:
                table = deserialized(self.unpacked.file.read(extent))
                yield {name: table[name].combine_chunks() for name in columns}
        elif self.edges is None:
            for block in dialect.blocks():
                yield dialect.fields(dialect.table(block.data), columns)
        else:
            with dialect.stream() as stream:
                stream.seek(self.edges[0])
                for start, stop in pairwise(self.edges):
                    yield dialect.fields(dialect.table(stream.read(stop - start)), columns)

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        assert self.formats is not None and self.keys is not None
        file = self.dialect.file
        for fields in self._fields(list(self.formats)):
            arrays = {name: spelling.convert(fields[name], self.formats[name], name, file.name) for name in fields}
            n_rows = len(next(iter(arrays.values())))
            for key, key_type in self.keys.items():
                arrays[key] = key_array(file.keys_as(self.keys)[key], key_type, n_rows)
            yield from split(pa.table(arrays), file.name)


class _FirstReading:
    """Finds what the fields of some files spell, where their blocks lie, and a sample in which to seek totals.

    evidence: of the model's columns. by_separator: where the files have several separators, the same for each.
    others: the evidence of a few rows of the columns that are not used. dialects: with their final encodings.
    """

    def __init__(
        self,
        evidence: dict[str, ColumnEvidence],
        by_separator: dict[str, dict[str, ColumnEvidence]],
        searched: Sequence[str],
    ) -> None:
        self.evidence = evidence
        self.by_separator = by_separator
        self.others: dict[str, ColumnEvidence] = {}
        self.dialects: list[Dialect] = []
        self.partitions: list[TextPartition] = []
        self.notes: list[Finding] = []
        self.sampled_words: dict[str, set[str]] = {}
        self.sampler = RowSampler(list(evidence))
        self._searched = searched
        self._file: SpillFile | None = None

    def read(self, dialect: Dialect) -> None:
        """Read one file: add its fields to the evidence and the sample, and append its notes, dialect and partitions.

        A file that can be jumped into is cut into partitions of a few blocks. Any other is one partition, whose fields
        wait on disk if there is room.
        """
        place = dialect.file.name
        if dialect.header.units:
            self.notes.append(LineOfUnits(place, dialect.header.units))
        edges: list[int] = []
        extents: list[Extent] = []
        is_seekable = True
        for n_earlier, block in enumerate(dialect.blocks()):
            if block.below:
                self.notes.append(TextBelowTable(place, block.below))
            dialect = dialect.having_seen(block.data)
            fields = self._add_block(dialect, dialect.table(block.data), is_first=not n_earlier)
            # Each block begins where the last one ended, so n blocks have n + 1 edges.
            edges[-1:] = [block.position, block.position + len(block.data)]
            is_seekable = block.is_seekable
            if not is_seekable and len(extents) == n_earlier:
                with suppress(OSError):  # without room, the file is unpacked again
                    self._file = self._file or SpillFile(None)
                    extents.append(self._file.write(serialized(pa.table(fields))))
        self.dialects.append(dialect)
        n_blocks = len(edges) - 1
        if is_seekable:
            for start in range(0, n_blocks, _BLOCKS_A_PARTITION):
                self.partitions.append(TextPartition(dialect, edges[start : start + _BLOCKS_A_PARTITION + 1]))
        elif self._file is not None and len(extents) == n_blocks:
            self.partitions.append(TextPartition(dialect, None, UnpackedFields(self._file, extents)))
        else:
            self.partitions.append(TextPartition(dialect, None))

    def _add_block(self, dialect: Dialect, table: pa.Table, *, is_first: bool) -> Arrays:
        """Take in a block's evidence, and return the fields of the model's columns."""
        if self._searched and len(table):
            self.sampler.add(dialect.file.name, dialect.labels(table, self._searched))
        unused = [name for name in dialect.header.names[:_OTHER_COLUMNS] if is_first and name not in self.evidence]
        for name, column in dialect.fields(table[:_OTHER_ROWS], unused).items() if unused else ():
            self.others.setdefault(name, ColumnEvidence(dialect.missing)).add(column)
        fields = dialect.fields(table, list(self.evidence))
        for name, column in fields.items():
            self.evidence[name].add(column)
            if self.by_separator:
                self.by_separator[dialect.header.sep][name].add(column)
        return fields


def _scan(dialects: Sequence[Dialect], columns: list[str]) -> Iterator[tuple[str, Arrays]]:
    """Yield the file's name and some columns, as they are written, for every block of every file."""
    for dialect in dialects:
        for block in dialect.blocks():
            yield dialect.file.name, dialect.labels(dialect.table(block.data), columns)


def has_columns(file: File, columns: Collection[str]) -> bool:
    """Return whether a file is a table in text with all these columns."""
    try:
        names = Dialect.of(file, columns).header.names
    except BigGLMMError:
        return False
    return set(columns) <= {*names, *file.keys_as(columns)}


def _is_filled(file: File) -> bool:
    """Return whether a file holds anything but blanks, line breaks, quotes and a byte-order mark."""
    if file.size is None or file.size > _LONGEST_EMPTY:
        return True
    with file.opened() as handle:
        return bool(text.decompressed(handle, file.name).read(HEAD).strip(b'" \r\n\xef\xbb\xbf'))


class DelimitedTable:
    """Some text files, read by the options of a `Source`.

    headed: whether the first row holds names. If not, the columns are named 0, 1 and so on.
    needs_names: see `Source.open`.
    """

    def __init__(self, files: DataFiles, description: str, source: Any, *, headed: bool, needs_names: bool) -> None:
        self.description = description
        self._files = files
        self._source = source
        self._headed = headed
        self._needs_names = needs_names
        self._missing = text.MISSING if source.keep_default_na else ("",)

    @cached_property
    def _filled(self) -> list[File]:
        return list(filter(_is_filled, self._files.text)) or self._files.text

    def _dialect(self, file: File, wanted: Collection[str]) -> Dialect:
        """Return a file's dialect under the source's options. Without a header, its first line is a row too."""
        dialect = Dialect.of(file, wanted if self._headed else (), self._source.encoding, self._source.sep)
        header = dialect.header
        if not self._headed:
            header = header._replace(names=list(map(str, range(len(header.names)))), n_lines=header.n_lines - 1)
        return replace(dialect, header=header, missing=self._missing)

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        return _names_of(self._dialect(self._filled[0], wanted), wanted)

    def _blank_evidence(self, columns: Sequence[str], header: Header, uses: Uses) -> dict[str, ColumnEvidence]:
        """Return what is known of each column before any field is read."""
        options = self._source.column_options
        evidence = {}
        for name in columns:
            dtype = options.dtypes.get(name)
            use = uses.get(name, "number")
            if dtype is not None:
                use = "factor" if dtype == "category" else "number"
            evidence[name] = ColumnEvidence(
                missing=(*self._missing, *map(spell_one, options.missing_in(name))),
                use=use,
                is_quoted=header.names.index(name) in header.quoted and dtype != "number",
                has_dtype=dtype is not None,
            )
            if dtype is not None and (dtype == "text" or "%" in dtype):
                evidence[name].settle_as_text()
        return evidence

    def _read(self, dialects: list[Dialect], stored: list[str], uses: Uses, searched: Sequence[str]) -> _FirstReading:
        """Read all the files once. stored: the columns to type. searched: the columns to sample for totals."""
        blank = partial(self._blank_evidence, stored, dialects[0].header, uses)
        separators = sorted({dialect.header.sep for dialect in dialects})
        reading = _FirstReading(blank(), {sep: blank() for sep in separators if len(separators) > 1}, searched)
        for dialect in dialects:
            reading.read(dialect)
        return reading

    def _read_without_totals(self, dialects: list[Dialect], stored: list[str], uses: Uses) -> _FirstReading:
        """Read the files, and again without their lines of totals if they prove to have any."""
        source = self._source
        reading = self._read(dialects, stored, uses, searched_columns(_names_of(dialects[0], stored), stored))
        scan = partial(_scan, reading.dialects)
        samples = [reading.sampler.sample()]
        rules = find_totals(
            samples, scan, stored, source.where, source.column_options, self.description, needs_names=self._needs_names
        )
        words = sampled_words(samples, stored)
        if rules:
            dialects = [replace(dialect, totals=tuple(rules)) for dialect in reading.dialects]
            reading = self._read(dialects, stored, uses, searched=())
            reading.notes = [*notes_on(rules, self.description), *reading.notes]
        reading.sampled_words = words
        return reading

    def _marks_by_separator(self, reading: _FirstReading, name: str) -> dict[str, str]:
        """Return a column's decimal mark in the files with each separator, if it has no one mark in them all.

        The result maps each separator to "." or ",". It is empty unless some files need the one and some the other.
        """
        pooled = reading.evidence[name]
        if pooled.use != "number" or "digits" in pooled.patterns or self._source.decimal:
            return {}
        marks: dict[str, str | None] = {}
        for sep, evidence in reading.by_separator.items():
            column = evidence[name]
            if not column.marks:
                return {}
            if len(column.marks) == 1:
                marks[sep] = min(column.marks)
            elif not set(column.example or "") & column.marks:
                marks[sep] = ""  # whole numbers, which either mark reads
            else:
                marks[sep] = spelling.usual_mark(evidence.values(), sep, column) or None
        if not {".", ","} <= set(marks.values()):
            return {}
        if None in marks.values():
            raise BigGLMMError(f"The files of {self.description} write {name!r} in several ways. Save them all alike.")
        return {sep: mark or "." for sep, mark in marks.items()}

    def _formats(self, reading: _FirstReading, notes: list[Finding]) -> dict[str, dict[str, TextFormat]]:
        """Return how each column is written, by separator and then by column, and add to the notes."""
        source = self._source
        first_sep = reading.dialects[0].header.sep
        formats: dict[str, dict[str, TextFormat]] = {sep: {} for sep in (first_sep, *reading.by_separator)}
        all_columns = [*reading.evidence.values(), *reading.others.values()]
        numbers_have_na = any("NA" in column.markers and column.marks for column in all_columns)
        for name, column in reading.evidence.items():
            marks = self._marks_by_separator(reading, name)
            if marks:
                notes.append(MixedDecimalMarks(name))
                common = TextFormat(Type("float"))
            else:
                hints = TextHints(source.decimal, source.dayfirst, spelling.usual_mark(all_columns, first_sep, column))
                common = column.format(name, self.description, hints, notes)
            na_is_missing = numbers_have_na or "NA" in source.column_options.missing_in(name)
            missing = column.missing_words(name, common.type, notes, na_is_missing=na_is_missing)
            for sep in formats:
                formats[sep][name] = common._replace(form=marks.get(sep, common.form), missing=missing)
        return formats

    def _file_notes(self, reading: _FirstReading) -> list[Finding]:
        """Return the notes on the files, of which each kind is cut to a few."""
        legacy = [dialect.file.name for dialect in reading.dialects if dialect.encoding == text.LEGACY]
        filled = {file.path for file in self._filled}
        return [
            *map(LegacyEncoding, legacy[:3] if self._source.encoding is None else ()),
            *list(dict.fromkeys(reading.notes))[:6],
            *unread_notes(self._files.others),
            *empty_notes([file for file in self._files.text if file.path not in filled]),
        ]

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        """Read the files to find the columns' types, and return partitions that read them again as those types."""
        dialects = [self._dialect(file, columns) for file in self._filled]
        header = dialects[0].header
        keys = key_types(self._filled, [name for name in columns if name not in header.names])
        stored = [name for name in columns if name not in keys] or header.names[:1]  # some column must count the rows
        for dialect in dialects:
            require(stored, dialect.header.names, dialect.file.name)
            require(keys, list(dialect.file.keys_as(keys)), dialect.file.name)
        reading = self._read_without_totals(dialects, stored, uses or {})
        notes = self._file_notes(reading)
        formats = self._formats(reading, notes)
        types = keys | {name: text_format.type for name, text_format in formats[header.sep].items()}
        types = {name: widen(name, {types[name]: self.description}) for name in columns}
        # A header alone still makes one partition, of no rows.
        partitions = [
            replace(partition, formats=formats[partition.dialect.header.sep], keys=keys)
            for partition in reading.partitions or [TextPartition(dialects[0], [0])]
        ]
        stamp = [(file.name, file.stamp) for file in self._files.text], formats, reading.dialects[0].totals
        return Selection(types, partitions, stamp, notes, reading.sampled_words)


def _names_of(dialect: Dialect, wanted: Collection[str]) -> list[str]:
    """Return a file's columns, and then its keys."""
    names = dialect.header.names
    return names + [key for key in dialect.file.keys_as(wanted) if key not in names]
