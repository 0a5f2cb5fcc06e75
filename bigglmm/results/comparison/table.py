"""Comparing fits by their likelihoods."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import (
    LAPLACE,
)
from bigglmm.findings import Finding
from bigglmm.findings.analysis import (
    AicUnderstatesField,
    LargerModelFitsWorse,
    NestingUndecided,
    NoTestWithClusters,
    RowsNeededForTest,
)
from bigglmm.fitting.refinement import has_reml_likelihood, refit
from bigglmm.results.comparison import common_likelihood as likelihoods
from bigglmm.results.comparison import nesting
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.solution import Solution

COLUMNS = ("formula", "family", "method", "nobs", "df", "llf", "aic", "bic", "lr", "lr_df", "pvalue")
_NONE = (np.nan, np.nan, np.nan)

Table = dict[str, list[str | float]]


class SideBySide(NamedTuple):
    """A pipeline's fits compared, as plain values.

    groups: the names of fits whose likelihoods can be compared. remarks: which were refitted, and why some stand apart.
    """

    table: Table
    groups: list[list[str]]
    remarks: list[str]


def _p_value(statistic: float, df: int, edges: int) -> float:
    """Refer a likelihood ratio to the chi-square mixture of Self and Liang (1987). edges: parameters on a boundary."""
    from scipy.special import chdtrc

    edges = min(edges, df)
    tails = [float(chdtrc(df - j, statistic)) if df > j else float(statistic < 1e-7) for j in range(edges + 1)]
    return sum(math.comb(edges, j) * tail for j, tail in enumerate(tails)) / 2**edges


def _test(small: Solution, large: Solution, edges: int) -> tuple[float, float, float]:
    """Test by F between GLMs with a dispersion, and else by the likelihood ratio."""
    from scipy.special import fdtrc

    statistic, df = max(2 * (large.llf - small.llf), 0.0), large.df - small.df
    before, after = likelihoods.deviance(small), likelihoods.deviance(large)
    if before is not None and after is not None:
        ratio = max(before - after, 0) / df / large.dispersion
        return statistic, df, float(fdtrc(df, large.residuals.df, ratio))
    return statistic, df, _p_value(statistic / (large.residuals.understatement or 1.0), df, edges)


def _test_at_pearsons(small: FittedModel, large: FittedModel, edges: int) -> tuple[float, float, float]:
    """Test further random terms with both fits at the smaller one's Pearson dispersion.

    A likelihood whose dispersion is too small takes the surplus of spread for random effects, and no factor on its
    ratio undoes that.
    """
    heights = []
    for solution, origin in (small, large):
        held = likelihoods.holding_family(origin, small.solution, small.solution.dispersion)
        method = likelihoods.method_of(solution)
        heights.append(refit(solution, held, method if method.has_likelihood else LAPLACE, reml=False).llf)
    statistic, df = max(2 * (heights[1] - heights[0]), 0.0), large.solution.df - small.solution.df
    return statistic, df, _p_value(statistic, df, edges)


def _against(a: FittedModel, b: FittedModel, notes: list[Finding]) -> tuple[float, float, float]:
    """Give the statistic, its degrees of freedom and its p-value, if one fit lies within the other."""
    small, large = sorted((a, b), key=lambda fit: fit.solution.df)
    inner, outer = small.solution, large.solution
    within, around = (solution.model.design.roles.formula.text for solution in (inner, outer))
    spans = nesting.Spans(small, large)
    edges = nesting.edges(inner, outer, spans)
    if edges is None:
        if spans.undecided:
            notes.append(NestingUndecided(within, around))
        return _NONE
    if any(solution.model.design.roles.cluster is not None for solution in (inner, outer)):
        notes.append(NoTestWithClusters())
        return _NONE

    same_family = inner.model.family.title == outer.model.family.title
    has_heavy_tails = (
        outer.residuals.understatement is not None and edges > 0 and bool(outer.model.structures) and same_family
    )
    if has_heavy_tails and any(fit.origin.source is None for fit in (small, large)):
        notes.append(RowsNeededForTest(within))
        return _NONE
    if has_heavy_tails:
        return _test_at_pearsons(small, large, edges)

    slack = 0.01 + 3 * sum(solution.estimation.llf_se or 0.0 for solution in (inner, outer))
    if inner.llf > outer.llf + slack and likelihoods.deviance(outer) is None:
        notes.append(LargerModelFitsWorse(within, around))
        return _NONE
    return _test(inner, outer, edges)


def _title(solution: Solution) -> str:
    """Name the likelihood that a fit's `llf` is."""
    return likelihoods.method_of(solution).name + (", REML" if has_reml_likelihood(solution) else "")


