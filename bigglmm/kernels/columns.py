"""Loops over one column of the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.kernels.compiler import kernel

_SIGN_BIT = -(2**63)
_POSITION, _BIN, _KEY = range(3)  # the rows that `select_by_prefix` fills


@kernel
def look_up(table: Array, codes: Ints, out: Array) -> None:
    """Fill `out` with table[codes], without the copy of the codes that NumPy would make."""
    for i in range(len(codes)):
        out[i] = table[np.uint32(codes[i])]


@kernel
def fits_in_bytes(values: Floats) -> bool:
    """Return whether all values are whole numbers from 0 to 255. It has no early exit, so that it vectorises."""
    fits = True
    for i in range(len(values)):
        fits &= (values[i] >= 0) & (values[i] <= 255) & (values[i] == np.floor(values[i]))
    return fits


@kernel
def select_by_prefix(bits: Ints, least: Any, most: Any, shift: Any, prefixes: Ints, likely: Bools, out: Ints) -> int:
    """Select the floats that lie in some bins, for a radix search of quantiles, and return their number.

    `bits` are the floats as integers. A float's key is an unsigned integer in the same order, counted from `least`;
    keys beyond `most` are left out. Its bin is the position of key >> shift among the sorted `prefixes`. `likely`
    flags the last bits of those, and turns most values away at one look. The three rows of `out` get the position,
    the bin and the key of each float that is selected.
    """
    n_selected = 0
    for i in range(len(bits)):
        # Flipping all bits of a negative float, and the sign of any other, puts the integers in the floats' order.
        key = np.uint64(bits[i] ^ ((bits[i] >> 63) | _SIGN_BIT)) - least
        prefix = key >> shift if shift < 64 else np.uint64(0)
        if likely[prefix & np.uint64(len(likely) - 1)] and key <= most - least:
            bin_number = 0
            for j in range(1, len(prefixes)):
                bin_number += prefixes[j] <= prefix
            # Every candidate is written, and the next overwrites it unless its prefix matches.
            out[_POSITION, n_selected] = i
            out[_BIN, n_selected] = bin_number
            out[_KEY, n_selected] = key
            n_selected += prefixes[bin_number] == prefix
    return n_selected
