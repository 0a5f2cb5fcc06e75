"""What a model reads from each row."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bigglmm.errors import BigGLMMError
from bigglmm.formula import Formula
from bigglmm.formula.evaluate import kind_of
from bigglmm.formula.nodes import Apply, Column, Node, columns_of, stateful_in, stateless_parts, walk
from bigglmm.formula.terms import Factor, PredictorFormula, Term
from bigglmm.io.rows.partitions import Uses
from bigglmm.io.rows.types import Type, Types


@dataclass(frozen=True)
class Roles:
    """A formula, and the columns that the arguments beside it name."""

    formula: Formula
    trials: str | None = None
    freq_weights: str | None = None
    var_weights: str | None = None
    cluster: str | None = None
    further: tuple[PredictorFormula, ...] = ()

    @property
    def further_terms(self) -> tuple[Term, ...]:
        """The terms of the linear predictors after the first."""
        return tuple(term for predictor in self.further for term in predictor.terms)

    @property
    def factors(self) -> list[Factor]:
        terms = [*self.formula.fixed, *(term for random in self.formula.random for term in random.effects)]
        terms += [*self.further_terms, *(smooth.factors for smooth in self.formula.smooths)]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def stateful(self) -> list[Apply]:
        """The transforms that learn from the rows, inner ones first. A stored fit has their states in this order."""
        return stateful_in(*(factor.node for factor in self.factors), self.formula.outcome)

    @property
    def groups(self) -> list[str]:
        return [name for term in self.formula.random for name in term.key_columns]

    @property
    def times(self) -> set[str]:
        return {term.columns[0] for term in self.formula.simple if term.is_temporal}

    @property
    def uses(self) -> Uses:
        places = {n for t in self.formula.simple if t.is_temporal or t.is_geostatistical for n in t.columns}
        own = [factor.node for factor in self.factors if not (factor.categorical and isinstance(factor.node, Column))]
        numbers = {*places, *columns_of(*own, self.formula.outcome, self.trials_node, *self.formula.offsets)}
        numbers |= {*filter(None, [self.freq_weights, self.var_weights])}
        groups = {*self.groups, *filter(None, [self.cluster])}
        return {name: "label" if name in groups else "factor" for name in self.columns if name not in numbers}

    @property
    def ranked(self) -> list[str]:
        """The columns whose order a comparison depends on."""
        formula = self.formula
        nodes = (
            part for top in (formula.outcome, *formula.offsets, *(f.node for f in self.factors)) for part in walk(top)
        )
        return columns_of(*(node for node in nodes if getattr(node, "function", None) in ("<", "<=", ">", ">=")))

    @property
    def trials_node(self) -> Node | None:
        return Column(self.trials) if self.trials else self.formula.trials

    @property
    def columns(self) -> list[str]:
        formula = self.formula
        used = columns_of(formula.outcome, self.trials_node, *(f.node for f in self.factors), *formula.offsets)
        named = [self.freq_weights, self.var_weights, self.cluster]
        return list(dict.fromkeys([*used, *self.groups, *filter(None, named)]))


@dataclass(frozen=True)
class Conventions:
    """What the fitted rows' types said beyond their kinds, so that other rows are read alike.

    categories: numbers and dates that are factors. zones: by column of instants, its own zone and that of its levels.
    orders: of the words that the formula compares. options: as `Source.value_options`.
    """

    categories: Sequence[str] = ()
    zones: Mapping[str, Sequence[str]] = field(default_factory=dict)
    orders: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, types: Types) -> Conventions:
        return cls(
            [name for name, own in types.items() if own.category],
            {name: (own.zone, own.shown or "UTC") for name, own in types.items() if own.zone},
            {name: own.order for name, own in types.items() if own.order},
        )


@dataclass(frozen=True)
class Variables:
    """labels: what has levels. atoms: the numbers that a row alone determines, from which columns are made."""

    labels: tuple[Node, ...]
    covariates: tuple[Node, ...]
    kinds: Mapping[str, str]
    conventions: Conventions

    def is_categorical(self, factor: Factor) -> bool:
        declared = isinstance(factor.node, Column) and factor.node.name in self.conventions.categories
        return factor.categorical or declared or kind_of(factor.node, self.kinds) in ("text", "bool")

    def as_fitted(self, types: Types, roles: Roles) -> dict[str, Type]:
        """The types of other rows, in which the model's columns follow the fit's conventions."""
        found, given = {name: own._replace(shown=own.zone) for name, own in types.items()}, self.conventions
        for name in found.keys() & set(roles.columns):
            zone, shown = given.zones.get(name, (None, None)) if found[name].kind == "date" else (None, None)
            order = tuple(given.orders.get(name, ())) if name in roles.ranked else None
            found[name] = found[name]._replace(category=name in given.categories, zone=zone, shown=shown, order=order)
        return found

    @classmethod
    def of(cls, roles: Roles, kinds: Mapping[str, str], conventions: Conventions) -> Variables:
        formula, blank = roles.formula, cls((), (), kinds, conventions)
        labels = [factor.node for factor in roles.factors if blank.is_categorical(factor)]
        for node in stateful_in(
            formula.outcome if roles.trials_node else None, formula.trials, *formula.offsets, *labels
        ):
            raise BigGLMMError(
                f"{node.text} learns from the data, so it can be a numeric term or response, but not a count, an "
                "offset or a factor. Make it a column of the data first."
            )
        for expression in (formula.outcome, *formula.offsets):
            kind_of(expression, kinds)
        labels += [Column(name) for name in (*roles.groups, *filter(None, [roles.cluster]))]
        numeric = [factor.node for factor in roles.factors if not blank.is_categorical(factor)]
        atoms = [part for node in numeric for part in stateless_parts(node)]
        return cls(tuple(dict.fromkeys(labels)), tuple(dict.fromkeys(atoms)), kinds, conventions)
