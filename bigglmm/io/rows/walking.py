"""The files below a folder, on a disk, in a store, in an archive or on a web server.

Both `glob` and fsspec pass over a folder that cannot be listed, and so over its rows. Here that is an error.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

from bigglmm.io.files import store
from bigglmm.io.files.retries import retried, status_of, transient
from bigglmm.io.files.systems import file_system
from bigglmm.io.rows import remote, web
from bigglmm.io.rows.partitions import Stamp

T = TypeVar("T")
R = TypeVar("R")

_REPEATS = 5  # of one name in a path; any more show links that lead in a circle


class FolderEntry(NamedTuple):
    """A file or a folder within a folder. stamp: None if the listing does not give it."""

    name: str
    path: str
    is_folder: bool
    stamp: Stamp | None = None


def bare_path(path: str) -> str:
    """Return a path as its folders and its file are named: without a login, a query, escapes or an archive."""
    if not store.is_url(path):
        return path.replace(os.sep, "/")
    name, _ = store.split(path)
    if store.is_web(path):
        return unquote(re.sub(r"://[^/]*@", "://", name, count=1))
    return name if "::" in path else re.sub(r"://[^/]*@", "://", name, count=1)


def details(url: str, options: store.Options) -> dict[str, Any]:
    """Return what the store says of a file now."""
    system, name = remote.system_of(url, options)
    try:
        return retried(system.info, name)
    except FileNotFoundError as error:
        # fsspec reports any failure of a web server as a missing file.
        if store.is_web(url) and error.__cause__ is not None and status_of(error.__cause__) != 404:
            raise error.__cause__ from None
        raise


def stamp_of(path: str, options: store.Options) -> Stamp:
    """Return a file's size, and its time or tag, as they are now."""
    if store.is_url(path):
        return remote.stamp_from(details(path, options))
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def is_index_page(info: dict[str, Any]) -> bool:
    """Return whether a web address led to a folder's page, as it does when the final slash is left out."""
    return info.get("mimetype") == "text/html" and urlsplit(info.get("url", "")).path.endswith("/")


def _is_hidden(names: Sequence[str], *, is_folder: bool) -> bool:
    """Return whether a path below the top is a writer's record or unfinished work, and so holds no rows."""
    folders = names if is_folder else names[:-1]
    if any(name.startswith(("_", ".")) and "=" not in name for name in folders):
        return True
    return not is_folder and (names[-1].startswith(("_", ".")) or names[-1].endswith((".crc", "$folder$")))


def _matches(names: Sequence[str], pattern: Sequence[str], *, is_folder: bool) -> bool:
    """Return whether a path is at or below a match, or is a folder that may hold one.

    names: the parts of the path below the top folder. pattern: the parts of the glob, of which `**` is any depth.
    """
    if not pattern or not names:
        return not pattern or is_folder
    if pattern[0] == "**":
        matches_no_folder = _matches(names, pattern[1:], is_folder=is_folder)
        return matches_no_folder or _matches(names[1:], pattern, is_folder=is_folder)
    return fnmatch(names[0], pattern[0]) and _matches(names[1:], pattern[1:], is_folder=is_folder)


def split_pattern(path: str) -> tuple[str, list[str]]:
    """Return the folder before any pattern, and the pattern's parts, one for each depth below it."""
    is_url = store.is_url(path)
    name, rest = store.split(path) if is_url else (path.replace(os.sep, "/"), "")
    if is_url and "://" not in name:  # zip::rows.zip is the whole archive
        name += "://"
    parts = name.split("/")
    for depth, part in enumerate(parts):
        is_server = is_url and depth == 2 and "::" not in rest
        exists = not is_url and os.path.exists("/".join(parts[: depth + 1]))  # a folder's name may have brackets
        if re.search(r"[*?[]", part) and not is_server and not exists:
            pattern = [part for part in parts[depth:] if part]
            if name.endswith("/"):  # only folders match
                pattern.append("*")
            if store.is_web(path):
                pattern = list(map(unquote, pattern))
            return "/".join(parts[:depth]) + "/" + rest, pattern
    return name + rest if is_url else path, []


def would_find(path: str, file: str) -> bool:
    """Return whether reading a folder or a pattern would take in a file, which need not exist yet."""
    top, pattern = split_pattern(path)
    spellings = [(top, file)]
    if not store.is_url(top) and not store.is_url(file):
        spellings.append((os.path.realpath(top), os.path.realpath(file)))
    for folder, place in spellings:
        above = bare_path(folder).rstrip("/") + "/"
        names = bare_path(place).removeprefix(above).split("/")
        is_below = bare_path(place).startswith(above) and "::" not in folder
        if is_below and not _is_hidden(names, is_folder=False) and _matches(names, pattern, is_folder=False):
            return True
    return False


