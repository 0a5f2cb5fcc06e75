"""The tables of a fit, as plain columns, so that writing them needs no pandas."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance import Structure
from bigglmm.errors import BigGLMMError, examples, one_name, suggest
from bigglmm.formula.evaluate import is_numeral
from bigglmm.inference import stored
from bigglmm.inference.reference import student_of, student_of_coefficients, variance_rows
from bigglmm.inference.student import Student
from bigglmm.results.analysis import smooths
from bigglmm.runtime.pool import run_in_order
from bigglmm.runtime.threads import cores
from bigglmm.system.parameter_space import same_term
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell
from bigglmm.values.lexicon import as_arrow, as_bytes

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

Columns = Mapping[str, Sequence[object] | Array]
VARIANCE = ("term", "parameter", "estimate", "se", "lower", "upper", "boundary")
_LINES = 2**15
_FORMULA = re.compile(r" *[-=+@\t\r]")  # a spreadsheet would run text that starts so
_ANY_SPECIAL = re.compile(rf'[,"\r\n\ud800-\udfff]|\0{_FORMULA.pattern}')  # in words that each follow a NUL


def quantile(alpha: object) -> float:
    if isinstance(alpha, bool) or not isinstance(alpha, int | float | np.floating) or not 0 < alpha < 1:
        raise BigGLMMError(f"alpha must lie between 0 and 1, as 0.05 for 95% intervals, not {alpha!r}.")
    return -NormalDist().inv_cdf(float(alpha) / 2)


def coefficients_t(solution: Solution) -> Student:
    """Returns the t of each reported coefficient."""
    return student_of_coefficients(solution)


def coefficients(solution: Solution, alpha: float = 0.05) -> dict[str, Any]:
    """Returns the table of coefficients, with their tests and intervals."""
    quantile(alpha)
    estimate, se, student = solution.params, solution.bse, coefficients_t(solution)
    with np.errstate(all="ignore"):
        ratio = estimate / se
    reach = student.reach(alpha)
    tests = {"z": ratio, "pvalue": student.pvalues(estimate), "lower": estimate - reach, "upper": estimate + reach}
    return {"name": solution.names, "estimate": estimate, "se": se, **tests}


def by_column(rows: Sequence[Mapping[str, object]], names: Sequence[str]) -> dict[str, list[object]]:
    return {name: [row[name] for row in rows] for name in names}


def variance_table(solution: Solution) -> dict[str, Array]:
    """Returns the table of variance parameters, whose columns keep their types when it has no rows."""
    columns = by_column(variance_rows(solution), VARIANCE)
    kinds = {"term": str, "parameter": str, "boundary": bool}
    return {name: np.array(values, kinds.get(name, float)) for name, values in columns.items()}


def _named(structures: Sequence[Structure], name: str | None) -> list[int]:
    found = [k for k, structure in enumerate(structures) if name is None or same_term(structure.name, str(name))]
    for spellings in (
        lambda t: [":".join(t.columns), ", ".join(t.columns)],
        lambda t: [":".join(t.columns[::-1])] * bool(t.sides),
        lambda t: t.key_columns,
    ):
        found = found or [k for k, structure in enumerate(structures) if name in spellings(structure.term)]
    return found


def find_term(solution: Solution, name: str | None) -> int:
    """Returns the number of the random term that has this spelling or column."""
    name = None if name is None else one_name("name", name)
    structures = solution.model.terms
    names = [structure.name for structure in structures]
    if not names:
        raise BigGLMMError(
            "The model has no random term." + " For a smooth, use plot.smooth." * bool(solution.model.smooths)
        )
    found = _named(structures, name)
    if len(found) == 1:
        return found[0]
    problem = (
        "The model has several random terms" if name is None else f"{name!r} names {len(found) or 'no'} random terms"
    )
    raise BigGLMMError(
        f"{problem}.{suggest(name or '', names) if not found else ''} Name one of {examples(names, 10)}."
    )


def find_terms(solution: Solution, wanted: object) -> tuple[int, ...]:
    """All for True, none for False, or those that a list names. A column names all of its terms."""
    structures = solution.model.terms
    if wanted is None or isinstance(wanted, int | np.bool_ | np.integer):
        return tuple(range(len(structures))) if wanted else ()
    names = [wanted] if isinstance(wanted, str) else list(wanted) if isinstance(wanted, Iterable) else [None]
    if not all(isinstance(name, str) for name in names):
        raise BigGLMMError(f"random must be True, False, or a list of the terms to include, not {wanted!r}.")
    found: set[int] = set()
    for name in map(str, names):
        if not (own := _named(structures, name)):
            known = [structure.name for structure in structures]
            raise BigGLMMError(
                f"random names {name!r}, which is no random term.{suggest(name, known)} Give True, False, or some of "
                f"[{examples(known, 10)}]."
            )
        found.update(own)
    return tuple(sorted(found))


def effect_limits(solution: Solution, k: int, alpha: float = 0.05) -> tuple[Floats, Floats, Floats, Floats]:
    """Returns, level by level, a term's estimates, the scale and degrees of freedom of their t, and its half width."""
    quantile(alpha)

    def effects(fit: Solution) -> tuple[Floats, Floats]:
        estimates, errors = fit.effects(k)
        return estimates.T.ravel(), errors.T.ravel() ** 2

    estimate, variance = effects(solution)
    if solution.uncertainty.effects_t is not None:
        student = stored.of_effects(solution, k, np.sqrt(variance))
    else:
        student = student_of(solution, effects, True)
    return estimate, student.scale, student.df, student.reach(alpha)


