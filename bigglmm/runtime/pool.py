"""Runs numbered tasks on a pool of threads, and hands on their results in order."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from bigglmm.runtime.executor import R
from bigglmm.runtime.threads import as_task

_pools = threading.local()


def run_in_order(
    task: Callable[[int], R], count: int, sink: Callable[[R], None], threads: int, window: Callable[[], int]
) -> None:
    """window: the most tasks that may be running or waiting for an earlier one, which bounds their memory.

    Of several errors the first in order is raised, so that the message does not depend on timing.
    """

    def one(number: int) -> R:
        with as_task():
            return task(number)

    if threads <= 1:
        for number in range(count):
            sink(one(number))
        return
    pool, waiting = _pool(threads), deque[Future[R]]()

    def deliver() -> None:
        sink(waiting[0].result())
        waiting.popleft()

    try:
        for number in range(count):
            while len(waiting) >= window():
                deliver()
            waiting.append(pool.submit(one, number))
        while waiting:
            deliver()
    finally:  # after an error or Ctrl-C no task may go on writing
        wait([future for future in waiting if not future.cancel()])


def _pool(threads: int) -> ThreadPoolExecutor:
    """The calling thread's own, kept because small data makes many short passes. Threads do not survive a fork."""
    if getattr(_pools, "key", None) != (os.getpid(), threads):
        _pools.key, _pools.pool = (os.getpid(), threads), ThreadPoolExecutor(threads, thread_name_prefix="bigglmm")
    return _pools.pool
