"""Predictions with their intervals, and simulated responses."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design import response
from bigglmm.errors import BigGLMMError
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.model.families.base import is_fractional
from bigglmm.model.formula.nodes import Column, columns_of
from bigglmm.model.links import Link
from bigglmm.prediction.predictor import Linear, Predictor
from bigglmm.prediction.remarks import Remarks
from bigglmm.sources.batches import Batch

KINDS = ("response", "link", "expected")


def _expectation(link: Link, linear: Linear) -> tuple[Floats, Floats]:
    """The mean and standard deviation of the inverse link, given the data."""
    eta, variance, shape = linear
    variance = np.where(np.isfinite(eta), variance, 0)
    if shape is None and link.is_exponential:
        mean = np.exp(eta + variance / 2)
        return mean, mean * np.sqrt(np.expm1(variance))
    departures = [np.zeros(1)] if shape is None else list(shape.T)
    sd = np.sqrt(np.maximum(variance - (0 if shape is None else shape.var(1)), 0))
    centre, first, second = link.inverse(eta), np.zeros_like(eta), np.zeros_like(eta)
    for node, weight in zip(*normal_nodes(int(np.clip(12 + 20 * sd.max(initial=0) ** 2, 12, 120))), strict=True):
        for departure in departures:
            gap = link.inverse(eta + departure + node * sd) - centre
            first += weight / len(departures) * gap
            second += weight / len(departures) * gap * gap
    return centre + first, np.sqrt(np.maximum(second - first * first, 0))


def exceedance(link: Link | None, eta: Floats, se: Floats, threshold: float) -> Floats:
    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        level = threshold if link is None else link.link(np.array([threshold], float))[0]
        if link is not None and (np.isnan(level) or (not link.increasing and threshold <= 0)):
            return np.full_like(eta, threshold <= 0)
        gap = (eta - level) * (1 if link is None or link.increasing else -1)
        return np.where(np.isnan(eta) | ((se > 0) & np.isfinite(eta)), ndtr(gap / se), gap > 0)


@dataclass(frozen=True)
class Prediction:
    predictor: Predictor
    kind: str
    z: float
    exceed: float | None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise BigGLMMError(f"kind must be one of {', '.join(KINDS)}, not {self.kind!r}.")
        if self.exceed is not None and not (isinstance(self.exceed, Real) and np.isfinite(self.exceed)):
            raise BigGLMMError(f"exceed must be a number on the scale of the mean, not {self.exceed!r}.")
        if self.kind == "expected" and not self.predictor.solution.model.family.link.increasing:
            raise BigGLMMError('Under the inverse link the mean has no expectation. Use kind="response".')

    @property
    def outputs(self) -> list[str]:
        return ["mean", "se", "lower", "upper", *["p_exceed"] * (self.exceed is not None)]

    def __call__(self, batch: Batch, seen: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        linear = self.predictor(batch, seen)
        eta, se, link = linear.eta, np.sqrt(linear.variance), self.predictor.solution.model.family.link
        if self.kind != "link" and not (family := self.predictor.solution.model.family).is_unbounded:
            with np.errstate(all="ignore"):
                beyond = (link.inverse(eta) < family.means[0] - 1e-9) | (link.inverse(eta) > family.means[1] + 1e-9)
            seen.rows[f"have a mean that the {family.name} family cannot, as the {link.name} link allows it"] += int(
                beyond.sum()
            )
            eta = np.where(beyond & (not link.increasing), np.nan, eta)  # past the pole, not even the order holds
        certain = np.isinf(eta)
        reach = self.z * np.where(certain, 0, se)
        out = {"mean": eta, "se": se, "lower": eta - reach, "upper": eta + reach}
        if self.kind != "link":
            with np.errstate(all="ignore"):
                ends = [link.inverse(out["lower"]), link.inverse(out["upper"])]
                if not link.increasing:  # an interval that reaches eta = 0 is open above
                    ends = [ends[1], np.where((out["lower"] <= 0) & (eta > 0), np.inf, ends[0])]
                if self.kind == "expected":
                    mean, sd = _expectation(link, linear)
                else:
                    mean = link.inverse(eta)
                    sd = se * (mean if link.is_exponential else np.abs(link.mean(eta, 1)[1]))
            out = {
                "mean": mean,
                "se": np.where(certain & ~np.isnan(se), 0, sd),
                "lower": ends[0],
                "upper": ends[1],
            }
        if self.exceed is not None:
            out["p_exceed"] = exceedance(None if self.kind == "link" else link, eta, se, self.exceed)
        return out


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
        model = self.predictor.solution.model
        roles = model.design.roles
        own = (roles.trials_node if model.family.takes_trials else None) or (
            roles.var_weights and Column(roles.var_weights)
        )
        return list(dict.fromkeys(self.predictor.columns + columns_of(own or None)))

    def __call__(self, batch: Batch, seen: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        solution, n, shares = self.predictor.solution, sizes(batch, self.predictor), np.ones(batch.n)
        family, roles = solution.model.family, solution.model.design.roles
        if (
            family.takes_trials
            and roles.trials_node is None
            and (w := response.amount(batch, roles.var_weights)) is not None
        ):
            # A share has its trials as its weight. A weight that is no whole number belongs to a single trial.
            n = shares = np.where(is_fractional(w) | (w == 0), 1, w)
        mu = family.link.inverse(self.predictor(batch, seen).eta)
        known, drawn = ~np.isnan(mu), np.full(batch.n, np.nan)
        try:
            rng = np.random.default_rng([self.seed, *position])
            drawn[known] = family.draw(rng, mu[known], np.where(n > 0, n, 1)[known], solution.psi)
        except ValueError:
            raise BigGLMMError(
                f"Some rows of {batch.place} have a mean outside the {family.name} family's range."
            ) from None
        return {self.outputs[0]: np.where(n > 0, drawn / shares, 0 if family.takes_trials else np.nan)}
