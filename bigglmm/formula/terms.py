"""What a formula says: its response, fixed terms, offsets, random terms and smooths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from bigglmm.formula.functions import Option
from bigglmm.formula.nodes import Apply, Node


@dataclass(frozen=True)
class Factor:
    """One factor of a term, which may be numeric or categorical.

    name: how the names of coefficients spell it.
    node: the expression that gives its values.
    categorical: whether it is written with C(). Text and truth values are categorical in any case.
    reference: its reference level, if one is given.
    by_position: whether a whole-number reference that is no level is a position, as in patsy's Treatment(1).
    skips_first: whether the first level has no column in any coding, as in the lines of a smooth with an ordered `by`.
    """

    name: str = field(compare=False)
    node: Node
    categorical: bool = False
    reference: object = None
    by_position: bool = False
    skips_first: bool = False


Term = tuple[Factor, ...]
"""A product of factors."""

INTERCEPT: Term = ()


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


class Kind:
    """What a kind of random term declares of itself, before there are any data. `covariance.Structure` is the rest.

    keyword, arguments, options: how it is written. One without arguments is written with a bar, as (1 | g).
    domain: what its levels are. Areas need a graph; times and points are read as numbers.
    independent: whether the effects of different levels are independent.
    intrinsic: whether its precision is singular, so that its effects need constraints.
    dense: whether it gives a covariance, and no sparse precision.
    contains: the kinds that are special cases of it, each with how many of its parameters then lie on a boundary.
    unbinds_mean: the parameter, if any, that at 1 gives the mean of the effects an infinite variance.
    """

    keyword: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[Mapping[str, Option]] = {}
    domain: ClassVar[Literal["groups", "areas", "times", "points", "pairs", "curves"]] = "groups"
    independent: ClassVar[bool] = False
    intrinsic: ClassVar[bool] = False
    dense: ClassVar[bool] = False
    contains: ClassVar[Mapping[str, int]] = {}
    unbinds_mean: ClassVar[str | None] = None

    @classmethod
    def fixed_terms(cls, term: RandomTerm) -> tuple[Term, ...]:
        """Return the fixed terms that the term brings into the model, since its effects cannot express them."""
        return ()

    @classmethod
    def becomes(cls, term: RandomTerm, other: RandomTerm) -> int | None:
        """Return how many parameters of `term` lie on a boundary where it equals `other`, or None if it never does."""
        if other.kind is cls:
            return 0 if other.options == term.options else None
        return cls.contains.get(other.kind.keyword)


Kinds = Mapping[str, type[Kind]]
"""The kinds of random term, by their keywords."""

Choices = Mapping[str, Mapping[str, Any]]
"""Options that the formula leaves open and a fit has chosen, by the names in `RandomTerm.named_parts`."""


class Crossing(Kind):
    """The interaction of two kinds, as icar(area):rw1(t)."""

    keyword = ":"
    domain = "pairs"

    @classmethod
    def becomes(cls, term: RandomTerm, other: RandomTerm) -> int | None:
        """Return how many parameters of `term` lie on a boundary where it equals `other`, or None if it never does.

        The count is summed over the two sides. Each must reduce to the side of `other` over the same columns, or to
        independent effects if `other` is iid.
        """
        counterparts = {side.columns: side for side in other.sides}
        n_on_boundary = 0
        for side in term.sides:
            if other.is_iid:
                count = 0 if side.is_iid else side.kind.contains.get(other.kind.keyword)
            elif side.columns in counterparts:
                count = side.kind.becomes(side, counterparts[side.columns])
            else:
                count = None
            if count is None:
                return None
            n_on_boundary += count
        return n_on_boundary


class Curve(Kind):
    """The penalised part of a smooth."""

    keyword = "s"
    domain = "curves"
    dense = True

    @classmethod
    def becomes(cls, term: RandomTerm, other: RandomTerm) -> int | None:
        """Return 0 if the two are the same smooth, and None otherwise.

        Two smooths whose sizes the fits chose stand for the same curve, since neither size limits it.
        """
        if not isinstance(term, SmoothTerm) or not isinstance(other, SmoothTerm):
            return None
        if not (term.grows and other.grows) and term.sizes != other.sizes:
            return None
        return 0 if term.without_sizes == other.without_sizes else None


@dataclass(frozen=True)
class RandomTerm:
    """A random term of a formula.

    name: its name in `Fit.variance`.
    columns: the grouping columns, or (area,), (time,) or (x, y).
    options: the value of each of its kind's options.
    effects: the terms whose coefficients vary between groups. A structure has one: the intercept, or its slope.
    sides: the two terms of an interaction, if it is one. A field is the first, however it was written.
    predictor: the number of the linear predictor that it belongs to. A formula gives only the first such terms.
    """

    name: str
    kind: type[Kind]
    columns: tuple[str, ...]
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    effects: tuple[Term, ...] = (INTERCEPT,)
    sides: tuple[RandomTerm, ...] = ()
    predictor: int = field(default=0, kw_only=True)

    @property
    def parts(self) -> tuple[RandomTerm, ...]:
        """The term itself, or its two sides."""
        return self.sides or (self,)

    @property
    def named_parts(self) -> dict[str, RandomTerm]:
        """The term itself, or its two sides, under names that no other part of the formula has.

        A field has the name of the whole term, by which its neighbours are chosen.
        """
        if not self.sides:
            return {self.name: self}
        return {self.name if side.is_geostatistical else f"{side.name} in {self.name}": side for side in self.sides}

    @property
    def is_areal(self) -> bool:
        return self.kind.domain == "areas"

    @property
    def is_temporal(self) -> bool:
        return self.kind.domain == "times"

    @property
    def is_geostatistical(self) -> bool:
        return self.kind.domain == "points"

    @property
    def has_field(self) -> bool:
        """Whether it is a field over points, or a field's interaction. Its first two columns are then coordinates."""
        return self.parts[0].is_geostatistical

    @property
    def has_bar(self) -> bool:
        """Whether it is written as (1 | g) is."""
        return self.name.startswith("(")

    @property
    def has_slopes(self) -> bool:
        return self.effects != (INTERCEPT,)

    @property
    def slope(self) -> Term:
        """What a structure's one effect multiplies, as x does in leroux(area):x. It is empty for any other term."""
        return INTERCEPT if self.has_bar else self.effects[0]

    @property
    def lists_effects(self) -> bool:
        """Whether tables of its levels must say which effect a row is for, as those of (1 + x | g) must."""
        return self.has_bar and self.has_slopes

    @property
    def structure_name(self) -> str:
        """Its name without its slope."""
        return self.name.removesuffix(f":{term_name(self.slope)}") if self.slope else self.name

    def has_effects_of(self, other: RandomTerm) -> bool:
        """Tell whether the effects of two terms multiply the same values."""
        return list(map(set, self.effects)) == list(map(set, other.effects))

    @property
    def is_iid(self) -> bool:
        """Whether it has one independent effect for each level, with one variance."""
        return self.kind.independent and not self.has_slopes

    @property
    def key_columns(self) -> tuple[str, ...]:
        """The columns whose observed combinations are its levels."""
        by = self.options.get("by")
        return self.columns if by is None else (by, *self.columns)


