"""A whole fit by expectation propagation."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.candidate import Breakdown, Candidate, Unbounded
from bigglmm.estimators.catalog import EP
from bigglmm.estimators.ep.likelihood import Propagated, Propagation, nodes_for
from bigglmm.estimators.ep.tasks import site_scores
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.last_pass import LastPass
from bigglmm.estimators.pql.iteration import judge_separation
from bigglmm.estimators.probes import log_likelihood, probe_notes
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Optimum, Pairs, maximize
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.records import Estimation, PlanRow, Uncertainty
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.solution import Solution

_ROUGH = 0.1  # standard errors from the maximum, at which the nodes are chosen for good
_INNER = 0.02  # the share of a step in the variances to which the fixed point at its end is found
_VAGUE = 30.0  # a variance of the linear predictor given the data: its odds are then unknown to 50,000 times
_MANY_CELLS = 10**5  # from which one-sided differences of the gradient are as good as central ones


class _TooFewNodes(Exception):
    """A search has come to a point whose cells need a finer rule."""

    def __init__(self, point: Propagated) -> None:
        self.point = point


def _climb(propagation: Propagation, v: Floats, tol: float, journal: Journal, pairs: Pairs = ()) -> Optimum[Propagated]:
    """Maximise the likelihood to `tol` standard errors. Far from the maximum, the fixed points are only rough."""
    problem = propagation.problem
    latest: list[tuple[Propagated, float]] = []

    def report(v: Floats, point: Propagated, distance: float) -> None:
        latest[:] = [(point, distance)]
        journal.record("ep", point.value, distance, x=point.sweep.x, v=v)
        variance = point.sweep.typical_variance / problem.model.unit
        if variance > _VAGUE:
            raise Unbounded(
                "The likelihood is still rising at a variance so large that the effects alone decide each response, "
                "so the data do not bound it. Hold it with control's fixed, or give each level more rows."
            )
        if tol == _ROUGH and nodes_for(variance) > len(propagation.rule.nodes):
            raise _TooFewNodes(point)

    def objective(v: Floats) -> Propagated:
        if not latest:
            return propagation(v, tol / 4)
        point, distance = latest[0]
        point.factored.release_factor()
        propagation.resume(point)
        # A value's error is the square of the fixed point's, and must stay far below what the step gains.
        return propagation(v, max(_INNER * min(distance, 10), tol / 20))

    return maximize(objective, v, SearchRegion(problem.space), tol, problem.control.max_iter, report, pairs)


def _maximum(propagation: Propagation, v: Floats, journal: Journal) -> Optimum[Propagated]:
    """Maximise the likelihood roughly, and then in full with as many nodes as the cells' variances need there."""
    problem, best = propagation.problem, None
    while best is None:
        try:
            best = _climb(propagation, v, _ROUGH, journal)
        except _TooFewNodes as stop:
            v = stop.point.v
            propagation.suit(stop.point)
            stop.point.factored.release_factor()
    propagation.suit(best.point)
    best.point.factored.release_factor()
    return _climb(propagation, best.v, max(100 * problem.control.tol, 10 * problem.tol), journal, best.pairs)


def fit_ep(problem: Problem, x: Floats, v: Floats, plan: list[PlanRow], blocks: str, journal: Journal) -> Candidate:
    """Fit from the effects and coefficients x and the parameters v of another estimator."""
    if "ep" in journal.saved:
        x, v = journal.saved["ep"]["x"], problem.space.started(journal.saved["ep"]["v"], None)
    try:
        propagation = Propagation(problem, x, v)
        best = _maximum(propagation, v, journal)
        return _conclude(propagation, best, plan, blocks)
    except NotPositive:
        judge_separation(problem, None)
        raise Breakdown(
            "Expectation propagation finds no normal distribution of the effects with the right moments. "
            "Simplify the model, or leave method out."
        ) from None


