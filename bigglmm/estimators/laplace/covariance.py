"""The covariance of the estimates, from the Hessian of the likelihood over all its parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.laplace.likelihood import LaplacePoint, Likelihood
from bigglmm.linalg.dense import invert, make_positive
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Optimum, differenced

_DIFFERENCED = 3e6  # cells times coefficients, up to which every row of the Hessian comes from differences
_FEW_EFFECTS = 1e-3  # a row; the determinant then has about as small a share in the family's information


class Covariances(NamedTuple):
    """Of the last p of x; of v; and between the two. flat: those of v in which the likelihood is."""

    coefficients: Floats
    spread: Floats
    between: Floats
    flat: Bools


def _conditional(point: LaplacePoint) -> Floats:
    """Of the coefficients, given v."""
    try:
        return point.factored.joint.covariance
    except NotPositive:
        return invert(make_positive(point.factored.joint.information))[0]


def covariances(likelihood: Likelihood, best: Optimum[LaplacePoint]) -> Covariances:
    problem, z, point, p, region = likelihood.problem, best.v, best.point, likelihood.p, likelihood.region
    model, information, conditional = problem.model, point.information, _conditional(point)
    large = (problem.dataset.sums.cells * likelihood.cost + problem.system.work / 50) * (p + 1) > _DIFFERENCED
    large |= model.is_coarse
    streamed = likelihood.streams(point, large)
    share = 0.3 if point.factored.is_noisy else 1e-3 if large else 1e-2
    rare = model.n_effects < _FEW_EFFECTS * problem.dataset.informative
    known = np.arange(
        p + problem.space.n_covariance
        if streamed and large and rare and model.family.likelihood.has_observed_information
        else len(z),
        len(z),
    )
    steps = replace(region, fixed_positions=[*range(p), *known]).steps(
        z, information, share, 1e-3 if share > 0.1 else None
    )
    if p and not streamed:  # along directions of one standard error, however correlated the coefficients are
        root = np.linalg.cholesky(conditional[-p:, -p:]) * share
        if region.strides is not None:  # the zeros' standard errors may be far longer than their likelihood is straight
            root /= np.maximum(np.abs(root / region.strides[:, None]).max(0) / share, 1)
        steps = np.hstack([np.vstack([root, np.zeros((len(z) - p, p))]), steps])
    modes, (other, start) = [], likelihood.for_differences(point)

    def gradient(at: Floats) -> Floats:
        other.resume(start)
        modes.append((found := other(at)).x[model.n_sparse :])
        return found.gradient

    inside = np.flatnonzero(region.interior(z))
    moved = np.setdiff1d(inside[p if streamed else 0 :], known)
    hessian = np.diag(information.diagonal())
    hessian[:, known] = information[:, known]
    try:
        changes = differenced(gradient, z, steps, start.gradient if large else None)
    except NotPositive:
        changes = np.full_like(steps, np.nan)
    hessian[np.ix_(inside, moved)] = np.linalg.solve(steps[moved].T, changes[inside].T).T
    hessian[np.ix_(moved, known)] = hessian[np.ix_(known, moved)].T
    if streamed:
        hessian[:p, :p], hessian[p:, :p] = likelihood.coefficient_hessian(point), hessian[:p, p:].T
    elif model.ridge is not None and (n := min(p, len(model.ridge))):
        hessian[p - n : p, p - n : p] += model.ridge[-n:, -n:]
    covariance, flat = estimable(region, z, (hessian + hessian.T) / 2)
    if not np.isfinite(covariance).all() or not len(inside):
        return Covariances(conditional, covariance[p:, p:], np.zeros((model.n_dense, len(z) - p)), flat)
    if not model.reml:
        return Covariances(covariance[:p, :p], covariance[p:, p:], covariance[:p, p:], flat)
    # What REML integrates out follows z, and inherits its uncertainty.
    ends = np.array(modes).T
    moves = ends - point.x[model.n_sparse :, None] if large else (ends[:, 1::2] - ends[:, ::2]) / 2
    slopes = np.linalg.solve(steps[moved].T, moves.T).T
    between, own = slopes @ covariance[moved], point.factored.covariance().XtWX if p else conditional
    return Covariances(own + between[:, moved] @ slopes.T, covariance[p:, p:], between[:, p:], flat)
