"""Findings about fields, terms in time and smooths."""

from __future__ import annotations

from collections.abc import Sequence

from bigglmm.findings.base import Caution, Finding


def spell_sizes(sizes: Sequence[int]) -> str:
    """Spell the k of a smooth's margins as a formula takes it."""
    return str(sizes[0] if len(set(sizes)) == 1 else list(sizes))


class SlowExactField(Finding, frozen=True):
    term: str
    n_sites: int

    def sentence(self) -> str:
        return f"{self.term} is exact, over {self.n_sites:,} sites. With neighbours=20 it would be much faster."


class CoincidingSites(Finding, frozen=True):
    term: str
    n_points: int

    def sentence(self) -> str:
        return f"{self.n_points:,} points of {self.term} coincide with other sites."


class VecchiaApproximation(Finding, frozen=True):
    """`is_unchecked` says that the user gave the number of neighbours, so that no larger one was tried."""

    term: str
    n_sites: int
    neighbours: int
    is_unchecked: bool

    def sentence(self) -> str:
        text = (
            f"{self.term} has {self.n_sites:,} sites, and is Vecchia's approximation with neighbours={self.neighbours}."
        )
        if self.is_unchecked:
            text += " A refit with more shows its error."
        return text


class NeighboursUnsettled(Caution, frozen=True):
    """`move` is how far the last doubling moved the estimates, in standard errors, and those errors, as a share."""

    term: str
    n_sites: int
    neighbours: int
    move: tuple[float, float] | None

    def sentence(self) -> str:
        if self.move is None:
            evidence = "so how far more would move the estimates was not measured"
        else:
            estimates, errors = self.move
            evidence = (
                f"while the last doubling still moved the estimates by {estimates:.2f} standard errors, and those "
                f"errors by {errors:.0%}"
            )
        return (
            f"{self.term} stopped at neighbours={self.neighbours}, the most that a fit takes for {self.n_sites:,} "
            f"sites, {evidence}. Give more as neighbours=, or round the coordinates to fewer sites."
        )


class PackedTimes(Finding, frozen=True):
    column: str
    form: str

    def sentence(self) -> str:
        return f"The numbers of {self.column!r} were read as {self.form}. With step=1 they are plain."


class TimeStep(Finding, frozen=True):
    term: str
    step: str
    has_only_quarters: bool

    def sentence(self) -> str:
        if self.step[0].isdigit():
            step = self.step
        elif self.step == "hour":
            step = "an hour"
        else:
            step = f"a {self.step}"
        text = f"One step of {self.term} is {step}."
        if self.has_only_quarters:
            text += ' The times are quarters: give step="quarter" to leave out the months between.'
        return text


class DifferenceCurves(Finding, frozen=True):
    term: str
    reference: str

    def sentence(self) -> str:
        return f"{self.term} has an ordered factor, so each curve is a level's difference from {self.reference!r}."


class LevelMeansMissing(Caution, frozen=True):
    term: str
    factor: str

    def sentence(self) -> str:
        return (
            f"The curves of {self.term} are centred, so the levels' means are not in the model. Add {self.factor} as "
            "a term of its own."
        )


class PeriodTaken(Finding, frozen=True):
    basis: str
    start: float
    end: float

    def sentence(self) -> str:
        return (
            f"{self.basis} took a cycle of length {self.end - self.start:g}, with period=[{self.start:g}, "
            f"{self.end:g}]."
        )


class ValuesWrapRound(Finding, frozen=True):
    term: str
    start: float
    end: float

    def sentence(self) -> str:
        return f"Some values of {self.term} lie outside its period, [{self.start:g}, {self.end:g}], and wrap round."


class CrowdedInterval(Caution, frozen=True):
    basis: str
    covariate: str

    def sentence(self) -> str:
        return (
            f"Nearly all of {self.covariate} lies in one of the equal intervals of {self.basis}, where the curve is "
            'a single cubic. Correct any far outlier, smooth the logarithm, or use bs="cr".'
        )


class BasisSizeTaken(Finding, frozen=True):
    term: str
    sizes: tuple[int, ...]

    def sentence(self) -> str:
        return f"{self.term} took k={spell_sizes(self.sizes)}."


class TooFewKnots(Caution, frozen=True):
    """The residuals still follow a curve of the smooth `term`, whose k is `sizes`, and could be `larger`."""

    term: str
    curve: str
    bs: str
    sizes: tuple[int, ...]
    larger: tuple[int, ...]
    edf: float
    max_edf: float

    def sentence(self) -> str:
        remedy = f"Try k={spell_sizes(self.larger)}"
        if self.bs == "ps":
            remedy += ', or bs="cr", whose knots follow the rows'
        elif self.bs == "cc":
            remedy += ", and check period="
        return (
            f"k={spell_sizes(self.sizes)} seems too small for {self.curve}: the residuals still follow it "
            f"between the knots (edf {self.edf:.1f} of at most {self.max_edf}), so the curve is biased and its band "
            f"too narrow. {remedy}. If that changes little, a term in time or space may be missing."
        )


class BasisSizeUnsettled(Caution, frozen=True):
    """A smooth wants a larger k than `sizes`, and `obstacle` says why it gets none. `move` is the last doubling's,
    in standard errors, if it matters. `has_pattern` says that the residuals follow the curve.
    """

    term: str
    sizes: tuple[int, ...]
    obstacle: str
    move: float | None
    has_pattern: bool

    def sentence(self) -> str:
        if self.move is not None:
            evidence = f"The last doubling still moved the fit by {self.move:.2f} standard errors"
        elif self.has_pattern:
            evidence = "The residuals still follow the curve"
        else:
            evidence = "The curve uses most of its freedom"
        return (
            f"{self.term} has not settled: it was tried up to k={spell_sizes(self.sizes)}, and "
            f"{self.obstacle}. {evidence}, so it may be biased and its band too narrow. Give k= yourself, "
            "transform a skewed covariate, or add a term for what changes quickly, as rw2(t) or a field."
        )
