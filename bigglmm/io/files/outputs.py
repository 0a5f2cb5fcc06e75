"""Several files that appear together or not at all, whenever the writer dies and whoever else writes.

The files are first written to a staging folder. One small file in the output folder, the commit record, then says that
they are complete. The old files are removed, the new ones are moved in, and the record is removed. While a record
stands, `read` finds the new files wherever they are, and any writer finishes moving them before it starts its work.

`root` is always the native path of the output folder.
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
from bigglmm.io.files.backends import RANDOM_SUFFIX, Backend, random_suffix, remove_abandoned
from bigglmm.io.files.store import Location, Options
from bigglmm.runtime.secrets import redact

RECORD = "_commit"
UNFINISHED = "bigglmm-unfinished.parquet"  # it is no valid Parquet, so that no reader takes some parts for all
_INSIDE_PREFIX = "_staging-"  # Parquet readers skip names that start like this or with a dot
_PLAIN_NAME = re.compile(r"[^./\\][^/\\]*")

_last_check: ContextVar[Callable[[], None]] = ContextVar("last_check", default=lambda: None)


@contextmanager
def guarded(check: Callable[[], None]) -> Iterator[None]:
    """Within this block, an output appears only if `check` does not raise at the last moment."""
    token = _last_check.set(check)
    try:
        yield
    finally:
        _last_check.reset(token)


class _CommitRecord(NamedTuple):
    """What a commit does.

    stage: the name of the staging folder.
    arriving: the files that are moved from there into the output folder, in their order.
    leaving: the files that are first removed from the output folder, in their order.
    """

    stage: str
    arriving: list[str]
    leaving: list[str]


def _beside_prefix(root: str) -> str:
    """Return how the name of a staging folder begins if it is beside the output folder and not within it."""
    return f".{os.path.basename(root)}.staging-"


def _is_beside(stage: str) -> bool:
    return stage.startswith(".")


def _stage_path(root: str, stage: str) -> str:
    parent = os.path.dirname(root) if _is_beside(stage) else root
    return f"{parent}/{stage}"


def _read_record(backend: Backend, root: str) -> _CommitRecord | None:
    """Return the folder's commit record, or None if it has no valid one."""
    with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        record = _CommitRecord(*json.loads(backend.read(f"{root}/{RECORD}")))
        # A folder may come from anywhere, so its record can name nothing outside it.
        stage_pattern = f"({_INSIDE_PREFIX}|{re.escape(_beside_prefix(root))}){RANDOM_SUFFIX}"
        names = [*record.arriving, *record.leaving]
        if re.fullmatch(stage_pattern, record.stage) and all(map(_PLAIN_NAME.fullmatch, names)):
            return record
    return None


def _finish_commit(backend: Backend, root: str, record: _CommitRecord) -> bool:
    """Do what is left of a recorded commit. Return False if another writer has taken over.

    The old files go before any new one comes, so the two are never mixed. A file may be gone already, since another
    writer may be finishing the same commit.
    """

    def is_taken_over() -> bool:
        return _read_record(backend, root) != record

    stage = _stage_path(root, record.stage)
    try:
        staged = set(backend.list_names(stage))
    except FileNotFoundError:
        staged = set()
    already_moved = set(record.arriving) - staged
    has_parquet = any(name.endswith(".parquet") for name in (*record.arriving, *record.leaving))
    if has_parquet:
        backend.write(f"{root}/{UNFINISHED}", b"bigglmm is writing here, or was stopped. If so, run it again.\n")
    for name in record.leaving:
        if name in already_moved:
            continue
        if is_taken_over():
            return False
        with suppress(FileNotFoundError):
            backend.remove(f"{root}/{name}")
    for name in record.arriving:
        if name in already_moved:
            continue
        if is_taken_over():
            return False
        with suppress(FileNotFoundError):
            backend.move(f"{stage}/{name}", f"{root}/{name}")
    if is_taken_over():
        return False
    if has_parquet:
        with suppress(FileNotFoundError):
            backend.remove(f"{root}/{UNFINISHED}")
    backend.remove(f"{root}/{RECORD}")
    with suppress(FileNotFoundError):
        backend.remove(stage)
    return True


def _finish_earlier_commit(backend: Backend, root: str) -> None:
    record = _read_record(backend, root)
    if record is not None:
        _finish_commit(backend, root, record)


