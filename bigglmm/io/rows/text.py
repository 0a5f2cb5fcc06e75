"""From a file's bytes to its text: compression and encodings."""

from __future__ import annotations

import codecs
import re
import zipfile
from typing import IO

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.files import LegacyEncoding

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", ".", "\\N", "NaT")
LEGACY = "cp1252"
END_OF_FILE = "\x1a"  # with which programs for DOS end a file

# Names are no guide to compression: a web server may unpack a .gz on its way, and the parts of a folder may have none.
_SIGNATURES = {"gzip": rb"\x1f\x8b", "zstd": rb"\x28\xb5\x2f\xfd", "bz2": rb"BZh.1AY&SY", "xz": rb"\xfd7zXZ"}
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# In order of preference. Left to choose among all code pages, the library reads most short Western tables as cp1250.
_ENCODINGS = ["ascii", "utf_8", "utf_32", "utf_16", LEGACY, "utf_16_le", "utf_16_be"]


def decompressed(handle: IO[bytes], place: str) -> IO[bytes]:
    """Return a stream of a file's contents, whatever its name says of its compression."""
    magic = handle.read(10)
    handle.seek(0)
    codec = next((name for name, signature in _SIGNATURES.items() if re.match(signature, magic)), None)
    if codec == "xz":  # which Arrow lacks
        import lzma

        return lzma.open(handle)
    if codec is not None:
        return pa.CompressedInputStream(handle, codec)
    if magic.startswith(_ZIP):
        archive = zipfile.ZipFile(handle)
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) == 1:
            return archive.open(members[0])
    if magic.startswith((_ZIP, _OLD_EXCEL)):
        raise BigGLMMError(f"{place} is a spreadsheet or an archive of several files. Save it as one CSV.")
    return handle


def encoding_of(data: bytes, given: str | None, place: str) -> str:
    """Return Python's name for the encoding that the user gave, or else for the one that some bytes are in."""
    if given is not None:
        try:
            "".encode(given)
        except (LookupError, ValueError):
            raise BigGLMMError(f'There is no encoding {given!r}. Try "utf-8" or "cp1252".') from None
        return codecs.lookup(given).name.removesuffix("-sig")
    from charset_normalizer import from_bytes

    # The library's measure of how much a reading looks like prose is switched off, since a table does not.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=float("inf"), preemptive_behaviour=False)
    tables = [match.encoding for match in matches if _could_be_a_table(str(match), match.encoding)]
    if not tables and b"\0" in data:
        raise BigGLMMError(f"{place} is neither text nor Parquet. Save it as CSV or Parquet.")
    if not tables:
        raise undecodable(place, LEGACY)
    return codecs.lookup(min(tables, key=_ENCODINGS.index)).name


def _could_be_a_table(text: str, encoding: str) -> bool:
    """Almost any bytes are valid UTF-16, but only the right reading of a table has a line break."""
    head = text[:1000]
    return "\0" not in head and (not encoding.startswith("utf_16_") or "\n" in text or "\r" in text)


def undecodable(place: str, encoding: str) -> BigGLMMError:
    return BigGLMMError(f"{place} is not valid {encoding} text. Name its encoding with encoding=.")


def decode(data: bytes, place: str, given: str | None = None) -> tuple[str, list[Finding]]:
    """Return a small file's text with plain line ends, and a note if it was taken to be in the legacy code page."""
    encoding = encoding_of(data, given, place)
    try:
        text = data.decode(encoding)
    except UnicodeError:
        raise undecodable(place, encoding) from None
    notes: list[Finding] = [LegacyEncoding(place)] if given is None and encoding == LEGACY else []
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip(END_OF_FILE)), notes
