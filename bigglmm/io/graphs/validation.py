"""From a graph's links, in whatever form they came, to one checked graph."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.covariance.graph import Neighbours
from bigglmm.errors import BigGLMMError, examples, quote_pair
from bigglmm.findings import Finding
from bigglmm.findings.graphs import CompleteGraph, GraphWeightsUnused, LinksSymmetrized
from bigglmm.io.graphs.neighbour_files import Links
from bigglmm.values.labels import Finder, as_levels, spell
from bigglmm.values.twins import fold, twins

_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # a spreadsheet's, as #REF!
_NO_CODE = re.compile(r"(?i)[\s,;?]|^\W+$|^[+-]?inf(inity)?$")
_FEW_AREAS = 5  # which may well all be neighbours


def _as_ids(values: Any) -> Array:
    """Return ids as whole numbers if all are such, and otherwise as text."""
    if isinstance(values, np.ndarray) or all(type(value) is int for value in values):
        array = np.asarray(values)
        if array.dtype.kind == "i":
            return array.astype(np.int64)
    return as_levels(values)


def _one_spelling(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return an edge list's ends, with the commoner form of any name whose accents are composed in two ways."""
    if starts.dtype != object or ends.dtype != object:
        return starts, ends
    counts = Counter(word for word in (*starts, *ends) if not word.isascii())
    commonest: dict[str, str] = {}
    for word in sorted(counts, key=lambda word: (-counts[word], len(word))):  # in a tie, the composed one
        commonest.setdefault(unicodedata.normalize("NFC", word), word)
    if len(commonest) == len(counts):
        return starts, ends
    respell = np.vectorize(lambda word: commonest.get(unicodedata.normalize("NFC", word), word), [object])
    return respell(starts), respell(ends)


def _areas_of(links: Links, starts: Array, ends: Array) -> Array:
    """Return the areas that the source names, or else those of its links."""
    if links.areas is not None:
        return _as_ids(links.areas)
    if object in (starts.dtype, ends.dtype):  # one end may be all numbers where the other has some text
        return as_levels({*spell(starts), *spell(ends)})
    return np.union1d(starts, ends)


def _refuse_repeats(ids: Array, place: str) -> None:
    distinct, counts = np.unique(ids, return_counts=True)
    if len(distinct) < len(ids):
        raise BigGLMMError(f"The ids of {place} repeat: {examples(distinct[counts > 1])}. Give each once.")


def _refuse_slips(areas: Array, place: str) -> None:
    """Refuse ids that look mistyped. An edge list has no list of areas, so each would become one more."""
    if areas.dtype != object:
        return
    remedy = "Correct that, or list all the areas with Graph(source, ids=...)."
    first: dict[str, str] = {}
    for area in areas:
        other = first.setdefault(fold(area), area)
        if other != area:
            raise BigGLMMError(f"{place} has both {quote_pair(other, area)}, which would be two areas. {remedy}")
    words = [area for area in areas if not area.isdigit()]
    are_among_numbers = 10 * len(words) < len(areas)
    slips = [word for word in words if _ERROR.fullmatch(word) or (are_among_numbers and _NO_CODE.search(word))]
    if slips:
        raise BigGLMMError(f"{place} has {examples(slips, 3)} among its ids, which would be areas too. {remedy}")


def _are_positions(areas: Array) -> bool:
    """Return whether distinct ids only number the areas, from 0 or from 1."""
    return areas.dtype != object and areas.min() in (0, 1) and areas.max() - areas.min() + 1 == len(areas)


def _with_given_ids(links: Links, areas: Array, given: Array) -> tuple[Array, Array]:
    """Return two matching arrays of the areas: their ids in the links, and their ids as the user gave them.

    The given ids must either include all the links' areas, or be one for each area where the links only number them.
    """
    if links.form in ("named", "edges") and (Finder(given)(areas) >= 0).all():
        return given, given
    if _are_positions(areas) and len(areas) == len(given):
        return areas, given[areas - areas.min()]
    raise BigGLMMError(
        f"ids has {len(given):,} values ({examples(given, 3)}), which neither name nor number the "
        f"{len(areas):,} areas of {links.place} ({examples(areas, 3)}). Give one id for each area, in order."
    )


def _check_symmetry(i: Ints, j: Ints, names: Array, place: str, *, symmetrize: bool) -> list[Finding]:
    """Refuse links from i to j that are not also listed from j to i, or note them if they are to count."""
    # A link from position i to position j is coded as the one number i * n + j.
    is_one_sided = ~np.isin(j * len(names) + i, i * len(names) + j)
    n_one_sided = int(is_one_sided.sum())
    if not n_one_sided:
        return []
    if symmetrize:
        return [LinksSymmetrized(n_one_sided)]
    pairs = "; ".join(f"{names[i[k]]} lists {names[j[k]]}" for k in np.flatnonzero(is_one_sided)[:3])
    raise BigGLMMError(
        f"In {place}, {n_one_sided:,} links are one-sided and not symmetric ({pairs}; but not the "
        "reverse). To count each as an edge, give Graph(source, symmetrize=True), or --symmetrize."
    )


def _check_complete(graph: Neighbours, links: Links) -> list[Finding]:
    """Warn of a graph that links all pairs, and refuse it if its source had more to say about them."""
    n_areas = len(graph.ids)
    if n_areas <= _FEW_AREAS or 2 * len(graph.edges) != n_areas * (n_areas - 1):
        return []
    if links.weighted or links.has_more:
        raise BigGLMMError(
            f"{links.place} links every area to every other, and weights or distances are not used. Keep only "
            "the neighbours, or name a column that is 0 for the other pairs as the third of Graph(columns=)."
        )
    return [CompleteGraph()]


def checked_graph(links: Links, ids: object, *, symmetrize: bool) -> Neighbours:
    """Return the graph of some links. ids: the user's list of the areas, if any."""
    starts = _as_ids(links.a)
    ends = _as_ids(links.b)
    if links.form == "edges" and links.areas is None:
        starts, ends = _one_spelling(starts, ends)
    areas = _areas_of(links, starts, ends)
    if isinstance(ids, str) or not isinstance(ids, Iterable | None):
        raise BigGLMMError(f"ids must be a list of the areas' ids, not {ids!r}.")
    _refuse_repeats(areas, links.place)
    if not len(areas):
        raise BigGLMMError(f"There are no areas in {links.place}. Check the graph.")
    # `areas` are the ids that the links use, and `names` those that the graph will have.
    if ids is not None:
        given = _as_ids(list(ids))
        _refuse_repeats(given, links.place)
        areas, names = _with_given_ids(links, areas, given)
        form = "named"
    else:
        if links.form == "edges":
            _refuse_slips(areas, links.place)
        names = areas
        form = "numbered" if links.form == "named" and _are_positions(areas) else links.form
    # Turn each link's two ids into positions among the areas, which are negative for an unknown id.
    find = Finder(areas)
    i = find(starts).astype(np.int64)
    j = find(ends).astype(np.int64)
    if (i < 0).any() or (j < 0).any():
        unknown = [*starts[i < 0], *ends[j < 0]]
        raise BigGLMMError(f"Some neighbours are not areas of {links.place}: {examples(unknown)}.")
    notes = list(links.notes)
    if links.directed:
        notes += _check_symmetry(i, j, names, links.place, symmetrize=symmetrize)
    if links.weighted:
        notes.append(GraphWeightsUnused())
    graph = Neighbours.of(names, i, j, form, (*notes, *twins(names, "the graph's ids")))
    return replace(graph, notes=(*graph.notes, *_check_complete(graph, links)), reading=links.reading)
