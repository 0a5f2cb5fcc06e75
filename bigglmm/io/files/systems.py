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

_CACHE_PROTOCOLS = ("simplecache", "filecache", "blockcache", "cached")
_CACHE_LINK = re.compile(rf"(?:^|(?<=::))(?:{'|'.join(_CACHE_PROTOCOLS)})(?:://)?::")
_CACHE_OPTIONS = ("cache_storage", "cache_check", "check_files", "expiry_time", "same_names", "cache_mapper")
_HARMLESS_HEADERS = {"range", "accept", "accept-encoding", "user-agent"}
_CONNECT_SECONDS = 30
_STALL_SECONDS = 300  # for which a web server may send nothing


def without_caches(url: str) -> str:
    """Return the URL without its links through fsspec's caches, which go on giving a file after it has changed."""
    return _CACHE_LINK.sub("", url)


def protocol_of(url: str) -> str:
    """Return the protocol of the store that holds the file, or the archive that the file is in."""
    _, _, last_link = url.rpartition("::")
    protocol, separator, _ = last_link.partition("://")
    return protocol if separator else "file"


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options that stand under the name of a protocol, and then the others, less those of the caches."""
    from fsspec import available_protocols

    protocols = {*available_protocols(), *_CACHE_PROTOCOLS}
    by_protocol = {}
    others = {}
    for name, value in options.items():
        if name in protocols and isinstance(value, Mapping):
            by_protocol[name] = value
        elif name not in _CACHE_OPTIONS:
            others[name] = value
    return by_protocol, others


def file_system(url: str, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    """Return the file system of a URL, and the URL's native path within it.

    In a chain, as `zip://...::s3://...`, the store gets the options that the archive does not take.
    """
    from fsspec import url_to_fs

    if has_unescaped_password(url):
        raise BigGLMMError(
            f"The password in {redact(url)} has a /, ? or #. Write those as %2F, %3F and %23, or give storage_options."
        )
    protocol = protocol_of(url)
    if protocol in _CACHE_PROTOCOLS:
        raise BigGLMMError(f"{redact(url)} names a cache, whose copies may be out of date. Give the file's own URL.")
    *archive_links, _ = url.split("::")
    archive_protocols = [link.partition("://")[0] for link in archive_links]
    by_protocol, others = split_options(options or {})
    archive_parameters = _declared_options(archive_protocols[0]) if archive_protocols and others else set()

    store_options = dict(by_protocol.get(protocol, {}))
    store_options |= {name: value for name, value in others.items() if name not in archive_parameters}
    if protocol in ("http", "https"):
        store_options = _web_options(store_options)
    if not archive_protocols:
        return retried(url_to_fs, url, **store_options)
    archive_options = {name: value for name, value in others.items() if name in archive_parameters}
    archive_options |= {name: by_protocol[name] for name in archive_protocols if name in by_protocol}
    return retried(url_to_fs, url, **archive_options, **{protocol: store_options})


def _declared_options(protocol: str) -> set[str]:
    """Return the names of the options that a protocol's file system declares."""
    from fsspec import get_filesystem_class

    names = {"skip_instance_cache"}
    for base in get_filesystem_class(protocol).__mro__:
        names.update(inspect.signature(base.__init__).parameters)
    return names


def _web_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of a web client that keeps credentials to their server, and lets a slow download finish."""
    from aiohttp import ClientTimeout

    request = dict(options)
    session = dict(request.get("client_kwargs", {}))
    # A session's login and cookies would go to any server; those of a request do not.
    if "cookies" in session:
        request.setdefault("cookies", session.pop("cookies"))
    login = session.pop("auth", None)
    if login and "auth" not in request:
        request["headers"] = {"Authorization": login.encode(), **(request.get("headers") or {})}
    session["trace_configs"] = [*session.get("trace_configs", ()), _redirect_guard()]
    # By default aiohttp ends any request after five minutes, even while the bytes still flow.
    session.setdefault("timeout", ClientTimeout(total=None, sock_connect=_CONNECT_SECONDS, sock_read=_STALL_SECONDS))
    return request | {"client_kwargs": session}


@cache
def _redirect_guard() -> object:
    """Return the hook that keeps the user's headers from following a redirect to another server.

    aiohttp does so for Authorization alone. There is one such object, since fsspec reuses a file system only if its
    options are the same.
    """
    from aiohttp import TraceConfig
    from yarl import URL

    async def drop_headers(session: object, context: object, redirect: Any) -> None:
        source = redirect.url
        target = source.join(URL(redirect.response.headers.get("Location", "")))
        is_upgrade_to_https = source.host == target.host and source.port == 80 and target.port == 443
        if target.origin() != source.origin() and not is_upgrade_to_https:
            for name in {name.lower() for name in redirect.headers} - _HARMLESS_HEADERS:
                del redirect.headers[name]

    guard = TraceConfig()
    guard.on_request_redirect.append(drop_headers)
    return guard
