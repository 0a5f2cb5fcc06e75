"""The random terms of a formula, with their options checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bigglmm.errors import BigGLMMError
from bigglmm.formula.functions import Option, bind_options, is_basis
from bigglmm.formula.nodes import Column, Literal, Node
from bigglmm.formula.terms import INTERCEPT, Choices, Crossing, Factor, Kind, Kinds, RandomTerm, Term, term_name
from bigglmm.formula.tokens import FormulaError

# The parser reads `slope` itself. It is listed so that messages name it among the options.
_SLOPE = Option(None, bool, "a column")


def structured_term(kind: type[Kind], positional: Sequence[Node], keywords: Mapping[str, Node]) -> RandomTerm:
    """Return a term that is written as a call, such as leroux(area) or ar1(t, by=g)."""
    keyword = kind.keyword
    expected = kind.arguments or ("g",)
    columns = tuple(node.name for node in positional if isinstance(node, Column))
    if not len(positional) == len(columns) == len(expected):
        about_options = ", with any options by name" if kind.options else ""
        raise FormulaError(f"{keyword}() takes plain column names, as {keyword}({', '.join(expected)}){about_options}")
    if "graph" in keywords:
        raise FormulaError("The graph is not part of the formula. Give it as graph= beside the data")
    by = keywords.get("by")
    if isinstance(by, Column):  # options are constants, so the column is kept by its name
        keywords = {**keywords, "by": Literal(by.name)}
    options = bind_options(keyword, {**kind.options, "slope": _SLOPE}, (), keywords)
    del options["slope"]
    term = RandomTerm(f"{keyword}({', '.join(columns)})", kind, columns, options)
    if len(set(term.key_columns)) < len(term.key_columns):
        raise FormulaError(f"{keyword}() was given the same column twice")
    return term


def with_slope(term: RandomTerm, factors: tuple[Factor, ...]) -> RandomTerm:
    """Return a structure whose effects multiply some further factors, as in leroux(area):x."""
    if not factors:
        return term
    if term.has_bar:
        covariate = term_name(factors)
        raise FormulaError(
            f"{term.name} cannot be part of an interaction with the fixed term {covariate}. A slope for each level "
            f"is written (0 + {covariate} | {':'.join(term.columns)})"
        )
    for factor in factors:
        if is_basis(factor.node):
            raise FormulaError(f"The slope of {term.name} must be one number, and {factor.name} gives several")
    slope = tuple(dict.fromkeys(term.slope + factors))
    return replace(term, name=f"{term.structure_name}:{term_name(slope)}", effects=(slope,))


def _without_slope(term: RandomTerm) -> RandomTerm:
    return replace(term, name=term.structure_name, effects=(INTERCEPT,))


def grouped_term(effects: tuple[Term, ...], group: Term, kinds: Kinds, *, correlated: bool) -> RandomTerm:
    """Return a term that is written with a bar, such as (1 + x | g)."""
    columns = tuple(factor.node.name for factor in group if isinstance(factor.node, Column))
    if len(columns) < len(group):
        raise FormulaError("The groups of a random term must be plain columns, as (1 | g), (1 | a:b) or (1 | a/b)")
    if not effects:
        raise FormulaError("This random term has no effects. A random intercept is written (1 | g)")
    grouping = ":".join(columns)
    if effects == (INTERCEPT,):
        return RandomTerm(f"(1 | {grouping})", kinds["iid"], columns)
    intercept = "1" if INTERCEPT in effects else "0"
    slopes = [term_name(term) for term in effects if term != INTERCEPT]
    bar = "|" if correlated else "||"
    name = f"({' + '.join([intercept, *slopes])} {bar} {grouping})"
    return RandomTerm(name, kinds["slopes"], columns, {"correlated": correlated}, effects)


def crossed_term(left: RandomTerm, right: RandomTerm) -> RandomTerm:
    """Return the interaction of two random terms, such as icar(area):rw1(t)."""
    for side in (left, right):
        if side.sides:
            raise FormulaError("An interaction of random terms has two sides, as icar(area):rw1(t)")
        if side.has_bar:
            raise FormulaError(
                f"{side.name} cannot be a side of an interaction. Those are terms over areas, points or times, or "
                "iid(g), as icar(area):rw1(t)"
            )
        if side.options.get("by"):
            raise FormulaError(f"In an interaction {side.name} takes no by=, as the other side gives its series")
    if not set(left.columns).isdisjoint(right.columns):
        raise FormulaError(f"Both sides of {left.name}:{right.name} are over the same column")
    slope = left.slope + right.slope  # it belongs to the whole interaction
    left, right = _without_slope(left), _without_slope(right)
    name = f"{left.name}:{right.name}"
    if right.is_geostatistical:
        left, right = right, left
    if left.is_geostatistical:
        _check_sides_of_field(left, right)
    return with_slope(RandomTerm(name, Crossing, left.columns + right.columns, sides=(left, right)), slope)


def _check_sides_of_field(field: RandomTerm, other: RandomTerm) -> None:
    """Refuse a field's interaction with another field or with areas, and one in which the field has a nugget."""
    if other.is_geostatistical or other.is_areal:
        raise FormulaError(f"{field.name} can be crossed with a term in time or with iid(g), as {field.name}:ar1(t)")
    if field.options["nugget"]:
        cells = ":".join(field.columns + other.columns)
        raise FormulaError(f"In an interaction {field.name} takes no nugget. Add one as the term (1 | {cells})")


def with_choices(term: RandomTerm, chosen: Choices) -> RandomTerm:
    """Return the term with the options that a fit has chosen, for itself or for its sides."""
    parts = [replace(part, options={**part.options, **chosen.get(name, {})}) for name, part in term.named_parts.items()]
    return replace(term, sides=tuple(parts)) if term.sides else parts[0]


def without_repeats(terms: Sequence[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Return each term once, under a name that no other has.

    The order of a grouping's columns, or of an interaction's sides, makes no new term. `by=` is added to a name where
    nothing else tells two terms apart.
    """
    unique: dict[object, RandomTerm] = {}
    for term in terms:
        structure = _without_slope(term) if term.slope else term
        identity = frozenset(structure.columns) if structure.is_iid else frozenset(structure.parts)
        unique.setdefault((identity, frozenset(term.slope)), term)

    name_counts = Counter(term.name for term in unique.values())
    named = []
    for term in unique.values():
        if name_counts[term.name] > 1 and term.options.get("by"):
            slope_suffix = term.name.removeprefix(term.structure_name)
            term = replace(term, name=f"{term.structure_name[:-1]}, by={term.options['by']}){slope_suffix}")
        named.append(term)
    check_names_differ(named)
    return tuple(named)


def check_names_differ(terms: Sequence[RandomTerm]) -> None:
    """Refuse two different terms of one name, which no table of the fit could tell apart."""
    for name, count in Counter(term.name for term in terms).items():
        if count > 1:
            raise BigGLMMError(f"The formula has {name} twice, with different options. Keep one.")
