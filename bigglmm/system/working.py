"""The likelihood of PQL's working linear model, ML or REML, from the normal equations of one pass.

With the dual a = Z'V^-1 (Y - X beta), its gradient in theta_i is (a' D_i a - d log|V| / d theta_i) / 2, where D_i is
the derivative of the effects' covariance. V is homogeneous in the variances and the dispersion together, which gives
every derivative in the dispersion from the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.blocks import SystemBlock, solve
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.system import Factored, NewtonStep, System

STEP_LEVELS = 100
"""Up to this many effects, steps use the expected information; beyond it, the average information."""
EXACT_LEVELS = 700
"""Up to this many effects, standard errors use the expected information; beyond it, differences of the gradient."""
_MAX_EXACT_NUMBERS = 10 * EXACT_LEVELS**2  # in the expected information's matrices, of which each curve has one
_FORWARD_LEVELS = 20_000  # of every term; the criterion is then so near a quadratic that one side gives four digits


def average_information(factored: Factored, block: SystemBlock, directions: Floats) -> Floats:
    """Return a' D_i G D_j a / 2, where the `directions` are the D_i a, and G is Z'V^-1 Z less the block's part."""
    gram_directions = factored.gram.times(directions)
    return (directions.T @ gram_directions - gram_directions.T @ solve(block, gram_directions)) / 2


def expected_information(factored: Factored, n_covariance: int) -> Floats:
    """Return the expected information on the structures' parameters, as (n_covariance, n_covariance).

    Its entries are tr(G D_i G D_j) / 2, where G = Z'V^-1 Z, or Z'PZ for REML.
    """
    effects = np.flatnonzero(factored.model.is_random)
    columns = np.zeros((len(factored.model.is_random), len(effects)))
    columns[effects, np.arange(len(effects))] = 1
    gram_columns = factored.gram.times(columns)
    G = gram_columns - factored.gram.times(solve(factored.integrated, gram_columns))
    # products[i] is D_i G, and the trace of a product of two is the inner product of one with the other's transpose.
    products = np.zeros((n_covariance, *gram_columns.shape))
    for i, span, product in factored.priors.derivatives(G):
        products[i, span] = product
    products = products[:, effects]
    flat = n_covariance, len(effects) ** 2
    return products.reshape(flat) @ products.transpose(0, 2, 1).reshape(flat).T / 2


@dataclass(eq=False)
class WorkingLikelihood:
    """The working model's log-likelihood, as a function from theta to a `WorkingPoint`.

    equations: those at `coef`, with a dispersion of 1. nobs: the informative rows.
    profiled: whether the coefficients follow theta, or stay at `coef`.
    newton: whether the points' information is the observed one.
    """

    system: System
    space: ParameterSpace
    equations: NormalEquations
    coef: Floats
    nobs: float
    profiled: bool = True
    newton: bool = False

    def __call__(self, theta: Floats) -> WorkingPoint:
        return WorkingPoint(self, theta)

    @cached_property
    def gram_times_b(self) -> Floats:
        """The Gram matrix times the effects of `coef`, which every point's step needs."""
        return self.equations.gram.times(self.system.model.effects(self.coef))

    @property
    def region(self) -> SearchRegion:
        """Where theta may go. The family's shapes are no part of the working model."""
        return SearchRegion(self.space, fixed_positions=self.space.shapes.tolist())


