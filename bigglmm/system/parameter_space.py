"""The covariance parameters of all structures and the family's parameters, as one vector theta with bounds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TypedDict

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.control import Parameters
from bigglmm.covariance.base import Structure
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.families.base import Family
from bigglmm.families.parameters import Z95, Variance
from bigglmm.linalg.dense import block_diag, make_positive

_DELTA_STEP = 1e-6  # of a coordinate's length scale, in the differences of the delta method
_SAME_VALUE = 1e-6  # relative


class Estimate(TypedDict):
    """A row of `Fit.variance`."""

    term: str
    parameter: str
    estimate: float
    se: float
    lower: float
    upper: float
    boundary: bool


def same_term(a: str, b: str) -> bool:
    """Tell whether two names of terms differ only in their spaces."""
    return "".join(a.split()) == "".join(b.split())


class ParameterSpace:
    """The coordinates of theta. The structures' `n_covariance` parameters come first, and then the family's.

    `fixed` has the values that the user fixes, and `floor` is the dispersion that stands for 0.
    slices: each structure's positions in theta. shapes: the positions of the family's parameters but a dispersion.
    Every other list or array has an entry for each coordinate. terms: the name of its structure or family.
    """

    def __init__(
        self, structures: Sequence[Structure], family: Family, fixed: Parameters | None = None, floor: float = 0.0
    ) -> None:
        self.structures = structures
        self.family = family
        self.parameters = [parameter for structure in structures for parameter in structure.parameters]
        self.terms = [structure.name for structure in structures for _ in structure.parameters]
        self.n_covariance = len(self.parameters)
        self.parameters += family.parameters
        self.terms += [family.name] * len(family.parameters)
        ends = np.cumsum([0, *(len(structure.parameters) for structure in structures)])
        self.slices = [slice(start, stop) for start, stop in pairwise(ends)]
        self.shapes = np.arange(self.n_covariance + family.has_dispersion, len(self.parameters))

        self.scales = [parameter.scale for parameter in self.parameters]
        # By its type, since a scale that has been sent to another process is no longer the same object.
        self.is_variance = np.array([type(scale) is Variance for scale in self.scales], bool)
        self.is_logarithmic = np.array([scale.logarithmic for scale in self.scales], bool)
        self.lower = np.array([parameter.lower for parameter in self.parameters], float)
        self.upper = np.array([parameter.upper for parameter in self.parameters], float)
        self.start = np.array([parameter.start for parameter in self.parameters], float)
        if floor and family.has_dispersion:
            self.lower[self.n_covariance] = np.log(floor)
            self.start[self.n_covariance] = max(self.start[self.n_covariance], np.log(floor))

        self.is_fixed = np.zeros(len(self.parameters), bool)
        for i, coordinate in self.resolve(fixed, "fixed"):
            self.is_fixed[i] = True
            self.start[i] = coordinate

    def __len__(self) -> int:
        return len(self.parameters)

    def label(self, i: int) -> str:
        """Return what messages call the i-th parameter."""
        return f"{self.parameters[i].name} of {self.terms[i]}"

    def find(self, term: str, name: str, option: str) -> int:
        """Return the position of a parameter that the user has named in an option."""
        if term == "family":
            term = self.family.name
        by_name = {parameter.name: i for i, parameter in enumerate(self.parameters) if same_term(self.terms[i], term)}
        if not by_name:
            known = list(dict.fromkeys(self.terms))
            listed = f"Those with parameters are {examples(known, 10)}" if known else "No term has parameters"
            raise BigGLMMError(
                f"{option} names {term!r}, which is no term of the model.{suggest(term, known)} {listed}."
            )
        if name not in by_name:
            raise BigGLMMError(
                f"{term} has no parameter {name!r}, which {option} names. It has {examples(by_name, 10)}."
            )
        return by_name[name]

    def resolve(self, values: Parameters | None, option: str) -> Iterator[tuple[int, float]]:
        """Check the values that an option gives by term and name, and yield each one's position and coordinate."""
        for term, by_name in (values or {}).items():
            for name, value in by_name.items():
                i = self.find(term, name, option)
                scale = self.scales[i]
                if not scale.admits(value):
                    low, high = sorted(scale.ends)
                    inside = f"lie in [{low:g}, {high:g}]" if scale.admits(low) else f"be above {low:.0f}"
                    raise BigGLMMError(f"{option} gives {name} of {term} as {value}. It must be finite, and {inside}.")
                if option != "start":
                    self.check_holdable(i)
                yield i, self.coordinate(i, value)

    def check_holdable(self, i: int) -> None:
        """Refuse to fix the i-th parameter if its reported value alone does not determine its coordinate."""
        parameter = self.parameters[i]
        if not parameter.holdable:
            raise BigGLMMError(
                f"Only correlations with the first effect of {self.terms[i]} can be held, not {parameter.name}."
            )

    def coordinate(self, i: int, value: float) -> float:
        """Return the coordinate of a value. A variance or a range may be of any size: only the search is bounded."""
        if self.is_logarithmic[i]:
            return float(np.log(value) if value else self.lower[i])
        coordinate = self.scales[i].coordinate(np.array(value, float))
        return float(np.clip(coordinate, self.lower[i], np.inf if self.is_variance[i] else self.upper[i]))

    def started(self, theta: Floats, start: Parameters | None) -> Floats:
        """Return theta with the user's starts, within the bounds, and with the fixed parameters at their values."""
        theta = theta.copy()
        for i, coordinate in self.resolve(start, "start"):
            theta[i] = coordinate
        return np.where(self.is_fixed, self.start, np.clip(theta, self.lower, self.upper))

    def scaled_start(self, factor: float) -> Floats:
        """Return the start, with its free variances so many times as large."""
        return self.start * np.where(self.is_variance & ~self.is_fixed, factor, 1)

    def psi(self, theta: Floats) -> Floats:
        """Return the family's parameters as its methods take them."""
        coordinates = theta[self.n_covariance :]
        return np.exp(coordinates, where=self.is_logarithmic[self.n_covariance :], out=coordinates.copy())

    def unit_psi(self, theta: Floats) -> Floats:
        """Return the family's parameters with a dispersion of 1, at which PQL takes its passes."""
        psi = self.psi(theta)
        if self.family.has_dispersion:
            psi[0] = 1
        return psi

    def psi_slopes(self, psi: Floats) -> Floats:
        """Return the derivative of each of psi in its coordinate."""
        return np.where(self.is_logarithmic[self.n_covariance :], psi, 1)

    def family_information(self, psi: Floats, n_rows: float, of_shapes: Floats) -> Floats:
        """Return the information on the family's coordinates of theta, as (len(psi), len(psi)).

        `of_shapes` is the information on the shapes on the scale of psi. Each row of the data adds about 1/2 to the
        information on a log dispersion, which is taken as independent of the shapes.
        """
        if not len(self.shapes):
            return np.full((len(psi), len(psi)), n_rows / 2)
        n_dispersions = int(self.family.has_dispersion)
        slopes = self.psi_slopes(psi)[n_dispersions:]
        block = make_positive(of_shapes.reshape(len(slopes), len(slopes)) * np.outer(slopes, slopes))
        return block_diag(np.eye(n_dispersions) * n_rows / 2, block)

    def dispersion(self, theta: Floats) -> float:
        return self.family.dispersion(self.psi(theta))

    def natural(self, theta: Floats) -> Floats:
        """Return the values that are reported."""
        pairs = zip(self.structures, self.slices, strict=True)
        of_family = [self.scales[i].value(theta[i]) for i in range(self.n_covariance, len(self))]
        return np.concatenate([*(structure.natural(theta[in_theta]) for structure, in_theta in pairs), of_family])

    def length_scales(self, theta: Floats) -> Floats:
        """Return the lengths over which the criterion may change shape: 1 in a logarithm, else the way to a bound."""
        return np.where(self.is_logarithmic, 1, np.minimum(theta - self.lower, self.upper - theta))

    def idle(self, theta: Floats) -> Bools:
        """Flag the parameters that have no effect at theta, as the range of a field whose variance is 0."""
        flags = np.zeros(len(theta), bool)
        for structure, in_theta in zip(self.structures, self.slices, strict=True):
            numbers = structure.idle(theta[in_theta])
            if numbers:
                flags[in_theta][numbers] = True
        return flags

    def on_boundary(self, theta: Floats) -> Bools:
        """Flag the free parameters that are at a bound, or have no effect."""
        return ~self.is_fixed & ((theta <= self.lower) | (theta >= self.upper) | self.idle(theta))

    def _standard_errors(self, theta: Floats, covariance: Floats) -> Floats:
        """Return the standard errors of the reported values, by the delta method from the `covariance` of theta."""
        jacobian = np.zeros((len(theta), len(theta)))
        steps = np.diag(_DELTA_STEP * self.length_scales(theta))
        for i in np.flatnonzero(~self.on_boundary(theta) & ~self.is_fixed):
            jacobian[:, i] = (self.natural(theta + steps[i]) - self.natural(theta - steps[i])) / (2 * steps[i, i])
        return np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian), 0))

    def _estimate(self, i: int, coordinate: float, value: float, se: float, is_on_boundary: bool) -> Estimate:
        """Return the i-th parameter's row of `Fit.variance`. One that is fixed or on a boundary has no standard error.

        `coordinate` is its entry of theta, and `is_on_boundary` says whether that is at a bound or has no effect.
        `value` and `se` are on the reported scale.
        """
        scale = self.scales[i]
        is_free = not self.is_fixed[i]
        # A reported value may be a function of several coordinates, and then one bound says nothing of it.
        follows_coordinate = bool(np.isclose(value, scale.value(np.asarray(coordinate)), rtol=_SAME_VALUE, atol=0))
        follows_coordinate |= bool(self.is_variance[i] and se == 0 and is_free)
        is_at_bound = is_on_boundary and (follows_coordinate or not self.is_variance[i])
        boundary = is_free and bool(is_at_bound or scale.is_at_end(value))
        # A bound stands just short of the end of the range, and it is the end that is reported.
        if boundary or not is_free:
            at_lower = follows_coordinate and coordinate <= self.lower[i]
            at_upper = follows_coordinate and coordinate >= self.upper[i]
            value = scale.limit(value, at_lower, at_upper)
            se = np.nan
        with np.errstate(all="ignore"):
            lower, upper = scale.interval(value, Z95 * se)
        return Estimate(
            term=self.terms[i],
            parameter=self.parameters[i].name,
            estimate=float(value),
            se=float(se),
            lower=float(lower),
            upper=float(upper),
            boundary=boundary,
        )

    def table(self, theta: Floats, covariance: Floats) -> list[Estimate]:
        """Return the estimates as they are reported, with Wald intervals on scales that keep them in range."""
        values = self.natural(theta)
        errors = self._standard_errors(theta, covariance)
        on_boundary = self.on_boundary(theta)
        return [self._estimate(i, theta[i], values[i], errors[i], on_boundary[i]) for i in range(len(self))]


def named(values: Mapping[str, Mapping[str, float]] | None, term: str) -> Mapping[str, float]:
    """Return the values that `start` or `fixed` gives for one term."""
    return next((by_name for name, by_name in (values or {}).items() if same_term(name, term)), {})


def entries_for(values: Parameters | None, structure: Structure, family: Family) -> Parameters:
    """Return the entries of `start` or `fixed` that name one structure or the family."""
    names = structure.name, family.name, "family"
    return {term: by_name for term, by_name in (values or {}).items() if any(same_term(term, name) for name in names)}
