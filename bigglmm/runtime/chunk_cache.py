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

Recompute = Callable[[], object]
"""A function that makes a chunk, or a chunk's source, again."""
ChunkFunction = Callable[..., tuple[object, object] | Iterator[tuple[object, object]]]
"""A function that returns a chunk and its summary, or yields several such pairs."""

_COORDINATOR_SHARE = 0.1  # of the limit, for the coordinator's matrices
_TASKS_SHARE = 0.1  # of the limit, for the running tasks, if that gives each more than memory.WORKSPACE
_COMPILER_BYTES = 100 * memory.MB  # for compiling a kernel, which may happen within any task
_SECONDS_BETWEEN_TRIMS = 0.25

_caches: weakref.WeakSet[ChunkCache] = weakref.WeakSet()
_caches_lock = threading.Lock()


class CachedChunk:
    """One chunk, which is in memory, in a spill file, or only known by the function that makes it again.

    batch names the chunks that were made together. They are freed together, so they share a spill file.
    """

    def __init__(self, chunk: object, batch: str, recompute: Recompute | None) -> None:
        self.chunk = chunk
        self.nbytes = int(getattr(chunk, "nbytes", 0))
        self.batch = batch
        self.recompute = recompute
        self.spilled: tuple[SpillFile, Extent] | None = None

    def get(self) -> object:
        """Return the chunk from wherever it is."""
        chunk = self.chunk  # read once, since another thread may evict it
        if chunk is not None:
            return chunk
        if self.spilled is not None:
            file, extent = self.spilled
            try:
                return file.read(extent)
            except OSError as error:
                if self.recompute is None:
                    raise BigGLMMError(
                        f"A temporary file could not be read back ({error}). Set TMPDIR to another disk."
                    ) from error
        return None if self.recompute is None else self.recompute()