def _tabulate(fits: Sequence[FittedModel], against: Sequence[FittedModel | None]) -> tuple[Table, list[Finding]]:
    """Give a row for each fit, with its test against the fit beside it in `against` if one lies within the other."""
    rows, notes = [], list[Finding]()
    for fit, other in zip(fits, against, strict=True):
        solution, formula = fit.solution, fit.solution.model.design.roles.formula.text
        test = _NONE if other is None else _against(other, fit, notes)
        if solution.estimation.term_without_maximum is not None:
            notes.append(AicUnderstatesField(formula, solution.estimation.term_without_maximum))
        if not solution.converged:
            notes += solution.notes[:1]
        names = formula, solution.model.family.title, _title(solution)
        rows.append((*names, solution.nobs, solution.df, solution.llf, *information_criteria(solution), *test))
    return dict(zip(COLUMNS, map(list, zip(*rows, strict=True)), strict=True)), notes


def check_comparable(fits: Sequence[FittedModel]) -> None:
    """Refuse fits whose likelihoods no refit could make comparable."""
    for j, (solution, _) in enumerate(fits, 1):
        family = solution.model.family
        if not family.has_likelihood:
            raise BigGLMMError(f"Fit {j} ({family.name}) has no likelihood to compare. Use a family that has one.")
    for (i, first), (j, second) in combinations(enumerate(fits, 1), 2):
        if i == 1:
            reason = likelihoods.obstacle(first, second)
        else:  # both have the rows of the first fit
            reason = likelihoods.mismatch(first.solution, second.solution)
        if reason:
            raise BigGLMMError(f"Fits {i} and {j} cannot be compared: {reason}.")


def compare(fits: Sequence[FittedModel]) -> tuple[Table, list[Finding]]:
    """Give the fits a common likelihood, and test each against the one before it. Refuses if they can have none."""
    check_comparable(fits)
    common = likelihoods.in_common(fits, [f"Fit {j}" for j in range(1, len(fits) + 1)])
    return _tabulate(common, [None, *common[:-1]])


def _of_the_same_rows(fits: Mapping[str, FittedModel], remarks: list[str]) -> list[list[str]]:
    """Sort the names of fits into groups within which nothing stands in the way of a comparison."""
    groups: list[list[str]] = []
    for name, fit in fits.items():
        if not fit.solution.model.family.has_likelihood:
            remarks.append(f"{name} has no likelihood, and so no AIC: its family is {fit.solution.model.family.name}.")
            continue
        reasons = []
        for first, *others in groups:
            mismatches = (likelihoods.mismatch(fits[other].solution, fit.solution) for other in others)
            reasons.append(likelihoods.obstacle(fits[first], fit) or next(filter(None, mismatches), None))
        if None in reasons:
            groups[reasons.index(None)].append(name)
            continue
        if reasons:
            remarks.append(f"{name} cannot be compared with {groups[0][0]}: {reasons[0]}.")
        groups.append([name])
    return groups


def side_by_side(fits: Mapping[str, FittedModel], superseded: Collection[str] = ()) -> SideBySide:
    """Compare those of some fits that can be compared, and never refuse.

    superseded: the fits that were refined. They keep their rows in the table, and their refinements are compared.
    """
    shown, against, groups, remarks = dict(fits), dict[str, FittedModel](), [], list[str]()
    for group in _of_the_same_rows({name: fit for name, fit in fits.items() if name not in superseded}, remarks):
        if len(group) == 1:
            continue
        try:
            common = likelihoods.in_common([fits[name] for name in group], group)
        except BigGLMMError as error:
            remarks.append(f"{', '.join(group)} have no likelihood in common. {error}")
            continue
        for name, fit in zip(group, common, strict=True):
            if fit.solution.model is not fits[name].solution.model:
                remarks.append(
                    f"For this table, {name} was fitted again by maximum likelihood ({_title(fit.solution)})."
                )
        shown.update(zip(group, common, strict=True))
        against.update(zip(group[1:], common, strict=False))
        groups.append(group)
    table = _tabulate(list(shown.values()), [against.get(name) for name in shown])[0]
    return SideBySide({"model": list(shown), **table}, groups, remarks)


def information_criteria(solution: Solution) -> tuple[float, float]:
    """Give AIC and BIC."""
    return 2 * solution.df - 2 * solution.llf, float(np.log(solution.nobs)) * solution.df - 2 * solution.llf
