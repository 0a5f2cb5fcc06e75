"""This checkout against a commit, on every shape at a fifth of its size: python -m benchmarks.compare [main].

The two run in turn, in this environment. Exits with 1 if their estimates differ.
"""

import argparse
import compileall
import io
import signal
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd

from benchmarks import shapes
from benchmarks.common import ROOT, bench_dir, machine, measure, workload

ROWS = 2_000_000
SHAPES = [
    ("covariates", {"rows": ROWS}),
    ("tariff", {"rows": ROWS}),
    *((name, {"rows": ROWS, "groups": 200_000}) for name in ("slopes", "patients", "nested")),
    ("weekly", {"rows": ROWS, "areas": 600}),
    ("crossed", {"rows": 200_000, "levels": 4000}),
    ("walks", {"rows": 8000, "areas": 400}),
]
_PATIENCE = 90  # seconds
_WITH_ALARM = f"import os, signal, sys; signal.alarm({_PATIENCE}); os.execv(sys.argv[1], sys.argv[1:])"


def unpacked(commit):
    """Kept, so that its kernels are compiled only once."""
    sha = subprocess.check_output(["git", "-C", ROOT, "rev-parse", commit], text=True).strip()
    if not (folder := bench_dir() / f"commit-{sha}").exists():
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", sha, "bigglmm"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run(study, tree, out):
    """None if it takes too long."""
    env = {"PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}
    done = measure([sys.executable, "-c", _WITH_ALARM, *study.command("--out", out)], env, check=False)
    if done.code not in (0, 256 - signal.SIGALRM):
        raise SystemExit(f"{tree} fails on {study.folder.name}:\n{done.stderr}")
    return None if done.code else done


def agree(study, trees, count):
    outs, runs = [bench_dir() / f"fit-compare-{j}" for j in range(2)], [[], []]
    for _ in range(count):
        for tree, out, own in zip(trees, outs, runs, strict=True):
            if None not in own:
                own.append(run(study, tree, out))
    if None in runs[0] + runs[1]:
        times = (f"over {_PATIENCE}" if None in own else f"{min(one.wall for one in own):.1f}" for own in runs)
        print(f"{study.folder.name}: {' s against '.join(times)} s", flush=True)
        return None not in runs[0]
    ours, theirs = (min(own, key=lambda one: one.wall) for own in runs)
    a, b = (pd.read_csv(out / "coefficients.csv") for out in outs)
    gap = np.abs((a["estimate"] - b["estimate"]) / a["se"]).max()
    print(
        f"{study.folder.name}: {ours.wall:.1f} s against {theirs.wall:.1f} s; {ours.wall / theirs.wall:.2f} times the "
        f"time, {ours.peak / theirs.peak:.2f} times the memory; estimates within {gap:.4f} se",
        flush=True,
    )
    return gap < 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="main")
    parser.add_argument("--workloads", action="store_true", help="only the three workloads, at their full size")
    parser.add_argument("--runs", type=int, default=3, help="of each side; the first may compile")
    arguments = parser.parse_args()
    print(machine())
    both = ROOT, unpacked(arguments.commit)
    for tree in both:  # Under PYTHONDONTWRITEBYTECODE, a tree without bytecode would lose time in every run.
        compileall.compile_dir(tree / "bigglmm", quiet=1)
    if arguments.workloads:
        studies = [workload(kind) for kind in ("nsw", "daily", "logit")]
    else:
        studies = [shapes.study(name, **sizes) for name, sizes in SHAPES]
        studies += [workload(kind, days=days) for kind, days in (("nsw", 365), ("daily", 365), ("logit", 200))]
    passed = [agree(study, both, arguments.runs) for study in studies]
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
