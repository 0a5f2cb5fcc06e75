"""Keeps passwords, keys and signatures out of whatever is shown or stored."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator, Mapping

# The login of a URL: all that stands between "://" and "@".
_LOGIN = re.compile(r"(?<=://)[^/\s]*@")
# The rest of a query within running text. An apostrophe may be part of it, or close the quotes around its URL.
_REST_OF_QUERY = r"(?:[^\s'\"]|'(?=[\w&%=]))*"
# A URL with a query that sets a parameter. The first group is the URL without the query.
_URL_WITH_QUERY = re.compile(rf"(://[^\s?'\"]*)\?(?=[^\s\"]*=){_REST_OF_QUERY}")
# All up to the next link of an fsspec chain, such as "::s3://".
_REST_OF_LINK = r"(?:(?!::[\w+]+:[:/]).)*"
# A login whose password has a /, ? or #. What follows the colon is no port, and what precedes it no name of Amazon's.
_UNESCAPED_LOGIN = re.compile(rf"(?<=://)(?!arn:)[^/:@\[]*:(?!:|\d+[/?#])[^/?#@]*[/?#]{_REST_OF_LINK}@")
# Within one whole URL, where spaces and quotes end nothing: such a login, any login with a password, or a query.
_PRIVATE_PART = re.compile(rf"{_UNESCAPED_LOGIN.pattern}|(?<=://)[^/:]*:[^/]*@|\?{_REST_OF_LINK}={_REST_OF_LINK}")

# The parameters of each kind of signed URL, under the one that holds the signature. Without it they are ordinary.
_SIGNING_PARAMETERS = {
    "x-amz-signature": r"x-amz-.*",
    "x-goog-signature": r"x-goog-.*",
    "signature": r"signature|expires|policy|key-pair-id|awsaccesskeyid|googleaccessid|x-amz-security-token",
    "sig": r"sig|s[eptvr]|spr|sk\w{1,3}",  # Azure's
}
_PUBLIC_OPTION = re.compile(r"endpoint|region|host|port|mode|anon|style|protocol", re.IGNORECASE)
_SHORTEST_SECRET = 4  # a shorter value is no secret, and would blot out ordinary words

_remembered_parts: deque[str] = deque(maxlen=64)


def remember_secrets(url: str) -> None:
    """Remember a URL's private parts, which a library may quote where no pattern can tell where they end."""
    new_parts = [part for part in _PRIVATE_PART.findall(url) if part not in _remembered_parts]
    _remembered_parts.extend(new_parts)


def has_unescaped_password(url: str) -> bool:
    """Tell whether a URL's password has a /, ? or #, which makes parsers take part of it for the host or the path."""
    return _UNESCAPED_LOGIN.search(url) is not None


def is_private(url: str) -> bool:
    """Tell whether a URL has a login or a query, either of which may be a credential."""
    return bool(_LOGIN.search(url) or _PRIVATE_PART.search(url))


def unsigned_query(url: str) -> list[str]:
    """Return the parameters of a URL's query that may choose what it gives.

    Those of a signature are left out, since a signature is renewed while the file stays the same.
    """
    _, _, query = url.partition("?")
    parameters = query.split("&")
    names = [parameter.partition("=")[0].lower() for parameter in parameters]
    if "sig" in names and "sv" not in names:  # Azure always states its version, so this is another server's scheme
        signing = "sig"
    else:
        signing = "|".join(_SIGNING_PARAMETERS[name] for name in names if name in _SIGNING_PARAMETERS)
    return [parameter for parameter, name in zip(parameters, names, strict=True) if not re.fullmatch(signing, name)]


def redact(text: object, storage_options: Mapping[str, object] | None = None) -> str:
    """Return the text without the user names, passwords and queries of its URLs, or the values of the options."""
    redacted = str(text)
    # The longest go first, since a short secret may be part of a longer one.
    for part in sorted(_remembered_parts, key=len, reverse=True):
        redacted = redacted.replace(part, "")
    for secret in sorted(_secret_values(storage_options), key=len, reverse=True):
        redacted = redacted.replace(secret, "***")
    redacted = _LOGIN.sub("", redacted)
    return _URL_WITH_QUERY.sub(r"\1", redacted)


def _secret_values(options: object) -> Iterator[str]:
    """Yield all text within nested options, except under names that are known to be public."""
    if isinstance(options, Mapping):
        for name, value in options.items():
            if not _PUBLIC_OPTION.search(str(name)):
                yield from _secret_values(value)
    elif isinstance(options, list | tuple):
        for value in options:
            yield from _secret_values(value)
    elif isinstance(options, str) and len(options) >= _SHORTEST_SECRET:
        yield options
