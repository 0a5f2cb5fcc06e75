"""Conditional autoregressions on a neighbour graph. R is the degrees less the adjacency."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.covariance.base import Extension, Setting, SparseStructure
from bigglmm.covariance.prior import Precision
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import SHARE, Parameter, variance
from bigglmm.findings import first_few
from bigglmm.findings.graphs import AreasWithoutRows, GraphComponents, IslandEffects
from bigglmm.formula.functions import Option, flag
from bigglmm.linalg.constrained import Constraints
from bigglmm.values.labels import Finder, spell


def sum_to_zero(groups: Ints, held: Bools, n: int) -> Constraints:
    """One constraint for each group of the held elements."""
    members = np.flatnonzero(held)
    _, first, ids, sizes = np.unique(groups[members], return_index=True, return_inverse=True, return_counts=True)
    rows = sparse.csr_matrix((1 / np.sqrt(sizes[ids]), (ids, members)), (len(sizes), n))
    return Constraints(rows, members[first], np.ones(len(sizes)))


class Areal(SparseStructure):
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
        self.labels, self.size, self.blocks = (graph.ids,), len(graph.ids), graph.components
        self._finder = Finder(graph.ids)
        self.index = self._finder(setting.levels[0])
        self.islands = graph.degrees == 0
        self.R = np.append(graph.degrees.astype(float), -np.ones(len(graph.edges)))
        self.parameters = [variance("sigma2", setting.unit)]
        self.notes += graph.notes
        if parts := int(self.blocks.max()):
            islands = spell(graph.ids[self.islands])
            self.notes.append(GraphComponents(self.name, parts + 1, len(islands), first_few(islands)))
        if empty := self.size - len(self.index):
            self.notes.append(AreasWithoutRows(self.name, empty))

    def entries(self) -> tuple[Ints, Ints]:
        own = np.arange(self.size)
        return np.append(own, self.graph.edges[:, 0]), np.append(own, self.graph.edges[:, 1])

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        return self._finder(levels[0])

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        raise BigGLMMError(
            f"{self.term.columns[0]!r} has values that are not in the graph: {examples(spell(levels[0]))}. "
            "Correct them, fit with a graph that has them, or predict with random=False."
        )

    @cached_property
    def scaled(self) -> Floats:
        """R with unit geometric mean variance in each component (Sorbye and Rue, 2014), and 1 for an island."""
        i, j = Areal.entries(self)
        values = self.R + np.append(self.islands, np.zeros(len(self.graph.edges)))
        system = Precision(self.size, i, j, sum_to_zero(self.blocks, ~self.islands, self.size))
        logs = np.bincount(self.blocks, np.log(system.variances(values))) / np.bincount(self.blocks)
        return values * np.exp(logs)[self.blocks[i]]


class Leroux(Areal):
    keyword = "leroux"
    contains = {"iid": 1}
    unbinds_mean = "lambda"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        # At lambda = 1 the mean of every component is free, and the intercept can stand in for only one.
        most = 1.0 if setting.centred and not self.blocks.any() else 1 - 1e-7
        ends = (
            "The areas are independent.",
            "The fit is the intrinsic model's: the effects sum to zero, as otherwise the intercept's variance is "
            "unbounded.",
        )
        self.parameters.append(Parameter("lambda", SHARE, 0.0, most, 0.5, (0.0, 0.5, 0.9, 0.99), at_ends=ends))
        self._identity = np.append(np.ones(self.size), np.zeros(len(self.graph.edges)))

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        return (1 - theta[1]) * self._identity + theta[1] * self.R, {1: self.R - self._identity}

    def constraints(self) -> Constraints | None:
        everything = np.ones(self.size, bool)
        return sum_to_zero(everything, everything, self.size) if self.setting.centred else None

    def mean_is_unbounded(self, theta: Floats) -> bool:
        return theta[1] >= 1

    def start_from_effects(self, b: Floats) -> Floats | None:
        """Guha and Ryan's Corollary 2.4: maximise log|C| - q log(b'Cb), here on a grid."""
        options = []
        for share in (0.1, 0.5, 0.9):
            values = self.precision(np.array([1, share]))[0]
            squares = float(b @ self.system.times(values, b[:, None])[:, 0]) + 1e-300
            options.append(
                (self.system.factor(values).logdet - self.size * np.log(squares), squares / self.size, share)
            )
        return np.array(max(options)[1:])


class Intrinsic(Areal):
    """An island has an independent effect of variance sigma2, unless islands="zero" holds it at 0, as WinBUGS does."""

    keyword = "icar"
    options = {
        "scale": flag(False),
        "islands": Option("free", lambda value: value in ("free", "zero"), '"free" or "zero"'),
    }
    intrinsic = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._free = self.islands & (self.term.options["islands"] == "free")
        if self.islands.any():
            self.notes.append(IslandEffects(self.name, is_free=bool(self._free.any())))

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        if self.term.options["scale"]:
            return self.scaled, {}
        return self.R + np.append(self._free, np.zeros(len(self.graph.edges))), {}

    def constraints(self) -> Constraints | None:
        return sum_to_zero(self.blocks, ~self._free, self.size)


class BYM2(Areal):
    """Riebler, Sorbye, Simpson and Rue (2016). u is the scaled intrinsic field, then an independent one."""

    keyword = "bym2"
    contains = {"iid": 1, "icar": 1}
    latent = 2

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.parameters.append(Parameter("phi", SHARE, 1e-10, 1 - 1e-10, 0.5, (0.001, 0.999)))

    def entries(self) -> tuple[Ints, Ints]:
        (i, j), own = super().entries(), self.size + np.arange(self.size)
        return np.append(i, own), np.append(j, own)

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        return np.append(self.scaled, np.ones(self.size)), {}

    def constraints(self) -> Constraints | None:
        return sum_to_zero(self.blocks, ~self.islands, 2 * self.size)

    def loading(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        shares = np.array([[theta[1], 1 - theta[1]]])
        L = np.sqrt(theta[0] * shares)
        return L, {0: L / (2 * theta[0]), 1: L / (2 * shares) * [1, -1]}
