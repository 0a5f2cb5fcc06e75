"""A table whose columns have the types and the missing values that the user named."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from bigglmm.io.rows.partitions import RowTable, Selection, Uses, require
from bigglmm.io.rows.read_options import ColumnOptions
from bigglmm.io.rows.types import NUMBERS, Cast, Type


class RetypedTable:
    """Changes only the types of a table's selections. `values.to_column` converts each batch to them."""

    def __init__(self, table: RowTable, options: ColumnOptions, decimal: str | None, dayfirst: bool | None) -> None:
        self.description = table.description
        self._table = table
        self._options = options
        self._decimal = decimal
        self._dayfirst = dayfirst

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        return self._table.names(wanted)

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        mentioned = list(dict.fromkeys([*columns, *self._options.dtypes, *self._options.missing]))
        require(mentioned, self.names(mentioned), self.description)
        selection = self._table.select(columns, uses)
        types = {name: self._retyped(name, stored) for name, stored in selection.types.items()}
        return replace(selection, types=types)

    def _retyped(self, name: str, stored: Type) -> Type:
        """Return the type as which a column is read, given the type that it has in the source."""
        stored = stored._replace(missing=self._options.missing_in(name))
        dtype = self._options.dtypes.get(name)
        if dtype is None:
            return stored
        if dtype == "category":
            return stored._replace(category=stored.category or stored.kind not in ("text", "bool"))
        kind = {"text": "text", "number": "float"}.get(dtype, "date")
        if kind == stored.kind or (kind == "float" and stored.kind in NUMBERS):
            return stored._replace(category=False, kind="integer" if stored.kind == "bool" else stored.kind)
        return Type(kind, missing=stored.missing, cast=Cast(dtype, self._decimal, self._dayfirst))
