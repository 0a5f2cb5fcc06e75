"""The frozen description of a model's columns.

No column is ever formed. A key gives each row a code, a value gives it a number, and a slot says that the
row has that number in the column which its code picks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.design.smooths import spline_of
from bigglmm.design.transforms import LearnedTransform
from bigglmm.design.variables import Roles, Variables
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula import RandomTerm
from bigglmm.formula.coding import Coding, code_terms
from bigglmm.formula.evaluate import Operand, evaluate_number
from bigglmm.formula.functions import is_basis, suffixes
from bigglmm.formula.nodes import Apply, Column, Node
from bigglmm.formula.splines import Spline
from bigglmm.formula.terms import Factor, SmoothTerm, Term, term_name
from bigglmm.limits import MAX_COEFFICIENTS, MAX_CURVES, MAX_SLOPES
from bigglmm.values.labels import Finder, spell, spell_one


class Key(NamedTuple):
    """The combinations of some labels: all of them, or only those observed; and of some margins' intervals."""

    labels: tuple[int, ...]
    observed: bool = False
    margins: tuple[Apply, ...] = ()


Value = tuple[tuple[Node | int, int], ...]
"""A product of columns of numeric factors (node, column) and indicators (label, level)."""


class Slot(NamedTuple):
    """key and value are -1 for none. columns: by the key's code, with -1 for no column.

    predictor: the number of the linear predictor that it adds to. The columns are in the order of the predictors.
    """

    key: int
    value: int
    columns: Ints
    predictor: int = 0


class RandomDesign(NamedTuple):
    term: RandomTerm
    key: int
    values: tuple[int, ...]
    names: tuple[str, ...]


class SmoothDesign(NamedTuple):
    """margins, by: the values of its covariates, and of the number that multiplies it; -1 for none.
    values: of its B-splines that are not 0. levels: of the factor that gives each a curve, if any does.
    lines: the fixed terms that belong to it.
    """

    term: SmoothTerm
    key: int
    margins: tuple[int, ...]
    by: int
    values: tuple[int, ...]
    levels: Array | None
    lines: tuple[str, ...]


@dataclass
class Parts:
    keys: list[Key] = field(default_factory=list)
    values: list[Value] = field(default_factory=list)
    slots: list[Slot] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    terms: dict[str, range] = field(default_factory=dict)
    random: list[RandomDesign] = field(default_factory=list)
    smooths: list[SmoothDesign] = field(default_factory=list)
    saturated: dict[int, str] = field(default_factory=dict)
    """The keys whose every code has a mean of its own, with the term that gives it."""
    cluster: int = -1

    @property
    def stored(self) -> list[Value]:
        """The values that chunks hold. The smooths' B-splines come last, and each pass works them out anew."""
        return self.values[: self.smooths[0].values[0]] if self.smooths else self.values

    def key(self, labels: Sequence[int], observed: bool = False) -> int:
        return _enter(self.keys, Key(tuple(labels), observed and len(labels) > 1)) if labels else -1

    def value(self, value: Value) -> int:
        return _enter(self.values, value) if value else -1


T = TypeVar("T")


class Codes(Protocol):
    """The rows' codes, by the number of their label."""

    def __getitem__(self, label: int, /) -> Ints: ...


def _enter(items: list[T], item: T) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)


