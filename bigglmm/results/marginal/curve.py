"""`Fit.curve`: what a smooth, or all the terms that use one number, add to the linear predictor."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats
from bigglmm.design.design import Design
from bigglmm.design.smooths import centred
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.findings import Finding
from bigglmm.findings.analysis import BeyondFittedRange, InestimableCurve
from bigglmm.fitting.reopening import Origin
from bigglmm.formula.nodes import Apply, Column, columns_of
from bigglmm.formula.splines import tensor
from bigglmm.formula.terms import Factor, Term, term_name
from bigglmm.inference.curves import FittedCurve, curves
from bigglmm.limits import MAX_MEANS
from bigglmm.results.marginal.grid_rows import estimates, grid_rows, interval_columns
from bigglmm.results.marginal.means import column_means, index_of, title_of
from bigglmm.results.marginal.reference_grid import ReferenceGrid, as_dates, factor_named, levels_of
from bigglmm.results.marginal.settings import (
    as_column,
    as_numbers,
    column_ranges,
    finite_range,
    number_columns,
    read_column_values,
    read_values,
)
from bigglmm.results.tables.smooths import student_of_curve
from bigglmm.system.parameter_space import same_term
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_CURVE_POINTS = 100  # by default, as mgcv plots them
_SURFACE_POINTS = 30  # along each covariate
_ROUNDING = 1e-9  # of a range, by which a value may pass its end and count as inside


class FixedTerm(NamedTuple):
    """A fixed term or a smooth of one linear predictor.

    names: those under which `grid_rows` finds its parts. factors: what it multiplies; a smooth's are its covariates.
    """

    names: tuple[str, ...]
    factors: Term


def terms_of_predictor(design: Design, predictor: int) -> list[FixedTerm]:
    """Return the fixed terms and the smooths of a linear predictor.

    A smooth's straight lines are among the fixed terms, and their names are also among the smooth's `names`.
    """
    if predictor:
        further = design.roles.further[predictor - 1]
        return [FixedTerm((further.prefix + term_name(term),), term) for term in further.terms]
    terms = [FixedTerm((term_name(term),), term) for term in design.roles.formula.fixed]
    return terms + [
        FixedTerm((smooth.term.name, *smooth.lines), smooth.term.factors) for smooth in design.parts.smooths
    ]


class _CurveTable(NamedTuple):
    """A curve's table.

    labels: by name, each point's value of a covariate or level of a factor.
    columns: `estimate`, `se`, `lower` and `upper`. extrapolated: the covariates that go beyond their fitted ranges.
    """

    labels: dict[str, Array]
    columns: dict[str, Floats]
    extrapolated: list[str]


def is_beyond(values: Floats, low: float, high: float) -> bool:
    """Tell whether any of some values lies outside a range."""
    slack = _ROUNDING * (high - low) if np.isfinite(high - low) else 0.0
    return bool(values.min() < low - slack or values.max() > high + slack)


def _by_covariate(given: object, names: Sequence[str], argument: str) -> dict[str, object]:
    """Return what an argument gives for each of a curve's covariates. With only one, it need not name it."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) and len(names) == 1:
        return {names[0]: given}
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        example = ", ".join(f'"{name}": ...' for name in names)
        raise BigGLMMError(f"{argument} must give values by this curve's covariates, as {{{example}}}.")
    return dict(given)


def _check_one_reference(values: Array, name: str) -> None:
    if len(values) != 1:
        raise BigGLMMError(f"reference must be one value of {name}, and is {len(values)}.")


def _check_size(n_points: int) -> None:
    if n_points > MAX_MEANS:
        raise BigGLMMError(f"These are {n_points:,} points, and the limit is {MAX_MEANS:,}. Give fewer with at=.")


# A smooth, by its name.


def _is_of_dates(design: Design, margin: Apply) -> bool:
    covariate = margin.arguments[0]
    return isinstance(covariate, Column) and design.variables.kinds[covariate.name] == "date"


def _basis_at(design: Design, curve: FittedCurve, points: Sequence[Array]) -> Floats:
    """Return a curve's B-splines at some points, as (B-splines, points). `points` has each covariate's values."""
    by_margin = []
    for margin, spline, values in zip(curve.smooth.term.margins, curve.smooth.splines, points, strict=True):
        by_margin.append(spline.dense(centred(as_numbers(values), **design.states[margin].learned)).T)
    return tensor(by_margin)


