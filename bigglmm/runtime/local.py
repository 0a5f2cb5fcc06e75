"""The executor of one process, which runs its tasks on a pool of threads."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from functools import partial
from itertools import count
from typing import Any

from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.running import ProcessTooLarge, SpillFailed
from bigglmm.runtime import memory, tree
from bigglmm.runtime.chunk_cache import CachedChunk, ChunkCache, combine_or_list, identity
from bigglmm.runtime.executor import Combine, Executor, JoinTask, Stored, Task, results_by_chunk
from bigglmm.runtime.pool import run_in_order
from bigglmm.runtime.progress import Progress, as_progress
from bigglmm.runtime.threads import as_task, cores, in_task, limit_threads

_RESULTS_SHARE = 0.4  # of the memory limit, for results on their way to being combined
_TASKS_PER_THREAD = 4  # that may be under way, so that one slow task leaves no thread idle
_LARGE_RESULT = 8 * memory.MB  # beyond which only one task per thread is under way

_batch_names = map(str, count())


class _ResultWindow:
    """Bounds the tasks that are running or waiting to be combined, by the size of the largest result so far."""

    def __init__(self, n_tasks: int, threads: int, memory_limit: int) -> None:
        self._threads = threads
        self._allowed_bytes = int(_RESULTS_SHARE * memory_limit)
        self._n_partial_sums = tree.depth(n_tasks) + 1
        self._largest_result = 0

    def observe(self, result: object) -> None:
        self._largest_result = max(memory.estimate_nbytes(result), self._largest_result)

    def bytes_needed(self) -> int:
        """Return the bytes for a result in each thread, and for the partial sums of the tree."""
        return self._largest_result * (self._threads + self._n_partial_sums)

    def size(self) -> int:
        """Return the most tasks that may be under way."""
        largest = self._largest_result
        wanted = self._threads if largest > _LARGE_RESULT else _TASKS_PER_THREAD * self._threads
        if largest == 0:
            return wanted
        affordable = self._allowed_bytes // largest - self._n_partial_sums
        return max(1, min(affordable, wanted))


class LocalExecutor(Executor):
    """Runs tasks on as many threads of this process as its cores and its memory limit allow."""

    def __init__(self, memory_limit: int | str | None, threads: int | None, progress: bool | Progress | None) -> None:
        self.memory_limit = memory.default_limit() if memory_limit is None else memory.parse_limit(memory_limit)
        self.threads = threads or cores()
        self.passes = 0
        self.progress = as_progress(progress)
        self.notes = []
        self._task_threads = min(self.threads, memory.affordable_threads(self.memory_limit))
        self._cache = ChunkCache(self.memory_limit, self._task_threads, _temporary_folder())
        self._stored: weakref.WeakSet[Stored] = weakref.WeakSet()
        self._is_limit_given = memory_limit is not None

    def _open(self, exits: ExitStack) -> None:
        exits.enter_context(limit_threads(self.threads))
        exits.callback(self._release)
        if self._is_limit_given and not in_task():
            self._check_limit()

    def _check_limit(self) -> None:
        """Refuse a limit that no fit could keep, and take note of one that leaves no memory for the rows."""
        if self.memory_limit < memory.SMALLEST_LIMIT:
            raise BigGLMMError(
                f"memory_limit is {memory.format_bytes(self.memory_limit)}, which the libraries and one task would "
                f"exceed. The least that will do is {memory.format_bytes(memory.SMALLEST_LIMIT)}."
            )
        needed = memory.resident() + memory.WORKSPACE
        if self.memory_limit < needed:
            self._note(ProcessTooLarge(memory.format_bytes(self.memory_limit), memory.format_bytes(needed)))

    def _release(self) -> None:
        for stored in list(self._stored):
            stored.release()
        if memory.resident() > self.memory_limit // 2:  # the report's libraries are still to be loaded
            memory.trim()

    def _note(self, note: Finding) -> None:
        if note not in self.notes:
            self.notes.append(note)
            self.progress.say(note.sentence())

    def reserve(self, n_bytes: int) -> None:
        self._cache.reserve(n_bytes)

    def _apply(
        self, function: Task, items: list[object], args: tuple[object, ...], combine: Combine | None, label: str | None
    ) -> object:
        return self._run(lambda index: function(items[index], *args), len(items), combine, label)

    def load(
        self,
        function: Task,
        items: Iterable[object],
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
    ) -> tuple[Stored, object]:
        sources = list(items)

        def make_chunks(index: int, batch: str) -> tuple[list[CachedChunk], object]:
            source = sources[index]
            return self._cache.make(function, [(source, partial(identity, source))], args, batch, combine)

        # A user who asked for fewer threads than cores gets no more than those.
        is_remote = any(getattr(source, "is_remote", False) for source in sources)
        oversubscribe = is_remote and self.threads >= cores()
        return self._store(make_chunks, len(sources), combine, label, oversubscribe=oversubscribe)

    def keep(self, chunks: Iterable[object]) -> Stored:
        batch = next(_batch_names)
        return LocalStored(self, [[self._cache.add(chunk, batch)] for chunk in chunks])

    def _store(
        self,
        make_chunks: Callable[[int, str], tuple[list[CachedChunk], object]],
        n_tasks: int,
        combine: Combine | None,
        label: str | None,
        *,
        oversubscribe: bool = False,
    ) -> tuple[Stored, object]:
        """Run `make_chunks(index, batch)` for each task, and return all their chunks and their summaries."""
        batch = next(_batch_names)
        chunks_by_task: list[list[CachedChunk]] = [[] for _ in range(n_tasks)]
        stored = LocalStored(self, chunks_by_task)

        def task(index: int) -> object:
            chunks_by_task[index], summaries = make_chunks(index, batch)
            return summaries

        summaries = self._run(task, n_tasks, combine, label, oversubscribe=oversubscribe)
        return stored, results_by_chunk(summaries, combine)

    def _run(
        self,
        task: Callable[[int], object],
        n_tasks: int,
        combine: Combine | None,
        label: str | None,
        *,
        oversubscribe: bool = False,
    ) -> object:
        """Make one pass: return `task(index)` for each index, combined or as a list.

        BLAS is serial within a task, even if there is only one, or its rounding would depend on the threads.
        oversubscribe: run twice as many tasks on the same cores and workspace, because they wait for a server.
        """
        self.passes += 1
        if n_tasks == 1:  # small data makes many short passes, which are spared the pool's cost
            result = self._run_only_task(task)
            results = [result] if combine is None else result
        else:
            results = self._run_on_pool(task, n_tasks, combine, label, oversubscribe=oversubscribe)
        if self._cache.spill_failure:
            self._note(SpillFailed(self._cache.spill_failure))
        return results

    def _run_only_task(self, task: Callable[[int], object]) -> object:
        serial_blas = nullcontext() if self.is_serial else limit_threads(1)
        with serial_blas, as_task(), memory.using_workspace(self._cache.workspace):
            return task(0)

    def _run_on_pool(
        self,
        task: Callable[[int], object],
        n_tasks: int,
        combine: Combine | None,
        label: str | None,
        *,
        oversubscribe: bool,
    ) -> object:
        """Run tasks on as many threads as the workspace allows. Return their results combined, or else as a list."""
        # Extra threads divide the same total of workspace, and each must get at least memory.WORKSPACE.
        total_workspace = self._task_threads * self._cache.workspace
        wanted_threads = 2 * self._task_threads if oversubscribe else self._task_threads
        allowed_threads = min(wanted_threads, total_workspace // memory.WORKSPACE)
        workspace = total_workspace // allowed_threads
        threads = 1 if in_task() else min(allowed_threads, n_tasks)
        window = _ResultWindow(n_tasks, threads, self.memory_limit)

        def run_task(index: int) -> object:
            self._cache.reserve(window.bytes_needed())
            with memory.using_workspace(workspace):
                result = task(index)
            if combine is not None:
                window.observe(result)
            advance()
            return result

        def window_size() -> int:
            # Results that go into a list are all kept in any case.
            return n_tasks if combine is None else window.size()

        results: Any = [] if combine is None else tree.ReductionTree(combine)
        with limit_threads(1), self.progress.bar(label, n_tasks) as advance:
            run_in_order(run_task, n_tasks, results.append, threads, window_size)
        return results if combine is None else results.result()


class LocalStored(Stored):
    """Chunks in the cache of this process, in a list for each task."""

    def __init__(self, executor: LocalExecutor, chunks_by_task: list[list[CachedChunk]]) -> None:
        self._executor = executor
        self._chunks_by_task = chunks_by_task
        self._n_tasks = len(chunks_by_task)
        executor._stored.add(self)

    def __len__(self) -> int:
        return self._n_tasks

    def _live_chunks(self) -> list[list[CachedChunk]]:
        if len(self._chunks_by_task) != self._n_tasks:
            raise RuntimeError("These chunks have been released.")
        return self._chunks_by_task

    def _apply(self, function: Task, args: tuple[object, ...], combine: Combine | None, label: str | None) -> object:
        chunks_by_task = self._live_chunks()

        def task(index: int) -> object:
            results = (function(cached.get(), *args) for cached in chunks_by_task[index])
            return combine_or_list(results, combine)

        return results_by_chunk(self._executor._run(task, self._n_tasks, combine, label), combine)

    def transform(
        self,
        function: Task,
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
        release: bool = True,
    ) -> tuple[Stored, object]:
        # Each task takes its inputs out of this dict, so that they are freed when it ends.
        inputs = dict(enumerate(self._live_chunks()))
        if release:
            self.release()

        def make_chunks(index: int, batch: str) -> tuple[list[CachedChunk], object]:
            return self._executor._cache.transform(function, inputs.pop(index), args, batch, combine)

        return self._executor._store(make_chunks, self._n_tasks, combine, label)

    def _join(
        self, function: Task, plan: list[JoinTask], n_parts: int, args: tuple[object, ...], label: str | None
    ) -> Stored:
        chunks_by_task = self._live_chunks()
        # A source has the `n_parts` parts of each of its chunks in turn, so a stride picks those with one number.
        inputs = {
            index: [cached for source in task.sources for cached in chunks_by_task[source][task.part :: n_parts]]
            for index, task in enumerate(plan)
        }
        self.release()

        def make_chunks(index: int, batch: str) -> tuple[list[CachedChunk], object]:
            return self._executor._cache.join(function, inputs.pop(index), args, batch)

        stored, _ = self._executor._store(make_chunks, len(plan), combine=None, label=label)
        return stored

    def release(self) -> None:
        self._chunks_by_task.clear()


def _temporary_folder() -> str | None:
    """Return dask's temporary folder if the program uses dask and has set one. None stands for the system's."""
    dask = sys.modules.get("dask")
    return dask.config.get("temporary-directory", None) if dask else None
