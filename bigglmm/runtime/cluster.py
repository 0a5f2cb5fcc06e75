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
from bigglmm.runtime import chunk_cache, memory, worker
from bigglmm.runtime.connection import check_workers, connected
from bigglmm.runtime.executor import Combine, Executor, JoinTask, Stored, Task, results_by_chunk
from bigglmm.runtime.progress import Progress, as_progress
from bigglmm.runtime.quiet import ignoring
from bigglmm.runtime.threads import cores, limit_threads
from bigglmm.runtime.tree import FAN_IN
from bigglmm.runtime.worker import Opaque, RemoteCall

if TYPE_CHECKING:
    from distributed import Future


class ClusterExecutor(Executor):
    """Runs tasks on a cluster's workers. `client` is anything that `connected` takes."""

    def __init__(
        self, client: object, memory_limit: int | str | None, threads: int | None, progress: bool | Progress | None
    ) -> None:
        self._given_client = client
        self._given_limit = None if memory_limit is None else memory.parse_limit(memory_limit)
        self.memory_limit = self._given_limit or memory.default_limit()
        self.threads = threads or cores()
        self.passes = 0
        self.progress = as_progress(progress)
        self.notes = []
        self._lasting_futures: list[list[Future]] = []  # of the stored chunks and the shared values

    def _open(self, exits: ExitStack) -> None:
        self.client = exits.enter_context(connected(self._given_client))
        exits.enter_context(limit_threads(self.threads))
        exits.callback(self._release)
        check_workers(self.client, self.progress.say)

    def _release(self) -> None:
        for futures in self._lasting_futures:
            for future in futures:
                with suppress(Exception):  # the cluster may be gone
                    future.release()
            futures.clear()

    def reserve(self, n_bytes: int) -> None:
        chunk_cache.reserve_in_all(n_bytes)

    def share(self, value: object) -> object:
        futures = self._submit_each(chunk_cache.identity, [Opaque(value)])
        self._lasting_futures.append(futures)
        return futures[0]

    def _apply(
        self, function: Task, items: list[object], args: tuple[object, ...], combine: Combine | None, label: str | None
    ) -> object:
        call = self._send_call(function, args)
        return self._gather(self._submit_items(worker.apply_to_item, call, items), combine, label)

    def load(
        self,
        function: Task,
        items: Iterable[object],
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
    ) -> tuple[Stored, object]:
        call = self._send_call(function, args, combine)
        return self._store(self._submit_items(worker.load, call, list(items)), combine, label)

    def keep(self, chunks: Iterable[object]) -> Stored:
        call = self._send_call(function=None, args=())
        return ClusterStored(self, self._submit_items(worker.keep, call, list(chunks)))

    def _submit_each(self, task: Task, *arguments: Iterable[object]) -> list[Future]:
        """Submit the task once for each set of arguments, as the built-in `map` would call it."""
        with ignoring("Sending large graph"):  # frames in memory have to travel in the graph
            return self.client.map(task, *map(list, arguments), pure=False)

    def _send_call(self, function: Task | None, args: tuple[object, ...], combine: Combine | None = None) -> Future:
        """Return the future of a `RemoteCall`, so that its arguments go to each worker once and not with each task."""
        shared = {position: value for position, value in enumerate(args) if isinstance(value, distributed.Future)}
        call = RemoteCall(
            function,
            args=tuple(None if position in shared else value for position, value in enumerate(args)),
            shared_positions=tuple(shared),
            memory_limit=self._given_limit,
            batch=uuid.uuid4().hex,
            combine=combine,
        )
        return self._submit_each(RemoteCall.with_shared, [call], *([future] for future in shared.values()))[0]

    def _submit_items(self, task: Task, call: Future, items: list[Any]) -> list[Future]:
        """Submit `task(call, item)` for each item. A partition of a dask frame also gets its computed frame."""
        calls = [call] * len(items)
        if items and _is_dask_partition(items[0]):
            partitions, frames = self._compute_frames(items)
            return self._submit_each(task, calls, map(Opaque, partitions), frames)
        # These items are pairs of a number and a partition.
        if items and isinstance(items[0], tuple) and _is_dask_partition(items[0][-1]):
            numbers = [number for number, _ in items]
            partitions, frames = self._compute_frames([partition for _, partition in items])
            numbered = zip(numbers, partitions, strict=True)
            return self._submit_each(worker.apply_to_numbered_partition, calls, map(Opaque, numbered), frames)
        return self._submit_each(task, calls, map(Opaque, items))

    def _compute_frames(self, partitions: list[Any]) -> tuple[list[object], list[Future]]:
        """Return the partitions of a dask frame without their graphs, and the futures of their pandas frames.

        The cluster computes those, since it may already have them.
        """
        address = self.client.scheduler.address
        persisted = distributed.futures_of(partitions[0].lazy)
        if any(future.client.scheduler.address != address for future in persisted):
            raise BigGLMMError(
                "The dask frame is persisted on another cluster. Give that one's client, or read it again."
            )
        frames = self.client.compute([partition.lazy for partition in partitions])
        return [replace(partition, lazy=None) for partition in partitions], frames

    def _store(self, futures: list[Future], combine: Combine | None, label: str | None) -> tuple[Stored, object]:
        """Keep the chunks of these tasks on the workers, and fetch their summaries."""
        stored = ClusterStored(self, futures)
        summaries = self._gather(self._submit_each(worker.summary_of, futures), combine, label)
        return stored, results_by_chunk(summaries, combine)

    def _gather(self, futures: list[Future], combine: Combine | None, label: str | None) -> object:
        """Return the futures' results, combined or as a list.

        `futures` is emptied, so that each result is freed on its worker once it is combined.
        """
        self.passes += 1
        with self.progress.bar(label, len(futures)) as advance:
            if type(self.progress) is not Progress:  # the base class shows nothing
                for future in futures:
                    future.add_done_callback(lambda _: advance())
            remaining = futures.copy()
            futures.clear()
            while combine is not None and len(remaining) > 1:
                remaining = self._combine_one_level(remaining, combine)
            results = self._wait_for(remaining)
        if combine is None:
            return results
        return results[0] if results else None

    def _combine_one_level(self, futures: list[Future], combine: Combine) -> list[Future]:
        """Return the next level of the tree, in which each future combines up to `FAN_IN` of these."""
        return [
            self.client.submit(worker.combine_all, Opaque(combine), *futures[start : start + FAN_IN], pure=False)
            for start in range(0, len(futures), FAN_IN)
        ]

    def _wait_for(self, futures: list[Future]) -> list[object]:
        try:
            return self.client.gather(futures)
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


