"""The CSV files that are saved with a fit, for people to read."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance import Structure
from bigglmm.formula.evaluate import is_numeral
from bigglmm.results.hypotheses.smooth_tests import smooth_test_table
from bigglmm.results.tables.coefficients import coefficient_table, variance_table
from bigglmm.runtime.pool import run_in_order
from bigglmm.runtime.threads import cores
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell
from bigglmm.values.lexicon import as_arrow, as_bytes

if TYPE_CHECKING:
    import pyarrow as pa

Columns = Mapping[str, Sequence[object] | Array]

_BLOCK_LINES = 2**15
_MAX_THREADS = 2
_MAX_WAITING_BLOCKS = 4
_FORMULA = re.compile(r" *[-=+@\t\r]")  # a spreadsheet would run text that starts so
_NEEDS_ESCAPING = re.compile(rf'[,"\r\n\ud800-\udfff]|\0{_FORMULA.pattern}')  # in words that each follow a NUL


def _cell(value: object) -> object:
    """Return a value with a `'` before text that a spreadsheet would run, and None or NaN as an empty cell."""
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) and not is_numeral(value) else value
    return "" if value is None or value != value else value


def as_csv(table: Columns) -> bytes:
    """Return a small table as a CSV file."""
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(table)
    columns = [column.tolist() if isinstance(column, np.ndarray) else column for column in table.values()]
    writer.writerows(zip(*(map(_cell, column) for column in columns), strict=True))
    return file.getvalue().encode(errors="backslashreplace")


def _field(word: str) -> str:
    """Return text as `as_csv` would write it."""
    word = str(_cell(word)).encode(errors="backslashreplace").decode()
    if set(word).isdisjoint(',"\r\n'):
        return word
    escaped = word.replace('"', '""')
    return f'"{escaped}"'


def _number_fields(values: Array) -> pa.Array:
    """Return numbers as text, and NaN as missing. Arrow spells them exactly, several times as fast as Python does."""
    import pyarrow as pa

    # Arrow marks the values that are present by a bit each. Only NaN differs from itself.
    is_number = np.packbits(values == values, bitorder="little")
    buffers = [pa.py_buffer(is_number), pa.py_buffer(values.copy())]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers).cast(pa.large_string())


def _level_fields(labels: Sequence[Array]) -> pa.Array:
    """Return some levels as text, with the parts of each joined by a colon."""
    if len(labels) > 1:
        words = [":".join(parts) for parts in zip(*map(spell, labels), strict=True)]
    elif labels[0].dtype.kind == "i":
        return _number_fields(labels[0])
    else:
        words = spell(labels[0])
    # One search of all the words is much quicker than escaping each.
    if _NEEDS_ESCAPING.search("\0".join(["", *words])):
        words = [_field(word) for word in words]
    return as_arrow(words)


def _effect_lines(structure: Structure, effect: str, block: slice, estimates: Floats, errors: Floats) -> bytes:
    """Return the lines of a block of levels, each after its line break. Arrow joins them, and frees the GIL."""
    from pyarrow import compute

    term_field, effect_field, comma = as_arrow([f"\r\n{_field(structure.name)}", _field(effect), ","])
    levels = _level_fields([column[block] for column in structure.labels])
    numbers = _number_fields(estimates[block]), _number_fields(errors[block])
    lines = compute.binary_join_element_wise(term_field, levels, effect_field, *numbers, comma, null_handling="replace")
    return as_bytes(lines)


def effects_csv(solution: Solution, threads: int | None) -> bytes:
    """Return the file of all the random effects, which may have millions of lines."""
    tasks = []
    for k, structure in enumerate(solution.model.terms):
        for effect, estimates, errors in zip(structure.setting.effects, *solution.effects(k), strict=True):
            for first in range(0, structure.size, _BLOCK_LINES):
                block = slice(first, first + _BLOCK_LINES)
                tasks.append(partial(_effect_lines, structure, effect, block, estimates, errors))
    parts = [b"term,level,effect,estimate,se"]
    n_threads = min(threads or cores(), _MAX_THREADS)
    run_in_order(lambda i: tasks[i](), len(tasks), parts.append, n_threads, lambda: _MAX_WAITING_BLOCKS)
    return b"".join([*parts, b"\r\n"])


def csv_files(solution: Solution, threads: int | None) -> dict[str, bytes]:
    """Return the contents of each file, by its name."""
    files = {
        "coefficients.csv": as_csv(coefficient_table(solution)),
        "variance.csv": as_csv(variance_table(solution)),
        "random_effects.csv": effects_csv(solution, threads),
    }
    if solution.model.smooths:
        files["smooths.csv"] = as_csv(smooth_test_table(solution))
    return files
