"""What zero inflation and a hurdle share: a family of counts or amounts, with a logistic part for its zeros.

The second predictor, zeta, is the log odds of p0, the chance of that part's zero. A cell holds zeros alone or positive
rows alone. Either part changes a cell's log-likelihood by a function F of l0, the log of the plain family's chance of a
zero, so all derivatives follow from those of F and of l0.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints, Series
from bigglmm.families.base import Family
from bigglmm.families.derivatives import compose, mirrored
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.likelihood import (
    CellSums,
    MeanLikelihood,
    RowLikelihood,
    row_counts,
    squared_residuals,
    take_cells,
)
from bigglmm.families.links import LOGIT
from bigglmm.families.response import Observed, PreparedRows, ResponseRules, per_row, select, weighted_rows
from bigglmm.linalg.quadrature import normal_nodes

_CERTAIN = 25.0  # the zeta from which a zero counts as certain
_N_NODES = 9  # over the error of zeta
_MIN_VARIANCE = 1e-12  # of the plain family's; the variance cancels where every count is 1


class TwoPartFamily(Family):
    """A plain family with a part for its zeros. Most of its traits are the plain family's."""

    is_glm = False

    def __init__(self, plain: Family) -> None:
        self._plain = plain
        self.name = plain.name
        self.links = plain.links
        self.parameters = plain.parameters
        self.discrete = plain.discrete
        self.means = plain.means
        self.contains = plain.contains
        self.wider = plain.wider
        super().__init__(plain.link)

    @property
    def plain(self) -> Family:
        return self._plain

    @property
    def has_zeros(self) -> bool:
        return True

    @property
    def has_scale(self) -> bool:
        return self.plain.has_scale


class TwoPartResponse(ResponseRules):
    """A row's weight is its copies, times the variance weight of an amount. Zeros never merge with other rows."""

    family: TwoPartFamily

    def __init__(self, family: TwoPartFamily) -> None:
        super().__init__(family)
        self.plain = family.plain.response
        self.takes_weights = not family.discrete

    def prepare(self, observed: Observed) -> PreparedRows:
        """Return the rows, with the plain family's constants for the positive rows, and then the number of those."""
        positive = np.flatnonzero(observed.y != 0)
        freq = select(observed.freq, positive)
        of_positives = self.plain.prepare(Observed(observed.y[positive], freq=freq, var=select(observed.var, positive)))
        n_positive = len(positive) if freq is None else freq.sum()
        return weighted_rows(observed, np.append(of_positives.constants, n_positive))

    def merge_keys(self, total: Floats, weight: Floats, count: Floats | None) -> list[Floats]:
        keys = self.plain.merge_keys(total, weight, count)
        return keys if self.plain.merge == "duplicates" else [*keys, (total != 0).astype(float)]


def scattered(values: Floats, positions: Ints, size: int) -> Floats:
    """Return an array with the values at these positions, and zeros elsewhere."""
    out = np.zeros(size)
    out[positions] = values
    return out


def compose_in_psi(F: Series, l0: Series, l0_in_psi: Series) -> Series:
    """Return the derivative of F(l0) in one parameter of psi, with up to two of its derivatives in eta.

    `F` has the derivatives of F at l0, and `l0` has those of l0 in eta. `l0_in_psi` is the derivative of l0 in the
    parameter, with its derivatives in eta. The result is F'(l0) times that, differentiated by Leibniz's rule.
    """
    slope = compose(F[1:], l0[: len(l0_in_psi)])
    series = [slope[0] * l0_in_psi[0]]
    if len(l0_in_psi) > 1:
        series.append(slope[1] * l0_in_psi[0] + slope[0] * l0_in_psi[1])
    if len(l0_in_psi) > 2:
        series.append(slope[2] * l0_in_psi[0] + 2 * slope[1] * l0_in_psi[1] + slope[0] * l0_in_psi[2])
    return series


def logistic_series(cells: CellSums, zeta: Floats, order: int) -> Series:
    """Return each cell's log-likelihood in the part for the zeros, with its derivatives in zeta.

    That is its number of rows times log(p0) if they are zeros, and otherwise times log(1 - p0).
    """
    sign = np.where(cells.total == 0, 1.0, -1.0)
    copies = row_counts(cells)
    series = LOGIT.log_mean(sign * zeta, order)
    return [copies * sign * term if k % 2 else copies * term for k, term in enumerate(series)]


