"""Which factors of each term are coded in full and which against a reference level, by patsy's rules.

A product of categorical factors spans one space for each subset of them. Every space is taken once, by the
first term that reaches it, among the terms with the same numeric factors. Spaces that differ by one factor
are then merged, and that factor is coded in full.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

from bigglmm.formula.terms import Factor, Term

Coding = dict[Factor, bool]
"""The categorical factors of one block of columns, each with whether it is coded in full."""


def code_terms(terms: Sequence[Term], is_categorical: Callable[[Factor], bool]) -> dict[Term, list[Coding]]:
    """Return the terms in the order of their columns, each with the codings of its blocks of columns."""
    # The terms without a numeric factor come first, as in patsy.
    by_numeric_factors: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(factor for factor in term if not is_categorical(factor))
        by_numeric_factors.setdefault(numeric, []).append(term)

    codings = {}
    for related_terms in by_numeric_factors.values():
        spanned: set[frozenset[Factor]] = set()
        for term in sorted(related_terms, key=len):
            # Each subset that no earlier term has spanned is a block, whose factors start as coded against a reference.
            subsets = _subsets([factor for factor in term if is_categorical(factor)])
            new_spaces = [dict.fromkeys(subset, False) for subset in subsets if frozenset(subset) not in spanned]
            spanned.update(map(frozenset, subsets))
            codings[term] = _merge_spaces(new_spaces)
    return codings


def _subsets(factors: list[Factor]) -> list[tuple[Factor, ...]]:
    """Return all subsets of some factors, the smallest first."""
    return [subset for size in range(len(factors) + 1) for subset in combinations(factors, size)]


def _merge_spaces(codings: list[Coding]) -> list[Coding]:
    """Merge pairs of codings that differ by one factor, which is then coded in full, until no pair does."""
    while True:
        for (i, shorter), (j, longer) in combinations(enumerate(codings), 2):
            if len(longer) == len(shorter) + 1 and shorter.items() <= longer.items():
                codings[j] = {factor: is_full or factor not in shorter for factor, is_full in longer.items()}
                del codings[i]
                break
        else:
            return codings
