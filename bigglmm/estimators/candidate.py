"""An estimator's result, before it is known to be the one that is reported."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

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
    """A solution that still lacks its intervals, checks and notes, with what inference needs to add them."""

    problem: Problem
    solution: Solution
    last: LastPass
    is_flat: Bools
    """The parameters in which the estimator's criterion is flat."""

    @property
    def cov_theta(self) -> Floats:
        """The covariance of theta, with zeros for the parameters that are fixed, flat or on a boundary."""
        return self.solution.uncertainty.cov_theta


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate(Unfinished):
    """A fit over all rows, with what is needed to measure its error. It has p dense coefficients and k parameters."""

    gradient: Floats
    """The gradient of the estimator's criterion in theta."""
    information: Floats
    """Its (k, k) information on theta, which is only good enough to steer by."""
    cov_beta_theta: Floats
    """The (p, k) covariance of the coefficients with theta."""
    directions: Floats
    """dD/dtheta times the dual D^-1 b, with a column for each covariance parameter."""
    error: float = 0.0
    """Its distance from the exact estimates in standard errors, if the estimator measured that by itself."""

    @property
    def distance(self) -> float:
        """The step, in standard errors, that its score still asks for if it has not converged."""
        if self.solution.converged:
            return 0.0
        distance = self.solution.estimation.distance
        return np.inf if distance is None else float(np.nan_to_num(distance, nan=np.inf))

    def with_solution(self, **changes: Any) -> Candidate:
        """Return the candidate with some fields of its solution replaced."""
        return replace(self, solution=replace(self.solution, **changes))

    def with_notes(self, notes: list[Finding]) -> Candidate:
        return self.with_solution(notes=self.solution.notes + notes)
