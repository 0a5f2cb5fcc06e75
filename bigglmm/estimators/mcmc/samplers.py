"""Chains of draws from the effects given the data. Each gives z, the coordinates of the Laplace approximation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from bigglmm.arrays import Floats, totals
from bigglmm.covariance.prior import DensePrior
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.mcmc.whitening import Whitening
from bigglmm.estimators.sites.mode import NormalApproximation, times
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.terms import CellDensity, NormalDensity
from bigglmm.kernels import samplers as kernels
from bigglmm.linalg.dense import cholesky, invert
from bigglmm.runtime import Executor

GIBBS_TRIALS = 20_000
"""The most trials for which the latent-variable Gibbs sampler is SAEM's default; it also wants few a site."""

_MAX_GIBBS_TRIALS = 100 * GIBBS_TRIALS
_GIBBS_TRIALS_A_SITE = 10
_GIBBS_SWEEPS = 4  # for each draw that is kept
_MAX_LEAPFROG_STEPS = 64
_MAX_WARM_UPS = 7  # enough to double the leapfrog steps up to their limit
_START_SD = 1.3  # chains start more widely than their target, so that R-hat can tell if they do not mix


class ChainState(NamedTuple):
    """Where a chain is, and the leapfrog steps that it has found it needs."""

    z: Floats
    n_leapfrog_steps: int = 2


