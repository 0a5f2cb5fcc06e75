"""A table of results as a file of its own, which is written and protected as predictions are."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa

from bigglmm.io.files import store
from bigglmm.results.prediction import writing
from bigglmm.results.tables.csv_files import as_csv

if TYPE_CHECKING:
    import pandas as pd


def _as_arrow(frame: pd.DataFrame) -> pa.Table:
    """Return a frame with its index as its first columns. Text is coded, which is how a CSV file knows to guard it."""
    labels = [frame.index.get_level_values(j) for j in range(frame.index.nlevels)]
    arrays = [pa.array(values.to_numpy()) for values in (*labels, *(frame[name] for name in frame.columns))]
    arrays = [array.dictionary_encode() if pa.types.is_string(array.type) else array for array in arrays]
    # A column of the rows may have the name of one of the table's.
    names = [f"{name}_level" if name in frame.columns else name or "level" for name in frame.index.names]
    return pa.table(arrays, [*names, *frame.columns])


def as_csv_text(frame: pd.DataFrame) -> str:
    """Return a frame with its index as the lines of a CSV file."""
    return as_csv(_as_arrow(frame).to_pydict()).decode().replace("\r\n", "\n")


def write_frame(frame: pd.DataFrame, out: store.Location, options: store.Options) -> None:
    """Write a frame with its index, in the format that the ending of `out` chooses."""
    table = _as_arrow(frame)
    empty = table.slice(0, 0)

    def write_part(folder: str) -> None:
        writing.save_parquet(iter([table]), empty, (), store.join(folder, writing.part_name(0)), options)

    writing.write(store.absolute(out), 1, write_part, empty, (), options)
