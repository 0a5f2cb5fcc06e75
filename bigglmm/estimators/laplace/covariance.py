"""The covariance of the estimates, from the Hessian of the likelihood over all its parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.laplace.likelihood import LaplacePoint, WarmStartedLaplace
from bigglmm.linalg.dense import invert, make_positive
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.differences import differenced_jacobian
from bigglmm.optimize.newton import Optimum

_MAX_DIFFERENCED = 3e6  # cells times coefficients, up to which every row of the Hessian comes from central differences
_FEW_EFFECTS = 1e-3  # effects a row; the determinant then has about as small a share in the family's information
# The steps of the differences, in standard errors.
_CENTRAL_STEP = 1e-2
_FORWARD_STEP = 1e-3
_NOISY_STEP = 0.3


class LaplaceCovariances(NamedTuple):
    """The covariances of the dense coefficients, of theta, and between the two; and where the likelihood is flat."""

    beta: Floats
    theta: Floats
    beta_theta: Floats
    is_flat: Bools


class _Hessian(NamedTuple):
    """Minus the Hessian, and the derivative of the dense coefficients' mode in the parameters that were `moved`.

    `matrix` is over all the search's parameters, `moved` has the positions of those that were differenced, and
    `mode_slopes` is (dense coefficients, moved).
    """

    matrix: Floats
    moved: Ints
    mode_slopes: Floats


def _covariance_given_theta(point: LaplacePoint) -> Floats:
    """Return the coefficients' covariance, were theta known."""
    try:
        return point.factored.joint.covariance
    except NotPositive:
        return invert(make_positive(point.factored.joint.information))[0]


def _is_large(likelihood: WarmStartedLaplace) -> bool:
    """Tell whether values are so expensive that differences are one-sided, and are spared where they can be."""
    problem = likelihood.problem
    cost = problem.dataset.sums.cells * likelihood.cost + problem.system.work / 50
    return cost * (likelihood.n_beta + 1) > _MAX_DIFFERENCED or problem.model.is_coarse


def _beta_steps(likelihood: WarmStartedLaplace, point: LaplacePoint, share: float) -> Floats:
    """Return steps in the coefficients as the columns of a (parameters, n_beta) matrix, with zeros for theta.

    They follow a Cholesky root of the covariance, so each is `share` of a standard error however correlated the
    coefficients are.
    """
    n_beta, longest = likelihood.n_beta, likelihood.region.strides
    root = np.linalg.cholesky(_covariance_given_theta(point)[-n_beta:, -n_beta:]) * share
    if longest is not None:  # the zeros' standard errors may be far longer than their likelihood is straight
        root /= np.maximum(np.abs(root / longest[:, None]).max(0) / share, 1)
    return np.vstack([root, np.zeros((len(point.theta), n_beta))])


def _slopes(
    likelihood: WarmStartedLaplace, optimum: Optimum[LaplacePoint], steps: Floats, moved: Ints, *, forward: bool
) -> Floats:
    """Return the derivatives of the gradient, and below them of the dense coefficients' mode, in the moved parameters.

    They are NaN if the likelihood has no value at the end of a step.
    """
    n_sparse = likelihood.model.n_sparse
    shape = len(optimum.parameters) + likelihood.model.n_dense, len(moved)
    if not len(moved):
        return np.zeros(shape)
    cheaper, centre = likelihood.for_differences(optimum.point)

    def measure(point: LaplacePoint) -> Floats:
        return np.append(point.gradient, point.coef[n_sparse:])

    def measure_at(parameters: Floats) -> Floats:
        cheaper.resume(centre)
        return measure(cheaper(parameters))

    try:
        return differenced_jacobian(measure_at, optimum.parameters, steps, moved, measure(centre) if forward else None)
    except NotPositive:
        return np.full(shape, np.nan)