def _conclude(propagation: Propagation, best: Optimum[Propagated], plan: list[PlanRow], blocks: str) -> Candidate:
    """Add the covariances and the error, from the fixed points a short way along each parameter."""
    problem, point, v = propagation.problem, best.point, best.v
    model, space, factored = problem.model, problem.space, point.factored
    region, information = SearchRegion(space), point.information
    inside = region.interior(v)
    is_large = problem.dataset.sums.cells + problem.system.work / 500 > _MANY_CELLS
    share = 0.3 if factored.is_noisy else 0.03
    steps = region.steps(v, information, share, 0.03)
    factored.release_factor()

    def measures(at: Floats) -> Floats:
        """The gradient, the coefficients, and what the likelihood leaves out."""
        propagation.resume(point)
        length = float(np.sqrt(abs((at - v) @ information @ (at - v)))) or share
        found = propagation(at, 1e-3 * length)
        return np.concatenate([found.gradient, found.x[model.n_sparse :], propagation.pair_corrections(found)])

    slopes = np.zeros((len(v) + model.n_dense + len(model.terms), len(v)))
    if inside.any():
        ahead = np.array([measures(v + step) for step in steps.T])
        changes = ahead - measures(v) if is_large else (ahead - [measures(v - step) for step in steps.T]) / 2
        slopes[:, inside] = np.linalg.solve(steps[inside].T, changes).T
    curvature, moves, neglected = np.split(slopes, [len(v), len(v) + model.n_dense])
    hessian = np.where(np.outer(inside, inside), -(curvature + curvature.T) / 2, np.diag(information.diagonal()))
    covariance, flat = estimable(region, v, hessian)
    between = moves @ np.nan_to_num(covariance)
    errors = np.abs(neglected @ covariance) / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))

    last = LastPass.take(problem.passes, point.x, space.unit_psi(v), problem.dataset.informative)
    judge_separation(problem, last.moments.gram)
    llf, llf_se, notes = log_likelihood(point.height, factored)
    uncertainty = Uncertainty(covariance, between if len(space.shapes) else None)
    solution = Solution(
        model,
        EP,
        point.x,
        v,
        factored.gram,
        factored.joint.covariance + between @ moves.T,
        space.table(v, covariance),
        best.converged,
        problem.setup,
        Estimation(blocks, best.distance, llf_se),
        uncertainty,
        llf,
        plan=plan,
        notes=notes + probe_notes(factored, covariance),
        known_factors=factored,
    )
    return Candidate(
        problem,
        solution,
        _with_sites(last, propagation, point),
        covariance,
        flat,
        point.gradient,
        information,
        between,
        point.directions,
        float(np.nan_to_num(errors).max(initial=0)),
    )


def _with_sites(last: LastPass, propagation: Propagation, point: Propagated) -> LastPass:
    """Make the sites the working linear model. The plain moments stay, as the mark by which the rows are known."""
    sites = point.sweep.moments.moved(point.sweep.newton.step).scaled(propagation.space.dispersion(point.v))
    scores = partial(site_scores, propagation.marginals(point.v, point.sweep.next_covariance))
    moments = replace(sites, pearson=last.moments.pearson)
    return replace(last, moments=moments, exact=last.exact or last.moments, scores=scores)


def with_marginal_scores(candidate: Candidate) -> Candidate:
    """Give a fit by quadrature the working model of expectation propagation at its variances.

    A sandwich needs each cluster's score of the marginal likelihood. In small groups the scores at the modes are too
    small for that, and the sites' are not.
    """
    problem, solution = candidate.problem, candidate.solution
    propagation = Propagation(problem.but(model=replace(problem.model, reml=False)), solution.coef, solution.theta)
    propagation.suit(propagation(solution.theta, _ROUGH))
    point = propagation(solution.theta, 1e-3)
    last = LastPass.take(problem.passes, point.x, candidate.last.psi, candidate.last.nobs)
    factored = problem.system.factor(solution.theta, point.factored.gram)
    solution = replace(solution, gram=factored.gram, known_factors=factored)
    return replace(candidate, solution=solution, last=_with_sites(last, propagation, point))
