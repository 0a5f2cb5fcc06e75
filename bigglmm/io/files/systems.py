"""fsspec's file system for a URL, with its credentials kept to the server that they are for."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

from bigglmm.errors import BigGLMMError
from bigglmm.io.files.retries import retried
from bigglmm.runtime.secrets import has_unescaped_password, redact

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_CACHES = ("simplecache", "filecache", "blockcache", "cached")
_CACHE_LINK = re.compile(rf"(?:^|(?<=::))(?:{'|'.join(_CACHES)})(?:://)?::")
_CACHE_OPTIONS = ("cache_storage", "cache_check", "check_files", "expiry_time", "same_names", "cache_mapper")
_PATIENCE = 300  # seconds for which a web server may send nothing


def without_caches(url: str) -> str:
    """Returns the URL without its links through fsspec's caches, which go on giving a file after it has changed."""
    return _CACHE_LINK.sub("", url)


def protocol_of(url: str) -> str:
    """Returns the protocol of the store that holds the file, or the archive that the file is in."""
    protocol, mark, _ = url.rpartition("::")[2].partition("://")
    return protocol if mark else "file"


def by_protocols(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the options that stand under the name of a protocol, and then the others."""
    from fsspec import available_protocols

    protocols = {*available_protocols(), *_CACHES}
    named = {name: value for name, value in options.items() if name in protocols and isinstance(value, Mapping)}
    others = {name: value for name, value in options.items() if name not in named and name not in _CACHE_OPTIONS}
    return named, others


@cache
def _guard() -> object:
    """Keeps the user's headers from following a redirect to another server. aiohttp does so for Authorization alone."""
    from aiohttp import TraceConfig
    from yarl import URL

    async def redirected(session: object, context: object, step: Any) -> None:
        target = step.url.join(URL(step.response.headers.get("Location", "")))
        upgraded = (step.url.host, step.url.port, target.port) == (target.host, 80, 443)
        if target.origin() != step.url.origin() and not upgraded:
            for name in {name.lower() for name in step.headers} - {"range", "accept", "accept-encoding", "user-agent"}:
                del step.headers[name]

    (guard := TraceConfig()).on_request_redirect.append(redirected)
    return guard


def _for_the_web(options: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the options of a web client that keeps credentials to their server, and lets a slow download finish."""
    from aiohttp import ClientTimeout

    request = dict(options)
    session = dict(request.get("client_kwargs", {}))
    # A session's login and cookies would go to any server; those of a request do not.
    if "cookies" in session:
        request.setdefault("cookies", session.pop("cookies"))
    login = session.pop("auth", None)
    if login and "auth" not in request:
        request["headers"] = {"Authorization": login.encode(), **(request.get("headers") or {})}
    session["trace_configs"] = [*session.get("trace_configs", ()), _guard()]
    # By default aiohttp ends any request after five minutes, even while the bytes still flow.
    session.setdefault("timeout", ClientTimeout(total=None, sock_connect=30, sock_read=_PATIENCE))
    return request | {"client_kwargs": session}


def _parameters(protocol: str) -> set[str]:
    """Returns the names of the options that a protocol's file system declares."""
    from fsspec import get_filesystem_class

    kinds = get_filesystem_class(protocol).__mro__
    return {"skip_instance_cache", *(name for kind in kinds for name in inspect.signature(kind.__init__).parameters)}


def file_system(url: str, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    """Returns the file system of a URL, and the URL's name within it.

    In a chain, as `zip://...::s3://...`, the store gets the options that the archive does not take.
    """
    from fsspec import url_to_fs

    if has_unescaped_password(url):
        raise BigGLMMError(
            f"The password in {redact(url)} has a /, ? or #. Write those as %2F, %3F and %23, or give storage_options."
        )
    archives = [link.partition("://")[0] for link in url.split("::")[:-1]]
    protocol = protocol_of(url)
    if protocol in _CACHES:
        raise BigGLMMError(f"{redact(url)} names a cache, whose copies may be out of date. Give the file's own URL.")
    named, others = by_protocols(options or {})
    taken = _parameters(archives[0]) if archives and others else set()
    for_store = {**named.get(protocol, {}), **{name: value for name, value in others.items() if name not in taken}}
    if protocol in ("http", "https"):
        for_store = _for_the_web(for_store)
    if not archives:
        return retried(url_to_fs, url, **for_store)
    for_archives = {name: value for name, value in others.items() if name in taken}
    for_archives |= {name: named[name] for name in archives if name in named}
    return retried(url_to_fs, url, **for_archives, **{protocol: for_store})
