"""From a problem to PQL's fixed point: the start, the plan and the search for other peaks."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Blocks, Control
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.pql.blocks import stages
from bigglmm.estimators.pql.coordinator import Coordinator, Reached
from bigglmm.estimators.pql.start import constant_start, shrunk, start
from bigglmm.estimators.pql.sweep import Sweeper
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import maximize
from bigglmm.passes.gram import Gram
from bigglmm.passes.sample import ROWS_AN_EFFECT
from bigglmm.system import separation
from bigglmm.system.journal import Journal
from bigglmm.system.peaks import higher_family_peak, other_peaks, rougher
from bigglmm.system.problem import Problem
from bigglmm.system.rank_deficiency import NullModel
from bigglmm.system.records import PlanRow

_STEERED = 4  # iterations for a family whose working weights only steer, as Newton's method then does better


def _most(problem: Problem, iterations: int) -> int:
    return iterations if problem.model.family.is_glm else min(iterations, _STEERED)


def _on_a_sample(problem: Problem, survey: NullModel) -> tuple[Floats, Floats] | None:
    """Return x and v from a rough fit to the survey's sample, or None if that does not converge."""
    model, space, control, dataset = problem.model, problem.space, problem.control, problem.dataset
    sample = survey.passes.rows
    suffices = sample.cells >= ROWS_AN_EFFECT * model.layout.size  # or it serves for the fixed part alone
    passes = problem.passes.over(sample) if suffices else problem.passes
    x, v = start(model, space, survey, passes, dataset)
    v = space.started(v, control.start)
    if not suffices:
        return x, v
    coordinator = Coordinator(passes, problem.system, space, control, dataset, survey.equations.gram)
    quiet = Journal(problem.rows.executor, quiet=True)
    reached = coordinator.run(x, v, 1.0, _most(problem, 12), quiet, "start")
    if model.family.is_glm and not reached.converged:
        return None
    origin = np.zeros(model.layout.size)
    origin[~model.is_random] = constant_start(survey, dataset)
    return shrunk(reached, origin, problem.system, sample, dataset), reached.v


def _on_all_rows(problem: Problem, survey: NullModel) -> tuple[Floats, Floats]:
    """Return a start for x and v that owes nothing to a sample."""
    if survey.passes.rows is not problem.rows:
        passes = survey.passes.over(problem.rows)
        null = passes.working(np.zeros(passes.layout.size), survey.psi, level=survey.constant_eta)
        survey = replace(survey, passes=passes, equations=null, glm_estimates=None)
    x, v = start(problem.model, problem.space, survey, problem.passes, problem.dataset)
    return x, problem.space.started(v, problem.control.start)


def _first_run(problem: Problem, coordinator: Coordinator, tol: float, most: int, journal: Journal) -> Reached:
    """Iterate from the checkpoint, or from a sample's estimates, or else from a start on all rows.

    A sample only saves time. It may be separated where the whole is not, so a run that starts from it and is refused
    or does not converge is made again without it.
    """
    survey, family = problem.null_model, problem.model.family
    assert survey is not None
    is_sampled = survey.passes.rows is not problem.rows and family.is_unbounded  # or other rows may be out of range
    is_cut_short = most < Control().max_iter  # by the user, or because the run only steers
    first: tuple[Floats, Floats] | None
    try:
        if "pql" in journal.saved:
            first = journal.saved["pql"]["x"], journal.saved["pql"]["v"]
        else:
            first = _on_a_sample(problem, survey) if is_sampled else None
    except (BigGLMMError, NotPositive):
        first = None
    if first is not None:
        try:
            reached = coordinator.run(*first, tol, most, journal, "pql")
            if reached.converged or is_cut_short or not is_sampled:
                return reached
        except BigGLMMError:
            if not is_sampled:
                raise
    return coordinator.run(*_on_all_rows(problem, survey), tol, most, journal, "pql")


