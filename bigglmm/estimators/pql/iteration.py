"""From a problem to PQL's fixed point: the start, the plan of blocks, and the search for other maxima."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Blocks, Control
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import PQL
from bigglmm.estimators.constant_fit import constant_coefficients
from bigglmm.estimators.other_maxima import HIGHER, better_family_parameters, n_rounds, other_starts, rougher_smooths
from bigglmm.estimators.pql.blocks import stages_of
from bigglmm.estimators.pql.loop import PQLLoop
from bigglmm.estimators.pql.start import first_start, shrunk
from bigglmm.estimators.pql.state import FixedPoint, Update
from bigglmm.estimators.pql.stopping import Goal
from bigglmm.estimators.pql.sweep import Sweeper
from bigglmm.estimators.start import FitRun, Start
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.multistart import multistart
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.passes.sample import ROWS_AN_EFFECT
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.rank_deficiency import NullModel
from bigglmm.system.records import PlanRow
from bigglmm.system.working import WorkingPoint

_SAMPLE_ITERATIONS = 12
_ON_THE_WORKING_MODEL = NewtonSettings(tol=1e-3, max_steps=30)


def find_fixed_point(
    problem: Problem, run: FitRun, goal: Goal, start: Start | None = None, *, seek_other_maxima: bool = True
) -> FixedPoint:
    """Return PQL's fixed point, at the highest maximum of the working model that is found."""
    model, null_model = problem.model, problem.null_model
    assert null_model is not None
    sweeper = _sweeper(problem, run.blocks)
    loop = PQLLoop(
        problem.passes,
        problem.system,
        problem.space,
        problem.control,
        problem.dataset,
        null_model.equations.gram,
        sweeper,
    )

    def iterate_from(start: Start) -> FixedPoint:
        return loop.run(start, goal, run.journal, PQL.name)

    fit = _first_run(problem, null_model, iterate_from, start or _resumed(run), goal)
    _refuse_exact_fit(problem, fit.theta)
    # Iterate again from any better values of the family's parameters, and then from any higher maximum in theta.
    theta = better_family_parameters(problem, fit.coef, fit.theta)
    if theta is not None:
        fit = iterate_from(Start(fit.coef, theta))
    for attempt in range(n_rounds(model) if seek_other_maxima else 0):
        if model.family.is_glm and not fit.converged:
            break
        theta = _higher_maximum(problem, fit.last, smooths_only=attempt > 0)
        if theta is None:
            break
        fit = iterate_from(Start(fit.coef, theta))
    return replace(fit, plan=_plan(problem, sweeper))


def _sweeper(problem: Problem, blocks: Blocks) -> Sweeper | None:
    """Return what sweeps the blocks of a plan, or None if all the coefficients move together."""
    model, control = problem.model, problem.control
    stages = stages_of(model, blocks) if model.family.is_glm else []
    if not stages:
        return None
    return Sweeper(
        stages,
        model.layout,
        model.family,
        problem.rows,
        problem.dataset.sums.cells,
        collapse=control.collapse is not False,
        repeat=control.accelerate,
    )


def _resumed(run: FitRun) -> Start | None:
    """Return where an earlier run of the same fit got to, or else the run's guess.

    The journal has coef under "x", and theta under "v".
    """
    saved = run.journal.saved.get(PQL.name)
    return run.guess if saved is None else Start(saved["x"], saved["v"])


def _first_run(
    problem: Problem,
    null_model: NullModel,
    iterate_from: Callable[[Start], FixedPoint],
    start: Start | None,
    goal: Goal,
) -> FixedPoint:
    """Iterate from the given start, or from a sample's estimates, or else from a start on all rows.

    A sample only saves time. It may be separated where the whole is not, so a run that starts from it and is refused
    or does not converge is made again without it.
    """
    # Under a link that bounds the predictor, a sample's estimates may put other rows out of range.
    is_sampled = null_model.passes.rows is not problem.rows and problem.model.family.is_unbounded
    if not is_sampled:
        return iterate_from(start or _on_all_rows(problem, null_model))
    if start is None:
        with suppress(BigGLMMError, NotPositive):
            start = _on_a_sample(problem, null_model)
    if start is not None:
        with suppress(BigGLMMError):
            fit = iterate_from(start)
            is_cut_short = goal.max_iter < Control().max_iter  # by the user, or because the run only steers
            if fit.converged or is_cut_short:
                return fit
    return iterate_from(_on_all_rows(problem, null_model))


