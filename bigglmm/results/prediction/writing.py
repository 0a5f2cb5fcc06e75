"""Writing tables of predictions: as a folder of Parquet files, as one Parquet file, or as one CSV file."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import IO, TypeVar

import pyarrow as pa

from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import outputs, ownership, store
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.walking import bare_path
from bigglmm.runtime.secrets import redact

R = TypeVar("R")

_MARK = "_bigglmm"  # a file that marks a folder as ours; it is empty, as readers of a folder skip only such files
_MARK_IN_FILE = "bigglmm"  # a key of a Parquet file's metadata
_PARTS = f"part-{'[0-9]' * 6}.parquet"
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_OTHER_FORMATS = re.compile(r"\.(txt|xlsx?|ods|jsonl?|feather|arrow|orc|dta|sav|rds|pkl|html|gz|bz2|xz|zst|zip)$", re.I)


@contextmanager
def _opened(path: str, mode: str, options: store.Options) -> Iterator[IO[bytes]]:
    """Open a file, and turn a failure to open, read or write it into a refusal that names it."""
    verb = "write" if mode == "wb" else "read"
    try:
        with ExitStack() as stack:
            with store.refusing(verb, path, options):
                place, name = store.locate(path, options)
                file = stack.enter_context(place.opened(name, mode))
            yield file
    except OSError as error:
        raise store.explained(verb, path, options, error, "Check the place and its space.") from None


def part_name(number: int) -> str:
    """Return the name of the file that holds a partition's predictions."""
    return f"part-{number:06}.parquet"