@dataclass(frozen=True, eq=False)
class Design:
    """observed: the sorted combinations that occur, by the labels of a key.
    infinite: by the labels of a key, -1 or 1 for each code whose linear predictor is infinite, else 0.
    """

    roles: Roles
    variables: Variables
    levels: list[Array]
    states: Mapping[Apply, LearnedTransform]
    observed: Mapping[tuple[int, ...], Ints] = field(default_factory=dict)
    infinite: Mapping[tuple[int, ...], Ints] = field(default_factory=dict)

    @cached_property
    def finders(self) -> list[Finder]:
        return [Finder(levels) for levels in self.levels]

    @cached_property
    def _combinations(self) -> dict[Key, Finder]:
        return {}

    @cached_property
    def parts(self) -> Parts:
        parts, formula = Parts(), self.roles.formula
        constants = {smooth.name: own for smooth in formula.smooths if (own := self._constant(smooth))}
        self._add_terms(parts, (*formula.fixed, *constants.values()), "", predictor=0)
        for predictor, further in enumerate(self.roles.further, 1):
            self._add_terms(parts, further.terms, further.prefix, predictor)
        for random in formula.random:
            key = parts.key([self.label(Column(name)) for name in random.key_columns], observed=True)
            values, names = zip(*self._effects(random), strict=True)
            parts.random.append(RandomDesign(random, key, tuple(map(parts.value, values)), names))
        if self.roles.cluster is not None:
            parts.cluster = parts.key([self.label(Column(self.roles.cluster))])
        self._add_smooths(parts, constants)
        return parts

    def _varies_by_number(self, smooth: SmoothTerm) -> bool:
        return smooth.by is not None and not self.variables.is_categorical(smooth.by)

    def _constant(self, smooth: SmoothTerm) -> Term:
        """A varying coefficient is not centred, so it brings its number's main effect, unless the formula has it."""
        formula, by = self.roles.formula, smooth.by
        if by is None or not self._varies_by_number(smooth) or (by,) in formula.fixed:
            return ()
        return (by,) if smooth is next(other for other in formula.smooths if other.by == by) else ()

    def _add_smooths(self, parts: Parts, constants: Mapping[str, Term]) -> None:
        found = []
        for smooth in self.roles.formula.smooths:
            by: Value = ((smooth.by.node, 0),) if smooth.by and self._varies_by_number(smooth) else ()
            margins = tuple(parts.value(((margin, 0),)) for margin in smooth.margins)
            found.append((smooth, by, margins, parts.value(by)))
        for smooth, by, margins, number in found:
            labels = (self.label(smooth.by.node),) if smooth.by and not by else ()
            key = _enter(parts.keys, Key(labels, False, smooth.margins))
            if (levels := self.levels[labels[0]] if labels else None) is not None and len(levels) > MAX_CURVES:
                raise BigGLMMError(
                    f"{smooth.name} has {len(levels):,} curves, each with its own smoothness, and the limit is "
                    f"{MAX_CURVES}. Merge levels, or use rw2(t, by=g), whose series share one variance."
                )
            values = tuple(parts.value(((smooth.basis, j), *by)) for j in range(len(suffixes(smooth.basis))))
            lines = tuple(map(term_name, filter(None, (*smooth.lines, constants.get(smooth.name)))))
            parts.smooths.append(SmoothDesign(smooth, key, margins, number, values, levels, lines))

    def splines(self, margins: Sequence[Apply]) -> list[Spline]:
        return [spline_of(self.states[margin].learned) for margin in margins]

    def label(self, node: Node) -> int:
        return self.variables.labels.index(node)

    def shape(self, key: Key) -> tuple[int, ...]:
        return *(len(self.levels[j]) for j in key.labels), *(own.intervals for own in self.splines(key.margins))

    def size(self, key: int) -> int:
        if key < 0:
            return 1
        found = self.parts.keys[key]
        return len(self.observed[found.labels]) if found.observed else math.prod(self.shape(found))

    def key_levels(self, key: int, codes: Ints | None = None) -> tuple[Array, ...]:
        """For each label of a key, its level at each code."""
        found = self.parts.keys[key]
        codes = np.arange(self.size(key)) if codes is None else codes
        each = np.unravel_index(self.observed[found.labels][codes] if found.observed else codes, self.shape(found))
        return tuple(self.levels[label][at] for label, at in zip(found.labels, each, strict=True))

    def combine(self, key: Key, codes: Codes) -> Ints:
        """One number for each combination of the labels' codes; -1 if one of them is."""
        if math.prod(self.shape(key)) >= 2**62:
            raise BigGLMMError("A random term crosses too many levels. Join its columns into one id first.")
        total = codes[key.labels[0]].astype(np.int64)
        for label in key.labels[1:]:
            total = np.where(codes[label] < 0, -1, total * len(self.levels[label]) + codes[label])
        return np.maximum(total, -1)

    def key_codes(self, key: Key, codes: Codes, known: dict[Node, Any] | None = None) -> Ints:
        """known: as in `value`, for a key with margins."""
        if key.margins:
            cells = codes[key.labels[0]] if key.labels else np.zeros(1, np.int32)
            for margin, spline in zip(key.margins, self.splines(key.margins), strict=True):
                cells = cells * spline.intervals + spline.locate(self.value(((margin, 0),), known or {}, codes))
            return cells
        if len(key.labels) == 1:
            return codes[key.labels[0]]
        total = self.combine(key, codes)
        if key.observed:
            if key not in self._combinations:
                self._combinations[key] = Finder(self.observed[key.labels])
            return self._combinations[key](total)
        return total.astype(np.int32)

    def value(self, value: Value, known: dict[Node, Floats], codes: Codes) -> Floats:
        """`known` holds the atoms, and gains what is computed from them."""
        total: Floats | None = None
        for source, index in value:
            if isinstance(source, int):
                part = (codes[source] == index).astype(np.float64)
            else:
                if source not in known:
                    known[source] = evaluate_number(source, known, self.states)
                    if not np.isfinite(known[source]).all():
                        raise BigGLMMError(f"{source.text} is infinite or undefined in some rows. Correct them.")
                part = known[source][index] if is_basis(source) else known[source]
            total = part if total is None else total * part
        assert total is not None
        return total

    def value_of(self, value: Value, columns: Mapping[Node, Operand], codes: Codes) -> Floats:
        """The same, from a row's columns as they were read."""
        nodes = (source for source, _ in value if not isinstance(source, int))
        return self.value(value, {node: evaluate_number(node, columns, self.states) for node in nodes}, codes)

    def _reference(self, factor: Factor) -> int:
        label, at = self.label(factor.node), 0
        words = spell(self.levels[label]) if factor.reference is not None else []
        if factor.reference is not None:
            if spell_one(factor.reference) in words:
                at = words.index(spell_one(factor.reference))
            elif factor.by_position and type(factor.reference) is int and abs(factor.reference) < len(words):
                at = factor.reference % len(words)
            else:
                raise BigGLMMError(
                    f"The reference of {factor.name} is not a level of the rows used. Choose among "
                    f"{examples(words, 10)}."
                )
        if (signs := self.infinite.get((label,))) is not None and signs[at]:
            finite = np.flatnonzero(signs == 0)
            return int(finite[np.searchsorted(finite, at) % len(finite)])
        return at

    def _choices(self, factor: Factor, run: Coding) -> list[tuple[int, str]]:
        """The columns that one factor gives: each one's level or basis function, and its name."""
        if factor not in run:
            return [(j, factor.name + suffix) for j, suffix in enumerate(suffixes(factor.node))]
        words = spell(self.levels[self.label(factor.node)])
        skipped, mark = (-1, "") if run[factor] else (self._reference(factor), "T.")
        if factor.skips_first:
            skipped = 0
        return [(j, f"{factor.name}[{mark}{word}]") for j, word in enumerate(words) if j != skipped]

    def _present(self, term: Term, run: Coding) -> list[Factor]:
        return [factor for factor in term if factor in run or not self.variables.is_categorical(factor)]

    def _add_terms(self, parts: Parts, terms: Sequence[Term], prefix: str, predictor: int) -> None:
        for term, runs in code_terms(terms, self.variables.is_categorical).items():
            first, name = len(parts.names), prefix + term_name(term)
            if prefix and name in parts.terms:
                raise BigGLMMError(f"{name} would name a term of both formulas. Rename that column.")
            for run in runs:
                self._add_run(parts, term, run, prefix, predictor)
            parts.terms[name] = range(first, len(parts.names))
            if term and not prefix and all(map(self.variables.is_categorical, term)):
                parts.saturated[parts.key([self.label(factor.node) for factor in term])] = name

    def _add_run(self, parts: Parts, term: Term, run: Coding, prefix: str, predictor: int) -> None:
        factors = self._present(term, run)
        labels = [self.label(factor.node) for factor in factors if factor in run]
        shape = self.shape(Key(tuple(labels)))
        width = math.prod(len(suffixes(factor.node)) for factor in factors if factor not in run)
        if len(parts.names) + math.prod(shape) * width > MAX_COEFFICIENTS:
            raise BigGLMMError(
                f"{term_name(term)} has {math.prod(shape) * width:,} columns, which takes the model past the limit "
                f"of {MAX_COEFFICIENTS:,} coefficients. An id belongs in a random term, as (1 | id)."
            )
        choices = [self._choices(factor, run) for factor in factors]
        first = len(parts.names)
        # As in patsy, the first factor varies fastest.
        parts.names += [prefix + (":".join(n for _, n in c[::-1]) or "Intercept") for c in product(*choices[::-1])]
        numbers = np.arange(first, len(parts.names)).reshape([len(c) for c in choices], order="F")
        numeric = [i for i, factor in enumerate(factors) if factor not in run]
        kept = [[j for j, _ in choices[i]] for i in range(len(factors)) if i not in numeric]
        for picks in product(*(range(len(choices[i])) for i in numeric)) if numbers.size else ():
            chosen = dict(zip(numeric, picks, strict=True))
            columns = np.full(shape, -1, np.int32)
            columns[np.ix_(*kept)] = numbers[tuple(chosen.get(i, slice(None)) for i in range(len(factors)))]
            value = parts.value(tuple((factors[i].node, j) for i, j in chosen.items()))
            parts.slots.append(Slot(parts.key(labels), value, columns.ravel(), predictor))

    def _effects(self, random: RandomTerm) -> list[tuple[Value, str]]:
        effects: list[tuple[Value, str]] = []
        for term, runs in code_terms(random.effects, self.variables.is_categorical).items():
            for run in runs:
                factors = self._present(term, run)
                sources = [self.label(factor.node) if factor in run else factor.node for factor in factors]
                for picks in product(*(self._choices(factor, run) for factor in factors[::-1])):
                    value = tuple(zip(sources, (j for j, _ in picks[::-1]), strict=True))
                    effects.append((value, ":".join(name for _, name in picks[::-1]) or "Intercept"))
                    if len(effects) > MAX_SLOPES:
                        raise BigGLMMError(
                            f"{random.name} has more than {MAX_SLOPES} effects a group, which is the limit. "
                            "For a factor with many levels use an interaction, as (1 | g:f)."
                        )
        return effects
