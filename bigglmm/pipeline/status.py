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
_SECONDS = 2.0  # between writes while a step runs


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Status(Progress):
    """Passes progress on to `shown`, and keeps the latest in the file."""

    def __init__(self, out: str, options: store.Options, shown: Progress) -> None:
        self._path, self._options, self._shown = store.join(out, FILE), options, shown
        self._state: dict[str, str] = {"state": "running", "step": "", "message": ""}
        self._due, self._run = 0.0, os.urandom(8).hex()

    def check_owner(self) -> None:
        """The run that started last owns the folder. An earlier one stops, or their steps would be mixed."""
        data = store.read_if_present(self._path, self._options) if "run" in self._state else None
        if data is not None and self._run.encode() not in data:
            raise BigGLMMError(
                f"Another run has taken over {redact(store.parent(self._path), self._options)}. Give each its own out."
            )

    def set(self, **state: str) -> None:
        self.check_owner()
        self._state["run"] = self._run
        self._state |= {name: redact(value, self._options) for name, value in state.items()} | {"updated": now()}
        self._due = time.monotonic() + _SECONDS
        store.write_bytes(self._path, json.dumps(self._state, indent=1).encode(), self._options)

    def _mention(self, text: str) -> None:
        if time.monotonic() > self._due:
            with suppress(BigGLMMError):  # the work matters more than the news of it
                self.set(message=text)

    def say(self, text: str) -> None:
        self._shown.say(text)
        self._mention(text)

    @contextmanager
    def bar(self, label: str | None, total: int) -> Iterator[Advance]:
        with self._shown.bar(label, total) as shown:
            done = 0

            def advance() -> None:
                nonlocal done
                done += 1
                shown()
                if label:
                    self._mention(f"{label}: {done:,} of {total:,}")

            yield advance


def read_status(out: store.Location, options: store.Options = None) -> dict[str, str]:
    if (data := store.read_if_present(store.join(out, FILE), options)) is None:
        raise BigGLMMError(f"There is no {FILE} in {redact(out, options)}. Give the out folder of a pipeline.")
    try:
        status = json.loads(data)
        return {name: status[name] for name in ("state", "step", "message", "updated")}
    except (ValueError, KeyError, TypeError):
        raise BigGLMMError(f"{FILE} in {redact(out, options)} is damaged. Run the pipeline again.") from None
