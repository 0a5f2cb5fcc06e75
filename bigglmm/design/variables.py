"""What a model reads from each row."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bigglmm.design.weights import weights_node
from bigglmm.errors import BigGLMMError
from bigglmm.formula import Formula
from bigglmm.formula.bands import is_cut
from bigglmm.formula.evaluate import kind_of
from bigglmm.formula.nodes import Apply, Column, Node, columns_of, stateful_in, stateless_parts, walk
from bigglmm.formula.terms import Factor, PredictorFormula, Term
from bigglmm.io.rows.partitions import Uses
from bigglmm.io.rows.types import Type, Types


@dataclass(frozen=True)
class Roles:
    """A formula, the columns that the arguments beside it name, and the formulas of any further linear predictors.

    Each of the weights is a column's name, or an expression within I().
    """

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
        """Every factor of every term, once. A stored fit has its labels in this order."""
        terms = list(self.formula.fixed)
        for random_term in self.formula.random:
            terms += random_term.effects
        terms += self.further_terms
        terms += [smooth.factors for smooth in self.formula.smooths]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def _factor_nodes(self) -> list[Node]:
        return [factor.node for factor in self.factors]

    @property
    def stateful(self) -> list[Apply]:
        """The transforms that learn from the rows, inner ones first. A stored fit has their states in this order."""
        return stateful_in(*self._factor_nodes, self.formula.outcome)

    @property
    def groups(self) -> list[str]:
        """The columns that give the random terms their levels."""
        return [name for term in self.formula.random for name in term.key_columns]

    @property
    def groups_and_clusters(self) -> list[str]:
        return [*self.groups, self.cluster] if self.cluster else self.groups

    @property
    def times(self) -> set[str]:
        """The columns that are the times of a series."""
        return {term.columns[0] for term in self.formula.simple if term.is_temporal}

    @property
    def uses(self) -> Uses:
        """Whether each column that is not needed as a number is a "label", as a grouping is, or a "factor"."""
        formula = self.formula
        # In C(g), the column g is not read as a number. In C(g > 1) it is.
        computed = [
            factor.node for factor in self.factors if not (factor.categorical and isinstance(factor.node, Column))
        ]
        numbers = set(columns_of(*computed, formula.outcome, self.trials_node, *formula.offsets))
        numbers.update(columns_of(*self.weight_nodes))
        for term in formula.simple:
            if term.is_temporal or term.is_geostatistical:
                numbers.update(term.columns)
        labels = set(self.groups_and_clusters)
        return {name: "label" if name in labels else "factor" for name in self.columns if name not in numbers}

    @property
    def ranked(self) -> list[str]:
        """The columns whose order a comparison depends on."""
        nodes = walk(self.formula.outcome, *self.formula.offsets, *self._factor_nodes, *self.weight_nodes)
        comparisons = (node for node in nodes if isinstance(node, Apply) and node.function in ("<", "<=", ">", ">="))
        return columns_of(*comparisons)

    @property
    def trials_node(self) -> Node | None:
        """The expression of the trials, whether the argument or cbind() gives them."""
        return Column(self.trials) if self.trials else self.formula.trials

    @cached_property
    def freq_node(self) -> Node | None:
        """The expression of the frequency weights."""
        return weights_node(self.freq_weights)

    @cached_property
    def var_node(self) -> Node | None:
        """The expression of the variance weights."""
        return weights_node(self.var_weights)

    @property
    def weight_nodes(self) -> list[Node]:
        """The expressions of those weights that the model has."""
        return [node for node in (self.freq_node, self.var_node) if node is not None]

    @property
    def columns(self) -> list[str]:
        """Every column that the model reads, once."""
        in_expressions = columns_of(self.formula.outcome, self.trials_node, *self._factor_nodes, *self.formula.offsets)
        in_arguments = columns_of(*self.weight_nodes, Column(self.cluster) if self.cluster else None)
        return list(dict.fromkeys([*in_expressions, *self.groups, *in_arguments]))


@dataclass(frozen=True)
class Conventions:
    """What the fitted rows' types said beyond their kinds, so that other rows are read alike.

    categories: the columns of numbers or dates that are factors.
    zones: for each column of instants, its time zone and the one whose clocks name its levels.
    orders: the order of the words of each ordered factor that the formula compares.
    options: the source's `value_options`.
    """

    categories: Sequence[str] = ()
    zones: Mapping[str, Sequence[str]] = field(default_factory=dict)
    orders: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, types: Types) -> Conventions:
        return cls(
            categories=[name for name, column in types.items() if column.category],
            zones={name: (column.zone, column.shown or "UTC") for name, column in types.items() if column.zone},
            orders={name: column.order for name, column in types.items() if column.order},
        )


@dataclass(frozen=True)
class Variables:
    """The expressions that are computed for each row as it is read.

    labels: those that have levels: the categorical factors, the grouping columns and the clusters.
    covariates: the numbers that a row alone determines, from which the numeric factors are made.
    kinds: the kind of each column, as `kind_of` names it.
    """

    labels: tuple[Node, ...]
    covariates: tuple[Node, ...]
    kinds: Mapping[str, str]
    conventions: Conventions

    @classmethod
    def of(cls, roles: Roles, kinds: Mapping[str, str], conventions: Conventions) -> Variables:
        """Return what a model reads from columns of these kinds, and refuse expressions that cannot be computed."""
        formula = roles.formula
        labels: list[Node] = []
        covariates: list[Node] = []
        for factor in roles.factors:
            if is_cut(factor.node):
                kind_of(factor.node, kinds)  # refuses breaks that do not suit the column
            if _is_categorical(factor, kinds, conventions):
                labels.append(factor.node)
            else:
                covariates += stateless_parts(factor.node)

        successes = formula.outcome if roles.trials_node else None
        misplaced = stateful_in(successes, formula.trials, *formula.offsets, *labels)
        if misplaced:
            raise BigGLMMError(
                f"{misplaced[0].text} learns from the data, so it can be a numeric term or response, but not a count, "
                "an offset or a factor. Make it a column of the data first."
            )
        for expression in (formula.outcome, *formula.offsets, *roles.weight_nodes):
            kind_of(expression, kinds)  # refuses one that makes no sense for these columns

        labels += [Column(name) for name in roles.groups_and_clusters]
        return cls(tuple(dict.fromkeys(labels)), tuple(dict.fromkeys(covariates)), kinds, conventions)

    def is_categorical(self, factor: Factor) -> bool:
        return _is_categorical(factor, self.kinds, self.conventions)

    def as_fitted(self, types: Types, roles: Roles) -> dict[str, Type]:
        """Return the types of other rows, in which the model's columns follow the fit's conventions."""
        conventions = self.conventions
        model_columns = set(roles.columns)
        ranked = roles.ranked
        fitted = {}
        for name, column in types.items():
            if name not in model_columns:
                fitted[name] = column._replace(shown=column.zone)
                continue
            zone = level_zone = None
            if column.kind == "date" and name in conventions.zones:
                zone, level_zone = conventions.zones[name]
            order = tuple(conventions.orders.get(name, ())) if name in ranked else None
            is_category = name in conventions.categories
            fitted[name] = column._replace(category=is_category, zone=zone, shown=level_zone, order=order)
        return fitted


def _is_categorical(factor: Factor, kinds: Mapping[str, str], conventions: Conventions) -> bool:
    """Tell whether a factor has levels: by C(), by its column's declared type, or as text or truth values."""
    is_declared = isinstance(factor.node, Column) and factor.node.name in conventions.categories
    return factor.categorical or is_declared or kind_of(factor.node, kinds) in ("text", "bool")
