"""A field over many sites, by the approximation of Vecchia (1988): each depends on its nearest earlier ones alone.

u is the field at unit variance, and then any nugget. The nugget stays out of the approximation, since noise would keep
the nearest sites from screening the others.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, NoisyFit, PrecisionSize, SparseStructure, Structure
from bigglmm.covariance.geostatistical import CACHED_NUMBERS, Field, nugget_of
from bigglmm.covariance.neighbour_sets import NeighbourSets
from bigglmm.covariance.noisy_field import NoisyField
from bigglmm.covariance.precision import PrecisionPattern
from bigglmm.covariance.prior import SparsePrior, apply_loading
from bigglmm.covariance.reparameterization import IncrementVariance
from bigglmm.findings.terms import VecchiaApproximation
from bigglmm.kernels import vecchia as kernels
from bigglmm.linalg.factor import Factorization

_LARGE = 1000  # sites
# Rounding errors of the log-likelihood: one that is ignored, and the most that is excused.
_IGNORED_ROUNDING = 1e-6
_MAX_ROUNDING = 1e-2
# As measured for sites spread over a plane, for each site and neighbour: the entries of Q, and those of its factor for
# each doubling of the sites.
_ENTRIES = 2.3
_FACTOR_ENTRIES = 1.4
_PAIRS_PER_ENTRY = 30  # numbers in the lists of the sets' pairs that take as much memory as one entry of Q


def rounding_error_of(trace: float) -> float:
    """Return the rounding error that a field's precision with this trace leaves in a log-likelihood."""
    error = float(np.finfo(float).eps * trace)
    return min(error, _MAX_ROUNDING) if error > _IGNORED_ROUNDING else 0.0


class _PairPattern(PrecisionPattern):
    """A pattern that multiplies straight from its list of pairs, which saves a sorted copy of them."""

    def times(self, values: Floats, v: Floats) -> Floats:
        out = np.zeros(v.shape)
        kernels.multiply_pairs(self.i, self.j, values, np.ascontiguousarray(v), out)
        return out


