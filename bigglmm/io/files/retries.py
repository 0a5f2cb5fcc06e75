"""Which failures of a remote store may pass, and trying again after those alone."""

from __future__ import annotations

import errno
import random
import socket
import ssl
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from bigglmm.errors import BigGLMMError

if TYPE_CHECKING:
    from tenacity import RetryCallState

P = ParamSpec("P")
T = TypeVar("T")

PAUSES: tuple[float, ...] = (0.2, 0.6, 2.0, 5.0, 8.0)  # seconds; a throttled store recovers within their sum
_LONGEST_PAUSE = 30.0  # however long Retry-After asks for, since the wait is silent
_JITTER = 0.25  # of a pause, so that workers that were refused together do not return together

_BUSY_STATUSES = {408, 429, 500, 502, 503, 504}
_BUSY_S3_CODES = {"RequestTimeout", "SlowDown", "OperationAborted", "ConditionalRequestConflict"}  # some are under 4xx
_NETWORK_ERRNOS = {errno.EBUSY, errno.ENETDOWN, errno.ENETRESET, errno.ENETUNREACH, errno.EHOSTUNREACH}
# The clients are optional, so their errors are known by name: aiohttp's, botocore's, requests' and Azure's.
_BROKEN_CONNECTION_ERRORS = {
    "ChunkedEncodingError",
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteRead",
    "IncompleteReadError",
    "ServiceRequestError",
    "ServiceResponseError",
    "Timeout",
}
# The attributes or keys under which those clients keep an HTTP status.
_STATUS_PATHS = (
    ("status",),
    ("status_code",),
    ("code",),
    ("response", "status_code"),
    ("response", "ResponseMetadata", "HTTPStatusCode"),
)


def retried(request: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Return the result of a request, which is made again after each `transient` failure until the pauses run out."""
    import tenacity

    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(lambda error: isinstance(error, Exception) and transient(error)),
        stop=tenacity.stop_after_attempt(len(PAUSES) + 1),
        wait=_pause,
        reraise=True,
    )
    return retrying(request, *args, **kwargs)


def _pause(state: RetryCallState) -> float:
    """Return the seconds to wait after a failed attempt: the next of the pauses, or more if the server asks."""
    if state.outcome is None or state.attempt_number > len(PAUSES):  # tenacity asks after the last attempt too
        return 0.0
    asked = max(map(_retry_after, _causes(state.outcome.exception())))
    seconds = min(max(PAUSES[state.attempt_number - 1], asked), _LONGEST_PAUSE)
    # The system's generator leaves the stream of a user's seed alone.
    return seconds * random.SystemRandom().uniform(1, 1 + _JITTER)


def transient(error: BaseException) -> bool:
    """Tell whether the same request may yet succeed. The causes count, as fsspec reports a 503 as a missing file."""
    causes = list(_causes(error))
    if any(map(_is_permanent, causes)):
        return False
    for cause in causes:
        status = status_of(cause)
        if status is not None:
            return status in _BUSY_STATUSES or _look_up(cause, "response", "Error", "Code") in _BUSY_S3_CODES
    return any(map(_is_broken_connection, causes))


def status_of(error: BaseException) -> int | None:
    """Return the HTTP status of a server's refusal, wherever its client keeps it, or None if the error is none."""
    if "HttpProcessingError" in _class_names(error):  # aiohttp calls a reply that was cut off a 400
        return None
    for path in _STATUS_PATHS:
        status = _look_up(error, *path)
        if isinstance(status, int) and 400 <= status < 600:
            return status
    return None


def status_behind(error: BaseException) -> int | None:
    """Return the first HTTP status in an error or its causes, if there is one."""
    return next(filter(None, map(status_of, _causes(error))), None)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error, and then those that a traceback would show as its causes."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        context = None if error.__suppress_context__ else error.__context__
        error = error.__cause__ or context


def _look_up(value: object, *names: str) -> object:
    """Follow a path of attributes or keys, and return None if one is absent."""
    for name in names:
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value


def _class_names(error: BaseException) -> set[str]:
    return {base.__name__ for base in type(error).__mro__}


def _is_permanent(error: BaseException) -> bool:
    """Return whether an error is an unknown host, a bad certificate or one of our own refusals."""
    is_unknown_host = isinstance(error, socket.gaierror) and error.errno != socket.EAI_AGAIN
    return is_unknown_host or isinstance(error, BigGLMMError | ssl.SSLCertVerificationError)


def _is_broken_connection(error: BaseException) -> bool:
    return (
        isinstance(error, TimeoutError)
        or getattr(error, "errno", None) in _NETWORK_ERRNOS
        or not _BROKEN_CONNECTION_ERRORS.isdisjoint(_class_names(error))
    )


def _retry_after(error: BaseException) -> float:
    """Return the seconds that the server's Retry-After asks for, or 0."""
    header = _look_up(error, "headers", "Retry-After")
    header = header or _look_up(error, "response", "ResponseMetadata", "HTTPHeaders", "retry-after")
    return float(header) if isinstance(header, str) and header.isdecimal() else 0.0
