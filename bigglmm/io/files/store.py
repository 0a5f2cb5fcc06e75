"""Paths and whole files, on a disk or behind any fsspec URL. A failed write leaves what was there.

Every failure is a BigGLMMError without secrets. Local paths never import fsspec.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import combinations
from typing import NamedTuple

from bigglmm.errors import BigGLMMError
from bigglmm.io.files.backends import Backend, Disk, RemoteStore
from bigglmm.io.files.retries import status_behind, transient
from bigglmm.io.files.systems import file_system, protocol_of, split_options, without_caches
from bigglmm.runtime.secrets import redact, remember_secrets

Location = str | os.PathLike[str]
Options = Mapping[str, object] | None
"""The `storage_options` of fsspec."""

_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")
_OBJECT_STORES = {"s3", "gs", "az"}
_PROTOCOL_ALIASES = {"s3a": "s3", "gcs": "gs", "abfs": "az", "abfss": "az"}
_PACKAGES = {
    "http": "aiohttp",
    "https": "aiohttp",
    "s3": "'bigglmm[s3]'",
    "gs": "gcsfs",
    "az": "adlfs",
    "abfs": "adlfs",
}


# Paths.


def is_url(path: Location) -> bool:
    """Tell whether the path is anywhere but on this machine's disks, or is in an archive."""
    text = os.fspath(path)
    if not _URL.match(text) or text.startswith("file://"):
        return False
    remember_secrets(text)  # every path comes here before it is used
    return True


def is_remote(path: Location) -> bool:
    """Tell whether reading the path needs a server, which an archive on a disk does not."""
    return is_url(path) and protocol_of(os.fspath(path)) != "file"


def is_web(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def absolute(path: Location, base: Location | None = None) -> str:
    """Return the path as any process that shares the disks or the store would name it.

    A relative path starts at `base`, or at the working folder.
    """
    text = os.fspath(path)
    if is_url(text):
        text = without_caches(text)  # what is left may be a local path
    if is_url(text):
        members, separator, archive = text.rpartition("::")
        is_archive_on_disk = separator and not is_web(text) and not is_url(archive)
        return members + separator + absolute(archive, base) if is_archive_on_disk else text
    text = os.path.expanduser(text.removeprefix("file://"))
    if base is not None and not os.path.isabs(text):
        return absolute(join(base, text))
    return os.path.abspath(text)


def split(url: str) -> tuple[str, str]:
    """Return the part of a URL that names the file, and the rest: a web address's query, or a member's archive."""
    name, separator, rest = url.partition("?" if is_web(url) else "::")
    return name, separator + rest


def join(folder: Location, *names: str) -> str:
    """Return the path of something within a folder. A URL keeps its query or its archive."""
    text = os.fspath(folder)
    if not is_url(text):
        return os.path.join(text, *names)
    name, rest = split(text)
    if name.endswith("://"):  # the top of an archive
        return name + "/".join(names) + rest
    return "/".join([name.rstrip("/"), *names]) + rest


def parent(path: Location) -> str:
    """Return the absolute path of the folder that holds this one. A URL keeps its query or its archive."""
    text = absolute(path)
    if not is_url(text):
        return os.path.dirname(text)
    name, rest = split(text)
    protocol, separator, inner_path = name.partition("://")
    folder, _, _ = inner_path.rstrip("/").rpartition("/")
    return protocol + separator + folder + rest


def is_same(a: Location, b: Location) -> bool:
    """Tell whether two paths name one place, perhaps through links or by another spelling of the protocol."""
    if is_url(a) != is_url(b):
        return False
    if is_url(a):
        return _server_of(a) == _server_of(b) and _without_protocol(a) == _without_protocol(b)
    return os.path.realpath(absolute(a)) == os.path.realpath(absolute(b))


def _without_protocol(url: Location) -> str:
    _, _, rest = os.fspath(url).partition("://")
    return rest.rstrip("/")


# Which server gets the storage options.


class _Server(NamedTuple):
    """Where a URL's requests go. The host is empty for an object store, whose options name its server."""

    protocol: str
    host: str


def _server_of(path: Location) -> _Server:
    _, _, last_link = os.fspath(path).rpartition("::")
    protocol, _, rest = last_link.partition("://")
    protocol = _PROTOCOL_ALIASES.get(protocol.lower(), protocol.lower())
    authority = re.split(r"[/?#]", rest)[0]
    if protocol in _OBJECT_STORES and "@" not in authority:  # Azure's URLs may have container@account
        return _Server(protocol, "")
    _, _, host = authority.rpartition("@")
    return _Server(protocol, host.lower())


def options_for(path: object, options: Options, owners: Iterable[Location]) -> Options:
    """Return the options that were given with the paths `owners` if this path is on the same server, and else None.

    Options that came with no URL were given for whatever store there is.
    """
    servers = {_server_of(owner) for owner in owners if is_remote(owner)}
    is_elsewhere = servers and isinstance(path, str | os.PathLike) and _server_of(path) not in servers
    return None if is_elsewhere else options


def require_one_server(options: Options, paths: Iterable[object]) -> None:
    """Refuse options that would go to several servers, since nothing tells which of them they are for.

    Options that stand under the names of protocols, as {"s3": {...}}, may serve one server of each.
    """
    if not options:
        return
    urls = [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike) and is_remote(path)]
    url_by_server = {_server_of(url): url for url in urls}
    if len(url_by_server) < 2:
        return
    by_protocol, for_any_protocol = split_options(options)
    recipients = [url for url in url_by_server.values() if for_any_protocol or protocol_of(url) in by_protocol]
    for first, second in combinations(recipients, 2):
        if for_any_protocol or protocol_of(first) == protocol_of(second):
            raise BigGLMMError(
                f"storage_options would go to the servers of both {redact(first)} and {redact(second)}, and may hold "
                'the credentials of only one. Put them under their protocol, as {"s3": {...}}, give a graph a '
                "Source with its own options, or download the files of one server."
            )


