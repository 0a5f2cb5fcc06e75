"""The random terms of a formula, with their options checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bigglmm.errors import BigGLMMError
from bigglmm.formula.functions import Misuse, bind
from bigglmm.formula.nodes import Column, Literal, Node
from bigglmm.formula.terms import Choices, Crossing, Kind, Kinds, RandomTerm, Term, term_name


def structured(structure: type[Kind], positional: Sequence[Node], keywords: Mapping[str, Node]) -> RandomTerm:
    """A term such as leroux(area) or ar1(t, by=g)."""
    kind, roles, known = structure.keyword, structure.arguments or ("g",), structure.options
    columns = tuple(node.name for node in positional if isinstance(node, Column))
    if not len(positional) == len(columns) == len(roles):
        named = ", with any options by name" if known else ""
        raise Misuse(f"{kind}() takes plain column names, as {kind}({', '.join(roles)}){named}")
    if "graph" in keywords:
        raise Misuse("The graph is not part of the formula. Give it as graph= beside the data")
    if isinstance(by := keywords.get("by"), Column):
        keywords = {**keywords, "by": Literal(by.name)}
    term = RandomTerm(f"{kind}({', '.join(columns)})", structure, columns, bind(kind, known, (), keywords))
    if len(set(term.key_columns)) < len(term.key_columns):
        raise Misuse(f"{kind}() was given the same column twice")
    return term


def grouped(effects: tuple[Term, ...], group: Term, correlated: bool, kinds: Kinds) -> RandomTerm:
    """A term such as (1 + x | g)."""
    columns = tuple(factor.node.name for factor in group if isinstance(factor.node, Column))
    if len(columns) < len(group):
        raise Misuse("The groups of a random term must be plain columns, as (1 | g), (1 | a:b) or (1 | a/b)")
    if not effects:
        raise Misuse("This random term has no effects. A random intercept is written (1 | g)")
    if effects == ((),):
        return RandomTerm(f"(1 | {':'.join(columns)})", kinds["iid"], columns)
    left = " + ".join(["1" if () in effects else "0", *(term_name(term) for term in effects if term)])
    name = f"({left} {'|' if correlated else '||'} {':'.join(columns)})"
    return RandomTerm(name, kinds["slopes"], columns, {"correlated": correlated}, effects)


def crossed(left: RandomTerm, right: RandomTerm) -> RandomTerm:
    """An interaction such as icar(area):rw1(t)."""
    for side in (left, right):
        if side.sides:
            raise Misuse("An interaction of random terms has two sides, as icar(area):rw1(t)")
        if side.kind.dense or side.has_bar:
            raise Misuse(
                f"{side.name} cannot be a side of an interaction. Those are terms over areas or times, or iid(g), "
                "as icar(area):rw1(t)"
            )
        if side.options.get("by"):
            raise Misuse(f"In an interaction {side.name} takes no by=, as the other side gives its series")
    if left.columns == right.columns:
        raise Misuse(f"Both sides of {left.name}:{right.name} are over the same column")
    return RandomTerm(f"{left.name}:{right.name}", Crossing, left.columns + right.columns, sides=(left, right))


def with_choices(term: RandomTerm, chosen: Choices) -> RandomTerm:
    """Return the term with the options that its rows have settled, for itself or for its sides."""
    parts = [replace(part, options={**part.options, **chosen.get(name, {})}) for name, part in term.named_parts.items()]
    return replace(term, sides=tuple(parts)) if term.sides else parts[0]


def distinct(terms: Sequence[RandomTerm]) -> tuple[RandomTerm, ...]:
    """The terms without repeats. `by=` stays in a name where nothing else tells two terms apart."""
    unique: dict[object, RandomTerm] = {}
    for term in terms:
        unique.setdefault(frozenset(term.columns) if term.is_iid else frozenset(term.parts), term)
    counts = Counter(term.name for term in unique.values())
    named = tuple(
        replace(term, name=f"{term.name[:-1]}, by={term.options['by']})")
        if counts[term.name] > 1 and term.options.get("by")
        else term
        for term in unique.values()
    )
    for name, count in Counter(term.name for term in named).items():
        if count > 1:
            raise BigGLMMError(f"The formula has {name} twice, with different options. Keep one.")
    return named
