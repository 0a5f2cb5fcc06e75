"""The last pass of a fit, from which the rest of inference needs no other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Piece
from bigglmm.families.likelihood import Etas
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import Passes, PassJob
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.records import RowsMark
from bigglmm.system.system import System
from bigglmm.system.working import WorkingLikelihood

CellScores = Callable[[PassJob, Piece, Floats, Etas], Sequence[Floats]]
"""From some cells, their centred covariates and their linear predictors to their score in each of those."""


@dataclass(frozen=True, eq=False)
class LastPass:
    """moments: with expected weights at x and psi, whose dispersion is 1. nobs: the informative rows.

    exact: the moments with observed weights, if the others only steer, and so depend on how the rows merged.
    scores: what gives the cells' scores, if those of the family at x are not the marginal likelihood's.
    """

    x: Floats
    psi: Floats
    moments: NormalEquations
    nobs: float
    exact: NormalEquations | None = None
    scores: CellScores | None = None

    @classmethod
    def take(cls, passes: Passes, x: Floats, psi: Floats, nobs: float) -> LastPass:
        return cls(x, psi, passes.working(x, psi), nobs, None if passes.family.is_glm else passes.observed(x, psi))

    @property
    def mark(self) -> RowsMark:
        """What the same rows give again in any order, merged or not, and other rows do not."""
        moments = self.exact or self.moments
        return RowsMark(self.x, self.psi, moments.score, moments.gram.diagonal)

    def working(self, system: System, space: ParameterSpace) -> WorkingLikelihood:
        return WorkingLikelihood(system, space, self.moments, self.x, self.nobs)
