"""What runs on a dask worker. Tasks may be run again anywhere, so all of them are pure.

dask logs the arguments of a task that fails, so none of these shows what it holds.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

from bigglmm.errors import BigGLMMError
from bigglmm.runtime import memory
from bigglmm.runtime.chunk_cache import Held, Recipe, Shelf, same, together
from bigglmm.runtime.executor import Combine
from bigglmm.runtime.threads import as_task, limit_threads
from bigglmm.version import __version__

_WORKER_SHARE = 0.7  # of a worker's own limit; dask pauses it at 0.8
_shelves: dict[tuple[int | None, str | None], Shelf] = {}
_lock = threading.Lock()


@dataclass(frozen=True, eq=False, repr=False)
class Call:
    """A function with its arguments, opaque to dask. `shared` says where the separately sent ones go."""

    fn: Any
    args: tuple[object, ...]
    shared: tuple[int, ...]
    limit: int | None
    group: str
    combine: Combine | None = None
    version: str = __version__

    def bound(self, *values: Box) -> Call:
        if self.version != __version__:
            raise BigGLMMError(f"A worker that joined has bigglmm {__version__}, not {self.version}. Upgrade it.")
        args = list(self.args)
        for position, value in zip(self.shared, values, strict=True):
            args[position] = value.value
        return Call(self.fn, tuple(args), (), self.limit, self.group, self.combine)


@dataclass(frozen=True, eq=False, repr=False)
class Box:
    """A value that dask neither searches for keys nor hashes."""

    value: Any


def _shelf(limit: int | None) -> Shelf:
    import distributed

    try:
        worker = distributed.get_worker()
        own, threads, folder = worker.memory_manager.memory_limit, worker.state.nthreads, worker.local_directory
    except ValueError:  # unpickled outside a task
        own, threads, folder = None, 1, None
    with _lock:  # a worker's folder goes with it, and one process may have several workers in turn
        if (limit, folder) not in _shelves:
            ceiling = int(_WORKER_SHARE * own) if own else memory.default_limit()
            _shelves[limit, folder] = Shelf(min(limit or ceiling, ceiling), threads, folder)
        return _shelves[limit, folder]


class Kept:
    """A task's chunks on a worker's shelf. If dask moves them, they go on that of the worker that receives them."""

    def __init__(self, held: list[Held], limit: int | None, summary: object) -> None:
        self.held, self.limit, self.summary = held, limit, summary

    def __sizeof__(self) -> int:
        # dask weighs this in placing tasks; a spilled chunk is still costly to move.
        return sum(one.nbytes if one.chunk is not None else min(one.nbytes, 2 * memory.MB) for one in self.held)

    def __reduce__(self) -> tuple[object, ...]:
        return _received, ([(one.get(), one.group, one.recipe) for one in self.held], self.limit, self.summary)


def _received(parts: list[tuple[object, str, Recipe | None]], limit: int | None, summary: object) -> Kept:
    return Kept([_shelf(limit).hold(*part) for part in parts], limit, summary)


@contextmanager
def _running(call: Call) -> Iterator[Shelf]:
    (shelf := _shelf(call.limit)).make_room()
    with as_task(), limit_threads(1), memory.using_workspace(shelf.workspace):
        yield shelf


def _run(call: Call, first: object) -> object:
    with _running(call):
        return call.fn(first, *call.args)


def _item(box: Box, frame: tuple[object, ...]) -> object:
    return box.value.resolved(*frame) if frame else box.value


def apply_item(call: Call, box: Box, *frame: object) -> object:
    return _run(call, _item(box, frame))


def apply_numbered(call: Call, box: Box, frame: object) -> object:
    return _run(call, (box.value[0], box.value[1].resolved(frame)))


def apply_chunk(call: Call, kept: Kept) -> object:
    return together((_run(call, one.get()) for one in kept.held), call.combine)


def load(call: Call, box: Box, *frame: object) -> Kept:
    item = _item(box, frame)
    on_disk = not frame and not hasattr(item, "table")  # a recipe must not pin the rows in memory
    with _running(call) as shelf:
        source = item, partial(same, item) if on_disk else None
        held, summaries = shelf.make(call.fn, [source], call.args, call.group, call.combine)
    return Kept(held, call.limit, summaries)


def keep(call: Call, box: Box) -> Kept:
    return _received([(box.value, call.group, None)], call.limit, None)


def transform(call: Call, kept: Kept) -> Kept:
    with _running(call) as shelf:
        held, summaries = shelf.transform(call.fn, kept.held, call.args, call.group, call.combine)
    return Kept(held, call.limit, summaries)


def pick(kept: Kept, first: int, parts: int) -> Kept:
    return Kept(kept.held[first::parts], kept.limit, None)


def join(call: Call, *picked: Kept) -> Kept:
    with _running(call) as shelf:
        held, summaries = shelf.join(call.fn, [one for kept in picked for one in kept.held], call.args, call.group)
    return Kept(held, call.limit, summaries)


def summary_of(kept: Kept) -> object:
    return kept.summary


def combine_all(combine: Box, *values: object) -> object:
    return reduce(combine.value, values)
