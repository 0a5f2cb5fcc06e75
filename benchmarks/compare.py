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
from benchmarks.common import ROOT, bench_dir, machine, measure, quickest, workload

ROWS = 2_000_000
SHAPES = [
    ("covariates", {"rows": ROWS}),
    ("tariff", {"rows": ROWS}),
    *((name, {"rows": ROWS, "groups": 200_000}) for name in ("slopes", "patients", "nested")),
    ("weekly", {"rows": ROWS, "areas": 600}),
    ("crossed", {"rows": 200_000, "levels": 4000}),
    ("walks", {"rows": 8000, "areas": 400}),
]
_TIMEOUT = 90  # seconds
_WITH_ALARM = f"import os, signal, sys; signal.alarm({_TIMEOUT}); os.execv(sys.argv[1], sys.argv[1:])"
_LARGEST_GAP = 0.05  # standard errors, between estimates that agree


def unpacked(commit):
    """Return a folder with the package at a commit. It is kept, so that its kernels are compiled only once."""
    sha = subprocess.check_output(["git", "-C", ROOT, "rev-parse", commit], text=True).strip()
    folder = bench_dir() / f"commit-{sha}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", sha, "bigglmm"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run(study, tree, out):
    """Return the measurement of a fit by the package in this tree, or None if it takes too long."""
    env = {"PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}
    done = measure([sys.executable, "-c", _WITH_ALARM, *study.command("--out", out)], env, check=False)
    if done.code == 256 - signal.SIGALRM:
        return None
    if done.code != 0:
        raise SystemExit(f"{tree} fails on {study.folder.name}:\n{done.stderr}")
    return done


def agree(study, trees, n_runs):
    """Fit a study with our tree and theirs in turn, print the comparison, and tell whether ours passes."""
    outs = [bench_dir() / f"fit-compare-{side}" for side in range(2)]
    our_runs = []
    their_runs = []
    for _ in range(n_runs):
        for tree, out, runs in zip(trees, outs, (our_runs, their_runs), strict=True):
            if None not in runs:
                runs.append(run(study, tree, out))
    if None in our_runs + their_runs:
        print(f"{study.folder.name}: {_best_time(our_runs)} s against {_best_time(their_runs)} s", flush=True)
        return None not in our_runs
    ours = quickest(our_runs)
    theirs = quickest(their_runs)
    our_table, their_table = (pd.read_csv(out / "coefficients.csv") for out in outs)
    gap = np.abs((our_table["estimate"] - their_table["estimate"]) / our_table["se"]).max()
    print(
        f"{study.folder.name}: {ours.wall:.1f} s against {theirs.wall:.1f} s; {ours.wall / theirs.wall:.2f} times the "
        f"time, {ours.peak / theirs.peak:.2f} times the memory; estimates within {gap:.4f} se",
        flush=True,
    )
    return gap < _LARGEST_GAP


def _best_time(runs):
    return f"over {_TIMEOUT}" if None in runs else f"{quickest(runs).wall:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="main")
    parser.add_argument("--workloads", action="store_true", help="only the three workloads, at their full size")
    parser.add_argument("--runs", type=int, default=3, help="of each side; the first may compile")
    arguments = parser.parse_args()
    print(machine())
    trees = (ROOT, unpacked(arguments.commit))
    for tree in trees:  # Under PYTHONDONTWRITEBYTECODE, a tree without bytecode would lose time in every run.
        compileall.compile_dir(tree / "bigglmm", quiet=1)
    if arguments.workloads:
        studies = [workload(kind) for kind in ("nsw", "daily", "logit")]
    else:
        studies = [shapes.study(name, **sizes) for name, sizes in SHAPES]
        studies += [workload(kind, days=days) for kind, days in (("nsw", 365), ("daily", 365), ("logit", 200))]
    passed = [agree(study, trees, arguments.runs) for study in studies]
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
