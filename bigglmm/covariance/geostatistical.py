"""Stationary fields over points, with the covariance sigma2 R(distance / range) + nugget I.

theta is sigma2, the logarithm of the range, and then the nugget if there is one.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, Setting, Structure
from bigglmm.covariance.correlations import matern, spherical
from bigglmm.covariance.graph import connected_components
from bigglmm.covariance.prior import DensePrior
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import LOG, Parameter, variance
from bigglmm.findings.terms import CoincidingSites
from bigglmm.formula import RandomTerm
from bigglmm.formula.functions import Option, flag, is_number
from bigglmm.limits import MAX_NEIGHBOURS, MAX_SITES, NEIGHBOURS
from bigglmm.linalg.dense import cholesky

_EARTH = 6371.0088  # mean radius, km
# Points are one site if they are nearer than these shares of the sites' extent, or of the largest coordinate.
_SAME_IN_EXTENT = 1e-9
_SAME_IN_ROUNDING = 1e-15
_CROWD = 30  # points at one site, beyond which their pairs are not listed
_TINY = 1e-300
_TRIED_RANGES, _TRIED_RANGES_IF_RUGGED = 5, 24
_PLACES = 200  # whose correlations with the sites are made at one time
CACHED_NUMBERS = 2**16  # that stay in cache
KRIGING_JITTER = 1e-12  # of the variance


def nugget_of(theta: Floats) -> float:
    """Return a field's nugget, which is 0 if it has none."""
    return theta[2:].sum()


def distinct_points(x: Array, y: Array) -> tuple[tuple[Array, ...], Ints]:
    """Return the pairs of coordinates that occur, as two arrays, and the number of each given pair among them."""
    _, x_codes = np.unique(x, return_inverse=True)
    y_values, y_codes = np.unique(y, return_inverse=True)
    _, first, codes = np.unique(x_codes * len(y_values) + y_codes, return_index=True, return_inverse=True)
    return (x[first], y[first]), codes


def _merge_coinciding(points: Floats, close: Ints, within: float) -> Ints:
    """Return the site of each point. Points that are linked by distances of at most `within` share a site.

    `close` has the positions of the points whose nearest other is that near.
    """
    from scipy.spatial import KDTree

    # The points in one cell of this grid are all within that distance of each other.
    cells = np.floor(points[close] / max(within / 2, _TINY))
    _, first, cell, counts = np.unique(cells, return_index=True, return_inverse=True, return_counts=True, axis=0)
    cell = cell.ravel()
    # A crowd in one small cell is tied to its first point, as its pairs would be too many.
    leaders = np.where(counts[cell] > _CROWD, close[first[cell]], close)
    searched = close[leaders == close]
    pairs = searched[KDTree(points[searched]).query_pairs(within, output_type="ndarray")]
    return connected_components(len(points), np.vstack([pairs, np.column_stack([leaders, close])]))


def _is_neighbour_count(value: object) -> bool:
    return value is None or (type(value) is int and 1 <= value <= MAX_NEIGHBOURS)


