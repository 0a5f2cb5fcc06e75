"""Whether one fit's model lies within another's, and how many parameters it then puts on a boundary.

Each function here returns that number for one part of the models, or None if the smaller is not within the larger.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

from bigglmm.covariance import Structure
from bigglmm.families.parameters import Variance
from bigglmm.formula.nodes import Apply, Node
from bigglmm.formula.terms import Factor, Formula, RandomTerm, Term
from bigglmm.results.comparison.spans import INTERCEPT, SpanTest
from bigglmm.system.model import Model
from bigglmm.system.solution import Solution


def _free_covariances(structures: Sequence[Structure]) -> set[tuple[str, str]]:
    """Return the pairs of effects whose covariance some terms over the same groups leave free."""
    pairs = set()
    for structure in structures:
        for a, b in combinations_with_replacement(sorted(structure.setting.effects), 2):
            if a == b or structure.term.options.get("correlated"):
                pairs.add((a, b))
    return pairs


def _of_independent_terms(inner: Sequence[Structure], outer: Sequence[Structure], spans: SpanTest) -> int | None:
    """Count the boundary parameters of independent terms over the same groups: a variance for each further effect.

    `inner` has the smaller model's terms and `outer` the larger's. Return None if those do not contain these.
    """
    n_further = sum(structure.width for structure in outer) - sum(structure.width for structure in inner)
    if _free_covariances(inner) <= _free_covariances(outer):
        return n_further
    effects = [term for structure in inner for term in structure.term.effects]
    for structure in outer:
        if structure.term.options.get("correlated") and spans.is_within(effects, structure.term.effects):
            return n_further
    return None


def _boundary_if_becomes(outer: RandomTerm, inner: RandomTerm) -> int | None:
    """Return how many parameters `outer` puts on a boundary to become `inner`, or None if it cannot become it.

    A structure's slope must be the same in both.
    """
    if not outer.has_effects_of(inner):
        return None
    if outer.slope and inner.has_bar:  # (0 + x | g) is iid(g):x
        return outer.kind.contains.get("iid")
    return outer.kind.becomes(outer, inner)


def _of_terms_over_one_key(inner: list[Structure], outer: list[Structure], spans: SpanTest) -> int | None:
    """Count the boundary parameters of the terms over one set of columns, or return None if they are not nested.

    `inner` has the smaller model's terms over those columns, and `outer` the larger's.
    """
    n_boundary = 0
    independent = [structure for structure in outer if structure.independent]
    if independent and all(structure.independent for structure in inner):
        n_independent = _of_independent_terms(inner, independent, spans)
        if n_independent is not None:
            n_boundary = n_independent
            inner = []
            outer = [structure for structure in outer if not structure.independent]

    # Each other term takes the one of the larger model that becomes it with the fewest parameters on a boundary.
    unmatched = list(outer)
    for structure in inner:
        counts = [_boundary_if_becomes(candidate.term, structure.term) for candidate in unmatched]
        matches = [(count, j) for j, count in enumerate(counts) if count is not None]
        if not matches:
            return None
        count, j = min(matches)
        n_boundary += count
        del unmatched[j]

    # The terms that are left vanish when their variances are 0.
    parameters = [parameter for structure in unmatched for parameter in structure.parameters]
    return n_boundary + sum(type(parameter.scale) is Variance for parameter in parameters)


def _of_random_terms(small: Model, large: Model, spans: SpanTest) -> int | None:
    """Count the boundary parameters of all the random terms and smooths, or return None if they are not nested."""
    n_boundary = 0
    for key in {frozenset(structure.term.key_columns) for structure in (*small.structures, *large.structures)}:
        inner = [structure for structure in small.structures if set(structure.term.key_columns) == key]
        outer = [structure for structure in large.structures if set(structure.term.key_columns) == key]
        count = _of_terms_over_one_key(inner, outer, spans)
        if count is None:
            return None
        n_boundary += count
    return n_boundary


def _fixed_values(solution: Solution) -> dict[str, float | None]:
    """Return each parameter's value by its label if the user fixed it, and otherwise None."""
    rows = zip(solution.variance, solution.setup.is_fixed, strict=True)
    return {solution.space.label(i): row["estimate"] if is_fixed else None for i, (row, is_fixed) in enumerate(rows)}


def _of_fixed_parameters(small: Solution, large: Solution) -> int | None:
    """Count the parameters that the larger model estimates, and the smaller fixes at an end of their range."""
    inner, outer = _fixed_values(small), _fixed_values(large)
    for label, value in outer.items():
        if value is not None and label in inner and inner[label] != value:
            return None
    n_boundary = 0
    for (label, value), scale in zip(inner.items(), small.space.scales, strict=True):
        is_free_in_larger = label in outer and outer[label] is None
        if is_free_in_larger and value in scale.ends:
            n_boundary += 1
    return n_boundary


def _of_further_predictors(small: Model, large: Model, spans: SpanTest) -> int | None:
    """Count the boundary parameters of the further predictors, or return None if they are not nested.

    A plain family is its zero-inflated form with an intercept of -infinity, which counts as one.
    """
    inner, outer = small.design.roles, large.design.roles
    if small.family.zero_part == large.family.zero_part:
        outer_terms = {further.name: further.terms for further in outer.further}
        is_within = all(spans.is_within(further.terms, outer_terms.get(further.name, ())) for further in inner.further)
        return 0 if is_within else None
    if small.family.zero_part is None and large.family.is_mixture and spans.is_within([INTERCEPT], outer.further_terms):
        return 1
    return None


def _terms_to_span(small: Formula, large: Formula) -> list[Term]:
    """Return the smaller model's fixed terms, which the larger's must span.

    Any difference in their offsets is one more term, whose coefficient the smaller model fixes at 1.
    """
    if set(small.offsets) == set(large.offsets):
        return list(small.fixed)
    signed_offsets: list[Node] = [*small.offsets, *(Apply("negative", (offset,)) for offset in large.offsets)]
    difference, *others = signed_offsets
    for offset in others:
        difference = Apply("+", (difference, offset))
    return [*small.fixed, (Factor("the offsets", difference),)]


def count_boundary_parameters(small: Solution, large: Solution, spans: SpanTest) -> int | None:
    """Return how many parameters the smaller model puts on a boundary, or None if it is not within the larger."""
    inner, outer = small.model.family, large.model.family
    of_family = 0 if inner.name == outer.name else outer.contains.get(inner.name)
    if of_family is None or inner.link.name != outer.link.name or small.df >= large.df:
        return None
    counts = [
        of_family,
        _of_further_predictors(small.model, large.model, spans),
        _of_fixed_parameters(small, large),
        _of_random_terms(small.model, large.model, spans),
    ]
    if None in counts:
        return None
    small_formula, large_formula = small.model.design.roles.formula, large.model.design.roles.formula
    if not spans.is_within(_terms_to_span(small_formula, large_formula), large_formula.fixed):
        return None
    return sum(count for count in counts if count is not None)
