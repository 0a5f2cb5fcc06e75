"""Average marginal effects, in a streamed pass. Each row keeps its own random effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, totals
from bigglmm.design import response
from bigglmm.design.design import Design
from bigglmm.design.parts import Value
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.estimators.accuracy import MATTERS
from bigglmm.families.derivatives import Derivatives
from bigglmm.findings import Finding
from bigglmm.findings.analysis import MarginOfGrouping, StepsLeftOut
from bigglmm.findings.prediction import AliasedSlope
from bigglmm.formula.evaluate import Text
from bigglmm.formula.functions import is_basis
from bigglmm.formula.nodes import Column, Node, columns_of, level_time, local_time
from bigglmm.formula.slopes import has_steps, slope
from bigglmm.inference.conditional import averages_over_effects, stays_at_modes
from bigglmm.inference.reference import student_of_columns
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.limits import MAX_CONTRASTED
from bigglmm.results.analysis import tables
from bigglmm.results.marginal.reference_grid import column_at
from bigglmm.results.prediction.entries import SPANNED, Entries
from bigglmm.results.prediction.predictor import Linear, Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.scales import expectation_of, psi_slopes
from bigglmm.results.prediction.streaming import complete_rows, open_rows, used_rows
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = 2**22  # in the derivatives of one pass
_STEP = 1e-4  # of a coordinate's range, to either side of a row


@dataclass(frozen=True, eq=False)
class _Question:
    """levels: of a factor, or None for a slope. step: of a field's coordinate, or 0 if the column is none.

    fitted: whether the rows are the fit's own. counts: the columns whose product is the observations behind a row.
    """

    predictor: Predictor
    name: str
    levels: Array | None
    step: float
    types: Types
    where: Node | None
    fitted: bool
    counts: tuple[Node, ...]


@dataclass(frozen=True)
class _Sums:
    """values: a row for the slope, or for each level: its sum, and its derivatives in x and in the family's v."""

    observations: float
    values: Floats
    seen: Remarks

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(self.observations + other.observations, self.values + other.values, self.seen + other.seen)


def _mean_derivatives(solution: Solution, linear: Linear, psi: Floats, order: int) -> Derivatives:
    """Returns the mean response with its derivatives in the K predictors.

    It is averaged over the effects whose variance is `linear.unseen`. Where eta is infinite, nothing moves it.
    """
    family, eta, certain = solution.model.family, linear.eta, np.isinf(linear.eta)
    series = expectation_of(solution, linear, psi, order)
    of_eta = [np.where(certain, (eta > 0) * (k == 0), term) for k, term in enumerate(series)]
    distribution = family.distribution(() if linear.further is None else np.where(certain, 0, linear.further))

    def mixed(in_eta: int, *in_further: int) -> Floats:
        predictors = [k for k, times in enumerate(in_further, 1) for _ in range(times)]
        return of_eta[in_eta] * distribution.mean_factor(*predictors)

    return Derivatives([mixed(k) for k in range(order + 1)], family.n_predictors, mixed)


def _add_gradient(solution: Solution, entries: Entries, values: Floats, weights: list[Floats], out: Floats) -> None:
    """Adds the rows' entries to `out`, which is over all of x. `weights` has the rows' weights in each predictor."""
    for place, columns, value in zip(entries.places, entries.columns, values, strict=True):
        np.add.at(out, columns[columns >= 0], (value * weights[place.predictor])[columns >= 0])
    for term in entries.new:
        structure, rows = solution.model.structures[term.term], term.ids >= 0
        if not structure.independent:
            theta = solution.theta[solution.space.slices[term.term]]
            amounts = totals(term.ids[rows], (values[term.slots.start] * weights[0])[rows], len(term.levels[0]))
            out[solution.model.spans[term.term]] += structure.multipliers_of_fitted(theta, term.levels, amounts)


def _with_column(batch: Batch, name: str, column: Array | Text) -> Batch:
    """Returns the rows with other values in one column."""
    node = Column(name)
    changed = {form: column for form in (node, local_time(node), level_time(node)) if form in batch.values}
    return replace(batch, values=batch.values | changed)


def _add_mean(predictor: Predictor, batch: Batch, groups: Batch, counts: Floats, seen: Remarks, out: Floats) -> None:
    """Adds the rows' predicted means, and their derivatives. `groups` gives the rows' levels of the random terms."""
    solution, size = predictor.solution, len(predictor.solution.coef)
    entries = predictor.encoder(batch, seen, groups)
    linear = predictor.linear(batch, entries, seen).over_all_effects(solution.model.family.link)

    def total(psi: Floats) -> Floats:
        return counts @ _mean_derivatives(solution, linear, psi, 0).value

    mean = _mean_derivatives(solution, linear, solution.psi, 1)
    out[0] += total(solution.psi)
    _add_gradient(solution, entries, entries.values, [counts * term for term in mean.gradient()], out[1 : 1 + size])
    out[1 + size :] += psi_slopes(solution, total)


