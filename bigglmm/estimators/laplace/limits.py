"""Coefficients of a two-part model whose maximum is at infinity, as where there are no zeros to spare.

Along such a direction the information fades, and a search would crawl on for ever. So the coefficients are sent far
out at once, and if the likelihood is no lower there, a ridge holds them. What remains is the limiting model.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bigglmm.arrays import Floats
from bigglmm.estimators.constant_fit import constant_coefficients
from bigglmm.estimators.laplace.likelihood import LaplacePoint, WarmStartedLaplace
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Optimum
from bigglmm.system.model import Model
from bigglmm.system.rank_deficiency import NullModel

_FADED = 1e-3  # of the information at a constant predictor
_PUSH = 3  # a trial goes on by this many times the way already come, which is 8 or more in the predictor
# A coefficient has a part in the faded directions, or a clear sign along them, from these shares of the largest.
_HAS_A_PART = 1e-6
_HAS_A_SIGN = 0.2


class LimitingModel(NamedTuple):
    """The likelihood with further directions held at infinity, and its parameters there."""

    likelihood: WarmStartedLaplace
    parameters: Floats


def limiting_model(likelihood: WarmStartedLaplace, optimum: Optimum[LaplacePoint]) -> LimitingModel | None:
    """Return the limiting model towards which a search is heading, or None if its maximum is not that way."""
    null_model = likelihood.problem.null_model
    if null_model is None or not likelihood.model.n_further:
        return None
    return _limit_with_the_family(likelihood, optimum, null_model) or _faded_limit(likelihood, optimum, null_model)


def _is_no_lower(here: LaplacePoint, there: LaplacePoint, slack: float) -> bool:
    """Compare two points. Under probes there is no value, but the determinant hardly moves where information fades."""
    gain = there.partial_loglik - here.partial_loglik if np.isnan(there.value) else there.value - here.value
    return gain > -slack


def _slack(point: LaplacePoint) -> float:
    """Return the loss in the log-likelihood that may be rounding."""
    return 1e-6 + 1e-12 * abs(point.partial_loglik)


def _limit_with_the_family(
    likelihood: WarmStartedLaplace, optimum: Optimum[LaplacePoint], null_model: NullModel
) -> LimitingModel | None:
    """Try the intercept at minus infinity, in step with the family's parameters, which then end on their bound.

    The family gives a path of its parameters, each with a shift of the predictor. Return the limiting model at the
    path's end, or None if there is no path or the likelihood falls anywhere along it.
    """
    model, space, n_beta = likelihood.model, likelihood.space, likelihood.n_beta
    if not model.has_intercept or space.is_fixed[space.n_covariance :].any():
        return None
    path = model.family.hints.path_to_limit(optimum.point.psi)
    if not path:
        return None
    ones = np.zeros(len(optimum.point.coef))  # the coefficients that add 1 to every row
    ones[~model.is_random] = constant_coefficients(replace(null_model, constant_eta=1.0))
    known_limits = np.zeros(n_beta) if model.limits is None else model.limits
    has_a_part = np.abs(model.to_user @ ones[model.n_sparse :])[-n_beta:] > _HAS_A_PART
    limits = np.where(has_a_part, -np.inf, known_limits)
    _, last_shift = path[-1]
    if abs(last_shift) < 1 and np.array_equal(limits, known_limits, equal_nan=True):  # it is there, and says so
        return None
    point = optimum.point
    covariance_parameters = point.theta[: space.n_covariance]
    with suppress(NotPositive):
        for family_parameters, shift in path:
            coef = optimum.point.coef + shift * ones
            likelihood.restart(coef)
            parameters = likelihood.pack(coef, np.append(covariance_parameters, family_parameters))
            further = likelihood(parameters)
            if not _is_no_lower(point, further, _slack(optimum.point)):
                break
            point = further
        else:
            ridge = np.zeros((n_beta, n_beta)) if model.ridge is None else model.ridge
            problem = replace(likelihood.problem, model=replace(model, ridge=ridge, limits=limits))
            return LimitingModel(likelihood.for_problem(problem, point.coef), parameters)
    likelihood.resume(optimum.point)
    return None


def _faded_directions(point: LaplacePoint, null_information: Floats) -> Floats:
    """Return the directions whose information has faded, the faintest first, each with a null information of 1.

    They are the columns of an (n_beta, directions) matrix. `null_information` is the information on the coefficients at
    a constant predictor, and a direction has faded if it keeps only a tiny share of that.
    """
    n_beta = len(null_information)
    shares, directions = eigh(point.equations.gram.XtWX[-n_beta:, -n_beta:], null_information)
    order = np.argsort(np.abs(shares))
    return directions[:, order[np.abs(shares[order]) < _FADED]]


def _infinities(model: Model, null_information: Floats, ridge: Floats, move: Floats) -> Floats:
    """Return the limit of each of the user's coefficients: plus or minus infinity, or 0 for one that stays finite.

    `ridge` spans the directions that go to infinity, and `move` is the way that the coefficients have come from those
    of the constant predictor. One that has a part in those directions but takes no clear side may be anything, and gets
    NaN. Limits that the model already has are kept where no new one is found.
    """
    to_user = model.to_user[-len(move) :, -len(move) :]
    null_covariance = np.linalg.inv(null_information)
    # Project onto the ridge's directions. `parts` is the share of each standard error that lies in them, and `moves` is
    # each coefficient's move along them in standard errors, both at the constant predictor.
    projection = to_user @ null_covariance @ ridge
    se = np.sqrt(np.einsum("ij,ij->i", to_user @ null_covariance, to_user))
    parts = np.sqrt(np.abs(np.einsum("ij,ij->i", projection @ null_covariance, to_user))) / se
    moves = projection @ move / se
    sides = np.where(np.abs(moves) > _HAS_A_SIGN * np.abs(moves).max(), np.copysign(np.inf, moves), np.nan)
    limits = np.where(parts > _HAS_A_PART * parts.max(), sides, 0)
    return limits if model.limits is None else np.where(limits == 0, model.limits, limits)


def _faded_limit(
    likelihood: WarmStartedLaplace, optimum: Optimum[LaplacePoint], null_model: NullModel
) -> LimitingModel | None:
    """Try all the faded directions far out, and then fewer and fewer of the faintest.

    Return the first limiting model whose likelihood is no lower, with a ridge added along those directions so that they
    move no further. Return None if there is none.
    """
    model, n_beta = likelihood.model, likelihood.n_beta
    null_information = null_model.equations.gram.XtWX[-n_beta:, -n_beta:]
    faded = _faded_directions(optimum.point, null_information)
    if not faded.size:
        return None
    origin = constant_coefficients(null_model)[-n_beta:]
    move_so_far = optimum.parameters[:n_beta] - origin
    for count in range(faded.shape[1], 0, -1):
        parameters = optimum.parameters.copy()
        parameters[:n_beta] += _PUSH * faded[:, :count] @ (faded[:, :count].T @ null_information @ move_so_far)
        with suppress(NotPositive):
            likelihood.resume(optimum.point)
            there = likelihood(parameters)
            if not _is_no_lower(optimum.point, there, _slack(optimum.point)):
                continue
            root = null_information @ _faded_directions(there, null_information)[:, :count]
            if root.size:
                ridge = root @ root.T + (0 if model.ridge is None else model.ridge)
                limits = _infinities(model, null_information, ridge, parameters[:n_beta] - origin)
                problem = replace(likelihood.problem, model=replace(model, ridge=ridge, limits=limits))
                return LimitingModel(likelihood.for_problem(problem, there.coef), parameters)
    likelihood.resume(optimum.point)
    return None
