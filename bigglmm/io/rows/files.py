"""Finding the data files behind a path, glob or URL, with the keys of their Hive folders."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from bigglmm.arrays import Ints
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.findings import Finding, first_few
from bigglmm.findings.files import EmptyFiles, UnreadFiles
from bigglmm.io.files import store
from bigglmm.io.rows import lakes, remote
from bigglmm.io.rows.partitions import Stamp, respelled
from bigglmm.io.rows.walking import Folders, bare_path, details, is_index_page, split_pattern, stamp_of
from bigglmm.runtime.secrets import redact, unsigned_query

PARQUET = (".parquet", ".parq", ".pq")
COMPRESSED = (".gz", ".gzip", ".bz2", ".bzip2", ".xz", ".zst", ".zstd", ".zip")
_DELIMITED = (".csv", ".tsv", ".tab")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_DOCUMENTS = re.compile(r"(readme|licen[cs]e|notice|changelog)\b")
_UNREADABLE = re.compile(  # rows that are packed in a way that we cannot open, or that are still on their way
    r".*\.(csv|tsv|tab|txt|dat|parquet|parq|pq)\.(lz4|lzo|lzma|snappy|sz|deflate|br|z|7z|rar|tar|tar\.\w+|tgz|gpg|"
    r"part|partial|crdownload|download)|.*\.(parquet|parq|pq)\.(gz|bz2|xz|zst|zip)"
)
_OTHER_TABLES = re.compile(  # or the numbered pieces of one
    r"\.(xlsx?|ods|orc|avro|feather|arrow|jsonl|ndjson|psv|dta|sav|sas7bdat|rds|txt|dat|\d+)"
)

KeyValue: TypeAlias = str | pa.Scalar | None
"""A Hive folder's value as it is spelled, or the typed value in a Delta table's log."""


@dataclass(frozen=True)
class File:
    """A data file as it was listed.

    keys: the columns that its folders or its table give. options: for its store.
    listing: tells this look at the file from earlier ones. deleted: the rows that its table no longer holds.
    """

    path: str = field(repr=False)
    stamp: Stamp
    keys: Mapping[str, KeyValue] = field(default_factory=dict)
    options: store.Options = field(default=None, repr=False)
    listing: str = field(default_factory=lambda: os.urandom(8).hex(), repr=False, compare=False)
    deleted: Ints | None = field(default=None, repr=False, compare=False)

    @property
    def size(self) -> int | None:
        """Its length in bytes, if its store has said."""
        return None if self.stamp[0] is None else int(self.stamp[0])

    @property
    def mark(self) -> tuple[object, ...]:
        """A value that changes whenever its rows do: its name, its stamp and a digest of any deleted rows."""
        if self.deleted is None:
            return self.name, self.stamp
        return self.name, self.stamp, hashlib.sha256(self.deleted.tobytes()).hexdigest()

    @property
    def origin(self) -> tuple[object, ...]:
        """Its mark, with any query that chose it. This may hold a secret, so keep only a digest of it."""
        if not store.is_url(self.path):
            return self.mark
        query = [*unsigned_query(self.path), (self.options or {}).get("params")]
        return *self.mark, *filter(None, query)

    @property
    def name(self) -> str:
        """Its path without any secrets, for messages."""
        return redact(self.path, self.options) if store.is_url(self.path) or self.options else self.path

    @property
    def base_name(self) -> str:
        """The file's name without its folders, in lower case."""
        return bare_path(self.path).rpartition("/")[2].lower()

    def keys_as(self, wanted: Collection[str]) -> dict[str, KeyValue]:
        """Return its keys, under the wanted spellings of their names."""
        return dict(zip(respelled(list(self.keys), wanted), self.keys.values(), strict=True))

    @contextmanager
    def opened(self, ranges: Sequence[tuple[int, int]] = ()) -> Iterator[pa.NativeFile]:
        """Open it, or refuse if it has changed since it was listed. ranges: the bytes that will be read, if known."""
        with self.refusing():
            try:
                is_copy = False
                if store.is_url(self.path):
                    file, is_copy = remote.open_file(self.path, self.options, self.size, self.listing)
                    file.expect(ranges)
                    handle = pa.PythonFile(file, mode="r")
                else:
                    self._verify()
                    handle = pa.OSFile(self.path)
                with handle:
                    yield handle
            finally:
                if not is_copy:
                    self._verify()

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Turn any failure to read it into a refusal that names it."""
        try:
            yield
        except (BigGLMMError, MemoryError):
            raise
        except Exception as error:
            remedy = "If it is truncated or damaged, write it again or remove it."
            if store.is_url(self.path):
                remedy = f"Check the connection and the credentials. {remedy}"
            raise store.explained("read", self.path, self.options, error, remedy) from None

    def _verify(self) -> None:
        """Refuse the file if it is gone, or if its stamp is no longer the one that was listed."""
        try:
            same = stamp_of(self.path, self.options) == self.stamp
        except FileNotFoundError:
            same = False
        if not same:
            raise BigGLMMError(f"{self.name} changed during the run. Run again once the files are complete.")

    def is_parquet(self) -> bool:
        if self.base_name.endswith(PARQUET):
            return True
        if self.size == 0:
            return False
        with self.opened() as handle:
            return handle.read(4) == b"PAR1"


class DataFiles(NamedTuple):
    """The files behind some paths. others: those that are not read, though they may hold tables."""

    parquet: list[File]
    text: list[File]
    others: list[File]


def _stamp_if_file(path: str, options: store.Options) -> Stamp | None:
    """Return a file's stamp, or None for a folder and for a path where there is nothing."""
    if not store.is_url(path):
        return stamp_of(path, None) if os.path.isfile(path) else None
    if bare_path(path).endswith("/"):
        return None
    try:
        info = details(path, options)
    except FileNotFoundError:
        return None
    # A console makes a folder as an empty object of the same name.
    is_file = not is_index_page(info) if store.is_web(path) else info["type"] == "file" and info["size"] != 0
    return remote.stamp_from(info) if is_file else None


