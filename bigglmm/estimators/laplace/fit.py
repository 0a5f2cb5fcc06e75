"""A whole fit by the Laplace likelihood or by quadrature, started from PQL."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Floats
from bigglmm.control import Blocks
from bigglmm.estimators.candidate import Breakdown, Candidate
from bigglmm.estimators.catalog import METHODS
from bigglmm.estimators.laplace.covariance import covariances
from bigglmm.estimators.laplace.false_peaks import FalsePeak
from bigglmm.estimators.laplace.likelihood import Likelihood
from bigglmm.estimators.laplace.search import Peak, at_the_limit, climb, highest, proper, steadied
from bigglmm.estimators.last_pass import LastPass
from bigglmm.estimators.mean_range import at_the_edge
from bigglmm.estimators.pql.fit import fit_pql
from bigglmm.estimators.pql.iteration import iterate, judge_separation
from bigglmm.estimators.probes import log_likelihood, probe_notes
from bigglmm.estimators.quadrature import nodes
from bigglmm.estimators.quadrature.likelihood import Quadrature
from bigglmm.findings import Finding
from bigglmm.findings.estimators import FalseMaximum
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.parameter_space import same_term
from bigglmm.system.problem import Problem
from bigglmm.system.records import Estimation, PlanRow, Uncertainty
from bigglmm.system.solution import Solution

_DIRECT_SITES = 400  # up to which other peaks are sought on the likelihood itself, and not on the working model


def likelihood_of(problem: Problem, x: Floats, method: str, count: int | None, temper: float = 0.0) -> Likelihood:
    """count: the nodes of a quadrature, if they are known."""
    return nodes.first_rule(problem, x, count) if method == Quadrature.method else Likelihood(problem, x, temper)


def near_enough(problem: Problem) -> float:
    """The standard errors to which PQL goes first. With few rows an effect, its own bias is as many."""
    effects, cells = problem.model.n_effects, problem.dataset.sums.cells
    bias = np.sqrt(effects) * min(effects / cells, 0.1)
    return max(0.2 if cells > 1e5 else 1.0, 0.0 if problem.model.family.is_linear else bias)


def _cheaper(problem: Problem) -> Problem:
    """The same under conjugate gradients, if its exact factor is so dear that they should find the way."""
    structures = problem.model.structures
    simple = not any(
        s.dense or any(own.multimodal for own in s.parameters) for s in structures
    )  # they seek no other peaks
    simple &= problem.model.ill_conditioned_term is None
    if len(structures) < 2 or not simple or not limits.EXPENSIVE_WORK < problem.system.work < np.inf:
        return problem
    other = problem.but(exact=False)
    return other if other.system.is_iterative else problem


def _no_mode(problem: Problem) -> Breakdown:
    quiet, family = Journal(problem.rows.executor, quiet=True), problem.model.family
    tol = 1e-5 if family.is_glm else 1.0
    cause = problem.null_model and at_the_edge(problem, iterate(problem, "auto", quiet, tol, peaks=False)[0].x)
    remedy = "Leave method out, or use the family's default link." if family.is_glm else "Simplify the model."
    return Breakdown(
        "The likelihood has no proper mode in the effects at PQL's estimates, so it has no Laplace "
        "approximation there. " + (cause.sentence() if cause else remedy)
    )


def fit_laplace(
    problem: Problem,
    blocks: Blocks,
    journal: Journal,
    start: tuple[Floats, Floats, list[PlanRow]] | None = None,
    method: str = "laplace",
) -> Candidate:
    """Maximise the likelihood. start: x, v and the plan that gave them, in place of a run of PQL."""
    model, is_laplace = problem.model, method == Likelihood.method
    if start is None and model.wide.any() and not model.structures and not model.reml:
        candidate = fit_pql(problem, blocks, journal)  # a GLM's likelihood needs no approximation
        return replace(candidate, solution=replace(candidate.solution, method=METHODS[method]))
    if not is_laplace:
        nodes.ladder(model, problem.control.nodes)  # refuses before the long work
    few = model.n_sparse <= _DIRECT_SITES and problem.dataset.sums.cells * model.n_sparse <= 1e7
    direct, cheap = few and not problem.system.is_iterative, _cheaper(problem)
    if start is None:
        reached, plan = iterate(cheap, blocks, journal, near_enough(problem), peaks=not direct)
        x, v = reached.x, reached.v
    else:
        x, v, plan = start
    likelihood = likelihood_of(problem, x, method, problem.control.nodes)
    z, tol = likelihood.pack(x, v), None if is_laplace else nodes.ROUGH
    if method in journal.saved and len((saved := journal.saved[method])["z"]) == len(z):
        likelihood.x, z = saved["x"], np.where(likelihood.region.still(z), z, saved["z"])
    try:
        try:
            if cheap is not problem and not model.n_further:
                near = climb(Likelihood(cheap, likelihood.x), z, journal, 0.03).best
                likelihood.restart(near.point.x)
                peak = climb(likelihood, near.v, journal, pairs=near.pairs)
            elif model.family.is_mixture and model.structures and is_laplace:
                peak = steadied(problem, likelihood.x, z, journal, direct)
            else:
                peak = climb(likelihood, z, journal, tol)
        except FalsePeak as false:
            if (found := proper(problem, x, likelihood.pack(x, v), false.term, journal)) is None:
                return _without_a_peak(problem, false.term, blocks, journal)
            peak = found
        peak = highest(peak, journal, tol) if direct else peak
        peak, notes = (peak, []) if is_laplace else nodes.settle(peak, journal)
    except NotPositive:
        raise _no_mode(problem) from None
    name = "auto" if not model.family.is_glm else blocks if isinstance(blocks, str) else "given"
    return _conclude(at_the_limit(peak) if model.reml else peak, plan, name, notes)


def _without_a_peak(problem: Problem, k: int, blocks: Blocks, journal: Journal) -> Candidate:
    """With term k's parameters held at PQL's, which are too small but predict well."""
    quiet, field = Journal(problem.rows.executor, quiet=True), problem.model.structures[k]
    reached, plan = iterate(problem, blocks, quiet, 1e-4 if problem.model.family.is_glm else 1.0)
    values = zip(field.parameters, field.natural(reached.v[problem.space.slices[k]]), strict=True)
    fixed = {name: own for name, own in (problem.control.fixed or {}).items() if not same_term(name, field.name)}
    control = replace(problem.control, fixed=fixed | {field.name: {own.name: float(value) for own, value in values}})
    held = problem.but(control=control)
    journal.saved.pop(Likelihood.method, None)
    candidate = fit_laplace(held, blocks, journal, (reached.x, held.space.started(reached.v, None), plan))

    estimation = candidate.solution.estimation.but(term_without_maximum=field.name)
    candidate = replace(candidate, solution=replace(candidate.solution, estimation=estimation))
    freed = candidate.problem.but(control=problem.control)  # they are estimates all the same
    return replace(candidate, problem=freed, error=np.inf).with_notes([FalseMaximum(field.name)])


def _conclude(peak: Peak, plan: list[PlanRow], blocks: str, notes: list[Finding]) -> Candidate:
    """Add the covariances to the likelihood's maximum."""
    (likelihood, best), problem = peak, peak.likelihood.problem
    model, space, point, nobs = problem.model, problem.space, best.point, problem.dataset.informative
    v, factored = best.v[likelihood.p :], point.factored
    if model.family.is_canonical and not model.family.has_dispersion:
        last = LastPass(point.x - point.step, point.psi, point.moments, nobs)
    else:
        last = LastPass.take(problem.passes, point.x, space.unit_psi(v), nobs)
    judge_separation(problem, last.moments.gram)
    covariance, spread, between, flat = covariances(likelihood, best)
    llf, llf_se, more = log_likelihood(point.height, factored)
    notes = notes + more + probe_notes(factored, spread)
    n_nodes = None
    x, conditional = point.x, None
    if isinstance(likelihood, Quadrature):
        n_nodes = likelihood.nodes
        x, conditional = likelihood.conditional(point)
    uncertainty = Uncertainty(spread, between if len(space.shapes) else None)
    try:
        factored.joint.covariance  # noqa: B018
    except NotPositive:  # the likelihood's peak is not the joint density's, which signed weights may leave a saddle
        factored = problem.system.factor(v, last.moments.gram.scaled(1 / space.dispersion(v)))
    solution = Solution(
        model,
        METHODS[likelihood.method],
        x,
        v,
        factored.gram,
        covariance,
        space.table(v, spread),
        best.converged,
        problem.setup,
        Estimation(blocks, best.distance, llf_se, n_nodes, likelihood.temper),
        uncertainty,
        llf,
        plan=plan,
        notes=notes,
        conditional=conditional,
        known_factors=factored,
    )
    of_v = slice(likelihood.p, None)
    derivatives = point.gradient[of_v], point.information[of_v, of_v]
    error = np.inf if likelihood.temper else 0.0
    return Candidate(problem, solution, last, spread, flat, *derivatives, between, point.directions, error)
