"""The few operations that outputs need, once for a disk and once for an fsspec store. Both take native paths."""

from __future__ import annotations

import ctypes
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import IO, TYPE_CHECKING, Any

from bigglmm.io.files.retries import retried

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

RANDOM_SUFFIX = "[0-9a-f]{12}"
"""The pattern of what `random_suffix` returns."""

# These are Linux's numbers for the arguments of renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def random_suffix() -> str:
    """Return an ending that makes a temporary name unique."""
    return os.urandom(6).hex()


@contextmanager
def _flock(path: str, *, wait: bool) -> Iterator[bool]:
    """Lock a file or a folder itself, and yield False only if another process has it and `wait` is false.

    No lock file is made, so readers need no right to write, and the system unlocks when a process dies. Where there
    is nothing to lock, or the system has no such locks, the block runs without one.
    """
    is_free = True
    with ExitStack() as exits:
        if sys.platform != "win32":
            import fcntl

            try:
                descriptor = os.open(path, os.O_RDONLY)
                exits.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                is_free = not isinstance(error, BlockingIOError)
        yield is_free


class Disk:
    """This machine's disks."""

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def list_names(self, folder: str) -> list[str]:
        return os.listdir(folder)

    def read(self, path: str) -> bytes:
        with open(path, "rb") as file:
            return file.read()

    @contextmanager
    def opened(self, path: str, mode: str) -> Iterator[IO[bytes]]:
        """Yield a file for Arrow to read ("rb") or to write ("wb")."""
        import pyarrow as pa

        with pa.OSFile(path, mode) as file:
            yield file
        if mode == "wb":  # or a power cut could leave it empty under its final name
            with open(path, "rb+") as written:
                os.fsync(written.fileno())

    def write(self, path: str, data: bytes) -> None:
        """Replace a file in one step, by way of a hidden one beside it. A link stays, and its target is replaced."""
        path = os.path.realpath(path)
        folder, name = os.path.split(path)
        self.make_folder(folder)
        remove_abandoned(self, folder, prefix=f".{name}.")
        temporary = os.path.join(folder, f".{name}.{random_suffix()}")
        try:
            with open(temporary, "xb") as file, self.locked(temporary):
                self.copy_permissions(path, temporary)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
                file.close()
                os.replace(temporary, path)
        finally:
            with suppress(OSError):
                os.remove(temporary)

    def create(self, path: str, data: bytes) -> None:
        """Write a new file. Writers take turns by `locked`, so there is nothing to overwrite."""
        self.write(path, data)

    def move(self, source: str, target: str) -> None:
        """Move a file in one step. It takes the permissions of any that it replaces."""
        self.copy_permissions(target, source)
        os.replace(source, target)

    def swap_folders(self, new: str, target: str) -> bool:
        """Put one folder in another's place in one step, and tell whether the system could.

        The old folder, if it had anything in it, is then at `new`.
        """
        if os.path.isdir(target) and (os.path.samefile(target, ".") or os.path.islink(target)):
            return False
        with suppress(OSError):
            os.rename(new, target)  # which takes the place of an empty folder too
            return True
        with suppress(OSError, AttributeError, TypeError):  # only Linux has it
            renameat2 = ctypes.CDLL(None).renameat2
            return renameat2(_AT_FDCWD, os.fsencode(new), _AT_FDCWD, os.fsencode(target), _RENAME_EXCHANGE) == 0
        return False

    def copy_permissions(self, old: str, new: str) -> None:
        """Give a new output the group and the mode of the one that it replaces, if both are files or both folders."""
        with suppress(OSError):
            status = os.stat(old)
            if stat.S_IFMT(status.st_mode) != stat.S_IFMT(os.stat(new).st_mode):
                return
            with suppress(OSError, AttributeError):  # the user may not be in the group, and Windows has none
                os.chown(new, -1, status.st_gid)
            mode = stat.S_IMODE(status.st_mode)
            if stat.S_ISDIR(status.st_mode):
                mode |= stat.S_IRWXU  # it has still to be filled
            os.chmod(new, mode)

    def locked(self, path: str) -> AbstractContextManager[object]:
        """Wait until no other process has locked the file or folder, and lock it for the block."""
        return _flock(path, wait=True)

    def remove(self, path: str) -> None:
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.remove(path)

    def remove_unless_locked(self, path: str) -> None:
        """Remove a file or a folder, unless a writer that is still alive has locked it."""
        with _flock(path, wait=False) as is_free, suppress(FileNotFoundError):
            if is_free:
                self.remove(path)

    def make_folder(self, folder: str) -> list[str]:
        """Make a folder with its parents, and return those that were made, innermost first."""
        missing = _missing_folders(folder)
        os.makedirs(folder, exist_ok=True)
        return missing

    def check_writable(self, folder: str) -> None:
        """Raise the error that writing in a folder would, without making it."""
        missing = _missing_folders(folder)
        nearest_existing = os.path.dirname(missing[-1]) if missing else folder
        tempfile.TemporaryFile(dir=nearest_existing).close()


