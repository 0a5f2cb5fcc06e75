"""Average marginal effects, in a streamed pass. Each row keeps its own random effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.design import response
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.estimators.accuracy import MATTERS
from bigglmm.findings import Finding
from bigglmm.findings.analysis import MarginOfGrouping, StepsLeftOut
from bigglmm.formula.nodes import Column, Node, columns_of
from bigglmm.formula.slopes import has_steps
from bigglmm.inference.conditional import averages_over_effects, stays_at_modes
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.limits import MAX_CONTRASTED
from bigglmm.results.arguments import check_alpha
from bigglmm.results.marginal.reference_grid import column_at_levels, levels_of
from bigglmm.results.marginal.slopes import add_coordinate_slopes, add_slopes, with_column
from bigglmm.results.prediction.mean_sums import MeanSums, SumEstimates, add_means, estimate_sums
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.reading import complete_rows, open_rows, used_rows
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import all_terms
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_PASS_NUMBERS = 2**22  # in the gradients of one pass
_RELATIVE_STEP = 1e-4  # of a coordinate's range, to either side of a row


@dataclass(frozen=True, eq=False)
class _MarginTask:
    """What one pass over the rows is to sum.

    name: the column. levels: those at which the rows' means are summed if it is a factor, or None for their slopes.
    step: to either side if it is a field's coordinate, and otherwise 0.
    are_fitted_rows: whether the rows are the fit's own.
    weights: the columns whose product is the number of observations behind a row.
    """

    predictor: Predictor
    name: str
    levels: Array | None
    step: float
    types: Types
    where: Node | None
    are_fitted_rows: bool
    weights: tuple[Node, ...]


@dataclass(frozen=True)
class _MarginSums:
    """The sum of the slopes, or the sum of the means at each level, over so many observations."""

    n_observations: float
    sums: MeanSums
    remarks: Remarks

    def __add__(self, other: _MarginSums) -> _MarginSums:
        n_observations = self.n_observations + other.n_observations
        return _MarginSums(n_observations, self.sums + other.sums, self.remarks + other.remarks)


def _batches(partition: Partition, task: _MarginTask) -> Iterator[Batch]:
    """Yield the rows that are averaged over, in runs that can be encoded at once."""
    predictor = task.predictor
    batches: Iterator[Batch]
    if task.are_fitted_rows:
        batches = (batch for batch, _ in used_rows(partition, task.types, task.where, predictor.solution.model))
    else:
        batches = complete_rows(partition, task.types, task.where, [*predictor.columns, *columns_of(*task.weights)])
    for batch in batches:
        yield from predictor.runs(batch)


def _add_batch(sums: MeanSums, task: _MarginTask, batch: Batch, weights: Floats, remarks: Remarks) -> None:
    """Add a batch's weighted means at each of the task's levels to `sums`, or else its weighted slopes."""
    predictor = task.predictor
    if task.levels is not None:
        design = predictor.solution.model.design
        for j in range(len(task.levels)):
            column = column_at_levels(design, task.name, task.levels[j : j + 1], np.zeros(batch.n, np.int32))
            add_means(sums, j, predictor, with_column(batch, task.name, column), weights, remarks, groups=batch)
    elif task.step:
        add_coordinate_slopes(sums, predictor, task.name, task.step, batch, weights, remarks)
    else:
        add_slopes(sums, predictor, task.name, batch, weights, remarks)


def _sum_partition(partition: Partition, task: _MarginTask) -> _MarginSums:
    """Return a partition's weighted sums of slopes or means, and the sum of its weights."""
    sums = MeanSums.zeros(task.predictor.solution, 1 if task.levels is None else len(task.levels))
    n_observations = 0.0
    remarks = Remarks()
    for batch in _batches(partition, task):
        weights = np.ones(batch.n)
        for node in task.weights:
            weights *= response.nonnegative_values(batch, node)  # type: ignore[arg-type]
        n_observations += float(weights.sum())
        with np.errstate(all="ignore"):
            _add_batch(sums, task, batch, weights, remarks)
    return _MarginSums(n_observations, sums, remarks)


def _coordinate_ranges(solution: Solution) -> dict[str, float]:
    """Return the coordinates of the model's fields, each with the range of its sites."""
    ranges = {}
    for structure in solution.model.terms:
        if structure.term.has_field:
            for name, values in zip(structure.term.key_columns[:2], structure.labels[:2], strict=True):
                ranges[name] = float(np.ptp(values)) or 1.0
    return ranges


def _check_column(solution: Solution, name: object) -> None:
    """Refuse a name that is no column of the model's terms, offsets or fields."""
    roles = solution.model.design.roles
    nodes = [*(factor.node for factor in roles.factors), *roles.formula.offsets]
    known = list(dict.fromkeys([*columns_of(*nodes), *_coordinate_ranges(solution)]))
    if not isinstance(name, str) or name not in known:
        listed = f"Those are {examples(known, 10)}" if known else "It has none"
        raise BigGLMMError(f"{name!r} is no column of the model's terms.{suggest(str(name), known)} {listed}.")


