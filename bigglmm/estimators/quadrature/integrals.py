"""Each group's integral, and its derivatives, from the sums of its cells.

The nodes follow the mode and the curvature, and so does the gradient: it is that of the rule, however few its nodes.
With one node, S is the inverse curvature, and all is as in the Laplace approximation. In the subscripts, k is a node,
g a group, j a coefficient, and a, b and c are effects.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.estimators.quadrature.block import GroupBlock, QuadratureJob
from bigglmm.kernels.elementary import exp
from bigglmm.linalg.quadrature import normal_nodes

BlockMethod = Callable[..., tuple[Floats, ...]]


class GroupSums(Protocol):
    def __call__(self, method: BlockMethod, *arrays: Floats) -> tuple[Floats, ...]:
        """Return what a method of `GroupBlock` gives for all the cells of some groups, wherever those are."""


class ProductRule(NamedTuple):
    """The Gauss-Hermite nodes in several effects, and the logarithms of their weights over the normal density."""

    nodes: Floats
    log_weights: Floats

    @classmethod
    def of(cls, n_nodes: int, n_effects: int) -> ProductRule:
        nodes, weights = normal_nodes(n_nodes)
        grid = np.array(list(product(range(n_nodes), repeat=n_effects)))
        return cls(nodes[grid], (np.log(weights) + nodes**2 / 2)[grid].sum(1))


def _inverse_root(H: Floats) -> Floats:
    """Return each group's upper triangular R with R'HR = I, by Gram and Schmidt."""
    R = np.zeros_like(H)
    for j in range(len(H)):
        R[j, j] = 1
        for i in range(j):
            R[:, j] -= R[:, i] * np.einsum("ag,ag->g", R[:, i], H[:, j])
        R[:, j] /= np.sqrt(np.einsum("ag,ag->g", R[:, j], H[:, j]))
    return R


class _AdaptedNodes:
    """Each group's nodes u, centred on its mode and scaled by R, with their probabilities given the data.

    `slopes` is the log-likelihood's derivative in b at each node, and `third` its third in u at the mode. `loglik` is
    the sum of the logarithms of the groups' integrals. `mode` is (d, groups), `R` is (d, d, groups), `u` and `slopes`
    are (nodes, d, groups), and `probabilities` is (nodes, groups).
    """

    def __init__(self, sums: GroupSums, rule: ProductRule, mode: Floats) -> None:
        at_mode, second, self.third = sums(GroupBlock.curvatures)
        self.R = _inverse_root(np.eye(len(mode))[:, :, None] - second)
        logs, self.slopes = sums(GroupBlock.gains, self.R)
        self.u = mode + np.einsum("abg,kb->kag", self.R, rule.nodes)
        logs += rule.log_weights[:, None] - np.einsum("kag,kag->kg", self.u, self.u) / 2
        largest = logs.max(0)
        self.probabilities = exp(logs - largest)
        total = self.probabilities.sum(0)
        self.probabilities /= total
        self.loglik = float((at_mode + largest + np.log(total * self.R.diagonal().prod(1))).sum())


def _value_and_gradient(sums: GroupSums, job: QuadratureJob, rule: ProductRule, mode: Floats) -> Floats:
    """Return the log-likelihood but for the family's constant, its slopes in psi, and those in the entries of L.

    They form one vector of length 1 + len(psi) + d * d, summed over the groups. The score in the coefficients is added
    to the tables on the way.
    """
    nodes = _AdaptedNodes(sums, rule, mode)
    R, d = nodes.R, len(mode)
    # Weight by each node's probability the slopes of the log-likelihood in b, and of the whole log integrand in u.
    in_b = nodes.slopes * nodes.probabilities[:, None]
    in_u = np.einsum("ab,kag->kbg", job.L, in_b) - nodes.u * nodes.probabilities[:, None]

    # S carries a change of the curvature to the integral, through R. Only the upper triangle of R moves.
    B = np.einsum("cag,cbg->abg", R, np.einsum("kcg,kb->cbg", in_u, rule.nodes)) + np.eye(d)[:, :, None]
    B = np.where(np.triu(np.ones((d, d), bool))[:, :, None], B, B.transpose(1, 0, 2))
    S = np.einsum("acg,bcg->abg", np.einsum("abg,bcg->acg", R, B), R, order="C")

    # The shift carries a change of the score to the integral, through the mode.
    in_mode = in_u.sum(0) + np.einsum("abg,abcg->cg", S, nodes.third) / 2
    shift = np.einsum("abg,bg->ag", R, np.einsum("abg,ag->bg", R, in_mode), order="C")

    in_L, terms = (part.sum(-1) for part in sums(GroupBlock.gradients, R, nodes.probabilities, mode, S, shift))
    terms[0] += nodes.loglik
    return np.append(terms, in_L + np.einsum("kag,kbg->ab", in_b, nodes.u))


def _missing_information(sums: GroupSums, job: QuadratureJob, rule: ProductRule, mode: Floats) -> Floats:
    """Return the flattened variance of the coefficients' score given the data (Louis, 1982)."""
    nodes = _AdaptedNodes(sums, rule, mode)
    (scores,) = sums(GroupBlock.informations, nodes.R, nodes.probabilities)
    scores -= np.einsum("kjg,kg->jg", scores, nodes.probabilities)
    scores *= np.sqrt(nodes.probabilities)[:, None]
    return np.tensordot(scores, scores, ((0, 2), (0, 2))).ravel()


def _moments(sums: GroupSums, job: QuadratureJob, rule: ProductRule, mode: Floats) -> Floats:
    """Return the mean, variance, skewness and excess kurtosis of each group's one effect given the data, as rows."""
    nodes = _AdaptedNodes(sums, rule, mode)
    mean = (nodes.u[:, 0] * nodes.probabilities).sum(0)
    departures = nodes.u[:, 0] - mean
    weighted_squares = departures**2 * nodes.probabilities
    variance = weighted_squares.sum(0)
    skewness = (weighted_squares * departures).sum(0) / variance**1.5
    kurtosis = (weighted_squares * departures**2).sum(0) / variance**2 - 3
    sd = job.L[0, 0]  # of the effects, of which u are the spherical ones
    return np.array([sd * mean, sd**2 * variance, np.sign(sd) * skewness, kurtosis])


class Integral(NamedTuple):
    """Something that a pass integrates over the effects of every group."""

    of_groups: Callable[[GroupSums, QuadratureJob, ProductRule, Floats], Floats]
    is_by_group: bool = False
    """Whether it has a column for each group, and is not their sum."""
    sums_gram: bool = False
    """Whether it adds a Gram matrix of the coefficients to the tables, and not only a score."""

    def empty(self) -> Any:
        """Return its total over no groups."""
        return [] if self.is_by_group else np.zeros(1)

    def summand(self, sums: GroupSums, job: QuadratureJob, rule: ProductRule, modes: Floats, codes: Ints) -> Any:
        """Return what the groups with these codes add to the total: a sum, or a list of columns under their codes."""
        result = self.of_groups(sums, job, rule, modes.take(codes, 1))
        return [np.vstack([codes, result])] if self.is_by_group else result


VALUE_AND_GRADIENT = Integral(_value_and_gradient)
MISSING_INFORMATION = Integral(_missing_information, sums_gram=True)
MOMENTS = Integral(_moments, is_by_group=True)
