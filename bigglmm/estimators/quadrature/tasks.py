"""The passes of quadrature: one over whole groups, and several over the few groups that are in parts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.estimators.quadrature.block import MAX_KEPT, GroupBlock, QuadratureJob
from bigglmm.estimators.quadrature.groups import ArrangedGroups, cuts, run_starts
from bigglmm.estimators.quadrature.integrals import BlockMethod, Integral, ProductRule
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import Passes, PassJob, visit
from bigglmm.passes.sums import Accumulator, PassSums, TableSums


def _at_once(job: QuadratureJob) -> int:
    """Return the number of cells, or of groups, whose numbers at every node may be in memory together."""
    return max(MAX_KEPT // 2 // (len(job.nodes) * job.width), 1)


def _blocks(
    chunk: Chunk,
    pass_job: PassJob,
    coef: CodedCoefficients,
    job: QuadratureJob,
    tables: Accumulator,
    wanted: Ints | None = None,
) -> Iterator[tuple[GroupBlock, Ints]]:
    """Yield a chunk's cells in blocks that fit in memory, each with the codes of its groups.

    If the sorted codes `wanted` are given, only the groups from the first of them to the last are yielded.
    """
    for piece, _, etas in visit(chunk, pass_job, coef, plain=True):
        codes = piece.codes[job.key]
        first, stop = (0, len(codes)) if wanted is None else np.searchsorted(codes, [wanted[0], wanted[-1] + 1])
        if stop <= first:
            continue
        starts = first + run_starts(codes[first:stop])
        for first_group, stop_group in pairwise(cuts(starts - first, _at_once(job))):
            rows = slice(starts[first_group], starts[stop_group])
            block_etas = [eta[rows] for eta in etas]
            block_starts = starts[first_group : stop_group + 1] - starts[first_group]
            groups = GroupBlock(job, pass_job.family.likelihood, piece.take(rows), block_etas, block_starts, tables)
            yield groups, codes[starts[first_group:stop_group]]


def _ask_block(groups: GroupBlock, method: BlockMethod, *arrays: Floats) -> tuple[Floats, ...]:
    return method(groups, *arrays)


def _over_whole_groups(
    chunk: Chunk,
    pass_job: PassJob,
    coef: CodedCoefficients,
    job: QuadratureJob,
    integral: Integral,
    rule: ProductRule,
    modes: Floats,
) -> PassSums:
    """Integrate the groups of a chunk that has all their cells."""
    tables = Accumulator(job.recipe, chunk)
    total = integral.empty()
    for groups, codes in _blocks(chunk, pass_job, coef, job, tables):
        total = total + integral.summand(partial(_ask_block, groups), job, rule, modes, codes)
    return PassSums([tables.sums], total)


class _PartSums(NamedTuple):
    """The tables of some parts of groups, and their arrays by group, of which there are none without any cells."""

    tables: TableSums
    by_group: list[Floats]


def _add_parts(a: _PartSums, b: _PartSums) -> _PartSums:
    """Add the sums of two chunks, either of which may have no arrays by group."""
    return _PartSums(a.tables + b.tables, list(map(np.add, a.by_group, b.by_group)) or a.by_group or b.by_group)


def _over_parts(
    chunk: Chunk,
    pass_job: PassJob,
    coef: CodedCoefficients,
    job: QuadratureJob,
    wanted: Ints,
    method: BlockMethod,
    arrays: tuple[Floats, ...],
) -> _PartSums:
    """Sum what a method of `GroupBlock` gives for a chunk's parts of the wanted groups."""
    tables = Accumulator(job.recipe, chunk)
    by_group: list[Floats] = []
    for groups, codes in _blocks(chunk, pass_job, coef, job, tables, wanted):
        positions = np.searchsorted(wanted, codes)
        parts = method(groups, *(array.take(positions, -1) for array in arrays))
        by_group = by_group or [np.zeros((*part.shape[:-1], len(wanted))) for part in parts]
        for total, part in zip(by_group, parts, strict=True):
            total[..., positions] += part
    return _PartSums(tables.sums, by_group)


def integrate(
    groups: ArrangedGroups,
    passes: Passes,
    coef: Floats,
    job: QuadratureJob,
    integral: Integral,
    rule: ProductRule,
    modes: Floats,
) -> tuple[TableSums, Any]:
    """Return the tables and the total of an integral over all groups. `modes` are in u, as (effects, groups)."""
    coded = passes.layout.coefficients(coef)
    (tables,), total = groups.whole.reduce(
        _over_whole_groups, passes.job, coded, job, integral, rule, modes, label="Quadrature"
    )

    def ask_parts(codes: Ints, method: BlockMethod, *arrays: Floats) -> tuple[Floats, ...]:
        nonlocal tables
        sums = groups.parted.reduce(_over_parts, passes.job, coded, job, codes, method, arrays, combine=_add_parts)
        tables += sums.tables
        return tuple(sums.by_group)

    for first in range(0, len(groups.codes), _at_once(job)):
        codes = groups.codes[first : first + _at_once(job)]
        with np.errstate(all="ignore"):
            total = total + integral.summand(partial(ask_parts, codes), job, rule, modes, codes)
    return tables, total
