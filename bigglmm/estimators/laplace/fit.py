"""The fit by Laplace's approximation: from a start to the maximum, and from the maximum to a candidate.

The approximation itself is in `likelihood`, and Newton's search of it in `search`. This module chooses how to search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Floats
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.laplace.covariance import covariances
from bigglmm.estimators.laplace.false_maxima import FalseMaximumError
from bigglmm.estimators.laplace.likelihood import LaplacePoint, WarmStartedLaplace
from bigglmm.estimators.laplace.recovery import before_false_maximum, highest_maximum, mixture_maximum
from bigglmm.estimators.laplace.search import LocalMaximum, local_maximum, resumed
from bigglmm.estimators.last_pass import LastPass, observed_weights_serve
from bigglmm.estimators.probes import log_likelihood, probe_notes
from bigglmm.estimators.start import Start
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.records import Estimation, PlanRow, Uncertainty
from bigglmm.system.solution import Solution
from bigglmm.system.system import Factored

# Up to so many effects, and so many cells times effects, other maxima are sought on the likelihood itself.
_FEW_EFFECTS = 400
_FEW_CELLS_BY_EFFECTS = 1e7
_NEAR = 0.03  # standard errors, to which conjugate gradients find the way


class SearchStrategy(NamedTuple):
    """What the size of a problem allows."""

    cheap_problem: Problem
    """The problem under conjugate gradients if those should lead the search, and otherwise the problem itself."""
    has_few_effects: bool
    """Whether other maxima are sought on the likelihood, and not on the working model of the start."""


def strategy_for(problem: Problem) -> SearchStrategy:
    """Decide from a problem's size whether conjugate gradients lead, and where other maxima are sought."""
    n_sparse = problem.model.n_sparse
    is_small = n_sparse <= _FEW_EFFECTS and problem.dataset.sums.cells * n_sparse <= _FEW_CELLS_BY_EFFECTS
    return SearchStrategy(_cheaper(problem), is_small and not problem.system.is_iterative)


def _cheaper(problem: Problem) -> Problem:
    """Return the problem under conjugate gradients, if its exact factor is so expensive that they should lead."""
    structures = problem.model.structures
    is_dense = any(structure.dense for structure in structures)
    # Conjugate gradients give no values, and so seek no other maxima.
    is_multimodal = any(parameter.multimodal for structure in structures for parameter in structure.parameters)
    if len(structures) < 2 or is_dense or is_multimodal or problem.model.ill_conditioned_term is not None:
        return problem
    if not limits.EXPENSIVE_WORK < problem.system.work < np.inf:
        return problem
    inexact = problem.but(exact=False)
    return inexact if inexact.system.is_iterative else problem


def maximize_laplace(problem: Problem, start: Start, strategy: SearchStrategy, journal: Journal) -> LocalMaximum:
    """Return the highest maximum of Laplace's approximation that is found from a start.

    Raises FalseMaximumError if a field has only a false one, and NotPositive if the effects have no mode.
    """
    model = problem.model
    likelihood = WarmStartedLaplace(problem, start.coef)
    parameters = resumed(likelihood, start, journal)
    try:
        if strategy.cheap_problem is not problem and not model.n_further:
            maximum = _led_by_conjugate_gradients(likelihood, strategy.cheap_problem, parameters, journal)
        elif model.family.is_mixture and model.structures:
            maximum = mixture_maximum(problem, likelihood.coef, parameters, journal, restart=strategy.has_few_effects)
        else:
            maximum = local_maximum(likelihood, parameters, journal)
    except FalseMaximumError as false_maximum:
        maximum = before_false_maximum(problem, start, false_maximum.term, journal)
    return highest_maximum(maximum, journal) if strategy.has_few_effects else maximum


def _led_by_conjugate_gradients(
    likelihood: WarmStartedLaplace, cheap_problem: Problem, start: Floats, journal: Journal
) -> LocalMaximum:
    """Go most of the way under conjugate gradients, and take only the last steps with the exact factor."""
    near = local_maximum(WarmStartedLaplace(cheap_problem, likelihood.coef), start, journal, _NEAR).optimum
    likelihood.restart(near.point.coef)
    return local_maximum(likelihood, near.parameters, journal, secant_pairs=near.secant_pairs)


def laplace_last_pass(maximum: LocalMaximum) -> LastPass:
    """Return the pass with expected weights at a maximum. The mode's last pass serves, if it can."""
    problem, point = maximum.likelihood.problem, maximum.point
    n_rows = problem.dataset.informative
    if observed_weights_serve(problem.model.family):
        return LastPass(point.coef - point.step, point.psi, point.equations, n_rows)
    return LastPass.take(problem.passes, point.coef, problem.space.unit_psi(point.theta), n_rows)


def _positive_factors(problem: Problem, point: LaplacePoint, last: LastPass) -> Factored:
    """Return the point's factors, or those with expected weights if they leave the coefficients no covariance.

    The likelihood's maximum is not the joint density's, which signed weights may leave a saddle there.
    """
    try:
        point.factored.joint.covariance  # noqa: B018
    except NotPositive:
        gram = last.equations.gram.scaled(1 / problem.space.dispersion(point.theta))
        return problem.system.factor(point.theta, gram)
    return point.factored


def laplace_candidate(maximum: LocalMaximum, last: LastPass, plan: list[PlanRow], plan_name: str) -> Candidate:
    """Add the covariances to a maximum of Laplace's approximation or of a quadrature."""
    likelihood, point = maximum.likelihood, maximum.point
    problem, space = likelihood.problem, likelihood.space
    covariance = covariances(likelihood, maximum.optimum)
    loglik = log_likelihood(point.partial_loglik, point.factored)
    notes = [*maximum.notes, *loglik.notes, *probe_notes(point.factored, covariance.theta)]
    coef, conditional = likelihood.reported_effects(point)
    factored = _positive_factors(problem, point, last)
    solution = Solution(
        model=problem.model,
        method=likelihood.method,
        coef=coef,
        theta=point.theta,
        gram=factored.gram,
        covariance=covariance.beta,
        variance=space.table(point.theta, covariance.theta),
        converged=maximum.converged,
        setup=problem.setup,
        estimation=Estimation(plan_name, maximum.optimum.distance, loglik.se, likelihood.n_nodes, likelihood.temper),
        uncertainty=Uncertainty(covariance.theta, covariance.beta_theta if len(space.shapes) else None),
        llf=loglik.value,
        plan=plan,
        notes=notes,
        conditional=conditional,
        known_factors=factored,
    )
    in_theta = slice(likelihood.n_beta, None)
    return Candidate(
        problem,
        solution,
        last,
        covariance.is_flat,
        gradient=point.gradient[in_theta],
        information=point.information[in_theta, in_theta],
        cov_beta_theta=covariance.beta_theta,
        directions=point.directions,
        error=np.inf if likelihood.temper else 0.0,
    )
