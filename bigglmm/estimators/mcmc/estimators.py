"""Maximum likelihood for the small problem by Monte Carlo: MCEMG, SAEM and simulated likelihood.

Steps and Monte Carlo errors are in standard errors of the estimates.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.estimators.catalog import MCEMG, SAEM, SML
from bigglmm.estimators.mcmc import importance
from bigglmm.estimators.mcmc.draws import mixing, poor_mixing
from bigglmm.estimators.mcmc.importance import BATCHES, MIN_WEIGHTS, WeightedDraws
from bigglmm.estimators.mcmc.samplers import Chains, choose_sampler
from bigglmm.estimators.mcmc.whitening import Whitening
from bigglmm.estimators.sites.deterministic import ReportIteration
from bigglmm.estimators.sites.likelihood import SitePoint, WarmStartedSiteLikelihood
from bigglmm.estimators.sites.mode import NormalApproximation, find_mode
from bigglmm.estimators.sites.problem import SiteFit, SiteProblem
from bigglmm.findings import Finding
from bigglmm.findings.convergence import FewImportanceWeights, MonteCarloError, MonteCarloNotConverged
from bigglmm.linalg.dense import make_positive
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.optimize.protocols import Quadratic
from bigglmm.optimize.steps import propose
from bigglmm.runtime import Executor
from bigglmm.system.method import Method
from bigglmm.system.records import MonteCarloAccuracy

CHAINS = 4
"""The number of chains, unless the user gives one."""

_GOAL = 0.03  # the Monte Carlo error that is aimed at
_TOLERABLE = 0.25  # the largest Monte Carlo error of a fit that counts as converged
_MAX_NUMBERS = 2e7  # in all the draws that are in memory at once
_FIRST_NUMBERS = 4e6  # in the draws of an E-step, at first
_MIN_DRAWS = 640
_MAX_FIRST_DRAWS = 4000
_MAX_CHAIN_DRAWS = 32_000
_MAX_WEIGHTED_DRAWS = 64_000
_MAX_REPORTED_DRAWS = 8000
_MAX_STEPS = 60
_MAX_SETTLING_STEPS = 15
_AVERAGED_STEPS = 20  # of SAEM, with a falling step
_MIN_INFORMATION = 0.05  # of the scoring matrix, in any direction


class _NoisyStep(NamedTuple):
    """Where Newton's step leads, its length, and its Monte Carlo error."""

    target: Floats
    distance: float
    error: float


class _Estimated(NamedTuple):
    """The estimates, with their Monte Carlo error and the last point that was evaluated on the way to them."""

    parameters: Floats
    point: SitePoint
    error: float
    converged: bool
    weighted: WeightedDraws | None = None
    """The draws that gave the likelihood, if it was maximised on a single set."""


def _noisy_step(point: SitePoint, information: Floats) -> _NoisyStep:
    """Return Newton's step from a point. The batches' versions of the gradient give its error."""
    region = point.problem.region
    target, distance = propose(point.parameters, Quadratic(np.nan, point.gradient, information), region)
    moves = region.interior(point.parameters) | (target != point.parameters)
    # Column 0 is the gradient from all the draws, and each later column is one batch's version of it.
    noise = (point.gradients[:, 1:] - point.gradients[:, :1])[moves]
    squares = abs(np.sum(noise * np.linalg.solve(information[np.ix_(moves, moves)], noise)))
    return _NoisyStep(target, distance, float(np.sqrt(squares / (BATCHES * (BATCHES - 1)))))


def _safe_information(point: SitePoint) -> Floats:
    """Return Louis's information, made positive definite so that Newton's method can step by it.

    Its eigenvalues relative to the scoring matrix lose their signs, and are raised to `_MIN_INFORMATION` at least.
    """
    root = np.linalg.cholesky(make_positive(point.information))
    shares, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, point.observed_information).T))
    directions = root @ vectors
    return (directions * np.maximum(np.abs(shares), _MIN_INFORMATION)) @ directions.T


