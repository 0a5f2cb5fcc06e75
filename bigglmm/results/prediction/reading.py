"""Reading rows for a fit that is already made, with its columns' types and conventions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from bigglmm.design import response
from bigglmm.design.opening import open_as_fitted, with_fitted_options
from bigglmm.errors import BigGLMMError
from bigglmm.families.response import Observed
from bigglmm.findings.files import TotalsSetAside
from bigglmm.formula.evaluate import kind_of
from bigglmm.formula.nodes import Node, columns_of
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition, Selection
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types, kinds_of
from bigglmm.system.model import Model
from bigglmm.system.solution import Solution


def open_rows(
    solution: Solution, source: Source, needed: Sequence[str], keep: Sequence[str] = ()
) -> tuple[Selection, Node | None]:
    """Return the partitions of a source with the columns `needed` and `keep`, and the condition that filters them.

    A needed column of a kind that the formula cannot use is refused.
    """
    design = solution.model.design
    # New rows often add up by design, as scenarios do, and have no response to show that they are ordinary.
    had_totals = any(note.is_a(TotalsSetAside) for note in solution.notes)
    source, table = with_fitted_options(design, source, needs_names=not had_totals)
    columns = list(dict.fromkeys([*needed, *keep])) or table.names()[:1]  # some column must count the rows
    selection, where = open_as_fitted(design, source, columns, table)

    kinds = kinds_of(selection.types)
    for node in (*design.variables.labels, *design.variables.covariates):
        if set(columns_of(node)) <= kinds.keys():
            kind_of(node, kinds)  # refuses an expression that does not suit its columns
    for name in set(columns_of(*design.variables.covariates)) & set(needed):
        fitted_kind = design.variables.kinds[name]
        if (kinds[name] == "date") != (fitted_kind == "date"):
            raise BigGLMMError(
                f"Column {name!r} was fitted as {fitted_kind}, but is {kinds[name]} here. "
                "Convert it, or give Source(dtype=)."
            )
    return selection, where


def complete_rows(partition: Partition, types: Types, where: Node | None, columns: Sequence[str]) -> Iterator[Batch]:
    """Yield, in batches that are not empty, the rows that meet the condition and have all of these columns."""
    for place, arrays in partition.batches():
        batch = Batch.of(place, arrays, types)
        if where is not None:
            batch = batch.take(batch.meets(where))
        batch = batch.take(batch.complete(columns))
        if batch.n:
            yield batch


def observe(batch: Batch, model: Model) -> tuple[Batch, Observed]:
    """Return those of some complete rows that a fit would use, and their responses."""
    design = model.design
    return response.observe(batch, design.roles, model.family, Counter(), set(), design.states)


def used_rows(partition: Partition, types: Types, where: Node | None, model: Model) -> Iterator[tuple[Batch, Observed]]:
    """Yield, in batches that are not empty, the rows that a fit would use, and their responses."""
    for rows in complete_rows(partition, types, where, model.design.roles.columns):
        batch, observed = observe(rows, model)
        if batch.n:
            yield batch, observed
