"""Finding a fit's random terms by the names that users give them, and labelling their levels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance import Structure
from bigglmm.errors import BigGLMMError, examples, one_name, suggest
from bigglmm.formula.terms import RandomTerm, term_name
from bigglmm.system.parameter_space import same_term
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


def all_terms(solution: Solution) -> tuple[int, ...]:
    """Return the numbers of all the random terms. Smooths are not among them."""
    return tuple(range(len(solution.model.terms)))


def term_theta(solution: Solution, k: int) -> Floats:
    """Return term k's part of the estimated theta."""
    return solution.theta[solution.space.slices[k]]


def _joined_columns(term: RandomTerm) -> Sequence[str]:
    """Return the spellings of a term by all its columns, as "a:b" and "a, b"."""
    return [":".join(term.columns), ", ".join(term.columns)]


def _reversed_interaction(term: RandomTerm) -> Sequence[str]:
    """Return the spelling "b:a" of an interaction of a and b. Any other term has none."""
    return [":".join(term.columns[::-1])] if term.sides else []


def _with_slope(term: RandomTerm) -> Sequence[str]:
    """Return the spellings of a structure with a slope, as "iid(g, slope=x)" and "g:x". Any other term has none."""
    if not term.slope:
        return []
    slope = term_name(term.slope)
    as_option = f"{term.structure_name[:-1]}, slope={slope})"
    return [as_option, as_option.replace(", slope", ",slope"), *(f"{name}:{slope}" for name in _joined_columns(term))]


def _single_columns(term: RandomTerm) -> Sequence[str]:
    return term.key_columns


def _terms_named(structures: Sequence[Structure], name: str | None) -> list[int]:
    """Return the numbers of the terms that match a name by the closest kind of spelling. None matches all."""
    matches = [k for k, structure in enumerate(structures) if name is None or same_term(structure.name, name)]
    for spellings in (_joined_columns, _reversed_interaction, _with_slope, _single_columns):
        if not matches:
            matches = [k for k, structure in enumerate(structures) if name in spellings(structure.term)]
    return matches


def find_term(solution: Solution, name: str | None) -> int:
    """Return the number of the one random term that has this spelling or column."""
    if name is not None:
        name = one_name("name", name)
    structures = solution.model.terms
    if not structures:
        hint = " For a smooth, use plot.smooth." if solution.model.smooths else ""
        raise BigGLMMError(f"The model has no random term.{hint}")
    matches = _terms_named(structures, name)
    if name is not None and len(matches) > 1:  # a column stands for its plain structure before its slopes
        matches = [k for k in matches if not structures[k].term.slope] or matches
    if len(matches) == 1:
        return matches[0]

    names = [structure.name for structure in structures]
    if name is None:
        problem = "The model has several random terms."
    elif matches:
        problem = f"{name!r} names {len(matches)} random terms."
    else:
        problem = f"{name!r} names no random terms.{suggest(name, names)}"
    raise BigGLMMError(f"{problem} Name one of {examples(names, 10)}.")


def find_terms(solution: Solution, random: object) -> tuple[int, ...]:
    """Return the numbers of the terms that the argument `random` includes.

    True is all of them and False is none. In a list of names, a column stands for all of its terms.
    """
    if random is None or isinstance(random, int | np.bool_ | np.integer):
        return all_terms(solution) if random else ()
    is_list = isinstance(random, Iterable) and not isinstance(random, str)
    names = list(random) if is_list else [random]  # type: ignore[call-overload]
    if not all(isinstance(name, str) for name in names):
        raise BigGLMMError(f"random must be True, False, or a list of the terms to include, not {random!r}.")

    structures = solution.model.terms
    included: set[int] = set()
    for name in map(str, names):
        matches = _terms_named(structures, name)
        if not matches:
            known = [structure.name for structure in structures]
            raise BigGLMMError(
                f"random names {name!r}, which is no random term.{suggest(name, known)} Give True, False, or some of "
                f"[{examples(known, 10)}]."
            )
        included.update(matches)
    return tuple(sorted(included))


def level_index(structure: Structure, labels: Sequence[Array] = ()) -> pd.Index:
    """Return an index of a term's levels by the user's ids, or of the levels in `labels` if those are given.

    A term such as (1 + x | g) has a row for each effect of each level, which a further part of the index names.
    """
    import pandas as pd

    arrays = [np.repeat(column, structure.width) for column in labels or structure.labels]
    names = list(structure.term.key_columns)
    if structure.term.lists_effects:
        arrays.append(np.tile(structure.setting.effects, structure.size))
        names.append("effect")
    if len(names) == 1:
        return pd.Index(arrays[0], name=names[0])
    return pd.MultiIndex.from_arrays(arrays, names=names)