def _missing_folders(folder: str) -> list[str]:
    """Return the folder and those of its parents that do not exist, innermost first."""
    parent = os.path.dirname(folder)
    if os.path.isdir(folder) or folder == parent:
        return []
    if os.path.lexists(folder):
        raise NotADirectoryError(f"{folder} is a file, not a folder")
    return [folder, *_missing_folders(parent)]


class RemoteStore:
    """An fsspec file system, above all an object store. Its methods are those of `Disk`."""

    def __init__(self, system: AbstractFileSystem) -> None:
        self._system = system
        self._has_folders = not getattr(system, "async_impl", False)  # the object stores are the asynchronous ones

    def _request(self, method: str, *args: object, **options: object) -> Any:
        """Call a method of the file system, again if the failure may pass."""

        def attempt() -> object:
            self._system.invalidate_cache()  # listings otherwise never expire
            return getattr(self._system, method)(*args, **options)

        return retried(attempt)

    def exists(self, path: str) -> bool:
        try:
            return self._request("info", path) is not None  # fsspec's exists() takes any failure for absence
        except FileNotFoundError:
            return False

    def list_names(self, folder: str) -> list[str]:
        try:
            listing = self._request("ls", folder, detail=False)
        except FileNotFoundError:  # an empty folder does not exist in an object store
            return []
        paths = [path.rstrip("/") for path in listing]
        return [path.rpartition("/")[2] for path in paths if path != folder]

    def read(self, path: str) -> bytes:
        return self._request("cat_file", path)

    def opened(self, path: str, mode: str) -> IO[bytes]:
        return self._request("open", path, mode)

    def write(self, path: str, data: bytes) -> None:
        """Write a file. An object appears whole or not at all, so it needs no temporary name."""
        folder, _, _ = path.rpartition("/")
        self.make_folder(folder)
        self._request("pipe_file", path, data)

    def create(self, path: str, data: bytes) -> None:
        """Write a new file, or raise FileExistsError: in one step where the store has conditional writes."""
        try:
            self._request("pipe_file", path, data, mode="create")
        except (TypeError, NotImplementedError):
            self.write(path, data)
        except OSError:
            if self.exists(path) and self.read(path) != data:  # the same data is our request, sent twice
                raise FileExistsError(path) from None
            self.write(path, data)

    def move(self, source: str, target: str) -> None:
        self._request("cp_file", source, target)
        self._request("rm_file", source)

    def swap_folders(self, new: str, target: str) -> bool:
        """Return False, since a store cannot move a folder in one step."""
        return False

    def copy_permissions(self, old: str, new: str) -> None:
        """Do nothing, since a store's rules for access do not belong to its files."""

    def locked(self, path: str) -> AbstractContextManager[object]:
        """Lock nothing, since a store has no locks."""
        return nullcontext()

    def remove(self, path: str) -> None:
        # This goes by the listing, since rm() would take brackets or a star in the name as a pattern.
        for file in self._request("find", path):
            with suppress(FileNotFoundError):
                self._request("rm_file", file)
        if self._has_folders and self.exists(path):
            self._request("rm", path, recursive=True)

    def remove_unless_locked(self, path: str) -> None:
        """Remove it. A store cannot tell a dead writer from a live one, which finds its files gone and gives up."""
        with suppress(FileNotFoundError):
            self.remove(path)

    def make_folder(self, folder: str) -> list[str]:
        """Make a folder if the store has such things. Return an empty list, so that a failure removes no folders."""
        if self._has_folders:  # an object store's makedirs() would create a misspelt bucket
            self._request("makedirs", folder, exist_ok=True)
        return []

    def check_writable(self, folder: str) -> None:
        probe = f"{folder}/_probe"  # always this name, so that the next probe clears what a kill left
        self.write(probe, b"")
        with suppress(FileNotFoundError):
            self._request("rm_file", probe)


Backend = Disk | RemoteStore


def remove_abandoned(backend: Backend, folder: str, prefix: str) -> None:
    """Remove the temporary files or folders with this prefix whose writers have died."""
    pattern = re.compile(re.escape(prefix) + RANDOM_SUFFIX)
    with suppress(OSError):
        for name in backend.list_names(folder):
            if pattern.fullmatch(name):
                backend.remove_unless_locked(f"{folder}/{name}")
