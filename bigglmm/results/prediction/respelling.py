"""Ids in new rows that are fitted ones, spelled another way."""

from __future__ import annotations

import re
import unicodedata
from decimal import Decimal

from bigglmm.arrays import Array
from bigglmm.errors import BigGLMMError, examples, quote_pair
from bigglmm.values.labels import spell
from bigglmm.values.twins import fold_id

_WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(?:\.0+)?")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?")


def _normalized(word: str) -> str:
    """Return an id without what files and programs change by themselves.

    Those are its case, the blanks around it, the form of its letters, and a whole number's leading zeros or ".0".
    """
    word = unicodedata.normalize("NFKC", word).strip().casefold()
    number = _WHOLE_NUMBER.fullmatch(word)
    return number[1] if number else word


def _similarity_key(word: str) -> str:
    """Return a key that is shared by all the ids that might be one. A number's key is its value."""
    word = _normalized(word)
    if not word.isdigit() and _NUMBER.fullmatch(word):
        return format(Decimal(word).normalize(), "f")
    return fold_id(word)


class FittedIds:
    """The fitted ids of one column, indexed so that other spellings of them can be recognised."""

    def __init__(self, column: str, ids: Array) -> None:
        self._column = column
        self._by_key: dict[str, list[str]] = {}
        for word in spell(ids):
            self._by_key.setdefault(_similarity_key(word), []).append(word)

    def resolve(self, word: str) -> str:
        """Return the fitted id that an unknown one stands for, or the id itself if it is like none of them.

        An id that may or may not be a fitted one is refused.
        """
        similar = self._by_key.get(_similarity_key(word), [])
        if not similar:
            return word
        same = [fitted for fitted in similar if _normalized(fitted) == _normalized(word)]
        if len(same) == 1:
            return same[0]
        if same:
            problem = f"the id {word!r} was not fitted, and could stand for any of {examples(same)}"
        else:
            problem = f"the new id and the fitted one in {quote_pair(word, similar[0])} may be the same or not"
        raise BigGLMMError(
            f"In {self._column!r}, {problem}. Spell it as it was fitted, or give a new group an id unlike the others."
        )
