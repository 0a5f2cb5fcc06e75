"""Open-addressing hash tables that number rows, values and words."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import GOLDEN, Array, Ints
from bigglmm.kernels.compiler import kernel
from bigglmm.kernels.instructions import prefetch

_HALF = np.uint64(32)
_RUN = 256


@kernel
def _hash_rows(words: Ints, first: int, out: Array) -> None:
    out[:] = 0
    for j in range(len(words)):
        row = words[j, first:]
        for i in range(len(out)):
            h = out[i] ^ np.uint64(row[i])
            out[i] = (h ^ (h >> _HALF)) * GOLDEN
    for i in range(len(out)):
        out[i] = (out[i] ^ (out[i] >> _HALF)) * GOLDEN


@kernel
def _follow_order(words: Ints, first: int, last: int, cells: Ints, n: int, cell: np.int64, ids: Ints) -> int:
    """Numbers rows for as long as each is the cell after the last, as in a panel, or the same, as in sorted data."""
    k, at = np.uint64(len(words)), np.uint64(cell)
    for i in range(np.uint64(first), np.uint64(last)):
        following, differ = min(at + np.uint64(1), np.uint64(n - 1)), 0
        for j in range(k):
            differ |= cells[following, j] ^ words[j, i]
        if differ:
            for j in range(k):
                if cells[at, j] != words[j, i]:
                    return np.int64(i)  # type: ignore[return-value]
        else:
            at = following
        ids[i] = at
    return last


@kernel
def assign_cells(words: Ints, start: int, cells: Ints, n: int, slots: Array, ids: Ints) -> tuple[int, int]:
    """Finds or adds the rows from `start` on, until `cells` is full. Returns the row reached, and n.

    A slot holds a cell's number plus one in its low bits, and more of the hash in the rest.
    """
    k, m = words.shape
    mask, one, cell = np.uint64(len(slots) - 1), np.uint64(1), 0
    hashes, entries, touched = np.empty(_RUN, np.uint64), np.empty(_RUN, np.uint64), np.empty(_RUN, np.int64)
    while start < m:
        if n > 0:
            start = _follow_order(words, start, m, cells, n, np.int64(cell), ids)
        size = min(_RUN, m - start)
        _hash_rows(words, start, hashes[:size])
        # Loads that do not wait for each other bring a run's slots, and then its cells, into the cache together.
        for r in range(size):
            entries[r] = slots[(hashes[r] >> _HALF) & mask]
        for r in range(size):
            guess = max(int(np.int64(entries[r] & mask)) - 1, 0)
            touched[r] = cells[guess, 0] ^ cells[guess, k - 1]
        for r in range(size):
            i, slot, tag = start + r, (hashes[r] >> _HALF) & mask, hashes[r] & np.uint64(0xFFFFFFFF) & ~mask
            while True:
                entry = np.uint64(slots[slot])
                if entry == 0:
                    if n == len(cells):
                        return i, n
                    cell, n = n, n + 1
                    for j in range(k):
                        cells[cell, j] = words[j, i]
                    slots[slot] = tag | np.uint64(n)
                    break
                if entry & ~mask == tag:
                    cell, differ = np.int64((entry & mask) - one), 0  # type: ignore[assignment]
                    for j in range(k):
                        differ |= cells[cell, j] ^ words[j, i]
                    if differ == 0:
                        break
                slot = (slot + one) & mask
            ids[i] = cell
        start += size
    return m, n


@kernel
def factorize_words(words: Ints, slots: Ints, shift: int, distinct: Ints, codes: Ints) -> int:
    """The number of distinct words, or -1 if `distinct` cannot hold them."""
    mask = np.uint64(len(slots) - 1)
    found, code, last = 0, 0, ~words[0]
    for i in range(len(words)):
        word = words[i]
        if word != last:
            bits = np.uint64(word)
            slot = ((bits ^ (bits >> np.uint64(32))) * GOLDEN) >> np.uint64(shift)
            while slots[slot] and distinct[np.uint32(slots[slot] - 1)] != word:
                slot = (slot + np.uint64(1)) & mask
            if not slots[slot]:
                if found == len(distinct):
                    return -1
                distinct[found] = word
                found += 1
                slots[slot] = found
            code, last = slots[slot] - 1, word
        codes[i] = code
    return found


@kernel
def number_words(
    starts: Ints, text: Array, ends: Ints, store: Array, slots: Array, n: int, add: bool, out: Ints
) -> int:
    """A slot holds half of a word's hash, and its number plus 1. Gives the new count of words."""
    mask, hashes = np.uint64(len(slots) - 1), np.empty(len(out), np.uint64)
    for i in range(len(out)):
        h = GOLDEN
        for at in range(starts[i], starts[i + 1]):
            h = (h ^ (h >> _HALF) ^ np.uint64(text[at])) * GOLDEN
        hashes[i] = ((h ^ (h >> _HALF)) * GOLDEN) >> _HALF
    last = len(out) - 1
    for i in range(len(out)):
        # A slot, its word's place and that word are three misses in turn, so each is sent for well ahead.
        prefetch(slots, np.int64(hashes[min(i + 24, last)] & mask))
        prefetch(ends, np.int64(np.uint32(slots[hashes[min(i + 16, last)] & mask])))
        prefetch(store, ends[max(int(np.int64(np.uint32(slots[hashes[min(i + 8, last)] & mask]))) - 1, 0)])
        first, size, slot, found = starts[i], starts[i + 1] - starts[i], hashes[i] & mask, -1
        while found < 0 and slots[slot]:
            if slots[slot] >> _HALF == hashes[i]:
                k, same = np.int64(np.uint32(slots[slot])) - 1, 0
                if ends[k + 1] - ends[k] == size:
                    while same < size and store[ends[k] + same] == text[first + same]:
                        same += 1
                    found = int(k) if same == size else -1
            slot = (slot + np.uint64(1)) & mask
        if found < 0 and add:
            for at in range(size):
                store[ends[n] + at] = text[first + at]
            ends[n + 1], found, n = ends[n] + size, n, n + 1
            slots[slot] = hashes[i] << _HALF | np.uint64(n)
        out[i] = found
    return n
