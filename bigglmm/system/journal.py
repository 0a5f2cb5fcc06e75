"""The record of a fit's iterations, for the user and for the checkpoint."""

from __future__ import annotations

import time

from bigglmm.arrays import Floats
from bigglmm.io.files.checkpoint import Checkpoint
from bigglmm.runtime import Executor
from bigglmm.system.records import Iteration


class Journal:
    """Lists the iterations, shows them as progress, and saves the state from which a fit can resume.

    history: the iterations so far. saved: the last state of each stage.
    resumed: whether both began with those of an earlier run, from the checkpoint.
    """

    def __init__(self, executor: Executor, checkpoint: Checkpoint | None = None, quiet: bool = False) -> None:
        self._executor = executor
        self._checkpoint = checkpoint
        self.is_quiet = quiet
        state = None if checkpoint is None else checkpoint.load()
        self.saved: dict[str, dict[str, Floats]] = state["stages"] if state else {}
        self.history: list[Iteration] = state["history"] if state else []
        self.resumed = state is not None
        self._passes_so_far = executor.passes
        self._last_time = time.perf_counter()

    def count(self, stage: str) -> int:
        """Return the number of a stage's iterations."""
        return sum(row["stage"] == stage for row in self.history)

    def record(self, stage: str, criterion: float, score_norm: float, **state: Floats) -> None:
        """Add an iteration, with the passes and the seconds since the one before, and save any state that is given."""
        now = time.perf_counter()
        passes = self._executor.passes
        iteration = Iteration(
            stage=stage,
            criterion=float(criterion),
            score_norm=float(score_norm),
            passes=passes - self._passes_so_far,
            seconds=now - self._last_time,
        )
        self.history.append(iteration)
        self._passes_so_far = passes
        self._last_time = now
        if self._checkpoint is not None and state:
            self.saved[stage] = state
            self._checkpoint.save({"stages": self.saved, "history": self.history})
        if not self.is_quiet:
            line = f"{stage} {self.count(stage)}: criterion {criterion:.6f}, score {score_norm:.2g}"
            self._executor.progress.say(line)
