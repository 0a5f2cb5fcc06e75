"""What the user asked for, checked before any row is read."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral

from bigglmm.control import Blocks, Control
from bigglmm.covariance import STRUCTURES
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.estimators.catalog import (
    cheapest_for,
    check_method,
    method_named,
)
from bigglmm.estimators.pql.blocks import check_blocks
from bigglmm.families import ZERO_PARTS, held_by, make_family
from bigglmm.families.base import Family
from bigglmm.families.traits import FurtherPredictor
from bigglmm.fitting.record import spelled_graphs
from bigglmm.formula.parser import parse, parse_terms
from bigglmm.formula.terms import PredictorFormula, term_name
from bigglmm.io.graphs.graph import graphs_by_column
from bigglmm.io.rows.source import Source, as_source
from bigglmm.system.method import Method
from bigglmm.system.parameter_space import named


@dataclass(frozen=True, eq=False)
class Specification:
    roles: Roles
    source: Source
    family: Family
    graphs: Mapping[str, Neighbours]
    method: Method
    reml: bool | None
    blocks: Blocks
    missing: str
    seed: int
    control: Control
    graph: str | None = None
    """As the user spelled it."""

    def fingerprint(self) -> dict[str, str]:
        """Digests of what decides the estimates, but for the rows."""
        roles, control = self.roles, asdict(self.control)
        graphs = [
            (name, g.ids.tolist(), hashlib.sha256(g.edges.tobytes()).hexdigest()) for name, g in self.graphs.items()
        ]
        weights = roles.trials, roles.freq_weights, roles.var_weights, roles.cluster
        model: tuple[object, ...] = roles.formula.text, self.family.name, self.family.link.name, weights, graphs
        del control["threads"], control["max_iter"]  # a run may resume with more of either
        if control["nodes"] is None:  # so that checkpoints and steps without these options keep their digests
            del control["nodes"]
        for predictor in roles.further:
            model += predictor.name, predictor.text
        options: tuple[object, ...] = (
            self.method.name,
            self.reml,
            self.blocks,
            self.missing,
            self.seed,
            control,
            self.source.where,
        )
        options += self.source.reading_options[5:]  # the text options are in the rows' own fingerprint
        return {"model": digest(model), "options": digest(options)}


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def as_control(control: object) -> Control:
    if control is None or isinstance(control, Control):
        return control or Control()
    if not isinstance(control, Mapping):
        raise BigGLMMError(f"control must be a bigglmm.Control, not {type(control).__name__}.")
    known = [field.name for field in fields(Control)]
    for name in control.keys() - set(known):
        raise BigGLMMError(f"control has no option {name!r}.{suggest(name, known)} Its options are {', '.join(known)}.")
    return Control(**control)


def check_seed(seed: object) -> int:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise BigGLMMError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)


def make_roles(
    formula: str,
    trials: str | None,
    freq_weights: str | None,
    var_weights: str | None,
    robust: str | None,
    **zeros: str | None,
) -> Roles:
    columns = {"trials": trials, "freq_weights": freq_weights, "var_weights": var_weights, "robust": robust}
    for name, column in columns.items():
        if not isinstance(column, str | None) or column == "":
            raise BigGLMMError(f"{name} must be the name of a column, not {type(column).__name__} {column!r:.30}.")
    roles = Roles(parse(formula, STRUCTURES), trials, freq_weights, var_weights, robust)
    for argument, text in ((name, text) for name, text in zeros.items() if text is not None):
        if roles.further:
            raise BigGLMMError("zero_inflation= and hurdle= are two models of the same zeros. Keep one.")
        if not isinstance(text, str):
            raise BigGLMMError(f'{argument} must be a formula in quotes, as "~ 1" or "~ x", not {text!r:.30}.')
        (predictor,) = ZERO_PARTS[argument].further_predictors
        roles = replace(roles, further=(_predictor_formula(roles, predictor, text),))
    return roles


def _predictor_formula(roles: Roles, predictor: FurtherPredictor, text: str) -> PredictorFormula:
    try:
        terms = parse_terms(text, STRUCTURES, roles.formula.outcome)
    except BigGLMMError as error:
        raise BigGLMMError(f"In {predictor.name}=: {error}") from None
    return PredictorFormula(text, predictor.name, predictor.prefix, terms)


def with_predictors(roles: Roles, family: Family, texts: Mapping[str, str] | None = None) -> Roles:
    """Return the roles with a formula for each of the family's further predictors, in the family's order.

    A predictor keeps the formula that it has. Otherwise it gets that in `texts`, and failing that the family's.
    """
    given = {**(texts or {}), **{predictor.name: predictor.text for predictor in roles.further}}
    further = (
        _predictor_formula(roles, predictor, given.get(predictor.name, predictor.formula))
        for predictor in family.further_predictors
    )
    return replace(roles, further=tuple(further))


def family_for(roles: Roles | None, family: object, link: str | None) -> Family:
    """Return the family, with the part for zeros that the roles have a formula for."""
    names = [predictor.name for predictor in roles.further] if roles else []
    return make_family(family, link, next((name for name in names if name in ZERO_PARTS), None))


def holding(control: Control, given: object, family: Family) -> Control:
    """With what a statsmodels family object fixes, unless the control fixes that family's parameters itself."""
    if not (held := held_by(given)) or named(control.fixed, family.name) or named(control.fixed, "family"):
        return control
    return replace(control, fixed={**(control.fixed or {}), family.name: held})


