"""Findings about the run itself: its memory, its disk and its files."""

from __future__ import annotations

from bigglmm.findings.base import Caution, Finding


class ProcessTooLarge(Finding, frozen=True):
    """The process has no room for rows within its limit. Both sizes are spelled with their units."""

    limit: str
    needed: str

    def sentence(self) -> str:
        return (
            f"memory_limit is {self.limit}, but this process holds so much already that it needs about {self.needed} "
            "with no rows in memory. The rows are kept on disk."
        )


class SpillFailed(Finding, frozen=True):
    """Rows could not be kept on disk. `cause` is the message of that failure."""

    cause: str

    def sentence(self) -> str:
        return f"{self.cause} They are read again in each pass, which is slower."


class ResumedFromCheckpoint(Finding, frozen=True):
    def sentence(self) -> str:
        return "The fit resumed from its checkpoint."


class StaleOutputs(Caution, frozen=True):
    paths: tuple[str, ...]

    def sentence(self) -> str:
        return (
            f"Left by an earlier run, and perhaps of another fit: {', '.join(self.paths)}. Remove them, or ask again."
        )