def _factor_levels(solution: Solution, name: str) -> Array | None:
    """Return the levels of a column that is a factor, or None for a column of numbers."""
    design = solution.model.design
    if any(factor.node == Column(name) and design.variables.is_categorical(factor) for factor in design.roles.factors):
        levels = levels_of(design, Column(name))
        if len(levels) > MAX_CONTRASTED or len(levels) * solution.model.n_coefficients > 10 * MAX_CONTRASTED**2:
            raise BigGLMMError(f"{name} has {len(levels):,} levels, too many to predict every row at each. Use means.")
        return levels
    if design.variables.kinds[name] == "text":
        raise BigGLMMError(f"The model has {name} only within conditions, and so knows none of its levels. Add it.")
    if design.variables.kinds[name] == "bool":
        return np.array([False, True])
    return None


def _cautions(solution: Solution, name: str, *, is_slope: bool) -> list[Finding]:
    """Return what the margin leaves out. A coordinate in which the mean takes steps is refused."""
    roles = solution.model.design.roles
    is_coordinate = name in _coordinate_ranges(solution)
    notes: list[Finding] = []
    if name in roles.groups and not is_coordinate:
        notes.append(MarginOfGrouping(name))
    if not is_slope:
        return notes

    stepped = [
        factor.name
        for factor in roles.factors
        if name in columns_of(factor.node) and (factor.categorical or has_steps(factor.node, name))
    ]
    if stepped and is_coordinate:
        raise BigGLMMError(
            f"The mean has no slope in {name}, as {examples(stepped)} takes steps in it. Compare the results of "
            "predict at two places instead."
        )
    if stepped:
        notes.append(StepsLeftOut(name, tuple(stepped)))
    return notes


def _weight_columns(solution: Solution, source: Source) -> tuple[Node, ...]:
    """Return those of the model's copies, weights and trials that the source has."""
    roles = solution.model.design.roles
    nodes = roles.weight_nodes
    if roles.trials_node is not None:
        nodes.append(roles.trials_node)
    if not nodes:
        return ()
    present = set(source.open().names(columns_of(*nodes)))
    return tuple(node for node in nodes if present.issuperset(columns_of(node)))


def margins(
    solution: Solution, source: Source, name: str, alpha: float, executor: Executor, *, are_fitted_rows: bool
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the average slope of the mean in a column, or each level's average difference from the first.

    The means are those given the data. Those at the fitted effects, which other programs take, stand in for them if
    that moves no margin by more than a quarter of its standard error.
    """
    import pandas as pd

    check_alpha(alpha)
    _check_column(solution, name)
    levels = _factor_levels(solution, name)
    notes = _cautions(solution, name, is_slope=levels is None)
    at_fitted_effects = Predictor(solution.for_prediction(), all_terms(solution))
    weights = _weight_columns(solution, source)
    if are_fitted_rows:
        needed = solution.model.design.roles.columns
    else:
        needed = [*at_fitted_effects.columns, *columns_of(*weights)]
    selection, where = open_rows(solution, source, list(dict.fromkeys(needed)))
    step = _RELATIVE_STEP * _coordinate_ranges(solution).get(name, 0.0)

    def average(predictor: Predictor, at_levels: Array | None) -> MeanSums:
        """Read the rows once, for their average slope or their average mean at each of some levels."""
        task = _MarginTask(predictor, name, at_levels, step, selection.types, where, are_fitted_rows, weights)
        summed = executor.fold(_sum_partition, selection.partitions, executor.share(task), label="Averaging")
        if summed is None or not summed.n_observations:
            raise BigGLMMError(f"No row of {source.describe()} has all of the model's columns. Check the data.")
        notes.extend(summed.remarks.notes())
        return summed.sums / summed.n_observations

    def estimate(predictor: Predictor) -> SumEstimates:
        """Return the average slope under a predictor, or each later level's average difference from the first."""
        if levels is None:
            return estimate_sums(solution, average(predictor, None), alpha)
        # Each level has a derivative for every effect, so a large model takes its levels in several passes.
        levels_a_pass = max(_PASS_NUMBERS // len(solution.coef), 1)
        passes = [SumEstimates(*np.zeros((3, 0)))]
        for start in range(1, len(levels), levels_a_pass):
            means = average(predictor, np.concatenate([levels[:1], levels[start : start + levels_a_pass]]))
            differences = means.take(slice(1, None)) - means.take(slice(1))
            passes.append(estimate_sums(solution, differences, alpha))
        return SumEstimates(*np.hstack(passes))

    result = estimate(at_fitted_effects)
    if solution.model.terms and averages_over_effects(solution) and not (are_fitted_rows and stays_at_modes(solution)):
        given_data = estimate(replace(at_fitted_effects, given_data=True))
        if (np.abs(given_data.estimate - result.estimate) > MATTERS * np.fmin(result.se, given_data.se)).any():
            result = given_data

    index = pd.Index([name]) if levels is None else pd.Index(levels[1:], name=name)
    columns = {
        "estimate": result.estimate,
        "se": result.se,
        "lower": result.estimate - result.half_width,
        "upper": result.estimate + result.half_width,
    }
    return pd.DataFrame(columns, index), list(dict.fromkeys(notes))
