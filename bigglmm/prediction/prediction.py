"""Predictions with their intervals, and simulated responses."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design import response
from bigglmm.errors import BigGLMMError
from bigglmm.model.families.base import Family, is_fractional
from bigglmm.model.formula.nodes import Column, columns_of
from bigglmm.model.links import Link
from bigglmm.prediction import responses, scales
from bigglmm.prediction.predictor import Linear, Predictor
from bigglmm.prediction.remarks import Remarks
from bigglmm.sources.batches import Batch

KINDS = ("response", "link", "expected", "prob-zero")
INTERVALS = ("mean", "prediction")


def exceedance(link: Link | None, eta: Floats, se: Floats, threshold: float) -> Floats:
    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        level = threshold if link is None else link.link(np.array([threshold], float))[0]
        if link is not None and (np.isnan(level) or (not link.increasing and threshold <= 0)):
            return np.full_like(eta, threshold <= 0)
        gap = (eta - level) * (1 if link is None or link.increasing else -1)
        return np.where(np.isnan(eta) | ((se > 0) & np.isfinite(eta)), ndtr(gap / se), gap > 0)


def check_choices(kind: object, interval: object, place: str = "") -> None:
    for name, value, known in (("kind", kind, KINDS), ("interval", interval, INTERVALS)):
        if not isinstance(value, str) or value not in known:
            raise BigGLMMError(f"{name}{place} must be one of {', '.join(known)}, not {value!r}.")
    if interval == "prediction" and kind not in ("response", "expected"):
        raise BigGLMMError(f'A new response has no interval on the scale of kind="{kind}". Use kind="response".')


@dataclass(frozen=True)
class Prediction:
    predictor: Predictor
    kind: str
    z: float
    exceed: float | None
    interval: str = "mean"

    def __post_init__(self) -> None:
        check_choices(self.kind, self.interval)
        if self.exceed is not None and not (isinstance(self.exceed, Real) and np.isfinite(self.exceed)):
            raise BigGLMMError(f"exceed must be a number on the scale of the mean, not {self.exceed!r}.")
        if self.kind == "expected" and not self.predictor.solution.model.family.link.increasing:
            raise BigGLMMError('Under the inverse link the mean has no expectation. Use kind="response".')
        family = self.predictor.solution.model.family
        if self.kind == "prob-zero" and not (family.has_zeros and family.has_likelihood):
            raise BigGLMMError(f"The {family.name} family gives no chance of a zero. Fit counts, Tweedie or a hurdle.")

    @property
    def outputs(self) -> list[str]:
        return ["mean", "se", "lower", "upper", *["p_exceed"] * (self.exceed is not None)]

    @property
    def columns(self) -> list[str]:
        whole = self.kind == "prob-zero" or self.interval == "prediction"
        return with_sizes(self.predictor) if whole else self.predictor.columns

    def __call__(self, batch: Batch, seen: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        solution, linear = self.predictor.solution, self.predictor(batch, seen)
        link, own = None, linear
        if self.kind != "link":
            linear = _within_range(solution.model.family, linear, seen)
        if self.kind == "prob-zero":
            link, own = scales.chance_of_zero(solution, linear, drawn_sizes(batch, self.predictor)[0])
        elif self.kind != "link":
            link, own = scales.mean_of(solution, linear)
        out = interval(link, own, self.z)
        if self.kind == "expected":
            with np.errstate(all="ignore"):
                out["mean"], sd = scales.expectation(solution, linear)
            out["se"] = np.where(np.isinf(own.eta), out["se"], sd)
        if self.interval == "prediction":
            n = drawn_sizes(batch, self.predictor)[0]
            out |= responses.limits(solution.model.family, solution.psi, linear, n, self.z)
            text = "have prediction intervals that take the terms left out of random= as 0, and so may be too short"
            seen.rows[text] += batch.n * (len(self.predictor.random) < len(solution.model.terms))
        if self.exceed is not None:
            out["p_exceed"] = exceedance(link, own.eta, np.sqrt(own.variance), self.exceed)
        return out


def _within_range(family: Family, linear: Linear, seen: Remarks) -> Linear:
    if family.is_unbounded:
        return linear
    with np.errstate(all="ignore"):
        link, mu = family.link, family.link.inverse(linear.eta)
    beyond = (mu < family.means[0] - 1e-9) | (mu > family.means[1] + 1e-9)
    seen.rows[f"have a mean that the {family.name} family cannot, as the {link.name} link allows it"] += int(
        beyond.sum()
    )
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
    w = response.amount(batch, roles.var_weights)
    assert w is not None
    return (n := np.where(is_fractional(w) | (w == 0), 1, w)), n


def sizes(batch: Batch, predictor: Predictor) -> Floats:
    """What `Family.draw` calls n."""
    model = predictor.solution.model
    roles = model.design.roles
    own = roles.trials_node if model.family.takes_trials else roles.var_weights
    n = response.amount(batch, own)
    return np.ones(batch.n) if n is None else n


@dataclass(frozen=True)
class Simulation:
    predictor: Predictor
    seed: int

    def __post_init__(self) -> None:
        if not (family := self.predictor.solution.model.family).has_likelihood:
            raise BigGLMMError(f"The {family.name} family has no distribution to draw from. Fit one that has.")

    @property
    def outputs(self) -> list[str]:
        return [self.predictor.solution.model.design.roles.formula.outcome.text]

    @property
    def columns(self) -> list[str]:
        return with_sizes(self.predictor)

    def __call__(self, batch: Batch, seen: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        solution, (n, shares) = self.predictor.solution, drawn_sizes(batch, self.predictor)
        linear, family = self.predictor(batch, seen), solution.model.family
        mu, drawn = family.link.inverse(linear.eta), np.full(batch.n, np.nan)
        known = ~np.isnan(mu)
        if (zeta := linear.zeta) is not None:
            drawn[none := np.isneginf(linear.eta)] = 0
            known &= ~none & ~np.isnan(zeta)
            family = family.on(None, zeta[known])
        try:
            rng = np.random.default_rng([self.seed, *position])
            drawn[known] = family.draw(rng, mu[known], np.where(n > 0, n, 1)[known], solution.psi)
        except ValueError:
            raise BigGLMMError(
                f"Some rows of {batch.place} have a mean outside the {family.name} family's range."
            ) from None
        return {self.outputs[0]: np.where(n > 0, drawn / shares, 0 if family.takes_trials else np.nan)}
