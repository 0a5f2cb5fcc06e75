"""Runs numbered tasks on a pool of threads, and hands on their results in order."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from bigglmm.runtime.executor import R
from bigglmm.runtime.threads import as_task

_thread_state = threading.local()


def run_in_order(
    task: Callable[[int], R], n_tasks: int, consume: Callable[[R], None], threads: int, window: Callable[[], int]
) -> None:
    """Call `consume(task(index))` for each index in order, while later tasks run on other threads.

    `window()` gives the most tasks that may be running or waiting for an earlier one, which bounds their memory.
    Of several errors the first in order is raised, so that the message does not depend on timing.
    """

    def run_task(index: int) -> R:
        with as_task():
            return task(index)

    if threads <= 1:
        for index in range(n_tasks):
            consume(run_task(index))
        return
    pool = _thread_pool(threads)
    pending: deque[Future[R]] = deque()

    def consume_oldest() -> None:
        consume(pending[0].result())
        pending.popleft()  # only now, so that it is waited for below if this thread is interrupted

    try:
        for index in range(n_tasks):
            while len(pending) >= window():
                consume_oldest()
            pending.append(pool.submit(run_task, index))
        while pending:
            consume_oldest()
    finally:
        # After an error or Ctrl-C no task may go on writing.
        running = [future for future in pending if not future.cancel()]
        wait(running)


def _thread_pool(threads: int) -> ThreadPoolExecutor:
    """Return the calling thread's pool, which is kept because small data makes many short passes."""
    key = (os.getpid(), threads)  # threads do not survive a fork
    if getattr(_thread_state, "key", None) != key:
        _thread_state.pool = ThreadPoolExecutor(threads, thread_name_prefix="bigglmm")
        _thread_state.key = key
    return _thread_state.pool
