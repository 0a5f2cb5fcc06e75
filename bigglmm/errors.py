"""The package's error and warning, and the pieces from which their messages are made."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable
from itertools import islice
from typing import Any

_MAX_EXAMPLES = 5


class BigGLMMError(Exception):
    """A refusal. The message names the cause and the remedy."""


class BigGLMMWarning(UserWarning):
    """A result that needs the user's attention before it is trusted."""

    finding: Any = None
    """The `Finding` that was issued, with its `code` and its fields."""


def one_name(argument: str, given: object) -> str:
    """Return the name that an argument gives, as text or as a list of one. Anything else is refused."""
    names = [given]
    if isinstance(given, Iterable) and not isinstance(given, str | bytes):
        names = list(islice(given, _MAX_EXAMPLES + 1))
    if len(names) == 1 and isinstance(names[0], str):
        return str(names[0])
    if len(names) > 1 and all(isinstance(name, str) for name in names):
        raise BigGLMMError(f"{argument} takes one name, and was given {examples(names)}. Make a call for each.")
    raise BigGLMMError(f"{argument} must be a name, as text, not {given!r}.")


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence, with its leading space, that names the closest known word, or nothing if none is close."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def quote_pair(a: str, b: str) -> str:
    """Return two words in quotes, and with escapes as well if a screen would show no difference between them."""
    if unicodedata.normalize("NFC", a) == unicodedata.normalize("NFC", b):
        return f"{a!r} and {b!r} (that is, {a!a} and {b!a})"
    return f"{a!r} and {b!r}"


def examples(items: Iterable[object], limit: int = _MAX_EXAMPLES) -> str:
    """Return the first few items in quotes, for a message. Dots show that there are more."""
    quoted = [repr(str(item)) for item in islice(items, limit + 1)]
    if len(quoted) > limit:
        quoted[limit] = "..."
    return ", ".join(quoted)
