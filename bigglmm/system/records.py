"""The records that a solution holds beside its estimates.

`coef` is the vector of all m effects and then p coefficients, and `theta` is that of the k variance and family
parameters. A record is stored under its fields' names. To rename a field without changing the format of stored fits,
give it its stored name by `msgspec.field(name=...)`.
"""

from __future__ import annotations

from typing import NamedTuple, Self, TypedDict

from msgspec import Struct, structs

from bigglmm.arrays import Floats, Ints
from bigglmm.design.reservoir import Reservoir


class Record(Struct, frozen=True, eq=False, forbid_unknown_fields=True):
    """A frozen record that can be stored with a fit."""

    def but(self, **changes: object) -> Self:
        """Return a copy with some fields changed."""
        return structs.replace(self, **changes)


class Setup(Record, frozen=True):
    """What a solution keeps of its problem.

    is_fixed, (k,): which parameters in theta the user fixed.
    floor: the dispersion that stands for 0.
    aliases: a weight for each column of the design, which combine to 0 in every fitted row. A combination of
        coefficients is estimable if it has no part along them. It is None if no column is aliased.
    """

    seed: int
    is_fixed: list[bool]
    floor: float
    aliases: Floats | None


class MonteCarloAccuracy(Record, frozen=True):
    """The estimates' Monte Carlo error in standard errors, and the effective sample size of the importance weights."""

    error: float
    weights_ess: float


class Estimation(Record, frozen=True):
    """How the estimator ended.

    blocks: the name of the plan of blocks.
    distance: the step that the score still asks for, in standard errors. It is None if there is no exact score.
    llf_se: the standard error of the log-likelihood, if that rests on random numbers.
    n_nodes: the nodes for each effect, if the estimator is a quadrature.
    temper: the share of a mixture's missing weights that Laplace's determinant got back, to keep it from 0.
    term_without_maximum: a field in which the likelihood has no proper maximum, and whose parameters are PQL's.
    monte_carlo: the accuracy of an estimator that samples the effects.
    """

    blocks: str
    distance: float | None
    llf_se: float | None = None
    n_nodes: int | None = None
    temper: float = 0.0
    term_without_maximum: str | None = None
    monte_carlo: MonteCarloAccuracy | None = None


class EstimatorError(Record, frozen=True):
    """An estimator that the automatic choice tried, with its error in standard errors."""

    method: str
    error: float


class MethodChoice(Record, frozen=True):
    """How `method="auto"` chose.

    steps: the estimators in the order in which they were tried.
    is_adapted: whether no named method gives this fit, as when the dispersion is Pearson's.
    llf_by: the method whose maximum likelihood `llf` is, if the estimates are those of a later fit.
    """

    steps: list[EstimatorError]
    is_adapted: bool
    llf_by: str | None


class ResidualSummary(Record, frozen=True):
    """What the residuals say beside Pearson's dispersion.

    df: the residual degrees of freedom, which allow for those that the effects take.
    deviance: that of a GLM with a dispersion, but for a constant. Other models have none.
    understatement: Pearson's dispersion over the likelihood's, if that ratio is beyond chance.
    """

    df: float
    deviance: float | None = None
    understatement: float | None = None


class Linearised(Record, frozen=True):
    """The working linear model from which the reference distribution is made. Its Gram matrix is the solution's.

    mode, score, (m + p,): its maximum, and the data's score there at a dispersion of 1.
    pearson: its residual sum of squares there.
    rows: the number of informative rows.
    centre, (k,), and covariance, (k, k): REML's estimate of theta, and that estimate's covariance.
    is_plain_average: whether intervals take the average over the shapes without its cap, and never fall below the
        reported standard error's, and whether a variance's limits beside a shape are a quadratic's.
    """

    mode: Floats
    score: Floats
    pearson: float
    rows: float
    centre: Floats
    covariance: Floats
    is_plain_average: bool = False


class BellMcCaffrey(Record, frozen=True):
    """The small-sample sandwich of Bell and McCaffrey (2002), and what its degrees of freedom need.

    covariance, (p, p): the corrected covariance of the coefficients.
    root, (p, p): a root of the model's covariance, in whose coordinates the next two are given.
    leverages, (influential clusters, p, p): the leverage of each influential cluster.
    unknown, (directions, p): the directions that a single cluster determines.
    n_others: the number of the other clusters.
    """

    covariance: Floats
    root: Floats
    leverages: Floats
    unknown: Floats
    n_others: int


