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
    """Return a model's columns, with those that the source's condition needs, and that condition."""
    all_uses = {name: uses.get(name, "number") for name in columns}
    return _select(source, source.open(), columns, all_uses)


def open_as_fitted(
    design: Design, source: Source, columns: list[str], table: RowTable | None = None
) -> tuple[Selection, Node | None]:
    """Return some columns of new rows, typed as a fit's design read them, and the source's condition or None.

    If `table` is given, it and the source must come from `with_fitted_options`.
    """
    fitted_uses = design.roles.uses
    uses: Uses = {
        name: "text" if kind == "text" else fitted_uses.get(name, "number")
        for name, kind in design.variables.kinds.items()
        if kind != "date"
    }
    if table is None:
        source, table = with_fitted_options(design, source)
    selection, where = _select(source, table, columns, uses)
    types = design.variables.as_fitted(selection.types, design.roles)
    return replace(selection, types=types), where


def with_fitted_options(design: Design, source: Source, *, needs_names: bool = False) -> tuple[Source, RowTable]:
    """Return a source with the fit's `dtype` and `na_values`, if it has none of its own, and its opened table.

    needs_names: see `Source.open`.
    """
    table = source.open(needs_names=needs_names)
    options = dict(design.variables.conventions.options)
    if not options or any(source.column_options):
        return source, table

    # An option that names a column which these rows lack would be refused.
    by_column = [option for option in ("dtype", "na_values") if isinstance(options.get(option), Mapping)]
    named = [column for option in by_column for column in options[option]]
    present = table.names([*design.roles.columns, *named])
    for option in by_column:
        options[option] = {column: value for column, value in options[option].items() if column in present}

    # These two describe a file, so they carry over only to serve `dtype`, and only if the source leaves them open.
    for option in ("decimal", "dayfirst"):
        if not options.get("dtype") or getattr(source, option) is not None:
            options.pop(option, None)
    source = replace(source, **options)
    return source, source.open(needs_names=needs_names)


def _select(source: Source, table: RowTable, columns: list[str], uses: Uses) -> tuple[Selection, Node | None]:
    """Select some columns and those of the source's condition, whose types do not depend on the model's use."""
    where = None if source.where is None else parse_condition(source.where)
    tested = columns_of(where)
    columns = list(dict.fromkeys(columns + tested))
    require(columns, table.names(columns), table.description)
    selection = table.select(columns, {name: use for name, use in uses.items() if name not in tested})
    if where is not None and (stateful_in(where) or kind_of(where, kinds_of(selection.types)) != "bool"):
        raise BigGLMMError(f"where must be true or false for each row, as day >= 365, not {source.where!r}.")
    return selection, where
