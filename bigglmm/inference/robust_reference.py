"""The reference distribution beside a sandwich: Bell and McCaffrey's (2002) t.

A combination's multipliers say how much it changes with each of the p dense coefficients, when the effects follow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.student import Student, df_from_reciprocal
from bigglmm.inference.variants import working_fit
from bigglmm.system.records import BellMcCaffrey
from bigglmm.system.solution import Solution

_MAX_VARIANTS = 40  # coefficients, beyond which predictions all take the fewest degrees of freedom that any has
_BLOCK_NUMBERS = 2**20  # in the arrays for one block of combinations


class RobustReference:
    """The t of any combination of a robust fit's coefficients and effects."""

    def __init__(self, solution: Solution) -> None:
        assert solution.uncertainty.sandwich is not None
        self._solution = solution
        self._sandwich = solution.uncertainty.sandwich

    @cached_property
    def variants(self) -> Sequence[Solution]:
        """Fits for a caller who can evaluate a combination but cannot write it out, to be passed on to `student`.

        Each has a unit change of one coefficient as its coef, so that its estimate is that coefficient's multiplier.
        With many coefficients there are only two, which have the reported and the corrected covariance.
        """
        solution = self._solution
        correction = self._sandwich.correction
        if correction is None:
            return []
        fit = working_fit(solution, solution.factored, solution.coef, solution.theta)
        if solution.model.n_dense > _MAX_VARIANTS:
            return [replace(fit, covariance=solution.covariance), replace(fit, covariance=correction.covariance)]
        return [replace(fit, coef=np.ascontiguousarray(change)) for change in self._unit_changes.T]

    def student(self, estimate: Floats, variance: Floats, others: Sequence[Sequence[Floats] | Floats]) -> Student:
        """Return the t of some combinations, from their estimates and variances under the fit and each variant.

        `others` is (variants, 2, combinations), with the estimates and then the variances under each of `variants`.
        """
        if not len(others):
            return Student.normal(np.sqrt(variance))
        estimates, variances = np.array(others).transpose(1, 0, 2)
        if self._solution.model.n_dense <= _MAX_VARIANTS:
            return self.of_multipliers(np.nan_to_num(estimates), variance)
        reported, corrected = variances
        scale = np.sqrt(np.maximum(variance + corrected - reported, 0))
        return Student(scale, np.full(len(variance), self._fewest_df))

    def of_columns(self, columns: Floats, variance: Floats) -> Student:
        """Return the t of the combinations of coef in the columns, whose reported variances are given."""
        student = self.of_multipliers(self._unit_changes.T @ columns, variance)
        if self._sandwich.seen_in is None:
            return student
        # A level that few clusters have matters in proportion to its share of the combination's variance.
        wide = self._solution.model.wide_span
        by_level = columns[wide] ** 2 * self._solution.posterior.variances[wide, None]
        shares = by_level / np.maximum(np.maximum(by_level.sum(0), variance), 1e-300)
        return _allowing_for_levels(student, self._level_reciprocals @ shares, self._level_reciprocals @ shares**2)

    def of_coefficients(self) -> Student:
        """Return the t of each reported coefficient."""
        solution = self._solution
        model = solution.model
        positions = model.positions[solution.shown]  # a dropped column has -1, and so takes the last row of each
        multipliers = np.vstack([self._unit_changes[: model.n_sparse], model.to_user, np.zeros(model.n_dense)])
        student = self.of_multipliers(multipliers[positions].T, solution.bse**2)
        if self._sandwich.seen_in is None:
            return student
        reciprocals = np.zeros(len(solution.coef) + 1)
        reciprocals[model.wide_span] = self._level_reciprocals
        return _allowing_for_levels(student, reciprocals[positions], reciprocals[positions])

    def of_multipliers(self, multipliers: Floats, variance: Floats) -> Student:
        """Return the t of some combinations, from their multipliers, (p, combinations), and reported variances."""
        correction = self._sandwich.correction
        if correction is None:
            return Student.normal(np.sqrt(variance))
        # The coefficients' part of each variance is exchanged for that under the corrected sandwich.
        reported = np.einsum("ij,ij->j", multipliers, self._solution.covariance @ multipliers)
        corrected = np.einsum("ij,ij->j", multipliers, correction.covariance @ multipliers)
        total = np.maximum(variance - reported, 0) + corrected

        width = max(_BLOCK_NUMBERS // (len(correction.leverages) + 1) // len(multipliers), 1)
        blocks = np.split(multipliers, range(width, multipliers.shape[1], width), axis=1)
        reciprocal_df = np.concatenate([self._reciprocal_df(block) for block in blocks])
        with np.errstate(all="ignore"):  # only the sandwich's share of the variance is in doubt
            reciprocal_df = np.nan_to_num(reciprocal_df * (corrected / total) ** 2)
        return Student(np.sqrt(total), df_from_reciprocal(reciprocal_df))

    @property
    def _correction(self) -> BellMcCaffrey:
        assert self._sandwich.correction is not None
        return self._sandwich.correction

    @cached_property
    def _unit_changes(self) -> Floats:
        """How all of coef changes with each dense coefficient, as (length of coef, p)."""
        return np.vstack([-self._solution.factored.joint.F, np.eye(self._solution.model.n_dense)])

    @cached_property
    def _fewest_df(self) -> float:
        """The fewest degrees of freedom that any dense coefficient has."""
        return float(df_from_reciprocal(self._reciprocal_df(self._solution.model.to_user.T)).min())

    @cached_property
    def _level_reciprocals(self) -> Floats:
        """For each level of a wide factor, 1 / (the clusters that have it - 1), or 0 if only one has."""
        seen_in = self._sandwich.seen_in
        assert seen_in is not None
        return np.where(seen_in > 1, 1 / np.maximum(seen_in - 1, 1), 0)

    @cached_property
    def _K(self) -> Floats:
        """P (I - P)^-1/2 for each stored leverage P, as (clusters, p, p)."""
        eigenvalues, eigenvectors = np.linalg.eigh(self._correction.leverages)
        return (eigenvectors * (eigenvalues / np.sqrt(1 - eigenvalues))[:, None]) @ eigenvectors.transpose(0, 2, 1)

    def _reciprocal_df(self, multipliers: Floats) -> Floats:
        """Return 1 / df for each column of multipliers: the sum of (c' P_g c)^2, and of (c' K_g K_h c)^2 for g != h.

        P_g is the leverage of cluster g, and K_g is P_g (I - P_g)^-1/2. c is the combination, of length 1 in the
        coordinates in which the information is the identity.
        """
        correction = self._correction
        c = correction.root.T @ multipliers
        c = c / np.maximum(np.linalg.norm(c, axis=0), 1e-300)
        shares = np.einsum("gin,in->gn", correction.leverages @ c, c)

        # Both products of a matrix with its transpose have the same sum of squares, so the smaller is formed.
        Kc = (self._K @ c).transpose(2, 0, 1)  # (combinations, clusters, p)
        has_many_clusters = Kc.shape[1] > Kc.shape[2]
        products = Kc.transpose(0, 2, 1) @ Kc if has_many_clusters else Kc @ Kc.transpose(0, 2, 1)
        between = (products**2).sum((1, 2)) - ((Kc**2).sum(2) ** 2).sum(1)

        # The clusters without a stored leverage share equally what the others leave.
        rest = np.maximum(1 - shares.sum(0) - ((correction.unknown @ c) ** 2).sum(0), 0)
        return (shares**2).sum(0) + between + rest**2 / max(correction.n_others - 1, 1)


def _allowing_for_levels(student: Student, shortfall: Floats, reciprocal_df: Floats) -> Student:
    """Return a t that allows for the levels of a wide factor that only a few clusters have.

    Such a level is like a mean of its n clusters, whose scatter understates its variance by 1 / (n - 1). The variance
    is raised by the share `shortfall`, and the degrees of freedom are at most 1 / `reciprocal_df`.
    """
    df = df_from_reciprocal(np.maximum(1 / student.df, reciprocal_df))
    return Student(student.scale * np.sqrt(1 + shortfall), df)
