"""The limits that Linux's control groups put on this process, as Docker, Kubernetes and Slurm set them.

dask reads these too, but not those of the parent groups, where Slurm sets them; and importing it would slow the start
of every fit. Both versions of the interface are read. On other systems there are no limits.
"""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def memory_limits() -> list[int]:
    """Return the limit in bytes of each group that has one."""
    limits = []
    for group in _groups("memory"):
        version_2 = [ROOT / group / "memory.max", ROOT / group / "memory.high"]
        version_1 = ROOT / "memory" / group / "memory.limit_in_bytes"
        for file in [*version_2, version_1]:
            limits += _read_integers(file)
    return limits


def core_limits() -> list[int]:
    """Return the quota of each group that has one, rounded up to whole cores."""
    limits = []
    for group in _groups("cpu"):
        version_2 = _read_integers(ROOT / group / "cpu.max")
        folder = ROOT / "cpu" / group
        version_1 = _read_integers(folder / "cpu.cfs_quota_us") + _read_integers(folder / "cpu.cfs_period_us")
        for numbers in (version_2, version_1):
            match numbers:
                case [quota, period] if quota > 0:
                    limits.append(math.ceil(quota / period))
    return limits


def _groups(controller: str) -> set[Path]:
    """Return the groups of this process for one controller, with all their parents, relative to the root."""
    groups = {Path()}
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    return groups


def _read_integers(file: Path) -> list[int]:
    """Return the numbers in a file, or none if it is absent or says "max"."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
