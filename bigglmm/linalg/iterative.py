"""Systems whose factor would fill in: conjugate gradients, and the inverse and determinant from seeded probes.

At unit diagonal the matrix is I + N. Whatever a short series in N gives is taken exactly, and so are the few
directions in which that series fails. The probes have only the rest to estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Ints, totals
from bigglmm.compiled import vector_kernel
from bigglmm.linalg.constrained import Constraints, analyse
from bigglmm.linalg.factor import NotPositive, compress, search
from bigglmm.linalg.instructions import LANES
from bigglmm.linalg.products import multiply
from bigglmm.linalg.schur import Schur, Split

T = TypeVar("T")

_MOST_STEPS = 5000
_MOST_MEANS = 16
_LOGDET_ERROR, _LOGDET_ROUNDS = 0.1, 8  # the standard error at which probing stops, and the most rounds of it


@vector_kernel
def _add_products(starts: Ints, columns: Ints, z: Floats, y: Floats, out: Floats) -> None:
    for i in range(len(z)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j, total = np.uint32(columns[p]), 0.0
            if z.shape[1] == 1:
                out[p] += z[i, 0] * y[j, 0] + y[i, 0] * z[j, 0]
                continue
            for c in range(LANES):
                total += z[i, c] * y[j, c] + y[i, c] * z[j, c]
            out[p] += total


@vector_kernel
def _rescale(starts: Ints, columns: Ints, values: Floats, scale: Floats, out: Floats) -> None:
    for i in range(len(scale)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            out[p] = values[p] * scale[i] * scale[np.uint32(columns[p])]


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def _descend(
    times: Callable[[Floats], Floats], b: Floats, start: Floats | None, goal: Floats, record: list[Floats] | None = None
) -> Floats:
    """Conjugate gradients, until the squares of each residual reach its goal. record: gains lengths and squares."""
    x, residual = (np.zeros(b.shape), b.copy()) if start is None else (start, b - times(start))
    direction, before = np.zeros(b.shape), np.ones(b.shape[1])
    for _ in range(_MOST_STEPS):
        size = _dots(residual, residual)
        if not (active := size > goal).any():
            return x
        direction *= np.divide(size, before, out=np.zeros_like(size), where=active)
        direction += residual
        curvature = _dots(direction, image := times(direction))
        if not (curvature[active] > 0).all():
            break
        length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
        residual -= np.multiply(image, length, out=image)
        x += np.multiply(direction, length, out=image)
        before = size
        if record is not None:
            record.append(np.array([length, size]))
    raise NotPositive


class Iterative:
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
        self.starts, self.columns = compress(np.append(np.minimum(i, j), own), np.append(np.maximum(i, j), own), n)
        self.n, self.size, self.seed, self.threads = n, len(self.columns), seed, threads
        self.constraints = constraints if constraints is not None and constraints.rows.shape[0] else None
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
        return search(self.starts, self.columns, np.minimum(i, j), np.maximum(i, j))

    def factor(self, values: Floats) -> Conjugate:
        """Overwrites the values."""
        return Conjugate(self, values)

    def signs(self, group: int) -> Floats:
        return np.random.default_rng([self.seed, group]).integers(0, 2, (self.n, LANES), np.int8) * 2.0 - 1

    def map(self, task: Callable[[int], T], stop: int, start: int = 0) -> list[T]:
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(task, range(start, stop)))

    def rescaled(self, values: Floats, scale: Floats) -> Floats:
        _rescale(self.starts, self.columns, values, scale, values)
        return values


class Conjugate:
    """Its `logdet` is NaN: an estimate would not quite agree with the traces, and so would mislead a search."""

    logdet = np.nan

    def __init__(self, pattern: Iterative, values: Floats) -> None:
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
        right, goal = self._project(schur.reduce(b)), tol**2 * _dots(b, b)
        return schur.complete(b, _descend(lambda y: self._project(schur.times(y)), right, start, goal))

    @cached_property
    def _means(self) -> Floats:
        """Orthonormal."""
        columns = np.zeros((self._pattern.n, len(self._pattern.means)))
        for c, span in enumerate(self._pattern.means):
            columns[span, c] = 1 / self._scale[span, 0]
        return columns / np.sqrt(_dots(columns, columns))

    def _probes(self, group: int) -> Floats:
        signs = self._pattern.signs(group)
        return signs - self._means @ (self._means.T @ signs)

    @cached_property
    def halves(self) -> tuple[Floats, Floats]:
        """Two independent estimates of the inverse."""
        pattern, groups = self._pattern, self._pattern.probes // LANES

        def add(z: Floats, group: int, share: float, sums: Floats) -> None:
            solved = pattern.previous[group] = self._solve(z, pattern.previous.get(group), 1e-6)
            rest = (solved - 2 * z + self._times(z)) * (share / 2)
            _add_products(pattern.starts, pattern.columns, z, rest, sums)

        def half(which: int) -> Floats:
            sums, mine = known.copy(), range(which, groups, 2)
            for group in mine:
                add(self._probes(group), group, 1 / (LANES * len(mine)), sums)
            return pattern.rescaled(sums, self._scale[:, 0])

        known = -self._values
        known[pattern.starts[:-1]] = 1
        for c in range(len(pattern.means)):
            add(self._means[:, c : c + 1].copy(), -1 - c, 1.0, known)
        first, second = pattern.map(half, 2)
        return first, second

    @cached_property
    def inverse(self) -> Floats:
        return (self.halves[0] + self.halves[1]) / 2

    def _logarithms(self, z: Floats) -> Floats:
        """z' (log(I + N) - N + N^2 / 2) z for each column, by Lanczos's quadrature (Ubaru, Chen and Saad, 2017)."""
        from scipy.linalg import eigh_tridiagonal

        held, record = self._project(z), list[Floats]()
        _descend(lambda y: self._project(self._times(y)), held, None, 1e-10 * _dots(held, held), record)
        off = self._times(z) - z
        out = _dots(off, off / 2 - z)
        for c, (lengths, sizes) in enumerate(np.array(record).reshape(-1, 2, z.shape[1]).T):
            if n := int((lengths > 0).sum()):
                ratios, inverse = sizes[1:n] / sizes[: n - 1], 1 / lengths[:n]
                diagonal = inverse + np.append(0, ratios * inverse[:-1])
                values, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) * inverse[:-1])
                out[c] += sizes[0] * vectors[0] ** 2 @ np.log(values)
        return out

    def estimate_logdet(self) -> tuple[float, float]:
        """As an exact factor under the same constraints would give it, and the estimate's standard error."""
        pattern, found = self._pattern, np.zeros(0)
        known = -2 * np.log(self._scale).sum() - (self._values @ self._values - pattern.n)
        known += self._logarithms(self._means).sum() if pattern.means else 0
        if pattern.constraints is not None:
            known += self._products.logdet - np.log(pattern.constraints.stiffness).sum()
        for first in range(0, 2 * _LOGDET_ROUNDS, 2):
            found = np.append(found, pattern.map(lambda group: self._logarithms(self._probes(group)), first + 2, first))
            if (error := float(found.std(ddof=1) / np.sqrt(len(found)))) < _LOGDET_ERROR:
                break
        return float(known + found.mean()), error
