"""Hash tables that number distinct rows, values and words in the order of their first appearance.

All three probe linearly in a table of `slots`, whose length is a power of two and in which 0 is an empty slot. The
hash multiplies by 2^64 over the golden ratio, so its high bits are the well-mixed ones.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import GOLDEN, Array, Ints
from bigglmm.kernels.compiler import kernel
from bigglmm.kernels.instructions import prefetch

_HALF = np.uint64(32)  # of the bits of a hash
_LOW_HALF = np.uint64(0xFFFFFFFF)
_RUN = 256  # rows whose slots are fetched together
_AHEAD = 8  # words between the stages of a prefetch


@kernel
def _hash_rows(words: Ints, first: int, out: Array) -> None:
    """Fill `out` with the hashes of the rows from `first` on."""
    out[:] = 0
    for j in range(len(words)):
        column = words[j, first:]
        for i in range(len(out)):
            mixed = out[i] ^ np.uint64(column[i])
            out[i] = (mixed ^ (mixed >> _HALF)) * GOLDEN
    for i in range(len(out)):
        out[i] = (out[i] ^ (out[i] >> _HALF)) * GOLDEN


@kernel
def _follow_order(words: Ints, first: int, end: int, cells: Ints, n_cells: int, cell: np.int64, ids: Ints) -> int:
    """Number rows without hashing for as long as they follow a known order, and return the first that does not.

    A row follows if it is the cell after that of the row before, as in a panel, or the same, as in sorted data.
    """
    width = np.uint64(len(words))
    current = np.uint64(cell)
    for i in range(np.uint64(first), np.uint64(end)):
        following = min(current + np.uint64(1), np.uint64(n_cells - 1))
        differences = 0
        for j in range(width):
            differences |= cells[following, j] ^ words[j, i]
        if differences:
            for j in range(width):
                if cells[current, j] != words[j, i]:
                    return np.int64(i)  # type: ignore[return-value]
        else:
            current = following
        ids[i] = current
    return end


@kernel
def assign_cells(words: Ints, start: int, cells: Ints, n_cells: int, slots: Array, ids: Ints) -> tuple[int, int]:
    """Fill `ids` with the cell of each row from `start` on, adding new cells until `cells` is full.

    `words` is (width, n_rows), and the first `n_cells` rows of `cells`, (capacity, width), are the distinct rows so
    far. A slot holds a cell's number plus one in its low bits, and more of the hash, its tag, in the rest. Return the
    row that was reached, and the new number of cells.
    """
    width, n_rows = words.shape
    mask = np.uint64(len(slots) - 1)
    one = np.uint64(1)
    cell = 0
    hashes = np.empty(_RUN, np.uint64)
    first_entries = np.empty(_RUN, np.uint64)
    touched = np.empty(_RUN, np.int64)
    while start < n_rows:
        if n_cells > 0:
            start = _follow_order(words, start, n_rows, cells, n_cells, np.int64(cell), ids)
        size = min(_RUN, n_rows - start)
        _hash_rows(words, start, hashes[:size])

        # Loads that do not wait for each other bring a run's slots, and then its cells, into the cache together.
        for r in range(size):
            first_entries[r] = slots[(hashes[r] >> _HALF) & mask]
        for r in range(size):
            likely_cell = max(int(np.int64(first_entries[r] & mask)) - 1, 0)
            touched[r] = cells[likely_cell, 0] ^ cells[likely_cell, width - 1]

        for r in range(size):
            i = start + r
            slot = (hashes[r] >> _HALF) & mask
            tag = hashes[r] & _LOW_HALF & ~mask
            while True:
                entry = np.uint64(slots[slot])
                if entry == 0:
                    if n_cells == len(cells):
                        return i, n_cells
                    cell = n_cells
                    n_cells += 1
                    for j in range(width):
                        cells[cell, j] = words[j, i]
                    slots[slot] = tag | np.uint64(n_cells)
                    break
                if entry & ~mask == tag:
                    cell = np.int64((entry & mask) - one)  # type: ignore[assignment]
                    differences = 0
                    for j in range(width):
                        differences |= cells[cell, j] ^ words[j, i]
                    if differences == 0:
                        break
                slot = (slot + one) & mask
            ids[i] = cell
        start += size
    return n_rows, n_cells


@kernel
def factorize_words(words: Ints, slots: Ints, shift: int, distinct: Ints, codes: Ints) -> int:
    """Fill `distinct` with the distinct 64-bit words, and `codes` with each word's position there.

    There are 2^(64 - shift) slots, and one holds a code plus one. Return the number of distinct words, or -1 if
    `distinct` cannot hold them.
    """
    mask = np.uint64(len(slots) - 1)
    n_distinct = 0
    code = 0
    previous = ~words[0]
    for i in range(len(words)):
        word = words[i]
        if word != previous:
            bits = np.uint64(word)
            slot = ((bits ^ (bits >> _HALF)) * GOLDEN) >> np.uint64(shift)
            while slots[slot] and distinct[np.uint32(slots[slot] - 1)] != word:
                slot = (slot + np.uint64(1)) & mask
            if not slots[slot]:
                if n_distinct == len(distinct):
                    return -1
                distinct[n_distinct] = word
                n_distinct += 1
                slots[slot] = n_distinct
            code = slots[slot] - 1
            previous = word
        codes[i] = code
    return n_distinct


@kernel
def number_words(
    starts: Ints, text: Array, ends: Ints, store: Array, slots: Array, n_known: int, add: bool, out: Ints
) -> int:
    """Fill `out` with the number of each word of text, and return the new count of known words.

    Word i has the bytes text[starts[i] : starts[i + 1]], and known word k has store[ends[k] : ends[k + 1]]. A new word
    is added if `add`, and otherwise gets -1. A slot holds a word's hash in its high half, and its number plus one.
    """
    mask = np.uint64(len(slots) - 1)
    hashes = np.empty(len(out), np.uint64)
    for i in range(len(out)):
        mixed = GOLDEN
        for at in range(starts[i], starts[i + 1]):
            mixed = (mixed ^ (mixed >> _HALF) ^ np.uint64(text[at])) * GOLDEN
        hashes[i] = ((mixed ^ (mixed >> _HALF)) * GOLDEN) >> _HALF

    last = len(out) - 1
    for i in range(len(out)):
        # A slot, its word's place and that word are three cache misses in turn, so each is fetched well ahead.
        prefetch(slots, np.int64(hashes[min(i + 3 * _AHEAD, last)] & mask))
        entry_ahead = slots[hashes[min(i + 2 * _AHEAD, last)] & mask]
        prefetch(ends, np.int64(np.uint32(entry_ahead)))
        entry_ahead = slots[hashes[min(i + _AHEAD, last)] & mask]
        prefetch(store, ends[max(int(np.int64(np.uint32(entry_ahead))) - 1, 0)])

        first = starts[i]
        size = starts[i + 1] - first
        slot = hashes[i] & mask
        number = -1
        while number < 0 and slots[slot]:
            if slots[slot] >> _HALF == hashes[i]:
                k = np.int64(np.uint32(slots[slot])) - 1
                if ends[k + 1] - ends[k] == size:
                    n_same = 0
                    while n_same < size and store[ends[k] + n_same] == text[first + n_same]:
                        n_same += 1
                    number = int(k) if n_same == size else -1
            slot = (slot + np.uint64(1)) & mask

        if number < 0 and add:
            number = n_known
            n_known += 1
            for at in range(size):
                store[ends[number] + at] = text[first + at]
            ends[n_known] = ends[number] + size
            slots[slot] = hashes[i] << _HALF | np.uint64(n_known)
        out[i] = number
    return n_known
