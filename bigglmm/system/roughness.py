"""Other maxima of the likelihood in a smooth's variance.

A curve that is all fine detail gains nothing until it may be rough enough for that, so the likelihood can fall for
several powers of ten before it rises.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.prior import SpectralPrior
from bigglmm.system.blocks import solve
from bigglmm.system.system import Factored

_TRIED_A_DECADE = 8  # variances for each power of ten
_LOWEST = 1e-4  # of a variance's start, from which it is tried if it is lower
_MIN_RATIO = 1e-9  # whose logarithm is taken


class RougherMaximum(NamedTuple):
    """The working model's log-likelihood has a maximum, and gains so much, where theta[i] alone takes this value."""

    gain: float
    i: int
    value: float


def _gains(factored: Factored, dual: Floats, root: Floats, span: slice, added: Floats, n_rows: float) -> Floats:
    """Return the gain in the log-likelihood from adding each of `added` times root root' to a term's covariance.

    `span` has the term's positions in `coef`, and `root` is (those positions, components). `dual` is D^-1 b. `n_rows`
    is the number of rows that tell the dispersion, or infinity if that is known.
    """
    columns = np.zeros((len(dual), root.shape[1]))
    columns[span] = root
    gram_columns = factored.gram.times(columns)
    # Along the eigenvectors of the information on the components, the determinant and the squares both separate.
    information, vectors = np.linalg.eigh(
        columns.T @ gram_columns - gram_columns.T @ solve(factored.joint, gram_columns)
    )
    # The factor by which each eigenvector multiplies the determinant, as (added, components).
    inflation = np.maximum(1 + np.outer(added, information.clip(0)), _MIN_RATIO)
    fall_in_squares = added * ((dual @ columns @ vectors) ** 2 / inflation).sum(1)
    if np.isfinite(n_rows):  # the dispersion falls with the squares
        fall_in_squares = -n_rows * np.log1p(-np.minimum(fall_in_squares / n_rows, 1 - _MIN_RATIO))
    return (fall_in_squares - np.log(inflation).sum(1)) / 2


def _best_other_maximum(gains: Floats, *, starts_at_estimate: bool) -> int | None:
    """Return the index of the highest local maximum, other than the one that the first values already lead to."""
    maxima = [n for n in range(2, len(gains) - 1) if gains[n - 1] < gains[n] >= gains[n + 1]]
    if maxima and starts_at_estimate:
        first_fall = np.flatnonzero(np.diff(gains) < 0)[0]
        maxima = [n for n in maxima if n > first_fall]
    return max(maxima, key=lambda n: gains[n], default=None)


def rises(factored: Factored, dual: Floats, theta: Floats, n_rows: float) -> Iterator[RougherMaximum]:
    """Yield the best other maximum of each curve that has one, all from the one factor.

    `dual` is D^-1 b. `n_rows` is the number of rows that tell the dispersion, or infinity if that is known.
    """
    for k, smooth in factored.model.smooths.items():
        prior = factored.priors.each[k]
        assert isinstance(prior, SpectralPrior)
        # A curve has a parameter for each margin. The first, theta[i], is tried on a logarithmic grid up to its bound.
        for curve, j in enumerate(range(0, len(smooth.parameters), len(smooth.splines))):
            i = factored.priors.slices[k].start + j
            low = max(theta[i], smooth.parameters[j].start * _LOWEST)
            high = smooth.parameters[j].upper
            values = np.geomspace(low, high, int(_TRIED_A_DECADE * np.log10(max(high / low, 1))) + 2)
            components = slice(curve * smooth.rank, (curve + 1) * smooth.rank)
            root = prior.basis[:, components] * np.sqrt(prior.variances[components] / theta[i])
            gains = _gains(factored, dual, root, factored.model.spans[k], values - theta[i], n_rows)
            best = _best_other_maximum(gains, starts_at_estimate=theta[i] >= low)
            if best is not None:
                yield RougherMaximum(float(gains[best]), i, float(values[best]))
