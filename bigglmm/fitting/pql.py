"""A whole PQL fit: its start, its iterations, and the solution at their end."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, Note
from bigglmm.inference.finish import estimable, finish
from bigglmm.linalg.iterative import Conjugate
from bigglmm.linalg.optimize import maximize
from bigglmm.pql.blocks import stages
from bigglmm.pql.coordinator import Coordinator, Reached
from bigglmm.pql.start import start
from bigglmm.pql.sweep import Sweeper
from bigglmm.system.journal import Journal
from bigglmm.system.latent import SparseBlock
from bigglmm.system.peaks import other_peaks
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def _start(problem: Problem, journal: Journal) -> tuple[Floats, Floats]:
    survey, space, control, nobs = problem.survey, problem.space, problem.control, problem.dataset.informative
    assert survey is not None
    if "pql" in journal.saved:
        return journal.saved["pql"]["x"], journal.saved["pql"]["v"]
    if survey.passes.rows is not problem.rows:
        with suppress(BigGLMMError):  # a sample may be separated where the whole is not
            passes = problem.passes.over(survey.passes.rows)
            x, v = start(problem.model, space, survey, passes, nobs)
            coordinator = Coordinator(passes, problem.system, space, control, nobs, survey.null.gram)
            quiet = Journal(problem.rows.executor, quiet=True)
            reached = coordinator.run(x, space.started(v, control.start), 1.0, 12, quiet, "start")
            if (
                reached.converged
                and problem.model.family.link.name not in ("identity", "inverse")
                and not (problem.model.family.takes_trials and problem.model.family.link.name == "log")
            ):
                return reached.x, reached.v
        passes = survey.passes.over(problem.rows)
        null = passes.working(np.zeros(passes.layout.size), space.psi(space.start), level=survey.level)
        survey = replace(survey, passes=passes, null=null)
    x, v = start(problem.model, space, survey, problem.passes, nobs)
    return x, space.started(v, control.start)


def iterate(
    problem: Problem, blocks: Any, journal: Journal, tol: float, peaks: bool = True
) -> tuple[Reached, list[dict[str, Any]]]:
    """The fixed point, and the plan that led to it."""
    model, control, dataset = problem.model, problem.control, problem.dataset
    assert problem.survey is not None
    sweeper = None
    if found := stages(model, blocks):
        options = dataset.sums.cells, control.collapse is not False, control.accelerate
        sweeper = Sweeper(found, model.layout, model.family, problem.rows, *options)
    arguments = (
        problem.passes,
        problem.system,
        problem.space,
        control,
        dataset.informative,
        problem.survey.null.gram,
    )
    coordinator = Coordinator(*arguments, sweeper)
    reached = coordinator.run(*_start(problem, journal), tol, control.max_iter, journal, "pql")
    if peaks and reached.converged and not problem.system.is_iterative:
        working, best = reached.working, reached.point
        for v in other_peaks(working, best.v, best.value, working.region):
            best = max(best, maximize(working, v, working.region, 1e-3, 30).point, key=lambda point: point.value)
        if best.value > reached.point.value + 1e-4:
            reached = coordinator.run(reached.x, best.v, tol, control.max_iter, journal, "pql")
    return reached, _plan(problem, sweeper)


def _plan(problem: Problem, sweeper: Sweeper | None) -> list[dict[str, Any]]:
    model, cells = problem.model, problem.dataset.sums.cells
    names = np.empty(model.layout.size + 1, object)
    names[model.positions] = model.design.parts.names
    terms = [structure.name for structure in model.structures]
    if sweeper is None:
        return [{"pass": 1, "columns": [*names[:-1][~model.random], *terms], "rows": cells}]
    plan: list[dict[str, Any]] = [
        {"pass": number, "columns": list(names[block]), "rows": read} for number, block, read in sweeper.blocks()
    ]
    return plan + ([{"pass": plan[-1]["pass"] + 1, "columns": terms, "rows": cells}] if terms else [])


def _probe_notes(reached: Reached, covariance: Floats) -> list[Note]:
    """How far two independent halves of the probes disagree."""
    notes = []
    for block in dict.fromkeys((reached.point.factored.random, reached.point.factored.inner)):
        while not isinstance(block, SparseBlock):
            block = block.base
        if isinstance(block.factor, Conjugate):
            a, b = block.factor.halves
            gap, k = (block.traces(a) - block.traces(b)) / 4, len(block.traces(a))
            moved = np.abs(covariance[:k, :k] @ gap) / np.sqrt(np.maximum(covariance.diagonal()[:k], 1e-300))
            one, other = (block.entries(half)[block.gram.sparsity.starts[: block.size]] for half in (a, b))
            spread = np.sqrt(np.mean(((one - other) / np.maximum(one + other, 1e-300)) ** 2)) / 2
            text = (
                f"The factor would fill in, so the system was solved by conjugate gradients, with traces from "
                f"{block.factor.probes} seeded probes. That approximation moves the variances by about "
                f"{moved.max(initial=0):.2g} standard errors, and the standard errors of levels and predictions by "
                f"about {100 * spread:.2g}%. Those of the other coefficients are exact at the reported variances."
            )
            notes = [Note(text)]
    return notes


def solve_pql(problem: Problem, blocks: Any, journal: Journal) -> Solution:
    model, dataset, space, family = problem.model, problem.dataset, problem.space, problem.model.family
    # Probes leave an error far above the usual tolerance.
    tol = problem.control.tol * (300 if problem.system.is_iterative else 1)
    reached, plan = iterate(problem, blocks, journal, tol)
    point, v, llf, notes = reached.point, reached.v.copy(), np.nan, list[Note]()
    information = point.final_information() if space.k else point.scoring
    if family.parameter == "size":
        information[-1, -1] = reached.size_information
    spread = estimable(replace(reached.working.region, held=()), v, information, notes)
    pearson = reached.working.moments.pearson
    factored, estimated = point.factored, family.parameter == "dispersion" and not space.fixed[-1]
    if family.name == "gaussian" and family.is_canonical:  # the working model is the model
        constant = (
            family.constant(dataset.constants, 1.0)[0] + model.reml * (~model.random).sum() * np.log(2 * np.pi) / 2
        )
        llf = point.value + constant
    if estimated and not model.structures:  # as every GLM program has it
        v[-1] = np.log(pearson / (dataset.informative - (~model.dropped).sum()))
        factored = reached.working(v).factored
    if family.has_likelihood and not model.structures and not model.reml and np.isnan(llf):
        llf = point.moments.kernel + point.gain * reached.converged
        if family.parameter is not None or not reached.converged:
            llf = problem.passes.density(reached.x, space.psi(v))[0]
        llf += family.constant(dataset.constants, space.psi(v))[0]
    notes += _probe_notes(reached, spread)
    solution = Solution(
        model,
        "pql",
        reached.x,
        v,
        factored.gram,
        factored.joint.covariance,
        space.table(v, spread),
        reached.converged,
        float(llf),
        plan=plan,
        notes=notes,
        details={
            "blocks": blocks if isinstance(blocks, str) else "given",
            "distance": float(reached.distance),
        },
        known=factored,
    )
    return finish(problem, solution, journal, pearson, spread)
