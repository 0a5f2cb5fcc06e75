"""Loops over one column of the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.kernels.compiler import kernel


@kernel
def look_up(table: Array, codes: Ints, out: Array) -> None:
    for i in range(len(codes)):
        out[i] = table[np.uint32(codes[i])]


@kernel
def fits_in_bytes(values: Floats) -> bool:
    fits = True
    for i in range(len(values)):
        fits &= (values[i] >= 0) & (values[i] <= 255) & (values[i] == np.floor(values[i]))
    return fits


@kernel
def select_by_prefix(bits: Ints, least: Any, most: Any, shift: Any, prefixes: Ints, likely: Bools, out: Ints) -> int:
    n = 0
    for i in range(len(bits)):
        key = np.uint64(bits[i] ^ ((bits[i] >> 63) | -(2**63))) - least
        head = key >> shift if shift < 64 else np.uint64(0)
        if likely[head & np.uint64(len(likely) - 1)] and key <= most - least:
            row = 0
            for j in range(1, len(prefixes)):
                row += prefixes[j] <= head
            out[0, n], out[1, n], out[2, n] = i, row, key
            n += prefixes[row] == head
    return n
