"""The few operations that outputs need of a disk and of an object store."""

from __future__ import annotations

import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

from bigglmm.io.files.retries import retried

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


@contextmanager
def _locked(name: str, wait: bool) -> Iterator[bool]:
    """Whether nobody else holds it. The system lets go when a process dies. Without locks, nobody ever does."""
    try:
        import fcntl

        file = os.open(name, os.O_RDONLY)
    except (ImportError, OSError):
        file = None
    try:
        free = True
        try:
            if file is not None:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            free = not isinstance(error, BlockingIOError)
        yield free
    finally:
        if file is not None:
            os.close(file)


class Disk:
    exists = staticmethod(os.path.lexists)
    names = staticmethod(os.listdir)

    def move(self, source: str, target: str) -> None:
        self.inherit(source, target)
        os.replace(source, target)

    def inherit(self, new: str, old: str) -> None:
        """Who may read an output stays as it was when it is written again."""
        with suppress(OSError):
            status = os.stat(old)
            if stat.S_IFMT(status.st_mode) == stat.S_IFMT(os.stat(new).st_mode):
                with suppress(OSError, AttributeError):
                    os.chown(new, -1, status.st_gid)
                os.chmod(new, stat.S_IMODE(status.st_mode) | stat.S_IRWXU * stat.S_ISDIR(status.st_mode))

    @contextmanager
    def opened(self, name: str, mode: str) -> Iterator[IO[bytes]]:
        import pyarrow as pa

        with pa.OSFile(name, mode) as file:
            yield file
        if mode == "wb":  # or a power cut could leave it empty under its final name
            with open(name, "rb+") as written:
                os.fsync(written.fileno())

    def read(self, name: str) -> bytes:
        with open(name, "rb") as file:
            return file.read()

    def write(self, name: str, data: bytes) -> None:
        name = os.path.realpath(name)  # a link stays, and the file that it points to is replaced
        folder, base = os.path.split(name)
        self.make_folder(folder)
        with suppress(OSError):
            for left in filter(re.compile(rf"\.{re.escape(base)}\.[0-9a-f]{{12}}").fullmatch, os.listdir(folder)):
                self.remove_unless_held(os.path.join(folder, left))
        partial = os.path.join(folder, f".{base}.{os.urandom(6).hex()}")
        try:
            with open(partial, "xb") as file, self.holding(partial):
                self.inherit(partial, name)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
                file.close()
                os.replace(partial, name)
        finally:
            with suppress(OSError):
                os.remove(partial)

    def create(self, name: str, data: bytes) -> None:
        """Writers take turns by `holding`, so there is nothing to overwrite."""
        self.write(name, data)

    @contextmanager
    def holding(self, name: str) -> Iterator[None]:
        """Waits until no other process holds the file or folder, and holds it."""
        with _locked(name, wait=True):
            yield

    def remove_unless_held(self, name: str) -> None:
        with _locked(name, wait=False) as free, suppress(FileNotFoundError):
            if free:
                self.remove(name)

    def exchange(self, new: str, name: str) -> bool:
        """Puts one folder in another's place in one step, if the system can. The old one is then at `new`."""
        import ctypes

        if os.path.isdir(name) and (os.path.samefile(name, ".") or os.path.islink(name)):
            return False
        with suppress(OSError):
            os.rename(new, name)  # which takes the place of an empty folder too
            return True
        with suppress(OSError, AttributeError, TypeError):  # only Linux has it
            here, both_ways = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
            return ctypes.CDLL(None).renameat2(here, os.fsencode(new), here, os.fsencode(name), both_ways) == 0
        return False

    def remove(self, name: str) -> None:
        if os.path.isdir(name) and not os.path.islink(name):
            shutil.rmtree(name)
        else:
            os.remove(name)

    def make_folder(self, name: str) -> list[str]:
        """Returns the folders that were made, innermost first."""
        missing = self._missing(name)
        os.makedirs(name, exist_ok=True)
        return missing

    def probe(self, name: str) -> None:
        missing = self._missing(name)
        tempfile.TemporaryFile(dir=os.path.dirname(missing[-1]) if missing else name).close()

    def _missing(self, name: str) -> list[str]:
        if os.path.isdir(name) or name == os.path.dirname(name):
            return []
        if os.path.lexists(name):
            raise NotADirectoryError(f"{name} is a file, not a folder")
        return [name, *self._missing(os.path.dirname(name))]


class Remote:
    """An object appears whole or not at all, so one file needs no temporary name."""

    def __init__(self, system: AbstractFileSystem) -> None:
        self._system = system

    def _call(self, method: str, *args: object, **options: object) -> Any:
        def action() -> object:
            self._system.invalidate_cache()  # listings otherwise never expire
            return getattr(self._system, method)(*args, **options)

        return retried(action)

    def read(self, name: str) -> bytes:
        return self._call("cat_file", name)

    def write(self, name: str, data: bytes) -> None:
        self.make_folder(name.rpartition("/")[0])
        self._call("pipe_file", name, data)

    def inherit(self, new: str, old: str) -> None:
        """A store has its own rules for access."""

    def opened(self, name: str, mode: str) -> IO[bytes]:
        return self._call("open", name, mode)

    def create(self, name: str, data: bytes) -> None:
        """Raises FileExistsError if it is there, in one step where the store has conditional writes."""
        try:
            self._call("pipe_file", name, data, mode="create")
        except (TypeError, NotImplementedError):
            self.write(name, data)
        except OSError:
            if self.exists(name) and self.read(name) != data:  # it may be our own, sent twice
                raise FileExistsError(name) from None
            self.write(name, data)

    @contextmanager
    def holding(self, name: str) -> Iterator[None]:
        yield

    def remove_unless_held(self, name: str) -> None:
        """A store cannot tell a dead writer from a live one. A live one finds its files gone, and gives up."""
        with suppress(FileNotFoundError):
            self.remove(name)

    def exchange(self, new: str, name: str) -> bool:
        return False

    def exists(self, name: str) -> bool:
        with suppress(FileNotFoundError):  # fsspec's own exists() takes any failure for absence
            return self._call("info", name) is not None
        return False

    def names(self, name: str) -> list[str]:
        with suppress(FileNotFoundError):  # an empty folder does not exist in an object store
            found = (path.rstrip("/") for path in self._call("ls", name, detail=False))
            return [path.rpartition("/")[2] for path in found if path != name]
        return []

    def move(self, source: str, target: str) -> None:
        self._call("cp_file", source, target)
        self._call("rm_file", source)

    def remove(self, name: str) -> None:
        # By its listing, since rm() would take brackets or a star in the name as a pattern.
        for found in self._call("find", name):
            with suppress(FileNotFoundError):
                self._call("rm_file", found)
        if not getattr(self._system, "async_impl", False) and self.exists(name):
            self._call("rm", name, recursive=True)

    def make_folder(self, name: str) -> list[str]:
        # Object stores have no folders, and their makedirs() would create a misspelt bucket.
        if not getattr(self._system, "async_impl", False):
            self._call("makedirs", name, exist_ok=True)
        return []

    def probe(self, name: str) -> None:
        probe = f"{name}/_probe"  # one name, so that the next probe clears what a kill left
        self.write(probe, b"")
        with suppress(FileNotFoundError):
            self._call("rm_file", probe)


Place = Disk | Remote
