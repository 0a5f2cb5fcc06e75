"""The empirical variogram of estimated effects, and the starting values that it gives (Zhang, 2002)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Field
from bigglmm.limits import MAX_SITES

_N_BINS = 12
_NEARER_SHARE = 2 / 3  # of the pairs; the furthest say little, as only the edges of the region have them


class Variogram(NamedTuple):
    """By bin of distance: the mean distance, the mean semivariance, and the number of pairs of sites."""

    distance: Floats
    semivariance: Floats
    n_pairs: Floats


def empirical(field: Field, b: Floats) -> Variogram:
    """Return the variogram of a field's effects, in bins of equally many pairs. Of a large field it takes a sample."""
    from scipy.spatial.distance import pdist

    sites = np.sort(np.random.default_rng(0).permutation(field.size)[:MAX_SITES])
    distances = pdist(field.points[sites])
    semivariances = pdist(b[sites, None], "sqeuclidean") / 2
    bins = np.searchsorted(np.quantile(distances, np.linspace(0, _NEARER_SHARE, _N_BINS + 1)[1:]), distances)

    def by_bin(values: Floats | None) -> Floats:
        return np.bincount(bins, values, _N_BINS + 1)[:_N_BINS].astype(float)

    n_pairs = by_bin(None)
    used = n_pairs > 0
    return Variogram(
        by_bin(distances)[used] / n_pairs[used], by_bin(semivariances)[used] / n_pairs[used], n_pairs[used]
    )


def theoretical(field: Field, theta: Floats, distance: Floats) -> Floats:
    """Return a field's semivariance at some distances. theta is its variance, its log range and any nugget."""
    return theta[0] * (1 - field.correlation(theta, distance)) + theta[2:].sum()


def variogram_start(field: Field, b: Floats) -> Floats:
    """Return the field's theta by weighted least squares on the variogram, with the range on its grid."""
    variogram = empirical(field, b)
    root_weights = np.sqrt(variogram.n_pairs)
    response = variogram.semivariance * root_weights
    least_sill = max(0.05 * b.var(), 1e-4 * field.setting.effect_unit)
    # At a given range the variogram is linear in the variance and the nugget. The least residual picks the range.
    fits = []
    for log_range in field.parameters[1].grid:
        of_field = 1 - field.correlation(np.array([1, log_range]), variogram.distance)
        columns = [of_field, np.ones(len(of_field))][: len(field.parameters) - 1]  # the second is for a nugget
        matrix = np.array(columns).T * root_weights[:, None]
        sills = np.maximum(np.linalg.lstsq(matrix, response)[0], least_sill)
        fits.append((np.linalg.norm(matrix @ sills - response), [sills[0], log_range, *sills[1:]]))
    _, theta = min(fits)
    return np.array(theta)
