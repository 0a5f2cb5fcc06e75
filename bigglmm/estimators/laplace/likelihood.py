"""The Laplace approximation to the likelihood, with its exact gradient, over streamed rows.

With b at its mode, l the rows' log-likelihood and W their observed weights there, the approximation is

    l - b'D^-1 b / 2 - log|I + D Z'WZ| / 2.

`WarmStartedLaplace.__call__` works it out, but for the sparse factor's share of the determinant, which
`LaplacePoint.value` adds when it is asked for. Under REML the first predictor's coefficients are integrated out with b.

Let M = [Z X], S the covariance of what is integrated out, and h = m'S m the leverage of the row m. The determinant
moves with the mode through c = M'(h l''') / 2, so with the shift S c one more pass gives every derivative.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.catalog import LAPLACE
from bigglmm.estimators.laplace import tasks
from bigglmm.estimators.laplace.mode import Mode, ModeSearch, Visited
from bigglmm.estimators.points import LikelihoodPoint
from bigglmm.linalg.dense import block_diag
from bigglmm.linalg.factor import NotPositive
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.blocks import solve
from bigglmm.system.priors import Priors
from bigglmm.system.problem import Problem
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.solution import ConditionalEffects
from bigglmm.system.system import Factored

_SHORT = 0.01  # of a parameter's length scale, within which the mode follows its tangent
_SMALL_LEVERAGE = 0.02
# In the predictor of the zeros. A longer step could pass the maximum, to where that part is gone and nothing shows the
# way back.
_LONGEST_STEP = 2.0


@dataclass(eq=False, kw_only=True)
class LaplacePoint(LikelihoodPoint):
    """The approximation at some parameters. Its `coef` is the mode, one short `step` beyond the last pass."""

    psi: Floats
    equations: NormalEquations
    """The normal equations of the last pass."""
    step: Floats
    is_rough: bool
    """Whether that step is longer than the mode's tolerance."""
    dual: Floats
    """D^-1 b at the mode."""
    shift: Floats
    """S c, by which the mean of the effects differs from their mode."""
    score_slopes: Floats | None
    """The derivative of the score in each of the family's parameters, if it has their observed information."""

    @property
    def value(self) -> float:
        return self.partial_loglik - self.factored.integrated.factor.logdet / 2

    @cached_property
    def information(self) -> Floats:
        """The rough information that steers the search: on the coefficients not integrated out, and then on theta."""
        factored = self.factored
        on_covariance = self.covariance_information()
        on_beta = self._beta_information()
        matrix = block_diag(on_beta, on_covariance, self.family_information)
        if self.score_slopes is not None:  # the mode follows the family's parameters
            n_beta = len(on_beta)
            in_psi = slice(n_beta + len(on_covariance), None)
            mode_slopes = solve(factored.integrated, self.score_slopes)
            first_beta = len(mode_slopes) - n_beta
            matrix[:n_beta, in_psi] = (factored.gram.times(mode_slopes) - self.score_slopes)[first_beta:]
            matrix[in_psi, :n_beta] = matrix[:n_beta, in_psi].T
            matrix[in_psi, in_psi] -= self.score_slopes.T @ mode_slopes
        return matrix

    def _beta_information(self) -> Floats:
        """Return the information on the coefficients that are not integrated out."""
        model = self.factored.model
        if model.reml and not model.n_further:
            return np.zeros((0, 0))
        whole = self.factored.joint.information
        # Under REML the leading coefficients are integrated out, which leaves the Schur complement for the rest.
        n_out = model.n_dense - model.n_further if model.reml else 0
        if not n_out:
            return whole
        return whole[n_out:, n_out:] - whole[n_out:, :n_out] @ np.linalg.solve(
            whole[:n_out, :n_out], whole[:n_out, n_out:]
        )


class _DeterminantSums(NamedTuple):
    """What the pass over the leverages gives."""

    c: Floats
    """The gradient in coef of minus half the log determinant, M'(h l''') / 2."""
    score_slopes: list[Floats]
    """The derivative of the score in each of psi."""
    constant: float
    """The terms of the log-likelihood that are free of eta."""
    psi_score: Floats
    """The score in psi, with the mode fixed."""
    shape_information: Floats


