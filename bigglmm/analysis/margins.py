"""Average marginal effects, in one streamed pass. The random effects are held at their estimates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.analysis import tables
from bigglmm.analysis.grid import column_at
from bigglmm.arrays import Array, Bools, Floats, totals
from bigglmm.design import response
from bigglmm.design.design import Design, Value
from bigglmm.errors import BigGLMMError, Note, examples, suggest
from bigglmm.limits import MAX_CONTRASTED
from bigglmm.model.formula.functions import is_basis
from bigglmm.model.formula.nodes import Column, Node, columns_of, local, shown
from bigglmm.model.formula.slopes import has_steps, slope
from bigglmm.model.links import LOGIT, Series
from bigglmm.prediction.entries import SPANNED, Entries
from bigglmm.prediction.predictor import Linear, Predictor
from bigglmm.prediction.remarks import Remarks
from bigglmm.prediction.scales import psi_slopes
from bigglmm.prediction.streaming import complete_rows, open_rows, used_rows
from bigglmm.runtime import Executor
from bigglmm.sources.batches import Batch
from bigglmm.sources.partitions import Partition
from bigglmm.sources.source import Source
from bigglmm.sources.types import Types
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class _Question:
    """levels: None for a slope. fitted: whether the rows are the fit's own. copies: the column of their copies."""

    predictor: Predictor
    name: str
    levels: Array | None
    types: Types
    where: Node | None
    fitted: bool
    copies: str | None


@dataclass(frozen=True)
class _Sums:
    """values: for the slope, or each level: its sum, and its derivatives in the coefficients and in the family's."""

    rows: float
    values: Floats
    seen: Remarks

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(self.rows + other.rows, self.values + other.values, self.seen + other.seen)


def _factors(solution: Solution, linear: Linear, psi: Floats, order: int) -> tuple[Series, Series]:
    """The mean is the product of a function of eta and one of zeta. Where eta is infinite, nothing moves it."""
    family, eta, certain = solution.model.family, linear.eta, np.isinf(linear.eta)
    own = [np.where(certain, (eta > 0) * (k == 0), term) for k, term in enumerate(family.expectation(eta, psi, order))]
    if linear.zeta is None:
        return own, [np.ones_like(eta), *[np.zeros_like(eta)] * order]
    return own, [term * (-1) ** k for k, term in enumerate(LOGIT.mean(-np.where(certain, 0, linear.zeta), order))]


def _by_coefficient(solution: Solution, entries: Entries, values: Floats, weights: list[Floats]) -> Floats:
    """The sum of the rows' fixed entries, with a weight for each predictor."""
    model = solution.model
    number, out = np.append(np.cumsum(model.systematic), 0), np.zeros(model.systematic.sum() + 1)
    for s, place in enumerate(entries.places[: entries.fixed]):
        out += totals(number[entries.columns[s]], values[s] * weights[place.side], len(out))
    return out[1:]


def _level(question: _Question, batch: Batch, code: int, copies: Floats, seen: Remarks) -> Floats:
    """Of the mean, were every row at this level."""
    predictor, node, solution = question.predictor, Column(question.name), question.predictor.solution
    assert question.levels is not None
    column = column_at(solution.model.design, node.name, question.levels[code : code + 1], np.zeros(batch.n, np.int32))
    changed = {own: column for own in (node, local(node), shown(node)) if own in batch.values}
    entries = predictor.encoder(other := replace(batch, values=batch.values | changed), seen, batch)
    linear = predictor.linear(other, entries, seen)

    def total(psi: Floats) -> Floats:
        (b,), (a,) = _factors(solution, linear, psi, 0)
        return copies @ (a * b)

    b, a = _factors(solution, linear, solution.psi, 1)
    gradient = _by_coefficient(solution, entries, entries.values, [copies * a[0] * b[1], copies * a[1] * b[0]])
    return np.concatenate([[total(solution.psi)], gradient, psi_slopes(solution, total)])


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
    if "aliases" not in solution.details:
        return np.zeros(batch.n, bool)
    weights, kept = np.append(solution.details["aliases"], 0), np.flatnonzero(solution.model.positions >= 0)
    parts = np.abs(weights[kept]) * np.sqrt(np.abs(solution.gram.diagonal[solution.model.positions[kept]]))
    weights[kept[parts < SPANNED * parts.max(initial=0)]] = 0  # rounding
    for slot in (slot for slot in design.parts.slots if slot.value >= 0):
        own = _value_slope(design, design.parts.values[slot.value], name, batch, entries)
        own = own * weights[slot.columns[entries.keys.get(slot.key, 0)]]
        total, size = total + own, size + np.abs(own)
    return np.abs(total) > SPANNED * size


