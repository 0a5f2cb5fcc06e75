"""Rows that a fit has not seen, beside what it predicts for them.

Such a row varies about its prediction by its family's noise, and by the error of its linear predictor. Rows share that
error through the coefficients and their levels, so a sum over them is noisier than its terms suggest. Each row's own
part is found by quadrature, and what the rows share from some joint draws of the errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.families.links import Link
from bigglmm.families.response import Observed
from bigglmm.inference.conditional import variances_given_coefficients
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.source import Source
from bigglmm.linalg.dense import cholesky
from bigglmm.results.diagnostics.row_sums import Sums, by_level, sampled
from bigglmm.results.prediction.entries import Entries
from bigglmm.results.prediction.new_levels import NewEffects, draw_new_effects
from bigglmm.results.prediction.prediction import sizes
from bigglmm.results.prediction.predictor import Linear, Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.responses import Mixture
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution

DRAWS = 32
_ROWS = 2**14  # at a time, as each has a number for every draw and node
_MANY_LEVELS = 50_000  # of a grouping, beyond which its table takes a level's rows to share all their error
_TRUSTED = 2.0, 1.0  # the most variance of eta, and of a further predictor, for which errors are taken as normal
_NEAREST_POLE = 0.25  # of eta, to which the inverse link's nodes are held


class Total(NamedTuple):
    """A sum over the rows, and what the fit expects of it.

    noise: its variance given the rows' linear predictors. shared: the variance that their errors add.
    """

    observed: float
    expected: float
    noise: float
    shared: float


class Totals(NamedTuple):
    """weight: the rows' weights or trials. pearson: of the squared Pearson residuals, whose mean is 1."""

    rows: float
    weight: float
    response: Total
    pearson: Total
    zeros: Total

    @classmethod
    def of(cls, sums: Floats) -> Totals:
        """Reads what `Comparison` adds up."""
        rows, weight = sums[:2].tolist()
        totals = []
        for observed, expected, noise, *draws in sums[2:].reshape(3, -1).tolist():
            totals.append(Total(observed, expected, noise, float(np.mean(np.square(draws)))))
        return cls(rows, weight, *totals)


class _Statistic(NamedTuple):
    """A function of each row's response. mean, variance: given the predictor, as (nodes, rows)."""

    observed: Floats
    mean: Floats
    variance: Floats


def response_and_size(batch: Batch, observed: Observed, predictor: Predictor) -> tuple[Floats, Floats]:
    """Returns the response as `Family.draw` gives it, and its trials or weight."""
    y, n = observed.y, sizes(batch, predictor)
    if predictor.solution.model.family.takes_trials and observed.var is not None:
        return y * observed.var, n * observed.var
    return y, n


def _statistics(mixture: Mixture, y: Floats, nodes: Floats, weights: Floats) -> list[_Statistic]:
    """Returns the weighted response, the squared Pearson residual less 1, and the indicator of a zero."""
    psi, shape, moves = mixture.psi, (len(nodes), len(y)), nodes[:, None]
    if not mixture.family.link.increasing:
        moves = np.fmax(moves, (_NEAREST_POLE - 1) * mixture.eta / mixture.sd)
    family = mixture.family
    distribution, mu, n = mixture.given(moves)
    mean, variance = (moment.reshape(shape) for moment in distribution.moments(mu, n, psi))
    weight = 1.0 if family.takes_trials else mixture.n
    response = _Statistic(weight * y, weight * mean, weight**2 * variance)

    zero = np.zeros(shape)
    if family.has_zeros and family.has_likelihood:
        zero = np.exp(distribution.log_zero(family.link.link(mu), n, psi, 0)[0]).reshape(shape)
    zeros = _Statistic((y == 0) * 1.0, zero, zero * (1 - zero))

    # With a part for zeros, only the other rows count towards the dispersion.
    judged, chance, counts = distribution.of_pearson_rows, np.ones(shape), np.ones(len(y))
    if family.zero_part:
        chance, counts = np.maximum(1 - zero, 1e-300), y != 0
        mean, variance = (moment.reshape(shape) for moment in judged.moments(mu, n, psi))
    kurtosis, share = judged.kurtosis(mu, n, psi).reshape(shape), weights[:, None] * chance / (weights @ chance)
    centre = (share * mean).sum(0)
    gap = np.abs(mean - centre)
    scale = (share * (variance + gap**2)).sum(0)
    second = (variance + gap**2) / scale
    third = np.sqrt(np.maximum(kurtosis, 0) * variance**3)  # exact for the Poisson, and near for the others
    fourth = ((3 + kurtosis) * variance**2 + 4 * gap * third + 6 * gap**2 * variance + gap**4) / scale**2
    excess = chance * (second - 1)
    pearson = _Statistic(
        counts * ((y - centre) ** 2 / scale - 1), excess, chance * (fourth - 2 * second + 1) - excess**2
    )
    return [response, pearson, zeros]


