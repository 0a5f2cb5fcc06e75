"""The widened tests of fits that were stored in format versions 1 to 3, which give the numbers that they gave.

Those fits hold degrees of freedom and a factor on the standard error for each coefficient and each effect, and no
working model from which a reference distribution could be made.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.curves import Fitted
from bigglmm.inference.student import NORMAL, Student
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.solution import Solution
from bigglmm.system.system import Factored, solve

_MATTERS = 0.02  # the share of a variance from which what a field's mean adds to it sets the degrees of freedom
_MANY = 5000  # effects, from which one-sided differences were taken


def _infinite_if_normal(df: Floats) -> Floats:
    return np.where(df < NORMAL * (1 - 1e-9), df, np.inf)


def of_coefficients(solution: Solution) -> Student:
    """Returns the t of each reported coefficient."""
    df, factor = solution.details["t"]
    return Student(solution.bse * factor, _infinite_if_normal(df))


def of_effects(solution: Solution, k: int, se: Floats) -> Student:
    """Returns the t of each of term k's effects, whose standard errors are given."""
    if solution.model.structures[k].width > 1:
        return Student.normal(se)
    df, factor = (values[solution.model.spans[k]] for values in solution.details["effects_t"])
    return Student(se * factor, df)


def of_curve(curve: Fitted, rows: Floats) -> Student:
    """Returns the t of a smooth's curve at some points, whose B-splines are the columns of `rows`."""
    matrices = (curve.covariance + curve.unsure, *curve.shifts)
    variance, *shifts = (np.einsum("ai,ai->i", rows, matrix @ rows) for matrix in matrices)
    variance = np.maximum(variance, 1e-150)
    return Student(np.sqrt(variance), 2 / np.clip(sum((shift / variance) ** 2 for shift in shifts), 2 / NORMAL, 1))


def widened(solution: Solution, contrasts: Floats, covariance: Floats) -> Floats:
    """Returns the covariance of some contrasts of the reported coefficients, as the tests took it."""
    details = solution.details
    if "mean" in details:
        direction, added, _ = details["mean"]
        along = contrasts @ direction
        return covariance + added * np.outer(along, along)
    factor = np.sqrt(contrasts**2 @ details["t"][1] ** 2 / (contrasts**2).sum(1))
    return covariance * np.outer(factor, factor)


def _satterthwaite(solution: Solution, columns: Floats) -> Floats:
    """Returns the degrees of freedom of the combinations of x in the columns, by differences."""
    space, v, covariance = solution.space, solution.theta, solution.details["spread"]

    def variances(factored: Factored) -> Floats:
        return np.einsum("ij,ij->j", columns, solve(factored.joint, columns))

    def moved(i: int, h: float) -> Floats:
        at = v + h * np.eye(len(v))[i]
        gram = solution.gram.scaled(space.dispersion(v) / space.dispersion(at))
        return variances(solution.factored.system.factor(at, gram))

    here = variances(solution.factored) + 1e-300
    slopes = np.zeros((len(v), len(here)))
    for i in np.flatnonzero(covariance.diagonal() > 0).tolist():
        h = 3e-3 * min(np.sqrt(covariance[i, i]), space.length_scales(v)[i])
        with suppress(NotPositive):
            slope = (moved(i, h) - here) / h
            slopes[i] = slope if len(solution.coef) > _MANY else (slope + (here - moved(i, -h)) / h) / 2
    slopes /= here
    least = 1 if all(structure.independent for structure in solution.model.structures) else 2
    return 2 / np.clip(np.einsum("ia,ij,ja->a", slopes, covariance, slopes), 2 / NORMAL, 2 / least)


def freedom(solution: Solution, contrasts: Floats, variances: Floats) -> Floats:
    """Returns the degrees of freedom of some contrasts, whose widened variances are given."""
    details = solution.details
    df = np.where(contrasts != 0, details["t"][0], np.inf).min(1)
    several = np.count_nonzero(contrasts, axis=1) > 1
    if "mean" in details and several.any():
        direction, added, least = details["mean"]
        df[several] = (
            _satterthwaite(solution, solution.over_coef(contrasts[several].T)) if solution.model.reml else NORMAL
        )
        shared = added * (contrasts @ direction) ** 2
        df = np.where(shared > _MATTERS * (variances - shared), np.minimum(df, least), df)
    return _infinite_if_normal(df)
