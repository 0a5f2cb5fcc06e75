"""A small problem's Laplace likelihood, plus whatever correction a method adds to it.

Laplace's gradient is exact. A correction is smooth and small, so it is differenced, along the few directions of
beta that bear on the sites.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.sites.mode import NormalApproximation, diagonal, find_mode, times
from bigglmm.estimators.sites.problem import SiteProblem
from bigglmm.estimators.sites.terms import CellDensity
from bigglmm.linalg.dense import block_diag, invert
from bigglmm.optimize.differences import differenced_information

Correction = Callable[[NormalApproximation], float | Floats]
"""Gives a number, or an array of it and then independent replicates of it."""

_FEW_SITES = 300  # up to which the expected information is formed, and differences are central
_MAX_CROSSED = 12  # directions whose mixed second differences are taken
# The steps of the differences, in standard errors.
_GRADIENT_STEP = 2e-3
_CURVATURE_STEP = 0.03
_LAPLACE_STEP = 0.01
_OFF_THE_BOUND = 0.1


def laplace_gradient(normal: NormalApproximation) -> Floats:
    """Return the gradient of one term's Laplace likelihood by ML, in beta and then theta.

    Each part has a direct derivative, and one through the mode, whose move changes the log-determinant. The matrices K,
    C and G are described in `NormalApproximation`.
    """
    problem, prior, space = normal.problem, normal.prior, normal.problem.space
    assert isinstance(prior, DensePrior)
    _, score, _, third, _ = normal.derivatives
    variance = diagonal(normal.C)[problem.site]  # of each unit's effect, given the data
    shift = times(normal.C, normal.skew)  # from the effects' mode to their mean

    in_beta = problem.X.T @ (score + variance * third / 2) + problem.within_score(normal.beta)
    in_beta -= normal.ZtWX.T @ (shift + normal.step.b)

    # Each parameter of the covariance D needs tr(G dD) and dD D^-1 b. A derivative dD of None is the identity.
    traces = np.array([diagonal(normal.G).sum() if dD is None else np.vdot(normal.G, dD) for dD in prior.derivatives])
    directions = np.array(prior.derivatives_times(normal.dual))
    in_covariance = directions @ (normal.dual / 2 + normal.skew - normal.K * shift) - traces / 2
    if space.is_fixed[space.n_covariance :].all():
        return np.concatenate([in_beta, in_covariance, np.zeros(len(normal.psi))])

    # The family's parameters are differentiated as psi, and then taken to the scale of the search.
    cells = problem.density
    assert isinstance(cells, CellDensity)
    in_psi = []
    for derivative in cells.family.likelihood.psi_derivatives(cells, [normal.eta], normal.psi):
        of_loglik, of_score, of_curvature = derivative.series
        in_psi.append(of_loglik.sum() + variance @ of_curvature / 2 + shift[problem.site] @ of_score)
    in_family = (in_psi + cells.constant(normal.psi)[1:]) * space.psi_slopes(normal.psi)
    return np.concatenate([in_beta, in_covariance, in_family])


def scoring_information(normal: NormalApproximation) -> Floats:
    """Return Fisher's information, or the average information, of the Gaussian model that matches the mode.

    It is block diagonal, over beta, the covariance's parameters and the family's. G is the precision of the sites'
    working responses, and D_i the derivative of their prior covariance in parameter i.
    """
    problem, G = normal.problem, normal.G
    if G.ndim == 1:  # independent sites, whose only parameter is their variance
        on_covariance = np.array([[G @ G / 2]])
    elif problem.n_sites <= _FEW_SITES and problem.joint is None:
        # Fisher's information is tr(G D_i G D_j) / 2.
        products = np.array(normal.prior.derivatives_times(G))
        on_covariance = np.einsum("iab,jba->ij", products, products) / 2
    else:
        # The average information is a' D_i G D_j a / 2, with a = D^-1 b.
        directions = np.array(normal.prior.derivatives_times(normal.dual))
        on_covariance = directions @ (G @ directions.T) / 2
    on_family = np.eye(len(normal.psi))
    cells = problem.density
    if len(normal.psi) and isinstance(cells, CellDensity) and cells.count is not None:
        on_shapes = cells.family.likelihood.shape_information(cells, [normal.eta], normal.psi)
        on_family = problem.space.family_information(normal.psi, cells.count.sum(), on_shapes)
    return block_diag(normal.information[: problem.n_beta, : problem.n_beta], on_covariance, on_family)


class _DifferenceSteps(NamedTuple):
    """The steps by which a function is differenced, as (parameters, steps), with the steps in theta first.

    The function's change along a step, times that step's column of `duals`, is its part in the gradient. `is_one_sided`
    flags the steps that cannot also be taken backwards, as they start at a bound.
    """

    steps: Floats
    duals: Floats
    is_one_sided: Bools


@dataclass(eq=False)
class SitePoint:
    """The corrected likelihood at some parameters, whose mode is `normal`."""

    parameters: Floats
    normal: NormalApproximation
    correction: Correction | None
    rounding_error = 0.0

    @property
    def problem(self) -> SiteProblem:
        return self.normal.problem

    @property
    def _needs_differences(self) -> bool:
        return self.correction is not None or not self.problem.has_gradient

    def _differenced_part(self, normal: NormalApproximation) -> Floats:
        """Return the part of the likelihood whose derivatives are taken by differences, and then any replicates of it.

        That is the correction, plus Laplace's value if Laplace's gradient has no formula.
        """
        correction = np.atleast_1d(self.correction(normal) if self.correction else 0.0)
        return correction if self.problem.has_gradient else correction + normal.value

    @cached_property
    def _part_here(self) -> Floats:
        return self._differenced_part(self.normal)

    def _part_after(self, step: Floats) -> Floats:
        """Return the differenced part and its replicates after a step in the parameters, at the mode there."""
        return self._differenced_part(find_mode(self.problem, self.parameters + step, self.normal))

    @property
    def value(self) -> float:
        return float(self._part_here[0] + (self.normal.value if self.problem.has_gradient else 0))

    @cached_property
    def information(self) -> Floats:
        return scoring_information(self.normal)

    @property
    def _beta_root(self) -> Floats:
        """Directions of beta that are one standard error long and uncorrelated, as columns."""
        if not self.problem.n_beta:
            return np.zeros((0, 0))
        return np.asarray(np.linalg.cholesky(invert(self.normal.information)[0]), float)

    @cached_property
    def _beta_basis(self) -> tuple[Floats, Floats]:
        """The directions of beta along which to difference, and the information times them, each as columns.

        They are one standard error long and uncorrelated, and those that act most on the sites come first. Those whose
        information lies almost all within sites are left out, as they hardly change a correction.
        """
        problem, normal, root = self.problem, self.normal, self._beta_root
        if not problem.n_beta:
            return root, root
        within_shares, vectors = np.linalg.eigh(root.T @ problem.information @ root)
        if not problem.summarised:
            means = normal.site_means @ root
            _, vectors = np.linalg.eigh(-means.T @ times(normal.G, means))
        directions = (root @ vectors)[:, within_shares < 1 - 1e-3]
        return directions, normal.information @ directions

    def _theta_steps(self, share: float) -> tuple[Floats, Bools]:
        """Return a signed step in each of theta, and flags for the steps that can only go away from a bound.

        A step is `share` of a standard error, and is shortened so that it stays well within the bounds.
        """
        problem, space = self.problem, self.problem.space
        theta = self.parameters[problem.n_beta :]
        se = 1 / np.sqrt(np.maximum(self.information.diagonal()[problem.n_beta :], 1e-300))
        to_lower = theta - space.lower
        to_upper = space.upper - theta
        size = share * np.minimum(np.where(space.is_logarithmic, np.minimum(se, 1), se), np.maximum(to_lower, to_upper))
        to_nearer = np.minimum(to_lower, to_upper)
        is_one_sided = to_nearer < 0.01 * size
        # Beside other terms, a draw moves with the root of a variance, so a short step from 0 would magnify its noise.
        factor = _OFF_THE_BOUND / share if problem.joint is not None and self.correction else 0.1
        inwards = factor * size * np.where(to_lower < to_upper, 1, -1)
        return np.where(is_one_sided, inwards, np.minimum(size, 0.3 * to_nearer)), is_one_sided

    def _steps(self, share: float) -> _DifferenceSteps:
        """Return steps of this share of a standard error, in the free entries of theta and along `_beta_basis`."""
        sizes, is_one_sided = self._theta_steps(share)
        is_free = ~self.problem.region.fixed_at(self.parameters)[self.problem.n_beta :]
        directions, duals = self._beta_basis
        steps = block_diag(directions * share, np.diag(sizes)[:, is_free])
        duals = block_diag(duals / share, np.diag(1 / sizes)[:, is_free])
        theta_first = np.roll(np.arange(steps.shape[1]), is_free.sum())
        is_one_sided = np.append(is_one_sided[is_free], np.zeros(directions.shape[1], bool))
        return _DifferenceSteps(steps[:, theta_first], duals[:, theta_first], is_one_sided)

    @cached_property
    def gradients(self) -> Floats:
        """The gradient and then its replicates, as columns."""
        gradients = np.zeros((len(self.parameters), len(self._part_here)))
        if self.problem.has_gradient:
            gradients += laplace_gradient(self.normal)[:, None]
        if self._needs_differences:
            steps, duals, is_one_sided = self._steps(_GRADIENT_STEP)
            for step, dual, one_sided in zip(steps.T, duals.T, is_one_sided, strict=True):
                ahead = self._part_after(step)
                change = ahead - self._part_here if one_sided else (ahead - self._part_after(-step)) / 2
                gradients += np.outer(dual, change)
        return gradients

    @property
    def gradient(self) -> Floats:
        return self.gradients[:, 0]

    def _laplace_information(self, interior: Bools) -> Floats:
        """Return minus the Hessian of Laplace's likelihood among the interior parameters, from its exact gradient."""
        problem = self.problem
        of_theta = replace(problem.region, fixed_positions=range(problem.n_beta))
        theta_steps = of_theta.steps(self.parameters, self.information, _LAPLACE_STEP)
        beta_steps = np.vstack([self._beta_root * _LAPLACE_STEP, np.zeros((len(problem.space), problem.n_beta))])
        steps = np.hstack([beta_steps, theta_steps])

        def gradient(parameters: Floats) -> Floats:
            return laplace_gradient(find_mode(problem, parameters, self.normal))

        if problem.n_sites <= _FEW_SITES:
            return differenced_information(gradient, self.parameters, steps, interior)
        # One-sided differences need shorter steps.
        return differenced_information(gradient, self.parameters, steps / 20, interior, laplace_gradient(self.normal))

    def _part_hessian(self) -> Floats:
        """Return the Hessian of the differenced part, from second differences of its values."""
        all_steps = self._steps(_CURVATURE_STEP)
        steps = all_steps.steps[:, ~all_steps.is_one_sided].T
        duals = all_steps.duals[:, ~all_steps.is_one_sided]

        def second_difference(step: Floats) -> float:
            return self._part_after(step)[0] + self._part_after(-step)[0] - 2 * self._part_here[0]

        along_each = np.array([second_difference(step) for step in steps])
        second = np.diag(along_each)
        # The second difference along the sum of two steps holds both of theirs, and twice the mixed one.
        for i, j in combinations(range(min(len(steps), _MAX_CROSSED)), 2):
            second[i, j] = second[j, i] = (second_difference(steps[i] + steps[j]) - along_each[i] - along_each[j]) / 2
        return duals @ second @ duals.T

    @cached_property
    def observed_information(self) -> Floats:
        """Minus the Hessian among the interior parameters. With Monte Carlo draws, it is Louis's (1982) information."""
        interior = self.problem.region.interior(self.parameters)
        matrix = np.diag(self.information.diagonal())
        matrix[np.ix_(interior, interior)] = self._laplace_information(interior) if self.problem.has_gradient else 0
        if self._needs_differences:
            matrix -= self._part_hessian()
            # A parameter that no difference has reached keeps its scoring information.
            was_not_moved = interior & (matrix.diagonal() == 0)
            matrix[was_not_moved, was_not_moved] = self.information.diagonal()[was_not_moved]
        return matrix

    def covariances(self) -> tuple[Floats, Floats]:
        """Return the covariances of beta and of theta. Where the criterion is flat, the diagonal is NaN."""
        n_beta = self.problem.n_beta
        whole, is_flat = estimable(self.problem.region, self.parameters, self.observed_information)
        is_usable = n_beta and np.isfinite(whole).all()
        cov_beta = whole[:n_beta, :n_beta] if is_usable else invert(self.normal.information)[0]
        return cov_beta, whole[n_beta:, n_beta:] + np.diag(np.where(is_flat, np.nan, 0))


class WarmStartedSiteLikelihood:
    """The corrected likelihood, which keeps the mode of each call and seeks the next one from there."""

    def __init__(
        self, problem: SiteProblem, correction: Correction | None = None, near: NormalApproximation | None = None
    ) -> None:
        self.problem = problem
        self._correction = correction
        self._last_mode = near

    def __call__(self, parameters: Floats) -> SitePoint:
        self._last_mode = find_mode(self.problem, parameters, self._last_mode)
        return SitePoint(parameters, self._last_mode, self._correction)
