"""A term's effects at any levels, fitted or new, and their sums with the main effects of its columns.

Each level is made into an encoded row, so that its variance is found as a prediction's is.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.formula.evaluate import Operand, as_number, evaluate, evaluate_number
from bigglmm.formula.nodes import Column, Node, columns_of
from bigglmm.formula.splines import positions, tensor
from bigglmm.formula.terms import INTERCEPT, RandomTerm, SmoothTerm, Term, term_name
from bigglmm.passes.layout import Place
from bigglmm.results.prediction.combinations import RowCombinations
from bigglmm.results.prediction.encoding import EncodedRows, locate_effects
from bigglmm.results.prediction.labels import code_label, combine_labels
from bigglmm.system.solution import Solution


class EffectEstimates(NamedTuple):
    """Estimates and standard errors by level. `labels` has the levels, as an array for each key column."""

    labels: tuple[Array, ...]
    estimate: Floats
    se: Floats


class _LevelEntries(NamedTuple):
    """For each level, one position in `coef` and the value that multiplies it."""

    columns: Ints
    values: Floats


def _columns_of_term(term: RandomTerm) -> set[str]:
    if isinstance(term, SmoothTerm):
        return set(columns_of(*(factor.node for factor in term.factors)))
    return set(term.key_columns)


def main_effects(solution: Solution, k: int) -> list[int]:
    """Return the numbers of the structures that make up term k's total, which include k itself.

    They are the terms and smooths that use only some or all of its columns, and that have the same slope.
    """
    terms = [structure.term for structure in solution.model.structures]
    columns = _columns_of_term(terms[k])
    return [j for j, term in enumerate(terms) if _columns_of_term(term) <= columns and term.has_effects_of(terms[k])]


def _smooth_entries(solution: Solution, j: int, levels: Mapping[str, Array]) -> Iterator[_LevelEntries]:
    """Yield the entries of the smooth that is structure j: those of its B-splines, and then of its straight lines."""
    model = solution.model
    design = model.design
    smooth = model.smooths[j]
    # The B-splines that are not 0 at each level: their numbers and their values, each as (B-splines, levels).
    given: dict[Node, Operand] = {Column(name): values for name, values in levels.items()}
    covariates = [evaluate_number(margin, given, design.states) for margin in smooth.term.margins]
    margins = list(zip(smooth.splines, covariates, strict=True))
    cells = np.ravel_multi_index([spline.locate(x) for spline, x in margins], [s.intervals for s in smooth.splines])
    basis_numbers = positions(smooth.splines)[:, cells]
    basis_values = tensor([spline.local(x) for spline, x in margins])

    # A factor as `by` chooses each level's curve, and a number multiplies the values.
    by = smooth.term.by
    by_level = np.zeros(len(cells), int)
    if by is not None and smooth.labels:
        codes, words = code_label(evaluate(by.node, given, design.states))
        by_level = design.finders[design.label(by.node)](words)[codes]
    elif by is not None:
        basis_values = basis_values * evaluate_number(by.node, given, design.states)
    has_curve = by_level >= 0

    curve_start = model.spans[j].start + smooth.block_of_level[by_level] * smooth.length
    for numbers, values in zip(basis_numbers, basis_values, strict=True):
        yield _LevelEntries(curve_start + numbers, values * has_curve)
    # The straight lines are fixed coefficients. Their values come from their expansion in the B-splines.
    line_terms = design.parts.smooths[j - len(model.terms)].lines
    for line_term, in_basis in zip(line_terms, smooth.lines.T, strict=False):
        columns = model.positions[np.array(design.parts.terms[line_term])[by_level]]
        yield _LevelEntries(columns, (in_basis[basis_numbers] * basis_values).sum(axis=0) * has_curve)


def _trend_entries(
    solution: Solution, j: int, levels: Mapping[str, Array], *, centred: bool
) -> Iterator[_LevelEntries]:
    """Yield the entry of term j's straight line if that is among the coefficients, as a second-order walk's is."""
    trend = solution.trend(j)
    if trend is None:
        return
    centred_times, slope = trend
    structure = solution.model.structures[j]
    time = Column(structure.term.columns[0])
    centre = as_number(structure.labels[-1], time)[0] - centred_times[0] if centred else 0.0
    values = as_number(levels[time.name], time) - centre
    position = solution.model.n_sparse + int(np.abs(slope).argmax())
    yield _LevelEntries(np.full(len(values), position), values)


def _coefficient_entries(solution: Solution, slope: Term, n_levels: int) -> Iterator[_LevelEntries]:
    """Yield the entry of the coefficient of a structure's slope, if the fixed terms have one."""
    model = solution.model
    for term in model.design.roles.formula.fixed:
        if set(term) == set(slope):
            for position in model.positions[model.design.parts.terms[term_name(term)]]:
                yield _LevelEntries(np.full(n_levels, position), np.ones(n_levels))


def _encode_levels(
    solution: Solution, included: list[int], levels: Mapping[str, Array], n_levels: int, slope: Term
) -> EncodedRows:
    """Return, as a row for each level, the sum of the structures `included`, and of the coefficient of any `slope`."""
    model = solution.model
    terms = [j for j in included if j not in model.smooths]
    # The fixed entries come first, and then one for each random term's effect.
    entries = list(_coefficient_entries(solution, slope, n_levels)) if slope else []
    for j in included:
        if j in model.smooths:
            entries += _smooth_entries(solution, j, levels)
    for j in terms:
        entries += _trend_entries(solution, j, levels, centred=not slope)
    n_fixed = len(entries)

    new_levels = []
    for j in terms:
        codes, distinct = combine_labels([code_label(levels[name]) for name in model.structures[j].term.key_columns])
        (columns,), new = locate_effects(model, j, codes, distinct, first_place=len(entries))
        entries.append(_LevelEntries(columns, np.ones(n_levels)))
        if new is not None:
            new_levels.append(new)

    return EncodedRows(
        # Of a place, only its last column is looked at, which tells whether it lies in the dense part of coef.
        places=[Place(key=0, value=-1, shift=0.0, columns=entry.columns.max(keepdims=True)) for entry in entries],
        n_fixed=n_fixed,
        columns=np.array([entry.columns for entry in entries], np.int32),
        values=np.array([entry.values for entry in entries]),
        new_levels=new_levels,
        key_codes={},
        label_codes={},
        inestimable=np.zeros((model.family.n_predictors, n_levels), bool),
    )


def effects_at_levels(solution: Solution, k: int, labels: tuple[Array, ...], *, total: bool = False) -> EffectEstimates:
    """Return term k's effects at some levels, which may be new ones. With `total` its main effects are added.

    The total of a slope also has the coefficient of its covariate, and so is each level's whole slope.
    """
    term = solution.model.structures[k].term
    levels = dict(zip(term.key_columns, labels, strict=True))
    included = main_effects(solution, k) if total else [k]
    encoded = _encode_levels(solution, included, levels, len(labels[0]), term.slope if total else INTERCEPT)
    moments = RowCombinations(solution).moments(encoded, encoded.values)
    return EffectEstimates(labels, moments.estimate, np.sqrt(np.maximum(moments.variance, 0)))
