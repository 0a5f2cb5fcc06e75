"""Reading a table of neighbours as plain columns, for `layouts` to make sense of."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest

import pyarrow as pa

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.formula.evaluate import Text, is_numeral
from bigglmm.io.graphs.layouts import Columns, Id, across, is_matrix, understand
from bigglmm.io.graphs.neighbour_files import Links
from bigglmm.io.rows import text
from bigglmm.io.rows.files import discover
from bigglmm.io.rows.frames import library_of
from bigglmm.io.rows.partitions import RowTable, require
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.values import to_column
from bigglmm.values.labels import spell, spell_one

_MOST_COLUMNS = 24  # that are tried singly, at a reading each
_JUDGED = 2_000_000  # cells of a table's further columns that may be lists


def _select(table: RowTable, names: Sequence[str], notes: list[Finding]) -> Columns:
    selection, found = table.select(names, dict.fromkeys(names, "label")), {name: list[Id]() for name in names}
    for place, arrays in (batch for partition in selection.partitions for batch in partition.batches()):
        for name, column in found.items():
            values, gaps, _ = to_column(arrays[name], selection.types[name], name, place)
            words = values.words()[values.codes].tolist() if isinstance(values, Text) else spell(values)
            column += words if gaps is None else [None if gap else w for w, gap in zip(words, gaps, strict=True)]
    notes += selection.notes
    return found


def _lists(source: Source, name: str) -> list[Id] | None:
    """A column of lists, as the text of a cell would have them."""
    if source.paths is not None:
        import pyarrow.parquet as pq

        cells = []
        for file in discover(source.paths, source.storage_options)[0]:
            with file.opened() as handle:
                cells += pq.read_table(handle, columns=[name])[name].to_pylist()
    elif library_of(frame := source.path) in ("pandas", "polars", "arrow"):
        cells = frame[name].to_pylist() if isinstance(frame, pa.Table | pa.RecordBatch) else frame[name].to_list()
    else:
        return None
    if not any(hasattr(cell, "__len__") and not isinstance(cell, str | bytes | dict) for cell in cells):
        return None
    return ["\n".join(map(spell_one, cell)) + "\n" if hasattr(cell, "__len__") else None for cell in cells]


def _without_repeated_headers(columns: Columns) -> Columns:
    """Returns the rows less those that repeat the header, as where several files were joined into one."""
    names = [name for name in columns if name]
    if len(names) < 2 or any(map(is_numeral, names)):
        return columns
    header = [name.casefold() for name in names]
    repeats = {
        i
        for i, word in enumerate(columns[names[1]])
        if word and word.casefold() == header[1]
        if [(columns[name][i] or "").strip('\ufeff"').casefold() for name in names] == header
    }
    return {name: [word for i, word in enumerate(column) if i not in repeats] for name, column in columns.items()}


def _read(source: Source, table: RowTable, wanted: Sequence[str] | None, notes: list[Finding]) -> Columns:
    if source.where is not None:
        raise BigGLMMError("where= does not apply to a graph. Filter the edge list first.")
    names = table.names(wanted or ())
    if wanted is not None:
        require(wanted, names, table.description)
    names = [name for name in wanted or names if names.count(name) == 1]
    try:
        return _without_repeated_headers(_select(table, names, notes))
    except BigGLMMError:
        found: Columns = {}
    for j, name in enumerate(names[:_MOST_COLUMNS]):  # a further column may hold anything
        try:
            found |= _select(table, [name], notes)
        except BigGLMMError:
            if cells := _lists(source, name):
                found[name] = cells
            elif j < 2 or wanted:
                raise
    return _without_repeated_headers(found)


def from_frame(source: Source, wanted: Sequence[str] | None) -> Links:
    if library_of(frame := source.path) == "pandas" and wanted is None:
        if frame.shape[0] == frame.shape[1] > 2 and sorted(map(spell_one, frame.index)) == sorted(
            map(spell_one, frame.columns)
        ):
            frame = frame.rename_axis(index="_", columns=None)
        named = [name for name in frame.index.names if isinstance(name, str) and name not in frame.columns]
        if named and (frame.shape[1] == 1 or frame.shape[0] == frame.shape[1] > 2):  # the index holds ids
            source = replace(source, path=frame.reset_index(named))
    notes, table = list[Finding](), source.open()
    links = understand(
        _read(source, table, wanted and list(map(str, wanted)), notes), table.description, wanted is not None
    )
    return replace(links, notes=[*dict.fromkeys(notes), *links.notes])


def _ragged(content: str, source: Source) -> Links | None:
    """An area and its neighbours on each line, with or without a header."""
    missing = text.MISSING if source.keep_default_na else ("",)
    with suppress(csv.Error):
        for sep in [source.sep] if source.sep else [own for own in "\t;|, " if own in content][:1]:
            lines = csv.reader(io.StringIO(text.squeeze(content) if sep == " " else content), delimiter=sep)
            rows = [row for line in lines if any(row := [None if (w := f.strip()) in missing else w for f in line])]
            if len(rows) * max(map(len, rows), default=0) > max(_JUDGED, 20 * len(content)):
                return None
            for own in (rows, rows[1:]):
                columns = {str(j): list(column) for j, column in enumerate(zip_longest(*own))}
                if len(columns) > 2 and (links := across(columns, source.describe(), certain=True)):
                    return links
    return None


def from_text(source: Source, wanted: Sequence[str] | None, content: str | None) -> Links:
    if wanted is not None:
        names = list(map(str, wanted))
        if all(map(str.isdigit, names)) and not set(names) <= set(source.open().names(names)):  # positions, from 0
            return understand(_read(source, source.open(headed=False), names, []), source.describe(), True)
        return from_frame(source, wanted)
    if content is not None and len(content) < 50 * _JUDGED and (links := _ragged(content, source)):
        return links
    notes, table = list[Finding](), source.open()
    names = table.names()
    filled = [name for name in names if name]
    if len(filled) > len(set(filled)):  # which no header has, unless it is as `name, id, name, id`
        columns = _read(source, source.open(headed=False), None, notes)
        later = {word for column in columns.values() for word in column[1:]}
        if not any(is_numeral(name) or name in later for name in filled):
            columns = {name: column[1:] for name, column in columns.items()}
    else:
        columns = _read(source, table, None, notes)
        if _lacks_a_header(columns):
            columns = _read(source, source.open(headed=False), None, notes := [])
    links = understand(columns, table.description, False)
    return replace(links, notes=[*dict.fromkeys(notes), *links.notes])


def _lacks_a_header(columns: Columns) -> bool:
    """Returns whether the names of a file's first columns are rather ids, and so its first link."""
    first = [name for name in columns if name][:2]
    if not first or is_matrix(columns):  # which has ids for names
        return False
    return all(map(is_numeral, first)) or any(name in column for name in first for column in list(columns.values())[:4])
