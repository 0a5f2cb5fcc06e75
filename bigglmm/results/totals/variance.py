"""The variances of totals, and of the contrasts between their scenarios.

A total's error has independent parts. The coefficients and the fitted effects give it a' V a, where a is its gradient
and V their joint covariance. New times and places add to a what they inherit from the fitted ones. What that leaves
open of each term's new levels is a further part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.covariance.joint import variances_given
from bigglmm.inference.conditional import typical_covariance
from bigglmm.inference.known_coefficients import with_coefficients_known
from bigglmm.results.terms import term_theta
from bigglmm.results.totals.keyed import KeyedSums, Keys, locate_keys, number_keys, summing_matrix, take_keys
from bigglmm.results.totals.series import is_curved, n_series_terms
from bigglmm.results.totals.sums import FIRST_PSI, OF_MEANS, VALUE, WEIGHT, TableName
from bigglmm.system.quadratic_forms import dense_forms
from bigglmm.system.solution import Solution

_BLOCK_NUMBERS = 2**21  # in a dense array for one block of levels
_SPARSE_WEIGHTS = 100  # about those of one place of a large field
_MIN_NUMBERS = 16  # that a total is taken to need, however few the coefficients


class VarianceParts(NamedTuple):
    """The independent parts of some totals' variances.

    of_coefficients: what the delta method is left to: the part of the coefficients, the smooths and psi.
    of_effects: that of the fitted effects given those, to the first order, if the means are averaged over them.
    of_new_levels: (terms, totals), that of each term's new levels, likewise if the means are averaged over them.
    """

    of_coefficients: Floats
    of_effects: Floats
    of_new_levels: Floats

    @property
    def averaged_over(self) -> Floats:
        return self.of_effects + self.of_new_levels.sum(axis=0)

    @property
    def whole(self) -> Floats:
        return self.of_coefficients + self.averaged_over


class NewLevelSeries(NamedTuple):
    """One term's `series_terms`, summed for each pair of a total and a new level. The pairs are sorted by their totals.

    total, level: the numbers of each pair. levels: the new levels. terms: (scenarios, pairs, terms).
    """

    term: int
    total: Ints
    level: Ints
    levels: Keys
    terms: Floats

    def of_totals(self, start: int, stop: int) -> NewLevelSeries:
        """Return the part for a run of the totals, numbered from 0, with only the levels that they have."""
        pairs = slice(*np.searchsorted(self.total, [start, stop]))
        used, level = np.unique(self.level[pairs], return_inverse=True)
        return NewLevelSeries(
            self.term, self.total[pairs] - start, level, take_keys(self.levels, used), self.terms[:, pairs]
        )

    def amounts(self, first_terms: Floats, n_totals: int) -> sparse.csr_matrix:
        """Return `first_terms`, which has a number for each pair, as a (totals, new levels) matrix."""
        return sparse.csr_matrix((first_terms, (self.total, self.level)), (n_totals, len(self.levels[0])))


def _gather_series(solution: Solution, k: int, tables: Sequence[KeyedSums | None], keys: Keys) -> NewLevelSeries:
    """Return the series of term k from each scenario's table, if it has one. `keys` are those of the totals."""
    codes, pairs = number_keys(*(table.keys for table in tables if table is not None))
    terms = np.zeros((len(tables), len(pairs[0]), n_series_terms(solution, k)))
    for of_scenario, table in zip(terms, tables, strict=True):
        if table is not None:
            at, codes = np.split(codes, [table.sums.shape[0]])
            of_scenario[at] = table.sums.toarray()
    # A pair's key has the labels of its total, and then those of its new level.
    total = locate_keys(pairs[: len(keys)], keys)
    level, levels = number_keys(pairs[len(keys) :])
    order = np.argsort(total, kind="stable")
    return NewLevelSeries(k, total[order], level[order], levels, np.nan_to_num(terms[:, order]))


