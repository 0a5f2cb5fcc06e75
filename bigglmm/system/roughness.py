"""Other peaks of a smooth's variance. A curve that is all ripples gains nothing until it may be rough enough for
them, so the likelihood can fall for several powers of ten before it rises.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.prior import SpectralPrior
from bigglmm.system.system import Factored, solve

_TRIED = 8  # variances for each power of ten


class Rise(NamedTuple):
    """gain: in the working model's log-likelihood, where v[i] alone takes this value."""

    gain: float
    i: int
    value: float


def _along(factored: Factored, a: Floats, root: Floats, span: slice, more: Floats) -> tuple[Floats, Floats]:
    """With `more` times root root' added to the prior: the fall in the squares, and the rise in the determinant."""
    columns = np.zeros((len(a), root.shape[1]))
    columns[span] = root
    image = factored.gram.times(columns)
    information, vectors = np.linalg.eigh(columns.T @ image - image.T @ solve(factored.joint, image))
    scale = np.maximum(1 + np.outer(more, information.clip(0)), 1e-9)
    return more * ((a @ columns @ vectors) ** 2 / scale).sum(1), np.log(scale).sum(1)


def rises(factored: Factored, a: Floats, v: Floats, rows: float) -> Iterator[Rise]:
    """The best other peak of each curve, from the one factor. a: the dual. rows: those that tell the dispersion."""
    for k, smooth in factored.model.smooths.items():
        prior, at = factored.priors.each[k], factored.priors.slices[k]
        assert isinstance(prior, SpectralPrior)
        for level, j in enumerate(range(0, len(smooth.parameters), len(smooth.splines))):
            own, sigma2 = slice(level * smooth.rank, (level + 1) * smooth.rank), v[at.start + j]
            low, high = max(sigma2, smooth.parameters[j].start * 1e-4), smooth.parameters[j].upper
            values = np.geomspace(low, high, int(_TRIED * np.log10(max(high / low, 1))) + 2)
            root = prior.basis[:, own] * np.sqrt(prior.variances[own] / sigma2)
            squares, logdet = _along(factored, a, root, factored.model.spans[k], values - sigma2)
            if np.isfinite(rows):  # the dispersion falls with the squares
                squares = -rows * np.log1p(-np.minimum(squares / rows, 1 - 1e-9))
            gains = (squares - logdet) / 2
            falls = np.flatnonzero(np.diff(gains) < 0)
            peaks = [n for n in range(2, len(gains) - 1) if gains[n - 1] < gains[n] >= gains[n + 1]]
            peaks = [n for n in peaks if n > falls[0] or sigma2 < low]
            if peaks:
                best = max(peaks, key=lambda n: gains[n])
                yield Rise(float(gains[best]), at.start + j, float(values[best]))
