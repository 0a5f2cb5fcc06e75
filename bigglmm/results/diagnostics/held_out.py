"""Rows that a fit has not seen, beside what it predicts for them.

Such a row varies about its prediction by its family's noise, and by the error of its linear predictor. Rows share that
error through the coefficients and their levels, so a sum over them is noisier than its terms suggest. Each row's own
part is found by quadrature, and what the rows share from some joint draws of the errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats
from bigglmm.families.base import Family
from bigglmm.families.links import Link
from bigglmm.families.response import Observed
from bigglmm.inference.conditional import variances_given_coefficients
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.source import Source
from bigglmm.linalg.dense import cholesky
from bigglmm.results.diagnostics.residuals import RowSample, quantile_residuals, sample_rows
from bigglmm.results.diagnostics.row_sums import AdditiveRecord, RowSums, RowTotals, sums_by_level
from bigglmm.results.prediction.encoding import EncodedRows
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, LinearPredictor
from bigglmm.results.prediction.mixture import ResponseMixture
from bigglmm.results.prediction.new_effects import NewEffects, draw_new_effects
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.sizes import response_and_size
from bigglmm.results.terms import all_terms
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution

_N_DRAWS = 32
_RUN_ROWS = 2**14  # at a time, as each has a number for every draw and node
_MANY_LEVELS = 50_000  # of a grouping, beyond which its table takes a level's rows to share all their error
_MAX_ETA_VARIANCE = 2.0  # the most variance that the coefficients' errors are taken to give eta
_MAX_FURTHER_VARIANCE = 1.0  # the most variance that a further predictor's error is given
_MAX_RELATIVE_SE = 1.5  # of a term's variance, that its draws allow for
_NEAREST_POLE = 0.25  # under the inverse link, no node is below this share of eta, as the mean has a pole at 0


@dataclass(frozen=True)
class HeldOutSum(AdditiveRecord):
    """A sum over the rows, and what the fit expects of it.

    noise_variance: its variance given the rows' linear predictors.
    errors: draws of how far the errors of those predictors move its expectation.
    """

    observed: float
    expected: float
    noise_variance: float
    errors: Floats

    @property
    def shared_variance(self) -> float:
        """The variance that the errors of the linear predictors add."""
        return float(np.mean(np.square(self.errors)))


@dataclass(frozen=True)
class HeldOutTotals(RowTotals):
    """The sums that the checks of held-out rows need.

    weight: the rows' weights or trials. pearson: of the squared Pearson residuals, whose mean is 1.
    """

    weight: float
    response: HeldOutSum
    pearson: HeldOutSum
    zeros: HeldOutSum


class _Statistic(NamedTuple):
    """A function of each row's response, with its mean and variance given the predictor, as (nodes, rows)."""

    observed: Floats
    mean: Floats
    variance: Floats


class _RowTerms(NamedTuple):
    """Each row's term of a `HeldOutSum`.

    The statistic's mean moves with the standardised error of eta along a line of this slope, and by a remainder that
    is taken as a parabola. The last field is the remainder's standard deviation.
    """

    observed: Floats
    expected: Floats
    noise_variance: Floats
    slope: Floats
    remainder: Floats

    @classmethod
    def of(cls, statistic: _Statistic, nodes: Floats, weights: Floats, copies: Floats) -> _RowTerms:
        """Integrate a statistic over the error of eta by a quadrature rule.

        `nodes` and `weights` are the rule for a standard normal error. Each row's terms are multiplied by its copies.
        """
        expected = weights @ statistic.mean
        slope = (weights * nodes) @ statistic.mean
        remainder = np.sqrt(np.maximum(weights @ (statistic.mean - expected) ** 2 - slope**2, 0))
        return cls(*copies * np.array([statistic.observed, expected, weights @ statistic.variance, slope, remainder]))

    def total(self, is_finite: Bools, line: Floats, parabola: Floats) -> HeldOutSum:
        """Return the sum over the finite rows.

        `line`, (rows, draws), has draws of each row's standardised error of eta. `parabola` has their squares less 1,
        scaled to a mean square of 1.
        """
        terms = _RowTerms(*np.where(is_finite & np.isfinite(self).all(axis=0), self, 0))
        errors = terms.slope @ line + terms.remainder @ parabola
        return HeldOutSum(
            float(terms.observed.sum()), float(terms.expected.sum()), float(terms.noise_variance.sum()), errors
        )


