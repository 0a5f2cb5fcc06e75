"""Tests and intervals from tabulated t distributions, which are what fits of format versions 1 to 3 hold.

Those fits have degrees of freedom and a factor on the standard error for each coefficient and each effect. They lack
the working model from which a reference distribution is made, so no migration could give them one.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.curves import FittedCurve
from bigglmm.inference.student import NORMAL, Student
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.blocks import solve
from bigglmm.system.records import TabulatedT
from bigglmm.system.solution import Solution
from bigglmm.system.system import Factored

_FIELD_MEAN_SHARE = 0.02  # the share of a variance from which what a field's mean adds sets the degrees of freedom
_MANY_EFFECTS = 5000  # from which one-sided differences are taken
_DIFFERENCE_STEP = 3e-3  # of a standard error


def _infinite_if_normal(df: Floats) -> Floats:
    return np.where(df < NORMAL * (1 - 1e-9), df, np.inf)


def _coefficients_t(solution: Solution) -> TabulatedT:
    table = solution.uncertainty.coefficients_t
    assert table is not None
    return table


def of_coefficients(solution: Solution) -> Student:
    """Return the t of each reported coefficient."""
    table = _coefficients_t(solution)
    return Student(solution.bse * table.factor, _infinite_if_normal(table.df))


def of_effects(solution: Solution, k: int, se: Floats) -> Student:
    """Return the t of each of term k's effects, whose standard errors are given."""
    if solution.model.structures[k].width > 1:
        return Student.normal(se)
    table = solution.uncertainty.effects_t
    assert table is not None
    span = solution.model.spans[k]
    return Student(se * table.factor[span], table.df[span])


def of_curve(curve: FittedCurve, rows: Floats) -> Student:
    """Return the t of a smooth's curve at some points, whose B-splines are the columns of `rows`."""

    def quadratic_forms(matrix: Floats) -> Floats:
        return np.einsum("ai,ai->i", rows, matrix @ rows)

    variance = np.maximum(quadratic_forms(curve.covariance + curve.smoothing_covariance), 1e-150)
    relative_variance = sum((quadratic_forms(change) / variance) ** 2 for change in curve.covariance_changes)
    return Student(np.sqrt(variance), 2 / np.clip(relative_variance, 2 / NORMAL, 1))


def widened(solution: Solution, contrasts: Floats, covariance: Floats) -> Floats:
    """Return the covariance that the tests take for some contrasts of the reported coefficients, which are rows.

    `covariance` is their plain one. It gains the variance of a field's mean if the fit has one. Otherwise each contrast
    is scaled by a root mean square of its coefficients' tabulated factors.
    """
    field_mean = solution.uncertainty.field_mean
    if field_mean is not None:
        along = contrasts @ field_mean.direction
        return covariance + field_mean.variance * np.outer(along, along)
    squares = contrasts**2
    factor = np.sqrt(squares @ _coefficients_t(solution).factor ** 2 / squares.sum(1))
    return covariance * np.outer(factor, factor)


def _satterthwaite(solution: Solution, columns: Floats) -> Floats:
    """Return Satterthwaite's degrees of freedom of the combinations of coef in the columns, by differences."""
    space = solution.space
    theta = solution.theta
    cov_theta = solution.uncertainty.cov_theta

    def variances(factored: Factored) -> Floats:
        return np.einsum("ij,ij->j", columns, solve(factored.joint, columns))

    def variances_after(i: int, step: float) -> Floats:
        moved = theta + step * np.eye(len(theta))[i]
        gram = solution.gram.scaled(space.dispersion(theta) / space.dispersion(moved))
        return variances(solution.factored.system.factor(moved, gram))

    at_estimate = variances(solution.factored) + 1e-300
    slopes = np.zeros((len(theta), len(at_estimate)))
    for i in np.flatnonzero(cov_theta.diagonal() > 0).tolist():
        step = _DIFFERENCE_STEP * min(np.sqrt(cov_theta[i, i]), space.length_scales(theta)[i])
        with suppress(NotPositive):
            slope = (variances_after(i, step) - at_estimate) / step
            if len(solution.coef) <= _MANY_EFFECTS:
                backward = (at_estimate - variances_after(i, -step)) / step
                slope = (slope + backward) / 2
            slopes[i] = slope
    # By the delta method each variance has a relative variance, which for a mean square is 2 / df.
    slopes /= at_estimate
    relative_variance = np.einsum("ia,ij,ja->a", slopes, cov_theta, slopes)
    least_df = 1 if all(structure.independent for structure in solution.model.structures) else 2
    return 2 / np.clip(relative_variance, 2 / NORMAL, 2 / least_df)


def freedom(solution: Solution, contrasts: Floats, variances: Floats) -> Floats:
    """Return the degrees of freedom of the contrasts in the rows, whose widened variances are given.

    A contrast takes the fewest that any of its coefficients has. Beside a field's mean, one of several coefficients
    takes Satterthwaite's under REML and is otherwise normal. If that mean then adds much to a contrast's variance, the
    contrast has at most the mean's degrees of freedom.
    """
    df = np.where(contrasts != 0, _coefficients_t(solution).df, np.inf).min(1)
    has_several = np.count_nonzero(contrasts, axis=1) > 1
    field_mean = solution.uncertainty.field_mean
    if field_mean is not None and has_several.any():
        if solution.model.reml:
            df[has_several] = _satterthwaite(solution, solution.over_coef(contrasts[has_several].T))
        else:
            df[has_several] = NORMAL
        added = field_mean.variance * (contrasts @ field_mean.direction) ** 2
        df = np.where(added > _FIELD_MEAN_SHARE * (variances - added), np.minimum(df, field_mean.df), df)
    return _infinite_if_normal(df)
