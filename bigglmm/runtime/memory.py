"""How much memory this process may use, and how much it does."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Real
from typing import Any

from bigglmm.errors import BigGLMMError
from bigglmm.runtime import control_groups

Limit = int | str | None
"""A number of bytes, or a size such as "2GB". None leaves it to the machine."""

MB = 10**6
BASELINE = 300 * MB  # the interpreter, the libraries and the compiled kernels
WORKSPACE = 100 * MB  # one task that decodes and encodes a partition
SMALLEST_LIMIT = 500 * MB  # those two, and the compiler

_DEFAULT_SHARE = 0.75  # of the machine's memory
_FEWEST_ROWS = 16
_SIZE = re.compile(r"(?P<number>\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?", re.IGNORECASE)
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SMALLEST_NUMBER = 1000  # of bytes; a bare 4 was surely meant as gigabytes
_SAMPLED_ITEMS = 100  # of a list whose size is estimated

# These are glibc's numbers for the options of mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

_workspace = ContextVar("workspace", default=WORKSPACE)


@contextmanager
def using_workspace(n_bytes: int) -> Iterator[None]:
    """Within the block, `task_workspace` returns this number."""
    token = _workspace.set(n_bytes)
    try:
        yield
    finally:
        _workspace.reset(token)


def task_workspace() -> int:
    """Return the bytes that the running task may use. It may choose how it works by this, but never what it gives."""
    return _workspace.get()


def rows_within(size: int, width: float, max_rows: int) -> int:
    """Return the largest power of two of rows, of `width` bytes each, that fit in `size` bytes.

    It is at least 16, and at most `max_rows`.
    """
    n_rows = max(int(size // max(width, 1)), _FEWEST_ROWS)
    power_of_two = 2 ** (n_rows.bit_length() - 1)
    return min(power_of_two, max_rows)


def parse_limit(limit: object) -> int:
    """Return the bytes of a limit that is a number, or text such as "2GB" or "512 MiB"."""
    n_bytes = math.nan
    if isinstance(limit, str):
        match = _SIZE.fullmatch(limit.strip())
        if match:
            base = 1024 if match["binary"] else 1000
            power = _POWERS[(match["prefix"] or "").lower()]
            n_bytes = float(match["number"]) * base**power
    elif isinstance(limit, Real) and not isinstance(limit, bool):
        n_bytes = float(limit)
    if not _SMALLEST_NUMBER <= n_bytes < math.inf:
        raise BigGLMMError(f'memory_limit must be a size with its unit, such as "2GB", not {limit!r}.')
    return int(n_bytes)


def format_bytes(size: float) -> str:
    """Return a size to three digits, as "1.25 GB"."""
    import humanize

    return humanize.naturalsize(size, format="%.3g")


@functools.cache
def default_limit() -> int:
    """Return three quarters of the machine's memory, or of its container's."""
    import psutil

    total = min([psutil.virtual_memory().total, *control_groups.memory_limits()])
    return int(_DEFAULT_SHARE * total)


def resident() -> int:
    """Return the bytes of this process that are in memory now."""
    return _process(os.getpid()).memory_info().rss


@functools.cache
def _process(pid: int) -> Any:
    """Return psutil's handle of a process. It is kept, since the size is asked for before every task."""
    import psutil

    return psutil.Process(pid)


def trim() -> None:
    """Have the allocators hand freed memory back to the system."""
    pyarrow: Any = sys.modules.get("pyarrow")
    if hasattr(pyarrow, "default_memory_pool"):  # it may be absent, or half imported by another thread
        pyarrow.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


def keep_freed() -> None:
    """Have glibc use freed memory again, as pages that come new from the system cost more than most work on them."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # only glibc has it
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_TRIM_THRESHOLD, 2**30)
            libc.mallopt(_M_MMAP_THRESHOLD, 2**28)


def affordable_threads(limit: int) -> int:
    """Return how many tasks may run at once, if they get at most two thirds of what the libraries leave."""
    return max(1, 2 * (limit - BASELINE) // (3 * WORKSPACE))


def estimate_nbytes(value: object, depth: int = 4) -> int:
    """Return roughly the bytes in the arrays of a task's result, looking into containers down to this depth."""
    nbytes = getattr(value, "nbytes", None)
    if isinstance(nbytes, int):
        return nbytes
    if depth == 0 or isinstance(value, str | bytes | int | float):
        return 0
    members = _members(value)
    sample = members[:_SAMPLED_ITEMS]
    if not sample:
        return 0
    sample_bytes = sum(estimate_nbytes(member, depth - 1) for member in sample)
    return sample_bytes * len(members) // len(sample)


def _members(value: object) -> list[object] | tuple[object, ...]:
    """Return the items of a container, or the attributes of any other object."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return list(value.values())
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return slots + list(getattr(value, "__dict__", {}).values())
