"""From a source to a design and its chunks, reading the rows once."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypedDict

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design import bounds, encoding, levels, merging, transforms
from bigglmm.design import group_sizes as groupings
from bigglmm.design import sorting as grouping
from bigglmm.design.chunk import Chunk
from bigglmm.design.design import Design
from bigglmm.design.reading import ReadRequest, collapsing_pays, read_partition
from bigglmm.design.remarks import column_notes
from bigglmm.design.reservoir import Reservoir, room_for
from bigglmm.design.tally import Tally, in_order
from bigglmm.design.variables import Conventions, Roles, Variables
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families import MEASURED
from bigglmm.families.base import Family
from bigglmm.findings import Finding, first_few
from bigglmm.findings.columns import (
    DoubtfulResponse,
    DroppedRows,
    FilterTellsTwinsApart,
    InfiniteLevels,
    SuccessLabel,
    why_dropped,
)
from bigglmm.formula.nodes import Apply, Column, Node, stateful_in, stateless_parts
from bigglmm.formula.terms import Factor
from bigglmm.io.rows.partitions import Selection
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import kinds_of
from bigglmm.io.rows.values import local_times
from bigglmm.runtime import Executor, Stored
from bigglmm.runtime.executor import Combine, R
from bigglmm.values.labels import spell


class Accounting(TypedDict, total=False):
    """What became of the rows. sums: their total and weight. empty: by key, the codes that no row has.

    means: of the columns of numbers or dates that the terms use.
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
    groupings: groupings.Sizes


@dataclass(frozen=True)
class Dataset:
    """nobs counts frequency weights. informative: the same, without the rows whose level is infinite.

    zeros: the responses that are 0. Without a reservoir, a fit gathers nothing for its checks.
    """

    design: Design
    chunks: Stored
    sums: encoding.ChunkSums
    nobs: float
    informative: float
    constants: Floats
    accounting: Accounting
    notes: list[Finding]
    zeros: float = 0.0
    reservoir: Reservoir = field(default_factory=Reservoir)

    @property
    def means(self) -> Floats:
        return self.sums.values[1]

    @property
    def sds(self) -> Floats:
        return np.sqrt(self.sums.values[2] / self.sums.values[0])


