"""Text as people save it: compression, encodings, separators and title rows."""

from __future__ import annotations

import codecs
import io
import re
from collections import Counter
from collections.abc import Collection
from typing import IO, NamedTuple

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.files import LegacyEncoding
from bigglmm.io.rows import margins

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEAD_LINES = 200
MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", ".", "\\N", "NaT")
LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


def decompressed(handle: IO[bytes], place: str) -> IO[bytes]:
    """A stream of the file's contents, whatever its name says of its compression."""
    magic = handle.read(10)
    handle.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return pa.CompressedInputStream(handle, "gzip")
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(handle, "zstd")
    if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        import bz2

        return bz2.open(handle)
    if magic.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.open(handle)
    if magic.startswith(b"PK\x03\x04"):
        import zipfile

        archive = zipfile.ZipFile(handle)
        names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
        if len(names) == 1:
            return archive.open(names[0])
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BigGLMMError(f"{place} is a spreadsheet or an archive of several files. Save it as one CSV.")
    return handle


def guess_encoding(head: bytes, given: str | None, place: str) -> str:
    if given is not None:
        try:
            "".encode(given)
        except (LookupError, ValueError):
            raise BigGLMMError(f'There is no encoding {given!r}. Try "utf-8" or "cp1252".') from None
        return codecs.lookup(given).name.removesuffix("-sig")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 5 and min(even, odd) <= len(head) // 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise BigGLMMError(f"{place} is neither text nor Parquet. Save it as CSV or Parquet.")
    return "utf-8"


def undecodable(place: str, encoding: str) -> BigGLMMError:
    return BigGLMMError(f"{place} is not valid {encoding} text. Name its encoding with encoding=.")


def decode(data: bytes, place: str, given: str | None = None) -> tuple[str, list[Finding]]:
    """A small file's text, with plain line ends."""
    encoding = guess_encoding(data, given, place)
    notes: list[Finding] = []
    try:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            if given is not None or encoding != "utf-8":
                raise
            text, notes = data.decode("cp1252"), [LegacyEncoding(place)]
    except UnicodeError:
        raise undecodable(place, encoding) from None
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a")), notes


class Header(NamedTuple):
    """lines: how many come before the first row. sep: a space stands for any run of blanks.
    quoted: the columns that are in quotes without need, in a file where others are not. units: a line of them, if any.
    """

    sep: str
    names: list[str]
    lines: int
    quoted: frozenset[int] = frozenset()
    units: str = ""


def squeeze(text: str) -> str:
    """Columns aligned with blanks, as fields with one space between them."""
    runs = re.sub(r'("[^"\r\n]*")|[ \t]+', lambda match: match[1] or " ", text)
    return re.sub(r"(?m)^ | (?=\r|$)", "", runs)


def rows_in(lines: list[str], sep: str) -> list[tuple[int, list[str]]]:
    """Returns the filled rows, each with the number of its last line."""
    text = squeeze("".join(lines)) if sep == " " else "".join(lines)
    return margins.rows_of(io.StringIO(text, newline=""), sep)


def _without_notes(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Returns the rows less any single fields at their end, which in a short file may outnumber the table's rows."""
    wide = [j for j, (_, row) in enumerate(rows) if len(row) > 1]
    return rows[: wide[-1] + 1] if len(wide) > 2 and 2 * len(wide) > wide[-1] else rows


def _lower_header(rows: list[tuple[int, list[str]]]) -> tuple[int, list[str]]:
    """The second row, if the first has gaps as merged cells leave them, and the second holds only new words."""
    if len(rows) < 4 or all(rows[0][1][1:]) or len(rows[0][1]) != len(words := rows[1][1]) or not all(words):
        return rows[0]
    is_new = not any(word in row for _, row in rows[2:] for word in words)
    return rows[
        is_new and all(any(map(str.isalpha, word)) for word in words) and not any(map(str.isdigit, "".join(words)))
    ]


def find_header(head: str, sep: str | None, wanted: Collection[str], place: str) -> Header:
    lines = [match[0] for match, _ in zip(LINE.finditer(head), range(_HEAD_LINES), strict=False)]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        sep, lines[0] = sep or declared[1], "\n"
    folded = {name.casefold() for name in wanted}

    def count_wanted(row: list[str]) -> int:
        return len(folded & set(map(str.casefold, row)))

    best: tuple[tuple[float, ...], Header] | None = None
    for candidate in _SEPARATORS if sep is None else (sep,):
        if not (rows := _without_notes(rows_in(lines, candidate))):
            continue
        counts = Counter(len(row) for _, row in rows)
        width = max(counts, key=lambda size: (counts[size], size))
        end, names = max(rows[:50], key=lambda row: count_wanted(row[1]))
        if not (matches := count_wanted(names)):
            filled = sum(any(row[j] for _, row in rows if len(row) == width) for j in range(width))
            full = (row for row in rows if len(row[1]) == width and 2 * sum(map(bool, row[1])) > filled)
            end, names = next((row for row in full if not row[1][0].startswith("#")), rows[0])
            end, names = _lower_header([row for row in rows if row[0] >= end])
        after = [len(row) for line, row in rows if line > end]
        if after and set(after) == {len(names) + 1}:  # R writes no name above its row names
            spare = not any(row[-1] for line, row in rows if line > end)
            names = [*names, ""] if spare else ["", *names]
        regular = after.count(len(names)) >= 0.9 * len(after)
        score = (matches, len(names) > 1 and regular, len(names) > 1 and candidate != " ")
        if best is None or score > best[0]:
            best = score, Header(candidate, names, end)
    if best is None:
        raise BigGLMMError(f"{place} is empty. Give a file with a header and rows.")
    header = best[1]
    below = rows_in(lines[header.lines :][:40], header.sep)
    if below and margins.is_units(below[0][1], [row for _, row in below[1:]], MISSING):
        header = header._replace(lines=header.lines + below[0][0], units=header.sep.join(below[0][1]))
    return header._replace(quoted=_quoted(lines[header.lines :][:-1] or lines[-1:], header))


def _quoted(lines: list[str], header: Header) -> frozenset[int]:
    sep, quoted, bare = re.escape(header.sep), set(), set()
    for line in lines:
        fields = re.findall(rf'("(?:[^"]|"")*+"|[^{sep}]*+)(?:{sep}|\Z)', line.rstrip("\r\n") + header.sep)[:-1]
        for j, field in enumerate(fields if len(fields) == len(header.names) else ()):
            if field.startswith('"'):
                quoted |= {j} if header.sep not in field else set()
            elif field.strip() not in MISSING:
                bare.add(j)
    return frozenset(quoted - bare if bare else ())
