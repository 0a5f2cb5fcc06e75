"""Runs numbered tasks on dask's threads, and hands on their results in order."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bigglmm.runtime.threads import as_task


class Lanes:
    """Each thread gets one dask task, which takes the next number until none is left.

    That keeps the cost of scheduling to microseconds a number, and lets `window` bound how many results wait
    for an earlier one.
    """

    def __init__(self, task: Callable[[int], Any], count: int, sink: Callable[[Any], None], window: int):
        self.window = window
        self._task, self._count, self._sink = task, count, sink
        self._changed = threading.Condition()
        self._started = self._delivered = self._running = 0
        self._delivering = self._stopped = False
        self._waiting: dict[int, Any] = {}
        self._errors: dict[int, BaseException] = {}

    def run(self, threads: int) -> None:
        if threads <= 1:
            with as_task():
                for number in range(self._count):
                    self._sink(self._task(number))
            return
        import dask.threaded

        graph = {("lane", lane): (self._lane,) for lane in range(threads)}
        try:
            dask.threaded.get(graph, list(graph), pool=_pool(threads))
        finally:  # after Ctrl-C no task may go on writing
            with self._changed:
                self._stopped = True
                self._changed.notify_all()
                self._changed.wait_for(lambda: not self._running)
        if self._errors:  # the first in order, so that the message does not depend on timing
            raise self._errors[min(self._errors)]

    def _lane(self) -> None:
        with as_task():
            while (number := self._take()) is not None:
                try:
                    self._waiting[number] = self._task(number)
                    self._deliver()
                except BaseException as error:
                    self._errors[number] = error
                    self._stopped = True
                with self._changed:
                    self._running -= 1
                    self._changed.notify_all()

    def _take(self) -> int | None:
        with self._changed:
            while not self._stopped and self._started < self._count:
                if self._started - self._delivered < self.window:
                    self._started += 1
                    self._running += 1
                    return self._started - 1
                self._changed.wait()
        return None

    def _deliver(self) -> None:
        while True:
            with self._changed:
                if self._delivering or self._delivered not in self._waiting:
                    return
                self._delivering = True
            self._sink(self._waiting.pop(self._delivered))
            with self._changed:
                self._delivering = False
                self._delivered += 1
                self._changed.notify_all()


_pools = threading.local()


def _pool(threads: int) -> ThreadPoolExecutor | None:
    """This thread's own pool: dask's default may be set to processes, or be busy with our caller."""
    owner, size, pool = getattr(_pools, "last", (None, 0, None))
    if owner != os.getpid() or size < threads:  # threads do not survive a fork
        pool = ThreadPoolExecutor(threads, thread_name_prefix="bigglmm")
        _pools.last = os.getpid(), threads, pool
    return pool
