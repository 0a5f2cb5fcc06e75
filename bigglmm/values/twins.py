"""Twins are levels or ids that look the same and are not, such as "North" and "north "."""

from __future__ import annotations

import re
import unicodedata

from bigglmm.arrays import Array
from bigglmm.findings import Finding
from bigglmm.findings.columns import TwinLevels

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u2060\ufeff"))
_ZERO_DECIMALS = re.compile(r"(?<=\d)[.,]0+$")
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")


def fold(word: str) -> str:
    """Return a word without its case, blanks, final stop, letter width or way of composing accents."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).translate(_INVISIBLE)
    return "".join(word.casefold().split()).removesuffix(".")


def fold_id(word: str) -> str:
    """Fold a word, and also drop the zeros that a number gains or loses. Use it only on ids that failed to match."""
    return _LEADING_ZEROS.sub("", _ZERO_DECIMALS.sub("", fold(word)))


def twins(levels: Array, owner: str) -> list[Finding]:
    """Return one warning if some distinct levels are twins, and none otherwise. `owner` names their column."""
    if levels.dtype != object:
        return []
    folded = list(map(fold, levels))
    if len(set(folded)) == len(levels):
        return []

    first_spelling: dict[str, str] = {}
    pairs = []
    for key, word in zip(folded, levels, strict=True):
        first = first_spelling.setdefault(key, word)
        if first != word:
            pairs.append((first, word))
    return [TwinLevels(owner, tuple(pairs))]
