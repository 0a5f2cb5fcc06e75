"""A term's effects added to the main effects of its columns, and carried on to the next steps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import product
from numbers import Integral
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance import Structure
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import Operand, as_number, evaluate, evaluate_number
from bigglmm.formula.nodes import Column, Node, columns_of
from bigglmm.formula.splines import positions, tensor
from bigglmm.formula.terms import RandomTerm, SmoothTerm
from bigglmm.inference.reference import reference_of
from bigglmm.limits import MAX_LEVELS
from bigglmm.passes.layout import Place
from bigglmm.results.analysis import tables
from bigglmm.results.prediction.entries import Entries, New, coded, together
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.system.solution import Solution


class Effects(NamedTuple):
    """labels: for each of the term's key columns."""

    labels: tuple[Array, ...]
    estimate: Floats
    se: Floats


def check(total: object, ahead: object) -> None:
    if total not in (True, False):
        raise BigGLMMError(f"total must be True or False, not {total!r}.")
    if isinstance(ahead, bool) or not isinstance(ahead, Integral) or ahead < 0:
        raise BigGLMMError(f"ahead must be a whole number of steps, at least 0, not {ahead!r}.")


def find_term(solution: Solution, name: str | None, total: object, ahead: object) -> int:
    """Without a name, a total or a forecast is of the one interaction, if the model has one."""
    check(total, ahead)
    products = [k for k, structure in enumerate(solution.model.terms) if structure.sides]
    return products[0] if name is None and (total or ahead) and len(products) == 1 else tables.find_term(solution, name)


def clock_of(solution: Solution, structure: Structure) -> tuple[int, Structure] | None:
    """Which of a term's key columns is its time, and a structure along that: its own, or else another term's.
    Of two, the second.
    """
    if structure.term.is_temporal:
        return len(structure.labels) - 1, structure
    sides = structure.sides
    for others in (sides, solution.model.terms):
        for (j, side), other in product(reversed(list(enumerate(sides))), others):
            if other.term.is_temporal and other.term.columns == side.term.columns:
                return j, other
    return None


def _carried_on(solution: Solution, structure: Structure, ahead: int) -> tuple[Array, ...]:
    """Its levels and the next steps of every series, in the same order."""
    if not ahead:
        return structure.labels
    if (found := clock_of(solution, structure)) is None:
        raise BigGLMMError(f"ahead= is for a term in time, and {structure.name} is none. Name one that is.")
    (j, side), labels = found, list(structure.labels)
    ids = coded(labels[1 - j]).codes if len(labels) > 1 else np.zeros(structure.size, int)
    firsts = np.unique(ids, return_index=True)[1]
    if len(firsts) * ahead > MAX_LEVELS:
        raise BigGLMMError(f"ahead={ahead} would give more than {MAX_LEVELS:,} levels, which is the limit. Lower it.")
    rows = np.append(np.arange(structure.size), np.tile(firsts, ahead))
    labels = [own[rows] for own in labels]
    labels[j][structure.size :] = np.repeat(side.next_times(ahead), len(firsts))
    order = np.argsort(ids[rows], kind="stable") if j else slice(None)
    return tuple(own[order] for own in labels)


def main_effects(solution: Solution, k: int) -> list[int]:
    """The term itself, and the smooths and the random terms without slopes that are over some of its columns."""

    def columns(term: RandomTerm) -> set[str]:
        return set(columns_of(*(f.node for f in term.factors)) if isinstance(term, SmoothTerm) else term.key_columns)

    terms = [structure.term for structure in solution.model.structures]
    return [j for j, term in enumerate(terms) if columns(term) <= columns(terms[k]) and not term.has_slopes]


