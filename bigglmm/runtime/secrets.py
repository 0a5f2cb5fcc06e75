"""Keeps passwords, keys and signatures out of whatever is shown or stored."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator, Mapping

_USER = re.compile(r"(?<=://)[^/\s]*@")
_PART = r"(?:[^\s'\"]|'(?=[\w&%=]))*"  # an apostrophe may be part of a query, or close the quotes around its URL
_QUERY = re.compile(rf"(://[^\s?'\"]*)\?(?=[^\s\"]*=){_PART}")
_LINK = r"(?:(?!::[\w+]+:[:/]).)*"  # up to the next link of a chain
# A password that should have been escaped. What follows the colon is no port, and what precedes it no name of Amazon's.
_LOOSE = re.compile(rf"(?<=://)(?!arn:)[^/:@\[]*:(?!:|\d+[/?#])[^/?#@]*[/?#]{_LINK}@")
_PRIVATE = re.compile(rf"{_LOOSE.pattern}|(?<=://)[^/:]*:[^/]*@|\?{_LINK}={_LINK}")
_SIGNING = re.compile(
    r"x-(amz|goog)-.*|.*(signature|token|credential|key-?(pair-)?id)|expires|policy|sig|s[eptvr]|spr|sk\w\w?", re.I
)
_PUBLIC = re.compile(r"endpoint|region|host|port|mode|anon|style|protocol", re.IGNORECASE)
_SHORTEST = 4  # a shorter value is no secret, and would blot out ordinary words


_seen: deque[str] = deque(maxlen=64)


def notice(url: str) -> None:
    """Remembers a URL's private parts, which a library may quote where no pattern can tell where they end."""
    _seen.extend([part for part in _PRIVATE.findall(url) if part not in _seen])


def has_loose_password(url: str) -> bool:
    return _LOOSE.search(url) is not None


def unsigned_query(url: str) -> list[str]:
    """The parts of its query that may choose what it gives. A signature is renewed while the file stays."""
    return [part for part in url.partition("?")[2].split("&") if not _SIGNING.fullmatch(part.partition("=")[0])]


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
