"""CSV and its kin as a source. One reading finds the types and cuts blocks; workers then read the blocks."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.files import LegacyEncoding, LineOfUnits, MixedDecimalMarks, TextBelowTable
from bigglmm.io.rows import files as found
from bigglmm.io.rows import ledger, margins, spelling, text, totals
from bigglmm.io.rows.files import File, Found
from bigglmm.io.rows.keys import key_array, key_types
from bigglmm.io.rows.partitions import Arrays, Selection, Uses, deserialized, require, respelled, serialized, split
from bigglmm.io.rows.spelling import Doubts, Evidence, Reading
from bigglmm.io.rows.types import Type, widen
from bigglmm.io.rows.walking import bare_path
from bigglmm.runtime.spill import Extent, SpillFile
from bigglmm.values.labels import spell_one

BLOCK = 2**23
_LONGEST_ROW = 2**26
_TAIL = 2**16  # bytes at the end of a file in which notes are looked for
_EDGE = 200  # rows at each end of a file in which words for totals are looked for
_LABELS = 100  # columns by which totals are told
_FEW_FILES = 30  # that are searched for totals one by one, without a reason at their ends


class Block(NamedTuple):
    """A run of whole rows. direct: whether a reader can jump to it. below: the first note after the table."""

    position: int
    data: bytes
    direct: bool
    below: str = ""


@dataclass(frozen=True)
class Dialect:
    file: File
    encoding: str
    header: text.Header
    missing: tuple[str, ...]
    """The words that are missing unless they are in quotes."""
    set_aside: tuple[totals.Pattern, ...] = ()
    """The lines of totals."""

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """The contents as UTF-8."""
        with self.file.opened() as handle:
            stream = text.decompressed(handle, self.file.name)
            try:
                yield (stream if self.encoding == "utf-8" else codecs.EncodedFile(stream, "utf-8", self.encoding))
            except UnicodeError:
                raise _Undecodable(str(text.undecodable(self.file.name, self.encoding))) from None

    def blocks(self) -> Iterator[Block]:
        """Yields the rows between the header and any notes below the table."""
        with self.stream() as stream:
            direct = isinstance(stream, pa.OSFile | pa.PythonFile)
            data = stream.read(BLOCK)
            lines = zip(re.finditer(rb"\r\n|\r|\n|\Z", data), range(self.header.lines), strict=False)
            position = max((match.end() for match, _ in lines), default=3 * data.startswith(codecs.BOM_UTF8))
            data = data[position:]
            while True:
                more = stream.read(BLOCK)
                if len(more) < BLOCK // 8:  # so that the last block holds all of any notes
                    data, more = data + more, stream.read(BLOCK)
                end, below = (self._last_row_end(data), "") if more else self._table_end(data)
                if end:
                    data[:end].decode()
                    yield Block(position, data[:end], direct, below)
                position, data = position + end, data[end:] + more
                if not more:
                    return

    def _table_end(self, data: bytes) -> tuple[int, str]:
        """Returns where the rows of the last block end, and the beginning of any notes below them."""
        last = self.last_rows(data, 1)
        if last and margins.has_numbers(last[0]):  # as in most files
            return len(data), ""
        start = self._last_row_end(data[:-_TAIL])
        lines = text.LINE.findall(data[start:].decode().rstrip("\x1a"))
        rows = text.rows_in(lines, self.header.sep)
        is_ended = bool(lines) and lines[-1].endswith(("\n", "\r"))
        first = margins.first_note([row for _, row in rows], len(self.header.names), text.MISSING, is_ended)
        if first is None:
            return len(data), ""
        end = start + len("".join(lines[: rows[first - 1][0]]).encode())
        spans_lines = any("\n" in field for _, row in rows[first:] for field in row)
        if spans_lines and data.count(b'"', end) % 2:  # a quotation mark that is never closed has swallowed rows
            return len(data), ""
        return end, " ".join(filter(None, rows[first][1]))[:60]

    def whole_rows(self, lines: list[bytes]) -> list[margins.Row]:
        """Returns those of a few lines that are rows of the table's width."""
        rows = text.rows_in([line.decode(errors="ignore") + "\n" for line in lines], self.header.sep)
        return [row for _, row in rows if len(row) == len(self.header.names)]

    def first_rows(self, data: bytes) -> list[margins.Row]:
        return self.whole_rows(data[:_TAIL].splitlines()[:_EDGE])

    def last_rows(self, data: bytes, count: int = _EDGE) -> list[margins.Row]:
        return self.whole_rows(data[-_TAIL:].rstrip(b"\x1a \r\n").splitlines()[-count:])

    @property
    def label_names(self) -> tuple[str, ...]:
        """The names of the columns of `labelled`."""
        return *self.header.names[:_LABELS], *self.file.keys, ""

    def labelled(self, table: pa.Table) -> pa.Table:
        """Returns what may mark a block's rows as totals: their fields, the file's keys, and the file's name."""
        stem = bare_path(self.file.path).rpartition("/")[2].partition(".")[0]
        constants = [pa.repeat(str(word or ""), len(table)) for word in (*self.file.keys.values(), stem)]
        columns = [*table.columns[:_LABELS], *constants]
        return pa.table(columns, names=list(map(str, range(len(columns)))))

    def without_totals(self, table: pa.Table, labelled: pa.Table | None = None) -> pa.Table:
        """Returns a block without the lines of totals. labelled: the same block `labelled`, if that is at hand."""
        if not self.set_aside or not len(table):
            return table
        labelled = self.labelled(table) if labelled is None else labelled
        needed = {j for pattern in self.set_aside for j in pattern}
        fields = {j: spelling.clean(labelled[j].combine_chunks()) for j in needed}
        return table.filter(pa.array(~totals.picked(fields, self.set_aside, len(table))))

    def _last_row_end(self, data: bytes) -> int:
        newline = b"\n" if b"\n" in data else b"\r"
        end = last = data.rfind(newline) + 1
        quotes = data.count(b'"', 0, end)
        for _ in range(1000):
            if end and not quotes % 2:
                return end
            before = data.rfind(newline, 0, max(end - 1, 0)) + 1
            quotes, end = quotes - data.count(b'"', before, end), before
        if len(data) > _LONGEST_ROW:
            raise BigGLMMError(f"{self.file.name} has a row of more than 64 MB. Check that it is a CSV file.")
        return last  # the odd quote is part of a field, as in 5"

    def parse(self, data: bytes, columns: Sequence[str]) -> dict[str, pa.Array]:
        """Returns some columns of a block as trimmed text, without the lines of totals."""
        return self.fields(self.table(data), columns)

    def fields(self, table: pa.Table, columns: Sequence[str]) -> dict[str, pa.Array]:
        """Does the same for a block that has been split into its columns."""
        table = self.without_totals(table)
        return {name: spelling.clean(table[self.header.names.index(name)].combine_chunks()) for name in columns}

    def table(self, data: bytes) -> pa.Table:
        """Returns all the columns of a block as text, without the empty rows."""
        sep, names = self.header.sep, self.header.names
        data = text.squeeze(data.decode()).encode() if sep == " " else data
        data = data.rstrip(b"\x1a")
        numbered = [str(j) for j in range(len(names))]
        if not data.strip():
            return pa.table({name: pa.array([], pa.string()) for name in numbered})
        ragged = []

        def judge(row: pa.csv.InvalidRow) -> str:
            if row.text.replace(sep, "").strip(' \t"\r\n'):
                ragged.append(row)
                return "error"
            return "skip"

        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=numbered, use_threads=False, block_size=len(data) + 1),
                arrow_csv.ParseOptions(delimiter=sep, newlines_in_values=True, invalid_row_handler=judge),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(numbered, pa.string()),
                    null_values=[word for word in self.missing if word] if self.header.quoted else [],
                    strings_can_be_null=bool(self.header.quoted),
                    quoted_strings_can_be_null=False,
                ),
            ).combine_chunks()
        except pa.ArrowInvalid:
            if not ragged:
                raise
            raise BigGLMMError(
                f"A row of {self.file.name} has {ragged[0].actual_columns} fields where the header has "
                f"{len(names)}: {ragged[0].text[:80]!r}. Correct or remove it, quote fields that hold "
                f"{sep!r}, or name the separator with sep=."
            ) from None
        if len(table) and data.count(b'"') % 2 and any("\n" in (c[-1].as_py() or "") for c in table.columns):
            raise BigGLMMError(f"{self.file.name} has a quotation mark that is never closed. Correct it.")
        empty = None
        for column in table.columns:
            blank = pc.and_kleene(column.is_valid(), pc.match_substring_regex(pc.utf8_trim_whitespace(column), "^$"))
            empty = blank if empty is None else pc.and_(empty, blank)
            if not pc.any(empty).as_py():
                break
        else:
            table = table.filter(pc.invert(empty))
        return table