class WorkingPoint:
    """The working model at one theta, with its mode.

    equations: the working likelihood's, at this dispersion. step, dual, gram_step: the `NewtonStep` to the mode.
    gain: that of the rows' log-likelihood over the step. penalty: b'D^-1 b at the mode.
    """

    def __init__(self, working: WorkingLikelihood, theta: Floats) -> None:
        space, model = working.space, working.system.model
        self._working = working
        self._n_covariance = space.n_covariance
        self._has_dispersion = space.family.has_dispersion
        self.theta = theta
        self.equations = working.equations
        gram_times_b = working.gram_times_b
        if self._has_dispersion:
            self.equations = self.equations.scaled(1 / space.dispersion(theta))
            gram_times_b = gram_times_b / space.dispersion(theta)
        self.factored = working.system.factor(theta, self.equations.gram)
        self.rounding_error = self.factored.priors.rounding_error
        self._block = self.factored.joint if working.profiled else self.factored.random

        score = self.equations.score
        self.step, self.dual, self.gram_step = self.factored.newton(self._block, working.coef, score, gram_times_b)
        self.gain = float(self.step @ score - self.step @ self.gram_step / 2)
        self.penalty = float(self.dual @ (working.coef + self.step))
        # The penalised sum of squares. Without a dispersion, its part that is free of theta is left out.
        self._squares = self.penalty - 2 * self.gain + (self.equations.pearson if self._has_dispersion else 0.0)
        self._residual_df = working.nobs - (model.n_coefficients if model.reml else 0)
        self._variances = np.where(space.is_variance, theta, 0)[: space.n_covariance]

    @cached_property
    def partial_loglik(self) -> float:
        """The log-likelihood, but for the sparse factor's determinant."""
        of_dispersion = self._working.nobs * self.theta[self._n_covariance] if self._has_dispersion else 0.0
        return -(self.factored.integrated.known_logdet + of_dispersion + self._squares) / 2

    @property
    def value(self) -> float:
        return self.partial_loglik - self.factored.integrated.factor.logdet / 2

    @cached_property
    def directions(self) -> Floats:
        """The columns D_i a."""
        return self.factored.priors.directions(self.dual, self._working.coef + self.step)

    @cached_property
    def _traces(self) -> Floats:
        return self.factored.integrated.traces()

    @cached_property
    def gradient(self) -> Floats:
        gradient = np.zeros(len(self.theta))
        of_structures = (self.dual @ self.directions - self._traces) / 2
        gradient[: self._n_covariance] = of_structures
        if self._has_dispersion:
            gradient[self._n_covariance] = (self._squares - self._residual_df) / 2 - self._variances @ of_structures
        return gradient

    def _over_theta(self, block: Floats, with_scale: Floats, of_scale: float) -> Floats:
        """Return the information on all of theta, from `block`, which is that on the structures' parameters.

        `with_scale` and `of_scale` are the information on the log of a factor that multiplies all of V: between that
        and the structures' parameters, and on it alone. The family's shapes get the identity.
        """
        if self._has_dispersion:
            # A move in the log dispersion is one in that log factor, less the same relative move in every variance.
            side = with_scale - block @ self._variances
            corner = of_scale - self._variances @ (with_scale + side)
            block = np.block([[block, side[:, None]], [side, corner]])
        information = np.eye(len(self.theta))
        information[: len(block), : len(block)] = block
        return information

    def average(self) -> Floats:
        """Return the average of the observed and the expected information."""
        block = average_information(self.factored, self._block, self.directions)
        return self._over_theta(block, self.dual @ self.directions / 2, self._squares / 2)

    def expected(self) -> Floats:
        """Return the expected information."""
        block = expected_information(self.factored, self._n_covariance)
        return self._over_theta(block, self._traces / 2, self._residual_df / 2)

    def observed(self) -> Floats:
        """Return the observed information, by differences of the gradient."""
        working = self._working
        fewest_levels = min((structure.size for structure in working.space.structures), default=0)
        gradient_here = self.gradient if fewest_levels > _FORWARD_LEVELS else None
        scoring = self.scoring
        self._block.release_factor()
        return working.region.hessian(lambda theta: working(theta).gradient, self.theta, scoring, gradient_here)

    @cached_property
    def scoring(self) -> Floats:
        """The information that a scoring step takes."""
        return self.expected() if self.factored.model.n_effects <= STEP_LEVELS else self.average()

    @cached_property
    def information(self) -> Floats:
        return self.observed() if self._working.newton else self.scoring

    def final_information(self) -> Floats:
        """Return the information from which the standard errors come."""
        if self.factored.is_noisy:
            return self.scoring
        model = self.factored.model
        is_expensive = model.smooths and self._n_covariance * model.n_effects**2 > _MAX_EXACT_NUMBERS
        return self.expected() if model.n_effects <= EXACT_LEVELS and not is_expensive else self.observed()

    def unprojected(self, bound: bool) -> Floats:
        """Return about the diagonal that the information on theta would have if the coefficients were known.

        The information on a variance is then at least t^2 / (2 n_effects), where t is the derivative of log |V| in it.
        With `bound`, t is replaced by its upper bound n_effects / variance, which needs no inverse.
        """
        k, n_effects = self._n_covariance, self.factored.model.n_effects
        is_variance = self._working.space.is_variance[:k]
        traces = n_effects / np.where(is_variance, self.theta[:k], np.inf) if bound else self.factored.random.traces()
        diagonal = self.scoring.diagonal().copy()
        diagonal[:k] = np.maximum(diagonal[:k], (traces * is_variance) ** 2 / (2 * n_effects))
        return diagonal

    @cached_property
    def joint(self) -> NewtonStep:
        """The step to the mode in all of `coef`."""
        if self._working.profiled:
            return NewtonStep(self.step, self.dual, self.gram_step)
        return self.factored.newton(self.factored.joint, self._working.coef, self.equations.score)

    def towards(self, theta: Floats) -> NewtonStep:
        """Return the step to the mode in all of `coef` at another theta, to first order and without a new factor.

        Multiplying the dispersion by a factor moves the mode as dividing all the variances by it does.
        """
        n_covariance, gram = self._n_covariance, self.equations.gram
        step, dual, gram_step = self.joint
        log_scale = theta[n_covariance] - self.theta[n_covariance] if self._has_dispersion else 0.0
        # The effects are D times the dual. First move them at the same dual, and then let the dual respond.
        move = self.directions @ ((theta - self.theta)[:n_covariance] - self._variances * log_scale)
        move -= solve(self.factored.joint, gram.times(move))
        gram_move = gram.times(move)
        moved_dual = (dual - self.factored.model.effects(gram_move)) * np.exp(-log_scale)
        return NewtonStep(step + move, moved_dual, gram_step + gram_move)
