"""From a specification to a solution."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.design import opening, scan
from bigglmm.design.scan import Dataset
from bigglmm.estimators.catalog import sets_up_for_likelihood
from bigglmm.estimators.setup import set_up
from bigglmm.estimators.start import Start
from bigglmm.fitting import knots, neighbours, provenance
from bigglmm.fitting.refits import JournalRounds, RereadableRows, coef_for_model
from bigglmm.fitting.solving import solve
from bigglmm.fitting.specification import Specification
from bigglmm.io.files.checkpoint import Checkpoint
from bigglmm.io.files.store import Location, Options
from bigglmm.runtime import Executor
from bigglmm.system.journal import Journal
from bigglmm.system.model import join_graphs
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def estimate(
    spec: Specification, executor: Executor, checkpoint: Location | None = None, options: Options = None
) -> Solution:
    """Read the rows and fit the model, raising the sizes that the user left open until the answer stops moving.

    options: the storage options of the checkpoint, which otherwise shares those of the rows if it is in their store.
    """
    source = spec.source
    selection, where = opening.open_columns(source, spec.roles.columns, spec.roles.uses)
    saved = None
    if checkpoint is not None:
        fingerprint = {"data": selection.fingerprint(), **spec.fingerprint()}
        saved = Checkpoint(checkpoint, fingerprint, options or source.options_for(checkpoint))
    rounds = JournalRounds(Journal(executor, saved))
    request = scan.request_for(spec.roles, selection, spec.family, where, spec.missing, spec.control.collapse)
    rows = RereadableRows(selection, request, executor, source, may_grow=_grows_knots(spec))
    graphs = join_graphs(rows.design, spec.graphs)

    def make_problem(dataset: Dataset) -> Problem:
        for_likelihood = sets_up_for_likelihood(spec.method, spec.family)
        return set_up(dataset, spec.family, graphs, executor, spec.control, for_likelihood, spec.reml, spec.seed)

    def solve_from(problem: Problem, previous: Solution | None) -> Solution:
        start = None
        if previous is not None:
            coef = coef_for_model(previous, problem.model)
            theta = problem.space.started(previous.theta, None)
            start = Start(coef, theta)
        return solve(problem, spec.method, spec.blocks, rounds.begin(), start)

    dataset = rows.dataset(rows.design.roles)
    executor.progress.say(f"Read {rows.tally.read:,} rows into {dataset.sums.cells:,} cells")
    problem = make_problem(dataset)
    solution = neighbours.grow(problem, solve_from(problem, previous=None), make_problem, solve_from)
    if _grows_knots(spec):
        solution = knots.grow(solution, rows, make_problem, solve_from)
    record = provenance.of_fit(solution, spec.control, source, spec.graph, blocks=spec.blocks, missing=spec.missing)
    return replace(solution, provenance=record)


def _grows_knots(spec: Specification) -> bool:
    """Tell whether the fit chooses any smooth's k.

    A named method does not. It fits a smooth as mgcv does, at its usual k, and warns if that seems too small.
    """
    return spec.method.is_automatic and any(smooth.grows for smooth in spec.roles.formula.smooths)