def _pearson_statistic(
    y: Floats, mean: Floats, variance: Floats, kurtosis: Floats, chance: Floats, weights: Floats
) -> _Statistic:
    """Return the squared Pearson residual less 1, for a row that counts with this chance at each node.

    The arrays are (nodes, rows), but for the responses y and the nodes' weights.
    """
    # The residual is about the mixture's mean, and over the mixture's variance.
    share = weights[:, None] * chance / (weights @ chance)
    centre = (share * mean).sum(axis=0)
    gap = np.abs(mean - centre)
    scale = (share * (variance + gap**2)).sum(axis=0)

    # Its second and fourth moments at each node.
    second = (variance + gap**2) / scale
    third_central = np.sqrt(np.maximum(kurtosis, 0) * variance**3)  # exact for the Poisson, and near for the others
    fourth = ((3 + kurtosis) * variance**2 + 4 * gap * third_central + 6 * gap**2 * variance + gap**4) / scale**2
    excess = chance * (second - 1)
    return _Statistic((y - centre) ** 2 / scale - 1, excess, chance * (fourth - 2 * second + 1) - excess**2)


def _statistics(mixture: ResponseMixture, y: Floats, nodes: Floats, weights: Floats) -> list[_Statistic]:
    """Return the weighted response, the squared Pearson residual less 1, and the indicator of a zero.

    Each comes with its mean and variance at each of the `nodes`, which are standardised errors of eta.
    """
    family, psi = mixture.family, mixture.psi
    shape = len(nodes), len(y)
    u = nodes[:, None]
    if not family.link.increasing:
        u = np.fmax(u, (_NEAREST_POLE - 1) * mixture.eta / mixture.sd)
    distribution, mu, n = mixture.given(u)

    mean, variance = (moment.reshape(shape) for moment in distribution.moments(mu, n, psi))
    row_weights = 1.0 if family.takes_trials else mixture.n
    response = _Statistic(row_weights * y, row_weights * mean, row_weights**2 * variance)

    chance_of_zero = np.zeros(shape)
    if family.has_zeros and family.has_likelihood:
        chance_of_zero = np.exp(distribution.log_zero(family.link.link(mu), n, psi, 0)[0]).reshape(shape)
    zeros = _Statistic((y == 0).astype(float), chance_of_zero, chance_of_zero * (1 - chance_of_zero))

    # With a part for zeros, only the other rows count towards the dispersion.
    positive = distribution.of_pearson_rows
    chance_of_counting = np.ones(shape)
    if family.zero_part:
        chance_of_counting = np.maximum(1 - chance_of_zero, 1e-300)
        mean, variance = (moment.reshape(shape) for moment in positive.moments(mu, n, psi))
    kurtosis = positive.kurtosis(mu, n, psi).reshape(shape)
    pearson = _pearson_statistic(y, mean, variance, kurtosis, chance_of_counting, weights)
    return [response, pearson._replace(observed=_counts_for_pearson(family, y) * pearson.observed), zeros]


def _counts_for_pearson(family: Family, y: Floats) -> Bools:
    """Flag the rows that enter Pearson's statistic. With a part for zeros, those are the rows that are not 0."""
    return y != 0 if family.zero_part else np.ones(len(y), bool)


def _with_limited_errors(linear: LinearPredictor, link: Link) -> LinearPredictor:
    """Return the predictor given the data, with a cap on the variance that the coefficients' errors add to it.

    The far tail of a poorly determined coefficient's normal approximation would otherwise decide what is expected.
    Under the log link eta is lowered by half that variance, so that a row keeps its mean given the data.
    """
    given = linear.given_data()
    if given.effects_variance is None or link.has_units:
        return given
    of_coefficients = given.variance - given.effects_variance
    limited = np.clip(of_coefficients, 0, _MAX_ETA_VARIANCE)
    eta = given.eta - limited / 2 if link.is_exponential else given.eta

    further = given.further
    if further is not None:  # each covariance shrinks as the two standard deviations do
        # The covariances are (K - 1, K, rows), of each further predictor with all K.
        variances = np.einsum("kkn->kn", further.covariance[:, 1:])
        kept_shares = np.vstack([limited / of_coefficients, np.minimum(variances, _MAX_FURTHER_VARIANCE) / variances])
        shrinkage = np.sqrt(np.clip(np.nan_to_num(kept_shares[1:, None] * kept_shares), 0, 1))
        further = FurtherPredictors(further.eta, further.covariance * shrinkage)
    return given._replace(eta=eta, variance=given.effects_variance + limited, further=further)


