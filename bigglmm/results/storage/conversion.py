"""From a solution to its stored form, and back."""

from __future__ import annotations

import json
from dataclasses import asdict, replace

from bigglmm.control import Control
from bigglmm.covariance import make_structure
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.design import Design
from bigglmm.design.transforms import LearnedTransform
from bigglmm.design.variables import Conventions, Roles, Variables
from bigglmm.estimators.catalog import METHODS
from bigglmm.families import ZERO_PARTS
from bigglmm.findings import StoredFinding
from bigglmm.fitting import choices
from bigglmm.fitting.specification import family_for, make_roles, with_predictors
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.results.storage import consistency
from bigglmm.results.storage.schema import (
    StoredConditional,
    StoredConventions,
    StoredDesign,
    StoredFit,
    StoredGram,
    StoredGraph,
    StoredModel,
    StoredNote,
    StoredRoles,
    StoredTerm,
)
from bigglmm.system.model import Model, settings
from bigglmm.system.solution import ConditionalEffects, Solution


def to_stored(solution: Solution, control: Control) -> StoredFit:
    """Return the stored form of a solution. It holds no rows, and nothing that belongs to the machine."""
    model = solution.model
    roles = model.design.roles
    gram = solution.gram
    term_settings = [structure.setting for structure in model.structures]
    graphs = {name: graph for setting in term_settings for name, graph in setting.graphs.items()}
    conditional = None
    if solution.conditional is not None:
        conditional = StoredConditional(
            solution.conditional.term,
            solution.conditional.covariance,
            solution.conditional.draws,
            solution.conditional.cumulants,
        )
    return StoredFit(
        formula=roles.formula.text,
        chosen={term: dict(options) for term, options in roles.formula.chosen.items()},
        family=model.family.name,
        link=model.family.link.name,
        reml=model.reml,
        roles=StoredRoles(roles.trials, roles.freq_weights, roles.var_weights, roles.cluster),
        further={predictor.name: predictor.text for predictor in roles.further},
        control=asdict(replace(control, threads=None)),
        design=_stored_design(model.design),
        model=StoredModel(
            model.shifts, model.dropped, model.wide, model.to_user, model.unit, model.ridge, model.limits
        ),
        graphs=[(name, StoredGraph(graph.ids, graph.edges)) for name, graph in graphs.items()],
        terms=[
            StoredTerm(shifts=setting.shifts, scales=setting.scales, centred=setting.centred)
            for setting in term_settings
        ],
        method=solution.method.name,
        coef=solution.coef,
        theta=solution.theta,
        gram=StoredGram(gram.sparsity.starts, gram.sparsity.columns, gram.ZtWZ, gram.ZtWX, gram.XtWX),
        covariance=solution.covariance,
        variance=solution.variance,
        converged=solution.converged,
        llf=solution.llf,
        df=solution.df,
        nobs=solution.nobs,
        dispersion=solution.dispersion,
        history=solution.history,
        plan=solution.plan,
        notes=[StoredNote(note.code, note.sentence(), note.warning) for note in solution.notes],
        accounting=solution.accounting,
        conditional=conditional,
        setup=solution.setup,
        estimation=solution.estimation,
        uncertainty=solution.uncertainty,
        residuals=solution.residuals,
        effect_means=solution.effect_means,
        mark=solution.mark,
        choice=solution.choice,
        moves=solution.moves,
        checks=solution.checks,
        provenance=solution.provenance,
    )


def _stored_design(design: Design) -> StoredDesign:
    conventions = design.variables.conventions
    return StoredDesign(
        names=design.parts.names,
        kinds=list(design.variables.kinds.items()),
        conventions=StoredConventions(
            categories=list(conventions.categories),
            zones=[(column, (zone, shown)) for column, (zone, shown) in conventions.zones.items()],
            orders=[(column, list(map(str, order))) for column, order in conventions.orders.items()],
        ),
        options=json.dumps(conventions.options, default=float),
        levels=design.levels,
        states=[design.states[node].learned for node in design.roles.stateful],
        observed=list(design.observed.items()),
        infinite=list(design.infinite.items()),
    )


def written_roles(formula: str, columns: StoredRoles, further: dict[str, str]) -> Roles:
    """Return the roles as the user wrote them, without what the fit chose or the family added."""
    return make_roles(formula, *columns, **{name: text for name, text in further.items() if name in ZERO_PARTS})


def to_solution(stored: StoredFit) -> Solution:
    """Return the solution that was stored. One whose parts do not agree raises whatever error its fault gives."""
    consistency.expect(stored.method in METHODS, "its method is broken")
    gram = stored.gram
    solution = Solution(
        model=_model(stored),
        method=METHODS[stored.method],
        coef=stored.coef,
        theta=stored.theta,
        gram=Gram(Sparsity(gram.starts, gram.columns), gram.ZtWZ, gram.ZtWX, gram.XtWX),
        covariance=stored.covariance,
        variance=stored.variance,
        converged=stored.converged,
        llf=stored.llf,
        df=stored.df,
        nobs=stored.nobs,
        dispersion=stored.dispersion,
        history=stored.history,
        plan=stored.plan,
        notes=[StoredFinding(note.code, note.text, note.warning) for note in stored.notes],
        accounting=stored.accounting,
        conditional=None if stored.conditional is None else ConditionalEffects(*stored.conditional),
        setup=stored.setup,
        estimation=stored.estimation,
        uncertainty=stored.uncertainty,
        residuals=stored.residuals,
        effect_means=stored.effect_means,
        mark=stored.mark,
        choice=stored.choice,
        moves=stored.moves,
        checks=stored.checks,
        provenance=stored.provenance,
    )
    consistency.check_solution(solution)
    return solution


def _model(stored: StoredFit) -> Model:
    """Rebuild the model from a stored fit's formula, design, graphs and settings."""
    roles = written_roles(stored.formula, stored.roles, stored.further)
    family = family_for(roles, stored.family, stored.link)
    roles = choices.choose(with_predictors(roles, family, stored.further), stored.chosen)
    design = _design(stored.design, roles)
    consistency.expect(design.parts.names == stored.design.names, "its columns are not those of its formula")
    graphs = {}
    for name, graph in stored.graphs:
        consistency.check_graph(graph)
        graphs[name] = Neighbours(graph.ids, graph.edges)
    structures = [
        make_structure(replace(setting, shifts=term.shifts, scales=term.scales, centred=term.centred))
        for setting, term in zip(settings(design, graphs, stored.model.unit), stored.terms, strict=True)
    ]
    return Model(
        family=family,
        design=design,
        structures=structures,
        reml=stored.reml,
        shifts=stored.model.shifts,
        dropped=stored.model.dropped,
        wide=stored.model.wide,
        to_user=stored.model.to_user,
        unit=stored.model.unit,
        ridge=stored.model.ridge,
        limits=stored.model.limits,
    )


def _design(stored: StoredDesign, roles: Roles) -> Design:
    categories, zones, orders = stored.conventions
    conventions = Conventions(categories, dict(zones), dict(orders), json.loads(stored.options))
    variables = Variables.of(roles, dict(stored.kinds), conventions)
    states = {
        node: LearnedTransform(node, learned) for node, learned in zip(roles.stateful, stored.states, strict=True)
    }
    return Design(roles, variables, stored.levels, states, dict(stored.observed), dict(stored.infinite))
