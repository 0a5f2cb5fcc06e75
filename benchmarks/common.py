"""What the benchmarks share: cached workloads, the floor, and the measurement of a whole process."""

from __future__ import annotations

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
PEERS = ROOT / "benchmarks" / "peers"
BIGGLMM = (sys.executable, "-m", "bigglmm")
NSW_COLUMNS = ("y", "group", "dow", "seifa", "dens", "pop", "area")


def bench_dir() -> Path:
    """Where workloads are cached: BIGGLMM_BENCH_DIR, or scratch/bench in the checkout."""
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
        return next((path for name in ("graph.gal", "edges.csv") if (path := self.folder / name).exists()), None)

    def count(self) -> int:
        import pyarrow.parquet as pq

        return sum(pq.read_metadata(file).num_rows for file in self.rows.rglob("*.parquet"))

    def arguments(self) -> dict[str, Any]:
        """For `bigglmm.fit(**arguments)`."""
        names = ("formula", "family", "trials", "method", "reml", "zero_inflation")
        model = {name: self.study[name] for name in names if self.study.get(name)}
        return model | {"data": str(self.rows)} | ({"graph": str(self.graph)} if self.graph else {})

    def command(self, *flags: object) -> list[str]:
        """The `bigglmm fit` command for this study."""
        arguments = self.arguments()
        command = [*BIGGLMM, "fit", arguments.pop("formula"), arguments.pop("data")]
        named = {name.replace("_", "-"): value for name, value in arguments.items()}
        options = (f"--{name}" if value is True else f"--{name}={value}" for name, value in named.items())
        return [*command, *options, *map(str, flags)]


def workload(kind: str, areas: int | None = None, days: int | None = None, seed: int = 0) -> Workload:
    """A workload, simulated on first use in a process of its own. By default it has its full size."""
    options = {"areas": areas, "days": days, "seed": seed or None}
    given = {name: value for name, value in options.items() if value is not None}
    folder = bench_dir() / "-".join([kind, *(f"{name}{value}" for name, value in given.items())])
    if not (folder / "truth.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        print(f"simulating {folder}", file=sys.stderr)
        measure([*BIGGLMM, "simulate", kind, folder, *(f"--{name}={value}" for name, value in given.items())])
    return Workload(folder, json.loads((folder / "truth.json").read_text()))


def floor(rows: Path | None = None) -> float:
    """Seconds for pyarrow to decode the model's columns of `nsw` on one thread, dictionaries kept; best of three."""
    import pyarrow.parquet as pq

    files = sorted((rows or workload("nsw").rows).rglob("*.parquet"))

    def decode() -> float:
        start = time.perf_counter()
        for name in files:
            with pq.ParquetFile(name, read_dictionary=NSW_COLUMNS, pre_buffer=False) as file:
                for group in range(file.num_row_groups):
                    file.read_row_group(group, columns=NSW_COLUMNS, use_threads=False)
        return time.perf_counter() - start

    return min(decode() for _ in range(3))


@dataclass(frozen=True)
class Measurement:
    wall: float  # seconds
    cpu: float  # seconds, user and system, of all threads
    peak: int  # bytes in memory
    code: int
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
    unit = 1 if sys.platform == "darwin" else 1024
    return Measurement(wall, cpu, int(peak) * unit, done.returncode, done.stdout, done.stderr)


def best_of(runs: int, command: Sequence[object]) -> Measurement:
    """The quickest run, with the largest peak."""
    found = [measure(command) for _ in range(runs)]
    return replace(min(found, key=lambda run: run.wall), peak=max(run.peak for run in found))


def reported(output: str) -> dict[str, Any]:
    """What a peer's script printed, as "name value" or "name key value"."""
    figures: dict[str, Any] = {}
    own = (line for line in output.splitlines() if not line.startswith("["))  # GPBoost's own remarks
    for name, *keys, value in filter(None, map(str.split, own)):
        (figures.setdefault(name, {}) if keys else figures)[keys[0] if keys else name] = float(value)
    return figures


def machine() -> str:
    """One line on the hardware, to go with any figure."""
    import psutil

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    memory = psutil.virtual_memory().total / 1e9
    return f"{name}, {os.cpu_count()} cores, {memory:.0f} GB, Python {platform.python_version()}"
