"""The expansions of Evangelou, Zhu and Smith (2011), each as what it adds to the Laplace log-likelihood.

Numbers in brackets are those of the equations in that paper.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.sites.mode import NormalApproximation, diagonal, times
from bigglmm.linalg.dense import invert
from bigglmm.optimize.mode import ModeTolerance, pirls

_TOLERANCE = ModeTolerance(tol=1e-10, max_steps=200)
_MAX_HALVINGS = 40


def la2b(normal: NormalApproximation) -> float:
    """Return the second-order correction (21), from the third and fourth derivatives at the joint mode."""
    third, fourth = (normal.problem.by_site(values) for values in normal.derivatives[3:])
    # C is the effects' covariance given the data, and C times `skew` leads from their mode to their mean.
    variance = diagonal(normal.C)
    return float(
        fourth @ variance**2 / 8 + third**2 @ variance**3 / 12 + normal.skew @ times(normal.C, normal.skew) / 2
    )


class _SeparateEffects(NamedTuple):
    """The sites' effects, and each site's log-density with its first four derivatives there."""

    b: Floats
    derivatives: list[Floats]


class _SeparateSteps(NamedTuple):
    """Each site's Newton step from some effects, and the length of the longest."""

    start: _SeparateEffects
    steps: Floats
    length: float


def _separate_modes(normal: NormalApproximation, precision: Floats) -> _SeparateEffects:
    """Return (26): each site's mode by itself, under a normal prior with mean 0 and its entry of `precision`."""
    problem = normal.problem

    def evaluate(b: Floats) -> _SeparateEffects:
        by_unit = problem.density.derivatives(problem.eta(normal.beta, b), normal.psi, 4)
        return _SeparateEffects(b, [problem.by_site(values) for values in by_unit])

    def solve(here: _SeparateEffects) -> _SeparateSteps:
        curvature = precision + np.abs(here.derivatives[2])
        steps = (here.derivatives[1] - precision * here.b) / curvature
        is_rounding = np.abs(steps).max() < 1e-14
        return _SeparateSteps(here, steps, 0.0 if is_rounding else np.abs(steps * np.sqrt(curvature)).max())

    def advance(solved: _SeparateSteps) -> _SeparateEffects:
        """Halve the step of each site that loses by it. The sites are separate problems, so each has its share."""
        b, loglik, steps = solved.start.b, solved.start.derivatives[0], solved.steps
        for _ in range(_MAX_HALVINGS):
            trial = evaluate(b + steps)
            # The gain is in the site's log-likelihood plus its log-prior. A loss within rounding error is allowed.
            gains = trial.derivatives[0] - loglik - precision * steps * (b + steps / 2)
            loses = ~(gains >= -1e-9 - 1e-12 * np.abs(loglik))
            if not loses.any():
                break
            steps = np.where(loses, steps / 2, steps)
        return trial

    last, _ = pirls(evaluate(normal.b), solve, advance, _TOLERANCE)
    return last.start


def _separate_expansion(normal: NormalApproximation, *, second_order: bool) -> float:
    """Return the expansion (25) about the sites' separate modes, less the Laplace log-likelihood.

    Without `second_order` it stops after its first four terms. D is the effects' prior covariance, and Q its inverse.
    """
    assert isinstance(normal.prior, DensePrior)
    D, problem = normal.prior.covariance, normal.problem
    Q, logdet = invert(D) if D.ndim == 2 else (1 / D, float(np.log(D).sum()))
    b, (loglik, _, second, third, fourth) = _separate_modes(normal, diagonal(Q))
    xi = diagonal(Q) - second  # each site's curvature, from its prior and its rows
    Qb = times(Q, b)
    value = loglik.sum() - (logdet + b @ Qb + np.log(xi).sum()) / 2
    if second_order:
        others = diagonal(Q) * b - Qb  # the log-prior's slope that is due to the other sites' effects
        # The paper prints the third derivative in the term with 1/8; it is the fourth.
        terms = others**2 / (2 * xi) + others * third / (2 * xi**2) + fourth / (8 * xi**2) + 5 * third**2 / (24 * xi**3)
        value += terms.sum()
    return float(value + problem.within_loglik(normal.beta) + problem.density.constant(normal.psi)[0] - normal.value)


def la1(normal: NormalApproximation) -> float:
    """Return the correction that gives the first-order expansion about the sites' separate modes."""
    return _separate_expansion(normal, second_order=False)


def la2a(normal: NormalApproximation) -> float:
    """Return the correction that gives the second-order expansion about the sites' separate modes."""
    return _separate_expansion(normal, second_order=True)