def recover(folder: Location, options: Options = None) -> None:
    """Finish what a writer had committed when it died, and clear away what it had not."""
    with store.refusing("write", folder, options):
        backend, root = store.locate(ownership.through_links(folder), options)
        with backend.locked(root):
            _finish_earlier_commit(backend, root)
            remove_abandoned(backend, root, _INSIDE_PREFIX)
        parent = os.path.dirname(root)
        if parent:
            with backend.locked(parent):
                remove_abandoned(backend, parent, _beside_prefix(root))


def read(folder: Location, names: Sequence[str], options: Options = None) -> list[bytes | None]:
    """Return the contents of files that all come from one writer, with None for one that is absent.

    They must be the files that the writer commits last.
    """
    with store.refusing("read", folder, options):
        backend, root = store.locate(ownership.through_links(folder), options)
        with backend.locked(root):
            folders = _folders_to_read(backend, root, names)
            return [_read_first(backend, folders, name) for name in names]


def _folders_to_read(backend: Backend, root: str, names: Sequence[str]) -> list[str]:
    """Return where to look for each of these files, in order."""
    record = _read_record(backend, root)
    if record is None:
        return [root]
    folders = [_stage_path(root, record.stage), root]
    if all(backend.exists(f"{folder}/{name}") for folder in folders for name in names):
        return [root]  # the old ones are all still there, and so may be others that belong with them
    return folders


def _read_first(backend: Backend, folders: list[str], name: str) -> bytes | None:
    """Return a file's contents from the first of some folders that has it, or None if none has."""
    for folder in folders:
        with suppress(FileNotFoundError, NotADirectoryError):
            return backend.read(f"{folder}/{name}")
    return None


class StagingFolder:
    """The folder in which an output's files are written before they are committed.

    path: its path or URL, to which any process may write.
    native_path: the same for `backend`.
    is_recorded: whether a commit record names it, in which case it must outlive a failure.
    """

    def __init__(self, target: Location, options: Options, name: str) -> None:
        self._target = target
        self._options = options
        self._name = name
        self.backend, self._root = store.locate(target, options)
        self.native_path = _stage_path(self._root, name)
        self.path = store.join(store.parent(target) if _is_beside(name) else store.absolute(target), name)
        self.is_recorded = False

    def check(self, names: Collection[str]) -> None:
        """Refuse to go on unless all these files have been written."""
        with store.refusing("write", self._target, self._options):
            staged = self._names_in(self.native_path)
        absent = sorted(set(names) - set(staged))
        if absent:
            raise self._refusal(
                f"{examples(absent, 3)} did not arrive. Either another run is writing there too, or the workers do "
                "not share this place with the caller. Give one that all can reach, and one run at a time."
            )

    def commit(self, names: Sequence[str], stale: Collection[str] = ()) -> None:
        """Put these files in the output folder, in their order, in place of those with the same names.

        Files that match a `stale` pattern are removed too. The user's other files stay.
        """
        self.check(names)
        # A record cannot cover a file that is elsewhere, so a name that is a link is written after the others.
        links = [name for name in names if not store.is_url(self._target) and os.path.islink(f"{self._root}/{name}")]
        with store.refusing("write", self._target, self._options):
            linked_contents = {name: self.backend.read(f"{self.native_path}/{name}") for name in links}
            for name in links:
                ownership.check_link(f"{self._root}/{name}")
            self._commit([name for name in names if name not in links], stale, links)
        for name, data in linked_contents.items():
            store.write_bytes(ownership.through_links(f"{self._root}/{name}"), data)

    def _commit(self, names: Sequence[str], stale: Collection[str], links: Collection[str]) -> None:
        """Put the staged files in place under the lock, and remove the old ones that match a `stale` pattern.

        links: the names that are symbolic links in the output folder, which are left for `commit` to write through.
        """
        backend = self.backend
        root = self._root

        def is_leaving(name: str) -> bool:
            is_stale = name not in links and any(fnmatch.fnmatchcase(name, pattern) for pattern in stale)
            return is_stale or name in names

        with ExitStack() as lock:
            lock.enter_context(backend.locked(root))
            check = _last_check.get()
            check()
            present = self._names_in(root)
            for name in set(present) & set(names):
                backend.copy_permissions(f"{root}/{name}", f"{self.native_path}/{name}")
            # If nothing in the output folder is to stay, the two folders may be swapped in one step, with no record.
            replaces_whole_folder = _is_beside(self._name) and all(map(is_leaving, present))
            if replaces_whole_folder and backend.swap_folders(self.native_path, root):
                return
            backend.make_folder(root)
            if not present:  # the folder may not have been there to lock
                lock.close()
                lock.enter_context(backend.locked(root))
            _finish_earlier_commit(backend, root)
            positions = {name: position for position, name in enumerate(names)}
            leaving = [name for name in backend.list_names(root) if is_leaving(name)]
            leaving.sort(key=lambda name: positions.get(name, -1))  # the stale ones go first
            self._refuse_folders_in_the_way(names)
            self._record_and_finish(_CommitRecord(self._name, list(names), leaving))

    def _refuse_folders_in_the_way(self, names: Sequence[str]) -> None:
        if store.is_url(self._target):
            return
        for name in names:
            if os.path.isfile(f"{self.native_path}/{name}") and os.path.isdir(f"{self._root}/{name}"):
                raise self._refusal("one of its files' names is taken by a folder. Move that away.")

    def _record_and_finish(self, record: _CommitRecord) -> None:
        """Write the commit record and carry it out. `is_recorded` is true for as long as the record may stand."""
        try:
            self.backend.create(f"{self._root}/{RECORD}", json.dumps(record).encode())
        except FileExistsError:
            raise self._refusal("another run is writing there. Wait for it, or give another place.") from None
        except BaseException:
            # The record may have arrived all the same. That is assumed first, in case asking fails too.
            self.is_recorded = True
            self.is_recorded = _read_record(self.backend, self._root) == record
            raise
        self.is_recorded = True
        if not _finish_commit(self.backend, self._root, record):
            raise self._refusal("another run took its place. Give each its own.")
        self.is_recorded = False

    def _names_in(self, folder: str) -> list[str]:
        return self.backend.list_names(folder) if self.backend.exists(folder) else []

    def _refusal(self, cause: str) -> BigGLMMError:
        return BigGLMMError(f"{redact(self._target, self._options)} was not written: {cause}")


