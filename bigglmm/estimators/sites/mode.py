"""The mode of a small problem's effects, and the normal distribution that matches it there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Series
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.sites.joint import JointPrior
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.linalg.dense import invert
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.line_search import step_towards_mode
from bigglmm.optimize.mode import ModeTolerance, pirls
from bigglmm.system.blocks import diagonal_update

SiteMatrix = Any
"""A matrix over the sites: a dense array, a vector that stands for a diagonal, or one of the operators of `joint`."""

_TOLERANCE = ModeTolerance(tol=1e-10, noise=1e-6)  # fine enough for the likelihood to be differenced
_SAFE_STEP = 1e-4  # standard errors; a shorter step cannot overshoot
_MIN_CURVATURE = 1e-12


def times(matrix: SiteMatrix, vectors: Floats) -> Floats:
    """Multiply a vector or some columns by a matrix that may be its diagonal alone."""
    if matrix.ndim == 2:
        return matrix @ vectors
    return matrix * vectors if vectors.ndim == 1 else matrix[:, None] * vectors


def diagonal(matrix: SiteMatrix) -> Floats:
    """Return the diagonal of a matrix that may be its diagonal alone."""
    return matrix.diagonal() if matrix.ndim == 2 else matrix


class SiteStep(NamedTuple):
    """Newton's step in beta, which is 0 unless that is integrated out, and in b; with D^-1 b at its end."""

    beta: Floats
    b: Floats
    dual: Floats


@dataclass(eq=False)
class NormalApproximation:
    """The second-order expansion at beta and b, where the sites' effects have the prior covariance D."""

    problem: SiteProblem
    prior: DensePrior | JointPrior
    psi: Floats
    beta: Floats
    b: Floats
    eta: Floats
    derivatives: Series
    """The units' log-density, and its first four derivatives in eta."""
    K: Floats
    """The sites' curvature, which is minus the sum of the second derivatives."""
    C: SiteMatrix
    """(D^-1 + K)^-1, the covariance of the effects given the data."""
    G: SiteMatrix
    """(D + K^-1)^-1, the precision of the sites' working responses."""
    logdet: float
    """log |I + D K|."""

    @classmethod
    def at(
        cls, problem: SiteProblem, prior: DensePrior | JointPrior, psi: Floats, beta: Floats, b: Floats
    ) -> NormalApproximation:
        """Return the expansion at beta and b. Raise NotPositive if the log-density is not finite there."""
        eta = problem.eta(beta, b)
        derivatives = problem.density.derivatives(eta, psi, 4)
        curvature = -problem.by_site(derivatives[2])
        if not np.isfinite(derivatives[0].sum() + curvature.sum()):
            raise NotPositive
        if isinstance(prior, JointPrior):
            K = np.maximum(curvature, _MIN_CURVATURE)
            return cls(problem, prior, psi, beta, b, eta, derivatives, K, *prior.given_data(K))
        D = prior.covariance
        K = np.maximum(curvature, _MIN_CURVATURE / np.maximum(diagonal(D), 1))
        if D.ndim == 2:
            C, G, logdet = diagonal_update(D, K)
        else:
            C = D / (1 + D * K)
            G = K / (1 + D * K)
            logdet = float(np.log1p(D * K).sum())
        return cls(problem, prior, psi, beta, b, eta, derivatives, K, C, G, logdet)

    @property
    def site_score(self) -> Floats:
        """The derivative of the log-density in each site's effect."""
        return self.problem.by_site(self.derivatives[1])

    @property
    def beta_score(self) -> Floats:
        """The derivative of the log-density in the coefficients."""
        return self.problem.X.T @ self.derivatives[1] + self.problem.within_score(self.beta)

    @cached_property
    def ZtWX(self) -> Floats:
        """The sums by site of the fixed columns times the units' curvatures, as (sites, coefficients)."""
        return -self.problem.by_site(self.problem.X * self.derivatives[2][:, None])

    @property
    def site_means(self) -> Floats:
        """The weighted means of the fixed columns by site."""
        return self.ZtWX / self.K[:, None]

    @cached_property
    def F(self) -> Floats:
        """Minus the derivative of the effects' mode in beta."""
        return times(self.C, self.ZtWX)

    @cached_property
    def information(self) -> Floats:
        """The information on beta, with b integrated out.

        Its parts within and between sites are kept apart, so nothing cancels.
        """
        problem, means = self.problem, self.site_means
        deviations = problem.X - means[problem.site]
        within = problem.information - deviations.T @ (deviations * self.derivatives[2][:, None])
        return within + means.T @ times(self.G, means)

    @cached_property
    def step(self) -> SiteStep:
        """Newton's step towards the mode. Under REML beta moves too, and b then steps given the new beta."""
        score = self.site_score
        working_response = self.b + score / self.K
        in_beta = np.zeros(len(self.beta))
        if self.problem.reml:
            means = self.site_means
            profile_score = self.beta_score - means.T @ (score - times(self.G, working_response))
            in_beta = invert(self.information)[0] @ profile_score
            working_response = working_response - means @ in_beta
        return SiteStep(in_beta, times(self.C, self.K * working_response) - self.b, times(self.G, working_response))

    @property
    def dual(self) -> Floats:
        """D^-1 b at the mode."""
        return self.step.dual

    @property
    def effects(self) -> Floats:
        """The mode of the terms' effects. With one term, they are those of the sites."""
        if self.problem.joint is None:
            return self.b
        return self.C.of_effects(self.K * self.b + self.site_score)

    @cached_property
    def skew(self) -> Floats:
        """The vector c for which C c is the distance from the mode to the mean, to second order."""
        return diagonal(self.C) * self.problem.by_site(self.derivatives[3]) / 2

    @cached_property
    def value(self) -> float:
        """The Laplace log-likelihood. The last, tiny step is taken on the quadratic model."""
        problem, step = self.problem, self.step
        value = self.derivatives[0].sum() + problem.within_loglik(self.beta) + problem.density.constant(self.psi)[0]
        # The step changes the log-density by its quadratic, and minus half the log-determinant by `skew`.
        gain = step.b @ (self.site_score - self.K * step.b / 2 + self.skew)
        value += gain - (step.dual @ (self.b + step.b) + self.logdet) / 2
        if problem.reml:
            # Beta is integrated out too, under a flat prior.
            value += step.beta @ self.beta_score
            value += (len(self.beta) * np.log(2 * np.pi) - invert(self.information)[1]) / 2
        return float(value)


