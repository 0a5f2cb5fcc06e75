"""A temporary file for chunks that do not fit in memory."""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import weakref
from typing import NamedTuple

import numpy as np

_ALIGNMENT = 64


class Extent(NamedTuple):
    """Where a value lies in the file: its pickle, then each of its arrays."""

    start: int
    sizes: tuple[int, ...]


def _padded(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


class SpillFile:
    """The file has no name, so the system removes it however the process ends, and nobody else can open it."""

    def __init__(self, folder: str | None) -> None:
        self._file = tempfile.TemporaryFile(prefix="bigglmm-", dir=folder, buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        self._end = 0
        weakref.finalize(self, self._file.close)

    def write(self, value: object) -> Extent:
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        parts = [memoryview(head), *(buffer.raw() for buffer in buffers)]
        with self._lock:
            start = position = self._end
            for part in parts:
                self._file.seek(position)
                position += _padded(len(part))
                while len(part):
                    part = part[self._file.write(part) :]
            self._end = position
        return Extent(start, tuple(map(len, parts)))

    def read(self, extent: Extent) -> object:
        parts = []
        position = extent.start
        for size in extent.sizes:
            part = np.empty(size, np.uint8).data
            done = 0
            while done < size:
                if not (count := self._read_into(part[done:], position + done)):
                    raise OSError("the temporary file is shorter than what was written to it")
                done += count
            parts.append(part)
            position += _padded(size)
        return pickle.loads(parts[0], buffers=parts[1:])

    def _read_into(self, part: memoryview, position: int) -> int:
        if hasattr(os, "preadv"):  # needs no lock, so threads read side by side
            return os.preadv(self._file.fileno(), [part], position)
        with self._lock:
            self._file.seek(position)
            return self._file.readinto(part) or 0
