"""The executor of a dask.distributed cluster.

Chunks are results of tasks, never scattered data, so that dask makes them again when a worker dies. Results
are combined in the tree that a single process uses, which gives the same bits.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import distributed

from bigglmm.errors import BigGLMMError
from bigglmm.runtime import chunk_cache as shelf
from bigglmm.runtime import memory, worker
from bigglmm.runtime.chunk_cache import same
from bigglmm.runtime.connection import check_workers, connected
from bigglmm.runtime.executor import Combine, Executor, Stored, Task, flat
from bigglmm.runtime.progress import Progress, as_progress
from bigglmm.runtime.quiet import ignoring
from bigglmm.runtime.threads import cores, limit_threads
from bigglmm.runtime.tree import FAN_IN
from bigglmm.runtime.worker import Box, Call

if TYPE_CHECKING:
    from distributed import Future


class ClusterExecutor(Executor):
    def __init__(
        self, client: object, memory_limit: int | str | None, threads: int | None, progress: bool | Progress | None
    ) -> None:
        self._given, self._limit = client, None if memory_limit is None else memory.parse_limit(memory_limit)
        self.memory_limit = self._limit or memory.default_limit()
        self.threads, self.passes, self.progress, self.notes = threads or cores(), 0, as_progress(progress), []
        self._held: list[list[Future]] = []

    def _open(self, exits: ExitStack) -> None:
        self.client = exits.enter_context(connected(self._given))
        exits.enter_context(limit_threads(self.threads))
        exits.callback(self._release)
        check_workers(self.client, self.progress.say)

    def _release(self) -> None:
        for futures in self._held:
            for future in futures:
                with suppress(Exception):
                    future.release()
            futures.clear()

    def _map(self, fn: Task, *columns: Iterable[object]) -> list[Future]:
        with ignoring("Sending large graph"):  # frames in memory have to travel in the graph
            return self.client.map(fn, *map(list, columns), pure=False)

    def reserve(self, size: int) -> None:
        shelf.make_room(size)

    def share(self, value: object) -> object:
        self._held.append(futures := self._map(same, [Box(value)]))
        return futures[0]

    def _call(self, fn: Task | None, args: tuple[object, ...], combine: Combine | None = None) -> Future:
        """The future of a call, so that its arguments go to each worker once."""
        shared = tuple(i for i, value in enumerate(args) if isinstance(value, distributed.Future))
        own = tuple(None if i in shared else value for i, value in enumerate(args))
        call = Call(fn, own, shared, self._limit, uuid.uuid4().hex, combine)
        return self._map(Call.bound, [call], *([args[i]] for i in shared))[0]

    def _over_items(self, task: Task, call: Future, items: list[Any]) -> list[Future]:
        numbered = bool(items) and isinstance(items[0], tuple) and hasattr(items[0][-1], "lazy")
        if not items or not (numbered or hasattr(items[0], "lazy")):
            return self._map(task, [call] * len(items), map(Box, items))
        # The partitions of a dask frame are computed by the cluster, where they may already be.
        parts = [item[1] if numbered else item for item in items]
        here = self.client.scheduler.address
        if any(future.client.scheduler.address != here for future in distributed.futures_of(parts[0].lazy)):
            raise BigGLMMError(
                "The dask frame is persisted on another cluster. Give that one's client, or read it again."
            )
        frames, bare = self.client.compute([part.lazy for part in parts]), [replace(part, lazy=None) for part in parts]
        boxes = map(Box, zip((item[0] for item in items), bare, strict=True) if numbered else bare)
        return self._map(worker.apply_numbered if numbered else task, [call] * len(items), boxes, frames)

    def _gather(self, futures: list[Future], combine: Combine | None, label: str | None) -> object:
        """Takes over the list, so that each result is freed once it has been combined."""
        self.passes += 1
        total, level = len(futures), futures[:]
        with self.progress.bar(label, total) as advance:
            for future in futures if type(self.progress) is not Progress else ():
                future.add_done_callback(lambda _: advance())
            futures.clear()
            while combine is not None and len(level) > 1:
                groups = [level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN)]
                level = [self.client.submit(worker.combine_all, Box(combine), *group, pure=False) for group in groups]
                del groups
            try:
                results = self.client.gather(level)
            except distributed.KilledWorker as error:
                raise BigGLMMError(
                    f"A task killed each worker that ran it, the last at {error.last_worker.address}, most likely by "
                    "running it out of memory. Give the workers more, or lower memory_limit."
                ) from None
            except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
                raise BigGLMMError(
                    f"The cluster was lost during the work ({error}). Run again once it is back; with a checkpoint, "
                    "the fit resumes."
                ) from None
        return results if combine is None else next(iter(results), None)

    def _apply(
        self, fn: Task, items: list[object], args: tuple[object, ...], combine: Combine | None, label: str | None
    ) -> object:
        return self._gather(self._over_items(worker.apply_item, self._call(fn, args), items), combine, label)

    def _store(self, futures: list[Future], combine: Combine | None, label: str | None) -> tuple[Stored, object]:
        stored = ClusterStored(self, futures)
        return stored, flat(self._gather(self._map(worker.summary_of, futures), combine, label), combine)

    def load(
        self, fn: Task, items: Iterable[object], *args: object, combine: Combine | None = None, label: str | None = None
    ) -> tuple[Stored, object]:
        return self._store(self._over_items(worker.load, self._call(fn, args, combine), list(items)), combine, label)

    def keep(self, chunks: Iterable[object]) -> Stored:
        return ClusterStored(self, self._over_items(worker.keep, self._call(None, ()), list(chunks)))


class ClusterStored(Stored):
    def __init__(self, executor: ClusterExecutor, futures: list[Future]) -> None:
        self._executor, self._futures, self._size = executor, futures, len(futures)
        executor._held.append(futures)

    def __len__(self) -> int:
        return self._size

    def _apply(self, fn: Task, args: tuple[object, ...], combine: Combine | None, label: str | None) -> object:
        executor = self._executor
        futures = executor._map(worker.apply_chunk, [executor._call(fn, args, combine)] * self._size, self._futures)
        return flat(executor._gather(futures, combine, label), combine)

    def transform(
        self, fn: Task, *args: object, combine: Combine | None = None, label: str | None = None, release: bool = True
    ) -> tuple[Stored, object]:
        executor = self._executor
        futures = executor._map(worker.transform, [executor._call(fn, args, combine)] * self._size, self._futures)
        if release:
            self.release()
        return executor._store(futures, combine, label)

    def _join(
        self, fn: Task, plan: list[tuple[range, int]], parts: int, args: tuple[object, ...], label: str | None
    ) -> Stored:
        executor, call, futures = self._executor, self._executor._call(fn, args), []
        for tasks, first in plan:
            picked = executor._map(
                worker.pick, (self._futures[i] for i in tasks), *([n] * len(tasks) for n in (first, parts))
            )
            futures.append(executor.client.submit(worker.join, call, *picked, pure=False))
        self.release()
        return executor._store(futures, None, label)[0]

    def release(self) -> None:
        self._futures.clear()
