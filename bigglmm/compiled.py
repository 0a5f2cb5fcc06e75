"""The one way that kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., object])

# Sums may be reordered so that loops vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable place for a cache
        return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile on first use, cached on disk where possible, and run without the GIL."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """As `kernel`, for loops whose sums should use vector instructions."""
    return _compile(function, fastmath=_REORDER)


def exact_kernel(function: F) -> F:
    """As `kernel`, with fused multiply-adds but with the order of operations kept."""
    return _compile(function, fastmath={"contract"})


def inlined(function: F) -> F:
    """A helper that becomes part of each kernel that calls it."""
    return _compile(function, inline="always")
