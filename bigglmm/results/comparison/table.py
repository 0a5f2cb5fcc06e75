"""The table that compares fits: that of `bigglmm.compare`, and a pipeline's."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.analysis import AicUnderstatesField
from bigglmm.fitting.refinement import has_reml_likelihood
from bigglmm.results.comparison.common_likelihood import with_common_likelihood
from bigglmm.results.comparison.likelihood_ratio import NO_TEST, NestedTest, nested_test
from bigglmm.results.comparison.likelihoods import likelihood_method
from bigglmm.results.comparison.obstacles import check_comparable, obstacle, obstacle_in_models
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.solution import Solution

ComparisonColumns = dict[str, list[str | float]]


class SideBySide(NamedTuple):
    """A pipeline's fits compared, as plain values.

    groups: the names of fits whose likelihoods can be compared. remarks: which were refitted, and why some stand apart.
    """

    table: ComparisonColumns
    groups: list[list[str]]
    remarks: list[str]


class InformationCriteria(NamedTuple):
    aic: float
    bic: float


def information_criteria(solution: Solution) -> InformationCriteria:
    """Return Akaike's and Schwarz's criteria."""
    aic = 2 * solution.df - 2 * solution.llf
    bic = float(np.log(solution.nobs)) * solution.df - 2 * solution.llf
    return InformationCriteria(aic, bic)


def _likelihood_title(solution: Solution) -> str:
    """Return the name of the likelihood that a fit's `llf` is."""
    name = likelihood_method(solution).name
    return f"{name}, REML" if has_reml_likelihood(solution) else name


def _row(solution: Solution, test: NestedTest) -> dict[str, str | float]:
    """Return a fit's row of the table, by the names of the columns."""
    criteria = information_criteria(solution)
    return {
        "formula": solution.model.design.roles.formula.text,
        "family": solution.model.family.title,
        "method": _likelihood_title(solution),
        "nobs": solution.nobs,
        "df": solution.df,
        "llf": solution.llf,
        "aic": criteria.aic,
        "bic": criteria.bic,
        "lr": test.statistic,
        "lr_df": test.df,
        "pvalue": test.pvalue,
    }


def _cautions(solution: Solution) -> list[Finding]:
    """Return what makes a fit's row of the table doubtful."""
    notes: list[Finding] = []
    field = solution.estimation.term_without_maximum
    if field is not None:
        notes.append(AicUnderstatesField(solution.model.design.roles.formula.text, field))
    if not solution.converged:
        notes += solution.notes[:1]  # the first of its notes says so
    return notes


def _tabulate(
    fits: Sequence[FittedModel], tested_against: Sequence[FittedModel | None]
) -> tuple[ComparisonColumns, list[Finding]]:
    """Return a row for each fit, with its test against the one beside it in `tested_against`, and the warnings."""
    rows = []
    notes: list[Finding] = []
    for fit, other in zip(fits, tested_against, strict=True):
        test, about_test = (NO_TEST, []) if other is None else nested_test(other, fit)
        rows.append(_row(fit.solution, test))
        notes += about_test + _cautions(fit.solution)
    return {name: [row[name] for row in rows] for name in rows[0]}, notes


def compare(fits: Sequence[FittedModel]) -> tuple[ComparisonColumns, list[Finding]]:
    """Give the fits a common likelihood, and test each against the one before it. Refuse if they can have none."""
    check_comparable(fits)
    common = with_common_likelihood(fits, [f"Fit {number}" for number in range(1, len(fits) + 1)])
    return _tabulate(common, [None, *common[:-1]])


def _obstacle_to_joining(fit: FittedModel, group: Sequence[FittedModel]) -> str | None:
    """Say why a fit cannot be compared with a group of fits that have the same rows, or return None if it can."""
    first, *others = group
    reason = obstacle(first, fit)
    for other in others:
        reason = reason or obstacle_in_models(other.solution, fit.solution)
    return reason


def _comparable_groups(fits: Mapping[str, FittedModel]) -> tuple[list[list[str]], list[str]]:
    """Sort the names of fits into groups that can be compared, and return those with the reasons for the parting."""
    groups: list[list[str]] = []
    remarks = []
    for name, fit in fits.items():
        family = fit.solution.model.family
        if not family.has_likelihood:
            remarks.append(f"{name} has no likelihood, and so no AIC: its family is {family.name}.")
            continue
        reasons = [_obstacle_to_joining(fit, [fits[member] for member in group]) for group in groups]
        if None in reasons:
            groups[reasons.index(None)].append(name)
            continue
        if groups:
            remarks.append(f"{name} cannot be compared with {groups[0][0]}: {reasons[0]}.")
        groups.append([name])
    return groups, remarks


def side_by_side(fits: Mapping[str, FittedModel], superseded: Collection[str] = ()) -> SideBySide:
    """Compare those of some fits that can be compared, and never refuse.

    `superseded` names the fits that were refined. They keep their rows, and their refinements are compared.
    """
    # Within each group, the fits get a common likelihood, and each is tested against the one before it.
    groups, remarks = _comparable_groups({name: fit for name, fit in fits.items() if name not in superseded})
    shown = dict(fits)
    tested_against: dict[str, FittedModel] = {}
    compared_groups = []
    for group in groups:
        if len(group) == 1:
            continue
        try:
            common = with_common_likelihood([fits[name] for name in group], group)
        except BigGLMMError as error:
            remarks.append(f"{', '.join(group)} have no likelihood in common. {error}")
            continue
        for name, fit in zip(group, common, strict=True):
            shown[name] = fit
            if fit.solution.model is not fits[name].solution.model:
                title = _likelihood_title(fit.solution)
                remarks.append(f"For this table, {name} was fitted again by maximum likelihood ({title}).")
        tested_against.update(zip(group[1:], common[:-1], strict=True))
        compared_groups.append(group)
    table, _ = _tabulate(list(shown.values()), [tested_against.get(name) for name in shown])
    return SideBySide({"model": list(shown), **table}, compared_groups, remarks)
