"""Where the rows are, and how to open them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.files.store import Location, Options
from bigglmm.io.rows.read_options import Wishes
from bigglmm.runtime.secrets import is_private, redact, remember_secrets

if TYPE_CHECKING:
    from bigglmm.io.rows.partitions import RowTable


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
        for name, kind in (("where", str), ("encoding", str), ("storage_options", Mapping)):
            if not isinstance(getattr(self, name), kind | None):
                raise BigGLMMError(f"{name} must be {'text' if kind is str else 'a dict'}.")

        if self.keep_default_na not in (True, False):
            raise BigGLMMError(f"keep_default_na must be True or False, not {self.keep_default_na!r}.")
        Wishes.of(self.dtype, self.na_values)

    @property
    def column_options(self) -> Wishes:
        return Wishes.of(self.dtype, self.na_values)

    @property
    def value_options(self) -> dict[str, Any]:
        """The options that say what its values mean, as plain data. Empty unless it has any."""
        dtypes, missing, everywhere = wishes = self.column_options
        if not any(wishes) and self.keep_default_na:
            return {}
        own = {name: getattr(self, name) for name in ("keep_default_na", "decimal", "dayfirst")}
        return own | {"dtype": dtypes, "na_values": missing or list(everywhere)}

    @property
    def reading_options(self) -> tuple[object, ...]:
        """The options that decide which rows and values it has."""
        more = (
            (self.column_options, self.keep_default_na) if any(self.column_options) or not self.keep_default_na else ()
        )
        return self.where, self.encoding, self.sep, self.decimal, self.dayfirst, *more

    @property
    def paths(self) -> list[Location] | None:
        """None for a frame."""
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
        if (paths := self.paths) is None:
            return "a frame"
        remember_secrets(os.fspath(paths[0]))
        more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        return redact(os.fspath(paths[0]), self.storage_options) + more

    def options_for(self, path: object) -> Options:
        """Its storage options, if another path is in the store that they were given for."""
        return store.options_for(path, self.storage_options, self.paths or ())

    def beside(self, other: object) -> object:
        """A path as a source with the options that are its due. Anything else as it is."""
        is_path = isinstance(other, str | os.PathLike) and store.is_url(other)
        return Source(other, storage_options=self.options_for(other)) if is_path else other

    def refuse_within(self, out: Location, names: Sequence[str] = ()) -> None:
        """Refuses an output that would be among these rows the next time. names: its files, if it is a folder."""
        from bigglmm.io.rows.walking import would_find

        files = [store.join(store.absolute(out), name) for name in names] or [store.absolute(out)]
        for path in map(store.absolute, self.paths or ()):
            if any(would_find(path, file) for file in files):
                raise BigGLMMError(
                    f"{redact(out, self.storage_options)} lies within {redact(path, self.storage_options)}, so it "
                    "would be read as rows the next time. Give another place, or begin its name with _."
                )

    def anchored(self) -> Source:
        """The same rows, whatever the working folder becomes."""
        return self if self.paths is None else replace(self, path=[store.absolute(p) for p in self.paths])

    def open(self, headed: bool = True) -> RowTable:
        from bigglmm.io.rows.files import find_files
        from bigglmm.io.rows.frames import FrameTable, library_of
        from bigglmm.io.rows.streams import StreamTable, is_stream

        table: RowTable
        if (paths := self.paths) is not None:
            found = find_files(paths, self.storage_options)
            if not found.parquet:
                from bigglmm.io.rows.delimited import DelimitedTable

                return self._as_wished(DelimitedTable(found, self.describe(), self, headed))
            from bigglmm.io.rows.parquet import ParquetTable

            table = ParquetTable(found, self.describe(), self.column_options.dtypes)
        elif is_stream(self.path):
            table = StreamTable(self.path)
        elif library_of(self.path) is not None:
            table = FrameTable(self.path, any(self.column_options))
        else:
            raise BigGLMMError(
                "The data must be a path to Parquet or CSV, a list of them, a pandas, polars, Arrow or dask frame, "
                f"an Arrow stream or a DuckDB query, not {type(self.path).__name__}."
            )
        for name in ("encoding", "sep", *(() if self.dtype else ("decimal", "dayfirst"))):
            if getattr(self, name) is not None:
                raise BigGLMMError(f"{name} is for text files, and {self.describe()} is not one. Leave it out.")
        return self._as_wished(table)

    def _as_wished(self, table: RowTable) -> RowTable:
        from bigglmm.io.rows.retyped import WishedTable

        return (
            WishedTable(table, self.column_options, self.decimal, self.dayfirst) if any(self.column_options) else table
        )


def as_source(data: object) -> Source:
    return data if isinstance(data, Source) else Source(data)