def _about_its_mean(linear: Linear, link: Link) -> Linear:
    """Returns a normal predictor with the coefficients' errors, under which a row keeps about its mean given the data.

    The far tail of a poorly determined coefficient's normal approximation would otherwise decide what is expected.
    """
    given = linear.given_data()
    if given.of_effects is None or link.has_units:
        return given
    of_coefficients = np.clip(given.variance - given.of_effects, 0, _TRUSTED[0])
    eta = given.eta - of_coefficients / 2 if link.is_exponential else given.eta
    covariance = given.further_covariance
    if covariance is not None:
        variances = np.einsum("kkn->kn", covariance[:, 1:])
        of_first = of_coefficients / (given.variance - given.of_effects)
        kept = np.vstack([of_first, np.minimum(variances, _TRUSTED[1]) / variances])
        covariance = covariance * np.sqrt(np.clip(np.nan_to_num(kept[1:, None] * kept), 0, 1))
    return given._replace(eta=eta, variance=given.of_effects + of_coefficients, further_covariance=covariance)


def _standardised(draws: Floats) -> Floats:
    return draws / np.sqrt(np.mean(draws**2, axis=1, keepdims=True) + 1e-300)


@dataclass(frozen=True, eq=False)
class Comparison:
    """From held-out rows to their sums.

    errors: draws of the error of x, with a last row of zeros. effects: draws of the new levels' effects.
    scales: for each term and draw, the factor on its standard deviation that its estimated variance allows.
    change: what is added to every row's linear predictor.
    """

    predictor: Predictor
    errors: Floats
    effects: NewEffects
    scales: Floats
    change: float = 0.0

    @classmethod
    def of(cls, solution: Solution, source: Source, seed: int, executor: Executor) -> Comparison:
        """Given the coefficients, the errors of the fitted effects are drawn as if they were independent."""
        model, rng, random = solution.model, np.random.default_rng(seed), tuple(range(len(solution.model.terms)))
        errors: Array = np.zeros((len(solution.coef) + 1, DRAWS), np.float32)
        if model.n_dense:
            covariance = solution.posterior.covariance
            se = np.sqrt(covariance.diagonal() + 1e-100)
            root = se[:, None] * cholesky(covariance / np.outer(se, se))
            errors[model.n_sparse : -1] = root @ _standardised(rng.normal(size=(model.n_dense, DRAWS)))
        if model.n_sparse:
            sd = np.sqrt(np.maximum(variances_given_coefficients(solution), 0))
            errors[: model.n_sparse] = rng.standard_normal((model.n_sparse, DRAWS), np.float32)
            errors[: model.n_sparse] *= sd[:, None]
            errors[: model.n_sparse] -= solution.factored.joint.F.astype(np.float32) @ errors[model.n_sparse : -1]
        at = [solution.space.slices[k].start for k in random]
        relative_se = np.sqrt(solution.uncertainty.cov_theta.diagonal()[at]) / np.maximum(solution.theta[at], 1e-300)
        log_sd = np.minimum(np.nan_to_num(relative_se), 1.5)[:, None] / 2
        scales = np.exp(log_sd * rng.normal(size=(len(random), DRAWS)))
        effects = draw_new_effects(solution, random, source, model.design.roles.columns, seed, executor, errors)
        return cls(Predictor(solution, random, given_data=True), errors, effects, scales)

    def _pattern(self, entries: Entries) -> Floats:
        """Returns the draws of each row's error in eta, as (rows, draws) with a mean square of 1."""
        draws = np.zeros((entries.values.shape[1], DRAWS), np.float32)
        for columns, values in zip(entries.columns, entries.of_predictor(0).astype(np.float32), strict=True):
            draws += values[:, None] * self.errors[columns]
        for term in entries.new:
            draws += self.effects.of_term(term, entries) * self.scales[term.term]
        return _standardised(draws.astype(float))

    def __call__(self, batch: Batch, observed: Observed, names: Sequence[str], rng: np.random.Generator) -> Sums:
        runs = np.arange(batch.n) // _ROWS
        parts = []
        for run in range(runs[-1] + 1):
            rows = runs == run
            some = Observed(*(None if column is None else column[rows] for column in observed))  # type: ignore[arg-type]
            with np.errstate(all="ignore"):
                parts.append(self._sums(batch.take(rows), some, names, rng))
        return sum(parts[1:], parts[0])

    def _sums(self, batch: Batch, observed: Observed, names: Sequence[str], rng: np.random.Generator) -> Sums:
        solution, seen = self.predictor.solution, Remarks()
        entries = self.predictor.encoder(batch, seen)
        linear = _about_its_mean(self.predictor.linear(batch, entries, seen), solution.model.family.link)
        y, n = response_and_size(batch, observed, self.predictor)
        live = np.isfinite(linear.eta + linear.variance)
        copies = np.ones(batch.n) if observed.freq is None else observed.freq
        sd = np.sqrt(np.where(live, linear.variance, 0))
        mixture = Mixture(
            solution.model.family,
            solution.psi,
            n,
            linear.eta + self.change,
            sd,
            linear.further,
            linear.further_covariance,
        )
        nodes, weights = mixture.nodes()
        line = self._pattern(entries)
        bend = _standardised(line**2 - 1)
        weight = n * copies
        totals, columns = [[copies[live].sum(), weight[live].sum()]], []
        statistics = _statistics(mixture, y, nodes, weights)
        counts = np.where((y == 0) & bool(solution.model.family.zero_part), 0, copies)
        for statistic, base in zip(statistics, (0, counts, 0), strict=True):
            # The statistic's mean moves with the error along a line, and by a remainder that is taken as a parabola.
            expected, slope = weights @ statistic.mean, (weights * nodes) @ statistic.mean
            remainder = np.sqrt(np.maximum(weights @ (statistic.mean - expected) ** 2 - slope**2, 0))
            rows = copies * np.array([statistic.observed, expected, weights @ statistic.variance, slope, remainder])
            rows[:2] += base
            columns.append(rows)
            rows = np.where(live & np.isfinite(rows).all(0), rows, 0)
            totals += [rows[:3].sum(1), rows[3] @ line + rows[4] @ bend]
        response = columns[0]
        if max((term.size for term in solution.model.terms), default=0) > _MANY_LEVELS:
            shared = np.hypot(response[3], response[4])[None]
        else:
            shared = (response[3] * line.T + response[4] * bend.T) / np.sqrt(DRAWS)
        groups = by_level(batch, names, np.vstack([copies, response[:3], shared]))
        keys, at = sampled(copies, live, rng)
        mean = response[1] / (copies if solution.model.family.takes_trials else weight)
        sample = np.array([mean, y, n, mixture.eta, sd])
        if linear.further is not None and linear.further_covariance is not None:
            sample = np.vstack([sample, linear.further, *linear.further_covariance])
        return Sums(np.concatenate(totals), groups, np.vstack([keys, sample[:, at]]), seen)

    def changed(self, change: float) -> Comparison:
        return replace(self, change=change)


