"""What the user should know about the rows that were predicted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from bigglmm.findings import Finding, first_few
from bigglmm.findings.prediction import NoKnownIds, RespelledIds, RowsFinding


@dataclass
class Remarks:
    """rows: how many each finding is true of. By term: whether any row had a fitted level; the first new levels;
    and the first id that was read as a fitted one, with that.
    """

    rows: Counter[RowsFinding] = field(default_factory=Counter)
    matched: set[str] = field(default_factory=set)
    strangers: dict[str, tuple[list[str], list[str]]] = field(default_factory=dict)
    respelled: dict[str, tuple[str, str]] = field(default_factory=dict)

    def __add__(self, other: Remarks) -> Remarks:
        return Remarks(
            self.rows + other.rows,
            self.matched | other.matched,
            other.strangers | self.strangers,
            other.respelled | self.respelled,
        )

    def notes(self) -> Iterable[Finding]:
        for finding, count in self.rows.items():
            if count:
                yield finding.counted(count)
        for term, (given, fitted) in self.respelled.items():
            yield RespelledIds(term, given, fitted)
        for term, (new, known) in self.strangers.items():
            if term not in self.matched:
                yield NoKnownIds(term, first_few(new), first_few(known))
