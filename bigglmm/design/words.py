"""Labels of any type as 64-bit words, by which rows are collapsed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.design.columns import Packed
from bigglmm.formula.evaluate import Digits, Text
from bigglmm.values.dates import DATE
from bigglmm.values.lexicon import MANY_WORDS, Lexicon

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import DTypeLike


class LabelEncoder:
    """A label's values as 64-bit words, and back. size: once its texts are many, their number and about their bytes."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._many: Lexicon | None = None
        self._last: tuple[pa.Array, Ints] | None = None
        self._dtype: DTypeLike = object
        self.size = 0, 0

    def write(self, value: Array | Text, out: Ints) -> None:
        if isinstance(value, Digits):
            # Those beyond 64 bits take the least words, which no id has.
            self._dtype, known = np.int64, self._numbers
            words = (
                int(w) if -(2**63) <= int(w) < 2**63 else known.setdefault(w, len(known)) - 2**63 for w in value.words()
            )
            Packed(value.codes, np.fromiter(words, np.int64)).write(out)
        elif isinstance(value, Text):
            if self._last is None or not self._last[0].equals(value.dictionary):
                self._last = value.dictionary, self._number(value.dictionary)
            Packed(value.codes, self._last[1]).write(out)
        elif value.dtype.kind == "f":
            self._dtype = np.float64
            np.add(value, 0.0, out=out.view(np.float64))  # -0.0 becomes 0.0
        else:
            self._dtype = np.bool_ if value.dtype.kind == "b" else DATE if value.dtype.kind == "M" else np.int64
            out[:] = value.view(np.int64) if value.dtype.kind == "M" else value

    def _number(self, words: pa.Array) -> Ints:
        known = self._numbers
        if self._many is None and len(known) + len(words) <= 2 * MANY_WORDS:
            return np.array([known.setdefault(word, len(known)) for word in words.to_pylist()], np.int64)
        self._many = self._many or Lexicon(list(known))
        numbers = self._many.add(words)
        count = int(numbers.max(initial=-1)) + 1
        if count > self.size[0]:
            self.size = count, count * words.nbytes // len(words)
        return numbers

    def values(self, words: Ints) -> Array | pa.Array:
        """words: in order. Much text stays in Arrow."""
        if self._many is not None:
            import pyarrow as pa

            every, at = self._many.words(), pa.py_buffer(np.ascontiguousarray(words, np.int64))
            return (
                every
                if len(words) == len(every)
                else every.take(pa.Array.from_buffers(pa.int64(), len(words), [None, at]))
            )
        if self._dtype is object:
            return np.array(list(self._numbers), object)[words]
        if wide := {number - 2**63: word for word, number in self._numbers.items()}:
            return np.array([wide.get(word) or str(word) for word in words.tolist()], object)
        return words.astype(bool) if self._dtype is np.bool_ else words.view(self._dtype)
