"""The report's tables of the fixed terms: the coefficients of each linear predictor, and marginal means.

Coefficients are named here by their numbers among the reported ones, and `solution.shown` gives their design columns.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.errors import BigGLMMError
from bigglmm.fitting.reopening import Origin
from bigglmm.formula.functions import is_basis
from bigglmm.formula.terms import Factor, term_name
from bigglmm.report.pages.disclosure import Disclosure
from bigglmm.report.summary import listed_coefficients, ratio_name, remarks_on_direction
from bigglmm.report.text import Cell, IntervalBar, Table, by_rows, column, decimals, pvalues, ratios
from bigglmm.results.marginal import means
from bigglmm.results.marginal.reference_grid import fixed_factors
from bigglmm.results.tables.coefficients import coefficient_table
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell

_MAX_ROWS = 3000
# Marginal means are given for so many factors, of up to so many levels each.
_MAX_FACTORS = 12
_MAX_LEVELS = 60
_BAR_MARGIN = 3  # per cent of a cell's width, at either side of the bars' scale


class ExplainedTable(NamedTuple):
    """A table, with the paragraph that says how to read it."""

    text: str
    table: Table


class PredictorSection(NamedTuple):
    """The page's section for a linear predictor after the first."""

    id: str
    title: str
    coefficients: ExplainedTable


class MeansTables(NamedTuple):
    """A table of means for each of some factors, with the factor as its title; and the names of the other factors."""

    tables: list[Table]
    left_out: list[str]


class _MainEffect(NamedTuple):
    """A factor's main effect. `baselines` are the levels that have no coefficient."""

    name: str
    columns: Ints
    baselines: list[str]


def _bars(estimate: Floats, lower: Floats, upper: Floats, *, mark_zero: bool) -> list[Cell]:
    """Return each finite interval as a bar, all on one scale. The few widest run off it."""
    is_finite = np.isfinite(estimate) & np.isfinite(lower) & np.isfinite(upper)
    cells: list[Cell] = [""] * len(estimate)
    if not is_finite.any():
        return cells
    estimate, lower, upper = estimate[is_finite], lower[is_finite], upper[is_finite]
    widths = upper - lower
    half_widths = np.minimum(widths, 4 * np.median(widths) + np.ptp(estimate)) / 2
    n_outside = len(estimate) // 100
    ends = [np.sort(estimate - half_widths)[n_outside], np.sort(estimate + half_widths)[-1 - n_outside]]
    if mark_zero:
        ends.append(0.0)

    def place(value: float) -> float:
        share = (value - min(ends)) / (max(ends) - min(ends) or 1)
        return float(min(max(_BAR_MARGIN + (100 - 2 * _BAR_MARGIN) * share, 0), 100))

    zero = place(0.0) if mark_zero else None
    for j, row in enumerate(np.flatnonzero(is_finite)):
        cells[row] = IntervalBar(place(lower[j]), place(upper[j]), place(estimate[j]), zero)
    return cells


def _intervals(lower: list[str], upper: list[str]) -> list[str]:
    return [f"{low} to {high}" if low and high else "" for low, high in zip(lower, upper, strict=True)]


def _main_effects(solution: Solution) -> list[_MainEffect]:
    design = solution.model.design
    main_effects = []
    for slot in design.parts.slots:
        is_of_factors_alone = slot.key >= 0 and slot.value < 0
        if is_of_factors_alone and len(design.parts.keys[slot.key].labels) == 1:
            [label] = design.parts.keys[slot.key].labels
            [levels] = design.key_levels(slot.key, np.flatnonzero(~np.isin(slot.columns, solution.shown)))
            main_effects.append(_MainEffect(design.variables.labels[label].text, slot.columns, spell(levels)))
    return main_effects


def _basis_columns(solution: Solution) -> list[int]:
    """Return the design columns of the terms that hold a spline or a polynomial."""
    design = solution.model.design
    terms = [term for term in design.roles.formula.fixed if any(is_basis(factor.node) for factor in term)]
    return [j for term in terms for j in design.parts.terms.get(term_name(term), ())]


