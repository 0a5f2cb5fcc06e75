"""From a specification to a solution."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.design import opening, scan
from bigglmm.design.scan import Dataset
from bigglmm.estimators.catalog import (
    sets_up_for_likelihood,
)
from bigglmm.estimators.setup import set_up
from bigglmm.estimators.start import Start
from bigglmm.fitting import knots, neighbours, record
from bigglmm.fitting.refits import Reading, Rounds, carried_to
from bigglmm.fitting.solving import solve
from bigglmm.fitting.specification import Specification
from bigglmm.io.files.checkpoint import Checkpoint
from bigglmm.io.files.store import Location, Options
from bigglmm.runtime import Executor
from bigglmm.system.journal import Journal
from bigglmm.system.model import join_graphs
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def _grows_knots(spec: Specification) -> bool:
    """A named method fits a smooth as mgcv does, at its usual k, and warns if that seems too small."""
    return spec.method.is_automatic and any(smooth.grows for smooth in spec.roles.formula.smooths)


def estimate(
    spec: Specification, executor: Executor, checkpoint: Location | None = None, options: Options = None
) -> Solution:
    """Read the rows and fit the model, raising the sizes that the user left open until the answer stops moving."""
    source, control = spec.source, spec.control
    selection, where = opening.open_columns(source, spec.roles.columns, spec.roles.uses)
    saved = None
    if checkpoint is not None:
        fingerprint = {"data": selection.fingerprint(), **spec.fingerprint()}
        saved = Checkpoint(checkpoint, fingerprint, options or source.options_for(checkpoint))
    rounds = Rounds(Journal(executor, saved))
    request = scan.request_for(spec.roles, selection, spec.family, where, spec.missing, control.collapse)
    reading = Reading(selection, request, executor, source, _grows_knots(spec))
    graphs = join_graphs(reading.design, spec.graphs)

    def pose(dataset: Dataset) -> Problem:
        exact = sets_up_for_likelihood(spec.method, spec.family)
        return set_up(dataset, spec.family, graphs, executor, control, exact, spec.reml, spec.seed)

    def solve_from(problem: Problem, last: Solution | None) -> Solution:
        start = (
            None if last is None else Start(carried_to(last, problem.model), problem.space.started(last.theta, None))
        )
        return solve(problem, spec.method, spec.blocks, rounds.begin(), start)

    dataset = reading.dataset(reading.design.roles)
    executor.progress.say(f"Read {reading.tally.read:,} rows into {dataset.sums.cells:,} cells")
    problem = pose(dataset)
    solution = neighbours.grow(problem, solve_from(problem, None), pose, solve_from)
    if _grows_knots(spec):
        solution = knots.grow(solution, reading, pose, solve_from)
    provenance = record.of_fit(solution, control, source, spec.graph, blocks=spec.blocks, missing=spec.missing)
    return replace(solution, provenance=provenance)
