"""Keeps passwords, keys and signatures out of whatever is shown or stored."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator, Mapping

_USER = re.compile(r"(?<=://)[^/\s]*@")
_PART = r"(?:[^\s'\"]|'(?=[\w&%=]))*"  # an apostrophe may be part of a query, or close the quotes around its URL
_QUERY = re.compile(rf"(://[^\s?'\"]*)\?(?=[^\s\"]*=){_PART}")
_PRIVATE = re.compile(r"(?<=://)[^/:]*:[^/]*@|\?(?:(?!::).)*=(?:(?!::).)*")
_PUBLIC = re.compile(r"endpoint|region|host|port|mode|anon|style|protocol", re.IGNORECASE)
_SHORTEST = 4  # a shorter value is no secret, and would blot out ordinary words


_seen: deque[str] = deque(maxlen=64)


def notice(url: str) -> None:
    """Remembers a URL's private parts, which a library may quote where no pattern can tell where they end."""
    _seen.extend([part for part in _PRIVATE.findall(url) if part not in _seen])


def redact(text: object, storage_options: Mapping[str, object] | None = None) -> str:
    """The text without the user names, passwords and queries of its URLs, or the values of the options."""
    shown = str(text)
    for part in sorted(_seen, key=len, reverse=True):
        shown = shown.replace(part, "")
    for secret in sorted(_secrets(storage_options), key=len, reverse=True):
        shown = shown.replace(secret, "***")
    return _QUERY.sub(r"\1", _USER.sub("", shown))


def _secrets(value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, part in value.items():
            if not _PUBLIC.search(str(name)):
                yield from _secrets(part)
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _secrets(part)
    elif isinstance(value, str) and len(value) >= _SHORTEST:
        yield value