class _Undecodable(BigGLMMError):
    pass


class Cut(NamedTuple):
    """The edges of a partition's blocks. direct: whether a reader can jump to them; if not, the file is one partition,
    and `kept` has its fields as they were unpacked, unless there was no room.
    """

    edges: list[int]
    direct: bool
    kept: tuple[SpillFile, list[Extent]] | None


@dataclass(frozen=True)
class Blocks:
    dialect: Dialect
    cut: Cut
    readings: Mapping[str, tuple[Reading, tuple[str, ...]]]
    keys: Mapping[str, Type]

    def __reduce__(self) -> tuple[object, ...]:
        return Blocks, (self.dialect, self.cut._replace(kept=None), self.readings, self.keys)

    def _fields(self, columns: list[str]) -> Iterator[dict[str, pa.Array]]:
        edges, direct, kept = self.cut
        if kept is not None:
            for table in (deserialized(kept[0].read(extent)) for extent in kept[1]):
                yield {name: table[name].combine_chunks() for name in columns}
        elif not direct:
            yield from (self.dialect.parse(block.data, columns) for block in self.dialect.blocks())
        else:
            with self.dialect.stream() as stream:
                stream.seek(edges[0])
                yield from (self.dialect.parse(stream.read(stop - start), columns) for start, stop in pairwise(edges))

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        file = self.dialect.file
        for fields in self._fields(list(self.readings)):
            arrays = {
                name: spelling.convert(own, *self.readings[name], name, file.name) for name, own in fields.items()
            }
            n = len(next(iter(arrays.values())))
            arrays |= {key: key_array(file.keys_as(self.keys)[key], kind, n) for key, kind in self.keys.items()}
            yield from split(pa.table(arrays), file.name)


