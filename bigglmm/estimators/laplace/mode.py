"""The mode of the effects at given parameters, over streamed rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.line_search import backtrack
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import Passes
from bigglmm.system.system import Factored, Priors, System

_TOL = 1e-7  # standard errors; the last step is then taken on the quadratic, and leaves the square of this
_ROUGH = 2e-3  # of the way that the mode has come, which a search that is still moving may leave untravelled
_ROUNDING = 1e-4  # a step this short cannot overshoot, and is noise if it is not half the last
_BLENDS = (0.01, 0.03, 0.1, 0.3)
_MOST_STEPS = 100  # Newton's method needs about ten


class Mode(NamedTuple):
    """The mode is x + step, where the dual D^-1 b is a. The moments and their factors are at x.

    image: the Gram times the step. is_rough: whether that step is longer than the tolerance.
    """

    x: Floats
    moments: NormalEquations
    factored: Factored
    step: Floats
    a: Floats
    image: Floats
    is_rough: bool = False


@dataclass(frozen=True, eq=False)
class Search:
    passes: Passes
    system: System
    priors: Priors
    v: Floats
    psi: Floats
    guess: tuple[Floats, Floats] | None = None
    """The mode and its dual, if they can be foretold without a factor."""

    def _newton(self, x: Floats, moments: NormalEquations) -> Mode:
        factored = self.system.factor(self.v, moments.gram, self.priors)
        return Mode(x, moments, factored, *factored.newton(factored.integrated, x, moments.score))

    def _start(
        self, x: Floats, last: tuple[Floats, NormalEquations] | None
    ) -> tuple[Floats, NormalEquations, Floats | None]:
        """Where the last quadratic puts the mode; else x; else no effects at all. With the dual, if it is known."""
        for start, dual in self._starts(x, last):
            if (moments := self.passes.observed(start, self.psi)).is_finite:
                return start, moments, dual
        raise NotPositive

    def _starts(self, x: Floats, last: tuple[Floats, NormalEquations] | None) -> Iterator[tuple[Floats, Floats | None]]:
        if self.guess is not None:
            yield self.guess
        elif last is not None:
            with suppress(NotPositive):
                at, moments = last
                factored = self.system.factor(self.v, moments.gram, self.priors)
                step, a, _ = factored.newton(factored.integrated, x, moments.score - moments.gram.times(x - at))
                yield x + step, a
        yield x, None
        yield np.where(self.system.model.is_random, 0, x), np.zeros(len(x))

    def _direction(self, x: Floats, moments: NormalEquations, dual: Floats | None) -> tuple[Mode, bool]:
        """Newton's step, or Fisher's where rows that curve upwards spoil it; and whether it is Newton's."""
        if self.passes.family.is_canonical:
            return self._newton(x, moments), True
        with suppress(NotPositive):
            here = self._newton(x, moments)
            if dual is not None or here.step @ here.image > -(_ROUNDING**2):
                return here, True
        safe = self.passes.working(x, self.psi)
        # Near a saddle the safe weights would crawl, so no more of them is taken than the system needs.
        for share in _BLENDS if dual is not None and not self.passes.family.is_glm else ():
            with suppress(NotPositive):
                return self._newton(
                    x, replace(moments, gram=moments.gram.scaled(1 - share).plus(safe.gram, share))
                ), False
        return self._newton(x, safe), False

    def find(self, x: Floats, last: tuple[Floats, NormalEquations] | None = None, rough: bool = False) -> Mode:
        """last: the point and the moments of an earlier search. Raises NotPositive if there is no proper mode."""
        (x, moments, dual), before, near = self._start(x, last), np.inf, 0.0
        if rough and last is not None:
            way = x - last[0]
            near = _ROUGH * min(float(np.sqrt(abs(way**2 @ last[1].gram.diagonal) / len(x))), 1)
        for _ in range(_MOST_STEPS):
            with np.errstate(over="ignore", invalid="ignore"):
                here, is_newton = self._direction(x, moments, dual)
                kernel, slope, curvature = here.moments.along(here.step, here.image)
                penalty = 0.0 if dual is None else max(float((here.a - dual) @ here.step), 0)
            if not np.isfinite(slope + curvature + penalty):  # no share of such a step is worth trying
                break
            # Signed weights may cancel, and then only the penalty shows how long the step is.
            length = float(np.sqrt(max(abs(curvature), penalty * self.passes.family.is_mixture) / max(len(x), 1)))
            if length < _TOL or before < 2 * length < _ROUNDING:
                if not is_newton:
                    break
                return here
            if length < near and is_newton:
                return here._replace(is_rough=True)

            def trial(share: float, here: Mode = here) -> tuple[NormalEquations, float]:
                found = self.passes.observed(here.x + share * here.step, self.psi)
                return found, found.loglik if found.is_finite else np.nan

            taken = backtrack(trial, kernel, slope, np.inf if length < _ROUNDING else curvature, penalty)
            if taken is None:
                break
            moments, share = taken
            dual = here.a if share == 1 else None if dual is None else dual + share * (here.a - dual)
            x, before = x + share * here.step, length
        raise NotPositive
