"""Handing a fit's small problem to the Laplace and MCMC modules, and taking their answer back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.effects import field_of
from bigglmm.errors import BigGLMMError, Note, examples
from bigglmm.fitting.laplace import solve_laplace
from bigglmm.fitting.reopening import carried
from bigglmm.inference.finish import finish
from bigglmm.inference.last import LastPass
from bigglmm.laplace import estimators
from bigglmm.laplace.false_peaks import fields_at_risk, is_vague
from bigglmm.linalg.dense import invert
from bigglmm.linalg.factor import NotPositive
from bigglmm.mcmc.estimators import MonteCarlo
from bigglmm.mcmc.variogram import variogram_start
from bigglmm.pql.iteration import judge_separation
from bigglmm.sites import reduction
from bigglmm.sites.methods import HIGHER_ORDER, MONTE_CARLO, site_term
from bigglmm.sites.mode import diagonal, find_mode
from bigglmm.sites.problem import SiteFit, SiteProblem
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.records import Details
from bigglmm.system.solution import Conditional, Solution

_MOVED = 0.5  # standard errors by which the held coefficients may move before the rows are summarised again
_ROUNDS = 4
_DENSE_LEVELS = 1500  # beyond these, the engine's sparse Laplace fit beats a dense small problem
_KEPT_DRAWS = 2**21  # numbers


def small_problem(
    problem: Problem, solution: Solution, k: int, x: Floats, v: Floats, summarise: bool = False, widen: float = 1.0
) -> SiteProblem:
    reduction.check_sites(problem, k)
    variance = solution.factored.random.entries()[solution.gram.sparsity.starts[solution.model.spans[k]]]
    summarise = summarise or not reduction.keeps_cells(problem, k)
    same = solution.model.p == problem.model.p
    gram = solution.gram if same or not summarise else problem.passes.observed(x, problem.space.psi(v)).gram
    return reduction.reduce(problem, k, x, v, gram, np.maximum(variance, 1e-24), summarise, widen)


def _estimate(
    problem: Problem, small: SiteProblem, method: str, journal: Journal, transformed: Floats | None
) -> SiteFit:
    control, starts = problem.control, [] if transformed is None else [transformed]

    def report(criterion: float, distance: float) -> None:
        journal.record(method, criterion, distance)

    if small.structure.term.is_geostatistical and method in MONTE_CARLO:
        v = np.append(variogram_start(field_of(small.structure), small.b0), small.v0[small.space.k :])
        starts.append(np.append(small.beta0[: small.p], small.space.started(v, None)))
    if method not in MONTE_CARLO:
        return estimators.estimate(small, method, control, report, starts)
    z = small.start
    if not control.start:
        best = estimators.laplace_maximum(small, [small.start, *starts])
        at_risk = small.structure.term.is_geostatistical and fields_at_risk(problem.model)
        z = z if at_risk and is_vague(problem.model, diagonal(best.point.normal.C)) else best.v
    return getattr(MonteCarlo(small, method, control, problem.seed, problem.rows.executor, report), method)(z)


def _is_worth_summarising(problem: Problem, k: int | None) -> bool:
    """Whether the small problem gives the whole Laplace fit, and in fewer passes than the engine."""
    model = problem.model
    if k is None or len(model.structures) > 1 or model.wide.any() or model.family.parameters or model.q:
        return False
    return (model.structures[k].dense or model.structures[k].size <= _DENSE_LEVELS) and not reduction.keeps_cells(
        problem, k
    )


def refine(problem: Problem, solution: Solution, method: str, journal: Journal) -> Solution:
    model, space, terms = problem.model, problem.space, problem.model.design.roles.formula.random
    k, x, v, widen, transformed = site_term(terms), carried(solution, model), solution.v.copy(), 1.0, None
    v = np.where(space.fixed, space.start, np.clip(v, space.lower, space.upper))
    if method == "quadrature" or (method == "laplace" and not _is_worth_summarising(problem, k)):
        start = x, space.started(v, problem.control.start), solution.plan
        return solve_laplace(problem, solution.details["blocks"], journal, start, method)
    assert k is not None
    if model.wide.any():
        raise BigGLMMError(f"{method} with REML cannot take a fixed factor of so many levels. Make it a random term.")
    own = np.append(np.arange(space.k)[space.slices[k]], np.arange(space.k, len(space))).astype(int)
    try:
        if (
            method in HIGHER_ORDER
            and "transform" in model.family.methods
            and model.family.is_canonical
            and reduction.keeps_cells(problem, k)
        ):
            transformed = estimators.transformation_start(small_problem(problem, solution, k, x, v, summarise=True))
        for round_ in range(_ROUNDS):
            small = small_problem(problem, solution, k, x, v, method == "transform", widen)
            found = _estimate(
                problem,
                reduction.started(small, None if round_ else problem.control.start),
                method,
                journal,
                transformed,
            )
            move = found.beta - small.beta0
            x[model.m :], x[model.spans[k]], v[own] = found.beta, found.mode, found.v
            if settled := found.covered and (method == "transform" or move @ small.information @ move <= _MOVED**2):
                break
            widen *= 1 if found.covered else 2
        return _adopt(
            problem,
            solution,
            small,
            replace(found, converged=bool(found.converged and settled)),
            method,
            k,
            own,
            x,
            v,
            journal,
        )
    except NotPositive:
        judge_separation(problem, None)
        raise BigGLMMError(
            f"{method} broke down: the covariance of {terms[k].name} is singular, or its effects have no proper mode. "
            "Add nugget=True to a field, or use method='laplace'."
        ) from None


def _adopt(
    problem: Problem,
    before: Solution,
    small: SiteProblem,
    found: SiteFit,
    method: str,
    k: int,
    own: Ints,
    x: Floats,
    v: Floats,
    journal: Journal,
) -> Solution:
    model, space, span = problem.model, problem.space, problem.model.spans[k]
    psi, notes, covariance, llf = space.psi(v), list(found.notes), found.covariance, found.llf
    moments = problem.passes.observed(x, psi)
    judge_separation(problem, moments.gram)
    if model.family.is_canonical and not model.family.has_dispersion:
        last = LastPass(x.copy(), psi, moments, problem.dataset.informative)
    else:
        last = LastPass.take(problem.passes, x.copy(), space.unit_psi(v), problem.dataset.informative)
    factored, variance = problem.system.factor(v, moments.gram), list(before.variance)
    for i, row, held in zip(
        own, small.space.table(found.v, np.nan_to_num(found.spread)), small.space.fixed, strict=True
    ):
        variance[i] = variance[i] if held and not space.fixed[i] else row
    if others := [s.name for j, s in enumerate(model.structures) if j != k]:
        # The other terms' share of the coefficients' variance is added back from the Gaussian approximation.
        alone = find_mode(replace(small, reml=False), np.append(found.beta, found.v)).information
        covariance, llf = covariance + factored.joint.covariance - invert(alone)[0], np.nan
        text = f"Only {small.structure.name} was refined. {examples(others, 10)} were held at their estimates"
        notes.append(Note(f"{text}, so there is no log-likelihood."))
    if small.summarised:
        also = "".join(f", and the {own.name} was held at its estimate" for own in model.family.parameters)
        thin = (
            problem.dataset.sums.cells < 50 * small.q
            and method not in ("laplace", "transform")
            and np.abs(small.information).max(initial=0) > 1e-6
        )
        weak = (
            " With so few rows a site, the coefficients that vary within sites are only as good as Laplace's."
            * bool(thin)
        )
        notes.append(Note(f"The rows were summarised by site{also}.{weak}", bool(thin)))
    details: Details = {"blocks": before.details["blocks"], **found.details}
    if not found.converged and not any(note.warning and "converge" in note.text for note in notes):
        details.setdefault("distance", _MOVED)
    conditional = None
    if found.draws is not None:
        b, x = found.draws, x.copy()
        x[span], kept = b.mean(1), b[:, :: max(b.size // _KEPT_DRAWS, b.shape[1] // 2048, 1)]
        conditional = Conditional(k, b.var(1, ddof=1) if small.is_independent else np.cov(b), kept.astype(np.float32))
    elif found.shift is not None:
        details["shift"] = np.zeros(len(x))
        details["shift"][span] = found.shift
    solution = Solution(
        model,
        method,
        x,
        v,
        moments.gram,
        covariance,
        variance,
        found.converged,
        llf,
        plan=before.plan,
        notes=notes,
        details=details,
        conditional=conditional,
        known=factored,
    )
    spread, flat = np.zeros((len(v), len(v))), np.zeros(len(v), bool)
    spread[np.ix_(own, own)], flat[own] = np.nan_to_num(found.spread), np.isnan(found.spread.diagonal())
    solution = finish(problem, solution, journal, last, spread, flat)
    return with_moves(before, solution)


def with_moves(before: Solution, after: Solution) -> Solution:
    pairs = zip(before.variance, after.variance, strict=True)
    rows = [(f"{a['parameter']} of {a['term']}", a["estimate"], b["estimate"], b["se"]) for a, b in pairs]
    rows += zip(after.names, before.params.tolist(), after.params.tolist(), after.bse.tolist(), strict=True)
    moved = [
        (name, old, new, round((new - old) / se, 2) + 0.0 if se > 0 else np.nan) for name, old, new, se in rows[:200]
    ]
    return replace(after, details={**after.details, "moved": {"from": before.method, "rows": moved}})