class Sampler(Protocol):
    """The moves of a chain at one value of the parameters."""

    warm_up: int
    """The draws that a new chain discards."""
    whitening: Whitening

    def draw(self, state: ChainState, n_draws: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """Return draws of z in rows, and the share of the moves that were accepted."""

    def needs_shorter_steps(self, acceptance: float) -> bool:
        """Tell whether a warm-up with this acceptance is to be made again with twice the leapfrog steps."""


class _HamiltonianSampler:
    """Moves all sites at once, along about a quarter of an orbit of the Laplace approximation."""

    warm_up = 40

    def __init__(self, normal: NormalApproximation, whitening: Whitening) -> None:
        self.whitening = whitening

    def draw(self, state: ChainState, n_draws: int, rng: np.random.Generator) -> tuple[Floats, float]:
        whitening, root = self.whitening, self.whitening.root
        draws = rng.normal(size=(n_draws, whitening.size))  # the momenta, which the kernel overwrites with the draws
        angles = rng.uniform(0.8, 1.3, n_draws) * np.pi / 2  # the length of each path, where 2 pi is a whole orbit
        thresholds = rng.exponential(size=(n_draws, whitening.n_groups))
        acceptance = kernels.hamiltonian(
            state.z.copy(),
            whitening.table,
            whitening.shape,
            np.ascontiguousarray(root.values),
            root.firsts,
            root.lengths,
            np.ascontiguousarray(whitening.J),
            whitening.site,
            whitening.site_groups,
            whitening.groups,
            state.n_leapfrog_steps,
            angles,
            thresholds,
            draws,
        )
        return draws, acceptance

    def needs_shorter_steps(self, acceptance: float) -> bool:
        return acceptance < (0.9 if self.whitening.n_groups > 1 else 0.7)


class _SingleSiteSampler:
    """Proposes one site at a time from its conditional prior (Zhang, 2002)."""

    warm_up = 500

    def __init__(self, normal: NormalApproximation, whitening: Whitening) -> None:
        assert isinstance(normal.prior, DensePrior)
        self.whitening = whitening
        D = normal.prior.covariance
        self._precision = invert(D + 1e-10 * np.diag(D.diagonal()))[0] if D.ndim == 2 else 1 / D[:, None]

    def draw(self, state: ChainState, n_draws: int, rng: np.random.Generator) -> tuple[Floats, float]:
        whitening = self.whitening
        draws = rng.normal(size=(n_draws, whitening.size))  # the proposals' noise, overwritten with the draws of b
        thresholds = rng.exponential(size=draws.shape)
        _, b = whitening.effects(state.z[:, None])
        sd = whitening.shape[:, 0].copy()  # of each site's effect, in the Laplace approximation
        acceptance = kernels.single_site(
            b[:, 0].copy(), whitening.mode, whitening.table, sd, self._precision, thresholds, draws
        )
        return whitening.whiten(whitening.beta[:, None], draws.T).T, acceptance

    def needs_shorter_steps(self, acceptance: float) -> bool:
        return False


class _LatentNormalSampler:
    """Gibbs sampling of the probit model, with a normal latent value for every trial (Albert and Chib, 1993)."""

    warm_up = 30

    def __init__(self, normal: NormalApproximation, whitening: Whitening) -> None:
        problem, cells = normal.problem, normal.problem.density
        assert isinstance(cells, CellDensity)
        self.whitening = whitening
        # Each cell's successes and then its failures, which give every trial its cell and its latent value's sign.
        counts = np.rint(np.column_stack([cells.total, cells.weight - cells.total])).astype(int).ravel()
        self._cell = np.repeat(np.arange(len(counts)) // 2, counts)
        self._sign = np.repeat(np.resize([1.0, -1.0], len(counts)), counts)
        self._X = problem.X
        self._site = problem.site
        self._offset = problem.eta(normal.beta, 0 * normal.b)
        # Given the latent values the model is linear, with a unit of information from each trial.
        linear = replace(problem, density=NormalDensity(np.zeros(len(cells.weight)), cells.weight))
        given = NormalApproximation.at(linear, normal.prior, normal.psi, normal.beta, normal.b)
        self._C = given.C  # the effects' covariance, given the latent values and the coefficients
        self._F = given.F  # minus the derivative of the effects' mean in the coefficients
        self._root = cholesky(given.C) if given.C.ndim == 2 else np.sqrt(given.C)
        self._beta_root = cholesky(invert(given.information)[0], 0) if problem.reml else np.zeros((len(normal.beta), 0))

    def _sweep(self, beta_move: Floats, b: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw the latent values, and given those the coefficients' move from their mode, and the effects."""
        from scipy.special import log_ndtr, ndtri_exp

        eta = (self._offset + self._X @ beta_move + b[self._site])[self._cell]
        # Each latent value is normal about eta and has its trial's sign. It is drawn by inversion, in logarithms.
        latent = eta - self._sign * ndtri_exp(log_ndtr(self._sign * eta) - rng.exponential(size=len(eta)))
        by_cell = totals(self._cell, latent - self._offset[self._cell], len(self._offset))
        by_site = totals(self._site, by_cell, len(b))
        # The coefficients are drawn with the effects integrated out, and move only under REML. The effects follow.
        score = self._X.T @ by_cell - self._F.T @ by_site
        beta_move = self._beta_root @ (self._beta_root.T @ score + rng.normal(size=self._beta_root.shape[1]))
        b = times(self._C, by_site) - self._F @ beta_move + times(self._root, rng.normal(size=len(b)))
        return beta_move, b

    def draw(self, state: ChainState, n_draws: int, rng: np.random.Generator) -> tuple[Floats, float]:
        whitening = self.whitening
        beta, b = (column[:, 0] for column in whitening.effects(state.z[:, None]))
        beta_move = beta - whitening.beta
        draws = []
        for _ in range(n_draws):
            for _ in range(_GIBBS_SWEEPS):
                beta_move, b = self._sweep(beta_move, b, rng)
            draws.append(np.append(whitening.beta + beta_move, b))
        return whitening.whiten(*np.split(np.array(draws).T, [len(beta)])).T, 1.0

    def needs_shorter_steps(self, acceptance: float) -> bool:
        return False


_SAMPLERS: dict[str, Callable[[NormalApproximation, Whitening], Sampler]] = {
    "laplace": _HamiltonianSampler,
    "zhang": _SingleSiteSampler,
    "gibbs": _LatentNormalSampler,
}


def _run_chain(
    seed_and_state: tuple[list[int], ChainState | None], sampler: Sampler, n_draws: int
) -> tuple[Floats, float, ChainState]:
    """Warm a chain up, and return its draws in rows, their acceptance, and where it ends."""
    seed, state = seed_and_state
    rng = np.random.default_rng(seed)
    if state is None:
        n_discarded = sampler.warm_up
        state = ChainState(_START_SD * rng.normal(size=sampler.whitening.size))
    else:  # the parameters have moved only a little since its last draws
        n_discarded = max(sampler.warm_up // 4, 10)
    for _ in range(_MAX_WARM_UPS):
        draws, acceptance = sampler.draw(state, n_discarded, rng)
        state = state._replace(z=draws[-1].copy())
        if not sampler.needs_shorter_steps(acceptance) or state.n_leapfrog_steps >= _MAX_LEAPFROG_STEPS:
            break
        state = state._replace(n_leapfrog_steps=2 * state.n_leapfrog_steps)
    draws, acceptance = sampler.draw(state, n_draws, rng)
    return draws, acceptance, state._replace(z=draws[-1].copy())


def _has_latent_trials(problem: SiteProblem) -> bool:
    """Tell whether a problem is a probit model whose cells have whole numbers of successes and trials."""
    cells = problem.density
    if not problem.space.family.has_latent_normal or not isinstance(cells, CellDensity):
        return False
    return not (np.append(cells.total, cells.weight) % 1).any()


def choose_sampler(problem: SiteProblem, asked: str | None, prefer_gibbs: bool = False) -> str:
    """Return the name of the sampler that the user asked for, if it applies, or else of the default."""
    if problem.joint is not None:
        if asked not in (None, "laplace"):
            raise BigGLMMError(f"The {asked} sampler takes one random term, and this model has more. Use 'laplace'.")
        return "laplace"
    _, trials, _ = problem.counts
    is_latent = _has_latent_trials(problem)
    if asked == "gibbs" and not (is_latent and trials.sum() <= _MAX_GIBBS_TRIALS):
        raise BigGLMMError(
            f"The gibbs sampler is for probit models of at most {_MAX_GIBBS_TRIALS:,} trials. Use 'laplace'."
        )
    if asked == "zhang" and (problem.reml or problem.structure.intrinsic or problem.structure.setting.centred):
        raise BigGLMMError(
            "The zhang sampler needs a proper prior, which REML and intrinsic terms lack. Use 'laplace'."
        )
    has_few_trials = trials.sum() <= min(GIBBS_TRIALS, _GIBBS_TRIALS_A_SITE * np.count_nonzero(trials))
    return asked or ("gibbs" if prefer_gibbs and is_latent and has_few_trials else "laplace")


class Chains:
    """Chains that go on from where their last run ended. Each has its seed, so workers make no difference."""

    def __init__(self, sampler: str, n_chains: int, seed: int, executor: Executor) -> None:
        self.sampler = sampler
        self.acceptance = np.nan
        self._seed = seed
        self._executor = executor
        self._states: list[ChainState | None] = [None] * n_chains
        self._n_runs = 0

    def __len__(self) -> int:
        return len(self._states)

    def run(self, normal: NormalApproximation, whitening: Whitening, n_draws: int) -> Floats:
        """Return so many draws of z from each chain, as columns, chain after chain."""
        sampler = _SAMPLERS[self.sampler](normal, whitening)
        self._n_runs += 1
        items = [([self._seed, self._n_runs, chain], state) for chain, state in enumerate(self._states)]
        n_passes = self._executor.passes
        draws, acceptances, states = zip(*self._executor.map(_run_chain, items, sampler, n_draws), strict=True)
        self._executor.passes = n_passes  # no row was read
        self._states = list(states)
        self.acceptance = float(np.mean(acceptances))
        return np.ascontiguousarray(np.vstack(draws).T)
