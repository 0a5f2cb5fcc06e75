"""How much memory this process may use, and how much it does."""

from __future__ import annotations

import ctypes
import functools
import math
import mmap
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Real
from pathlib import Path

from bigglmm.errors import BigGLMMError

Limit = int | str | None
"""Bytes, or a size such as "2GB". None leaves it to the machine."""

MB = 10**6
BASELINE = 300 * MB  # the interpreter, the libraries and the compiled kernels
WORKSPACE = 100 * MB  # one task that decodes and encodes a partition
LEAST = 500 * MB  # those two, and the compiler

_DEFAULT_SHARE = 0.75
_SIZE = re.compile(r"(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


_allowance = ContextVar("task_workspace", default=WORKSPACE)


@contextmanager
def using_workspace(workspace: int) -> Iterator[None]:
    token = _allowance.set(workspace)
    try:
        yield
    finally:
        _allowance.reset(token)


def task_workspace() -> int:
    """The bytes that the running task may use. It may choose how it works by this, but never what it gives."""
    return _allowance.get()


def rows_within(size: int, width: float, most: int) -> int:
    """The largest power of two of rows, of `width` bytes each, that fit in `size` bytes: from 16 to `most`."""
    return min(max(1 << max(int(size // max(width, 1)).bit_length() - 1, 0), 16), most)


def parse_limit(limit: object) -> int:
    """Bytes from a number, or from text such as "2GB" or "512 MiB"."""
    size = math.nan
    if isinstance(limit, str) and (match := _SIZE.fullmatch(limit.strip())):
        number, prefix, binary = match.groups()
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index((prefix or " ").lower())
    elif isinstance(limit, Real) and not isinstance(limit, bool):
        size = float(limit)
    # A bare 4 was surely meant as gigabytes.
    if not 1000 <= size < math.inf:
        raise BigGLMMError(f'memory_limit must be a size with its unit, such as "2GB", not {limit!r}.')
    return int(size)


def format_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.0f} bytes"


@functools.cache
def default_limit() -> int:
    """Three quarters of the machine's memory, or of its container's."""
    import psutil

    return int(_DEFAULT_SHARE * min([psutil.virtual_memory().total, *container_limits()]))


def control_groups(controller: str, membership: Path = Path("/proc/self/cgroup")) -> set[Path]:
    """This process's, and their parents."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                path = Path(group.lstrip("/"))
                groups |= {path, *path.parents}
    return groups


def container_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """The memory limits of this process's control groups, as Docker and Slurm set them."""
    limits = []
    for path in control_groups("memory", membership):
        for file in (
            root / path / "memory.max",
            root / path / "memory.high",
            root / "memory" / path / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int(file.read_text()))
    return limits


def resident() -> int:
    """The bytes of this process that are in memory now."""
    if sys.platform == "linux":
        with suppress(OSError):  # several times quicker than psutil, and asked before every task
            file = os.open("/proc/self/statm", os.O_RDONLY)
            try:
                return int(os.read(file, 100).split()[1]) * mmap.PAGESIZE
            finally:
                os.close(file)
    import psutil

    return psutil.Process().memory_info().rss


def trim() -> None:
    """Have the allocators hand freed memory back to the system."""
    if hasattr(arrow := sys.modules.get("pyarrow"), "default_memory_pool"):
        assert arrow is not None
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


def keep_freed() -> None:
    """Have glibc use freed memory again, as pages that come new from the system cost more than most work on them."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            for option, size in ((-1, 2**30), (-3, 2**28)):  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
                ctypes.CDLL(None).mallopt(option, size)


def affordable_threads(limit: int) -> int:
    """How many tasks may run at once, leaving them at most two thirds of what the libraries do not take."""
    return max(1, 2 * (limit - BASELINE) // (3 * WORKSPACE))


def estimate_nbytes(value: object, levels: int = 4) -> int:
    """Roughly the bytes in the arrays of a task's result."""
    if isinstance(size := getattr(value, "nbytes", None), int):
        return size
    if not levels or isinstance(value, str | bytes | int | float):
        return 0
    if isinstance(value, dict):
        value = list(value.values())
    elif not isinstance(value, list | tuple):
        slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        value = slots + list(getattr(value, "__dict__", {}).values())
    sample = value[:100]
    return sum(estimate_nbytes(part, levels - 1) for part in sample) * len(value) // max(len(sample), 1)
