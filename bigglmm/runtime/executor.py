"""What the rest of the package may ask of an executor, wherever its tasks run.

Tasks and `combine` may be run twice, so they must not change their arguments. Those that go to a cluster
must be picklable.
"""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple, Self, TypeVar

from bigglmm.findings import Finding
from bigglmm.runtime.progress import Progress
from bigglmm.runtime.threads import limit_threads

R = TypeVar("R")
Task = Callable[..., R]
Combine = Callable[[R, R], R]


def results_by_chunk(results: Any, combine: Combine | None) -> object:
    """Return combined results as they are. Without `combine` each task gave a list, and those lists are joined."""
    if combine is not None:
        return results
    return [result for task_results in results for result in task_results]


class JoinTask(NamedTuple):
    """One task of the second half of an exchange.

    `sources` are tasks of the first half, which split their chunks. From each it takes the parts numbered `part`.
    """

    sources: range
    part: int


class Stored(ABC):
    """Chunks that stay where they were made: in memory, spilled, or made again when they are needed."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of tasks in a pass. Each has one chunk or several."""

    @abstractmethod
    def _apply(self, function: Task, args: tuple[object, ...], combine: Combine | None, label: str | None) -> Any:
        """Return the function's results on every chunk: combined, or as a list if `combine` is None."""

    def reduce(
        self, function: Task[R], *args: object, combine: Combine[R] = operator.add, label: str | None = None
    ) -> R:
        """Return `function(chunk, *args)`, combined over the chunks.

        They are combined in a fixed tree, which gives the same bits for any number of threads or workers.
        """
        return self._apply(function, args, combine, label)

    def map(self, function: Task[R], *args: object, label: str | None = None) -> list[R]:
        """Return `function(chunk, *args)` for every chunk, in order."""
        return self._apply(function, args, None, label)

    @abstractmethod
    def transform(
        self,
        function: Task,
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
        release: bool = True,
    ) -> tuple[Stored, Any]:
        """Return new chunks and their summaries, from `function(chunk, *args) -> (chunk, summary)`.

        The old chunks are freed on the way, unless `release` is false.
        """

    def exchange(
        self, split: Task, join: Task, parts: int, *args: object, rounds: int = 0, label: str | None = None
    ) -> Stored:
        """Shuffle the rows into new chunks, and free the old ones.

        `split(chunk, *args)` yields `parts` parts, each with a summary. The tasks are divided into `rounds` sets, each
        of tasks that are `rounds` apart; by default a set has about `parts` tasks. Within a set, the parts with the
        same number go to one `join(parts, *args)`, which yields new chunks with their summaries.
        """
        n_tasks = len(self)
        rounds = rounds or math.ceil(n_tasks / parts)
        plan = [JoinTask(range(first, n_tasks, rounds), part) for first in range(rounds) for part in range(parts)]
        pieces, _ = self.transform(split, *args, label=label)
        try:
            return pieces._join(join, plan, parts, args, label)
        finally:
            pieces.release()

    @abstractmethod
    def _join(
        self, function: Task, plan: list[JoinTask], n_parts: int, args: tuple[object, ...], label: str | None
    ) -> Stored:
        """Return the chunks that the planned tasks make of these, which are freed."""

    @abstractmethod
    def release(self) -> None:
        """Free the chunks."""


class Executor(ABC):
    """Runs tasks within one budget of threads and memory. Leaving its `with` block frees all that it holds.

    threads: the cores of this process.
    memory_limit: the bytes that each process may take.
    passes: the number of maps and reductions so far.
    notes: what the user should know about the run.
    is_serial: whether `serial_algebra` has been called.
    """

    threads: int
    memory_limit: int
    passes: int
    progress: Progress
    notes: list[Finding]
    is_serial = False
    _exits: ExitStack

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            self._open(exits)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    @abstractmethod
    def _open(self, exits: ExitStack) -> None:
        """Take what the executor needs, and leave on `exits` how to give it back."""

    @abstractmethod
    def _apply(
        self, function: Task, items: list[object], args: tuple[object, ...], combine: Combine | None, label: str | None
    ) -> Any:
        """Return the function's results on every item: combined, or as a list if `combine` is None."""

    def map(self, function: Task[R], items: Iterable[object], *args: object, label: str | None = None) -> list[R]:
        """Return `function(item, *args)` for every item, in order."""
        return self._apply(function, list(items), args, None, label)

    def fold(
        self,
        function: Task,
        items: Iterable[object],
        *args: object,
        combine: Combine[R] = operator.add,
        label: str | None = None,
    ) -> R | None:
        """Return `function(item, *args)`, combined in a fixed tree in bounded memory, or None if there are no items."""
        return self._apply(function, list(items), args, combine, label)

    @abstractmethod
    def load(
        self,
        function: Task,
        items: Iterable[object],
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
    ) -> tuple[Stored, Any]:
        """Return chunks and their summaries, from `function(item, *args) -> (chunk, summary)`.

        A chunk has `nbytes`. The summaries come as a list, or combined as in `fold`. A function that has more rows than
        a task may hold yields several such pairs, here and in `transform`. Each is put away before the next is made.
        """

    @abstractmethod
    def keep(self, chunks: Iterable[object]) -> Stored:
        """Store chunks that are in this process's memory."""

    @abstractmethod
    def reserve(self, n_bytes: int) -> None:
        """Evict chunks from this process to make way for so many bytes of matrices, which come between the passes."""

    def serial_algebra(self) -> None:
        """Keep BLAS to one thread from here on: with small matrices its threads cost more than they save."""
        self._exits.enter_context(limit_threads(1))
        self.is_serial = True

    def share(self, value: object) -> object:
        """Return what to pass among `args` in place of a large constant, so that it goes to each worker once."""
        return value
