"""Orders of elimination that keep a factor sparse. None is found by factoring."""

from __future__ import annotations

import importlib.util
import pickle
import subprocess
import sys

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Ints
from bigglmm.linalg import dissection
from bigglmm.linalg.indexing import compress_rows, find_positions, row_indices
from bigglmm.linalg.supernodes import Elimination, ranks

_CHEAP = 30  # multiplications an entry, below which assembling the matrix costs more than its factor
_MANY = 0.2  # of the unknowns; fewer leaves are not worth the unseen ties that they may leave among the rest
_DISSECTED = 30_000  # edges, from which nested dissection is the better order, and the quicker to find


def best_elimination(i: Ints, j: Ints, n: int, budget: float = np.inf) -> Elimination:
    """The best of a few orders. Its work is infinite if they all pass the budget."""
    off = i != j
    i, j = i[off], j[off]
    by_degree = np.argsort(np.bincount(i, minlength=n) + np.bincount(j, minlength=n), kind="stable")
    cheap = min(_CHEAP * (n + len(i)) + 1e4, budget)
    if (plain := Elimination(i, j, by_degree, cheap)).work <= cheap:  # as for nested groups, and series
        return plain
    high, low = row_indices(plain.lower[0]), plain.lower[1]
    if _is_tangled(sparse.csr_matrix((np.ones(len(low), bool), low, plain.lower[0]), (n, n))):
        return plain.count(budget)
    core = ~_leaves(high, low, plain.lower[0])
    within = core[high] & core[low]
    degree = np.bincount(high[within], minlength=n) + np.bincount(low[within], minlength=n)
    hubs = degree > 10 * np.sqrt(core.sum())
    members, within = np.flatnonzero(core & ~hubs), within & ~hubs[high] & ~hubs[low]
    number = np.cumsum(core & ~hubs) - 1
    lower = sparse.csr_matrix((np.ones(within.sum()), (number[high[within]], number[low[within]])), [len(members)] * 2)
    if not lower.nnz or _is_tangled(lower):
        return plain.count(budget)
    order = by_degree[np.concatenate([np.flatnonzero(~core), members[_order(lower, budget)], np.flatnonzero(hubs)])]
    found = Elimination(i, j, order, budget)
    return min(found, plain.count(min(budget, found.work)), key=lambda own: own.work)


def eliminate_together(i: Ints, j: Ints, bundles: Ints, budget: float = np.inf) -> Elimination:
    """An order that keeps each bundle in one piece, as a dense block. bundles: of each unknown, or -1.

    An unknown without one joins that of its neighbours, if they agree.
    """
    n, count = len(bundles), int(bundles.max()) + 1
    low, high = np.full(n, count), np.full(n, -1)
    for own, other in ((i, j), (j, i)):
        at = (bundles[own] < 0) & (bundles[other] >= 0)
        np.minimum.at(low, own[at], bundles[other[at]])
        np.maximum.at(high, own[at], bundles[other[at]])
    bundles = np.where(bundles >= 0, bundles, np.where(low == high, low, -1))
    bundles[bundles < 0] = count + np.arange((bundles < 0).sum())
    starts, others = compress_rows(bundles[i], bundles[j], size := int(bundles.max()) + 1)
    rank = ranks(best_elimination(row_indices(starts), others, size).order)
    return Elimination(i, j, np.argsort(rank[bundles], kind="stable"), budget)


def _leaves(high: Ints, low: Ints, starts: Ints) -> Bools:
    """The unknowns that go first without any fill, such as the finest of nested groups."""
    n, columns = len(starts) - 1, low
    gone = np.zeros(n, bool)
    while True:
        parent = np.full(n, n, high.dtype)
        np.minimum.at(parent, low, high)
        now = ~gone & (np.bincount(high, minlength=n) == 0)
        asked = np.flatnonzero(now[low] & (high != parent[low]))
        now[low[asked[find_positions(starts, columns, high[asked], parent[low[asked]]) < 0]]] = False
        if now.sum() <= _MANY * (~gone).sum():
            return gone
        gone |= now
        high, low = high[~now[low]], low[~now[low]]


def _is_tangled(lower: sparse.csr_matrix) -> bool:
    """Whether the first unknowns tie most pairs of the others, as crossed terms do. No order then helps."""
    later = np.flatnonzero(np.diff(lower.indptr))
    tied = lower @ lower[later[:: -(-len(later) // 9)]].T
    return bool(np.median(np.bincount(tied.indices)) > 0.4 * len(later))


def _order(lower: sparse.csr_matrix, budget: float) -> Ints:
    graph = (lower + lower.T).tocsr()
    if lower.nnz >= _DISSECTED:
        if (order := _nested_dissection(graph)) is not None:
            return order
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        # Minimum degree takes very long to find that no order will do.
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        if Elimination(row_indices(lower.indptr), lower.indices, order, 50 * budget).work > 50 * budget:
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
    return np.frombuffer(done.stdout[-8 * graph.shape[0] :], np.int64)


def _minimum_degree(graph: sparse.csr_matrix) -> Ints:
    """SuperLU's, which comes with an incomplete factor that here drops every entry."""
    from scipy.sparse.linalg import spilu

    matrix = (graph + sparse.identity(graph.shape[0]) * 1e9).tocsc()
    factor = spilu(matrix, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return ranks(factor.perm_c)