def _smooth_table(solution: Solution, curve: FittedCurve, at: object, reference: object, alpha: float) -> _CurveTable:
    """Return one curve or surface of a smooth. One that multiplies a number is given where that is 1."""
    design = solution.model.design
    margins = curve.smooth.term.margins
    names = [margin.arguments[0].text for margin in margins]
    given = _by_covariate(at, names, "at")
    references = _by_covariate(reference, names, "reference")
    if references and len(references) < len(names):
        raise BigGLMMError(f"reference must give a value for each of {examples(names)}.")

    # Each covariate takes the values that were given, or else an even grid over its fitted range.
    axes = []
    reference_point = []
    extrapolated = []
    for name, margin, centred_range in zip(names, margins, curve.ranges, strict=True):
        learned = design.states[margin].learned
        low, high = centred_range + learned["centre"]
        are_dates = _is_of_dates(design, margin)
        if name in given:
            axes.append(read_values(given[name], name, "at", are_dates=are_dates))
        else:
            even = np.linspace(low, high, _CURVE_POINTS if len(names) == 1 else _SURFACE_POINTS)
            axes.append(as_dates(even) if are_dates else even)
        used = axes[-1]
        if references:
            reference_point.append(read_values(references[name], name, "reference", are_dates=are_dates))
            _check_one_reference(reference_point[-1], name)
            used = np.append(used, reference_point[-1])
        if learned["period"] is None and is_beyond(as_numbers(used), low, high):
            extrapolated.append(name)

    _check_size(math.prod(map(len, axes)))
    # The curve is evaluated at every combination of those values, less its value at any reference.
    points = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    basis = _basis_at(design, curve, points)
    if references:
        basis = basis - _basis_at(design, curve, reference_point)
    estimate = curve.coefficients @ basis
    se = np.sqrt(np.maximum(np.einsum("ai,ai->i", basis, curve.covariance @ basis), 0))
    half_width = np.where(se > 0, student_of_curve(solution, curve, basis).half_width(alpha), 0)
    columns = {"estimate": estimate, "se": se, "lower": estimate - half_width, "upper": estimate + half_width}
    return _CurveTable(dict(zip(names, points, strict=True)), columns, extrapolated)


def _smooth_tables(
    solution: Solution, named: list[FittedCurve], at: object, reference: object, alpha: float
) -> _CurveTable:
    """Return some curves of one smooth, one after the other. If a factor gives each its own, it labels them."""
    design = solution.model.design
    smooth = named[0].smooth
    tables = [_smooth_table(solution, curve, at, reference, alpha) for curve in named]
    labels = {name: np.concatenate([table.labels[name] for table in tables]) for name in tables[0].labels}
    by = smooth.term.by
    if by is not None and design.variables.is_categorical(by):
        level_of_curve = dict(zip(smooth.block_of_level.tolist(), levels_of(design, by.node), strict=True))
        levels = np.array([level_of_curve[smooth.curves.index(curve.name)] for curve in named])
        labels[title_of(by)] = np.repeat(levels, [len(table.columns["se"]) for table in tables])
    columns = {name: np.concatenate([table.columns[name] for table in tables]) for name in tables[0].columns}
    return _CurveTable(labels, columns, list(dict.fromkeys(name for table in tables for name in table.extrapolated)))


# All the terms of a column.


def _terms_using(design: Design, column: str, predictor: int) -> list[FixedTerm]:
    terms = terms_of_predictor(design, predictor)
    return [term for term in terms if column in columns_of(*(factor.node for factor in term.factors))]


def _only_smooth(solution: Solution, column: str) -> list[FittedCurve]:
    """Return the curves of a smooth of just this column, if no other term uses the column; and otherwise none."""
    design = solution.model.design
    names = {name for term in _terms_using(design, column, 0) for name in term.names}
    for smooth in design.parts.smooths:
        covariates = [margin.arguments[0] for margin in smooth.term.margins]
        if covariates == [Column(column)] and names == {smooth.term.name, *smooth.lines}:
            return [curve for curve in curves(solution) if curve.smooth.name == smooth.term.name]
    return []