class Totals(NamedTuple):
    """Some totals under each scenario. One that is not finite has a gradient of 0.

    weight: (totals,). value: (scenarios, totals). psi_gradient: (scenarios, totals, len(psi)).
    gradients: for each scenario, (totals, len(coef)), without what new levels inherit.
    """

    keys: Keys
    weight: Floats
    value: Floats
    psi_gradient: Floats
    gradients: list[sparse.csr_matrix]
    series: list[NewLevelSeries]

    @classmethod
    def of(cls, solution: Solution, tables: dict[TableName, KeyedSums], n_scenarios: int) -> Totals:
        """Return the totals in the tables of a reading."""
        keys = tables[0, OF_MEANS].keys
        first_coef = FIRST_PSI + len(solution.psi)
        leading = []
        gradients = []
        for scenario in range(n_scenarios):
            sums = tables[scenario, OF_MEANS].sums  # the same rows have given every scenario the same keys
            leading.append(sums[:, :first_coef].toarray())
            gradients.append(sums[:, first_coef:])
            np.nan_to_num(gradients[-1].data, copy=False, posinf=0, neginf=0)
        columns = np.array(leading)
        series = [
            _gather_series(solution, k, [tables.get((scenario, k)) for scenario in range(n_scenarios)], keys)
            for k in sorted({k for _, k in tables} - {OF_MEANS})
        ]
        psi_gradient = np.nan_to_num(columns[:, :, FIRST_PSI:])
        return cls(keys, columns[0, :, WEIGHT], columns[:, :, VALUE], psi_gradient, gradients, series)

    def blocks(self, solution: Solution) -> list[Totals]:
        """Split the totals into runs whose dense arrays are small."""
        model = solution.model
        numbers_a_total = len(solution.coef) - model.wide_span.stop + 1  # the dense terms, smooths and coefficients
        for series in self.series:
            if model.structures[series.term].term.has_field:
                numbers_a_total += model.structures[series.term].size
        if solution.conditional is not None and solution.conditional.covariance.ndim == 2:
            numbers_a_total += len(solution.conditional.covariance)
        length = max(_BLOCK_NUMBERS // max(numbers_a_total, _MIN_NUMBERS), 1)
        return [self._run(start, start + length) for start in range(0, len(self.weight), length)]

    def _run(self, start: int, stop: int) -> Totals:
        rows = slice(start, stop)
        series = [of_term.of_totals(start, stop) for of_term in self.series]
        return Totals(
            keys=take_keys(self.keys, rows),
            weight=self.weight[rows],
            value=self.value[:, rows],
            psi_gradient=self.psi_gradient[:, rows],
            gradients=[gradient[rows] for gradient in self.gradients],
            series=[of_term for of_term in series if len(of_term.total)],
        )


class _Inheritance(NamedTuple):
    """How sums over a correlated term's new levels depend on its fitted effects, from which those are predicted.

    multipliers: for each scenario, the sums' derivatives in the fitted effects, as (totals, fitted levels).
    variance: that of each new level's effect, given the fitted ones.
    """

    multipliers: list[sparse.csr_matrix]
    variance: Floats


def _inherit(solution: Solution, series: NewLevelSeries, amounts: Sequence[sparse.csr_matrix]) -> _Inheritance:
    """Return how some sums over a correlated term's new levels depend on its fitted effects.

    Each matrix in `amounts`, (totals, new levels), has the derivatives of some sums in the new levels' effects.
    """
    structure = solution.model.structures[series.term]
    theta = term_theta(solution, series.term)
    field = structure.approximation
    has_dense_weights = structure.term.has_field and field is None
    step = max(_BLOCK_NUMBERS // (structure.size if has_dense_weights else _SPARSE_WEIGHTS), 1)
    by_level = [matrix.tocsc() for matrix in amounts]
    multipliers = [sparse.csr_matrix((matrix.shape[0], structure.size)) for matrix in amounts]
    variances = []
    for start in range(0, len(series.levels[0]), step):
        run = slice(start, start + step)
        levels = take_keys(series.levels, run)
        # The weights, (new levels, fitted levels), predict the new effects from the fitted ones.
        weights, variance = structure.extend(theta, levels) if field is None else field.krige(theta, levels)
        variances.append(variance)
        for j, matrix in enumerate(by_level):
            multipliers[j] += sparse.csr_matrix(matrix[:, run] @ weights)
    if field is not None:  # its weights are on the field without the nugget
        multipliers = [sparse.csr_matrix(field.without_nugget(theta, matrix.toarray().T).T) for matrix in multipliers]
    return _Inheritance(multipliers, np.concatenate(variances))


def _combine(multipliers: Floats, matrices: Sequence[sparse.csr_matrix]) -> sparse.csr_matrix:
    """Return the sum of the scenarios' matrices, with each row times its (scenarios, totals) multiplier."""
    terms = [sparse.diags(factors) @ matrix for factors, matrix in zip(multipliers, matrices, strict=True)]
    return sparse.csr_matrix(sum(terms[1:], terms[0]))


class TotalErrors:
    """The errors of a block of totals. An argument `multipliers`, (scenarios, totals), makes a contrast of each."""

    def __init__(self, solution: Solution, given_beta: Solution | None, block: Totals, memory_limit: int) -> None:
        """`given_beta` is the solution with its coefficients known, if the means are curved in any effects."""
        self._solution = solution
        self._given_beta = given_beta
        self._block = block
        self._memory_limit = memory_limit
        self._n_totals = len(block.weight)

    @cached_property
    def _inheritances(self) -> dict[int, _Inheritance]:
        """For each correlated term that has new levels, the inheritance of each scenario's totals."""
        inheritances = {}
        for series in self._block.series:
            if not self._solution.model.structures[series.term].independent:
                amounts = [series.amounts(terms[:, 0], self._n_totals) for terms in series.terms]
                inheritances[series.term] = _inherit(self._solution, series, amounts)
        return inheritances

    def _gradient(self, multipliers: Floats) -> sparse.csr_matrix:
        """Return the derivatives of the contrasts in `coef`."""
        gradient = _combine(multipliers, self._block.gradients)
        for k, inheritance in self._inheritances.items():
            span = self._solution.model.spans[k]
            into_coef = summing_matrix(np.arange(span.start, span.stop), gradient.shape[1]).T
            gradient = gradient + _combine(multipliers, inheritance.multipliers) @ into_coef
        return gradient

    def parts(self, multipliers: Floats) -> VarianceParts:
        """Return the parts of each contrast's variance."""
        solution = self._solution
        gradient = self._gradient(multipliers)
        of_fitted = solution.posterior.quadratic_forms(gradient) + self._of_psi(multipliers, gradient)
        of_fitted = np.maximum(of_fitted, 0)
        of_new_levels = np.zeros((len(self._block.series), self._n_totals))
        for j, series in enumerate(self._block.series):
            of_new_levels[j] = self._of_new_levels(series, multipliers)
        if self._given_beta is None:
            return VarianceParts(of_fitted + of_new_levels.sum(axis=0), np.zeros(self._n_totals), 0 * of_new_levels)
        of_effects = np.clip(self._given_beta.posterior.quadratic_forms(gradient), 0, of_fitted)
        return VarianceParts(of_fitted - of_effects, of_effects, of_new_levels)

    def under_variants(self, multipliers: Floats, variants: Sequence[Solution]) -> list[Floats]:
        """Return each contrast's linear part and its variance under each variant of the reference distribution.

        Each is (2, totals). The variants are the fits from which the reference distribution works out its t.
        """
        if not variants:
            return []
        gradient = self._gradient(multipliers)
        of_new_levels = [self._of_new_levels(series, multipliers) for series in self._block.series]
        at_estimates = [self._separate(self._solution, series, multipliers) for series in self._block.series]
        moments = []
        for variant in variants:
            variance = variant.posterior.quadratic_forms(gradient)
            for series, whole, separate in zip(self._block.series, of_new_levels, at_estimates, strict=True):
                # The new levels' variance is taken to change in proportion to its first order for independent levels.
                inflation = np.divide(whole, separate, out=np.ones(self._n_totals), where=separate > 0)
                variance += inflation * self._separate(variant, series, multipliers)
            moments.append(np.array([gradient @ variant.coef, variance]))
        return moments

    def _of_psi(self, multipliers: Floats, gradient: sparse.csr_matrix) -> Floats | float:
        """Return what the family's parameters add. The effects covary with them only through the coefficients."""
        uncertainty = self._solution.uncertainty
        in_psi = np.einsum("st,stp->tp", multipliers, self._block.psi_gradient)
        if not in_psi.any() or uncertainty.cov_beta_theta is None:
            return 0.0
        first_psi = self._solution.space.n_covariance
        with_beta = self._solution.posterior.multipliers(gradient) @ uncertainty.cov_beta_theta[:, first_psi:]
        return dense_forms(in_psi, uncertainty.cov_theta[first_psi:, first_psi:]) + 2 * (with_beta * in_psi).sum(axis=1)

    @staticmethod
    def _terms(series: NewLevelSeries, multipliers: Floats) -> Floats:
        """Return the contrasts' terms of the series, as (pairs, terms)."""
        return np.einsum("sp,spt->pt", multipliers[:, series.total], series.terms)

    def _separate(self, fit: Solution, series: NewLevelSeries, multipliers: Floats) -> Floats:
        """Return the variance that a term's new levels give each contrast, to the first order and as if independent.

        `fit` is the solution or one of its variants, and gives the term's variance parameters.
        """
        structure = fit.model.structures[series.term]
        first_terms = self._terms(series, multipliers)[:, : structure.width]
        if structure.independent:
            by_pair = dense_forms(first_terms, typical_covariance(fit, series.term))
        else:
            inheritance = self._inheritances[series.term] if fit is self._solution else _inherit(fit, series, ())
            by_pair = first_terms[:, 0] ** 2 * inheritance.variance[series.level]
        return totals(series.total, by_pair, self._n_totals)

    def _of_new_levels(self, series: NewLevelSeries, multipliers: Floats) -> Floats:
        """Return the variance that a term's new levels have, given the fitted effects.

        For correlated levels the first order is exact. The higher orders raise it as much as they would if the levels
        were independent, which is also right if they move as one.
        """
        solution = self._solution
        structure = solution.model.structures[series.term]
        terms = self._terms(series, multipliers)
        separate = self._separate(solution, series, multipliers)
        squares = terms[:, structure.width :] ** 2
        if structure.independent:
            return separate + totals(series.total, squares.sum(axis=1), self._n_totals)

        inheritance = self._inheritances[series.term]
        # A correlated term's coefficient of order k still lacks the k-th power of its level's standard deviation.
        squares *= inheritance.variance[series.level, None] ** np.arange(2, terms.shape[1] + 1)
        higher = totals(series.total, squares.sum(axis=1), self._n_totals)
        # Only a total with several new levels needs their covariances.
        joint = separate.copy()
        several = np.flatnonzero((np.bincount(series.total, minlength=self._n_totals) > 1) & (separate > 0))
        if len(several):
            amounts = series.amounts(terms[:, 0], self._n_totals)[several]
            inherited = _combine(multipliers, inheritance.multipliers)[several]
            theta = term_theta(solution, series.term)
            joint[several] = variances_given(structure, theta, series.levels, amounts, inherited, self._memory_limit)
        return joint + higher * np.divide(joint, separate, out=np.ones(self._n_totals), where=separate > 0)


def with_variances_known(solution: Solution) -> Solution:
    """Return the solution whose covariance takes the variance parameters as known, if a total should.

    Under a curved link the intercept moves with an estimated variance just so that the means stay. The part of its
    reported variance that comes from that is therefore no part of a total's.
    """
    model = solution.model
    is_from_hessian = solution.method.has_likelihood and solution.uncertainty.sandwich is None
    if not (is_from_hessian and model.terms and is_curved(solution)) or model.n_further:
        return solution
    return replace(solution, covariance=solution.factored.joint.covariance, known_factors=solution.factored)


def given_coefficients_if_averaged(solution: Solution) -> Solution | None:
    """Return the solution with its coefficients known, if the means are curved in any effects."""
    return with_coefficients_known(solution) if solution.model.terms and is_curved(solution) else None
