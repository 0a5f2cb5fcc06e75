"""Reading a table of neighbours as plain columns, for `layouts` to make sense of."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.formula.evaluate import Text, is_numeral
from bigglmm.io.graphs.id_columns import Columns, Id
from bigglmm.io.graphs.layouts import links_across_columns, links_in_chosen_columns, links_in_table
from bigglmm.io.graphs.matrices import is_matrix
from bigglmm.io.graphs.neighbour_files import Links
from bigglmm.io.rows.files import discover
from bigglmm.io.rows.frames import library_of
from bigglmm.io.rows.header import squeeze
from bigglmm.io.rows.partitions import RowTable, require
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.text import MISSING
from bigglmm.io.rows.values import to_column
from bigglmm.values.labels import spell, spell_one

_MAX_COLUMNS = 24  # that are tried singly, at a reading each
_MAX_RAGGED_CELLS = 2_000_000  # of lines of unequal lengths, once they are padded
_LONGEST_RAGGED = 10**8  # characters


def _select(table: RowTable, names: Sequence[str], notes: list[Finding]) -> Columns:
    """Return some columns with every value spelled as an id, and add to the notes."""
    selection = table.select(names, dict.fromkeys(names, "label"))
    columns: Columns = {name: [] for name in names}
    for partition in selection.partitions:
        for place, arrays in partition.batches():
            for name, column in columns.items():
                values, missing, _ = to_column(arrays[name], selection.types[name], name, place)
                words = values.words()[values.codes].tolist() if isinstance(values, Text) else spell(values)
                if missing is None:
                    column += words
                else:
                    column += [None if is_missing else word for word, is_missing in zip(words, missing, strict=True)]
    notes += selection.notes
    return columns


def _column_of_lists(source: Source, name: str) -> list[Id] | None:
    """Return a column of lists as the text of a cell would have them, or None if it holds no lists."""
    frame = source.path
    if source.paths is not None:
        import pyarrow.parquet as pq

        cells = []
        parquet, _ = discover(source.paths, source.storage_options)
        for file in parquet:
            with file.opened() as handle:
                cells += pq.read_table(handle, columns=[name])[name].to_pylist()
    elif library_of(frame) in ("pandas", "polars", "arrow"):
        cells = frame[name].to_pylist() if isinstance(frame, pa.Table | pa.RecordBatch) else frame[name].to_list()
    else:
        return None
    if not any(hasattr(cell, "__len__") and not isinstance(cell, str | bytes | dict) for cell in cells):
        return None
    return ["\n".join(map(spell_one, cell)) + "\n" if hasattr(cell, "__len__") else None for cell in cells]


def _without_repeated_headers(columns: Columns) -> Columns:
    """Return the rows less those that repeat the header, as where several files were joined into one."""
    names = [name for name in columns if name]
    if len(names) < 2 or any(map(is_numeral, names)):
        return columns
    header = [name.casefold() for name in names]

    def is_header(i: int) -> bool:
        return [(columns[name][i] or "").strip('\ufeff"').casefold() for name in names] == header

    repeats = {i for i, word in enumerate(columns[names[1]]) if word and word.casefold() == header[1] and is_header(i)}
    return {name: [word for i, word in enumerate(column) if i not in repeats] for name, column in columns.items()}


def _read(source: Source, table: RowTable, wanted: Sequence[str] | None, notes: list[Finding]) -> Columns:
    """Return the wanted columns of a table, or else all that can be read."""
    if source.where is not None:
        raise BigGLMMError("where= does not apply to a graph. Filter the edge list first.")
    names = table.names(wanted or ())
    if wanted is not None:
        require(wanted, names, table.description)
    names = [name for name in wanted or names if names.count(name) == 1]
    try:
        return _without_repeated_headers(_select(table, names, notes))
    except BigGLMMError:
        columns: Columns = {}
    # Some column could not be read, so try them singly. Only the first two, or the wanted ones, must succeed.
    for j, name in enumerate(names[:_MAX_COLUMNS]):  # a further column may hold anything
        try:
            columns |= _select(table, [name], notes)
        except BigGLMMError:
            cells = _column_of_lists(source, name)
            if cells:
                columns[name] = cells
            elif j < 2 or wanted:
                raise
    return _without_repeated_headers(columns)


def _with_index_of_ids(frame: Any) -> Any:
    """Return a pandas frame with its index as a column, if it is a matrix or a list whose index holds the ids."""
    is_square = frame.shape[0] == frame.shape[1] > 2
    indexed = frame
    if is_square and sorted(map(spell_one, frame.index)) == sorted(map(spell_one, frame.columns)):
        indexed = frame.rename_axis(index="_", columns=None)
    named = [name for name in indexed.index.names if isinstance(name, str) and name not in frame.columns]
    return indexed.reset_index(named) if named and (is_square or frame.shape[1] == 1) else frame


def _with_notes(links: Links, notes: list[Finding]) -> Links:
    return replace(links, notes=[*dict.fromkeys(notes), *links.notes])


def from_frame(source: Source, wanted: Sequence[str] | None) -> Links:
    """Return the links of a table whose columns have names. wanted: the columns that the user chose."""
    if library_of(source.path) == "pandas" and wanted is None:
        source = replace(source, path=_with_index_of_ids(source.path))
    notes: list[Finding] = []
    table = source.open()
    if wanted is None:
        links = links_in_table(_read(source, table, None, notes), table.description)
    else:
        links = links_in_chosen_columns(_read(source, table, list(map(str, wanted)), notes), table.description)
    return _with_notes(links, notes)


def _from_ragged_lines(content: str, source: Source) -> Links | None:
    """Return the links of a text with an area and its neighbours on each line, with or without a header."""
    sep = source.sep or next((mark for mark in "\t;|, " if mark in content), None)
    if sep is None or len(content) >= _LONGEST_RAGGED:
        return None
    missing = MISSING if source.keep_default_na else ("",)
    try:
        lines = csv.reader(io.StringIO(squeeze(content) if sep == " " else content), delimiter=sep)
        rows = [[None if word in missing else word for word in map(str.strip, line)] for line in lines]
    except csv.Error:
        return None
    rows = [row for row in rows if any(row)]
    if len(rows) * max(map(len, rows), default=0) > max(_MAX_RAGGED_CELLS, 20 * len(content)):
        return None
    # Try the lines as they are, and then without the first, which may be a header.
    for body in (rows, rows[1:]):
        columns = {str(j): list(column) for j, column in enumerate(zip_longest(*body))}
        links = links_across_columns(columns, source.describe(), only_if_mutual=True) if len(columns) > 2 else None
        if links is not None:
            return links
    return None


def from_text(source: Source, wanted: Sequence[str] | None, content: str | None) -> Links:
    """Return the links of text files, which may lack a header. content: the text, if there is only one file."""
    if wanted is not None:
        names = list(map(str, wanted))
        are_positions = all(map(str.isdigit, names)) and not set(names) <= set(source.open().names(names))
        if are_positions:
            return links_in_chosen_columns(_read(source, source.open(headed=False), names, []), source.describe())
        return from_frame(source, wanted)
    links = None if content is None else _from_ragged_lines(content, source)
    if links is not None:
        return links
    notes: list[Finding] = []
    table = source.open()
    names = [name for name in table.names() if name]
    if len(names) > len(set(names)):  # which no header has, unless it is as `name, id, name, id`
        columns = _read(source, source.open(headed=False), None, notes)
        later = {word for column in columns.values() for word in column[1:]}
        if not any(is_numeral(name) or name in later for name in names):
            columns = {name: column[1:] for name, column in columns.items()}
    else:
        columns = _read(source, table, None, notes)
        if _lacks_a_header(columns):
            notes.clear()
            columns = _read(source, source.open(headed=False), None, notes)
    return _with_notes(links_in_table(columns, table.description), notes)


def _lacks_a_header(columns: Columns) -> bool:
    """Return whether the names of a file's first columns are rather ids, and so its first link."""
    first = [name for name in columns if name][:2]
    if not first or is_matrix(columns):  # which has ids for names
        return False
    return all(map(is_numeral, first)) or any(name in column for name in first for column in list(columns.values())[:4])
