"""Where tasks run and chunks are kept: threads or a cluster, within a memory limit."""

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
    """The executor for a client or scheduler address; by default the current client, else local threads.

    Use it in a `with` block. `client=False` keeps the work in this process whatever client is current.
    """
    if in_task():  # the outer executor already has the cores
        return LocalExecutor(memory_limit, 1, progress)
    # There can be no current client unless distributed has been imported.
    if client is not False and (client is not None or "distributed" in sys.modules):
        from bigglmm.runtime.connection import has_current_client

        if client is not None or has_current_client():
            from bigglmm.runtime.cluster import ClusterExecutor

            return ClusterExecutor(client, memory_limit, threads, progress)
    return LocalExecutor(memory_limit, threads, progress)
