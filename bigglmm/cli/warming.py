"""On the first run after an install, a second process compiles the solver's kernels while this one reads the rows."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from bigglmm.arrays import totals
from bigglmm.kernels import compiler as compiled
from bigglmm.kernels import passes as kernels
from bigglmm.linalg.constrained import analyse
from bigglmm.linalg.products import multiply
from bigglmm.runtime.threads import cores


@contextmanager
def helped() -> Iterator[None]:
    """The helper starts only if a kernel is missing, and does not outlive the block."""
    with ExitStack() as exits:

        def start() -> None:
            with suppress(OSError):
                quiet = subprocess.DEVNULL  # -P keeps the user's folder off its path
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet
                )
                exits.callback(helper.wait)
                exits.callback(helper.kill)

        compiled.on_first_miss[:] = [start] * (cores() > 1)
        exits.callback(compiled.on_first_miss.clear)
        yield


def compile_kernels() -> None:
    """In the order in which a fit needs them."""
    codes, numbers, ones, none = np.zeros((1, 1), np.int32), np.ones((1, 1)), np.ones(1), np.zeros((0, 8), np.int64)
    kernels.predictor(codes, numbers, none, ones, ones)
    kernels.accumulate(codes, numbers, ones, ones, numbers, none, none, none.ravel(), codes[0], *kernels.room(), ones)
    i, j, values = np.array([0, 0, 1], np.int32), np.array([0, 1, 1], np.int32), np.array([2.0, 1.0, 2.0])
    pattern = analyse(2, i, j)
    factor = pattern.factor(totals(pattern.locate(i, j), values, pattern.size))
    multiply(np.array([0, 2, 3]), j, values, factor.solve(np.ones((2, 1))))
    _ = factor.inverse
    kernels.gather(codes, numbers, none, none, none.ravel(), codes[0], kernels.room()[0], ones, ones)


if __name__ == "__main__":
    compile_kernels()
