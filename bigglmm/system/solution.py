"""The result of any method, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.scan import Accounting
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.formula.terms import term_name
from bigglmm.linalg.factor import NotPositive
from bigglmm.passes.gram import Gram
from bigglmm.system.method import Method
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import Estimate, ParameterSpace
from bigglmm.system.posterior import Posterior, SandwichPosterior
from bigglmm.system.rank_deficiency import infinite_columns
from bigglmm.system.records import (
    Checks,
    EffectMeans,
    Estimation,
    Iteration,
    MethodChoice,
    Moves,
    PlanRow,
    Provenance,
    ResidualSummary,
    RowEvidence,
    RowsMark,
    Setup,
    Uncertainty,
)
from bigglmm.system.system import Factored, System


@dataclass(frozen=True)
class ConditionalEffects:
    """One term's effects given the data and the estimates, where a method knows better than the mode does.

    Their mean is in `coef`. term: its number. covariance: dense, or a diagonal. draws: (effects, draws).
    cumulants, (2, effects): their skewness and their excess kurtosis, beside a diagonal covariance.
    """

    term: int
    covariance: Floats
    draws: Floats | None = None
    cumulants: Floats | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimates of a model, with all that its results are worked out from.

    coef: all effects and coefficients, as `Model` lays them out. theta: the coordinates of `ParameterSpace`.
    gram: the data's information on `coef`. covariance: that of the dense coefficients, as it is reported.
    df: the parameters that AIC counts. dispersion: Pearson's statistic over its degrees of freedom.
    The records from `setup` on are explained in `records`. Those with a default are added after the estimation.
    mark: None if the rows have left none. choice: None if the user named the method. moves: those of a refinement.
    checks: those that were stored; a fit that still has its `evidence` makes them when they are first needed.
    """

    model: Model
    method: Method
    coef: Floats
    theta: Floats
    gram: Gram
    covariance: Floats
    variance: list[Estimate]
    converged: bool
    setup: Setup
    estimation: Estimation
    uncertainty: Uncertainty
    llf: float = np.nan
    df: int = 0
    nobs: float = 0.0
    dispersion: float = np.nan
    history: list[Iteration] = field(default_factory=list)
    plan: list[PlanRow] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    accounting: Accounting = field(default_factory=Accounting)
    residuals: ResidualSummary = ResidualSummary(df=np.nan)
    effect_means: EffectMeans = EffectMeans()
    mark: RowsMark | None = None
    choice: MethodChoice | None = None
    moves: Moves | None = None
    checks: Checks | None = None
    provenance: Provenance | None = None
    conditional: ConditionalEffects | None = None
    known_factors: Factored | None = None
    """The factors of `gram` at theta, if the solver has them."""
    evidence: RowEvidence | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave out its factors, which are made again, and any rows."""
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"known_factors": None, "evidence": None}

    @property
    def is_adapted(self) -> bool:
        """Whether only `method="auto"` gives this fit, as when the dispersion is Pearson's."""
        return self.choice is not None and self.choice.is_adapted

    @property
    def llf_by(self) -> str | None:
        """The method whose maximum likelihood `llf` is, if the estimates are those of a later fit."""
        return None if self.choice is None else self.choice.llf_by

    @cached_property
    def space(self) -> ParameterSpace:
        return ParameterSpace(self.model.structures, self.model.family, floor=self.setup.floor)

    @property
    def psi(self) -> Floats:
        return self.space.psi(self.theta)

    @cached_property
    def factored(self) -> Factored:
        """The system at the estimates."""
        if self.known_factors is not None:
            return self.known_factors
        system = System(self.model, self.gram.sparsity, self.method.has_likelihood, self.setup.seed)
        try:
            factored = system.factor(self.theta, self.gram)
            _ = factored.joint.covariance  # a failure shows here, and not at some later use
            return factored
        except NotPositive:
            raise BigGLMMError("The fit's precision matrix is not positive, so it is damaged. Fit again.") from None

    @cached_property
    def _reported(self) -> Posterior:
        """The covariance of all of `coef` that goes with the coefficients' reported one."""
        sandwich = self.uncertainty.sandwich
        if sandwich is not None and sandwich.influence is not None and sandwich.seen_in is not None:
            is_within = np.ones(self.model.n_sparse, bool)
            is_within[self.model.wide_span] = sandwich.seen_in <= 1
            return SandwichPosterior(self.factored, self.covariance, sandwich.influence, is_within)
        if self.conditional is None:
            return Posterior(self.factored, self.covariance)
        replaced = self.model.spans[self.conditional.term], self.conditional.covariance
        return Posterior(self.factored, self.covariance, replaced)

    @cached_property
    def posterior(self) -> Posterior:
        """The covariance of all of `coef`, for predictions and effects.

        With smooths it takes the variances as known, as what their lines would inherit from those hangs on the basis.
        """
        if self.model.smooths and self.method.holds_variances_for_smooths and not self.model.n_further:
            return Posterior(self.factored, self.factored.joint.covariance)
        return self._reported

    @cached_property
    def shown(self) -> np.ndarray:
        """The columns of the design that are reported: all but the aliased."""
        return np.flatnonzero(~self.model.dropped | (infinite_columns(self.model.design) != 0))

    @cached_property
    def names(self) -> list[str]:
        return [self.model.design.parts.names[j] for j in self.shown]

    @cached_property
    def params(self) -> Floats:
        """The reported coefficients, in the user's units. Those without a finite estimate have their limits."""
        model = self.model
        values = np.where(model.unbounded() != 0, model.unbounded(), model.coefficients(self.coef))
        return np.where(model.dropped, infinite_columns(model.design), values)[self.shown]

    @cached_property
    def _places(self) -> Ints:
        """The position in `coef` of each reported coefficient, or -1 for one without a standard error."""
        return np.where(self.model.unbounded() != 0, -1, self.model.positions)[self.shown]

    @property
    def _has_wide_errors(self) -> bool:
        """Whether it has a wide factor whose levels have standard errors. In a robust fit those need `seen_in`."""
        sandwich = self.uncertainty.sandwich
        is_known = self.model.design.roles.cluster is None or (sandwich is not None and sandwich.seen_in is not None)
        return is_known and bool(self.model.wide.any())

    @cached_property
    def bse(self) -> Floats:
        """The standard errors of `params`."""
        n_sparse, to_user = self.model.n_sparse, self.model.to_user
        of_sparse = self._reported.variances[:n_sparse] if self._has_wide_errors else np.full(n_sparse, np.nan)
        of_dense = np.einsum("ij,ij->i", to_user @ self.covariance, to_user)
        return np.sqrt(np.concatenate([of_sparse, of_dense, [np.nan]]))[self._places]

    def over_coef(self, matrix: Floats) -> Floats:
        """Return the combinations of the reported coefficients in the columns of `matrix` as combinations of `coef`."""
        dense = slice(self.model.n_sparse, -1)
        columns = np.zeros((len(self.coef) + 1, matrix.shape[1]))  # the last row takes those without a position
        columns[self._places] = matrix
        columns[dense] = self.model.to_user.T @ columns[dense]
        return columns[:-1]

    def contrasts(self, matrix: Floats) -> Floats:
        """Return the covariance of all the reported coefficients with the combinations in the columns of `matrix`.

        It is NaN for whatever involves a coefficient without a standard error.
        """
        n_sparse = self.model.n_sparse
        dense = slice(n_sparse, -1)
        columns = self.over_coef(matrix)
        out = np.full((len(columns) + 1, columns.shape[1]), np.nan)
        if self._has_wide_errors:
            out[:-1] = self._reported.times(columns)
        else:
            out[dense] = self.covariance @ columns[n_sparse:]
            out[:, columns[:n_sparse].any(0)] = np.nan
        out[dense] = self.model.to_user @ out[dense]
        out[:, matrix[self._places < 0].any(0)] = np.nan
        return out[self._places]

    def covariance_times(self, columns: Floats) -> Floats:
        """Return the covariance of `coef` times `columns`, which has a row for each entry of `coef`.

        If the first `n_sparse` rows of `columns` are all 0, those rows of the result are not worked out, and are 0 too.
        A column that involves a wide factor without standard errors gives NaN.
        """
        n_sparse = self.model.n_sparse
        if not columns[:n_sparse].any():
            return np.vstack([columns[:n_sparse], self.covariance @ columns[n_sparse:]])
        product = self.posterior.times(columns)
        if not self._has_wide_errors:
            product[:, columns[self.model.wide_span].any(0)] = np.nan
        return product

    def for_prediction(self) -> Solution:
        """Return the solution to predict from. A second-order method takes the effects' mean, and not their mode."""
        shift = self.effect_means.shift
        return self if shift is None else replace(self, coef=self.coef + shift, known_factors=self.factored)

    def effects(self, k: int) -> tuple[Floats, Floats]:
        """Return the k-th structure's estimates and standard errors as they are reported, each as (effects, levels)."""
        structure, span = self.model.structures[k], self.model.spans[k]
        matrix = structure.reporting_matrix()
        estimates = matrix @ self.coef[span].reshape(structure.width, -1)
        variances = self.posterior.level_variances(span, matrix)
        trend = self.trend(k)
        if trend is not None:  # add the line that a fixed column carries, with its variance and its covariance
            values, slope = trend
            estimates = estimates + values * (slope @ self.coef[self.model.n_sparse :])
            with_slope = self.posterior.border[span] @ slope
            variances = variances + 2 * values * with_slope + values**2 * (slope @ self.posterior.covariance @ slope)
        return estimates, np.sqrt(np.maximum(variances, 0))

    def trend(self, k: int) -> tuple[Floats, Floats] | None:
        """Return the straight line of the k-th structure that is fitted as a fixed column, or None if there is none.

        The results are the column's value at each level, and its slope as a combination of the dense coefficients.
        """
        model, structure = self.model, self.model.structures[k]
        values = structure.trend()
        if values is None:
            return None
        line = structure.fixed_terms(structure.term)[0]
        as_written = next(term for term in model.design.roles.formula.fixed if set(term) == set(line))
        columns = model.design.parts.terms[term_name(as_written)]
        dense_position = model.positions[columns.start] - model.n_sparse
        return (values, model.to_user[dense_position]) if dense_position >= 0 and len(columns) == 1 else None


def coef_in_layout(solution: Solution, model: Model) -> Floats:
    """Return a solution's `coef` in the layout of the same model, set up again from its rows."""
    old = solution.model
    coef = np.zeros(model.layout.size)
    coef[model.positions[~model.dropped]] = solution.coef[old.positions[~old.dropped]]
    for before, after in zip(old.spans, model.spans, strict=True):
        coef[after] = solution.coef[before]
    return coef