def _slope(question: _Question, batch: Batch, copies: Floats, seen: Remarks) -> Floats:
    predictor, name, solution = question.predictor, question.name, question.predictor.solution
    design, x = solution.model.design, np.append(solution.x, 0)
    linear = predictor.linear(batch, entries := predictor.encoder(batch, seen), seen)
    values, speeds = np.zeros_like(entries.values), np.zeros((2, batch.n))
    speeds[0] = sum(slope(node, name, batch.values, {}, {}) for node in design.roles.formula.offsets)
    for s, place in enumerate(entries.places):
        if place.value >= 0:
            values[s] = _value_slope(design, design.parts.values[place.value], name, batch, entries)
            speeds[place.side] += values[s] * x[entries.columns[s]]
    if (bad := ~np.isfinite(speeds).all(0) & np.isfinite(linear.eta)).any():
        raise BigGLMMError(
            f"In {batch.place}, a term has no finite slope where {batch.show(Column(name), int(bad.argmax()))}. Leave "
            "such rows out with Source(where=)."
        )
    speeds[:, lost := _is_aliased(solution, name, batch, entries)] = np.nan
    seen.rows[f"cannot change in {name} alone, as it is aliased with others, and so have no slope"] += int(lost.sum())
    u, v = np.where(np.isinf(linear.eta), 0, speeds) * copies

    def total(psi: Floats) -> Floats:
        b, a = _factors(solution, linear, psi, 1)
        return u @ (a[0] * b[1]) + v @ (a[1] * b[0])

    b, a = _factors(solution, linear, solution.psi, 2)
    bends = [u * a[0] * b[2] + v * a[1] * b[1], u * a[1] * b[1] + v * a[2] * b[0]]
    gradient = _by_coefficient(solution, entries, entries.values, bends)
    gradient += _by_coefficient(solution, entries, values, [copies * a[0] * b[1], copies * a[1] * b[0]])
    return np.concatenate([[total(solution.psi)], gradient, psi_slopes(solution, total)])


def _batches(partition: Partition, question: _Question) -> Iterator[Batch]:
    predictor, reading = question.predictor, (partition, question.types, question.where)
    if question.fitted:
        found: Iterator[Batch] = (batch for batch, _ in used_rows(*reading, predictor.solution.model))
    else:
        found = complete_rows(*reading, [*predictor.columns, *filter(None, [question.copies])])
    return (run for batch in found for run in predictor.runs(batch))


def _partition_sums(partition: Partition, question: _Question) -> _Sums:
    sums, levels = _Sums(0.0, np.zeros((1, 1)), Remarks()), question.levels
    for batch in _batches(partition, question):
        copies, seen = response.amount(batch, question.copies), Remarks()
        copies = np.ones(batch.n) if copies is None else copies
        with np.errstate(all="ignore"):
            if levels is None:
                values = [_slope(question, batch, copies, seen)]
            else:
                values = [_level(question, batch, code, copies, seen) for code in range(len(levels))]
        sums += _Sums(float(copies.sum()), np.array(values), seen)
    return sums


def _levels(solution: Solution, name: object) -> tuple[Array | None, list[Note]]:
    """Of a column that is a factor; None for a number."""
    design, roles = solution.model.design, solution.model.design.roles
    nodes = [*(factor.node for factor in roles.factors), *roles.formula.offsets]
    known = columns_of(*nodes)
    if not isinstance(name, str) or name not in known:
        listed = f"Those are {examples(known, 10)}" if known else "It has none"
        raise BigGLMMError(f"{name!r} is no column of the model's terms.{suggest(str(name), known)} {listed}.")
    notes = [Note(f"{name} is in a random term too, whose effects are held, and so have no part in this.", True)]
    notes *= name in roles.groups
    if any(factor.node == Column(name) and design.variables.is_categorical(factor) for factor in roles.factors):
        levels = design.levels[design.label(Column(name))]
        if len(levels) > MAX_CONTRASTED or len(levels) * solution.model.coefficient_count > 10 * MAX_CONTRASTED**2:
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
    text = f"The slope leaves out the steps that {examples(stepped)} take in {name}."
    return None, notes + [Note(text, True)] * bool(stepped)


def _variances(solution: Solution, gradients: Floats) -> Floats:
    model, k, count = solution.model, solution.space.k, solution.model.systematic.sum()
    variances = []
    for gradient in gradients:
        (v := np.zeros((len(solution.x), 1)))[model.systematic, 0], own = gradient[:count], gradient[count:]
        variances.append(float(np.vdot(v, solution.covariance_times(v))))
        if own.any() and "between" in solution.details:
            shared = solution.details["spread"][k:, k:] @ own + 2 * v[model.m :, 0] @ solution.details["between"][:, k:]
            variances[-1] += own @ shared
    return np.maximum(variances, 0)


def margins(
    solution: Solution, source: Source, name: str, alpha: float, fitted: bool, executor: Executor
) -> tuple[pd.DataFrame, list[Note]]:
    import pandas as pd

    (levels, notes), z, roles = _levels(solution, name), tables.quantile(alpha), solution.model.design.roles
    predictor = Predictor(solution.for_prediction(), tuple(range(len(solution.model.terms))))
    copies = roles.freq_weights if roles.freq_weights in source.open().names([roles.freq_weights or name]) else None
    selection, where = open_rows(
        solution, source, roles.columns if fitted else predictor.columns + [*filter(None, [copies])]
    )
    question = _Question(predictor, name, levels, selection.types, where, fitted, copies)
    sums = executor.fold(_partition_sums, selection.partitions, executor.share(question), label="Averaging")
    if sums is None or not sums.rows:
        raise BigGLMMError(f"No row of {source.describe()} has all of the model's columns. Check the data.")
    values = (sums.values if levels is None else sums.values[1:] - sums.values[0]) / sums.rows
    estimate, se = values[:, 0], np.sqrt(_variances(solution, values[:, 1:]))
    columns = {"estimate": estimate, "se": se, "lower": estimate - z * se, "upper": estimate + z * se}
    index = pd.Index([name]) if levels is None else pd.Index(levels[1:], name=name)
    return pd.DataFrame(columns, index), [*notes, *sums.seen.notes()]
