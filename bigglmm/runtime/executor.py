"""What the rest of the package may ask of an executor, wherever its tasks run.

Tasks and `combine` may be run twice, so they must not change their arguments. Those that go to a cluster
must be picklable.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from bigglmm.errors import Note
from bigglmm.runtime.progress import Progress
from bigglmm.runtime.threads import limit_threads

R = TypeVar("R")
Task = Callable[..., R]
Combine = Callable[[R, R], R]


def flat(results: Any, combine: Combine | None) -> object:
    """Without `combine` each task gives a list, with a result for each of its chunks."""
    return [one for own in results for one in own] if combine is None else results


class Stored(ABC):
    """Chunks that stay where they were made: in memory, spilled, or remade when they are needed."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _apply(self, fn: Task, args: tuple[object, ...], combine: Combine | None, label: str | None) -> Any:
        """The results of `fn` on every chunk: combined, or a list if there is no `combine`."""

    def reduce(self, fn: Task[R], *args: object, combine: Combine[R] = operator.add, label: str | None = None) -> R:
        """`fn(chunk, *args)` combined in a fixed tree: the same bits for any number of threads or workers."""
        return self._apply(fn, args, combine, label)

    def map(self, fn: Task[R], *args: object, label: str | None = None) -> list[R]:
        """`fn(chunk, *args)` for every chunk, in order."""
        return self._apply(fn, args, None, label)

    @abstractmethod
    def transform(
        self,
        fn: Task,
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
        release: bool = True,
    ) -> tuple[Stored, Any]:
        """New chunks and their summaries, from `fn(chunk, *args) -> (chunk, summary)`.

        The old chunks are freed on the way, unless `release` is false.
        """

    def exchange(
        self, split: Task, join: Task, parts: int, *args: object, rounds: int = 0, label: str | None = None
    ) -> Stored:
        """Deals the rows out anew, and frees the old chunks.

        `split(chunk, *args)` yields so many parts, each with a summary. Among each `parts` tasks, those parts with
        one number go to `join(parts, *args)`, which yields the new chunks likewise.
        rounds: if given, the tasks that meet are those so many apart.
        """
        pieces, rounds = self.transform(split, *args, label=label)[0], rounds or -(-len(self) // parts)
        try:
            plan = [(range(first, len(self), rounds), number) for first in range(rounds) for number in range(parts)]
            return pieces._join(join, plan, parts, args, label)
        finally:
            pieces.release()

    @abstractmethod
    def _join(
        self, fn: Task, plan: list[tuple[range, int]], parts: int, args: tuple[object, ...], label: str | None
    ) -> Stored:
        """plan: for each new task, some old ones, and the first of their chunks that it takes."""

    @abstractmethod
    def release(self) -> None:
        """Free the chunks."""


class Executor(ABC):
    """Runs tasks within one thread budget and memory limit. Leaving its `with` block frees all it holds.

    threads: the cores of this process. memory_limit: bytes a process.
    passes: the maps and reductions so far. notes: what the user should know about the run.
    """

    threads: int
    memory_limit: int
    passes: int
    progress: Progress
    notes: list[Note]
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
        self, fn: Task, items: list[object], args: tuple[object, ...], combine: Combine | None, label: str | None
    ) -> Any:
        """The results of `fn` on every item: combined, or a list if there is no `combine`."""

    def map(self, fn: Task[R], items: Iterable[object], *args: object, label: str | None = None) -> list[R]:
        """`fn(item, *args)` for every item, in order."""
        return self._apply(fn, list(items), args, None, label)

    def fold(
        self,
        fn: Task,
        items: Iterable[object],
        *args: object,
        combine: Combine[R] = operator.add,
        label: str | None = None,
    ) -> R | None:
        """`fn(item, *args)` combined in a fixed tree, in bounded memory; None if there are no items."""
        return self._apply(fn, list(items), args, combine, label)

    @abstractmethod
    def load(
        self,
        fn: Task,
        items: Iterable[object],
        *args: object,
        combine: Combine | None = None,
        label: str | None = None,
    ) -> tuple[Stored, Any]:
        """Chunks and their summaries, from `fn(item, *args) -> (chunk, summary)`.

        A chunk has `nbytes`. The summaries come as a list, or combined as in `fold`. An `fn` with more than a task
        may hold yields several such pairs, here and in `transform`, and each is put away before the next is made.
        """

    @abstractmethod
    def keep(self, chunks: Iterable[object]) -> Stored:
        """Store chunks that are in this process's memory."""

    @abstractmethod
    def reserve(self, size: int) -> None:
        """Make room in this process for so many bytes of matrices, which come between the passes."""

    def serial_algebra(self) -> None:
        """Keep BLAS to one thread from here on: with small matrices its threads cost more than they save."""
        self._exits.enter_context(limit_threads(1))
        self.is_serial = True

    def share(self, value: object) -> object:
        """What to pass among `args` in place of a large constant, so that it goes to each worker once."""
        return value
