"""A small problem's Laplace likelihood, plus whatever correction a method adds to it.

Laplace's gradient is exact. A correction is smooth and small, so it is differenced, along the few directions of
beta that reach the sites.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.sites.mode import Normal, diagonal, find_mode, times
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.terms import Cells
from bigglmm.linalg.dense import block_diag, invert
from bigglmm.optimize.newton import differenced

Correction = Callable[[Normal], float | Floats]
"""Gives a number, or an array of it and then independent replicates of it."""

_EXPECTED = 300  # sites up to which the expected information is formed
_OFF_THE_BOUND = 0.1  # standard errors
_CROSSED = 12  # directions whose mixed second differences are taken


def _derivatives(normal: Normal, v: Floats) -> list[Floats]:
    return normal.prior.derivatives_times(v)


def laplace_gradient(normal: Normal) -> Floats:
    """For ML, in beta and v."""
    problem, series, C = normal.problem, normal.l, normal.C
    assert isinstance(normal.prior, DensePrior)
    h, shift = diagonal(C)[problem.site], times(C, normal.skew)
    beta = problem.X.T @ (series[1] + h * series[3] / 2) + problem.held(normal.beta)[1]
    beta -= normal.cross.T @ (shift + normal.step[1])
    traces = [diagonal(normal.G).sum() if d is None else np.vdot(normal.G, d) for d in normal.prior.derivatives]
    theta = (
        np.array(_derivatives(normal, normal.a)) @ (normal.a / 2 + normal.skew - normal.K * shift)
        - np.array(traces) / 2
    )
    space, terms = problem.space, problem.terms
    if space.is_fixed[space.n_covariance :].all():
        return np.concatenate([beta, theta, np.zeros(len(space) - len(theta))])
    assert isinstance(terms, Cells)
    parts = [in_psi.series for in_psi in terms.family.likelihood.psi_derivatives(terms, [normal.eta], normal.psi)]
    slopes = [own.sum() + h @ curvature / 2 + shift[problem.site] @ score for own, score, curvature in parts]
    return np.concatenate([beta, theta, (slopes + terms.rest(normal.psi)[1:]) * space.psi_slopes(normal.psi)])


def scoring(normal: Normal) -> Floats:
    """Fisher's information, or the average information, of the Gaussian model that matches the mode."""
    problem, G = normal.problem, normal.G
    if G.ndim == 1:
        theta = np.array([[G @ G / 2]])
    elif problem.q <= _EXPECTED and problem.joint is None:
        products = np.array(_derivatives(normal, G))
        theta = np.einsum("iab,jba->ij", products, products) / 2
    else:
        directions = np.array(_derivatives(normal, normal.a))
        theta = directions @ (G @ directions.T) / 2
    own, terms = np.eye(len(normal.psi)), problem.terms
    if len(own) and isinstance(terms, Cells) and terms.count is not None:
        shapes = terms.family.likelihood.shape_information(terms, [normal.eta], normal.psi)
        own = problem.space.family_information(normal.psi, terms.count.sum(), shapes)
    return block_diag(normal.information[: problem.p, : problem.p], theta, own)


