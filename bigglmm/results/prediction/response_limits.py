"""The standard deviation and the quantiles of a new response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.families.base import Family
from bigglmm.families.links import LOGIT
from bigglmm.results.prediction.linear_predictor import LinearPredictor
from bigglmm.results.prediction.mixture import ResponseMixture

_TOLERANCE = 1e-7  # in the normal quantile of a limit's chance
_NARROWEST_BRACKET = 1e-12  # relative to the limit
_MOST_STEPS = 200
_MAX_DOUBLINGS = 30  # of the longest step that is allowed
_SECANT_STEPS = 8  # after which every other step halves the bracket


class _NormalisingScale:
    """The scale on which a response is near normal: itself, its log odds or its logarithm.

    A discrete response is counted in its steps, and has a half added before its logarithm is taken.
    """

    def __init__(self, family: Family) -> None:
        self._is_real = family.means[0] < 0
        self._is_share = family.means[1] == 1 and not family.discrete
        self._half = 0.5 if family.discrete else 0.0

    def transform(self, y: Floats) -> Floats:
        """Return responses on this scale."""
        if self._is_real:
            return y
        if self._is_share:
            return LOGIT.link(y)
        return np.log(np.maximum(y + self._half, 0))

    def inverse(self, u: Floats) -> Floats:
        """Return the responses that are u on this scale."""
        if self._is_real:
            return u
        if self._is_share:
            return LOGIT.inverse(u)
        return np.exp(u) - self._half

    def sd(self, mean: Floats, sd: Floats) -> Floats:
        """Return about the standard deviation on this scale of a response with this mean and standard deviation."""
        if self._is_real:
            return sd
        unit = mean * (1 - mean) if self._is_share else mean + self._half
        # This is the sd of the logarithm of a lognormal whose coefficient of variation is sd / unit.
        return np.sqrt(np.log1p((sd / unit) ** 2))


def _quantile(mixture: ResponseMixture, mean: Floats, sd: Floats, z: float, n_nodes: int) -> Floats:
    """Return each row's least y whose chance of not being exceeded reaches the normal distribution's at z.

    The search takes secant steps on the normalising scale, within a bracket (low, high] that holds the answer. A row
    leaves the search when it is done. A discrete y is counted in steps until the end.
    """
    from scipy.special import ndtri

    family = mixture.family
    scale = _NormalisingScale(family)
    n_rows = len(mean)
    unit = family.distribution().spacing(mixture.n) if family.discrete else np.ones(n_rows)
    least_width = 1 if family.discrete else 0

    def excess(rows: Ints, y: Floats) -> Floats:
        """Return the normal quantile of the chance of at most y, less z. The lesser tail is the accurate one."""
        tail = np.clip(mixture.take(rows).tail(y * unit[rows], n_nodes, upper=z > 0), 0, 1)
        return (-ndtri(tail) if z > 0 else ndtri(tail)) - z

    # The bracket starts as the whole range. A row whose chance of a zero is already enough has the answer 0.
    low = np.full(n_rows, -1.0 if family.discrete else family.means[0])
    high = np.rint(mixture.n) if family.takes_trials else np.full(n_rows, family.means[1])
    if family.has_zeros:
        high[excess(np.arange(n_rows), np.zeros(n_rows)) >= 0] = 0
        low[:] = 0

    # The first trial is the quantile of a normal on the normalising scale, on which u and `trial` lie too.
    typical_step = np.maximum(scale.sd(mean / unit, sd / unit), 1e-300)
    trial = scale.transform(mean / unit) + z * typical_step
    last_u = np.full(n_rows, np.nan)
    last_excess = np.full(n_rows, np.nan)
    rows = np.flatnonzero(high > low + least_width)
    for iteration in range(_MOST_STEPS):
        if not len(rows):
            break

        # Try a point, and make it one end of the bracket.
        y = scale.inverse(trial[rows])
        if family.discrete:
            y = np.clip(np.rint(y), low[rows] + 1, high[rows] - 1)
        u = scale.transform(y)
        gap = excess(rows, y)
        is_done = np.isnan(gap) | ~np.isfinite(u)
        if not family.discrete:
            is_done |= np.abs(gap) < _TOLERANCE
        high[rows] = np.where((gap >= 0) | is_done, y, high[rows])
        low[rows] = np.where(gap < 0, y, low[rows])

        # The next point is a secant step of limited length, or the middle of the bracket.
        inverse_slope = (u - last_u[rows]) / (gap - last_excess[rows])
        stride = typical_step[rows] * 2.0 ** min(iteration, _MAX_DOUBLINGS)
        secant = u - np.clip(gap * np.where(inverse_slope > 0, inverse_slope, stride), -2 * stride, 2 * stride)
        u_low = scale.transform(low[rows])
        u_high = scale.transform(high[rows])
        allows_secant = iteration < _SECANT_STEPS or iteration % 2 == 1
        bisects = np.isfinite(u_low + u_high) & ~((u_low < secant) & (secant < u_high) & allows_secant)
        trial[rows] = np.where(bisects, (u_low + u_high) / 2, secant)
        last_u[rows] = u
        last_excess[rows] = gap

        # Keep the rows whose bracket can still be narrowed.
        width = high[rows] - low[rows]
        rows = rows[~is_done & (width > least_width) & ~(width < _NARROWEST_BRACKET * np.abs(high[rows]))]
    return high * unit


def normal_noise(psi: Floats, n: Floats) -> Floats:
    """Return the variance of a normal response of weight n about its mean. A row of no weight has none."""
    return psi[0] / np.where(n > 0, n, np.nan)


def response_limits(
    family: Family, psi: Floats, linear: LinearPredictor, n: Floats, z: float, widening: Floats | float = 1.0
) -> dict[str, Floats]:
    """Return `se`, `lower` and `upper` of new responses, whose limits have the normal's chances at -z and z.

    They are on the scale of the mean, so a binomial's are shares of its trials. The factor `widening` allows for the
    estimated variances, in the limits alone. It multiplies the standard deviation of a normal response, and otherwise
    that of eta.
    """
    if family.is_linear:
        sd = np.sqrt(linear.variance + normal_noise(psi, n))
        half_width = z * widening * sd
        return {"se": sd, "lower": linear.eta - half_width, "upper": linear.eta + half_width}

    is_known = np.isfinite(linear.eta + linear.variance) & (n > 0)
    if linear.further is not None:
        is_known &= np.isfinite(linear.further.eta).all(axis=0) & np.isfinite(linear.further.covariance).all(
            axis=(0, 1)
        )
    # The standard deviation comes from the mixture over eta as it is, and the limits from the widened one.
    n, psi = family.distribution().stand_in(n, psi)
    mixture = ResponseMixture(family, psi, n, linear.eta, np.sqrt(linear.variance), linear.further)
    widened = replace(mixture, sd=mixture.sd * widening)

    se, lower, upper = np.full((3, len(n)), np.nan)
    with np.errstate(all="ignore"):
        is_infinite = np.isinf(linear.eta)
        lower[is_infinite] = upper[is_infinite] = family.link.inverse(linear.eta[is_infinite])
        for rows, n_nodes in widened.blocks_by_rule(is_known):
            mean, variance = mixture.take(rows).moments()
            sd = np.sqrt(variance)
            trials = n[rows] if family.takes_trials else 1
            block = widened.take(rows)
            se[rows] = sd / trials
            lower[rows] = _quantile(block, mean, sd, -z, n_nodes) / trials
            upper[rows] = _quantile(block, mean, sd, z, n_nodes) / trials
    return {"se": se, "lower": lower, "upper": upper}
