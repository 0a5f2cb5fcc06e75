"""Systems whose factor would fill in: conjugate gradients, and the inverse's entries from seeded probes."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints
from bigglmm.compiled import vector_kernel
from bigglmm.linalg.factor import NotPositive, compress, expand, search
from bigglmm.linalg.products import multiply

_GROUP = 8  # columns that are solved together: one cache line a row
_MOST_STEPS = 5000


@vector_kernel
def _add_products(starts: Ints, columns: Ints, z: Floats, y: Floats, out: Floats) -> None:
    for i in range(len(z)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j, total = np.uint32(columns[p]), 0.0
            for c in range(z.shape[1]):
                total += z[i, c] * y[j, c] + y[i, c] * z[j, c]
            out[p] += total


class Iterative:
    """constraints: a sparse matrix with orthonormal rows, to which solutions are held orthogonal."""

    def __init__(
        self, i: Ints, j: Ints, n: int, constraints: sparse.csr_matrix | None, seed: int, threads: int = 1
    ) -> None:
        own = np.arange(n)
        self.starts, self.columns = compress(np.append(np.minimum(i, j), own), np.append(np.maximum(i, j), own), n)
        self.n, self.size, self.constraints, self.seed, self.threads = (
            n,
            len(self.columns),
            constraints,
            seed,
            threads,
        )
        # A trace's relative error falls with the square root of levels times probes.
        self.width = _GROUP if n > 2000 else 16 * _GROUP
        self.probes = 2 * self.width * int(np.clip(2**19 // n // self.width, 1, 32))
        self.previous: dict[int, Floats] = {}

    def locate(self, i: Ints, j: Ints) -> Ints:
        return search(self.starts, self.columns, np.minimum(i, j).astype(np.int32), np.maximum(i, j).astype(np.int32))

    def factor(self, values: Floats) -> Conjugate:
        return Conjugate(self, values)


class Conjugate:
    logdet = np.nan

    def __init__(self, pattern: Iterative, values: Floats) -> None:
        self._pattern, self._values, self.probes = pattern, values, pattern.probes
        self._diagonal = values[pattern.starts[:-1]][:, None]
        if not (self._diagonal > 0).all():
            raise NotPositive

    def _times(self, b: Floats) -> Floats:
        return multiply(self._pattern.starts, self._pattern.columns, self._values, b)

    def _project(self, b: Floats) -> Floats:
        constraints = self._pattern.constraints
        return b if constraints is None else b - constraints.T @ (constraints @ b)

    def _map(self, task: Callable[[int], Floats], count: int) -> list[Floats]:
        with ThreadPoolExecutor(self._pattern.threads) as pool:
            return list(pool.map(task, range(count)))

    def solve(self, right: Floats) -> Floats:
        groups = [np.ascontiguousarray(right[:, c : c + _GROUP]) for c in range(0, right.shape[1], _GROUP)]
        return np.hstack([right[:, :0], *self._map(lambda g: self._iterate(groups[g], None, 1e-10), len(groups))])

    def _iterate(self, b: Floats, start: Floats | None, tol: float) -> Floats:
        b = self._project(b)
        goal = tol**2 * np.einsum("ij,ij->j", b, b / self._diagonal)
        x = np.zeros_like(b) if start is None else start
        residual = b.copy() if start is None else b - self._project(self._times(x))
        direction, before = np.zeros_like(b), np.ones(b.shape[1])
        for _ in range(_MOST_STEPS):
            z = self._project(residual / self._diagonal)
            size = np.einsum("ij,ij->j", residual, z)
            if not (active := size > goal).any():
                return x
            direction *= np.divide(size, before, out=np.zeros_like(size), where=active)
            direction += z
            image = self._project(self._times(direction))
            curvature = np.einsum("ij,ij->j", direction, image)
            if not (curvature[active] > 0).all():
                break
            length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
            x += length * direction
            residual -= length * image
            before = size
        raise NotPositive

    @cached_property
    def halves(self) -> tuple[Floats, Floats]:
        """Two independent estimates of the inverse. Its first two Neumann terms are exact, the rest probed."""
        pattern, diagonal = self._pattern, self._diagonal
        root, groups = np.sqrt(diagonal), pattern.probes // pattern.width

        def half(which: int) -> Floats:
            sums, mine = np.zeros(pattern.size), range(which, groups, 2)
            for group in mine:
                signs = (
                    np.random.default_rng([pattern.seed, group]).integers(0, 2, (pattern.n, pattern.width)) * 2.0 - 1
                )
                solved = pattern.previous[group] = self._iterate(signs * root, pattern.previous.get(group), 1e-6)
                z = signs / root
                _add_products(pattern.starts, pattern.columns, z, solved - 2 * z + self._times(z) / diagonal, sums)
            sums /= 2 * pattern.width * len(mine)
            sums -= self._values / diagonal[expand(pattern.starts), 0] / diagonal[pattern.columns, 0]
            sums[pattern.starts[:-1]] += 2 / diagonal[:, 0]
            return sums

        first, second = self._map(half, 2)
        return first, second

    @cached_property
    def inverse(self) -> Floats:
        return (self.halves[0] + self.halves[1]) / 2
