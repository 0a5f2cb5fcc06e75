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
from bigglmm.estimators.ep.likelihood import Propagation
from bigglmm.estimators.laplace import tasks
from bigglmm.estimators.laplace.likelihood import LaplacePoint, Likelihood
from bigglmm.estimators.quadrature import nodes
from bigglmm.estimators.quadrature.groups import arrange
from bigglmm.estimators.quadrature.likelihood import Quadrature
from bigglmm.families.base import Family
from bigglmm.findings import Finding
from bigglmm.findings.estimators import EstimatorBiased
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Known, first_step
from bigglmm.passes.gram import Gram
from bigglmm.system.posterior import Posterior
from bigglmm.system.problem import Problem
from bigglmm.system.restriction import restriction
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.system import solve

MATTERS = 0.25
"""The move of an estimate, in standard errors, from which a fit is not accurate enough."""
_SLIGHT = 0.05  # standard errors that may be added to an error unmeasured
_SAMPLED_GROUPS = 30_000
_ROWS_AN_EFFECT = 20  # that a sample of the rows must have


class Gap(NamedTuple):
    """Another criterion less the candidate's: the step that it asks of x at the same v, and its gradient in v."""

    step: Floats
    gradient: Floats

    def less(self, other: Gap) -> Gap:
        return Gap(self.step - other.step, self.gradient - other.gradient)


class FirstOrder(NamedTuple):
    """What Laplace adds to PQL, with two sums of the same pass.

    steepness is the mean square of the rows' third derivative over their second, and weight is their total weight.
    """

    gap: Gap
    steepness: float
    weight: float


