"""Systems whose factor would fill in: conjugate gradients, and the inverse and determinant from seeded probes.

At unit diagonal the matrix is I + N. Whatever a short series in N gives is taken exactly, and so are the few
directions in which that series fails. The probes have only the rest to estimate. They come in batches of `LANES`
columns of random signs, and each batch is seeded apart, so the results do not depend on the threads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Ints, totals
from bigglmm.kernels.instructions import LANES
from bigglmm.kernels.sparse import add_outer_on_pattern, rescale_symmetric
from bigglmm.linalg.analysis import analyse
from bigglmm.linalg.constrained import Constraints
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.indexing import compress_rows, find_positions, row_indices
from bigglmm.linalg.krylov import column_dots, conjugate_gradients, inverse_root, logarithms
from bigglmm.linalg.products import multiply
from bigglmm.linalg.schur import SchurComplement, SchurPattern

T = TypeVar("T")

_MAX_MEANS = 16
_SOLVE_TOL = 1e-10  # the relative residual of a solve
_PROBE_TOL = 1e-6  # that of a probe, whose sampling error is far larger
_FEW_SIDES = 4  # right sides, up to which they are solved one by one and not padded to a batch
_TINY = 1e-300

# A trace's relative error falls with the square root of unknowns times probes, so each half aims at this product.
_PROBED = 2**19
_SMALL = 2000  # unknowns
_MAX_BATCHES, _MAX_BATCHES_IF_SMALL = 32, 128  # in each half

_LOGDET_ERROR = 0.1  # the standard error at which probing stops
_LOGDET_ROUNDS = 8  # at most, of two batches each
# The relative errors of standard errors at which drawing stops: the typical one of any term, and the largest of all.
_TYPICAL_ERROR = 0.015
_LARGEST_ERROR = 0.1
# The most draws are this over the matrix's entries, within the bounds.
_DRAWN_ENTRIES = 2e9
_DRAW_BOUNDS = (64, 1024)


class EstimatedInverse(NamedTuple):
    """The `values` of an inverse on the pattern, and the typical relative `error` of a standard error from them."""

    values: Floats
    error: float


class IterativePattern:
    """The `Pattern` of a symmetric (n, n) matrix with entries at (i, j), as its upper triangle by rows.

    `means` are runs of unknowns whose sums the data hardly tell apart, as those of crossed terms. `last_solutions`
    keeps the solution for each batch of probes, from which that of the next matrix starts. `diagonal` has the
    positions of the diagonal's entries, and `schur` says which unknowns are eliminated before conjugate gradients.
    """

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
        diagonal = np.arange(n, dtype=np.int32)
        self.starts, self.columns = compress_rows(
            np.append(np.minimum(i, j), diagonal), np.append(np.maximum(i, j), diagonal), n
        )
        self.n = n
        self.size = len(self.columns)
        self.diagonal = self.starts[:-1]
        self.constraints = constraints
        self.seed = seed
        self.threads = threads
        self.means = means[:_MAX_MEANS]
        max_batches = _MAX_BATCHES if n > _SMALL else _MAX_BATCHES_IF_SMALL
        self.n_probes = 2 * LANES * int(np.clip(_PROBED // n // LANES, 1, max_batches))
        self.last_solutions: dict[int, Floats] = {}
        self.schur = SchurPattern(self.starts, self.columns, self._longest_independent(means))

    def _longest_independent(self, runs: Sequence[slice]) -> Bools:
        """Return a flag for each unknown, which is set in the longest run that can be eliminated at once.

        No entry may tie two unknowns of that run, and no constraint may involve one. A run of one unknown, or of all,
        does not count. If no run will do, no flag is set.
        """
        for run in sorted(runs, key=lambda run: run.start - run.stop):
            in_run = np.zeros(self.n, bool)
            in_run[run] = True
            if self.constraints is not None and in_run[self.constraints.rows.indices].any():
                continue
            length = in_run.sum()
            columns = self.columns[self.starts[run.start] : self.starts[run.start + length]]
            is_diagonal = in_run[columns].sum() == length
            if is_diagonal and 1 < length < self.n:
                return in_run
        return np.zeros(self.n, bool)

    def locate(self, i: Ints, j: Ints) -> Ints:
        return find_positions(self.starts, self.columns, np.minimum(i, j), np.maximum(i, j))

    def factor(self, values: Floats) -> ConjugateGradients:
        return ConjugateGradients(self, values)

    def random_signs(self, batch: int) -> Floats:
        """Return the signs of a batch, (n, LANES), which are the same at every call."""
        return np.random.default_rng([self.seed, batch]).integers(0, 2, (self.n, LANES), np.int8) * 2.0 - 1

    def map(self, task: Callable[[int], T], numbers: Iterable[int]) -> list[T]:
        """Return the task's result for each number, in order, from the pattern's threads."""
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(task, numbers))


class ConjugateGradients:
    """A `Factorization` without a factor. It overwrites the values with those of I + N, and works in that scale.

    Its `logdet` is NaN: an estimate would not quite agree with the traces, and so would mislead a search.
    """

    logdet = np.nan

    def __init__(self, pattern: IterativePattern, values: Floats) -> None:
        self._pattern = pattern
        self.n_probes = pattern.n_probes
        diagonal = values[pattern.diagonal]
        if not (diagonal > 0).all():
            raise NotPositive
        self._scale = diagonal[:, None] ** -0.5
        self._values = self._rescaled(values)
        self._schur = SchurComplement(pattern.schur, self._values)
        # C is the constraints' matrix in this scale, and `_C_kept` its columns that the Schur complement keeps. The
        # factor of C C' serves to project onto the constraints.
        self._C = None
        if pattern.constraints is not None:
            self._C = (pattern.constraints.rows @ sparse.diags(self._scale[:, 0])).tocsr()
            self._C_kept = self._C[:, pattern.schur.kept]
            CCt = sparse.triu(self._C @ self._C.T).tocoo()
            small = analyse(CCt.shape[0], CCt.row, CCt.col)
            self._CCt = small.factor(totals(small.locate(CCt.row, CCt.col), CCt.data, small.size))

    def _rescaled(self, values: Floats) -> Floats:
        """Scale entries in place. That takes the matrix to I + N, and the inverse of I + N to that of the matrix."""
        rescale_symmetric(self._pattern.starts, self._pattern.columns, values, self._scale[:, 0])
        return values

    def _times(self, b: Floats) -> Floats:
        """Return (I + N) b."""
        return multiply(self._pattern.starts, self._pattern.columns, self._values, b)

    def _project(self, b: Floats) -> Floats:
        """Project columns onto the constraints. They have all the unknowns, or those that the complement keeps."""
        if self._C is None:
            return b
        C = self._C if len(b) == self._pattern.n else self._C_kept
        return b - C.T @ self._CCt.solve(C @ b)

    def _complement_times(self, y: Floats) -> Floats:
        return self._project(self._schur.times(y))

    def solve(self, right: Floats) -> Floats:
        width = LANES if right.shape[1] > _FEW_SIDES else 1
        batches = [right[:, c : c + width] * self._scale for c in range(0, right.shape[1], width)]
        solved = self._pattern.map(lambda k: self._solve_batch(batches[k], None, _SOLVE_TOL), range(len(batches)))
        return np.hstack([right[:, :0], *solved]) * self._scale  # the first part serves if there are no columns

    def _solve_batch(self, b: Floats, start: Floats | None, tol: float) -> Floats:
        """Return (I + N)^-1 b within the constraints, for at most `LANES` columns.

        Conjugate gradients solve the Schur complement's system to the relative residual `tol`, and the eliminated
        unknowns follow from that. `start` is a guess at the whole solution, or None.
        """
        width = b.shape[1]
        if width not in (1, LANES):
            return self._solve_batch(np.pad(b, [(0, 0), (0, LANES - width)]), None, tol)[:, :width]
        b = np.ascontiguousarray(self._project(b))
        if start is not None:
            start = self._project(start[self._pattern.schur.kept])
        reduced = self._project(self._schur.reduce(b))
        kept = conjugate_gradients(self._complement_times, reduced, start, tol**2 * column_dots(b, b))
        return self._schur.complete(b, kept)

    @cached_property
    def _mean_directions(self) -> Floats:
        """The direction of each of the pattern's `means`, as orthonormal columns."""
        directions = np.zeros((self._pattern.n, len(self._pattern.means)))
        for c, run in enumerate(self._pattern.means):
            directions[run, c] = 1 / self._scale[run, 0]
        return directions / np.sqrt(column_dots(directions, directions))

    def _probes(self, batch: int) -> Floats:
        """Return a batch of random signs, less their parts along the directions that are taken exactly."""
        signs = self._pattern.random_signs(batch)
        return signs - self._mean_directions @ (self._mean_directions.T @ signs)

    def _first_order_inverse(self) -> Floats:
        """Return the entries of I - N."""
        entries = -self._values
        entries[self._pattern.diagonal] = 1
        return entries

    def _add_probed(self, z: Floats, batch: int, weight: float, entries: Floats) -> None:
        """Add to `entries` the symmetric part of weight R z z', where R = (I + N)^-1 - (I - N).

        The solution for z is kept under the number `batch`, as the start for the next matrix.
        """
        pattern = self._pattern
        solved = self._solve_batch(z, pattern.last_solutions.get(batch), _PROBE_TOL)
        pattern.last_solutions[batch] = solved
        # (I - N) z is 2 z - (I + N) z. The half is there because the kernel adds both z y' and y z'.
        remainder = (solved - 2 * z + self._times(z)) * (weight / 2)
        add_outer_on_pattern(pattern.starts, pattern.columns, z, remainder, entries)

    @cached_property
    def inverse_halves(self) -> tuple[Floats, Floats]:
        """Two independent estimates of the inverse, from the even batches and from the odd."""
        exact = self._first_order_inverse()
        for c in range(len(self._pattern.means)):
            # Negative numbers keep these directions' last solutions apart from the batches'.
            self._add_probed(self._mean_directions[:, c : c + 1].copy(), -1 - c, 1.0, exact)

        def estimate(half: int) -> Floats:
            entries = exact.copy()
            batches = range(half, self._pattern.n_probes // LANES, 2)
            for batch in batches:
                self._add_probed(self._probes(batch), batch, 1 / (LANES * len(batches)), entries)
            return self._rescaled(entries)

        even, odd = self._pattern.map(estimate, range(2))
        return even, odd

    @cached_property
    def inverse(self) -> Floats:
        even, odd = self.inverse_halves
        return (even + odd) / 2

    def _judge(self, variance_errors: Floats) -> tuple[float, bool]:
        """Return a standard error's typical relative error in the worst term, and whether the errors are small enough.

        `variance_errors` has the relative error of each diagonal entry of the inverse. That of a standard error is half
        as large. A term's typical error is the root mean square over its unknowns.
        """
        by_term = [variance_errors[run] for run in self._pattern.means] + [variance_errors]
        typical = max(float(np.sqrt(np.mean(errors**2))) for errors in by_term) / 2
        return typical, bool(typical < _TYPICAL_ERROR and np.abs(variance_errors).max() / 2 < _LARGEST_ERROR)

    @cached_property
    def entrywise_inverse(self) -> EstimatedInverse:
        """An inverse whose single entries can be reported: that of the probes if its halves agree, or else of draws.

        Probes give good traces, but where levels lie in clusters they mix each entry with all its cluster's.
        """
        even, odd = (half[self._pattern.diagonal] for half in self.inverse_halves)
        # The relative error of the halves' mean is about their difference over their sum, here kept within 1.
        difference = even - odd
        typical, is_enough = self._judge(difference / np.maximum(even + odd, _TINY).clip(np.abs(difference)))
        return EstimatedInverse(self.inverse, typical) if is_enough else self._inverse_from_draws()

    def _inverse_from_draws(self) -> EstimatedInverse:
        """Estimate the inverse as I - N + E[y y'], where y is each unknown's mean given the rest of a draw.

        This follows Siden and others (2018). A constrained unknown has no freedom given the rest, so its y is the draw
        itself, and I - N has no part in its entries.
        """
        pattern = self._pattern
        exact = self._first_order_inverse()
        is_constrained = np.zeros(pattern.n, bool)
        if self._C is not None:
            is_constrained[self._C.indices] = True
            exact[is_constrained[row_indices(pattern.starts)] | is_constrained[pattern.columns]] = 0
        sums = np.zeros((2, pattern.size))  # of 2 y y', apart for the two batches that run side by side

        def add_draws(batch: int) -> None:
            z = pattern.random_signs(batch)
            # This draw has the inverse as its covariance. The next line makes it -N y, the mean given the rest.
            y = self._schur.complete(z, inverse_root(self._complement_times, self._project(z[pattern.schur.kept])))
            y -= self._times(y) * ~is_constrained[:, None]
            add_outer_on_pattern(pattern.starts, pattern.columns, y, y, sums[batch % 2])

        max_draws = int(np.clip(_DRAWN_ENTRIES / pattern.size, *_DRAW_BOUNDS))
        for n_batches in range(2, max_draws // LANES + 1, 2):
            pattern.map(add_draws, range(n_batches - 2, n_batches))
            n_draws = LANES * n_batches
            # Only the drawn part of a variance has an error, which for a mean of n squares is about sqrt(2 / n) of it.
            drawn = sums[:, pattern.diagonal].sum(0) / (2 * n_draws)
            drawn_share = drawn / np.maximum(exact[pattern.diagonal] + drawn, _TINY)
            typical, is_enough = self._judge(drawn_share * np.sqrt(2 / n_draws))
            if is_enough:
                break
        exact += sums.sum(0) / (2 * n_draws)
        return EstimatedInverse(self._rescaled(exact), typical)

    def _log_remainders(self, z: Floats) -> Floats:
        """Return z' (log(I + N) - N + N^2 / 2) z for each column."""
        Nz = self._times(z) - z
        return column_dots(Nz, Nz / 2 - z) + logarithms(lambda y: self._project(self._times(y)), self._project(z))

    def estimate_logdet(self) -> tuple[float, float]:
        """Return the `logdet` of an exact factor under the same constraints, as an estimate and its standard error."""
        pattern = self._pattern
        # The scale has its part, tr(N) is 0, and tr(N^2) / 2 is the sum of squares above the diagonal.
        exact = -2 * np.log(self._scale).sum() - (self._values @ self._values - pattern.n)
        if pattern.means:
            exact += self._log_remainders(self._mean_directions).sum()
        if pattern.constraints is not None:
            exact += self._CCt.logdet - np.log(pattern.constraints.pin_weights).sum()

        # The trace of the series' remainder is the mean over probes, which are added until it is precise enough.
        samples = np.zeros(0)
        for first in range(0, 2 * _LOGDET_ROUNDS, 2):
            more = pattern.map(lambda batch: self._log_remainders(self._probes(batch)), range(first, first + 2))
            samples = np.append(samples, more)
            se = float(samples.std(ddof=1) / np.sqrt(len(samples)))
            if se < _LOGDET_ERROR:
                break
        return float(exact + samples.mean()), se
