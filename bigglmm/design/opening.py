"""Opening a source's columns: for a new fit, or as an earlier fit read them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from bigglmm.design.design import Design
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import kind_of
from bigglmm.formula.expressions import parse_condition
from bigglmm.formula.nodes import Node, columns_of, stateful_in
from bigglmm.io.rows.partitions import RowTable, Selection, Uses, require
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import kinds_of


def open_columns(source: Source, columns: list[str], uses: Uses) -> tuple[Selection, Node | None]:
    """Returns a model's columns, with those that the source's condition needs, and that condition."""
    return _open(source, source.open(), columns, {name: uses.get(name, "number") for name in columns})


def _open(source: Source, table: RowTable, columns: list[str], uses: Uses) -> tuple[Selection, Node | None]:
    where = None if source.where is None else parse_condition(source.where)
    columns = list(dict.fromkeys(columns + columns_of(where)))
    require(columns, table.names(columns), table.description)
    selection = table.select(columns, {name: use for name, use in uses.items() if name not in columns_of(where)})
    if where is not None and (stateful_in(where) or kind_of(where, kinds_of(selection.types)) != "bool"):
        raise BigGLMMError(f"where must be true or false for each row, as day >= 365, not {source.where!r}.")
    return selection, where


def with_fitted_options(design: Design, source: Source) -> tuple[Source, RowTable]:
    """Other rows, with the fit's `dtype` and `na_values` if they have none of their own; and their table."""
    table, given = source.open(), dict(design.variables.conventions.options)
    if not given or any(source.column_options):
        return source, table
    named = [
        name for option in ("dtype", "na_values") if isinstance(given.get(option), Mapping) for name in given[option]
    ]
    names = table.names([*design.roles.columns, *named])
    for option in (name for name in ("dtype", "na_values") if isinstance(given.get(name), Mapping)):
        given[option] = {column: own for column, own in given[option].items() if column in names}
    own = {
        name: value
        for name, value in given.items()
        if name not in ("decimal", "dayfirst") or (given.get("dtype") and getattr(source, name) is None)
    }
    return (source := replace(source, **own)), source.open()


def open_as_fitted(
    design: Design, source: Source, columns: list[str], table: RowTable | None = None
) -> tuple[Selection, Node | None]:
    """The same, for rows that a fit's design is to be applied to."""
    kinds, uses = design.variables.kinds, design.roles.uses
    uses = {
        name: "text" if kind == "text" else uses.get(name, "number") for name, kind in kinds.items() if kind != "date"
    }
    source, table = with_fitted_options(design, source) if table is None else (source, table)
    selection, where = _open(source, table, columns, uses)
    return replace(selection, types=design.variables.as_fitted(selection.types, design.roles)), where
