"""Independent groups, with an intercept or with slopes."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, Setting, SparseStructure, no_weights
from bigglmm.covariance.reparameterization import CovarianceEntries, lower_root
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import CORRELATION, Parameter, variance
from bigglmm.formula import RandomTerm
from bigglmm.values.labels import CombinationFinder

_MOST_CORRELATED = 1 - 1e-10


class Independent(SparseStructure):
    keyword = "iid"
    independent = True

    @classmethod
    def becomes(cls, term: RandomTerm, other: RandomTerm) -> int | None:
        """A term with fewer effects is judged by the covariances that each leaves free, which takes their columns."""
        return super().becomes(term, other) if other.effects == term.effects else None

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.labels, self.size = setting.levels, len(setting.levels[0])
        self.index = self.blocks = np.arange(self.size)
        self.parameters = [variance("sigma2", setting.unit)]
        if self.size < 2:
            raise BigGLMMError(f"{self.name} has only one group, which gives no variance. Remove the term.")

    @cached_property
    def _finder(self) -> CombinationFinder:
        return CombinationFinder(self.labels)

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        return self._finder(levels)

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        return Extension(no_weights(len(levels[0]), self.size), np.full(len(levels[0]), theta[0]))

    def start_from_effects(self, b: Floats) -> Floats | None:
        return np.array([b.var()])


class Slopes(Independent):
    """theta: the variances and partial correlations of the effects of the centred values."""

    keyword = "slopes"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        names = setting.effects
        self.width = self.latent = len(names)
        self._pairs = list(combinations(range(self.width), 2)) if self.term.options["correlated"] else []
        self.parameters = [
            variance(f"sigma2[{name}]", setting.unit / spread**2)
            for name, spread in zip(names, setting.scales, strict=True)
        ]
        partial = Parameter("", CORRELATION, -_MOST_CORRELATED, _MOST_CORRELATED, 0.0, (-0.999, 0.999, 0.0))
        self.parameters += [
            partial._replace(name=f"corr[{names[a]},{names[b]}]", holdable=a == 0) for a, b in self._pairs
        ]
        if self._pairs:
            self.reparameterization = CovarianceEntries(self.parameters, self.width)

    def _root(self, theta: Array) -> Array:
        return lower_root(theta, self.width)

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        steps = 1e-60j * np.eye(len(theta))  # a complex step differentiates exactly
        return self._root(theta), {i: self._root(theta + step).imag * 1e60 for i, step in enumerate(steps)}

    def reporting_matrix(self) -> Floats:
        matrix = np.eye(self.width)
        matrix[0] -= self.setting.shifts
        return matrix

    def natural(self, theta: Floats) -> Floats:
        root = self.reporting_matrix() @ self._root(theta)
        covariance = root @ root.T
        sd = np.sqrt(covariance.diagonal())
        return np.append(sd**2, [covariance[a, b] / sd[a] / sd[b] for a, b in self._pairs])

    def describe_boundary(self, theta: Floats) -> str:
        if not (np.abs(np.delete(theta, self.idle(theta))[self.width :]) >= _MOST_CORRELATED).any():
            return ""
        return f"The covariance of {self.name} is singular: some of its effects are combinations of the others."

    def idle(self, theta: Floats) -> list[int]:
        zero = [theta[j] <= self.parameters[j].lower for j in range(self.width)]
        spent = [False] * self.width  # wholly explained by earlier effects
        idle = []
        for i, (a, b) in enumerate(self._pairs, self.width):
            if zero[a] or zero[b] or spent[b]:
                idle.append(i)
            elif abs(theta[i]) >= _MOST_CORRELATED:
                spent[b] = True
        return idle

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        root = self._root(theta)
        return Extension(no_weights(len(levels[0]), self.size), root @ root.T)

    def start_from_effects(self, b: Floats) -> Floats | None:
        return None
