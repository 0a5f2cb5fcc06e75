"""A model joined to its rows: what every method works on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from bigglmm import limits
from bigglmm.control import Control
from bigglmm.design.scan import Dataset
from bigglmm.passes.passes import Passes, Rows
from bigglmm.system.model import Model
from bigglmm.system.space import Space
from bigglmm.system.survey import Survey
from bigglmm.system.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    """exact: whether the method has a likelihood, and so prefers a true factor.

    floor: the dispersion that stands for 0.
    """

    model: Model
    dataset: Dataset
    rows: Rows
    control: Control
    exact: bool
    seed: int = 0
    survey: Survey | None = None
    floor: float = 0.0

    @cached_property
    def space(self) -> Space:
        return Space(self.model.structures, self.model.family, self.control.fixed, self.floor)

    @cached_property
    def passes(self) -> Passes:
        return self.rows.passes(self.model.family, self.model.layout)

    @cached_property
    def system(self) -> System:
        system = System(self.model, self.passes.tables.sparsity, self.exact, self.seed, self.rows.executor.threads)
        if system.densest < limits.THREADED:
            self.rows.executor.serial_algebra()
        return system

    @property
    def tol(self) -> float:
        """Probes leave an error far above the usual tolerance, as do some structures."""
        return self.control.tol * (300 if self.system.is_iterative or self.model.is_coarse else 1)
