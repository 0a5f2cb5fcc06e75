"""On the first run after an install, a second process compiles the solver's kernels while this one reads the rows."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from bigglmm.arrays import totals
from bigglmm.kernels import compiler
from bigglmm.kernels import passes as kernels
from bigglmm.linalg.analysis import analyse
from bigglmm.linalg.products import multiply
from bigglmm.runtime.threads import cores


@contextmanager
def compiling_in_parallel() -> Iterator[None]:
    """Within the block, start the second process as soon as a kernel is missing from the cache. It ends with it."""
    with ExitStack() as exits:

        def start_helper() -> None:
            with suppress(OSError):
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],  # -P keeps the user's folder off its path
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                exits.callback(helper.wait)
                exits.callback(helper.kill)

        if cores() > 1:
            compiler.on_first_miss.append(start_helper)
            exits.callback(compiler.on_first_miss.clear)
        yield


def compile_kernels() -> None:
    """Call the kernels on tiny arguments of a fit's types, in the order in which a fit needs them."""
    codes = np.zeros((1, 1), np.int32)
    numbers = np.ones((1, 1))
    ones = np.ones(1)
    empty = np.zeros((0, 8), np.int64)
    kernels.predictor(codes, numbers, empty, ones, ones)
    kernels.accumulate(
        codes, numbers, ones, ones, numbers, empty, empty, empty.ravel(), codes[0], *kernels.workspace(), ones
    )
    _compile_sparse_algebra()
    kernels.gather(codes, numbers, empty, empty, empty.ravel(), codes[0], kernels.workspace()[0], ones, ones)


def _compile_sparse_algebra() -> None:
    """Factor the matrix [[2, 1], [1, 2]] from its upper triangle, solve with it, multiply by it and invert it."""
    rows = np.array([0, 0, 1], np.int32)
    columns = np.array([0, 1, 1], np.int32)
    values = np.array([2.0, 1.0, 2.0])
    row_starts = np.array([0, 2, 3])
    pattern = analyse(2, rows, columns)
    factor = pattern.factor(totals(pattern.locate(rows, columns), values, pattern.size))
    solution = factor.solve(np.ones((2, 1)))
    multiply(row_starts, columns, values, solution)
    _ = factor.inverse


if __name__ == "__main__":
    compile_kernels()
