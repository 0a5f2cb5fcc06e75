"""What a formula leaves open and its rows decide. The choices stay with the formula, and are never made twice."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bigglmm.covariance import STRUCTURES, packing
from bigglmm.covariance.clock import as_times
from bigglmm.design.design import Design
from bigglmm.design.tally import Tally
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError
from bigglmm.formula import Formula, parse
from bigglmm.formula.nodes import Column, columns_of
from bigglmm.formula.terms import Choices, SmoothTerm
from bigglmm.values import dates

Choice = tuple[str, dict[str, Any]]
"""The name of a term, and the options that were chosen for it."""


def choose(roles: Roles, choices: Choices) -> Roles:
    """Return the roles with these options added to those that their terms have already."""
    if not choices:
        return roles
    chosen = dict(roles.formula.chosen)
    for name, options in choices.items():
        chosen[name] = {**chosen.get(name, {}), **options}
    return replace(roles, formula=parse(roles.formula.text, STRUCTURES, chosen))


def settle_readings(design: Design, tally: Tally) -> Design:
    """Return the design with the choice of how a new fit reads its packed times and its ordered factors."""
    _refuse_smooths_of_packed_dates(design.roles.formula, tally)
    choices = dict([*_packed_times(design), *_ordered_factors(design, tally)])
    return replace(design, roles=choose(design.roles, choices))


def _packed_times(design: Design) -> Iterator[Choice]:
    """Yield the form of each temporal term whose times are dates packed into numbers, as 202012 before 202101."""
    for term in design.roles.formula.random:
        for name, part in term.named_parts.items():
            if not part.is_temporal:
                continue
            column = part.columns[0]
            times = as_times(design.levels[design.label(Column(column))])
            form = packing.form_of(column, times, part.options.get("step"))
            if form is None:
                continue
            if packing.leaps(form) and term.kind.fixed_terms(term):
                raise BigGLMMError(
                    f"The time {column!r} looks like {form}, which leaps, so it cannot be the straight line of {name}. "
                    f'Give it as dates, for months or days by Source(..., dtype={{"{column}": "date"}}), or number '
                    "the periods in one run. With step=1 they are plain numbers."
                )
            yield name, {"packed": form}


def _refuse_smooths_of_packed_dates(formula: Formula, tally: Tally) -> None:
    """Refuse a smooth of dates that are packed into numbers, if those leap at the end of a month or a year."""
    for smooth in formula.smooths:
        for margin in smooth.margins:
            covariate = margin.arguments[0]
            name = covariate.text
            if isinstance(covariate, Column) and name in tally.packed and dates.packed_dates_leap(*tally.packed[name]):
                raise BigGLMMError(
                    f"{name!r} looks like dates packed into numbers, whose leaps would distort {smooth.name}. Give "
                    f'Source(..., dtype={{"{name}": "date"}}), or if they are plain numbers smooth 1 * {name}.'
                )


def _has_shared_curve(formula: Formula, smooth: SmoothTerm) -> bool:
    """Tell whether other terms give the smooth's covariates an effect that all the levels of its `by` share."""
    covariates = set(columns_of(*smooth.margins))
    columns_by_term = [columns_of(*(factor.node for factor in term)) for term in formula.fixed]
    columns_by_term += [columns_of(*other.margins) for other in formula.smooths if other.by is None]
    shared_structures = (term for term in formula.random if not term.kind.independent and not term.slope)
    columns_by_term += [list(term.key_columns) for term in shared_structures]
    by_columns = set(columns_of(smooth.by.node if smooth.by else None))
    shared = {name for columns in columns_by_term if by_columns.isdisjoint(columns) for name in columns}
    return covariates <= shared


def _ordered_factors(design: Design, tally: Tally) -> Iterator[Choice]:
    """Yield the smooths by an ordered factor whose curves are, as in mgcv, differences from the first level's.

    Without a shared curve there is nothing to differ from, and the first level keeps a curve like the others.
    """
    formula = design.roles.formula
    ordered = {name for name, _ in tally.orders}
    for smooth in formula.smooths:
        by = smooth.by
        if by is None or by.categorical or by.name not in ordered or not design.variables.is_categorical(by):
            continue
        if len(design.levels[design.label(by.node)]) > 1 and _has_shared_curve(formula, smooth):
            yield smooth.name, {"ordered": True}
