"""A field over many sites, by the approximation of Vecchia (1988): each depends on its nearest earlier ones alone.

u is the field at unit variance, and then any nugget. The nugget stays out of the approximation, which it would blur.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, NoisyFit, PrecisionSize, SparseStructure
from bigglmm.covariance.geostatistical import Field
from bigglmm.covariance.prior import Precision, SparsePrior, apply_loading
from bigglmm.covariance.reparameterization import IncrementVariance
from bigglmm.findings.terms import VecchiaApproximation
from bigglmm.kernels import vecchia as regressions
from bigglmm.limits import NEIGHBOURS
from bigglmm.linalg.factor import Factorization
from bigglmm.linalg.nearest import Maximin

_NUMBERS = 2**16  # correlations at a time, so that they stay in cache
_FEW = 1000  # sites
_SHARP, _MOST_BLUR = 1e-6, 1e-2  # roundings of the log-likelihood: one that is ignored, and the most that is excused
_SAMPLED = 4000  # sets, at most
_THINNING, _COARSE = 4, 20  # from one scale of a new place's neighbours to the next; and the candidates of each
_NEGLIGIBLE = 1e-4
_LEAST = 1e-3
_APART = 0.1  # of its distance: how far a candidate at the nearest sites' distance must be from those that are kept


class _Pairs(Precision):
    def times(self, values: Floats, v: Floats) -> Floats:
        regressions.multiply_pairs(self.i, self.j, values, np.ascontiguousarray(v), out := np.zeros(v.shape))
        return out


class Root(NamedTuple):
    """Q and its factor B at one range, with the derivatives of Q and of log |Q| in the range's logarithm."""

    sets: Ints
    order: Ints
    B: Floats
    Q: Floats
    dQ: Floats
    slope: float

    @property
    def logdet(self) -> float:
        return 2 * float(np.log(self.B[:, 0]).sum())

    @property
    def inverse(self) -> Floats:
        raise NotImplementedError("`slope` is all that a fit needs of it")

    def solve(self, right: Floats, halves: tuple[bool, ...] = (True, False)) -> Floats:
        out = np.array(right, float, order="C")
        for transposed in halves:
            regressions.solve_root(self.sets, self.order, self.B, transposed, out)
        return out


class VecchiaPrior(SparsePrior):
    def __init__(self, system: Precision, L: Floats, dL: dict[int, Floats], root: Root, count: int) -> None:
        super().__init__(system, L, dL, root.Q, {1: root.dQ}, count)
        self._root = root
        if (rounding_error := np.finfo(float).eps * np.vdot(root.B, root.B)) > _SHARP:
            self.rounding_error = min(float(rounding_error), _MOST_BLUR)

    @cached_property
    def factor(self) -> Factorization:
        return self._root

    def trace_difference(self, i: int, S: Floats) -> float:
        return float(S @ (self.dQ[i] * self.system.twice)) - self._root.slope

    def draw(self, rng: np.random.Generator) -> Floats:
        return apply_loading(self.L, self._root.solve(rng.normal(size=(self.system.n, 1)), (False,)))[:, 0]