def _list(path: str, folders: Folders) -> dict[str, Stamp]:
    """Return the stamp of the file that a path names, or of each file in its folder or under its pattern."""
    top, pattern = split_pattern(path)
    stamp = None if pattern else _stamp_if_file(top, folders.options)
    return folders.walk(top, pattern) if stamp is None else {path: stamp}


def _hive_keys(path: str) -> dict[str, KeyValue]:
    """Return the value of each `name=value` folder in a path, with None for Hive's mark of a missing one."""
    pairs = (folder.partition("=") for folder in bare_path(path).split("/")[:-1] if "=" in folder)
    return {unquote(key): None if value == _NULL_KEY else unquote(value) for key, _, value in pairs}


def _natural_order(path: str) -> list[int | str]:
    """Return a key that sorts part.2 before part.10, and breaks ties by the path itself."""
    parts = re.split(r"([0-9]{1,18})", path)
    # The odd parts are the runs of digits. The -1 stands where a longer path has a number, so the two compare.
    return [*(int(part) if j % 2 else part for j, part in enumerate(parts)), -1, path]


def _part(path: str, tables: lakes.TableFinder, *, is_named: bool) -> lakes.TablePart | None:
    """Return what is known of a file from where it lies, or None if it is in a table that has dropped it."""
    # A link may lead into a table, and a table's own files may be links that lead out of it.
    for place in [path] if store.is_url(path) else [path, os.path.realpath(path)]:
        log = tables.log_of(place, is_named=is_named)
        if log is not None:
            return log.parts.get(bare_path(place))
    return lakes.TablePart(_hive_keys(path))


def _current_files(paths: Sequence[store.Location], options: store.Options) -> tuple[list[File], set[str]]:
    """Return each file once, less those that their table has dropped, and the paths that name a file outright."""
    store.require_one_server(options, paths)
    folders = Folders(options)
    tables = lakes.TableFinder(folders)
    files: dict[str, File] = {}
    named = set()
    for given in paths:
        path = store.absolute(given)
        with store.refusing("list", path, options):
            stamps = _list(path, folders)
            parts = {listed: _part(listed, tables, is_named=listed == path) for listed in stamps}
        if not stamps:
            raise BigGLMMError(redact(_no_files_message(os.fspath(given), path), options))
        if path in stamps:
            named.add(path)
        for listed, part in parts.items():
            if part is not None:
                identity = listed if store.is_url(listed) else os.path.realpath(listed)
                files.setdefault(identity, File(listed, stamps[listed], part.keys, options, deleted=part.deleted))
    if not files:
        raise BigGLMMError(
            f"{redact(paths[0], options)} is in a Delta table, but holds none of its current rows. Give the table's "
            "folder, or copy the files out of it."
        )
    return sorted(files.values(), key=lambda file: _natural_order(file.path)), named