class MonteCarlo:
    """One run of a Monte Carlo method. It keeps its chains, its last mode, and the draws that it has found it needs."""

    def __init__(
        self,
        problem: SiteProblem,
        method: Method,
        control: Control,
        seed: int,
        executor: Executor,
        report: ReportIteration,
    ) -> None:
        self._problem = problem
        self._method = method
        self._control = control
        self._seed = seed
        self._executor = executor
        self._report = report
        self._last_mode = find_mode(problem, problem.start)
        sampler = choose_sampler(problem, control.sampler, prefer_gibbs=method == SAEM)
        self._chains = Chains(sampler, control.chains or CHAINS, seed, executor)
        # More sites average their errors, so each needs fewer draws.
        self._max_draws = max(int(_MAX_NUMBERS / problem.n_sites), _MIN_DRAWS)
        self._n_draws = control.draws or int(np.clip(_FIRST_NUMBERS / problem.n_sites, _MIN_DRAWS, _MAX_FIRST_DRAWS))

    def fit(self, start: Floats) -> SiteFit:
        """Return the fit from some parameters."""
        estimate = {MCEMG: self._mcemg, SAEM: self._saem, SML: self._sml}[self._method]
        return self._completed(estimate(start))

    def _mode(self, parameters: Floats) -> NormalApproximation:
        """Return the normal approximation at the mode for some parameters, and keep it as the next search's start."""
        self._last_mode = find_mode(self._problem, parameters, self._last_mode)
        return self._last_mode

    def _sample(self, normal: NormalApproximation, n_draws: int, chains: Chains) -> tuple[Whitening, Floats]:
        """Return the map from the whitened effects z to the effects, and at least `n_draws` draws of z as columns.

        Every chain gives a multiple of the number of batches.
        """
        whitening = Whitening.of(normal)
        draws_a_chain = BATCHES * math.ceil(n_draws / (BATCHES * len(chains)))
        return whitening, chains.run(normal, whitening, draws_a_chain)

    def _e_step(self, parameters: Floats, n_draws: int) -> SitePoint:
        """Return a point whose gradient is the mean score of the complete data."""
        normal = self._mode(parameters)
        return SitePoint(parameters, normal, importance.from_chains(*self._sample(normal, n_draws, self._chains)))

    def _approach(self, parameters: Floats, n_draws: int) -> tuple[Floats, Floats, int]:
        """Take full steps with few draws, until they are lost in their noise.

        Returns the parameters, the information there, and the iterations that are left.
        """
        for iteration in range(1, min(self._control.max_iter, _MAX_STEPS) + 1):  # noqa: B007
            point = self._e_step(parameters, n_draws)
            information = make_positive(point.information)
            step = _noisy_step(point, information)
            if step.distance < 2 + 2 * step.error:  # near enough for Louis's information to be worth its cost
                information = _safe_information(point)
                step = _noisy_step(point, information)
            self._report(parameters, point, step.distance)
            parameters = step.target
            if step.distance < 0.2 + 2 * step.error:
                break
        return parameters, information, self._control.max_iter - iteration

    def _settle(self, parameters: Floats, iterations_left: int) -> _Estimated:
        """Take the last Newton steps, until one is within its Monte Carlo error, and return the estimates.

        While that error is above the goal the draws are multiplied, unless the user gave their number.
        """
        max_draws = min(self._max_draws, _MAX_CHAIN_DRAWS)
        for iteration in range(max(min(iterations_left, _MAX_SETTLING_STEPS), 1)):
            point = self._e_step(parameters, self._n_draws)
            parameters, distance, error = _noisy_step(point, _safe_information(point))
            self._report(point.parameters, point, distance)
            if error > _GOAL and self._control.draws is None and self._n_draws < max_draws:
                self._n_draws = int(min(self._n_draws * np.clip((error / _GOAL) ** 2, 2, 8), max_draws))
            elif distance < 0.05 + 3 * error:
                return _Estimated(parameters, point, error, converged=iteration < iterations_left)
        return _Estimated(parameters, point, error, converged=False)

    def _mcemg(self, start: Floats) -> _Estimated:
        """Take a Newton step after each E-step (Zhang, 2002)."""
        parameters, _, iterations_left = self._approach(start, max(self._n_draws // 4, 1))
        return self._settle(parameters, iterations_left)

    def _saem(self, start: Floats) -> _Estimated:
        """Maximise the running mean of the E-steps' quadratics exactly, so that step k is 1 / k of Newton's."""
        n_draws = max(self._n_draws // 8, 1)
        averaged, information, iterations_left = self._approach(start, n_draws)
        for k in range(1, min(_AVERAGED_STEPS, iterations_left) + 1):
            point = self._e_step(averaged, n_draws)
            step = _noisy_step(point, information)
            self._report(averaged, point, step.distance)
            averaged = averaged + (step.target - averaged) / k
        final = self._settle(averaged, iterations_left - _AVERAGED_STEPS)
        # If the last stage took more than one E-step, it has left the average behind and its answer stands.
        if not np.array_equal(final.point.parameters, averaged):
            return final
        # One E-step was enough, so it counts only for its share of all the draws.
        share = self._n_draws / (self._n_draws + n_draws * _AVERAGED_STEPS)
        parameters = final.parameters
        if not self._problem.space.on_boundary(parameters[self._problem.n_beta :]).any():
            parameters = averaged + share * (parameters - averaged)
        return final._replace(parameters=parameters, error=final.error * np.sqrt(share))

    def _proposals(self, normal: NormalApproximation, n_draws: int) -> WeightedDraws:
        """Draw from Laplace's approximation. Several terms share a weight, so their proposal is first adapted."""
        weighted = importance.from_laplace(Whitening.of(normal), n_draws, np.random.default_rng([self._seed, 0]))
        if self._problem.joint is None:
            return weighted
        return importance.adapted(weighted, normal, np.random.default_rng([self._seed, 0, n_draws]))

    def _enough_proposals(self, normal: NormalApproximation) -> WeightedDraws:
        """Return weighted draws for the likelihood: as many as the user gave for SML, or else as many as are of use.

        Their number is quadrupled until their effective size is enough, or is too small for more to help, or until the
        limit is reached.
        """
        if self._method == SML and self._control.draws:
            return self._proposals(normal, self._control.draws)
        whitening = Whitening.of(normal)
        max_draws = min(self._max_draws, _MAX_WEIGHTED_DRAWS)
        n_draws = _MAX_FIRST_DRAWS if whitening.n_groups < whitening.size else 512  # stratified draws need be few
        while True:
            weighted = self._proposals(normal, min(n_draws, max_draws))
            effective_size = weighted.effective_size(normal)
            is_hopeless = effective_size < 5
            if n_draws >= max_draws or is_hopeless or effective_size >= min(2000, n_draws / 4):
                return weighted
            n_draws *= 4

    def _maximize(self, weighted: WeightedDraws, start: Floats) -> _Estimated:
        """Return the maximum of the likelihood that some weighted draws simulate."""
        problem = self._problem
        likelihood = WarmStartedSiteLikelihood(problem, weighted, self._last_mode)
        settings = NewtonSettings(1e-3 if problem.joint is None else _GOAL / 5, min(self._control.max_iter, _MAX_STEPS))
        best = maximize(likelihood, start, problem.region, settings, self._report)
        error = _noisy_step(best.point, _safe_information(best.point)).error
        return _Estimated(best.parameters, best.point, error, best.converged, weighted)

    def _sml(self, start: Floats) -> _Estimated:
        """Maximise the likelihood that one set of weighted draws gives."""
        normal = self._mode(start)
        if self._problem.joint is None or self._control.draws:
            return self._maximize(self._enough_proposals(normal), start)
        # Several terms make every value expensive, so the draws start few, and grow only as far as their error asks.
        max_draws = min(self._max_draws, _MAX_WEIGHTED_DRAWS)
        n_draws = min(1000, max_draws)
        while True:
            weighted = self._proposals(normal, n_draws)
            estimated = self._maximize(weighted, start)
            start = estimated.parameters
            normal = self._mode(start)
            if n_draws >= max_draws or (estimated.error <= _GOAL and weighted.effective_size(normal) >= MIN_WEIGHTS):
                return estimated
            n_draws = int(min(n_draws * np.clip(1.5 * (estimated.error / _GOAL) ** 2, 2, 4), max_draws))

    def _posterior_of_beta(
        self, normal: NormalApproximation, theta: Floats
    ) -> tuple[NormalApproximation, Floats, list[Finding]]:
        """Under REML, return the mode at beta's posterior mean, beta's posterior covariance, and any note on mixing."""
        whitening, Z = self._sample(normal, self._n_draws, self._chains)
        notes = poor_mixing(*mixing(Z.T.reshape(len(self._chains), -1, len(Z))), self._chains.sampler)
        betas, _ = whitening.effects(Z)
        at_mean = find_mode(replace(self._problem, reml=False), np.append(betas.mean(1), theta), normal)
        return at_mean, np.atleast_2d(np.cov(betas)), notes

    def _completed(self, estimated: _Estimated) -> SiteFit:
        """Add the covariances, the log-likelihood from weighted draws, and draws of the effects at the estimates."""
        problem, error, converged = self._problem, estimated.error, estimated.converged
        theta = estimated.parameters[problem.n_beta :]
        normal = self._mode(estimated.parameters)
        cov_beta, cov_theta = estimated.point.covariances()

        # The log-likelihood is Laplace's plus the weighted draws' correction, unless too few of them carry weight.
        weighted = estimated.weighted or self._enough_proposals(normal)
        correction = weighted(normal)
        effective_size = weighted.effective_size(normal)
        llf = normal.value + correction[0]
        notes: list[Finding] = []
        if effective_size < MIN_WEIGHTS:
            notes.append(FewImportanceWeights(effective_size, MIN_WEIGHTS, is_fatal=self._method == SML))
            llf = np.nan
            converged = converged and self._method != SML
        elif not converged or error > _TOLERABLE:
            notes.append(MonteCarloNotConverged(error))

        # The effects are drawn at the estimates. Under REML they are drawn given beta's posterior mean.
        chains = self._chains
        mixing_notes: list[Finding] = []
        if problem.reml:
            normal, cov_beta, mixing_notes = self._posterior_of_beta(normal, theta)
            chains = Chains("laplace", len(chains), self._seed, self._executor)
        n_draws = min(2000, self._max_draws) if self._method == SML else min(self._n_draws, _MAX_REPORTED_DRAWS)
        whitening, Z = self._sample(normal, n_draws, chains)
        _, b = whitening.effects(Z)
        ess, rhat = mixing(b.T.reshape(len(chains), -1, len(b)))
        mixing_notes += poor_mixing(ess, rhat, chains.sampler)
        accuracy = MonteCarloError(error, self._chains.sampler, float(ess.min()), float(rhat.max()))
        return SiteFit(
            beta=normal.beta,
            theta=theta,
            cov_beta=cov_beta,
            cov_theta=cov_theta,
            mode=whitening.mode,
            llf=llf,
            converged=bool(converged and not mixing_notes and error <= _TOLERABLE),
            is_covered=problem.covers(normal.beta, b),
            shift=b.mean(1) - whitening.mode,
            draws=b,
            notes=[*notes, *mixing_notes, accuracy],
            llf_se=importance.standard_error(correction),
            monte_carlo=MonteCarloAccuracy(error, effective_size),
        )
