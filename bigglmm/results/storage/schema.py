"""The newest format of a stored fit. msgspec checks a loaded fit against these types.

A record is stored under its fields' names, and a named tuple as a list. The format includes the records of
`system.records`. Any change to what is stored needs a new `FORMAT_VERSION` and a step in `migration`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from msgspec import field

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.design.scan import Accounting
from bigglmm.system.parameter_space import Estimate
from bigglmm.system.records import (
    Checks,
    EffectMeans,
    Estimation,
    Iteration,
    MethodChoice,
    Moves,
    PlanRow,
    Provenance,
    Record,
    ResidualSummary,
    RowsMark,
    Setup,
    Uncertainty,
)

FORMAT_VERSION = 5


class StoredRoles(NamedTuple):
    """The columns that have a role beside those of the formula."""

    trials: str | None
    freq_weights: str | None
    var_weights: str | None
    cluster: str | None


class StoredConventions(NamedTuple):
    """The categorical columns, each column's own and shown time zone, and the order of each one's levels."""

    categories: list[str]
    zones: list[tuple[str, tuple[str, str]]]
    orders: list[tuple[str, list[str]]]


class StoredDesign(Record, frozen=True):
    """What the design learned from the rows.

    names: those of the design's columns, which are made again from the formula and must come out the same.
    options: the source's options for reading values, as JSON.
    states: what each transform learned, in the order of `Roles.stateful`.
    observed, infinite: by the labels of a key, its combinations that occur, and the signs of its infinite levels.
    """

    names: list[str]
    kinds: list[tuple[str, str]]
    conventions: StoredConventions
    options: str
    levels: list[Array]
    states: list[dict[str, Any]]
    observed: list[tuple[tuple[int, ...], Array]]
    infinite: list[tuple[tuple[int, ...], Array]]


class StoredModel(Record, frozen=True):
    """How the model centres, drops and arranges the design's columns. The fields are those of `Model`."""

    shifts: Floats
    dropped: Bools
    wide: Bools
    to_user: Floats
    unit: float
    ridge: Floats | None
    limits: Floats | None


class StoredGraph(NamedTuple):
    """The areas' ids, and the edges as pairs of their numbers."""

    ids: Array
    edges: Ints


class StoredTerm(Record, frozen=True, kw_only=True):
    """How a random term centres and scales the covariates of its effects."""

    shifts: Floats
    scales: Floats = field(name="spreads")
    centred: bool


class StoredGram(NamedTuple):
    """The data's information. The upper triangle of Z'WZ is in compressed rows."""

    starts: Ints
    columns: Ints
    ZtWZ: Floats
    ZtWX: Floats
    XtWX: Floats


class StoredConditional(NamedTuple):
    """One term's covariance given the data, and its effects' draws or higher cumulants if there are any."""

    term: int
    covariance: Floats
    draws: Floats | None
    cumulants: Floats | None = None


class StoredNote(Record, frozen=True):
    """A finding. Its sentence is kept, so that the fit says what it said in the release that made it."""

    code: str
    text: str
    warning: bool


class StoredFit(Record, frozen=True, kw_only=True):
    """The whole of a stored fit. From `method` on, the fields are those of `Solution`.

    chosen: by term, the options that the fit chose where the formula left them open.
    control: the arguments of `Control`, which checks them itself.
    """

    formula: str
    chosen: dict[str, dict[str, Any]]
    family: str
    link: str
    reml: bool
    roles: StoredRoles
    further: dict[str, str]
    """The formula of each linear predictor after the first, by its name."""
    control: dict[str, Any]
    design: StoredDesign
    model: StoredModel
    graphs: list[tuple[str, StoredGraph]]
    terms: list[StoredTerm]

    method: str
    coef: Floats = field(name="x")
    theta: Floats = field(name="v")
    gram: StoredGram
    covariance: Floats
    variance: list[Estimate]
    converged: bool
    llf: float
    df: int
    nobs: float
    dispersion: float
    history: list[Iteration]
    plan: list[PlanRow]
    notes: list[StoredNote]
    accounting: Accounting
    conditional: StoredConditional | None
    setup: Setup
    estimation: Estimation
    uncertainty: Uncertainty
    residuals: ResidualSummary
    effect_means: EffectMeans
    mark: RowsMark | None
    choice: MethodChoice | None
    moves: Moves | None
    checks: Checks | None
    provenance: Provenance | None
