"""The last pass of a fit, from which the rest of inference needs no other."""

from __future__ import annotations

from dataclasses import dataclass

from bigglmm.arrays import Floats
from bigglmm.passes.passes import Moments, Passes
from bigglmm.pql.working import Working
from bigglmm.system.space import Space
from bigglmm.system.system import System


@dataclass(frozen=True, eq=False)
class LastPass:
    """moments: with expected weights at x and psi, whose dispersion is 1. nobs: the informative rows."""

    x: Floats
    psi: Floats
    moments: Moments
    nobs: float

    @classmethod
    def take(cls, passes: Passes, x: Floats, psi: Floats, nobs: float) -> LastPass:
        return cls(x, psi, passes.working(x, psi), nobs)

    @property
    def mark(self) -> list[Floats]:
        """What the same rows give again in any order, merged or not, and other rows do not."""
        return [self.x, self.psi, self.moments.score, self.moments.gram.diagonal]

    def working(self, system: System, space: Space) -> Working:
        return Working(system, space, self.moments, self.x, self.nobs)
