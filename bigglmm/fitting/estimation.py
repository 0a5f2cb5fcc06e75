"""From a specification to a solution."""

from __future__ import annotations

from bigglmm.design import opening, scan
from bigglmm.fitting import record
from bigglmm.fitting.choices import settle_readings
from bigglmm.fitting.estimators import solve
from bigglmm.fitting.setup import set_up
from bigglmm.fitting.specification import Specification
from bigglmm.runtime import Executor
from bigglmm.runtime.checkpoint import Checkpoint
from bigglmm.runtime.store import Location, Options
from bigglmm.system.journal import Journal
from bigglmm.system.model import join_graphs
from bigglmm.system.solution import Solution


def estimate(
    spec: Specification, executor: Executor, checkpoint: Location | None = None, options: Options = None
) -> Solution:
    source, control = spec.source, spec.control
    selection, where = opening.open_columns(source, spec.roles.columns, spec.roles.uses)
    saved = None
    if checkpoint is not None:
        fingerprint = {"data": selection.fingerprint(), **spec.fingerprint()}
        saved = Checkpoint(checkpoint, fingerprint, options or source.options_for(checkpoint))
    journal = Journal(executor, saved)
    request = scan.request_for(spec.roles, selection, spec.family, where, spec.missing, control.collapse)
    raws, design, tally = scan.read(selection, request, executor, source)
    design = settle_readings(design, tally)
    graphs = join_graphs(design, spec.graphs)
    dataset = scan.complete(raws, design, tally, selection, request, executor, source)
    executor.progress.say(f"Read {tally.read:,} rows into {dataset.sums.cells:,} cells")
    problem = set_up(dataset, spec.family, graphs, executor, control, spec.method != "pql", spec.reml, spec.seed)
    solution = solve(problem, spec.method, spec.blocks, journal)
    solution.details["record"] = record.of_fit(
        solution, control, source, spec.graph, blocks=spec.blocks, missing=spec.missing
    )
    return solution
