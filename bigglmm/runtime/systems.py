"""fsspec's file system for a URL, with its credentials kept to the server that they are for."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

from bigglmm.errors import BigGLMMError
from bigglmm.runtime.retries import retried
from bigglmm.runtime.secrets import has_loose_password, redact

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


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


def _confined(options: Mapping[str, Any]) -> dict[str, Any]:
    """A session's login and cookies would go to any server; those of a request do not."""
    client = dict(options.get("client_kwargs", {}))
    moved = {"cookies": client.pop("cookies")} if "cookies" in client else {}
    login = {"Authorization": auth.encode()} if (auth := client.pop("auth", None)) and "auth" not in options else {}
    client["trace_configs"] = [*client.get("trace_configs", ()), _guard()]
    return {**moved, **options, "headers": login | dict(options.get("headers") or {}), "client_kwargs": client}


def _own_options(protocol: str) -> set[str]:
    from fsspec import get_filesystem_class

    kinds = get_filesystem_class(protocol).__mro__
    return {"skip_instance_cache", *(name for kind in kinds for name in inspect.signature(kind.__init__).parameters)}


def file_system(url: str, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    """And the URL's name within it. Of a chain, as `zip://...::s3://...`, the store gets what no other link takes."""
    from fsspec import available_protocols, url_to_fs

    if has_loose_password(url):
        raise BigGLMMError(
            f"The password in {redact(url)} has a /, ? or #. Write those as %2F, %3F and %23, or give storage_options."
        )
    *outer, inner = url.split("::")
    store, given = inner.partition("://")[0] if "://" in inner else "file", dict(options or {})
    kept = {*available_protocols(), *_own_options(outer[0].partition("://")[0])} if outer and given else ()
    own = {**given.pop(store, {}), **{name: given.pop(name) for name in list(given) if name not in kept}}
    if own and store in ("http", "https"):
        own = _confined(own)
    return retried(url_to_fs, url, **(given | {store: own} if outer else own))
