"""Files and index pages on web servers, which may ignore a request for a range or cut a reply short."""

from __future__ import annotations

import re
import shutil
import tempfile
import threading
from collections.abc import Mapping
from contextlib import ExitStack
from functools import lru_cache
from html.parser import HTMLParser
from typing import IO, TYPE_CHECKING, NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

import pyarrow as pa

from bigglmm.io.files.retries import retried

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_CODINGS = {"gzip": "gzip", "x-gzip": "gzip", "deflate": "gzip", "br": "brotli", "zstd": "zstd"}  # by Arrow's names
_LONGEST_PAGE = 2**26  # bytes
_PAGING = re.compile(r"(?i)(^|[&;])(page|offset|start|marker|cursor)=")


class _Reply(NamedTuple):
    """A whole reply in an unnamed file.

    url: where any redirects led. is_complete: whether a length or a compression shows that nothing was cut off.
    """

    file: IO[bytes]
    size: int
    url: str
    headers: Mapping[str, str]
    is_complete: bool


def _spooled(stream: IO[bytes], files: ExitStack) -> IO[bytes]:
    """Copy a stream to an unnamed file, which `files` closes."""
    file = files.enter_context(tempfile.TemporaryFile(prefix="bigglmm-"))  # noqa: SIM115
    shutil.copyfileobj(stream, file, 2**20)
    return file


def _get(system: AbstractFileSystem, url: str, size: int | None) -> _Reply:
    """Make one request for the whole file. size: its length, if the server has stated that before."""
    with ExitStack() as files:
        # Any size keeps fsspec from asking for one.
        with system.open(url, block_size=0, size=1, auto_decompress=False) as stream:
            response = stream.r
            if response.status not in (200, 203):
                raise OSError(f"its server answered {response.status} {response.reason}, and not with the whole file")
            file = _spooled(stream, files)
        is_complete = "Content-Length" in response.headers or "Transfer-Encoding" in response.headers
        coding = _CODINGS.get(response.headers.get("Content-Encoding", "").lower())
        if coding:
            file.seek(0)
            try:
                with pa.CompressedInputStream(file, coding) as unpacked:
                    file = _spooled(unpacked, files)
            except OSError as error:
                raise error if error.errno else ConnectionError(f"its reply was cut off: {error}") from None
        elif not is_complete and size is not None and file.tell() < size:
            raise ConnectionError(f"its reply was cut off after {file.tell():,} of {size:,} bytes")
        files.pop_all()
    return _Reply(file, file.tell(), str(response.url), response.headers, bool(is_complete or coding or size))


def _download(system: AbstractFileSystem, url: str, size: int | None) -> _Reply:
    """Fetch a whole file. If nothing else would show a cut, a second copy must be as long as the first."""
    reply = _get(system, url, size)
    if not reply.is_complete:
        again = _get(system, url, size)
        again.file.close()
        if again.size != reply.size:
            reply.file.close()
            raise ConnectionError(f"its reply had {reply.size:,} bytes, and then {again.size:,}")
    return reply


class WebFile:
    """A file that is read by ranges for as long as its server gives them, and otherwise from a temporary copy."""

    def __init__(self, system: AbstractFileSystem, url: str, size: int | None) -> None:
        self._system = system
        self._url = url
        self._lock = threading.Lock()
        self._copy: _Reply | None = None
        self.size = size or 0
        if not size or retried(self._range, 0, 1) is None:
            self._copy = retried(_download, system, url, size)
            self.size = self._copy.size

    @property
    def is_copy(self) -> bool:
        return self._copy is not None

    def _range(self, start: int, end: int) -> bytes | None:
        """Return the bytes from `start` to `end`, or None if the server answers with anything else."""
        wanted = f"{start}-{end - 1}"
        headers = {**self._system.kwargs.get("headers", {}), "Range": f"bytes={wanted}", "Accept-Encoding": "identity"}
        with self._system.open(self._url, block_size=0, size=self.size, headers=headers) as stream:
            stated = stream.r.headers.get("Content-Range")
            is_encoded = stream.r.headers.get("Content-Encoding", "").lower() in _CODINGS
            is_wanted = stated in (None, f"bytes {wanted}/{self.size}", f"bytes {wanted}/*")
            if stream.r.status != 206 or is_encoded or not is_wanted:
                return None
            parts = []
            n_unread = end - start + 1  # one byte more shows a reply that is too long
            while n_unread and (part := stream.read(n_unread)):
                parts.append(part)
                n_unread -= len(part)
        return b"".join(parts) if n_unread == 1 else None

    def fetch(self, start: int, end: int) -> bytes:
        """Return the bytes from `start` to `end`, and make the copy if the server has stopped giving ranges."""
        data = None if self.is_copy else retried(self._range, start, end)
        if data is not None:
            return data
        with self._lock:
            if self._copy is None:
                copy = retried(_download, self._system, self._url, self.size)
                if copy.size != self.size:
                    raise OSError(f"its server sent {copy.size:,} bytes, having said {self.size:,}")
                self._copy = copy
            self._copy.file.seek(start)
            return self._copy.file.read(end - start)


@lru_cache(64)
def web_file(system: AbstractFileSystem, url: str, size: int | None, listing: str) -> WebFile:
    """Return the one `WebFile` of a listing, so that any copy is made once and no later listing uses it."""
    return WebFile(system, url, size)


class _Anchors(HTMLParser):
    """Collects the links of a page, as absolute addresses."""

    def __init__(self, base: str) -> None:
        super().__init__()
        self.base = base
        self.links: list[str] = []

    def handle_starttag(self, tag: str, attributes: list[tuple[str, str | None]]) -> None:
        target = (dict(attributes).get("href") or "").strip()
        try:
            address = urljoin(self.base, target)
        except ValueError:  # no address at all
            return
        if tag == "base":
            self.base = address
        elif tag == "a" and target:
            self.links.append(address)


def index_page(system: AbstractFileSystem, url: str) -> dict[str, str]:
    """Return what a folder's page links to below itself: each relative path, still escaped, with its query."""
    reply = retried(_download, system, url, None)
    with reply.file as file:
        if reply.size > _LONGEST_PAGE:
            raise OSError("its index page is longer than 64 MB")
        if not reply.headers.get("Content-Type", "text/html").lower().startswith(("text/html", "application/xhtml")):
            return {}
        file.seek(0)
        anchors = _Anchors(reply.url)
        anchors.feed(file.read().decode(errors="replace"))
    page = urlsplit(reply.url)
    folder = [unquote(name) for name in page.path.rstrip("/").split("/")]
    queries: dict[str, str] = {}
    for link in map(urlsplit, anchors.links):
        names = link.path.split("/")
        if link.hostname != page.hostname or [unquote(name) for name in names[: len(folder)]] != folder:
            continue
        below = "/".join(names[len(folder) :])
        if below:
            queries.setdefault(below, link.query)
        elif _PAGING.search(link.query):
            raise OSError("its index runs over several pages, so give a list of the files' addresses")
    return queries
