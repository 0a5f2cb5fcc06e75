"""The likelihood by quadrature. The Laplace likelihood finds its modes, and steers its search."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.covariance.base import SparseStructure
from bigglmm.design.chunk import Chunk
from bigglmm.estimators.laplace.likelihood import LaplacePoint, Likelihood
from bigglmm.estimators.quadrature import integrals
from bigglmm.estimators.quadrature.block import KEPT, Block, Task
from bigglmm.estimators.quadrature.groups import Groups, cuts, run_starts
from bigglmm.estimators.quadrature.integrals import Ask, Rule
from bigglmm.linalg.dense import block_diag
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableSums
from bigglmm.passes.tables import ProductTables
from bigglmm.system.problem import Problem
from bigglmm.system.solution import ConditionalEffects

Integral = Callable[[Ask, Task, Rule, Floats], Floats]
Stage = Callable[..., tuple[Floats, ...]]

_LEAST, _ENOUGH = 5, 8  # nodes, from which the effects' variances are good enough to report, and for the information


def _at_once(task: Task) -> int:
    """The cells, or the groups, whose numbers at every node may be held together."""
    return max(KEPT // 2 // (len(task.nodes) * task.width), 1)


def _blocks(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, task: Task, tables: Accumulator, wanted: Ints | None = None
) -> Iterator[tuple[Block, Ints]]:
    """With the codes of their groups. wanted: a run of the chunks' codes, if only those are."""
    for piece, _, etas in visit(chunk, job, x, plain=True):
        codes = piece.codes[task.key]
        first, last = (0, len(codes)) if wanted is None else np.searchsorted(codes, [wanted[0], wanted[-1] + 1])
        starts = first + run_starts(codes[first:last])
        for a, b in pairwise(cuts(starts - first, _at_once(task))) if last > first else ():
            own = piece.take(rows := slice(starts[a], starts[b]))
            block_etas = [eta[rows] for eta in etas]
            yield (
                Block(task, job.family.likelihood, own, block_etas, starts[a : b + 1] - starts[a], tables),
                codes[starts[a:b]],
            )


def _gathered(integral: Integral, found: Floats, codes: Ints) -> Any:
    """What adds up over the groups: a sum, or a list of the results by group under their codes."""
    return [np.vstack([codes, found])] if integral is integrals.moments else found


def _whole(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, task: Task, integral: Integral, rule: Rule, modes: Floats
) -> PassSums:
    tables = Accumulator(task.recipe, chunk)
    own: Any = [] if integral is integrals.moments else np.zeros(1)
    for block, codes in _blocks(chunk, job, x, task, tables):

        def ask(stage: Stage, *arrays: Floats, block: Block = block) -> tuple[Floats, ...]:
            return stage(block, *arrays)

        own = own + _gathered(integral, integral(ask, task, rule, modes.take(codes, 1)), codes)
    return PassSums([tables.sums], own)


def _parted(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, task: Task, wanted: Ints, stage: Stage, arrays: tuple[Floats, ...]
) -> tuple[TableSums, list[Floats]]:
    tables, sums = Accumulator(task.recipe, chunk), list[Floats]()
    for block, codes in _blocks(chunk, job, x, task, tables, wanted):
        at = np.searchsorted(wanted, codes)
        found = stage(block, *(array.take(at, -1) for array in arrays))
        sums = sums or [np.zeros((*own.shape[:-1], len(wanted))) for own in found]
        for total, own in zip(sums, found, strict=True):
            total[..., at] += own
    return tables.sums, sums


def _add(a: tuple[TableSums, list[Floats]], b: tuple[TableSums, list[Floats]]) -> tuple[TableSums, list[Floats]]:
    return a[0] + b[0], list(map(np.add, a[1], b[1])) or a[1] or b[1]


