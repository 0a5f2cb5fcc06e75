"""What the benchmarks share: cached workloads, the floor, and the measurement of a whole process.

The floor is the time that decoding the `nsw` workload takes. Times are also given as multiples of it, which depend
less on the machine than seconds do.
"""

from __future__ import annotations

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
PEERS = ROOT / "benchmarks" / "peers"
BIGGLMM = (sys.executable, "-m", "bigglmm")
NSW_COLUMNS = ("y", "group", "dow", "seifa", "dens", "pop", "area")


def bench_dir() -> Path:
    """Return the folder in which workloads are cached: BIGGLMM_BENCH_DIR, or scratch/bench in the checkout."""
    folder = Path(os.environ.get("BIGGLMM_BENCH_DIR", ROOT / "scratch" / "bench"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@dataclass(frozen=True)
class Workload:
    """A simulated study on disk."""

    folder: Path
    study: dict[str, Any]  # truth.json

    @property
    def rows(self) -> Path:
        return self.folder / "rows"

    @property
    def graph(self) -> Path | None:
        candidates = [self.folder / "graph.gal", self.folder / "edges.csv"]
        return next((path for path in candidates if path.exists()), None)

    def count(self) -> int:
        import pyarrow.parquet as pq

        return sum(pq.read_metadata(file).num_rows for file in self.rows.rglob("*.parquet"))

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `bigglmm.fit` for this study."""
        names = ("formula", "family", "trials", "method", "reml", "zero_inflation")
        arguments = {name: self.study[name] for name in names if self.study.get(name)}
        arguments["data"] = str(self.rows)
        if self.graph:
            arguments["graph"] = str(self.graph)
        return arguments

    def command(self, *flags: object) -> list[str]:
        """Return the `bigglmm fit` command for this study, with further flags."""
        arguments = self.arguments()
        command = [*BIGGLMM, "fit", arguments.pop("formula"), arguments.pop("data")]
        for name, value in arguments.items():
            flag = "--" + name.replace("_", "-")
            command.append(flag if value is True else f"{flag}={value}")
        return [*command, *map(str, flags)]


def workload(kind: str, areas: int | None = None, days: int | None = None, seed: int = 0) -> Workload:
    """Return a workload, which another process simulates on first use. By default it has its full size."""
    options = {"areas": areas, "days": days, "seed": seed or None}
    given = {name: value for name, value in options.items() if value is not None}
    folder = bench_dir() / "-".join([kind, *(f"{name}{value}" for name, value in given.items())])
    if not (folder / "truth.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        print(f"simulating {folder}", file=sys.stderr)
        measure([*BIGGLMM, "simulate", kind, folder, *(f"--{name}={value}" for name, value in given.items())])
    return Workload(folder, json.loads((folder / "truth.json").read_text()))


def floor(rows: Path | None = None) -> float:
    """Return the seconds in which pyarrow decodes the model's columns of `nsw` on one thread, at the best of three.

    Dictionaries are kept as they are.
    """
    import pyarrow.parquet as pq

    files = sorted((rows or workload("nsw").rows).rglob("*.parquet"))

    def decode() -> None:
        for name in files:
            with pq.ParquetFile(name, read_dictionary=NSW_COLUMNS, pre_buffer=False) as file:
                for group in range(file.num_row_groups):
                    file.read_row_group(group, columns=NSW_COLUMNS, use_threads=False)

    return min(seconds_for(decode) for _ in range(3))


def timed(function: Callable[..., Any], *args: object, **kwargs: object) -> tuple[Any, float]:
    """Return the result of a call, and the seconds that it took."""
    started = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - started


def seconds_for(function: Callable[..., Any], *args: object, **kwargs: object) -> float:
    _, seconds = timed(function, *args, **kwargs)
    return seconds


def run_parts(parts: Mapping[str, Callable[[float], object]]) -> None:
    """Measure the floor, and give it to each part that the command line names, or to all."""
    floor_seconds = floor()
    print(machine())
    print(f"One floor, with pyarrow {version('pyarrow')}: {floor_seconds:.2f} s")
    for name in sys.argv[1:] or parts:
        parts[name](floor_seconds)


@dataclass(frozen=True)
class Measurement:
    """What a whole process took, and what it printed."""

    wall: float  # seconds
    cpu: float  # seconds, user and system, of all threads
    peak: int  # the most bytes in memory
    code: int  # of its exit
    stdout: str
    stderr: str

    def __str__(self) -> str:
        return f"{self.wall:.2f} s wall, {self.cpu:.2f} s processor, peak {self.peak / 1e6:.0f} MB"


# A child's peak starts at its parent's size, so a small process stands between the benchmark and the command.
_TIMER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as file:
    print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss, file=file)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def measure(command: Sequence[object], env: Mapping[str, str] | None = None, check: bool = True) -> Measurement:
    """Run a command to its end. `env` is added to this process's environment."""
    with tempfile.NamedTemporaryFile("r") as report:
        done = subprocess.run(
            [sys.executable, "-S", "-c", _TIMER, report.name, *map(str, command)],
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
        )
        figures = report.read().split()
    if not figures or (check and done.returncode):
        raise RuntimeError(f"{' '.join(map(str, command))} exited with {done.returncode}:\n{done.stderr}")
    wall, cpu, peak = map(float, figures)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Measurement(wall, cpu, int(peak) * bytes_per_unit, done.returncode, done.stdout, done.stderr)


def quickest(runs: Sequence[Measurement]) -> Measurement:
    return min(runs, key=lambda run: run.wall)


def best_of(n_runs: int, command: Sequence[object]) -> Measurement:
    """Return the quickest of some runs of a command, with the largest peak of any."""
    runs = [measure(command) for _ in range(n_runs)]
    return replace(quickest(runs), peak=max(run.peak for run in runs))


def reported(output: str) -> dict[str, Any]:
    """Return the figures that a peer's script printed, in lines of "name value" or "name key value"."""
    figures: dict[str, Any] = {}
    for line in output.splitlines():
        if not line.strip() or line.startswith("["):  # GPBoost's remarks begin with a bracket
            continue
        name, *keys, value = line.split()
        if keys:
            figures.setdefault(name, {})[keys[0]] = float(value)
        else:
            figures[name] = float(value)
    return figures


def machine() -> str:
    """Return one line on the hardware, to go with any figure."""
    import psutil

    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    gigabytes = psutil.virtual_memory().total / 1e9
    return f"{processor}, {os.cpu_count()} cores, {gigabytes:.0f} GB, Python {platform.python_version()}"
