"""The state of a solver, kept so that the same command resumes where it was stopped."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.io.files.serialization import flatten, restore
from bigglmm.runtime.secrets import redact

FORMAT = 2
_REMEDY = "Delete it to start afresh, or give another checkpoint."


class Checkpoint:
    """One file, replaced in one step. It holds JSON and plain arrays, so loading it runs no code.

    path: the file, or a folder that is to hold `checkpoint.npz`.
    fingerprint: the digests that identify the fit, by what they describe, such as "data", "model" and "options".
    """

    def __init__(
        self, path: store.Location, fingerprint: Mapping[str, str], storage_options: store.Options = None
    ) -> None:
        self.path = checkpoint_file(path)
        self._fingerprint = dict(fingerprint)
        self._options = storage_options

    def load(self) -> dict[str, Any] | None:
        """Return the last state that was saved. If there is none, make sure that one can be written and return None."""
        content = store.read_if_present(self.path, self._options)
        if content is None:
            store.check_writable(store.parent(self.path), self._options)
            return None
        name = redact(self.path, self._options)
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                saved = restore(json.loads(arrays["state"].tobytes()), arrays)
            version = saved["format"]
            fingerprint = dict(saved["fingerprint"])
            state = saved["state"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise BigGLMMError(f"{name} is not a bigglmm checkpoint, or is damaged. {_REMEDY}") from None
        if version != FORMAT:
            raise BigGLMMError(f"The checkpoint {name} is from another version of bigglmm. {_REMEDY}")
        parts = self._fingerprint | fingerprint
        differences = [part for part in parts if fingerprint.get(part) != self._fingerprint.get(part)]
        if differences:
            raise BigGLMMError(
                f"The checkpoint {name} belongs to another fit: it differs in its {' and '.join(differences)}. "
                f"{_REMEDY}"
            )
        return state

    def save(self, state: Mapping[str, object]) -> None:
        """Save JSON values and NumPy arrays, nested in any way. Tuples come back as lists."""
        arrays: dict[str, Any] = {}
        saved = flatten({"format": FORMAT, "fingerprint": self._fingerprint, "state": dict(state)}, arrays)
        file = io.BytesIO()
        np.savez(file, state=np.frombuffer(json.dumps(saved).encode(), np.uint8), **arrays)
        store.write_bytes(self.path, file.getvalue(), self._options)


def checkpoint_file(path: store.Location) -> str:
    """Return the absolute path of the file. A path names a folder for it if it is one, or ends in a slash."""
    is_folder = os.fspath(path).endswith(("/", os.sep)) or (not store.is_url(path) and os.path.isdir(path))
    return store.join(store.absolute(path), "checkpoint.npz") if is_folder else store.absolute(path)
