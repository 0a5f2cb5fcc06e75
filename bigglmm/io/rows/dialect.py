"""One text file: cutting it into blocks of whole rows, which Arrow's reader splits into columns of text."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from bigglmm.errors import BigGLMMError
from bigglmm.io.rows import margins, text
from bigglmm.io.rows.files import File
from bigglmm.io.rows.header import LINE, Header, find_header, rows_in, squeeze
from bigglmm.io.rows.partitions import Arrays, respelled
from bigglmm.io.rows.screening import rows_of_totals
from bigglmm.io.rows.totals import TotalsRule

BLOCK = 2**23  # bytes
HEAD = 2**20  # bytes in which the encoding and the header are sought
_LONGEST_ROW = 2**26  # bytes
_TAIL = 2**16  # bytes at the end of a file in which notes are sought
_MAX_QUOTED_LINES = 1000  # that one field may span
_READ_IN_PLACE = ("ascii", "utf-8", text.LEGACY)  # their bytes can be cut at any line break
_END_OF_FILE = text.END_OF_FILE.encode()


class TextBlock(NamedTuple):
    """A run of whole rows. is_seekable: whether a reader can jump to it. below: the first note after the table."""

    position: int
    data: bytes
    is_seekable: bool
    below: str = ""


def _whole_characters(head: bytes) -> bytes:
    """Return the first bytes of a file, cut where no Unicode encoding is in the middle of a character."""
    if len(head) < HEAD:
        return head
    # Go back in steps of four bytes, which UTF-16 and UTF-32 divide, to a byte that UTF-8 has only in ASCII.
    return head[: next((end for end in range(HEAD - 4, 0, -4) if head[end] < 0x80), HEAD)]


@dataclass(frozen=True)
class Dialect:
    """How one file is written.

    encoding: "ascii" for as long as the file has shown no other bytes. missing: the words that are missing unless
    they are in quotes. totals: the rules for the rows to set aside.
    """

    file: File
    encoding: str
    header: Header
    missing: tuple[str, ...] = text.MISSING
    totals: tuple[TotalsRule, ...] = ()

    @classmethod
    def of(cls, file: File, wanted: Collection[str], encoding: str | None = None, sep: str | None = None) -> Dialect:
        """Work a dialect out from the beginning of a file. wanted: names that its header is expected to have."""
        with file.opened() as handle:
            head = _whole_characters(text.decompressed(handle, file.name).read(HEAD))
        encoding = text.encoding_of(head, encoding, file.name)
        try:
            lines = codecs.getincrementaldecoder(encoding)().decode(head).lstrip("\ufeff")
        except UnicodeError:
            raise text.undecodable(file.name, encoding) from None
        composed = [unicodedata.normalize("NFC", name) for name in wanted]
        header = find_header(unicodedata.normalize("NFC", lines), sep, composed, file.name)
        return cls(file, encoding, header._replace(names=respelled(header.names, wanted)))

    def having_seen(self, data: bytes) -> Dialect:
        """Return the dialect with the encoding of a block, if that is the file's first that is not ASCII."""
        if self.encoding != "ascii" or data.isascii():
            return self
        return replace(self, encoding=text.encoding_of(data, None, self.file.name))

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """Open the file's contents, as UTF-8 unless they can be read in place."""
        with self.file.opened() as handle:
            stream = text.decompressed(handle, self.file.name)
            try:
                yield stream if self.encoding in _READ_IN_PLACE else codecs.EncodedFile(stream, "utf-8", self.encoding)
            except UnicodeError:
                raise text.undecodable(self.file.name, self.encoding) from None

    def blocks(self) -> Iterator[TextBlock]:
        """Yield the rows between the header and any notes below the table."""
        with self.stream() as stream:
            is_seekable = isinstance(stream, pa.OSFile | pa.PythonFile)
            data = stream.read(BLOCK)
            # Pass over any byte-order mark, and the lines before the first row.
            position = len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0
            for line_end in islice(re.finditer(rb"\r\n|\r|\n|\Z", data), self.header.n_lines):
                position = line_end.end()
            data = data[position:]
            while True:
                more = stream.read(BLOCK)
                if len(more) < BLOCK // 8:  # so that the last block holds all of any notes
                    data += more
                    more = stream.read(BLOCK)
                end, below = (self._last_row_end(data), "") if more else self._table_end(data)
                if end:
                    yield TextBlock(position, data[:end], is_seekable, below)
                if not more:
                    return
                position += end
                data = data[end:] + more

    def _last_row_end(self, data: bytes) -> int:
        """Return the end of the last line break that is not within quotes."""
        newline = b"\n" if b"\n" in data else b"\r"
        last_line_end = data.rfind(newline) + 1
        end = last_line_end
        n_quotes = data.count(b'"', 0, end)
        # A line break is outside quotes if an even number of them come before it. Go back line by line to find one.
        for _ in range(_MAX_QUOTED_LINES):
            if end and not n_quotes % 2:
                return end
            earlier = data.rfind(newline, 0, max(end - 1, 0)) + 1
            n_quotes -= data.count(b'"', earlier, end)
            end = earlier
        if len(data) > _LONGEST_ROW:
            raise BigGLMMError(f"{self.file.name} has a row of more than 64 MB. Check that it is a CSV file.")
        return last_line_end  # the odd quote is part of a field, as in 5"

    def _table_end(self, data: bytes) -> tuple[int, str]:
        """Return where the rows of the last block end, and the beginning of any notes below them."""
        sep = self.header.sep
        width = len(self.header.names)
        last_lines = data[-_TAIL:].rstrip(_END_OF_FILE + b" \r\n").splitlines()[-1:]
        for row in rows_in([line.decode(errors="ignore") + "\n" for line in last_lines], sep):
            if len(row.fields) == width and margins.has_numbers(row.fields):  # as in most files
                return len(data), ""
        # The last line is not plainly data, so split the block's tail into rows and seek the first note among them.
        start = self._last_row_end(data[:-_TAIL])
        dialect = self.having_seen(data)
        lines = LINE.findall(dialect._decoded(data[start:]).rstrip(text.END_OF_FILE))
        rows = rows_in(lines, sep)
        is_ended = bool(lines) and lines[-1].endswith(("\n", "\r"))
        first = margins.first_note([row.fields for row in rows], width, text.MISSING, is_ended=is_ended)
        if first is None:
            return len(data), ""
        end = start + len("".join(lines[: rows[first - 1].line]).encode(dialect._block_encoding))
        spans_lines = any("\n" in field for row in rows[first:] for field in row.fields)
        if spans_lines and data.count(b'"', end) % 2:  # a quotation mark that is never closed has swallowed rows
            return len(data), ""
        return end, " ".join(filter(None, rows[first].fields))[:60]

    @property
    def _block_encoding(self) -> str:
        return text.LEGACY if self.encoding == text.LEGACY else "utf-8"

    def _decoded(self, data: bytes) -> str:
        try:
            return data.decode(self._block_encoding)
        except UnicodeError:
            raise text.undecodable(self.file.name, self.encoding) from None

    def table(self, data: bytes) -> pa.Table:
        """Return all the columns of a block as text with composed accents, without the empty rows."""
        if not data.isascii():
            data = unicodedata.normalize("NFC", self._decoded(data)).encode()
        if self.header.sep == " ":
            data = squeeze(data.decode()).encode()
        data = data.rstrip(_END_OF_FILE)
        if not data.strip():
            return pa.table({str(j): pa.array([], pa.string()) for j in range(len(self.header.names))})
        table = self._split(data)
        if len(table) and data.count(b'"') % 2 and any("\n" in (column[-1].as_py() or "") for column in table.columns):
            raise BigGLMMError(f"{self.file.name} has a quotation mark that is never closed. Correct it.")
        return _without_empty_rows(table)

    def _split(self, data: bytes) -> pa.Table:
        """Split UTF-8 into columns, which are named by their positions. A row of another width is refused."""
        sep = self.header.sep
        numbered = [str(j) for j in range(len(self.header.names))]
        ragged = []

        def on_other_width(row: arrow_csv.InvalidRow) -> str:
            if not row.text.replace(sep, "").strip(' \t"\r\n'):
                return "skip"
            ragged.append(row)
            return "error"

        quotes_matter = bool(self.header.quoted)  # then only the reader can tell a bare NA from a quoted one
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=numbered, use_threads=False, block_size=len(data) + 1),
                arrow_csv.ParseOptions(delimiter=sep, newlines_in_values=True, invalid_row_handler=on_other_width),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(numbered, pa.string()),
                    null_values=[word for word in self.missing if word and quotes_matter],
                    strings_can_be_null=quotes_matter,
                    quoted_strings_can_be_null=False,
                ),
            ).combine_chunks()
        except pa.ArrowInvalid:
            if not ragged:
                raise
            raise BigGLMMError(
                f"A row of {self.file.name} has {ragged[0].actual_columns} fields where the header has "
                f"{len(numbered)}: {ragged[0].text[:80]!r}. Correct or remove it, quote fields that hold "
                f"{sep!r}, or name the separator with sep=."
            ) from None

    def labels(self, table: pa.Table, columns: Sequence[str]) -> Arrays:
        """Return those of some columns that a block or its file's keys have, as they are written."""
        names = respelled(self.header.names, columns)
        arrays = {name: table[names.index(name)].combine_chunks() for name in columns if name in names}
        for key, value in self.file.keys_as(columns).items():
            if key in columns and key not in arrays:
                arrays[key] = pa.repeat(str(value or ""), len(table))
        return arrays

    def fields(self, table: pa.Table, columns: Sequence[str]) -> Arrays:
        """Return some columns of a block as trimmed text, without the lines of totals."""
        if self.totals and len(table):
            labels = self.labels(table, [*columns[:1], *(rule.column for rule in self.totals)])
            table = table.filter(pa.array(~rows_of_totals(self.totals, self.file.name, labels)))
        return {name: _trimmed(table[self.header.names.index(name)].combine_chunks()) for name in columns}


