"""One budget of threads for the tasks, BLAS and Arrow. The kernels are serial, so numba starts none."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from bigglmm.runtime.memory import control_groups

# Importing one of these may load another copy of BLAS or OpenMP.
_LOADERS = ("numpy", "scipy.linalg._fblas", "scipy.special._ufuncs", "sklearn")

_QUOTAS = (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]))

_local = threading.local()


def in_task() -> bool:
    """Whether this thread is running one of our tasks."""
    return getattr(_local, "in_task", False)


@contextmanager
def as_task() -> Iterator[None]:
    """Mark this thread as running a task, so that work started within it stays on it."""
    before, _local.in_task = in_task(), True
    try:
        yield
    finally:
        _local.in_task = before


@cache
def cores(root: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores that this process may use, given its affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = []
    for folder, names in _QUOTAS:  # dask knows these too, but importing it takes a twentieth of a large fit
        for group in control_groups("cpu"):
            with suppress(OSError, ValueError):  # absent, or "max"
                text = " ".join((root / folder / group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                quotas += [-(-quota // period)] * (quota > 0)
    return min([count, *quotas])


def _loaded() -> tuple[bool, ...]:
    return tuple(map(sys.modules.__contains__, _LOADERS))


def _setter(library: Any) -> Callable[[int], object]:
    """Return the function that sets a library's threads, from whichever thread it is called.

    From threadpoolctl 3.8, the public one gives OpenBLAS to the first thread that calls it and ignores all others.
    A fit in another thread would then keep no limit, and after a fit the program's other threads could set none.
    """
    return getattr(library, "_real_set_num_threads", library.set_num_threads)


class _Pools:
    """The native thread pools. They belong to the process, so fits that overlap share one record of them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._caps: list[int] = []
        self._loaded: tuple[bool, ...] = ()
        self._libraries: list[Any] = []
        self._original: dict[str, int] = {}
        self._applied: dict[str, int] = {}

    @contextmanager
    def limit_threads(self, threads: int) -> Iterator[None]:
        with self._lock:
            binding = threads < min(self._caps, default=threads + 1)
            self._caps.append(threads)
            if binding or self._loaded != _loaded():
                self._apply()
        try:
            yield
        finally:
            with self._lock:
                self._caps.remove(threads)
                if threads < min(self._caps, default=threads + 1):
                    self._apply()

    def _apply(self) -> None:
        loaded = _loaded()
        if loaded != self._loaded:  # the search takes many milliseconds
            from threadpoolctl import ThreadpoolController

            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self._loaded = loaded
        pools = [(lib.filepath, lib.get_num_threads, _setter(lib)) for lib in self._libraries]
        if hasattr(arrow := sys.modules.get("pyarrow"), "set_cpu_count"):
            assert arrow is not None
            pools.append(("arrow", arrow.cpu_count, arrow.set_cpu_count))
        for name, get, put in pools:
            now = get() or 1
            if now != self._applied.get(name):  # the program has set it since, and that is what to restore
                self._original[name] = now
            wanted = min([self._original[name], *self._caps])
            if wanted != now:
                put(wanted)
            self._applied[name] = wanted
        if not self._caps:
            self._applied.clear()


limit_threads = _Pools().limit_threads
