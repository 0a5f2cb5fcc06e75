"""How far a pipeline has come, kept in its output folder for anyone to read."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from bigglmm.errors import BigGLMMError
from bigglmm.io.files import store
from bigglmm.runtime.progress import Advance, Progress
from bigglmm.runtime.secrets import redact

FILE = "status.json"
NOT_CONVERGED = "Not converged"
"""How the last message of a run begins if any of its fits did not converge."""

_SECONDS_BETWEEN_WRITES = 2.0  # while a step runs


def now() -> str:
    """Return the time in UTC, to the second."""
    return datetime.now(UTC).isoformat(timespec="seconds")


class Status(Progress):
    """Passes progress on to `display`, and keeps the latest in the status file, with an id of this run."""

    def __init__(self, out: str, options: store.Options, display: Progress) -> None:
        self._path = store.join(out, FILE)
        self._options = options
        self._display = display
        self._fields = {"state": "running", "step": "", "message": "", "run": os.urandom(8).hex()}
        self._has_claimed_folder = False
        self._next_write = 0.0

    def check_owner(self) -> None:
        """Stop this run if a later one has written the status file, since their steps would be mixed."""
        if not self._has_claimed_folder:
            return
        content = store.read_if_present(self._path, self._options)
        if content is not None and self._fields["run"].encode() not in content:
            raise BigGLMMError(
                f"Another run has taken over {redact(store.parent(self._path), self._options)}. Give each its own out."
            )

    def set(self, **fields: str) -> None:
        """Change any of `state`, `step` and `message`, and write the file now."""
        self.check_owner()
        self._has_claimed_folder = True
        for name, value in fields.items():
            self._fields[name] = redact(value, self._options)
        self._fields["updated"] = now()
        self._next_write = time.monotonic() + _SECONDS_BETWEEN_WRITES
        store.write_bytes(self._path, json.dumps(self._fields, indent=1).encode(), self._options)

    def _set_message_if_due(self, text: str) -> None:
        if time.monotonic() > self._next_write:
            with suppress(BigGLMMError):  # the work matters more than the news of it
                self.set(message=text)

    def say(self, text: str) -> None:
        self._display.say(text)
        self._set_message_if_due(text)

    @contextmanager
    def bar(self, label: str | None, total: int) -> Iterator[Advance]:
        with self._display.bar(label, total) as advance_display:
            n_done = 0

            def advance() -> None:
                nonlocal n_done
                n_done += 1
                advance_display()
                if label:
                    self._set_message_if_due(f"{label}: {n_done:,} of {total:,}")

            yield advance


def read_status(out: store.Location, options: store.Options = None) -> dict[str, str]:
    """Return the `state`, `step` and `message` of the last run into a folder, and when they were `updated`."""
    content = store.read_if_present(store.join(out, FILE), options)
    if content is None:
        raise BigGLMMError(f"There is no {FILE} in {redact(out, options)}. Give the out folder of a pipeline.")
    try:
        fields = json.loads(content)
        return {name: fields[name] for name in ("state", "step", "message", "updated")}
    except (ValueError, KeyError, TypeError):
        raise BigGLMMError(f"{FILE} in {redact(out, options)} is damaged. Run the pipeline again.") from None
