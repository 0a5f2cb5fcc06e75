"""Files behind a URL: their stamps, and reading just the ranges that are wanted."""

from __future__ import annotations

import io
import shutil
import tempfile
import threading
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from typing import IO, TYPE_CHECKING, Any

import pyarrow as pa

from bigglmm.runtime.retries import retried
from bigglmm.runtime.store import Options
from bigglmm.runtime.systems import file_system
from bigglmm.sources.partitions import Stamp

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Fetch = Callable[[int, int], bytes]

_HOLE = 2**13  # bytes between two ranges that are cheaper to fetch than a second request is
_PIECE = 2**22  # the most bytes in a request, so that a long column comes over several connections
_AHEAD = 2**25  # the most bytes that one reader has asked for and not yet used
_CODINGS = {"gzip": "gzip", "x-gzip": "gzip", "deflate": "gzip", "br": "brotli", "zstd": "zstd"}  # by Arrow's names
_MARKS = ("ETag", "etag", "generation", "mtime", "created", "Last-Modified", "LastModified", "last_modified", "CRC")


def system_of(url: str, options: Options) -> tuple[AbstractFileSystem, str]:
    system, name = file_system(url, options)
    system.invalidate_cache()
    return system, name


def stamp_from(info: Mapping[str, Any]) -> Stamp:
    return info.get("size"), str(next((info[key] for key in _MARKS if info.get(key)), ""))


def is_web(system: AbstractFileSystem) -> bool:
    return "http" in type(system).protocol


class Ranged(io.RawIOBase):
    """A file that fetches what is read, and nothing more unless it is told what will be.

    owners: what must outlive it, as an archive closes with its file system.
    """

    def __init__(self, fetch: Fetch, size: int, owners: object = None) -> None:
        self._fetch, self._size, self._position, self._owners = fetch, size, 0, owners
        self._planned: list[tuple[int, int]] = []
        self._starts: list[int] = []
        self._fetched: dict[int, Future[bytes]] = {}
        self._left: list[int] = []
        self._asked = 0
        self._pool: ThreadPoolExecutor | None = None

    def expect(self, ranges: Sequence[tuple[int, int]]) -> None:
        """Starts to fetch them, several at a time. Each byte is then dropped once it has been read."""
        for start, end in sorted(ranges):
            for first in range(start, end, _PIECE):
                last, (a, b) = min(first + _PIECE, end), self._planned[-1] if self._planned else (-_PIECE, -_PIECE)
                if first - b <= _HOLE and last - a <= _PIECE:
                    self._planned[-1], self._left[-1] = (a, last), self._left[-1] + last - first
                else:
                    self._planned.append((first, last))
                    self._left.append(last - first)
        self._starts, self._pool = [start for start, _ in self._planned], ThreadPoolExecutor(8)
        self._ask()

    def _ask(self) -> None:
        held = sum(self._planned[j][1] - self._planned[j][0] for j in self._fetched)
        while self._pool is not None and self._asked < len(self._planned) and held < _AHEAD:
            start, end = self._planned[self._asked]
            self._fetched[self._asked] = self._pool.submit(self._fetch, start, end)
            self._asked, held = self._asked + 1, held + end - start

    def read(self, size: int | None = -1) -> bytes:
        end, parts = self._size if size is None or size < 0 else min(self._position + size, self._size), []
        while (at := self._position) < end:
            j = bisect_right(self._starts, at) - 1
            if j in self._fetched and at < self._planned[j][1]:
                parts.append(self._fetched[j].result()[at - self._starts[j] : end - self._starts[j]])
                self._left[j] -= len(parts[-1])
                if self._left[j] <= 0:
                    del self._fetched[j]
                    self._ask()
            else:
                parts.append(self._fetch(at, end))
            if not parts[-1]:
                raise OSError("it is shorter than the store said")
            self._position += len(parts[-1])
        return b"".join(parts)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    seekable = readable

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        super().close()


def _through(file: IO[bytes]) -> Fetch:
    lock = threading.Lock()

    def fetch(start: int, end: int) -> bytes:
        with lock:
            file.seek(start)
            return file.read(end - start)

    return lambda start, end: retried(fetch, start, end)


def _spooled(stream: IO[bytes], files: ExitStack) -> IO[bytes]:
    shutil.copyfileobj(stream, file := files.enter_context(tempfile.TemporaryFile(prefix="bigglmm-")), 2**20)  # noqa: SIM115
    return file


def _download(system: AbstractFileSystem, name: str, size: int | None) -> IO[bytes]:
    """A reply that only closing ends may be cut unseen. Its compression or the stated size then shows that."""
    with ExitStack() as files:
        with system.open(name, block_size=0, size=size or 1, auto_decompress=False) as stream:
            file, headers = _spooled(stream, files), stream.r.headers
        if coding := _CODINGS.get(headers.get("Content-Encoding", "").lower()):
            file.seek(0)
            try:
                with pa.CompressedInputStream(file, coding) as unpacked:
                    file = _spooled(unpacked, files)
            except OSError as error:
                raise error if error.errno else ConnectionError(f"its reply was cut off: {error}") from None
        elif not ("Content-Length" in headers or "Transfer-Encoding" in headers) and file.tell() < (size or 0):
            raise ConnectionError(f"its reply was cut off after {file.tell():,} of {size:,} bytes")
        files.pop_all()
    return file


@lru_cache(64)
def _copy(system: AbstractFileSystem, name: str, listing: str, size: int | None) -> tuple[Fetch, int] | None:
    """A web page in an unnamed file, if its server gives no length or no ranges. Each listing fetches it once."""

    def attempt() -> tuple[Fetch, int] | None:
        if size is not None:
            headers = {**system.kwargs.get("headers", {}), "Range": "bytes=0-0"}
            with system.open(name, block_size=0, size=size, headers=headers) as probe:
                if size < 2 or len(probe.read(2)) == 1:
                    return None
        file = _download(system, name, size)
        return _through(file), file.tell()

    return retried(attempt)


def open_file(url: str, options: Options, size: int | None, listing: str) -> tuple[Ranged, bool]:
    """And whether it is a copy, which cannot change while it is read."""
    system, name = system_of(url, options)
    if is_web(system) and (copy := _copy(system, name, listing, size)) is not None:
        return Ranged(*copy), True
    if getattr(type(system), "async_impl", False) and size is not None:
        return Ranged(lambda start, end: retried(system.cat_file, name, start=start, end=end), size), False
    file = retried(system.open, name, "rb")  # as within an archive, where a jump may mean unpacking again
    return Ranged(_through(file), file.seek(0, 2) if size is None else size, (system, file)), False
