"""Keeps a process's chunks in memory while its measured size allows, and on disk or nowhere beyond that."""

from __future__ import annotations

import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import islice

from bigglmm.errors import BigGLMMError
from bigglmm.runtime import memory
from bigglmm.runtime.executor import Combine
from bigglmm.runtime.spill import Extent, SpillFile

Recipe = Callable[[], object]
Maker = Callable[..., tuple[object, object] | Iterator[tuple[object, object]]]
"""Gives a chunk and its summary, or yields several of them."""

_SPARE_SHARE = 0.1  # of the limit, for the coordinator's matrices
_TASKS_SHARE = 0.1  # of a limit that allows tasks more than the least
_COMPILER = 100 * memory.MB  # compiling a kernel, which may happen within any task
_TRIM_SECONDS = 0.25
_shelves: weakref.WeakSet[Shelf] = weakref.WeakSet()
_shelves_lock = threading.Lock()


class Held:
    """One chunk: in memory, in a spill file, or only as the recipe that makes it again."""

    def __init__(self, chunk: object, group: str, recipe: Recipe | None) -> None:
        self.chunk = chunk
        self.nbytes = int(getattr(chunk, "nbytes", 0))
        self.group = group  # chunks that are freed together share a file
        self.recipe = recipe
        self.spilled: tuple[SpillFile, Extent] | None = None

    def get(self) -> object:
        if (chunk := self.chunk) is not None:
            return chunk
        if self.spilled is not None:
            file, extent = self.spilled
            try:
                return file.read(extent)
            except OSError as error:
                if self.recipe is None:
                    raise BigGLMMError(
                        f"A temporary file could not be read back ({error}). Set TMPDIR to another disk."
                    ) from error
        return None if self.recipe is None else self.recipe()


class Shelf:
    """Decides which chunks stay in memory.

    The first to come stay. Passes read the chunks in a cycle, so evicting the least recently used one would
    send every chunk to disk in every pass.
    """

    def __init__(self, limit: int, threads: int, folder: str | None = None) -> None:
        self.limit = limit
        self.folder = folder
        self.failure: str | None = None  # why spilling was given up
        self.workspace = max(memory.WORKSPACE, int(_TASKS_SHARE * limit) // threads)
        self._ceiling = int(limit * (1 - _SPARE_SHARE)) - threads * self.workspace - _COMPILER
        self._slack = (limit - self._ceiling) // 3
        self._lock = threading.RLock()
        self._resident: weakref.WeakKeyDictionary[Held, None] = weakref.WeakKeyDictionary()
        self._files: weakref.WeakValueDictionary[str, SpillFile] = weakref.WeakValueDictionary()
        self._trimmed = 0.0
        with _shelves_lock:
            _shelves.add(self)

    def hold(self, chunk: object, group: str, recipe: Recipe | None = None) -> Held:
        return self.admit(Held(chunk, group, recipe))

    def make(
        self,
        fn: Maker,
        sources: Iterable[tuple[object, Recipe | None]],
        args: tuple[object, ...],
        group: str,
        combine: Combine | None = None,
    ) -> tuple[list[Held], object]:
        """The chunks of `fn(source, *args)` for each source, which comes with a way to get it again; their summaries.

        Those are combined as they come: were they to wait for the last, they would grow with the rows.
        """
        held = list[Held]()

        def summaries() -> Iterator[object]:
            for source, again in sources:
                first = len(held)
                for chunk, summary in _made(fn, source, args):
                    held.append(self.hold(chunk, group, again and partial(_remake, fn, again, args, len(held) - first)))
                    del chunk
                    yield summary
                del source

        return held, together(summaries(), combine)

    def transform(
        self, fn: Maker, old: list[Held], args: tuple[object, ...], group: str, combine: Combine | None
    ) -> tuple[list[Held], object]:
        return self.make(fn, ((held.get(), held.recipe) for held in old), args, group, combine)

    def join(self, fn: Maker, old: list[Held], args: tuple[object, ...], group: str) -> tuple[list[Held], object]:
        """As `make`, from several chunks, which `fn` takes one at a time."""
        recipes = [held.recipe for held in old if held.recipe is not None]
        again = partial(_each, recipes) if len(recipes) == len(old) else None
        return self.make(fn, [((old.pop(0).get() for _ in range(len(old))), again)], args, group)

    def admit(self, held: Held) -> Held:
        if self._excess(self._ceiling) > 0:
            self._evict(held)
        else:
            with self._lock:
                self._resident[held] = None
        return held

    @property
    def nbytes(self) -> int:
        """The bytes of its chunks that are in memory."""
        with self._lock:
            return sum(held.nbytes for held in list(self._resident))

    def make_room(self, wanted: int = 0) -> None:
        """Evict chunks, newest first, if the process has grown since they came or is about to."""
        if self._excess(self._ceiling + self._slack - wanted) <= 0 or not self._resident:
            return
        with self._lock:
            memory.trim()
            excess = memory.resident() + wanted - self._ceiling
            while excess > 0 and self._resident:
                held, _ = self._resident.popitem()
                self._evict(held)
                excess -= held.nbytes
            memory.trim()

    def _excess(self, ceiling: int) -> int:
        if memory.resident() > ceiling and time.monotonic() > self._trimmed + _TRIM_SECONDS:
            self._trimmed = time.monotonic()
            memory.trim()
        return memory.resident() - ceiling

    def _evict(self, held: Held) -> None:
        if self.failure is None:
            try:
                with self._lock:
                    if (file := self._files.get(held.group)) is None:
                        file = self._files[held.group] = SpillFile(self.folder)
                held.spilled = file, file.write(held.chunk)
            except OSError as error:
                self.failure = (
                    f"The rows do not fit in {memory.format_bytes(self.limit)} of memory, and a temporary file "
                    f"in {self.folder or tempfile.tempdir or 'the temporary folder'} could not be written "
                    f"({error.strerror or error})."
                )
        if held.spilled is None and held.recipe is None:
            raise BigGLMMError(f"{self.failure} Free some space, set TMPDIR, or raise memory_limit.")
        held.chunk = None


def _all_shelves() -> list[Shelf]:
    with _shelves_lock:
        return list(_shelves)


def in_memory() -> int:
    """Return the bytes of all the chunks that this process has in memory."""
    return sum(shelf.nbytes for shelf in _all_shelves())


def make_room(wanted: int) -> None:
    """Have every shelf of this process make room for so many bytes. A coordinator may share it with a worker."""
    for shelf in _all_shelves():
        shelf.make_room(wanted)


def _made(fn: Maker, source: object, args: tuple[object, ...]) -> Iterator[tuple[object, object]]:
    made = fn(source, *args)
    return iter([made]) if isinstance(made, tuple) else made


def _remake(fn: Maker, again: Recipe, args: tuple[object, ...], number: int) -> object:
    return next(islice(_made(fn, again(), args), number, None))[0]


def _each(recipes: list[Recipe]) -> Iterator[object]:
    return (recipe() for recipe in recipes)


def same(value: object) -> object:
    return value


def together(results: Iterable[object], combine: Combine | None) -> object:
    """Those of one task's chunks: combined in their order, or as a list."""
    return list(results) if combine is None else reduce(combine, results)
