"""A term's levels as a table, which the page's scripts search, sort and save."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.formula.nodes import Column
from bigglmm.inference.evidence import checked_column
from bigglmm.limits import MAX_REPORTED
from bigglmm.report.naming import Labels
from bigglmm.report.summary import ratio_name
from bigglmm.report.text import Table, by_rows, column, decimals
from bigglmm.results.diagnostics.checks import checks_of
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.tables.effects import effect_intervals
from bigglmm.results.tables.effects_at_levels import main_effects
from bigglmm.system.solution import Solution
from bigglmm.values.labels import Finder, spell

EFFECT_COLUMN = "effect of"  # the column that tells a term's slopes apart
_MAX_WRITTEN = 4000  # rows that are in the page without scripts
_WRITTEN_AT_EACH_END = 500  # of a longer table


class LevelEffects(NamedTuple):
    """Effects with their 95% intervals, one to a row.

    keys: by column, each row's level.
    p_exceed: the chance that each effect is above 0.
    note: what a reader must know of these rows.
    """

    name: str
    keys: dict[str, Array]
    estimate: Floats
    lower: Floats
    upper: Floats
    p_exceed: Floats
    note: str = ""

    def take(self, rows: Ints, note: str) -> LevelEffects:
        """Return some of the rows, with a note that says which."""
        keys = {name: levels[rows] for name, levels in self.keys.items()}
        return LevelEffects(
            self.name, keys, self.estimate[rows], self.lower[rows], self.upper[rows], self.p_exceed[rows], note
        )


def level_effects(solution: Solution, k: int, total: bool = False) -> LevelEffects:
    """Return the effects of term k. With `total`, those of its main effects are added."""
    structure = solution.model.terms[k]
    labels, estimate, lower, upper, p_exceed = effect_intervals(solution, k, total=total)
    keys = dict(zip(structure.term.key_columns, labels, strict=True))
    note = ""
    if structure.term.lists_effects:
        keys = {name: np.repeat(levels, structure.width) for name, levels in keys.items()}
        keys[EFFECT_COLUMN] = np.tile(np.array(structure.setting.effects, object), structure.size)
    if structure.term.has_slopes:
        note = "A slope's row is for one unit more of its number, beyond what the effects give all."
    terms = main_effects(solution, k) if total else [k]
    name = " + ".join(solution.model.structures[j].name for j in terms)
    return LevelEffects(name, keys, estimate, lower, upper, p_exceed, note)


def _extremes(values: Floats, count: int) -> Ints:
    """Return the positions of the `count` highest values and of as many of the lowest, in falling order."""
    partitioned = np.argpartition(-values, [count - 1, len(values) - count])
    positions = np.append(partitioned[:count], partitioned[-count:])
    return positions[np.argsort(-values[positions])]


def within_limit(effects: LevelEffects) -> LevelEffects:
    """Return all the effects or, if a page cannot take so many, the highest and the lowest."""
    n_rows = len(effects.estimate)
    if n_rows <= MAX_REPORTED:
        return effects
    count = _MAX_WRITTEN // 2
    note = f"These are the highest and the lowest {count:,} of {n_rows:,}. All are in ranef and random_effects.csv."
    return effects.take(_extremes(effects.estimate, count), note)


class TextColumn(NamedTuple):
    """Row i has `words[codes[i]]`. If `is_ordered`, the words are in the order of the numbers or dates in them."""

    name: str
    words: list[str]
    codes: Ints
    is_ordered: bool = False

    def data(self) -> dict[str, object]:
        """Return it as the scripts take it. They need no codes if each row has a word of its own, in order."""
        codes = None
        if not np.array_equal(self.codes, np.arange(len(self.codes))):
            codes = self.codes.astype(np.min_scalar_type(len(self.words)))
        return {"name": self.name, "words": self.words, "codes": codes, "isOrdered": self.is_ordered}


class NumberColumn(NamedTuple):
    """Numbers, with the decimals to show."""

    name: str
    values: Array
    digits: int


@dataclass(frozen=True, eq=False)
class LevelTable:
    """A table with a row for each level.

    estimate, lower, upper: as ratios, if the link gives them.
    exceedance: the chance that the effect is above 0.
    totals: the observed and the fitted sums of the response, if the fit has them by these levels.
    shapes: the number of each row's shape on the map, or -1.
    """

    name: str
    text_columns: list[TextColumn]
    estimate: NumberColumn
    lower: NumberColumn
    upper: NumberColumn
    exceedance: NumberColumn
    totals: list[NumberColumn]
    note: str
    shapes: Ints | None = None

    @property
    def n_rows(self) -> int:
        return len(self.estimate.values)

    @property
    def _number_columns(self) -> list[NumberColumn]:
        return [self.estimate, self.lower, self.upper, self.exceedance, *self.totals]

    def data(self) -> dict[str, object]:
        """Return the whole table as the scripts take it."""
        return {
            "name": self.name,
            "textColumns": [text.data() for text in self.text_columns],
            "numberColumns": [numbers._asdict() for numbers in self._number_columns],
            "shapes": None if self.shapes is None else self.shapes.astype(np.int32),
        }

    def written(self) -> Table:
        """Return the rows that a reader without scripts sees: all of them, or else the highest and the lowest."""
        rows: Ints = np.arange(self.n_rows)
        if self.n_rows > _MAX_WRITTEN:
            rows = _extremes(self.estimate.values, _WRITTEN_AT_EACH_END)
        header = [text.name for text in self.text_columns] + [numbers.name for numbers in self._number_columns]
        cells = [[text.words[code] for code in text.codes[rows].tolist()] for text in self.text_columns]
        cells += [column(numbers.values[rows], numbers.digits) for numbers in self._number_columns]
        return Table("", header, by_rows(*cells), n_text=len(self.text_columns))


def _text_columns(keys: Mapping[str, Array], labels: Labels) -> list[TextColumn]:
    """Return a column for each key, and after it a column of its labels if it has any."""
    columns = []
    for name, levels in keys.items():
        is_ordered = levels.dtype != object
        codes: Ints
        if is_ordered:
            distinct, codes = np.unique(levels, return_inverse=True)
        else:
            codes, distinct = code_label(levels)
        ids = spell(distinct)
        columns.append(TextColumn(name, ids, codes, is_ordered))
        if name in labels:
            columns.append(TextColumn("label", [labels[name].get(level, "") for level in ids], codes))
    return columns


def _response_totals(solution: Solution, keys: Mapping[str, Array]) -> list[NumberColumn]:
    """Return the sums of the response and of its means, if the only key is the column that the checks have them by."""
    model = solution.model
    checks = checks_of(solution)
    name = checked_column(model)
    if checks is None or not checks.levels.size or not name or list(keys) != [name] or not model.family.has_zeros:
        return []
    _, observed, fitted, _ = checks.levels
    checked_levels = model.design.levels[model.design.label(Column(name))][: len(observed)]
    positions = Finder(checked_levels)(keys[name])
    are_counts = np.allclose(observed, observed.round(), rtol=1e-12, atol=1e-6)
    observed = observed.round(0 if are_counts else 9)  # removes the rounding error of the sums
    return [
        NumberColumn("observed", np.where(positions < 0, np.nan, observed[positions]), 0 if are_counts else 1),
        NumberColumn("fitted", np.where(positions < 0, np.nan, fitted[positions]), 1),
    ]


def table_of(solution: Solution, effects: LevelEffects, labels: Labels, shapes: Ints | None = None) -> LevelTable:
    """Return the table of some effects. Its numbers are in single precision, which halves the page."""
    ratio = ratio_name(solution.model.family)
    estimate, lower, upper = effects.estimate, effects.lower, effects.upper
    digits = decimals(np.median(upper - lower) / 2, 2)
    if ratio:
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp([estimate, lower, upper])
        digits = min(max(digits, 2), 5)
    else:
        digits = min(digits, 12)

    def numbers(name: str, values: Floats, digits: int) -> NumberColumn:
        with np.errstate(over="ignore"):
            return NumberColumn(name, values.astype(np.float32), digits)

    return LevelTable(
        name=effects.name,
        text_columns=_text_columns(effects.keys, labels),
        estimate=numbers(ratio or "effect", estimate, digits),
        lower=numbers("lower 95%", lower, digits),
        upper=numbers("upper 95%", upper, digits),
        exceedance=numbers("chance above 1" if ratio else "chance above 0", effects.p_exceed, 3),
        totals=_response_totals(solution, effects.keys),
        note=effects.note,
        shapes=shapes,
    )
