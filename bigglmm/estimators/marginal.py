"""Whole fits by a marginal likelihood. PQL gives the start, the likelihood is maximised, and a failure is explained.

This is the only place where the two meet: the likelihoods' packages know nothing of PQL.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.estimators.candidate import Breakdown, Candidate
from bigglmm.estimators.catalog import LAPLACE
from bigglmm.estimators.diagnosis import refuse_if_separated, unrecorded_pql, without_a_mode
from bigglmm.estimators.ep.fit import ep_candidate, maximize_ep
from bigglmm.estimators.laplace.false_maxima import FalseMaximumError
from bigglmm.estimators.laplace.fit import laplace_candidate, laplace_last_pass, maximize_laplace, strategy_for
from bigglmm.estimators.laplace.recovery import with_unbounded_means_centred
from bigglmm.estimators.last_pass import LastPass
from bigglmm.estimators.pql.fit import fit_pql
from bigglmm.estimators.pql.iteration import find_fixed_point
from bigglmm.estimators.pql.stopping import Goal
from bigglmm.estimators.quadrature.nodes import maximize_quadrature, node_counts
from bigglmm.estimators.start import FitRun, Start
from bigglmm.findings.estimators import FalseMaximum
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.method import Method
from bigglmm.system.parameter_space import same_term
from bigglmm.system.problem import Problem


def fit_by_laplace(problem: Problem, method: Method, run: FitRun, start: Start | None = None) -> Candidate:
    """Maximise Laplace's approximation, or the adaptive quadrature that refines it, as `method` says."""
    model = problem.model
    if start is None and model.wide.any() and not model.structures and not model.reml:
        return fit_pql(problem, run, Goal.final(problem)).with_solution(method=method)  # which is exact for a GLM
    if method.has_nodes:
        node_counts(model, problem.control.nodes)  # refuses before the long work
    strategy = strategy_for(problem)
    if start is None:
        start = find_fixed_point(
            strategy.cheap_problem, run, Goal.start(problem), seek_other_maxima=not strategy.has_few_effects
        ).as_start()
    search = maximize_quadrature if method.has_nodes else maximize_laplace
    try:
        try:
            maximum = search(problem, start, strategy, run.journal)
        except FalseMaximumError as false_maximum:
            return _with_field_fixed(problem, false_maximum.term, run)
    except NotPositive:
        raise without_a_mode(problem) from None
    if model.reml:
        maximum = with_unbounded_means_centred(maximum)
    last = laplace_last_pass(maximum)
    refuse_if_separated(maximum.likelihood.problem, last.equations.gram)
    return laplace_candidate(maximum, last, start.plan, run.plan_name(model.family))


def _with_field_fixed(problem: Problem, k: int, run: FitRun) -> Candidate:
    """Fit by Laplace's approximation with term k's parameters fixed at PQL's, which are too small but predict well."""
    field = problem.model.structures[k]
    start = unrecorded_pql(problem, 1e-4, run.blocks, seek_other_maxima=True).as_start()
    estimates = field.natural(start.theta[problem.space.slices[k]])
    fixed = {term: values for term, values in (problem.control.fixed or {}).items() if not same_term(term, field.name)}
    fixed[field.name] = {
        parameter.name: float(value) for parameter, value in zip(field.parameters, estimates, strict=True)
    }
    restricted = problem.but(control=replace(problem.control, fixed=fixed))
    run.journal.saved.pop(LAPLACE.name, None)
    start = replace(start, theta=restricted.space.started(start.theta, None))
    candidate = fit_by_laplace(restricted, LAPLACE, run, start)
    candidate = candidate.with_solution(estimation=candidate.solution.estimation.but(term_without_maximum=field.name))
    released = candidate.problem.but(control=problem.control)  # they are estimates all the same
    return replace(candidate, problem=released, error=np.inf).with_notes([FalseMaximum(field.name)])


def fit_by_ep(problem: Problem, run: FitRun, start: Start) -> Candidate:
    """Maximise the likelihood that expectation propagation gives."""
    try:
        maximum = maximize_ep(problem, start, run.journal)
        point = maximum.optimum.point
        last = LastPass.take(
            problem.passes, point.coef, problem.space.unit_psi(point.theta), problem.dataset.informative
        )
        refuse_if_separated(problem, last.equations.gram)
        return ep_candidate(maximum, last, start.plan, run.plan_name(problem.model.family))
    except NotPositive:
        refuse_if_separated(problem, None)
        raise Breakdown(
            "Expectation propagation finds no normal distribution of the effects with the right moments. "
            "Simplify the model, or leave method out."
        ) from None