def find_files(paths: Sequence[store.Location], options: store.Options) -> DataFiles:
    """Return the files behind some paths by their kinds, each once and in a fixed order."""
    files, named = _current_files(paths, options)
    parquet: list[File] = []
    rest: list[File] = []
    for file in files:
        if file.path not in named and _UNREADABLE.fullmatch(file.base_name) and not file.is_parquet():
            raise BigGLMMError(
                f"{file.name} seems to hold rows, but is unfinished or packed in a way that cannot be read. Unpack it, "
                "or name the other files with a pattern, such as folder/*.csv."
            )
        (parquet if file.is_parquet() else rest).append(file)
    if parquet and all(file.size == 0 for file in parquet):
        raise BigGLMMError(f"{parquet[0].name} is empty. Write it again.")
    # A file that is not Parquet is read as text if the user named it or its suffix says so.
    text: list[File] = []
    others: list[File] = []
    for file in rest:
        suffix = _suffix(file)
        if file.path in named and parquet:
            raise mixed_kinds(parquet[0], file)
        if file.path in named or suffix in _DELIMITED:
            text.append(file)
        elif _DOCUMENTS.match(file.base_name):
            continue
        elif not parquet and suffix in ("", ".txt", ".dat"):
            text.append(file)
        elif _OTHER_TABLES.fullmatch(suffix) or file.base_name.endswith(COMPRESSED):
            others.append(file)
    if not parquet and not text:
        raise BigGLMMError(f"There is no Parquet or CSV file in {redact(paths[0], options)}. Check the path.")
    _refuse_copies([file for file in text if file.path not in named and not parquet])
    return DataFiles(parquet, text, others)


def _refuse_copies(files: Sequence[File]) -> None:
    """Refuse a folder that holds a file both packed and unpacked, since its rows would count twice."""
    first: dict[str, File] = {}
    for file in files:
        stem, suffix = os.path.splitext(bare_path(file.path))
        unpacked = stem if suffix.lower() in COMPRESSED else stem + suffix
        other = first.setdefault(unpacked.removesuffix(".csv"), file)
        if other is not file and bare_path(other.path) != bare_path(file.path):
            raise BigGLMMError(
                f"{other.name} and {file.name} seem to be the same rows. Remove one, or name the files with a pattern."
            )


def discover(paths: Sequence[store.Location], options: store.Options) -> tuple[list[File], list[File]]:
    """Return the Parquet files and the text files behind some paths."""
    parquet, text, _ = find_files(paths, options)
    return parquet, text


def mixed_kinds(parquet: File, text: File) -> BigGLMMError:
    return BigGLMMError(
        f"The data mixes Parquet ({parquet.name}) and text ({text.name}). "
        "Name one kind with a pattern, such as folder/*.parquet."
    )


def _suffix(file: File) -> str:
    """Return the suffix that says what a file holds, which comes before any that says how it is packed."""
    stem, suffix = os.path.splitext(file.base_name)
    return os.path.splitext(stem)[1] if suffix in COMPRESSED else suffix


def _no_files_message(given: str, path: str) -> str:
    if store.is_url(path) or glob.has_magic(path) or os.path.isdir(path):
        return f"There are no data files at {given}. Check the path."
    folder, name = os.path.split(path)
    hint = suggest(name, os.listdir(folder)) if os.path.isdir(folder) else ""
    return f"{given} does not exist.{hint} Check the path."


def empty_notes(files: Sequence[File]) -> list[Finding]:
    return [EmptyFiles(first_few(file.name for file in files))] if files else []


def unread_notes(files: Sequence[File]) -> list[Finding]:
    """Return a warning about the files of a folder that were not read, if there are any."""
    if not files:
        return []
    return [UnreadFiles(first_few(file.name for file in files))]
