"""The row likelihood: the log-likelihood of each cell as a function of its K linear predictors.

`etas` holds the K predictors, each as one array over the cells, and `eta` is the first of them. A cell has a total t
and a weight w, as in `response`. The log-likelihood of a model is

    sum(derivatives(cells, etas, psi, 0).value) + cell_terms(cells, psi)[0] + constant(constants, psi)[0].

The observed weights, which are minus the second derivatives, may be indefinite. Those of `working` never are.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bigglmm.arrays import Floats, Index, Series
from bigglmm.families.derivatives import Derivatives
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.response import select
from bigglmm.families.traits import FamilyTraits

TINY = 1e-300
"""What stands for a variance or a weight of 0 in a denominator."""

_RELATIVE_STEP = 1e-5  # of a parameter, in a difference of its score
_MIN_SIZE = 1e-3  # that a parameter counts as for that step

Etas = Sequence[Floats]
"""The K linear predictors of some cells."""


class CellSums(Protocol):
    """Rows or cells, as a piece of a chunk has them.

    within_ss: the weighted sum of squares of each cell's rows about their mean; None stands for zeros.
    count: the rows behind each cell; None stands for ones. extra: the further sums, as (columns, cells).
    """

    @property
    def total(self) -> Floats: ...
    @property
    def weight(self) -> Floats: ...
    @property
    def within_ss(self) -> Floats | None: ...
    @property
    def count(self) -> Floats | None: ...
    @property
    def extra(self) -> Floats | None: ...


class CellArrays(NamedTuple):
    """`CellSums` that are not part of a chunk."""

    total: Floats
    weight: Floats
    within_ss: Floats | None = None
    count: Floats | None = None  # type: ignore[assignment]
    extra: Floats | None = None


def take_cells(cells: CellSums, rows: Index) -> CellArrays:
    """Return some of the cells."""
    extra = None if cells.extra is None else cells.extra[:, rows]
    within_ss = select(cells.within_ss, rows)
    return CellArrays(cells.total[rows], cells.weight[rows], within_ss, select(cells.count, rows), extra)


def row_counts(cells: CellSums) -> Floats:
    """Return the number of rows behind each cell."""
    return np.ones_like(cells.weight) if cells.count is None else cells.count


def squared_residuals(cells: CellSums, mu: Floats) -> Floats:
    """Return the weighted sum of squares of each cell's rows about mu."""
    squares = (cells.total - cells.weight * mu) ** 2 / cells.weight
    return squares if cells.within_ss is None else squares + cells.within_ss


class WorkingValues(NamedTuple):
    """What a step of iteratively reweighted least squares needs of some cells.

    loglik: the sum of `derivatives(...).value`, and so without `cell_terms` and `constant`.
    pearson: the sum over their rows of the squared residual over its variance; see `squared_residuals`.
    scores: K arrays over the cells. weights: the expected weights, in the order of `predictor_pairs`.
    """

    loglik: float
    scores: Sequence[Floats]
    weights: Sequence[Floats]
    pearson: float


class MissingWeight(NamedTuple):
    """The weight in the first predictor that each cell of a mixture loses because its origin is unknown.

    in_etas, in_psi: its derivatives in each of the K predictors, and in each of psi.
    """

    value: Floats
    in_etas: list[Floats]
    in_psi: list[Floats]


