"""The Laplace approximation to the likelihood, with its exact gradient, over streamed rows.

Let S be the covariance of what is integrated out, and h = m'S m each row's leverage. The determinant moves
with the mode through c = M'(h l''') / 2, so with v = S c one more pass gives every derivative.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.laplace.mode import Mode, Search
from bigglmm.linalg.dense import block_diag
from bigglmm.passes.layout import Coefficients, linear
from bigglmm.passes.passes import Job, Moments, Passes, walk
from bigglmm.passes.sums import Adder, Entries, Totals
from bigglmm.pql.working import STEP_LEVELS, average_information, expected_information
from bigglmm.system.region import Region
from bigglmm.system.space import Space
from bigglmm.system.system import Factored, Priors, System, solve

_SHORT = 0.01  # of a parameter's room


def _adjustments(chunk: Chunk, job: Job, x: Coefficients, psi: Floats, entries: Entries) -> Totals:
    """Tables of c and of the score's derivative in each of psi; the cells' terms, psi's score; shapes' information."""
    family, tables, own = job.family, [Adder(job.scores, chunk) for _ in range(1 + len(psi))], np.zeros(1 + len(psi))
    information = np.zeros([len(psi) - family.has_dispersion] * 2)
    for piece, numbers, eta in walk(chunk, job.view, x):
        t, w = piece.total, piece.weight
        h = job.full.leverage(piece.codes, numbers, entries)
        h *= 0.5
        c = h * family.third(t, w, eta, psi)
        tables[0].add(piece.codes, numbers, c, c)
        own += family.cell_terms(t, w, piece.spread, piece.count, psi)
        for i, (kernel, score, curvature) in enumerate(family.psi_derivatives(t, w, eta, psi), 1):
            tables[i].add(piece.codes, numbers, score, score)
            own[i] += kernel.sum() + h @ curvature
        if len(information):
            information += family.shape_information(piece, eta, psi)
    return Totals([table.sums for table in tables], np.concatenate([own, information.ravel()]))


def _curvatures(chunk: Chunk, job: Job, x: Coefficients, psi: Floats, entries: Entries, v: Coefficients) -> Totals:
    second, skew = Adder(job.full, chunk), Adder(job.full, chunk)
    for piece, numbers, eta in walk(chunk, job.view, x):
        third, fourth = job.family.derivatives(piece.total, piece.weight, eta, psi, 4)[3:]
        weight = job.full.leverage(piece.codes, numbers, entries) * fourth / 2
        weight += third * linear(piece, numbers, v, offset=False)
        second.add(piece.codes, numbers, weight, weight)
        skew.add(piece.codes, numbers, third, third)
    return Totals([second.sums, skew.sums], np.zeros(0))


@dataclass(frozen=True, eq=False)
class LaplacePoint:
    """x: the mode, one short `step` from the moments. shift: v, by which the mean of the effects differs from it.

    height: the log-likelihood, but for the sparse factor's determinant.
    """

    height: float
    gradient: Floats
    x: Floats
    psi: Floats
    moments: Moments
    factored: Factored
    directions: Floats
    shift: Floats
    own_information: Floats
    step: Floats
    is_rough: bool
    v: Floats

    @property
    def value(self) -> float:
        return self.height - self.factored.integrated.factor.logdet / 2

    @cached_property
    def information(self) -> Floats:
        factored, model = self.factored, self.factored.model
        if model.effect_count <= STEP_LEVELS:
            theta = expected_information(factored, self.directions.shape[1])
        else:
            theta = average_information(factored, factored.joint, self.directions)
        beta = np.zeros((0, 0)) if model.reml else factored.joint.information
        return block_diag(beta, theta, self.own_information)


class Likelihood:
    """A function of z: the last p of x, unless REML integrates them out, and then v."""

    def __init__(self, passes: Passes, system: System, space: Space, constants: Floats, nobs: float, x: Floats) -> None:
        self.passes, self.system, self.space, self.model = passes, system, space, system.model
        self._constants, self._nobs, self.p = constants, nobs, 0 if system.model.reml else system.model.p
        self.x = x
        self._last: Moments | None = None
        self._point: LaplacePoint | None = None

    @property
    def region(self) -> Region:
        return Region(self.space, self.p)

    def pack(self, x: Floats, v: Floats) -> Floats:
        return np.append(x[len(x) - self.p :], v)

    def restart(self, x: Floats, moments: Moments | None = None) -> None:
        """Seek the next mode from this one."""
        self.x, self._last, self._point = x, moments, None

    def resume(self, point: LaplacePoint) -> None:
        """Seek the next mode from that of an earlier call."""
        self.x, self._last, self._point = point.x - point.step, point.moments, point

    def _foretell(self, z: Floats) -> tuple[Floats, Floats] | None:
        """The mode and its dual along their tangent, where the terms' parameters have moved little."""
        point, k, v = self._point, self.space.k, z[self.p :]
        if point is None or not (np.abs(v - point.v) <= _SHORT * self.space.room(point.v))[:k].all():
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
        tables, sums = self.passes.run(_adjustments, mode, psi, self.passes.tables.spread(factored.covariance()))
        own, shapes = sums[: 1 + len(psi)], sums[1 + len(psi) :]
        c, *crossed = map(self.passes.scores.score, tables)
        own = own + family.constant(self._constants, psi)
        shift = solve(block, c)
        rest, directions = c - gram.times(shift), factored.priors.directions(a, mode)
        score = moments.score - image
        value = moments.kernel + step @ ((moments.score + score) / 2 + c) + own[0]
        value -= (a @ mode + block.known_logdet - model.reml * model.coefficient_count * np.log(2 * np.pi)) / 2
        gradient = [(score + rest)[len(x) - self.p :], (a / 2 + rest) @ directions - block.traces() / 2]
        gradient.append((own[1:] + [shift @ column for column in crossed]) * self.space.psi_slopes(psi))
        if len(shapes):
            shapes = shapes + family.constant_information(self._constants, psi).ravel()
        information = self.space.own_information(psi, self._nobs, shapes)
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
        )
        self.x, self._last, self._point = x, moments, point
        return point

    def coefficient_hessian(self, point: LaplacePoint) -> Floats:
        """Minus the Hessian in the coefficients, in one pass.

        Its last term, tr(S A_j S A_k) / 2, keeps only the diagonals of S and A_j, so it is exact for one
        independent term and otherwise good to a share of the mean leverage.
        """
        passes, factored, m = self.passes, point.factored, self.model.m
        covariance = factored.covariance()
        entries, shift = passes.tables.spread(covariance), passes.layout.coefficients(point.shift)
        second, third = map(passes.tables.gram, passes.run(_curvatures, point.x, point.psi, entries, shift).tables)
        J = np.vstack([-factored.joint.F, np.eye(self.p)])
        moved = third.times(J)[:m] * covariance.diagonal[:m, None]
        return factored.joint.information - J.T @ second.times(J) - moved.T @ moved / 2

    def mean_leverage(self, point: LaplacePoint) -> float:
        S, A = point.factored.covariance(), point.moments.gram
        return float(2 * S.inner @ A.inner - S.diagonal @ A.diagonal) / point.moments.weight
