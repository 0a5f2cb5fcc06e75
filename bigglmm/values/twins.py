"""Levels and ids that look the same, and are not."""

from __future__ import annotations

import re
import unicodedata

from bigglmm.arrays import Array
from bigglmm.errors import Note

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u2060\ufeff"))


def fold(word: str) -> str:
    """A word without its case, blanks, final stop, letter width or way of composing accents."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).translate(_INVISIBLE)
    return "".join(word.casefold().split()).removesuffix(".")


def fold_id(word: str) -> str:
    """Also without the zeros that a number gains or loses. Only for ids that have failed to match."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"(?<=\d)[.,]0+$", "", fold(word)))


def quote_pair(a: str, b: str) -> str:
    """With escapes as well, where a screen would show no difference."""
    alike = unicodedata.normalize("NFC", a) == unicodedata.normalize("NFC", b)
    return f"{a!r} and {b!r}" + f" (that is, {a!a} and {b!a})" * alike


def twins(levels: Array, owner: str) -> list[Note]:
    """A warning, if there are any."""
    if levels.dtype != object or len(set(folded := list(map(fold, levels)))) == len(levels):
        return []
    first: dict[str, str] = {}
    pairs = [
        (other, word)
        for key, word in zip(folded, levels, strict=True)
        if (other := first.setdefault(key, word)) != word
    ]
    shown = "; ".join(quote_pair(*pair) for pair in pairs[:3]) + f"; and {len(pairs) - 3:,} more" * (len(pairs) > 3)
    text = (
        f"Some values of {owner} differ only in case, blanks, a final stop or the form of their letters: {shown}. "
        "They were kept apart. If they are the same, spell them alike."
    )
    return [Note(text, True)]