def _add_difference(question: _Question, batch: Batch, counts: Floats, seen: Remarks, out: Floats) -> None:
    """Adds the slope in a field's coordinate, as the central difference of the means at two nearby places."""
    predictor, name = question.predictor, question.name
    coordinate = response.finite_values(batch, Column(name))
    counts = np.where(
        _lose_slope(predictor.solution, name, batch, predictor.encoder(batch, seen), seen), np.nan, counts
    )
    for step in (question.step, -question.step):
        moved = _with_column(batch, name, coordinate + step)
        _add_mean(predictor, moved, moved, counts / (2 * step), Remarks(), out)


def _value_slope(design: Design, value: Value, name: str, batch: Batch, entries: Entries) -> Floats | float:
    slopes, total = {node: state.slope for node, state in design.states.items()}, 0.0
    for j, (node, column) in enumerate(value):
        if not isinstance(node, int) and name in columns_of(node):
            own, rest = np.asarray(slope(node, name, batch.values, design.states, slopes)), value[:j] + value[j + 1 :]
            others = design.value_of(rest, batch.values, entries.labels) if rest else 1
            total += (own[column] if is_basis(node) and own.ndim else own) * others
    return total


def _is_aliased(solution: Solution, name: str, batch: Batch, entries: Entries) -> Bools:
    """The rows in which a change of this column alone breaks a relation that the fitted columns had."""
    design, total, size = solution.model.design, np.zeros(batch.n), np.zeros(batch.n)
    if solution.setup.aliases is None:
        return np.zeros(batch.n, bool)
    weights, kept = np.append(solution.setup.aliases, 0), np.flatnonzero(solution.model.positions >= 0)
    parts = np.abs(weights[kept]) * np.sqrt(np.abs(solution.gram.diagonal[solution.model.positions[kept]]))
    weights[kept[parts < SPANNED * parts.max(initial=0)]] = 0  # rounding
    for slot in (slot for slot in design.parts.slots if slot.value >= 0):
        own = _value_slope(design, design.parts.values[slot.value], name, batch, entries)
        own = own * weights[slot.columns[entries.keys.get(slot.key, 0)]]
        total, size = total + own, size + np.abs(own)
    return np.abs(total) > SPANNED * size


def _lose_slope(solution: Solution, name: str, batch: Batch, entries: Entries, seen: Remarks) -> Bools:
    """Flags the rows that have no slope in a column because it is aliased, and counts them for a warning."""
    lost = _is_aliased(solution, name, batch, entries)
    seen.rows[AliasedSlope(name)] += int(lost.sum())
    return lost


def _widening(predictor: Predictor, entries: Entries, slopes: Floats) -> Floats:
    """Returns half the slope of the variance of each row's effects, given the slopes of its values."""
    of_effects = slopes.copy()
    of_effects[: entries.fixed] = 0
    size = np.abs(of_effects).max()
    if not 0 < size < np.inf:
        return np.zeros(slopes.shape[1])
    return size * predictor.averaged_covariance(entries, entries.of_predictor(0), of_effects / size)


