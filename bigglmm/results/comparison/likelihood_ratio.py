"""The test of a model against a larger one that contains it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bigglmm.estimators.catalog import LAPLACE
from bigglmm.findings import Finding
from bigglmm.findings.analysis import LargerModelFitsWorse, NestingUndecided, NoTestWithClusters, RowsNeededForTest
from bigglmm.fitting.refinement import refit
from bigglmm.results.comparison.likelihoods import glm_deviance, likelihood_method, with_family_fixed
from bigglmm.results.comparison.nesting import count_boundary_parameters
from bigglmm.results.comparison.spans import SpanTest
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.solution import Solution

_ZERO_STATISTIC = 1e-7  # below which a likelihood ratio is 0 but for rounding
_LOGLIK_SLACK = 0.01  # by which the smaller model may be the likelier, as no search ends exactly
_MONTE_CARLO_SLACK = 3  # standard errors of each likelihood, by which it may be so too


class NestedTest(NamedTuple):
    """Twice the difference of two log-likelihoods, its degrees of freedom, and the test's p-value."""

    statistic: float
    df: float
    pvalue: float


NO_TEST = NestedTest(np.nan, np.nan, np.nan)


def _boundary_pvalue(statistic: float, df: int, n_boundary: int) -> float:
    """Refer a likelihood ratio to the chi-square mixture of Self and Liang (1987) for parameters on a boundary."""
    from scipy.special import chdtrc

    n_boundary = min(n_boundary, df)
    # Each parameter falls on its bound with the chance 1/2, and then takes away a degree of freedom.
    total = 0.0
    for n_at_bound in range(n_boundary + 1):
        df_left = df - n_at_bound
        tail = float(chdtrc(df_left, statistic)) if df_left else float(statistic < _ZERO_STATISTIC)
        total += math.comb(n_boundary, n_at_bound) * tail
    return total / 2**n_boundary


def _test_as_fitted(small: Solution, large: Solution, n_boundary: int) -> NestedTest:
    """Test by F between GLMs with a dispersion, and else by the likelihood ratio."""
    from scipy.special import fdtrc

    statistic = max(2 * (large.llf - small.llf), 0.0)
    df = large.df - small.df
    small_deviance, large_deviance = glm_deviance(small), glm_deviance(large)
    if small_deviance is not None and large_deviance is not None:
        F = max(small_deviance - large_deviance, 0) / df / large.dispersion
        return NestedTest(statistic, df, float(fdtrc(df, large.residuals.df, F)))
    # Where the likelihood's dispersion is below Pearson's, the ratio is scaled down by that factor.
    scaled_statistic = statistic / (large.residuals.understatement or 1.0)
    return NestedTest(statistic, df, _boundary_pvalue(scaled_statistic, df, n_boundary))


def _test_at_pearsons_dispersion(small: FittedModel, large: FittedModel, n_boundary: int) -> NestedTest:
    """Test further random terms with both fits at the smaller one's Pearson dispersion.

    A likelihood whose dispersion is too small takes the surplus of variance for random effects, and no factor on its
    ratio undoes that.
    """

    def loglik(fit: FittedModel) -> float:
        origin = with_family_fixed(fit.origin, small.solution, small.solution.dispersion)
        method = likelihood_method(fit.solution)
        return refit(fit.solution, origin, method if method.has_likelihood else LAPLACE, reml=False).llf

    small_loglik = loglik(small)
    statistic = max(2 * (loglik(large) - small_loglik), 0.0)
    df = large.solution.df - small.solution.df
    return NestedTest(statistic, df, _boundary_pvalue(statistic, df, n_boundary))


def nested_test(a: FittedModel, b: FittedModel) -> tuple[NestedTest, list[Finding]]:
    """Return the test of the smaller of two fits if it lies within the other, or else `NO_TEST` and any reason."""
    small, large = sorted((a, b), key=lambda fit: fit.solution.df)
    inner, outer = small.solution, large.solution
    inner_roles, outer_roles = inner.model.design.roles, outer.model.design.roles
    formulas = inner_roles.formula.text, outer_roles.formula.text

    spans = SpanTest(small, large)
    n_boundary = count_boundary_parameters(inner, outer, spans)
    if n_boundary is None:
        return NO_TEST, [NestingUndecided(*formulas)] if spans.lacked_rows else []
    if inner_roles.cluster is not None or outer_roles.cluster is not None:
        return NO_TEST, [NoTestWithClusters()]

    # Further random terms need both models refitted at one dispersion if the likelihood understates it.
    has_heavy_tails = outer.residuals.understatement is not None
    adds_random_terms = n_boundary > 0 and bool(outer.model.structures)
    if has_heavy_tails and adds_random_terms and inner.model.family.title == outer.model.family.title:
        if small.origin.source is None or large.origin.source is None:
            return NO_TEST, [RowsNeededForTest(inner_roles.formula.text)]
        return _test_at_pearsons_dispersion(small, large, n_boundary), []

    # A larger model cannot have a lower maximum, so a clearly lower likelihood gives no test.
    monte_carlo_se = (inner.estimation.llf_se or 0.0) + (outer.estimation.llf_se or 0.0)
    if inner.llf > outer.llf + _LOGLIK_SLACK + _MONTE_CARLO_SLACK * monte_carlo_se and glm_deviance(outer) is None:
        return NO_TEST, [LargerModelFitsWorse(*formulas)]
    return _test_as_fitted(inner, outer, n_boundary), []
