"""A table of totals as a file."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa

from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import store
from bigglmm.results.prediction import writing

if TYPE_CHECKING:
    import pandas as pd


def with_levels_as_columns(totals: pd.DataFrame) -> pd.DataFrame:
    """Return the totals with their levels in the first columns, and with names such as `draw_0` for any draws."""
    named = totals.rename(columns=lambda name: name if isinstance(name, str) else f"draw_{name}")
    if totals.index.names == [None]:
        named = named.rename_axis("rows")
    clashing = set(named.index.names) & set(named.columns)
    if clashing:
        raise BigGLMMError(f"by names {examples(clashing)}, which the output also has. Rename that column first.")
    return named.reset_index()


def write_totals(totals: pd.DataFrame, out: store.Location, options: store.Options) -> None:
    """Write the totals as predictions are written: to a folder, or to a file of the kind that its name says."""
    table = pa.Table.from_pandas(with_levels_as_columns(totals), preserve_index=False).replace_schema_metadata()
    levels = table.column_names[: totals.index.nlevels]
    for j, name in enumerate(levels):  # as words are in predictions, where a CSV file guards them from spreadsheets
        if pa.types.is_string(table[name].type) or pa.types.is_large_string(table[name].type):
            table = table.set_column(j, name, table[name].cast(pa.string()).dictionary_encode())
    empty = table.slice(0, 0)

    def write_part(folder: str) -> list[None]:
        writing.save_parquet(iter([table]), empty, levels, store.join(folder, writing.part_name(0)), options)
        return []

    writing.write(store.absolute(out), 1, write_part, empty, levels, options)
