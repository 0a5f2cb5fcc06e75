"""Whole files on a disk or behind any fsspec URL, written so that a failure leaves what was there.

Every failure is a BigGLMMError without secrets. Local paths never import fsspec.
"""

from __future__ import annotations

import fnmatch
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from bigglmm.errors import BigGLMMError
from bigglmm.runtime.retries import retried
from bigglmm.runtime.secrets import redact

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location = str | os.PathLike[str]
Options = Mapping[str, object] | None

_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")


def is_url(path: Location) -> bool:
    """Whether the path is anywhere but on this machine's disks."""
    text = os.fspath(path)
    return bool(_URL.match(text)) and not text.startswith("file://")


def absolute(path: Location, base: Location | None = None) -> str:
    """The path as any process sharing the disks or the store would name it; relative ones start at `base`."""
    text = os.fspath(path)
    if is_url(text):
        return text
    text = os.path.expanduser(text.removeprefix("file://"))
    if base is not None and not os.path.isabs(text):
        return absolute(join(base, text))
    return os.path.abspath(text)


def join(folder: Location, *names: str) -> str:
    text = os.fspath(folder)
    return "/".join([text.rstrip("/"), *names]) if is_url(text) else os.path.join(text, *names)


def parent(path: Location) -> str:
    text = absolute(path)
    return text.rstrip("/").rpartition("/")[0] if is_url(text) else os.path.dirname(text)


persevere = retried


def read_bytes(path: Location, storage_options: Options = None) -> bytes:
    with _refusing("read", path, storage_options):
        place, name = _locate(path, storage_options)
        return place.read(name)


def read_if_present(path: Location, storage_options: Options = None) -> bytes | None:
    with _refusing("read", path, storage_options), suppress(FileNotFoundError, NotADirectoryError):
        place, name = _locate(path, storage_options)
        return place.read(name)
    return None


def write_bytes(path: Location, data: bytes, storage_options: Options = None) -> None:
    """Replace one file in one step, making its folder if need be."""
    with _refusing("write", path, storage_options):
        place, name = _locate(path, storage_options)
        place.write(name, data)


def exists(path: Location, storage_options: Options = None) -> bool:
    with _refusing("read", path, storage_options):
        place, name = _locate(path, storage_options)
        return place.exists(name)


def list_folder(folder: Location, storage_options: Options = None) -> list[str]:
    """The sorted names in a folder; none if it is absent."""
    with _refusing("read", folder, storage_options), suppress(FileNotFoundError):
        place, name = _locate(folder, storage_options)
        return sorted(place.names(name))
    return []


def remove(path: Location, storage_options: Options = None) -> None:
    """Delete a file or a folder, if it is there."""
    with _refusing("remove", path, storage_options), suppress(FileNotFoundError):
        place, name = _locate(path, storage_options)
        place.remove(name)


def move(source: Location, target: Location, storage_options: Options = None) -> None:
    with _refusing("write", target, storage_options):
        place, name = _locate(source, storage_options)
        place.move(name, _locate(target, storage_options)[1])


def check_writable(folder: Location, storage_options: Options = None) -> None:
    """Refuse now, leaving nothing behind, a folder that could not be written after long work."""
    with _refusing("write", folder, storage_options):
        place, name = _locate(folder, storage_options)
        place.probe(name)


def write_folder(
    folder: Location, files: Mapping[str, bytes], storage_options: Options = None, stale: Collection[str] = ()
) -> None:
    """Put all the files in a folder, or none. The last of them arrives last. See `staging`."""
    with (
        staging(folder, storage_options, last=list(files)[-1], stale=stale) as stage,
        _refusing("write", folder, storage_options),
    ):
        place, root = _locate(stage, storage_options)
        for name, data in files.items():
            place.write(f"{root}/{name}", data)


@contextmanager
def staging(
    folder: Location, storage_options: Options = None, *, last: str | None = None, stale: Collection[str] = ()
) -> Iterator[str]:
    """Yields where to write files, from any process. If the block ends well, they all move into `folder`.

    Files there that match a `stale` pattern, such as "part-*.parquet", go. Whatever else the folder holds is
    the user's, and stays. `last` names the file by which readers know that the others are complete.
    """
    with _refusing("write", folder, storage_options):
        place, root = _locate(folder, storage_options)
        made = place.make_folder(root)
    token = os.urandom(6).hex()
    new, old = f"_staging-{token}", f"_replaced-{token}"  # Parquet readers skip such names
    try:
        with _refusing("write", folder, storage_options):
            place.make_folder(f"{root}/{new}")
        yield join(absolute(folder), new)
        with _refusing("write", folder, storage_options):
            _swap(place, root, f"{root}/{new}", f"{root}/{old}", last, stale)
        made = []
    finally:
        with suppress(Exception):
            place.remove(f"{root}/{new}")
        for empty in made:
            with suppress(OSError):
                os.rmdir(empty)


