"""Several files that appear together or not at all, whenever the writer dies and whoever else writes.

They are made in a stage. One small file, the record, then says that they are complete. The old ones then leave, after
which `read` finds the new wherever they are. Any writer finishes moving them before its own work.
"""

from __future__ import annotations

import fnmatch
import json
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple

from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import ownership, store
from bigglmm.io.files.backends import Place
from bigglmm.io.files.store import Location, Options
from bigglmm.runtime.secrets import redact

RECORD = "_commit"
UNFINISHED = "bigglmm-unfinished.parquet"  # no Parquet file, so that no reader takes some parts for all
_INSIDE = "_staging-"  # Parquet readers skip names that start like this or with a dot


_guard: ContextVar[Callable[[], None]] = ContextVar("guard", default=lambda: None)


@contextmanager
def guarded(check: Callable[[], None]) -> Iterator[None]:
    """Within this, an output appears only if `check` does not raise at the last moment."""
    token = _guard.set(check)
    try:
        yield
    finally:
        _guard.reset(token)


class _Record(NamedTuple):
    """stage: its name, within the folder or, if it starts with a dot, beside it. arriving: in their order."""

    stage: str
    arriving: list[str]
    leaving: list[str]

    def stage_of(self, root: str) -> str:
        return f"{os.path.dirname(root) if self.stage.startswith('.') else root}/{self.stage}"


def _beside(root: str) -> str:
    return f".{os.path.basename(root)}.staging-"


def _record(place: Place, root: str) -> _Record | None:
    with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        record = _Record(*json.loads(place.read(f"{root}/{RECORD}")))
        # A folder may come from anywhere, so its record can name nothing outside it.
        own = re.fullmatch(rf"({_INSIDE}|{re.escape(_beside(root))})[0-9a-f]{{12}}", record.stage)
        if own and all(re.fullmatch(r"[^./\\][^/\\]*", name) for name in (*record.arriving, *record.leaving)):
            return record
    return None


def _finish(place: Place, root: str, record: _Record) -> bool:
    """Old files go before any new one comes, so none are ever mixed. False if another writer has taken over."""
    stage = record.stage_of(root)
    try:
        waiting = set(place.names(stage))
    except FileNotFoundError:
        waiting = set()
    leaving = [name for name in record.leaving if name in waiting or name not in record.arriving]
    steps = [(name, False) for name in leaving] + [(name, True) for name in record.arriving if name in waiting]
    has_parts = any(name.endswith(".parquet") for name in (*record.arriving, *record.leaving))
    if has_parts:
        place.write(f"{root}/{UNFINISHED}", b"bigglmm is writing here, or was stopped. If so, run it again.\n")
    for name, comes in steps:
        if _record(place, root) != record:
            return False
        with suppress(FileNotFoundError):  # another writer is finishing it too
            place.move(f"{stage}/{name}", f"{root}/{name}") if comes else place.remove(f"{root}/{name}")
    if _record(place, root) != record:
        return False
    if has_parts:
        with suppress(FileNotFoundError):
            place.remove(f"{root}/{UNFINISHED}")
    place.remove(f"{root}/{RECORD}")
    with suppress(FileNotFoundError):
        place.remove(stage)
    return True


def _clear(place: Place, folder: str, prefix: str) -> None:
    """The stages of writers that died."""
    with suppress(OSError):
        for name in filter(re.compile(rf"{re.escape(prefix)}[0-9a-f]{{12}}").fullmatch, place.names(folder)):
            place.remove_unless_held(f"{folder}/{name}")


def settle(folder: Location, options: Options = None) -> None:
    """Finishes what a writer had completed when it died, and clears away what it had not."""
    with store.refusing("write", folder, options):
        place, root = store.locate(ownership.through_links(folder), options)
        with place.holding(root):
            if (record := _record(place, root)) is not None:
                _finish(place, root, record)
            _clear(place, root, _INSIDE)
        if parent := os.path.dirname(root):
            with place.holding(parent):
                _clear(place, parent, _beside(root))


def read(folder: Location, names: Sequence[str], options: Options = None) -> list[bytes | None]:
    """Files of one writer, with None for one that is absent. They must be those that it put last."""
    with store.refusing("read", folder, options):
        place, root = store.locate(ownership.through_links(folder), options)
        with place.holding(root):
            record = _record(place, root)
            places = [root] if record is None else [record.stage_of(root), root]
            if record is not None and all(place.exists(f"{within}/{name}") for within in places for name in names):
                places = [root]  # the old ones are all still there, and so may be others that belong with them
            return [_first(place, [f"{within}/{name}" for within in places]) for name in names]


def _first(place: Place, paths: list[str]) -> bytes | None:
    for path in paths:
        with suppress(FileNotFoundError, NotADirectoryError):
            return place.read(path)
    return None


