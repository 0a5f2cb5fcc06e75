"""From rows to their linear predictors, with the variances that each use of them needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design import response
from bigglmm.findings.prediction import InestimableRows
from bigglmm.formula.nodes import columns_of
from bigglmm.inference.conditional import WEAK, averages_over_effects, stays_at_modes
from bigglmm.inference.known_coefficients import with_coefficients_known
from bigglmm.inference.reference import Reference, reference_of
from bigglmm.inference.robust_reference import RobustReference
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import batch_rows
from bigglmm.results.prediction.combinations import RowCombinations, VariantCombinations, binned_departures
from bigglmm.results.prediction.encoding import EncodedRows, RowEncoder
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, LinearPredictor, distribution_at
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import all_terms, term_theta
from bigglmm.system.solution import Solution


@dataclass(eq=False)
class Predictor:
    """Makes the `LinearPredictor` of batches of rows, and keeps what all batches have in common.

    random: the numbers of the random terms to include. offset: whether to add the offsets.
    given_data: whether to give what the mean given the data needs: `effects_variance`, the skew and `departures`.
    with_psi_covariance: whether to give `psi_covariance`.
    reference_terms: if `variants` is wanted, the terms whose variances the reference distribution is to allow for.
    """

    solution: Solution
    random: tuple[int, ...]
    offset: bool = True
    given_data: bool = False
    with_psi_covariance: bool = False
    reference_terms: tuple[int, ...] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """Send only the fields to a worker, which works out the rest again."""
        return Predictor, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def encoder(self) -> RowEncoder:
        return RowEncoder(self.solution, self.random)

    @cached_property
    def reference(self) -> Reference | RobustReference:
        """The distribution to which the rows' errors are referred."""
        return reference_of(self.solution, self.reference_terms)

    @property
    def omitted(self) -> tuple[int, ...]:
        """The numbers of the random terms that are left out."""
        return tuple(k for k in all_terms(self.solution) if k not in self.random)

    @property
    def columns(self) -> list[str]:
        """The columns that the rows must have."""
        formula = self.solution.model.design.roles.formula
        nodes = [factor.node for factor in self.encoder.factors]
        if self.offset:
            nodes += formula.offsets
        groups = [name for k in self.random for name in formula.random[k].key_columns]
        return list(dict.fromkeys(columns_of(*nodes) + groups))

    def runs(self, batch: Batch) -> Iterator[Batch]:
        """Split a batch into runs of few enough rows to be encoded at once, as a spline makes many numbers of one."""
        row_bytes = 8 * len(self.solution.model.layout.places)
        run_of_row = np.arange(batch.n) // batch_rows(row_bytes)
        return (batch.take(run_of_row == run) for run in range(run_of_row[-1] + 1))

    def predict(self, batch: Batch, remarks: Remarks) -> LinearPredictor:
        """Return the predictors of some complete rows. Those that need a warning are counted in `remarks`."""
        runs = [self.predict_encoded(run, self.encoder.encode(run, remarks), remarks) for run in self.runs(batch)]
        return LinearPredictor.concatenate(runs)

    def predict_encoded(self, batch: Batch, encoded: EncodedRows, remarks: Remarks) -> LinearPredictor:
        """Return the predictors of rows that are already encoded. The batch gives their offsets."""
        has_further = self.solution.model.family.n_predictors > 1
        values = encoded.values_of(0) if has_further else encoded.values
        departures = self._departures(encoded)
        eta, variance, new_level_variance = self._combinations.moments(encoded, values, departures)
        further = self._further_predictors(encoded, variance) if has_further else None
        variants = None if self.reference_terms is None else self._variant_combinations.moments(encoded, values)

        if self.offset:
            offset = response.offset_of(batch, self.solution.model.design.roles.formula.offsets)
            if offset is not None:
                eta += offset
        self._mark_exceptions(encoded, eta, variance, further)
        remarks.rows[InestimableRows()] += int((encoded.inestimable.any(axis=0) & ~np.isinf(eta)).sum())

        skew_mean, skew_variance = self._skew(encoded, values)
        return LinearPredictor(
            eta,
            np.maximum(variance, 0),
            further=further,
            new_level_variance=new_level_variance,
            effects_variance=self._effects_variance(encoded, values),
            skew_mean=skew_mean,
            skew_variance=skew_variance,
            departures=None if departures is None else departures.T,
            psi_covariance=self._psi_covariance(encoded),
            variants=variants,
        )

    def averaged_covariance(self, encoded: EncodedRows, values: Floats, others: Floats) -> Floats:
        """Return, for each row, the covariance of two linear combinations of the effects that its mean averages over.

        `values` and `others` are the (places, rows) multipliers of the two. The covariance is that given the
        coefficients. It covers the fitted effects too if the mean averages over all their variance, and otherwise only
        the new levels.
        """
        if self.solution.effect_means.new_levels_at_zero or not self.random:
            return np.zeros(values.shape[1])
        # Cov(a, b) = (Var(a + b) - Var(a - b)) / 4.
        of_sum = self._given_coefficients.moments(encoded, values + others)
        of_difference = self._given_coefficients.moments(encoded, values - others)
        if self._averages_over_effects and not self._unaveraged_variance:
            return (of_sum.variance - of_difference.variance) / 4
        return (of_sum.new_level_variance - of_difference.new_level_variance) / 4

    @cached_property
    def _combinations(self) -> RowCombinations:
        return RowCombinations(self.solution)

    @cached_property
    def _variant_combinations(self) -> VariantCombinations:
        return VariantCombinations(self.solution, self.reference.variants)

    @cached_property
    def _given_coefficients(self) -> RowCombinations:
        """Finds the moments of rows with the coefficients taken as known, so that only the effects vary."""
        return RowCombinations(with_coefficients_known(self.solution))

    def _further_predictors(self, encoded: EncodedRows, first_variance: Floats) -> FurtherPredictors:
        """Return the predictors after the first, given the variance of that. Inestimable rows get NaN."""
        n_predictors = self.solution.model.family.n_predictors
        n_rows = len(first_variance)
        values = [encoded.values_of(k) for k in range(n_predictors)]
        without_new_levels = encoded._replace(new_levels=[])  # new levels belong to the first predictor
        eta = np.zeros((n_predictors, n_rows))
        covariance = np.empty((n_predictors, n_predictors, n_rows))
        covariance[0, 0] = first_variance
        for k in range(1, n_predictors):
            eta[k], covariance[k, k], _ = self._combinations.moments(without_new_levels, values[k])
            for j in range(k):  # the variance of the sum of two predictors gives their covariance
                of_sum = self._combinations.moments(without_new_levels if j else encoded, values[j] + values[k])
                covariance[j, k] = covariance[k, j] = (of_sum.variance - covariance[j, j] - covariance[k, k]) / 2
        for k in range(1, n_predictors):
            covariance[k, k] = np.maximum(covariance[k, k], 0)
            eta[k, encoded.inestimable[k]] = np.nan
            covariance[k][:, encoded.inestimable[k]] = np.nan
        return FurtherPredictors(eta[1:], covariance[1:])

    def _mark_exceptions(
        self, encoded: EncodedRows, eta: Floats, variance: Floats, further: FurtherPredictors | None
    ) -> None:
        """Make the inestimable rows NaN, and those at a level with an infinite coefficient infinite, in place."""
        design = self.solution.model.design
        lacks_eta = encoded.inestimable[0]
        eta[lacks_eta] = np.nan
        variance[lacks_eta] = np.nan
        if further is not None:  # where a zero is certain, the rest of the model has had no rows, and needs none
            eta[lacks_eta & distribution_at(self.solution.model.family, further).is_certainly_zero()] = -np.inf
        # Levels were set aside in turn, so the first that a row has decides.
        for labels, signs in reversed(list(design.infinite.items())):
            sign = signs[encoded.key_codes[design.parts.key(labels)]]
            is_infinite = sign != 0
            eta[is_infinite] = np.copysign(np.inf, sign[is_infinite])
            variance[is_infinite] = np.nan

    @property
    def _averages_over_effects(self) -> bool:
        return self.given_data and averages_over_effects(self.solution)

    @cached_property
    def _unaveraged_variance(self) -> float:
        """How much of the variance of a row's fitted effects its mean does not average over.

        It is 0 unless `coef` holds modes whose skew was not found. To average over a small variance without the skew
        that offsets it would bias the mean, so up to `WEAK` is then left out for each effect.
        """
        return WEAK * self.solution.model.effects_per_row if stays_at_modes(self.solution) else 0.0

    def _effects_variance(self, encoded: EncodedRows, values: Floats) -> Floats | None:
        """Return the variance of each row's effects that its mean averages over, or None if it averages over none."""
        if not self._averages_over_effects:
            return None
        if not self.random:
            return np.zeros(values.shape[1])
        _, variance, of_new_levels = self._given_coefficients.moments(encoded, values)
        return of_new_levels + np.maximum(variance - of_new_levels - self._unaveraged_variance, 0)

    def _skew(self, encoded: EncodedRows, values: Floats) -> tuple[Floats, Floats] | tuple[None, None]:
        """Return what the skew of the effects given the data adds to each row's eta, and to its variance."""
        solution = self.solution
        model = solution.model
        skew = solution.effect_means.skew
        if not self.given_data or skew is None or not (skew.shift.any() or skew.levels.any()):
            return None, None

        # `skew.shift` is the means less `coef`. A correlated term's new levels take it from the fitted ones.
        mean = (skew.shift[encoded.columns] * values * (encoded.columns >= 0)).sum(axis=0)
        variance = np.zeros(len(mean))
        for new in encoded.new_levels:
            structure = model.structures[new.term]
            if not structure.independent:
                fitted_shifts = skew.shift[model.spans[new.term]]
                shifts = structure.surface(term_theta(solution, new.term), fitted_shifts, new.levels)
                mean += shifts[new.codes] * values[new.places.start] * (new.codes >= 0)

        # What was found level by level describes the sum of all a row's effects, so it needs all the terms.
        if skew.term >= 0 and not self.omitted:
            levels = self._fitted_levels(encoded, skew.term)
            is_fitted = levels >= 0
            level_mean, level_variance = skew.levels[:, levels[is_fitted]]
            mean[is_fitted] += level_mean
            variance[is_fitted] += level_variance
        return mean, variance

    def _fitted_levels(self, encoded: EncodedRows, k: int) -> Ints:
        """Return each row's number among the fitted levels of the included term k, which is negative for a new one."""
        model = self.solution.model
        place = encoded.n_fixed + sum(model.structures[j].width for j in self.random if j < k)
        return encoded.columns[place] - model.spans[k].start

    def _departures(self, encoded: EncodedRows) -> Floats | None:
        """Return equally likely departures of each row's sampled effect from its mean, as (rows, bins).

        They are 0 for a row with a new level. The result is None unless `given_data` is set and an included term has
        Monte Carlo draws.
        """
        sampled = self.solution.conditional
        if not self.given_data or sampled is None or sampled.draws is None or sampled.term not in self.random:
            return None
        levels = self._fitted_levels(encoded, sampled.term)
        return binned_departures(sampled.draws)[np.maximum(levels, 0)] * (levels >= 0)[:, None]

    @cached_property
    def _psi_coef_covariance(self) -> Floats | None:
        """The covariance of each of the family's parameters with `coef`, with a last 0 for the column -1."""
        solution = self.solution
        beta_theta_covariance = solution.uncertainty.cov_beta_theta
        if not self.with_psi_covariance or beta_theta_covariance is None:
            return None
        n_dense = solution.model.n_dense
        # This is the derivative of `coef` in the dense coefficients, with which the effects move by -F.
        along_beta = np.vstack([-solution.factored.joint.F, np.eye(n_dense), np.zeros(n_dense)])
        return (along_beta @ beta_theta_covariance[:, solution.space.n_covariance :]).T

    def _psi_covariance(self, encoded: EncodedRows) -> Floats | None:
        """Return the predictors' covariances with psi, as (predictors, family's parameters, rows), or else None."""
        if self._psi_coef_covariance is None:
            return None
        by_predictor = []
        for predictor in range(self.solution.model.family.n_predictors):
            values = encoded.values_of(predictor)
            by_predictor.append([(values * row[encoded.columns]).sum(axis=0) for row in self._psi_coef_covariance])
        return np.array(by_predictor)