class RowLikelihood(ABC):
    """The log-likelihood of cells with K predictors. `derivatives` and `working` are all that a family must give.

    A family with `parameters` gives `psi_derivatives` too. `distribution` is made without further predictors, so only
    those of its methods that do not read them can be used here.
    """

    def __init__(self, family: FamilyTraits, distribution: ResponseDistribution) -> None:
        self.family = family
        self.link = family.link
        self.distribution = distribution

    @abstractmethod
    def derivatives(self, cells: CellSums, etas: Etas, psi: Floats, order: int) -> Derivatives:
        """Return the part of each cell's log-likelihood that depends on the predictors, with its derivatives.

        They are needed up to the total order `order`, which is at most 4.
        """

    @abstractmethod
    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        """Return the scores, with weights that are positive semidefinite in every cell."""

    def weight_slopes(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Floats]:
        """Return the K derivatives of the log-likelihood's second derivative in eta, one in each predictor.

        They are minus the slopes of the first observed weight. Every Laplace gradient needs them of every cell, so a
        family may give a quicker way to them.
        """
        return self.derivatives(cells, etas, psi, 3).gradient(0, 0)

    def psi_derivatives(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Derivatives]:
        """Return the derivative of `derivatives` in each of psi, up to the second order in the predictors."""
        if len(psi):
            raise NotImplementedError
        return []

    def missing_weight(self, cells: CellSums, etas: Etas, psi: Floats) -> MissingWeight:
        """Return the weight that the unknown origin of a response costs. Only a mixture has one."""
        raise NotImplementedError

    def cell_terms(self, cells: CellSums, psi: Floats) -> Floats:
        """Return the sum of the cells' terms that depend on psi alone, and then its derivative in each of psi."""
        return np.zeros(1 + len(psi))

    def constant(self, constants: Floats, psi: Floats) -> Floats:
        """Return the rest of the log-likelihood, and then its derivative in each of psi.

        `constants` are those of `PreparedRows`, summed over all rows. By default the first is added as it is.
        """
        return np.append(constants[0], np.zeros(len(psi)))

    def n_pearson_rows(self, constants: Floats, n_rows: float) -> float:
        """Return how many of the rows Pearson's statistic is over."""
        return n_rows

    @property
    def has_observed_information(self) -> bool:
        """Whether all of psi are shapes whose `shape_information` is the observed one."""
        return not self.family.is_glm

    def shape_information(self, cells: CellSums, etas: Etas, psi: Floats) -> Floats:
        """Return a matrix near the information on the shapes, which steers the search. By default it is observed."""

        def score(trial_psi: Floats) -> Floats:
            sums = [derivative.value.sum() for derivative in self.psi_derivatives(cells, etas, trial_psi)]
            return sums + self.cell_terms(cells, trial_psi)[1:]

        return self._information_from(score, psi)

    def constant_information(self, constants: Floats, psi: Floats) -> Floats:
        """Return the part of the information on the shapes that comes from `constant`."""
        return self._information_from(lambda trial_psi: self.constant(constants, trial_psi)[1:], psi)

    def _information_from(self, score: Callable[[Floats], Floats], psi: Floats) -> Floats:
        """Return minus the derivative of a score in the shapes, by forward differences as psi may be at its floor."""
        first_shape = int(self.family.has_dispersion)
        steps = np.diag(_RELATIVE_STEP * np.maximum(np.abs(psi), _MIN_SIZE))[first_shape:]
        at_psi = score(psi)
        matrix = np.array([(at_psi - score(psi + step))[first_shape:] / step.sum() for step in steps])
        return (matrix + matrix.T).reshape(len(steps), len(steps)) / 2


class MeanLikelihood(RowLikelihood):
    """The log-likelihood of a family whose one predictor gives the mean. It need only give `series`."""

    @abstractmethod
    def series(self, cells: CellSums, eta: Floats, psi: Floats, order: int) -> Series:
        """Return the part of each cell's log-likelihood that depends on eta, and its first `order` derivatives."""

    def psi_series(self, cells: CellSums, eta: Floats, psi: Floats) -> list[Series]:
        """Return the derivative of `series`, to the second order, in each of psi."""
        if not self.family.has_dispersion:
            return []
        return [[-term / psi[0] for term in self.series(cells, eta, psi, 2)]]

    def derivatives(self, cells: CellSums, etas: Etas, psi: Floats, order: int) -> Derivatives:
        return Derivatives(self.series(cells, etas[0], psi, order))

    def psi_derivatives(self, cells: CellSums, etas: Etas, psi: Floats) -> list[Derivatives]:
        return [Derivatives(series) for series in self.psi_series(cells, etas[0], psi)]

    def unit_variance(self, cells: CellSums, mu: Floats, psi: Floats) -> Floats:
        """Return the variance of each cell's mean response, times its weight."""
        return self.distribution.variance(mu, psi)

    def working(self, cells: CellSums, etas: Etas, psi: Floats) -> WorkingValues:
        eta = etas[0]
        series = self.series(cells, eta, psi, 1 if self.family.is_glm else 2)
        mu, slope = self.link.mean(eta, 1)
        mu_for_variance = mu
        if self.family.means[1] == 1:  # a share's variance is the same at 1 - mu, which does not round to 0
            mu_for_variance = np.minimum(mu, np.exp(self.link.log_complement(eta, 0)[0]))
        precision = 1 / np.maximum(self.unit_variance(cells, mu_for_variance, psi), TINY)
        pearson = float(squared_residuals(cells, mu) @ precision)
        weight = cells.weight * slope * slope * precision
        if not self.family.is_glm:  # the quasi-likelihood's weight is then too small, and its steps too long
            weight = np.maximum(weight, -series[2])
        return WorkingValues(float(series[0].sum()), [series[1]], [weight], pearson)
