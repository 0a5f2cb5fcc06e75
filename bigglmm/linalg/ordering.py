"""Orders of elimination that keep a factor sparse. None is found by factoring.

A symmetric matrix is seen as a graph, with an edge between the unknowns i and j of each entry off the diagonal.
"""

from __future__ import annotations

import importlib.util
import pickle
import subprocess
import sys

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Ints
from bigglmm.linalg import dissection
from bigglmm.linalg.indexing import compress_rows, find_positions, ranks, row_indices
from bigglmm.linalg.supernodes import Elimination

_CHEAP = 30  # multiplications an entry, below which assembling the matrix costs more than its factor
_TRIVIAL = 1e4  # multiplications that are never worth a better order
_MANY = 0.2  # of the unknowns; fewer without fill are not worth the unseen edges that they may leave among the rest
_HUB = 10  # times the square root of the unknowns: one with more neighbours than that goes last
_DISSECTED = 30_000  # edges, from which nested dissection is the better order, and the quicker to find
_HOPELESS = 50  # times the budget: where a banded order takes more, minimum degree is not tried
_SAMPLED = 9  # unknowns, whose neighbours show whether the factor fills in
_FILLED = 0.4  # the share of all pairs from which it counts as filled in
_DOMINANT = 1e9  # a diagonal beside which an incomplete factor drops every other entry


def best_elimination(i: Ints, j: Ints, n: int, budget: float = np.inf) -> Elimination:
    """Return the best of a few orders of n unknowns. Its work is infinite if they all pass the budget."""
    is_edge = i != j
    i = i[is_edge]
    j = j[is_edge]
    # The first order tried takes the unknowns with the fewest neighbours first.
    order = np.argsort(np.bincount(i, minlength=n) + np.bincount(j, minlength=n), kind="stable")
    cheap = min(_CHEAP * (n + len(i)) + _TRIVIAL, budget)
    by_degree = Elimination(i, j, order, cheap)
    if by_degree.work <= cheap:  # as for nested groups, and series
        return by_degree

    reordering = _reduce_fill(by_degree.starts, by_degree.columns, budget)
    if reordering is None:
        by_degree.count_work(budget)
        return by_degree
    reordered = Elimination(i, j, order[reordering], budget)
    by_degree.count_work(min(budget, reordered.work))
    return reordered if reordered.work <= by_degree.work else by_degree


def bundled_elimination(i: Ints, j: Ints, bundles: Ints, budget: float = np.inf) -> Elimination:
    """Return an order that keeps each bundle in one piece, as a dense block.

    `bundles` has each unknown's bundle, or -1. An unknown without one joins that of its neighbours if they agree, and
    is otherwise a bundle alone.
    """
    n_given = int(bundles.max()) + 1
    lowest = np.full(len(bundles), n_given)
    highest = np.full(len(bundles), -1)
    for unknown, neighbour in ((i, j), (j, i)):
        may_join = (bundles[unknown] < 0) & (bundles[neighbour] >= 0)
        np.minimum.at(lowest, unknown[may_join], bundles[neighbour[may_join]])
        np.maximum.at(highest, unknown[may_join], bundles[neighbour[may_join]])
    bundles = np.where(bundles >= 0, bundles, np.where(lowest == highest, lowest, -1))
    is_alone = bundles < 0
    bundles[is_alone] = n_given + np.arange(is_alone.sum())

    n_bundles = int(bundles.max()) + 1
    starts, columns = compress_rows(bundles[i], bundles[j], n_bundles)
    bundle_rank = ranks(best_elimination(row_indices(starts), columns, n_bundles).order)
    return Elimination(i, j, np.argsort(bundle_rank[bundles], kind="stable"), budget)