class _MeasuredStep(NamedTuple):
    """The Newton step of an approximation: its change in eta, the curvature along it, and its length."""

    normal: NormalApproximation
    change: Floats
    curvature: float
    length: float


def _solve(normal: NormalApproximation) -> _MeasuredStep:
    """Return Newton's step with its length, which is a root mean square over the sites in standard errors."""
    problem, step = normal.problem, normal.step
    change = problem.X @ step.beta + step.b[problem.site]
    curvature = float(np.abs(normal.derivatives[2]) @ change**2 + step.beta @ problem.information @ step.beta)
    return _MeasuredStep(normal, change, curvature, np.sqrt(curvature / problem.n_sites))


def _advance(measured: _MeasuredStep) -> NormalApproximation | None:
    """Return the expansion at as much of a step as gains enough, or None if no share does."""
    normal, change, curvature, length = measured

    def trial(share: float) -> tuple[None, float]:
        with np.errstate(all="ignore"):
            return None, normal.problem.density.derivatives(normal.eta + share * change, normal.psi, 0)[0].sum()

    share = 1.0
    if length > _SAFE_STEP:
        loglik, score = normal.derivatives[:2]
        accepted = step_towards_mode(trial, loglik.sum(), float(score @ change), curvature)
        if accepted is None:
            return None
        _, share = accepted
    beta = normal.beta + share * normal.step.beta
    b = normal.b + share * normal.step.b
    return NormalApproximation.at(normal.problem, normal.prior, normal.psi, beta, b)


def find_mode(problem: SiteProblem, parameters: Floats, near: NormalApproximation | None = None) -> NormalApproximation:
    """Return the approximation at the mode for some parameters, starting from the mode `near` for others."""
    beta, b = (problem.beta0, problem.b0) if near is None else (near.beta, near.b)
    theta = parameters[problem.n_beta :]
    if problem.n_beta:
        if near is not None:
            # The effects' mode follows the change in beta, to first order.
            b = b - near.F @ (parameters[: problem.n_beta] - beta)
        beta = parameters[: problem.n_beta]
    prior, psi = problem.prior(theta), problem.space.psi(theta)
    step, _ = pirls(NormalApproximation.at(problem, prior, psi, beta, b), _solve, _advance, _TOLERANCE)
    return step.normal
