"""Chains of draws from the effects given the data. Each gives z, in the frame of the Laplace approximation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.covariance.prior import DensePrior
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.mcmc.whitening import Frame
from bigglmm.estimators.sites.mode import Normal, times
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.terms import Cells, Normals
from bigglmm.kernels import samplers as kernels
from bigglmm.linalg.dense import cholesky, invert
from bigglmm.runtime import Executor

GIBBS_TRIALS = 20_000
"""The most trials for which the latent-variable Gibbs sampler is SAEM's default; it also wants few a site."""
_GIBBS_TRIALS_A_SITE, _GIBBS_SWEEPS = 10, 4
_WARM_UP = {"laplace": 40, "zhang": 500, "gibbs": 30}


class State(NamedTuple):
    """Where a chain is, and the leapfrog steps that it has found it needs."""

    z: Floats
    steps: int = 2


def _hamiltonian(frame: Frame, state: State, n: int, rng: np.random.Generator, _: None) -> tuple[Floats, float]:
    draws, root = rng.normal(size=(n, frame.size)), frame.root
    noise = rng.uniform(0.8, 1.3, n) * np.pi / 2, rng.exponential(size=(n, frame.count))
    band = np.ascontiguousarray(root.values), root.firsts, root.lengths
    shared = frame.table, frame.shape, *band, np.ascontiguousarray(frame.J), frame.site, frame.site_groups, frame.groups
    return draws, kernels.hamiltonian(state.z.copy(), *shared, state.steps, *noise, draws)


def _zhang(frame: Frame, state: State, n: int, rng: np.random.Generator, Q: Floats) -> tuple[Floats, float]:
    draws, b = rng.normal(size=(n, frame.size)), frame.effects(state.z[:, None])[1][:, 0].copy()
    rate = kernels.single_site(
        b, frame.mode, frame.table, frame.shape[:, 0].copy(), Q, rng.exponential(size=draws.shape), draws
    )
    return frame.whiten(frame.beta[:, None], draws.T).T, rate


