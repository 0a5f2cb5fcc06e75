"""A fit whose coefficients and smooths are taken as known, so that only its random effects are uncertain."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.system.solution import Solution


def with_coefficients_known(solution: Solution) -> Solution:
    """Return the solution with the covariance of the random effects given the rest of coef, and 0 for that rest."""
    factored = solution.factored.given_coefficients()
    uncertainty = solution.uncertainty.but(sandwich=None)
    return replace(solution, covariance=factored.joint.covariance, uncertainty=uncertainty, known_factors=factored)
