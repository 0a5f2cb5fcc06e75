"""Files behind a URL: their stamps, and reading just the ranges that are wanted."""

from __future__ import annotations

import io
import threading
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, TYPE_CHECKING, Any

from bigglmm.io.files.retries import retried
from bigglmm.io.files.store import Options, is_web
from bigglmm.io.files.systems import file_system
from bigglmm.io.rows.partitions import Stamp
from bigglmm.io.rows.web import web_file

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Fetch = Callable[[int, int], bytes]

_HOLE = 2**13  # bytes between two ranges that are cheaper to fetch than a second request is
_PIECE = 2**22  # the most bytes in a request, so that a long column comes over several connections
_AHEAD = 2**25  # the most bytes that one reader has asked for and not yet used
_MARKS = ("ETag", "etag", "generation", "mtime", "created", "Last-Modified", "LastModified", "last_modified", "CRC")


def system_of(url: str, options: Options) -> tuple[AbstractFileSystem, str]:
    system, name = file_system(url, options)
    system.invalidate_cache()
    return system, name


def stamp_from(info: Mapping[str, Any]) -> Stamp:
    size = info.get("size")
    if size == 0 and "url" in info:  # a web server may say 0 of a file that it makes on request
        size = None
    return size, str(next((info[key] for key in _MARKS if info.get(key)), ""))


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
            start, end = max(start, 0), min(end, self._size)  # a damaged footer may say anything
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
            self._fetched[self._asked] = self._pool.submit(self._exactly, start, end)
            self._asked, held = self._asked + 1, held + end - start

    def _exactly(self, start: int, end: int) -> bytes:
        """Fetches a range. Arrow would copy a longer reply past the end of its buffer, and crash."""
        data = self._fetch(start, end)
        if len(data) == self._size:  # a store may ignore the range
            return data[start:end]
        if len(data) != end - start:
            raise OSError(f"its store sent {len(data):,} bytes where {end - start:,} were asked for")
        return data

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
                parts.append(self._exactly(at, end))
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


def open_file(url: str, options: Options, size: int | None, listing: str) -> tuple[Ranged, bool]:
    """Returns the file, and whether it is a copy, which cannot change while it is read."""
    system, name = system_of(url, options)
    if is_web(url):
        page = web_file(system, name, size, listing)
        return Ranged(page.fetch, page.size), page.is_copy
    if getattr(type(system), "async_impl", False) and size is not None:
        return Ranged(lambda start, end: retried(system.cat_file, name, start=start, end=end), size), False
    file = retried(system.open, name, "rb")  # as within an archive, where a jump may mean unpacking again
    return Ranged(_through(file), file.seek(0, 2) if size is None else size, (system, file)), False