def _is_comparison(solution: Solution, rows: Ints) -> Bools:
    """Flag the coefficients that compare something: not an intercept, a basis, or a factor without a baseline."""
    slots = solution.model.design.parts.slots
    others = [slot.columns[0] for slot in slots if slot.key < 0 and slot.value < 0]
    others += _basis_columns(solution)
    others += [j for effect in _main_effects(solution) if not effect.baselines for j in effect.columns]
    return ~np.isin(solution.shown[rows], others)


def _how_to_read(solution: Solution, rows: Ints, ratio: str | None) -> list[str]:
    """Return the sentences that say what these coefficients are comparisons of."""
    roles = solution.model.design.roles
    columns = solution.shown[rows]
    factors = [effect for effect in _main_effects(solution) if np.isin(effect.columns, columns).any()]
    baselines = [f"{factor.name} = {' or '.join(factor.baselines[:3])}" for factor in factors if factor.baselines]

    sentences = ["A number's row is for one unit more of it, with the rest held."]
    if baselines:
        sentences.append(f"A level's is against {'; '.join(baselines)}.")
    for factor in factors:
        if not factor.baselines:
            sentences.append(f"The rows of {factor.name} are its levels' own, and no comparisons.")
    if any(len(term) > 1 for term in roles.formula.fixed):
        change = "multiplies the ratio" if ratio else "adds to the effect"
        sentences.append(
            f"An interaction's {change} of one part at a value of the other, so a part's own is at the baseline or 0."
        )
    if np.isin(_basis_columns(solution), columns).any():
        sentences.append("The columns of a spline or a polynomial mean little alone.")
    sentences.append(f"An interval that crosses the line at {1 if ratio else 0} is consistent with no effect.")
    if roles.cluster is not None:
        sentences.append(f"The intervals are robust, by {roles.cluster}.")
    return sentences


def _table(solution: Solution, rows: Ints, ratio: str | None, footer: str = "") -> Table:
    """Return the table of some coefficients. One that is no comparison has neither a ratio nor a bar."""
    table = coefficient_table(solution)
    se = table["se"][rows]
    values = np.array([table[name][rows] for name in ("estimate", "lower", "upper")])
    comparisons = np.where(_is_comparison(solution, rows), values, np.nan)

    estimate, lower, upper = (column(numbers, errors=se) for numbers in values)
    last_columns = {"std err": column(se, errors=se)}
    if ratio:
        last_columns = {"coefficient": estimate} | last_columns
        places = min(max(decimals(se[~np.isnan(comparisons[0])], 1) + 1, 2), 6)
        with np.errstate(over="ignore"):
            estimate, lower, upper = (ratios(numbers, places) for numbers in np.exp(comparisons))
    cells = by_rows(
        [solution.names[j] for j in rows],
        estimate,
        _intervals(lower, upper),
        _bars(*comparisons, mark_zero=True),
        pvalues(table["pvalue"][rows]),
        *last_columns.values(),
    )
    return Table("", ["", ratio or "effect", "95% interval", "", "p", *last_columns], cells, footer=footer)


def _is_of_predictor(solution: Solution, rows: Ints, predictor: int) -> Bools:
    columns = [j for slot in solution.model.design.parts.slots if slot.predictor == predictor for j in slot.columns]
    return np.isin(solution.shown[rows], columns)


def _is_of_smooths(solution: Solution, rows: Ints) -> Bools:
    parts = solution.model.design.parts
    columns = [j for smooth in parts.smooths for line in smooth.lines for j in parts.terms[line]]
    return np.isin(solution.shown[rows], columns)


def listed(solution: Solution, disclosure: Disclosure, limit: int = _MAX_ROWS) -> tuple[Ints, str]:
    """Return the coefficients that get a row, and a sentence on those for which there is no room."""
    return listed_coefficients(solution, limit, ~disclosure.withheld_coefficients)


