"""Predictions with their intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design import response
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.families.links import Link
from bigglmm.families.response import is_fractional
from bigglmm.findings.prediction import MeanOutOfRange, NewLevelAtPole, NewLevelsAtZero
from bigglmm.formula.nodes import Column, columns_of
from bigglmm.inference.student import Student, t_quantile
from bigglmm.io.rows.batches import Batch
from bigglmm.results.prediction import responses, scales
from bigglmm.results.prediction.entries import Encoder
from bigglmm.results.prediction.predictor import Linear, Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.system.solution import Solution

KINDS = ("response", "link", "expected", "prob-zero")
INTERVALS = ("mean", "prediction")

_ROWS = 2**13  # whose variants stay in the cache while their t is found


def exceedance(link: Link | None, eta: Floats, error: Student, threshold: float) -> Floats:
    """Returns the probability that the inverse link of each eta's true value exceeds the threshold."""
    with np.errstate(all="ignore"):
        level = threshold if link is None else link.link(np.array([threshold], float))[0]
        if link is not None and (np.isnan(level) or (not link.increasing and threshold <= 0)):
            return np.full_like(eta, threshold <= 0)
        gap = (eta - level) * (1 if link is None or link.increasing else -1)
        return np.where(np.isinf(eta), gap > 0, error.cdf(gap))


def check_choices(kind: object, interval: object, place: str = "") -> None:
    for name, value, known in (("kind", kind, KINDS), ("interval", interval, INTERVALS)):
        if not isinstance(value, str) or value not in known:
            raise BigGLMMError(f"{name}{place} must be one of {', '.join(known)}, not {value!r}.")
    if interval == "prediction" and kind not in ("response", "expected"):
        raise BigGLMMError(f'A new response has no interval on the scale of kind="{kind}". Use kind="response".')


def _per_standard_error(predictor: Predictor, linear: Linear) -> Student:
    """Returns the reference distribution of each row's error over its standard error."""
    blocks = (linear.take(slice(first, first + _ROWS)) for first in range(0, len(linear.eta), _ROWS))
    scale, df = np.hstack([predictor.reference.student(rows.eta, rows.variance, rows.variants) for rows in blocks])  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        scale /= np.sqrt(linear.variance)
    known = np.isfinite(scale)
    return Student(np.where(known, scale, 1), np.where(known, df, np.inf))


def _freedom_of_dispersion(solution: Solution) -> float:
    """Returns the degrees of freedom of any estimated parameter that sets the whole of a response's variance."""
    family = solution.model.family
    is_estimated = len(solution.psi) and not solution.setup.is_fixed[solution.space.n_covariance]
    if not is_estimated or (family.discrete and not family.has_scale) or solution.effect_means.new_levels_at_zero:
        return np.inf
    return max(solution.residuals.df, 1)