class Quadrature(Likelihood):
    """nodes: for each effect of a group. fewer: as many as the Hessian needs, if that is known."""

    method = "quadrature"
    fewer: int | None = None

    def __init__(self, problem: Problem, x: Floats, groups: Groups, nodes: int) -> None:
        super().__init__(problem, x)
        self.groups, self.nodes = groups, nodes
        self._known: tuple[Floats, int, LaplacePoint] | None = None

    @property
    def cost(self) -> float:
        return self.nodes**self.model.effects_per_row / 3

    def of(self, problem: Problem, x: Floats) -> Quadrature:
        return Quadrature(problem, x, self.groups, self.nodes)

    def for_differences(self, point: LaplacePoint) -> tuple[Likelihood, LaplacePoint]:
        own = Quadrature(self.problem, point.x, self.groups, self.fewer or self.nodes)
        own.steers = False
        return own, point if own.nodes == self.nodes else own.ruled(point)

    @cached_property
    def _scores(self) -> ProductTables:
        """Of the coefficients alone."""
        model = self.model
        return ProductTables(
            replace(
                model.layout.restricted(model.n_sparse + np.arange(model.n_dense)), n_sparse=0, n_dense=model.n_dense
            ),
            None,
        )

    @cached_property
    def _full(self) -> ProductTables:
        return self.problem.rows.tables(self._scores.layout)

    def _loadings(self, v: Floats) -> list[tuple[Floats, dict[int, Floats]]]:
        terms = zip(self.model.structures, self.space.slices, strict=True)
        return [structure.loading(v[at]) for structure, at in terms if isinstance(structure, SparseStructure)]

    def _integrate(self, point: LaplacePoint, integral: Integral) -> PassSums:
        model, job, x = self.model, self.passes.job, self.passes.layout.coefficients(point.x)
        L = block_diag(*(own for own, _ in self._loadings(point.v)))
        rule, modes = Rule.of(self.nodes, len(L)), L.T @ point.a[: model.n_sparse].reshape(len(L), -1)
        effects = [(place.value, place.shift) for place in model.layout.places[-len(L) :]]
        full = integral is integrals.missing_information
        fixed = self._full.recipe if full else self._scores.recipe, model.n_dense if full else len(L)
        task = Task(model.design.parts.random[0].key, effects, L, point.psi, rule.nodes, self._scores.layout, *fixed)
        (tables,), own = self.groups.whole.reduce(_whole, job, x, task, integral, rule, modes, label="Quadrature")
        for first in range(0, len(self.groups.codes), _at_once(task)):
            codes = self.groups.codes[first : first + _at_once(task)]

            def ask(stage: Stage, *arrays: Floats, codes: Ints = codes) -> tuple[Floats, ...]:
                nonlocal tables
                more, sums = self.groups.parted.reduce(_parted, job, x, task, codes, stage, arrays, combine=_add)
                tables += more
                return tuple(sums)

            with np.errstate(all="ignore"):
                own = own + _gathered(integral, integral(ask, task, rule, modes.take(codes, 1)), codes)
        return PassSums([tables], own)

    def __call__(self, z: Floats, rough: bool = False) -> LaplacePoint:
        # A rule is first tried where the last one ended, and its search then starts there.
        known, self._known = self._known, None
        if known is None or (known[0] != z).any() or (known[2].is_rough and not rough):
            del known
            point = self.ruled(super().__call__(z, rough))
        else:
            point = known[2] if known[1] == self.nodes else self.ruled(known[2])
        self._known = z.copy(), self.nodes, point
        return point

    def ruled(self, point: LaplacePoint) -> LaplacePoint:
        """With this rule's value and gradient."""
        (tables,), sums = self._integrate(point, integrals.gradient)
        own = sums[: 1 + len(point.psi)] + self.model.family.likelihood.constant(self._constants, point.psi)
        d, theta, first = int(np.sqrt(len(sums) - len(own))), np.zeros(self.space.n_covariance), 0
        for (L, slopes), at in zip(self._loadings(point.v), self.space.slices, strict=True):
            block = sums[len(own) :].reshape(d, d)[first : first + len(L), first : (first := first + len(L))]
            theta[at] = [np.vdot(block, slopes[i]) for i in range(len(slopes))]
        parts = self._scores.score(tables), theta, own[1:] * self.space.psi_slopes(point.psi)
        height = own[0] + point.height - point.value
        return self.penalised(replace(point, height=height, gradient=np.concatenate(parts)))

    def conditional(self, point: LaplacePoint) -> tuple[Floats, ConditionalEffects | None]:
        """x with the effects' means in place of their modes, and their variances, if there is one effect a group."""
        if self.model.n_sparse > (size := self.model.structures[0].size) or self.nodes < _LEAST:
            return point.x, None
        codes, means, variances = np.hstack(list(self._integrate(point, integrals.moments).scalars))
        x, at = point.x.copy(), codes.astype(np.intp)
        spread = np.full(size, point.v[0])  # a group may have no rows left
        x[at], spread[at] = means, variances
        return x, ConditionalEffects(0, spread)

    def streams(self, point: LaplacePoint, large: bool) -> bool:
        return large and self.p > 2 and self.nodes >= _ENOUGH

    def coefficient_hessian(self, point: LaplacePoint) -> Floats:
        (tables,), missing = self._integrate(point, integrals.missing_information)
        hessian = self._full.gram(tables).XtWX - missing.reshape(self.p, self.p)
        return hessian if (ridge := self.model.ridge) is None else hessian + np.pad(ridge, (self.p - len(ridge), 0))
