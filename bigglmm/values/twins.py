"""Levels and ids that look the same, and are not."""

from __future__ import annotations

import re
import unicodedata

from bigglmm.arrays import Array
from bigglmm.findings import Finding
from bigglmm.findings.columns import TwinLevels

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u2060\ufeff"))


def fold(word: str) -> str:
    """A word without its case, blanks, final stop, letter width or way of composing accents."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).translate(_INVISIBLE)
    return "".join(word.casefold().split()).removesuffix(".")


def fold_id(word: str) -> str:
    """Also without the zeros that a number gains or loses. Only for ids that have failed to match."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"(?<=\d)[.,]0+$", "", fold(word)))


def twins(levels: Array, owner: str) -> list[Finding]:
    """A warning, if there are any."""
    if levels.dtype != object or len(set(folded := list(map(fold, levels)))) == len(levels):
        return []
    first: dict[str, str] = {}
    pairs = [
        (other, word)
        for key, word in zip(folded, levels, strict=True)
        if (other := first.setdefault(key, word)) != word
    ]
    return [TwinLevels(owner, tuple(pairs))]
