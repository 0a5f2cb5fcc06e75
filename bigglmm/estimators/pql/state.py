"""Where PQL's iteration is, and where one update would take it."""

from __future__ import annotations

from dataclasses import dataclass

from bigglmm.arrays import Floats
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.working import WorkingLikelihood, WorkingPoint


@dataclass(frozen=True, eq=False)
class State:
    """moments: of the pass at x, with a dispersion of 1. dual: D^-1 b as the last steps left it, for the record."""

    x: Floats
    v: Floats
    moments: NormalEquations
    dual: Floats | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """The working model at a state, and its maximum: `point` in the variances, and x + step.

    v: point.v, with the family's shapes moved too. distance: the length of it all, in standard errors.
    settled: whether the search for the variances ended, and was not cut short. information: on each of v alone.
    """

    working: WorkingLikelihood
    point: WorkingPoint
    v: Floats
    step: Floats
    dual: Floats
    distance: float
    settled: bool
    information: Floats
