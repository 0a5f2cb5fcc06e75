"""From a source to a design and its chunks, reading the rows once.

`read` stores the rows in their partitions' own codes, and orders the levels. `complete` then works on those stored
cells alone: it learns the transforms, encodes the cells by the design, merges them, and sets infinite levels aside.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypedDict

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design import bounds, encoding, group_sizes, infinite_levels, levels, remarks, sorting, transforms
from bigglmm.design.chunk import Chunk
from bigglmm.design.design import Design
from bigglmm.design.encoding import ChunkSums
from bigglmm.design.merging import CellMerger
from bigglmm.design.reading import BREAK_EVEN_CELLS_A_ROW, ReadRequest, collapsing_pays, read_partition
from bigglmm.design.reservoir import Reservoir, sample_size
from bigglmm.design.tally import Tally, sorted_levels
from bigglmm.design.transforms import LearnedTransform
from bigglmm.design.variables import Conventions, Roles, Variables
from bigglmm.errors import BigGLMMError
from bigglmm.families import MEASURED
from bigglmm.families.base import Family
from bigglmm.findings import Finding
from bigglmm.findings.columns import why_dropped
from bigglmm.formula.bands import is_cut
from bigglmm.formula.evaluate import States
from bigglmm.formula.nodes import Apply, Column, Node, stateful_in, stateless_parts
from bigglmm.formula.terms import Factor
from bigglmm.io.rows.partitions import Selection
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import kinds_of
from bigglmm.io.rows.values import local_times
from bigglmm.runtime import Executor, Stored
from bigglmm.runtime.executor import Combine, R

_MANY_PARTITIONS = 8  # from which a trial on two of them spares all the others a vain attempt at collapsing


class Accounting(TypedDict, total=False):
    """What became of the rows. It is stored with the fit, under these names.

    source: the description of the source, with its condition.
    read, used: the number of rows that were read, and of those that were used.
    dropped, missing: as in `Tally`.
    cells: the number of cells that are fitted.
    sums: the total of all the rows used, and the weight of those that are fitted.
    empty: for each saturated key that has some, the codes that no fitted row has.
    means: the mean of each column of numbers or dates that the terms use.
    ranges: the least and the greatest value of each of those, apart from the offsets'. Earlier fits lack them.
    groupings: the sizes of the groupings' levels.
    """

    source: str
    read: int
    used: int
    dropped: dict[str, int]
    missing: dict[str, int]
    cells: int
    sums: list[float]
    empty: list[tuple[int, Ints]]
    means: list[tuple[str, float]]
    ranges: list[tuple[str, float, float]]
    groupings: group_sizes.Sizes


@dataclass(frozen=True)
class Dataset:
    """A design with its encoded chunks, ready to be fitted.

    nobs: the number of rows used, with their frequency weights.
    informative: the same, without the rows whose level is infinite.
    constants, zeros: as in `Tally`.
    reservoir: a sample of the rows. Without one, a fit gathers nothing for its checks.
    """

    design: Design
    chunks: Stored
    sums: ChunkSums
    nobs: float
    informative: float
    constants: Floats
    accounting: Accounting
    notes: list[Finding]
    zeros: float = 0.0
    reservoir: Reservoir = field(default_factory=Reservoir)

    @property
    def means(self) -> Floats:
        """The mean of each stored value, over the cells."""
        return self.sums.moments.means

    @property
    def sds(self) -> Floats:
        """The standard deviation of each stored value, over the cells."""
        return np.sqrt(self.sums.moments.squares / self.sums.moments.n)


def request_for(
    roles: Roles, selection: Selection, family: Family, where: Node | None, missing: str, collapse: bool | None
) -> ReadRequest:
    """Return the request to read a model's variables from the selected columns."""
    variables = Variables.of(roles, kinds_of(selection.types), Conventions.of(selection.types))
    return ReadRequest(roles, variables, selection.types, family, where, missing, collapse)


def scan(selection: Selection, request: ReadRequest, executor: Executor, source: Source) -> Dataset:
    """Read the rows, and complete their design."""
    raw_chunks, design, tally = read(selection, request, executor, source)
    return complete(raw_chunks, design, tally, selection, request, executor, source)


