"""The one way that kernels are compiled."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.options import DefaultOptions

F = TypeVar("F", bound=Callable[..., object])

# Sums may be reordered so that loops vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
# Only a kernel that names one of these may make arrays. Any other that tries does not compile.
_ALLOCATING = {"empty", "zeros", "arange", "copy"}

on_first_miss: list[Callable[[], None]] = []
"""What to do when a kernel proves not to be in the cache."""


def _dispensable(step: Callable[..., object]) -> Callable[..., object]:
    def tried(*args: object) -> object:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return step(*args)
        return None

    return tried


def _watched(load: Callable[..., object]) -> Callable[..., object]:
    def loaded(*args: object) -> object:
        if (found := load(*args)) is None and on_first_miss:
            on_first_miss.pop()()
        return found

    return loaded


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    if hasattr(DefaultOptions, "_nrt"):  # counting references costs each inner call 100 ns
        options["_nrt"] = not _ALLOCATING.isdisjoint(function.__code__.co_names)
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable place for a cache
        return numba.njit(**options)(function)
    if (cache := getattr(compiled, "_cache", None)) is not None:  # numba lets a full disk or a cut file raise
        cache.save_overload = _dispensable(cache.save_overload)
        cache.load_overload = _watched(_dispensable(cache.load_overload))
    return compiled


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
