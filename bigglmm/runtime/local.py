"""The executor of one process."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from functools import partial
from itertools import count
from typing import Any

from bigglmm.errors import BigGLMMError, Note
from bigglmm.runtime import memory, tree
from bigglmm.runtime.chunk_cache import Held, Shelf, same, together
from bigglmm.runtime.executor import Combine, Executor, Stored, Task, flat
from bigglmm.runtime.pool import run_in_order
from bigglmm.runtime.progress import Progress, as_progress
from bigglmm.runtime.threads import as_task, cores, in_task, limit_threads

_RESULTS_SHARE = 0.4  # of the memory limit, for results on their way to being combined
_groups = map(str, count())


class LocalExecutor(Executor):
    def __init__(self, memory_limit: int | str | None, threads: int | None, progress: bool | Progress | None) -> None:
        self.memory_limit = memory.default_limit() if memory_limit is None else memory.parse_limit(memory_limit)
        self.threads = threads or cores()
        self.passes = 0
        self.progress = as_progress(progress)
        self.notes = []
        self._lanes = min(self.threads, memory.affordable_threads(self.memory_limit))
        self._shelf = Shelf(self.memory_limit, self._lanes, _temporary_folder())
        self._stored: weakref.WeakSet[Stored] = weakref.WeakSet()
        self._limit_given = memory_limit is not None

    def _open(self, exits: ExitStack) -> None:
        exits.enter_context(limit_threads(self.threads))
        exits.callback(self._release)
        if self._limit_given and not in_task():
            self._check_limit()

    def _check_limit(self) -> None:
        limit = memory.format_bytes(self.memory_limit)
        if self.memory_limit < memory.LEAST:
            raise BigGLMMError(
                f"memory_limit is {limit}, which the libraries and one task would exceed. The least that will do is "
                f"{memory.format_bytes(memory.LEAST)}."
            )
        if self.memory_limit < (needed := memory.resident() + memory.WORKSPACE):
            self._note(
                f"memory_limit is {limit}, but this process holds so much already that it needs about "
                f"{memory.format_bytes(needed)} with no rows in memory. The rows are kept on disk."
            )

    def reserve(self, size: int) -> None:
        self._shelf.make_room(size)

    def _release(self) -> None:
        for stored in list(self._stored):
            stored.release()
        if memory.resident() > self.memory_limit // 2:  # the report's libraries are still to be loaded
            memory.trim()

    def _note(self, text: str) -> None:
        if (note := Note(text)) not in self.notes:
            self.notes.append(note)
            self.progress.say(text)

    def _apply(
        self, fn: Task, items: list[object], args: tuple[object, ...], combine: Combine | None, label: str | None
    ) -> object:
        return self._run(lambda i: fn(items[i], *args), len(items), combine, label)

    def load(
        self,
        fn: Task,
        items: Iterable[object],
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
    ) -> tuple[Stored, object]:
        sources = list(items)

        def make(i: int, group: str) -> tuple[list[Held], object]:
            return self._shelf.make(fn, [(sources[i], partial(same, sources[i]))], args, group, combine)

        waiting = any(getattr(source, "is_remote", False) for source in sources) and self.threads >= cores()
        return self._store(make, len(sources), combine, label, waiting)

    def keep(self, chunks: Iterable[object]) -> Stored:
        group = next(_groups)
        return LocalStored(self, [[self._shelf.hold(chunk, group)] for chunk in chunks])

    def _store(
        self,
        make: Callable[[int, str], tuple[list[Held], object]],
        size: int,
        combine: Combine | None,
        label: str | None,
        waiting: bool = False,
    ) -> tuple[Stored, object]:
        group, held = next(_groups), [list[Held]() for _ in range(size)]
        stored = LocalStored(self, held)

        def task(i: int) -> object:
            held[i], summaries = make(i, group)
            return summaries

        return stored, flat(self._run(task, size, combine, label, waiting), combine)

    def _run(
        self,
        task: Callable[[int], object],
        size: int,
        combine: Combine | None,
        label: str | None,
        waiting: bool = False,
    ) -> object:
        """waiting: whether tasks wait for a server, so that twice as many should share the cores and the workspace."""
        self.passes += 1
        room = self._lanes * self._shelf.workspace
        lanes = min(self._lanes * (1 + waiting), room // memory.WORKSPACE)
        threads = 1 if in_task() else min(lanes, size)
        if size == 1:  # small data makes many short passes
            with (
                nullcontext() if self.is_serial else limit_threads(1),
                as_task(),
                memory.using_workspace(self._shelf.workspace),
            ):
                only = task(0)
            self._note_failure()
            return [only] if combine is None else only
        results: Any = [] if combine is None else tree.Tree(combine)
        partials = tree.depth(size) + 1
        largest, window = 0, size if combine is None else 4 * threads

        def guarded(i: int) -> object:
            nonlocal largest, window
            self._shelf.make_room(largest * (threads + partials))
            with memory.using_workspace(room // lanes):
                result = task(i)
            if combine is not None and size > 1 and (weight := memory.estimate_nbytes(result)) > largest:
                largest = weight
                affordable = int(_RESULTS_SHARE * self.memory_limit) // weight - partials
                window = max(1, min(affordable, threads if weight > 8 * memory.MB else 4 * threads))
            advance()
            return result

        # BLAS is serial even for a single task, or its rounding would depend on the threads.
        with limit_threads(1), self.progress.bar(label, size) as advance:
            run_in_order(guarded, size, results.append, threads, lambda: window)
        self._note_failure()
        return results if combine is None else results.result()

    def _note_failure(self) -> None:
        if self._shelf.failure:
            self._note(f"{self._shelf.failure} They are read again in each pass, which is slower.")


class LocalStored(Stored):
    def __init__(self, executor: LocalExecutor, held: list[list[Held]]) -> None:
        self._executor = executor
        self._held = held
        self._size = len(held)
        executor._stored.add(self)

    def __len__(self) -> int:
        return self._size

    def _chunks(self) -> list[list[Held]]:
        if len(self._held) != self._size:
            raise RuntimeError("These chunks have been released.")
        return self._held

    def _apply(self, fn: Task, args: tuple[object, ...], combine: Combine | None, label: str | None) -> object:
        held = self._chunks()

        def task(i: int) -> object:
            return together((fn(one.get(), *args) for one in held[i]), combine)

        return flat(self._executor._run(task, len(held), combine, label), combine)

    def transform(
        self,
        fn: Task,
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
        release: bool = True,
    ) -> tuple[Stored, object]:
        old = dict(enumerate(self._chunks()))
        if release:
            self.release()

        def make(i: int, group: str) -> tuple[list[Held], object]:
            return self._executor._shelf.transform(fn, old.pop(i), args, group, combine)

        return self._executor._store(make, len(old), combine, label)

    def _join(
        self, fn: Task, plan: list[tuple[range, int]], parts: int, args: tuple[object, ...], label: str | None
    ) -> Stored:
        held = self._chunks()
        old = {j: [one for i in tasks for one in held[i][first::parts]] for j, (tasks, first) in enumerate(plan)}
        self.release()

        def make(i: int, group: str) -> tuple[list[Held], object]:
            return self._executor._shelf.join(fn, old.pop(i), args, group)

        return self._executor._store(make, len(plan), None, label)[0]

    def release(self) -> None:
        self._held.clear()


def _temporary_folder() -> str | None:
    """dask's setting if there is one; otherwise the system's."""
    dask = sys.modules.get("dask")
    return dask.config.get("temporary-directory", None) if dask else None
