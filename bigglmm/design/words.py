"""Labels of any type as 64-bit words, by which rows are collapsed."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.design.columns import Packed
from bigglmm.formula.evaluate import Digits, Text
from bigglmm.values.dates import DATE
from bigglmm.values.lexicon import MANY_WORDS, Lexicon

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import DTypeLike

_MIN_WORD = -(2**63)
_DTYPES: dict[str, DTypeLike] = {"f": np.float64, "b": np.bool_, "M": DATE}


class LabelSize(NamedTuple):
    """How many levels a label has, and about how many bytes their text takes if they are very many words."""

    n_levels: int = 0
    text_bytes: int = 0


class LabelEncoder:
    """Turns one label's values into 64-bit words, and back.

    A number, a date or a truth value is its own word. Texts are numbered as they first come: in a dict while they are
    few, and then in a lexicon. `size` stays at 0 until then.
    """

    def __init__(self) -> None:
        self.size = LabelSize()
        self._dtype: DTypeLike = object
        self._number_of_text: dict[str, int] = {}
        self._lexicon: Lexicon | None = None
        # Successive batches often have the same dictionary, whose numbers are therefore kept.
        self._last_dictionary: pa.Array | None = None
        self._last_numbers: Ints | None = None

    def encode(self, value: Array | Text, out: Ints) -> None:
        """Write each row's word into `out`."""
        if isinstance(value, Digits):
            self._dtype = np.int64
            words = np.fromiter(map(self._word_of_digits, value.words()), np.int64)
            Packed(value.codes, words).write(out)
        elif isinstance(value, Text):
            if self._last_dictionary is None or not self._last_dictionary.equals(value.dictionary):
                self._last_numbers = self._number_texts(value.dictionary)
                self._last_dictionary = value.dictionary
            Packed(value.codes, self._last_numbers).write(out)
        else:
            self._dtype = _DTYPES.get(value.dtype.kind, np.int64)
            if value.dtype.kind == "f":
                np.add(value, 0.0, out=out.view(np.float64))  # the sum makes -0.0 into 0.0
            elif value.dtype.kind == "M":
                out[:] = value.view(np.int64)
            else:
                out[:] = value

    def _word_of_digits(self, digits: str) -> int:
        """Return the int64 that stands for a whole number which is given as text.

        One that fits in 64 bits stands for itself. The others are numbered upwards from -2^63, where no id is expected.
        """
        number = int(digits)
        if _MIN_WORD <= number < -_MIN_WORD:
            return number
        return _MIN_WORD + self._number_of_text.setdefault(digits, len(self._number_of_text))

    def _number_texts(self, texts: pa.Array) -> Ints:
        """Return the number of each text, and enter those that are new."""
        known = self._number_of_text
        if self._lexicon is None:
            if len(known) + len(texts) <= 2 * MANY_WORDS:  # most of these texts are likely to be known already
                return np.array([known.setdefault(text, len(known)) for text in texts.to_pylist()], np.int64)
            self._lexicon = Lexicon(list(known))
        numbers = self._lexicon.add(texts)
        n_levels = int(numbers.max(initial=-1)) + 1
        if n_levels > self.size.n_levels:
            self.size = LabelSize(n_levels, text_bytes=n_levels * texts.nbytes // len(texts))
        return numbers

    def decode(self, words: Ints) -> Array | pa.Array:
        """Return the values of some distinct words, which are in rising order. Very many texts stay in Arrow."""
        if self._lexicon is not None:
            return _take(self._lexicon.words(), words)
        if self._dtype is object:
            return np.array(list(self._number_of_text), object)[words]
        if self._number_of_text:  # some whole numbers are too wide for 64 bits, so all become text
            too_wide = {_MIN_WORD + number: digits for digits, number in self._number_of_text.items()}
            return np.array([too_wide.get(word) or str(word) for word in words.tolist()], object)
        if self._dtype is np.bool_:
            return words.astype(bool)
        return words.view(self._dtype)


def _take(texts: pa.Array, positions: Ints) -> pa.Array:
    """Return the texts at some distinct, rising positions. Handing Arrow a NumPy array would import pandas."""
    import pyarrow as pa

    if len(positions) == len(texts):
        return texts
    buffer = pa.py_buffer(np.ascontiguousarray(positions, np.int64))
    return texts.take(pa.Array.from_buffers(pa.int64(), len(positions), [None, buffer]))
