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
from bigglmm.model.labels import spell_one
from bigglmm.runtime.spill import Extent, SpillFile
from bigglmm.sources import files as found
from bigglmm.sources import spelling, text
from bigglmm.sources.files import File
from bigglmm.sources.keys import key_array, key_types
from bigglmm.sources.partitions import Arrays, Selection, Uses, deserialized, require, serialized, split
from bigglmm.sources.spelling import Doubts, Evidence, Reading
from bigglmm.sources.types import Type, widen

BLOCK = 2**23
_LONGEST_ROW = 2**26


@dataclass(frozen=True)
class Dialect:
    file: File
    encoding: str
    header: text.Header
    missing: tuple[str, ...]
    """The words that are missing unless they are in quotes."""

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """The contents as UTF-8."""
        with self.file.opened() as handle:
            stream = text.decompressed(handle, self.file.name)
            try:
                yield (stream if self.encoding == "utf-8" else codecs.EncodedFile(stream, "utf-8", self.encoding))
            except UnicodeError:
                raise _Undecodable(str(text.undecodable(self.file.name, self.encoding))) from None

    def blocks(self) -> Iterator[tuple[int, bytes, bool]]:
        """Runs of whole rows, each with its position and whether a reader can jump there."""
        with self.stream() as stream:
            direct = isinstance(stream, pa.OSFile | pa.PythonFile)
            data = stream.read(BLOCK)
            lines = zip(re.finditer(rb"\r\n|\r|\n|\Z", data), range(self.header.lines), strict=False)
            position = max((match.end() for match, _ in lines), default=3 * data.startswith(codecs.BOM_UTF8))
            data = data[position:]
            while True:
                more = stream.read(BLOCK)
                end = self._last_row_end(data) if more else len(data)
                if end:
                    data[:end].decode()
                    yield position, data[:end], direct
                position, data = position + end, data[end:] + more
                if not more:
                    return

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
        """Trimmed text, without the empty rows."""
        sep, names = self.header.sep, self.header.names
        data = text.squeeze(data.decode()).encode() if sep == " " else data
        data = data.rstrip(b"\x1a")
        if not data.strip():
            return {name: pa.array([], pa.string()) for name in columns}
        ragged = []

        def judge(row: pa.csv.InvalidRow) -> str:
            if row.text.replace(sep, "").strip(' \t"\r\n'):
                ragged.append(row)
                return "error"
            return "skip"

        numbered = [str(j) for j in range(len(names))]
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
        return {name: spelling.clean(table[names.index(name)].combine_chunks()) for name in columns}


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
    keys: Mapping[str, str]

    def __reduce__(self) -> tuple[object, ...]:
        return Blocks, (self.dialect, self.cut._replace(kept=None), self.readings, self.keys)

    def _fields(self, columns: list[str]) -> Iterator[dict[str, pa.Array]]:
        edges, direct, kept = self.cut
        if kept is not None:
            for table in (deserialized(kept[0].read(extent)) for extent in kept[1]):
                yield {name: table[name].combine_chunks() for name in columns}
        elif not direct:
            yield from (self.dialect.parse(data, columns) for _, data, _ in self.dialect.blocks())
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
            arrays |= {key: key_array(file.keys[key], kind, n) for key, kind in self.keys.items()}
            yield from split(pa.table(arrays), file.name)


