"""The result of any method, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations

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

    Their mean is in x. covariance: dense, or a diagonal. draws: (effects, draws).
    """

    term: int
    covariance: Floats
    draws: Floats | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """gram: the data's information on x. covariance: of the last p of x, as reported.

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
    """The factors of `gram` at v, if the solver has them."""
    evidence: RowEvidence | None = None

    def __getstate__(self) -> dict[str, object]:
        """Without its factors, which are made again, and without any rows."""
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"known_factors": None, "evidence": None}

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
        if self.known_factors is not None:
            return self.known_factors
        system = System(self.model, self.gram.sparsity, self.method.has_likelihood, self.setup.seed)
        try:
            factored = system.factor(self.theta, self.gram)
            factored.joint.covariance  # noqa: B018
            return factored
        except NotPositive:
            raise BigGLMMError("The fit's precision matrix is not positive, so it is damaged. Fit again.") from None

    @cached_property
    def _reported(self) -> Posterior:
        sandwich = self.uncertainty.sandwich
        if sandwich is not None and sandwich.influence is not None and sandwich.seen_in is not None:
            is_within = np.ones(self.model.n_sparse, bool)
            is_within[self.model.wide_span] = sandwich.seen_in <= 1
            return SandwichPosterior(self.factored, self.covariance, sandwich.influence, is_within)
        own = self.conditional
        return Posterior(self.factored, self.covariance, (self.model.spans[own.term], own.covariance) if own else None)

    @cached_property
    def posterior(self) -> Posterior:
        """With smooths it holds the variances, as what their lines would inherit from those hangs on the basis."""
        model = self.model
        holds = model.smooths and self.method.holds_variances_for_smooths and not model.n_further
        return Posterior(self.factored, self.factored.joint.covariance) if holds else self._reported

    @cached_property
    def shown(self) -> np.ndarray:
        """The columns of the design that are reported: all but the aliased."""
        return np.flatnonzero(~self.model.dropped | (infinite_columns(self.model.design) != 0))

    @cached_property
    def names(self) -> list[str]:
        return [self.model.design.parts.names[j] for j in self.shown]

    @cached_property
    def params(self) -> Floats:
        model = self.model
        values = np.where(model.unbounded() != 0, model.unbounded(), model.coefficients(self.coef))
        return np.where(model.dropped, infinite_columns(model.design), values)[self.shown]

    @cached_property
    def _places(self) -> Ints:
        """Of the reported coefficients in x; -1 for those without a standard error."""
        return np.where(self.model.unbounded() != 0, -1, self.model.positions)[self.shown]

    @property
    def _has_wide_errors(self) -> bool:
        """Whether it has a wide factor whose levels have standard errors, which beside a sandwich some have not."""
        sandwich = self.uncertainty.sandwich
        is_known = self.model.design.roles.cluster is None or (sandwich is not None and sandwich.seen_in is not None)
        return is_known and bool(self.model.wide.any())

    @cached_property
    def bse(self) -> Floats:
        model = self.model
        inner = self._reported.variances[: model.n_sparse] if self._has_wide_errors else np.full(model.n_sparse, np.nan)
        own = np.einsum("ij,ij->i", model.to_user @ self.covariance, model.to_user)
        return np.sqrt(np.concatenate([inner, own, [np.nan]]))[self._places]

    def over_coef(self, matrix: Floats) -> Floats:
        """Returns the combinations of the reported coefficients in the columns of `matrix` as combinations of x."""
        model = self.model
        columns = np.zeros((model.n_sparse + model.n_dense + 1, matrix.shape[1]))
        columns[self._places] = matrix
        columns[model.n_sparse : -1] = model.to_user.T @ columns[model.n_sparse : -1]
        return columns[:-1]

    def contrasts(self, matrix: Floats) -> Floats:
        """The covariance of all the reported coefficients with the combinations in the columns of `matrix`."""
        model, at = self.model, self._places
        v = self.over_coef(matrix)
        out = np.full((len(v) + 1, v.shape[1]), np.nan)
        if self._has_wide_errors:
            out[:-1] = self._reported.times(v)
        else:
            out[model.n_sparse : -1] = self.covariance @ v[model.n_sparse :]
            out[:, v[: model.n_sparse].any(0)] = np.nan
        out[model.n_sparse : -1] = model.to_user @ out[model.n_sparse : -1]
        out[:, matrix[at < 0].any(0)] = np.nan
        return out[at]

    def covariance_times(self, v: Floats) -> Floats:
        """Returns the covariance of all of x times some columns. For coefficients alone it may give only their rows."""
        m = self.model.n_sparse
        if not v[:m].any():
            return np.vstack([v[:m], self.covariance @ v[m:]])
        product = self.posterior.times(v)
        if not self._has_wide_errors:
            product[:, v[self.model.wide_span].any(0)] = np.nan
        return product

    def for_prediction(self) -> Solution:
        """A second-order method predicts from the effects' mean, which is not quite their mode."""
        shift = self.effect_means.shift
        return self if shift is None else replace(self, coef=self.coef + shift, known_factors=self.factored)

    def effects(self, k: int) -> tuple[Floats, Floats]:
        """A term's estimates and standard errors, as (effects, levels)."""
        if k not in self._effects:
            self._effects[k] = self._effects_of(k)
        return self._effects[k][0].copy(), self._effects[k][1].copy()

    @cached_property
    def _effects(self) -> dict[int, tuple[Floats, Floats]]:
        return {}

    def _effects_of(self, k: int) -> tuple[Floats, Floats]:
        structure, span = self.model.structures[k], self.model.spans[k]
        at, matrix = np.arange(span.start, span.stop).reshape(structure.width, -1), structure.reporting_matrix()
        variances = self.posterior.variances[at]
        if (matrix != np.eye(len(matrix))).any():
            variances = matrix**2 @ variances
            for a, b in combinations(range(len(at)), 2):
                variances += np.outer(2 * matrix[:, a] * matrix[:, b], self.posterior.between(at[a], at[b]))
        estimates = matrix @ self.coef[at]
        if (line := self.trend(k)) is not None:
            values, slope = line
            estimates = estimates + values * (slope @ self.coef[self.model.n_sparse :])
            shared = self.posterior.border[span] @ slope
            variances = variances + 2 * values * shared + values**2 * (slope @ self.posterior.covariance @ slope)
        return estimates, np.sqrt(np.maximum(variances, 0))

    def trend(self, k: int) -> tuple[Floats, Floats] | None:
        """The part of a term that the fixed columns hold: its value at each level, and its slope in the last p of x."""
        model, structure = self.model, self.model.structures[k]
        if (values := structure.trend()) is None:
            return None
        own = structure.fixed_terms(structure.term)[0]
        columns = model.design.parts.terms[term_name(next(t for t in model.design.roles.formula.fixed if t == own))]
        at = model.positions[columns.start] - model.n_sparse
        return (values, model.to_user[at]) if at >= 0 and len(columns) == 1 else None


def coef_in_layout(solution: Solution, model: Model) -> Floats:
    """A solution's x in the layout of the same model reopened."""
    old, x = solution.model, np.zeros(model.layout.size)
    x[model.positions[~model.dropped]] = solution.coef[old.positions[~old.dropped]]
    for before, after in zip(old.spans, model.spans, strict=True):
        x[after] = solution.coef[before]
    return x
