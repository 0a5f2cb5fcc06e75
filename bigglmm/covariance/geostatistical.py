"""Stationary fields over points: sigma2 R(distance / range) + nugget I."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, Setting, Structure
from bigglmm.covariance.graph import Neighbours
from bigglmm.covariance.prior import DensePrior
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import LOG, Parameter, variance
from bigglmm.findings.terms import CoincidingSites
from bigglmm.formula import RandomTerm
from bigglmm.formula.functions import Option, flag, is_number
from bigglmm.limits import MAX_NEIGHBOURS, MAX_SITES, NEIGHBOURS
from bigglmm.linalg.dense import cholesky

_EARTH = 6371.0088  # mean radius, km
_CROWD = 30


def matern(nu: float, h: Floats, slope: bool) -> Floats:
    if nu in (0.5, 1.5, 2.5):
        decay = np.exp(-np.minimum(h, 300))  # further out, subnormal numbers would slow every product
        decay[h > 80] = 0
        if nu == 0.5:
            return h * decay if slope else decay
        if nu == 1.5:
            return (h * h if slope else 1 + h) * decay
        return (h * h * (1 + h) / 3 if slope else 1 + h + h * h / 3) * decay
    from scipy.special import kve

    with np.errstate(all="ignore"):
        logs = (nu + slope) * np.log(h) - h + np.log(kve(nu - slope, h)) + (1 - nu) * np.log(2) - math.lgamma(nu)
        return np.where(np.isfinite(logs), np.exp(logs) * (logs > -80), (h < 1) * (1.0 - slope))


def _coinciding(points: Floats, close: Ints, within: float) -> Ints:
    """The site of each point. close: those that have another within reach."""
    from scipy.spatial import KDTree

    cells = np.floor(points[close] / max(within / 2, 1e-300))
    _, first, cell, counts = np.unique(cells, return_index=True, return_inverse=True, return_counts=True, axis=0)
    # A crowd is tied to one of its own, as its pairs would be too many.
    leaders = np.where(counts[cell.ravel()] > _CROWD, close[first[cell.ravel()]], close)
    own = close[leaders == close]
    pairs = own[KDTree(points[own]).query_pairs(within, output_type="ndarray")]
    return Neighbours(np.arange(len(points)), np.vstack([pairs, np.column_stack([leaders, close])])).components


def _is_count(value: object) -> bool:
    return value is None or (type(value) is int and 1 <= value <= MAX_NEIGHBOURS)


class Field(Structure):
    """rugged: whether its likelihood has many peaks in the range, however many the sites."""

    arguments = ("x", "y")
    options = {
        "nugget": flag(False),
        "lonlat": flag(False),
        "neighbours": Option(None, _is_count, f"a whole number from 1 to {MAX_NEIGHBOURS:,}"),
    }
    domain = "points"
    dense = True
    rugged = False

    @staticmethod
    def neighbours(term: RandomTerm, sites: int) -> int | None:
        """Of Vecchia's approximation; None if the field is to be exact."""
        return term.options.get("neighbours") or (NEIGHBOURS if sites > MAX_SITES else None)

    @classmethod
    def becomes(cls, term: RandomTerm, other: RandomTerm) -> int | None:
        apart = {"nugget": 0, "neighbours": 0, "grown": 0}
        if other.kind is not cls or {**other.options, **apart} != {**term.options, **apart}:
            return None
        added = int(term.options["nugget"]) - int(other.options["nugget"])
        return added if added >= 0 else None

    @abstractmethod
    def decay(self, h: Floats, slope: bool) -> Floats:
        """R(h), or with `slope` its derivative in the logarithm of the range, -h R'(h)."""

    @property
    def reach(self) -> float:
        """The range, as a share of the distance at which little correlation is left."""
        return 1.0

    @property
    def power(self) -> float:
        """Of the distance, with which the variance grows that near sites leave of each other."""
        return 1.0

    def __init__(self, setting: Setting) -> None:
        from scipy.spatial import KDTree

        super().__init__(setting)
        self._nugget = self.term.options["nugget"]
        points = self.embed(setting.levels)
        self.extent = float(np.linalg.norm(np.ptp(points, axis=0)))
        self._same = max(1e-9 * self.extent, 1e-15 * np.abs(points).max())
        self._tree = KDTree(points)
        nearest = self._tree.query(points, 2)[0][:, 1]
        self.index = _coinciding(points, np.flatnonzero(nearest <= self._same), self._same)
        first = np.unique(self.index, return_index=True)[1]
        self.points, self.size = points[first], len(first)
        self.labels, self.blocks = tuple(column[first] for column in setting.levels), np.zeros(self.size, np.int64)
        if self.size < 3:
            raise BigGLMMError(f"{self.name} has {self.size} sites, and a field needs at least 3. Remove the term.")
        if self.size < len(points):
            self.notes.append(CoincidingSites(self.name, len(points) - self.size))
            self._tree = KDTree(self.points)
            nearest = self._tree.query(self.points, 2)[0][:, 1]
        reach, self.spacing = self.reach, float(np.median(nearest))
        low, high = np.log(reach * 2 * self.spacing), np.log(reach * self.extent)
        grid = np.linspace(min(low, high - 1), high, 24 if self.rugged else 5)
        bounds = np.log(reach * nearest.min() / 5), np.log(100 * self.extent)
        self.parameters = [
            variance("sigma2", setting.unit),
            Parameter("range", LOG, *bounds, grid.mean(), tuple(grid), multimodal=True),
        ]
        if self._nugget:
            self.parameters.append(variance("nugget", setting.unit)._replace(start=0.1 * setting.unit))

    def embed(self, levels: tuple[Array, ...]) -> Floats:
        """Points whose straight distances are the model's: planar, or chords of the Earth."""
        for name, column in zip(self.term.columns, levels, strict=True):
            if column.dtype.kind not in "iuf":
                raise BigGLMMError(f"The coordinate {name!r} must be numbers, not {examples(column[:3])}.")
        x, y = (column.astype(float) for column in levels)
        if not self.term.options["lonlat"]:
            return np.column_stack([x, y])
        if (np.abs(y) > 90).any() or (np.abs(x) > 360).any():
            raise BigGLMMError(
                f"With lonlat=True, {self.name} takes longitude and then latitude, in degrees, but they reach "
                f"{np.abs(x).max():g} and {np.abs(y).max():g}. Check their order and units."
            )
        x, y = np.radians(x), np.radians(y)
        return _EARTH * np.column_stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)])

    def between(self, points: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        return cdist(points, self.points)

    @cached_property
    def distances(self) -> Floats:
        return self.between(self.points)

    def correlation(self, theta: Floats, distances: Floats, slope: bool = False) -> Floats:
        return self.decay(distances * np.exp(-theta[1]), slope)

    def prior(self, theta: Floats) -> DensePrior:
        R = self.correlation(theta, self.distances)
        covariance = theta[0] * R
        covariance.flat[:: self.size + 1] += theta[2:].sum()

        def derivatives() -> list[Floats | None]:
            return [R, theta[0] * self.correlation(theta, self.distances, slope=True), None][: len(theta)]

        return DensePrior(covariance, derivatives)

    def idle(self, theta: Floats) -> list[int]:
        return super().idle(theta)[:1]

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        distance, nearest = self._tree.query(self.embed(levels))
        return np.where(distance <= self._same, nearest, -1)

    def far(self, levels: tuple[Array, ...]) -> int:
        """How many points lie further from every site than the sites do from each other."""
        return int((self._tree.query(self.embed(levels))[0] > self.extent).sum())

    def surface(self, theta: Floats, b: Floats, levels: tuple[Array, ...]) -> Floats:
        a, places = cho_solve((self._root(theta), True), b), self.embed(levels)
        runs = np.array_split(places, -(-len(places) // 200))
        return theta[0] * np.concatenate([self.correlation(theta, self.between(run)) @ a for run in runs])

    def _root(self, theta: Floats) -> Floats:
        known, root = getattr(self, "_kriging", (None, np.zeros(0)))
        if known is None or not np.array_equal(known, theta):
            self._kriging = known, root = theta.copy(), cholesky(self.prior(theta).covariance, 1e-12)
        return root

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """Kriging. A new site has a nugget of its own."""
        root, covariance = self._root(theta), theta[0] * self.correlation(theta, self.between(self.embed(levels)))
        half = solve_triangular(root, covariance.T, lower=True, check_finite=False)
        weights = solve_triangular(root, half, lower=True, trans="T", check_finite=False).T
        return Extension(weights, np.maximum(theta[0] + theta[2:].sum() - (half * half).sum(0), 0))


class Exponential(Field):
    keyword = "exponential"

    @property
    def nu(self) -> float:
        return self.term.options.get("nu", 0.5)

    @property
    def reach(self) -> float:
        return 1 / math.sqrt(8 * self.nu + 4)

    @property
    def power(self) -> float:
        return min(2 * self.nu, 5)  # beyond that, rounding leaves more

    def decay(self, h: Floats, slope: bool) -> Floats:
        return matern(self.nu, h, slope)


class Matern(Exponential):
    keyword = "matern"
    options = {"nu": Option(1.5, lambda value: is_number(value) and value > 0, "a number above 0"), **Field.options}


class Spherical(Field):
    keyword = "spherical"
    rugged = True

    def decay(self, h: Floats, slope: bool) -> Floats:
        h = np.minimum(h, 1)
        return 1.5 * h * (1 - h * h) if slope else 1 - h * (1.5 - 0.5 * h * h)
