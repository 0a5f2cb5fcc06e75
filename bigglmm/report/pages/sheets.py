"""A term's levels as a table, which the page's scripts search, sort and save."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.formula.nodes import Column
from bigglmm.inference.evidence import checked_column
from bigglmm.limits import MAX_REPORTED
from bigglmm.report.summary import ratio_name
from bigglmm.report.text import Table, by_rows, column, decimals, paragraph
from bigglmm.results.diagnostics.checks import checks_of
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.tables.effects import effect_intervals, risk_table
from bigglmm.results.tables.effects_at_levels import main_effects
from bigglmm.system.solution import Solution
from bigglmm.values.labels import Finder, spell

Names = Mapping[str, Mapping[str, str]]
"""By column and then by id, the label to show."""

EFFECT = "effect of"  # the column that tells a term's slopes apart
_WRITTEN, _ENDS = 4000, 500  # rows that are there without scripts; and of a longer table, those at either end


class Levels(NamedTuple):
    """keys: by column, each row's level. The rest as `effect_intervals` gives it."""

    name: str
    keys: dict[str, Array]
    estimate: Floats
    scale: Floats
    df: Floats
    reach: Floats
    note: str = ""

    def only(self, rows: Ints, note: str) -> Levels:
        keys = {name: own[rows] for name, own in self.keys.items()}
        return Levels(self.name, keys, self.estimate[rows], self.scale[rows], self.df[rows], self.reach[rows], note)


def levels_of(solution: Solution, k: int, total: bool = False) -> Levels:
    structure, (labels, b, scale, df, reach) = solution.model.terms[k], effect_intervals(solution, k, total=total)
    keys = dict(zip(structure.term.key_columns, labels, strict=True))
    if structure.term.has_slopes:
        keys = {name: np.repeat(own, structure.width) for name, own in keys.items()}
        keys[EFFECT] = np.tile(np.array(structure.setting.effects, object), structure.size)
    name = " + ".join(solution.model.structures[j].name for j in (main_effects(solution, k) if total else [k]))
    note = "A slope's row is for one unit more of its number, beyond what the effects give all." * (EFFECT in keys)
    return Levels(name, keys, b, scale, np.broadcast_to(df, b.shape), reach, note)


def _ends(values: Floats, count: int) -> Ints:
    """The highest and the lowest, in falling order."""
    at = np.argpartition(-values, [count - 1, len(values) - count])
    at = np.append(at[:count], at[-count:])
    return at[np.argsort(-values[at])]


def bounded(levels: Levels) -> Levels:
    if (n := len(levels.estimate)) <= MAX_REPORTED:
        return levels
    note = f"These are the highest and the lowest {_WRITTEN // 2:,} of {n:,}. All are in ranef and random_effects.csv."
    return levels.only(_ends(levels.estimate, _WRITTEN // 2), note)


class Words(NamedTuple):
    """ordered: whether the words are in the order of the numbers or dates that they spell."""

    name: str
    words: list[str]
    codes: Ints
    ordered: bool = False


class Numbers(NamedTuple):
    name: str
    values: Array
    digits: int


@dataclass(frozen=True)
class Sheet:
    """numbers: the value, its limits and its chance of excess, and then any others. places: each row's on the map."""

    name: str
    words: list[Words]
    numbers: list[Numbers]
    note: str
    places: Ints | None = None

    def __len__(self) -> int:
        return len(self.numbers[0].values)

    def data(self) -> dict[str, object]:
        def codes(own: Words) -> Array | None:
            plain = np.array_equal(own.codes, np.arange(len(self)))
            return None if plain else own.codes.astype(np.min_scalar_type(len(own.words)))

        return {
            "name": self.name,
            "words": [own._asdict() | {"codes": codes(own)} for own in self.words],
            "numbers": [own._asdict() for own in self.numbers],
            "places": None if self.places is None else self.places.astype(np.int32),
        }

    def html(self, number: int) -> str:
        rows: Ints = np.arange(len(self)) if len(self) <= _WRITTEN else _ends(self.numbers[0].values, _ENDS)
        cells = [[own.words[code] for code in own.codes[rows].tolist()] for own in self.words]
        cells += [column(own.values[rows], own.digits) for own in self.numbers]
        header = [*(own.name for own in self.words), *(own.name for own in self.numbers)]
        table = Table("", header, by_rows(*cells), len(self.words)).as_html()
        count = f"{len(self):,} rows" + f"; without scripts, the {_ENDS} highest and lowest" * (len(rows) < len(self))
        tools = (
            f'<div class="tools" hidden><input type="search" placeholder="Search" aria-label="Search '
            f'{escape(self.name)}"><button type="button" class="save">Save as CSV</button></div>'
        )
        status = f'<p class="status" role="status">{count}</p>'
        return f'<div class="sheet" data-sheet="{number}">{tools}{table}{status}{paragraph(self.note)}</div>'


def _words(name: str, values: Array, names: Names) -> Sequence[Words]:
    distinct, codes = code_label(values)[::-1] if values.dtype == object else np.unique(values, return_inverse=True)
    ids = Words(name, spell(distinct), codes, values.dtype != object)
    return [ids, Words("label", [names[name].get(own, "") for own in ids.words], codes)] if name in names else [ids]


def _counts(solution: Solution, keys: Mapping[str, Array]) -> list[Numbers]:
    """The sums of the response and of its means, for the column that the checks have them by."""
    checks, design, name = checks_of(solution), solution.model.design, checked_column(solution.model)
    if not checks or list(keys) != [name] or not name or not checks.levels.size or not solution.model.family.has_zeros:
        return []
    _, observed, fitted, _ = sums = checks.levels
    at = Finder(design.levels[design.label(Column(name))][: sums.shape[1]])(keys[name])
    whole = np.allclose(observed, observed.round(), rtol=1e-12, atol=1e-6)
    return [
        Numbers("observed", np.where(at < 0, np.nan, observed[at].round(0 if whole else 9)), 0 if whole else 1),
        Numbers("fitted", np.where(at < 0, np.nan, fitted[at]), 1),
    ]


def sheet_of(solution: Solution, levels: Levels, names: Names, places: Ints | None = None) -> Sheet:
    ratio, b = ratio_name(solution.model.family), levels.estimate
    with np.errstate(over="ignore"):
        *values, chance = risk_table(b, levels.scale, levels.df, levels.reach, 1).values()
        values = [own.astype(np.float32) for own in (values if ratio else [b, b - levels.reach, b + levels.reach])]
    digits = min(max(decimals(np.median(levels.reach), 2), 2 if ratio else 0), 5 if ratio else 12)
    heads = ratio or "effect", "lower 95%", "upper 95%"
    numbers = [Numbers(head, own, digits) for head, own in zip(heads, values, strict=True)]
    numbers += [
        Numbers(f"chance above {int(bool(ratio))}", chance.astype(np.float32), 3),
        *_counts(solution, levels.keys),
    ]
    words = [own for name, column_ in levels.keys.items() for own in _words(name, column_, names)]
    return Sheet(levels.name, words, numbers, levels.note, places)
