"""The one way that kernels are compiled."""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.options import DefaultOptions

from bigglmm.version import __version__

F = TypeVar("F", bound=Callable[..., object])

# Sums may be reordered so that loops vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
# Only a kernel that names one of these may make arrays. Any other that tries does not compile.
_ALLOCATING = {"empty", "zeros", "arange", "copy"}

on_first_miss: list[Callable[[], None]] = []
"""The last of these is removed and called when a kernel proves not to be in the cache."""


@cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names and attributes that a function uses, those of its inner functions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[bytes]:
    """Yield all that numba builds into a kernel: its file, the constants that it names, and the same of its callees."""
    seen.add(function)
    yield _file_digest(function.__code__.co_filename)
    names = list(_names_in(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    for module in [value for value in values if isinstance(value, ModuleType)]:
        values += [vars(module).get(name) for name in names]
    for value in values:
        if isinstance(value, int | float | str | tuple | np.generic | np.ndarray):
            yield repr(value.tolist() if isinstance(value, np.ndarray) else value).encode()
        elif callable(value) and getattr(value, "__module__", "").startswith("bigglmm."):
            callee = inspect.unwrap(value)
            if isinstance(callee, FunctionType) and callee not in seen:
                yield from _ingredients(callee, seen)


class _KernelCache(FunctionCache):
    """numba's cache on disk, with the release and a kernel's ingredients in the names of its files.

    numba itself looks only at the kernel's file, so after an upgrade it would run the old code of a callee. A full
    disk or a cut file only costs a compilation.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        for path in (__file__, function.__code__.co_filename):
            _file_digest(path)  # now, while the file is still the one that was imported

    def load_overload(self, signature: object, context: object) -> object:
        compiled = None
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            self._name_files()
            compiled = super().load_overload(signature, context)
        if compiled is None and on_first_miss:
            on_first_miss.pop()()
        return compiled

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            self._name_files()
            super().save_overload(signature, compiled)

    def _name_files(self) -> None:
        """Name the cache's files. This waits for the first call, since a callee may be defined further down."""
        parts = [__version__.encode(), _file_digest(__file__), *_ingredients(self._py_func, set())]
        digest = hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._impl.filename_base}-{digest}", digest)


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    if hasattr(DefaultOptions, "_nrt"):  # counting references costs each inner call 100 ns
        options["_nrt"] = not _ALLOCATING.isdisjoint(function.__code__.co_names)
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # there may be no writable place for a cache
        compiled._cache = _KernelCache(function)
    return compiled


def kernel(function: F) -> F:
    """Compile on first use, cached on disk where possible, and run without the GIL."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """Compile as `kernel` does, and let sums be reordered so that they use vector instructions."""
    return _compile(function, fastmath=_REORDER)


def exact_kernel(function: F) -> F:
    """Compile as `kernel` does, with fused multiply-adds but with the order of operations kept."""
    return _compile(function, fastmath={"contract"})


def inlined(function: F) -> F:
    """Compile a helper into each kernel that calls it, with that kernel's options."""
    return _compile(function, inline="always")
