"""Systems whose factor would fill in: conjugate gradients, and the inverse and determinant from seeded probes.

At unit diagonal the matrix is I + N. Whatever a short series in N gives is taken exactly, and so are the few
directions in which that series fails. The probes have only the rest to estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Ints, totals
from bigglmm.kernels.instructions import LANES
from bigglmm.kernels.sparse import add_outer_on_pattern, rescale_symmetric
from bigglmm.linalg.constrained import Constraints, analyse
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.indexing import compress_rows, find_positions, row_indices
from bigglmm.linalg.krylov import descend, dots, inverse_root, logarithms
from bigglmm.linalg.products import multiply
from bigglmm.linalg.schur import Schur, Split

T = TypeVar("T")

_MOST_MEANS = 16
_LOGDET_ERROR, _LOGDET_ROUNDS = 0.1, 8  # the standard error at which probing stops, and the most rounds of it
_TYPICAL_BLUR, _MOST_BLUR = 0.015, 0.1  # the relative errors of standard errors at which drawing stops
_DRAWS, _DRAWN_ENTRIES = (64, 1024), 2e9  # bounds on the most draws, which are fewer for a larger matrix


class EstimatedInverse(NamedTuple):
    values: Floats
    error: float


class IterativePattern:
    """means: runs of unknowns whose sums the data hardly tell apart, as those of crossed terms."""

    def __init__(
        self,
        i: Ints,
        j: Ints,
        n: int,
        constraints: Constraints | None = None,
        seed: int = 0,
        threads: int = 1,
        means: Sequence[slice] = (),
    ) -> None:
        own = np.arange(n, dtype=np.int32)
        self.starts, self.columns = compress_rows(np.append(np.minimum(i, j), own), np.append(np.maximum(i, j), own), n)
        self.n, self.size, self.seed, self.threads = n, len(self.columns), seed, threads
        self.constraints = constraints
        self.means = means[:_MOST_MEANS]
        # A trace's relative error falls with the square root of levels times probes.
        self.probes = 2 * LANES * int(np.clip(2**19 // n // LANES, 1, 32 if n > 2000 else 128))
        self.previous: dict[int, Floats] = {}
        self.split = Split(self.starts, self.columns, self._apart(means))

    def _apart(self, runs: Sequence[slice]) -> Bools:
        """The longest run whose unknowns meet neither each other nor a constraint; none if that is all or nothing."""
        for run in sorted(runs, key=lambda run: run.start - run.stop):
            (flags := np.zeros(self.n, bool))[run] = True
            held = self.constraints is not None and flags[self.constraints.rows.indices].any()
            own = self.columns[self.starts[run.start] : self.starts[run.start + flags.sum()]]
            if not held and 1 < flags.sum() == flags[own].sum() < self.n:
                return flags
        return np.zeros(self.n, bool)

    def locate(self, i: Ints, j: Ints) -> Ints:
        return find_positions(self.starts, self.columns, np.minimum(i, j), np.maximum(i, j))

    def factor(self, values: Floats) -> ConjugateGradients:
        """Overwrites the values."""
        return ConjugateGradients(self, values)

    def signs(self, group: int) -> Floats:
        return np.random.default_rng([self.seed, group]).integers(0, 2, (self.n, LANES), np.int8) * 2.0 - 1

    def map(self, task: Callable[[int], T], stop: int, start: int = 0) -> list[T]:
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(task, range(start, stop)))

    def rescaled(self, values: Floats, scale: Floats) -> Floats:
        rescale_symmetric(self.starts, self.columns, values, scale)
        return values


class ConjugateGradients:
    """Its `logdet` is NaN: an estimate would not quite agree with the traces, and so would mislead a search."""

    logdet = np.nan

    def __init__(self, pattern: IterativePattern, values: Floats) -> None:
        self._pattern, self.probes, diagonal = pattern, pattern.probes, values[pattern.starts[:-1]]
        if not (diagonal > 0).all():
            raise NotPositive
        self._scale = diagonal[:, None] ** -0.5
        self._values, self._rows = pattern.rescaled(values, self._scale[:, 0]), None
        self._schur = Schur(pattern.split, self._values)
        if pattern.constraints is not None:
            self._rows = (pattern.constraints.rows @ sparse.diags(self._scale[:, 0])).tocsr()
            self._rows_left = self._rows[:, pattern.split.left]
            products = sparse.triu(self._rows @ self._rows.T).tocoo()
            own = analyse(products.shape[0], products.row, products.col)
            self._products = own.factor(totals(own.locate(products.row, products.col), products.data, own.size))

    def _times(self, b: Floats) -> Floats:
        return multiply(self._pattern.starts, self._pattern.columns, self._values, b)

    def _project(self, b: Floats) -> Floats:
        """Onto the constraints: all the unknowns, or those that are left."""
        if self._rows is None:
            return b
        rows = self._rows if len(b) == self._pattern.n else self._rows_left
        return b - rows.T @ self._products.solve(rows @ b)

    def solve(self, right: Floats) -> Floats:
        width = LANES if right.shape[1] > 4 else 1
        groups = [right[:, c : c + width] * self._scale for c in range(0, right.shape[1], width)]
        solved = self._pattern.map(lambda g: self._solve(groups[g], None, 1e-10), len(groups))
        return np.hstack([right[:, :0], *solved]) * self._scale

    def _solve(self, b: Floats, start: Floats | None, tol: float) -> Floats:
        if (k := b.shape[1]) not in (1, LANES):
            return self._solve(np.pad(b, [(0, 0), (0, LANES - k)]), None, tol)[:, :k]
        schur, b = self._schur, np.ascontiguousarray(self._project(b))
        start = None if start is None else self._project(start[self._pattern.split.left])
        right, goal = self._project(schur.reduce(b)), tol**2 * dots(b, b)
        return schur.complete(b, descend(lambda y: self._project(schur.times(y)), right, start, goal))

    @cached_property
    def _means(self) -> Floats:
        """Orthonormal."""
        columns = np.zeros((self._pattern.n, len(self._pattern.means)))
        for c, span in enumerate(self._pattern.means):
            columns[span, c] = 1 / self._scale[span, 0]
        return columns / np.sqrt(dots(columns, columns))

    def _probes(self, group: int) -> Floats:
        signs = self._pattern.signs(group)
        return signs - self._means @ (self._means.T @ signs)

    def _first_order(self) -> Floats:
        """I - N."""
        known = -self._values
        known[self._pattern.starts[:-1]] = 1
        return known

    @cached_property
    def inverse_halves(self) -> tuple[Floats, Floats]:
        """Two independent estimates of the inverse."""
        pattern, groups = self._pattern, self._pattern.probes // LANES

        def add(z: Floats, group: int, share: float, sums: Floats) -> None:
            solved = pattern.previous[group] = self._solve(z, pattern.previous.get(group), 1e-6)
            rest = (solved - 2 * z + self._times(z)) * (share / 2)
            add_outer_on_pattern(pattern.starts, pattern.columns, z, rest, sums)

        def half(which: int) -> Floats:
            sums, mine = known.copy(), range(which, groups, 2)
            for group in mine:
                add(self._probes(group), group, 1 / (LANES * len(mine)), sums)
            return pattern.rescaled(sums, self._scale[:, 0])

        known = self._first_order()
        for c in range(len(pattern.means)):
            add(self._means[:, c : c + 1].copy(), -1 - c, 1.0, known)
        first, second = pattern.map(half, 2)
        return first, second

    @cached_property
    def inverse(self) -> Floats:
        return (self.inverse_halves[0] + self.inverse_halves[1]) / 2

    def _blur(self, errors: Floats) -> tuple[float, bool]:
        """From variances' relative errors: a standard error's typical one in the worst term, and if that will do."""
        runs = [errors[run] for run in self._pattern.means] + [errors]
        typical = max(float(np.sqrt(np.mean(own**2))) for own in runs) / 2
        return typical, bool(typical < _TYPICAL_BLUR and np.abs(errors).max() / 2 < _MOST_BLUR)

    @cached_property
    def entrywise_inverse(self) -> EstimatedInverse:
        """An inverse whose single entries can be reported, and the typical error of a standard error from it.

        Probes give good traces, but where levels lie in clusters they blur each entry with all its cluster's.
        """
        one, other = (half[self._pattern.starts[:-1]] for half in self.inverse_halves)
        typical, enough = self._blur((one - other) / np.maximum(one + other, 1e-300).clip(np.abs(one - other)))
        return EstimatedInverse(self.inverse, typical) if enough else EstimatedInverse(*self._drawn())

    def _drawn(self) -> tuple[Floats, float]:
        """The inverse is I - N + E[y y'], where y is each unknown's mean given the rest of a draw (Siden et al., 2018).

        A constrained unknown has no freedom of its own, and its y is the draw itself.
        """
        pattern, schur, held = self._pattern, self._schur, np.zeros(self._pattern.n, bool)
        held[[] if self._rows is None else self._rows.indices] = True
        known, sums, diagonal = self._first_order(), np.zeros((2, pattern.size)), pattern.starts[:-1]
        if held.any():
            known[held[row_indices(pattern.starts)] | held[pattern.columns]] = 0

        def add(group: int) -> None:
            left = self._project((z := pattern.signs(group))[pattern.split.left])
            x = schur.complete(z, inverse_root(lambda y: self._project(schur.times(y)), left))
            x -= self._times(x) * ~held[:, None]
            add_outer_on_pattern(pattern.starts, pattern.columns, x, x, sums[group % 2])

        for groups in range(2, int(np.clip(_DRAWN_ENTRIES / pattern.size, *_DRAWS)) // LANES + 1, 2):
            pattern.map(add, groups, groups - 2)
            drawn = sums[:, diagonal].sum(0) / (2 * LANES * groups)
            share = drawn / np.maximum(known[diagonal] + drawn, 1e-300)
            typical, enough = self._blur(share * np.sqrt(2 / (LANES * groups)))
            if enough:
                break
        known += sums.sum(0) / (2 * LANES * groups)
        return pattern.rescaled(known, self._scale[:, 0]), typical

    def _logarithms(self, z: Floats) -> Floats:
        """z' (log(I + N) - N + N^2 / 2) z for each column."""
        off = self._times(z) - z
        return dots(off, off / 2 - z) + logarithms(lambda y: self._project(self._times(y)), self._project(z))

    def estimate_logdet(self) -> tuple[float, float]:
        """As an exact factor under the same constraints would give it, and the estimate's standard error."""
        pattern, found = self._pattern, np.zeros(0)
        known = -2 * np.log(self._scale).sum() - (self._values @ self._values - pattern.n)
        known += self._logarithms(self._means).sum() if pattern.means else 0
        if pattern.constraints is not None:
            known += self._products.logdet - np.log(pattern.constraints.pin_weights).sum()
        for first in range(0, 2 * _LOGDET_ROUNDS, 2):
            found = np.append(found, pattern.map(lambda group: self._logarithms(self._probes(group)), first + 2, first))
            if (error := float(found.std(ddof=1) / np.sqrt(len(found)))) < _LOGDET_ERROR:
                break
        return float(known + found.mean()), error