def _find_column(design: Design, name: str) -> tuple[str, int]:
    """Return the column of numbers that a name stands for, and the number of the predictor whose terms are meant."""
    numbers = number_columns(design)
    prefixes = ["", *(further.prefix for further in design.roles.further)]
    for predictor, prefix in enumerate(prefixes):
        for term in terms_of_predictor(design, predictor):
            for factor in term.factors:
                columns = [column for column in columns_of(factor.node) if column in numbers]
                for column in columns:
                    if name == prefix + column or (len(columns) == 1 and same_term(name, prefix + factor.name)):
                        return column, predictor

    if factor_named(design, name) is not None:
        raise BigGLMMError(f"{name!r} is a factor, which has no curve. For its levels use means({name!r}).")
    known = [smooth.name for smooth in design.roles.formula.smooths]
    for predictor, prefix in enumerate(prefixes):
        known += [prefix + column for column in numbers if _terms_using(design, column, predictor)]
    remedy = f"Name one of {examples(known, 10)}." if known else "The model has none."
    raise BigGLMMError(f"{name!r} is no smooth, and no number of the fixed terms.{suggest(name, known)} {remedy}")


def _interacting_factors(design: Design, terms: Sequence[FixedTerm], column: str) -> list[Factor]:
    """Return the factors that some terms multiply a column by, each of whose levels has a curve."""
    factors = {
        factor.node: factor
        for term in terms
        for factor in term.factors
        if design.variables.is_categorical(factor) and column not in columns_of(factor.node)
    }
    return list(factors.values())


def _column_table(
    solution: Solution, origin: Origin, name: str, at: object, reference: object, alpha: float, data: object
) -> _CurveTable:
    """Return the sum of the terms that use a column. The other numbers in them are at their means."""
    design = solution.model.design
    column, predictor = _find_column(design, name)
    given = _by_covariate(at, [column], "at")
    references = _by_covariate(reference, [column], "reference")
    # The column takes the given values or an even grid, and then any reference.
    if given:
        values = read_column_values(design, given[column], column, "at")
    else:
        ranges = column_ranges(solution, origin, data, "a curve without at=")
        values = as_column(design, column, np.linspace(*finite_range(ranges, column), _CURVE_POINTS))
    n_values = len(values)
    if references:
        reference_value = read_column_values(design, references[column], column, "reference")
        _check_one_reference(reference_value, column)
        values = np.append(values, reference_value)

    # There is a curve for each combination of the levels of the factors that the column interacts with.
    terms = _terms_using(design, column, predictor)
    factors = _interacting_factors(design, terms, column)
    n_curves = math.prod(len(levels_of(design, factor.node)) for factor in factors)
    _check_size(n_curves * n_values)
    others = set(columns_of(*(factor.node for term in terms for factor in term.factors))) - {column}
    means = column_means(solution, origin, data, "curve") if others & set(number_columns(design)) else {}
    kept = [*(factor.node for factor in reversed(factors)), Column(column)]
    grid = ReferenceGrid(design, kept, means, numbers={column: values})

    # The reference is the last value of each curve.
    results = np.arange(grid.n_results).reshape(n_curves, len(values))
    shown = results[:, :n_values].ravel()
    identity = sparse.identity(grid.n_results, format="csr")
    weights = identity[shown]
    if references:
        weights = weights - identity[np.repeat(results[:, -1], n_values)]
    rows = grid_rows(solution, grid, predictor, {part for term in terms for part in term.names}).combined(weights)

    labels = {column: grid.values_of(Column(column))[shown]}
    labels |= {title_of(factor): grid.values_of(factor.node)[shown] for factor in factors}
    columns = interval_columns(solution, rows, estimates(solution, rows), alpha)
    return _CurveTable(labels, columns, extrapolated_columns(solution, {column: values}))


def extrapolated_columns(solution: Solution, values: Mapping[str, Array]) -> list[str]:
    """Return the columns that have some of these values beyond their fitted ranges, where the fit holds those."""
    ranges = solution.accounting.get("ranges", ())
    return [name for name, low, high in ranges if name in values and is_beyond(as_numbers(values[name]), low, high)]


def curve_table(
    solution: Solution, origin: Origin, name: str, at: object, reference: object, alpha: float, data: object
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the table of `Fit.curve`, and any warnings about it."""
    import pandas as pd

    named = [curve for curve in curves(solution) if same_term(curve.name, name) or same_term(curve.smooth.name, name)]
    named = named or _only_smooth(solution, name)
    if named:
        table = _smooth_tables(solution, named, at, reference, alpha)
    else:
        table = _column_table(solution, origin, name, at, reference, alpha, data)

    notes: list[Finding] = [BeyondFittedRange(column) for column in table.extrapolated]
    n_unknown = int(np.isnan(table.columns["estimate"]).sum())
    if n_unknown:
        notes.append(InestimableCurve(n_unknown))
    return pd.DataFrame(table.columns, index_of(list(table.labels.values()), list(table.labels))), notes
