"""Keeps passwords, keys and signatures out of whatever is shown or stored."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*")
_PUBLIC = re.compile(r"endpoint|region|host|port|mode|anon|style|protocol", re.IGNORECASE)
_SHORTEST = 4  # a shorter value is no secret, and would blot out ordinary words


def redact(text: object, storage_options: Mapping[str, object] | None = None) -> str:
    """The text without the user names, passwords and queries of its URLs, or the values of the options."""
    shown = str(text)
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
