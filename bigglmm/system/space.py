"""The covariance parameters of all terms and the family's own, as one vector v with bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.control import Parameters
from bigglmm.effects.base import FLOOR, Parameter, Structure
from bigglmm.errors import BigGLMMError, examples, suggest
from bigglmm.linalg.dense import invert
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.optimize import differenced
from bigglmm.model.families.base import Family

Z = 1.959963984540054
_RANGES = {"variance": (0, np.inf), "share": (0, 1), "correlation": (-1, 1)}


def same_term(a: str, b: str) -> bool:
    return "".join(a.split()) == "".join(b.split())


class Space:
    """The family's parameter comes last: the logarithm of a dispersion, or 1 / size."""

    def __init__(self, structures: Sequence[Structure], family: Family, fixed: Parameters | None = None) -> None:
        self.structures, self.family = structures, family
        self.parameters = [parameter for structure in structures for parameter in structure.parameters]
        self.terms = [structure.name for structure in structures for _ in structure.parameters]
        ends = np.cumsum([0, *(len(structure.parameters) for structure in structures)])
        self.slices = [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        self.k = len(self.parameters)
        if family.parameter is not None:
            size = Parameter("size", "reciprocal", FLOOR, 1e6, 0.1)
            self.parameters.append(size if family.parameter == "size" else Parameter("dispersion", "log", -400, 400, 0))
            self.terms.append(family.name)
        self.kinds = np.array([parameter.kind for parameter in self.parameters], dtype=str)
        self.lower, self.upper, self.start = np.array([p[2:5] for p in self.parameters], float).reshape(-1, 3).T.copy()
        self.fixed = np.zeros(len(self.parameters), bool)
        for i, value in self.resolve(fixed, "fixed"):
            self.fixed[i], self.start[i] = True, value

    def __len__(self) -> int:
        return len(self.parameters)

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
                low, high = _RANGES.get(self.kinds[i], (1e-300, np.inf))
                if not low <= value <= high or (value == np.inf and name != "size"):
                    raise BigGLMMError(
                        f"{option} gives {name} of {term} as {value}. It must lie in [{low:.0f}, {high}]."
                    )
                owner = [p.name for p, t in zip(self.parameters, self.terms, strict=True) if t == self.terms[i]]
                if option != "start" and name.startswith("corr[") and not name.startswith(f"corr[{owner[0][7:-1]},"):
                    raise BigGLMMError(f"Only correlations with the first effect of {term} can be held, not {name}.")
                yield i, self.coordinate(i, value)

    def coordinate(self, i: int, value: float) -> float:
        if self.kinds[i] == "log":
            return float(np.log(value))
        high = np.inf if self.kinds[i] == "variance" else self.upper[i]
        return float(np.clip(1 / value if self.kinds[i] == "reciprocal" else value, self.lower[i], high))

    def started(self, v: Floats, start: Parameters | None) -> Floats:
        v = v.copy()
        for i, value in self.resolve(start, "start"):
            v[i] = value
        return np.where(self.fixed, self.start, np.clip(v, self.lower, self.upper))

    def psi(self, v: Floats) -> float:
        if self.family.parameter is None:
            return 1.0
        return float(v[-1] if self.family.parameter == "size" else np.exp(v[-1]))

    def natural(self, v: Floats) -> Floats:
        own = [] if self.family.parameter is None else [self.psi(v) ** (-1 if self.family.parameter == "size" else 1)]
        return np.concatenate([*(s.natural(v[at]) for s, at in zip(self.structures, self.slices, strict=True)), own])

    def idle(self, v: Floats) -> Bools:
        flags = np.zeros(len(v), bool)
        for structure, at in zip(self.structures, self.slices, strict=True):
            flags[at][structure.idle(v[at])] = True
        return flags

    def on_boundary(self, v: Floats) -> Bools:
        return ~self.fixed & ((v <= self.lower) | (v >= self.upper) | self.idle(v))

    def table(self, v: Floats, covariance: Floats) -> list[dict[str, Any]]:
        """Estimates as they are reported, with Wald intervals on a scale that keeps them in range."""
        estimate, edge = self.natural(v), self.on_boundary(v)
        slopes = np.zeros((len(v), len(v)))
        for i in np.flatnonzero(~edge & ~self.fixed).tolist():
            h = 1e-6 * (1 if self.kinds[i] == "log" else min(v[i] - self.lower[i], self.upper[i] - v[i]))
            step = h * np.eye(len(v))[i]
            slopes[:, i] = (self.natural(v + step) - self.natural(v - step)) / (2 * h)
        se = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", slopes, covariance, slopes), 0))
        rows = []
        for i, (parameter, value, error) in enumerate(zip(self.parameters, estimate, se, strict=True)):
            kind, own = parameter.kind, value == v[i] or parameter.kind != "variance"
            if kind == "variance" and not own:  # a function of the centred effects' parameters
                own = np.isclose(value, v[i], rtol=1e-6, atol=0) or (error == 0 and not self.fixed[i])
            flat = bool(edge[i] and own) or (kind == "correlation" and not self.fixed[i] and abs(value) > 1 - 1e-7)
            if own and (flat or self.fixed[i]):
                value = _limit(kind, value, v[i] <= parameter.lower, v[i] >= parameter.upper)
            error = np.nan if flat or self.fixed[i] else error
            low, high = _interval(kind, value, error)
            names = {"term": self.terms[i], "parameter": parameter.name}
            numbers = {"estimate": value, "se": error, "lower": low, "upper": high}
            rows.append({**names, **{name: float(x) for name, x in numbers.items()}, "boundary": bool(flat)})
        return rows


def _limit(kind: str, value: float, low: bool, high: bool) -> float:
    if kind in ("share", "correlation") and (low or high or abs(value) > 1 - 1e-7):
        return float(np.rint(value)) + 0.0
    return {"variance": 0.0, "reciprocal": np.inf}.get(kind, value) if low else value


def _interval(kind: str, value: float, se: float) -> tuple[float, float]:
    ends = np.array([-Z, Z]) * se
    with np.errstate(all="ignore"):
        if kind == "share":
            return tuple(1 / (1 + (1 / np.float64(value) - 1) * np.exp(-ends / (value * (1 - value)))))
        if kind == "correlation":
            return tuple(np.tanh(np.arctanh(value) + ends / (1 - value * value)))
        return tuple(value * np.exp(ends / value))


@dataclass(frozen=True, eq=False)
class Region:
    """Where an optimiser may go with p unbounded coefficients followed by v. held: positions that stay."""

    space: Space
    p: int = 0
    held: Sequence[int] = ()

    def _pad(self, values: Any, fill: Any) -> Any:
        return np.append(np.full(self.p, fill), values)

    def still(self, z: Floats) -> Bools:
        flags = self._pad(self.space.fixed | self.space.idle(z[self.p :]), False)
        flags[list(self.held)] = True
        return flags

    def reach(self, z: Floats, se: Floats) -> tuple[Floats, Floats]:
        space, v, se = self.space, z[self.p :], se[self.p :]
        scales = (space.kinds == "variance") | (space.kinds == "reciprocal")
        # A variance may jump to 0 only from near it, or a poor first step would hide its term.
        low = np.where(scales, np.where(v > 0.3 * se, v / 10, -np.inf), v - 1)
        high = np.where(scales, 10 * v + np.minimum(3 * se, np.where(space.fixed, 0, space.start)), v + 1)
        bounded = (space.kinds == "share") | (space.kinds == "correlation")
        # Shares and correlations approach their ends in stages too, since the criterion may be steep there.
        low = np.where(
            bounded,
            np.where(v - space.lower > np.minimum(0.3 * se, 0.01), v - 0.9 * (v - space.lower), -1),
            low,
        )
        high = np.where(
            bounded,
            np.where(space.upper - v > np.minimum(0.3 * se, 0.01), v + 0.9 * (space.upper - v), 1),
            high,
        )
        if space.family.parameter == "dispersion":
            low[-1], high[-1] = v[-1] - 3, v[-1] + 3
        low, high = (
            self._pad(np.maximum(low, space.lower), -np.inf),
            self._pad(np.minimum(high, space.upper), np.inf),
        )
        still = self.still(z)
        return np.where(still, z, low), np.where(still, z, high)

    def escapes(self, z: Floats) -> list[Floats]:
        space, own = self.space, np.arange(len(z))
        idle = [i for i in np.flatnonzero(space.idle(z[self.p :]) & ~space.fixed) if i + self.p not in self.held]
        return [np.where(own == self.p + i, value, z) for i in idle for value in space.parameters[i].grid]

    def interior(self, z: Floats) -> Bools:
        return ~self.still(z) & ~self._pad(self.space.on_boundary(z[self.p :]), False)

    def steps(self, z: Floats, information: Floats, share: float = 0.01) -> Floats:
        """Columns to difference along: a share of a standard error, within the bounds."""
        room = np.minimum(z - self._pad(self.space.lower, -np.inf), self._pad(self.space.upper, np.inf) - z)
        most = np.where(self._pad(self.space.kinds == "log", False), share, 3 * share * room)
        size = np.minimum(share / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300)), most)
        return np.diag(size)[:, self.interior(z)]

    def hessian(self, gradient: Callable[[Floats], Floats], z: Floats, information: Floats) -> Floats:
        """Minus the Hessian among the interior coordinates, and `information` elsewhere."""
        inside, steps = self.interior(z), self.steps(z, information)
        block = differenced(gradient, z, steps)[inside] / steps.sum(0)
        hessian = np.diag(information.diagonal())
        hessian[np.ix_(inside, inside)] = (block + block.T) / 2
        return hessian

    def covariance(self, z: Floats, information: Floats) -> Floats:
        """With zeros for what is held or on a boundary. Raises NotPositive away from a maximum."""
        inside, covariance = np.ix_(*[self.interior(z)] * 2), np.zeros_like(information)
        block = information[inside]
        covariance[inside] = invert(block)[0]
        # Information that is only rounding shows as a vast error beside a variance's own scale.
        scale = self._pad(np.where(self.space.kinds == "variance", z[self.p :] + self.space.start, np.inf), np.inf)
        if (covariance[inside].diagonal() * block.diagonal() > 1e13).any() or (
            covariance.diagonal() > 1e8 * scale**2
        ).any():
            raise NotPositive
        return covariance


def named(fixed: Mapping[str, Mapping[str, float]] | None, term: str) -> Mapping[str, float]:
    return next((values for name, values in (fixed or {}).items() if same_term(name, term)), {})
