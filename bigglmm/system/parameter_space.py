"""The covariance parameters of all terms and the family's own, as one vector v with bounds."""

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
    return "".join(a.split()) == "".join(b.split())


class ParameterSpace:
    """The structures' k parameters come first, and then the family's. floor: the dispersion that stands for 0."""

    def __init__(
        self, structures: Sequence[Structure], family: Family, fixed: Parameters | None = None, floor: float = 0.0
    ) -> None:
        self.structures, self.family = structures, family
        self.parameters = [*(p for structure in structures for p in structure.parameters), *family.parameters]
        self.terms = [structure.name for structure in structures for _ in structure.parameters]
        self.n_covariance = len(self.terms)
        self.terms += [family.name] * len(family.parameters)
        ends = np.cumsum([0, *(len(structure.parameters) for structure in structures)])
        self.slices = [slice(a, b) for a, b in pairwise(ends)]
        self.scales = [parameter.scale for parameter in self.parameters]
        # By its type, since a scale that has been sent to another process is no longer the same object.
        self.is_variance = np.array([type(scale) is Variance for scale in self.scales], bool)
        self.is_logarithmic = np.array([scale.logarithmic for scale in self.scales], bool)
        self.shapes = np.arange(self.n_covariance + family.has_dispersion, len(self.parameters))
        self.lower, self.upper, self.start = np.array([p[2:5] for p in self.parameters], float).reshape(-1, 3).T.copy()
        if floor and family.has_dispersion:
            self.lower[self.n_covariance] = np.log(floor)
            self.start[self.n_covariance] = max(self.start[self.n_covariance], self.lower[self.n_covariance])
        self.is_fixed = np.zeros(len(self.parameters), bool)
        for i, value in self.resolve(fixed, "fixed"):
            self.is_fixed[i], self.start[i] = True, value

    def __len__(self) -> int:
        return len(self.parameters)

    def label(self, i: int) -> str:
        return f"{self.parameters[i].name} of {self.terms[i]}"

    def find(self, term: str, name: str, option: str) -> int:
        term = self.family.name if term == "family" else term
        own = {p.name: i for i, p in enumerate(self.parameters) if same_term(self.terms[i], term)}
        if not own:
            known = list(dict.fromkeys(self.terms))
            listed = f"Those with parameters are {examples(known, 10)}" if known else "No term has parameters"
            raise BigGLMMError(
                f"{option} names {term!r}, which is no term of the model.{suggest(term, known)} {listed}."
            )
        if name not in own:
            raise BigGLMMError(f"{term} has no parameter {name!r}, which {option} names. It has {examples(own, 10)}.")
        return own[name]

    def resolve(self, values: Parameters | None, option: str) -> Iterator[tuple[int, float]]:
        for term, named in (values or {}).items():
            for name, value in named.items():
                i = self.find(term, name, option)
                if not self.scales[i].admits(value):
                    low, high = sorted(self.scales[i].ends)
                    inside = f"lie in [{low:g}, {high:g}]" if self.scales[i].admits(low) else f"be above {low:.0f}"
                    raise BigGLMMError(f"{option} gives {name} of {term} as {value}. It must be finite, and {inside}.")
                if option != "start":
                    self.check_holdable(i)
                yield i, self.coordinate(i, value)

    def check_holdable(self, i: int) -> None:
        if not (own := self.parameters[i]).holdable:
            raise BigGLMMError(
                f"Only correlations with the first effect of {self.terms[i]} can be held, not {own.name}."
            )

    def coordinate(self, i: int, value: float) -> float:
        """Only the search is bounded above: a user may hold a variance or a range at any size."""
        if self.is_logarithmic[i]:
            return float(np.log(value) if value else self.lower[i])
        found = self.scales[i].coordinate(np.array(value, float))
        return float(np.clip(found, self.lower[i], np.inf if self.is_variance[i] else self.upper[i]))

    def started(self, v: Floats, start: Parameters | None) -> Floats:
        v = v.copy()
        for i, value in self.resolve(start, "start"):
            v[i] = value
        return np.where(self.is_fixed, self.start, np.clip(v, self.lower, self.upper))

    def scaled_start(self, factor: float) -> Floats:
        """The start, with its free variances so many times as large."""
        return self.start * np.where(self.is_variance & ~self.is_fixed, factor, 1)

    def psi(self, v: Floats) -> Floats:
        """The family's parameters as its methods take them."""
        own = v[self.n_covariance :]
        return np.exp(own, where=self.is_logarithmic[self.n_covariance :], out=own.copy())

    def unit_psi(self, v: Floats) -> Floats:
        """The same with a dispersion of 1, at which PQL takes its passes."""
        psi = self.psi(v)
        psi[: self.family.has_dispersion] = 1
        return psi

    def psi_slopes(self, psi: Floats) -> Floats:
        """The derivative of each of psi in its coordinate."""
        return np.where(self.is_logarithmic[self.n_covariance :], psi, 1)

    def family_information(self, psi: Floats, rows: float, shapes: Floats) -> Floats:
        """On the family's coordinates, from that on the shapes in psi. Each row gives a log dispersion about 1/2."""
        if not len(self.shapes):
            return np.full((len(psi), len(psi)), rows / 2)
        slopes = self.psi_slopes(psi)[self.family.has_dispersion :]
        block = make_positive(shapes.reshape(len(slopes), len(slopes)) * np.outer(slopes, slopes))
        return block_diag(np.eye(int(self.family.has_dispersion)) * rows / 2, block)

    def dispersion(self, v: Floats) -> float:
        return self.family.dispersion(self.psi(v))

    def natural(self, v: Floats) -> Floats:
        own = [scale.value(v[i]) for i, scale in enumerate(self.scales) if i >= self.n_covariance]
        return np.concatenate([*(s.natural(v[at]) for s, at in zip(self.structures, self.slices, strict=True)), own])

    def length_scales(self, v: Floats) -> Floats:
        """The length over which the criterion may change its shape: 1 in a logarithm, else the way to a bound."""
        return np.where(self.is_logarithmic, 1, np.minimum(v - self.lower, self.upper - v))

    def idle(self, v: Floats) -> Bools:
        flags = np.zeros(len(v), bool)
        for structure, at in zip(self.structures, self.slices, strict=True):
            if own := structure.idle(v[at]):
                flags[at][own] = True
        return flags

    def on_boundary(self, v: Floats) -> Bools:
        return ~self.is_fixed & ((v <= self.lower) | (v >= self.upper) | self.idle(v))

    def _errors(self, v: Floats, covariance: Floats) -> Floats:
        """Of the reported values, by the delta method."""
        slopes, steps = np.zeros((len(v), len(v))), np.diag(1e-6 * self.length_scales(v))
        for i in np.flatnonzero(~self.on_boundary(v) & ~self.is_fixed):
            slopes[:, i] = (self.natural(v + steps[i]) - self.natural(v - steps[i])) / (2 * steps[i, i])
        return np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", slopes, covariance, slopes), 0))

    def table(self, v: Floats, covariance: Floats) -> list[Estimate]:
        """Estimates as they are reported, with Wald intervals on a scale that keeps them in range."""
        rows, edge = [], self.on_boundary(v)
        for i, (scale, value, se) in enumerate(
            zip(self.scales, self.natural(v), self._errors(v, covariance), strict=True)
        ):
            # A reported value may be a function of several coordinates, and then one bound says nothing of it.
            own = np.isclose(value, scale.value(v[i]), rtol=1e-6, atol=0)
            own = own or (self.is_variance[i] and se == 0 and not self.is_fixed[i])
            flat = not self.is_fixed[i] and bool(
                (edge[i] and (own or not self.is_variance[i])) or scale.is_at_end(value)
            )
            if flat or self.is_fixed[i]:
                value, se = scale.limit(value, own and v[i] <= self.lower[i], own and v[i] >= self.upper[i]), np.nan
            with np.errstate(all="ignore"):
                low, high = scale.interval(value, Z95 * se)
            rows.append(
                Estimate(
                    term=self.terms[i],
                    parameter=self.parameters[i].name,
                    estimate=float(value),
                    se=float(se),
                    lower=float(low),
                    upper=float(high),
                    boundary=flat,
                )
            )
        return rows


def named(fixed: Mapping[str, Mapping[str, float]] | None, term: str) -> Mapping[str, float]:
    return next((values for name, values in (fixed or {}).items() if same_term(name, term)), {})


def entries_for(values: Parameters | None, structure: Structure, family: Family) -> Parameters:
    """Those of `start` or `fixed` that name one structure or the family."""
    own = (structure.name, family.name, "family")
    return {term: named for term, named in (values or {}).items() if any(same_term(term, name) for name in own)}
