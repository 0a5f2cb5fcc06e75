"""Numbers for very many words, which stay in Arrow's buffers: a Python string each would cost ten times as much."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.kernels.hashing import number_words

if TYPE_CHECKING:
    import pyarrow as pa

MANY_WORDS = 5000
"""The number of words from which a lexicon is used in place of a dict."""


class _WordBuffers(NamedTuple):
    """Words as Arrow lays them out: word i is the UTF-8 bytes text[offsets[i] : offsets[i + 1]]."""

    offsets: Ints
    text: Array


def _buffers_of(words: pa.Array) -> _WordBuffers:
    """Return a copy of the buffers of an array of strings, which may be a slice of a larger one."""
    _, offset_buffer, text_buffer = words.buffers()
    offset_type = np.dtype(np.int64 if str(words.type) == "large_string" else np.int32)
    first_byte = words.offset * offset_type.itemsize
    offsets = np.frombuffer(offset_buffer, offset_type, count=len(words) + 1, offset=first_byte).astype(np.int64)
    text = np.frombuffer(text_buffer or b"", np.uint8)[offsets[0] : offsets[-1]].copy()
    return _WordBuffers(offsets - offsets[0], text)


def _from_buffers(offsets: Ints, text: Array | bytes) -> pa.Array:
    import pyarrow as pa

    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)


def as_arrow(words: Sequence[str]) -> pa.Array:
    """Return words as an Arrow array. `pyarrow.array` would do the same, but it imports pandas."""
    text = "".join(words)
    lengths: Iterable[int] = map(len, words)
    if not text.isascii():
        lengths = (len(word.encode(errors="surrogatepass")) for word in words)
    offsets = np.zeros(len(words) + 1, np.int64)
    np.cumsum(np.fromiter(lengths, np.int64, len(words)), out=offsets[1:])
    return _from_buffers(offsets, text.encode(errors="surrogatepass"))


def as_bytes(words: pa.Array) -> bytes:
    """Return the words end to end, in UTF-8."""
    return _buffers_of(words).text.tobytes()


class Lexicon:
    """A hash table that numbers words from 0, in the order in which they first come.

    It starts with the words in `first`. `capacity` is how many words may come in all, if that is known.
    """

    def __init__(self, first: Sequence[str] = (), capacity: int = 0) -> None:
        self._n_words = 0
        self._text = np.zeros(0, np.uint8)
        self._allocate_table(capacity)
        if len(first):
            self.add(as_arrow(first))

    def add(self, words: pa.Array) -> Ints:
        """Return the number of each word, and enter those that are new."""
        buffers = _buffers_of(words)
        self._reserve(len(words), len(buffers.text))
        self._n_words, numbers = self._look_up(buffers, self._n_words, add=True)
        return numbers

    def find(self, words: pa.Array) -> Ints:
        """Return the number of each word, or -1 if it is not here. Threads may call this together."""
        _, numbers = self._look_up(_buffers_of(words), self._n_words, add=False)
        return numbers

    def words(self) -> pa.Array:
        """Return all the words, in the order of their numbers."""
        offsets = self._offsets[: self._n_words + 1].copy()
        return _from_buffers(offsets, self._text[: offsets[-1]].copy())

    def _allocate_table(self, capacity: int) -> None:
        """Start an empty table, which is at most half full when it holds `capacity` words."""
        size = 1 << capacity.bit_length()
        self._offsets = np.zeros(size, np.int64)
        self._slots = np.zeros(2 * size, np.uint64)

    def _reserve(self, n_words: int, n_bytes: int) -> None:
        """Grow the text and the table, if need be, so that they can take so many more words and bytes."""
        offsets = self._offsets[: self._n_words + 1]
        used_bytes = offsets[-1]
        if len(self._text) < used_bytes + n_bytes:
            old_text = self._text[:used_bytes]
            self._text = np.empty(2 * (used_bytes + n_bytes), np.uint8)
            self._text[:used_bytes] = old_text
        if len(self._offsets) <= self._n_words + n_words:
            self._allocate_table(self._n_words + n_words)
            self._look_up(_WordBuffers(offsets, self._text), n_known=0, add=True)  # enters the known words again

    def _look_up(self, words: _WordBuffers, n_known: int, *, add: bool) -> tuple[int, Ints]:
        """Return how many words the table then holds, and the number of each of these."""
        numbers = np.empty(len(words.offsets) - 1, np.int64)
        n_known = number_words(words.offsets, words.text, self._offsets, self._text, self._slots, n_known, add, numbers)
        return n_known, numbers
