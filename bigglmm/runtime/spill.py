"""A temporary file for chunks that do not fit in memory."""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import weakref
from typing import NamedTuple

import numpy as np

_ALIGNMENT = 64  # bytes, at a multiple of which each array starts


class Extent(NamedTuple):
    """Where a value lies in the file. `sizes` has the bytes of its pickle, and then of each of its arrays."""

    start: int
    sizes: tuple[int, ...]


def _aligned(size: int) -> int:
    """Return the size rounded up to a multiple of the alignment."""
    return size + -size % _ALIGNMENT


class SpillFile:
    """A file to which values are appended, and from which any thread can read them back.

    It has no name, so the system removes it however the process ends, and nobody else can open it.
    """

    def __init__(self, folder: str | None) -> None:
        self._file = tempfile.TemporaryFile(prefix="bigglmm-", dir=folder, buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        self._end = 0
        weakref.finalize(self, self._file.close)

    def write(self, value: object) -> Extent:
        """Append a value, without copying its arrays, and return where it lies."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        parts = [memoryview(pickled), *(buffer.raw() for buffer in buffers)]
        with self._lock:
            start = self._end
            position = start
            for part in parts:
                self._write_at(position, part)
                position += _aligned(len(part))
            self._end = position
        return Extent(start, tuple(map(len, parts)))

    def read(self, extent: Extent) -> object:
        """Return a new copy of the value that was written there."""
        parts = []
        position = extent.start
        for size in extent.sizes:
            parts.append(self._read_at(position, size))
            position += _aligned(size)
        pickled, *buffers = parts
        return pickle.loads(pickled, buffers=buffers)

    def _write_at(self, position: int, data: memoryview) -> None:
        self._file.seek(position)
        while len(data):
            n_written = self._file.write(data)
            data = data[n_written:]

    def _read_at(self, position: int, size: int) -> memoryview:
        buffer = np.empty(size, np.uint8).data
        n_filled = 0
        while n_filled < size:
            n_read = self._read_into(buffer[n_filled:], position + n_filled)
            if n_read == 0:
                raise OSError("the temporary file is shorter than what was written to it")
            n_filled += n_read
        return buffer

    def _read_into(self, buffer: memoryview, position: int) -> int:
        if hasattr(os, "preadv"):  # it needs no lock, so threads read side by side; Windows lacks it
            return os.preadv(self._file.fileno(), [buffer], position)
        with self._lock:
            self._file.seek(position)
            return self._file.readinto(buffer) or 0
