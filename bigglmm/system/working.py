"""The likelihood of PQL's working linear model, ML or REML, from the moments of one pass.

With a = Z'V^-1 (Y - X beta), its gradient in theta_i is (a' D_i a - d log|V| / d theta_i) / 2. V is homogeneous
in the variances and the dispersion together, which gives every derivative in the dispersion from the others.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.system import Factored, NewtonStep, System, SystemBlock, solve

STEP_LEVELS = 100
"""Up to this many effects, steps use the expected information; beyond it, the average information."""
EXACT_LEVELS = 700
"""The same for standard errors, which beyond it come from differences of the gradient."""
_FORWARD_LEVELS = 20_000  # of every term; the criterion is then so near a quadratic that one side gives four digits


def average_information(factored: Factored, block: SystemBlock, directions: Floats) -> Floats:
    image = factored.gram.times(directions)
    return (directions.T @ image - image.T @ solve(block, image)) / 2


def expected_information(factored: Factored, k: int) -> Floats:
    """tr(G D_i G D_j) / 2, where G = Z'V^-1 Z, or Z'PZ for REML."""
    random = np.flatnonzero(factored.model.is_random)
    columns = np.zeros((len(factored.model.is_random), len(random)))
    columns[random, np.arange(len(random))] = 1
    image = factored.gram.times(columns)
    G, products = image - factored.gram.times(solve(factored.integrated, image)), np.zeros((k, *image.shape))
    for i, span, product in factored.priors.derivatives(G):
        products[i, span] = product
    products = products[:, random]
    return products.reshape(k, len(random) ** 2) @ products.transpose(0, 2, 1).reshape(k, len(random) ** 2).T / 2


@dataclass(frozen=True, eq=False)
class WorkingLikelihood:
    """moments: at x, with a dispersion of 1. profiled: whether the coefficients follow theta or stay at x."""

    system: System
    space: ParameterSpace
    equations: NormalEquations
    coef: Floats
    nobs: float
    profiled: bool = True
    newton: bool = False
    known: list[WorkingPoint] = field(default_factory=list)
    """A point that the next call may ask for again."""

    def __call__(self, v: Floats) -> WorkingPoint:
        if self.known and np.array_equal((point := self.known.pop()).v, v):
            return point
        return WorkingPoint(self, v)

    @cached_property
    def pull(self) -> Floats:
        return self.equations.gram.times(self.system.model.effects(self.coef))

    @property
    def region(self) -> SearchRegion:
        """The family's shapes are no part of the working model."""
        return SearchRegion(self.space, fixed_positions=self.space.shapes.tolist())


class WorkingPoint:
    def __init__(self, working: WorkingLikelihood, v: Floats) -> None:
        self._working, self.v, space, model = working, v, working.space, working.system.model
        self._scaled = space.family.has_dispersion
        self.equations = moments = (
            working.equations.scaled(1 / space.dispersion(v)) if self._scaled else working.equations
        )
        self.factored = factored = working.system.factor(v, moments.gram)
        self.blur = factored.priors.blur
        self._block = factored.joint if working.profiled else factored.random
        pull = working.pull / space.dispersion(v) if self._scaled else working.pull
        self.step, self.a, self.image = factored.newton(self._block, working.coef, moments.score, pull)
        self.gain = float(self.step @ moments.score - self.step @ self.image / 2)
        self.penalty = float(self.a @ (working.coef + self.step))
        self._n = working.nobs - model.reml * model.n_coefficients
        self._squares = self.penalty - 2 * self.gain + self._scaled * moments.pearson
        self._variances = np.where(space.is_variance, v, 0)[: space.n_covariance]

    @cached_property
    def height(self) -> float:
        """Its value, but for the sparse factor's determinant."""
        scale = self._working.nobs * self.v[self._working.space.n_covariance] if self._scaled else 0.0
        return -(self.factored.integrated.known_logdet + scale + self._squares) / 2

    @property
    def value(self) -> float:
        return self.height - self.factored.integrated.factor.logdet / 2

    @cached_property
    def directions(self) -> Floats:
        return self.factored.priors.directions(self.a, self._working.coef + self.step)

    @cached_property
    def _traces(self) -> Floats:
        return self.factored.integrated.traces()

    @cached_property
    def gradient(self) -> Floats:
        own = (self.a @ self.directions - self._traces) / 2
        dispersion = [(self._squares - self._n) / 2 - self._variances @ own] * self._scaled
        return np.concatenate([own, dispersion, np.zeros(len(self._working.space.shapes))])

    def _complete(self, block: Floats, halves: Floats, total: float) -> Floats:
        """The information on all of v, from that on the structures' parameters. The shapes, being held, get 1."""
        if self._scaled:
            side = halves - block @ self._variances
            block = np.block([[block, side[:, None]], [side, total - self._variances @ (halves + side)]])
        whole = np.eye(len(self.v))
        whole[: len(block), : len(block)] = block
        return whole

    def average(self) -> Floats:
        block = average_information(self.factored, self._block, self.directions)
        return self._complete(block, self.a @ self.directions / 2, self._squares / 2)

    def expected(self) -> Floats:
        return self._complete(
            expected_information(self.factored, self._working.space.n_covariance), self._traces / 2, self._n / 2
        )

    @cached_property
    def scoring(self) -> Floats:
        return self.expected() if self.factored.model.n_effects <= STEP_LEVELS else self.average()

    def unprojected(self, bound: bool) -> Floats:
        """About the diagonal of the information, were the coefficients known; or a bound that needs no inverse."""
        own = self.scoring.diagonal().copy()
        space = self._working.space
        # A variance's effects then have at least the trace that the random block gives them, shared among all.
        count, variances = self.factored.model.n_effects, space.is_variance[: space.n_covariance]
        traces = (
            count / np.where(variances, self.v[: space.n_covariance], np.inf)
            if bound
            else self.factored.random.traces()
        )
        own[: space.n_covariance] = np.maximum(own[: space.n_covariance], (traces * variances) ** 2 / (2 * count))
        return own

    def observed(self) -> Floats:
        working = self._working
        here = self.gradient if min((s.size for s in working.space.structures), default=0) > _FORWARD_LEVELS else None
        scoring = self.scoring
        self._block.release_factor()
        return working.region.hessian(lambda v: working(v).gradient, self.v, scoring, here)

    @cached_property
    def information(self) -> Floats:
        return self.observed() if self._working.newton else self.scoring

    def final_information(self) -> Floats:
        if self.factored.is_noisy:
            return self.scoring
        model, k = self.factored.model, self._working.space.n_covariance
        dear = model.smooths and k * model.n_effects**2 > 10 * EXACT_LEVELS**2  # a matrix for each curve
        return self.expected() if model.n_effects <= EXACT_LEVELS and not dear else self.observed()

    @cached_property
    def joint(self) -> NewtonStep:
        """In all of x."""
        if self._working.profiled:
            return NewtonStep(self.step, self.a, self.image)
        return self.factored.newton(self.factored.joint, self._working.coef, self.equations.score)

    def towards(self, v: Floats) -> NewtonStep:
        """`joint` at other parameters, to first order. A dispersion acts as all the variances together do."""
        k, gram, (step, a, image) = self._working.space.n_covariance, self.equations.gram, self.joint
        scale = v[k] - self.v[k] if self._scaled else 0.0
        way = self.directions @ ((v - self.v)[:k] - self._variances * scale)
        way -= solve(self.factored.joint, gram.times(way))
        moved = gram.times(way)
        return NewtonStep(step + way, (a - self.factored.model.effects(moved)) * np.exp(-scale), image + moved)