def _standardised(draws: Floats) -> Floats:
    """Return each row of draws scaled to a mean square of 1."""
    return draws / np.sqrt(np.mean(draws**2, axis=1, keepdims=True) + 1e-300)


def _draw_coef_errors(solution: Solution, rng: np.random.Generator) -> Array:
    """Return draws of the error of `coef`, as (len(coef) + 1, draws).

    Given the coefficients, the errors of the fitted effects are drawn as if they were independent.
    The last row is 0, for the entries of the design that have the position -1, which means none.
    """
    n_sparse, n_dense = solution.model.n_sparse, solution.model.n_dense
    errors = np.zeros((n_sparse + n_dense + 1, _N_DRAWS), np.float32)
    of_effects, of_beta = errors[:n_sparse], errors[n_sparse:-1]
    if n_dense:
        covariance = solution.posterior.covariance
        se = np.sqrt(covariance.diagonal() + 1e-100)
        root = se[:, None] * cholesky(covariance / np.outer(se, se))
        of_beta[:] = root @ _standardised(rng.normal(size=(n_dense, _N_DRAWS)))
    if n_sparse:
        sd = np.sqrt(np.maximum(variances_given_coefficients(solution), 0))
        of_effects[:] = rng.standard_normal((n_sparse, _N_DRAWS), np.float32)
        of_effects *= sd[:, None]
        # F is the regression of the dense columns on the sparse ones, by which the effects offset an error in beta.
        of_effects -= solution.factored.joint.F.astype(np.float32) @ of_beta
    return errors


def _draw_sd_factors(solution: Solution, rng: np.random.Generator) -> Floats:
    """Return, as (terms, draws), lognormal factors on each term's standard deviation that its estimate allows."""
    terms = all_terms(solution)
    variances = [solution.space.slices[k].start for k in terms]  # each term's first parameter
    se = np.sqrt(solution.uncertainty.cov_theta.diagonal()[variances])
    relative_se = se / np.maximum(solution.theta[variances], 1e-300)
    # A standard deviation has half the relative error of its variance.
    sd_of_log = np.minimum(np.nan_to_num(relative_se), _MAX_RELATIVE_SE)[:, None] / 2
    return np.exp(sd_of_log * rng.normal(size=(len(terms), _N_DRAWS)))