@dataclass(frozen=True, kw_only=True)
class SmoothTerm(RandomTerm):
    """A smooth, which is fitted as a random term whose precision is its penalty.

    basis: gives the B-splines that are not 0 in a row. Its arguments are the margins, one for each covariate.
    by: the number that multiplies the curve, or the factor whose levels each have one.
    lines: what the penalty leaves free, as fixed terms.
    grows: whether k is left to the fit.
    keyword: "s", "te" or "ti".
    """

    basis: Apply
    by: Factor | None
    lines: tuple[Term, ...]
    grows: bool = False
    keyword: str = "s"

    @property
    def is_pure_interaction(self) -> bool:
        """Whether it is a surface without the main effects of its margins, as ti(x, z) is."""
        return self.keyword == "ti" and len(self.margins) > 1

    @property
    def factors(self) -> Term:
        """The basis, and `by` if there is one."""
        basis = Factor(self.name, self.basis)
        return (basis, self.by) if self.by else (basis,)

    @property
    def margins(self) -> tuple[Apply, ...]:
        return tuple(margin for margin in self.basis.arguments if isinstance(margin, Apply))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The k of each margin. A margin with too few distinct values may have taken less."""
        return tuple(margin.option("k") for margin in self.margins)

    @property
    def without_sizes(self) -> tuple[object, ...]:
        """All that defines the smooth, apart from its k."""
        margins = [(margin.arguments, margin.option("bs"), margin.option("period")) for margin in self.margins]
        return self.by, self.is_pure_interaction, margins


def is_one_grouping(terms: Sequence[RandomTerm]) -> bool:
    """Tell whether the terms are all over the independent groups of one factor."""
    return len({term.key_columns for term in terms}) == 1 and all(term.kind.independent for term in terms)


@dataclass(frozen=True)
class PredictorFormula:
    """The terms of a linear predictor after the first.

    name: the predictor's, as its family has it. prefix: what the names of its terms and coefficients begin with.
    """

    text: str
    name: str
    prefix: str
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    response: the name of the response.
    outcome: the expression that gives the response.
    trials: the sum of cbind's two columns, if it is used.
    fixed: the fixed terms, with those that random terms and smooths bring.
    chosen: what the terms hold beyond the text. The two together give the formula again.
    """

    text: str
    response: str
    random: tuple[RandomTerm, ...]
    outcome: Node
    trials: Node | None
    fixed: tuple[Term, ...]
    offsets: tuple[Node, ...]
    smooths: tuple[SmoothTerm, ...] = ()
    chosen: Choices = field(default_factory=dict, hash=False)

    @property
    def penalised(self) -> tuple[RandomTerm, ...]:
        """Every term with a prior, in the order of a model's structures."""
        return *self.random, *self.smooths

    @property
    def simple(self) -> list[RandomTerm]:
        """The random terms, with each interaction as its two sides."""
        return [part for term in self.random for part in term.parts]
