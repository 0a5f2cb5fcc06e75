"""What the user asked for, checked before any row is read."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from numbers import Integral

from bigglmm.control import Blocks, Control
from bigglmm.covariance import STRUCTURES
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.variables import Roles
from bigglmm.design.weights import mark_as_expression, may_be_expression, parse_weights
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.estimators.catalog import cheapest_for, check_method, method_named
from bigglmm.estimators.pql.blocks import check_blocks
from bigglmm.families import ZERO_PARTS, make_family, parameters_fixed_by
from bigglmm.families.base import Family
from bigglmm.families.traits import FurtherPredictor
from bigglmm.fitting.provenance import spell_graphs
from bigglmm.formula.nodes import columns_of
from bigglmm.formula.parser import parse, parse_terms
from bigglmm.formula.terms import PredictorFormula, term_name
from bigglmm.io.graphs.graph import graphs_by_column
from bigglmm.io.rows.source import Source, as_source
from bigglmm.system.method import Method
from bigglmm.system.parameter_space import named


@dataclass(frozen=True, eq=False)
class Specification:
    """The checked arguments of `fit`.

    roles: the parsed formulas, and the columns that have other parts to play, such as the weights.
    graphs: the neighbours, by the column of their areas.
    reml: None if the automatic method is to choose.
    graph: Python for the argument `graph` as the user gave it, for the record of the call.
    """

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

    def fingerprint(self) -> dict[str, str]:
        """Return digests of all that decides the estimates apart from the rows: of the "model" and the "options"."""
        roles = self.roles
        model = {
            "formula": roles.formula.text,
            "further": [(predictor.name, predictor.text) for predictor in roles.further],
            "family": (self.family.name, self.family.link.name),
            "columns": (roles.trials, roles.freq_weights, roles.var_weights, roles.cluster),
            "graphs": [
                (column, graph.ids.tolist(), hashlib.sha256(graph.edges.tobytes()).hexdigest())
                for column, graph in self.graphs.items()
            ],
        }
        control = asdict(self.control)
        del control["threads"], control["max_iter"]  # a run may resume with more of either
        options = (self.method.name, self.reml, self.blocks, self.missing, self.seed, control)
        return {"model": digest(model), "options": digest((options, self.source.reading_options))}


def digest(value: object) -> str:
    """Return the SHA-256 of a value's `repr`, which must therefore show all of it."""
    return hashlib.sha256(repr(value).encode()).hexdigest()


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
    """Return the specification for the arguments of `fit`, or refuse the first that is wrong. Graphs are read here."""
    roles = make_roles(formula, trials, freq_weights, var_weights, robust, zero_inflation=zero_inflation, hurdle=hurdle)
    control = as_control(control)
    model_family = family_for(roles, family, link)
    source = as_source(data)
    roles = with_weight_expressions(with_predictors(roles, model_family), source)
    control = with_fixed_by_family(control, family, model_family)
    checks = option_checks(
        roles, model_family, control, method=method, reml=reml, blocks=blocks, missing=missing, seed=seed
    )
    for check in checks:
        check()
    return Specification(
        roles=roles,
        source=source,
        family=model_family,
        graphs=graphs_by_column(graph, areal_columns(roles), source),
        method=_method_for(method, roles, model_family),
        reml=_reml_for(method, reml),
        blocks=_checked_blocks(blocks, roles),
        missing=missing,
        seed=int(seed),
        control=control,
        graph=spell_graphs(graph, areal_columns(roles)),
    )


def as_control(control: object) -> Control:
    """Return the `Control` that an argument stands for, which may be None or a dict of its options."""
    if control is None:
        return Control()
    if isinstance(control, Control):
        return control
    if not isinstance(control, Mapping):
        raise BigGLMMError(f"control must be a bigglmm.Control, not {type(control).__name__}.")
    known = [field.name for field in fields(Control)]
    for name in control:
        if name not in known:
            raise BigGLMMError(
                f"control has no option {name!r}.{suggest(name, known)} Its options are {', '.join(known)}."
            )
    return Control(**control)


def check_seed(seed: object) -> int:
    """Return the seed as an int, or refuse it."""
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
    """Parse the formulas, and return them with the other columns. `zeros` has `zero_inflation` or `hurdle`."""
    columns = {"trials": trials, "freq_weights": freq_weights, "var_weights": var_weights, "robust": robust}
    for name, column in columns.items():
        if not isinstance(column, str | None) or column == "":
            raise BigGLMMError(f"{name} must be the name of a column, not {type(column).__name__} {column!r:.30}.")
    roles = Roles(parse(formula, STRUCTURES), trials, freq_weights, var_weights, robust)
    for argument, text in zeros.items():
        if text is None:
            continue
        if roles.further:
            raise BigGLMMError("zero_inflation= and hurdle= are two models of the same zeros. Keep one.")
        if not isinstance(text, str):
            raise BigGLMMError(f'{argument} must be a formula in quotes, as "~ 1" or "~ x", not {text!r:.30}.')
        (predictor,) = ZERO_PARTS[argument].further_predictors
        roles = replace(roles, further=(_predictor_formula(roles, predictor, text),))
    return roles