class Vecchia(SparseStructure):
    """field: the exact one, of which nothing dense is ever made. neighbours: of each site."""

    ill_conditioned = True
    advice_if_too_large = (
        "Round the coordinates to a coarser grid, lower neighbours=, or remove a term with many levels."
    )

    def __init__(self, field: Field, neighbours: int) -> None:
        super().__init__(field.setting)
        self.field, self.neighbours = field, min(neighbours, field.size - 1)
        self.size, self.index, self.labels, self.blocks = field.size, field.index, field.labels, field.blocks
        self.latent, self.parameters = len(field.parameters) - 1, list(field.parameters)
        self.is_coarse = self.is_large and not self.is_exact
        if self.is_large:
            self.parameters[1] = self.parameters[1]._replace(multimodal=field.rugged)
            self.reparameterization = IncrementVariance(self.parameters[0].lower, self.increments)
        is_unchecked = not self.is_exact and not self.is_chosen
        self.notes = [*field.notes, VecchiaApproximation(self.name, self.size, neighbours, is_unchecked)]
        self._last: tuple[float, Root] | None = None
        self._split: tuple[Floats, Factorization] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Vecchia, (self.field, self.neighbours)

    @property
    def is_exact(self) -> bool:
        return self.neighbours == self.size - 1

    @property
    def is_chosen(self) -> bool:
        """Whether the user left the neighbours to the fit."""
        return self.term.options.get("grown", self.term.options["neighbours"] is None)

    @property
    def is_large(self) -> bool:
        """Whether the range's likelihood is a narrow ridge with one peak, and each step along it is dear."""
        return self.size > _FEW

    @property
    def approximation(self) -> Vecchia:
        return self

    def multipliers_of_fitted(self, theta: Floats, levels: tuple[Array, ...], amounts: Floats) -> Floats:
        return self.without_nugget(theta, (self.krige(theta, levels).weights.T @ amounts)[:, None])[:, 0]

    def fit_noisy_effects(
        self, effects: Floats, weights: Floats, *, within: tuple[float, float] | None, exponentiated: bool
    ) -> NoisyFit | None:
        from scipy.optimize import minimize

        scaled, (sets, counts) = within is not None, self.sample()
        distances, (p, q) = self.spans(sets), np.tril_indices(sets.shape[1], -1)
        values, noise = effects[sets], 1 / weights[sets]
        squares, left = within or (0.0, 0.0)
        unit = max(float(np.average(effects**2, weights=weights)), 1e-100)

        def expanded(w: Floats) -> tuple[Floats, float]:
            theta = np.array(
                [np.exp(w[0]) * unit / self.increments(w[1])[0], w[1], *unit * w[2 : self.latent + 1] ** 2]
            )
            return theta, unit * w[-1] ** 2 * np.median(weights) + 1e-12 * unit if scaled else 1.0

        def deviance(w: Floats) -> float:
            theta, dispersion = expanded(w)
            sd, found = np.sqrt(theta[::2].sum() + dispersion * noise), np.zeros(sets.shape)
            regressions.krige(sets, theta[0] * self.correlations(theta, distances) / (sd[:, p] * sd[:, q]), found)
            errors, variances = values[:, 0] / sd[:, 0] - (found * values / sd)[:, 1:].sum(1), found[:, 0] + 1e-9
            total = counts @ (np.log(variances * sd[:, 0] ** 2) + errors**2 / variances)
            return float(total + (left > 0) * (left * np.log(dispersion) + squares / dispersion)) / self.size

        log_range, roots = self.parameters[1], self.latent - 1 + scaled
        w = np.array([np.log(0.5 * self.increments(log_range.start)[0]), log_range.start, *[0.3] * roots])
        bounds = [(-40, 10), (log_range.grid[0] - 1, log_range.grid[-1]), *[(0, 100)] * roots]
        with np.errstate(all="ignore"):
            best = minimize(deviance, w, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6, "maxfun": 200})
        theta, dispersion = expanded(best.x)
        if not np.isfinite(best.fun) or theta[0] < _LEAST * unit:
            return None
        if exponentiated:
            shrink = np.log1p(total := theta[::2].sum()) / total
            theta[::2], theta[1] = theta[::2] * shrink, theta[1] + np.log((1 + total) * shrink) / self.field.power
        theta[2:] = np.maximum(theta[2:], _LEAST * theta[0])
        gone = dispersion / np.median(weights) < _NEGLIGIBLE * theta[0] * self.increments(theta[1])[0]
        return NoisyFit(theta, dispersion, gone)

    def increments(self, log_range: float) -> tuple[float, float]:
        """About the share of a site's variance that its nearest leave, with its derivative."""
        ratio, power = np.exp(log_range) / self.field.spacing, self.field.power
        return (1 + ratio) ** -power, -power * ratio * (1 + ratio) ** (-power - 1)

    def sample(self) -> tuple[Ints, Floats]:
        """Some whole sets of the usual size, from all along the order; and how many each stands for."""
        width, count = min(self.neighbours, NEIGHBOURS), min(self.size // 10, _SAMPLED)
        ranks = np.unique((width + np.linspace(0, 1, count + 1) ** 2 * (self.size - width)).astype(int))
        return np.ascontiguousarray(self._sets[self._maximin.order[ranks[:-1]], : width + 1]), np.diff(ranks) * 1.0

    def spans(self, sets: Ints, places: Floats | None = None) -> Floats:
        """As `regressions.distances_within`. places: the first of each set, unless that is a site."""
        points, out = self.field.points, np.empty((len(sets), sets.shape[1] * (sets.shape[1] - 1) // 2))
        regressions.distances_within(points[sets[:, 0]] if places is None else places, points, sets, out)
        return out

    def precision_size(self) -> PrecisionSize:
        """As measured for sites spread over a plane. The lists of each set's pairs count as a share of an entry."""
        n, m = self.size, self.neighbours
        entries = n * min(2.3 * m, n / 2) + n * (m + 1) * (m + 2) / 60
        return PrecisionSize(f"{n:,} sites", int(entries), int(n * min(1.4 * m * np.log2(n), n / 2)))

    @cached_property
    def _maximin(self) -> Maximin:
        return Maximin(self.field.points)

    @cached_property
    def _sets(self) -> Ints:
        return np.column_stack([np.arange(self.size, dtype=np.int32), self._maximin.earlier(self.neighbours)])

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Floats]:
        """As in `pair_up`, with their distances."""
        slots = np.empty((self.size, (self.neighbours + 1) * (self.neighbours + 2) // 2), np.int32)
        pairs = np.empty((2, min(slots.size, self.size * (self.size + 1) // 2)), np.int32)
        i, j = pairs = pairs[:, : regressions.list_pairs(self._sets, slots, pairs)].copy()
        return slots, pairs, np.sqrt(sum((own.take(i) - own.take(j)) ** 2 for own in self.field.points.T.copy()))

    def entries(self) -> tuple[Ints, Ints]:
        nugget = np.arange(self.size, self.size * self.latent, dtype=np.int32)
        i, j = (np.append(own, nugget) if len(nugget) else own for own in self._pairs[1])
        return i, j

    @cached_property
    def system(self) -> Precision:
        return _Pairs(self.size * self.latent, *self.entries(), None)

    def correlations(self, theta: Floats, distances: Floats, slope: bool = False) -> Floats:
        out = np.empty(distances.size)
        for at in range(0, len(out), _NUMBERS):
            out[at : at + _NUMBERS] = self.field.correlation(theta, distances.ravel()[at : at + _NUMBERS], slope)
        return out.reshape(distances.shape)

    def _root(self, theta: Floats) -> Root:
        if (last := self._last) is None or last[0] != theta[1]:
            (slots, _, distances), B = self._pairs, np.zeros(self._sets.shape)
            Q, dQ = np.zeros(len(self.system.i)), np.zeros(len(self.system.i))
            R, dR = (self.correlations(theta, distances, slope) for slope in (False, True))
            slope, Q[len(R) :] = regressions.regress(self._sets, slots, R, dR, B, Q, dQ), 1
            last = self._last = theta[1], Root(self._sets, self._maximin.order, B, Q, dQ, slope)
        return last[1]

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        L = np.sqrt(theta[::2])[None]
        return L, {2 * e: np.eye(self.latent)[e] / (2 * L) for e in range(self.latent)}

    def prior(self, theta: Floats) -> VecchiaPrior:
        return VecchiaPrior(self.system, *self.loading(theta), self._root(theta), len(theta))

    def idle(self, theta: Floats) -> list[int]:
        return self.field.idle(theta)

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        return self.field.locate(levels)

    def _around(self, places: Floats) -> Ints:
        """A set for each new place: its nearest sites, and some of each coarser scale, which surround a gap."""
        found, first = [self._maximin.among_first(self.size, places, min(2 * self.neighbours, self.size))], self.size
        while found[0].shape[1] < self.size and (first := first // _THINNING) > _COARSE:
            found.append(self._maximin.among_first(first, places, _COARSE))
        sets = np.column_stack([np.zeros(len(places), np.int32), *found])
        width = regressions.thin_sets(places, self.field.points, found[0].shape[1], _APART, sets)
        return np.ascontiguousarray(sets[:, :width])

    def krige(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """As `extend`, but with weights on the field without its nugget. No place hangs on any other."""
        places = self.field.embed(levels)
        sets = self._around(places)
        weights = np.zeros(sets.shape)
        for at in range(0, len(sets), step := max(2 * _NUMBERS // sets.shape[1] ** 2, 1)):
            own = slice(at, at + step)
            regressions.krige(sets[own], self.correlations(theta, self.spans(sets[own], places[own])), weights[own])
        used = sets[:, 1:] >= 0
        entries = weights[:, 1:][used], sets[:, 1:][used], np.append(0, np.cumsum(used.sum(1)))
        return Extension(sparse.csr_matrix(entries, (len(sets), self.size)), theta[0] * weights[:, 0] + theta[2:].sum())

    def without_nugget(self, theta: Floats, b: Floats) -> Floats:
        """For columns of effects, what they imply of the field alone: (I + Q nugget / sigma2)^-1 b."""
        if self.latent == 1:
            return b
        if (known := self._split) is None or not np.array_equal(known[0], theta):
            system = Precision(self.size * 2, self.system.i, self.system.j, None)
            values = self._root(theta).Q * (theta[2] / theta[0]) + (system.i == system.j)
            known = self._split = theta.copy(), system.factor(values)
        return known[1].solve(np.vstack([b, np.zeros_like(b)]))[: self.size]

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        weights, left = own = self.krige(theta, levels)
        if self.latent == 1:
            return own
        weights = sparse.csr_matrix(weights).toarray()
        spread = self.without_nugget(theta, weights.T).T
        return Extension(spread, left + theta[2] * (weights * spread).sum(1))

    def surface(self, theta: Floats, b: Floats, levels: tuple[Array, ...]) -> Floats:
        return self.krige(theta, levels).weights @ self.without_nugget(theta, b[:, None])[:, 0]


def field_of(structure: object) -> Field:
    """Of a term over coordinates, however it is fitted."""
    field = structure.field if isinstance(structure, Vecchia) else structure
    assert isinstance(field, Field)
    return field
