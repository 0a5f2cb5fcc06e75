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
    """An address with its TLS files. Without them, dask's own settings apply."""

    address: str
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    def connect(self) -> Client:
        import distributed

        try:
            files = {"tls_ca_file": self.tls_ca_file, "tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
            security = distributed.Security(require_encryption=True, **files) if any(files.values()) else None
            return distributed.Client(self.address, timeout=CONNECT_SECONDS, security=security, set_as_default=False)
        except Exception as error:  # dask raises many kinds, from the address to the certificate
            raise BigGLMMError(
                redact(f"Cannot reach the scheduler at {self.address} ({error}). Check its address, that it is ")
                + "running, and any TLS settings."
            ) from None


def has_current_client() -> bool:
    import distributed

    try:
        client = distributed.get_client()
        return client.status == "running" and not client._asynchronous  # waiting on that would block its own loop
    except ValueError:
        return False


def is_closed(client: object) -> bool:
    return getattr(client, "status", None) in ("closed", "closing")


def refuse_closed(client: object) -> None:
    if is_closed(client):
        raise BigGLMMError("The dask client is closed. Connect again, or leave client out to work locally.")


def in_worker() -> bool:
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state") and hasattr(thread_state, "key")


@contextmanager
def connected(client: Any) -> Iterator[Client]:
    """client: a dask client, an address, a `Scheduler`, a cluster, or None for the current one."""
    import distributed

    address = getattr(client, "scheduler_address", client)
    if client is not None and not isinstance(address, str | Scheduler | distributed.Client):
        raise BigGLMMError(f"client must be a dask Client or a scheduler's address, not {type(client).__name__}.")
    if getattr(client, "_asynchronous", False):
        raise BigGLMMError(
            "The dask client is asynchronous, and a fit would block its event loop. Call it in a thread, as with "
            "asyncio.to_thread, and give the scheduler's address as client."
        )
    if in_worker():  # leaves the worker's pool, or a lone thread would wait for itself
        with distributed.worker_client() as own:
            if not isinstance(address, str | Scheduler):
                yield client or own
                return
            with (Scheduler(address) if isinstance(address, str) else address).connect() as other:
                yield other
    elif isinstance(address, str | Scheduler):
        logger = logging.getLogger("distributed.client")
        level = logger.level
        logger.setLevel(logging.CRITICAL)  # a lost scheduler gets one refusal, and no tracebacks beside it
        try:
            with (Scheduler(address) if isinstance(address, str) else address).connect() as made:
                yield made
        finally:
            logger.setLevel(level)
    else:
        refuse_closed(given := client or distributed.get_client())
        yield given


def check_workers(client: Client, say: Callable[[str], None]) -> None:
    """Names the processes with no bigglmm, or another version."""

    def version() -> str:  # local, so that it travels by value to where bigglmm may be absent
        try:
            return __import__("bigglmm").__version__
        except Exception:
            return "none"

    if not client.nthreads():
        say("Waiting for a worker to join the cluster")
        try:
            # An adaptive cluster starts a worker only for a task, and keeps it only while one is wanted.
            client.submit(int, pure=False).result(timeout=WORKER_SECONDS)
        except TimeoutError:
            raise BigGLMMError(f"No worker joined the cluster in {WORKER_SECONDS} seconds. Start one.") from None
    found = {"the scheduler": client.run_on_scheduler(version), **client.run(version, on_error="ignore")}
    if wrong := {place: own for place, own in found.items() if own != __version__}:
        each = (f"{place} has {'no bigglmm' if own == 'none' else f'version {own}'}" for place, own in wrong.items())
        raise BigGLMMError(
            f"In the cluster, {examples(each)}. Install bigglmm {__version__} on every worker and the scheduler."
        )
