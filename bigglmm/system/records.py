"""The plain records that a solution holds, and that are stored as they are."""

from __future__ import annotations

from typing import NamedTuple, TypedDict

from bigglmm.arrays import Floats, Ints
from bigglmm.design.reservoir import Reservoir


class Iteration(TypedDict):
    """A row of `Fit.history`."""

    stage: str
    criterion: float
    score_norm: float
    passes: int
    seconds: float


PlanRow = TypedDict("PlanRow", {"pass": int, "columns": list[str], "rows": int})
Moves = TypedDict("Moves", {"from": str, "rows": list[tuple[str, float, float, float]]})


class Evidence(NamedTuple):
    """What a fit keeps for its checks. It holds rows, so it is neither stored nor sent anywhere.

    bins, levels: the sums of the rows, the response, its mean, its variance and the weights, by the bins of the fixed
    terms' predictor, and by the levels of the checked column.
    """

    reservoir: Reservoir
    zeros: float
    bins: Floats
    levels: Floats


class Test(TypedDict):
    """flag: what is wrong and what to try; empty if nothing is."""

    figures: dict[str, float]
    flag: str


class Checks(TypedDict):
    """sampled: the rows behind the residuals' quantiles. groups, levels: sums as in `Evidence`."""

    tests: dict[str, Test]
    sampled: int
    quantiles: Floats
    groups: Floats
    levels: Floats


class Skew(TypedDict):
    """How the effects' distribution given the data departs from the normal one at x.

    shift: their means less x. term: the number of the term whose levels were integrated one by one, or -1.
    levels: for each level of that term, what to add to the mean and to the variance of a row's linear predictor.
    """

    shift: Floats
    term: int
    levels: Floats


class Record(TypedDict):
    """call: Python that repeats the fit."""

    call: str
    versions: dict[str, str]


class Linearised(TypedDict):
    """The working linear model from which the reference distribution is made. Its Gram matrix is the solution's.

    mode, score: its maximum in x, and the data's score there at a dispersion of 1. pearson: its residual sum of
    squares there. rows: the informative rows. centre, covariance: REML's estimate of v, with its covariance.
    """

    mode: Floats
    score: Floats
    pearson: float
    rows: float
    centre: Floats
    covariance: Floats


class Sandwich(TypedDict, total=False):
    """What the tests of a robust fit need. The first five are there if any cluster's leverage is more than slight.

    covariance: Bell and McCaffrey's, of the last p of x. root: a root of the model's. leverages: of the influential
    clusters, in that root's coordinates. others: the number of the other clusters. unknown: as rows, the directions
    that a single cluster determines. seen_in: for each wide column, the clusters that have it.
    influence: if some have several, a root of the robust covariance of all of x.
    """

    covariance: Floats
    root: Floats
    leverages: Floats
    unknown: Floats
    others: int
    seen_in: Ints
    influence: Floats


class Step(TypedDict):
    """An estimator that the automatic choice fitted, with its measured error in standard errors."""

    method: str
    error: float


class Chosen(TypedDict, total=False):
    """How `method="auto"` chose. steps: the estimators in the order of their fits. llf_by: whose likelihood llf is.

    adapted: whether no named method gives this fit, as when the dispersion is Pearson's.
    """

    steps: list[Step]
    llf_by: str
    adapted: bool


class Details(TypedDict, total=False):
    """What only some methods give, and what only the package's own analyses read.

    blocks: the plan's name. distance: the step, in standard errors, that the score still asked for.
    fixed: which of v were held. shift: the effects' mean less their mode.
    residual_t: a GLM's residual degrees of freedom, and the factor that gives its errors Pearson's dispersion.
    t, effects_t, mean: what format versions 1 to 3 have in place of `linearised`; see `inference.stored`.
    floor: the dispersion that stands for 0. spread: the covariance of v. aliases: as in `Survey`.
    mark: see `LastPass.mark`.
    deviance: of a GLM with a dispersion, but for a constant. understated: Pearson's dispersion over the estimated.
    nodes: of the quadrature. temper: as in `Likelihood`. between: the covariance of the last p of x with v.
    held: a field whose likelihood has no proper peak, and whose parameters are PQL's.
    new_levels_at_zero: set in a fit of format 1 to 3, whose predictions take a new level's effect as 0.
    """

    blocks: str
    distance: float
    seed: int
    fixed: list[bool]
    df_resid: float
    linearised: Linearised
    residual_t: tuple[float, float]
    sandwich: Sandwich
    t: list[Floats]
    effects_t: list[Floats]
    shift: Floats
    moved: Moves
    floor: float
    spread: Floats
    aliases: Floats
    mean: tuple[Floats, float, float]
    mark: list[Floats]
    deviance: float
    understated: float
    mc_error: float
    weights_ess: float
    llf_se: float
    nodes: int
    temper: float
    between: Floats
    held: str
    skew: Skew
    new_levels_at_zero: bool
    chosen: Chosen
    checks: Checks
    record: Record
