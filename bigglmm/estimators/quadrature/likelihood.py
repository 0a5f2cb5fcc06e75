"""The likelihood by quadrature. The Laplace likelihood finds its modes, and steers its search."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.base import SparseStructure
from bigglmm.estimators.catalog import QUADRATURE
from bigglmm.estimators.laplace.likelihood import LaplacePoint, WarmStartedLaplace
from bigglmm.estimators.quadrature.block import QuadratureJob
from bigglmm.estimators.quadrature.groups import ArrangedGroups
from bigglmm.estimators.quadrature.integrals import (
    MISSING_INFORMATION,
    MOMENTS,
    VALUE_AND_GRADIENT,
    Integral,
    ProductRule,
)
from bigglmm.estimators.quadrature.tasks import integrate
from bigglmm.linalg.dense import block_diag
from bigglmm.passes.sums import TableSums
from bigglmm.passes.tables import ProductTables
from bigglmm.system.problem import Problem
from bigglmm.system.solution import ConditionalEffects

_NODES_FOR_VARIANCES = 5  # from which the effects' variances are good enough to report
_NODES_FOR_INFORMATION = 8  # from which Louis's information is as good as differences


class _LastCall(NamedTuple):
    parameters: Floats
    n_nodes: int
    point: LaplacePoint


class WarmStartedQuadrature(WarmStartedLaplace):
    """The likelihood with `n_nodes` for each effect of a group. It keeps its last point, as well as the mode.

    `hessian_nodes` is as many as the Hessian needs, if that is known to be fewer.
    """

    method = QUADRATURE
    n_nodes: int

    def __init__(
        self, problem: Problem, coef: Floats, groups: ArrangedGroups, n_nodes: int, *, needs_information: bool = True
    ) -> None:
        super().__init__(problem, coef, needs_information=needs_information)
        self.groups = groups
        self.n_nodes = n_nodes
        self.hessian_nodes: int | None = None
        self._last_call: _LastCall | None = None

    @property
    def cost(self) -> float:
        return self.n_nodes**self.model.effects_per_row / 3

    def with_nodes(self, n_nodes: int, hessian_nodes: int | None = None) -> WarmStartedQuadrature:
        """Return the likelihood by another rule, which goes on from this one's last call."""
        other = copy(self)
        other.n_nodes = n_nodes
        other.hessian_nodes = self.hessian_nodes or hessian_nodes
        return other

    def for_problem(self, problem: Problem, coef: Floats) -> WarmStartedQuadrature:
        return WarmStartedQuadrature(problem, coef, self.groups, self.n_nodes)

    def for_differences(self, point: LaplacePoint) -> tuple[WarmStartedLaplace, LaplacePoint]:
        n_nodes = self.hessian_nodes or self.n_nodes
        cheaper = WarmStartedQuadrature(self.problem, point.coef, self.groups, n_nodes, needs_information=False)
        return cheaper, point if n_nodes == self.n_nodes else cheaper.integrated(point)

    @cached_property
    def _score_tables(self) -> ProductTables:
        """The tables for the score of the coefficients alone."""
        model = self.model
        layout = model.layout.restricted(model.n_sparse + np.arange(model.n_dense))
        return ProductTables(replace(layout, n_sparse=0, n_dense=model.n_dense), None)

    @cached_property
    def _gram_tables(self) -> ProductTables:
        """The tables for the Gram matrix of the coefficients alone."""
        return self.problem.rows.tables(self._score_tables.layout)

    def _loadings(self, theta: Floats) -> list[tuple[Floats, dict[int, Floats]]]:
        """Return each term's block of L, with its derivative in each of the term's parameters."""
        terms = zip(self.model.structures, self.space.slices, strict=True)
        return [
            structure.loading(theta[in_theta])
            for structure, in_theta in terms
            if isinstance(structure, SparseStructure)
        ]

    def _integrate(self, point: LaplacePoint, integral: Integral) -> tuple[TableSums, Any]:
        """Take a pass that sums an integral over every group's nodes, which lie about the point's modes."""
        model = self.model
        L = block_diag(*(loading for loading, _ in self._loadings(point.theta)))
        d = len(L)
        rule = ProductRule.of(self.n_nodes, d)
        # As b = L u and D = LL', the modes in u are L' times the dual. They are (d, groups).
        modes = L.T @ point.dual[: model.n_sparse].reshape(d, -1)
        job = QuadratureJob(
            key=model.design.parts.random[0].key,
            effects=[(place.value, place.shift) for place in model.layout.places[-d:]],
            L=L,
            psi=point.psi,
            nodes=rule.nodes,
            layout=self._score_tables.layout,
            recipe=(self._gram_tables if integral.sums_gram else self._score_tables).recipe,
            width=model.n_dense if integral.sums_gram else d,
        )
        return integrate(self.groups, self.passes, point.coef, job, integral, rule, modes)

    def __call__(self, parameters: Floats, rough: bool = False) -> LaplacePoint:
        # The last call's modes serve again at the same parameters, which is where each finer rule is first tried.
        """Return the likelihood and its gradient, by finding Laplace's modes and integrating about them."""
        last, self._last_call = self._last_call, None
        if last is None or (last.parameters != parameters).any() or (last.point.is_rough and not rough):
            del last  # its factors may be large
            point = self.integrated(super().__call__(parameters, rough))
        else:
            point = last.point if last.n_nodes == self.n_nodes else self.integrated(last.point)
        self._last_call = _LastCall(parameters.copy(), self.n_nodes, point)
        return point

    def _covariance_gradient(self, theta: Floats, in_L: Floats) -> Floats:
        """Return the gradient in the covariance parameters, from that in the entries of L."""
        gradient = np.zeros(self.space.n_covariance)
        first = 0
        for (loading, slopes), in_theta in zip(self._loadings(theta), self.space.slices, strict=True):
            effects = slice(first, first + len(loading))
            gradient[in_theta] = [np.vdot(in_L[effects, effects], slopes[i]) for i in range(len(slopes))]
            first = effects.stop
        return gradient

    def integrated(self, point: LaplacePoint) -> LaplacePoint:
        """Return a point of Laplace's approximation, or of another rule, with this rule's value and gradient."""
        tables, sums = self._integrate(point, VALUE_AND_GRADIENT)
        terms, in_L = np.split(sums, [1 + len(point.psi)])
        terms = terms + self.model.family.likelihood.constant(self.problem.dataset.constants, point.psi)
        in_beta = self._score_tables.score(tables)
        in_covariance = self._covariance_gradient(point.theta, in_L.reshape(math.isqrt(len(in_L)), -1))
        in_psi = terms[1:] * self.space.psi_slopes(point.psi)
        # The point's value will take off the sparse factor's determinant, which a quadrature has no use for.
        partial_loglik = terms[0] + point.partial_loglik - point.value
        gradient = np.concatenate([in_beta, in_covariance, in_psi])
        return self.penalised(replace(point, partial_loglik=partial_loglik, gradient=gradient))

    def reported_effects(self, point: LaplacePoint) -> tuple[Floats, ConditionalEffects | None]:
        """Return the effects' means in place of their modes, with their variances, if a group has one effect."""
        n_groups = self.model.structures[0].size
        if self.model.n_sparse > n_groups or self.n_nodes < _NODES_FOR_VARIANCES:
            return point.coef, None
        _, columns = self._integrate(point, MOMENTS)
        codes, means, variances, *cumulants = np.hstack(columns)
        seen = codes.astype(np.intp)
        coef = point.coef.copy()
        coef[seen] = means
        all_variances = np.full(n_groups, point.theta[0])  # a group may have no rows left
        all_variances[seen] = variances
        all_cumulants = np.zeros((2, n_groups))
        all_cumulants[:, seen] = cumulants
        return coef, ConditionalEffects(0, all_variances, cumulants=all_cumulants)

    def has_direct_hessian(self, point: LaplacePoint, *, is_large: bool) -> bool:
        return is_large and self.n_beta > 2 and self.n_nodes >= _NODES_FOR_INFORMATION

    def beta_hessian(self, point: LaplacePoint) -> Floats:
        """Return Louis's (1982) information on the coefficients: the complete data's, less what is missing."""
        tables, missing = self._integrate(point, MISSING_INFORMATION)
        hessian = self._gram_tables.gram(tables).XtWX - missing.reshape(self.n_beta, self.n_beta)
        ridge = self.model.ridge
        return hessian if ridge is None else hessian + np.pad(ridge, (self.n_beta - len(ridge), 0))