def _is_dask_partition(item: object) -> bool:
    return hasattr(item, "lazy")


class ClusterStored(Stored):
    """Chunks on a cluster's workers, with a future of `WorkerChunks` for each task."""

    def __init__(self, executor: ClusterExecutor, futures: list[Future]) -> None:
        self._executor = executor
        self._futures = futures
        self._n_tasks = len(futures)
        executor._lasting_futures.append(futures)

    def __len__(self) -> int:
        return self._n_tasks

    def _submit(self, task: Task, function: Task, args: tuple[object, ...], combine: Combine | None) -> list[Future]:
        """Submit `task(call, chunks)` for the chunks of each task."""
        call = self._executor._send_call(function, args, combine)
        return self._executor._submit_each(task, [call] * self._n_tasks, self._futures)

    def _apply(self, function: Task, args: tuple[object, ...], combine: Combine | None, label: str | None) -> object:
        futures = self._submit(worker.apply_to_chunks, function, args, combine)
        return results_by_chunk(self._executor._gather(futures, combine, label), combine)

    def transform(
        self,
        function: Task,
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
        release: bool = True,
    ) -> tuple[Stored, object]:
        futures = self._submit(worker.transform, function, args, combine)
        if release:
            self.release()
        return self._executor._store(futures, combine, label)

    def _join(
        self, function: Task, plan: list[JoinTask], n_parts: int, args: tuple[object, ...], label: str | None
    ) -> Stored:
        executor = self._executor
        call = executor._send_call(function, args)
        futures = [executor.client.submit(worker.join, call, *self._parts(task, n_parts), pure=False) for task in plan]
        self.release()
        stored, _ = executor._store(futures, combine=None, label=label)
        return stored

    def _parts(self, task: JoinTask, n_parts: int) -> list[Future]:
        """Return the futures of the parts that a task takes. They are picked where they lie, so only they travel."""
        sources = [self._futures[index] for index in task.sources]
        n_sources = len(sources)
        return self._executor._submit_each(worker.pick_part, sources, [task.part] * n_sources, [n_parts] * n_sources)

    def release(self) -> None:
        self._futures.clear()