def _header(file: File, wanted: Collection[str], encoding: str | None, sep: str | None) -> tuple[str, text.Header]:
    """Returns a file's encoding and its header, from its first megabyte."""
    with file.opened() as handle:
        head = text.decompressed(handle, file.name).read(2**20)
    known = text.guess_encoding(head, encoding, file.name)
    try:
        sample = codecs.getincrementaldecoder(known)().decode(head).lstrip("\ufeff")
    except UnicodeError:
        if encoding is None and known == "utf-8":
            return _header(file, wanted, "cp1252", sep)
        raise text.undecodable(file.name, known) from None
    header = text.find_header(sample, sep, wanted, file.name)
    return known, header._replace(names=respelled(header.names, wanted))


def has_columns(file: File, columns: Collection[str]) -> bool:
    """Returns whether a file is a table in text with all these columns."""
    try:
        names = _header(file, columns, None, None)[1].names
    except BigGLMMError:
        return False
    return set(columns) <= {*names, *file.keys_as(columns)}


class DelimitedTable:
    """headed: whether the first row holds names. If not, the columns are named 0, 1 and so on."""

    def __init__(self, files: Found, description: str, source: Any, headed: bool = True) -> None:
        self._files, self._others = files.text, files.others
        self.description, self._source, self._headed = description, source, headed

    def _dialect(self, file: File, wanted: Collection[str]) -> Dialect:
        encoding, header = _header(file, wanted if self._headed else (), self._source.encoding, self._source.sep)
        if not self._headed:
            header = header._replace(names=list(map(str, range(len(header.names)))), lines=header.lines - 1)
        return Dialect(file, encoding, header, self._missing)

    @property
    def _missing(self) -> tuple[str, ...]:
        return text.MISSING if self._source.keep_default_na else ("",)

    @cached_property
    def _filled(self) -> list[File]:
        def is_filled(file: File) -> bool:
            if file.stamp[0] is None or int(file.stamp[0]) > 200:  # too long to be nothing, even when packed
                return True
            with file.opened() as handle:
                return bool(text.decompressed(handle, file.name).read(2**20).strip(b'" \r\n\xef\xbb\xbf'))

        return list(filter(is_filled, self._files)) or self._files

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        names = self._dialect(self._filled[0], wanted).header.names
        return names + [key for key in self._filled[0].keys_as(wanted) if key not in names]

    def _evidence(self, name: str, header: text.Header, uses: Uses) -> Evidence:
        wishes = self._source.column_options
        wish, quoted = wishes.dtypes.get(name), header.names.index(name) in header.quoted
        use = "factor" if wish == "category" else "number" if wish else uses.get(name, "number")
        evidence = Evidence(
            (*self._missing, *map(spell_one, wishes.missing_in(name))),
            use,
            quoted and wish != "number",
            wish is not None,
        )
        if wish is not None and (wish == "text" or "%" in wish):
            evidence.fits, evidence.dressed, evidence.example = set(), set(), ""
        return evidence

    def _survey(self, dialects: list[Dialect], stored: list[str], uses: Uses) -> _Survey:
        """Reads the files, to find what their fields spell and where their blocks lie."""

        def blank() -> dict[str, Evidence]:
            return {name: self._evidence(name, dialects[0].header, uses) for name in stored}

        separators = sorted({dialect.header.sep for dialect in dialects})
        survey = _Survey(blank(), {sep: blank() for sep in separators if len(separators) > 1})
        for dialect in dialects:
            try:
                survey.read(dialect)
            except _Undecodable:
                if self._source.encoding is not None or dialect.encoding != "utf-8":
                    raise
                survey.read(replace(dialect, encoding="cp1252"))
        return survey

    def _cleared(
        self, dialects: list[Dialect], sample: ledger.Sample, suspected: set[str], notes: list[Finding]
    ) -> list[Dialect]:
        """Returns the dialects of files with one header, less the totals within each file and those across them."""

        def blocks(dialect: Dialect) -> Iterator[pa.Table]:
            if sample.share == 1:
                return iter(sample.tables.get(dialect.file.path, ()))
            return (dialect.labelled(dialect.table(block.data)) for block in dialect.blocks())

        def search(some: list[Dialect], place: str) -> list[Dialect]:
            def read() -> Iterator[ledger.Fields]:
                tables = (dialect.without_totals(table, table) for dialect in some for table in blocks(dialect))
                return map(ledger.fields_of, [pa.concat_tables(tables)] if sample.share == 1 else tables)

            if sample.share == 1 and not any(sample.tables.get(dialect.file.path) for dialect in some):
                return some
            patterns, remarks = totals.Search(read, some[0].label_names, self._source.where, place).run(len(some) == 1)
            notes.extend(remarks)
            return [replace(dialect, set_aside=(*dialect.set_aside, *patterns)) for dialect in some]

        is_doubtful = sample.may_hold_totals()
        cleared = []
        for dialect in dialects:
            is_searched = dialect.file.path in suspected or (is_doubtful and len(dialects) <= _FEW_FILES)
            cleared += search([dialect], dialect.file.name) if is_searched else [dialect]
        if len(cleared) > 1 and (is_doubtful or any(dialect.set_aside for dialect in cleared)):
            return search(cleared, self.description)
        return cleared

    def _survey_rows(self, dialects: list[Dialect], stored: list[str], uses: Uses) -> _Survey:
        """Surveys the files, and again without their lines of totals if they prove to have any."""
        survey = self._survey(dialects, stored, uses)
        notes = list[Finding]()
        cleared: dict[str, Dialect] = {}
        groups: dict[tuple[str, ...], list[Dialect]] = {}
        for dialect in survey.dialects:
            groups.setdefault(dialect.label_names, []).append(dialect)
        for names, alike in groups.items():
            sample = survey.samples[names]
            cleared |= {new.file.path: new for new in self._cleared(alike, sample, survey.suspected, notes)}
        dialects = [cleared[dialect.file.path] for dialect in survey.dialects]
        if notes:
            survey = self._survey(dialects, stored, uses)
            survey.notes = [*notes[:3], *survey.notes]
        return survey

    def _numbers_apart(self, survey: _Survey, name: str, doubts: Doubts, notes: list[Finding]) -> dict[str, Reading]:
        """Returns a column's reading for each separator, if its numbers have no one decimal mark in all the files."""
        pooled = survey.evidence[name]
        if pooled.use != "number" or "digits" in pooled.fits or doubts.decimal:
            return {}
        marks = {}
        for sep, evidence in survey.by_separator.items():
            seen = evidence[name]
            if not seen.marks:
                return {}
            usual = spelling.usual_mark(evidence.values(), sep, seen)
            is_plain = seen.example is None or not set(seen.example) & seen.marks
            marks[sep] = min(seen.marks) if len(seen.marks) == 1 else "" if is_plain else usual or "?"
        if not {".", ","} <= set(marks.values()):
            return {}
        if "?" in marks.values():
            raise BigGLMMError(f"The files of {self.description} write {name!r} in several ways. Save them all alike.")
        notes.append(MixedDecimalMarks(name))
        return {sep: Reading(Type("float"), mark or ".") for sep, mark in marks.items()}

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        source, files = self._source, self._filled
        dialects = [self._dialect(file, columns) for file in files]
        header = dialects[0].header
        keys = key_types(files, [name for name in columns if name not in header.names])
        stored = [name for name in columns if name not in keys] or header.names[:1]  # some column must count the rows
        for dialect in dialects:
            require(stored, dialect.header.names, dialect.file.name)
            require(keys, list(dialect.file.keys_as(keys)), dialect.file.name)
        survey = self._survey_rows(dialects, stored, uses or {})
        evidence, readings = survey.evidence, {}
        legacy = [d.file.name for d in survey.dialects if d.encoding == "cp1252" and source.encoding is None]
        paths = {file.path for file in files}
        notes = [
            *map(LegacyEncoding, legacy[:3]),
            *[*dict.fromkeys(survey.notes)][:6],
            *found.unread_notes(self._others),
        ]
        notes += found.empty_notes([file for file in self._files if file.path not in paths])
        everything = [*evidence.values(), *survey.others.values()]
        numbers_have_na = any("NA" in seen.markers and seen.marks for seen in everything)
        apart: dict[str, dict[str, Reading]] = {}
        for name, seen in evidence.items():
            usual = spelling.usual_mark(everything, header.sep, seen)
            doubts = Doubts(source.decimal, source.dayfirst, usual)
            apart[name] = self._numbers_apart(survey, name, doubts, notes)
            reading = next(iter(apart[name].values()), None) or seen.reading(name, self.description, doubts, notes)
            na_is_missing = numbers_have_na or "NA" in source.column_options.missing_in(name)
            readings[name] = reading, seen.words_for_none(name, reading, na_is_missing, notes)
        types = {name: keys[name] if name in keys else readings[name][0].type for name in columns}
        types = {name: widen(name, {own: self.description}) for name, own in types.items()}
        # A header alone still makes one partition, of no rows.
        runs = survey.runs or [(dialects[0], Cut([0], True, None))]
        stamp = [(file.name, file.stamp) for file in self._files], readings
        by_separator = {
            sep: {name: (apart[name].get(sep, reading), missing) for name, (reading, missing) in readings.items()}
            for sep in survey.by_separator
        }
        parts = [Blocks(dialect, cut, by_separator.get(dialect.header.sep, readings), keys) for dialect, cut in runs]
        return Selection(types, parts, stamp, notes)


