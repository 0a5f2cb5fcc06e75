"""Comparing fits by their likelihoods."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bigglmm.errors import BigGLMMError
from bigglmm.model.formula import RandomTerm
from bigglmm.system.solution import Solution

COLUMNS = ("formula", "family", "method", "nobs", "df", "llf", "aic", "bic", "lr", "lr_df", "pvalue")


def obstacle(a: Solution, b: Solution) -> str | None:
    """Why two likelihoods cannot be compared."""
    if not np.allclose([a.nobs, a.accounting["sums"][0]], [b.nobs, b.accounting["sums"][0]], rtol=1e-9, atol=0):
        return "they were fitted to different rows or responses. Fit both to the rows that are complete for both"
    if a.model.family.discrete != b.model.family.discrete:
        return "one gives probabilities and the other a density. Compare counts with counts"
    if a.model.reml != b.model.reml or (a.model.reml and set(a.names) != set(b.names)):
        return "a REML likelihood compares only with another of the same fixed terms. Fit them with reml=False"
    return None


def _within(small: RandomTerm, large: RandomTerm) -> int | None:
    """How many parameters of `large` lie on a boundary where it becomes `small`; None if it never does."""
    if set(small.key_columns) != set(large.key_columns):
        return None
    return large.kind.becomes(large, small)


def _boundaries(small: Solution, large: Solution) -> int | None:
    """The variances that the smaller model puts on a boundary; None if it is not within the larger."""
    a, b = small.model.design.roles.formula, large.model.design.roles.formula
    inner, outer = small.model.family, large.model.family
    count = 0 if inner.name == outer.name else outer.contains.get(inner.name)
    if count is None or inner.link is not outer.link:
        return None
    fixed = set(map(frozenset, a.fixed)) <= set(map(frozenset, b.fixed))
    if not fixed or set(a.offsets) != set(b.offsets) or small.df >= large.df:
        return None
    left = list(b.random)
    for term in a.random:
        if not (options := [(n, j) for j, other in enumerate(left) if (n := _within(term, other)) is not None]):
            return None
        count += min(options)[0]
        del left[min(options)[1]]
    for row, held, scale in zip(small.variance, small.details["fixed"], small.space.scales, strict=True):
        other = [
            f
            for r, f in zip(large.variance, large.details["fixed"], strict=True)
            if (r["term"], r["parameter"]) == (row["term"], row["parameter"])
        ]
        count += held and other == [False] and row["estimate"] in scale.ends
    return count + sum(len(term.effects) + bool(term.options.get("nugget")) for term in left)


def _ratio_test(a: Solution, b: Solution) -> tuple[float, float, float]:
    """With the chi-square mixture of Self and Liang (1987) where variances lie on their boundary."""
    from scipy.special import chdtrc

    small, large = sorted((a, b), key=lambda solution: solution.df)
    if obstacle(a, b) or (edges := _boundaries(small, large)) is None or not np.isfinite(a.llf + b.llf):
        return np.nan, np.nan, np.nan
    statistic, df = max(2 * (large.llf - small.llf), 0.0), large.df - small.df
    edges = min(edges, df)
    tails = [float(chdtrc(df - j, statistic)) if df > j else float(statistic < 1e-7) for j in range(edges + 1)]
    return statistic, df, sum(math.comb(edges, j) * tail for j, tail in enumerate(tails)) / 2**edges


def table(solutions: Sequence[Solution]) -> dict[str, list[str | float]]:
    """Each fit is tested against the one before it, if one is within the other."""
    rows = []
    for j, s in enumerate(solutions):
        test = _ratio_test(solutions[j - 1], s) if j else (np.nan,) * 3
        names = s.model.design.roles.formula.text, s.model.family.name, s.method + ", REML" * s.model.reml
        rows.append((*names, s.nobs, s.df, s.llf, *criteria(s), *test))
    return dict(zip(COLUMNS, map(list, zip(*rows, strict=True)), strict=True))


def check_comparable(solutions: Sequence[Solution]) -> None:
    for j, solution in enumerate(solutions, 1):
        if not np.isfinite(solution.llf):
            remedy = (
                "Fit it with method='laplace'" if solution.model.family.has_likelihood else "Use a family that has one"
            )
            raise BigGLMMError(
                f"Fit {j} ({solution.method}, {solution.model.family.name}) has no likelihood to compare. {remedy}."
            )
        if reason := obstacle(solutions[0], solution):
            raise BigGLMMError(f"Fits 1 and {j} cannot be compared: {reason}.")


def criteria(solution: Solution) -> tuple[float, float]:
    """AIC and BIC."""
    return 2 * solution.df - 2 * solution.llf, float(np.log(solution.nobs)) * solution.df - 2 * solution.llf