def with_weight_expressions(roles: Roles, source: Source) -> Roles:
    """Return the roles with each weight marked as an expression if it looks like one and names no column."""
    weights = {"freq_weights": roles.freq_weights, "var_weights": roles.var_weights}
    doubtful = {argument: text for argument, text in weights.items() if text and may_be_expression(text)}
    if not doubtful:
        return roles
    wanted = [*roles.columns]  # a stream is sampled by the columns that are first asked for
    for text in doubtful.values():
        with suppress(BigGLMMError):  # it may yet be a column's name
            wanted += columns_of(parse_weights(text))
    present = source.open().names(wanted)
    for argument, text in doubtful.items():
        if text not in present:
            parse_weights(text)  # refuses it as the user wrote it
            weights[argument] = mark_as_expression(text)
    return replace(roles, freq_weights=weights["freq_weights"], var_weights=weights["var_weights"])


def _predictor_formula(roles: Roles, predictor: FurtherPredictor, text: str) -> PredictorFormula:
    """Parse the formula of a further predictor. A refusal names the argument that gave it."""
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


def with_fixed_by_family(control: Control, given_family: object, family: Family) -> Control:
    """Return the control with the parameters that a statsmodels family object fixes added to its `fixed`.

    If the control already fixes any of the family's parameters, it is returned as it is.
    """
    fixed_by_object = parameters_fixed_by(given_family)
    if not fixed_by_object or named(control.fixed, family.name) or named(control.fixed, "family"):
        return control
    return replace(control, fixed={**(control.fixed or {}), family.name: fixed_by_object})


def areal_columns(roles: Roles) -> list[str]:
    """Return the columns whose terms need a graph."""
    return [term.columns[0] for term in roles.formula.simple if term.is_areal]


def _method_for(name: str, roles: Roles, family: Family) -> Method:
    """Return the method that fits a model for which the user has named this one.

    Without a random term, PQL is maximum likelihood, which a family that lacks PQL gets by Newton's method.
    """
    method = method_named(name)
    return method if method.has_likelihood or roles.formula.penalised else cheapest_for(family)


def _reml_for(method: str, reml: bool | None) -> bool | None:
    """Return whether to use REML. None leaves the choice open, which only the automatic method can make."""
    if reml is None and method_named(method).is_automatic:
        return None
    return bool(reml)


def option_checks(
    roles: Roles,
    family: Family,
    control: Control,
    *,
    method: str,
    reml: bool | None,
    blocks: Blocks,
    missing: str,
    seed: object,
) -> list[Callable[[], object]]:
    """Return calls that each refuse some options that make no sense for the model.

    They are apart so that `check` can list the refusals of all.
    """
    return [
        partial(_check_trials_and_weights, roles, family),
        partial(_check_choices, roles, family, reml, missing),
        partial(_check_estimator, roles, family, control, method, reml),
        partial(_checked_blocks, blocks, roles),
        partial(check_seed, seed),
    ]


def _check_trials_and_weights(roles: Roles, family: Family) -> None:
    if roles.trials and roles.formula.trials is not None:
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


def _check_choices(roles: Roles, family: Family, reml: bool | None, missing: str) -> None:
    """Refuse a `missing`, `robust` or `reml` that the model cannot have."""
    formula = roles.formula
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


def _check_estimator(roles: Roles, family: Family, control: Control, name: str, reml: bool | None) -> None:
    """Refuse a method that does not apply, and options of the control that no method could use on this model."""
    formula = roles.formula
    method = _method_for(name, roles, family)
    check_method(method, formula.penalised, family, reml=bool(reml), control=control, robust=bool(roles.cluster))
    if formula.random:
        return
    if control.nodes is not None:
        raise BigGLMMError("nodes is for quadrature, which needs a random term. Leave it out.")
    for option in ("draws", "chains", "sampler"):
        if getattr(control, option) is not None and not method_named(name).is_monte_carlo:
            raise BigGLMMError(f"{option} is for the Monte Carlo methods, which need a random term. Leave it out.")


def _checked_blocks(blocks: Blocks, roles: Roles) -> Blocks:
    """Return `blocks` once it has been checked against the names of the formula's terms."""
    fixed_names = [term_name(term) for term in roles.formula.fixed]
    penalised_names = [term.name for term in roles.formula.penalised]
    return check_blocks(blocks, fixed_names, penalised_names)
