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


class Checkpoint:
    """One file, replaced in one step. It holds JSON and plain arrays, so loading it runs no code.

    path: the file; or a folder, if it is one or ends in a slash, to hold `checkpoint.npz`.
    fingerprint: digests by what they describe, such as "data", "model" and "options".
    """

    def __init__(
        self, path: store.Location, fingerprint: Mapping[str, str], storage_options: store.Options = None
    ) -> None:
        self.path = checkpoint_file(path)
        self._fingerprint = dict(fingerprint)
        self._options = storage_options

    def load(self) -> dict[str, Any] | None:
        """The last state saved; None if there is none, in which case the place is known to be writable."""
        data = store.read_if_present(self.path, self._options)
        if data is None:
            store.check_writable(store.parent(self.path), self._options)
            return None
        shown = redact(self.path, self._options)
        remedy = "Delete it to start afresh, or give another checkpoint."
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
                saved = restore(json.loads(arrays["state"].tobytes()), arrays)
            version, fingerprint, state = saved["format"], dict(saved["fingerprint"]), saved["state"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise BigGLMMError(f"{shown} is not a bigglmm checkpoint, or is damaged. {remedy}") from None
        if version != FORMAT:
            raise BigGLMMError(f"The checkpoint {shown} is from another version of bigglmm. {remedy}")
        parts = self._fingerprint | fingerprint
        if other := [part for part in parts if fingerprint.get(part) != self._fingerprint.get(part)]:
            raise BigGLMMError(
                f"The checkpoint {shown} belongs to another fit: it differs in its {' and '.join(other)}. {remedy}"
            )
        return state

    def save(self, state: Mapping[str, object]) -> None:
        """Keep JSON values and NumPy arrays, nested in any way. Tuples come back as lists."""
        arrays: dict[str, Any] = {}

        saved = {"format": FORMAT, "fingerprint": self._fingerprint, "state": dict(state)}
        text = json.dumps(flatten(saved, arrays))
        file = io.BytesIO()
        np.savez(file, state=np.frombuffer(text.encode(), np.uint8), **arrays)
        store.write_bytes(self.path, file.getvalue(), self._options)


def checkpoint_file(path: store.Location) -> str:
    folder = os.fspath(path).endswith(("/", os.sep)) or (not store.is_url(path) and os.path.isdir(path))
    return store.join(store.absolute(path), "checkpoint.npz") if folder else store.absolute(path)
