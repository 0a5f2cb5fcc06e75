"""The options of the solvers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from bigglmm.errors import BigGLMMError

Parameters = Mapping[str, Mapping[str, float]]
"""Values by term, and then by the name of the parameter."""
Blocks = str | Sequence[Sequence[str]]
"""The name of a plan of block updates, or lists of the terms that are updated together."""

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
        _check_count("max_iter", self.max_iter)
        for name in ("threads", "draws", "chains", "nodes"):
            if getattr(self, name) is not None:
                _check_count(name, getattr(self, name))
        for name, choices in _CHOICES.items():
            _check_choice(name, getattr(self, name), choices)
        for name in ("start", "fixed"):
            if getattr(self, name) is not None:
                _check_parameters(name, getattr(self, name))


def _is_number(value: object) -> bool:
    """Tell whether a value is a real number, of Python's or NumPy's, and no truth value."""
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise BigGLMMError(f"{name} must be a whole number of at least 1, not {value!r}.")


def _check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise BigGLMMError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _check_parameters(name: str, value: object) -> None:
    """Refuse anything but numbers by term and then by parameter."""
    is_valid = isinstance(value, Mapping) and all(
        isinstance(parameters, Mapping) and all(map(_is_number, parameters.values())) for parameters in value.values()
    )
    if not is_valid:
        raise BigGLMMError(
            f'{name} must give numbers by term and parameter, as {{"leroux(area)": {{"lambda": 0.9}}}}, not {value!r}.'
        )
