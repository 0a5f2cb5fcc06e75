"""Tables whose folders hold files that are no longer theirs: Delta is read by its log, and others are refused."""

from __future__ import annotations

import os
import re
import tempfile
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Ints
from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.rows.walking import Folders, bare_path
from bigglmm.runtime.secrets import redact

_LOG = "_delta_log"
_HUDI = ".hoodie"
_ICEBERG = "metadata"
_WEB_MARKS = {  # a server may have no index pages, so there the tables are known by these files
    _LOG: (f"{0:020}.json", "_last_checkpoint"),
    _HUDI: ("hoodie.properties",),
    _ICEBERG: ("version-hint.text",),
}
_ICEBERG_FILE = re.compile(r".*\.metadata\.json(\.gz)?|version-hint\.text")
_VECTORS = re.compile(r"deletion_vector_[\w-]+\.bin")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")  # in the name of every file that a table writes
_PREFIX = re.compile(r"[A-Za-z0-9]{1,6}")  # the random folders of delta.randomizeFilePrefixes


class TablePart(NamedTuple):
    """What a Delta table says of one of its files.

    keys: the value of each column that the file may lack. deleted: the numbers of the rows that it no longer holds.
    """

    keys: dict[str, pa.Scalar | None]
    deleted: Ints | None = None


class DeltaLog(NamedTuple):
    """A Delta table's folder, and its current files by their bare paths."""

    home: str
    parts: dict[str, TablePart]


def unreadable(name: str, kind: str) -> BigGLMMError:
    """Return the refusal of a kind of table."""
    return BigGLMMError(
        f"{name} is {kind}, whose Parquet files are not its current rows. "
        "Export those to Parquet, with Spark or DuckDB, or give a query over the table."
    )


def has_mapped_columns(table: Any) -> bool:
    return table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"


def _deleted_rows(table: Any) -> dict[str, Ints]:
    """Return the rows that deletion vectors mark, by each file's path within the table."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    root = unquote(table.table_uri).rstrip("/") + "/"
    root = root if "://" in root else f"file://{root}"
    deleted: dict[str, Ints] = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for path, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            deleted[unquote(path.as_py()).removeprefix(root)] = np.flatnonzero(~np.asarray(kept.values))
    return deleted


def _parts(table: Any, name: str) -> dict[str, TablePart]:
    """Return a table's current files, by their paths within it."""
    if has_mapped_columns(table):
        raise unreadable(name, "a Delta table with mapped columns")
    added = pa.table(table.get_add_actions(flatten=True))
    deleted = _deleted_rows(table)
    paths = [unquote(path) for path in added["path"].to_pylist()]
    is_outside = any(re.match(r"/|\.\./|\w+:/", path) for path in paths)
    if is_outside or deleted.keys() - set(paths):
        raise unreadable(name, "a Delta table with files outside its folder, as a shallow clone has")
    # A column that was added later is missing in the earlier files.
    missing = dict.fromkeys(field.name for field in table.schema().fields)
    partitions = {key: added[f"partition.{key}"] for key in table.metadata().partition_columns if paths}
    parts = {}
    for j, path in enumerate(paths):
        keys = {key: values[j] for key, values in partitions.items() if values[j].is_valid}
        parts[path] = TablePart(missing | keys, deleted.get(path))
    return parts


