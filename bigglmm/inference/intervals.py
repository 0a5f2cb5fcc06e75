"""What a fit keeps for its reference distribution, and the limits of its variances. See docs/intervals.md."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.findings.inference import StudentIntervals
from bigglmm.inference import linearised
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.system.parameter_space import Estimate, ParameterSpace
from bigglmm.system.problem import Problem
from bigglmm.system.records import Linearised
from bigglmm.system.solution import Solution
from bigglmm.system.working import WorkingPoint

_NEAR_ENOUGH = 0.1  # standard errors from REML's estimate
_MOST_STEPS = 30


def with_intervals(problem: Problem, solution: Solution, last: LastPass) -> tuple[Solution, list[Finding]]:
    """Return the fit with what its intervals need beyond the normal distribution, and a finding if they need any."""
    model = solution.model
    if not model.structures:
        if model.family.has_dispersion and not problem.space.is_fixed[0]:
            return _with_residual_t(solution), []
        return solution, []

    cov_theta = solution.uncertainty.cov_theta
    if not np.isfinite(cov_theta).all():
        return solution, []
    space = linearised.space_of(solution, model)
    is_doubtful = linearised.doubtful(solution, space, solution.theta, cov_theta)
    if not is_doubtful.any():
        return solution, []

    # Some parameters are in doubt, so the fit keeps its working model. That is centred at REML's estimates, unless all
    # of those parameters belong to large fields.
    rows = solution.variance
    data = None
    with suppress(NotPositive):  # signed weights may leave no working model beside the estimates
        data = linearised.linearise(solution, last)
        if (is_doubtful & ~linearised.large_fields(solution, space)).any():
            solution.factored.release_factor()
            data, rows = _centred_at_reml(solution, data)
    if data is None:
        return solution, []
    return replace(solution, uncertainty=solution.uncertainty.but(linearised=data), variance=rows), [StudentIntervals()]


def _with_residual_t(solution: Solution) -> Solution:
    """Return a GLM whose tests use a t on the residual degrees of freedom, and Pearson's dispersion.

    The stored factor takes the standard errors from the dispersion in theta to Pearson's. Least squares also gets the
    chi-square's exact limits for its residual variance.
    """
    df = float(solution.residuals.df)
    factor = float(np.sqrt(solution.dispersion / solution.space.dispersion(solution.theta)))
    rows = list(solution.variance)
    if solution.model.family.is_linear and 1 <= df < linearised.KNOWN_DF and rows[0]["se"] > 0:
        lower, upper = _mean_square_limits(solution.dispersion, solution.dispersion * np.sqrt(2 / df), df)
        rows[0] = {**rows[0], "lower": lower, "upper": upper}
    return replace(solution, uncertainty=solution.uncertainty.but(residual_t=(df, factor)), variance=rows)


def _centred_at_reml(solution: Solution, data: Linearised) -> tuple[Linearised, list[Estimate]]:
    """Return the working model's data with REML's estimates as their centre, and the table of variances about those.

    If REML's maximum is not found, both stay as they are.
    """
    likelihood = linearised.likelihood_of(solution, data)
    start = linearised.within_bounds(likelihood.space, solution.theta)
    if solution.model.reml:
        point = likelihood(start)
        covariance = data.covariance
    else:
        optimum = maximize(likelihood, start, likelihood.region, NewtonSettings(_reml_tolerance(solution), _MOST_STEPS))
        point = optimum.point
        covariance = estimable(likelihood.region, point.theta, point.scoring)[0]
        if optimum.distance > _NEAR_ENOUGH or not np.isfinite(covariance).all():
            return data, solution.variance
        widening = np.sqrt(linearised.overstatement(solution, likelihood(start), data.covariance))
        covariance = covariance * np.outer(widening, widening)
    rows = _variance_limits(solution, likelihood.space, point, covariance)
    return data.but(centre=point.theta, covariance=covariance), rows


def _reml_tolerance(solution: Solution) -> float:
    """Return how near to REML's estimate the search must come, in standard errors."""
    if linearised.is_large(solution):
        return _NEAR_ENOUGH
    if solution.model.family.is_linear:  # its intervals are exact in a balanced design, to the last digits
        return 1e-6
    return 1e-3


def _variance_limits(
    solution: Solution, space: ParameterSpace, point: WorkingPoint, covariance: Floats
) -> list[Estimate]:
    """Return the table of variances, with limits about REML's estimates that allow for few degrees of freedom."""
    rows = list(solution.variance)
    reml_rows = space.table(point.theta, covariance)
    for i in np.flatnonzero(linearised.doubtful(solution, space, point.theta, covariance)).tolist():
        by_reml = reml_rows[i]
        if not (rows[i]["se"] > 0 and by_reml["se"] > 0):
            continue
        df = _mean_square_df(space, point, covariance, i)
        if df is not None and df > 0:
            rows[i] = with_limits(rows[i], *_mean_square_limits(by_reml["estimate"], by_reml["se"], max(df, 1)))
        else:
            rows[i] = with_limits(rows[i], by_reml["lower"], by_reml["upper"])
    return rows


def with_limits(row: Estimate, lower: float, upper: float) -> Estimate:
    """Return a row of the table of variances with these limits, widened where they would not hold its estimate."""
    return {**row, "lower": min(lower, row["estimate"]), "upper": max(upper, row["estimate"])}


def _mean_square_limits(estimate: float, se: float, df: float) -> tuple[float, float]:
    """Return the 95% limits of a variance that is a mean square on `df` degrees of freedom, less a known amount."""
    from scipy.special import chdtri

    # A mean square's standard error is sqrt(2 / df) times its size.
    mean_square = se * np.sqrt(df / 2)
    lower, upper = estimate + mean_square * (df / chdtri(df, [0.025, 0.975]) - 1)
    return max(float(lower), 0.0), float(upper)


def _mean_square_df(space: ParameterSpace, point: WorkingPoint, covariance: Floats, i: int) -> float | None:
    """Return the degrees of freedom of the mean square behind parameter i, or None if there is no such thing."""
    if i == space.n_covariance:  # the logarithm of the dispersion
        return float(2 / covariance[i, i])
    structure, part = linearised.term_of(space, i)
    has_free_shape = (linearised.shapes_of(space) & ~space.is_fixed)[part].any()
    if not space.is_variance[i] or has_free_shape:
        return None

    # In a balanced design a variance's trace is df / mean square, and its information df / (2 mean square^2).
    traces = point.factored.integrated.traces()
    information = point.scoring
    if structure.width == 1:
        mean_square = traces[i] / (2 * information[i, i])
        return float(2 * mean_square**2 / covariance[i, i])
    # A slope's reported variance mixes the term's parameters, so it takes the degrees of freedom of their common scale.
    variances = np.where(space.is_variance, point.theta, 0)[part]
    on_common_scale = 2 * variances @ information[part, part] @ variances
    return float((variances @ traces[part]) ** 2 / on_common_scale / structure.width)
