"""Tells the user how far a run has come: by a bar on a terminal, and by plain lines in a log."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError

if TYPE_CHECKING:
    import rich.progress

Advance = Callable[[], None]


class Progress:
    """Shows nothing. Subclasses show the lines and the counts."""

    def say(self, text: str) -> None:
        """Show one line about a stage or an iteration."""

    @contextmanager
    def bar(self, label: str | None, total: int) -> Iterator[Advance]:
        """Yield what to call, from any thread, as each of `total` tasks ends. Without a label no count is shown."""
        yield lambda: None


class LogProgress(Progress):
    """Writes lines to standard error with the time since the start. A long stage reports its count now and then."""

    seconds_before_first_count = 5.0
    seconds_between_counts = 10.0

    def __init__(self) -> None:
        self._stream = sys.stderr
        self._start = time.monotonic()
        self._lock = threading.RLock()

    def say(self, text: str) -> None:
        with self._lock:
            self._write(f"[{time.monotonic() - self._start:6.1f} s] {text}")

    @contextmanager
    def bar(self, label: str | None, total: int) -> Iterator[Advance]:
        n_done = 0
        next_count = time.monotonic() + self.seconds_before_first_count

        def advance() -> None:
            nonlocal n_done, next_count
            with self._lock:
                n_done += 1
                if label and time.monotonic() >= next_count:
                    next_count = time.monotonic() + self.seconds_between_counts
                    self._show_count(label, n_done, total)

        try:
            yield advance
        finally:
            with self._lock:
                self._clear_count()

    def _write(self, line: str) -> None:
        print(line, file=self._stream, flush=True)

    def _show_count(self, label: str, n_done: int, total: int) -> None:
        self.say(f"{label}: {n_done:,} of {total:,}")

    def _clear_count(self) -> None:
        """Do nothing, since a line of a log stays."""


class TerminalProgress(LogProgress):
    """Shows the count as rich's bar, once a stage has lasted long enough to be seen. A quick run never imports rich."""

    seconds_before_first_count = 0.4
    seconds_between_counts = 0.05
    _bar: rich.progress.Progress | None = None

    def _write(self, line: str) -> None:
        if self._bar is None:
            super()._write(line)
        else:
            self._bar.console.print(line, markup=False, highlight=False, emoji=False)

    def _show_count(self, label: str, n_done: int, total: int) -> None:
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
                console=console.Console(file=self._stream),
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(label, total=total, completed=n_done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=label, total=total, completed=n_done)

    def _clear_count(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def as_progress(progress: bool | Progress | None) -> Progress:
    """Return the display for a user's `progress` argument."""
    if isinstance(progress, Progress):
        return progress
    if progress not in (None, True, False):
        raise BigGLMMError(f"progress must be True or False, not {progress!r}.")
    if not progress or sys.stderr is None:
        return Progress()
    return TerminalProgress() if sys.stderr.isatty() else LogProgress()
