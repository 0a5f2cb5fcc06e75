"""How far an approximation is from the maximum of the exact likelihood, in standard errors.

A better estimator's score at a candidate, times the candidate's covariance, is the step that it would take. Bounds from
the effects' variances given the data spare that work wherever the levels hold much data.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.catalog import LAPLACE
from bigglmm.estimators.ep.likelihood import WarmStartedPropagation
from bigglmm.estimators.laplace import tasks
from bigglmm.estimators.laplace.likelihood import LaplacePoint, WarmStartedLaplace
from bigglmm.estimators.quadrature.groups import arrange
from bigglmm.estimators.quadrature.likelihood import WarmStartedQuadrature
from bigglmm.estimators.quadrature.nodes import node_counts
from bigglmm.families.base import Family
from bigglmm.findings import Finding
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import first_step
from bigglmm.optimize.protocols import Quadratic
from bigglmm.passes.gram import Gram
from bigglmm.system.blocks import solve
from bigglmm.system.posterior import Posterior
from bigglmm.system.problem import Problem
from bigglmm.system.restriction import restriction
from bigglmm.system.search_region import SearchRegion

MATTERS = 0.25
"""The move of an estimate, in standard errors, from which a fit is not accurate enough."""

HOPELESS = 2 * MATTERS
"""A foreseen error from which an estimator is not even tried."""

_SLIGHT = 0.05  # standard errors that may be added to an error unmeasured
_SAMPLED_GROUPS = 30_000
_ROWS_AN_EFFECT = 20  # that a sample of the rows must have


class CriterionGap(NamedTuple):
    """Another criterion less the candidate's: the step that it asks of coef at the same theta, and its gradient."""

    step: Floats
    gradient: Floats

    def less(self, other: CriterionGap) -> CriterionGap:
        return CriterionGap(self.step - other.step, self.gradient - other.gradient)


class FirstOrder(NamedTuple):
    """What Laplace adds to PQL, with two sums of the same pass."""

    gap: CriterionGap
    steepness: float
    """The mean square of the rows' third derivative over their second."""
    total_weight: float


