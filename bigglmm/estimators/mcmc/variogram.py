"""The empirical variogram of estimated effects, and the starting values that it gives (Zhang, 2002)."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Field
from bigglmm.limits import MAX_SITES

_BINS = 12


def empirical(field: Field, b: Floats) -> tuple[Floats, Floats, Floats]:
    """Mean distance, semivariance and pairs, in bins that hold the nearer two thirds of the pairs equally.

    Of a large field it takes a sample.
    """
    from scipy.spatial.distance import pdist

    chosen = np.sort(np.random.default_rng(0).permutation(field.size)[:MAX_SITES])
    (i, j), distance, b = np.triu_indices(len(chosen), 1), pdist(field.points[chosen]), b[chosen]
    bins = np.searchsorted(np.quantile(distance, np.linspace(0, 2 / 3, _BINS + 1)[1:]), distance)
    pairs, sums, squares = (np.bincount(bins, w, _BINS + 1)[:_BINS] for w in (None, distance, (b[i] - b[j]) ** 2 / 2))
    return sums[pairs > 0] / pairs[pairs > 0], squares[pairs > 0] / pairs[pairs > 0], pairs[pairs > 0].astype(float)


def theoretical(field: Field, theta: Floats, distance: Floats) -> Floats:
    return theta[0] * (1 - field.correlation(theta, distance)) + theta[2:].sum()


def variogram_start(field: Field, b: Floats) -> Floats:
    """theta by weighted least squares, with the range on its grid."""
    distance, semivariance, pairs = empirical(field, b)
    options, floor = [], max(0.05 * b.var(), 1e-4 * field.setting.unit)
    for log_range in field.parameters[1].grid:
        columns = [1 - field.correlation(np.array([1, log_range]), distance), np.ones(len(pairs))]
        matrix = np.array(columns[: len(field.parameters) - 1]).T * np.sqrt(pairs)[:, None]
        sills = np.maximum(np.linalg.lstsq(matrix, semivariance * np.sqrt(pairs))[0], floor)
        options.append(
            (np.linalg.norm(matrix @ sills - semivariance * np.sqrt(pairs)), [sills[0], log_range, *sills[1:]])
        )
    return np.array(min(options)[1])
