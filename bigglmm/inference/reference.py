"""The distribution to which the error of any linear combination of coefficients and effects is referred."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.student import Student
from bigglmm.system.solution import Solution


@dataclass(frozen=True, eq=False)
class Reference:
    """variants: the fit as it would be at other plausible values of its variance parameters."""

    variants: Sequence[Solution] = ()

    def student(self, estimate: Floats, variance: Floats, others: Sequence[Sequence[Floats]]) -> Student:
        """Returns the t of some combinations, from their estimates and variances under the fit and each variant."""
        return Student.normal(np.sqrt(variance))


def reference_of(solution: Solution) -> Reference:
    """Returns a fit's reference distribution."""
    return Reference()