@dataclass(frozen=True, eq=False)
class _Latent:
    """The probit model with a normal latent value for every trial (Albert and Chib, 1993)."""

    unit: Ints
    sign: Floats
    X: Floats
    offset: Floats
    site: Ints
    C: Floats
    root: Floats
    F: Floats
    outer: Floats

    @classmethod
    def of(cls, normal: Normal) -> _Latent:
        problem, terms = normal.problem, normal.problem.terms
        assert isinstance(terms, Cells)
        counts = np.rint(np.column_stack([terms.total, terms.weight - terms.total])).astype(int).ravel()
        unit, sign = (
            np.repeat(np.arange(len(counts)) // 2, counts),
            np.repeat(np.resize([1.0, -1.0], len(counts)), counts),
        )
        # Given the latent values the model is linear, with a unit of information from each trial.
        linear = Normals(np.zeros(len(terms.weight)), terms.weight)
        given = Normal.at(replace(problem, terms=linear), normal.prior, normal.psi, normal.beta, normal.b)
        outer = cholesky(invert(given.information)[0], 0) if problem.reml else np.zeros((len(normal.beta), 0))
        root = cholesky(given.C) if given.C.ndim == 2 else np.sqrt(given.C)
        return cls(
            unit, sign, problem.X, problem.eta(normal.beta, 0 * normal.b), problem.site, given.C, root, given.F, outer
        )


def _gibbs(frame: Frame, state: State, n: int, rng: np.random.Generator, latent: _Latent) -> tuple[Floats, float]:
    from scipy.special import log_ndtr, ndtri_exp

    beta, b = (part[:, 0] for part in frame.effects(state.z[:, None]))
    move, kept = beta - frame.beta, []
    for sweep in range(1, n * _GIBBS_SWEEPS + 1):
        eta = (latent.offset + latent.X @ move + b[latent.site])[latent.unit]
        values = eta - latent.sign * ndtri_exp(log_ndtr(latent.sign * eta) - rng.exponential(size=len(eta)))
        sums = totals(latent.unit, values - latent.offset[latent.unit], len(latent.offset))
        by_site = totals(latent.site, sums, len(b))
        score = latent.X.T @ sums - latent.F.T @ by_site
        move = latent.outer @ (latent.outer.T @ score + rng.normal(size=latent.outer.shape[1]))
        b = times(latent.C, by_site) - latent.F @ move + times(latent.root, rng.normal(size=len(b)))
        if not sweep % _GIBBS_SWEEPS:
            kept.append(np.append(frame.beta + move, b))
    return frame.whiten(*np.split(np.array(kept).T, [len(move)])).T, 1.0


_SAMPLERS: dict[str, Callable[..., tuple[Floats, float]]] = {"laplace": _hamiltonian, "zhang": _zhang, "gibbs": _gibbs}


def _chain(
    item: tuple[list[int], State | None], name: str, frame: Frame, extra: _Latent | None, n: int
) -> tuple[Floats, float, State]:
    rng, state, sampler = np.random.default_rng(item[0]), item[1], _SAMPLERS[name]
    warm = _WARM_UP[name] if state is None else max(_WARM_UP[name] // 4, 10)
    state = state or State(1.3 * rng.normal(size=frame.size))  # spread out, so that R-hat can tell
    for _ in range(7):
        draws, rate = sampler(frame, state, warm, rng, extra)
        slow = name == "laplace" and rate < (0.9 if frame.count > 1 else 0.7) and state.steps < 64
        state = State(draws[-1].copy(), state.steps * (1 + slow))
        if not slow:
            break
    draws, rate = sampler(frame, state, n, rng, extra)
    return draws, rate, State(draws[-1].copy(), state.steps)


def choose_sampler(problem: SiteProblem, asked: str | None, prefer_gibbs: bool = False) -> str:
    family, terms = problem.space.family, problem.terms
    if problem.joint is not None:
        if asked not in (None, "laplace"):
            raise BigGLMMError(f"The {asked} sampler takes one random term, and this model has more. Use 'laplace'.")
        return "laplace"
    probit = family.has_latent_normal  # which draws the same latent normals
    latent = probit and isinstance(terms, Cells) and not (np.append(terms.total, terms.weight) % 1).any()
    trials = problem.counts[1].sum()
    if asked == "gibbs" and not (latent and trials <= 100 * GIBBS_TRIALS):
        raise BigGLMMError(
            f"The gibbs sampler is for probit models of at most {100 * GIBBS_TRIALS:,} trials. Use 'laplace'."
        )
    if asked == "zhang" and (problem.reml or problem.structure.intrinsic or problem.structure.setting.centred):
        raise BigGLMMError(
            "The zhang sampler needs a proper prior, which REML and intrinsic terms lack. Use 'laplace'."
        )
    few = latent and trials <= min(GIBBS_TRIALS, _GIBBS_TRIALS_A_SITE * np.count_nonzero(problem.counts[1]))
    return asked or ("gibbs" if prefer_gibbs and few else "laplace")


class Chains:
    """Each call goes on from where the last ended. A chain's seed is its own, so workers make no difference."""

    def __init__(self, sampler: str, count: int, seed: int, executor: Executor) -> None:
        self.sampler, self._seed, self._executor = sampler, seed, executor
        self._states: list[State | None] = [None] * count
        self._round, self.acceptance = 0, np.nan

    def __len__(self) -> int:
        return len(self._states)

    def run(self, normal: Normal, frame: Frame, n: int) -> Floats:
        """(elements of z, chains times n), chain after chain."""
        extra: _Latent | Floats | None = _Latent.of(normal) if self.sampler == "gibbs" else None
        if self.sampler == "zhang":
            assert isinstance(normal.prior, DensePrior)
            D = normal.prior.covariance
            extra = invert(D + 1e-10 * np.diag(D.diagonal()))[0] if D.ndim == 2 else 1 / D[:, None]
        self._round += 1
        items = [([self._seed, self._round, chain], state) for chain, state in enumerate(self._states)]
        passes = self._executor.passes
        draws, rates, states = zip(*self._executor.map(_chain, items, self.sampler, frame, extra, n), strict=True)
        self._executor.passes = passes  # no row was read
        self._states, self.acceptance = list(states), float(np.mean(rates))
        return np.ascontiguousarray(np.vstack(draws).T)
