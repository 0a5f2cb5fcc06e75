"""Whole files on a disk or behind any fsspec URL, written so that a failure leaves what was there.

Every failure is a BigGLMMError without secrets. Local paths never import fsspec.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError
from bigglmm.runtime.places import Disk, Place, Remote
from bigglmm.runtime.secrets import notice, redact

if TYPE_CHECKING:
    pass

Location = str | os.PathLike[str]
Options = Mapping[str, object] | None

_SAME = {"s3a": "s3", "gcs": "gs", "abfs": "az", "abfss": "az"}
_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")


def is_url(path: Location) -> bool:
    """Whether the path is anywhere but on this machine's disks."""
    text = os.fspath(path)
    if not _URL.match(text) or text.startswith("file://"):
        return False
    notice(text)  # every path comes here before it is used
    return True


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


def options_for(path: object, options: Options, owners: Iterable[Location]) -> Options:
    """The options that were given with `owners`, if the path is in the same store; else none.

    Options that came with no URL were given for whatever store there is.
    """
    stores = {_store_of(owner) for owner in owners if is_url(owner)}
    elsewhere = stores and isinstance(path, str | os.PathLike) and _store_of(path) not in stores
    return None if elsewhere else options


def _store_of(path: Location) -> tuple[str, str]:
    """An object store's options name its server. Elsewhere the URL does."""
    scheme, _, rest = os.fspath(path).rpartition("::")[2].partition("://")
    scheme = _SAME.get(scheme.lower(), scheme.lower())
    return scheme, "" if scheme in _SAME.values() else re.split(r"[/?#]", rest)[0].rpartition("@")[2].lower()


def read_bytes(path: Location, storage_options: Options = None) -> bytes:
    with refusing("read", path, storage_options):
        place, name = locate(path, storage_options)
        return place.read(name)


def read_if_present(path: Location, storage_options: Options = None) -> bytes | None:
    with refusing("read", path, storage_options), suppress(FileNotFoundError, NotADirectoryError):
        place, name = locate(path, storage_options)
        return place.read(name)
    return None


def write_bytes(path: Location, data: bytes, storage_options: Options = None) -> None:
    """Replace one file in one step, making its folder if need be."""
    with refusing("write", path, storage_options):
        place, name = locate(path, storage_options)
        place.write(name, data)


def exists(path: Location, storage_options: Options = None) -> bool:
    with refusing("read", path, storage_options):
        place, name = locate(path, storage_options)
        return place.exists(name)


def list_folder(folder: Location, storage_options: Options = None) -> list[str]:
    """The sorted names in a folder; none if it is absent."""
    with refusing("read", folder, storage_options), suppress(FileNotFoundError):
        place, name = locate(folder, storage_options)
        return sorted(place.names(name))
    return []


def remove(path: Location, storage_options: Options = None) -> None:
    """Delete a file or a folder, if it is there."""
    with refusing("remove", path, storage_options), suppress(FileNotFoundError):
        place, name = locate(path, storage_options)
        place.remove(name)


def move(source: Location, target: Location, storage_options: Options = None) -> None:
    with refusing("write", target, storage_options):
        place, name = locate(source, storage_options)
        place.move(name, locate(target, storage_options)[1])


def check_writable(folder: Location, storage_options: Options = None) -> None:
    """Refuse now, leaving nothing behind, a folder that could not be written after long work."""
    with refusing("write", folder, storage_options):
        place, name = locate(folder, storage_options)
        place.probe(name)


@contextmanager
def refusing(verb: str, path: Location, options: Options) -> Iterator[None]:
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


def locate(path: Location, options: Options) -> tuple[Place, str]:
    if not is_url(path):
        return Disk(), absolute(path)
    from fsspec.core import url_to_fs

    system, name = url_to_fs(os.fspath(path), **(options or {}))
    return Remote(system), name.rstrip("/")
