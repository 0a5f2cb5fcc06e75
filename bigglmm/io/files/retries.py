"""Which failures of a remote store may pass, and trying again after those alone."""

from __future__ import annotations

import errno
import random
import socket
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from typing import ParamSpec, TypeVar

from bigglmm.errors import BigGLMMError

P = ParamSpec("P")
T = TypeVar("T")

PAUSES: tuple[float, ...] = (0.2, 0.6, 2.0, 5.0, 8.0)  # seconds; a throttled store recovers within their sum
_LONGEST_PAUSE = 30.0  # however long Retry-After asks for, since the wait is silent
_JITTER = 0.25  # so that workers refused together do not return together
_BUSY = {408, 429, 500, 502, 503, 504}
_BUSY_CODES = {"RequestTimeout", "SlowDown", "OperationAborted", "ConditionalRequestConflict"}  # S3's, some under 4xx
_NETWORK = {errno.EBUSY, errno.ENETDOWN, errno.ENETRESET, errno.ENETUNREACH, errno.EHOSTUNREACH}
# By name, as the clients are optional: aiohttp's, botocore's, requests' and Azure's.
_BROKEN = {"ClientConnectionError", "ClientPayloadError", "ConnectionError", "HTTPClientError", "IncompleteReadError"}
_BROKEN |= {"ChunkedEncodingError", "IncompleteRead", "Timeout", "ServiceRequestError", "ServiceResponseError"}


def retried(action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """The result of a request, which is made again after each `transient` failure until the pauses run out."""
    for pause in PAUSES:
        try:
            return action(*args, **kwargs)
        except Exception as error:
            if not transient(error):
                raise
            wanted = max(pause, *map(_retry_after, _chain(error)))
        time.sleep(min(wanted, _LONGEST_PAUSE) * (1 + _JITTER * random.SystemRandom().random()))
    return action(*args, **kwargs)


def transient(error: BaseException) -> bool:
    """Whether the same request may yet succeed. Causes count: fsspec reports a 503 as a missing file."""
    causes = list(_chain(error))
    if any(map(_lasting, causes)):
        return False
    for cause in causes:
        if (status := status_of(cause)) is not None:
            return status in _BUSY or _part(cause, "response", "Error", "Code") in _BUSY_CODES
    return any(map(_broken, causes))


def status_of(error: BaseException) -> int | None:
    """The HTTP status of a refusal, wherever its client keeps it."""
    if any(kind.__name__ == "HttpProcessingError" for kind in type(error).__mro__):  # aiohttp calls a cut reply a 400
        return None
    places = [("status",), ("status_code",), ("code",), ("response", "status_code")]
    places.append(("response", "ResponseMetadata", "HTTPStatusCode"))
    found = (_part(error, *place) for place in places)
    return next((status for status in found if isinstance(status, int) and 400 <= status < 600), None)


def refusal_in(error: BaseException) -> int | None:
    """The HTTP status behind an error, if there is one."""
    return next(filter(None, map(status_of, _chain(error))), None)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _part(value: object, *names: str) -> object:
    for name in names:
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value


def _lasting(error: BaseException) -> bool:
    unknown_host = isinstance(error, socket.gaierror) and error.errno != socket.EAI_AGAIN
    return unknown_host or isinstance(error, BigGLMMError | ssl.SSLCertVerificationError)


def _broken(error: BaseException) -> bool:
    return (
        isinstance(error, TimeoutError)
        or getattr(error, "errno", None) in _NETWORK
        or any(kind.__name__ in _BROKEN for kind in type(error).__mro__)
    )


def _retry_after(error: BaseException) -> float:
    asked = _part(error, "headers", "Retry-After")
    asked = asked or _part(error, "response", "ResponseMetadata", "HTTPHeaders", "retry-after")
    return float(asked) if isinstance(asked, str) and asked.isdecimal() else 0.0
