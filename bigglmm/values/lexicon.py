"""Numbers for very many words, which stay in Arrow's buffers: a Python string each would cost ten times as much."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.kernels.hashing import number_words

if TYPE_CHECKING:
    import pyarrow as pa

MANY_WORDS = 5000
_HALF = np.uint64(32)


def _buffers(words: pa.Array) -> tuple[Ints, Array]:
    _, starts, text = words.buffers()
    kind = np.dtype(np.int64 if str(words.type) == "large_string" else np.int32)
    own = np.frombuffer(starts, kind, len(words) + 1, words.offset * kind.itemsize).astype(np.int64)
    return own - own[0], np.frombuffer(text or b"", np.uint8)[own[0] : own[-1]].copy()


def _array(starts: Ints, text: Array | bytes) -> pa.Array:
    import pyarrow as pa

    return pa.Array.from_buffers(pa.large_string(), len(starts) - 1, [None, pa.py_buffer(starts), pa.py_buffer(text)])


def as_arrow(words: Sequence[str]) -> pa.Array:
    """`pyarrow.array` would import pandas."""
    text, starts = "".join(words), np.zeros(len(words) + 1, np.int64)
    sizes = map(len, words) if text.isascii() else (len(word.encode(errors="surrogatepass")) for word in words)
    np.cumsum(np.fromiter(sizes, np.int64, len(words)), out=starts[1:])
    return _array(starts, text.encode(errors="surrogatepass"))


def as_bytes(words: pa.Array) -> bytes:
    """End to end."""
    return _buffers(words)[1].tobytes()


class Lexicon:
    """Words are numbered as they first come."""

    def __init__(self, first: Sequence[str] = (), room: int = 0) -> None:
        """room: how many words may come, if that is known."""
        self._n, self._store = 0, np.zeros(0, np.uint8)
        self._empty(room)
        if len(first):
            self.add(as_arrow(first))

    def _empty(self, room: int) -> None:
        size = 1 << room.bit_length()
        self._ends, self._slots = np.zeros(size, np.int64), np.zeros(2 * size, np.uint64)

    def _run(self, starts: Ints, text: Array, n: int, add: bool) -> tuple[int, Ints]:
        out = np.empty(len(starts) - 1, np.int64)
        return number_words(starts, text, self._ends, self._store, self._slots, n, add, out), out

    def add(self, words: pa.Array) -> Ints:
        (starts, text), n = _buffers(words), self._n
        if len(self._store) < (size := self._ends[n] + len(text)):
            store, self._store = self._store[: self._ends[n]], np.empty(2 * size, np.uint8)
            self._store[: len(store)] = store
        if len(self._ends) <= n + len(words):
            ends = self._ends
            self._empty(n + len(words))
            self._run(ends[: n + 1], self._store, 0, True)
        self._n, numbers = self._run(starts, text, n, True)
        return numbers

    def find(self, words: pa.Array) -> Ints:
        """-1 for those that it lacks. Threads may call this together."""
        return self._run(*_buffers(words), self._n, False)[1]

    def words(self) -> pa.Array:
        return _array(self._ends[: self._n + 1].copy(), self._store[: self._ends[self._n]].copy())
