"""The columns of `Fit.predict`: each row's mean, with its standard error and limits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.families.links import Link
from bigglmm.findings.prediction import MeanOutOfRange, NewLevelAtPole, NewLevelsAtZero
from bigglmm.formula.nodes import columns_of
from bigglmm.inference.conditional import typical_covariance
from bigglmm.inference.student import Student, t_quantile
from bigglmm.io.rows.batches import Batch
from bigglmm.results.prediction import averaging
from bigglmm.results.prediction.delta_method import linked_chance_of_zero, linked_mean, wald_interval
from bigglmm.results.prediction.encoding import RowEncoder
from bigglmm.results.prediction.linear_predictor import LinearPredictor
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.response_limits import normal_noise, response_limits
from bigglmm.results.prediction.sizes import new_response_sizes, size_columns
from bigglmm.results.terms import all_terms
from bigglmm.system.solution import Solution

KINDS = ("response", "link", "expected", "prob-zero")
INTERVALS = ("mean", "prediction")

_BLOCK_ROWS = 2**13  # whose variants stay in the cache while their t is found
_RANGE_SLACK = 1e-9  # by which rounding may take a mean out of its range


def check_choices(kind: object, interval: object, place: str = "") -> None:
    """Refuse a kind or an interval that does not exist. `place` says where in a pipeline they were given."""
    for name, value, known in (("kind", kind, KINDS), ("interval", interval, INTERVALS)):
        if not isinstance(value, str) or value not in known:
            raise BigGLMMError(f"{name}{place} must be one of {', '.join(known)}, not {value!r}.")
    if interval == "prediction" and kind not in ("response", "expected"):
        raise BigGLMMError(f'A new response has no interval on the scale of kind="{kind}". Use kind="response".')


@dataclass(eq=False)
class Prediction:
    """Computes the predictions of batches of rows. The fields are the arguments of `Fit.predict`.

    random: the numbers of the terms to include.
    """

    solution: Solution
    random: tuple[int, ...]
    offset: bool
    kind: str
    alpha: float
    exceed: float | None
    interval: str = "mean"

    def __post_init__(self) -> None:
        check_choices(self.kind, self.interval)
        if self.exceed is not None and not (isinstance(self.exceed, Real) and np.isfinite(self.exceed)):
            raise BigGLMMError(f"exceed must be a number on the scale of the mean, not {self.exceed!r}.")
        family = self.solution.model.family
        if self.kind == "expected" and not family.link.increasing:
            raise BigGLMMError('Under the inverse link the mean has no expectation. Use kind="response".')
        if self.kind == "prob-zero" and not (family.has_zeros and family.has_likelihood):
            raise BigGLMMError(f"The {family.name} family gives no chance of a zero. Fit counts, Tweedie or a hurdle.")

    @cached_property
    def _predictor(self) -> Predictor:
        is_of_new_response = self.interval == "prediction"
        return Predictor(
            self.solution,
            self.random,
            offset=self.offset,
            given_data=self.kind == "expected" or is_of_new_response,
            with_psi_covariance=self.kind == "prob-zero" or bool(self.solution.model.n_further),
            reference_terms=all_terms(self.solution) if is_of_new_response else self.random,
        )

    @cached_property
    def _omitted_encoder(self) -> RowEncoder:
        return RowEncoder(self.solution, self._predictor.omitted)

    @property
    def inputs(self) -> list[str]:
        """The columns that the rows must have."""
        names = self._predictor.columns
        if self.interval == "prediction" or self.kind == "prob-zero":
            names += size_columns(self.solution.model)
        if self.interval == "prediction":
            names += columns_of(*(factor.node for factor in self._omitted_encoder.factors))
        return list(dict.fromkeys(names))

    @property
    def outputs(self) -> list[str]:
        """The columns that `compute` gives."""
        names = ["mean", "se", "lower", "upper"]
        return names if self.exceed is None else [*names, "p_exceed"]

    def compute(self, batch: Batch, remarks: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        """Return the output columns for some complete rows."""
        linear = self._predictor.predict(batch, remarks)
        error = self._standardised_error(linear)
        if self.kind != "link":
            linear = _check_range(self.solution.model.family, linear, remarks)
        # The limits are symmetric on a link's scale. The mean and its error are then replaced by any averages.
        link, linked = self._on_interval_scale(batch, linear)
        columns = wald_interval(link, linked, error.half_width(self.alpha))

        if self.kind == "expected":
            with np.errstate(all="ignore"):
                columns["mean"], sd = averaging.mean_given_data(self.solution, linear)
            columns["se"] = np.where(np.isinf(linked.eta), columns["se"], sd)
        elif self.kind != "link":
            self._average_over_new_levels(batch, linear, columns, remarks)
        if self.interval == "prediction":
            columns |= self._new_response_limits(batch, linear, remarks)
        if self.exceed is not None:
            error = Student(error.scale * np.sqrt(linked.variance), error.df)
            columns["p_exceed"] = _chance_of_exceeding(link, linked.eta, error, self.exceed)
        return columns

    def _on_interval_scale(self, batch: Batch, linear: LinearPredictor) -> tuple[Link | None, LinearPredictor]:
        """Return the link on whose scale the interval is symmetric, and what is predicted on that scale."""
        if self.kind == "link":
            return None, linear
        if self.kind == "prob-zero":
            return linked_chance_of_zero(self.solution, linear, new_response_sizes(batch, self.solution.model))
        return linked_mean(self.solution, linear)

    def _standardised_error(self, linear: LinearPredictor) -> Student:
        """Return the reference distribution of each row's error over its standard error."""
        blocks = []
        for first in range(0, len(linear.eta), _BLOCK_ROWS):
            block = linear.take(slice(first, first + _BLOCK_ROWS))
            blocks.append(self._predictor.reference.student(block.eta, block.variance, block.variants))  # type: ignore[arg-type]
        # Each block is a pair of scale and df. A row without a finite ratio of scale to error gets the normal.
        scale, df = np.hstack(blocks)
        with np.errstate(all="ignore"):
            scale /= np.sqrt(linear.variance)
        is_known = np.isfinite(scale)
        return Student(np.where(is_known, scale, 1), np.where(is_known, df, np.inf))

    def _average_over_new_levels(
        self, batch: Batch, linear: LinearPredictor, columns: dict[str, Floats], remarks: Remarks
    ) -> None:
        """Replace the mean and its standard error, in the rows that have new levels, by those over their effects."""
        assert linear.new_level_variance is not None
        solution = self.solution
        family = solution.model.family
        rows = np.flatnonzero((linear.new_level_variance > 0) & np.isfinite(linear.eta))
        if not len(rows) or family.is_linear:
            return
        if solution.effect_means.new_levels_at_zero:
            remarks.rows[NewLevelsAtZero()] += len(rows)
            return

        with np.errstate(all="ignore"):
            if self.kind == "prob-zero":
                n = new_response_sizes(batch, solution.model)[rows]
                mean, se = averaging.chance_of_zero_over_new_levels(solution, linear.take(rows), n)
            else:
                mean, se = averaging.mean_over_new_levels(solution, linear.take(rows))
        for name, averaged in (("mean", mean), ("se", se)):
            columns[name] = columns[name].copy()  # under the identity link it is eta itself
            columns[name][rows] = averaged
        if not family.link.increasing:
            remarks.rows[NewLevelAtPole()] += int(np.isnan(mean).sum())

    @cached_property
    def _omitted_covariances(self) -> list[list[Floats]]:
        """Under the fit and then each variant, the covariance of each omitted term's effects at an unknown level."""
        fits = [self.solution, *self._predictor.reference.variants]
        return [[typical_covariance(fit, k) for k in self._predictor.omitted] for fit in fits]

    def _omitted_variances(self, batch: Batch, remarks: Remarks) -> list[Floats | float]:
        """Return what the omitted terms add to each row's variance, under the fit and then under each variant."""
        slopes = [self._omitted_encoder.slopes(k, batch) for k in self._predictor.omitted]
        if slopes and self.solution.effect_means.new_levels_at_zero:
            slopes = [0 * values for values in slopes]
            remarks.rows[NewLevelsAtZero()] += batch.n
        variances = []
        for covariances in self._omitted_covariances:
            terms = zip(slopes, covariances, strict=True)
            variances.append(sum((np.einsum("ai,ab,bi->i", z, covariance, z) for z, covariance in terms), 0.0))
        return variances

    def _new_response_limits(self, batch: Batch, linear: LinearPredictor, remarks: Remarks) -> dict[str, Floats]:
        """Return `se`, `lower` and `upper` of a new response. A term that is left out has an unknown level."""
        assert linear.variants is not None
        solution = self.solution
        family = solution.model.family
        n = new_response_sizes(batch, solution.model)

        def noise(fit: Solution) -> Floats | float:
            """Return a normal response's own variance, which is estimated too, and so has a part in its t."""
            return normal_noise(fit.psi, n) if family.is_linear else 0.0

        # Add the variance of the omitted terms and of any normal noise, under the fit and in place under each variant.
        omitted, *omitted_by_variant = self._omitted_variances(batch, remarks)
        variants = linear.variants.copy()
        by_variant = zip(variants, self._predictor.reference.variants, omitted_by_variant, strict=True)
        for (_, variance), fit, added in by_variant:
            variance += added + noise(fit)
        linear = linear._replace(variance=linear.variance + omitted)
        with_noise = linear._replace(variance=linear.variance + noise(solution), variants=variants)

        # `widening` is the factor by which the estimated variances make the interval wider than a normal one.
        z = float(t_quantile(np.inf, self.alpha))
        widening = self._standardised_error(with_noise).half_width(self.alpha) / z
        if family.is_linear:
            return response_limits(family, solution.psi, linear, n, z, widening)
        # An estimated dispersion moves the limits out as far as it does a normal response's, eta's share included.
        t = float(t_quantile(_dispersion_df(solution), self.alpha))
        return response_limits(family, solution.psi, linear.given_data(), n, t, np.maximum(widening * z / t, 1))