def _of_curves(solution: Solution, j: int, known: Mapping[str, Array]) -> Iterator[tuple[Ints, Floats]]:
    """A smooth's positions in x and their values, at some values of its columns."""
    model, design, smooth = solution.model, solution.model.design, solution.model.smooths[j]
    own = design.parts.smooths[j - len(model.terms)]
    given: dict[Node, Operand] = {Column(name): values for name, values in known.items()}
    xs = [evaluate_number(margin, given, design.states) for margin in smooth.term.margins]
    cells = np.ravel_multi_index(
        [s.locate(x) for s, x in zip(smooth.splines, xs, strict=True)], [s.intervals for s in smooth.splines]
    )
    at, values = (
        positions(smooth.splines)[:, cells],
        tensor([s.local(x) for s, x in zip(smooth.splines, xs, strict=True)]),
    )
    level = np.zeros(len(cells), int)
    if (by := smooth.term.by) is not None and smooth.labels:
        level = design.finders[design.label(by.node)](np.asarray(evaluate(by.node, given, design.states)))
    elif by is not None:
        values = values * evaluate_number(by.node, given, design.states)
    first = model.spans[j].start + smooth.block_of_level[level] * smooth.length
    yield from zip(first + at, values * (level >= 0), strict=True)
    for line, weights in zip(own.lines, smooth.lines.T, strict=False):
        yield model.positions[np.array(design.parts.terms[line])[level]], (weights[at] * values).sum(0) * (level >= 0)


def effects(solution: Solution, k: int, total: bool, ahead: int) -> Effects:
    structure = solution.model.structures[k]
    if not total and not ahead:
        return Effects(structure.labels, *(values.T.ravel() for values in solution.effects(k)))
    if structure.term.has_slopes:
        raise BigGLMMError(f"total= and ahead= are for terms with one effect a level, and not for {structure.name}.")
    return at_levels(solution, k, total, _carried_on(solution, structure, ahead))


def at_levels(solution: Solution, k: int, total: bool, labels: tuple[Array, ...]) -> Effects:
    """Which may be new ones."""
    model, structure = solution.model, solution.model.structures[k]
    known, n = dict(zip(structure.term.key_columns, labels, strict=True)), len(labels[0])
    included, columns, values, new = main_effects(solution, k) if total else [k], [], [], []
    for j in (j for j in included if j in model.smooths):
        for at, own in _of_curves(solution, j, known):
            columns.append(at)
            values.append(own)
    included = [j for j in included if j not in model.smooths]
    for j in included:  # a second-order walk has its line among the coefficients
        if (line := solution.trend(j)) is not None:
            term, name = model.structures[j], model.structures[j].term.columns[0]
            centre = as_number(term.labels[-1], Column(name))[0] - line[0][0]
            columns.append(np.full(n, model.n_sparse + int(np.abs(line[1]).argmax())))
            values.append(as_number(known[name], Column(name)) - centre)
    fixed = len(columns)
    for j in included:
        ids, levels = together([coded(known[name]) for name in model.structures[j].term.key_columns])
        at = model.structures[j].locate(levels)
        if (absent := at < 0).any():
            numbers, slots = np.where(absent, np.cumsum(absent) - 1, -1)[ids], slice(len(columns), len(columns) + 1)
            new.append(New(j, numbers, tuple(column[absent] for column in levels), slots))
        columns.append(np.where(absent, -1, model.spans[j].start + at)[ids])
        values.append(np.ones(n))
    places = [Place(0, -1, 0.0, own[[own.argmax()]]) for own in columns]
    entries = Entries(places, fixed, np.array(columns, np.int32), np.array(values), new, {}, {}, np.zeros((2, n), bool))
    estimate, variance = Predictor(solution, tuple(included)).sum(entries, entries.values, None)
    return Effects(labels, estimate, np.sqrt(np.maximum(variance, 0)))


def limits(
    solution: Solution, k: int, total: bool, ahead: int, alpha: float
) -> tuple[tuple[Array, ...], tuple[Floats, Floats, Floats, Floats]]:
    """Returns the labels, and what `tables.effect_limits` does, for a term's effects, their totals or forecasts."""
    if not total and not ahead:
        return solution.model.structures[k].labels, tables.effect_limits(solution, k, alpha)
    tables.quantile(alpha)
    labels, estimate, se = effects(solution, k, total, ahead)
    reference = reference_of(solution)
    others = [at_levels(variant, k, total, labels) for variant in reference.variants]
    student = reference.student(estimate, se**2, [(other.estimate, other.se**2) for other in others])
    return labels, (estimate, student.scale, student.df, student.reach(alpha))
