"""Where the rows are, and how to open them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.files.store import Location, Options
from bigglmm.io.rows.read_options import ColumnOptions
from bigglmm.runtime.secrets import is_private, redact, remember_secrets

if TYPE_CHECKING:
    from bigglmm.io.rows.partitions import RowTable
    from bigglmm.io.rows.screening import SampledTable


@dataclass(frozen=True, repr=False, eq=False)
class Source:
    """Rows, with the options for reading them.

    path: a file, folder, glob or URL, or a list of them; or a frame.
    where: keeps the rows that meet a condition, in the language of I().
    storage_options: for fsspec. They are never shown or stored.
    encoding, sep, decimal, dayfirst: for text files; by default they are worked out from the file.
    dtype: by column, "text", "number", "category", "date", "excel" for its day numbers, or a form as "%d/%m/%y".
    na_values: further values that mean missing, for all columns or by column.
    keep_default_na: whether NA, NULL and their kin are missing in a text file.
    """

    path: Any
    _: KW_ONLY
    where: str | None = None
    storage_options: Options = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    dtype: Mapping[str, object] | None = None
    na_values: object = None
    keep_default_na: bool = True

    def __post_init__(self) -> None:
        if self.sep in ("\\t", "tab"):
            object.__setattr__(self, "sep", "\t")
        sep = self.sep
        if sep is not None and not (isinstance(sep, str) and len(sep.encode()) == 1 and sep not in '"\r\n\0'):
            raise BigGLMMError(f'sep must be one character, such as ";", not {sep!r}.')
        if self.decimal not in (None, ".", ","):
            raise BigGLMMError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.dayfirst not in (None, True, False):
            raise BigGLMMError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        for name in ("where", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise BigGLMMError(f"{name} must be text.")
        if not isinstance(self.storage_options, Mapping | None):
            raise BigGLMMError("storage_options must be a dict.")
        if self.keep_default_na not in (True, False):
            raise BigGLMMError(f"keep_default_na must be True or False, not {self.keep_default_na!r}.")
        ColumnOptions.of(self.dtype, self.na_values)

    @property
    def column_options(self) -> ColumnOptions:
        """Its `dtype` and `na_values`, checked."""
        return ColumnOptions.of(self.dtype, self.na_values)

    @property
    def _has_value_options(self) -> bool:
        return any(self.column_options) or not self.keep_default_na

    @property
    def value_options(self) -> dict[str, Any]:
        """The options that say what its values mean, as plain data. It is empty unless there are any."""
        if not self._has_value_options:
            return {}
        options = self.column_options
        return {
            "keep_default_na": self.keep_default_na,
            "decimal": self.decimal,
            "dayfirst": self.dayfirst,
            "dtype": options.dtypes,
            "na_values": options.missing or list(options.everywhere),
        }

    @property
    def reading_options(self) -> tuple[object, ...]:
        """The options that decide which rows and values it has."""
        options = self.where, self.encoding, self.sep, self.decimal, self.dayfirst
        return (*options, self.column_options, self.keep_default_na) if self._has_value_options else options

    @property
    def paths(self) -> list[Location] | None:
        """Its paths, or None if it is a frame."""
        paths = list(self.path) if isinstance(self.path, list | tuple) else [self.path]
        return paths if paths and all(isinstance(path, str | os.PathLike) for path in paths) else None

    @property
    def has_secrets(self) -> bool:
        """Whether it has storage options, or a URL with a login or a query. A pickled fit leaves such rows out."""
        urls = [os.fspath(path) for path in self.paths or () if store.is_url(path)]
        return bool(self.storage_options) or any(map(is_private, urls))

    def __repr__(self) -> str:
        return f"Source({self.describe()!r})"

    def describe(self) -> str:
        """Return what messages call it, without any secrets."""
        paths = self.paths
        if paths is None:
            return "a frame"
        first = os.fspath(paths[0])
        remember_secrets(first)
        more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        return redact(first, self.storage_options) + more

    def options_for(self, path: object) -> Options:
        """Return its storage options, if another path is in the store that they were given for."""
        return store.options_for(path, self.storage_options, self.paths or ())

    def beside(self, other: object) -> object:
        """Return a URL as a source with any storage options that it shares, and anything else as it is."""
        if isinstance(other, str | os.PathLike) and store.is_url(other):
            return Source(other, storage_options=self.options_for(other))
        return other

    def refuse_within(self, out: Location, names: Sequence[str] = ()) -> None:
        """Refuse an output that would be among these rows the next time. names: its files, if it is a folder."""
        from bigglmm.io.rows.walking import would_find

        files = [store.join(store.absolute(out), name) for name in names] or [store.absolute(out)]
        for path in map(store.absolute, self.paths or ()):
            if any(would_find(path, file) for file in files):
                raise BigGLMMError(
                    f"{redact(out, self.storage_options)} lies within {redact(path, self.storage_options)}, so it "
                    "would be read as rows the next time. Give another place, or begin its name with _."
                )

    def anchored(self) -> Source:
        """Return the same rows under absolute paths, which hold whatever the working folder becomes."""
        if self.paths is None:
            return self
        return replace(self, path=[store.absolute(path) for path in self.paths])

    def open(self, *, headed: bool = True, needs_names: bool = False) -> RowTable:
        """Return its table, without any totals.

        headed: whether the first row of a text file holds the names.
        needs_names: whether it is taken to have totals only if some are called so, as `Total` or `All ages`.
        """
        from bigglmm.io.rows.retyped import RetypedTable

        table = self._open_stored(headed=headed, needs_names=needs_names)
        options = self.column_options
        return RetypedTable(table, options, self.decimal, self.dayfirst) if any(options) else table

    def _open_stored(self, *, headed: bool, needs_names: bool) -> RowTable:
        """Return its table, with the types that the columns have in the source."""
        from bigglmm.io.rows.files import find_files
        from bigglmm.io.rows.screening import TableWithoutTotals

        table: SampledTable
        if self.paths is None:
            table = self._open_object()
        else:
            files = find_files(self.paths, self.storage_options)
            if not files.parquet:
                from bigglmm.io.rows.delimited import DelimitedTable

                return DelimitedTable(files, self.describe(), self, headed=headed, needs_names=needs_names)
            from bigglmm.io.rows.parquet import ParquetTable

            table = ParquetTable(files, self.describe(), self.column_options.dtypes)
        only_for_text = ["encoding", "sep"] if self.dtype else ["encoding", "sep", "decimal", "dayfirst"]
        for name in only_for_text:
            if getattr(self, name) is not None:
                raise BigGLMMError(f"{name} is for text files, and {self.describe()} is not one. Leave it out.")
        return TableWithoutTotals(table, self.where, self.column_options, needs_names=needs_names)

    def _open_object(self) -> SampledTable:
        from bigglmm.io.rows.frames import DaskTable, FrameTable, library_of
        from bigglmm.io.rows.streams import StreamTable, is_stream

        if is_stream(self.path):
            return StreamTable(self.path)
        if library_of(self.path) == "dask":
            return DaskTable(self.path)
        if library_of(self.path) is not None:
            return FrameTable(self.path, may_be_mixed=any(self.column_options))
        raise BigGLMMError(
            "The data must be a path to Parquet or CSV, a list of them, a pandas, polars, Arrow or dask frame, "
            f"an Arrow stream or a DuckDB query, not {type(self.path).__name__}."
        )


def as_source(data: object) -> Source:
    return data if isinstance(data, Source) else Source(data)
