"""The last pass of a fit, from which inference needs no other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Piece
from bigglmm.families.base import Family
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
    """The normal equations with expected weights at coef and psi, whose dispersion is 1."""

    coef: Floats
    psi: Floats
    equations: NormalEquations
    nobs: float
    """The number of informative rows."""
    exact: NormalEquations | None = None
    """The equations with observed weights, if the others only steer, and so depend on how the rows merged."""
    scores: CellScores | None = None
    """What gives the cells' scores, if those of the family at coef are not the marginal likelihood's."""

    @classmethod
    def take(cls, passes: Passes, coef: Floats, psi: Floats, nobs: float) -> LastPass:
        """Take the pass with expected weights, and for a family that is no GLM one with observed weights too."""
        equations = passes.working(coef, psi)
        exact = None if passes.family.is_glm else passes.observed(coef, psi)
        return cls(coef, psi, equations, nobs, exact)

    @property
    def mark(self) -> RowsMark:
        """The sums that the same rows give again in any order, merged or not, and that other rows do not."""
        equations = self.exact or self.equations
        return RowsMark(self.coef, self.psi, equations.score, equations.gram.diagonal)

    def working(self, system: System, space: ParameterSpace) -> WorkingLikelihood:
        """Return the likelihood of the working linear model of this pass."""
        return WorkingLikelihood(system, space, self.equations, self.coef, self.nobs)


def observed_weights_serve(family: Family) -> bool:
    """Tell whether a pass with observed weights is also the one with expected weights at a dispersion of 1."""
    return family.is_canonical and not family.has_dispersion
