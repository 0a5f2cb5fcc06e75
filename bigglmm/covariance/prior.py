"""A term's distribution at one theta: its effects are normal, with mean 0 and the covariance D."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, totals
from bigglmm.covariance.precision import IdentityFactor, PrecisionPattern
from bigglmm.linalg.dense import cholesky
from bigglmm.linalg.factor import Factorization
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination

_RUN = 2**13  # columns of one product: BLAS clears its result before it adds to it, so that should stay in cache


class Prior(ABC):
    """Products with D and its derivatives. An argument v is (n_effects, k), with a column for each vector.

    `rounding_error` is what its precision leaves in a log-likelihood, where that could mislead a search.
    """

    rounding_error = 0.0

    @abstractmethod
    def times(self, v: Floats) -> Floats:
        """Return D v."""

    @abstractmethod
    def derivatives_times(self, v: Floats, Dv: Floats | None = None) -> list[Floats]:
        """Return dD/dtheta_i v for each i. `Dv` is D v, if the caller knows it."""

    def derivative_traces(self, v: Floats, middle: Floats) -> Floats:
        """Return tr(middle v' dD/dtheta_i v) for each i. `middle` is symmetric, (k, k)."""
        weighted = v @ middle
        return np.array([np.vdot(weighted, product) for product in self.derivatives_times(v)])

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one draw of the effects."""


def apply_loading(matrix: Floats, v: Floats, out: Floats | None = None) -> Floats:
    """Return (matrix x I) v, in `out` if that is given. v has a block of rows for each column of the small matrix."""
    if matrix.size == 1:
        return np.multiply(matrix[0, 0], v, out=out)
    n_results, n_sources = matrix.shape
    n_levels = len(v) // n_sources
    if out is None:
        out = np.empty((n_results * n_levels, v.shape[1]))
    length = n_levels * v.shape[1]
    sources = v.reshape(n_sources, length)
    results = out.reshape(n_results, length)
    for first in range(0, length, _RUN):
        np.matmul(matrix, sources[:, first : first + _RUN], out=results[:, first : first + _RUN])
    return out


class SparsePrior(Prior):
    """D = Lambda Q^-1 Lambda', with Lambda = L x I, and the inverse taken within the constraints.

    dL and dQ hold the derivatives in those parameters on which L and Q depend. None moves both.
    """

    def __init__(
        self,
        pattern: PrecisionPattern,
        L: Floats,
        dL: dict[int, Floats],
        Q: Floats,
        dQ: dict[int, Floats],
        n_parameters: int,
    ) -> None:
        self.pattern = pattern
        self.L = L
        self.dL = dL
        self.Q = Q
        self.dQ = dQ
        self.n_parameters = n_parameters

    @cached_property
    def factor(self) -> Factorization:
        return self.pattern.factor(self.Q)

    def trace_difference(self, i: int, S: Floats) -> float:
        """Return tr((S - Q^-1) dQ/dtheta_i), for a symmetric S that is given at Q's entries."""
        return float((S - self.factor.inverse[self.pattern.positions]) @ (self.dQ[i] * self.pattern.multiplicity))

    def _latent(self, L: Floats, v: Floats) -> Floats:
        """Return Q^-1 (L x I)' v."""
        return self.factor.solve(apply_loading(L.T, v))

    def times(self, v: Floats) -> Floats:
        return apply_loading(self.L, self._latent(self.L, v))

    def derivative_traces(self, v: Floats, middle: Floats) -> Floats:
        width, latent = self.L.shape
        u = self._latent(self.L, v)
        weighted = u @ middle
        # The trace's derivative in each entry of L is twice one of these products.
        products = np.array([[a @ b for b in weighted.reshape(latent, -1)] for a in v.reshape(width, -1)])
        traces = np.zeros(self.n_parameters)
        for i, dL in self.dL.items():
            traces[i] = 2 * np.vdot(dL, products)
        for i, dQ in self.dQ.items():
            traces[i] -= np.vdot(weighted, self.pattern.times(dQ, u))
        return traces

    def derivatives_times(self, v: Floats, Dv: Floats | None = None) -> list[Floats]:
        L = self.L
        # With Q = I, D is (L L') x I, and only that small matrix needs differentiating.
        if isinstance(self.factor, IdentityFactor) and not self.dQ:
            return [apply_loading(self.dL[i] @ L.T + L @ self.dL[i].T, v) for i in range(self.n_parameters)]
        # A long walk's Q is so ill conditioned that solving with it would lose the digits that D v has.
        if Dv is not None and L.size == 1 and self.pattern.constraints is not None:
            u = Dv / L[0, 0]
        else:
            u = self._latent(L, v)
        # Here u = Q^-1 Lambda' v. A parameter of Q gives -Lambda Q^-1 dQ u, and one of L gives
        # dLambda u + Lambda Q^-1 dLambda' v, whose two terms are equal if L is one number.
        products = []
        for i in range(self.n_parameters):
            if i in self.dQ:
                products.append(-apply_loading(L, self.factor.solve(self.pattern.times(self.dQ[i], u))))
            elif L.size == 1:
                products.append(2 * apply_loading(self.dL[i], u))
            else:
                products.append(apply_loading(self.dL[i], u) + apply_loading(L, self._latent(self.dL[i], v)))
        return products

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return a draw. u is drawn with the pins, which make Q definite, and then projected onto the constraints."""
        entries = self.pattern
        pinned = SupernodalPattern(best_elimination(entries.i, entries.j, entries.n))
        values = totals(pinned.locate(entries.i, entries.j), self.Q, pinned.size)
        if entries.constraints is not None:
            pins = entries.constraints.pins
            values[pinned.locate(pins, pins)] += entries.constraints.pin_weights
        factor = pinned.factor(values)
        # A vector whose covariance is the pinned Q, solved by that matrix, has its inverse as the covariance.
        u = factor.solve(factor.root_times(rng.normal(size=entries.n))[:, None])
        return apply_loading(self.L, entries.project(u))[:, 0]


class DensePrior(Prior):
    """D as a matrix. `derivatives` is a function, as they are not always needed."""

    def __init__(self, covariance: Floats, derivatives: Callable[[], Sequence[Floats | None]]) -> None:
        self.covariance = covariance
        self._derivatives = derivatives

    @cached_property
    def derivatives(self) -> Sequence[Floats | None]:
        """The derivative of D in each parameter. None stands for the identity."""
        return self._derivatives()

    def times(self, v: Floats) -> Floats:
        return self.covariance @ v

    def derivatives_times(self, v: Floats, Dv: Floats | None = None) -> list[Floats]:
        return [v if derivative is None else derivative @ v for derivative in self.derivatives]

    def draw(self, rng: np.random.Generator) -> Floats:
        return cholesky(self.covariance) @ rng.normal(size=len(self.covariance))


class SpectralPrior(Prior):
    """D = basis diag(variances) basis', which may be singular.

    `slopes`, (n_parameters, n_components), are the derivatives of the variances.
    """

    def __init__(self, basis: Floats, variances: Floats, slopes: Floats) -> None:
        self.basis = basis
        self.variances = variances
        self.slopes = slopes

    def times(self, v: Floats) -> Floats:
        return self.basis @ (self.variances[:, None] * (self.basis.T @ v))

    def derivatives_times(self, v: Floats, Dv: Floats | None = None) -> list[Floats]:
        components = self.basis.T @ v
        products = []
        for slopes in self.slopes:
            moving = np.flatnonzero(slopes)
            products.append(self.basis[:, moving] @ (slopes[moving, None] * components[moving]))
        return products

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.basis @ (np.sqrt(self.variances) * rng.normal(size=len(self.variances)))