class ChunkCache:
    """Decides which chunks stay in memory.

    The first to come stay. Passes read the chunks in a cycle, so evicting the least recently used one would
    send every chunk to disk in every pass.

    limit: the bytes that the whole process may take.
    workspace: the bytes that each running task may take.
    spill_failure: the sentence that says why spilling was given up, if it was.
    """

    def __init__(self, limit: int, threads: int, folder: str | None = None) -> None:
        self.limit = limit
        self.folder = folder
        self.spill_failure: str | None = None
        self.workspace = max(memory.WORKSPACE, int(_TASKS_SHARE * limit) // threads)
        # A chunk is admitted while the process is below the first size. Admitted chunks are evicted only above the
        # second, so that the passing use of a task does not send them to disk.
        self._admission_size = int(limit * (1 - _COORDINATOR_SHARE)) - threads * self.workspace - _COMPILER_BYTES
        self._eviction_size = self._admission_size + (limit - self._admission_size) // 3
        self._lock = threading.RLock()
        self._in_memory: weakref.WeakKeyDictionary[CachedChunk, None] = weakref.WeakKeyDictionary()
        self._spill_files: weakref.WeakValueDictionary[str, SpillFile] = weakref.WeakValueDictionary()
        self._last_trim = 0.0
        with _caches_lock:
            _caches.add(self)

    @property
    def nbytes(self) -> int:
        """The bytes of its chunks that are in memory."""
        with self._lock:
            return sum(cached.nbytes for cached in list(self._in_memory))

    def add(self, chunk: object, batch: str, recompute: Recompute | None = None) -> CachedChunk:
        """Keep a chunk in memory, or evict it at once if the process is too large."""
        cached = CachedChunk(chunk, batch, recompute)
        if self._process_exceeds(self._admission_size):
            self._evict(cached)
        else:
            with self._lock:
                self._in_memory[cached] = None
        return cached

    def make(
        self,
        function: ChunkFunction,
        sources: Iterable[tuple[object, Recompute | None]],
        args: tuple[object, ...],
        batch: str,
        combine: Combine | None = None,
    ) -> tuple[list[CachedChunk], object]:
        """Keep the chunks of `function(source, *args)` for each source, and return them with their summaries.

        Each source comes with a way to get it again, if there is one. The summaries are combined as they come: were
        they to wait for the last, they would grow with the rows.
        """
        chunks: list[CachedChunk] = []

        def summaries() -> Iterator[object]:
            for source, recompute_source in sources:
                # This counts by hand, since enumerate would keep the last chunk alive while the next is made.
                index = 0
                for chunk, summary in _chunks_and_summaries(function, source, args):
                    recompute = None
                    if recompute_source is not None:
                        recompute = partial(_recompute_chunk, function, recompute_source, args, index)
                    chunks.append(self.add(chunk, batch, recompute))
                    index += 1  # noqa: SIM113
                    del chunk
                    yield summary
                del source

        return chunks, combine_or_list(summaries(), combine)

    def transform(
        self,
        function: ChunkFunction,
        old_chunks: list[CachedChunk],
        args: tuple[object, ...],
        batch: str,
        combine: Combine | None,
    ) -> tuple[list[CachedChunk], object]:
        """Keep the chunks of `function(old_chunk, *args)` for each old chunk, and return them with their summaries."""
        sources = ((cached.get(), cached.recompute) for cached in old_chunks)
        return self.make(function, sources, args, batch, combine)

    def join(
        self, function: ChunkFunction, old_chunks: list[CachedChunk], args: tuple[object, ...], batch: str
    ) -> tuple[list[CachedChunk], object]:
        """Keep the chunks that one call of `function` makes of all the old ones, and return them with their summaries.

        The function gets an iterator over the old chunks, and their list is emptied as they are read.
        """
        recomputers = [cached.recompute for cached in old_chunks if cached.recompute is not None]
        can_recompute = len(recomputers) == len(old_chunks)
        recompute_source = partial(_recompute_each, recomputers) if can_recompute else None
        source = (old_chunks.pop(0).get() for _ in range(len(old_chunks)))
        return self.make(function, [(source, recompute_source)], args, batch)

    def reserve(self, n_bytes: int = 0) -> None:
        """Evict chunks, newest first, if the process has grown since they came or is about to grow by `n_bytes`."""
        if not self._process_exceeds(self._eviction_size - n_bytes) or not self._in_memory:
            return
        with self._lock:
            memory.trim()
            excess = memory.resident() + n_bytes - self._admission_size
            while excess > 0 and self._in_memory:
                cached, _ = self._in_memory.popitem()
                self._evict(cached)
                excess -= cached.nbytes
            memory.trim()

    def _process_exceeds(self, size: int) -> bool:
        """Tell whether the process is larger than `size` bytes, even after it has handed back what it has freed."""
        if memory.resident() <= size:
            return False
        if time.monotonic() <= self._last_trim + _SECONDS_BETWEEN_TRIMS:
            return True
        self._last_trim = time.monotonic()
        memory.trim()
        return memory.resident() > size

    def _evict(self, cached: CachedChunk) -> None:
        """Move a chunk to disk. If that fails, drop it, provided that it can be made again."""
        if self.spill_failure is None:
            try:
                file = self._spill_file(cached.batch)
                cached.spilled = (file, file.write(cached.chunk))
            except OSError as error:
                self.spill_failure = (
                    f"The rows do not fit in {memory.format_bytes(self.limit)} of memory, and a temporary file "
                    f"in {self.folder or tempfile.tempdir or 'the temporary folder'} could not be written "
                    f"({error.strerror or error})."
                )
        if cached.spilled is None and cached.recompute is None:
            raise BigGLMMError(f"{self.spill_failure} Free some space, set TMPDIR, or raise memory_limit.")
        cached.chunk = None

    def _spill_file(self, batch: str) -> SpillFile:
        with self._lock:
            file = self._spill_files.get(batch)
            if file is None:
                file = SpillFile(self.folder)
                self._spill_files[batch] = file
            return file


def _all_caches() -> list[ChunkCache]:
    with _caches_lock:
        return list(_caches)


def bytes_in_memory() -> int:
    """Return the bytes of all the chunks that this process has in memory."""
    return sum(cache.nbytes for cache in _all_caches())


def reserve_in_all(n_bytes: int) -> None:
    """Have every cache of this process make way for so many bytes. A coordinator may share a worker's process."""
    for cache in _all_caches():
        cache.reserve(n_bytes)


def _chunks_and_summaries(
    function: ChunkFunction, source: object, args: tuple[object, ...]
) -> Iterator[tuple[object, object]]:
    """Call the function, and return an iterator of (chunk, summary), whether it returns one pair or yields several."""
    result = function(source, *args)
    return iter([result]) if isinstance(result, tuple) else result


def _recompute_chunk(
    function: ChunkFunction, recompute_source: Recompute, args: tuple[object, ...], index: int
) -> object:
    """Return the chunk at this index among those that the function makes of the source."""
    pairs = _chunks_and_summaries(function, recompute_source(), args)
    chunk, _ = next(islice(pairs, index, None))
    return chunk


def _recompute_each(recomputers: list[Recompute]) -> Iterator[object]:
    return (recompute() for recompute in recomputers)


def identity(value: object) -> object:
    """Return the value. Unlike a lambda, this can be pickled by its name."""
    return value


def combine_or_list(results: Iterable[object], combine: Combine | None) -> object:
    """Return the results of one task's chunks: combined in their order, or as a list if `combine` is None."""
    return list(results) if combine is None else reduce(combine, results)
