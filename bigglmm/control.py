"""The options of the solvers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from bigglmm.errors import BigGLMMError

Parameters = Mapping[str, Mapping[str, float]]
Blocks = str | Sequence[Sequence[str]]

_CHOICES = {
    "collapse": (None, True, False),
    "accelerate": (True, False),
    "variance_step": ("fisher", "newton"),
    "profiled": (True, False),
    "sampler": (None, "laplace", "zhang", "gibbs"),
}


@dataclass(frozen=True, kw_only=True)
class Control:
    """How a fit is computed. None leaves the choice to the method.

    tol: the fit has converged when the score asks for a step of less than this many standard errors.
    max_iter: the most sweeps or iterations.
    threads: the cores used by this process; by default all.
    collapse: merge rows into sufficient summaries always, never, or where it pays.
    accelerate: speed up the sweeps of a plan with several blocks.
    variance_step: Fisher scoring or Newton-Raphson for the variance components.
    profiled: whether the coefficients follow the variance components within their update.
    draws, chains, sampler: for the Monte Carlo methods.
    start, fixed: starting or known values by term, as {"leroux(area)": {"lambda": 0.9}}.
    nodes: of the quadrature, for each effect of a group.
    """

    tol: float = 1e-6
    max_iter: int = 200
    threads: int | None = None
    collapse: bool | None = None
    accelerate: bool = True
    variance_step: str = "fisher"
    profiled: bool = True
    draws: int | None = None
    chains: int | None = None
    sampler: str | None = None
    start: Parameters | None = None
    fixed: Parameters | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        if not _is_number(self.tol) or not 0 < self.tol < math.inf:
            raise BigGLMMError(f"tol must be a positive number, such as 1e-6, not {self.tol!r}.")
        for name in ("max_iter", "threads", "draws", "chains", "nodes"):
            value = getattr(self, name)
            if value is None and name != "max_iter":
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
                raise BigGLMMError(f"{name} must be a whole number of at least 1, not {value!r}.")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise BigGLMMError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
        for name in ("start", "fixed"):
            if (value := getattr(self, name)) is not None and not _is_by_term(value):
                raise BigGLMMError(
                    f'{name} must give numbers by term and parameter, as {{"leroux(area)": {{"lambda": 0.9}}}}, '
                    f"not {value!r}."
                )


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_by_term(value: object) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(values, Mapping) and all(map(_is_number, values.values())) for values in value.values()
    )
