"""Finding the data files behind a path, glob or URL, with the keys of their Hive folders."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from bigglmm.arrays import Ints
from bigglmm.errors import BigGLMMError, Note, examples, suggest
from bigglmm.runtime import store
from bigglmm.runtime.retries import retried, status_of
from bigglmm.runtime.secrets import redact, unsigned_query
from bigglmm.sources import lakes, remote
from bigglmm.sources.partitions import Stamp
from bigglmm.sources.walking import walk, web_pages

PARQUET = (".parquet", ".parq", ".pq")
COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_DELIMITED = (".csv", ".tsv", ".tab")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_PAPERS = re.compile(r"(readme|licen[cs]e|notice|changelog)\b", re.IGNORECASE)


@dataclass(frozen=True)
class File:
    """listing: tells this look at the file from earlier ones. deleted: the rows that its table no longer holds."""

    path: str = field(repr=False)
    stamp: Stamp
    keys: Mapping[str, str | None] = field(default_factory=dict)
    options: store.Options = field(default=None, repr=False)
    listing: str = field(default_factory=lambda: os.urandom(8).hex(), repr=False, compare=False)
    deleted: Ints | None = field(default=None, repr=False, compare=False)

    @property
    def mark(self) -> tuple[object, ...]:
        """What changes whenever its rows do."""
        return (
            self.name,
            self.stamp,
            *([] if self.deleted is None else [hashlib.sha256(self.deleted.tobytes()).hexdigest()]),
        )

    @property
    def origin(self) -> tuple[object, ...]:
        """Its mark, with any query that chose it. This may hold a secret, so keep only a digest of it."""
        asked = [*unsigned_query(self.path), (self.options or {}).get("params")] if store.is_url(self.path) else []
        return *self.mark, *filter(None, asked)

    @property
    def name(self) -> str:
        return redact(self.path, self.options) if store.is_url(self.path) or self.options else self.path

    @contextmanager
    def opened(self, ranges: Sequence[tuple[int, int]] = ()) -> Iterator[pa.NativeFile]:
        """Refuses a file that is no longer the one that was listed. ranges: the bytes that will be read, if known."""
        with self.refusing():
            try:
                is_copy = False
                if store.is_url(self.path):
                    size = None if self.stamp[0] is None else int(self.stamp[0])
                    file, is_copy = remote.open_file(self.path, self.options, size, self.listing)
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
        try:
            same = _stamp(self.path, self.options) == self.stamp
        except FileNotFoundError as error:
            if error.__cause__ is not None and status_of(error.__cause__) in (401, 403):
                raise error.__cause__ from None
            same = False
        if not same:
            raise BigGLMMError(f"{self.name} changed during the run. Run again once the files are complete.")

    def is_parquet(self) -> bool:
        if _plain(self.path).lower().endswith(PARQUET):
            return True
        if self.stamp[0] == 0:
            return False
        with self.opened() as handle:
            return handle.read(4) == b"PAR1"


def _plain(path: str) -> str:
    """The part that names the file: without a web address's query, or the archive that holds it."""
    if not store.is_url(path):
        return path
    own = next((part for part in path.split("::") if "://" in part), path)
    return own.partition("?")[0] if own.startswith("http") else own


def _stamp(path: str, options: store.Options) -> Stamp:
    if store.is_url(path):
        system, name = remote.system_of(path, options)
        return remote.stamp_from(retried(system.info, name))
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _hidden(relative: str) -> bool:
    *folders, name = relative.split("/")
    inside = any(part.startswith(("_", ".")) and "=" not in part for part in folders)
    return inside or name.startswith(("_", ".")) or name.endswith((".crc", "$folder$"))


def _list_store(path: str, options: store.Options) -> tuple[str, dict[str, Stamp]]:
    system, name = remote.system_of(path, options)
    web = remote.is_web(system)
    tops: dict[str, Any] = {name: {}}
    if glob.has_magic(name) and not web:
        tops = retried(system.glob, name, detail=True)
    elif not (web and _plain(path).endswith("/")):
        try:
            # A console makes a folder as an empty object of the same name.
            if (info := retried(system.info, name))["type"] == "file" and (web or info["size"]):
                return _plain(path), {path: remote.stamp_from(info)}
        except FileNotFoundError as error:
            if web and error.__cause__ is not None and status_of(error.__cause__) != 404:
                raise error.__cause__ from None
    if web:
        top, links = web_pages(system, name, _hidden)
        return top, {link: _stamp(link, options) for link in links}
    found: dict[str, Any] = {}
    one_by_one = not getattr(type(system), "async_impl", False) and "::" not in path
    for top, info in tops.items():
        if info.get("type") == "file":
            found[top] = info
        else:
            found |= dict(walk(system, top, (), _hidden)) if one_by_one else retried(system.find, top, detail=True)
    own = _plain(path).rstrip("/")
    prefix = own.removesuffix(name.rstrip("/")) if own.endswith(name.rstrip("/")) else system.unstrip_protocol("")
    head, _, tail = path.partition(_plain(path))
    files = (
        key
        for key, info in found.items()
        if not key.endswith("/") and (info.get("size") != 0 or "." in key.rpartition("/")[2])
    )
    return _root(prefix + name), {head + prefix + key + tail: remote.stamp_from(found[key]) for key in files}


