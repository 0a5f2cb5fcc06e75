"""Comparing fits by their likelihoods."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bigglmm.analysis import nesting
from bigglmm.analysis.nesting import Fitted
from bigglmm.effects import Vecchia
from bigglmm.errors import BigGLMMError, Note
from bigglmm.system.solution import Solution

COLUMNS = ("formula", "family", "method", "nobs", "df", "llf", "aic", "bic", "lr", "lr_df", "pvalue")
_NONE = (np.nan, np.nan, np.nan)


def _integrated(solution: Solution) -> set[str]:
    return set(solution.names[: len(solution.names) - solution.model.q])


def obstacle(first: Fitted, second: Fitted) -> str | None:
    """Why two likelihoods cannot be compared."""
    a, b = first.solution, second.solution
    if not nesting.have_same_rows(first, second):
        return (
            "they were fitted to different rows or responses, or with other weights. Fit both to the rows that are "
            "complete for both, weighted alike"
        )
    if a.model.family.discrete != b.model.family.discrete:
        return "one gives probabilities and the other a density. Compare counts with counts"
    if a.model.family.has_zeros != b.model.family.has_zeros and min(s.model.family.means[0] for s in (a, b)) < 0:
        return "one gives a zero a probability, and the other a density. Compare Tweedie with a gamma hurdle"
    if a.model.reml != b.model.reml or (a.model.reml and _integrated(a) != _integrated(b)):
        return "a REML likelihood compares only with another of the same fixed terms. Fit them with reml=False"
    return _approximations_differ(a, b)


def _approximations_differ(*solutions: Solution) -> str | None:
    """A model without a field is the same under any approximation of one."""
    a, b = (
        {
            f"neighbours={own.neighbours}" if isinstance(own, Vecchia) and not own.is_exact else "an exact field"
            for own in solution.model.terms
            if own.term.is_geostatistical
        }
        for solution in solutions
    )
    if not (a - b and b - a):
        return None
    return (
        f"one has {min(a - b)} and the other {min(b - a)}, and the likelihoods of different approximations differ by "
        "more than their models do. Give both the same neighbours="
    )


def _deviance(solution: Solution) -> float | None:
    """Of a GLM whose dispersion was estimated."""
    if solution.model.structures or not solution.model.family.has_dispersion or solution.details["fixed"][0]:
        return None
    linear = solution.dispersion * solution.details["df_resid"] if solution.model.family.is_linear else None
    return solution.details.get("deviance", linear)


def _test(small: Solution, large: Solution, edges: int) -> tuple[float, float, float]:
    """By F between GLMs with a dispersion; else by the chi-square mixture of Self and Liang (1987)."""
    from scipy.special import chdtrc, fdtrc

    statistic, df = max(2 * (large.llf - small.llf), 0.0), large.df - small.df
    if (before := _deviance(small)) is not None and (after := _deviance(large)) is not None:
        ratio = max(before - after, 0) / df / large.dispersion
        return statistic, df, float(fdtrc(df, large.details["df_resid"], ratio))
    edges, scaled = min(edges, df), statistic / large.details.get("understated", 1.0)
    tails = [float(chdtrc(df - j, scaled)) if df > j else float(statistic < 1e-7) for j in range(edges + 1)]
    return statistic, df, sum(math.comb(edges, j) * tail for j, tail in enumerate(tails)) / 2**edges


def _against(a: Fitted, b: Fitted, notes: list[Note]) -> tuple[float, float, float]:
    small, large = sorted((a, b), key=lambda fit: fit.solution.df)
    spans, texts = nesting.Spans(small, large), [fit.solution.model.design.roles.formula.text for fit in (small, large)]
    if (edges := nesting.edges(small.solution, large.solution, spans)) is None:
        text = (
            f"Whether {texts[0]!r} lies within {texts[1]!r} takes their rows to tell. For a test, give them as data=."
        )
        notes += [Note(text, True)] * spans.undecided
        return _NONE
    inner = small.solution
    if any(fit.solution.model.design.roles.cluster is not None for fit in (a, b)):
        text = "A likelihood ratio knows nothing of the clusters of robust=, so there is no test. Use wald_test."
        notes.append(Note(text, True))
        return _NONE
    if (
        large.solution.model.structures
        and inner.method == "pql"
        and _deviance(inner) is not None
        and not inner.model.family.is_linear
    ):
        from bigglmm.fitting.refinement import refine_fit

        # Its likelihood is at Pearson's dispersion, as GLM programs have it, and a ratio needs the maximum.
        if small.origin.source is None:
            notes.append(Note(f"For a test, {texts[0]!r} needs its rows again. Give them as data=.", True))
            return _NONE
        inner = refine_fit(inner, small.origin, "laplace", None, None)
    slack = 0.01 + 3 * sum(own.details.get("llf_se", 0.0) for own in (inner, large.solution))
    if inner.llf > large.solution.llf + slack and _deviance(large.solution) is None:
        text = f"{texts[1]!r} contains {texts[0]!r} but fits worse, so it is not at its maximum, or the methods differ."
        notes.append(Note(f"{text} Fit both by one method, with start= near the smaller one's variances.", True))
        return _NONE
    return _test(inner, large.solution, edges)


def table(fits: Sequence[Fitted], checked: bool = False) -> tuple[dict[str, list[str | float]], list[Note]]:
    """Each fit is tested against the one before it, if one is within the other. checked: by `check_comparable`."""
    rows, notes = [], list[Note]()
    for before, fit in zip([None, *fits], fits, strict=False):
        s, test = fit.solution, _NONE
        if before is not None and np.isfinite(before.solution.llf + s.llf) and (checked or not obstacle(before, fit)):
            test = _against(before, fit, notes)
        if "held" in s.details:
            text = f"The likelihood of {s.model.design.roles.formula.text!r} is no maximum in {s.details['held']}"
            notes.append(Note(f"{text}, so its AIC and its test understate that field.", True))
        names = s.model.design.roles.formula.text, s.model.family.title, s.method + ", REML" * s.model.reml
        rows.append((*names, s.nobs, s.df, s.llf, *criteria(s), *test))
    return dict(zip(COLUMNS, map(list, zip(*rows, strict=True)), strict=True)), notes


def check_comparable(fits: Sequence[Fitted]) -> None:
    for j, (solution, _) in enumerate(fits, 1):
        if not np.isfinite(solution.llf):
            remedy = (
                "Fit it with method='laplace'" if solution.model.family.has_likelihood else "Use a family that has one"
            )
            raise BigGLMMError(
                f"Fit {j} ({solution.method}, {solution.model.family.name}) has no likelihood to compare. {remedy}."
            )
        if j > 1 and (reason := obstacle(fits[0], fits[j - 1])):
            raise BigGLMMError(f"Fits 1 and {j} cannot be compared: {reason}.")
        for i, earlier in enumerate(fits[1 : j - 1], 2):
            if reason := _approximations_differ(earlier.solution, solution):
                raise BigGLMMError(f"Fits {i} and {j} cannot be compared: {reason}.")


def criteria(solution: Solution) -> tuple[float, float]:
    """AIC and BIC."""
    return 2 * solution.df - 2 * solution.llf, float(np.log(solution.nobs)) * solution.df - 2 * solution.llf