class _Survey:
    """The first reading.

    others: a sample of the columns that are not used. suspected: the files whose ends suggest lines of totals.
    samples: rows in which to look for others, for each header.
    by_separator: where the files have several separators, the evidence of those with each.
    """

    def __init__(self, evidence: dict[str, Evidence], by_separator: dict[str, dict[str, Evidence]]) -> None:
        self.by_separator = by_separator
        self.evidence, self.others = evidence, dict[str, Evidence]()
        self.dialects: list[Dialect] = []
        self.runs: list[tuple[Dialect, Cut]] = []
        self.suspected: set[str] = set()
        self.samples: dict[tuple[str, ...], ledger.Sample] = {}
        self.notes: list[Finding] = []
        self._file: SpillFile | None = None

    def read(self, dialect: Dialect) -> None:
        cuts, extents = list[Cut](), list[Extent]()
        if dialect.header.units:
            self.notes.append(LineOfUnits(dialect.file.name, dialect.header.units))
        edges = []
        data = b""
        sample = self.samples.setdefault(dialect.label_names, ledger.Sample())
        sample.tables.pop(dialect.file.path, None)  # the file may be read again, in another encoding
        for position, data, direct, below in dialect.blocks():
            if below:
                self.notes.append(TextBelowTable(dialect.file.name, below))
            if not cuts:
                edges.append(dialect.first_rows(data))
            rest = [] if cuts else [name for name in dialect.header.names[:100] if name not in self.evidence]
            table = dialect.table(data)
            sample.add(dialect.file.path, dialect.labelled(table))
            fields = dialect.fields(table, [*self.evidence, *rest])
            for name in dict.fromkeys(rest):
                self.others.setdefault(name, Evidence(dialect.missing)).add(fields.pop(name)[:1000])
            for evidence in filter(None, [self.evidence, self.by_separator.get(dialect.header.sep)]):
                for name, column in fields.items():
                    evidence[name].add(column)
            if not cuts or (direct and len(cuts[-1].edges) > 2):
                cuts.append(Cut([position], direct, None))
            cuts[-1].edges.append(position + len(data))
            if not direct and len(extents) == len(cuts[0].edges) - 2:
                with suppress(OSError):  # without room, the file is unpacked again
                    self._file = self._file or SpillFile(None)
                    extents.append(self._file.write(serialized(pa.table(fields))))
        if self._file is not None and extents and len(extents) == len(cuts[0].edges) - 1:
            cuts = [cuts[0]._replace(kept=(self._file, extents))]
        edges.append(dialect.last_rows(data))
        if any(totals.are_suspected(rows, text.MISSING) for rows in edges):
            self.suspected.add(dialect.file.path)
        self.dialects.append(dialect)
        self.runs += [(dialect, cut) for cut in cuts]
