"""Starting values for a large field, from its sites' crude effects.

Each crude effect is taken as the field plus independent noise. The likelihood is then approximated by a sample of the
sites' regressions on their neighbours, which needs no factor.

The search is over w: the logarithm of the increments' variance, so that it need not follow a ridge; the logarithm of
the range; and then the standard deviations of any nugget and of any noise of unknown size. Each variance is relative
to that of the crude effects.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.base import NoisyFit
from bigglmm.covariance.geostatistical import Field
from bigglmm.covariance.neighbour_sets import NeighbourSets
from bigglmm.kernels import vecchia as kernels

_NEGLIGIBLE = 1e-4  # of the increments' variance, below which the noise counts as none
_LEAST = 1e-3  # of a variance: a part that starts lower would be switched off by the search
_MIN_DISPERSION = 1e-12  # of the crude effects' variance
_TINY = 1e-100
_START_VARIANCE = 0.5
_START_SD = 0.3
_LOG_VARIANCE_BOUNDS = (-40, 10)
_SD_BOUNDS = (0, 100)
_SEARCH_OPTIONS = {"ftol": 1e-6, "maxfun": 200}


class NoisyField:
    """The likelihood of crude effects. The arguments are those of `Approximation.fit_noisy_effects`."""

    def __init__(
        self,
        field: Field,
        neighbours: NeighbourSets,
        effects: Floats,
        weights: Floats,
        within: tuple[float, float] | None,
    ) -> None:
        self._field = field
        self._within = within
        self._n_nuggets = int(field.term.options["nugget"])
        self._sets, self._counts = neighbours.sample()
        self._distances = neighbours.distances_within(self._sets, field.points[self._sets[:, 0]])
        self._effects = effects[self._sets]
        self._noise = 1 / weights[self._sets]
        self._typical_weight = np.median(weights)
        self._unit = max(float(np.average(effects**2, weights=weights)), _TINY)

    def _parameters(self, w: Floats) -> tuple[Floats, float]:
        """Return theta and the dispersion."""
        log_variance, log_range, *sds = w
        share, _ = self._field.increment_share(log_range)
        nuggets = self._unit * np.square(sds[: self._n_nuggets])
        theta = np.array([np.exp(log_variance) * self._unit / share, log_range, *nuggets])
        if self._within is None:
            return theta, 1.0
        return theta, self._unit * sds[-1] ** 2 * self._typical_weight + _MIN_DISPERSION * self._unit

    def _deviance(self, w: Floats) -> float:
        """Return minus twice the log-likelihood, divided by the number of sites."""
        theta, dispersion = self._parameters(w)
        # The standard deviation of each crude effect in each set. theta[::2] is sigma2 and any nugget.
        sd = np.sqrt(theta[::2].sum() + dispersion * self._noise)
        p, q = np.tril_indices(self._sets.shape[1], -1)
        correlations = theta[0] * self._field.correlation_in_runs(theta, self._distances) / (sd[:, p] * sd[:, q])
        # A row of `kriged` gets the share of the site's variance that is left, and then its neighbours' weights.
        kriged = np.zeros(self._sets.shape)
        kernels.krige(self._sets, correlations, kriged)
        # Each site's error and its variance, in units of its standard deviation.
        errors = self._effects[:, 0] / sd[:, 0] - (kriged * self._effects / sd)[:, 1:].sum(1)
        variances = kriged[:, 0] + kernels.JITTER
        deviance = self._counts @ (np.log(variances * sd[:, 0] ** 2) + errors**2 / variances)
        # The rows' spread within the sites adds to what is known of the dispersion.
        if self._within is not None:
            squares, df = self._within
            if df > 0:
                deviance += df * np.log(dispersion) + squares / dispersion
        return float(deviance) / self._field.size

    def fit(self, *, exponentiated: bool) -> NoisyFit | None:
        """Return the best fit, or None if it has no field."""
        from scipy.optimize import minimize

        field = self._field
        log_range = field.parameters[1]
        n_sds = self._n_nuggets + int(self._within is not None)
        share, _ = field.increment_share(log_range.start)
        start = np.array([np.log(_START_VARIANCE * share), log_range.start, *[_START_SD] * n_sds])
        bounds = [_LOG_VARIANCE_BOUNDS, (log_range.grid[0] - 1, log_range.grid[-1]), *[_SD_BOUNDS] * n_sds]
        with np.errstate(all="ignore"):
            best = minimize(self._deviance, start, method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS)
        theta, dispersion = self._parameters(best.x)
        if not np.isfinite(best.fun) or theta[0] < _LEAST * self._unit:
            return None

        if exponentiated:
            # A normal b of variance log(1 + v) gives exp(b) the relative variance v, and a shorter range than b has.
            total = theta[::2].sum()
            shrinkage = np.log1p(total) / total
            theta[::2] *= shrinkage
            theta[1] += np.log((1 + total) * shrinkage) / field.increment_power
        theta[2:] = np.maximum(theta[2:], _LEAST * theta[0])
        share, _ = field.increment_share(theta[1])
        return NoisyFit(theta, dispersion, dispersion / self._typical_weight < _NEGLIGIBLE * theta[0] * share)