class Accuracy:
    """Measures the gaps between estimators at one candidate. Each is worked out once, when it is first needed."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate, self.solution, self.problem = candidate, candidate.solution, candidate.problem
        self.model, self.factored = self.solution.model, self.solution.factored

    def of_pql(self) -> float:
        """Return PQL's error. It leaves out how the determinant moves with the effects, and all that Laplace does."""
        if self.is_exact:
            return 0.0
        if not self.model.family.link.has_units and self._pql_bound < MATTERS:
            return self._pql_bound
        if self._laplace_bound < _SLIGHT or self._best is None:
            return self.length(self._first_order.gap) + min(self._laplace_bound, _SLIGHT)
        return self.length(self._best)

    def of_laplace(self, is_joint_mode: bool = False) -> float:
        """Return the Laplace approximation's error, at its own candidate or as foreseen at another's."""
        if self.is_exact or not self.model.terms:
            return 0.0
        is_its_own = self.solution.method.name == Likelihood.method
        if is_its_own and np.isinf(self.candidate.error):  # it was tempered or held, so it is no maximum
            return np.inf if self._best is None else max(self.length(self._best), 2 * MATTERS)
        if self._laplace_bound < _SLIGHT or self._best is None:
            if not is_joint_mode:
                return self._laplace_bound
            # The joint mode's coefficients are as far from the marginal likelihood's as PQL's are.
            return self._laplace_bound + self.length(
                Gap(self._first_order.gap.step, np.zeros(len(self.solution.theta)))
            )
        if is_its_own:
            return self.length(self._best)
        if self._laplace is None:
            return np.inf
        return self.length(self._best.less(self._gap_of(self._laplace)))

    def of_maximum_likelihood(self) -> float:
        """Return how far REML would move the variances of a candidate by ML."""
        gradient = restriction(self.factored, self.problem.space, self.solution.theta)[1]
        return self.length(Gap(np.zeros(len(self.solution.coef)), gradient), with_dispersion=True)

    @property
    def is_exact(self) -> bool:
        return self.model.family.is_linear or not self.model.structures

    def length(self, gap: Gap, with_dispersion: bool = False) -> float:
        """Return the largest move of any coefficient or parameter that a gap asks for, in its standard errors."""
        candidate, model, space, v = self.candidate, self.model, self.problem.space, self.solution.theta
        held = np.flatnonzero(candidate.flat).tolist()
        if model.family.has_dispersion and self.solution.method.name == "pql" and not with_dispersion:
            held.append(
                space.n_covariance
            )  # Pearson's dispersion differs from the likelihood's by chance, and is as good
        region = SearchRegion(space, fixed_positions=held)
        gradient = np.where(region.still(v), 0, gap.gradient)
        covariance = np.nan_to_num(candidate.covariance)
        lengths = [_largest((covariance @ gradient)[~region.still(v)], covariance.diagonal()[~region.still(v)])]
        on_edge = ~region.still(v) & ~region.interior(v)
        if on_edge.any():  # there it counts only if it leads away from the boundary
            point = Known(np.nan, gradient + np.where(on_edge, candidate.gradient, 0), candidate.information)
            lengths.append(first_step(point, v, region)[1])
        if model.terms:  # beside smooths alone, the coefficients belong with the curves at their joint mode
            step = model.to_user @ (gap.step[model.n_sparse :] + np.nan_to_num(candidate.between) @ gradient)
            variances = np.einsum("ij,ij->i", model.to_user @ self.solution.covariance, model.to_user)
            lengths.append(_largest(step, variances))
        if model.terms and model.wide.any() and gap.step.any():
            variances = Posterior(self.factored, self.solution.covariance, sharp=False).variances
            lengths.append(_largest(gap.step[model.wide_span], variances[model.wide_span]))
        return float(max(lengths))

    @cached_property
    def _covariance(self) -> Floats:
        """Of the effects given the data and the coefficients, on the pattern of the Gram matrix."""
        return self.factored.random.entries()

    @cached_property
    def _variances(self) -> Floats:
        return self._covariance[self.solution.gram.sparsity.starts[:-1]]

    @cached_property
    def _pql_bound(self) -> float:
        """Half the root of the sum of w h^2 over the rows, where h is the variance of a row's effects.

        That bounds the step of `_first_order` if no third derivative exceeds the second, as under a canonical link.
        """
        if not self._has_intercepts:
            return np.inf
        total = 0.0
        for structure, span in zip(self.model.structures, self.model.spans, strict=True):
            weights = self._weights(structure.width, span)
            total += np.sqrt((self._shares(span) ** 2 / np.maximum(weights, 1e-300)).sum())
        return float(total / 2 if self.model.family.is_canonical else total)

    def _shares(self, span: slice) -> Floats:
        """The share of each effect's precision that its own rows give. Over its level's weight, that is about h."""
        return np.abs(self.solution.gram.diagonal[span]) * self._variances[span]

    def _weights(self, width: int, span: slice) -> Floats:
        """The total weight of each effect's level, which its first effect holds."""
        return np.tile(np.abs(self.solution.gram.diagonal[span]).reshape(width, -1)[0], width)

    @property
    def _has_intercepts(self) -> bool:
        """Whether each term's first effect has no covariate, so that the Gram matrix holds its levels' weights."""
        parts = self.model.design.parts
        return all(term.values[0] < 0 for term in parts.random) and all(curve.by < 0 for curve in parts.smooths)

    @cached_property
    def _laplace_bound(self) -> float:
        """About the most that the next terms of the expansion would move an estimate.

        A level with the variance h given the data, of whose precision the prior gives the share s, adds terms of the
        order of h. They move its term's variance by the order of s h, and the coefficients by that of h^(3/2).
        """
        steepness = self._first_order.steepness if self.model.family.link.has_units else 1.0
        total = 0.0
        for term, span, part in zip(self.model.terms, self.model.spans, self.model.design.parts.random, strict=False):
            shares = np.minimum(self._shares(span), 1)
            has_intercept = part.values[0] < 0
            weights = self._weights(term.width, span) if has_intercept else self._first_order.weight / term.size
            h = steepness * shares / np.maximum(weights, 1e-300)
            total += np.sqrt((h**2 * np.maximum((1 - shares) ** 2, h * shares)).sum())
        return float(total / 2)

    @cached_property
    def _first_order(self) -> FirstOrder:
        """The terms of these sums hardly vary, so a sample of the rows gives them as well as all do."""
        problem, gram = self.problem, self.solution.gram
        passes = problem.passes
        if problem.null_model is not None and problem.null_model.passes.rows.cells >= _ROWS_AN_EFFECT * len(
            self.solution.coef
        ):
            passes = passes.over(problem.null_model.passes.rows)
        covariance = Gram(gram.sparsity, self._covariance, gram.ZtWX[:0], np.zeros_like(gram.XtWX))
        totals = passes.run(tasks.skews, self.solution.coef, self.solution.psi, passes.tables.entries(covariance))
        score = passes.scores.score(totals.tables[0])
        step = solve(self.factored.joint, score)
        gradient = np.zeros(len(self.solution.theta))
        gradient[: problem.space.n_covariance] = (score - gram.times(step)) @ self.candidate.directions
        weight, squares = totals.scalars
        return FirstOrder(Gap(step, gradient), float(squares / weight), float(weight))

    @cached_property
    def _by_ml(self) -> Problem:
        return self.problem.but(model=replace(self.model, reml=False), penalty=None)

    @cached_property
    def _gradient_by_ml(self) -> Floats:
        """The candidate's gradient in v, without what REML adds to it."""
        if not self.model.reml:
            return self.candidate.gradient
        return self.candidate.gradient - restriction(self.factored, self.problem.space, self.solution.theta)[1]

    @cached_property
    def _laplace(self) -> LaplacePoint | None:
        likelihood = Likelihood(self._by_ml, self.solution.coef)
        likelihood.steers = False
        self.factored.release_factor()
        try:
            point = likelihood(likelihood.pack(self.solution.coef, self.solution.theta))
        except NotPositive:
            return None
        point.factored.release_factor()
        return point

    def _gap_of(self, point: LaplacePoint, more: Floats | float = 0.0) -> Gap:
        """The gap of a likelihood in the last p of x and v, whose gradient is the point's and `more`."""
        score, gradient = np.split(point.gradient + more, [self.model.n_dense])
        step = np.append(np.zeros(self.model.n_sparse), self.factored.joint.covariance @ score)
        # The coefficients follow v, and so pass their score on to it.
        moves = np.nan_to_num(self.candidate.between) @ np.linalg.pinv(np.nan_to_num(self.candidate.covariance))
        return Gap(step, gradient + score @ moves - self._gradient_by_ml)

    @cached_property
    def _best(self) -> Gap | None:
        """The gap of the best estimator that applies; None if that has no value here."""
        model, x, v = self.model, self.solution.coef, self.solution.theta
        if model.takes_quadrature and not model.wide.any() and self._laplace is not None:
            return self._by_quadrature(self._laplace)
        self.factored.release_factor()
        try:
            point = Propagation(self._by_ml, x, v)(v, max(self._laplace_bound, 1) / 50)
        except NotPositive:
            return None
        return Gap(point.x - x, point.gradient - self._gradient_by_ml)

    def _by_quadrature(self, point: LaplacePoint) -> Gap:
        """What more nodes add to the Laplace approximation's one, from a sample of the groups if they are many."""
        stride = max(self.model.structures[0].size // _SAMPLED_GROUPS, 1)
        groups = arrange(self._by_ml, stride)
        try:
            counts = 1, nodes.ladder(self.model, None)[1]
            one, many = (Quadrature(self._by_ml, point.x, groups, count).ruled(point).gradient for count in counts)
        finally:
            groups.release()
        return self._gap_of(point, stride * (many - one))


def _largest(steps: Floats, variances: Floats) -> float:
    """The largest of some steps in standard errors, among the estimates that have one."""
    known = variances > 0
    return float((np.abs(steps[known]) / np.sqrt(variances[known])).max(initial=0))


def warning(title: str, error: float, family: Family, better: str | None) -> list[Finding]:
    """Warn of an error that matters. `better` is the method that would be more accurate, if there is one."""
    if not MATTERS < error < np.inf:
        return []
    bounded_link = None if family.is_unbounded else family.link.name
    return [EstimatorBiased(title, error, bounded_link, better)]