class Field(Structure):
    """A field over sites, which are the distinct points of the data, with a dense covariance.

    Attributes:
        points: The sites, (size, 2), or (size, 3) on the Earth.
        extent: The diagonal of their bounding box.
        spacing: The median distance from a site to its nearest.
        rugged: Whether the likelihood has many maxima in the range, however many the sites.
    """

    arguments = ("x", "y")
    options = {
        "nugget": flag(False),
        "lonlat": flag(False),
        "neighbours": Option(None, _is_neighbour_count, f"a whole number from 1 to {MAX_NEIGHBOURS:,}"),
    }
    domain = "points"
    dense = True
    rugged = False

    @staticmethod
    def neighbours(term: RandomTerm, sites: int) -> int | None:
        """Return the neighbours of Vecchia's approximation for so many sites, or None if the field is to be exact."""
        return term.options.get("neighbours") or (NEIGHBOURS if sites > MAX_SITES else None)

    @classmethod
    def becomes(cls, term: RandomTerm, other: RandomTerm) -> int | None:
        # The fields must be alike but for their approximation and their nugget, which `term` can lose at 0.
        ignored = {"nugget": 0, "neighbours": 0, "grown": 0}
        if other.kind is not cls or {**other.options, **ignored} != {**term.options, **ignored}:
            return None
        added_nuggets = int(term.options["nugget"]) - int(other.options["nugget"])
        return added_nuggets if added_nuggets >= 0 else None

    @abstractmethod
    def decay(self, h: Floats, *, derivative: bool) -> Floats:
        """Return R(h), or its derivative in the logarithm of the range, -h R'(h)."""

    @property
    def range_share(self) -> float:
        """The range, as a share of the distance at which little correlation is left."""
        return 1.0

    @property
    def increment_power(self) -> float:
        """The power p for which a site's variance, given near sites at the distance d, grows as d^p."""
        return 1.0

    def __init__(self, setting: Setting) -> None:
        from scipy.spatial import KDTree

        super().__init__(setting)
        points = self.embed(setting.levels)
        self.extent = float(np.linalg.norm(np.ptp(points, axis=0)))
        self._same_site = max(_SAME_IN_EXTENT * self.extent, _SAME_IN_ROUNDING * np.abs(points).max())
        self._tree = KDTree(points)
        gaps = self._gaps_to_nearest(points)

        # Points that coincide become one site, which lies at the first of them.
        self.index = _merge_coinciding(points, np.flatnonzero(gaps <= self._same_site), self._same_site)
        _, first = np.unique(self.index, return_index=True)
        self.points = points[first]
        self.size = len(first)
        self.labels = tuple(column[first] for column in setting.levels)
        self.blocks = np.zeros(self.size, np.int64)
        if self.size < 3:
            raise BigGLMMError(f"{self.name} has {self.size} sites, and a field needs at least 3. Remove the term.")
        if self.size < len(points):
            self.notes.append(CoincidingSites(self.name, len(points) - self.size))
            self._tree = KDTree(self.points)
            gaps = self._gaps_to_nearest(self.points)

        self.spacing = float(np.median(gaps))
        self.parameters = [variance("sigma2", setting.effect_unit), self._range_parameter(gaps.min())]
        if self.term.options["nugget"]:
            self.parameters.append(variance("nugget", setting.effect_unit)._replace(start=0.1 * setting.effect_unit))
        self._last_root: tuple[Floats, Floats] | None = None

    def _gaps_to_nearest(self, points: Floats) -> Floats:
        """Return the distance from each of the tree's points to its nearest other."""
        distances, _ = self._tree.query(points, 2)
        return distances[:, 1]

    def _range_parameter(self, shortest_gap: float) -> Parameter:
        """Return the range, with a grid of correlations that extend from two spacings to across the sites.

        At its bounds even the nearest sites are independent, or the furthest are all but equal.
        """
        low = np.log(self.range_share * 2 * self.spacing)
        high = np.log(self.range_share * self.extent)
        grid = np.linspace(min(low, high - 1), high, _TRIED_RANGES_IF_RUGGED if self.rugged else _TRIED_RANGES)
        lower = np.log(self.range_share * shortest_gap / 5)
        upper = np.log(100 * self.extent)
        return Parameter("range", LOG, lower=lower, upper=upper, start=grid.mean(), grid=tuple(grid), multimodal=True)

    def embed(self, levels: tuple[Array, ...]) -> Floats:
        """Return points whose straight distances are the model's: planar ones, or chords of the Earth."""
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
        x = np.radians(x)
        y = np.radians(y)
        return _EARTH * np.column_stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)])

    def distances_from(self, places: Floats) -> Floats:
        """Return the distances from embedded places to the sites, as (n_places, size)."""
        from scipy.spatial.distance import cdist

        return cdist(places, self.points)

    @cached_property
    def distances(self) -> Floats:
        """The distances between the sites."""
        return self.distances_from(self.points)

    def correlation(self, theta: Floats, distances: Floats, *, derivative: bool = False) -> Floats:
        """Return the correlation at some distances, or its derivative in the logarithm of the range."""
        return self.decay(distances * np.exp(-theta[1]), derivative=derivative)

    def correlation_in_runs(self, theta: Floats, distances: Floats, *, derivative: bool = False) -> Floats:
        """Return `correlation` for very many distances, a run at a time, so that its temporaries stay in cache."""
        out = np.empty(distances.size)
        flat = distances.ravel()
        for first in range(0, len(out), CACHED_NUMBERS):
            run = slice(first, first + CACHED_NUMBERS)
            out[run] = self.correlation(theta, flat[run], derivative=derivative)
        return out.reshape(distances.shape)

    def increment_share(self, log_range: float) -> tuple[float, float]:
        """Return about the share of a site's variance that its nearest sites leave unexplained, and its derivative.

        The share is (1 + range / spacing)^-increment_power, and the derivative is in the logarithm of the range.
        """
        ratio = np.exp(log_range) / self.spacing
        power = self.increment_power
        return (1 + ratio) ** -power, -power * ratio * (1 + ratio) ** (-power - 1)

    def prior(self, theta: Floats) -> DensePrior:
        R = self.correlation(theta, self.distances)
        covariance = theta[0] * R
        covariance[np.diag_indices(self.size)] += nugget_of(theta)

        def derivatives() -> list[Floats | None]:
            in_range = theta[0] * self.correlation(theta, self.distances, derivative=True)
            # None stands for the identity, which is the derivative in the nugget.
            return [R, in_range, None] if self.term.options["nugget"] else [R, in_range]

        return DensePrior(covariance, derivatives)

    def idle(self, theta: Floats) -> list[int]:
        """Return the range if sigma2 is 0. The nugget still has its effect then."""
        return [1] if theta[0] <= self.parameters[0].lower else []

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        distance, nearest = self._tree.query(self.embed(levels))
        return np.where(distance <= self._same_site, nearest, -1)

    def far(self, levels: tuple[Array, ...]) -> int:
        """Count the points that lie further from every site than the sites do from each other."""
        distance, _ = self._tree.query(self.embed(levels))
        return int((distance > self.extent).sum())

    def _root(self, theta: Floats) -> Floats:
        """Return the covariance's Cholesky factor. The last is kept, as prediction comes in many batches."""
        last = self._last_root  # one reading, as other threads may replace it
        if last is not None:
            last_theta, root = last
            if np.array_equal(last_theta, theta):
                return root
        root = cholesky(self.prior(theta).covariance, KRIGING_JITTER)
        self._last_root = theta.copy(), root
        return root

    def surface(self, theta: Floats, b: Floats, levels: tuple[Array, ...]) -> Floats:
        solved = cho_solve((self._root(theta), True), b)
        places = self.embed(levels)
        runs = np.array_split(places, math.ceil(len(places) / _PLACES))
        return theta[0] * np.concatenate([self.correlation(theta, self.distances_from(run)) @ solved for run in runs])

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """Return the kriging weights and variances of new places. Each variance includes a new nugget."""
        root = self._root(theta)
        covariance = theta[0] * self.correlation(theta, self.distances_from(self.embed(levels)))
        whitened = solve_triangular(root, covariance.T, lower=True, check_finite=False)
        weights = solve_triangular(root, whitened, lower=True, trans="T", check_finite=False).T
        return Extension(weights, np.maximum(theta[0] + nugget_of(theta) - (whitened * whitened).sum(0), 0))


class Exponential(Field):
    """The Matern field of smoothness nu = 1/2."""

    keyword = "exponential"

    @property
    def nu(self) -> float:
        return self.term.options.get("nu", 0.5)

    @property
    def range_share(self) -> float:
        return 1 / math.sqrt(8 * self.nu + 4)

    @property
    def increment_power(self) -> float:
        return min(2 * self.nu, 5)  # beyond that, rounding leaves more

    def decay(self, h: Floats, *, derivative: bool) -> Floats:
        return matern(self.nu, h, derivative=derivative)


class Matern(Exponential):
    """The Matern field of a smoothness nu that the user gives."""

    keyword = "matern"
    options = {"nu": Option(1.5, lambda value: is_number(value) and value > 0, "a number above 0"), **Field.options}


class Spherical(Field):
    """The field whose correlation ends at the range."""

    keyword = "spherical"
    rugged = True

    def decay(self, h: Floats, *, derivative: bool) -> Floats:
        return spherical(h, derivative=derivative)
