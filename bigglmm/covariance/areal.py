"""Conditional autoregressions on a neighbour graph. R is the degrees on the diagonal, less the adjacency matrix.

A precision's entries are the diagonal, and then the edges.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.covariance.base import Extension, Setting, SparseStructure
from bigglmm.covariance.precision import PrecisionPattern
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import SHARE, Parameter, variance
from bigglmm.findings import first_few
from bigglmm.findings.graphs import AreasWithoutRows, GraphComponents, IslandEffects
from bigglmm.formula.functions import Option, flag
from bigglmm.linalg.constrained import Constraints
from bigglmm.values.labels import Finder, spell

_NEARLY_INTRINSIC = 1 - 1e-7  # the largest lambda of a precision that must stay definite
_MIN_SHARE = 1e-10  # of either part of BYM2, whose loading has no derivative at 0
_TRIED_LAMBDAS = (0.1, 0.5, 0.9)
_TINY = 1e-300


def sum_to_zero(groups: Ints, is_constrained: Bools, n: int) -> Constraints:
    """Return the constraints that the flagged elements of each group sum to 0, in a vector of n elements.

    The first flagged element of a group is its pin: the one whose diagonal entry is raised to make Q definite.
    """
    members = np.flatnonzero(is_constrained)
    _, first, group, sizes = np.unique(groups[members], return_index=True, return_inverse=True, return_counts=True)
    rows = sparse.csr_matrix((1 / np.sqrt(sizes[group]), (group, members)), (len(sizes), n))
    return Constraints(rows, members[first], np.ones(len(sizes)))


class Areal(SparseStructure):
    """A structure whose levels are all the areas of a graph, with or without rows. Its blocks are the components."""

    arguments = ("area",)
    domain = "areas"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.graph is not None
        self.graph = graph = setting.graph
        if not len(graph.edges):
            causes = " ".join(note.sentence() for note in graph.notes if note.warning)
            raise BigGLMMError(
                f"The graph of {self.name} has no edges. {causes or 'For independent areas use (1 | area).'}"
            )
        self.labels = (graph.ids,)
        self.size = len(graph.ids)
        self.blocks = graph.components
        self._finder = Finder(graph.ids)
        self.index = self._finder(setting.levels[0])
        degrees = graph.degrees
        self.is_island = degrees == 0
        self.R = np.append(degrees.astype(float), -np.ones(len(graph.edges)))
        self.parameters = [variance("sigma2", setting.effect_unit)]

        self.notes += graph.notes
        n_components = int(self.blocks.max()) + 1
        if n_components > 1:
            islands = spell(graph.ids[self.is_island])
            self.notes.append(GraphComponents(self.name, n_components, len(islands), first_few(islands)))
        if self.size > len(self.index):
            self.notes.append(AreasWithoutRows(self.name, self.size - len(self.index)))

    def _graph_entries(self) -> tuple[Ints, Ints]:
        """Return the rows and the columns of one triangle of R: the diagonal, and then one entry for each edge."""
        diagonal = np.arange(self.size)
        return np.append(diagonal, self.graph.edges[:, 0]), np.append(diagonal, self.graph.edges[:, 1])

    def _on_diagonal(self, values: Floats | Bools) -> Floats:
        """Return the entries of a diagonal matrix."""
        return np.append(values, np.zeros(len(self.graph.edges)))

    def entries(self) -> tuple[Ints, Ints]:
        return self._graph_entries()

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        return self._finder(levels[0])

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        raise BigGLMMError(
            f"{self.term.columns[0]!r} has values that are not in the graph: {examples(spell(levels[0]))}. "
            "Correct them, fit with a graph that has them, or predict with random=False."
        )

    @cached_property
    def scaled_R(self) -> Floats:
        """R scaled to a geometric mean variance of 1 in each component (Sorbye and Rue, 2014), and 1 for an island."""
        i, j = self._graph_entries()
        values = self.R + self._on_diagonal(self.is_island)
        pattern = PrecisionPattern(self.size, i, j, sum_to_zero(self.blocks, ~self.is_island, self.size))
        mean_logs = np.bincount(self.blocks, np.log(pattern.variances(values))) / np.bincount(self.blocks)
        return values * np.exp(mean_logs)[self.blocks[i]]


class Leroux(Areal):
    """Q = (1 - lambda) I + lambda R. theta is sigma2 and lambda."""

    keyword = "leroux"
    contains = {"iid": 1}
    unbinds_mean = "lambda"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        # At lambda = 1 the mean of every component is free, and the intercept can stand in for only one.
        is_connected = not self.blocks.any()
        upper = 1.0 if setting.centred and is_connected else _NEARLY_INTRINSIC
        at_ends = (
            "The areas are independent.",
            "The fit is the intrinsic model's: the effects sum to zero, as otherwise the intercept's variance is "
            "unbounded.",
        )
        grid = (0.0, 0.5, 0.9, 0.99)
        self.parameters.append(
            Parameter("lambda", SHARE, lower=0.0, upper=upper, start=0.5, grid=grid, at_ends=at_ends)
        )
        self._identity = self._on_diagonal(np.ones(self.size))

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        lambda_ = theta[1]
        return (1 - lambda_) * self._identity + lambda_ * self.R, {1: self.R - self._identity}

    def constraints(self) -> Constraints | None:
        if not self.setting.centred:
            return None
        return sum_to_zero(np.zeros(self.size, int), np.ones(self.size, bool), self.size)

    def mean_is_unbounded(self, theta: Floats) -> bool:
        return theta[1] >= 1

    def start_from_effects(self, b: Floats) -> Floats | None:
        """Maximise log |Q| - size log(b'Qb), as in Guha and Ryan's Corollary 2.4, but on a grid of lambda."""
        pattern = self.precision_pattern
        candidates = []
        for lambda_ in _TRIED_LAMBDAS:
            Q, _ = self.precision(np.array([1, lambda_]))
            # b'Qb / size is the best sigma2 at this lambda, and the criterion is the likelihood there.
            squares = float(b @ pattern.times(Q, b[:, None])[:, 0]) + _TINY
            criterion = pattern.factor(Q).logdet - self.size * np.log(squares)
            candidates.append((criterion, squares / self.size, lambda_))
        _, sigma2, lambda_ = max(candidates)
        return np.array([sigma2, lambda_])


class Intrinsic(Areal):
    """Q = R, with effects that sum to 0 in each component. theta is sigma2.

    An island has an independent effect of variance sigma2, unless islands="zero" fixes it at 0, as WinBUGS does.
    """

    keyword = "icar"
    options = {
        "scale": flag(False),
        "islands": Option("free", lambda value: value in ("free", "zero"), '"free" or "zero"'),
    }
    intrinsic = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._is_free = self.is_island & (self.term.options["islands"] == "free")
        if self.is_island.any():
            self.notes.append(IslandEffects(self.name, is_free=bool(self._is_free.any())))

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        if self.term.options["scale"]:
            return self.scaled_R, {}
        return self.R + self._on_diagonal(self._is_free), {}

    def constraints(self) -> Constraints | None:
        return sum_to_zero(self.blocks, ~self._is_free, self.size)


class BYM2(Areal):
    """The model of Riebler, Sorbye, Simpson and Rue (2016). u is the scaled intrinsic field, then an independent one.

    theta is sigma2, and the share phi of it that the intrinsic field has.
    """

    keyword = "bym2"
    contains = {"iid": 1, "icar": 1}
    latent = 2

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        phi = Parameter("phi", SHARE, lower=_MIN_SHARE, upper=1 - _MIN_SHARE, start=0.5, grid=(0.001, 0.999))
        self.parameters.append(phi)

    def entries(self) -> tuple[Ints, Ints]:
        i, j = self._graph_entries()
        independent = self.size + np.arange(self.size)
        return np.append(i, independent), np.append(j, independent)

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        return np.append(self.scaled_R, np.ones(self.size)), {}

    def constraints(self) -> Constraints | None:
        return sum_to_zero(self.blocks, ~self.is_island, 2 * self.size)

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        sigma2, phi = theta
        shares = np.array([[phi, 1 - phi]])
        L = np.sqrt(sigma2 * shares)
        return L, {0: L / (2 * sigma2), 1: L / (2 * shares) * [1, -1]}
