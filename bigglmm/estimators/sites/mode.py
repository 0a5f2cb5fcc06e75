"""The mode of a small problem's effects, and the normal distribution that matches it there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.sites.joint import JointPrior
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.linalg.dense import invert
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.line_search import backtrack
from bigglmm.system.blocks import diagonal_update

Matrix = Any
"""Over the sites: a dense array, a vector that stands for a diagonal, or one of the operators of `joint`."""


def times(matrix: Matrix, v: Floats) -> Floats:
    """For a matrix that may be its diagonal alone."""
    return matrix @ v if matrix.ndim == 2 else matrix * v if v.ndim == 1 else matrix[:, None] * v


def diagonal(matrix: Matrix) -> Floats:
    return matrix.diagonal() if matrix.ndim == 2 else matrix


@dataclass(frozen=True, eq=False)
class Normal:
    """At beta and b: the units' derivatives l, the sites' curvature K, C = (D^-1 + K)^-1 and G = (D + K^-1)^-1."""

    problem: SiteProblem
    prior: DensePrior | JointPrior
    psi: Floats
    beta: Floats
    b: Floats
    eta: Floats
    l: Series  # noqa: E741
    K: Floats
    C: Matrix
    G: Matrix
    logdet: float

    @classmethod
    def at(cls, problem: SiteProblem, prior: DensePrior | JointPrior, psi: Floats, beta: Floats, b: Floats) -> Normal:
        eta = problem.eta(beta, b)
        series = problem.terms.derivatives(eta, psi, 4)
        curvature = -problem.by_site(series[2])
        if not np.isfinite(series[0].sum() + curvature.sum()):
            raise NotPositive
        if isinstance(prior, JointPrior):
            K = np.maximum(curvature, 1e-12)
            return cls(problem, prior, psi, beta, b, eta, series, K, *prior.update(K))
        D = prior.covariance
        K = np.maximum(curvature, 1e-12 / np.maximum(diagonal(D), 1))
        update = (
            diagonal_update(D, K) if D.ndim == 2 else (D / (1 + D * K), K / (1 + D * K), float(np.log1p(D * K).sum()))
        )
        return cls(problem, prior, psi, beta, b, eta, series, K, *update)

    @cached_property
    def cross(self) -> Floats:
        return -self.problem.by_site(self.problem.X * self.l[2][:, None])

    @cached_property
    def F(self) -> Floats:
        return times(self.C, self.cross)

    @cached_property
    def information(self) -> Floats:
        """On beta, with b integrated out. Its parts within and between sites are kept apart, so nothing cancels."""
        problem, means = self.problem, self.cross / self.K[:, None]
        within = problem.X - means[problem.site]
        return problem.information - within.T @ (within * self.l[2][:, None]) + means.T @ times(self.G, means)

    @cached_property
    def step(self) -> tuple[Floats, Floats, Floats]:
        """Newton's step in beta and in b, and the dual a = D^-1 b at its end."""
        problem, slope = self.problem, self.problem.by_site(self.l[1])
        target, move = self.b + slope / self.K, np.zeros(len(self.beta))
        if problem.reml:
            means = self.cross / self.K[:, None]
            score = problem.X.T @ self.l[1] + problem.held(self.beta)[1] - means.T @ (slope - times(self.G, target))
            move = invert(self.information)[0] @ score
            target = target - means @ move
        return move, times(self.C, self.K * target) - self.b, times(self.G, target)

    @property
    def a(self) -> Floats:
        return self.step[2]

    @property
    def effects(self) -> Floats:
        """The mode of the terms' effects. With one term, they are the sites' own."""
        if self.problem.joint is None:
            return self.b
        return self.C.of_effects(self.K * self.b + self.problem.by_site(self.l[1]))

    @cached_property
    def skew(self) -> Floats:
        """c, where C c is the distance from the mode to the mean, to second order."""
        return diagonal(self.C) * self.problem.by_site(self.l[3]) / 2

    @cached_property
    def value(self) -> float:
        """The Laplace log-likelihood."""
        problem = self.problem
        value = self.l[0].sum() + problem.held(self.beta)[0] + problem.terms.rest(self.psi)[0]
        # The last, tiny step is taken on the quadratic model.
        slope, step = problem.by_site(self.l[1]), self.step[1]
        value += step @ (slope - self.K * step / 2 + self.skew) - (self.a @ (self.b + step) + self.logdet) / 2
        if problem.reml:
            value += self.step[0] @ (problem.X.T @ self.l[1] + problem.held(self.beta)[1])
            value += (len(self.beta) * np.log(2 * np.pi) - invert(self.information)[1]) / 2
        return float(value)


def _kernel_after(normal: Normal, change: Floats, share: float) -> tuple[None, float]:
    with np.errstate(all="ignore"):
        return None, normal.problem.terms.derivatives(normal.eta + share * change, normal.psi, 0)[0].sum()


def find_mode(problem: SiteProblem, z: Floats, near: Normal | None = None) -> Normal:
    """At the parameters z, starting from the mode at others."""
    v, p = z[problem.p :], problem.p
    beta, b = (problem.beta0, problem.b0) if near is None else (near.beta, near.b)
    if p and near is not None:
        b = b - near.F @ (z[:p] - beta)
    prior, psi, before = problem.prior(v), problem.space.psi(v), np.inf
    normal = Normal.at(problem, prior, psi, z[:p] if p else beta, b)
    for _ in range(100):
        move, step, _ = normal.step
        change = problem.X @ move + step[problem.site]
        curvature = float(np.abs(normal.l[2]) @ change**2 + move @ problem.information @ move)
        length = np.sqrt(curvature / problem.q)
        if length < 1e-10 or before < 2 * length < 1e-6:
            return normal
        before, share = length, 1.0
        if length > 1e-4:  # a shorter step cannot overshoot
            kernel = partial(_kernel_after, normal, change)
            if (taken := backtrack(kernel, normal.l[0].sum(), float(normal.l[1] @ change), curvature)) is None:
                raise NotPositive
            share = taken[1]
        normal = Normal.at(problem, prior, psi, normal.beta + share * move, normal.b + share * step)
    raise NotPositive