def _refuse_exact(problem: Problem, v: Floats) -> None:
    space, model = problem.space, problem.model
    if (
        not model.family.has_dispersion
        or space.is_fixed[space.n_covariance]
        or v[space.n_covariance] > space.lower[space.n_covariance]
    ):
        return
    if (v <= np.maximum(space.lower, problem.floor))[space.is_variance].all():
        raise BigGLMMError(
            f"The fixed terms fit {model.design.roles.formula.response!r} exactly, which leaves no dispersion and no "
            "standard errors. Remove the term that repeats the response."
        )


def iterate(
    problem: Problem, blocks: Blocks, journal: Journal, tol: float, peaks: bool = True
) -> tuple[Reached, list[PlanRow]]:
    """The fixed point, and the plan that led to it."""
    model, control, dataset = problem.model, problem.control, problem.dataset
    assert problem.null_model is not None
    sweeper, most = None, _most(problem, control.max_iter) if tol > 0.1 else control.max_iter
    if model.family.is_glm and (found := stages(model, blocks)):
        options = dataset.sums.cells, control.collapse is not False, control.accelerate
        sweeper = Sweeper(found, model.layout, model.family, problem.rows, *options)
    coordinator = Coordinator(
        problem.passes, problem.system, problem.space, control, dataset, problem.null_model.equations.gram, sweeper
    )
    reached = _first_run(problem, coordinator, tol, most, journal)
    _refuse_exact(problem, reached.v)
    rival = higher_family_peak(problem, reached.x, reached.v)
    if rival is not None:
        reached = coordinator.run(reached.x, rival, tol, most, journal, "pql")
    # Once one curve has taken its ripples out of the residuals, another's may show.
    for again in range(max(min(len(model.smooths), 3), 1) if peaks else 0):
        if (model.family.is_glm and not reached.converged) or (v := _higher(problem, reached, not again)) is None:
            break
        reached = coordinator.run(reached.x, v, tol, most, journal, "pql")
    return reached, _plan(problem, sweeper)


def _higher(problem: Problem, reached: Reached, everywhere: bool) -> Floats | None:
    """A higher peak of the working model, if there is one. everywhere: whether to look beyond the smooths."""
    working, best = reached.working, reached.point
    rough = rougher(best.v, best.factored, best.a, working.region, working.nobs)
    if problem.system.is_iterative:  # which gives no values to compare
        return next((v for gain, v in rough if gain > 0), None)
    starts = other_peaks(working, best.v, best, working.region, problem.model.family.is_linear) if everywhere else []
    for v in [*starts, *(v for _, v in rough)]:
        with suppress(NotPositive):
            best = max(best, maximize(working, v, working.region, 1e-3, 30).point, key=lambda point: point.value)
    return best.v if best.value > reached.point.value + 1e-4 else None


def judge_separation(problem: Problem, gram: Gram | None) -> None:
    """For the other methods: PQL is run to its end, where it refuses separation, if a coefficient has lost its
    information in `gram`, or the method broke down without one.
    """
    survey = problem.null_model
    if survey is not None and (gram is None or separation.is_suspect(problem.model, survey.equations.gram, gram)):
        iterate(problem, "auto", Journal(problem.rows.executor, quiet=True), 1e-6, peaks=False)


def _plan(problem: Problem, sweeper: Sweeper | None) -> list[PlanRow]:
    model, cells = problem.model, problem.dataset.sums.cells
    names = np.empty(model.layout.size + 1, object)
    names[model.positions] = model.design.parts.names
    terms = [structure.name for structure in model.structures]
    if sweeper is None:
        return [{"pass": 1, "columns": [*names[:-1][~model.is_random], *terms], "rows": cells}]
    plan: list[PlanRow] = [
        {"pass": number, "columns": list(names[block]), "rows": read} for number, block, read in sweeper.blocks()
    ]
    return plan + ([{"pass": plan[-1]["pass"] + 1, "columns": terms, "rows": cells}] if terms else [])
