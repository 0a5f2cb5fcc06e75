"""A model joined to its rows, which is what every method works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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

_COARSE_TOLERANCE = 300  # times the usual one; probes leave an error far above that, as do some structures


@dataclass(eq=False)
class Problem:
    """A model with its rows and its control. Its passes and its system are made when they are first needed.

    Its fields are not to be changed: `but` gives another problem.
    exact: whether the method has a likelihood, and so prefers a true factor to conjugate gradients.
    floor: the dispersion that stands for 0. may_take_reml: whether the choice between ML and REML is left open.
    penalty: gives what is added to the log-likelihood at theta, with its gradient.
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
    _passes: Passes | None = field(default=None, init=False, repr=False)
    _system: System | None = field(default=None, init=False, repr=False)

    def but(self, **changes: Any) -> Problem:
        """Return the problem of the same rows and columns with some fields changed.

        It shares the passes, and also the system if the structures are the same and its solver still suits.
        """
        other = replace(self, **changes)
        other._passes = self.passes
        if list(other.model.structures) != list(self.model.structures):
            return other
        if other.exact == self.exact or (other.exact and not self.system.is_iterative):
            reml = other.model.reml
            other._system = self.system if reml == self.system.model.reml else self.system.with_reml(reml)
        return other

    @property
    def setup(self) -> Setup:
        """What a solution keeps of this problem."""
        aliases = None if self.null_model is None else self.null_model.aliases
        return Setup(self.seed, self.space.is_fixed.tolist(), self.floor, aliases)

    @cached_property
    def space(self) -> ParameterSpace:
        return ParameterSpace(self.model.structures, self.model.family, self.control.fixed, self.floor)

    @property
    def passes(self) -> Passes:
        if self._passes is None:
            self._passes = self.rows.passes(self.model.family, self.model.layout)
        return self._passes

    @property
    def has_system(self) -> bool:
        """Whether its system has been made, and so already takes its memory."""
        return self._system is not None

    @property
    def system(self) -> System:
        if self._system is None:
            executor = self.rows.executor
            self._system = System(self.model, self.passes.tables.sparsity, self.exact, self.seed, executor.threads)
            if self._system.largest_dense_order < limits.THREADED_ORDER:
                executor.serial_algebra()
        return self._system

    @property
    def tol(self) -> float:
        """The tolerance of the estimates, in standard errors."""
        is_coarse = self.system.is_iterative or self.model.is_coarse
        return self.control.tol * (_COARSE_TOLERANCE if is_coarse else 1)
