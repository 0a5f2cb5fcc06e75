"""The variances a' C a of many sparse combinations, under a block of the penalised system.

A solve for each combination would cost the number of combinations times that of the effects. So the dense stages are
taken by their regressions, short combinations are looked up in the selected inverse, and combinations of effects that
are independent of each other share a solve.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bigglmm.arrays import Bools, Floats, Ints, totals
from bigglmm.system.blocks import BorderedBlock, SystemBlock
from bigglmm.system.latent import SparseBlock

_BLOCK_NUMBERS = 2**21  # in one block of solves
_FEW_SOLVES = 64  # which cost no more than the selected inverse or the search for independent effects
_MAX_LOOKED_UP = 6  # entries of a combination whose pairs are looked up


def dense_forms(rows: Floats, covariance: Floats) -> Floats:
    """Return a' covariance a for each row a of a dense matrix."""
    return np.einsum("ij,ij->i", rows @ covariance, rows)


def block_forms(block: SystemBlock, rows: sparse.csr_matrix) -> Floats:
    """Return a' C a for each row a of a matrix over the block's positions."""
    if not isinstance(block, BorderedBlock):
        return _sparse_forms(block, rows)
    of_base = rows[:, : block.base.size]
    multipliers = rows[:, block.base.size :].toarray() - of_base @ block.F
    return block_forms(block.base, of_base) + dense_forms(multipliers, block.covariance)


def _sparse_forms(block: SparseBlock, rows: sparse.csr_matrix) -> Floats:
    """Return a' C a for each row a under the sparse stage, by looking up entries of C or else by solves."""
    n_rows = rows.shape[0]
    if not rows.nnz or not block.latent.n:
        return np.zeros(n_rows)
    if n_rows <= _FEW_SOLVES:
        return _solved_forms(block, rows, np.zeros(block.size, np.int64))

    forms = np.zeros(n_rows)
    is_left = np.ones(n_rows, bool)
    if block.latent.direct is not None:  # conjugate gradients only estimate the selected inverse
        forms, is_left = _looked_up_forms(block, rows)
    if is_left.any():
        forms[is_left] = _solved_forms(block, rows[is_left], _independent_sets(block))
    return forms


def _looked_up_forms(block: SparseBlock, rows: sparse.csr_matrix) -> tuple[Floats, Bools]:
    """Return a' C a for each short row a whose pairs of positions are all on the pattern of ZtWZ.

    The second result flags the other rows, whose entries in the first are not to be used.
    """
    lengths = np.diff(rows.indptr)
    is_left = lengths > _MAX_LOOKED_UP
    forms = np.zeros(len(lengths))
    if is_left.all():
        return forms, is_left
    entries = block.entries()
    # Each round adds, in all the rows at once, the term of one pair of a row's nonzero entries.
    for first, second in combinations_with_replacement(range(lengths[~is_left].max()), 2):
        at = np.flatnonzero(~is_left & (lengths > second))
        a = rows.indptr[at] + first
        b = rows.indptr[at] + second
        pairs = block.gram.sparsity.locate(rows.indices[a], rows.indices[b])
        multiplicity = 1 if first == second else 2
        forms[at] += multiplicity * rows.data[a] * rows.data[b] * entries[pairs]
        is_left[at[pairs < 0]] = True
    return forms, is_left


def _independent_sets(block: SparseBlock) -> Ints:
    """Number the block's positions so that C is 0 between any two with different numbers.

    Two positions are tied if they share a row or a level, or if a precision or a constraint joins their levels.
    """
    from scipy.sparse.csgraph import connected_components

    sparsity = block.gram.sparsity
    is_inside = sparsity.columns < block.size
    ties = [(sparsity.rows[is_inside], sparsity.columns[is_inside])]
    for term, prior in zip(block.latent.terms, block.sparse_priors, strict=True):
        pattern = prior.pattern
        n_levels = pattern.n // prior.L.shape[1]
        effects = np.arange(term.span.stop - term.span.start)
        # Tie each effect to its level's first effect, and the levels that the precision joins to each other.
        of_term = [(effects, effects % n_levels), (pattern.i % n_levels, pattern.j % n_levels)]
        if pattern.constraints is not None:
            constraints = pattern.constraints.rows.tocsr()
            first_of_row = np.repeat(constraints.indices[constraints.indptr[:-1]], np.diff(constraints.indptr))
            of_term.append((first_of_row % n_levels, constraints.indices % n_levels))
        ties += [(i + term.span.start, j + term.span.start) for i, j in of_term]
    i, j = np.hstack(ties)
    graph = sparse.csr_matrix((np.ones(len(i), bool), (i, j)), (block.size, block.size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _solved_forms(block: SparseBlock, rows: sparse.csr_matrix, sets: Ints) -> Floats:
    """Return a' C a for each row a, by solves that several rows share.

    `sets` numbers the positions so that C is 0 between different sets. A row's form is then a sum over its parts in
    each set, and the k-th solve takes the k-th such part of every set.
    """
    n_rows = rows.shape[0]
    entries = rows.tocoo()
    # A part is a pair of a set and a row, coded as one number. Its rank within its set is the number of its solve.
    parts, part_of_entry = np.unique(sets[entries.col] * n_rows + entries.row, return_inverse=True)
    set_of_part = parts // n_rows
    solve_of_entry = (np.arange(len(parts)) - np.searchsorted(set_of_part, set_of_part))[part_of_entry]

    solves_at_once = max(_BLOCK_NUMBERS // block.size, 1)
    order = np.argsort(solve_of_entry, kind="stable")
    starts = np.flatnonzero(np.diff(solve_of_entry[order] // solves_at_once)) + 1
    products = np.zeros(entries.nnz)
    for at in np.split(order, starts):
        columns = solve_of_entry[at] % solves_at_once
        right = np.zeros((block.size, columns.max(initial=0) + 1))
        right[entries.col[at], columns] = entries.data[at]
        products[at] = entries.data[at] * block.solve(right)[entries.col[at], columns]
    return totals(entries.row, products, n_rows)
