"""What a model reads from each row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from bigglmm.errors import BigGLMMError
from bigglmm.model.formula import Formula
from bigglmm.model.formula.evaluate import kind_of
from bigglmm.model.formula.nodes import Apply, Column, Node, columns_of, stateful_in, stateless_parts
from bigglmm.model.formula.terms import Factor


@dataclass(frozen=True)
class Roles:
    """A formula, and the columns that the arguments beside it name."""

    formula: Formula
    trials: str | None = None
    freq_weights: str | None = None
    var_weights: str | None = None
    cluster: str | None = None

    @property
    def factors(self) -> list[Factor]:
        terms = [*self.formula.fixed, *(term for random in self.formula.random for term in random.effects)]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def stateful(self) -> list[Apply]:
        """The transforms that learn from the rows, inner ones first. A stored fit has their states in this order."""
        return stateful_in(*(factor.node for factor in self.factors), self.formula.outcome)

    @property
    def groups(self) -> list[str]:
        return [name for term in self.formula.random for name in term.key_columns]

    @property
    def labels(self) -> set[str]:
        """The columns that hold names, even if they look like numbers."""
        places = {n for t in self.formula.random if t.is_temporal or t.is_geostatistical for n in t.columns}
        numbers = columns_of(*(factor.node for factor in self.factors if not factor.categorical))
        return {*self.groups, *filter(None, [self.cluster])} - places - set(numbers)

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
class Variables:
    """labels: what has levels. atoms: the numbers that a row alone determines, from which columns are made."""

    labels: tuple[Node, ...]
    atoms: tuple[Node, ...]
    kinds: Mapping[str, str]

    def is_categorical(self, factor: Factor) -> bool:
        return factor.categorical or kind_of(factor.node, self.kinds) in ("text", "bool")

    @classmethod
    def of(cls, roles: Roles, kinds: Mapping[str, str]) -> Variables:
        formula, blank = roles.formula, cls((), (), kinds)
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
        return cls(tuple(dict.fromkeys(labels)), tuple(dict.fromkeys(atoms)), kinds)
