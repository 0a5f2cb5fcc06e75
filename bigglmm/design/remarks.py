"""What the user should know about how the model's columns were taken."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from bigglmm.arrays import Array
from bigglmm.design.design import Design
from bigglmm.design.smooths import crowded, period_taken, size_taken
from bigglmm.errors import BigGLMMError, Note, examples
from bigglmm.formula.nodes import Column
from bigglmm.io.rows.types import Types
from bigglmm.values import dates
from bigglmm.values.labels import spell
from bigglmm.values.twins import twins

Packing = tuple[int, float, float]
"""As `dates.packing` judges all of a column's numbers, with their least and their greatest."""


def _text_factor(name: str, levels: Array) -> Iterator[Note]:
    if all(map(str.isdigit, levels)):
        yield Note(f"{name} is text, such as {examples(levels, 3)}, so it is a factor.")
    elif len(levels) > 12 and dates.are_mostly_dates(levels[:: len(levels) // 200 + 1]):
        text = (
            f"{name} is text that looks like dates, such as {examples(levels, 3)}, and was taken as a factor. For a "
            f'trend, spell them alike and give dtype={{"{name}": "date"}}; for a factor, write C({name}).'
        )
        yield Note(text, True)


def _smooth_notes(design: Design) -> Iterator[Note]:
    formula = design.roles.formula
    for smooth, *_, levels, _ in design.parts.smooths:
        if levels is not None and (by := smooth.by) is not None:
            plain = (term for term in formula.fixed if all(map(design.variables.is_categorical, term)))
            fixed = any(factor.node == by.node for term in plain for factor in term)
            if not fixed and by.node.text not in design.roles.groups:
                text = f"The curves of {smooth.name} are centred, so the levels' means are not in the model."
                yield Note(f"{text} Add {by.name} as a term of its own.", True)
        yield from filter(None, [size_taken(smooth, design.states[smooth.basis].learned["margins"])])
        shares = design.states[smooth.basis].learned.get("fullest", (0, 0))  # a stored fit may lack them
        for margin, fullest in zip(smooth.margins, shares, strict=False):
            learned = design.states[margin].learned
            yield from filter(None, [period_taken(margin, learned), crowded(margin, fullest)])
            if learned["wraps"]:
                period = "[{:g}, {:g}]".format(*learned["period"])
                yield Note(f"Some values of {smooth.name} lie outside its period, {period}, and wrap round.")


def column_notes(design: Design, types: Types, packed: Mapping[str, Packing]) -> Iterator[Note]:
    variables = design.variables
    for factor in filter(variables.is_categorical, design.roles.factors):
        if len(found := design.levels[design.label(factor.node)]) == 1:
            yield Note(f"{factor.name} has one level, {spell(found)[0]!r}, so it has no effect.", True)
        elif not factor.categorical and factor.name in variables.conventions.categories:
            yield Note(f"{factor.name} is categorical, so it is a factor.")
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
            yield Note(f"The levels of {name} are shown in UTC.")
    for name in design.roles.columns:
        if types[name].duration:
            yield Note(f"{name} is a duration, and counts in days.")
        if name in packed and (warning := dates.packed_warning(name, *packed[name])):
            yield Note(warning, True)