class VecchiaFactor(NamedTuple):
    """The `Factorization` Q = B'B at one range. dQ and `d_logdet` are derivatives in the range's logarithm.

    A row of `sets` is a site and then its neighbours. That row of B has their multipliers in the site's standardised
    residual. In `order`, every site comes after its neighbours. A nugget's elements of u have the identity for their
    precision, so solves leave their rows as they are.
    """

    sets: Ints
    order: Ints
    B: Floats
    Q: Floats
    dQ: Floats
    d_logdet: float

    @property
    def logdet(self) -> float:
        return 2 * float(np.log(self.B[:, 0]).sum())

    @property
    def inverse(self) -> Floats:
        raise NotImplementedError("`d_logdet` is all that a fit needs of the inverse")

    def _solve_in_place(self, v: Floats, *, transposed: bool) -> None:
        kernels.solve_root(self.sets, self.order, self.B, transposed, v)

    def solve(self, right: Floats) -> Floats:
        out = np.array(right, float, order="C")
        self._solve_in_place(out, transposed=True)
        self._solve_in_place(out, transposed=False)
        return out

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Return one column of n elements that has the precision Q."""
        return self.root_times(rng.normal(size=(n, 1)), transposed=False)

    def root_times(self, v: Floats, *, transposed: bool) -> Floats:
        """Multiply some columns by B^-1, which is a root of the covariance, or by its transpose."""
        u = np.array(v, float, order="C")
        self._solve_in_place(u, transposed=transposed)
        return u


class VecchiaPrior(SparsePrior):
    """The prior whose factor comes from the regressions, so that Q itself is never factored."""

    def __init__(
        self, pattern: PrecisionPattern, L: Floats, dL: dict[int, Floats], factor: VecchiaFactor, n_parameters: int
    ) -> None:
        super().__init__(pattern, L, dL, factor.Q, {1: factor.dQ}, n_parameters)
        self._factor = factor
        self.rounding_error = rounding_error_of(trace=float(np.vdot(factor.B, factor.B)))

    @cached_property
    def factor(self) -> Factorization:
        return self._factor

    def trace_difference(self, i: int, S: Floats) -> float:
        return float(S @ (self.dQ[i] * self.pattern.multiplicity)) - self._factor.d_logdet

    def draw(self, rng: np.random.Generator) -> Floats:
        return apply_loading(self.L, self._factor.draw(rng, self.pattern.n))[:, 0]


class Vecchia(SparseStructure):
    """The `Approximation` of an exact `field`, with the same theta. Nothing dense is ever made of that field."""

    ill_conditioned = True
    advice_if_too_large = (
        "Round the coordinates to a coarser grid, lower neighbours=, or remove a term with many levels."
    )

    def __init__(self, field: Field, neighbours: int) -> None:
        super().__init__(field.setting)
        self.field = field
        self.neighbours = min(neighbours, field.size - 1)
        self.size = field.size
        self.index = field.index
        self.labels = field.labels
        self.blocks = field.blocks
        self.latent = 2 if self.term.options["nugget"] else 1
        self.parameters = list(field.parameters)
        self.is_coarse = self.is_large and not self.is_exact
        if self.is_large:
            self.parameters[1] = self.parameters[1]._replace(multimodal=field.rugged)
            self.reparameterization = IncrementVariance(self.parameters[0].lower, field.increment_share)
        is_unchecked = not self.is_exact and not self.is_chosen
        self.notes = [*field.notes, VecchiaApproximation(self.name, self.size, neighbours, is_unchecked)]
        self._geometry = NeighbourSets(field.points, self.neighbours)
        self._last_factor: tuple[float, VecchiaFactor] | None = None
        self._last_nugget_factor: tuple[Floats, Factorization] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """Send only the field to a worker, which finds the neighbours again if it needs them."""
        return type(self), (self.field, self.neighbours)

    @property
    def approximation(self) -> Vecchia:
        return self

    @property
    def is_exact(self) -> bool:
        return self.neighbours == self.size - 1

    @property
    def is_chosen(self) -> bool:
        # The option "grown" marks a number of neighbours that the fit wrote into the term.
        return self.term.options.get("grown", self.term.options["neighbours"] is None)

    @property
    def is_large(self) -> bool:
        return self.size > _LARGE

    def precision_size(self) -> PrecisionSize:
        n = self.size
        neighbours = self.neighbours
        n_entries = n * min(_ENTRIES * neighbours, n / 2) + n * (neighbours + 1) * (neighbours + 2) / (
            2 * _PAIRS_PER_ENTRY
        )
        n_factor_entries = n * min(_FACTOR_ENTRIES * neighbours * np.log2(n), n / 2)
        return PrecisionSize(f"{n:,} sites", int(n_entries), int(n_factor_entries))

    def entries(self) -> tuple[Ints, Ints]:
        pairs = self._geometry.pairs
        if self.latent == 1:
            return pairs.i, pairs.j
        nugget = np.arange(self.size, 2 * self.size, dtype=np.int32)
        return np.append(pairs.i, nugget), np.append(pairs.j, nugget)

    @cached_property
    def precision_pattern(self) -> PrecisionPattern:
        return _PairPattern(self.size * self.latent, *self.entries(), None)

    def _factor(self, theta: Floats) -> VecchiaFactor:
        """Return the regressions at theta's range. The last are kept, as the variances often move alone."""
        last = self._last_factor  # one reading, as other threads may replace it
        if last is not None:
            log_range, factor = last
            if log_range == theta[1]:
                return factor
        sets = self._geometry.sets
        pairs = self._geometry.pairs
        B = np.zeros(sets.shape)
        Q = np.zeros(len(self.precision_pattern.i))
        dQ = np.zeros(len(Q))
        R = self.field.correlation_in_runs(theta, pairs.distances)
        dR = self.field.correlation_in_runs(theta, pairs.distances, derivative=True)
        d_logdet = kernels.regress(sets, pairs.numbers, R, dR, B, Q, dQ)
        Q[len(R) :] = 1  # the nugget's
        factor = VecchiaFactor(sets, self._geometry.maximin.order, B, Q, dQ, d_logdet)
        self._last_factor = theta[1], factor
        return factor

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        L = np.sqrt(theta[::2])[None]  # of sigma2, and of any nugget
        return L, {2 * part: np.eye(self.latent)[part] / (2 * L) for part in range(self.latent)}

    def prior(self, theta: Floats) -> SparsePrior:
        return VecchiaPrior(self.precision_pattern, *self.loading(theta), self._factor(theta), len(theta))

    def root_times(self, theta: Floats, v: Floats, *, transposed: bool) -> Floats:
        """Multiply some columns by a root of the covariance of a field without a nugget, or by its transpose."""
        return np.sqrt(theta[0]) * self._factor(theta).root_times(v, transposed=transposed)

    def idle(self, theta: Floats) -> list[int]:
        return self.field.idle(theta)

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        return self.field.locate(levels)

    def fit_noisy_effects(
        self, effects: Floats, weights: Floats, *, within: tuple[float, float] | None, exponentiated: bool
    ) -> NoisyFit | None:
        return NoisyField(self.field, self._geometry, effects, weights, within).fit(exponentiated=exponentiated)

    def krige(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        places = self.field.embed(levels)
        sets = self._geometry.around(places)
        # A row of `kriged` gets the share of the place's variance that is left, and then its neighbours' weights.
        kriged = np.zeros(sets.shape)
        step = max(2 * CACHED_NUMBERS // sets.shape[1] ** 2, 1)
        for first in range(0, len(sets), step):
            run = slice(first, first + step)
            distances = self._geometry.distances_within(sets[run], places[run])
            kernels.krige(sets[run], self.field.correlation_in_runs(theta, distances), kriged[run])
        is_used = sets[:, 1:] >= 0
        starts = np.append(0, np.cumsum(is_used.sum(1)))
        weights = sparse.csr_matrix((kriged[:, 1:][is_used], sets[:, 1:][is_used], starts), (len(sets), self.size))
        return Extension(weights, theta[0] * kriged[:, 0] + nugget_of(theta))

    def _nugget_factor(self, theta: Floats) -> Factorization:
        """Factor I + Q nugget / sigma2, over all of u. The last is kept, as prediction comes in many batches."""
        last = self._last_nugget_factor
        if last is not None:
            last_theta, factor = last
            if np.array_equal(last_theta, theta):
                return factor
        pattern = PrecisionPattern(2 * self.size, self.precision_pattern.i, self.precision_pattern.j, None)
        factor = pattern.factor(self._factor(theta).Q * (nugget_of(theta) / theta[0]) + (pattern.i == pattern.j))
        self._last_nugget_factor = theta.copy(), factor
        return factor

    def without_nugget(self, theta: Floats, b: Floats) -> Floats:
        """Return the mean of the field alone given columns of effects, which is (I + Q nugget / sigma2)^-1 b."""
        if self.latent == 1:
            return b
        return self._nugget_factor(theta).solve(np.vstack([b, np.zeros_like(b)]))[: self.size]

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        kriging = self.krige(theta, levels)
        if self.latent == 1:
            return kriging
        # Given the effects, the field alone has the covariance nugget (I + Q nugget / sigma2)^-1.
        on_field = sparse.csr_matrix(kriging.weights).toarray()
        on_effects = self.without_nugget(theta, on_field.T).T
        return Extension(on_effects, kriging.variance + nugget_of(theta) * (on_field * on_effects).sum(1))

    def surface(self, theta: Floats, b: Floats, levels: tuple[Array, ...]) -> Floats:
        return self.krige(theta, levels).weights @ self.without_nugget(theta, b[:, None])[:, 0]

    def multipliers_of_fitted(self, theta: Floats, levels: tuple[Array, ...], amounts: Floats) -> Floats:
        # The weights are sparse only before the nugget is taken out.
        on_field = self.krige(theta, levels).weights.T @ amounts
        return self.without_nugget(theta, on_field[:, None])[:, 0]


def field_of(structure: Structure) -> Field:
    """Return the exact field of a term over coordinates or of its interaction, however it is fitted."""
    in_space = structure.sides[0] if structure.sides else structure
    field = getattr(in_space, "field", in_space)
    assert isinstance(field, Field)
    return field
