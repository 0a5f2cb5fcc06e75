"""What the user should know about the rows that were kept, and about how the model's columns were taken."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from bigglmm.arrays import Array
from bigglmm.design.design import Design
from bigglmm.design.levels import EXACT_FLOAT_LIMIT
from bigglmm.design.parts import SmoothDesign
from bigglmm.design.smooths import Learned, size_of
from bigglmm.design.tally import Tally
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding, first_few
from bigglmm.findings.columns import (
    CategoricalAsFactor,
    DatesAsFactor,
    DigitsAsFactor,
    DoubtfulResponse,
    DroppedRows,
    DurationInDays,
    FilterTellsTwinsApart,
    LevelsInUtc,
    PackedDates,
    SingleLevel,
    SuccessLabel,
)
from bigglmm.findings.files import LevelCalledTotal
from bigglmm.findings.terms import BasisSizeTaken, CrowdedInterval, LevelMeansMissing, PeriodTaken, ValuesWrapRound
from bigglmm.formula.nodes import Apply, Column, columns_of
from bigglmm.formula.terms import Factor
from bigglmm.io.rows.totals import TOTAL, is_called
from bigglmm.io.rows.types import Types
from bigglmm.values import dates
from bigglmm.values.labels import spell
from bigglmm.values.twins import twins

_MAX_FILTER_NOTES = 3
_FEW_DATES = 12  # so few may well be meant as a factor
_LEVELS_TRIED_AS_DATES = 200
_LEVELS_READ_FOR_TOTALS = 100_000  # more are ids of people or policies, and would take long to read
_CROWDED = 0.99  # the share of the rows in one interval from which a P-spline has wasted the others
_SMALL_K = 5  # up to which a P-spline has so few intervals that one cubic is about what was asked for


def row_notes(tally: Tally, design: Design) -> Iterator[Finding]:
    """Yield the findings about the rows that were dropped, and about the response."""
    response = design.roles.formula.response
    if tally.read > tally.rows:
        yield DroppedRows(tally.read, tally.rows, dict(+tally.dropped), dict(tally.missing))
    for doubt, n_rows in tally.doubts.items():
        if n_rows > tally.rows / 2:  # a few small batches may raise it by chance
            yield DoubtfulResponse(response, doubt)
    for pair in sorted(tally.passed_over)[:_MAX_FILTER_NOTES]:
        yield FilterTellsTwinsApart(pair)
    if tally.successes:
        yield SuccessLabel(response, first_few(sorted(tally.successes)))


def column_notes(tally: Tally, design: Design, types: Types) -> Iterator[Finding]:
    """Yield the findings about the factors, the smooths, the levels and the times."""
    variables = design.variables
    for factor in design.roles.factors:
        if variables.is_categorical(factor):
            yield from _factor_notes(factor, design)
    for smooth in design.parts.smooths:
        yield from _smooth_notes(smooth, design)
    for node, levels in zip(variables.labels, design.levels, strict=True):
        yield from twins(levels, repr(node.text))
    for name, (zone, level_zone) in variables.conventions.zones.items():
        if Column(name) in variables.labels and level_zone == "UTC" and "UTC" not in zone:
            yield LevelsInUtc(name)
    for name in design.roles.columns:
        if types[name].duration:
            yield DurationInDays(name)
        packed = tally.packed.get(name)
        if packed is not None and dates.packed_dates_leap(*packed):
            period = "year" if packed.scale == dates.PACKED_MONTH else "month"
            yield PackedDates(name, packed.low, packed.high, period)


def notes_on_totals(design: Design, sampled_words: Mapping[str, set[str]]) -> Iterator[Finding]:
    """Yield a finding for each column that has a level such as `Total` which the search for totals has not seen."""
    for node, levels in zip(design.variables.labels, design.levels, strict=True):
        name = next(iter(columns_of(node)), "")
        if name in sampled_words and levels.dtype == object and 1 < len(levels) <= _LEVELS_READ_FOR_TOTALS:
            unseen = (level for level in levels if isinstance(level, str) and level.strip() not in sampled_words[name])
            word = next((level for level in unseen if is_called(TOTAL, name, level.strip())), None)
            if word is not None:
                yield LevelCalledTotal(name, word)


def refuse_rounded_ids(design: Design) -> None:
    """Refuse a label of floats so large that different ids may have been rounded to one. Coordinates are exempt."""
    coordinates = {name for term in design.roles.formula.random if term.is_geostatistical for name in term.columns}
    for node, levels in zip(design.variables.labels, design.levels, strict=True):
        if levels.dtype.kind == "f" and np.abs(levels).max() >= EXACT_FLOAT_LIMIT and node.text not in coordinates:
            raise BigGLMMError(
                f"{node.text!r} holds ids as floats, which keep 16 digits, so some may have merged. Store them as "
                f'text or integers. If they are right as they are, give dtype={{"{node.text}": "text"}}.'
            )


def _factor_notes(factor: Factor, design: Design) -> Iterator[Finding]:
    """Yield a finding if a categorical factor has one level, or if it may have been meant as a number."""
    levels = design.levels[design.label(factor.node)]
    if len(levels) == 1:
        yield SingleLevel(factor.name, spell(levels)[0])
    elif factor.categorical:  # the formula asked for it, by C()
        return
    elif factor.name in design.variables.conventions.categories:
        yield CategoricalAsFactor(factor.name)
    elif levels.dtype == object and all(map(str.isdigit, levels)):
        yield DigitsAsFactor(factor.name, first_few(levels))
    elif levels.dtype == object and _look_like_dates(levels):
        yield DatesAsFactor(factor.name, first_few(levels))


def _look_like_dates(levels: Array) -> bool:
    step = len(levels) // _LEVELS_TRIED_AS_DATES + 1
    return len(levels) > _FEW_DATES and dates.are_mostly_dates(levels[::step])


def _smooth_notes(smooth: SmoothDesign, design: Design) -> Iterator[Finding]:
    """Yield the findings about one smooth: a `by` whose levels lack means, the k that it took, and its margins."""
    term = smooth.term
    learned = design.states[term.basis].learned
    if smooth.levels is not None and term.by is not None and not _has_level_means(term.by, design):
        yield LevelMeansMissing(term.name, term.by.name)
    if term.grows:
        yield BasisSizeTaken(term.name, tuple(map(size_of, learned["margins"])))
    for margin, fullest in zip(term.margins, learned["fullest"], strict=False):
        yield from _margin_notes(margin, design.states[margin].learned, fullest)


def _has_level_means(by: Factor, design: Design) -> bool:
    """Tell whether the levels of a smooth's `by` have means of their own, from a fixed term or a random one."""
    is_categorical = design.variables.is_categorical
    categorical_terms = (term for term in design.roles.formula.fixed if all(map(is_categorical, term)))
    is_fixed = any(factor.node == by.node for term in categorical_terms for factor in term)
    return is_fixed or by.node.text in design.roles.groups


def _margin_notes(margin: Apply, learned: Learned, fullest: float) -> Iterator[Finding]:
    """Yield the findings about one margin, whose fullest interval holds this share of the rows."""
    if learned["bs"] == "cc" and not margin.option("period"):
        yield PeriodTaken(margin.text, *learned["period"])
    # Equal intervals follow the range, and so may leave nearly all the rows to one cubic.
    if learned["bs"] == "ps" and margin.option("k") > _SMALL_K and fullest >= _CROWDED:
        yield CrowdedInterval(margin.text, margin.arguments[0].text)
    if learned["wraps"]:
        yield ValuesWrapRound(margin.text, *learned["period"])
