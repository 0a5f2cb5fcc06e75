"""Tables whose folders hold files that are no longer theirs: Delta is read by its log, and others are refused."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Collection, Sequence
from datetime import date, datetime
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Ints
from bigglmm.errors import BigGLMMError
from bigglmm.runtime import store
from bigglmm.runtime.secrets import redact


class Entry(NamedTuple):
    """What a table says of one of its files. deleted: the numbers of the rows that it no longer holds."""

    keys: dict[str, str | None]
    deleted: Ints | None = None


_LOG = "_delta_log"
_VECTORS = re.compile(r"(\w+/)?deletion_vector_[\w-]+\.bin")
_ICEBERG = re.compile(r".*\.metadata\.json(\.gz)?|version-hint\.text")


class Typed(str):
    """A key whose type the table declares."""

    kind: str


def _key(value: object) -> Typed | None:
    if value is None:
        return None
    key = Typed(value.replace(tzinfo=None) if isinstance(value, datetime) else value)
    kinds = {bool: "bool", int: "integer", str: "text", date: "date", datetime: "date"}
    key.kind = kinds.get(type(value), "float")
    return key


def _homes(folder: str) -> list[str]:
    """Where the table would be, of which a folder may be a partition."""
    homes = [folder.rstrip("/")]
    while "=" in (name := os.path.basename(homes[-1])) or name == "data":
        homes.append(store.parent(homes[-1]))
    return homes


def _names(folder: str, options: store.Options) -> list[str]:
    try:
        return store.list_folder(folder, options)
    except BigGLMMError:  # a parent that may not be listed
        return []


def _unreadable(home: str, kind: str, options: store.Options) -> BigGLMMError:
    return BigGLMMError(
        f"{redact(home, options)} is {kind}, whose Parquet files include rows that were deleted or replaced. "
        "Export its current rows to Parquet, with Spark or DuckDB, and give those."
    )


def _current(home: str, found: Collection[str], options: store.Options) -> dict[str, Entry]:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise BigGLMMError(
            f"{redact(home, options)} is a Delta table. To read it, run: pip install 'bigglmm[delta]'"
        ) from None
    with tempfile.TemporaryDirectory(prefix="bigglmm-") as copy:
        if store.is_url(home):  # deltalake has its own client, which would not understand fsspec's options
            log = store.list_folder(store.join(home, _LOG), options)
            names = {f"{_LOG}/{name}" for name in log if name.endswith((".json", ".parquet", "_last_checkpoint"))}
            others = [*_names(home, options), *(path.removeprefix(f"{home}/") for path in found)]
            for name in names | set(filter(_VECTORS.fullmatch, others)):
                store.write_bytes(store.join(copy, name), store.read_bytes(store.join(home, name), options))
        try:
            table = DeltaTable(copy if store.is_url(home) else home)
            settings, keys = table.metadata().configuration, table.metadata().partition_columns
            columns = [field.name for field in table.schema().fields]
            features, added = table.protocol().reader_features or (), pa.table(table.get_add_actions(flatten=True))
            deleted: dict[str, Ints] = {}
            if "deletionVectors" in features:
                root = unquote(table.table_uri).rstrip("/") + "/"
                root = root if "://" in root else f"file://{root}"
                deleted = {
                    unquote(batch["filepath"][j].as_py()).removeprefix(root): np.flatnonzero(~np.asarray(kept.values))
                    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors())
                    for j, kept in enumerate(batch["selection_vector"])
                }
        except Exception as error:  # it raises several kinds of its own
            raise BigGLMMError(
                redact(f"Cannot read the log of the Delta table {home} ({error}). Repair it.", options)
            ) from None
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _unreadable(home, "a Delta table with mapped columns", options)
    rows = {unquote(row["path"]): row for row in added.select(["path", *(f"partition.{k}" for k in keys)]).to_pylist()}
    if deleted.keys() - rows.keys():
        raise _unreadable(home, "a Delta table with deletion vectors for files outside it", options)
    # A column that was added later is missing in the earlier files.
    return {
        store.join(home, path): Entry({k: _key(row.get(f"partition.{k}")) for k in columns}, deleted.get(path))
        for path, row in rows.items()
    }


def _live_files(folder: str, found: Collection[str], options: store.Options) -> dict[str, Entry] | None:
    """Those of the files below a folder that its table holds now; None if it is in no table."""
    for home in _homes(folder):
        names = _names(home, options)
        if ".hoodie" in names:
            raise _unreadable(home, "a Hudi table", options)
        if "metadata" in names and any(map(_ICEBERG.fullmatch, _names(store.join(home, "metadata"), options))):
            raise _unreadable(home, "an Iceberg table", options)
        if _LOG in names:
            current = _current(home, found, options)
            if lost := [p for p in current if p not in found and not store.exists(p, options)]:
                raise BigGLMMError(
                    f"The Delta table's log lists {redact(lost[0], options)}, which is not there. Restore it."
                )
            return {path: keys for path, keys in current.items() if path in found}
    return None


def sift(root: str, files: Sequence[str], listed: Collection[str], options: store.Options) -> dict[str, Entry | None]:
    """For those of the files that are in a table: what it says of them, or None if it no longer holds them."""
    if (live := _live_files(root, set(files), options)) is not None:
        return {path: live.get(path) for path in files}
    below: dict[str, list[str]] = {}
    for path in files:
        below.setdefault(_homes(store.parent(path))[-1], []).append(path)
    # Asking a store about each of many folders is slow, and its listing already shows any table's records.
    marked = {match[1] for path in listed if (match := re.match(rf"(.*)/({_LOG}|\.hoodie|metadata)/", path))}
    found: dict[str, Entry | None] = {}
    for home, own in below.items():
        is_worth_asking = home != _homes(root)[-1] and (home in marked or len(below) <= 8 or not store.is_url(home))
        if is_worth_asking and (live := _live_files(home, set(own), options)) is not None:
            found |= {path: live.get(path) for path in own}
    return found
