"""Which parameters the data cannot identify."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.estimators.identification import DEPENDENT
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.findings.inference import FlatCriterion
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.problem import Problem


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
            found[free] = _involved(information, np.maximum(point.unprojected(bound), 1e-300)[free], DEPENDENT)
            if not found.any():
                break
    except NotPositive:
        return np.zeros(len(space), bool)
    return found
