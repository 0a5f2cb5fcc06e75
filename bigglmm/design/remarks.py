"""What the user should know about how the model's columns were taken."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from bigglmm.arrays import Array
from bigglmm.design.design import Design
from bigglmm.design.smooths import crowded, period_taken, size_taken
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding, first_few
from bigglmm.findings.columns import (
    CategoricalAsFactor,
    DatesAsFactor,
    DigitsAsFactor,
    DurationInDays,
    LevelsInUtc,
    SingleLevel,
)
from bigglmm.findings.terms import LevelMeansMissing, ValuesWrapRound
from bigglmm.formula.nodes import Column
from bigglmm.io.rows.types import Types
from bigglmm.values import dates
from bigglmm.values.labels import spell
from bigglmm.values.twins import twins

Packing = tuple[int, float, float]
"""As `dates.packing` judges all of a column's numbers, with their least and their greatest."""


def _text_factor(name: str, levels: Array) -> Iterator[Finding]:
    if all(map(str.isdigit, levels)):
        yield DigitsAsFactor(name, first_few(levels))
    elif len(levels) > 12 and dates.are_mostly_dates(levels[:: len(levels) // 200 + 1]):
        yield DatesAsFactor(name, first_few(levels))


def _smooth_notes(design: Design) -> Iterator[Finding]:
    formula = design.roles.formula
    for smooth, *_, levels, _ in design.parts.smooths:
        if levels is not None and (by := smooth.by) is not None:
            plain = (term for term in formula.fixed if all(map(design.variables.is_categorical, term)))
            fixed = any(factor.node == by.node for term in plain for factor in term)
            if not fixed and by.node.text not in design.roles.groups:
                yield LevelMeansMissing(smooth.name, by.name)
        yield from filter(None, [size_taken(smooth, design.states[smooth.basis].learned["margins"])])
        shares = design.states[smooth.basis].learned["fullest"]
        for margin, fullest in zip(smooth.margins, shares, strict=False):
            learned = design.states[margin].learned
            yield from filter(None, [period_taken(margin, learned), crowded(margin, fullest)])
            if learned["wraps"]:
                yield ValuesWrapRound(smooth.name, *learned["period"])


def column_notes(design: Design, types: Types, packed: Mapping[str, Packing]) -> Iterator[Finding]:
    variables = design.variables
    for factor in filter(variables.is_categorical, design.roles.factors):
        if len(found := design.levels[design.label(factor.node)]) == 1:
            yield SingleLevel(factor.name, spell(found)[0])
        elif not factor.categorical and factor.name in variables.conventions.categories:
            yield CategoricalAsFactor(factor.name)
        elif not factor.categorical and found.dtype == object:
            yield from _text_factor(factor.name, found)
    yield from _smooth_notes(design)
    places = {name for term in design.roles.formula.random if term.is_geostatistical for name in term.columns}
    for node, found in zip(variables.labels, design.levels, strict=True):
        yield from twins(found, repr(node.text))
        if found.dtype.kind == "f" and np.abs(found).max() >= 2**53 and node.text not in places:
            raise BigGLMMError(
                f"{node.text!r} holds ids as floats, which keep 16 digits, so some may have merged. Store them as "
                f'text or integers. If they are right as they are, give dtype={{"{node.text}": "text"}}.'
            )
    for name, (zone, shown) in variables.conventions.zones.items():
        if Column(name) in variables.labels and shown == "UTC" and "UTC" not in zone:
            yield LevelsInUtc(name)
    for name in design.roles.columns:
        if types[name].duration:
            yield DurationInDays(name)
        if name in packed and (warning := dates.packed_warning(name, *packed[name])):
            yield warning
