"""The algebra of terms (Wilkinson and Rogers, 1973), with patsy's rules for the intercept."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from bigglmm.formula import random
from bigglmm.formula.nodes import Node
from bigglmm.formula.terms import INTERCEPT, Factor, Kinds, RandomTerm, SmoothTerm, Term
from bigglmm.formula.tokens import FormulaError
from bigglmm.limits import MAX_INTERACTION, MAX_TERMS

_TOO_MANY_TERMS = f"It expands to more than {MAX_TERMS:,} terms, which is the limit"
_MAX_PRODUCTS = 20 * MAX_TERMS  # that are formed at all; many may prove to be repeats


@dataclass(frozen=True)
class TermList:
    """The terms that a part of a formula stands for.

    fixed: the fixed terms, apart from the intercept.
    intercept: True if 1 was written, False if 0 or -1 was, and None if neither was.
    penalised: the random terms and the smooths.
    """

    fixed: tuple[Term, ...] = ()
    intercept: bool | None = None
    offsets: tuple[Node, ...] = ()
    penalised: tuple[RandomTerm, ...] = ()

    def with_intercept(self) -> tuple[Term, ...]:
        """Return the fixed terms, led by the intercept unless it was removed."""
        return self.fixed if self.intercept is False else (INTERCEPT, *self.fixed)

    def only_fixed(self, use: str) -> tuple[Term, ...]:
        """Return the fixed terms, and refuse any others. `use` ends the message "... cannot be"."""
        for term in self.penalised:
            if isinstance(term, SmoothTerm):
                raise FormulaError(
                    f"{term.name} cannot be {use}. Add it on its own with +, and let it vary by s(x, by=g)"
                )
        if self.offsets or self.penalised:
            name = self.penalised[0].name if self.penalised else "An offset"
            raise FormulaError(f"{name} cannot be {use}. Add it on its own with +")
        return self.fixed

    @property
    def is_only_random(self) -> bool:
        """Whether it holds random terms, and no smooth, offset, fixed term, 0 or 1."""
        if self.fixed or self.offsets or self.intercept is not None:
            return False
        return bool(self.penalised) and not any(isinstance(term, SmoothTerm) for term in self.penalised)


@dataclass
class TermSum:
    """A sum of terms while it is read. Each fixed term is kept under the set of its factors, as a:b is b:a."""

    fixed: dict[frozenset[Factor], Term] = field(default_factory=dict)
    intercept: bool | None = None
    offsets: list[Node] = field(default_factory=list)
    penalised: list[RandomTerm] = field(default_factory=list)

    def add(self, terms: TermList) -> None:
        for term in terms.fixed:
            self.fixed.setdefault(frozenset(term), term)
        if terms.intercept is not None:
            self.intercept = terms.intercept
        self.offsets += terms.offsets
        self.penalised += terms.penalised
        if len(self.fixed) + len(self.offsets) + len(self.penalised) > MAX_TERMS:
            raise FormulaError(_TOO_MANY_TERMS)

    def subtract(self, terms: TermList) -> None:
        for term in terms.only_fixed("subtracted"):
            self.fixed.pop(frozenset(term), None)
        if terms.intercept is not None:
            self.intercept = not terms.intercept

    def result(self) -> TermList:
        return TermList(tuple(self.fixed.values()), self.intercept, tuple(self.offsets), tuple(self.penalised))


def interact(left: TermList, right: TermList) -> TermList:
    """Return left:right."""
    if left.is_only_random and right.is_only_random:
        return TermList(penalised=_random_interactions(left, right))
    slopes = _varying_slopes(left, right)
    if slopes:
        return TermList(intercept=_last_intercept(left, right), penalised=slopes)
    left_terms, right_terms = fixed_operands(left, right)
    return TermList(_products(left_terms, right_terms), _last_intercept(left, right))


def cross(left: TermList, right: TermList) -> TermList:
    """Return left * right, which is left + right + left:right."""
    if left.is_only_random and right.is_only_random:
        return TermList(penalised=left.penalised + right.penalised + _random_interactions(left, right))
    slopes = _varying_slopes(left, right)
    if slopes:
        structures = left.penalised + right.penalised + slopes
        return TermList(left.fixed + right.fixed, _last_intercept(left, right), penalised=structures)
    left_terms, right_terms = fixed_operands(left, right)
    terms = left_terms + right_terms + _products(left_terms, right_terms)
    return TermList(_unique(terms), _last_intercept(left, right))


def nest(left: TermList, right: TermList) -> TermList:
    """Return left / right, which is left plus the interaction of all its factors with right."""
    left_terms, right_terms = fixed_operands(left, right)
    all_left_factors = tuple(factor for term in left_terms for factor in term)
    terms = left_terms + _products((all_left_factors,), right_terms)
    return TermList(_unique(terms), _last_intercept(left, right))


def power(terms: tuple[Term, ...], order: int) -> tuple[Term, ...]:
    """Return (a + b + ...)^order, which is the terms with all their interactions up to that order."""
    result = terms
    for _ in range(order - 1):
        result = _unique(result + _products(terms, result))
    return result


def group_by(effects: TermList, groups: TermList, kinds: Kinds, *, correlated: bool) -> TermList:
    """Return (effects | groups), which has a random term for each of the nested groupings."""
    effects.only_fixed("inside a random term")
    groupings = groups.only_fixed("inside a random term")
    if not groupings or groups.intercept is not None:
        raise FormulaError("A column of groups must follow the bar, as (1 | g)")
    for outer, inner in zip(groupings, groupings[1:], strict=False):
        if not set(outer) < set(inner):
            raise FormulaError("Crossed groups each need their own term, as (1 | a) + (1 | b)")
    varying = effects.with_intercept()
    terms = tuple(random.grouped_term(varying, group, kinds, correlated=correlated) for group in groupings)
    return TermList(penalised=terms)


def fixed_operands(left: TermList, right: TermList) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the fixed terms on the two sides of an operator, and refuse anything else there."""
    for side in (left, right):
        if side.intercept is not None and not side.fixed:
            raise FormulaError("0 and 1 cannot be part of an interaction. Arithmetic goes inside I(), as I(1 / x)")
    return left.only_fixed("part of this interaction"), right.only_fixed("part of this interaction")