def of_main_part(solution: Solution, disclosure: Disclosure) -> ExplainedTable | None:
    """Return the coefficients of the first linear predictor that are not of smooths, if there are any."""
    family = solution.model.family
    rows, footer = listed(solution, disclosure)
    rows = np.sort(rows[_is_of_predictor(solution, rows, 0) & ~_is_of_smooths(solution, rows)])
    if not len(rows):
        return None
    are_counts = family.link.is_exponential and family.discrete and not family.takes_trials
    ratio = "rate ratio" if are_counts else ratio_name(family)
    scale = f"each with its {ratio}" if ratio else f"on the scale of the {family.link.name} link"
    sentences = [f"Coefficients, {scale}.", *remarks_on_direction(family), *_how_to_read(solution, rows, ratio)]
    if family.zero_part:
        sentences.append("They leave aside the part for zeros, which follows.")
    return ExplainedTable(" ".join(sentences), _table(solution, rows, ratio, footer))


def of_further_predictors(solution: Solution, disclosure: Disclosure) -> list[PredictorSection]:
    """Return a section for each linear predictor after the first that has coefficients to show."""
    family = solution.model.family
    all_rows, _ = listed(solution, disclosure)
    sections = []
    for predictor, formula in enumerate(solution.model.design.roles.further, 1):
        rows = all_rows[_is_of_predictor(solution, all_rows, predictor)]
        if not len(rows):
            continue
        if formula.name == family.zero_part:
            event = "a structural zero, which the rest of the model has no part in" if family.is_mixture else "a zero"
            text = f"From {formula.name}={formula.text!r}: the odds of {event}. A ratio above 1 means more zeros."
            coefficients = ExplainedTable(text, _table(solution, rows, "odds ratio"))
            sections.append(PredictorSection("zeros", "The part for zeros", coefficients))
        else:
            text = f"Coefficients of the formula {formula.text!r}."
            coefficients = ExplainedTable(text, _table(solution, rows, ratio=None))
            sections.append(
                PredictorSection(f"predictor-{predictor}", f"The model of the {formula.name}", coefficients)
            )
    return sections


def of_straight_lines(solution: Solution, disclosure: Disclosure) -> Table | None:
    """Return the coefficients of the smooths' straight lines, which would mislead among the effects."""
    rows, _ = listed(solution, disclosure)
    rows = rows[_is_of_smooths(solution, rows)]
    return _table(solution, rows, ratio=None) if len(rows) else None


def _means_by(solution: Solution, factor: Factor) -> Table:
    numbers = means.column_means(solution, Origin(), None)
    [levels], table, _ = means.means_of(solution, [factor], numbers, "response", 0.05)
    has_interval = table["se"] > 0  # a level that was set aside has none
    values = table["mean"], *(np.where(has_interval, table[name], np.nan) for name in ("lower", "upper"))
    places = max(decimals(table["se"], 2), 1)
    mean, lower, upper = (column(numbers, places) for numbers in values)
    rows = by_rows(spell(levels), mean, _intervals(lower, upper), _bars(*values, mark_zero=False))
    return Table(factor.name, [factor.name, "mean", "95% interval", ""], rows)


def marginal_means(solution: Solution, disclosure: Disclosure) -> MeansTables:
    """Return the marginal means of the factors that have few levels, which may be shown."""
    design = solution.model.design
    factors = [factor for factor in fixed_factors(design) if design.variables.is_categorical(factor)]

    def suits(factor: Factor) -> bool:
        label = design.label(factor.node)
        return label not in disclosure.private_labels and len(design.levels[label]) <= _MAX_LEVELS

    chosen = list(filter(suits, factors))[:_MAX_FACTORS]
    by_factor = []
    for factor in chosen:
        with suppress(BigGLMMError):  # the means cannot be had, as when they would need the rows again
            by_factor.append(_means_by(solution, factor))
    return MeansTables(by_factor, [factor.name for factor in factors if factor not in chosen])
