"""One budget of threads for the tasks, BLAS and Arrow. The kernels are serial, so numba starts none."""

from __future__ import annotations

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from bigglmm.runtime import control_groups

# Importing one of these may load another copy of BLAS or OpenMP.
_BLAS_IMPORTERS = ("numpy", "scipy.linalg._fblas", "scipy.special._ufuncs", "sklearn")

_thread_state = threading.local()


def in_task() -> bool:
    """Tell whether this thread is running one of our tasks."""
    return getattr(_thread_state, "in_task", False)


@contextmanager
def as_task() -> Iterator[None]:
    """Mark this thread as running a task, so that work started within it stays on it."""
    was_in_task = in_task()
    _thread_state.in_task = True
    try:
        yield
    finally:
        _thread_state.in_task = was_in_task


@cache
def cores() -> int:
    """Return the number of cores that this process may use, given its affinity and its container's quota."""
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([n_cores, *control_groups.core_limits()])


def _blas_importers_loaded() -> tuple[bool, ...]:
    return tuple(name in sys.modules for name in _BLAS_IMPORTERS)


class _NativePool(NamedTuple):
    """The pool of threads of one compiled library."""

    name: str
    get_threads: Callable[[], int | None]
    set_threads: Callable[[int], object]


def _find_blas_pools() -> list[_NativePool]:
    """Return the pool of each copy of BLAS that is loaded. The search takes many milliseconds."""
    from threadpoolctl import ThreadpoolController

    pools = []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        # From threadpoolctl 3.8, the public setter gives OpenBLAS to the first thread that calls it and ignores all
        # others. A fit in another thread would then keep no limit, and after a fit no other thread could set one.
        set_threads = getattr(library, "_real_set_num_threads", library.set_num_threads)
        pools.append(_NativePool(library.filepath, library.get_num_threads, set_threads))
    return pools


class _ThreadLimits:
    """The limits that running fits put on the native pools, of which the lowest holds.

    The pools belong to the process, and fits in several threads may end in any order. So they share this one record,
    where nested uses of threadpoolctl would each restore what they had found.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits: list[int] = []
        self._importers_searched: tuple[bool, ...] = ()
        self._blas_pools: list[_NativePool] = []
        self._program_threads: dict[str, int] = {}  # by pool, what the user's program had set
        self._applied_threads: dict[str, int] = {}  # by pool, what was last set here

    @contextmanager
    def limit_threads(self, threads: int) -> Iterator[None]:
        """Keep BLAS and Arrow to at most so many threads within the block."""
        with self._lock:
            is_binding = self._is_below_all_limits(threads)
            self._limits.append(threads)
            if is_binding or self._importers_searched != _blas_importers_loaded():
                self._apply()
        try:
            yield
        finally:
            with self._lock:
                self._limits.remove(threads)
                if self._is_below_all_limits(threads):
                    self._apply()

    def _is_below_all_limits(self, threads: int) -> bool:
        return threads < min(self._limits, default=math.inf)

    def _pools(self) -> list[_NativePool]:
        """Return the pools of BLAS and of Arrow. BLAS is searched for again only after an import that may load one."""
        importers = _blas_importers_loaded()
        if importers != self._importers_searched:
            self._blas_pools = _find_blas_pools()
            self._importers_searched = importers
        pyarrow: Any = sys.modules.get("pyarrow")
        if not hasattr(pyarrow, "set_cpu_count"):  # it may be absent, or half imported by another thread
            return self._blas_pools
        return [*self._blas_pools, _NativePool("arrow", pyarrow.cpu_count, pyarrow.set_cpu_count)]

    def _apply(self) -> None:
        """Set each pool to the lowest limit, and never above what the program had set."""
        for pool in self._pools():
            current = pool.get_threads() or 1
            if current != self._applied_threads.get(pool.name):  # the program has set it since
                self._program_threads[pool.name] = current
            wanted = min([self._program_threads[pool.name], *self._limits])
            if wanted != current:
                pool.set_threads(wanted)
            self._applied_threads[pool.name] = wanted
        if not self._limits:
            self._applied_threads.clear()


limit_threads = _ThreadLimits().limit_threads