def read(
    selection: Selection, request: ReadRequest, executor: Executor, source: Source
) -> tuple[Stored, Design, Tally]:
    """Return the rows as `RawChunk`s, a design that has their levels and is yet to be completed, and their tally."""
    bounds.check_formula(request.roles, executor.memory_limit)
    partitions = selection.partitions
    if stateful_in(request.roles.formula.outcome):
        request = replace(request, states=_learn_response(selection, request, executor, source))
    if request.collapse is None and len(partitions) >= _MANY_PARTITIONS:
        first_and_middle = [partitions[0], partitions[len(partitions) // 2]]
        if not any(executor.map(collapsing_pays, first_and_middle, request)):
            request = replace(request, collapse=False)

    budget = bounds.LevelBudget.of(request.roles, request.variables, executor.memory_limit)
    request = replace(request, sample_size=sample_size(len(request.types), len(partitions)), budget=budget)
    raw_chunks, tally = executor.load(read_partition, partitions, request, combine=budget.add, label="Reading")
    if tally is None or not tally.cells:
        raise _no_usable_rows(tally or Tally(), source)
    budget.check_tally(tally)
    raw_chunks, design = _settle_levels(raw_chunks, tally, request, source)
    return raw_chunks, design, tally


def complete(
    raw_chunks: Stored,
    design: Design,
    tally: Tally,
    selection: Selection,
    request: ReadRequest,
    executor: Executor,
    source: Source,
) -> Dataset:
    """Finish the design from what `read` returned, and encode the cells by it. The raw chunks are used up."""
    # Finish the design.
    check_levels(design, raw_chunks)
    design = replace(design, states=_learn_transforms(design, raw_chunks, design.roles.stateful))
    bounds.check_columns(design, executor.memory_limit)
    design = _with_observed_combinations(design, raw_chunks, executor)

    # Encode the cells, and merge those that different chunks share.
    shared_design = executor.share(design)
    groupings = group_sizes.sizes_of(design, raw_chunks, shared_design)
    chunks, sums = raw_chunks.transform(encoding.encode, shared_design, combine=operator.add, label="Encoding")
    has_collapsed = sums.cells < BREAK_EVEN_CELLS_A_ROW * tally.rows
    should_merge = has_collapsed if request.collapse is None else request.collapse
    if should_merge and len(chunks) > 1:
        chunks, sums = _merge_chunks(chunks, sums, request.family, executor)

    # Gather the findings, and set aside the levels whose estimates are infinite.
    remarks.refuse_rounded_ids(design)
    notes = [*selection.notes, *remarks.row_notes(tally, design), *remarks.column_notes(tally, design, request.types)]
    notes += remarks.notes_on_totals(design, selection.sampled_words)
    finite = infinite_levels.set_aside(design, chunks, sums, request.family)
    return Dataset(
        design=finite.design,
        chunks=sorting.sort_by_largest_key(finite.chunks, finite.design, finite.sums.cells),
        sums=finite.sums,
        nobs=tally.nobs,
        informative=tally.nobs - finite.n_rows_set_aside,
        constants=np.asarray(tally.constants),
        accounting=_accounting(source, tally, sums.total, finite.sums, groupings),
        notes=notes + finite.notes,
        zeros=tally.zeros,
        reservoir=tally.reservoir,
    )


def check_levels(design: Design, raw_chunks: Stored) -> None:
    """Refuse a column of text that became a factor only because a few words lie among its numbers."""
    for factor in design.roles.factors:
        if factor.categorical or factor.node not in design.variables.labels:
            continue
        label = design.label(factor.node)
        if levels.looks_numeric(design.levels[label]):
            rows = raw_chunks.reduce(encoding.level_rows, design, label)
            levels.refuse_stray_words(design.levels[label], rows, factor.name)


def _no_usable_rows(tally: Tally, source: Source) -> BigGLMMError:
    if tally.problems:
        return BigGLMMError(tally.problems[0])
    reasons = why_dropped(+tally.dropped, tally.missing) if tally.read else "it has none"
    return BigGLMMError(f"No rows of {source.describe()} can be used: {reasons}. Check the data and the formula.")


def _settle_levels(raw_chunks: Stored, tally: Tally, request: ReadRequest, source: Source) -> tuple[Stored, Design]:
    """Put each label's levels in their final order, and return the design that has them.

    Instants that are levels become the clock times of one zone, in the design and in the chunks that are returned.
    """
    variables = request.variables
    roles = request.roles
    all_levels = [sorted_levels(values) for values in tally.levels]
    zones = dict(variables.conventions.zones)
    orders = dict(variables.conventions.orders)
    # Choose the zone of each label of instants, and keep the declared order of any text that the formula compares.
    for name, column in request.types.items():
        if column.zone and not column.shown and Column(name) in variables.labels:
            label = variables.labels.index(Column(name))
            level_zone = levels.zone_for(all_levels[label], column.zone, is_series=name in roles.times)
            zones[name] = column.zone, level_zone
            all_levels[label] = np.sort(local_times(all_levels[label], level_zone))
            raw_chunks, _ = raw_chunks.transform(encoding.in_zone, label, level_zone)
        if name in roles.ranked and column.kind == "text":
            declared = levels.declared_order(name, tally.orders)
            if declared:
                orders.setdefault(name, declared)

    # The levels follow the bands of cut(), or a declared order, and otherwise stay sorted.
    for label, node in enumerate(variables.labels):
        if is_cut(node):
            order = node.option("labels")
        else:
            order = orders.get(node.text) or levels.declared_order(node.text, tally.orders)
        all_levels[label] = levels.arrange(all_levels[label], order)
    conventions = replace(variables.conventions, zones=zones, orders=orders, options=source.value_options)
    return raw_chunks, Design(roles, replace(variables, conventions=conventions), all_levels, dict(request.states))


def _learn_response(
    selection: Selection, request: ReadRequest, executor: Executor, source: Source
) -> dict[Apply, LearnedTransform]:
    """Learn the transforms of a response such as scale(y), from a reading of their own in which it is a term."""
    formula = request.roles.formula
    # The first reading has the transformed response as a term, and what it transforms as the response.
    as_term = (Factor(formula.outcome.text, formula.outcome),)
    untransformed = stateless_parts(formula.outcome)[0]
    roles = replace(request.roles, formula=replace(formula, outcome=untransformed, fixed=(*formula.fixed, as_term)))
    variables = Variables.of(roles, request.variables.kinds, request.variables.conventions)
    first_request = replace(request, roles=roles, variables=variables, family=MEASURED)
    raw_chunks, design, _ = read(selection, first_request, executor, source)
    states = _learn_transforms(design, raw_chunks, stateful_in(formula.outcome))
    raw_chunks.release()
    return states


def _learn_transforms(design: Design, raw_chunks: Stored, nodes: list[Apply]) -> dict[Apply, LearnedTransform]:
    """Return the design's transforms, with those of these that it has not yet learned. Inner ones must come first."""
    states = dict(design.states)
    for node in nodes:
        if node not in states:
            reduce = partial(_reduce_over_cells, raw_chunks, node.arguments, design.variables.covariates, states)
            states[node] = transforms.learn(node, reduce, states)
    return states


def _reduce_over_cells(
    raw_chunks: Stored,
    nodes: tuple[Node, ...],
    covariates: tuple[Node, ...],
    states: States,
    f: Callable[[Floats, Floats], R],
    combine: Combine[R],
) -> R | None:
    """Combine f(x, count) over all the cells, where x holds the values of some expressions."""
    combine_chunks = partial(_combine_unless_none, combine)
    return raw_chunks.reduce(encoding.reduce_expressions, nodes, covariates, states, f, combine, combine=combine_chunks)


def _combine_unless_none(combine: Combine[R], a: R | None, b: R | None) -> R | None:
    """Combine the results of two chunks, where None is that of a chunk without rows."""
    if a is None:
        return b
    if b is None:
        return a
    return combine(a, b)


def _with_observed_combinations(design: Design, raw_chunks: Stored, executor: Executor) -> Design:
    """Return the design with the combinations of levels that occur, for each grouping of several columns."""
    for key in design.parts.keys:
        if key.observed:
            budget = bounds.LevelBudget.of(design.roles, design.variables, executor.memory_limit)
            name = ":".join(budget.labels[label] for label in key.labels)
            union = partial(budget.union, name)
            combinations = raw_chunks.reduce(encoding.combinations, executor.share(design), key, combine=union)
            design = replace(design, observed={**design.observed, key.labels: combinations})
    return design


def _merge_chunks(chunks: Stored, sums: ChunkSums, family: Family, executor: Executor) -> tuple[Stored, ChunkSums]:
    """Merge the cells that different chunks share. If they prove too many to merge, the chunks stay as they are."""
    segments = chunks.reduce(CellMerger.of, family).merged().segments
    if segments is None:
        return chunks, sums
    chunks.release()
    merged = Chunk(segments)
    return executor.keep(Chunk([segment]) for segment in segments), replace(sums, cells=merged.n, nbytes=merged.nbytes)


def _accounting(
    source: Source, tally: Tally, total: float, fitted: ChunkSums, groupings: group_sizes.Sizes
) -> Accounting:
    """Return the accounting. `total` is over all the rows used, and `fitted` leaves out those that are set aside."""
    description = source.describe()
    if source.where:
        description += f" where {source.where}"
    empty_codes = {key: np.flatnonzero(weights == 0) for key, (_, weights) in fitted.levels.items()}
    return {
        "source": description,
        "read": tally.read,
        "used": tally.rows,
        "dropped": dict(+tally.dropped),
        "missing": dict(tally.missing),
        "cells": fitted.cells,
        "sums": [total, fitted.weight],
        "means": [(name, column_sum / tally.counted) for name, column_sum in tally.columns.items()],
        "ranges": [(name, low, high) for name, (low, high) in tally.ranges.items()],
        "groupings": groupings,
        "empty": [(key, codes) for key, codes in empty_codes.items() if len(codes)],
    }
