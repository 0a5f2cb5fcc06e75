"""The expansions of Evangelou, Zhu and Smith (2011), each as what it adds to the Laplace log-likelihood."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.sites.mode import Normal, diagonal, times
from bigglmm.linalg.dense import invert
from bigglmm.linalg.factor import NotPositive


def la2b(normal: Normal) -> float:
    """Their (21)."""
    third, fourth, h = *(normal.problem.by_site(term) for term in normal.l[3:]), diagonal(normal.C)
    return float(fourth @ h**2 / 8 + third**2 @ h**3 / 12 + normal.skew @ times(normal.C, normal.skew) / 2)


def _separate_modes(normal: Normal, precision: Floats) -> tuple[Floats, list[Floats]]:
    """Their (26): each site's mode under its own diagonal element of the precision, with the derivatives there."""
    problem, z = normal.problem, normal.b

    def at(z: Floats) -> list[Floats]:
        return [problem.by_site(term) for term in problem.terms.derivatives(problem.eta(normal.beta, z), normal.psi, 4)]

    f = at(z)
    for _ in range(200):
        curvature = precision + np.abs(f[2])
        step = (f[1] - precision * z) / curvature
        if np.abs(step * np.sqrt(curvature)).max() < 1e-10 or np.abs(step).max() < 1e-14:
            return z, f
        for _ in range(40):
            trial = at(z + step)
            worse = ~(trial[0] - f[0] - precision * step * (z + step / 2) >= -1e-9 - 1e-12 * np.abs(f[0]))
            if not worse.any():
                break
            step = np.where(worse, step / 2, step)
        z, f = z + step, trial
    raise NotPositive


def _separate(normal: Normal, second_order: bool) -> float:
    assert isinstance(normal.prior, DensePrior)
    D, problem = normal.prior.covariance, normal.problem
    Q, logdet = invert(D) if D.ndim == 2 else (1 / D, float(np.log(D).sum()))
    z, f = _separate_modes(normal, diagonal(Q))
    xi, pull = diagonal(Q) - f[2], times(Q, z)
    value = f[0].sum() - (logdet + z @ pull + np.log(xi).sum()) / 2
    if second_order:
        others = diagonal(Q) * z - pull
        # The paper prints the third derivative in the term with 1/8; it is the fourth.
        value += (
            others**2 / (2 * xi) + others * f[3] / (2 * xi**2) + f[4] / (8 * xi**2) + 5 * f[3] ** 2 / (24 * xi**3)
        ).sum()
    return float(value + problem.held(normal.beta)[0] + problem.terms.rest(normal.psi)[0] - normal.value)


def la1(normal: Normal) -> float:
    """The first four terms of their (25)."""
    return _separate(normal, second_order=False)


def la2a(normal: Normal) -> float:
    """Their (25)."""
    return _separate(normal, second_order=True)