def save_parquet(
    tables: Iterator[pa.Table], empty: pa.Table, keep: Sequence[str], path: str, options: store.Options
) -> None:
    """Write the tables, or `empty` if there are none, to one file that is marked as ours."""
    import pyarrow.parquet as pq

    first = next(tables, empty)
    with (
        _opened(path, "wb", options) as file,
        pq.ParquetWriter(file, first.schema, use_dictionary=list(keep), write_statistics=list(keep)) as writer,
    ):
        writer.add_key_value_metadata({_MARK_IN_FILE: "predictions"})
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _for_csv(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the column with NaN as an empty cell, and with a `'` before text that a spreadsheet would run."""
    import pyarrow.compute as pc

    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), None, column)
    if not pa.types.is_dictionary(column.type):
        return column
    text = column.cast(pa.string())
    guarded = pc.replace_substring_regex(text, r"^( *[-=+@\t\r])", r"'\1")
    is_signed_number = pc.match_substring_regex(text, r"^[-+][0-9]*\.?[0-9]+$")
    return pc.if_else(is_signed_number, text, guarded)


def _save_csv(tables: Iterator[pa.Table], empty: pa.Table, separator: str, path: str, options: store.Options) -> None:
    """Write the header of `empty`, and then the tables."""
    from pyarrow import csv

    with _opened(path, "wb", options) as file:
        for number, table in enumerate(chain([empty], tables)):
            guarded = pa.table(list(map(_for_csv, table.columns)), table.column_names)
            csv.write_csv(guarded, file, csv.WriteOptions(include_header=number == 0, delimiter=separator))


def _read_parts(folder: str, names: list[str], options: store.Options) -> Iterator[pa.Table]:
    """Yield the tables of each file, and then remove it."""
    import pyarrow.parquet as pq

    for name in names:
        with _opened(store.join(folder, name), "rb", options) as file:
            parquet = pq.ParquetFile(file, pre_buffer=False)
            for group in range(parquet.num_row_groups):
                yield parquet.read_row_group(group).replace_schema_metadata()
        store.remove(store.join(folder, name), options)


def _digest(path: str, options: store.Options) -> bytes:
    digest = hashlib.sha256()
    with _opened(path, "rb", options) as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest().encode()


def _receipt(path: str) -> str:
    """Return the hidden file that holds the digest of a CSV file of ours, which has no place for a mark."""
    target = ownership.through_links(path)
    return store.join(store.parent(target), f".{os.path.basename(bare_path(target))}.bigglmm")


def _check_csv_file(path: str, options: store.Options) -> list[bytes]:
    """Refuse a place that is neither free nor has a CSV file that we wrote. Return the digest of any file there."""
    head = ownership.head_of(path, options)
    digests = []
    if head != b"":
        # The file is ours if its digest is among those in its receipt.
        written = (store.read_if_present(_receipt(path), options) or b"").split() if head else []
        digests = [_digest(path, options)] if written else []
        if set(digests).isdisjoint(written):
            raise ownership.refusal(path, options)
    ownership.check_link(path)
    return digests


def _has_our_mark(path: str, options: store.Options) -> bool:
    import pyarrow.parquet as pq

    with suppress(pa.ArrowException), _opened(path, "rb", options) as file:
        return _MARK_IN_FILE.encode() in (pq.ParquetFile(file).metadata.metadata or {})
    return False


def _check_parquet_file(path: str, options: store.Options) -> None:
    """Refuse a place that is neither free nor has a Parquet file that we wrote."""
    head = ownership.head_of(path, options)
    is_free = head == b""
    if not is_free and not (head and _has_our_mark(path, options)):
        raise ownership.refusal(path, options)
    ownership.check_link(path)


def is_single_file(out: store.Location) -> bool:
    """Tell whether a name asks for one file, and not for a folder."""
    return os.fspath(out).lower().endswith((".parquet", *_SEPARATORS))


def check_file(path: str, options: store.Options) -> None:
    """Refuse the place of a single file, unless it is free or has one that we wrote."""
    if path.lower().endswith(tuple(_SEPARATORS)):
        _check_csv_file(path, options)
    else:
        _check_parquet_file(path, options)


def is_our_file(path: str, options: store.Options) -> bool:
    """Tell whether a path has a single file that we wrote, and that nobody has changed."""
    if not is_single_file(path) or not ownership.head_of(path, options):
        return False
    try:
        check_file(path, options)
    except BigGLMMError:
        return False
    return True


def remove_file(path: str, options: store.Options) -> None:
    """Remove a single file if it is ours."""
    if is_our_file(path, options):
        receipt = _receipt(path)
        store.remove(ownership.through_links(path), options)
        store.remove(receipt, options)


def check_apart(out: store.Location, sources: Iterable[Source | None]) -> None:
    """Refuse predictions that would be among the rows of any of these sources."""
    for source in filter(None, sources):
        source.refuse_within(out, [] if is_single_file(out) else [part_name(0)])


def check_folder(folder: str, options: store.Options) -> None:
    """Refuse a place that is neither free, nor an empty folder, nor a folder of our predictions."""
    if not ownership.is_folder(folder, options):
        if store.exists(ownership.through_links(folder), options):
            raise ownership.refusal(folder, options)
        return
    names = [name for name in store.list_folder(folder, options) if not name.startswith(("_staging", "."))]
    if names and not {_MARK, outputs.RECORD} & set(names):
        raise BigGLMMError(f"{redact(folder, options)} already holds {examples(names, 3)}. Give a new or empty folder.")


def clear(folder: str, options: store.Options) -> None:
    """Remove our predictions from a folder, if it has any, so that no reader finds only some of them."""
    if _MARK in store.list_folder(folder, options):
        with outputs.staging(folder, options, beside=True) as stage:
            store.write_bytes(store.join(stage.path, _MARK), b"", options)
            stage.commit([_MARK], [_PARTS])


def write(
    out: str,
    n_parts: int,
    write_parts: Callable[[str], R],
    empty: pa.Table,
    keep: Sequence[str],
    options: store.Options,
) -> R:
    """Have `write_parts` put `n_parts` Parquet files in a stage, make the output of them, and return what it returned.

    The ending of `out` chooses the format. `empty` is a table with the output's columns, of which `keep` names those
    that are the input's.
    """
    ending = os.path.splitext(out)[1].lower()
    is_folder = ownership.is_folder(out, options)
    if _OTHER_FORMATS.search(out) and not is_folder:
        raise BigGLMMError(
            f"Predictions cannot be written as {ending}. Give out a name that ends in .parquet, .csv or .tsv, or the "
            "name of a folder."
        )
    parts = [part_name(number) for number in range(n_parts)]
    with outputs.staging(out, options, beside=True) as stage:
        whole = store.join(stage.path, "_whole")

        def stage_parts() -> R:
            result = write_parts(stage.path)
            stage.check(parts)
            return result

        if ending in _SEPARATORS:
            earlier_digests = _check_csv_file(out, options)
            result = stage_parts()
            _save_csv(_read_parts(stage.path, parts, options), empty, _SEPARATORS[ending], whole, options)
            # The earlier digest stays, since a kill may come before the file is moved.
            store.write_bytes(_receipt(out), b"\n".join([*earlier_digests, _digest(whole, options)]), options)
            store.move(whole, ownership.through_links(out), options)
        elif ending == ".parquet" and not is_folder:
            _check_parquet_file(out, options)
            result = stage_parts()
            save_parquet(_read_parts(stage.path, parts, options), empty, keep, whole, options)
            store.move(whole, ownership.through_links(out), options)
        else:
            check_folder(out, options)
            result = stage_parts()
            if not parts:  # a reader of the folder still finds the columns
                parts = [part_name(0)]
                save_parquet(iter(()), empty, keep, store.join(stage.path, parts[0]), options)
            store.write_bytes(store.join(stage.path, _MARK), b"", options)
            stage.commit([*parts, _MARK], [_PARTS])
    return result
