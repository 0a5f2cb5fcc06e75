"""The reference distribution beside a sandwich: Bell and McCaffrey's (2002) t."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.student import Student, as_freedom
from bigglmm.inference.variants import working_fit
from bigglmm.system.records import BellMcCaffrey, Sandwich
from bigglmm.system.solution import Solution

_MOST_VARIANTS = 40  # coefficients, beyond which predictions all take the fewest degrees of freedom that any has
_NUMBERS = 2**20  # in a block of combinations


@dataclass(frozen=True, eq=False)
class RobustReference:
    """Its variants serve a caller who can evaluate a combination, but cannot write it out.

    Each has a unit change of one coefficient in place of x, so that its estimate is that coefficient's multiplier.
    """

    solution: Solution

    @property
    def _sandwich(self) -> Sandwich:
        assert self.solution.uncertainty.sandwich is not None
        return self.solution.uncertainty.sandwich

    @property
    def _correction(self) -> BellMcCaffrey:
        assert self._sandwich.correction is not None
        return self._sandwich.correction

    @cached_property
    def _moves(self) -> Floats:
        """How all of x follows the last p of it."""
        return np.vstack([-self.solution.factored.joint.F, np.eye(self.solution.model.n_dense)])

    @cached_property
    def variants(self) -> Sequence[Solution]:
        solution, correction = self.solution, self._sandwich.correction
        if correction is None:
            return []
        fit = working_fit(solution, solution.factored, solution.coef, solution.theta)
        if solution.model.n_dense > _MOST_VARIANTS:
            return [replace(fit, covariance=covariance) for covariance in (solution.covariance, correction.covariance)]
        return [replace(fit, coef=np.ascontiguousarray(move)) for move in self._moves.T]

    def student(self, estimate: Floats, variance: Floats, others: Sequence[Sequence[Floats] | Floats]) -> Student:
        """Returns the t of some combinations, from their estimates and variances under the fit and each variant."""
        if not len(others):
            return Student.normal(np.sqrt(variance))
        estimates, variances = np.array(others).transpose(1, 0, 2)
        if self.solution.model.n_dense <= _MOST_VARIANTS:
            return self.of_multipliers(np.nan_to_num(estimates), variance)
        corrected = np.maximum(variance + variances[1] - variances[0], 0)
        return Student(np.sqrt(corrected), np.full(len(variance), self._fewest))

    @cached_property
    def _fewest(self) -> float:
        return float(as_freedom(self._scatter(self.solution.model.to_user.T)).min())

    def of_columns(self, columns: Floats, variance: Floats) -> Student:
        """Returns the t of the combinations of x in the columns, whose reported variances are given."""
        model = self.solution.model
        student = self.of_multipliers(self._moves.T @ columns, variance)
        if self._sandwich.seen_in is None:
            return student
        # A level that few clusters have matters in proportion to its share of the combination.
        squares = columns[model.wide_span] ** 2 * self.solution.posterior.variances[model.wide_span, None]
        shares = squares / np.maximum(np.maximum(squares.sum(0), variance), 1e-300)
        return self._with_levels(student, self._shortfall @ shares, self._shortfall @ shares**2)

    def of_coefficients(self) -> Student:
        """Returns the t of each reported coefficient."""
        solution, model = self.solution, self.solution.model
        at = model.positions[solution.shown]
        multipliers = np.vstack([self._moves[: model.n_sparse], model.to_user, np.zeros(model.n_dense)])[at]
        student = self.of_multipliers(multipliers.T, solution.bse**2)
        if self._sandwich.seen_in is None:
            return student
        shortfall = np.zeros(len(solution.coef) + 1)
        shortfall[model.wide_span] = self._shortfall
        return self._with_levels(student, shortfall[at], shortfall[at])

    @cached_property
    def _shortfall(self) -> Floats:
        """For each level of a wide factor, 1 over the clusters that have it less one; 0 if only one has."""
        seen_in = self._sandwich.seen_in
        assert seen_in is not None
        return np.where(seen_in > 1, 1 / np.maximum(seen_in - 1, 1), 0)

    @staticmethod
    def _with_levels(student: Student, shortfall: Floats, reciprocal: Floats) -> Student:
        """Allows for wide levels as for means of their clusters, whose scatter is short by one in their number."""
        return Student(student.scale * np.sqrt(1 + shortfall), as_freedom(np.maximum(1 / student.df, reciprocal)))

    def of_multipliers(self, multipliers: Floats, variance: Floats) -> Student:
        """Returns the t of some combinations, given how each moves with the last p of x, as a column."""
        correction = self._sandwich.correction
        if correction is None:
            return Student.normal(np.sqrt(variance))
        reported, corrected = (
            np.einsum("ij,ij->j", multipliers, covariance @ multipliers)
            for covariance in (self.solution.covariance, correction.covariance)
        )
        total = np.maximum(variance - reported, 0) + corrected
        width = max(_NUMBERS // (len(correction.leverages) + 1) // len(multipliers), 1)
        blocks = np.split(multipliers, range(width, multipliers.shape[1], width), axis=1)
        scatter = np.concatenate([self._scatter(block) for block in blocks])
        with np.errstate(all="ignore"):
            return Student(np.sqrt(total), as_freedom(np.nan_to_num(scatter * (corrected / total) ** 2)))

    @cached_property
    def _adjusted(self) -> Floats:
        """Each stored leverage P, times (I - P)^-1/2."""
        values, vectors = np.linalg.eigh(self._correction.leverages)
        return (vectors * (values / np.sqrt(1 - values))[:, None]) @ vectors.transpose(0, 2, 1)

    def _scatter(self, multipliers: Floats) -> Floats:
        """Returns the reciprocal of the degrees of freedom: the sandwich's variance under the model, over twice its
        squared mean.
        """
        correction = self._correction
        units = correction.root.T @ multipliers
        units = units / np.maximum(np.linalg.norm(units, axis=0), 1e-300)
        shares = np.einsum("gin,in->gn", correction.leverages @ units, units)
        images = (self._adjusted @ units).transpose(2, 0, 1)
        is_tall = images.shape[1] > images.shape[2]
        products = images.transpose(0, 2, 1) @ images if is_tall else images @ images.transpose(0, 2, 1)
        between = (products**2).sum((1, 2)) - ((images**2).sum(2) ** 2).sum(1)
        left = np.maximum(1 - shares.sum(0) - ((correction.unknown @ units) ** 2).sum(0), 0)
        return (shares**2).sum(0) + between + left**2 / max(correction.n_others - 1, 1)
