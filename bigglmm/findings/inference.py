"""Findings about the estimates, their standard errors and their intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from bigglmm.errors import examples
from bigglmm.findings.base import Caution, Finding

_SHOWN_PARAMETERS = 8


def family_options(families: Sequence[str]) -> str:
    """Return the arguments that choose any of these families, as a remedy names them."""
    return "family=" + " or ".join(f'"{name}"' for name in families)


class ParameterFixed(Finding, frozen=True):
    parameter: str
    value: float

    def sentence(self) -> str:
        return f"{self.parameter} was fixed at {self.value:.6g}."


class ParameterWithoutEffect(Finding, frozen=True):
    parameter: str

    def sentence(self) -> str:
        return f"{self.parameter} has no effect while the variance is at its boundary, so its value is arbitrary."


class OnBoundary(Finding, frozen=True):
    """`meaning` is what the structure or the family says of this end of the parameter's range. `alarm` is empty if
    the estimate is an ordinary one, such as a variance of 0.
    """

    parameter: str
    value: float
    meaning: str
    alarm: Literal["", "unbounded", "degenerate", "exact fit"]

    @property
    def warning(self) -> bool:
        return bool(self.alarm)

    def sentence(self) -> str:
        meaning = self.meaning
        if self.alarm == "unbounded":
            meaning = "The data do not bound it, and this is only where the search stops."
        elif self.alarm == "exact fit":
            meaning = "The random terms fit the response exactly, so the likelihood has no maximum."
        text = f"{self.parameter} is on the boundary, at {self.value:.6g}, and has no Wald interval. {meaning}"
        return text.strip()


class InfiniteCoefficients(Caution, frozen=True):
    """`limits` has each coefficient's name and its infinite value, or NaN if any value will do. `needless_part` is
    the argument for the zeros, if the data have no excess of them.
    """

    limits: tuple[tuple[str, float], ...]
    needless_part: str | None

    def sentence(self) -> str:
        names = [f"{name} ({'any value' if math.isnan(limit) else limit})" for name, limit in self.limits]
        if self.needless_part is not None:
            meaning = f"The data have no excess zeros, so {self.needless_part}= can be left out."
        else:
            meaning = (
                "In some rows the zeros' part has a chance of 0 or 1, or the positive counts are at their family's "
                "limit."
            )
            if len(names) > 2:
                meaning += " If a factor's reference level is the cause, choose another with C(f, ref=)."
        return (
            "The likelihood has its maximum on the boundary, where these have no standard errors: "
            f"{examples(names, _SHOWN_PARAMETERS)}. {meaning}"
        )


class FlatCriterion(Caution, frozen=True):
    parameters: tuple[str, ...]

    def sentence(self) -> str:
        if len(self.parameters) > 1:
            problem = "cannot tell them apart, so their values are"
        else:
            problem = "say nothing of it, so its value is"
        return (
            f"The criterion is flat in {examples(self.parameters, _SHOWN_PARAMETERS)}: the data {problem} "
            "arbitrary and without a standard error. Simplify or remove a term, or hold one parameter with "
            "control's fixed."
        )


class HeavyTails(Caution, frozen=True):
    family: str
    ratio: float
    can_be_robust: bool

    def sentence(self) -> str:
        other = ", or use robust=" if self.can_be_robust else ""
        return (
            f"The Pearson dispersion is {self.ratio:.3g} times the likelihood's: the response has heavier tails than "
            f"the {self.family} family, and the standard errors are too small. Leave method out, and the fit takes "
            f"Pearson's{other}."
        )


class Overdispersion(Caution, frozen=True):
    dispersion: float
    wider_families: tuple[str, ...]
    can_be_robust: bool

    def sentence(self) -> str:
        remedies = family_options(self.wider_families)
        if self.can_be_robust:
            remedies += ", robust="
        return (
            f"The Pearson dispersion is {self.dispersion:.3g}: the response is overdispersed, and the standard "
            f"errors are too small. Use {remedies}, or another random term."
        )


class StudentIntervals(Finding, frozen=True):
    def sentence(self) -> str:
        return "Intervals and p-values use a t distribution that allows for the estimated variances."


class RobustErrors(Finding, frozen=True):
    column: str
    n_clusters: int

    def sentence(self) -> str:
        return (
            f"The standard errors of the coefficients are robust to clustering by {self.column!r} "
            f"({self.n_clusters:,} clusters)."
        )


class SmallSampleSandwich(Finding, frozen=True):
    def sentence(self) -> str:
        return "Intervals and p-values take Bell and McCaffrey's small-sample sandwich, with its t."


class SingleClusterDirections(Finding, frozen=True):
    def sentence(self) -> str:
        return "What a single cluster alone determines, as its own coefficient, keeps the model's variance."


class NoRobustLevelErrors(Caution, frozen=True):
    def sentence(self) -> str:
        return (
            "The levels of a wide fixed factor get no standard errors: too many of them cross too many clusters for "
            "robust ones. Cluster by a coarser column, or make the factor a random term."
        )