class Folders:
    """Lists each folder once, and remembers what it held."""

    def __init__(self, options: store.Options) -> None:
        self.options = options
        self._listed: dict[tuple[str, str], list[FolderEntry]] = {}

    @staticmethod
    def _key(folder: str) -> tuple[str, str]:
        archive = folder.partition("::")[2] if store.is_url(folder) else ""
        return bare_path(folder).rstrip("/"), archive

    def listed(self, folder: str) -> list[FolderEntry] | None:
        """Return a folder's entries if it has been listed already."""
        return self._listed.get(self._key(folder))

    def entries(self, folder: str) -> list[FolderEntry]:
        """Return a folder's entries, listing it unless that has been done."""
        entries = self.listed(folder)
        if entries is None:
            if store.is_web(folder):
                entries = self._on_the_web(folder)
            elif store.is_url(folder):
                entries = self._in_a_store(folder)
            else:
                with os.scandir(folder) as names:
                    entries = [FolderEntry(entry.name, os.path.normpath(entry.path), entry.is_dir()) for entry in names]
            self._listed[self._key(folder)] = entries
        return entries

    def _in_a_store(self, folder: str) -> list[FolderEntry]:
        """Return the entries of a folder in a store or an archive, without the empty objects that stand for folders."""
        system, inner = file_system(folder, self.options)
        system.invalidate_cache(inner)
        entries = []
        for info in retried(system.ls, inner, detail=True):
            name = info["name"].rstrip("/").rpartition("/")[2]
            is_folder = info["type"] == "directory"
            # A console or Hadoop makes a folder as an empty object, which is listed too.
            is_mark = not is_folder and info.get("size") == 0 and "." not in name
            if info["name"].strip("/") != inner.strip("/") and not is_mark:
                if not is_folder and not system.async_impl:  # these may spell a time differently when they list
                    info = retried(system.info, info["name"])
                entries.append(FolderEntry(name, store.join(folder, name), is_folder, remote.stamp_from(info)))
            elif info.get("StorageClass") == "DIRECTORY" and info["name"] == f"{inner}/":
                raise OSError(f"some of its keys have a doubled slash after {inner}, so give a list of them")
        return entries

    def _on_the_web(self, folder: str) -> list[FolderEntry]:
        """Return the entries that a folder's index page links to. A link that may be a folder's is probed."""
        address, query = store.split(folder)
        address = address.rstrip("/") + "/"
        system, _ = file_system(folder, self.options)
        entries: dict[str, FolderEntry] = {}
        for below, link_query in web.index_page(system, address + query).items():
            name = unquote(below).rstrip("/")
            if {"", ".", ".."} & set(name.split("/")):
                continue
            is_folder = below.endswith("/")
            # Servers escape the sign in a Hive folder's name.
            path = address + re.sub("%3[dD]", "=", below) + (f"?{link_query}" if link_query else query)
            if not is_folder and ("." not in name or "=" in name.rpartition("/")[2]):
                is_folder = is_index_page(self.probe(path) or {})
            entries.setdefault(name, FolderEntry(name, path, is_folder))
        return list(entries.values())

    def probe(self, url: str) -> dict[str, Any] | None:
        """Return the details of something that may well be absent, or that the user may not be allowed to see."""
        try:
            return details(url, self.options)
        except Exception as error:  # each store's client raises its own
            if transient(error):
                raise
            return None

    def _each(self, action: Callable[[T], R], items: Iterable[T], top: str) -> list[R]:
        """Apply an action to each item, several at a time where the store allows that."""
        if not store.is_url(top) or "::" in top or not getattr(file_system(top, self.options)[0], "async_impl", False):
            return list(map(action, items))
        with ThreadPoolExecutor(16) as pool:  # the time goes in waiting
            return list(pool.map(action, items))

    def walk(self, top: str, pattern: Sequence[str]) -> dict[str, Stamp]:
        """Return the stamp of each file below a folder that matches the pattern; none if the folder is absent."""
        try:
            self.entries(top)
        except (FileNotFoundError, NotADirectoryError):
            return {}
        # Go down one depth at a time. Files and folders are both kept under the parts of their paths below the top.
        files: dict[tuple[str, ...], FolderEntry] = {}
        level: dict[tuple[str, ...], str] = {(): top}
        while level:
            deeper: dict[tuple[str, ...], str] = {}
            for above, entries in zip(level, self._each(self.entries, level.values(), top), strict=True):
                for entry in entries:
                    names = (*above, *entry.name.split("/"))
                    is_match = _matches(names, pattern, is_folder=entry.is_folder)
                    if not is_match or _is_hidden(names, is_folder=entry.is_folder):
                        continue
                    if entry.is_folder and names.count(names[-1]) > _REPEATS:
                        raise OSError(f"its folder {entry.name!r} lies within itself, as when a link leads in a circle")
                    if entry.is_folder:
                        deeper[names] = entry.path
                    else:
                        files.setdefault(names, entry)
            level = deeper
        stamps = self._each(lambda entry: entry.stamp or stamp_of(entry.path, self.options), files.values(), top)
        return {entry.path: stamp for entry, stamp in zip(files.values(), stamps, strict=True)}