def _dispersion_df(solution: Solution) -> float:
    """Return the degrees of freedom of any estimated parameter that sets the whole of a response's variance."""
    family = solution.model.family
    is_estimated = len(solution.psi) and not solution.setup.is_fixed[solution.space.n_covariance]
    if not is_estimated or (family.discrete and not family.has_scale) or solution.effect_means.new_levels_at_zero:
        return np.inf
    return max(solution.residuals.df, 1)


def _check_range(family: Family, linear: LinearPredictor, remarks: Remarks) -> LinearPredictor:
    """Count the rows whose mean is out of the family's range, and return the predictor with NaN beyond a pole."""
    if family.is_unbounded:
        return linear
    link = family.link
    with np.errstate(all="ignore"):
        mu = link.inverse(linear.eta)
    lowest, highest = family.means
    is_outside = (mu < lowest - _RANGE_SLACK) | (mu > highest + _RANGE_SLACK)
    remarks.rows[MeanOutOfRange(family.name, link.name)] += int(is_outside.sum())
    if link.increasing:
        return linear
    return linear._replace(eta=np.where(is_outside, np.nan, linear.eta))  # past the pole, not even the order holds


def _chance_of_exceeding(link: Link | None, eta: Floats, error: Student, threshold: float) -> Floats:
    """Return the probability that the inverse link of each eta's true value exceeds the threshold."""
    with np.errstate(all="ignore"):
        if link is None:
            gap = eta - threshold
        else:
            linked_threshold = link.link(np.array([threshold], float))[0]
            is_out_of_range = np.isnan(linked_threshold) or (not link.increasing and threshold <= 0)
            if is_out_of_range:
                return np.full_like(eta, threshold <= 0)
            gap = eta - linked_threshold if link.increasing else linked_threshold - eta
        return np.where(np.isinf(eta), gap > 0, error.cdf(gap))
