"""Independent groups, with an intercept or with slopes."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, Setting, SparseStructure
from bigglmm.covariance.reparameterization import CovarianceEntries, complex_step_derivatives, lower_root
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import CORRELATION, Parameter, variance
from bigglmm.formula import RandomTerm
from bigglmm.values.labels import CombinationFinder

_MAX_CORRELATION = 1 - 1e-10  # stands for 1


class Independent(SparseStructure):
    """One independent effect for each group, as in (1 | g). theta is their variance."""

    keyword = "iid"
    independent = True

    @classmethod
    def becomes(cls, term: RandomTerm, other: RandomTerm) -> int | None:
        # A term with fewer effects is judged by the covariances that each leaves free, which takes their columns.
        return super().becomes(term, other) if other.effects == term.effects else None

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.labels = setting.levels
        self.size = len(setting.levels[0])
        self.index = self.blocks = np.arange(self.size)
        self.parameters = [variance("sigma2", setting.effect_unit)]
        if self.size < 2:
            raise BigGLMMError(f"{self.name} has only one group, which gives no variance. Remove the term.")

    @cached_property
    def _finder(self) -> CombinationFinder:
        return CombinationFinder(self.labels)

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        return self._finder(levels)

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        n_new = len(levels[0])
        return Extension(sparse.csr_matrix((n_new, self.size)), np.full(n_new, theta[0]))

    def start_from_effects(self, b: Floats) -> Floats | None:
        return np.array([b.var()])


class Slopes(Independent):
    """Several effects for each group, as in (x | g). They multiply the centred values.

    theta is their variances, and then their partial correlations as in `lower_root`, unless they are uncorrelated.
    """

    keyword = "slopes"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        names = setting.effects
        self.width = self.latent = len(names)
        self._pairs = list(combinations(range(self.width), 2)) if self.term.options["correlated"] else []
        self.parameters = [
            variance(f"sigma2[{name}]", setting.unit / scale**2)
            for name, scale in zip(names, setting.scales, strict=True)
        ]
        for a, b in self._pairs:
            correlation = Parameter(
                f"corr[{names[a]},{names[b]}]",
                CORRELATION,
                lower=-_MAX_CORRELATION,
                upper=_MAX_CORRELATION,
                start=0.0,
                grid=(-0.999, 0.999, 0.0),
                holdable=a == 0,  # only with the first effect is the partial correlation the plain one
            )
            self.parameters.append(correlation)
        if self._pairs:
            self.reparameterization = CovarianceEntries(self.parameters, self.width)

    def _root(self, theta: Array) -> Array:
        return lower_root(theta, self.width)

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        return self._root(theta), dict(enumerate(complex_step_derivatives(self._root, theta)))

    def reporting_matrix(self) -> Floats:
        matrix = np.eye(self.width)
        matrix[0] -= self.setting.shifts  # the user's intercept is at values of 0, and the stored one at their centres
        return matrix

    def natural(self, theta: Floats) -> Floats:
        """Return the variances of the user's effects, whose values are not centred, and then their correlations."""
        root = self.reporting_matrix() @ self._root(theta)
        covariance = root @ root.T
        sd = np.sqrt(covariance.diagonal())
        return np.append(sd**2, [covariance[a, b] / sd[a] / sd[b] for a, b in self._pairs])

    def describe_boundary(self, theta: Floats) -> str:
        correlations = np.delete(theta, self.idle(theta))[self.width :]
        if not (np.abs(correlations) >= _MAX_CORRELATION).any():
            return ""
        return f"The covariance of {self.name} is singular: some of its effects are combinations of the others."

    def idle(self, theta: Floats) -> list[int]:
        """Return the positions of the partial correlations that have no effect at theta.

        That of the effects a < b has none if either variance is 0, or if effects before a already determine b.
        """
        is_zero = [theta[j] <= self.parameters[j].lower for j in range(self.width)]
        is_explained = [False] * self.width  # wholly, by earlier effects
        idle = []
        for i, (a, b) in enumerate(self._pairs, self.width):
            if is_zero[a] or is_zero[b] or is_explained[b]:
                idle.append(i)
            elif abs(theta[i]) >= _MAX_CORRELATION:
                is_explained[b] = True
        return idle

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        root = self._root(theta)
        return Extension(sparse.csr_matrix((len(levels[0]), self.size)), root @ root.T)

    def start_from_effects(self, b: Floats) -> Floats | None:
        return None
