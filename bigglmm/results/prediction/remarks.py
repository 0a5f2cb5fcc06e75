"""What the user should know about the rows that were predicted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from bigglmm.errors import Note, examples

MISSING = "have missing values, and so get none"


@dataclass
class Remarks:
    """rows: how many each sentence is true of. By term: whether any row had a fitted level; the first new levels;
    and the first id that was read as a fitted one, with that.
    """

    rows: Counter[str] = field(default_factory=Counter)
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

    def notes(self) -> Iterable[Note]:
        for text, count in self.rows.items():
            if count:
                yield Note(f"{count:,} rows {text}.", text != MISSING)
        for term, (given, fitted) in self.respelled.items():
            yield Note(
                f"Some ids of {term} were read as the fit's, which are spelled otherwise: {given!r} as {fitted!r}.",
                True,
            )
        for term, (new, known) in self.strangers.items():
            if term not in self.matched:
                yield Note(
                    f"No id of {term} is among the fit's: these are {examples(new, 3)}, and those were "
                    f"{examples(known, 3)}. All were taken as new groups.",
                    True,
                )
