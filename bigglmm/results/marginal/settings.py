"""The values at which a reference grid holds a model's columns: those that the user gives, or the fitted rows'."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats
from bigglmm.design.design import Design
from bigglmm.design.scan import Accounting
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.formula.evaluate import as_number, evaluate_number
from bigglmm.formula.expressions import read_date
from bigglmm.formula.nodes import Column, Node, columns_of, stateless_parts
from bigglmm.formula.terms import Factor
from bigglmm.limits import MAX_MEANS
from bigglmm.results.marginal.reference_grid import (
    as_dates,
    categorical_factors,
    factor_named,
    fixed_factors,
    levels_of,
)
from bigglmm.system.solution import Solution
from bigglmm.values.dates import DATE
from bigglmm.values.labels import spell, spell_one

_ROUND_STEPS = (1, 2, 5, 10)  # times a power of ten


class GridSettings(NamedTuple):
    """numbers: the values of some columns of numbers or dates. levels: flags for the levels of some factors."""

    numbers: dict[str, Array]
    levels: dict[Node, Bools]


def accounting_with(key: str, solution: Solution, origin: Origin, data: object, purpose: str) -> Accounting:
    """Return the fit's accounting. A fit that was stored without this key of it reads its rows again."""
    design = solution.model.design
    if key in solution.accounting or not columns_of(*design.variables.covariates, *design.roles.formula.offsets):
        return solution.accounting
    with origin.executor() as executor:
        return reopen(solution, origin.rows(data, purpose), origin.control, executor).dataset.accounting


def column_ranges(solution: Solution, origin: Origin, data: object, purpose: str) -> dict[str, tuple[float, float]]:
    """Return the least and the greatest fitted value of each column of numbers that a term uses as a number."""
    ranges = accounting_with("ranges", solution, origin, data, purpose).get("ranges", ())
    return {name: (low, high) for name, low, high in ranges}


def finite_range(ranges: Mapping[str, tuple[float, float]], name: str) -> tuple[float, float]:
    """Return the range that a column's grid is to span. A cap in the formula lets a column have infinite values."""
    if name not in ranges:
        raise BigGLMMError(f"The model has {name} only in bands. Use relativities(), or give values with at=.")
    if not np.isfinite(ranges[name]).all():
        raise BigGLMMError(f"{name} has infinite values, so no grid spans it. Give its values with at=.")
    return ranges[name]


def number_columns(design: Design) -> list[str]:
    """Return the columns of numbers or dates that the fixed terms, smooths and offsets use, and that have no levels."""
    names = columns_of(*(factor.node for factor in fixed_factors(design)), *design.roles.formula.offsets)
    with_levels = {factor.node for factor in categorical_factors(design)}
    kinds = design.variables.kinds
    return [name for name in names if kinds[name] in ("number", "date") and Column(name) not in with_levels]


def as_column(design: Design, name: str, numbers: Floats) -> Array:
    """Return numbers as the column `name` has them, which for dates are days since 1970."""
    return as_dates(numbers) if design.variables.kinds[name] == "date" else numbers


def _as_list(given: object) -> list[Any]:
    if isinstance(given, np.ndarray) and not given.ndim:
        return [given[()]]
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]


def _read_one_date(value: object) -> np.datetime64 | None:
    """Return text or a date as a datetime64, or None if it is no date. One with a time zone is taken to UTC."""
    if isinstance(value, str):
        return read_date(value)
    if not isinstance(value, datetime.date | np.datetime64) or value != value:
        return None
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def read_values(given: object, name: str, argument: str, *, are_dates: bool) -> Array:
    """Return the one or several values that an argument gives for `name`, as floats or as dates."""
    values = _as_list(given)
    if not 0 < len(values) <= MAX_MEANS:
        raise BigGLMMError(f"{argument} must give from 1 to {MAX_MEANS:,} values of {name}, not {len(values):,}.")
    if are_dates:
        dates = [_read_one_date(value) for value in values]
        wrong = [value for value, date in zip(values, dates, strict=True) if date is None]
        if wrong:
            raise BigGLMMError(f'{argument} must give dates for {name}, as "2020-01-31", not {wrong[0]!r}.')
        return np.array(dates, DATE)
    wrong = [value for value in values if not (isinstance(value, Real) and math.isfinite(value))]
    if wrong:
        raise BigGLMMError(f"{argument} must give finite numbers for {name}, not {wrong[0]!r}.")
    return np.array(values, float)


def read_column_values(design: Design, given: object, name: str, argument: str) -> Array:
    """Return the values that an argument gives for a column. Those at which a term is undefined are refused."""
    values = read_values(given, name, argument, are_dates=design.variables.kinds[name] == "date")
    numeric = [factor.node for factor in fixed_factors(design) if not design.variables.is_categorical(factor)]
    for node in (*numeric, *design.roles.formula.offsets):
        for part in stateless_parts(node):
            if columns_of(part) != [name]:
                continue
            is_undefined = ~np.isfinite(evaluate_number(part, {Column(name): values}, {}))
            if is_undefined.any():
                value = spell_one(values[is_undefined][0])
                raise BigGLMMError(f"{part.text} is undefined at {name} = {value}, which {argument} gives. Change it.")
    return values


def _read_levels(design: Design, given: object, factor: Factor, argument: str) -> Bools:
    """Return flags for those of a factor's levels that an argument gives."""
    known = spell(levels_of(design, factor.node))
    words = [spell_one(value) for value in _as_list(given)]
    if not words or not set(words) <= set(known):
        raise BigGLMMError(
            f"{argument} gives {given!r} for {factor.name}, whose levels are {examples(known, 10)}. Choose among them."
        )
    return np.isin(known, words)


def read_settings(design: Design, given: object, argument: str) -> GridSettings:
    """Return what an argument such as at={"age": 50, "sex": "f"} sets. None sets nothing."""
    settings = GridSettings({}, {})
    if given is None:
        return settings
    if not isinstance(given, Mapping):
        raise BigGLMMError(f'{argument} must give values by their columns, as {{"age": 50}}, not {given!r}.')
    numbers = number_columns(design)
    for name, values in given.items():
        factor = factor_named(design, name)
        if factor is not None:
            settings.levels[factor.node] = _read_levels(design, values, factor, argument)
        elif name in numbers:
            settings.numbers[name] = read_column_values(design, values, name, argument)
        else:
            known = [*numbers, *(factor.name for factor in categorical_factors(design))]
            raise BigGLMMError(
                f"{argument} names {name!r}, which the fixed terms do not use.{suggest(str(name), known)} "
                f"They use {examples(known, 10) or 'no column'}."
            )
    return settings


def round_grid(low: float, high: float, most_steps: int) -> Floats:
    """Return round numbers at even steps between low and high. Ends that are whole numbers are among them."""
    if low == high:
        return np.array([low])
    least_step = (high - low) / most_steps
    exponent = math.floor(math.log10(least_step))
    step = next(factor * 10.0**exponent for factor in _ROUND_STEPS if factor * 10.0**exponent >= least_step)
    are_ends_whole = float(low).is_integer() and float(high).is_integer()
    if are_ends_whole:
        step = max(step, 1.0)
    multiples = np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    grid = np.round(multiples * step, max(-exponent, 0))
    return np.union1d(grid, [low, high]) if are_ends_whole else grid


def as_numbers(values: Array) -> Floats:
    """Return numbers as they are, and dates as days since 1970."""
    return as_number(values, Column(""))