class TableFinder:
    """Finds the table that a file belongs to, however the file was reached."""

    def __init__(self, folders: Folders) -> None:
        self._folders = folders
        self._options = folders.options
        self._logs: dict[str, DeltaLog | None] = {}
        self._around: dict[tuple[str, bool, bool], DeltaLog | None] = {}

    def log_of(self, path: str, *, is_named: bool) -> DeltaLog | None:
        """Return the log of the Delta table that a file lies in, or None. Other kinds of table are refused.

        is_named: whether the user gave the file itself, and not a folder or a pattern.
        """
        name = bare_path(path).rpartition("/")[2]
        has_uuid = bool(_UUID.search(name))
        if is_named and not name.endswith(".parquet"):
            return None
        may_ask = has_uuid or not is_named or not store.is_url(path)  # each question to a store takes time
        folder = store.parent(path)
        question = folder, has_uuid, may_ask
        if question not in self._around:
            self._around[question] = self._nearest(folder, has_uuid=has_uuid, may_ask=may_ask)
        return self._around[question]

    def _nearest(self, folder: str, *, has_uuid: bool, may_ask: bool) -> DeltaLog | None:
        """Return the nearest log at or above a folder.

        The search goes through the folders that were listed and, if the store may be asked, through those that are
        named as the parts of a table are.

        has_uuid: whether the file's name has a UUID, so that its own folder may be one of Delta's random prefixes.
        may_ask: whether a folder that has not been listed may be looked into.
        """
        is_first = True
        while may_ask or self._folders.listed(folder) is not None:
            if folder not in self._logs:
                self._logs[folder] = self._log_in(folder)
            name = bare_path(folder).rstrip("/").rpartition("/")[2]
            above = store.parent(folder)
            is_server = bare_path(above).endswith("://") and "::" not in above
            is_top = is_server or len(bare_path(above)) >= len(bare_path(folder))
            if self._logs[folder] is not None or is_top:
                return self._logs[folder]
            is_prefix = is_first and has_uuid and bool(_PREFIX.fullmatch(name))
            may_ask = may_ask and ("=" in name or name == "data" or is_prefix)
            folder = above
            is_first = False
        return None

    def _has(self, home: str, mark: str) -> bool:
        """Return whether a folder has the subfolder in which a kind of table keeps its records."""
        entries = self._folders.listed(home)
        if entries is not None:
            return any(entry.name == mark and entry.is_folder for entry in entries)
        if store.is_web(home):
            probed = (self._folders.probe(store.join(home, mark, name)) for name in _WEB_MARKS[mark])
            return any(info and info.get("mimetype") != "text/html" for info in probed)
        if store.is_url(home):
            return (self._folders.probe(store.join(home, mark)) or {}).get("type") == "directory"
        return os.path.isdir(os.path.join(home, mark))

    def _log_in(self, home: str) -> DeltaLog | None:
        """Return the log of the Delta table whose top is this folder, if it is one."""
        name = redact(home, self._options)
        if self._has(home, _HUDI):
            raise unreadable(name, "a Hudi table")
        if self._has(home, _ICEBERG):
            records = self._folders.entries(store.join(home, _ICEBERG))
            if any(_ICEBERG_FILE.fullmatch(entry.name) for entry in records):
                raise unreadable(name, "an Iceberg table")
        if not self._has(home, _LOG):
            return None
        parts = self._read_log(home, name)
        self._require_present(home, parts, name)
        top = bare_path(home) if bare_path(home).endswith("/") else bare_path(home) + "/"
        return DeltaLog(home, {top + path: part for path, part in parts.items()})

    def _read_log(self, home: str, name: str) -> dict[str, TablePart]:
        try:
            from deltalake import DeltaTable
        except ImportError:
            raise BigGLMMError(f"{name} is a Delta table. To read it, run: pip install 'bigglmm[delta]'") from None
        with tempfile.TemporaryDirectory(prefix="bigglmm-") as copy:
            if store.is_url(home):  # deltalake has its own client, which would not understand fsspec's options
                for relative, path in self._records(home).items():
                    store.write_bytes(os.path.join(copy, relative), store.read_bytes(path, self._options))
            try:
                return _parts(DeltaTable(copy if store.is_url(home) else home), name)
            except BigGLMMError:
                raise
            except Exception as error:  # it raises several kinds of its own
                message = f"Cannot read the log of the Delta table {name} ({error}). Repair it."
                raise BigGLMMError(redact(message, self._options)) from None

    def _records(self, home: str) -> dict[str, str]:
        """Return the files of a table's log and its deletion vectors, by their paths within the table."""
        records = {}
        try:
            log = self._folders.entries(store.join(home, _LOG))
        except FileNotFoundError:
            raise unreadable(redact(home, self._options), "a Delta table whose log cannot be listed") from None
        for entry in log:
            if re.fullmatch(r"\d{20}[\w.-]*\.(json|parquet)|_last_checkpoint", entry.name):
                records[f"{_LOG}/{entry.name}"] = entry.path
        for entry in self._folders.entries(home):
            if _VECTORS.fullmatch(entry.name):
                records[entry.name] = entry.path
            elif entry.is_folder and _PREFIX.fullmatch(entry.name):
                vectors = [inner for inner in self._folders.entries(entry.path) if _VECTORS.fullmatch(inner.name)]
                records |= {f"{entry.name}/{inner.name}": inner.path for inner in vectors}
        return records

    def _require_present(self, home: str, parts: dict[str, TablePart], name: str) -> None:
        """Refuse a table whose log has a file that the listed folders lack."""
        # For each folder this has its entries' paths by their names, or None if it has not been listed.
        inside: dict[str, dict[str, str] | None] = {}
        for path in parts:
            folder = home
            for step in path.split("/"):
                if folder not in inside:
                    entries = self._folders.listed(folder)
                    inside[folder] = None if entries is None else {entry.name: entry.path for entry in entries}
                present = inside[folder]
                if present is None:
                    break
                if step not in present:
                    raise BigGLMMError(
                        f"The log of the Delta table {name} lists {path}, which is not there. Restore it."
                    )
                folder = present[step]
