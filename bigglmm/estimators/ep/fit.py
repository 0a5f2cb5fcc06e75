"""The fit by expectation propagation: from a start to the maximum, and from the maximum to a candidate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.candidate import Candidate, Unbounded
from bigglmm.estimators.catalog import EP
from bigglmm.estimators.ep.likelihood import PropagationPoint, WarmStartedPropagation, nodes_for
from bigglmm.estimators.ep.tasks import site_scores
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.last_pass import LastPass
from bigglmm.estimators.probes import log_likelihood, probe_notes
from bigglmm.estimators.start import Start
from bigglmm.optimize.differences import differenced_jacobian
from bigglmm.optimize.newton import NewtonSettings, Optimum, maximize
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.records import Estimation, PlanRow, Uncertainty
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.solution import Solution

_ROUGH = 0.1  # standard errors from the maximum, at which the nodes are chosen for good
_INNER = 0.02  # the share of a step in the variances to which the fixed point at its end is found
_VAGUE = 30.0  # a variance of the linear predictor given the data: its odds are then unknown to 50,000 times
_MANY_CELLS = 10**5  # from which one-sided differences of the gradient are as good as central ones
# The steps of the differences, in standard errors.
_STEP = 0.03
_NOISY_STEP = 0.3


class PropagationMaximum(NamedTuple):
    """The maximum, with the derivatives there in each of the k parameters."""

    propagation: WarmStartedPropagation
    optimum: Optimum[PropagationPoint]
    information: Floats
    """Minus the Hessian, (k, k)."""
    beta_slopes: Floats
    """The derivatives of the dense coefficients, (p, k)."""
    neglected_slopes: Floats
    """The derivatives of what the likelihood leaves out for each random term, (terms, k)."""


class _TooFewNodes(Exception):
    """A search has come to a point whose cells need a finer rule."""

    def __init__(self, point: PropagationPoint) -> None:
        self.point = point


def _search(
    propagation: WarmStartedPropagation, theta: Floats, settings: NewtonSettings, journal: Journal, *, watch_nodes: bool
) -> Optimum[PropagationPoint]:
    """Maximise the likelihood with one rule. Far from the maximum, the fixed points are only rough."""
    problem = propagation.problem
    last_accepted: PropagationPoint | None = None
    inner_tol = settings.tol / 4

    def report(theta: Floats, point: PropagationPoint, distance: float) -> None:
        nonlocal last_accepted, inner_tol
        last_accepted = point
        # A value's error is the square of the fixed point's, and must stay far below what the step gains.
        inner_tol = max(_INNER * min(distance, 10), settings.tol / 20)
        journal.record(EP.name, point.value, distance, x=point.last.coef, v=theta)
        variance = point.last.typical_variance / problem.model.unit
        if variance > _VAGUE:
            raise Unbounded(
                "The likelihood is still rising at a variance so large that the effects alone decide each response, "
                "so the data do not bound it. Hold it with control's fixed, or give each level more rows."
            )
        if watch_nodes and nodes_for(variance) > len(propagation.rule.nodes):
            raise _TooFewNodes(point)

    def objective(theta: Floats) -> PropagationPoint:
        if last_accepted is not None:
            last_accepted.factored.release_factor()
            propagation.resume(last_accepted)
        return propagation(theta, inner_tol)

    return maximize(objective, theta, SearchRegion(problem.space), settings, report)


def _rough_maximum(propagation: WarmStartedPropagation, theta: Floats, journal: Journal) -> Optimum[PropagationPoint]:
    """Maximise the likelihood roughly, going on with a finer rule wherever the cells' variances need one."""
    settings = NewtonSettings(_ROUGH, propagation.problem.control.max_iter)
    while True:
        try:
            return _search(propagation, theta, settings, journal, watch_nodes=True)
        except _TooFewNodes as stop:
            theta = stop.point.theta
            propagation.resume_with_enough_nodes(stop.point)
            stop.point.factored.release_factor()


def _maximum(propagation: WarmStartedPropagation, theta: Floats, journal: Journal) -> Optimum[PropagationPoint]:
    """Maximise the likelihood roughly, and then in full with as many nodes as the cells need there."""
    problem = propagation.problem
    rough = _rough_maximum(propagation, theta, journal)
    propagation.resume_with_enough_nodes(rough.point)
    rough.point.factored.release_factor()
    tol = max(100 * problem.control.tol, 10 * problem.tol)
    settings = NewtonSettings(tol, problem.control.max_iter, rough.secant_pairs)
    return _search(propagation, rough.parameters, settings, journal, watch_nodes=False)