def risks(b: Floats, scale: Floats, df: Floats, reach: Floats, exceed: float) -> dict[str, Floats]:
    """Returns the table of relative risks, from what `effect_limits` gives."""
    chance = Student(scale, df).cdf(b - np.log(exceed))
    with np.errstate(over="ignore"):
        return {"risk": np.exp(b), "lower": np.exp(b - reach), "upper": np.exp(b + reach), "p_exceed": chance}


def level_index(structure: Structure, labels: Sequence[Array] = ()) -> pd.Index:
    """A term's levels, or these, by the user's ids, with a further level for the effects of a term with slopes."""
    import pandas as pd

    levels, names = (
        [np.repeat(column, structure.width) for column in labels or structure.labels],
        [*structure.term.key_columns],
    )
    if structure.term.has_slopes:
        levels, names = [*levels, np.tile(structure.setting.effects, structure.size)], [*names, "effect"]
    return pd.MultiIndex.from_arrays(levels, names=names) if len(names) > 1 else pd.Index(levels[0], name=names[0])


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) and not is_numeral(value) else value
    return "" if value is None or value != value else value


def as_csv(table: Columns) -> bytes:
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(table)
    columns = (column.tolist() if isinstance(column, np.ndarray) else column for column in table.values())
    writer.writerows(zip(*(map(_cell, column) for column in columns), strict=True))
    return file.getvalue().encode(errors="backslashreplace")


def _written(word: str) -> str:
    word = str(_cell(word)).encode(errors="backslashreplace").decode()
    return '"' + word.replace('"', '""') + '"' if set(word) & set(',"\r\n') else word


def _numerals(values: Array) -> pa.Array:
    """Arrow spells numbers, to the last bit, several times as fast as Python does. NaN becomes missing."""
    import pyarrow as pa

    buffers = [np.packbits(values == values, bitorder="little"), values.copy()]
    numbers = pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), list(map(pa.py_buffer, buffers)))
    return numbers.cast(pa.large_string())


def _level_fields(labels: Sequence[Array]) -> pa.Array:
    if len(labels) == 1 and labels[0].dtype.kind == "i":
        return _numerals(labels[0])
    words = spell(labels[0]) if len(labels) == 1 else list(map(":".join, zip(*map(spell, labels), strict=True)))
    return as_arrow(list(map(_written, words)) if _ANY_SPECIAL.search("\0".join(["", *words])) else words)


def _effect_lines(structure: Structure, effect: str, rows: slice, estimates: Floats, errors: Floats) -> bytes:
    """Joined by Arrow, which leaves the other thread free."""
    from pyarrow import compute

    term, name, comma = as_arrow([f"\r\n{_written(structure.name)}", _written(effect), ","])
    levels, numbers = _level_fields([own[rows] for own in structure.labels]), (estimates[rows], errors[rows])
    lines = compute.binary_join_element_wise(
        term, levels, name, *map(_numerals, numbers), comma, null_handling="replace"
    )
    return as_bytes(lines)


def effects_csv(solution: Solution, threads: int | None) -> bytes:
    tasks = [
        partial(_effect_lines, structure, effect, slice(first, first + _LINES), estimates, errors)
        for k, structure in enumerate(solution.model.terms)
        for effect, estimates, errors in zip(structure.setting.effects, *solution.effects(k), strict=True)
        for first in range(0, structure.size, _LINES)
    ]
    parts = [b"term,level,effect,estimate,se"]
    run_in_order(lambda i: tasks[i](), len(tasks), parts.append, min(threads or cores(), 2), lambda: 4)
    return b"".join([*parts, b"\r\n"])


def for_people(solution: Solution, threads: int | None) -> dict[str, bytes]:
    return {
        "coefficients.csv": as_csv(coefficients(solution)),
        "variance.csv": as_csv(variance_table(solution)),
        "random_effects.csv": effects_csv(solution, threads),
        **({"smooths.csv": as_csv(smooths.tests(solution))} if solution.model.smooths else {}),
    }
