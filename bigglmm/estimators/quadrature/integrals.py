"""Each group's integral, and its derivatives, from the sums of its cells.

The nodes follow the mode and the curvature, and so does the gradient: it is that of the rule, however few its nodes.
With one node, S is the inverse curvature, and all is as in the Laplace approximation.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.quadrature.block import Block, Task
from bigglmm.kernels.elementary import exp
from bigglmm.linalg.quadrature import normal_nodes


class Ask(Protocol):
    def __call__(self, stage: Callable[..., tuple[Floats, ...]], *arrays: Floats) -> tuple[Floats, ...]:
        """What a method of `Block` gives for all the cells of some groups."""


class Rule(NamedTuple):
    """logs: of the weights, over the normal density."""

    nodes: Floats
    logs: Floats

    @classmethod
    def of(cls, count: int, effects: int) -> Rule:
        nodes, weights = normal_nodes(count)
        at = np.array(list(product(range(count), repeat=effects)))
        return cls(nodes[at], (np.log(weights) + nodes**2 / 2)[at].sum(1))


def _inverse_root(H: Floats) -> Floats:
    """The upper triangular R with R'HR = I, by Gram and Schmidt."""
    R = np.zeros_like(H)
    for j in range(len(H)):
        R[j, j] = 1
        for i in range(j):
            R[:, j] -= R[:, i] * np.einsum("ag,ag->g", R[:, i], H[:, j])
        R[:, j] /= np.sqrt(np.einsum("ag,ag->g", R[:, j], H[:, j]))
    return R


class _Posterior:
    """shares: each node's in its group's integral."""

    def __init__(self, ask: Ask, rule: Rule, mode: Floats) -> None:
        base, second, self.third = ask(Block.curvatures)
        self.R = _inverse_root(np.eye(len(mode))[:, :, None] - second)
        logs, self.slopes = ask(Block.heights, self.R)
        self.u = mode + np.einsum("abg,kb->kag", self.R, rule.nodes)
        logs += rule.logs[:, None] - np.einsum("kag,kag->kg", self.u, self.u) / 2
        self.shares = exp(logs - (top := logs.max(0)))
        self.shares /= (total := self.shares.sum(0))
        self.value = float((base + top + np.log(total * self.R.diagonal().prod(1))).sum())


def gradient(ask: Ask, task: Task, rule: Rule, mode: Floats) -> Floats:
    """The log-likelihood but for the family's constant, and its slopes in psi and in L."""
    at, d = _Posterior(ask, rule, mode), len(mode)
    R, slopes = at.R, at.slopes * at.shares[:, None]
    forces = np.einsum("ab,kag->kbg", task.L, slopes) - at.u * at.shares[:, None]
    B = np.einsum("cag,cbg->abg", R, np.einsum("kcg,kb->cbg", forces, rule.nodes)) + np.eye(d)[:, :, None]
    B = np.where(np.triu(np.ones((d, d), bool))[:, :, None], B, B.transpose(1, 0, 2))
    S = np.einsum("acg,bcg->abg", np.einsum("abg,bcg->acg", R, B), R, order="C")
    pull = forces.sum(0) + np.einsum("abg,abcg->cg", S, at.third) / 2
    v = np.einsum("abg,bg->ag", R, np.einsum("abg,ag->bg", R, pull), order="C")
    loadings, own = (sums.sum(-1) for sums in ask(Block.gradients, R, at.shares, mode, S, v))
    own[0] += at.value
    return np.append(own, loadings + np.einsum("kag,kbg->ab", slopes, at.u))


def missing_information(ask: Ask, task: Task, rule: Rule, mode: Floats) -> Floats:
    """The variance of the coefficients' score given the data (Louis, 1982)."""
    at = _Posterior(ask, rule, mode)
    (scores,) = ask(Block.informations, at.R, at.shares)
    scores -= np.einsum("kjg,kg->jg", scores, at.shares)
    scores *= np.sqrt(at.shares)[:, None]
    return np.tensordot(scores, scores, ((0, 2), (0, 2))).ravel()


def moments(ask: Ask, task: Task, rule: Rule, mode: Floats) -> Floats:
    """Of each group's one effect, given the data: its mean and its variance."""
    at = _Posterior(ask, rule, mode)
    mean = ((b := task.L[0, 0] * at.u[:, 0]) * at.shares).sum(0)
    return np.array([mean, ((b - mean) ** 2 * at.shares).sum(0)])