def _hessian(likelihood: WarmStartedLaplace, optimum: Optimum[LaplacePoint]) -> _Hessian:
    """Return minus the Hessian, from differences of the gradient wherever a pass does not give it directly."""
    problem, model, region, n_beta = likelihood.problem, likelihood.model, likelihood.region, likelihood.n_beta
    parameters, point = optimum.parameters, optimum.point
    information = point.information
    is_large = _is_large(likelihood)
    # Decide what needs no differences: the coefficients' block, and the family's parameters, at positions `direct`.
    is_beta_direct = likelihood.has_direct_hessian(point, is_large=is_large)
    has_few_effects = model.n_effects < _FEW_EFFECTS * problem.dataset.informative
    is_family_direct = (
        is_beta_direct and is_large and has_few_effects and model.family.likelihood.has_observed_information
    )
    direct = np.arange(n_beta + problem.space.n_covariance, len(parameters)) if is_family_direct else np.zeros(0, int)

    # Difference the gradient in all the other parameters that are neither fixed nor on a boundary.
    of_theta = replace(region, fixed_positions=[*range(n_beta), *direct])
    if point.factored.is_noisy:  # long steps, but short beside the length over which the likelihood changes its shape
        share = _NOISY_STEP
        steps = of_theta.steps(parameters, information, share, _FORWARD_STEP)
    else:
        share = _FORWARD_STEP if is_large else _CENTRAL_STEP
        steps = of_theta.steps(parameters, information, share)
    if n_beta and not is_beta_direct:
        steps = np.hstack([_beta_steps(likelihood, point, share), steps])
    interior = np.flatnonzero(region.interior(parameters))
    moved = np.setdiff1d(interior[n_beta:] if is_beta_direct else interior, direct)
    slopes = _slopes(likelihood, optimum, steps, moved, forward=is_large)

    # Assemble the columns. A parameter in neither set keeps the diagonal of the search's rough information.
    matrix = np.diag(information.diagonal())
    matrix[:, direct] = information[:, direct]
    matrix[np.ix_(interior, moved)] = -slopes[interior]
    matrix[np.ix_(moved, direct)] = matrix[np.ix_(direct, moved)].T
    if is_beta_direct:
        matrix[:n_beta, :n_beta] = likelihood.beta_hessian(point)
        matrix[n_beta:, :n_beta] = matrix[:n_beta, n_beta:].T
    elif model.ridge is not None and n_beta:
        n = min(n_beta, len(model.ridge))
        matrix[n_beta - n : n_beta, n_beta - n : n_beta] += model.ridge[-n:, -n:]
    return _Hessian((matrix + matrix.T) / 2, moved, slopes[len(parameters) :])


def covariances(likelihood: WarmStartedLaplace, optimum: Optimum[LaplacePoint]) -> LaplaceCovariances:
    """Return the covariances of the estimates at a maximum."""
    model, region, n_beta, point = likelihood.model, likelihood.region, likelihood.n_beta, optimum.point
    given_theta = _covariance_given_theta(point)
    hessian = _hessian(likelihood, optimum)
    whole, is_flat = estimable(region, optimum.parameters, hessian.matrix)
    cov_theta = whole[n_beta:, n_beta:]
    if not np.isfinite(whole).all() or not region.interior(optimum.parameters).any():
        return LaplaceCovariances(given_theta, cov_theta, np.zeros((model.n_dense, len(point.theta))), is_flat)
    if not model.reml:
        return LaplaceCovariances(whole[:n_beta, :n_beta], cov_theta, whole[:n_beta, n_beta:], is_flat)
    # What REML integrates out follows the parameters, and inherits their uncertainty.
    cov_with_parameters = hessian.mode_slopes @ whole[hessian.moved]
    given_parameters = point.factored.covariance().XtWX if n_beta else given_theta
    cov_beta = given_parameters + cov_with_parameters[:, hessian.moved] @ hessian.mode_slopes.T
    return LaplaceCovariances(cov_beta, cov_theta, cov_with_parameters[:, n_beta:], is_flat)
