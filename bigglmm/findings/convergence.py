"""Findings about whether a search or a sampler arrived. Distances are in standard errors."""

from __future__ import annotations

from bigglmm.findings.base import Caution, Finding


class MeansAtRangeEnd(Caution, frozen=True):
    """The link has let some fitted means reach `end`, an end of the family's range."""

    link: str
    end: float
    default_link: str
    is_log_link: bool

    def sentence(self) -> str:
        other = ', or for risk ratios family="poisson" with robust=' if self.is_log_link else ""
        return (
            f"Under the {self.link} link some fitted means reach {self.end:g}, the end of their range. The maximum "
            f"is on that boundary, where standard errors do not hold. Use the {self.default_link} link{other}."
        )


class NotConverged(Caution, frozen=True):
    """`distance` is the step that the score still asks for. The other fields give the cause, and so the remedy."""

    distance: float
    max_iter: int
    boundary: MeansAtRangeEnd | None
    was_progressing: bool
    can_leave_method_out: bool

    def sentence(self) -> str:
        if self.boundary is not None:
            cause = self.boundary.sentence()
        elif self.was_progressing:
            cause = f"Its steps were still shrinking. Raise max_iter from {self.max_iter}."
        else:
            remedy = "Leave method out, or simplify" if self.can_leave_method_out else "Simplify"
            cause = (
                "Its steps had stopped shrinking: the data say too little of some variance for the iteration "
                f"to settle. {remedy} the model."
            )
        return (
            f"The fit did not converge: the score still asks for a step of {self.distance:.2g} standard errors, and "
            f"these are its last values. {cause}"
        )


class RoundingError(Finding, frozen=True):
    distance: float

    def sentence(self) -> str:
        return (
            f"Rounding in an ill-conditioned system leaves the estimates about {self.distance:.1g} standard errors off."
        )


class PoorMixing(Caution, frozen=True):
    ess: float
    rhat: float
    ess_needed: int
    rhat_needed: float
    is_default_sampler: bool

    def sentence(self) -> str:
        other = "" if self.is_default_sampler else ", or use the default sampler"
        return (
            f"The chains mixed badly and have not converged: the least effective sample size is {self.ess:.0f} and "
            f"the largest R-hat {self.rhat:.3g}, where {self.ess_needed} and {self.rhat_needed} are needed. Take "
            f"more draws{other}."
        )


class FewImportanceWeights(Finding, frozen=True):
    """`is_fatal` says that the estimates rest on the weights, and not only the log-likelihood."""

    ess: float
    ess_needed: int
    is_fatal: bool

    @property
    def warning(self) -> bool:
        return self.is_fatal

    def sentence(self) -> str:
        text = f"The importance weights have an effective sample size of {self.ess:.0f}, below {self.ess_needed}"
        if self.is_fatal:
            return f"{text}: the fit has not converged. Use mcemg, or more draws."
        return f"{text}, so there is no log-likelihood."


class MonteCarloNotConverged(Caution, frozen=True):
    error: float

    def sentence(self) -> str:
        return (
            f"The fit did not converge: its Monte Carlo error is {self.error:.2g} standard errors. Raise draws or "
            "max_iter."
        )


class MonteCarloError(Finding, frozen=True):
    error: float
    sampler: str
    least_ess: float
    largest_rhat: float

    def sentence(self) -> str:
        return (
            f"The Monte Carlo error of the estimates is {self.error:.2g} standard errors. The {self.sampler} sampler "
            f"gave {self.least_ess:.0f} effective draws of the effects at least, with R-hat at most "
            f"{self.largest_rhat:.3f}."
        )