class Accuracy:
    """Measures the gaps between estimators at one candidate. Each is worked out once, when it is first needed."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate
        self.problem = candidate.problem
        self.solution = candidate.solution
        self.model = self.solution.model
        self.factored = self.solution.factored

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood has a closed form, so that every estimator gives it."""
        return self.model.family.is_linear or not self.model.structures

    def of_pql(self) -> float:
        """Return PQL's error. It leaves out how the determinant moves with the effects, and all that Laplace does."""
        if self.is_exact:
            return 0.0
        if not self.model.family.link.has_units and self._pql_bound < MATTERS:
            return self._pql_bound
        if self._laplace_bound < _SLIGHT or self._gap_to_best is None:
            return self._length(self._first_order.gap) + min(self._laplace_bound, _SLIGHT)
        return self._length(self._gap_to_best)

    def of_laplace(self, *, is_joint_mode: bool) -> float:
        """Return the Laplace approximation's error, at its candidate or as foreseen at another estimator's.

        `is_joint_mode` is whether it takes the coefficients at their joint mode with the effects, as its REML does.
        """
        if self.is_exact or not self.model.terms:
            return 0.0
        is_at_laplace = self.solution.method == LAPLACE
        if is_at_laplace and np.isinf(self.candidate.error):  # it was tempered or had a field fixed: it is no maximum
            return np.inf if self._gap_to_best is None else max(self._length(self._gap_to_best), HOPELESS)
        if self._laplace_bound < _SLIGHT or self._gap_to_best is None:
            if not is_joint_mode:
                return self._laplace_bound
            # The joint mode's coefficients are as far from the marginal likelihood's as PQL's are.
            in_coefficients = CriterionGap(self._first_order.gap.step, np.zeros(len(self.solution.theta)))
            return self._laplace_bound + self._length(in_coefficients)
        if is_at_laplace:
            return self._length(self._gap_to_best)
        if self._laplace is None:
            return np.inf
        return self._length(self._gap_to_best.less(self._gap_to(self._laplace.gradient)))

    def of_maximum_likelihood(self) -> float:
        """Return how far REML would move the variances of a candidate by ML."""
        gap = CriterionGap(np.zeros(len(self.solution.coef)), self._reml_gradient())
        return self._length(gap, with_dispersion=True)

    def _reml_gradient(self) -> Floats:
        """Return the gradient in theta of what REML adds to the likelihood."""
        return restriction(self.factored, self.problem.space, self.solution.theta)[1]

    def _length(self, gap: CriterionGap, *, with_dispersion: bool = False) -> float:
        """Return the largest move of any coefficient or parameter that a gap asks for, in its standard errors."""
        candidate, space, theta = self.candidate, self.problem.space, self.solution.theta
        left_out = np.flatnonzero(candidate.is_flat).tolist()
        if self.model.family.has_dispersion and not self.solution.method.has_likelihood and not with_dispersion:
            left_out.append(space.n_covariance)  # Pearson's differs from the likelihood's by chance, and is as good
        region = SearchRegion(space, fixed_positions=left_out)
        is_free = ~region.fixed_at(theta)
        gradient = np.where(is_free, gap.gradient, 0)
        cov_theta = np.nan_to_num(candidate.cov_theta)
        lengths = [_largest((cov_theta @ gradient)[is_free], cov_theta.diagonal()[is_free])]
        on_boundary = is_free & ~region.interior(theta)
        if on_boundary.any():  # there a gap counts only if it leads away from the boundary
            point = Quadratic(np.nan, gradient + np.where(on_boundary, candidate.gradient, 0), candidate.information)
            lengths.append(first_step(point, theta, region).distance)
        if self.model.terms:  # beside smooths alone, the coefficients belong with the curves at their joint mode
            lengths += self._coefficients_lengths(gap.step, gradient)
        return float(max(lengths))

    def _coefficients_lengths(self, step: Floats, gradient: Floats) -> list[float]:
        """Return the largest move among the dense coefficients, and among any wide factor's, in standard errors."""
        model, covariance = self.model, self.solution.covariance
        moves = model.to_user @ (step[model.n_sparse :] + np.nan_to_num(self.candidate.cov_beta_theta) @ gradient)
        lengths = [_largest(moves, np.einsum("ij,ij->i", model.to_user @ covariance, model.to_user))]
        if model.wide.any() and step.any():
            variances = Posterior(self.factored, covariance, sharp=False).variances
            lengths.append(_largest(step[model.wide_span], variances[model.wide_span]))
        return lengths

    @cached_property
    def _effects_covariance(self) -> Floats:
        """The effects' covariance given the data and the coefficients, on the pattern of the Gram matrix."""
        return self.factored.random.entries()

    def _data_shares(self, span: slice) -> Floats:
        """Return the share of each effect's precision that its rows give, for the effects at `span` in coef.

        Divided by the level's total weight, that is about the variance which the effect adds to a row's predictor.
        """
        gram = self.solution.gram
        return np.abs(gram.diagonal[span]) * self._effects_covariance[gram.sparsity.starts[:-1][span]]

    def _level_weights(self, width: int, span: slice) -> Floats:
        """Return the total weight of each effect's level, which the Gram matrix has for the level's first effect."""
        return np.tile(np.abs(self.solution.gram.diagonal[span]).reshape(width, -1)[0], width)

    @cached_property
    def _pql_bound(self) -> float:
        """Half the root of the sum of w h^2 over the rows, where h is the variance of a row's effects.

        That bounds the step of `_first_order` if no third derivative exceeds the second, as under a canonical link.
        """
        parts = self.model.design.parts
        # Only if each term's first effect has no covariate does the Gram matrix hold its levels' weights.
        if any(term.values[0] >= 0 for term in parts.random) or any(curve.by >= 0 for curve in parts.smooths):
            return np.inf
        total = 0.0
        for structure, span in zip(self.model.structures, self.model.spans, strict=True):
            weights = self._level_weights(structure.width, span)
            total += np.sqrt((self._data_shares(span) ** 2 / np.maximum(weights, 1e-300)).sum())
        return float(total / 2 if self.model.family.is_canonical else total)

    @cached_property
    def _laplace_bound(self) -> float:
        """About the most that the next terms of the expansion would move an estimate.

        A level with the variance h given the data, of whose precision the prior gives the share s, adds terms of the
        order of h. They move its term's variance by the order of s h, and the coefficients by that of h^(3/2).
        """
        model = self.model
        steepness = self._first_order.steepness if model.family.link.has_units else 1.0
        total = 0.0
        for term, span, part in zip(model.terms, model.spans, model.design.parts.random, strict=False):
            shares = np.minimum(self._data_shares(span), 1)
            has_intercept = part.values[0] < 0
            weights = (
                self._level_weights(term.width, span) if has_intercept else self._first_order.total_weight / term.size
            )
            h = steepness * shares / np.maximum(weights, 1e-300)
            total += np.sqrt((h**2 * np.maximum((1 - shares) ** 2, h * shares)).sum())
        return float(total / 2)

    @cached_property
    def _first_order(self) -> FirstOrder:
        """What Laplace's determinant adds to PQL's step in coef and to its gradient in theta, from one pass.

        The terms of these sums hardly vary, so a sample of the rows gives them as well as all do.
        """
        problem, solution, gram = self.problem, self.solution, self.solution.gram
        passes, null_model = problem.passes, problem.null_model
        if null_model is not None and null_model.passes.rows.cells >= _ROWS_AN_EFFECT * len(solution.coef):
            passes = passes.over(null_model.passes.rows)
        covariance = Gram(gram.sparsity, self._effects_covariance, gram.ZtWX[:0], np.zeros_like(gram.XtWX))
        sums = passes.run(tasks.skews, solution.coef, solution.psi, passes.tables.entries(covariance))
        score = passes.scores.score(sums.tables[0])
        step = solve(self.factored.joint, score)
        gradient = np.zeros(len(solution.theta))
        gradient[: problem.space.n_covariance] = (score - gram.times(step)) @ self.candidate.directions
        total_weight, squares = sums.scalars
        return FirstOrder(CriterionGap(step, gradient), float(squares / total_weight), float(total_weight))

    @cached_property
    def _problem_by_ml(self) -> Problem:
        return self.problem.but(model=replace(self.model, reml=False), penalty=None)

    @cached_property
    def _gradient_by_ml(self) -> Floats:
        """The candidate's gradient in theta, without what REML adds to it."""
        return self.candidate.gradient - self._reml_gradient() if self.model.reml else self.candidate.gradient

    @cached_property
    def _laplace(self) -> LaplacePoint | None:
        """Laplace's approximation at the candidate, or None if it has no value there."""
        likelihood = WarmStartedLaplace(self._problem_by_ml, self.solution.coef, needs_information=False)
        self.factored.release_factor()
        try:
            point = likelihood(likelihood.pack(self.solution.coef, self.solution.theta))
        except NotPositive:
            return None
        point.factored.release_factor()
        return point

    def _gap_to(self, gradient: Floats) -> CriterionGap:
        """Return the gap to a likelihood that has this gradient in the dense coefficients and then theta."""
        candidate = self.candidate
        in_beta, in_theta = np.split(gradient, [self.model.n_dense])
        step = np.append(np.zeros(self.model.n_sparse), self.factored.joint.covariance @ in_beta)
        # The coefficients follow theta, and so pass their score on to it.
        slopes = np.nan_to_num(candidate.cov_beta_theta) @ np.linalg.pinv(np.nan_to_num(candidate.cov_theta))
        return CriterionGap(step, in_theta + in_beta @ slopes - self._gradient_by_ml)

    @cached_property
    def _gap_to_best(self) -> CriterionGap | None:
        """The gap to the best estimator that applies, or None if that has no value here."""
        model, coef, theta = self.model, self.solution.coef, self.solution.theta
        if model.takes_quadrature and not model.wide.any() and self._laplace is not None:
            return self._gap_to_quadrature(self._laplace)
        self.factored.release_factor()
        try:
            point = WarmStartedPropagation(self._problem_by_ml, coef, theta)(theta, max(self._laplace_bound, 1) / 50)
        except NotPositive:
            return None
        return CriterionGap(point.coef - coef, point.gradient - self._gradient_by_ml)

    def _gap_to_quadrature(self, point: LaplacePoint) -> CriterionGap:
        """Return the gap to a quadrature, given Laplace's approximation at the candidate.

        Its gradient is Laplace's, plus the difference between a rule of many nodes and a rule of one. If the groups are
        many, that difference is scaled up from a sample of them.
        """
        stride = max(self.model.structures[0].size // _SAMPLED_GROUPS, 1)
        groups = arrange(self._problem_by_ml, stride)

        def gradient(n_nodes: int) -> Floats:
            return WarmStartedQuadrature(self._problem_by_ml, point.coef, groups, n_nodes).integrated(point).gradient

        try:
            by_one_node = gradient(1)
            by_many = gradient(node_counts(self.model, None)[1])
        finally:
            groups.release()
        return self._gap_to(point.gradient + stride * (by_many - by_one_node))


def _largest(steps: Floats, variances: Floats) -> float:
    """Return the largest of some steps in standard errors, among the estimates that have one."""
    has_se = variances > 0
    return float((np.abs(steps[has_se]) / np.sqrt(variances[has_se])).max(initial=0))


def bias_warning(title: str, error: float, family: Family, better: str | None) -> list[Finding]:
    """Warn of an error that matters. `better` is the method that would be more accurate, if there is one."""
    if not MATTERS < error < np.inf:
        return []
    bounded_link = None if family.is_unbounded else family.link.name
    return [EstimatorBiased(title, error, bounded_link, better)]
