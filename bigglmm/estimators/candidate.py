"""An estimator's result, before it is known to be the one that is reported."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.last_pass import LastPass
from bigglmm.findings import Finding
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


class Breakdown(BigGLMMError):
    """An approximation does not exist at these data, where another may."""


class Unbounded(Breakdown):
    """The likelihood has no maximum, as it rises with a variance without end."""


@dataclass(frozen=True, eq=False)
class Unfinished:
    """What inference needs to finish a solution."""

    problem: Problem
    solution: Solution
    last: LastPass
    covariance: Floats
    flat: Bools


@dataclass(frozen=True, eq=False)
class Candidate(Unfinished):
    """A solution that still lacks its intervals, checks and notes. With k parameters in v:

    covariance, (k, k): of v, with zeros for those that are held, flat or on a boundary.
    flat: the parameters in which the criterion is flat.
    gradient, information: of the estimator's criterion in v. The information is only good enough to steer by.
    between, (p, k): the covariance of the last p of x with v.
    directions, (len(x), parameters of the terms): dD/dtheta times the dual D^-1 b.
    error: its distance from the exact estimates in standard errors, if the estimator measured that by itself.
    """

    problem: Problem
    solution: Solution
    last: LastPass
    covariance: Floats
    flat: Bools
    gradient: Floats
    information: Floats
    between: Floats
    directions: Floats
    error: float = 0.0

    @property
    def distance(self) -> float:
        """The step, in standard errors, that its own score still asks for if it has not converged."""
        if self.solution.converged:
            return 0.0
        distance = self.solution.estimation.distance
        return np.inf if distance is None else float(np.nan_to_num(distance, nan=np.inf))

    def with_notes(self, notes: list[Finding]) -> Candidate:
        return replace(self, solution=replace(self.solution, notes=self.solution.notes + notes))