def _add_slope(question: _Question, batch: Batch, counts: Floats, seen: Remarks, out: Floats) -> None:
    """Adds the rows' slopes of the mean in a column of numbers, and their derivatives."""
    predictor, name, solution = question.predictor, question.name, question.predictor.solution
    design, x = solution.model.design, np.append(solution.coef, 0)
    if predictor.given_data and solution.effect_means.skew is not None:  # a random slope's mean is not its mode
        x[:-1] += solution.effect_means.skew.shift
    entries = predictor.encoder(batch, seen)
    linear = predictor.linear(batch, entries, seen).over_all_effects(solution.model.family.link)
    values, speeds = np.zeros_like(entries.values), np.zeros((solution.model.family.n_predictors, batch.n))
    speeds[0] = sum(slope(node, name, batch.values, {}, {}) for node in design.roles.formula.offsets)
    for s, place in enumerate(entries.places):
        if place.value >= 0:
            values[s] = _value_slope(design, design.parts.values[place.value], name, batch, entries)
            speeds[place.predictor] += values[s] * x[entries.columns[s]]
    if (bad := ~np.isfinite(speeds).all(0) & np.isfinite(linear.eta)).any():
        raise BigGLMMError(
            f"In {batch.place}, a term has no finite slope where {batch.show(Column(name), int(bad.argmax()))}. Leave "
            "such rows out with Source(where=)."
        )
    speeds[:, _lose_slope(solution, name, batch, entries, seen)] = np.nan
    weighted = np.where(np.isinf(linear.eta), 0, speeds) * counts

    widening = counts * _widening(predictor, entries, values)

    def total(psi: Floats) -> Floats:
        mean = _mean_derivatives(solution, linear, psi, 2)
        return (weighted * mean.gradient()).sum() + widening @ mean.partial(0, 0)

    widens = bool(widening.any()) and solution.model.family.link.increasing
    mean = _mean_derivatives(solution, linear, solution.psi, 3 if widens else 2)
    bends = [(weighted * mean.gradient(k)).sum(0) for k in range(mean.n_predictors)]
    if widens:
        bends = [bend + widening * third for bend, third in zip(bends, mean.gradient(0, 0), strict=True)]
    gradient = out[1 : len(x)]
    out[0] += total(solution.psi)
    _add_gradient(solution, entries, entries.values, bends, gradient)
    _add_gradient(solution, entries, values, [counts * term for term in mean.gradient()], gradient)
    out[len(x) :] += psi_slopes(solution, total)


def _batches(partition: Partition, question: _Question) -> Iterator[Batch]:
    predictor, reading = question.predictor, (partition, question.types, question.where)
    if question.fitted:
        found: Iterator[Batch] = (batch for batch, _ in used_rows(*reading, predictor.solution.model))
    else:
        found = complete_rows(*reading, [*predictor.columns, *columns_of(*question.counts)])
    return (run for batch in found for run in predictor.runs(batch))


def _partition_sums(partition: Partition, question: _Question) -> _Sums:
    solution, levels = question.predictor.solution, question.levels
    values = np.zeros((1 if levels is None else len(levels), 1 + len(solution.coef) + len(solution.psi)))
    observations, seen = 0.0, Remarks()
    for batch in _batches(partition, question):
        counts = np.ones(batch.n)
        for node in question.counts:
            counts *= response.nonnegative_values(batch, node)  # type: ignore[arg-type]
        observations += float(counts.sum())
        with np.errstate(all="ignore"):
            if levels is None:
                (_add_difference if question.step else _add_slope)(question, batch, counts, seen, values[0])
                continue
            for code, out in enumerate(values):
                level = levels[code : code + 1]
                column = column_at(solution.model.design, question.name, level, np.zeros(batch.n, np.int32))
                _add_mean(question.predictor, _with_column(batch, question.name, column), batch, counts, seen, out)
    return _Sums(observations, values, seen)


def _coordinates(solution: Solution) -> dict[str, float]:
    """Returns the coordinates of the model's fields, each with the range of its sites."""
    fields = (structure for structure in solution.model.terms if structure.term.is_geostatistical)
    pairs = (pair for field in fields for pair in zip(field.term.key_columns, field.labels, strict=True))
    return {name: float(np.ptp(values)) or 1.0 for name, values in pairs}


def _levels(solution: Solution, name: object) -> tuple[Array | None, list[Finding]]:
    """Returns the levels of a column that is a factor, or None for a number, and what a reader must be told."""
    design, roles = solution.model.design, solution.model.design.roles
    nodes = [*(factor.node for factor in roles.factors), *roles.formula.offsets]
    known = list(dict.fromkeys([*columns_of(*nodes), *_coordinates(solution)]))
    if not isinstance(name, str) or name not in known:
        listed = f"Those are {examples(known, 10)}" if known else "It has none"
        raise BigGLMMError(f"{name!r} is no column of the model's terms.{suggest(str(name), known)} {listed}.")
    notes: list[Finding] = []
    if name in roles.groups and name not in _coordinates(solution):
        notes.append(MarginOfGrouping(name))
    if any(factor.node == Column(name) and design.variables.is_categorical(factor) for factor in roles.factors):
        levels = design.levels[design.label(Column(name))]
        if len(levels) > MAX_CONTRASTED or len(levels) * solution.model.n_coefficients > 10 * MAX_CONTRASTED**2:
            raise BigGLMMError(f"{name} has {len(levels):,} levels, too many to predict every row at each. Use means.")
        return levels, notes
    if design.variables.kinds[name] == "text":
        raise BigGLMMError(f"The model has {name} only within conditions, and so knows none of its levels. Add it.")
    if design.variables.kinds[name] == "bool":
        return np.array([False, True]), notes
    stepped = [
        factor.name
        for factor in roles.factors
        if name in columns_of(factor.node) and (factor.categorical or has_steps(factor.node, name))
    ]
    if stepped and name in _coordinates(solution):
        raise BigGLMMError(
            f"The mean has no slope in {name}, as {examples(stepped)} takes steps in it. Compare the results of "
            "predict at two places instead."
        )
    if stepped:
        notes.append(StepsLeftOut(name, tuple(stepped)))
    return None, notes


