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
# The parameters of each kind of signed URL, under the one that holds the signature. Without it they are ordinary.
_SIGNING = {
    "x-amz-signature": r"x-amz-.*",
    "x-goog-signature": r"x-goog-.*",
    "signature": r"signature|expires|policy|key-pair-id|awsaccesskeyid|googleaccessid|x-amz-security-token",
    "sig": r"sig|s[eptvr]|spr|sk\w{1,3}",  # Azure's
}
_PUBLIC = re.compile(r"endpoint|region|host|port|mode|anon|style|protocol", re.IGNORECASE)
_SHORTEST = 4  # a shorter value is no secret, and would blot out ordinary words


_seen: deque[str] = deque(maxlen=64)


def remember_secrets(url: str) -> None:
    """Remembers a URL's private parts, which a library may quote where no pattern can tell where they end."""
    _seen.extend([part for part in _PRIVATE.findall(url) if part not in _seen])


def has_loose_password(url: str) -> bool:
    return _LOOSE.search(url) is not None


def is_private(url: str) -> bool:
    """Returns whether a URL has a login or a query, either of which may be a credential."""
    return bool(_USER.search(url) or _PRIVATE.search(url))


def unsigned_query(url: str) -> list[str]:
    """The parts of its query that may choose what it gives. A signature is renewed while the file stays."""
    parts = url.partition("?")[2].split("&")
    names = [part.partition("=")[0].lower() for part in parts]
    signing = [_SIGNING[name] for name in names if name in _SIGNING]
    if "sig" in names and "sv" not in names:  # Azure always states its version, so this is another server's scheme
        signing = ["sig"]
    return [part for part, name in zip(parts, names, strict=True) if not re.fullmatch("|".join(signing), name)]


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