class DelimitedTable:
    """headed: whether the first row holds names. If not, the columns are named 0, 1 and so on."""

    def __init__(self, files: list[File], description: str, source: Any, headed: bool = True) -> None:
        self._files, self.description, self._source, self._headed = files, description, source, headed

    def _dialect(self, file: File, wanted: Collection[str], encoding: str | None) -> Dialect:
        with file.opened() as handle:
            head = text.decompressed(handle, file.name).read(2**20)
        known = text.guess_encoding(head, encoding, file.name)
        try:
            sample = codecs.getincrementaldecoder(known)().decode(head).lstrip("\ufeff")
        except UnicodeError:
            if encoding is None and known == "utf-8":
                return self._dialect(file, wanted, "cp1252")
            raise text.undecodable(file.name, known) from None
        header = text.find_header(sample, self._source.sep, wanted, file.name)
        if not self._headed:
            header = header._replace(names=list(map(str, range(len(header.names)))), lines=header.lines - 1)
        return Dialect(file, known, header, self._missing)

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
        names = self._dialect(self._filled[0], wanted, self._source.encoding).header.names
        return names + [key for key in self._filled[0].keys if key not in names]

    def _evidence(self, name: str, header: text.Header, uses: Uses) -> Evidence:
        wishes = self._source.wishes
        wish, quoted = wishes.dtypes.get(name), header.names.index(name) in header.quoted
        use = "factor" if wish == "category" else "number" if wish else uses.get(name, "number")
        evidence = Evidence(
            (*self._missing, *map(spell_one, wishes.missing_in(name))), use, quoted and wish != "number"
        )
        if wish is not None and (wish == "text" or "%" in wish):
            evidence.fits, evidence.dressed, evidence.example = set(), set(), ""
        return evidence

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        source, files, runs = self._source, self._filled, []
        header = self._dialect(files[0], columns, source.encoding).header
        keys = {k: kind for k, kind in key_types(files).items() if k in columns and k not in header.names}
        stored = [name for name in columns if name not in keys] or header.names[:1]  # some column must count the rows
        require(stored, header.names, files[0].name)
        evidence = {name: self._evidence(name, header, uses or {}) for name in stored}
        survey, legacy = _Survey(evidence), []
        for file in files:
            dialect = self._dialect(file, columns if self._headed else (), source.encoding)
            require(stored, dialect.header.names, file.name)
            require(keys, list(file.keys), file.name)
            try:
                cuts = survey.read(dialect)
            except _Undecodable:
                if source.encoding is not None or dialect.encoding != "utf-8":
                    raise
                cuts = survey.read(dialect := replace(dialect, encoding="cp1252"))
            if dialect.encoding == "cp1252" and source.encoding is None:
                legacy.append(text.legacy_note(file.name))
            runs += [(dialect, cut) for cut in cuts]
        paths = {file.path for file in files}
        notes, readings = legacy[:3] + found.empty_notes([file for file in self._files if file.path not in paths]), {}
        for name, seen in evidence.items():
            usual = spelling.usual_mark([*evidence.values(), *survey.others.values()], header.sep, seen)
            reading = seen.reading(name, self.description, Doubts(source.decimal, source.dayfirst, usual), notes)
            readings[name] = reading, seen.words_for_none(name, reading, notes)
        types = {name: Type(keys[name]) if name in keys else readings[name][0].type for name in columns}
        types = {name: widen(name, {own: self.description}) for name, own in types.items()}
        stamp = [(file.name, file.stamp) for file in self._files], readings
        return Selection(types, [Blocks(*run, readings, keys) for run in runs], stamp, notes)


class _Survey:
    """The first reading. `others` gets a sample of the columns that are not used."""

    def __init__(self, evidence: dict[str, Evidence]) -> None:
        self.evidence, self.others = evidence, dict[str, Evidence]()
        self._file: SpillFile | None = None

    def read(self, dialect: Dialect) -> list[Cut]:
        cuts, extents = list[Cut](), list[Extent]()
        for position, data, direct in dialect.blocks():
            rest = [] if cuts else [name for name in dialect.header.names[:100] if name not in self.evidence]
            fields = dialect.parse(data, [*self.evidence, *rest])
            for name in dict.fromkeys(rest):
                self.others.setdefault(name, Evidence(dialect.missing)).add(fields.pop(name)[:1000])
            for name, own in fields.items():
                self.evidence[name].add(own)
            if not cuts or (direct and len(cuts[-1].edges) > 2):
                cuts.append(Cut([position], direct, None))
            cuts[-1].edges.append(position + len(data))
            if not direct and len(extents) == len(cuts[0].edges) - 2:
                with suppress(OSError):  # without room, the file is unpacked again
                    self._file = self._file or SpillFile(None)
                    extents.append(self._file.write(serialized(pa.table(fields))))
        if self._file is not None and extents and len(extents) == len(cuts[0].edges) - 1:
            return [cuts[0]._replace(kept=(self._file, extents))]
        return cuts