def method_for(name: str, roles: Roles, family: Family) -> Method:
    """Without a random term, PQL is maximum likelihood, which a family that lacks PQL gets by Newton's method."""
    method = method_named(name)
    return method if method.has_likelihood or roles.formula.penalised else cheapest_for(family)


def reml_for(method: str, reml: bool | None) -> bool | None:
    """None leaves the choice open, which only the automatic method can make."""
    return None if reml is None and method_named(method).is_automatic else bool(reml)


def areal_columns(roles: Roles) -> list[str]:
    return [term.columns[0] for term in roles.formula.simple if term.is_areal]


def option_checks(
    roles: Roles,
    family: Family,
    method: str,
    reml: bool | None,
    blocks: Blocks,
    missing: str,
    seed: object,
    control: Control,
) -> list[Callable[[], object]]:
    """Each raises if its options make no sense for the model."""
    formula = roles.formula

    def trials() -> None:
        if roles.trials and formula.trials is not None:
            raise BigGLMMError("The trials are given twice, by cbind() and by trials=. Keep one.")
        if roles.trials_node is not None and not family.takes_trials:
            given = "trials=" if roles.trials else "cbind()"
            raise BigGLMMError(f"{given} is for the binomial families, not {family.name}. An exposure is an offset.")
        if roles.trials_node is None and family.response.needs_trials:
            raise BigGLMMError(
                f"The {family.name} family needs trials= or cbind(). With one trial a row its parameter has no "
                'effect: use family="binomial".'
            )
        if roles.var_weights and not family.response.takes_weights:
            raise BigGLMMError(
                f"No {family.title} distribution has its variance divided by var_weights. For copies of a row use "
                "freq_weights, and for an exposure an offset."
            )

    def choices() -> None:
        if missing not in ("drop", "raise"):
            raise BigGLMMError(f'missing must be "drop" or "raise", not {missing!r}.')
        if roles.cluster and formula.smooths:
            raise BigGLMMError(
                f"robust= needs independent clusters, but the penalty of {formula.smooths[0].name} ties all rows "
                'together. Use a spline without one, as cr(x, df=5, constraints="center"), or leave robust out.'
            )
        if reml not in (True, False, None):
            raise BigGLMMError(f"reml must be True, False or None, not {reml!r}.")
        if reml and not formula.penalised and not family.parameters:
            raise BigGLMMError("reml=True is for variances, and this model has no random term. Leave it out.")

    def estimator() -> None:
        check_method(
            method_for(method, roles, family), formula.penalised, family, bool(reml), control, bool(roles.cluster)
        )
        if control.nodes is not None and not formula.random:
            raise BigGLMMError("nodes is for quadrature, which needs a random term. Leave it out.")
        unused = [name for name in ("draws", "chains", "sampler") if getattr(control, name) is not None]
        if unused and not method_named(method).is_monte_carlo and not formula.random:
            raise BigGLMMError(f"{unused[0]} is for the Monte Carlo methods, which need a random term. Leave it out.")

    def plan() -> None:
        check_blocks(blocks, list(map(term_name, formula.fixed)), [term.name for term in formula.penalised])

    return [trials, choices, estimator, plan, lambda: check_seed(seed)]


def specify(
    formula: str,
    data: object,
    *,
    family: object,
    link: str | None = None,
    graph: object = None,
    trials: str | None = None,
    freq_weights: str | None = None,
    var_weights: str | None = None,
    method: str = "auto",
    reml: bool | None = None,
    robust: str | None = None,
    blocks: Blocks = "auto",
    missing: str = "drop",
    seed: int = 0,
    control: object = None,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
) -> Specification:
    roles = make_roles(formula, trials, freq_weights, var_weights, robust, zero_inflation=zero_inflation, hurdle=hurdle)
    control, made, source = as_control(control), family_for(roles, family, link), as_source(data)
    roles = with_predictors(roles, made)
    control = holding(control, family, made)
    for check in option_checks(roles, made, method, reml, blocks, missing, seed, control):
        check()
    blocks = check_blocks(blocks, list(map(term_name, roles.formula.fixed)), [t.name for t in roles.formula.penalised])
    graphs = graphs_by_column(graph, areal_columns(roles), source)
    options = method_for(method, roles, made), reml_for(method, reml), blocks, missing, int(seed), control
    return Specification(roles, source, made, graphs, *options, spelled_graphs(graph, areal_columns(roles)))