@contextmanager
def staging(target: Location, options: Options = None, beside: bool = False) -> Iterator[StagingFolder]:
    """Yield a staging folder for an output folder, or with `beside` for a file too. It is gone afterwards.

    beside: keep it out of the target, whose readers would find it, unless the parent cannot be written.
    """
    target = ownership.through_links(target)
    recover(target, options)
    with store.refusing("write", target, options):
        backend, root = store.locate(target, options)
    if beside and ownership.is_folder(target, options):
        beside = _can_stage_beside(target, root, options)
    prefix = _beside_prefix(root) if beside else _INSIDE_PREFIX
    stage = StagingFolder(target, options, prefix + random_suffix())
    parent = os.path.dirname(stage.native_path)
    folders_to_undo: list[str] = []
    try:
        with ExitStack() as lock:
            with store.refusing("write", target, options):
                folders_to_undo = backend.make_folder(parent)
                with backend.locked(parent):  # or the new folder would look abandoned for a moment
                    backend.make_folder(stage.native_path)
                    backend.copy_permissions(root, stage.native_path)
                    lock.enter_context(backend.locked(stage.native_path))
            yield stage
        folders_to_undo = []
    finally:
        if not stage.is_recorded:
            with suppress(Exception):
                backend.remove(stage.native_path)
        for folder in folders_to_undo:
            with suppress(OSError):
                os.rmdir(folder)


def _can_stage_beside(target: Location, root: str, options: Options) -> bool:
    """Tell whether an existing folder has a parent that can be written, and from which files can be moved into it."""
    try:
        store.check_writable(store.parent(target), options)
    except BigGLMMError:
        return False
    return "/" in root and not os.path.ismount(root)


def write_folder(
    folder: Location, files: Mapping[str, bytes], options: Options = None, stale: Collection[str] = ()
) -> None:
    """Write the files, all or none, unless one would replace a file of the user's. Those that match `stale` go."""
    with staging(folder, options) as stage:
        ownership.check_names(folder, list(files), options)
        with store.refusing("write", folder, options):
            for name, data in files.items():
                stage.backend.write(f"{stage.native_path}/{name}", data)
        stage.commit(list(files), stale)
