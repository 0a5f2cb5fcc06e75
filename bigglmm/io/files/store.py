"""Whole files on a disk or behind any fsspec URL, written so that a failure leaves what was there.

Every failure is a BigGLMMError without secrets. Local paths never import fsspec.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import combinations

from bigglmm.errors import BigGLMMError
from bigglmm.io.files.backends import Disk, Place, Remote
from bigglmm.io.files.retries import refusal_in, transient
from bigglmm.io.files.systems import by_protocols, file_system, protocol_of, without_caches
from bigglmm.runtime.secrets import redact, remember_secrets

Location = str | os.PathLike[str]
Options = Mapping[str, object] | None

_SAME = {"s3a": "s3", "gcs": "gs", "abfs": "az", "abfss": "az"}
_PACKAGES = {
    "http": "aiohttp",
    "https": "aiohttp",
    "s3": "'bigglmm[s3]'",
    "gs": "gcsfs",
    "az": "adlfs",
    "abfs": "adlfs",
}
_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")


def is_url(path: Location) -> bool:
    """Whether the path is anywhere but on this machine's disks."""
    text = os.fspath(path)
    if not _URL.match(text) or text.startswith("file://"):
        return False
    remember_secrets(text)  # every path comes here before it is used
    return True


def absolute(path: Location, base: Location | None = None) -> str:
    """The path as any process sharing the disks or the store would name it; relative ones start at `base`."""
    text = os.fspath(path)
    if is_url(text):
        text = without_caches(text)
    if is_url(text):
        archives, link, file = text.rpartition("::")
        is_archive_on_disk = link and not is_web(text) and not is_url(file)
        return archives + link + absolute(file, base) if is_archive_on_disk else text
    text = os.path.expanduser(text.removeprefix("file://"))
    if base is not None and not os.path.isabs(text):
        return absolute(join(base, text))
    return os.path.abspath(text)


def is_remote(path: Location) -> bool:
    """Whether reading the path needs a server, which an archive on a disk does not."""
    return is_url(path) and protocol_of(os.fspath(path)) != "file"


def is_web(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def split(url: str) -> tuple[str, str]:
    """Returns the part of a URL that names the file, and the rest: a web address's query, or a member's archive."""
    name, mark, rest = url.partition("?" if is_web(url) else "::")
    return name, mark + rest


def join(folder: Location, *names: str) -> str:
    text = os.fspath(folder)
    if not is_url(text):
        return os.path.join(text, *names)
    name, rest = split(text)
    if name.endswith("://"):  # the top of an archive
        return name + "/".join(names) + rest
    return "/".join([name.rstrip("/"), *names]) + rest


def parent(path: Location) -> str:
    text = absolute(path)
    if not is_url(text):
        return os.path.dirname(text)
    name, rest = split(text)
    protocol, mark, inner = name.partition("://")
    return protocol + mark + inner.rstrip("/").rpartition("/")[0] + rest


def options_for(path: object, options: Options, owners: Iterable[Location]) -> Options:
    """The options that were given with `owners`, if the path is in the same store; else none.

    Options that came with no URL were given for whatever store there is.
    """
    stores = {_store_of(owner) for owner in owners if is_remote(owner)}
    elsewhere = stores and isinstance(path, str | os.PathLike) and _store_of(path) not in stores
    return None if elsewhere else options


def require_one_server(options: Options, paths: Iterable[object]) -> None:
    """Refuses options that would go to several servers, since nothing tells which of them they are for.

    Options that stand under the names of protocols, as {"s3": {...}}, may serve one server of each.
    """
    if not options:
        return
    urls = [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike) and is_remote(path)]
    servers = {_store_of(url): url for url in urls}
    if len(servers) < 2:
        return
    by_protocol, shared = by_protocols(options)
    served = [url for url in servers.values() if shared or protocol_of(url) in by_protocol]
    for first, second in combinations(served, 2):
        if shared or protocol_of(first) == protocol_of(second):
            raise BigGLMMError(
                f"storage_options would go to the servers of both {redact(first)} and {redact(second)}, and may hold "
                'the credentials of only one. Put them under their protocol, as {"s3": {...}}, give a graph a '
                "Source with its own options, or download the files of one server."
            )


def _store_of(path: Location) -> tuple[str, str]:
    """An object store's options name its server. Elsewhere the URL does."""
    scheme, _, rest = os.fspath(path).rpartition("::")[2].partition("://")
    scheme = _SAME.get(scheme.lower(), scheme.lower())
    authority = re.split(r"[/?#]", rest)[0]
    if scheme in _SAME.values() and "@" not in authority:  # Azure's URLs may have container@account
        return scheme, ""
    return scheme, authority.rpartition("@")[2].lower()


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
        cause = f"{error.name} is missing" if error.name else cause
        package = _PACKAGES.get(protocol_of(os.fspath(path)))
        remedy = f"Run: pip install {package}" if package else "Install the fsspec package for this store."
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
    path = absolute(path)
    if not is_url(path):
        return Disk(), path
    system, name = file_system(path, options)
    return Remote(system), name.rstrip("/")
