"""The random terms of a formula, with their options checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bigglmm.errors import BigGLMMError
from bigglmm.formula.functions import bind_options
from bigglmm.formula.nodes import Column, Literal, Node
from bigglmm.formula.terms import INTERCEPT, Choices, Crossing, Kind, Kinds, RandomTerm, Term, term_name
from bigglmm.formula.tokens import FormulaError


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
    options = bind_options(keyword, kind.options, (), keywords)
    term = RandomTerm(f"{keyword}({', '.join(columns)})", kind, columns, options)
    if len(set(term.key_columns)) < len(term.key_columns):
        raise FormulaError(f"{keyword}() was given the same column twice")
    return term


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
        if side.kind.dense or side.has_bar:
            raise FormulaError(
                f"{side.name} cannot be a side of an interaction. Those are terms over areas or times, or iid(g), "
                "as icar(area):rw1(t)"
            )
        if side.options.get("by"):
            raise FormulaError(f"In an interaction {side.name} takes no by=, as the other side gives its series")
    if left.columns == right.columns:
        raise FormulaError(f"Both sides of {left.name}:{right.name} are over the same column")
    return RandomTerm(f"{left.name}:{right.name}", Crossing, left.columns + right.columns, sides=(left, right))


def with_choices(term: RandomTerm, chosen: Choices) -> RandomTerm:
    """Return the term with the options that its rows have settled, for itself or for its sides."""
    parts = [replace(part, options={**part.options, **chosen.get(name, {})}) for name, part in term.named_parts.items()]
    return replace(term, sides=tuple(parts)) if term.sides else parts[0]


def without_repeats(terms: Sequence[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Return each term once, under a name that no other has.

    The order of a grouping's columns, or of an interaction's sides, makes no new term. `by=` is added to a name where
    nothing else tells two terms apart.
    """
    unique: dict[object, RandomTerm] = {}
    for term in terms:
        identity = frozenset(term.columns) if term.is_iid else frozenset(term.parts)
        unique.setdefault(identity, term)

    name_counts = Counter(term.name for term in unique.values())
    named = []
    for term in unique.values():
        if name_counts[term.name] > 1 and term.options.get("by"):
            term = replace(term, name=f"{term.name[:-1]}, by={term.options['by']})")
        named.append(term)
    check_names_differ(named)
    return tuple(named)


def check_names_differ(terms: Sequence[RandomTerm]) -> None:
    """Refuse two different terms of one name, which no table of the fit could tell apart."""
    for name, count in Counter(term.name for term in terms).items():
        if count > 1:
            raise BigGLMMError(f"The formula has {name} twice, with different options. Keep one.")
