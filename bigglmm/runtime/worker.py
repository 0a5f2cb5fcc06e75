"""What runs on a dask worker. Tasks may be run again anywhere, so all of them are pure.

dask logs the arguments of a task that fails, so none of these classes shows what it holds.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

from bigglmm.errors import BigGLMMError
from bigglmm.runtime import memory
from bigglmm.runtime.chunk_cache import CachedChunk, ChunkCache, Recompute, combine_or_list, identity
from bigglmm.runtime.executor import Combine
from bigglmm.runtime.threads import as_task, limit_threads
from bigglmm.version import __version__

_WORKER_SHARE = 0.7  # of dask's limit for the worker, which it pauses at 0.8
_SPILLED_CHUNK_BYTES = 2 * memory.MB  # the most that dask is told of a chunk on disk

_caches: dict[tuple[int | None, str | None], ChunkCache] = {}
_caches_lock = threading.Lock()


@dataclass(frozen=True, eq=False, repr=False)
class Opaque:
    """A value that dask neither searches for keys nor hashes."""

    value: Any


@dataclass(frozen=True, eq=False, repr=False)
class RemoteCall:
    """A function with the arguments that all tasks of a pass share, in a form that dask does not look into.

    shared_positions: where in `args` the values go that were sent earlier, by `Executor.share`.
    memory_limit: the user's, if one was given.
    batch: a name for the chunks that this call makes.
    version: that of the process that made the call.
    """

    function: Any
    args: tuple[object, ...]
    shared_positions: tuple[int, ...]
    memory_limit: int | None
    batch: str
    combine: Combine | None = None
    version: str = __version__

    def with_shared(self, *shared_values: Opaque) -> RemoteCall:
        """Return the call with the shared values in their places among its arguments."""
        if self.version != __version__:
            raise BigGLMMError(f"A worker that joined has bigglmm {__version__}, not {self.version}. Upgrade it.")
        args = list(self.args)
        for position, shared in zip(self.shared_positions, shared_values, strict=True):
            args[position] = shared.value
        return replace(self, args=tuple(args), shared_positions=())


class WorkerChunks:
    """One task's chunks in a worker's cache, with their summary. If dask moves them, they join the receiver's cache."""

    def __init__(self, chunks: list[CachedChunk], memory_limit: int | None, summary: object) -> None:
        self.chunks = chunks
        self.memory_limit = memory_limit
        self.summary = summary

    def __sizeof__(self) -> int:
        # dask weighs this in placing tasks; a spilled chunk is still costly to move.
        return sum(
            cached.nbytes if cached.chunk is not None else min(cached.nbytes, _SPILLED_CHUNK_BYTES)
            for cached in self.chunks
        )

    def __reduce__(self) -> tuple[object, ...]:
        contents = [(cached.get(), cached.batch, cached.recompute) for cached in self.chunks]
        return _receive, (contents, self.memory_limit, self.summary)


def _receive(
    contents: list[tuple[object, str, Recompute | None]], memory_limit: int | None, summary: object
) -> WorkerChunks:
    """Rebuild unpickled `WorkerChunks` in this worker's cache, from each one's (chunk, batch, recompute)."""
    cache = _worker_cache(memory_limit)
    chunks = [cache.add(chunk, batch, recompute) for chunk, batch, recompute in contents]
    return WorkerChunks(chunks, memory_limit, summary)


def _worker_cache(memory_limit: int | None) -> ChunkCache:
    """Return this worker's cache for the user's limit, which is lowered to a share of dask's."""
    import distributed

    try:
        worker = distributed.get_worker()
    except ValueError:  # chunks are being unpickled outside a task
        dask_limit = None
        threads = 1
        folder = None
    else:
        dask_limit = worker.memory_manager.memory_limit
        threads = worker.state.nthreads
        folder = worker.local_directory
    # A worker's folder goes with it, and one process may have several workers in turn.
    key = (memory_limit, folder)
    with _caches_lock:
        if key not in _caches:
            largest_limit = int(_WORKER_SHARE * dask_limit) if dask_limit else memory.default_limit()
            _caches[key] = ChunkCache(min(memory_limit or largest_limit, largest_limit), threads, folder)
        return _caches[key]


@contextmanager
def _task_context(call: RemoteCall) -> Iterator[ChunkCache]:
    """Give a task one thread of BLAS and its workspace, as a local task has them, and yield the worker's cache."""
    cache = _worker_cache(call.memory_limit)
    cache.reserve()
    with as_task(), limit_threads(1), memory.using_workspace(cache.workspace):
        yield cache


def _apply(call: RemoteCall, item: object) -> object:
    with _task_context(call):
        return call.function(item, *call.args)


def _unwrap(item: Opaque, frame: object) -> object:
    """Return the item. If it is a partition of a dask frame, it is given the frame that the cluster computed."""
    return item.value if frame is None else item.value.resolved(frame)


def apply_to_item(call: RemoteCall, item: Opaque, frame: object = None) -> object:
    return _apply(call, _unwrap(item, frame))


def apply_to_numbered_partition(call: RemoteCall, item: Opaque, frame: object) -> object:
    """Return the call's result on a (number, partition), once the partition has the frame that was computed."""
    number, partition = item.value
    return _apply(call, (number, partition.resolved(frame)))


def apply_to_chunks(call: RemoteCall, stored: WorkerChunks) -> object:
    results = (_apply(call, cached.get()) for cached in stored.chunks)
    return combine_or_list(results, call.combine)


def load(call: RemoteCall, item: Opaque, frame: object = None) -> WorkerChunks:
    """Return the chunks that the call makes of an item."""
    source = _unwrap(item, frame)
    # Keeping a source that has its rows in memory would defeat evicting its chunks.
    has_rows_in_memory = frame is not None or hasattr(source, "table")
    recompute_source = None if has_rows_in_memory else partial(identity, source)
    with _task_context(call) as cache:
        chunks, summary = cache.make(call.function, [(source, recompute_source)], call.args, call.batch, call.combine)
    return WorkerChunks(chunks, call.memory_limit, summary)


def keep(call: RemoteCall, chunk: Opaque) -> WorkerChunks:
    """Put a chunk that came from the coordinator into the worker's cache."""
    cached = _worker_cache(call.memory_limit).add(chunk.value, call.batch)
    return WorkerChunks([cached], call.memory_limit, summary=None)


def transform(call: RemoteCall, stored: WorkerChunks) -> WorkerChunks:
    """Return the chunks that the call makes of each of these."""
    with _task_context(call) as cache:
        chunks, summary = cache.transform(call.function, stored.chunks, call.args, call.batch, call.combine)
    return WorkerChunks(chunks, call.memory_limit, summary)


def pick_part(stored: WorkerChunks, part: int, n_parts: int) -> WorkerChunks:
    """Return the parts with one number, from chunks that were each split into `n_parts`."""
    return WorkerChunks(stored.chunks[part::n_parts], stored.memory_limit, summary=None)


def join(call: RemoteCall, *parts: WorkerChunks) -> WorkerChunks:
    """Return the chunks that the call makes of all these parts together."""
    old_chunks = [cached for part in parts for cached in part.chunks]
    with _task_context(call) as cache:
        chunks, summary = cache.join(call.function, old_chunks, call.args, call.batch)
    return WorkerChunks(chunks, call.memory_limit, summary)


def summary_of(stored: WorkerChunks) -> object:
    return stored.summary


def combine_all(combine: Opaque, *values: object) -> object:
    return reduce(combine.value, values)
