"""Findings of comparisons, profiles, the bootstrap, means and margins. Fits are named by their formulas."""

from __future__ import annotations

from bigglmm.errors import examples
from bigglmm.findings.base import Caution


class NestingUndecided(Caution, frozen=True):
    inner: str
    outer: str

    def sentence(self) -> str:
        return (
            f"Whether {self.inner!r} lies within {self.outer!r} takes their rows to tell. For a test, give them as "
            "data=."
        )


class NoTestWithClusters(Caution, frozen=True):
    def sentence(self) -> str:
        return "A likelihood ratio knows nothing of the clusters of robust=, so there is no test. Use wald_test."


class RowsNeededForTest(Caution, frozen=True):
    inner: str

    def sentence(self) -> str:
        return f"For a test, {self.inner!r} needs its rows again. Give them as data=."


class LargerModelFitsWorse(Caution, frozen=True):
    inner: str
    outer: str

    def sentence(self) -> str:
        return (
            f"{self.outer!r} contains {self.inner!r} but fits worse, so it is not at its maximum, and there is no "
            "test. Fit it again, with start= near the smaller one's variances."
        )


class AicUnderstatesField(Caution, frozen=True):
    formula: str
    term: str

    def sentence(self) -> str:
        return (
            f"The likelihood of {self.formula!r} is no maximum in {self.term}, so its AIC and its test understate "
            "that field."
        )


class HigherMaximum(Caution, frozen=True):
    parameter: str
    estimate: float
    rise: float

    def sentence(self) -> str:
        return (
            f"The profile of {self.parameter} is about a peak at {self.estimate:.6g}, which is {self.rise:.3g} above "
            "the fit's. Fit again, with start= near it."
        )


class ReplicatesFailed(Caution, frozen=True):
    n_failed: int
    n_replicates: int

    def sentence(self) -> str:
        return f"{self.n_failed} of the {self.n_replicates} replicates could not be fitted, and are left out."


class InestimableMeans(Caution, frozen=True):
    n_means: int

    def sentence(self) -> str:
        return (
            f"{self.n_means:,} of these means average over a combination of levels that no fitted row had, which "
            "gives NaN, or over one that was set aside as infinite."
        )


class MarginOfGrouping(Caution, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"{self.column} is in a random term too, whose effects are held, and so have no part in this."


class StepsLeftOut(Caution, frozen=True):
    column: str
    factors: tuple[str, ...]

    def sentence(self) -> str:
        return f"The slope leaves out the steps that {examples(self.factors)} take in {self.column}."


class InestimablePairs(Caution, frozen=True):
    n_pairs: int

    def sentence(self) -> str:
        return (
            f"{self.n_pairs:,} of these pairs hold a mean that is infinite, or that averages over a combination of "
            "levels that no fitted row had, and so have no interval."
        )


class InestimableCurve(Caution, frozen=True):
    n_points: int

    def sentence(self) -> str:
        return (
            f"{self.n_points:,} points of this curve are NaN, since its terms are aliased with others there. A "
            "reference value may settle them."
        )


class BeyondFittedRange(Caution, frozen=True):
    column: str

    def sentence(self) -> str:
        return f"Some of these values of {self.column} lie outside its fitted range, where the curve is extrapolated."


class ArbitraryRelativities(Caution, frozen=True):
    terms: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"Some relativities of {examples(self.terms)} depend on which aliased column was dropped. Only their "
            "products, for combinations that the fitted rows had, have a meaning."
        )


class ExposureUnknown(Caution, frozen=True):
    def sentence(self) -> str:
        return "A loaded fit holds no rows, so the exposures are NaN. For those, give the rows as data=."
