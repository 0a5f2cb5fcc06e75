"""Whole files on a disk or behind any fsspec URL, written so that a failure leaves what was there.

Every failure is a BigGLMMError without secrets. Local paths never import fsspec.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from bigglmm.errors import BigGLMMError
from bigglmm.runtime.places import Disk, Place, Remote
from bigglmm.runtime.retries import refusal_in, transient
from bigglmm.runtime.secrets import notice, redact
from bigglmm.runtime.systems import file_system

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


def is_same(a: Location, b: Location) -> bool:
    """Whether two paths name one place, through links or another spelling of the protocol."""
    if is_url(a) and is_url(b):
        return _store_of(a) == _store_of(b) and len({os.fspath(p).partition("://")[2].rstrip("/") for p in (a, b)}) == 1
    return not is_url(a) and not is_url(b) and os.path.realpath(absolute(a)) == os.path.realpath(absolute(b))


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


def explained(verb: str, path: Location, options: Options, error: Exception, remedy: str) -> BigGLMMError:
    """remedy: unless the error shows a better one."""
    cause = getattr(error, "strerror", None) or str(error).rstrip(".") or type(error).__name__
    if (status := refusal_in(error)) and str(status) not in cause.split(",")[:1]:
        cause = f"{status}: {cause}"
    if isinstance(error, ImportError):
        remedy = "Install the fsspec package for this store, such as s3fs."
    elif isinstance(error, NotImplementedError):
        cause, remedy = "this kind of store cannot do that", "Give a place on a disk or in an object store."
    elif isinstance(error, ValueError) and re.search("block_size=0|streaming HTTP", cause):
        cause, remedy = "its server gives no ranges, which an archive needs", "Download it first."
    elif status in (401, 403) or type(error).__name__ == "NoCredentialsError":
        remedy = "Check the credentials, in storage_options."
    elif transient(error):
        remedy = "The store is down or busy; try again later."
    elif isinstance(error, FileNotFoundError) and verb == "read":
        cause = "it does not exist"
    elif isinstance(error, FileNotFoundError) and _URL.match(str(error)):
        cause = f"{error} does not exist"
    elif isinstance(error, OSError) and error.filename and verb == "list":
        cause = f"{cause}: {error.filename}"
    return BigGLMMError(redact(f"Cannot {verb} {os.fspath(path)} ({cause}). {remedy}", options))


@contextmanager
def refusing(verb: str, path: Location, options: Options) -> Iterator[None]:
    try:
        yield
    except BigGLMMError:
        raise
    except Exception as error:
        if is_url(path):
            remedy = "Check the URL, the storage options and that the store is up."
        else:
            remedy = "Check the path." if verb in ("read", "list") else "Check the path, its permissions and the space."
        # The cause is left out of the chain, since a store's own message may hold a key.
        raise explained(verb, path, options, error, remedy) from None


def locate(path: Location, options: Options) -> tuple[Place, str]:
    if not is_url(path):
        return Disk(), absolute(path)
    system, name = file_system(os.fspath(path), options)
    return Remote(system), name.rstrip("/")
