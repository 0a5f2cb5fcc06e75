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
from bigglmm.optimize.newton import maximize
from bigglmm.system.parameter_space import Estimate, ParameterSpace
from bigglmm.system.problem import Problem
from bigglmm.system.records import Linearised
from bigglmm.system.solution import Solution
from bigglmm.system.working import WorkingPoint


def _mean_square_limits(estimate: float, se: float, freedom: float) -> tuple[float, float]:
    """Returns the 95% limits of a variance that is a mean square less a known amount."""
    from scipy.special import chdtri

    mean_square = se * np.sqrt(freedom / 2)
    lower, upper = estimate + mean_square * (freedom / chdtri(freedom, [0.025, 0.975]) - 1)
    return max(float(lower), 0.0), float(upper)


def _mean_square_freedom(space: ParameterSpace, point: WorkingPoint, covariance: Floats, i: int) -> float | None:
    """Returns the degrees of freedom of the mean square behind parameter i, or None if there is no such thing."""
    if i == space.n_covariance:
        return float(2 / covariance[i, i])
    structure, at = next(pair for pair in zip(space.structures, space.slices, strict=True) if i < pair[1].stop)
    if not space.is_variance[i] or (linearised.shapes_of(space) & ~space.is_fixed)[at].any():
        return None
    traces, information = point.factored.integrated.traces(), point.scoring
    if structure.width == 1:
        mean_square = traces[i] / (2 * information[i, i])
        return float(2 * mean_square**2 / covariance[i, i])
    # A slope's reported variance mixes the term's parameters, so it takes the degrees of freedom of their common scale.
    variances = np.where(space.is_variance, point.v, 0)[at]
    return float((variances @ traces[at]) ** 2 / (2 * variances @ information[at, at] @ variances) / structure.width)


def _variance_limits(
    solution: Solution, space: ParameterSpace, point: WorkingPoint, covariance: Floats
) -> list[Estimate]:
    """Returns the table of variances, with limits about REML's estimates that allow for few degrees of freedom."""
    rows = list(solution.variance)
    by_reml = space.table(point.v, covariance)
    for i in np.flatnonzero(linearised.doubtful(solution, space, point.v, covariance)).tolist():
        row, reml = rows[i], by_reml[i]
        if not (row["se"] > 0 and reml["se"] > 0):
            continue
        lower, upper = reml["lower"], reml["upper"]
        freedom = _mean_square_freedom(space, point, covariance, i)
        if freedom is not None and freedom > 0:
            lower, upper = _mean_square_limits(reml["estimate"], reml["se"], max(freedom, 1))
        rows[i] = {**row, "lower": min(lower, row["estimate"]), "upper": max(upper, row["estimate"])}
    return rows


def _about_reml(solution: Solution, data: Linearised) -> tuple[Linearised, list[Estimate]]:
    """Returns the working model's data with REML's estimates as their centre, and the table of variances."""
    working = linearised.likelihood_of(solution, data)
    space, covariance = working.space, data.covariance
    start = linearised.settled(space, solution.theta)
    if solution.model.reml:
        point = working(start)
    else:
        # A linear model's intervals are exact in a balanced design, so its search goes on to the last digits.
        tol = 0.1 if linearised.is_large(solution) else 1e-6 if solution.model.family.is_linear else 1e-3
        best = maximize(working, start, working.region, tol, 30)
        point = best.point
        covariance = estimable(working.region, point.v, point.scoring)[0]
        if best.distance > 0.1 or not np.isfinite(covariance).all():
            return data, solution.variance
        widening = np.sqrt(linearised.overstatement(solution, working(start), data.covariance))
        covariance = covariance * np.outer(widening, widening)
    rows = _variance_limits(solution, space, point, covariance)
    return data.but(centre=point.v, covariance=covariance), rows


def _with_residual_t(solution: Solution) -> Solution:
    """Returns a GLM whose tests take Pearson's dispersion on the residual degrees of freedom, whatever its errors hold.

    Least squares gets the chi-square's exact limits for its residual variance.
    """
    df, rows = float(solution.residuals.df), list(solution.variance)
    factor = float(np.sqrt(solution.dispersion / solution.space.dispersion(solution.theta)))
    if solution.model.family.is_linear and 1 <= df < linearised.KNOWN and rows[0]["se"] > 0:
        lower, upper = _mean_square_limits(solution.dispersion, solution.dispersion * np.sqrt(2 / df), df)
        rows[0] = {**rows[0], "lower": lower, "upper": upper}
    return replace(solution, uncertainty=solution.uncertainty.but(residual_t=(df, factor)), variance=rows)


def widen(problem: Problem, solution: Solution, last: LastPass) -> tuple[Solution, list[Finding]]:
    """Returns the fit with what its tests and intervals need beyond the normal distribution."""
    model = solution.model
    cov_theta = solution.uncertainty.cov_theta
    if not model.structures:
        is_estimated = model.family.has_dispersion and not problem.space.is_fixed[0]
        return _with_residual_t(solution) if is_estimated else solution, []
    if not np.isfinite(cov_theta).all():
        return solution, []
    space = linearised.space_of(solution, model)
    doubtful = linearised.doubtful(solution, space, solution.theta, cov_theta)
    if not doubtful.any():
        return solution, []
    rows = solution.variance
    data = None
    with suppress(NotPositive):  # signed weights may leave no working model beside the estimates
        data = linearised.linearise(solution, last)
        if (doubtful & ~linearised.large_fields(solution, space)).any():
            solution.factored.release_factor()
            data, rows = _about_reml(solution, data)
    if data is None:
        return solution, []
    return replace(solution, uncertainty=solution.uncertainty.but(linearised=data), variance=rows), [StudentIntervals()]