class Sandwich(Record, frozen=True):
    """What the tests of a robust fit need.

    correction: it is there if any cluster's leverage is more than slight.
    seen_in: for each column of a wide factor, the number of clusters that have it. Without it they have no errors.
    influence, (m + p, any): a root of the robust covariance of coef, if some wide column is in several clusters.
    """

    correction: BellMcCaffrey | None = None
    seen_in: Ints | None = None
    influence: Floats | None = None


class TabulatedT(Record, frozen=True):
    """For each of some estimates, the degrees of freedom of its t and the factor on its standard error."""

    df: Floats
    factor: Floats


class FieldMean(Record, frozen=True):
    """What the uncertain mean of a field adds to the tabulated tests of the coefficients.

    It adds `variance` along `direction`, which is over the reported coefficients, on `df` degrees of freedom.
    """

    direction: Floats
    variance: float
    df: float


class Uncertainty(Record, frozen=True):
    """What tests and intervals need beyond the coefficients' covariance. With none of the t's, they are normal.

    cov_theta, (k, k): the covariance of theta, with zeros for parameters that are fixed, flat or on a boundary.
    cov_beta_theta, (p, k): the coefficients' covariance with theta, if the family has shapes that they move with.
    linearised: the working model, if some variance is in enough doubt to need a t.
    residual_t: a GLM's residual degrees of freedom, and the factor that gives its errors Pearson's dispersion.
    sandwich: what a robust fit needs for its t.
    coefficients_t, effects_t, field_mean: the t's as tables, where they were made once and for all; see `stored`.
    """

    cov_theta: Floats
    cov_beta_theta: Floats | None = None
    linearised: Linearised | None = None
    residual_t: tuple[float, float] | None = None
    sandwich: Sandwich | None = None
    coefficients_t: TabulatedT | None = None
    effects_t: TabulatedT | None = None
    field_mean: FieldMean | None = None


class Skew(Record, frozen=True):
    """How the effects' distribution given the data departs from the normal one at coef.

    shift, (m + p,): their means less coef.
    term: the number of the term whose levels were integrated one by one, or -1.
    levels, (2, levels of that term): what to add to the mean and to the variance of a row's linear predictor.
    """

    shift: Floats
    term: int
    levels: Floats


class EffectMeans(Record, frozen=True):
    """How predictions average over the effects.

    shift, (m + p,): the effects' mean less their mode, if the estimator is of the second order.
    skew: what is left to add, if the response is not normal and the fit holds no draws.
    new_levels_at_zero: whether predictions take a new level's effect as 0, and average over no effects at all.
    """

    shift: Floats | None = None
    skew: Skew | None = None
    new_levels_at_zero: bool = False


class RowsMark(Record, frozen=True):
    """The score and the information's diagonal at some coef and psi, by which the fitted rows are known again."""

    coef: Floats
    psi: Floats
    score: Floats
    information: Floats


class Moves(Record, frozen=True):
    """How far a refinement moved the estimates of a fit by `method`.

    Each row has an estimate's name, its value before and after, and the move in its new standard errors.
    """

    method: str
    rows: list[tuple[str, float, float, float]]


class Provenance(Record, frozen=True):
    """The Python that repeats the fit, and the versions of the programs that made it."""

    call: str
    versions: dict[str, str]


class Test(TypedDict):
    """The outcome of one check of the model. `flag` says what is wrong and what to try, and is empty if nothing is."""

    figures: dict[str, float]
    flag: str


class Checks(Record, frozen=True):
    """The checks of a fit against its rows.

    tests: the outcomes, by name.
    n_sampled: the number of rows behind `quantiles`, which are those of the quantile residuals.
    groups, (5, groups): the sums of the rows, the response, its mean, its variance and the weights, in groups by
        the size of the mean.
    levels, (4, levels): the first four of those sums, by the levels of the checked column.
    """

    tests: dict[str, Test]
    n_sampled: int
    quantiles: Floats
    groups: Floats
    levels: Floats


class RowEvidence(NamedTuple):
    """What a fit keeps for its checks. It holds rows, so it is neither stored nor sent anywhere.

    reservoir: a sample of the rows. zeros: the number of responses that are 0.
    bins, levels: the sums of the rows, the response, its mean, its variance and the weights, by the bins of the fixed
        terms' predictor, and by the levels of the checked column.
    """

    reservoir: Reservoir
    zeros: float
    bins: Floats
    levels: Floats


class Iteration(TypedDict):
    """A row of `Fit.history`."""

    stage: str
    criterion: float
    score_norm: float
    passes: int
    seconds: float


# A row of `Fit.plan`. One of its keys is a keyword, so it cannot be written as a class.
PlanRow = TypedDict("PlanRow", {"pass": int, "columns": list[str], "rows": int})
