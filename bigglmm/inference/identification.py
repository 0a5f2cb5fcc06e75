"""Which variance parameters the data cannot identify."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.estimators.identification import DEPENDENT
from bigglmm.estimators.last_pass import LastPass
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.problem import Problem

_MIN_SHARE = 1e-6  # of a parameter's square in a flat direction, below which it takes no part


def unidentified(problem: Problem, last: LastPass, theta: Floats) -> Bools:
    """Flag the parameters that take part in a direction in which REML's information is singular.

    The information is taken at an ordinary point. The estimates will not do: where the likelihood has a ridge, they
    may lie at its end, on a boundary.
    """
    space = problem.space
    flags = np.zeros(len(space), bool)
    free = np.setdiff1d(np.flatnonzero(~space.is_fixed), space.shapes)
    if not (free < space.n_covariance).any() or problem.system.is_iterative:  # probes hide an exact dependence
        return flags
    ordinary = _ordinary_point(problem, last, theta)
    free = np.setdiff1d(free, np.flatnonzero(space.idle(ordinary)))  # a shape may be beside a variance fixed at 0

    system = copy(problem.system)
    system.model = replace(system.model, reml=True)
    try:
        point = last.working(system, space)(ordinary)
        information = point.scoring[np.ix_(free, free)]
        # The scale is the information before the coefficients take their share, which is all of it where a fixed
        # term repeats a random one. A bound on that scale needs no inverse, and clears most models.
        for use_bound in (True, False):
            scale = np.maximum(point.unprojected(use_bound), 1e-300)[free]
            flags[free] = _in_flat_directions(information, scale)
            if not flags.any():
                break
    except NotPositive:
        return np.zeros(len(space), bool)
    return flags


def _ordinary_point(problem: Problem, last: LastPass, theta: Floats) -> Floats:
    """Return theta with the free parameters at their starts, away from any boundary that the estimates lie on.

    A free dispersion is set so that a row of average weight has the variance `model.unit`.
    """
    space = problem.space
    ordinary = np.where(space.is_fixed, theta, space.start)
    if space.family.has_dispersion and not space.is_fixed[space.n_covariance]:
        ordinary[space.n_covariance] = np.log(problem.system.model.unit * last.equations.total_weight / last.nobs)
    return ordinary


def _in_flat_directions(information: Floats, scale: Floats) -> Bools:
    """Flag the parameters that have a share in a direction whose information is negligible beside `scale`."""
    root = np.sqrt(scale)  # taken first, as the product of two tiny scales is 0
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(root, root))
    flat = eigenvectors[:, eigenvalues <= DEPENDENT]
    return (flat**2).sum(1) > _MIN_SHARE