def _reduce_fill(starts: Ints, columns: Ints, budget: float) -> Ints | None:
    """Return a better order of a strict lower triangle that is sorted by degree, or None if no order would help.

    The unknowns that cause no fill go first, and the hubs last. Only the others are reordered.
    """
    n = len(starts) - 1
    if _fills_in(sparse.csr_matrix((np.ones(len(columns), bool), columns, starts), (n, n))):
        return None
    rows = row_indices(starts)
    # Among the unknowns that remain, a hub has very many neighbours, and the others are the core.
    goes_first = _without_fill(starts, rows, columns)
    remains = ~goes_first
    is_kept = remains[rows] & remains[columns]
    degree = np.bincount(rows[is_kept], minlength=n) + np.bincount(columns[is_kept], minlength=n)
    is_hub = degree > _HUB * np.sqrt(remains.sum())

    is_core = remains & ~is_hub
    core = np.flatnonzero(is_core)
    number = np.cumsum(is_core) - 1
    is_kept &= is_core[rows] & is_core[columns]
    entries = np.ones(is_kept.sum()), (number[rows[is_kept]], number[columns[is_kept]])
    lower = sparse.csr_matrix(entries, (len(core), len(core)))
    if not lower.nnz or _fills_in(lower):
        return None
    return np.concatenate([np.flatnonzero(goes_first), core[_order_core(lower, budget)], np.flatnonzero(is_hub)])


def _without_fill(starts: Ints, rows: Ints, columns: Ints) -> Bools:
    """Return which unknowns can go first without any fill, such as the finest of nested groups.

    Round by round it takes those with no earlier neighbour left, whose first neighbour meets all their others.
    """
    n = len(starts) - 1
    later = rows
    earlier = columns
    is_taken = np.zeros(n, bool)
    while True:
        # Each remaining edge joins an `earlier` unknown to a `later` one. A parent is the first later neighbour.
        parent = np.full(n, n, later.dtype)
        np.minimum.at(parent, earlier, later)
        is_ready = ~is_taken & (np.bincount(later, minlength=n) == 0)
        edges = np.flatnonzero(is_ready[earlier] & (later != parent[earlier]))
        would_fill = find_positions(starts, columns, later[edges], parent[earlier[edges]]) < 0
        is_ready[earlier[edges[would_fill]]] = False
        if is_ready.sum() <= _MANY * (~is_taken).sum():
            return is_taken
        is_taken |= is_ready
        is_left = ~is_ready[earlier]
        later = later[is_left]
        earlier = earlier[is_left]


def _fills_in(lower: sparse.csr_matrix) -> bool:
    """Return whether the first unknowns tie most pairs of the others, as crossed terms do. No order then helps."""
    later = np.flatnonzero(np.diff(lower.indptr))
    step = -(-len(later) // _SAMPLED)
    # For a sample of the unknowns that have an earlier neighbour, find all those with which each shares one.
    shared_neighbours = lower @ lower[later[::step]].T
    return bool(np.median(np.bincount(shared_neighbours.indices)) > _FILLED * len(later))


def _order_core(lower: sparse.csr_matrix, budget: float) -> Ints:
    """Return an order by nested dissection for a large graph, and by minimum degree for a small one."""
    graph = (lower + lower.T).tocsr()
    if lower.nnz >= _DISSECTED:
        order = _nested_dissection(graph)
        if order is not None:
            return order
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        # Minimum degree takes very long to find that no order will do.
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        hopeless = _HOPELESS * budget
        if Elimination(row_indices(lower.indptr), lower.indices, order, hopeless).work > hopeless:
            return order
    return _minimum_degree(graph)


def _nested_dissection(graph: sparse.csr_matrix) -> Ints | None:
    """Return METIS's order, or None where METIS cannot be run: it has no wheels for some platforms."""
    if importlib.util.find_spec("pymetis") is None:
        return None
    adjacency = pickle.dumps([part.astype(np.int64).tobytes() for part in (graph.indptr, graph.indices)])
    command = [sys.executable, "-P", dissection.__file__]  # -P keeps the program's folder off its path
    try:
        done = subprocess.run(command, input=adjacency, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    n_bytes = np.dtype(np.int64).itemsize * graph.shape[0]
    return np.frombuffer(done.stdout[-n_bytes:], np.int64)


def _minimum_degree(graph: sparse.csr_matrix) -> Ints:
    """Return SuperLU's order. It comes only with a factor, which here is an incomplete one that drops every entry."""
    from scipy.sparse.linalg import spilu

    factor = spilu(
        (graph + sparse.identity(graph.shape[0]) * _DOMINANT).tocsc(),
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return ranks(factor.perm_c)
