"""A table whose columns have the types and the missing values that the user named."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from bigglmm.io.rows.partitions import RowTable, Selection, Uses, require
from bigglmm.io.rows.read_options import Wishes
from bigglmm.io.rows.types import NUMBERS, Cast, Type


class WishedTable:
    def __init__(self, table: RowTable, wishes: Wishes, decimal: str | None, dayfirst: bool | None) -> None:
        self._table, self._wishes, self._text, self.description = table, wishes, (decimal, dayfirst), table.description

    def names(self, wanted: Collection[str] = ()) -> list[str]:
        return self._table.names(wanted)

    def select(self, columns: Sequence[str], uses: Uses | None = None) -> Selection:
        wanted = list(dict.fromkeys([*columns, *self._wishes.dtypes, *self._wishes.missing]))
        require(wanted, self.names(wanted), self.description)
        selection = self._table.select(columns, uses)
        types = {name: self._type(name, own) for name, own in selection.types.items()}
        return replace(selection, types=types)

    def _type(self, name: str, own: Type) -> Type:
        own, wish = own._replace(missing=self._wishes.missing_in(name)), self._wishes.dtypes.get(name)
        if wish is None or wish == "category":
            return own._replace(category=own.category or (wish is not None and own.kind not in ("text", "bool")))
        kind = {"text": "text", "number": "float"}.get(wish, "date")
        if kind == own.kind or (kind == "float" and own.kind in NUMBERS):
            return own._replace(category=False, kind="integer" if own.kind == "bool" else own.kind)
        return Type(kind, missing=own.missing, cast=Cast(wish, *self._text))
