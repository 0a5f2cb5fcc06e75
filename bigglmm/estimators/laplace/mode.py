"""The mode of the effects at given parameters, by PIRLS over streamed rows.

A pass gives the score and the weights W at b. `_solve` finds the step from (Z'WZ + D^-1) step = score - D^-1 b, and
`_advance` takes as much of it as gains enough. Under REML the coefficients that are integrated out move with b.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.line_search import step_towards_mode
from bigglmm.optimize.mode import ModeTolerance, pirls
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import Passes
from bigglmm.system.priors import Priors
from bigglmm.system.system import Factored, System

# The last step is taken on the quadratic, and leaves the square of the tolerance. A step under the noise cannot
# overshoot.
_TOLERANCE = ModeTolerance(tol=1e-7, noise=1e-4)
_ROUGH = 2e-3  # the error that a rough mode may have, as a share of its move since the last search
_EXPECTED_SHARES = (0.01, 0.03, 0.1, 0.3)  # of the expected weights in a blend with the observed, tried in turn


class Mode(NamedTuple):
    """The mode is coef + step. The equations and their factors are those at coef."""

    coef: Floats
    equations: NormalEquations
    factored: Factored
    step: Floats
    dual: Floats
    """D^-1 b at the mode."""
    gram_step: Floats
    """The Gram matrix times the step."""
    is_rough: bool = False
    """Whether the step is longer than the tolerance."""


class Visited(NamedTuple):
    """A point at which a pass was taken, with the dual D^-1 b there if that is known."""

    coef: Floats
    equations: NormalEquations
    dual: Floats | None = None


class _PirlsStep(NamedTuple):
    """A step from a visited point, with what the line search needs.

    `loglik` and `slope` are the rows' log-likelihood and its derivative along the step. `curvature` and `penalty` are
    minus the second derivatives along it of that log-likelihood and of the effects' log prior. `length` is the root
    mean square of the step over coef, in standard errors.
    """

    mode: Mode
    dual_at_start: Floats | None
    is_newton: bool
    """Whether it has the observed weights, and not the expected or a blend."""
    loglik: float
    slope: float
    curvature: float
    penalty: float
    length: float


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """The search at one value of the parameters."""

    passes: Passes
    system: System
    priors: Priors
    theta: Floats
    psi: Floats

    def find(
        self, coef: Floats, earlier: Visited | None, forecast: tuple[Floats, Floats] | None, *, rough: bool
    ) -> Mode:
        """Return the mode, or raise NotPositive if there is no proper one.

        `coef` has the coefficients that are not integrated out, and effects to fall back on. `earlier` is the last
        pass of an earlier search. `forecast` is the mode and its dual, if they can be foreseen without a factor. A
        `rough` mode is found only to a small share of its move since that search.
        """
        rough_tol = 0.0

        def start() -> Visited:
            nonlocal rough_tol
            first = self._first_in_range(self._starts(coef, earlier, forecast))
            if rough and earlier is not None:
                squared_move = abs((first.coef - earlier.coef) ** 2 @ earlier.equations.gram.diagonal) / len(coef)
                rough_tol = _ROUGH * min(float(np.sqrt(squared_move)), 1)
            return first

        def is_near_enough(step: _PirlsStep) -> bool:
            return step.length < rough_tol and step.is_newton

        step, converged = pirls(start(), self._solve, self._advance, _TOLERANCE, is_near_enough)
        if not step.is_newton:  # the observed curvature is not positive here, so this is a saddle
            raise NotPositive
        return step.mode._replace(is_rough=not converged)

    def _starts(
        self, coef: Floats, earlier: Visited | None, forecast: tuple[Floats, Floats] | None
    ) -> Iterator[tuple[Floats, Floats | None]]:
        """Yield starts with their duals: where the earlier quadratic puts the mode; coef; and no effects at all."""
        if forecast is not None:
            yield forecast
        elif earlier is not None:
            with suppress(NotPositive):
                gram = earlier.equations.gram
                factored = self.system.factor(self.theta, gram, self.priors)
                score = earlier.equations.score - gram.times(coef - earlier.coef)
                step, dual, _ = factored.newton(factored.integrated, coef, score)
                yield coef + step, dual
        yield coef, None
        yield np.where(self.system.model.is_random, 0, coef), np.zeros(len(coef))

    def _first_in_range(self, starts: Iterator[tuple[Floats, Floats | None]]) -> Visited:
        """Return the first start at which the log-likelihood is finite, or raise NotPositive if there is none."""
        for coef, dual in starts:
            equations = self.passes.observed(coef, self.psi)
            if equations.is_finite:
                return Visited(coef, equations, dual)
        raise NotPositive

    def _newton(self, coef: Floats, equations: NormalEquations) -> Mode:
        """Solve the penalised weighted least squares that these normal equations pose at coef."""
        factored = self.system.factor(self.theta, equations.gram, self.priors)
        return Mode(coef, equations, factored, *factored.newton(factored.integrated, coef, equations.score))

    def _direction(self, here: Visited) -> tuple[Mode, bool]:
        """Return Newton's step, or Fisher's where rows that curve upwards spoil it; and whether it is Newton's."""
        coef, observed, dual = here
        family = self.passes.family
        if family.is_canonical:
            return self._newton(coef, observed), True
        with suppress(NotPositive):
            mode = self._newton(coef, observed)
            # Without a dual the penalty along the step is unknown, so the rows alone must not curve upwards.
            if dual is not None or mode.step @ mode.gram_step > -(_TOLERANCE.noise**2):
                return mode, True
        expected = self.passes.working(coef, self.psi)
        if dual is not None and not family.is_glm:
            # Near a saddle the expected weights would crawl, so no more of them is taken than the system needs.
            for share in _EXPECTED_SHARES:
                with suppress(NotPositive):
                    blend = observed.gram.scaled(1 - share).plus(expected.gram, share)
                    return self._newton(coef, replace(observed, gram=blend)), False
        return self._newton(coef, expected), False

    def _solve(self, here: Visited) -> _PirlsStep:
        """Return the step from a point, with its length and with the slope and curvature along it."""
        with np.errstate(over="ignore", invalid="ignore"):
            mode, is_newton = self._direction(here)
            loglik, slope, curvature = mode.equations.along(mode.step, mode.gram_step)
            penalty = 0.0 if here.dual is None else max(float((mode.dual - here.dual) @ mode.step), 0)
        squared_length = abs(curvature)
        if self.passes.family.is_mixture:  # signed weights may cancel, and then only the penalty shows the length
            squared_length = max(squared_length, penalty)
        is_finite = np.isfinite(slope + curvature + penalty)
        length = float(np.sqrt(squared_length / max(len(here.coef), 1))) if is_finite else np.nan
        return _PirlsStep(mode, here.dual, is_newton, loglik, slope, curvature, penalty, length)

    def _advance(self, step: _PirlsStep) -> Visited | None:
        """Return the point at as much of a step as gains enough, or None if no share does. Each trial takes a pass."""
        mode = step.mode

        def trial(share: float) -> tuple[NormalEquations, float]:
            equations = self.passes.observed(mode.coef + share * mode.step, self.psi)
            return equations, equations.loglik if equations.is_finite else np.nan

        curvature = np.inf if step.length < _TOLERANCE.noise else step.curvature
        accepted = step_towards_mode(trial, step.loglik, step.slope, curvature, step.penalty)
        if accepted is None:
            return None
        equations, share = accepted
        dual = step.dual_at_start
        if share == 1:
            dual = mode.dual
        elif dual is not None:
            dual = dual + share * (mode.dual - dual)
        return Visited(mode.coef + share * mode.step, equations, dual)