@dataclass(frozen=True, eq=False)
class SitePoint:
    likelihood: SiteLikelihood
    z: Floats
    normal: Normal

    def _added(self, normal: Normal) -> Floats:
        """All that is differenced. Where Laplace's gradient has no formula, its value is differenced too."""
        correction = self.likelihood.correction
        added = np.atleast_1d(correction(normal) if correction else 0.0)
        return added if normal.problem.has_gradient else added + normal.value

    @cached_property
    def _here(self) -> Floats:
        return self._added(self.normal)

    def _near(self, step: Floats) -> Floats:
        return self._added(find_mode(self.normal.problem, self.z + step, self.normal))

    @property
    def value(self) -> float:
        return float(self._here[0] + (self.normal.value if self.normal.problem.has_gradient else 0))

    @cached_property
    def information(self) -> Floats:
        return scoring(self.normal)

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        """Directions of beta, one standard error long and those that act most on the sites first; and their duals."""
        problem, normal = self.normal.problem, self.normal
        if not problem.p:
            return np.zeros((0, 0)), np.zeros((0, 0))
        root = np.linalg.cholesky(invert(normal.information)[0])
        shares, vectors = np.linalg.eigh(root.T @ problem.information @ root)
        if not problem.summarised:
            means = normal.cross / normal.K[:, None] @ root
            vectors = np.linalg.eigh(-means.T @ times(normal.G, means))[1]
        directions = (root @ vectors)[:, shares < 1 - 1e-3]
        return directions, normal.information @ directions

    def _steps(self, share: float) -> tuple[Floats, Floats, Bools]:
        """Steps as columns, theta's first; the dual of each; and which can only go one way."""
        problem, region, p = self.normal.problem, self.normal.problem.region, self.normal.problem.p
        space, v, se = problem.space, self.z[p:], 1 / np.sqrt(np.maximum(self.information.diagonal()[p:], 1e-300))
        below, above = v - space.lower, space.upper - v
        size = np.minimum(
            share * np.where(space.is_logarithmic, np.minimum(se, 1), se), share * np.maximum(below, above)
        )
        near = np.minimum(below, above)
        lone = near < 0.01 * size
        # Beside other terms, a draw moves with the root of a variance, so a short step from 0 would magnify its noise.
        outwards = _OFF_THE_BOUND / share if problem.joint is not None and self.likelihood.correction else 0.1
        size = np.where(lone, outwards * size * np.where(below < above, 1, -1), np.minimum(size, 0.3 * near))
        free = ~region.still(self.z)[p:]
        directions, duals = self._basis
        steps, weights = (
            block_diag(directions * share, np.diag(size)[:, free]),
            block_diag(duals / share, np.diag(1 / size)[:, free]),
        )
        order = np.roll(np.arange(steps.shape[1]), free.sum())
        return steps[:, order], weights[:, order], np.append(lone[free], np.zeros(directions.shape[1], bool))

    @cached_property
    def gradients(self) -> Floats:
        """Columns: the gradient, then its replicates."""
        problem = self.normal.problem
        out = np.zeros((len(self.z), len(self._here)))
        if problem.has_gradient:
            out += laplace_gradient(self.normal)[:, None]
        if self.likelihood.correction or not problem.has_gradient:
            for step, dual, lone in zip(*(part.T for part in self._steps(2e-3)), strict=True):
                change = self._near(step) - self._here if lone else (self._near(step) - self._near(-step)) / 2
                out += np.outer(dual, change)
        return out

    @property
    def gradient(self) -> Floats:
        return self.gradients[:, 0]

    @cached_property
    def observed(self) -> Floats:
        """Minus the Hessian among the interior parameters. With Monte Carlo draws, Louis's (1982) information."""
        problem, region, p = self.normal.problem, self.normal.problem.region, self.normal.problem.p
        inside, hessian = region.interior(self.z), np.diag(self.information.diagonal())
        hessian[np.ix_(inside, inside)] = 0
        if problem.has_gradient:
            steps = replace(region, fixed_positions=range(p)).steps(self.z, self.information)
            root = np.linalg.cholesky(invert(self.normal.information)[0]) * 0.01 if p else np.zeros((0, 0))
            steps = np.hstack([np.vstack([root, np.zeros((len(self.z) - p, p))]), steps])
            at = laplace_gradient(self.normal) if problem.q > _EXPECTED else None
            steps = steps if at is None else steps / 20
            changes = differenced(lambda z: laplace_gradient(find_mode(problem, z, self.normal)), self.z, steps, at)
            block = np.linalg.solve(steps[inside].T, changes[inside].T)
            hessian[np.ix_(inside, inside)] = (block + block.T) / 2
        if self.likelihood.correction or not problem.has_gradient:
            steps, duals, lone = self._steps(0.03)
            steps, duals = steps[:, ~lone].T, duals[:, ~lone]
            both = np.array([self._near(step)[0] + self._near(-step)[0] for step in steps]) - 2 * self._here[0]
            second = np.diag(both)
            for i, j in combinations(range(min(len(steps), _CROSSED)), 2):
                total = self._near(steps[i] + steps[j])[0] + self._near(-steps[i] - steps[j])[0] - 2 * self._here[0]
                second[i, j] = second[j, i] = (total - both[i] - both[j]) / 2
            hessian -= duals @ second @ duals.T
            weak = inside & (hessian.diagonal() == 0)
            hessian[weak, weak] = self.information.diagonal()[weak]
        return hessian

    def covariances(self) -> tuple[Floats, Floats]:
        """Of beta and of v. Where the criterion is flat, the diagonal is NaN."""
        problem, p = self.normal.problem, self.normal.problem.p
        whole, flat = estimable(problem.region, self.z, self.observed)
        own = whole[:p, :p] if p and np.isfinite(whole).all() else invert(self.normal.information)[0]
        return own, whole[p:, p:] + np.diag(np.where(flat, np.nan, 0))


class SiteLikelihood:
    def __init__(self, problem: SiteProblem, correction: Correction | None = None, near: Normal | None = None) -> None:
        self.problem, self.correction, self._near = problem, correction, near

    def __call__(self, z: Floats) -> SitePoint:
        self._near = find_mode(self.problem, z, self._near)
        return SitePoint(self, z, self._near)