# Whole files.


def locate(path: Location, options: Options) -> tuple[Backend, str]:
    """Return the disk or the store that has a path, and the native path by which it knows it."""
    path = absolute(path)
    if not is_url(path):
        return Disk(), path
    system, native_path = file_system(path, options)
    return RemoteStore(system), native_path.rstrip("/")


def read_bytes(path: Location, storage_options: Options = None) -> bytes:
    with refusing("read", path, storage_options):
        backend, native_path = locate(path, storage_options)
        return backend.read(native_path)


def read_if_present(path: Location, storage_options: Options = None) -> bytes | None:
    with refusing("read", path, storage_options), suppress(FileNotFoundError, NotADirectoryError):
        backend, native_path = locate(path, storage_options)
        return backend.read(native_path)
    return None


def write_bytes(path: Location, data: bytes, storage_options: Options = None) -> None:
    """Replace one file in one step, making its folder if need be."""
    with refusing("write", path, storage_options):
        backend, native_path = locate(path, storage_options)
        backend.write(native_path, data)


def exists(path: Location, storage_options: Options = None) -> bool:
    with refusing("read", path, storage_options):
        backend, native_path = locate(path, storage_options)
        return backend.exists(native_path)


def list_folder(folder: Location, storage_options: Options = None) -> list[str]:
    """Return the sorted names in a folder, or none if it is absent."""
    with refusing("read", folder, storage_options), suppress(FileNotFoundError):
        backend, native_path = locate(folder, storage_options)
        return sorted(backend.list_names(native_path))
    return []


def remove(path: Location, storage_options: Options = None) -> None:
    """Delete a file or a folder, if it is there."""
    with refusing("remove", path, storage_options), suppress(FileNotFoundError):
        backend, native_path = locate(path, storage_options)
        backend.remove(native_path)


def move(source: Location, target: Location, storage_options: Options = None) -> None:
    """Move a file within one disk or one store, in place of any that is at the target."""
    with refusing("write", target, storage_options):
        backend, native_source = locate(source, storage_options)
        _, native_target = locate(target, storage_options)
        backend.move(native_source, native_target)


def check_writable(folder: Location, storage_options: Options = None) -> None:
    """Refuse now, leaving nothing behind, a folder that could not be written after long work."""
    with refusing("write", folder, storage_options):
        backend, native_path = locate(folder, storage_options)
        backend.check_writable(native_path)


# Failures.


@contextmanager
def refusing(verb: str, path: Location, options: Options) -> Iterator[None]:
    """Turn any error within the block into a refusal that begins "Cannot {verb} {path}"."""
    try:
        yield
    except BigGLMMError:
        raise
    except Exception as error:
        if is_url(path):
            remedy = "Check the URL, the storage options and that the store is up."
        elif verb in ("read", "list"):
            remedy = "Check the path."
        else:
            remedy = "Check the path, its permissions and the space."
        # The cause is left out of the chain, since a store's message may hold a key.
        raise explained(verb, path, options, error, remedy) from None


def explained(verb: str, path: Location, options: Options, error: Exception, remedy: str) -> BigGLMMError:
    """Return the refusal for an error, with its cause, and with this remedy unless the error shows a better one."""
    cause = getattr(error, "strerror", None) or str(error).rstrip(".") or type(error).__name__
    status = status_behind(error)
    if status and cause.partition(",")[0] != str(status):  # aiohttp's messages begin with the status already
        cause = f"{status}: {cause}"
    if isinstance(error, ImportError):
        if error.name:
            cause = f"{error.name} is missing"
        package = _PACKAGES.get(protocol_of(os.fspath(path)))
        remedy = f"Run: pip install {package}" if package else "Install the fsspec package for this store."
    elif isinstance(error, NotImplementedError):
        cause = "this kind of store cannot do that"
        remedy = "Give a place on a disk or in an object store."
    elif isinstance(error, ValueError) and re.search("block_size=0|streaming HTTP", cause):
        cause = "its server gives no ranges, which an archive needs"
        remedy = "Download it first."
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
