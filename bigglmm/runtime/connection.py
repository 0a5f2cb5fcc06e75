"""Reaching a dask scheduler, and making sure that its workers can do the work."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bigglmm.errors import BigGLMMError, examples
from bigglmm.runtime.secrets import redact
from bigglmm.version import __version__

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 5
WORKER_SECONDS = 300  # for a cluster that is still starting


@dataclass(frozen=True)
class Scheduler:
    """A scheduler's address with its TLS files. Without them, dask's settings apply."""

    address: str
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    def connect(self) -> Client:
        """Return a new client, which does not become the current one."""
        import distributed

        try:
            security = None
            if self.tls_ca_file or self.tls_cert or self.tls_key:
                security = distributed.Security(
                    require_encryption=True,
                    tls_ca_file=self.tls_ca_file,
                    tls_client_cert=self.tls_cert,
                    tls_client_key=self.tls_key,
                )
            return distributed.Client(self.address, timeout=CONNECT_SECONDS, security=security, set_as_default=False)
        except Exception as error:  # dask raises many kinds, from the address to the certificate
            cause = redact(f"Cannot reach the scheduler at {self.address} ({error}).")
            raise BigGLMMError(f"{cause} Check its address, that it is running, and any TLS settings.") from None


def has_current_client() -> bool:
    """Tell whether dask has a current client that a fit can wait on. An asynchronous one would block its loop."""
    import distributed

    try:
        client = distributed.get_client()
    except ValueError:
        return False
    return client.status == "running" and not client._asynchronous


def is_closed(client: object) -> bool:
    return getattr(client, "status", None) in ("closed", "closing")


def refuse_closed(client: object) -> None:
    if is_closed(client):
        raise BigGLMMError("The dask client is closed. Connect again, or leave client out to work locally.")


def in_worker() -> bool:
    """Tell whether this thread is running a task of a dask worker."""
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state") and hasattr(thread_state, "key")


@contextmanager
def connected(client: Any) -> Iterator[Client]:
    """Yield a running client, and close it afterwards if it was made here.

    client: a dask client, an address, a `Scheduler`, a cluster, or None for the current client.
    """
    import distributed

    scheduler = _scheduler_to_connect_to(client)
    if in_worker():
        # This takes the task out of the worker's pool, or a lone thread would wait for itself.
        with distributed.worker_client() as client_of_worker:
            if scheduler is None:
                yield client or client_of_worker
            else:
                with scheduler.connect() as new_client:
                    yield new_client
    elif scheduler is not None:
        with _silenced_client_log(), scheduler.connect() as new_client:
            yield new_client
    else:
        client = client or distributed.get_client()
        refuse_closed(client)
        yield client


def _scheduler_to_connect_to(client: object) -> Scheduler | None:
    """Return the scheduler that the argument names, or None if it stands for a client that exists already."""
    import distributed

    address = getattr(client, "scheduler_address", client)
    if client is not None and not isinstance(address, str | Scheduler | distributed.Client):
        raise BigGLMMError(f"client must be a dask Client or a scheduler's address, not {type(client).__name__}.")
    if getattr(client, "_asynchronous", False):
        raise BigGLMMError(
            "The dask client is asynchronous, and a fit would block its event loop. Call it in a thread, as with "
            "asyncio.to_thread, and give the scheduler's address as client."
        )
    if isinstance(address, str):
        return Scheduler(address)
    return address if isinstance(address, Scheduler) else None


@contextmanager
def _silenced_client_log() -> Iterator[None]:
    """Silence the client's log, so that a lost scheduler gets one refusal and no tracebacks beside it."""
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def check_workers(client: Client, say: Callable[[str], None]) -> None:
    """Wait for a first worker, and refuse a cluster in which any process has another version of bigglmm, or none."""

    def installed_version() -> str | None:  # it is local, so that it travels by value to where bigglmm may be absent
        try:
            return __import__("bigglmm").__version__
        except Exception:
            return None

    if not client.nthreads():
        say("Waiting for a worker to join the cluster")
        _wait_for_worker(client)
    versions = {"the scheduler": client.run_on_scheduler(installed_version)}
    versions |= client.run(installed_version, on_error="ignore")
    mismatches = []
    for process, version in versions.items():
        if version is None:
            mismatches.append(f"{process} has no bigglmm")
        elif version != __version__:
            mismatches.append(f"{process} has version {version}")
    if mismatches:
        raise BigGLMMError(
            f"In the cluster, {examples(mismatches)}. Install bigglmm {__version__} on every worker and the scheduler."
        )


def _wait_for_worker(client: Client) -> None:
    # An adaptive cluster starts a worker only for a task, and keeps it only while one is wanted.
    try:
        client.submit(int, pure=False).result(timeout=WORKER_SECONDS)
    except TimeoutError:
        raise BigGLMMError(f"No worker joined the cluster in {WORKER_SECONDS} seconds. Start one.") from None
