"""Where PQL's iteration is, where one update would take it, and where it ends."""

from __future__ import annotations

from dataclasses import dataclass, field

from bigglmm.arrays import Floats
from bigglmm.estimators.start import Start
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.records import PlanRow
from bigglmm.system.working import WorkingLikelihood, WorkingPoint


@dataclass(frozen=True, eq=False)
class Iterate:
    """The effects and coefficients, the parameters, and the normal equations there at a dispersion of 1."""

    coef: Floats
    theta: Floats
    equations: NormalEquations
    dual: Floats | None = None
    """D^-1 b as the last steps left it, which gives the penalty for the journal."""


@dataclass(frozen=True, eq=False)
class Update:
    """The working linear model at an iterate, and the way to its maximum."""

    working: WorkingLikelihood
    point: WorkingPoint
    """The working model at its maximum in the variances."""
    theta: Floats
    """The point's parameters, with the family's shapes moved too."""
    step: Floats
    """The step in the effects and coefficients."""
    dual: Floats
    """D^-1 b at the end of the step."""
    distance: float
    """The length of it all, in standard errors."""
    is_settled: bool
    """Whether the search for the variances ended, and was not cut short."""
    information: Floats
    """The information on each parameter by itself, if it is one that moves by a single step."""


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """Where the iteration ended. The working model of its `last` update was made one short step before `coef`."""

    coef: Floats
    theta: Floats
    converged: bool
    last: Update
    last_psi: Floats
    """The family's parameters in the pass of that update, with a dispersion of 1."""
    shape_information: Floats
    plan: list[PlanRow] = field(default_factory=list)

    def as_start(self) -> Start:
        return Start(self.coef, self.theta, self.plan)