def _on_a_sample(problem: Problem, null_model: NullModel) -> Start | None:
    """Return a start from a rough fit to the null model's sample, or None if that does not converge."""
    model, dataset = problem.model, problem.dataset
    sample = null_model.passes.rows
    if sample.cells < ROWS_AN_EFFECT * model.layout.size:  # it serves for the fixed part alone
        return first_start(problem, null_model, problem.passes)
    passes = problem.passes.over(sample)
    start = first_start(problem, null_model, passes)
    loop = PQLLoop(passes, problem.system, problem.space, problem.control, dataset, null_model.equations.gram)
    goal = Goal.crude_start(problem, _SAMPLE_ITERATIONS)
    fit = loop.run(start, goal, Journal(problem.rows.executor, quiet=True), "start")
    if model.family.is_glm and not fit.converged:
        return None
    origin = np.zeros(model.layout.size)
    origin[~model.is_random] = constant_coefficients(null_model)
    return Start(shrunk(fit, origin, problem.system, sample, dataset), fit.theta)


def _on_all_rows(problem: Problem, null_model: NullModel) -> Start:
    """Return a start that owes nothing to a sample."""
    if null_model.passes.rows is not problem.rows:
        passes = null_model.passes.over(problem.rows)
        equations = passes.working(np.zeros(passes.layout.size), null_model.psi, level=null_model.constant_eta)
        null_model = replace(null_model, passes=passes, equations=equations, glm_estimates=None)
    return first_start(problem, null_model, problem.passes)


def _refuse_exact_fit(problem: Problem, theta: Floats) -> None:
    """Refuse a fit whose dispersion and variances have all gone to 0."""
    space, model = problem.space, problem.model
    i_dispersion = space.n_covariance
    if (
        not model.family.has_dispersion
        or space.is_fixed[i_dispersion]
        or theta[i_dispersion] > space.lower[i_dispersion]
    ):
        return
    if (theta <= np.maximum(space.lower, problem.floor))[space.is_variance].all():
        raise BigGLMMError(
            f"The fixed terms fit {model.design.roles.formula.response!r} exactly, which leaves no dispersion and no "
            "standard errors. Remove the term that repeats the response."
        )


def _higher_maximum(problem: Problem, last: Update, *, smooths_only: bool) -> Floats | None:
    """Return the parameters of a higher maximum of the last working model, or None if none is found.

    The searches start where a smooth is much rougher and, unless `smooths_only`, at other values of each parameter.
    """
    working, point = last.working, last.point
    rougher = rougher_smooths(point.theta, point.factored, point.dual, working.region, working.nobs)
    if problem.system.is_iterative:
        # Conjugate gradients give no likelihoods to compare. A prospect's value is its predicted gain, which decides.
        return next((prospect.parameters for prospect in rougher if prospect.value > 0), None)
    starts = []
    if not smooths_only:
        starts = other_starts(
            working, point.theta, point, working.region, leave_boundary=problem.model.family.is_linear
        )
    starts += [prospect.parameters for prospect in rougher]

    def search(theta: Floats) -> WorkingPoint:
        return maximize(working, theta, working.region, _ON_THE_WORKING_MODEL).point

    best = multistart(search, starts, attrgetter("value"), point)
    return best.theta if best.value > point.value + HIGHER else None


def _plan(problem: Problem, sweeper: Sweeper | None) -> list[PlanRow]:
    """Return the table of which columns each pass of an iteration updates, and from how many rows."""
    model, n_cells = problem.model, problem.dataset.sums.cells
    names = np.empty(model.layout.size + 1, object)  # the dropped columns, at position -1, go to the spare end
    names[model.positions] = model.design.parts.names
    terms = [structure.name for structure in model.structures]
    if sweeper is None:
        return [{"pass": 1, "columns": [*names[:-1][~model.is_random], *terms], "rows": n_cells}]
    plan: list[PlanRow] = [
        {"pass": number, "columns": list(names[block]), "rows": n_read} for number, block, n_read in sweeper.blocks()
    ]
    if terms:
        plan.append({"pass": plan[-1]["pass"] + 1, "columns": terms, "rows": n_cells})
    return plan