class Stage:
    """Where to write, from any process: `path`."""

    def __init__(self, target: Location, options: Options, name: str) -> None:
        self._target, self._options, self._name = target, options, name
        self.place, self._root = store.locate(target, options)
        self.own = _Record(name, [], []).stage_of(self._root)
        self.path = store.join(store.parent(target) if name.startswith(".") else store.absolute(target), name)
        self.is_recorded = False

    def _refuse(self, cause: str) -> BigGLMMError:
        return BigGLMMError(f"{redact(self._target, self._options)} was not written: {cause}")

    def check(self, names: Collection[str]) -> None:
        with store.refusing("write", self._target, self._options):
            found = self.place.names(self.own) if self.place.exists(self.own) else []
        if absent := sorted(set(names) - set(found)):
            raise self._refuse(
                f"{examples(absent, 3)} did not arrive. Either another run is writing there too, or the workers do "
                "not share this place with the caller. Give one that all can reach, and one run at a time."
            )

    def commit(self, names: Sequence[str], stale: Collection[str] = ()) -> None:
        """The names leave and arrive in their order. Files that match a `stale` pattern go; the user's others stay."""
        self.check(names)
        place, root = self.place, self._root
        # A record cannot cover a file that is elsewhere, so a name that is a link is written after the others.
        linked = [name for name in names if not store.is_url(self._target) and os.path.islink(f"{root}/{name}")]
        if not linked:
            self._commit(names, stale)
            return
        with store.refusing("write", self._target, self._options):
            contents = {name: place.read(f"{self.own}/{name}") for name in linked}
        for name in linked:
            ownership.check_link(f"{root}/{name}")
        self._commit([name for name in names if name not in linked], stale, linked)
        for name, data in contents.items():
            store.write_bytes(ownership.through_links(f"{root}/{name}"), data)

    def _commit(self, names: Sequence[str], stale: Collection[str], staying: Collection[str] = ()) -> None:
        place, root = self.place, self._root

        def leaves(name: str) -> bool:
            is_stale = name not in staying and any(fnmatch.fnmatchcase(name, pattern) for pattern in stale)
            return is_stale or name in names

        with store.refusing("write", self._target, self._options), ExitStack() as held:
            held.enter_context(place.holding(root))
            _guard.get()()
            present = place.names(root) if place.exists(root) else []
            leaving = list(filter(leaves, present))
            for name in set(present) & set(names):
                place.inherit(f"{self.own}/{name}", f"{root}/{name}")
            if self._name.startswith(".") and len(leaving) == len(present) and place.exchange(self.own, root):
                return
            place.make_folder(root)
            if not present:  # it may not have been there to hold
                held.close()
                held.enter_context(place.holding(root))
            if (earlier := _record(place, root)) is not None:
                _finish(place, root, earlier)
            leaving = list(filter(leaves, place.names(root)))
            ranks = {name: rank for rank, name in enumerate(names)}
            record = _Record(self._name, list(names), sorted(leaving, key=lambda name: ranks.get(name, -1)))
            files = [] if store.is_url(self._target) else [n for n in names if os.path.isfile(f"{self.own}/{n}")]
            if any(os.path.isdir(f"{root}/{name}") for name in files):
                raise self._refuse("one of its files' names is taken by a folder. Move that away.")
            try:
                place.create(f"{root}/{RECORD}", json.dumps(record).encode())
            except FileExistsError:
                raise self._refuse("another run is writing there. Wait for it, or give another place.") from None
            except BaseException:  # the record may have arrived all the same, and then needs its stage
                self.is_recorded = True
                self.is_recorded = _record(place, root) == record
                raise
            self.is_recorded = True
            if not _finish(place, root, record):
                raise self._refuse("another run took its place. Give each its own.")
            self.is_recorded = False


@contextmanager
def staging(target: Location, options: Options = None, beside: bool = False) -> Iterator[Stage]:
    """A stage for a folder, or with `beside` for a file too. It is gone afterwards.

    beside: keep it out of the target, whose readers would find it, unless the parent cannot be written.
    """
    target = ownership.through_links(target)
    settle(target, options)
    with store.refusing("write", target, options):
        place, root = store.locate(target, options)
    if beside and ownership.is_folder(target, options):
        try:
            store.check_writable(store.parent(target), options)
            beside = "/" in root and not os.path.ismount(root)
        except BigGLMMError:
            beside = False
    stage, made = Stage(target, options, (_beside(root) if beside else _INSIDE) + os.urandom(6).hex()), []
    try:
        with ExitStack() as held:
            with store.refusing("write", target, options):
                made = place.make_folder(os.path.dirname(stage.own))
                with place.holding(os.path.dirname(stage.own)):  # or it would look abandoned for a moment
                    place.make_folder(stage.own)
                    place.inherit(stage.own, root)
                    held.enter_context(place.holding(stage.own))
            yield stage
        made = []
    finally:
        if not stage.is_recorded:
            with suppress(Exception):
                place.remove(stage.own)
        for empty in made:
            with suppress(OSError):
                os.rmdir(empty)


def write_folder(
    folder: Location, files: Mapping[str, bytes], options: Options = None, stale: Collection[str] = ()
) -> None:
    """Write the files, all or none, unless one would replace a file of the user's. Those that match `stale` go."""
    with staging(folder, options) as stage:
        ownership.check_names(folder, list(files), options)
        with store.refusing("write", folder, options):
            for name, data in files.items():
                stage.place.write(f"{stage.own}/{name}", data)
        stage.commit(list(files), stale)