def quantile_residuals(solution: Solution, sample: Floats, rng: np.random.Generator) -> Floats:
    """Returns the means and the randomised quantile residuals of the rows that `Comparison` sampled."""
    from scipy.special import ndtri

    family = solution.model.family
    if not family.has_likelihood:
        return np.zeros((2, 0))
    _, mean, y, n, eta, sd, *rest = sample
    mixture = Mixture(family, solution.psi, n, eta, sd, None, None)
    if rest:
        further, covariance = np.split(np.array(rest), [family.n_predictors - 1])
        covariance = covariance.reshape(len(further), family.n_predictors, len(y))
        mixture = replace(mixture, further=further, further_covariance=covariance)
    residuals = np.empty(len(y))
    with np.errstate(all="ignore"):
        for rows, nodes in mixture.by_rule(np.ones(len(y), bool)):
            some = mixture.take(rows)
            upper = some.cdf(y[rows], nodes)
            lower = upper * (y[rows] != 0) if family.has_zeros else upper
            if family.discrete:
                lower = some.cdf(y[rows] - family.distribution().spacing(n[rows]), nodes)
            residuals[rows] = ndtri(np.clip(lower + rng.random(len(rows)) * (upper - lower), 1e-16, 1 - 1e-16))
    return np.array([mean, residuals])
