"""The coordinator of penalised quasi-likelihood (Guha and Ryan, 2006, section 2.1).

An iteration sweeps the blocks of coefficients, if the plan has several, and takes one pass for the working
model's moments. The variance components are updated on those alone, and then the effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.optimize import maximize, propose
from bigglmm.passes.gram import Gram
from bigglmm.passes.passes import Moments, Passes, is_safe
from bigglmm.pql.sweep import Sweeper
from bigglmm.pql.working import Working, WorkingPoint
from bigglmm.system import separation
from bigglmm.system.journal import Journal
from bigglmm.system.space import Region, Space
from bigglmm.system.system import System

_MANY_CELLS = 2 * 10**6
_ROUNDING = 3e-5  # standard errors; a step this short that no longer shrinks is noise


@dataclass(frozen=True)
class Reached:
    """point: the working model at the last pass, which was one short step before x."""

    x: Floats
    v: Floats
    working: Working
    point: WorkingPoint
    converged: bool
    distance: float
    size_information: float = 1.0


class Coordinator:
    """null: the Gram of the fixed columns at a constant predictor."""

    def __init__(
        self,
        passes: Passes,
        system: System,
        space: Space,
        control: Control,
        nobs: float,
        null: Gram,
        sweeper: Sweeper | None = None,
    ) -> None:
        self.passes, self.system, self.space, self.control = passes, system, space, control
        self.nobs, self.null, self.sweeper, self.model = nobs, null, sweeper, system.model
        self._sized = space.family.parameter == "size"
        self._dear_passes = passes.rows.cells > 500 * passes.layout.size + system.work / 10
        self._secant: tuple[float, float] | None = None

    def _psi(self, v: Floats) -> float:
        return float(v[-1]) if self._sized else 1.0

    def run(self, x: Floats, v: Floats, tol: float, most: int, journal: Journal, stage: str) -> Reached:
        x = x if self.sweeper is None else self.sweeper.sweep(x, self._psi(v))
        moments = self.passes.working(x, self._psi(v))
        try:
            if not moments.is_finite:
                raise NotPositive
            distance, best, stalled, last, relax = np.inf, np.inf, 0, np.zeros(len(v)), 1.0
            dual: Floats | None = None
            for left in range(most, 0, -1):
                working, point, moved, settled = self._variances(x, v, moments, tol, distance)
                # PQL's variances can swing about their fixed point, and then half a step is better.
                if (change := point.v - v) @ (point.scoring @ last) < -0.5 * last @ point.scoring @ last < 0:
                    relax = max(relax / 2, 0.1) if distance < 3 else 1.0
                if relax < 1 and moved > tol:
                    point = working(v + relax * change)
                v, last = point.v, point.v - v
                step, size_information = point.joint[0], 1.0
                if self._sized and not self.space.fixed[-1]:
                    v, gap, size_information = self._size(x, point)
                    moved = max(moved, gap)
                before, distance = distance, max(self._length(step, point), moved)
                # Over millions of rows a pass is not spent to confirm what the last two steps foretell.
                foretold = self.passes.rows.cells > _MANY_CELLS and distance < min(100 * tol, 0.01 * before)
                escaping = separation.is_escaping(self.model, self.null, moments.gram, x, step, distance)
                best, stalled = (distance, 0) if distance < 0.95 * best else (best, stalled + 1)
                done = (
                    settled and not escaping and (distance < tol or foretold or (distance < _ROUNDING and stalled >= 4))
                )
                if done:
                    journal.record(stage, point.moments.kernel + point.gain - point.penalty / 2, distance, x=x, v=v)
                    return Reached(x + step, v, working, point, True, distance, size_information)
                plain = self.sweeper is not None and not self.control.accelerate
                step, a = point.factored.newton(point.factored.random, x, point.moments.score) if plain else point.joint
                if (taken := self._advance(x, step, moments, self._psi(point.v), self._psi(v))) is None:
                    journal.record(stage, np.nan, distance)
                    break
                x, moments, share = taken
                dual = a if dual is None else dual + share * (a - dual)  # D^-1 b, exactly so at fixed variances
                kernel = moments.kernel / self.model.family.dispersion(self.space.psi(v))
                journal.record(stage, kernel - float(dual @ x) / 2, distance, x=x, v=v)
                if self.sweeper is not None and left > 1:
                    x = self.sweeper.sweep(x, self._psi(v))
                    moments = self.passes.working(x, self._psi(v))
        except NotPositive:
            raise separation.breakdown(self.model, self.null, moments.gram) from None
        return Reached(x, v, working, point, False, distance, size_information)

    def _variances(
        self, x: Floats, v: Floats, moments: Moments, tol: float, distance: float
    ) -> tuple[Working, WorkingPoint, float, bool]:
        """The update, as exact as the working model is; its length in standard errors; and whether it ended."""
        control = self.control
        working = Working(
            self.system,
            self.space,
            moments,
            x,
            self.nobs,
            control.profiled,
            control.variance_step == "newton",
        )
        if not len(v) or working.region.still(v).all():
            return working, working(v), 0.0, True
        if self.system.is_iterative:  # probes are dear, so one scoring step follows each pass
            point = working(v)
            target, length = propose(v, point, working.region, [])
            (after := working(target)).scoring = point.scoring
            return working, after, length, True
        near = max(min(distance, 10) * (1e-4 if self._dear_passes else 0.03), tol / 2)
        optimum = maximize(
            working, v, working.region, near, 4 if 10 < distance < np.inf and not self._dear_passes else 30
        )
        change = np.where(working.region.still(optimum.v), 0, optimum.v - v)
        moved = float(np.sqrt(abs(change @ optimum.point.scoring @ change)))
        return working, optimum.point, max(moved, optimum.distance), optimum.converged

    def _length(self, step: Floats, point: WorkingPoint) -> float:
        """In standard errors: the largest over the coefficients, or the typical one over all of x."""
        own = np.abs(step[self.model.m :]) / np.sqrt(point.factored.joint.covariance.diagonal())
        typical = np.sqrt(abs(step @ point.moments.gram.times(step)) / max(len(step), 1))
        return max(float(own.max(initial=0)), float(typical))

    def _size(self, x: Floats, point: WorkingPoint) -> tuple[Floats, float, float]:
        psi = float(point.v[-1])
        score, information = self.passes.size_score(x, psi, point.factored.covariance())
        if self._secant is not None and psi != self._secant[0]:  # the other estimates follow psi, and flatten it
            slope = (self._secant[1] - score) / (psi - self._secant[0])
            information *= np.clip(slope / information, 0.15, 3) if slope > 0 else 0.5
        self._secant = psi, score
        low, high = Region(self.space).reach(point.v, np.full(len(point.v), information**-0.5))
        v = np.append(point.v[:-1], np.clip(psi + score / information, low[-1], high[-1]))
        return v, abs(v[-1] - psi) * np.sqrt(information), information

    def _advance(
        self, x: Floats, step: Floats, moments: Moments, before: float, psi: float
    ) -> tuple[Floats, Moments, float] | None:
        """Halves the step until the penalised criterion does not fall. Also gives the share of it that was taken."""
        share = 1.0
        for _ in range(30):
            trial = self.passes.working(x + step, psi, before)
            if trial.is_finite and is_safe(moments, step, trial.earlier):
                return x + step, trial, share
            wild = not trial.earlier > moments.kernel - 1e3 * abs(moments.score @ step)
            cut = 8 if wild and self.model.family.link.name == "log" else 2
            step, share = step / cut, share / cut
        return None
