"""Shares strictly between 0 and 1, with the shapes mu psi and (1 - mu) psi, where psi is the precision.

A cell's extra sums are those of log(y) and log(1 - y).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.families.base import Family
from bigglmm.families.derivatives import add_series, compose
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.hints import SearchHints
from bigglmm.families.likelihood import TINY, CellSums, MeanLikelihood
from bigglmm.families.parameters import Logarithm, Parameter
from bigglmm.families.response import Observed, PreparedRows, ResponseRules, refuse, times
from bigglmm.kernels.gammas import log_gamma

_START = 5.0
_GUESSED_RANGE = 0.5, 1e8  # of a precision that is guessed from the moments
_BELOW_ONE = 1 - 2.0**-53


class BetaResponse(ResponseRules):
    takes_weights = False

    def prepare(self, observed: Observed) -> PreparedRows:
        """Refuse a response outside (0, 1), and return the rows with log(y) and log(1 - y) as their extra sums."""
        y, freq = observed.y, observed.freq
        if y.min() <= 0 or y.max() >= 1:
            problem = "and a beta response lies strictly between 0 and 1"
            refuse(y < 0, y, f"{problem}. Use family='gaussian'")
            refuse(y > 1, y, f"{problem}. Divide a percentage by 100; for other amounts use family='gamma'")
            remedy = "Use family='beta_binomial' with successes and trials=, or family='quasibinomial'"
            refuse((y == 0) | (y == 1), y, f"{problem}. {remedy}")
        logs = times(np.log(y), freq), times(np.log1p(-y), freq)
        return PreparedRows(times(y, freq), times(np.ones_like(y), freq), observed.offset, np.zeros(1), logs)


def _in_shape(shape: Floats, logs: Floats, weight: Floats, order: int) -> Series:
    """Return (shape - 1) logs - weight log Gamma(shape), with its derivatives in the shape.

    `shape` is one of the beta distribution's two, and `logs` is each cell's sum of log(y) or of log(1 - y) to match.
    """
    series = [-weight * term for term in log_gamma(shape, max(order, 1))]
    series[0] += (shape - 1) * logs
    series[1] += logs
    return series


class BetaLikelihood(MeanLikelihood):
    """The log-likelihood is a term in each shape, plus w log Gamma(psi)."""

    def _sides(self, cells: CellSums, eta: Floats, order: int) -> Iterator[tuple[Series, Floats]]:
        """Yield mu with the sum of log(y), and then 1 - mu with that of log(1 - y)."""
        assert cells.extra is not None
        return zip(self.link.mean_and_complement(eta, order), cells.extra, strict=True)

    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        sides = []
        for share, logs in self._sides(cells, eta, order):
            shape = [psi[0] * term for term in share]
            sides.append(compose(_in_shape(shape[0], logs, cells.weight, order), shape))
        series = add_series(*sides)
        series[0] += cells.weight * log_gamma(psi[:1].copy(), 1)[0]
        return series

    def psi_series(self, cells: CellSums, eta: Floats, psi: Floats) -> list[Series]:
        sides = []
        for share, logs in self._sides(cells, eta, 2):
            shape = [psi[0] * term for term in share]
            f = _in_shape(shape[0], logs, cells.weight, 3)
            # The derivative of f(shape) in psi is shape f'(shape) / psi, which is again a function of the shape.
            # That function's k-th derivative is (shape f^(k + 1) + k f^(k)) / psi.
            sides.append(compose([share[0] * f[k + 1] + k * f[k] / psi[0] for k in range(3)], shape))
        series = add_series(*sides)
        series[0] += cells.weight * log_gamma(psi[:1].copy(), 1)[1]
        return [series]


class BetaDistribution(ResponseDistribution):
    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return mu * (1 - mu) / (1 + psi[0])

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return 6 * ((1 - 2 * mu) ** 2 / self.variance(mu, psi) - psi[0] - 2) / ((psi[0] + 2) * (psi[0] + 3))

    def draw(self, rng: np.random.Generator, mu: Floats, n: Floats, psi: Floats) -> Floats:
        """Return new responses that are never 0 or 1, to which a small shape would round."""
        return np.clip(rng.beta(mu * psi[0], (1 - mu) * psi[0]), TINY, _BELOW_ONE)

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        from scipy.special import betainc

        return betainc(mu * psi[0], (1 - mu) * psi[0], y)


class BetaHints(SearchHints):
    def start(self, mean: float, pearson: float) -> Floats | None:
        """Return the log precision at which Pearson's dispersion would be 1."""
        precision = (1 + _START) / max(pearson, TINY) - 1
        return np.log(np.clip([precision], *_GUESSED_RANGE))


class Beta(Family):
    name = "beta"
    links = ("logit", "probit", "cloglog")
    parameters = (Parameter("precision", Logarithm(2.0), np.log(1e-4), np.log(1e9), np.log(_START)),)
    is_glm = False
    means = (0.0, 1.0)

    response_type = BetaResponse
    likelihood_type = BetaLikelihood
    distribution_type = BetaDistribution
    hints_type = BetaHints
