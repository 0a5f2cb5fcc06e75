"""Where tasks run and chunks are kept: on threads or on a cluster, within a memory limit."""

from __future__ import annotations

import sys

from bigglmm.runtime.executor import Executor, Stored
from bigglmm.runtime.local import LocalExecutor
from bigglmm.runtime.progress import Progress
from bigglmm.runtime.threads import in_task

__all__ = ["Executor", "Progress", "Stored", "open_executor"]


def open_executor(
    client: object = None,
    memory_limit: int | str | None = None,
    threads: int | None = None,
    progress: bool | Progress | None = None,
) -> Executor:
    """Return the executor for a client or a scheduler's address. Use it in a `with` block.

    By default it is that of the current dask client, or of local threads if there is none. `client=False` keeps the
    work in this process whatever client is current.
    """
    if in_task():  # the outer executor already has the cores
        return LocalExecutor(memory_limit, threads=1, progress=progress)
    if _runs_on_cluster(client):
        from bigglmm.runtime.cluster import ClusterExecutor

        return ClusterExecutor(client, memory_limit, threads, progress)
    return LocalExecutor(memory_limit, threads, progress)


def _runs_on_cluster(client: object) -> bool:
    if client is not None:
        return client is not False
    # There can be no current client unless distributed has been imported, and importing it is slow.
    if "distributed" not in sys.modules:
        return False
    from bigglmm.runtime.connection import has_current_client

    return has_current_client()