@dataclass(frozen=True)
class Prediction:
    """From a batch of rows to the columns of `Fit.predict`. random: the numbers of the terms to include."""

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
    def predictor(self) -> Predictor:
        given_data = self.kind == "expected" or self.interval == "prediction"
        tied = self.kind == "prob-zero" or bool(self.solution.model.n_further)
        referred = tuple(range(len(self.solution.model.terms))) if self.interval == "prediction" else self.random
        return Predictor(self.solution, self.random, self.offset, given_data, tied, referred)

    @cached_property
    def _left_out(self) -> Encoder:
        return Encoder(self.solution, self.predictor.left_out)

    @property
    def outputs(self) -> list[str]:
        return ["mean", "se", "lower", "upper", *([] if self.exceed is None else ["p_exceed"])]

    @property
    def columns(self) -> list[str]:
        if self.interval == "prediction":
            slopes = columns_of(*(factor.node for factor in self._left_out.factors))
            return list(dict.fromkeys(with_sizes(self.predictor) + slopes))
        return with_sizes(self.predictor) if self.kind == "prob-zero" else self.predictor.columns

    def __call__(self, batch: Batch, seen: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        solution, linear = self.solution, self.predictor(batch, seen)
        error = _per_standard_error(self.predictor, linear)
        link, scaled = None, linear
        if self.kind != "link":
            linear = _within_range(solution.model.family, linear, seen)
        if self.kind == "prob-zero":
            link, scaled = scales.chance_of_zero(solution, linear, drawn_sizes(batch, self.predictor)[0])
        elif self.kind != "link":
            link, scaled = scales.mean_of(solution, linear)
        out = interval(link, scaled, error.reach(self.alpha))
        if self.kind == "expected":
            with np.errstate(all="ignore"):
                out["mean"], sd = scales.expectation(solution, linear)
            out["se"] = np.where(np.isinf(scaled.eta), out["se"], sd)
        elif self.kind != "link":
            self._average_new_levels(batch, linear, out, seen)
        if self.interval == "prediction":
            out |= self._of_new_responses(batch, linear, seen)
        if self.exceed is not None:
            error = Student(error.scale * np.sqrt(scaled.variance), error.df)
            out["p_exceed"] = exceedance(link, scaled.eta, error, self.exceed)
        return out

    def _average_new_levels(self, batch: Batch, linear: Linear, out: dict[str, Floats], seen: Remarks) -> None:
        """Replaces the mean and its standard error, in the rows that have new levels, by those over their effects."""
        assert linear.unseen is not None
        family = self.solution.model.family
        rows = np.flatnonzero((linear.unseen > 0) & np.isfinite(linear.eta))
        if not len(rows) or family.is_linear:
            return
        if self.solution.effect_means.new_levels_at_zero:
            seen.rows[NewLevelsAtZero()] += len(rows)
            return
        with np.errstate(all="ignore"):
            if self.kind == "prob-zero":
                n = drawn_sizes(batch, self.predictor)[0][rows]
                mean, se = scales.chance_of_zero_over_new_levels(self.solution, linear.take(rows), n)
            else:
                mean, se = scales.mean_over_new_levels(self.solution, linear.take(rows))
        out["mean"], out["se"] = out["mean"].copy(), out["se"].copy()
        out["mean"][rows], out["se"][rows] = mean, se
        if not family.link.increasing:
            seen.rows[NewLevelAtPole()] += int(np.isnan(mean).sum())

    def _of_new_responses(self, batch: Batch, linear: Linear, seen: Remarks) -> dict[str, Floats]:
        """Returns `se`, `lower` and `upper` of a new response. A term that is left out has an unknown level."""
        assert linear.variants is not None
        family, n = self.solution.model.family, drawn_sizes(batch, self.predictor)[0]
        slopes = [self._left_out.slopes(k, batch) for k in self.predictor.left_out]
        if slopes and self.solution.effect_means.new_levels_at_zero:
            slopes = [0 * values for values in slopes]
            seen.rows[NewLevelsAtZero()] += batch.n

        def noise(predictor: Predictor) -> Floats | float:
            """A normal response's own variance is estimated too, and so has a part in its t."""
            return predictor.solution.psi[0] / np.where(n > 0, n, np.nan) if family.is_linear else 0.0

        variants = linear.variants.copy()
        for variant, predictor in zip(variants, self.predictor.variants, strict=True):
            variant[1] += predictor.left_out_variance(slopes) + noise(predictor)
        linear = linear._replace(variance=linear.variance + self.predictor.left_out_variance(slopes))
        whole = linear._replace(variance=linear.variance + noise(self.predictor), variants=variants)
        z = float(t_quantile(np.inf, self.alpha))
        widening = _per_standard_error(self.predictor, whole).reach(self.alpha) / z
        if family.is_linear:
            return responses.limits(family, self.solution.psi, linear, n, z, widening)
        # An estimated dispersion moves the limits out as far as it does a normal response's, eta's share included.
        t = float(t_quantile(_freedom_of_dispersion(self.solution), self.alpha))
        return responses.limits(family, self.solution.psi, linear.given_data(), n, t, np.maximum(widening * z / t, 1))


def _within_range(family: Family, linear: Linear, seen: Remarks) -> Linear:
    if family.is_unbounded:
        return linear
    with np.errstate(all="ignore"):
        link, mu = family.link, family.link.inverse(linear.eta)
    beyond = (mu < family.means[0] - 1e-9) | (mu > family.means[1] + 1e-9)
    seen.rows[MeanOutOfRange(family.name, link.name)] += int(beyond.sum())
    # Past the pole, not even the order holds.
    return linear._replace(eta=np.where(beyond & (not link.increasing), np.nan, linear.eta))


def interval(link: Link | None, linear: Linear, z: Floats | float) -> dict[str, Floats]:
    """Wald's, carried over by the inverse link if there is one."""
    eta, se, certain = linear.eta, np.sqrt(linear.variance), np.isinf(linear.eta)
    reach = z * np.where(certain, 0, se)
    if link is None:
        return {"mean": eta, "se": se, "lower": eta - reach, "upper": eta + reach}
    with np.errstate(all="ignore"):
        mean, lower, upper = map(link.inverse, (eta, eta - reach, eta + reach))
        if not link.increasing:  # an interval that reaches eta = 0 is open above
            lower, upper = upper, np.where((eta - reach <= 0) & (eta > 0), np.inf, lower)
        sd = se * (mean if link.is_exponential else np.abs(link.mean(eta, 1)[1]))
    return {"mean": mean, "se": np.where(certain & ~np.isnan(se), 0, sd), "lower": lower, "upper": upper}


def with_sizes(predictor: Predictor) -> list[str]:
    """The columns that a row's whole distribution needs."""
    model = predictor.solution.model
    roles = model.design.roles
    own = (roles.trials_node if model.family.takes_trials else None) or (
        roles.var_weights and Column(roles.var_weights)
    )
    return list(dict.fromkeys(predictor.columns + columns_of(own or None)))


def drawn_sizes(batch: Batch, predictor: Predictor) -> tuple[Floats, Floats | float]:
    """`sizes`, and what a draw is divided by."""
    model = predictor.solution.model
    roles = model.design.roles
    if not model.family.takes_trials or roles.trials_node is not None or roles.var_weights is None:
        return sizes(batch, predictor), 1.0
    # A share has its trials as its weight. A weight that is no whole number belongs to a single trial.
    w = response.nonnegative_values(batch, roles.var_weights)
    assert w is not None
    return (n := np.where(is_fractional(w) | (w == 0), 1, w)), n


def sizes(batch: Batch, predictor: Predictor) -> Floats:
    """What `Family.draw` calls n."""
    model = predictor.solution.model
    roles = model.design.roles
    own = roles.trials_node if model.family.takes_trials else roles.var_weights
    n = response.nonnegative_values(batch, own)
    return np.ones(batch.n) if n is None else n
