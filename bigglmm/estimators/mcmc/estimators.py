"""Maximum likelihood for the small problem by Monte Carlo: MCEMG, SAEM and simulated likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.estimators.mcmc import importance
from bigglmm.estimators.mcmc.draws import mixing, poor_mixing
from bigglmm.estimators.mcmc.importance import BATCHES, LEAST_WEIGHTS
from bigglmm.estimators.mcmc.samplers import Chains, choose_sampler
from bigglmm.estimators.mcmc.whitening import Frame
from bigglmm.estimators.sites.likelihood import SiteLikelihood, SitePoint
from bigglmm.estimators.sites.mode import Normal, find_mode
from bigglmm.estimators.sites.problem import SiteFit, SiteProblem
from bigglmm.findings import Finding
from bigglmm.findings.convergence import FewImportanceWeights, MonteCarloError, MonteCarloNotConverged, PoorMixing
from bigglmm.linalg.dense import make_positive
from bigglmm.optimize.newton import Known, Optimum, maximize, propose
from bigglmm.runtime import Executor
from bigglmm.system.records import MonteCarloAccuracy

CHAINS = 4
_GOAL = 0.03  # the Monte Carlo error that is aimed at, in standard errors
_TOLERABLE = 0.25
_NUMBERS = 2e7  # in all the draws that are held at once
_AVERAGED = 20  # iterations of SAEM with a falling step


class MonteCarlo:
    def __init__(
        self,
        problem: SiteProblem,
        method: str,
        control: Control,
        seed: int,
        executor: Executor,
        report: Callable[[float, float], None],
    ) -> None:
        self.problem, self.method, self.control, self.seed, self._report = problem, method, control, seed, report
        self._executor, self._near = executor, find_mode(problem, problem.start)
        sampler = choose_sampler(problem, control.sampler, prefer_gibbs=method == "saem")
        self.chains = Chains(sampler, control.chains or CHAINS, seed, executor)
        # More sites average their errors, so each needs fewer draws.
        self._most = max(int(_NUMBERS / problem.q), 640)
        self.draws = control.draws or int(np.clip(4e6 / problem.q, 640, 4000))
        self._notes: list[Finding] = []

    def _mode(self, z: Floats) -> Normal:
        self._near = find_mode(self.problem, z, self._near)
        return self._near

    def _sample(self, normal: Normal, n: int, chains: Chains | None = None) -> tuple[Frame, Floats]:
        frame, chains = Frame.of(normal), chains or self.chains
        return frame, chains.run(normal, frame, BATCHES * -(-n // (BATCHES * len(chains))))

    def _expectation(self, z: Floats, n: int) -> SitePoint:
        """An E-step: the point's gradient is the mean score of the complete data."""
        normal = self._mode(z)
        return SitePoint(
            SiteLikelihood(self.problem, importance.from_chains(*self._sample(normal, n)), normal), z, normal
        )

    def _step(self, point: SitePoint, matrix: Floats) -> tuple[Floats, float, float]:
        """Where Newton's step leads, its length and its Monte Carlo error, both in standard errors."""
        region = self.problem.region
        target, distance = propose(point.z, Known(np.nan, point.gradient, matrix), region, [])
        inside = region.interior(point.z) | (target != point.z)
        noise = (point.gradients[:, 1:] - point.gradients[:, :1])[inside]
        error = np.sqrt(
            abs(np.sum(noise * np.linalg.solve(matrix[np.ix_(inside, inside)], noise))) / (BATCHES * (BATCHES - 1))
        )
        return target, distance, float(error)

    def _approach(self, z: Floats, n: int) -> tuple[Floats, Floats, int]:
        """Full steps with few draws, until they are lost in their noise. Also gives Louis's information there."""
        for used in range(1, self.control.max_iter + 1):
            point = self._expectation(z, n)
            target, distance, error = self._step(point, matrix := make_positive(point.information))
            if distance < 2 + 2 * error:
                target, distance, error = self._step(point, matrix := _blend(point))
            self._report(point.value, distance)
            z = target
            if distance < 0.2 + 2 * error or used >= 60:
                break
        return z, matrix, self.control.max_iter - used

    def _settle(self, z: Floats, left: int) -> tuple[SitePoint, Floats, float, bool]:
        """Stops once a step is within its Monte Carlo error, and takes more draws while that is above the goal."""
        for used in range(max(min(left, 15), 1)):
            point = self._expectation(z, self.draws)
            z, distance, error = self._step(point, _blend(point))
            self._report(point.value, distance)
            if error > _GOAL and self.control.draws is None and self.draws < min(self._most, 32000):
                self.draws = int(min(self.draws * np.clip((error / _GOAL) ** 2, 2, 8), self._most, 32000))
            elif distance < 0.05 + 3 * error:
                return point, z, error, used < left
        return point, z, error, False

    def mcemg(self, z: Floats) -> SiteFit:
        z, _, left = self._approach(z, max(self.draws // 4, 1))
        return self._finish(*self._settle(z, left))

    def saem(self, z: Floats) -> SiteFit:
        """The running mean of the E-steps' quadratics is maximised exactly, so a step is 1 / k of Newton's."""
        n = max(self.draws // 8, 1)
        z, matrix, left = self._approach(z, n)
        for k in range(1, min(_AVERAGED, left) + 1):
            target, distance, _ = self._step(point := self._expectation(z, n), matrix)
            self._report(point.value, distance)
            z = z + (target - z) / k
        point, last, error, done = self._settle(z, left - _AVERAGED)
        if np.array_equal(point.z, z):  # the last E-step counts for its share of the draws
            share = self.draws / (self.draws + n * _AVERAGED)
            edge = self.problem.space.on_boundary(last[self.problem.p :]).any()
            last, error = last if edge else z + share * (last - z), error * np.sqrt(share)
        return self._finish(point, last, error, done)

    def _proposals(self, normal: Normal, size: int) -> importance.Weighted:
        """Draw from Laplace's approximation. Several terms share a weight, so their proposal is first adapted."""
        weighted = importance.from_laplace(Frame.of(normal), size, np.random.default_rng([self.seed, 0]))
        if self.problem.joint is None:
            return weighted
        return importance.adapted(weighted, normal, np.random.default_rng([self.seed, 0, size]))

    def _weighted(self, normal: Normal) -> tuple[importance.Weighted, float]:
        frame = Frame.of(normal)
        n = self.control.draws if self.method == "sml" else None
        most = min(self._most, 64000)
        size = n or (4000 if frame.count < frame.size else 512)
        while True:
            weighted = self._proposals(normal, min(size, n or most))
            effective = weighted.effective_size(normal)
            if n or size >= most or effective < 5 or effective >= min(2000, size / 4):
                return weighted, effective
            size *= 4

    def _maximize(self, weighted: importance.Weighted, z: Floats) -> tuple[Optimum[SitePoint], float]:
        """Give the maximum of the likelihood that some weighted draws simulate, and its Monte Carlo error."""

        def report(_: Floats, point: SitePoint, distance: float) -> None:
            self._report(point.value, distance)

        likelihood = SiteLikelihood(self.problem, weighted, self._near)
        tol = 1e-3 if self.problem.joint is None else _GOAL / 5
        best = maximize(likelihood, z, self.problem.region, tol, min(self.control.max_iter, 60), report)
        return best, self._step(best.point, _blend(best.point))[2]

    def sml(self, z: Floats) -> SiteFit:
        """Maximise the likelihood that one set of weighted draws gives."""
        normal = self._mode(z)
        if self.problem.joint is None or self.control.draws:
            weighted = self._weighted(normal)[0]
            best, error = self._maximize(weighted, z)
            return self._finish(best.point, best.v, error, best.converged, weighted)

        # Several terms make every value dear, so the draws start few, and grow only as far as their error asks.
        size, most = min(1000, self._most), min(self._most, 64000)
        while True:
            weighted = self._proposals(normal, size)
            best, error = self._maximize(weighted, z)
            z, normal = best.v, self._mode(best.v)
            effective = weighted.effective_size(normal)
            if size >= most or (error <= _GOAL and effective >= LEAST_WEIGHTS):
                return self._finish(best.point, z, error, best.converged, weighted)
            size = int(min(size * np.clip(1.5 * (error / _GOAL) ** 2, 2, 4), most))

    def _finish(self, point: SitePoint, z: Floats, error: float, done: bool, weighted: Any = None) -> SiteFit:
        problem, notes, normal = self.problem, self._notes, self._mode(z)
        covariance, spread = point.covariances()
        weighted = weighted or self._weighted(normal)[0]
        correction, effective = weighted(normal), weighted.effective_size(normal)
        llf = normal.value + correction[0]
        if effective < LEAST_WEIGHTS:
            failed = self.method == "sml"
            notes.append(FewImportanceWeights(effective, LEAST_WEIGHTS, is_fatal=failed))
            llf, done = np.nan, done and not failed
        elif not done or error > _TOLERABLE:
            notes.append(MonteCarloNotConverged(error))
        chains, size = self.chains, min(self.draws, 8000) if self.method != "sml" else min(2000, self._most)
        if problem.reml:  # beta is integrated out, so its estimate and covariance are its posterior's
            frame, Z = self._sample(normal, self.draws)
            notes += poor_mixing(*mixing(Z.T.reshape(len(chains), -1, len(Z))), chains.sampler)
            betas = frame.effects(Z)[0]
            covariance, chains = np.atleast_2d(np.cov(betas)), Chains("laplace", len(chains), self.seed, self._executor)
            normal = find_mode(replace(problem, reml=False), np.append(betas.mean(1), z), normal)
        frame, Z = self._sample(normal, size, chains)
        b = frame.effects(Z)[1]
        ess, rhat = mixing(b.T.reshape(len(chains), -1, len(b)))
        notes += poor_mixing(ess, rhat, chains.sampler)
        mixed = not any(note.is_a(PoorMixing) for note in notes)
        notes.append(MonteCarloError(error, self.chains.sampler, float(ess.min()), float(rhat.max())))
        covered = problem.covers(normal.beta, b)
        converged = bool(done and mixed and error <= _TOLERABLE)
        return SiteFit(
            normal.beta,
            z[problem.p :],
            covariance,
            spread,
            frame.mode,
            llf,
            converged,
            covered,
            b.mean(1) - frame.mode,
            b,
            notes,
            llf_se=importance.error_of(correction),
            monte_carlo=MonteCarloAccuracy(error, effective),
        )


def _blend(point: SitePoint) -> Floats:
    """Louis's information to step by, kept from falling far below the scoring matrix."""
    root = np.linalg.cholesky(make_positive(point.information))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, point.observed).T))
    return (root @ vectors * np.maximum(np.abs(values), 0.05)) @ (root @ vectors).T