class WarmStartedLaplace:
    """Laplace's likelihood, which keeps the mode of each call and seeks the next one from there.

    Its parameters are the last `n_beta` coefficients, which are those that are not integrated out, and then theta. The
    first search for the mode starts at `coef`. `temper` is the share of a mixture's missing weights that the
    determinant gets back, which keeps it from 0. Without `needs_information`, the points' information on the family's
    shapes is not worked out.
    """

    method = LAPLACE
    n_nodes: int | None = None

    def __init__(self, problem: Problem, coef: Floats, *, temper: float = 0.0, needs_information: bool = True) -> None:
        self.problem = problem
        self.model = problem.model
        self.space = problem.space
        self.passes = problem.passes
        self.system = problem.system
        self.temper = temper
        self.needs_information = needs_information
        self.n_beta = self.model.n_further if self.model.reml else self.model.n_dense
        self.coef = coef
        self._equations: NormalEquations | None = None  # at coef
        self._point: LaplacePoint | None = None

    @property
    def cost(self) -> float:
        """The cost of a value, in passes over the cells."""
        return 1

    @cached_property
    def region(self) -> SearchRegion:
        """Where the parameters may go. The coefficients of the zeros take only short steps."""
        if not self.model.n_further:
            return SearchRegion(self.space, self.n_beta)
        dataset = self.problem.dataset
        longest = np.full(len(self.coef) + 1, np.inf)  # the dropped columns, at position -1, go to the spare end
        for place in self.model.layout.places:
            if place.predictor:
                # This is the root mean square of the centred covariate, or 1 for a column without one.
                size = 1 if place.value < 0 else np.hypot(dataset.sds, dataset.means - place.shift)[place.value]
                longest[place.columns] = _LONGEST_STEP / max(size, 1e-300)
        return SearchRegion(self.space, self.n_beta, strides=longest[len(self.coef) - self.n_beta : -1])

    def pack(self, coef: Floats, theta: Floats) -> Floats:
        """Return the parameters at some coef and theta."""
        return np.append(coef[len(coef) - self.n_beta :], theta)

    def for_problem(self, problem: Problem, coef: Floats) -> WarmStartedLaplace:
        """Return the same kind of likelihood, for another model of the same rows."""
        return WarmStartedLaplace(problem, coef, temper=self.temper)

    def for_differences(self, point: LaplacePoint) -> tuple[WarmStartedLaplace, LaplacePoint]:
        """Return a cheaper likelihood whose Hessian is as good, with its version of this point."""
        return WarmStartedLaplace(self.problem, point.coef, temper=self.temper, needs_information=False), point

    def restart(self, coef: Floats, equations: NormalEquations | None = None) -> None:
        """Seek the next mode from coef, at which the normal equations may be known."""
        self.coef = coef
        self._equations = equations
        self._point = None

    def resume(self, point: LaplacePoint) -> None:
        """Seek the next mode from that of an earlier call."""
        self.restart(point.coef - point.step, point.equations)
        self._point = point

    def _forecast(self, beta: Floats, theta: Floats) -> tuple[Floats, Floats] | None:
        """Predict the mode and its dual at new parameters, to first order from the last point and without a factor.

        Return None if there is no last point, if a covariance parameter has moved far, or if psi has moved at all.
        """
        point, n_covariance = self._point, self.space.n_covariance
        if point is None:
            return None
        change = theta - point.theta
        if (
            not (np.abs(change) <= _SHORT * self.space.length_scales(point.theta))[:n_covariance].all()
            or change[n_covariance:].any()
        ):
            return None
        gram, first_beta = point.equations.gram, len(point.coef) - self.n_beta
        # Move b = D dual with the dual fixed, and set the new coefficients. Then correct for the change in the score.
        move = point.directions @ change[:n_covariance]
        move[first_beta:] += beta - point.coef[first_beta:]
        move += point.step - solve(point.factored.integrated, gram.times(move))
        return self.coef + move, self.model.effects(point.equations.score - gram.times(move))

    def _mode(self, beta: Floats, theta: Floats, *, rough: bool) -> Mode:
        """Return the mode of what is integrated out at these parameters, starting from that of the last call."""
        forecast = self._forecast(beta, theta)
        self._point = None  # its factors may be large
        priors = Priors(self.model, self.space.slices, theta)
        search = ModeSearch(self.passes, self.system, priors, theta, self.space.psi(theta))
        coef = np.concatenate([self.coef[: len(self.coef) - self.n_beta], beta])
        earlier = None if self._equations is None else Visited(self.coef, self._equations)
        return search.find(coef, earlier, forecast, rough=rough)

    def _tempered(self, mode: Mode, theta: Floats, psi: Floats) -> Factored:
        """Return the factors with a share of the weights that a mixture's zeros lose."""
        missing = self.passes.tables.gram(self.passes.run(tasks.missing, mode.coef, psi))
        return self.system.factor(theta, mode.equations.gram.plus(missing, self.temper), mode.factored.priors)

    def _determinant_sums(self, coef: Floats, psi: Floats, factored: Factored) -> _DeterminantSums:
        """Take the pass that needs the rows' leverages."""
        family, constants = self.model.family, self.problem.dataset.constants
        covariance = self.passes.tables.entries(factored.covariance())
        tables, scalars = self.passes.run(tasks.adjustments, coef, psi, covariance, self.temper, self.needs_information)
        c, *score_slopes = map(self.passes.scores.score, tables)
        if not (np.isfinite(scalars).all() and np.isfinite(c).all()):  # so far out that a higher derivative overflows
            raise NotPositive
        terms, shape_information = np.split(scalars, [1 + len(psi)])
        terms = terms + family.likelihood.constant(constants, psi)
        if len(shape_information):
            shape_information = shape_information + family.likelihood.constant_information(constants, psi).ravel()
        return _DeterminantSums(c, score_slopes, terms[0], terms[1:], shape_information)

    def __call__(self, parameters: Floats, rough: bool = False) -> LaplacePoint:
        """Return the likelihood and its gradient. If `rough`, the mode is found only to a small share of its move."""
        model, space = self.model, self.space
        beta, theta = np.split(parameters, [self.n_beta])
        psi = space.psi(theta)

        # Find the mode by PIRLS.
        mode = self._mode(beta, theta, rough=rough)
        equations, step, dual = mode.equations, mode.step, mode.dual
        coef = mode.coef + step

        # One more pass gives the derivatives of the determinant.
        factored = self._tempered(mode, theta, psi) if self.temper else mode.factored
        sums = self._determinant_sums(coef, psi, factored)
        shift = solve(mode.factored.integrated, sums.c)
        score = equations.score - mode.gram_step

        # The value is l at the mode, whose last, short step is taken on the quadratic, less penalty and determinant.
        loglik = equations.loglik + step @ ((equations.score + score) / 2 + sums.c) + sums.constant
        n_integrated = model.n_coefficients - model.n_further if model.reml else 0
        loglik -= (dual @ coef + factored.integrated.known_logdet - n_integrated * np.log(2 * np.pi)) / 2

        # The gradient has a direct part, and a part through the mode, on which only the determinant depends.
        through_mode = sums.c - equations.gram.times(shift)
        directions = factored.priors.directions(dual, coef)
        in_beta = (score + through_mode)[len(coef) - self.n_beta :]
        in_covariance = (dual / 2 + through_mode) @ directions - factored.integrated.traces() / 2
        in_psi = (sums.psi_score + [shift @ column for column in sums.score_slopes]) * space.psi_slopes(psi)

        has_observed_information = sums.score_slopes and model.family.likelihood.has_observed_information
        point = LaplacePoint(
            theta=theta,
            coef=coef,
            factored=factored,
            partial_loglik=float(loglik),
            gradient=np.concatenate([in_beta, in_covariance, in_psi]),
            directions=directions,
            family_information=space.family_information(psi, self.problem.dataset.informative, sums.shape_information),
            psi=psi,
            equations=equations,
            step=step,
            is_rough=mode.is_rough,
            dual=dual,
            shift=shift,
            score_slopes=np.array(sums.score_slopes).T * space.psi_slopes(psi) if has_observed_information else None,
        )
        self.restart(mode.coef, equations)
        self._point = point
        return self.penalised(point)

    def penalised(self, point: LaplacePoint) -> LaplacePoint:
        """Add the problem's penalty, if it has one, to a point's value and gradient."""
        if self.problem.penalty is None:
            return point
        value, in_theta = self.problem.penalty(point.theta)
        gradient = point.gradient + np.pad(in_theta, (self.n_beta, 0))
        return replace(point, partial_loglik=point.partial_loglik + value, gradient=gradient)

    def reported_effects(self, point: LaplacePoint) -> tuple[Floats, ConditionalEffects | None]:
        """Return coef as it is reported, and the effects' variances if they are better known than at the mode."""
        return point.coef, None

    def has_direct_hessian(self, point: LaplacePoint, *, is_large: bool) -> bool:
        """Tell whether `beta_hessian` is to be used. `is_large` is whether differences would be expensive."""
        if self.model.reml or self.temper or not self.n_beta:
            return False
        structures = self.model.structures
        if len(structures) <= 1 and all(structure.term.is_iid for structure in structures):
            return True
        if not is_large or self.n_beta <= 2:
            return False
        S, gram = point.factored.covariance(), point.equations.gram
        # This is the sum of weight times leverage, tr(S Z'WZ), from the one triangle of each that is stored.
        weighted_leverage = float(2 * S.ZtWZ @ gram.ZtWZ - S.diagonal @ gram.diagonal)
        return weighted_leverage < _SMALL_LEVERAGE * point.equations.total_weight

    def beta_hessian(self, point: LaplacePoint) -> Floats:
        """Return minus the Hessian in the coefficients, from one pass.

        Its last term, tr(S A_j S A_k) / 2, keeps only the diagonals of S and of the Gram matrix's derivatives A_j. So
        it is exact for one independent term, and otherwise good to a share of the mean leverage.
        """
        passes, factored, n_sparse = self.passes, point.factored, self.model.n_sparse
        S = factored.covariance()
        shift = passes.layout.coefficients(point.shift)
        sums = passes.run(tasks.curvatures, point.coef, point.psi, passes.tables.entries(S), shift)
        # These Gram matrices are weighted by the determinant's second derivative and by the log-likelihood's third.
        second, third = map(passes.tables.gram, sums.tables)
        # This is the derivative of coef in the coefficients, as the effects' mode follows them by -F.
        mode_slopes = np.vstack([-factored.joint.F, np.eye(self.n_beta)])
        SA = third.times(mode_slopes)[:n_sparse] * S.diagonal[:n_sparse, None]
        return factored.joint.information - mode_slopes.T @ second.times(mode_slopes) - SA.T @ SA / 2
