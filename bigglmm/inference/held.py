"""A fit whose coefficients and smooths are taken as known, so that only its random effects are uncertain."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from bigglmm.system.solution import Solution
from bigglmm.system.system import BorderedBlock, SystemBlock


class _Known(BorderedBlock):
    """A block with further columns that have no variance, and so do not move the base's."""

    def __init__(self, base: SystemBlock, count: int) -> None:
        self.base, self.gram, self.size = base, base.gram, base.size + count
        self.F = np.zeros((base.size, count))
        self._inverse = np.zeros((count, count)), 0.0


def with_coefficients_held(solution: Solution) -> Solution:
    """Returns the solution with the covariance of the random effects given all the rest of x, and 0 for that rest."""
    model, effects = solution.model, solution.factored.random
    if model.smooths:
        assert isinstance(effects, BorderedBlock)
        effects = _Known(effects.base, effects.size - effects.base.size)
    joint = _Known(effects, model.n_dense)
    factored = copy(solution.factored)
    vars(factored).update(inner=effects, random=effects, joint=joint, restricted=joint)
    uncertainty = solution.uncertainty.but(sandwich=None)
    return replace(solution, covariance=joint.covariance, uncertainty=uncertainty, known_factors=factored)
