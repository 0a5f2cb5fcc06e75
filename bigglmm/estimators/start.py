"""Where an estimator starts, and what stays the same through all the estimators of one fit."""

from __future__ import annotations

from dataclasses import dataclass, field

from bigglmm.arrays import Floats
from bigglmm.control import Blocks
from bigglmm.families.base import Family
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.records import PlanRow


@dataclass(frozen=True, eq=False)
class Start:
    """The effects and coefficients, the parameters, and the plan of blocks by which PQL reached them."""

    coef: Floats
    theta: Floats
    plan: list[PlanRow] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class FitRun:
    """The user's plan of blocks, the journal of iterations, and any guess from which PQL starts in place of a GLM."""

    blocks: Blocks
    journal: Journal
    guess: Start | None = None

    @classmethod
    def unrecorded(cls, problem: Problem, blocks: Blocks = "auto") -> FitRun:
        """Return a run whose iterations are no part of the fit's history."""
        return cls(blocks, Journal(problem.rows.executor, quiet=True))

    def plan_name(self, family: Family) -> str:
        """Return the name under which the plan of blocks is recorded. A family without PQL has no sweeps."""
        if not family.is_glm:
            return "auto"
        return self.blocks if isinstance(self.blocks, str) else "given"
