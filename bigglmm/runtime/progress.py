"""Tells the user how far a run has come: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from bigglmm.errors import BigGLMMError

Advance = Callable[[], None]


class Progress:
    """Says nothing. Subclasses show the lines and the counts."""

    def say(self, text: str) -> None:
        """One line about a stage or an iteration."""

    @contextmanager
    def bar(self, label: str | None, total: int) -> Iterator[Advance]:
        """Yields what to call, from any thread, as each of `total` tasks ends. No label, no bar."""
        yield lambda: None


class Lines(Progress):
    """Plain lines with the time since the start; a long stage reports its count now and then."""

    first_after = 5.0
    then_every = 10.0

    def __init__(self, stream: TextIO | None = None) -> None:
        self._stream = stream or sys.stderr
        self._start = time.monotonic()
        self._lock = threading.RLock()

    def say(self, text: str) -> None:
        with self._lock:
            self._write(f"[{time.monotonic() - self._start:6.1f} s] {text}")

    @contextmanager
    def bar(self, label: str | None, total: int) -> Iterator[Advance]:
        done = 0
        due = time.monotonic() + self.first_after

        def advance() -> None:
            nonlocal done, due
            with self._lock:
                done += 1
                if label and time.monotonic() >= due:
                    due = time.monotonic() + self.then_every
                    self._count(label, done, total)

        try:
            yield advance
        finally:
            with self._lock:
                self._end_count()

    def _write(self, line: str) -> None:
        print(line, file=self._stream, flush=True)

    def _count(self, label: str, done: int, total: int) -> None:
        self.say(f"{label}: {done:,} of {total:,}")

    def _end_count(self) -> None:
        pass


class Bars(Lines):
    """A bar appears once a stage has lasted long enough to be seen, so a quick run never imports rich."""

    first_after = 0.4
    then_every = 0.05
    _live: Any = None

    def _write(self, line: str) -> None:
        if self._live is None:
            super()._write(line)
        else:
            self._live.console.print(line, markup=False, highlight=False, emoji=False)

    def _count(self, label: str, done: int, total: int) -> None:
        if self._live is None:
            from rich import console, progress

            self._live = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
                console=console.Console(file=self._stream),
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.add_task(label, total=total, completed=done)
            self._live.start()
        self._live.update(self._live.task_ids[0], description=label, total=total, completed=done)

    def _end_count(self) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None


def as_progress(progress: bool | Progress | None) -> Progress:
    if isinstance(progress, Progress):
        return progress
    if progress not in (None, True, False):
        raise BigGLMMError(f"progress must be True or False, not {progress!r}.")
    if not progress or sys.stderr is None:
        return Progress()
    return Bars() if sys.stderr.isatty() else Lines()
