"""The covariance of the parameters that the data can identify."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.search_region import SearchRegion

DEPENDENT = 1e-9
"""The share of a parameter's information under which it depends on the others. An exact dependence leaves only
rounding, and the weakest real designs about 1e-5."""


def estimable(region: SearchRegion, parameters: Floats, information: Floats) -> tuple[Floats, Bools]:
    """Return the covariance of the estimates, and flag those of theta in which the criterion is flat.

    The flat parameters are taken as known. If that does not make the information positive, the covariance is NaN.
    """
    n_beta = region.n_beta
    is_flat = np.zeros(len(parameters), bool)
    while True:
        rest = replace(region, fixed_positions=[*region.fixed_positions, *np.flatnonzero(is_flat)])
        with suppress(NotPositive):
            return rest.covariance(parameters, information), is_flat[n_beta:]
        interior = np.flatnonzero(rest.interior(parameters))
        in_theta = interior[interior >= n_beta]
        block = information[np.ix_(interior, interior)]
        if not len(in_theta) or not np.isfinite(block).all():
            is_flat[in_theta] = True
            return np.full_like(information, np.nan), is_flat[n_beta:]
        scale = np.sqrt(np.maximum(np.abs(block.diagonal()), 1e-300))
        eigenvalues, vectors = np.linalg.eigh(block / np.outer(scale, scale))
        if eigenvalues[0] > DEPENDENT:  # no dependence, so one variance has next to no information by itself
            vagueness = region.vagueness(parameters, information)[in_theta]
            is_flat[in_theta[vagueness >= vagueness.max()]] = True
        else:  # those that take part in the flattest direction
            shares = vectors[interior >= n_beta, 0] ** 2
            is_flat[in_theta[shares >= 1e-3 * shares.max()]] = True
