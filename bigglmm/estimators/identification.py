"""The covariance of the parameters that the data can identify."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.search_region import SearchRegion

# Of a parameter's information. An exact dependence leaves rounding, and the weakest real designs about 1e-5.
DEPENDENT = 1e-9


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
        if values[0] > DEPENDENT:  # no dependence, so one variance has next to no information of its own
            shares = (region.vagueness(z, information)[own] >= region.vagueness(z, information)[own].max()) * 1.0
        flat_ones[own[shares >= 1e-3 * shares.max()]] = True