@dataclass(frozen=True, eq=False)
class HeldOutComparison:
    """Sums batches of held-out rows, with the same draws of the errors for all of them.

    coef_errors, sd_factors: see `_draw_coef_errors` and `_draw_sd_factors`.
    new_effects: draws of the new levels' effects. eta_shift: what is added to every row's linear predictor.
    """

    predictor: Predictor
    coef_errors: Floats
    sd_factors: Floats
    new_effects: NewEffects
    eta_shift: float = 0.0

    @classmethod
    def of(cls, solution: Solution, source: Source, seed: int, executor: Executor) -> HeldOutComparison:
        """Draw the errors for a source's rows, which are read for any new times or places."""
        rng = np.random.default_rng(seed)
        coef_errors = _draw_coef_errors(solution, rng)
        sd_factors = _draw_sd_factors(solution, rng)
        terms = all_terms(solution)
        columns = solution.model.design.roles.columns
        new_effects = draw_new_effects(solution, terms, source, columns, seed, executor, coef_errors)
        return cls(Predictor(solution, terms, given_data=True), coef_errors, sd_factors, new_effects)

    def shifted(self, eta_shift: float) -> HeldOutComparison:
        """Return the comparison with this constant added to every row's linear predictor."""
        return replace(self, eta_shift=eta_shift)

    def sum_batch(
        self, batch: Batch, observed: Observed, names: Sequence[str], rng: np.random.Generator
    ) -> RowSums[HeldOutTotals]:
        """Return the sums of a batch, in all and by the levels of the named columns."""
        run_of_row = np.arange(batch.n) // _RUN_ROWS
        runs = []
        for run in range(run_of_row[-1] + 1):
            rows = run_of_row == run
            responses = Observed(*(None if column is None else column[rows] for column in observed))  # type: ignore[arg-type]
            with np.errstate(all="ignore"):
                runs.append(self._sum_run(batch.take(rows), responses, names, rng))
        return sum(runs[1:], runs[0])

    def _eta_errors(self, encoded: EncodedRows) -> Floats:
        """Return the draws of each row's error in eta, as (rows, draws) with a mean square of 1."""
        draws = np.zeros((encoded.values.shape[1], _N_DRAWS), np.float32)
        for columns, values in zip(encoded.columns, encoded.values_of(0).astype(np.float32), strict=True):
            draws += values[:, None] * self.coef_errors[columns]
        for new in encoded.new_levels:
            draws += self.new_effects.added_to_eta(new, encoded) * self.sd_factors[new.term]
        return _standardised(draws.astype(float))

    def _sum_run(
        self, batch: Batch, observed: Observed, names: Sequence[str], rng: np.random.Generator
    ) -> RowSums[HeldOutTotals]:
        """Compare held-out rows with their predictive distributions. Return the totals, sums by level and a sample."""
        model = self.predictor.solution.model
        family = model.family
        y, n = response_and_size(batch, observed, model)
        copies = np.ones(batch.n) if observed.freq is None else observed.freq
        row_weights = n * copies

        # Each row's predictive distribution.
        remarks = Remarks()
        encoded = self.predictor.encoder.encode(batch, remarks)
        linear = _with_limited_errors(self.predictor.predict_encoded(batch, encoded, remarks), family.link)
        is_finite = np.isfinite(linear.eta + linear.variance)
        sd = np.sqrt(np.where(is_finite, linear.variance, 0))
        mixture = ResponseMixture(
            family, self.predictor.solution.psi, n, linear.eta + self.eta_shift, sd, linear.further
        )

        # Its terms of the three sums. The Pearson residuals get back the 1 that was taken from each.
        nodes, weights = mixture.moment_rule()
        statistics = _statistics(mixture, y, nodes, weights)
        response, pearson, zeros = (_RowTerms.of(statistic, nodes, weights, copies) for statistic in statistics)
        counts = copies * _counts_for_pearson(family, y)
        pearson = pearson._replace(observed=pearson.observed + counts, expected=pearson.expected + counts)

        # Draws of the errors that the rows share turn those terms into totals.
        line = self._eta_errors(encoded)
        parabola = _standardised(line**2 - 1)
        totals = HeldOutTotals(
            n_rows=float(copies[is_finite].sum()),
            weight=float(row_weights[is_finite].sum()),
            response=response.total(is_finite, line, parabola),
            pearson=pearson.total(is_finite, line, parabola),
            zeros=zeros.total(is_finite, line, parabola),
        )

        # The quantities of `LevelSums`. A level's shared variance is the sum of the squares of its summed roots.
        if max((term.size for term in model.terms), default=0) > _MANY_LEVELS:
            shared_roots = np.hypot(response.slope, response.remainder)[None]
        else:
            shared_roots = (response.slope * line.T + response.remainder * parabola.T) / np.sqrt(_N_DRAWS)
        quantities = np.vstack([copies, response.observed, response.expected, response.noise_variance, shared_roots])

        # The sample keeps each row's predictive distribution, in the order in which `held_out_residuals` unpacks it.
        keys, sampled = sample_rows(copies, is_finite, rng)
        mean = response.expected / (copies if family.takes_trials else row_weights)
        distributions = np.array([mean, y, n, mixture.eta, sd])
        if linear.further is not None:
            distributions = np.vstack([distributions, linear.further.eta, *linear.further.covariance])
        sample = RowSample(keys, distributions[:, sampled])
        return RowSums(totals, sums_by_level(batch, names, quantities), sample, remarks)


def held_out_residuals(solution: Solution, sample: RowSample, rng: np.random.Generator) -> Floats:
    """Return, as (2, rows), the means and the randomised quantile residuals of the rows that were sampled."""
    family = solution.model.family
    if not family.has_likelihood:
        return np.zeros((2, 0))
    mean, y, n, eta, sd, *of_further = sample.quantities
    further = None
    if of_further:
        K = family.n_predictors
        further_eta, covariance = np.split(np.array(of_further), [K - 1])
        further = FurtherPredictors(further_eta, covariance.reshape(K - 1, K, len(y)))
    mixture = ResponseMixture(family, solution.psi, n, eta, sd, further)
    residuals = np.empty(len(y))
    with np.errstate(all="ignore"):
        for rows, n_nodes in mixture.blocks_by_rule(np.ones(len(y), bool)):
            cdf = partial(mixture.take(rows).cdf, n_nodes=n_nodes)
            residuals[rows] = quantile_residuals(family, cdf, y[rows], n[rows], rng)
    return np.array([mean, residuals])