def _without_empty_rows(table: pa.Table) -> pa.Table:
    """Return a table of text without the rows in which every field is blank. A null is not blank."""
    is_empty = None
    for column in table.columns:
        is_blank = pc.and_kleene(column.is_valid(), pc.match_substring_regex(pc.utf8_trim_whitespace(column), "^$"))
        is_empty = is_blank if is_empty is None else pc.and_(is_empty, is_blank)
        if not pc.any(is_empty).as_py():
            return table
    return table.filter(pc.invert(is_empty))


def _trimmed(fields: pa.Array) -> pa.Array:
    """Return fields without the blanks and quotes around them, and with a plain minus sign."""
    fields = pc.utf8_trim_whitespace(fields)
    has_typeset_minus = pc.starts_with(fields, "\u2212")
    if pc.any(has_typeset_minus).as_py():
        fields = pc.if_else(has_typeset_minus, pc.utf8_replace_slice(fields, 0, 1, "-"), fields)
    is_quoted = pc.and_(pc.starts_with(fields, '"'), pc.ends_with(fields, '"'))  # a space came before the quote
    if pc.any(is_quoted).as_py():
        fields = pc.if_else(is_quoted, pc.utf8_slice_codeunits(fields, 1, -1), fields)
    if pc.any(pc.starts_with(fields, '="')).as_py():  # how a code keeps its zeros in Excel
        fields = pc.replace_substring_regex(fields, r'^="([^"]*)"$', r"\1")
    return fields