def read(
    selection: Selection, request: ReadRequest, executor: Executor, source: Source
) -> tuple[Stored, Design, Tally]:
    """The rows in their partitions' own codes, and the design so far as levels settle it."""
    bounds.check_formula(request.roles, executor.memory_limit)
    if learning := stateful_in(request.roles.formula.outcome):
        request = replace(request, states=_learn_response(learning, selection, request, executor, source))
    if request.collapse is None and (n := len(selection.partitions)) >= 8:
        trial = [selection.partitions[j] for j in (0, n // 2)]
        request = request if any(executor.map(collapsing_pays, trial, request)) else replace(request, collapse=False)
    budget = bounds.Budget.of(request.roles, request.variables, executor.memory_limit)
    request = replace(request, room=room_for(len(request.types), len(selection.partitions)), budget=budget)
    raws, tally = executor.load(read_partition, selection.partitions, request, combine=budget.add, label="Reading")
    if tally is None or not tally.cells:
        reasons = why_dropped(+tally.dropped, tally.missing) if tally and tally.read else "it has none"
        raise BigGLMMError(
            (tally and tally.problems and tally.problems[0])
            or f"No rows of {source.describe()} can be used: {reasons}. Check the data and the formula."
        )
    variables, found = request.variables, list(map(in_order, budget.checked(tally).levels))
    zones, orders = dict(variables.conventions.zones), dict(variables.conventions.orders)
    for name, own in request.types.items():
        if own.zone and not own.shown and Column(name) in variables.labels:
            j = variables.labels.index(Column(name))
            zones[name] = own.zone, levels.zone_for(found[j], own.zone, name in request.roles.times)
            found[j] = np.sort(local_times(found[j], zones[name][1]))
            raws = raws.transform(encoding.in_zone, j, zones[name][1])[0]
        if name in request.roles.ranked and own.kind == "text" and (order := levels.order_of(name, tally.orders)):
            orders.setdefault(name, order)
    arranged = [
        levels.arrange(own, orders.get(node.text) or levels.order_of(node.text, tally.orders))
        for node, own in zip(variables.labels, found, strict=True)
    ]
    variables = replace(
        variables, conventions=replace(variables.conventions, zones=zones, orders=orders, options=source.value_options)
    )
    return raws, Design(request.roles, variables, arranged, dict(request.states)), tally


def _learn_response(
    nodes: list[Apply], selection: Selection, request: ReadRequest, executor: Executor, source: Source
) -> dict[Apply, transforms.LearnedTransform]:
    """The states of a response such as scale(y), from a reading of their own in which it is a term."""
    formula = request.roles.formula
    own = Factor(formula.outcome.text, formula.outcome)
    plain = next(iter(stateless_parts(formula.outcome)))
    roles = replace(request.roles, formula=replace(formula, outcome=plain, fixed=(*formula.fixed, (own,))))
    variables = Variables.of(roles, request.variables.kinds, request.variables.conventions)
    raws, design, _ = read(
        selection, replace(request, roles=roles, variables=variables, family=MEASURED), executor, source
    )
    states = _learn(design, raws, nodes)
    raws.release()
    return states


def scan(selection: Selection, request: ReadRequest, executor: Executor, source: Source) -> Dataset:
    return complete(*read(selection, request, executor, source), selection, request, executor, source)


def complete(
    raws: Stored,
    design: Design,
    tally: Tally,
    selection: Selection,
    request: ReadRequest,
    executor: Executor,
    source: Source,
) -> Dataset:
    check_levels(design, raws)
    design = replace(design, states=_learn(design, raws, design.roles.stateful))
    bounds.check_columns(design, executor.memory_limit)
    for key in design.parts.keys:
        if key.observed:
            budget = bounds.Budget.of(design.roles, design.variables, executor.memory_limit)
            combine = partial(budget.union, ":".join(budget.labels[label] for label in key.labels))
            found = raws.reduce(encoding.combinations, executor.share(design), key, combine=combine)
            design = replace(design, observed={**design.observed, key.labels: found})
    shared = executor.share(design)
    sizes = groupings.sizes_of(design, raws, shared)
    chunks, sums = raws.transform(encoding.encode, shared, combine=operator.add, label="Encoding")
    if len(chunks) > 1 and request.collapse is not False and (request.collapse or sums.cells < 0.7 * tally.rows):
        merged = chunks.reduce(merging.pile, request.family).merged().segments
        if merged is not None:
            chunks.release()
            chunks = executor.keep(Chunk([segment]) for segment in merged)
            sums = replace(sums, cells=Chunk(merged).n, nbytes=Chunk(merged).nbytes)
    notes, total = (
        [*selection.notes, *_notes(tally, design), *column_notes(design, request.types, tally.packed)],
        sums.total,
    )
    design, chunks, sums, aside = _set_aside(design, chunks, sums, request.family, notes)
    accounting: Accounting = {
        "source": source.describe() + (f" where {source.where}" if source.where else ""),
        "read": tally.read,
        "used": tally.rows,
        "dropped": dict(+tally.dropped),
        "missing": dict(tally.missing),
        "cells": sums.cells,
        "sums": [total, sums.weight],
        "means": [(name, column_sum / tally.counted) for name, column_sum in tally.columns.items()],
        "groupings": sizes,
        "empty": [(key, codes) for key, pair in sums.levels.items() if len(codes := np.flatnonzero(pair[1] == 0))],
    }
    chunks = grouping.sort_by_largest_key(chunks, design, sums.cells)
    counts = tally.nobs, tally.nobs - aside, np.asarray(tally.constants)
    return Dataset(design, chunks, sums, *counts, accounting, notes, tally.zeros, tally.reservoir)


def request_for(
    roles: Roles,
    selection: Selection,
    family: Family,
    where: Node | None,
    missing: str,
    collapse: bool | None,
) -> ReadRequest:
    variables = Variables.of(roles, kinds_of(selection.types), Conventions.of(selection.types))
    return ReadRequest(roles, variables, selection.types, family, where, missing, collapse)


def check_levels(design: Design, raws: Stored) -> None:
    for factor in design.roles.factors:
        if not factor.categorical and factor.node in design.variables.labels:
            label = design.label(factor.node)
            if levels.looks_numeric(design.levels[label]):
                rows = raws.reduce(encoding.level_rows, design, label)
                levels.refuse_stray_words(design.levels[label], rows, factor.name)


def _skip_none(combine: Combine[R], a: R | None, b: R | None) -> R | None:
    return b if a is None else a if b is None else combine(a, b)


def _learn(design: Design, raws: Stored, nodes: list[Apply]) -> dict[Apply, transforms.LearnedTransform]:
    states = dict(design.states)
    for node in (node for node in nodes if node not in states):

        def reduce(
            f: Callable[[Floats, Floats], R], combine: Combine[R], own: tuple[Node, ...] = node.arguments
        ) -> R | None:
            arguments = own, design.variables.covariates, states, f, combine
            return raws.reduce(encoding.over_argument, *arguments, combine=partial(_skip_none, combine))

        states[node] = transforms.learn(node, reduce, states)
    return states


def _notes(tally: Tally, design: Design) -> list[Finding]:
    notes: list[Finding] = []
    if tally.read > tally.rows:
        notes.append(DroppedRows(tally.read, tally.rows, dict(+tally.dropped), dict(tally.missing)))
    for doubt, rows in tally.doubts.items():
        if rows > tally.rows / 2:  # a few small batches may look so by chance
            notes.append(DoubtfulResponse(design.roles.formula.response, doubt))
    for pair in sorted(tally.passed_over)[:3]:
        notes.append(FilterTellsTwinsApart(pair))
    if tally.successes:
        notes.append(SuccessLabel(design.roles.formula.response, first_few(sorted(tally.successes))))
    return notes


def _add_pairs(
    a: tuple[encoding.ChunkSums, float], b: tuple[encoding.ChunkSums, float]
) -> tuple[encoding.ChunkSums, float]:
    return a[0] + b[0], a[1] + b[1]


def _set_aside(
    design: Design, chunks: Stored, sums: encoding.ChunkSums, family: Family, notes: list[Finding]
) -> tuple[Design, Stored, encoding.ChunkSums, float]:
    """Takes out the levels whose estimates are infinite, again and again since each may expose others."""
    aside, parts = 0.0, design.parts
    while True:
        nothing = not sums.cells or (family.zero_part and not sums.total)
        if nothing or family.response.infinite_side(np.array([sums.total]), np.array([sums.weight]))[0]:
            cause = "never varies" if not aside else f"is wholly determined by {examples(parts.saturated.values())}"
            raise BigGLMMError(
                f"The response {design.roles.formula.response!r} {cause}: "
                f"{'it has no events, or only successes' if not aside else 'that is complete separation'}, so "
                "no estimate is finite. Check the response, or remove the term."
            )
        signs = {key: family.response.infinite_side(*pair).astype(np.int8) for key, pair in sums.levels.items()}
        if not (signs := {key: sign for key, sign in signs.items() if sign.any()}):
            return design, chunks, sums, aside
        simplest = min(len(parts.keys[key].labels) for key in signs)
        signs = {key: sign for key, sign in signs.items() if len(parts.keys[key].labels) == simplest}
        infinite = dict(design.infinite)
        for key, sign in signs.items():
            infinite[parts.keys[key].labels] = infinite.get(parts.keys[key].labels, 0) + sign
            for value in (-1, 1):
                if len(codes := np.flatnonzero(sign == value)):
                    names = map(":".join, zip(*map(spell, design.key_levels(key, codes[:6])), strict=True))
                    notes.append(InfiniteLevels(parts.saturated[key], value, len(codes), first_few(names)))
        chunks, (sums, rows) = chunks.transform(encoding.set_aside, design, signs, combine=_add_pairs)
        design, aside = replace(design, infinite=infinite), aside + rows