class TwoPartDistribution(ResponseDistribution):
    """The positive responses have the plain family's chances, times one factor for each row."""

    family: TwoPartFamily

    @cached_property
    def plain(self) -> ResponseDistribution:
        return self.family.plain.distribution()

    @property
    def zeta(self) -> Floats:
        return self.further[0]

    @abstractmethod
    def positive_factor(self, mu: Floats, psi: Floats) -> Floats:
        """Return the chance of any positive response, over its chance in the plain family."""

    def variance(self, mu: Floats, psi: Floats) -> Floats:
        return self.moments(mu, np.ones_like(mu), psi)[1]

    def moments(self, mu: Floats, n: Floats, psi: Floats) -> tuple[Floats, Floats]:
        factor = self.positive_factor(mu, psi)
        within = factor * self.plain.moments(mu, n, psi)[1]
        between = factor * (1 - factor) * mu * mu
        return factor * mu, np.maximum(within + between, _MIN_VARIANCE * within)

    def kurtosis(self, mu: Floats, n: Floats, psi: Floats) -> Floats:
        factor = self.positive_factor(mu, psi)
        mean, variance = self.moments(mu, n, psi)
        # The plain family's fourth moment, first about its mean mu and then about `mean`.
        plain_variance = self.plain.moments(mu, n, psi)[1]
        fourth = (3 + self.plain.kurtosis(mu, n, psi)) * plain_variance**2
        gap = mu - mean
        fourth += gap * (4 * self.plain.third_moment(mu, n, psi) + gap * (6 * plain_variance + gap * gap))
        return (factor * fourth + (1 - factor) * mean**4) / variance**2 - 3

    def cdf(self, y: Floats, mu: Floats, n: Floats, psi: Floats) -> Floats:
        return np.where(y < 0, 0.0, 1 - self.positive_factor(mu, psi) * (1 - self.plain.cdf(y, mu, n, psi)))

    def log_mean_factor(self) -> Floats | float:
        """Return log(1 - p0)."""
        return LOGIT.log_mean(-self.zeta, 0)[0]

    def mean_factor(self, *predictors: int) -> Floats | float:
        """Return 1 - p0, differentiated in zeta once for each of `predictors`."""
        return mirrored(LOGIT.mean(-self.zeta, len(predictors)))[-1]

    def is_certainly_zero(self) -> Bools | bool:
        return self.zeta > _CERTAIN

    def averaged(self, sds: Floats) -> ResponseDistribution:
        """Return the distribution at the mean of p0, which is exact because the distribution is linear in p0."""
        nodes, weights = normal_nodes(_N_NODES)
        shares = (
            weight * LOGIT.inverse(-self.zeta - node * sds[0]) for node, weight in zip(nodes, weights, strict=True)
        )
        return self.family.distribution([-LOGIT.link(np.clip(sum(shares), 0, 1))])


class TwoPartLikelihood(RowLikelihood):
    """The terms that are free of the predictors are the plain family's, for the positive rows."""

    family: TwoPartFamily

    def __init__(self, family: TwoPartFamily, distribution: ResponseDistribution) -> None:
        super().__init__(family, distribution)
        assert isinstance(family.plain.likelihood, MeanLikelihood)
        self.plain = family.plain.likelihood

    def log_zero(self, eta: Floats, psi: Floats, order: int) -> Series:
        """Return l0 for one row at each eta, with its derivatives."""
        return self.distribution.plain.log_zero(eta, np.ones_like(eta), psi, order)

    def cell_terms(self, cells: CellSums, psi: Floats) -> Floats:
        return self.plain.cell_terms(take_cells(cells, np.flatnonzero(cells.total != 0)), psi)

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        return self.plain.constant(constants[:-1], psi)

    def n_pearson_rows(self, constants: Floats, n_rows: float) -> float:
        """Count the positive rows. The variance that the zeros add would hide any fault in that of large counts."""
        return float(constants[-1])

    def pearson(self, cells: CellSums, eta: Floats, psi: Floats) -> float:
        """Return Pearson's statistic of the positive rows, given that they are positive."""
        rows = np.flatnonzero(cells.total != 0)
        positives = take_cells(cells, rows)
        n = per_row(positives.weight, positives.count)
        mean, variance = self.distribution.of_pearson_rows.moments(self.link.inverse(eta[rows]), n, psi)
        return float((squared_residuals(positives, mean) / (n * variance)).sum())
