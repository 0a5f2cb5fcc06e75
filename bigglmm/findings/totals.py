"""Findings about the rows of a total."""

from __future__ import annotations

from bigglmm.findings.prediction import RowsFinding


class RowsNotSummed(RowsFinding, frozen=True):
    def sentence(self) -> str:
        return f"{self.n_rows:,} rows have missing values, and are in no total. Fill them in if they should count."