def _with_derivatives(propagation: WarmStartedPropagation, optimum: Optimum[PropagationPoint]) -> PropagationMaximum:
    """Add the derivatives, from the fixed points a short way along each parameter."""
    problem, point, theta = propagation.problem, optimum.point, optimum.parameters
    model, region, scoring = problem.model, SearchRegion(problem.space), point.information
    interior = region.interior(theta)
    share = _NOISY_STEP if point.factored.is_noisy else _STEP
    steps = region.steps(theta, scoring, share, _STEP)
    point.factored.release_factor()

    def measure(trial_theta: Floats) -> Floats:
        """Return the gradient, the coefficients, and what the likelihood leaves out, as one vector."""
        propagation.resume(point)
        length = float(np.sqrt(abs((trial_theta - theta) @ scoring @ (trial_theta - theta)))) or share
        near = propagation(trial_theta, 1e-3 * length)
        return np.concatenate([near.gradient, near.coef[model.n_sparse :], propagation.pair_corrections(near)])

    slopes = np.zeros((len(theta) + model.n_dense + len(model.terms), len(theta)))
    if interior.any():
        is_large = problem.dataset.sums.cells + problem.system.work / 500 > _MANY_CELLS
        slopes[:, interior] = differenced_jacobian(
            measure, theta, steps, interior, measure(theta) if is_large else None
        )
    hessian, beta_slopes, neglected_slopes = np.split(slopes, [len(theta), len(theta) + model.n_dense])
    information = np.where(np.outer(interior, interior), -(hessian + hessian.T) / 2, np.diag(scoring.diagonal()))
    return PropagationMaximum(propagation, optimum, information, beta_slopes, neglected_slopes)


def maximize_ep(problem: Problem, start: Start, journal: Journal) -> PropagationMaximum:
    """Return the maximum from a start, or from where an earlier run of the same fit got to.

    Raises NotPositive if no normal distribution has the right moments, and Unbounded if there is no maximum.
    """
    # The journal has coef under "x", and theta under "v".
    saved = journal.saved.get(EP.name)
    coef, theta = (start.coef, start.theta) if saved is None else (saved["x"], saved["v"])
    theta = problem.space.started(theta, None)
    propagation = WarmStartedPropagation(problem, coef, theta)
    return _with_derivatives(propagation, _maximum(propagation, theta, journal))


def ep_candidate(maximum: PropagationMaximum, last: LastPass, plan: list[PlanRow], plan_name: str) -> Candidate:
    """Add the covariances to a maximum, and the error that the neglected terms would make."""
    problem, optimum, point = maximum.propagation.problem, maximum.optimum, maximum.optimum.point
    space, factored, theta = problem.space, point.factored, optimum.parameters
    cov_theta, is_flat = estimable(SearchRegion(space), theta, maximum.information)
    cov_beta_theta = maximum.beta_slopes @ np.nan_to_num(cov_theta)
    # This is how far each random term's neglected part would move each parameter, in standard errors.
    errors = np.abs(maximum.neglected_slopes @ cov_theta) / np.sqrt(np.maximum(cov_theta.diagonal(), 1e-300))
    loglik = log_likelihood(point.partial_loglik, factored)
    solution = Solution(
        model=problem.model,
        method=EP,
        coef=point.coef,
        theta=theta,
        gram=factored.gram,
        covariance=factored.joint.covariance + cov_beta_theta @ maximum.beta_slopes.T,
        variance=space.table(theta, cov_theta),
        converged=optimum.converged,
        setup=problem.setup,
        estimation=Estimation(plan_name, optimum.distance, loglik.se),
        uncertainty=Uncertainty(cov_theta, cov_beta_theta if len(space.shapes) else None),
        llf=loglik.value,
        plan=plan,
        notes=loglik.notes + probe_notes(factored, cov_theta),
        known_factors=factored,
    )
    return Candidate(
        problem,
        solution,
        _with_sites(last, maximum.propagation, point),
        is_flat,
        gradient=point.gradient,
        information=point.information,
        cov_beta_theta=cov_beta_theta,
        directions=point.directions,
        error=float(np.nan_to_num(errors).max(initial=0)),
    )


def _with_sites(last: LastPass, propagation: WarmStartedPropagation, point: PropagationPoint) -> LastPass:
    """Return the last pass with the sites, the cells' quadratics at a fixed point, as its working linear model.

    The family's plain equations are kept as `exact`, since a refit recognises the rows by them.
    """
    sites = point.last.equations.moved(point.last.newton.step).scaled(propagation.space.dispersion(point.theta))
    return replace(
        last,
        equations=replace(sites, pearson=last.equations.pearson),
        exact=last.exact or last.equations,
        scores=partial(site_scores, propagation.marginals_at(point)),
    )


def with_marginal_scores(candidate: Candidate) -> Candidate:
    """Give a fit by quadrature the working model of expectation propagation at its variances.

    A sandwich needs each cluster's score of the marginal likelihood. In small groups the scores at the modes are too
    small for that. The scores of the sites, the quadratics that replace the cells' log-likelihoods, are not.
    """
    problem, theta = candidate.problem, candidate.solution.theta
    by_ml = problem.but(model=replace(problem.model, reml=False))
    propagation = WarmStartedPropagation(by_ml, candidate.solution.coef, theta)
    # A rough fixed point settles the number of nodes. The next is found to a thousandth of a standard error.
    propagation.resume_with_enough_nodes(propagation(theta, _ROUGH))
    point = propagation(theta, 1e-3)
    last = LastPass.take(problem.passes, point.coef, candidate.last.psi, candidate.last.nobs)
    factored = problem.system.factor(theta, point.factored.gram)
    candidate = replace(candidate, last=_with_sites(last, propagation, point))
    return candidate.with_solution(gram=factored.gram, known_factors=factored)
