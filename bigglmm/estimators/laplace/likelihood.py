"""The Laplace approximation to the likelihood, with its exact gradient, over streamed rows.

Let S be the covariance of what is integrated out, and h = m'S m each row's leverage. The determinant moves
with the mode through c = M'(h l''') / 2, so with v = S c one more pass gives every derivative.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.laplace import tasks
from bigglmm.estimators.laplace.mode import Mode, Search
from bigglmm.linalg.dense import block_diag
from bigglmm.linalg.factor import NotPositive
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.problem import Problem
from bigglmm.system.search_region import SearchRegion
from bigglmm.system.system import Factored, Priors, solve
from bigglmm.system.working import STEP_LEVELS, average_information, expected_information

_SHORT = 0.01  # of a parameter's room
_SMALL_LEVERAGE = 0.02
# The longest step in a further predictor. A longer one could pass the maximum, to where a part for zeros is gone and
# nothing shows the way back.
_STRIDE = 2.0


@dataclass(frozen=True, eq=False)
class LaplacePoint:
    """x: the mode, one short `step` from the moments. shift: v, by which the mean of the effects differs from it.

    height: the log-likelihood, but for the sparse factor's determinant. a: the dual, D^-1 b.
    crossed: the score's derivative in each of the family's coordinates, if it has their observed information.
    """

    height: float
    gradient: Floats
    x: Floats
    psi: Floats
    moments: NormalEquations
    factored: Factored
    directions: Floats
    shift: Floats
    own_information: Floats
    step: Floats
    is_rough: bool
    v: Floats
    a: Floats
    crossed: Floats | None

    @property
    def value(self) -> float:
        return self.height - self.factored.integrated.factor.logdet / 2

    @property
    def blur(self) -> float:
        return self.factored.priors.blur

    @cached_property
    def information(self) -> Floats:
        factored, model = self.factored, self.factored.model
        if model.n_effects <= STEP_LEVELS:
            theta = expected_information(factored, self.directions.shape[1])
        else:
            try:
                theta = average_information(factored, factored.joint, self.directions)
            except NotPositive:
                theta = average_information(factored, factored.integrated, self.directions)
        matrix = block_diag(beta := self._outer(), theta, self.own_information)
        if self.crossed is not None:
            moved, p, own = solve(factored.integrated, self.crossed), len(beta), slice(len(beta) + len(theta), None)
            matrix[:p, own] = (factored.gram.times(moved) - self.crossed)[len(moved) - p :]
            matrix[own, :p] = matrix[:p, own].T
            matrix[own, own] -= self.crossed.T @ moved
        return matrix

    def _outer(self) -> Floats:
        """The information on the coefficients that are not integrated out."""
        model = self.factored.model
        if model.reml and not model.n_further:
            return np.zeros((0, 0))
        whole, n = self.factored.joint.information, (model.n_dense - model.n_further) * model.reml
        return whole[n:, n:] - whole[n:, :n] @ np.linalg.solve(whole[:n, :n], whole[:n, n:]) if n else whole


class Likelihood:
    """A function of z: the last p of x, which are the coefficients that are not integrated out, and then v.

    steers: whether its points need their information. temper: the share of a mixture's missing weights that the
    determinant gets back, which keeps it from 0.
    """

    method = "laplace"
    steers = True

    def __init__(self, problem: Problem, x: Floats, temper: float = 0.0) -> None:
        self.problem, self.x, self.model, self.temper = problem, x, problem.model, temper
        self.passes, self.system, self.space = problem.passes, problem.system, problem.space
        self._constants, self.p = (
            problem.dataset.constants,
            self.model.n_further if self.model.reml else self.model.n_dense,
        )
        self._last: NormalEquations | None = None
        self._point: LaplacePoint | None = None

    @property
    def cost(self) -> float:
        """Of a value, in passes over the cells."""
        return 1

    def for_differences(self, point: LaplacePoint) -> tuple[Likelihood, LaplacePoint]:
        """One whose Hessian is as good, with its own of this point."""
        (own := copy(self)).steers = False
        return own, point

    def of(self, problem: Problem, x: Floats) -> Likelihood:
        """The same kind of likelihood, for another model of the same rows."""
        return Likelihood(problem, x, self.temper)

    @cached_property
    def region(self) -> SearchRegion:
        if not self.model.n_further:
            return SearchRegion(self.space, self.p)
        strides, dataset = np.full(len(self.x) + 1, np.inf), self.problem.dataset
        for place in (place for place in self.model.layout.places if place.predictor):
            size = 1 if place.value < 0 else np.hypot(dataset.sds, dataset.means - place.shift)[place.value]
            strides[place.columns] = _STRIDE / max(size, 1e-300)
        return SearchRegion(self.space, self.p, strides=strides[len(self.x) - self.p : -1])

    def pack(self, x: Floats, v: Floats) -> Floats:
        return np.append(x[len(x) - self.p :], v)

    def restart(self, x: Floats, moments: NormalEquations | None = None) -> None:
        """Seek the next mode from this one."""
        self.x, self._last, self._point = x, moments, None

    def resume(self, point: LaplacePoint) -> None:
        """Seek the next mode from that of an earlier call."""
        self.x, self._last, self._point = point.x - point.step, point.moments, point

    def _foretell(self, z: Floats) -> tuple[Floats, Floats] | None:
        """The mode and its dual along their tangent, where the terms' parameters have moved little."""
        point, k, v = self._point, self.space.n_covariance, z[self.p :]
        if point is None or not (np.abs(v - point.v) <= _SHORT * self.space.length_scales(point.v))[:k].all():
            return None
        if (v[k:] != point.v[k:]).any():
            return None
        way = point.directions @ (v - point.v)[:k]
        way[len(way) - self.p :] += z[: self.p] - point.x[len(way) - self.p :]
        way += point.step - solve(point.factored.integrated, point.moments.gram.times(way))
        return self.x + way, self.model.effects(point.moments.score - point.moments.gram.times(way))

    def _mode(self, z: Floats, rough: bool) -> Mode:
        v, guess = z[self.p :], self._foretell(z)
        self._point = None  # its factors may be large
        search = Search(self.passes, self.system, Priors(self.model, self.space.slices, v), v, self.space.psi(v), guess)
        x = np.concatenate([self.x[: len(self.x) - self.p], z[: self.p]])
        return search.find(x, None if self._last is None else (self.x, self._last), rough)

    def __call__(self, z: Floats, rough: bool = False) -> LaplacePoint:
        """rough: whether the mode need only be found to a small share of its move since the last call."""
        model, family, psi = self.model, self.model.family, self.space.psi(z[self.p :])
        x, moments, factored, step, a, image, is_rough = self._mode(z, rough)
        mode = x + step
        gram, block = moments.gram, factored.integrated
        if self.temper:
            more = self.passes.tables.gram(self.passes.run(tasks.missing, x, psi))
            factored = self.system.factor(z[self.p :], gram.plus(more, self.temper), factored.priors)
        entries = self.passes.tables.entries(factored.covariance())
        tables, sums = self.passes.run(tasks.adjustments, mode, psi, entries, self.temper, self.steers)
        own, shapes = sums[: 1 + len(psi)], sums[1 + len(psi) :]
        c, *crossed = map(self.passes.scores.score, tables)
        if not (np.isfinite(sums).all() and np.isfinite(c).all()):  # so far out that a higher derivative overflows
            raise NotPositive
        own = own + family.likelihood.constant(self._constants, psi)
        shift = solve(block, c)
        rest, directions = c - gram.times(shift), factored.priors.directions(a, mode)
        score = moments.score - image
        integrated = model.reml * (model.n_coefficients - model.n_further)
        value = moments.loglik + step @ ((moments.score + score) / 2 + c) + own[0]
        value -= (a @ mode + factored.integrated.known_logdet - integrated * np.log(2 * np.pi)) / 2
        gradient = [(score + rest)[len(x) - self.p :], (a / 2 + rest) @ directions - factored.integrated.traces() / 2]
        gradient.append((own[1:] + [shift @ column for column in crossed]) * self.space.psi_slopes(psi))
        if len(shapes):
            shapes = shapes + family.likelihood.constant_information(self._constants, psi).ravel()
        information = self.space.family_information(psi, self.problem.dataset.informative, shapes)
        point = LaplacePoint(
            float(value),
            np.concatenate(gradient),
            mode,
            psi,
            moments,
            factored,
            directions,
            shift,
            information,
            step,
            is_rough,
            z[self.p :],
            a,
            np.array(crossed).T * self.space.psi_slopes(psi)
            if crossed and family.likelihood.has_observed_information
            else None,
        )
        self.x, self._last, self._point = x, moments, point
        return self.penalised(point)

    def penalised(self, point: LaplacePoint) -> LaplacePoint:
        """Add the problem's penalty, if it has one, to a point's value and gradient."""
        if self.problem.penalty is None:
            return point
        value, gradient = self.problem.penalty(point.v)
        return replace(point, height=point.height + value, gradient=point.gradient + np.pad(gradient, (self.p, 0)))

    def coefficient_hessian(self, point: LaplacePoint) -> Floats:
        """Minus the Hessian in the coefficients, in one pass.

        Its last term, tr(S A_j S A_k) / 2, keeps only the diagonals of S and A_j, so it is exact for one
        independent term and otherwise good to a share of the mean leverage.
        """
        passes, factored, m = self.passes, point.factored, self.model.n_sparse
        covariance = factored.covariance()
        entries, shift = passes.tables.entries(covariance), passes.layout.coefficients(point.shift)
        second, third = map(passes.tables.gram, passes.run(tasks.curvatures, point.x, point.psi, entries, shift).tables)
        J = np.vstack([-factored.joint.F, np.eye(self.p)])
        moved = third.times(J)[:m] * covariance.diagonal[:m, None]
        return factored.joint.information - J.T @ second.times(J) - moved.T @ moved / 2

    def streams(self, point: LaplacePoint, large: bool) -> bool:
        """Whether `coefficient_hessian` is to be used. large: whether differences would be dear."""
        if self.model.reml or self.temper or not self.p:
            return False
        if [structure.term.is_iid for structure in self.model.structures] in ([], [True]):
            return True
        if not large or self.p <= 2:
            return False
        S, A = point.factored.covariance(), point.moments.gram
        return float(2 * S.ZtWZ @ A.ZtWZ - S.diagonal @ A.diagonal) < _SMALL_LEVERAGE * point.moments.total_weight
