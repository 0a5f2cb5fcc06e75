"""Which factors of each term are coded in full and which against a reference, by patsy's rules.

A product of categorical factors spans one space for each subset of them. Every space is taken once, by the
first term that reaches it, among the terms with the same numeric factors. Spaces that differ by one factor
then join, and that factor is coded in full.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

from bigglmm.formula.terms import Factor, Term

Coding = dict[Factor, bool]
"""The categorical factors of one run of columns, each with whether it is coded in full."""


def code_terms(terms: Sequence[Term], is_categorical: Callable[[Factor], bool]) -> dict[Term, list[Coding]]:
    """The terms in the order of their columns, each with its runs."""
    families: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    for term in terms:
        families.setdefault(frozenset(f for f in term if not is_categorical(f)), []).append(term)
    coded = {}
    for family in families.values():
        taken: set[frozenset[Factor]] = set()
        for term in sorted(family, key=len):
            factors = [factor for factor in term if is_categorical(factor)]
            subsets = [part for size in range(len(factors) + 1) for part in combinations(factors, size)]
            runs = [dict.fromkeys(part, False) for part in subsets if frozenset(part) not in taken]
            taken.update(map(frozenset, subsets))
            coded[term] = _join(runs)
    return coded


def _join(runs: list[Coding]) -> list[Coding]:
    while True:
        for (i, short), (j, long) in combinations(enumerate(runs), 2):
            if len(long) == len(short) + 1 and short.items() <= long.items():
                runs[j] = {factor: full or factor not in short for factor, full in long.items()}
                del runs[i]
                break
        else:
            return runs