def _counts(solution: Solution, source: Source) -> tuple[Node, ...]:
    """Returns those of the model's copies, trials and weights that the source has."""
    roles = solution.model.design.roles
    weights = (Column(name) for name in (roles.freq_weights, roles.var_weights) if name is not None)
    nodes = [*weights, *filter(None, [roles.trials_node])]
    present = set(source.open().names(columns_of(*nodes))) if nodes else set()
    return tuple(node for node in nodes if present.issuperset(columns_of(node)))


def _summarise(solution: Solution, values: Floats, alpha: float) -> Floats:
    """Returns the estimates, standard errors and half widths of some margins, given as rows of `_Sums.values`."""
    model, k, size = solution.model, solution.space.n_covariance, len(solution.coef)
    columns, by_family = values[:, 1 : 1 + size].T, values[:, 1 + size :].T
    is_known = np.isfinite(values).all(1)
    columns = np.where(is_known, columns, 0)
    variance = np.einsum("ij,ij->j", columns, solution.covariance_times(columns))
    if by_family.any() and solution.uncertainty.cov_beta_theta is not None:
        multipliers = columns[model.n_sparse :] - solution.factored.joint.F.T @ columns[: model.n_sparse]
        shared = (
            solution.uncertainty.cov_theta[k:, k:] @ by_family
            + 2 * solution.uncertainty.cov_beta_theta[:, k:].T @ multipliers
        )
        variance += (by_family * shared).sum(0)
    variance = np.where(is_known, np.maximum(variance, 0), np.nan)
    student = student_of_columns(solution, columns, variance, range(len(model.terms)))
    return np.array([values[:, 0], np.sqrt(variance), student.reach(alpha)])


def margins(
    solution: Solution, source: Source, name: str, alpha: float, fitted: bool, executor: Executor
) -> tuple[pd.DataFrame, list[Finding]]:
    """Returns the average slope of the mean in a column, or each level's average difference from the first.

    The means are those given the data. Those at the fitted effects, which other programs take, stand in for them if
    that moves no margin by more than a quarter of its standard error.
    """
    import pandas as pd

    tables.quantile(alpha)
    levels, notes = _levels(solution, name)
    predictor = Predictor(solution.for_prediction(), tuple(range(len(solution.model.terms))))
    counts = _counts(solution, source)
    wanted = solution.model.design.roles.columns if fitted else [*predictor.columns, *columns_of(*counts)]
    selection, where = open_rows(solution, source, list(dict.fromkeys(wanted)))
    step = _STEP * _coordinates(solution).get(name, 0.0)

    def averages(predictor: Predictor, levels: Array | None) -> Floats:
        question = _Question(predictor, name, levels, step, selection.types, where, fitted, counts)
        sums = executor.fold(_partition_sums, selection.partitions, executor.share(question), label="Averaging")
        if sums is None or not sums.observations:
            raise BigGLMMError(f"No row of {source.describe()} has all of the model's columns. Check the data.")
        notes.extend(sums.seen.notes())
        return sums.values / sums.observations

    def summaries(predictor: Predictor) -> Floats:
        if levels is None:
            return _summarise(solution, averages(predictor, None), alpha)
        # Each level has a derivative for every effect, so a large model takes its levels in several passes.
        width, parts = max(_NUMBERS // len(solution.coef), 1), [np.zeros((3, 0))]
        for start in range(1, len(levels), width):
            values = averages(predictor, levels[[0, *range(start, min(start + width, len(levels)))]])
            parts.append(_summarise(solution, values[1:] - values[0], alpha))
        return np.hstack(parts)

    estimate, se, reach = summaries(predictor)
    if solution.model.terms and averages_over_effects(solution) and not (fitted and stays_at_modes(solution)):
        given_data = summaries(replace(predictor, given_data=True))
        if (np.abs(given_data[0] - estimate) > MATTERS * np.fmin(se, given_data[1])).any():
            estimate, se, reach = given_data
    index = pd.Index([name]) if levels is None else pd.Index(levels[1:], name=name)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame(columns, index), list(dict.fromkeys(notes))
