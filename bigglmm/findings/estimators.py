"""Findings about the choice of an estimator, and about its accuracy. Errors are in standard errors."""

from __future__ import annotations

import math
from typing import NamedTuple

from bigglmm.findings.base import Caution, Finding


def _roughly(error: float) -> str:
    return f"{error:.0f}" if error > 10 else f"{error:.1f}"


class EstimatorsPassedOver(Finding, frozen=True):
    """`others` has the title and the error of each estimator that was not taken. One whose error is within
    `tolerated` was passed over because it did not converge.
    """

    estimator: str
    others: tuple[tuple[str, float], ...]
    tolerated: float

    def sentence(self) -> str:
        reasons = []
        for title, error in self.others:
            if not math.isfinite(error):
                reasons.append(f"{title} breaks down on these data")
            elif error <= self.tolerated:
                reasons.append(f"{title} did not converge")
            else:
                reasons.append(f"{title} would be off by about {_roughly(error)} standard errors")
        return f"The fit ended on {self.estimator}, as {', and '.join(reasons)}."


class EstimatorAccurate(Finding, frozen=True):
    estimator: str
    error: float

    def sentence(self) -> str:
        error = max(self.error, 0.01)  # never shown as 0.00
        return f"The fit ended on {self.estimator}, which is within {error:.2f} standard errors of the exact one."


class EstimatorBiased(Caution, frozen=True):
    """`bounded_link` is the link, if it lets a mean leave its range. `better` is a more accurate method, if any is."""

    estimator: str
    error: float
    bounded_link: str | None
    better: str | None

    def sentence(self) -> str:
        if self.bounded_link is not None:
            remedy = (
                f"Under the {self.bounded_link} link an effect can take a mean out of its range, so no estimator is "
                "exact. Use a link under which none can: logit for a chance, and log for a count or an amount."
            )
        elif self.better is not None:
            remedy = f'Leave method out, and the fit chooses one that is right; or use method="{self.better}".'
        else:
            remedy = "No method here is more accurate for these terms together."
        return (
            f"The levels of the random terms hold little information each, so {self.estimator} is likely to be "
            f"biased, by about {_roughly(self.error)} standard errors in some estimate. {remedy}"
        )


class ExpansionBiased(Caution, frozen=True):
    """An expansion over the sites, whose error is not measured, has too little information at each."""

    term: str
    method: str

    def sentence(self) -> str:
        return (
            f"The levels of {self.term} hold little information each, too little for {self.method}, which is likely "
            "to be biased. Leave method out, and the fit takes an estimator that is right here."
        )


class UnboundedLikelihood(Caution, frozen=True):
    """The exact likelihood has no maximum. `cause` is the message with which the exact estimator refused."""

    estimator: str
    cause: str

    def sentence(self) -> str:
        return f"{self.cause} These estimates are those of {self.estimator}, which stops short."


class RemlChosen(Finding, frozen=True):
    def sentence(self) -> str:
        return "The variances are REML's, which differ from ML's by more than a quarter of a standard error here."


class NoRemlForm(Caution, frozen=True):
    method: str

    def sentence(self) -> str:
        return f"{self.method} has no REML form, so this fit is by maximum likelihood."


class PearsonDispersionTaken(Finding, frozen=True):
    family: str
    ratio: float

    def sentence(self) -> str:
        return (
            f"The response has heavier tails than the {self.family} family, so the dispersion is Pearson's, which is "
            f"{self.ratio:.3g} times the likelihood's."
        )


class FalseMaximum(Caution, frozen=True):
    term: str

    def sentence(self) -> str:
        return (
            f"The Laplace approximation has no proper maximum in {self.term}, only a false peak at a huge variance: "
            "its sites hold too few events. Its parameters are held at PQL's, whose variance is too small, and llf "
            "is no maximum. Leave method out, and the fit goes on to expectation propagation."
        )


class TemperedDeterminant(Caution, frozen=True):
    """`was_named` says that the user named the method."""

    temper: float
    was_named: bool

    def sentence(self) -> str:
        remedy = "A hurdle has no such doubt."
        if self.was_named:
            remedy = "Leave method out, and the fit goes on to an estimator that needs no mode."
        return (
            "Some levels' zeros are explained as well by a low effect as by the inflation. There the Laplace "
            f"approximation has no maximum, so its determinant was tempered by {self.temper:g}. The estimates and "
            f"llf are rougher than usual. {remedy}"
        )


class RuleComparison(NamedTuple):
    """How far the estimates and the log-likelihood are from those of a quadrature rule with `n_nodes` nodes."""

    n_nodes: int
    step: float
    gain: float
    matters: bool


class QuadratureNodes(Finding, frozen=True):
    """The rule that was taken, and the last one that it was compared with, which may be larger or smaller."""

    n_nodes: int
    comparison: RuleComparison | None

    @property
    def warning(self) -> bool:
        return self.comparison is not None and self.comparison.matters

    def sentence(self) -> str:
        text = f"The quadrature has {self.n_nodes} nodes for each effect."
        if self.comparison is None:
            return text
        other, step, gain, matters = self.comparison
        if other > self.n_nodes:
            text += f"With {other}, the estimates would move by {step:.1g} standard errors, and llf by {gain:.1g}."
            remedy = "Raise nodes, or leave it out."
        else:
            text += f"With {other}, the estimates were {step:.1g} standard errors away, and llf {gain:.1g}."
            remedy = "The integrals have not settled, and no more are allowed."
        return f"{text} {remedy}" if matters else text


class SummarisedBySite(Finding, frozen=True):
    """`fixed_parameters` are the family's parameters that the summaries keep at Laplace's estimate."""

    fixed_parameters: tuple[str, ...]
    has_few_rows: bool

    @property
    def warning(self) -> bool:
        return self.has_few_rows

    def sentence(self) -> str:
        text = "The rows were summarised by site"
        if self.fixed_parameters:
            text += f", with the {' and the '.join(self.fixed_parameters)} at Laplace's estimate"
        if self.has_few_rows:
            text += ". With so few rows a site, what varies within sites is only as good as Laplace's"
        return text + "."


class ProbedDeterminant(Finding, frozen=True):
    se: float
    is_serious: bool

    @property
    def warning(self) -> bool:
        return self.is_serious

    def sentence(self) -> str:
        return f"The log-likelihood's determinant comes from seeded probes, with a standard error of {self.se:.2g}."


class ProbedTraces(Finding, frozen=True):
    """`variance_error` is in standard errors, and `se_error` is a share of the standard errors of levels."""

    n_probes: int
    variance_error: float
    se_error: float
    is_serious: bool

    @property
    def warning(self) -> bool:
        return self.is_serious

    def sentence(self) -> str:
        return (
            "The factor would fill in, so the system was solved by conjugate gradients, with traces from "
            f"{self.n_probes} seeded probes. That approximation moves the variances by about "
            f"{self.variance_error:.2g} standard errors, and the standard errors of levels and predictions by about "
            f"{100 * self.se_error:.2g}%. That is the typical error: among many, a few are several times as "
            "far off."
        )
