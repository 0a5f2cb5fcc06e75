"""A model joined to its rows: what every method works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bigglmm import limits
from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.scan import Dataset
from bigglmm.passes.passes import ChunkedRows, Passes
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.rank_deficiency import NullModel
from bigglmm.system.records import Setup
from bigglmm.system.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    """exact: whether the method has a likelihood, and so prefers a true factor.

    floor: the dispersion that stands for 0. may_take_reml: whether the choice between ML and REML is left open.
    penalty: what is added to the log-likelihood at v, with its gradient.
    """

    model: Model
    dataset: Dataset
    rows: ChunkedRows
    control: Control
    exact: bool
    seed: int = 0
    null_model: NullModel | None = None
    floor: float = 0.0
    may_take_reml: bool = False
    penalty: Callable[[Floats], tuple[float, Floats]] | None = None

    def but(self, **changes: Any) -> Problem:
        """The same rows and columns under another model or control. What has been worked out is kept if it holds."""
        other = replace(self, **changes)
        vars(other)["passes"] = self.passes
        same_terms = list(other.model.structures) == list(self.model.structures)
        if same_terms and (other.exact == self.exact or (other.exact and not self.system.is_iterative)):
            reml = other.model.reml
            vars(other)["system"] = self.system if reml == self.system.model.reml else self.system.with_reml(reml)
        return other

    @cached_property
    def space(self) -> ParameterSpace:
        return ParameterSpace(self.model.structures, self.model.family, self.control.fixed, self.floor)

    @property
    def setup(self) -> Setup:
        """What a solution keeps of this problem."""
        aliases = None if self.null_model is None else self.null_model.aliases
        return Setup(self.seed, self.space.is_fixed.tolist(), self.floor, aliases)

    @cached_property
    def passes(self) -> Passes:
        return self.rows.passes(self.model.family, self.model.layout)

    @cached_property
    def system(self) -> System:
        system = System(self.model, self.passes.tables.sparsity, self.exact, self.seed, self.rows.executor.threads)
        if system.densest < limits.THREADED_ORDER:
            self.rows.executor.serial_algebra()
        return system

    @property
    def tol(self) -> float:
        """Probes leave an error far above the usual tolerance, as do some structures."""
        return self.control.tol * (300 if self.system.is_iterative or self.model.is_coarse else 1)
