"""What the user should know about the rows that were predicted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from bigglmm.findings import Finding, first_few
from bigglmm.findings.prediction import NoKnownIds, RespelledIds, RowsFinding


@dataclass
class Remarks:
    """What has been noticed so far in some rows. The remarks of several partitions add.

    rows: for each finding, the number of rows that it is true of.
    matched: the grouping columns in which some row had a fitted id.
    unknown_ids: by column, a few ids that were not fitted, and a few that were.
    respelled: by column, the first id that was read as a fitted one, and that fitted id.
    """

    rows: Counter[RowsFinding] = field(default_factory=Counter)
    matched: set[str] = field(default_factory=set)
    unknown_ids: dict[str, tuple[list[str], list[str]]] = field(default_factory=dict)
    respelled: dict[str, tuple[str, str]] = field(default_factory=dict)

    def __add__(self, other: Remarks) -> Remarks:
        # The examples of the earlier rows win.
        return Remarks(
            rows=self.rows + other.rows,
            matched=self.matched | other.matched,
            unknown_ids=other.unknown_ids | self.unknown_ids,
            respelled=other.respelled | self.respelled,
        )

    def notes(self) -> Iterator[Finding]:
        """Yield the findings, with their counts of rows."""
        for finding, n_rows in self.rows.items():
            if n_rows:
                yield finding.counted(n_rows)
        for column, (given, fitted) in self.respelled.items():
            yield RespelledIds(column, given, fitted)
        for column, (unknown, fitted_ids) in self.unknown_ids.items():
            if column not in self.matched:
                yield NoKnownIds(column, first_few(unknown), first_few(fitted_ids))
