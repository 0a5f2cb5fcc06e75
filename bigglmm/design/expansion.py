"""Expanding the terms of a formula into columns, with patsy's order and names, once the levels are known."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.design.parts import Parts, RandomDesign, Slot, SmoothDesign, Value
from bigglmm.design.variables import Roles, Variables
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.coding import Coding, code_terms
from bigglmm.formula.functions import suffixes
from bigglmm.formula.nodes import Column, Node
from bigglmm.formula.terms import INTERCEPT, Factor, RandomTerm, SmoothTerm, Term, term_name
from bigglmm.limits import MAX_COEFFICIENTS, MAX_CURVES, MAX_SLOPES
from bigglmm.values.labels import spell, spell_one


class _FactorColumn(NamedTuple):
    """One column of one factor: the number of its level or basis function, and its name."""

    number: int
    name: str


def expand(roles: Roles, variables: Variables, levels: list[Array], infinite: Mapping[tuple[int, ...], Ints]) -> Parts:
    """Return the columns of a model. The arguments are the fields of a `Design`.

    A stored fit knows keys, values and columns by their numbers, so the order in which they are entered must stay.
    """
    builder = _PartsBuilder(variables, levels, infinite)
    formula = roles.formula
    main_effects = _main_effects_of_by(formula.smooths, formula.fixed, variables)
    builder.add_fixed_terms((*formula.fixed, *main_effects.values()), prefix="", predictor=0)
    for predictor, further in enumerate(roles.further, start=1):
        builder.add_fixed_terms(further.terms, further.prefix, predictor)
    for term in formula.random:
        builder.add_random_term(term)
    if roles.cluster is not None:
        builder.add_clusters(roles.cluster)
    builder.add_smooths(formula.smooths, main_effects)
    return builder.parts


def _numeric_by(smooth: SmoothTerm, variables: Variables) -> Factor | None:
    """Return the number that multiplies a smooth, which is then a varying coefficient, or None if none does."""
    if smooth.by is None or variables.is_categorical(smooth.by):
        return None
    return smooth.by


def _main_effects_of_by(smooths: Sequence[SmoothTerm], fixed: Sequence[Term], variables: Variables) -> dict[str, Term]:
    """Return the fixed terms that varying coefficients bring, by the name of the first smooth that needs each.

    A varying coefficient is not centred, so it brings its number's main effect, unless the formula has it. As in
    mgcv, ti() never has a constant.
    """
    main_effects: dict[str, Term] = {}
    for smooth in smooths:
        by = _numeric_by(smooth, variables)
        if by is not None and smooth.keyword != "ti" and (by,) not in (*fixed, *main_effects.values()):
            main_effects[smooth.name] = (by,)
    return main_effects


def _combinations(columns: Sequence[Sequence[_FactorColumn]]) -> Iterator[tuple[_FactorColumn, ...]]:
    """Yield every choice of one column from each factor. As in patsy, the first factor varies fastest."""
    for choice in product(*reversed(columns)):
        yield choice[::-1]


def _name_of(choice: Sequence[_FactorColumn]) -> str:
    return ":".join(column.name for column in choice) or "Intercept"


class _PartsBuilder:
    """Enters terms into `parts`, one after another."""

    def __init__(self, variables: Variables, levels: list[Array], infinite: Mapping[tuple[int, ...], Ints]) -> None:
        self.parts = Parts()
        self._variables = variables
        self._levels = levels
        self._infinite = infinite

    def _label(self, node: Node) -> int:
        return self._variables.labels.index(node)

    def add_fixed_terms(self, terms: Sequence[Term], prefix: str, predictor: int) -> None:
        """Enter the fixed terms of one linear predictor, whose names begin with `prefix`."""
        parts = self.parts
        is_categorical = self._variables.is_categorical
        for term, codings in code_terms(terms, is_categorical).items():
            name = prefix + term_name(term)
            if predictor and name in parts.terms:
                raise BigGLMMError(f"{name} would name a term of both formulas. Rename that column.")
            first_column = len(parts.names)
            for coding in codings:
                self._add_block(term, coding, prefix, predictor)
            parts.terms[name] = range(first_column, len(parts.names))
            if predictor == 0 and term != INTERCEPT and all(map(is_categorical, term)):
                key = parts.key([self._label(factor.node) for factor in term])
                parts.saturated[key] = name

    def _add_block(self, term: Term, coding: Coding, prefix: str, predictor: int) -> None:
        """Enter the columns of a term under one coding.

        Its categorical factors make one key. Each choice of one column from every numeric factor makes a value, and
        with that key a slot.
        """
        parts = self.parts
        factors = self._factors_in_block(term, coding)
        categorical = [i for i, factor in enumerate(factors) if factor in coding]
        numeric = [i for i, factor in enumerate(factors) if factor not in coding]
        labels = [self._label(factors[i].node) for i in categorical]
        key_shape = [len(self._levels[label]) for label in labels]
        n_columns = math.prod(key_shape) * math.prod(len(suffixes(factors[i].node)) for i in numeric)
        if len(parts.names) + n_columns > MAX_COEFFICIENTS:
            raise BigGLMMError(
                f"{term_name(term)} has {n_columns:,} columns, which takes the model past the limit "
                f"of {MAX_COEFFICIENTS:,} coefficients. An id belongs in a random term, as (1 | id)."
            )

        factor_columns = [self._columns_of(factor, coding) for factor in factors]
        first_column = len(parts.names)
        parts.names += [prefix + _name_of(choice) for choice in _combinations(factor_columns)]
        if len(parts.names) == first_column:  # a factor with one level has no column
            return

        # This has the number of each column of X, with an axis for each factor, and those of the numeric ones first.
        numbers = np.arange(first_column, len(parts.names)).reshape(list(map(len, factor_columns)), order="F")
        numbers = numbers.transpose(numeric + categorical)
        coded_levels = np.ix_(*([column.number for column in factor_columns[i]] for i in categorical))
        # Each slot maps the key's codes to columns of X. A code with a level that is left out keeps -1.
        for choice in np.ndindex(numbers.shape[: len(numeric)]):
            columns = np.full(key_shape, -1, np.int32)
            columns[coded_levels] = numbers[choice]
            value = parts.value(tuple((factors[i].node, j) for i, j in zip(numeric, choice, strict=True)))
            parts.slots.append(Slot(parts.key(labels), value, columns.ravel(), predictor))

    def add_random_term(self, term: RandomTerm) -> None:
        """Enter a random term's key, and the value and the name of each effect that a level has."""
        for factor in filter(self._variables.is_categorical, term.slope):
            raise BigGLMMError(
                f"The slope of {term.name} must be a number, and {factor.name} is a factor. Make a condition a number "
                f'as I(1 * (g == "a")), or give each level its own effects as {term.structure_name}:iid(g).'
            )
        key = self.parts.key([self._label(Column(name)) for name in term.key_columns], observed=True)
        values: list[int] = []
        names = []
        for value, name in self._effects_of(term):
            if len(values) == MAX_SLOPES:
                raise BigGLMMError(
                    f"{term.name} has more than {MAX_SLOPES} effects a group, which is the limit. "
                    "For a factor with many levels use an interaction, as (1 | g:f)."
                )
            values.append(self.parts.value(value))
            names.append(name)
        self.parts.random.append(RandomDesign(term, key, tuple(values), tuple(names)))

    def _effects_of(self, random_term: RandomTerm) -> Iterator[tuple[Value, str]]:
        """Yield the value and the name of each effect that a group has. A factor's levels become indicators."""
        for term, codings in code_terms(random_term.effects, self._variables.is_categorical).items():
            for coding in codings:
                factors = self._factors_in_block(term, coding)
                sources = [self._label(factor.node) if factor in coding else factor.node for factor in factors]
                for choice in _combinations([self._columns_of(factor, coding) for factor in factors]):
                    value = tuple((source, column.number) for source, column in zip(sources, choice, strict=True))
                    yield value, _name_of(choice)

    def add_clusters(self, column: str) -> None:
        self.parts.cluster = self.parts.key([self._label(Column(column))])

    def add_smooths(self, smooths: Sequence[SmoothTerm], main_effects: Mapping[str, Term]) -> None:
        """Enter the smooths. This must come last, as `Parts.stored` ends at the first of their B-splines."""
        for smooth in smooths:
            self._enter_covariates(smooth)
        for smooth in smooths:
            self._add_smooth(smooth, main_effects.get(smooth.name))

    def _multiplier(self, smooth: SmoothTerm) -> Value:
        """Return the number that multiplies a smooth, or the empty product."""
        by = _numeric_by(smooth, self._variables)
        return () if by is None else ((by.node, 0),)

    def _enter_covariates(self, smooth: SmoothTerm) -> tuple[tuple[int, ...], int]:
        """Return the numbers of the values of a smooth's margins and of its multiplier, and enter any that are new."""
        margins = tuple(self.parts.value(((margin, 0),)) for margin in smooth.margins)
        return margins, self.parts.value(self._multiplier(smooth))

    def _add_smooth(self, smooth: SmoothTerm, main_effect: Term | None) -> None:
        """Enter one smooth's key and B-splines. `main_effect` is the fixed term that a numeric `by` brings, if any."""
        parts = self.parts
        multiplier = self._multiplier(smooth)
        labels = [self._label(smooth.by.node)] if smooth.by and not multiplier else []
        levels = self._levels[labels[0]] if labels else None
        if levels is not None and len(levels) > MAX_CURVES:
            raise BigGLMMError(
                f"{smooth.name} has {len(levels):,} curves, each with its own smoothness, and the limit is "
                f"{MAX_CURVES}. Merge levels, or use rw2(t, by=g), whose series share one variance."
            )
        key = parts.key(labels, margins=smooth.margins)
        margins, by = self._enter_covariates(smooth)
        n_splines = len(suffixes(smooth.basis))
        values = tuple(parts.value(((smooth.basis, j), *multiplier)) for j in range(n_splines))
        lines = [*smooth.lines, main_effect] if main_effect else smooth.lines
        parts.smooths.append(SmoothDesign(smooth, key, margins, by, values, levels, tuple(map(term_name, lines))))

    def _factors_in_block(self, term: Term, coding: Coding) -> list[Factor]:
        """Return a term's numeric factors, and those of its categorical ones that one of its codings has."""
        return [factor for factor in term if factor in coding or not self._variables.is_categorical(factor)]

    def _columns_of(self, factor: Factor, coding: Coding) -> list[_FactorColumn]:
        """Return the columns that one factor gives: its basis functions, or its levels apart from any reference."""
        if factor not in coding:
            return [_FactorColumn(j, factor.name + suffix) for j, suffix in enumerate(suffixes(factor.node))]
        is_full = coding[factor]
        omitted = None if is_full else self._reference_level(factor)
        if factor.skips_first:
            omitted = 0
        mark = "" if is_full else "T."
        words = spell(self._levels[self._label(factor.node)])
        return [_FactorColumn(j, f"{factor.name}[{mark}{word}]") for j, word in enumerate(words) if j != omitted]

    def _reference_level(self, factor: Factor) -> int:
        """Return the position of a factor's reference level. If that is infinite, the next finite one serves."""
        label = self._label(factor.node)
        position = 0 if factor.reference is None else _given_reference(factor, spell(self._levels[label]))
        signs = self._infinite.get((label,))
        if signs is None or not signs[position]:
            return position
        finite = np.flatnonzero(signs == 0)
        return int(finite[np.searchsorted(finite, position) % len(finite)])


def _given_reference(factor: Factor, words: list[str]) -> int:
    """Return the position, among a factor's levels, of the reference that the formula gives it."""
    reference = factor.reference
    if spell_one(reference) in words:
        return words.index(spell_one(reference))
    if factor.by_position and type(reference) is int and abs(reference) < len(words):
        return reference % len(words)
    raise BigGLMMError(
        f"The reference of {factor.name} is not a level of the rows used. Choose among {examples(words, 10)}."
    )
