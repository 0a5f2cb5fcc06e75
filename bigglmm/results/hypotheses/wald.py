"""Wald tests and contrasts, returned as statsmodels' result objects."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.inference import stored
from bigglmm.inference.reference import student_of_columns
from bigglmm.inference.student import Student
from bigglmm.limits import MAX_DENSE_COEFFICIENTS
from bigglmm.results.analysis import smooths
from bigglmm.results.hypotheses.restrictions import restrictions
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class _Joint(NamedTuple):
    """statistic: Wald's, on the scale of a chi-square. It is referred to df times F if `df_denom` is finite."""

    statistic: float
    pvalue: float
    df: int
    df_denom: float


def _contrast(solution: Solution, R: Floats) -> tuple[Floats, Floats]:
    """Returns the estimates of the contrasts in the rows of R, and their covariance."""
    used = R.any(axis=0)
    if not np.isfinite(solution.params[used]).all():
        raise BigGLMMError("The hypothesis uses an infinite coefficient, which has no Wald test. Leave it out.")
    covariance = R[:, used] @ solution.contrasts(R.T)[used]
    if solution.uncertainty.coefficients_t is not None:
        covariance = stored.widened(solution, R, covariance)
    return R[:, used] @ solution.params[used], covariance


def student_of(solution: Solution, R: Floats) -> Student:
    """Returns the t of each contrast in the rows of R."""
    if solution.uncertainty.coefficients_t is not None:
        variances = _contrast(solution, R)[1].diagonal()
        return Student(np.sqrt(variances), stored.freedom(solution, R, variances))
    used = R.any(axis=0)
    variances = np.einsum("ij,ji->i", R[:, used], solution.contrasts(R.T)[used])
    return student_of_columns(solution, solution.over_coef(R.T), variances)


def _joint(solution: Solution, R: Floats, q: Floats | float) -> _Joint:
    """With the denominator's degrees of freedom of Fai and Cornelius (1996), as lmerTest has them."""
    from scipy.special import chdtrc, fdtrc

    effect, covariance = _contrast(solution, R)
    if not np.isfinite(covariance).all():
        return _Joint(np.nan, np.nan, len(R), np.inf)
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    keep = values > 1e-12 * values.max()
    independent = vectors[:, keep].T / scale
    scales, each = student_of(solution, independent @ R)
    if solution.uncertainty.coefficients_t is not None:
        scales = np.sqrt(values[keep])
    statistic, df = float((((independent @ (effect - q)) / scales) ** 2).sum()), int(keep.sum())
    if np.isinf(each).all():
        return _Joint(statistic, float(chdtrc(df, statistic)), df, np.inf)
    # The F whose mean is that of the squares of these t's. At 2 or fewer there is no mean to match.
    denominator = float(each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2)))
    return _Joint(statistic, float(fdtrc(df, denominator, statistic / df)), df, denominator)


def t_test(solution: Solution, hypothesis: object) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    R, q = restrictions(hypothesis, solution.names)
    effect = _contrast(solution, R)[0]
    sd, df = student_of(solution, R)
    if np.isinf(df).all():
        return ContrastResults(effect=effect, statistic=(effect - q) / sd, sd=sd, df_denom=np.inf, distribution="norm")
    result = ContrastResults(effect=effect, t=(effect - q) / sd, sd=sd, df_denom=df if len(df) > 1 else df[0])
    result.pvalue = np.squeeze(result.pvalue)
    return result


def wald_test(solution: Solution, hypothesis: object) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    statistic, pvalue, df, denominator = _joint(solution, *restrictions(hypothesis, solution.names))
    result = ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))
    if np.isfinite(denominator):
        result = ContrastResults(F=statistic / df, df_num=df, df_denom=denominator)
        result.statistic, result.pvalue = statistic, pvalue
    return result


def wald_test_terms(solution: Solution) -> WaldTestResults:
    import pandas as pd
    from statsmodels.stats.contrast import WaldTestResults

    rows, parts = {}, solution.model.design.parts
    lines = {line for smooth in parts.smooths for line in smooth.lines}
    for term, span in (item for item in parts.terms.items() if item[0] not in lines):
        own = np.flatnonzero(
            (solution.shown >= span.start) & (solution.shown < span.stop) & np.isfinite(solution.params)
        )
        if 0 < len(own) <= MAX_DENSE_COEFFICIENTS:
            R = np.zeros((len(own), len(solution.names)))
            R[np.arange(len(own)), own] = 1
            rows[term] = _joint(solution, R, 0.0)
        elif len(own):
            rows[term] = _Joint(np.nan, np.nan, len(own), np.inf)
    for name, _, df, statistic, pvalue in zip(*smooths.tests(solution).values(), strict=True):
        rows[name] = _Joint(statistic, pvalue, df, smooths.residual_freedom(solution))
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint", "df_denom"])
    result = WaldTestResults(
        None, "chi2", None, table=table.iloc[:, : 3 + int(np.isfinite(table.df_denom.astype(float)).any())]
    )
    if "df_denom" in result.table:  # releases of statsmodels keep the frame under either name
        result.dframe = result._dframe = result.table.set_axis(["chi2", "P>F", "df constraint", "df denom"], axis=1)
    return result
