"""Files behind a URL: their stamps, and reading just the ranges that are wanted."""

from __future__ import annotations

import io
import threading
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

from bigglmm.io.files.retries import retried
from bigglmm.io.files.store import Options, is_web
from bigglmm.io.files.systems import file_system
from bigglmm.io.rows.partitions import Stamp
from bigglmm.io.rows.web import web_file

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Fetch = Callable[[int, int], bytes]
"""Returns the bytes of a file from a start to an end."""

_HOLE = 2**13  # bytes between two ranges that are cheaper to fetch than a second request is
_PIECE = 2**22  # the most bytes in a request, so that a long column comes over several connections
_AHEAD = 2**25  # the most bytes that one reader has asked for and not yet used
_CONNECTIONS = 8
_VERSION_KEYS = (
    "ETag",
    "etag",
    "generation",
    "mtime",
    "created",
    "Last-Modified",
    "LastModified",
    "last_modified",
    "CRC",
)


def system_of(url: str, options: Options) -> tuple[AbstractFileSystem, str]:
    """Return a URL's file system, which has forgotten its listings, and the URL's path within it."""
    system, name = file_system(url, options)
    system.invalidate_cache()
    return system, name


def stamp_from(info: Mapping[str, Any]) -> Stamp:
    """Return a file's size and its tag or time, from what its store says of it."""
    size = info.get("size")
    if size == 0 and "url" in info:  # a web server may say 0 of a file that it makes on request
        size = None
    return size, str(next((info[key] for key in _VERSION_KEYS if info.get(key)), ""))


@dataclass
class _PlannedRequest:
    """A range of bytes to fetch in one request. n_unread: those of them that are wanted and have not been read."""

    start: int
    end: int
    n_unread: int


class Ranged(io.RawIOBase):
    """A file that fetches what is read, and nothing more unless it is told what will be.

    owners: what must outlive it, as an archive closes with its file system.
    """

    def __init__(self, fetch: Fetch, size: int, owners: object = None) -> None:
        self._fetch = fetch
        self._size = size
        self._owners = owners
        self._position = 0
        self._planned: list[_PlannedRequest] = []
        self._replies: dict[int, Future[bytes]] = {}  # by the request's place in the plan
        self._n_sent = 0
        self._pool: ThreadPoolExecutor | None = None

    def expect(self, ranges: Sequence[tuple[int, int]]) -> None:
        """Start to fetch some (start, end) ranges, several at a time. A reply is dropped once it has been read."""
        for range_start, range_end in sorted(ranges):
            range_end = min(range_end, self._size)  # a damaged footer may say anything
            for start in range(max(range_start, 0), range_end, _PIECE):
                self._plan(start, min(start + _PIECE, range_end))
        self._pool = ThreadPoolExecutor(_CONNECTIONS)
        self._send()

    def _plan(self, start: int, end: int) -> None:
        """Add a range to the last request if it lies close behind that, and otherwise as a new one."""
        last = self._planned[-1] if self._planned else None
        if last is not None and start - last.end <= _HOLE and end - last.start <= _PIECE:
            last.end = end
            last.n_unread += end - start
        else:
            self._planned.append(_PlannedRequest(start, end, end - start))

    def _send(self) -> None:
        """Send the next requests, until enough bytes are on their way or waiting to be read."""
        n_ahead = sum(self._planned[j].end - self._planned[j].start for j in self._replies)
        while self._pool is not None and self._n_sent < len(self._planned) and n_ahead < _AHEAD:
            request = self._planned[self._n_sent]
            self._replies[self._n_sent] = self._pool.submit(self._exactly, request.start, request.end)
            self._n_sent += 1
            n_ahead += request.end - request.start

    def _exactly(self, start: int, end: int) -> bytes:
        """Fetch a range. Arrow would copy a longer reply past the end of its buffer, and crash."""
        data = self._fetch(start, end)
        if len(data) == self._size:  # a store may ignore the range
            return data[start:end]
        if len(data) != end - start:
            raise OSError(f"its store sent {len(data):,} bytes where {end - start:,} were asked for")
        return data

    def read(self, size: int | None = -1) -> bytes:
        end = self._size if size is None or size < 0 else min(self._position + size, self._size)
        parts = []
        while self._position < end:
            parts.append(self._next_part(end))
            self._position += len(parts[-1])
        return b"".join(parts)

    def _next_part(self, end: int) -> bytes:
        """Return the bytes from the present position to `end`, or as many of them as a planned reply holds."""
        j = bisect_right(self._planned, self._position, key=lambda request: request.start) - 1
        if j not in self._replies or self._position >= self._planned[j].end:
            return self._exactly(self._position, end)
        request = self._planned[j]
        part = self._replies[j].result()[self._position - request.start : end - request.start]
        request.n_unread -= len(part)
        if request.n_unread <= 0:
            del self._replies[j]
            self._send()
        return part

    def seek(self, offset: int, whence: int = 0) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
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
    """Return a function that fetches ranges from one open file, one thread at a time."""
    lock = threading.Lock()

    def fetch(start: int, end: int) -> bytes:
        with lock:
            file.seek(start)
            return file.read(end - start)

    return lambda start, end: retried(fetch, start, end)


def open_file(url: str, options: Options, size: int | None, listing: str) -> tuple[Ranged, bool]:
    """Return the file, and whether it is a copy, which cannot change while it is read."""
    system, name = system_of(url, options)
    if is_web(url):
        page = web_file(system, name, size, listing)
        return Ranged(page.fetch, page.size), page.is_copy
    if getattr(type(system), "async_impl", False) and size is not None:
        return Ranged(lambda start, end: retried(system.cat_file, name, start=start, end=end), size), False
    file = retried(system.open, name, "rb")  # as within an archive, where a jump may mean unpacking again
    return Ranged(_through(file), file.seek(0, 2) if size is None else size, (system, file)), False
