"""Wald tests and contrasts, returned as statsmodels' result objects."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.errors import BigGLMMError
from bigglmm.inference import stored
from bigglmm.inference.reference import student_of_columns
from bigglmm.inference.student import Student
from bigglmm.limits import MAX_DENSE_COEFFICIENTS
from bigglmm.results.hypotheses.restrictions import restrictions
from bigglmm.results.hypotheses.smooth_tests import residual_df, smooth_tests
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

_RANK_TOLERANCE = 1e-12  # of the largest eigenvalue of the contrasts' correlation


class _JointTest(NamedTuple):
    """Wald's statistic, on the scale of a chi-square. Over its df it is referred to F if `df_denom` is finite."""

    statistic: float
    pvalue: float
    df_constraint: int
    df_denom: float


def _estimate_contrasts(solution: Solution, R: Floats) -> tuple[Floats, Floats]:
    """Return the estimates of the contrasts in the rows of R, and their covariance."""
    used = R.any(axis=0)
    if not np.isfinite(solution.params[used]).all():
        raise BigGLMMError("The hypothesis uses an infinite coefficient, which has no Wald test. Leave it out.")
    covariance = R[:, used] @ solution.contrasts(R.T)[used]
    # A fit whose t's were tabulated once and for all has its covariance adjusted from that table.
    if solution.uncertainty.coefficients_t is not None:
        covariance = stored.widened(solution, R, covariance)
    return R[:, used] @ solution.params[used], covariance


def student_of_contrasts(solution: Solution, R: Floats) -> Student:
    """Return the t of each contrast in the rows of R."""
    if solution.uncertainty.coefficients_t is not None:
        _, covariance = _estimate_contrasts(solution, R)
        variances = covariance.diagonal()
        return Student(np.sqrt(variances), stored.freedom(solution, R, variances))
    used = R.any(axis=0)
    variances = np.einsum("ij,ji->i", R[:, used], solution.contrasts(R.T)[used])
    return student_of_columns(solution, solution.over_coef(R.T), variances)


def _denominator_df(t_df: Floats) -> float:
    """Return the df of the F whose mean is that of the squares of some t's. At 2 or fewer there is no mean to match."""
    if t_df.min() <= 2:
        return float(t_df.min())
    return float(2 + 1 / np.mean(1 / (t_df - 2)))


def _joint_test(solution: Solution, R: Floats, q: Floats | float) -> _JointTest:
    """Test R beta = q, with the denominator's degrees of freedom of Fai and Cornelius (1996), as lmerTest does."""
    from scipy.special import chdtrc, fdtrc

    estimates, covariance = _estimate_contrasts(solution, R)
    if not np.isfinite(covariance).all():
        return _JointTest(np.nan, np.nan, len(R), np.inf)

    # Rotate the contrasts into uncorrelated ones, each of which has a t.
    se = np.sqrt(covariance.diagonal())
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    kept = eigenvalues > _RANK_TOLERANCE * eigenvalues.max()
    rotation = vectors[:, kept].T / se
    scales, t_df = student_of_contrasts(solution, rotation @ R)
    if solution.uncertainty.coefficients_t is not None:
        scales = np.sqrt(eigenvalues[kept])

    t_values = rotation @ (estimates - q) / scales
    statistic = float((t_values**2).sum())
    df = len(t_values)
    if np.isinf(t_df).all():
        return _JointTest(statistic, float(chdtrc(df, statistic)), df, np.inf)
    df_denom = _denominator_df(t_df)
    return _JointTest(statistic, float(fdtrc(df, df_denom, statistic / df)), df, df_denom)


def t_test(solution: Solution, hypothesis: object) -> ContrastResults:
    """Test each of a hypothesis's contrasts by itself."""
    from statsmodels.stats.contrast import ContrastResults

    R, q = restrictions(hypothesis, solution.names)
    estimates, _ = _estimate_contrasts(solution, R)
    scale, df = student_of_contrasts(solution, R)
    t_values = (estimates - q) / scale
    if np.isinf(df).all():
        return ContrastResults(effect=estimates, statistic=t_values, sd=scale, df_denom=np.inf, distribution="norm")
    result = ContrastResults(effect=estimates, t=t_values, sd=scale, df_denom=df if len(df) > 1 else df[0])
    result.pvalue = np.squeeze(result.pvalue)
    return result


def wald_test(solution: Solution, hypothesis: object) -> ContrastResults:
    """Test a hypothesis's contrasts together."""
    from statsmodels.stats.contrast import ContrastResults

    statistic, pvalue, df, df_denom = _joint_test(solution, *restrictions(hypothesis, solution.names))
    if not np.isfinite(df_denom):
        return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))
    result = ContrastResults(F=statistic / df, df_num=df, df_denom=df_denom)
    result.statistic = statistic
    result.pvalue = pvalue
    return result


def _test_all_zero(solution: Solution, coefficients: Ints) -> _JointTest:
    """Test that some of the reported coefficients are all 0. Too many of them get no test."""
    if len(coefficients) > MAX_DENSE_COEFFICIENTS:
        return _JointTest(np.nan, np.nan, len(coefficients), np.inf)
    R = np.zeros((len(coefficients), len(solution.names)))
    R[np.arange(len(coefficients)), coefficients] = 1
    return _joint_test(solution, R, 0.0)


def wald_test_terms(solution: Solution) -> WaldTestResults:
    """Test each fixed term and each smooth. A smooth's straight line is tested with it, and not as a term."""
    import pandas as pd
    from statsmodels.stats.contrast import WaldTestResults

    parts = solution.model.design.parts
    lines = {line for smooth in parts.smooths for line in smooth.lines}
    tests = {}
    for term, columns in parts.terms.items():
        in_term = (solution.shown >= columns.start) & (solution.shown < columns.stop)
        coefficients = np.flatnonzero(in_term & np.isfinite(solution.params))
        if term not in lines and len(coefficients):
            tests[term] = _test_all_zero(solution, coefficients)
    for test in smooth_tests(solution):
        tests[test.smooth] = _JointTest(test.statistic, test.pvalue, test.df, residual_df(solution))  # type: ignore[arg-type]

    table = pd.DataFrame(list(tests.values()), list(tests), list(_JointTest._fields))
    if not any(np.isfinite(test.df_denom) for test in tests.values()):
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
    result = WaldTestResults(None, "chi2", None, table=table)
    # Releases of statsmodels keep the printed frame under either name.
    result.dframe = result._dframe = table.set_axis(["chi2", "P>F", "df constraint", "df denom"], axis=1)
    return result
