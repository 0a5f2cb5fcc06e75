"""Coefficients of a two-part model whose maximum is at infinity, as where there are no zeros to spare.

Along such a direction the information fades, and a search would crawl on for ever. So the coefficients are sent far
out at once, and if the likelihood is no lower there, a ridge holds them. What remains is the limiting model.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from bigglmm.arrays import Floats
from bigglmm.estimators.laplace.likelihood import LaplacePoint, Likelihood
from bigglmm.estimators.pql.start import glm
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.newton import Optimum
from bigglmm.system.rank_deficiency import NullModel

_FADED = 1e-3  # of the information at a constant predictor
_PUSH = 3  # times the way already come, which is 8 or more in the predictor
_SMALL, _LARGE = 1e-6, 0.2  # of the largest coefficient's part in those directions


def _faded(point: LaplacePoint, null: Floats) -> Floats:
    """Directions of unit information at a constant predictor, the faintest first."""
    values, vectors = eigh(point.moments.gram.XtWX[-len(null) :, -len(null) :], null)
    order = np.argsort(np.abs(values))
    return vectors[:, order[np.abs(values[order]) < _FADED]]


def _limits(likelihood: Likelihood, null: Floats, ridge: Floats, way: Floats) -> Floats:
    """In the user's coefficients. One that takes no clear side may be anything."""
    to_user, inverse = likelihood.model.to_user[-len(way) :, -len(way) :], np.linalg.inv(null)
    held, scale = to_user @ inverse @ ridge, np.sqrt(np.einsum("ij,ij->i", to_user @ inverse, to_user))
    part, moved = np.sqrt(np.abs(np.einsum("ij,ij->i", held @ inverse, to_user))) / scale, held @ way / scale
    side = np.where(np.abs(moved) > _LARGE * np.abs(moved).max(), np.copysign(np.inf, moved), np.nan)
    return np.where(part > _SMALL * part.max(), side, 0)


def _gain(here: LaplacePoint, there: LaplacePoint) -> float:
    """Under probes there is no value, but the determinant hardly moves where the information has gone."""
    return there.height - here.height if np.isnan(there.value) else there.value - here.value


def _with_the_family(
    likelihood: Likelihood, best: Optimum[LaplacePoint], survey: NullModel, slack: float
) -> tuple[Likelihood, Floats] | None:
    """Where the intercept goes to infinity in step with the family's parameters, which then end on their bound."""
    problem, p, point, model, space = likelihood.problem, likelihood.p, best.point, likelihood.model, likelihood.space
    if (
        not model.has_intercept
        or space.is_fixed[space.n_covariance :].any()
        or not (way := model.family.hints.path_to_limit(point.psi))
    ):
        return None
    (ones := np.zeros(len(point.x)))[~model.is_random] = glm(replace(survey, constant_eta=1.0), problem.dataset, 0)[0]
    before = np.zeros(p) if model.limits is None else model.limits
    limits = np.where(np.abs(model.to_user @ ones[model.n_sparse :])[-p:] > _SMALL, -np.inf, before)
    if abs(way[-1][1]) < 1 and np.array_equal(limits, before, equal_nan=True):  # it is there, and says so
        return None
    with suppress(NotPositive):
        for psi, shift in way:
            likelihood.restart(x := best.point.x + shift * ones)
            z = likelihood.pack(x, np.append(best.point.v[: space.n_covariance], psi))
            if not _gain(point, point := likelihood(z)) > -slack:
                break
        else:
            model = replace(model, ridge=np.zeros((p, p)) if model.ridge is None else model.ridge, limits=limits)
            return likelihood.of(replace(problem, model=model), point.x), z
    likelihood.resume(best.point)
    return None


def beyond(likelihood: Likelihood, best: Optimum[LaplacePoint]) -> tuple[Likelihood, Floats] | None:
    """The likelihood with further directions held at infinity, and z there; None if its maximum is not that way."""
    problem, p = likelihood.problem, likelihood.p
    if problem.null_model is None or not problem.model.n_further:
        return None
    null, slack = problem.null_model.equations.gram.XtWX[-p:, -p:], 1e-6 + 1e-12 * abs(best.point.height)
    if (found := _with_the_family(likelihood, best, problem.null_model, slack)) is not None:
        return found
    if not (faded := _faded(best.point, null)).size:
        return None
    origin = glm(problem.null_model, problem.dataset, 0)[0][-p:]
    for k in range(faded.shape[1], 0, -1):
        step, z = _PUSH * faded[:, :k] @ (faded[:, :k].T @ null @ (best.v[:p] - origin)), best.v.copy()
        z[:p] += step
        with suppress(NotPositive):
            likelihood.resume(best.point)
            there = likelihood(z)
            if _gain(best.point, there) > -slack and (held := null @ _faded(there, null)[:, :k]).size:
                ridge = held @ held.T + (0 if problem.model.ridge is None else problem.model.ridge)
                limits = _limits(likelihood, null, ridge, z[:p] - origin)
                if (known := problem.model.limits) is not None:
                    limits = np.where(limits == 0, known, limits)
                model = replace(problem.model, ridge=ridge, limits=limits)
                return likelihood.of(replace(problem, model=model), there.x), z
    likelihood.resume(best.point)
    return None
