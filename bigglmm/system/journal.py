"""The record of a fit's iterations, for the user and for the checkpoint."""

from __future__ import annotations

import time

from bigglmm.arrays import Floats
from bigglmm.io.files.checkpoint import Checkpoint
from bigglmm.runtime import Executor
from bigglmm.system.records import Iteration


class Journal:
    """saved: the last state of each stage, from an earlier run if there is a checkpoint."""

    def __init__(self, executor: Executor, checkpoint: Checkpoint | None = None, quiet: bool = False) -> None:
        self._executor, self._checkpoint, self.is_quiet = executor, checkpoint, quiet
        state = checkpoint.load() if checkpoint is not None else None
        self.saved: dict[str, dict[str, Floats]] = state["stages"] if state else {}
        self.history: list[Iteration] = state["history"] if state else []
        self.resumed = state is not None
        self._passes, self._time = executor.passes, time.perf_counter()

    def count(self, stage: str) -> int:
        return sum(row["stage"] == stage for row in self.history)

    def record(self, stage: str, criterion: float, score_norm: float, **state: Floats) -> None:
        """The passes and seconds of a row are those since the row before."""
        now, passes = time.perf_counter(), self._executor.passes
        spent = passes - self._passes, now - self._time
        self.history.append(
            Iteration(
                stage=stage, criterion=float(criterion), score_norm=float(score_norm), passes=spent[0], seconds=spent[1]
            )
        )
        self._passes, self._time = passes, now
        if self._checkpoint is not None and state:
            self.saved[stage] = state
            self._checkpoint.save({"stages": self.saved, "history": self.history})
        if not self.is_quiet:
            self._executor.progress.say(
                f"{stage} {self.count(stage)}: criterion {criterion:.6f}, score {score_norm:.2g}"
            )
