"""The files below a folder of a store that lists one folder at a time. fsspec would pass over those that fail."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from bigglmm.runtime.retries import retried

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


def _matches(names: Sequence[str], pattern: Sequence[str], is_folder: bool) -> bool:
    """Whether it is at or below a match, or is a folder that may hold one."""
    if not pattern or not names:
        return not pattern or is_folder
    if pattern[0] == "**":
        return _matches(names, pattern[1:], is_folder) or _matches(names[1:], pattern, is_folder)
    return fnmatchcase(unquote(names[0]), unquote(pattern[0])) and _matches(names[1:], pattern[1:], is_folder)


def walk(
    system: AbstractFileSystem, top: str, pattern: Sequence[str], hidden: Callable[[str], bool]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each file with its details; none if the top is absent. pattern: for the names below it, one for each depth."""
    root, waiting, seen = top.rstrip("/") + "/", [top], set()
    while waiting:
        try:
            entries = retried(system.ls, folder := waiting.pop(), detail=True)
        except FileNotFoundError:
            if folder is top:
                return
            raise
        for entry in entries:
            name, is_folder = entry["name"], entry["type"] == "directory"
            below = name.removeprefix(root).rstrip("/")
            # A web page also links to its own sortings, its parent and itself.
            if below in seen or not name.startswith(root) or re.search(r"^$|(^|/)([?#]|\.\.?(/|$))", below):
                continue
            seen.add(below)
            if hidden(unquote(below) + "/" * is_folder) or not _matches(below.split("/"), pattern, is_folder):
                continue
            if is_folder:
                waiting.append(name)
            else:
                yield name, entry


def web_pages(system: AbstractFileSystem, url: str, hidden: Callable[[str], bool]) -> tuple[str, list[str]]:
    """The folder before any pattern, and the files below it that match."""
    server, names = url.split("/")[:3], url.split("/")[3:]
    first = next((j for j, name in enumerate(names) if re.search(r"[*[]", name)), len(names))
    top = "/".join([*server, *names[:first], *[""] * (first < len(names))])
    links = (link for link, _ in walk(system, top, [*filter(None, names[first:])], hidden))
    # Servers escape the sign in a Hive folder's name.
    return top, [top + re.sub("%3[dD]", "=", link.removeprefix(top)) for link in links]
