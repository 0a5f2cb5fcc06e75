"""Which parameters the data cannot identify, and the covariance of those that they can."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.findings.inference import FlatCriterion
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.problem import Problem
from bigglmm.system.search_region import SearchRegion

# Of a parameter's information. An exact dependence leaves rounding, and the weakest real designs about 1e-5.
_DEPENDENT = 1e-9


def _involved(information: Floats, scale: Floats, most: float) -> Bools:
    """The parameters that take part in the directions whose information, relative to `scale`, is at most `most`."""
    root = np.sqrt(scale)  # taken first, as the product of two tiny scales is 0
    values, vectors = np.linalg.eigh(information / np.outer(root, root))
    return (vectors[:, values <= most] ** 2).sum(1) > 1e-6


def flat(space: ParameterSpace, involved: Bools) -> Finding:
    return FlatCriterion(tuple(map(space.label, np.flatnonzero(involved).tolist())))


def unidentified(problem: Problem, last: LastPass, v: Floats) -> Bools:
    """By the information that the coefficients leave, at an ordinary point.

    The estimates themselves will not do: where the likelihood has a ridge, they may lie at its end, on a boundary.
    """
    space, system = problem.space, copy(problem.system)
    system.model = replace(system.model, reml=True)
    free, found = np.setdiff1d(np.flatnonzero(~space.is_fixed), space.shapes), np.zeros(len(space), bool)
    if not (free < space.n_covariance).any() or system.is_iterative:  # probes blur an exact dependence
        return found
    at = np.where(space.is_fixed, v, space.start)
    if (
        space.family.has_dispersion and not space.is_fixed[space.n_covariance]
    ):  # so that each row weighs about as an effect does
        at[space.n_covariance] = np.log(system.model.unit * last.moments.total_weight / last.nobs)
    if space.idle(at).any():  # beside a variance that is held at 0
        free = np.setdiff1d(free, np.flatnonzero(space.idle(at)))
    try:
        point = last.working(system, space)(at)
        information = point.scoring[np.ix_(free, free)]
        # Before the coefficients take their share, which is all of it where a fixed term repeats a random one.
        for bound in (True, False):
            found[free] = _involved(information, np.maximum(point.unprojected(bound), 1e-300)[free], _DEPENDENT)
            if not found.any():
                break
    except NotPositive:
        return np.zeros(len(space), bool)
    return found


def estimable(region: SearchRegion, z: Floats, information: Floats) -> tuple[Floats, Bools]:
    """The covariance of the estimates, and which of v lie where the criterion is flat. Those are taken as known."""
    flat_ones, p = np.zeros(len(z), bool), region.n_beta
    while True:
        held = replace(region, fixed_positions=[*region.fixed_positions, *np.flatnonzero(flat_ones)])
        try:
            return held.covariance(z, information), flat_ones[p:]
        except NotPositive:
            inside = np.flatnonzero(held.interior(z))
        own, block = inside[inside >= p], information[np.ix_(inside, inside)]
        if not len(own) or not np.isfinite(block).all():
            flat_ones[own] = True
            return np.full_like(information, np.nan), flat_ones[p:]
        scale = np.sqrt(np.maximum(np.abs(block.diagonal()), 1e-300))
        values, vectors = np.linalg.eigh(block / np.outer(scale, scale))
        shares = vectors[inside >= p, 0] ** 2
        if values[0] > _DEPENDENT:  # no dependence, so one variance has next to no information of its own
            shares = (region.vagueness(z, information)[own] >= region.vagueness(z, information)[own].max()) * 1.0
        flat_ones[own[shares >= 1e-3 * shares.max()]] = True