def _varying_slopes(left: TermList, right: TermList) -> tuple[RandomTerm, ...]:
    """Return the terms of a product such as leroux(area):x, in which fixed terms become the slopes of structures.

    There is one for each pair of a structure and a fixed term. The result is empty unless one side has only random
    terms and the other has fixed ones.
    """
    for structures, covariates in ((left, right), (right, left)):
        if structures.is_only_random and covariates.fixed:
            slopes = covariates.only_fixed("part of this interaction")
            if len(structures.penalised) * len(slopes) > MAX_TERMS:
                raise FormulaError(_TOO_MANY_TERMS)
            return tuple(random.with_slope(term, slope) for term in structures.penalised for slope in slopes)
    return ()


def _last_intercept(left: TermList, right: TermList) -> bool | None:
    """Return the later of two intercepts. As in R's terms(), a 0 or a 1 within brackets acts on the whole formula."""
    return left.intercept if right.intercept is None else right.intercept


def _random_interactions(left: TermList, right: TermList) -> tuple[RandomTerm, ...]:
    """Return the interaction of each random term on the left with each on the right."""
    if len(left.penalised) * len(right.penalised) > MAX_TERMS:
        raise FormulaError(_TOO_MANY_TERMS)
    return tuple(random.crossed_term(a, b) for a in left.penalised for b in right.penalised)


def _products(left: tuple[Term, ...], right: tuple[Term, ...]) -> tuple[Term, ...]:
    """Return the product of each term on the left with each on the right. A factor times itself is that factor."""
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise FormulaError(_TOO_MANY_TERMS)
    return _unique(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _unique(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Return each term once, whatever the order of its factors, and refuse too many terms or too long a one."""
    unique: dict[frozenset[Factor], Term] = {}
    for term in terms:
        unique.setdefault(frozenset(term), term)
        if len(unique) > MAX_TERMS:
            raise FormulaError(_TOO_MANY_TERMS)
        if len(term) > MAX_INTERACTION:
            raise FormulaError(f"An interaction has more than {MAX_INTERACTION} factors, which is the limit")
    return tuple(unique.values())
