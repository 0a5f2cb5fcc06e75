"""CSV and its kin as a source. One reading finds the types and cuts blocks; workers then read the blocks."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from bigglmm.errors import BigGLMMError
from bigglmm.sources import files as found
from bigglmm.sources import spelling, text
from bigglmm.sources.files import File
from bigglmm.sources.partitions import Arrays, Selection, require, split
from bigglmm.sources.spelling import Evidence, Reading

BLOCK = 2**23
_BLOCKS_A_PARTITION = 8  # of a stream, which each reader must unpack from its start
_LONGEST_ROW = 2**26


@dataclass(frozen=True)
class Dialect:
    file: File
    encoding: str
    header: text.Header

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
        sep, names, _ = self.header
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
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(numbered, pa.string())),
            ).combine_chunks()
        except pa.ArrowInvalid:
            if not ragged:
                raise
            raise BigGLMMError(
                f"A row of {self.file.name} has {ragged[0].actual_columns} fields where the header has "
                f"{len(names)}: {ragged[0].text[:80]!r}. Correct or remove it, quote fields that hold "
                f"{sep!r}, or name the separator with sep=."
            ) from None
        if len(table) and data.count(b'"') % 2 and any("\n" in c[-1].as_py() for c in table.columns):
            raise BigGLMMError(f"{self.file.name} has a quotation mark that is never closed. Correct it.")
        empty = None
        for column in table.columns:
            blank = pc.equal(pc.utf8_trim_whitespace(column), "")
            empty = blank if empty is None else pc.and_(empty, blank)
            if not pc.any(empty).as_py():
                break
        else:
            table = table.filter(pc.invert(empty))
        return {name: spelling.clean(table[names.index(name)].combine_chunks()) for name in columns}


class _Undecodable(BigGLMMError):
    pass


@dataclass(frozen=True)
class Blocks:
    dialect: Dialect
    edges: list[int]
    direct: bool
    readings: Mapping[str, Reading]
    keys: Mapping[str, str]

    def batches(self) -> Iterator[tuple[str, Arrays]]:
        file = self.dialect.file
        with self.dialect.stream() as stream:
            position, spare = 0, b""
            if self.direct:
                position = stream.seek(self.edges[0])
            for start, stop in zip(self.edges, self.edges[1:], strict=False):
                while position + len(spare) < stop and (more := stream.read(BLOCK)):
                    spare += more
                    skipped = min(max(start - position, 0), len(spare))
                    position, spare = position + skipped, spare[skipped:]
                data, spare, position = spare[: stop - position], spare[stop - position :], stop
                fields = self.dialect.parse(data, list(self.readings))
                arrays = {n: spelling.convert(f, self.readings[n], n, file.name) for n, f in fields.items()}
                n = len(next(iter(arrays.values())))
                arrays |= {key: found.key_array(file.keys[key], kind, n) for key, kind in self.keys.items()}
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
            header = text.Header(header.sep, list(map(str, range(len(header.names)))), header.lines - 1)
        return Dialect(file, known, header)

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        names = self._dialect(self._files[0], wanted, self._source.encoding).header.names
        return names + [key for key in self._files[0].keys if key not in names]

    def select(self, columns: Sequence[str], labels: Collection[str] = ()) -> Selection:
        source, notes, runs = self._source, [], []
        names = self._dialect(self._files[0], columns, source.encoding).header.names
        keys = {k: kind for k, kind in found.key_types(self._files).items() if k in columns and k not in names}
        stored = [name for name in columns if name not in keys]
        evidence = {name: Evidence() for name in stored}
        others: dict[str, Evidence] = {}
        for file in self._files:
            dialect = self._dialect(file, columns if self._headed else (), source.encoding)
            require(stored, dialect.header.names, file.name)
            require(keys, list(file.keys), file.name)
            try:
                cuts = _survey(dialect, evidence, others)
            except _Undecodable:
                if source.encoding is not None or dialect.encoding != "utf-8":
                    raise
                dialect = replace(dialect, encoding="cp1252")
                cuts = _survey(dialect, evidence, others)
            if dialect.encoding == "cp1252" and source.encoding is None:
                notes.append(text.legacy_note(file.name))
            runs += [(dialect, *cut) for cut in cuts]
        everything = [*evidence.values(), *others.values()]
        readings = {
            name: seen.reading(
                name,
                self.description,
                source.decimal,
                source.dayfirst,
                name in labels,
                spelling.usual_mark(everything, dialect.header.sep, seen),
            )
            for name, seen in evidence.items()
        }
        types = {name: reading.type or "float" for name, reading in readings.items()} | keys
        stamp = [(file.name, file.stamp) for file in self._files], readings
        return Selection(types, [Blocks(*run, readings, keys) for run in runs], stamp, notes[:3])


def _survey(
    dialect: Dialect, evidence: dict[str, Evidence], others: dict[str, Evidence]
) -> list[tuple[list[int], bool]]:
    """The edges of the blocks, by partition. `others` gets a sample of the columns that are not used."""
    cuts: list[tuple[list[int], bool]] = []
    for position, data, direct in dialect.blocks():
        rest = [] if cuts else [name for name in dialect.header.names[:100] if name not in evidence]
        for name, fields in dialect.parse(data, [*evidence, *rest]).items():
            if name in evidence:
                evidence[name].add(fields)
            else:
                others.setdefault(name, Evidence()).add(fields[:1000])
        if not cuts or len(cuts[-1][0]) > (2 if direct else _BLOCKS_A_PARTITION):
            cuts.append(([position], direct))
        cuts[-1][0].append(position + len(data))
    return cuts
