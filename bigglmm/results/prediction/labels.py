"""Columns of labels as codes into their distinct values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.design.columns import factorize
from bigglmm.formula.evaluate import Text
from bigglmm.linalg.indexing import distinct
from bigglmm.values.dates import DATE


class CodedLabel(NamedTuple):
    """A column of labels, whose row i is `values[codes[i]]`."""

    codes: Ints
    values: Array


def code_label(column: Array | Text) -> CodedLabel:
    """Return a column of text, numbers or times as codes into its distinct values."""
    if isinstance(column, Text):
        return CodedLabel(column.codes, column.words())
    if column.dtype == object:
        code_of: dict[str, int] = {}
        codes = np.array([code_of.setdefault(word, len(code_of)) for word in column], np.int32)
        return CodedLabel(codes, np.array(list(code_of), object))

    # Values are told apart by their 64 bits. Adding 0 turns -0.0 into 0.0, whose bits differ.
    dtype = {"f": np.dtype(float), "M": np.dtype(DATE)}.get(column.dtype.kind, np.int64)
    if column.dtype.kind == "f":
        column = column + 0.0
    packed = factorize(column.astype(dtype).view(np.int64))
    assert packed is not None and packed.table is not None
    values = packed.table.view(dtype)
    numbered = packed._replace(table=np.arange(len(values), dtype=np.int32))
    return CodedLabel(numbered.codes(len(column)), values.astype(bool) if column.dtype == bool else values)


def combine_labels(labels: list[CodedLabel]) -> tuple[Ints, tuple[Array, ...]]:
    """Return each row's code among the combinations of the labels that occur, and those combinations by column."""
    combined = labels[0].codes.astype(np.int64)
    for label in labels[1:]:
        # Renumbering before each product keeps the numbers below the square of the count of rows.
        combined = np.searchsorted(distinct(combined), combined) * len(label.values) + label.codes
    codes, combinations = code_label(combined)
    example_rows = np.empty(len(combinations), np.int64)
    example_rows[codes] = np.arange(len(codes))
    return codes, tuple(label.values[label.codes[example_rows]] for label in labels)