def _list(path: str, options: store.Options) -> tuple[str, dict[str, Stamp]]:
    """The part of the path before any pattern, and the stamp of each file below it."""
    if store.is_url(path):
        return _list_store(path, options)
    literal = os.path.exists(path)
    paths = []
    for top in [path] if literal else glob.glob(path, recursive=True):
        paths += [top] if os.path.isfile(top) else []
        for folder, _, names in os.walk(top, followlinks=True, onerror=_raise if os.path.isdir(top) else None):
            paths += [os.path.join(folder, name) for name in names]
    root = path if literal else _root(path)
    return root, {p: _stamp(p, None) for p in paths if p == path or not _hidden(_below(root, p))}


def _raise(error: OSError) -> None:
    raise error


def _root(pattern: str) -> str:
    head = re.split(r"[*?[]", pattern, maxsplit=1)
    return pattern if len(head) == 1 else head[0][: max(head[0].rfind("/"), head[0].rfind(os.sep))]


def _below(root: str, path: str) -> str:
    return path[len(root) :].replace(os.sep, "/").strip("/")


def _keys(path: str) -> dict[str, str | None]:
    pairs = (part.partition("=") for part in re.split(r"[/\\]", path)[:-1] if "=" in part)
    return {unquote(key): None if value == _NULL_KEY else unquote(value) for key, _, value in pairs}


def _natural(path: str) -> list[int | str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", path))] + [
        -1,
        path,
    ]


def discover(paths: Sequence[store.Location], options: store.Options) -> tuple[list[File], list[File]]:
    """The Parquet files and the text files, each once and in a fixed order."""
    files: dict[str, File] = {}
    named = set()
    for given in paths:
        path = store.absolute(given)
        with store.refusing("list", path, options):
            root, stamps = _list(path, options)
        kept = [p for p in stamps if p == path or not _hidden(_below(root, _plain(p)))]
        is_folder = kept and kept != [path] and "::" not in path and not path.startswith("http")
        live = lakes.sift(root, kept, stamps, options) if is_folder else {}
        kept = [p for p in kept if p not in live or live[p] is not None]
        if not kept:
            raise BigGLMMError(redact(_nothing(os.fspath(given), path), options))
        named |= {path} & set(kept)
        for found in kept:
            identity = found if store.is_url(found) else os.path.realpath(found)
            keys, deleted = live.get(found) or (_keys(_plain(found)), None)
            files.setdefault(identity, File(found, stamps[found], keys, options, deleted=deleted))
    ordered = sorted(files.values(), key=lambda file: _natural(file.path))
    parquet = [file for file in ordered if file.is_parquet()]
    if parquet and all(file.stamp[0] == 0 for file in parquet):
        raise BigGLMMError(f"{parquet[0].name} is empty. Write it again.")
    known = {file.path for file in parquet}
    text = [f for f in ordered if f.path not in known and (f.path in named or _looks_delimited(f, not parquet))]
    if parquet and (text := sorted(text, key=lambda file: file.path not in named)) and text[0].path in named:
        raise BigGLMMError(
            f"The data mixes Parquet ({parquet[0].name}) and text ({text[0].name}). "
            "Name one kind with a pattern, such as folder/*.parquet."
        )
    if not parquet and not text:
        raise BigGLMMError(f"There is no Parquet or CSV file in {redact(paths[0], options)}. Check the path.")
    return parquet, text


def _looks_delimited(file: File, alone: bool) -> bool:
    name = os.path.basename(_plain(file.path)).lower()
    stem, suffix = os.path.splitext(name)
    if suffix in COMPRESSED:
        suffix = os.path.splitext(stem)[1]
    if _PAPERS.match(name):
        return False
    return suffix in _DELIMITED or (alone and suffix in ("", ".txt", ".dat"))


def _nothing(given: str, path: str) -> str:
    if store.is_url(path) or glob.has_magic(path) or os.path.isdir(path):
        return f"There are no data files at {given}. Check the path."
    folder, name = os.path.split(path)
    hint = suggest(name, os.listdir(folder)) if os.path.isdir(folder) else ""
    return f"{given} does not exist.{hint} Check the path."


def empty_notes(files: Sequence[File]) -> list[Note]:
    return [Note(f"Empty files were passed over: {examples(file.name for file in files)}.")] * bool(files)