def _swap(place: _Disk | _Remote, root: str, new: str, old: str, last: str | None, stale: Collection[str]) -> None:
    """Move the old files out, `last` first, and the new ones in, `last` last: no reader sees a mixture."""
    arriving = sorted(place.names(new), key=lambda name: name == last)
    wanted = set(arriving)
    leaving = [
        name
        for name in sorted(place.names(root), key=lambda name: name != last)
        if name in wanted or any(fnmatch.fnmatchcase(name, pattern) for pattern in stale)
    ]
    moves = [(f"{root}/{name}", f"{old}/{name}") for name in leaving]
    moves += [(f"{new}/{name}", f"{root}/{name}") for name in arriving]
    place.make_folder(old)
    started = 0
    try:
        for source, target in moves:
            started += 1
            place.move(source, target)
    except BaseException:
        for source, target in reversed(moves[:started]):
            if not place.exists(source):
                place.move(target, source)
        with suppress(Exception):  # not reached if the old files could not be put back
            place.remove(old)
        raise
    with suppress(Exception):
        place.remove(old)


@contextmanager
def _refusing(verb: str, path: Location, options: Options) -> Iterator[None]:
    try:
        yield
    except BigGLMMError:
        raise
    except Exception as error:
        if isinstance(error, ImportError):
            remedy = "Install the fsspec package for this store, such as s3fs."
        elif is_url(path):
            remedy = "Check the URL, the storage options and that the store is up."
        else:
            remedy = "Check the path." if verb == "read" else "Check the path, its permissions and the space."
        cause = "it does not exist" if isinstance(error, FileNotFoundError) and verb == "read" else None
        cause = cause or getattr(error, "strerror", None) or str(error).rstrip(".") or type(error).__name__
        # The cause is left out of the chain, since a store's own message may hold a key.
        raise BigGLMMError(redact(f"Cannot {verb} {os.fspath(path)} ({cause}). {remedy}", options)) from None


def _locate(path: Location, options: Options) -> tuple[_Disk | _Remote, str]:
    if not is_url(path):
        return _Disk(), absolute(path)
    from fsspec.core import url_to_fs

    system, name = url_to_fs(os.fspath(path), **(options or {}))
    return _Remote(system), name.rstrip("/")


class _Disk:
    exists = staticmethod(os.path.lexists)
    names = staticmethod(os.listdir)
    move = staticmethod(os.replace)

    def read(self, name: str) -> bytes:
        with open(name, "rb") as file:
            return file.read()

    def write(self, name: str, data: bytes) -> None:
        folder, base = os.path.split(name)
        self.make_folder(folder)
        partial = os.path.join(folder, f".{base}.{os.urandom(6).hex()}")
        try:
            with open(partial, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, name)
        finally:
            with suppress(OSError):
                os.remove(partial)

    def remove(self, name: str) -> None:
        if os.path.isdir(name) and not os.path.islink(name):
            shutil.rmtree(name)
        else:
            os.remove(name)

    def make_folder(self, name: str) -> list[str]:
        """Returns the folders that were made, innermost first."""
        missing = self._missing(name)
        os.makedirs(name, exist_ok=True)
        return missing

    def probe(self, name: str) -> None:
        missing = self._missing(name)
        probe = os.path.join(os.path.dirname(missing[-1]) if missing else name, f"_probe-{os.urandom(6).hex()}")
        os.mkdir(probe)
        os.rmdir(probe)

    def _missing(self, name: str) -> list[str]:
        if os.path.isdir(name) or name == os.path.dirname(name):
            return []
        if os.path.lexists(name):
            raise NotADirectoryError(f"{name} is a file, not a folder")
        return [name, *self._missing(os.path.dirname(name))]


class _Remote:
    """An object appears whole or not at all, so one file needs no temporary name."""

    def __init__(self, system: AbstractFileSystem) -> None:
        self._system = system

    def _call(self, method: str, *args: object, **options: object) -> Any:
        def action() -> object:
            self._system.invalidate_cache()  # listings otherwise never expire
            return getattr(self._system, method)(*args, **options)

        return retried(action)

    def read(self, name: str) -> bytes:
        return self._call("cat_file", name)

    def write(self, name: str, data: bytes) -> None:
        self.make_folder(name.rpartition("/")[0])
        self._call("pipe_file", name, data)

    def exists(self, name: str) -> bool:
        with suppress(FileNotFoundError):  # fsspec's own exists() takes any failure for absence
            return self._call("info", name) is not None
        return False

    def names(self, name: str) -> list[str]:
        with suppress(FileNotFoundError):  # an empty folder does not exist in an object store
            found = (path.rstrip("/") for path in self._call("ls", name, detail=False))
            return [path.rpartition("/")[2] for path in found if path != name]
        return []

    def move(self, source: str, target: str) -> None:
        self._call("cp_file", source, target)
        self._call("rm_file", source)

    def remove(self, name: str) -> None:
        self._call("rm", name, recursive=True)

    def make_folder(self, name: str) -> list[str]:
        # Object stores have no folders, and their makedirs() would create a misspelt bucket.
        if not getattr(self._system, "async_impl", False):
            self._call("makedirs", name, exist_ok=True)
        return []

    def probe(self, name: str) -> None:
        probe = f"{name}/_probe-{os.urandom(6).hex()}"
        self.write(probe, b"")
        self._call("rm_file", probe)
