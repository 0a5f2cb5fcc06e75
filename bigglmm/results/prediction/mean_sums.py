"""Weighted sums of rows' predicted means, with errors that hold the joint covariance of all the estimates.

A sum is a function of `coef` and psi. Its value and its gradient both add over rows, so each partition gives a
`MeanSums`, and these are added. The delta method then turns the whole gradient into the sum's variance. A difference of
two sums, or an average, is the same arithmetic on `MeanSums`.

The new times and places of a row enter through the fitted effects that predict them. Their variance given those effects
is averaged over in the mean, and is no part of the sum's error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Index, totals
from bigglmm.families.derivatives import Derivatives
from bigglmm.inference.reference import student_of_columns
from bigglmm.io.rows.batches import Batch
from bigglmm.results.prediction.averaging import expectation_over_new_levels
from bigglmm.results.prediction.delta_method import psi_gradient
from bigglmm.results.prediction.encoding import EncodedRows
from bigglmm.results.prediction.linear_predictor import LinearPredictor
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import all_terms, term_theta
from bigglmm.system.solution import Solution


@dataclass(frozen=True)
class MeanSums:
    """Several sums with their gradients.

    value: (sums,). coef_gradient: (sums, len(coef)). psi_gradient: (sums, len(psi)), in the family's part of theta.
    """

    value: Floats
    coef_gradient: Floats
    psi_gradient: Floats

    @classmethod
    def zeros(cls, solution: Solution, n_sums: int) -> MeanSums:
        """Return so many sums over no rows."""
        return cls(np.zeros(n_sums), np.zeros((n_sums, len(solution.coef))), np.zeros((n_sums, len(solution.psi))))

    def take(self, sums: Index) -> MeanSums:
        """Return some of the sums."""
        return MeanSums(self.value[sums], self.coef_gradient[sums], self.psi_gradient[sums])

    def __add__(self, other: MeanSums) -> MeanSums:
        return MeanSums(
            self.value + other.value, self.coef_gradient + other.coef_gradient, self.psi_gradient + other.psi_gradient
        )

    def __sub__(self, other: MeanSums) -> MeanSums:
        return MeanSums(
            self.value - other.value, self.coef_gradient - other.coef_gradient, self.psi_gradient - other.psi_gradient
        )

    def __truediv__(self, divisor: float) -> MeanSums:
        return MeanSums(self.value / divisor, self.coef_gradient / divisor, self.psi_gradient / divisor)


class SumEstimates(NamedTuple):
    """Each sum's estimate and standard error, and half the width of its interval."""

    estimate: Floats
    se: Floats
    half_width: Floats


def mean_derivatives(solution: Solution, linear: LinearPredictor, psi: Floats, order: int) -> Derivatives:
    """Return each row's mean response, with its derivatives in the K predictors up to `order`.

    The mean is a function of eta, averaged over the row's `new_level_variance`, times a factor that depends on the
    further predictors. Where eta is infinite, it is 0 or 1 and nothing moves it.
    """
    family = solution.model.family
    is_infinite = np.isinf(linear.eta)
    mean, *derivatives = expectation_over_new_levels(solution, linear, psi, order)
    of_eta = [np.where(is_infinite, linear.eta > 0, mean), *(np.where(is_infinite, 0, term) for term in derivatives)]
    distribution = family.distribution(() if linear.further is None else np.where(is_infinite, 0, linear.further.eta))

    def partial(times_in_eta: int, *times_in_further: int) -> Floats:
        """Return the mean, differentiated so many times in eta and in each further predictor."""
        further = [k for k, times in enumerate(times_in_further, 1) for _ in range(times)]
        return of_eta[times_in_eta] * distribution.mean_factor(*further)

    return Derivatives([partial(times) for times in range(order + 1)], family.n_predictors, partial)


def add_weighted_rows(
    solution: Solution, encoded: EncodedRows, values: Floats, weights: Sequence[Floats], gradient: Floats
) -> None:
    """Add the weighted sum of the design's rows, with these (places, rows) values, to a gradient in `coef`.

    `weights` has the rows' weights for each linear predictor.
    """
    for place, columns, value in zip(encoded.places, encoded.columns, values, strict=True):
        has_column = columns >= 0
        np.add.at(gradient, columns[has_column], (value * weights[place.predictor])[has_column])
    # A correlated term's new level is a weighted sum of its fitted effects, which so take its part of the gradient.
    for new in encoded.new_levels:
        structure = solution.model.structures[new.term]
        if structure.independent:
            continue
        is_new = new.codes >= 0
        amounts = totals(new.codes[is_new], (values[new.places.start] * weights[0])[is_new], len(new.levels[0]))
        theta = term_theta(solution, new.term)
        gradient[solution.model.spans[new.term]] += structure.multipliers_of_fitted(theta, new.levels, amounts)


def add_means(
    sums: MeanSums,
    j: int,
    predictor: Predictor,
    batch: Batch,
    weights: Floats,
    remarks: Remarks,
    groups: Batch | None = None,
) -> None:
    """Add the weighted means of some rows to sum j. If `groups` is given, the random terms' levels are its rows'."""
    solution = predictor.solution
    encoded = predictor.encoder.encode(batch, remarks, groups)
    linear = predictor.predict_encoded(batch, encoded, remarks).over_all_effects(solution.model.family.link)

    def weighted_sum(psi: Floats) -> Floats:
        return weights @ mean_derivatives(solution, linear, psi, 0).value

    slopes = mean_derivatives(solution, linear, solution.psi, 1).gradient()
    sums.value[j] += weighted_sum(solution.psi)
    add_weighted_rows(solution, encoded, encoded.values, [weights * slope for slope in slopes], sums.coef_gradient[j])
    sums.psi_gradient[j] += psi_gradient(solution, weighted_sum)


def estimate_sums(solution: Solution, sums: MeanSums, alpha: float) -> SumEstimates:
    """Return the sums with their errors by the delta method. A sum with a gradient that is not finite has none."""
    model, uncertainty = solution.model, solution.uncertainty
    is_known = np.isfinite(sums.value)
    is_known &= np.isfinite(sums.coef_gradient).all(axis=1) & np.isfinite(sums.psi_gradient).all(axis=1)
    # `in_coef` and `in_psi` are the gradients, with a column for each sum.
    in_coef = np.where(is_known, sums.coef_gradient.T, 0)
    variance = np.einsum("ij,ij->j", in_coef, solution.covariance_times(in_coef))

    in_psi = sums.psi_gradient.T
    if in_psi.any() and uncertainty.cov_beta_theta is not None:
        first_psi = solution.space.n_covariance
        # The effects covary with psi only as they move with the coefficients, which they do by -F.
        in_beta = in_coef[model.n_sparse :] - solution.factored.joint.F.T @ in_coef[: model.n_sparse]
        covariance = (
            uncertainty.cov_theta[first_psi:, first_psi:] @ in_psi
            + 2 * uncertainty.cov_beta_theta[:, first_psi:].T @ in_beta
        )
        variance += (in_psi * covariance).sum(axis=0)

    variance = np.where(is_known, np.maximum(variance, 0), np.nan)
    student = student_of_columns(solution, in_coef, variance, all_terms(solution))
    return SumEstimates(sums.value, np.sqrt(variance), student.half_width(alpha))
