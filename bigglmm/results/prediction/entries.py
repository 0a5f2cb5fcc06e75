"""New rows as entries of the design: for each of its places, a position in x and a value."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.covariance import field_of
from bigglmm.design import response
from bigglmm.design.columns import factorize
from bigglmm.design.reading import label_of
from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings.prediction import BeyondLevelsRows, FarFromSites, SmoothExtrapolated, SplineExtrapolated
from bigglmm.formula.evaluate import Text, evaluate_number
from bigglmm.formula.nodes import Column, Node, stateless_parts
from bigglmm.formula.terms import Factor
from bigglmm.inference.curves import curves
from bigglmm.io.rows.batches import Batch
from bigglmm.linalg.indexing import distinct
from bigglmm.passes.layout import Place
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.respelling import Spellings
from bigglmm.system.solution import Solution
from bigglmm.values.dates import DATE
from bigglmm.values.labels import spell

SPANNED = 1e-4  # columns count as aliased if they agree to six digits on average, and a row may be far worse


class Coded(NamedTuple):
    """A label as codes into its distinct values."""

    codes: Ints
    values: Array


def coded(value: Array | Text) -> Coded:
    if isinstance(value, Text):
        return Coded(value.codes, value.words())
    if value.dtype == object:
        numbers: dict[str, int] = {}
        codes = np.array([numbers.setdefault(word, len(numbers)) for word in value], np.int32)
        return Coded(codes, np.array(list(numbers), object))
    kind = {"f": np.dtype(float), "M": np.dtype(DATE)}.get(value.dtype.kind, np.int64)
    packed = factorize((value + 0.0 if value.dtype.kind == "f" else value).astype(kind).view(np.int64))
    assert packed is not None and packed.table is not None
    table = packed.table.view(kind)
    return Coded(
        packed._replace(table=np.arange(len(table), dtype=np.int32)).codes(len(value)),
        table.astype(bool) if value.dtype == bool else table,
    )


def together(labels: list[Coded]) -> tuple[Ints, tuple[Array, ...]]:
    """The combinations that occur, and each row's."""
    number = labels[0].codes.astype(np.int64)
    for label in labels[1:]:
        number = np.searchsorted(distinct(number), number) * len(label.values) + label.codes
    ids, found = coded(number)
    rows = np.empty(len(found), np.int64)
    rows[ids] = np.arange(len(ids))
    return ids, tuple(label.values[label.codes[rows]] for label in labels)


class New(NamedTuple):
    """A term's levels that the fit does not have: each row's (-1 for a fitted one), and their values."""

    term: int
    ids: Ints
    levels: tuple[Array, ...]
    slots: slice


class Entries(NamedTuple):
    """columns, values: (places, rows), the fixed places and the smooths' first, and -1 for no column.
    keys, labels: the codes.

    unknowable: for each predictor, the rows that no fitted rows span, so that it matters which column was dropped.
    """

    places: list[Place]
    fixed: int
    columns: Ints
    values: Floats
    new: list[New]
    keys: dict[int, Ints]
    labels: dict[int, Ints]
    unknowable: Bools

    def of_predictor(self, predictor: int) -> Floats:
        """Return the values, with 0 for those of the other linear predictors."""
        return self.values * np.array([place.predictor == predictor for place in self.places], float)[:, None]


@dataclass(frozen=True, eq=False)
class Encoder:
    """random: the numbers of the terms to include."""

    solution: Solution
    random: tuple[int, ...]

    @property
    def factors(self) -> list[Factor]:
        roles = self.solution.model.design.roles
        slopes = (term for k in self.random for term in roles.formula.random[k].effects)
        smooths = (smooth.factors for smooth in roles.formula.smooths)
        return [factor for term in (*roles.formula.fixed, *smooths, *slopes, *roles.further_terms) for factor in term]

    def _codes(self, batch: Batch, seen: Remarks) -> tuple[dict[int, Ints], dict[Node, Floats]]:
        design, codes = self.solution.model.design, {}
        known: dict[Node, Floats] = {}
        for factor in self.factors:
            if not design.variables.is_categorical(factor):
                known |= {
                    part: response.finite_values(batch, part)
                    for part in stateless_parts(factor.node)
                    if part not in known
                }
            elif (label := design.label(factor.node)) not in codes:
                own = coded(label_of(batch, factor.node))
                codes[label] = design.finders[label](own.values)[own.codes]
                if codes[label].min() < 0:
                    new = spell(own.values[np.unique(own.codes[codes[label] < 0])])
                    raise BigGLMMError(
                        f"In {batch.place}, {factor.name} has levels that were not fitted: {examples(new)}. Its levels "
                        f"are {examples(spell(design.levels[label][:6]))}. Correct or remove those rows."
                    )
        for node, state in design.states.items():
            if node.function == "bs" and all(part in known for part in stateless_parts(node)):
                x, knots = evaluate_number(node.arguments[0], known, design.states), state.learned["knots"]
                seen.rows[SplineExtrapolated(node.text)] += int(((x < knots[0]) | (x > knots[-1])).sum())
        for smooth in design.roles.formula.smooths:
            pairs = zip(smooth.margins, design.splines(smooth.margins), strict=True)
            beyond = [spline.is_beyond(design.value(((margin, 0),), known, codes)) for margin, spline in pairs]
            seen.rows[SmoothExtrapolated(smooth.name)] += int(np.any(beyond, axis=0).sum())
            if smooth.by is not None and design.variables.is_categorical(smooth.by):
                fitted = [curve for curve in curves(self.solution) if curve.smooth.term is smooth]
                whole = [spline.knots[[0, -1]] for spline in fitted[0].smooth.splines]  # for a level without a curve
                ranges = np.array([*(curve.ranges for curve in fitted), whole])[fitted[0].smooth.block_of_level]
                (low, high), slack = ranges[codes[design.label(smooth.by.node)]].T, 1e-12 * np.ptp(ranges)
                xs = np.array([known[margin] for margin in smooth.margins])
                seen.rows[BeyondLevelsRows(smooth.name)] += int(
                    (((xs < low - slack) | (xs > high + slack)).any(0) & ~np.any(beyond, axis=0)).sum()
                )
        return codes, known

    def __call__(self, batch: Batch, seen: Remarks, groups: Batch | None = None) -> Entries:
        """groups: the rows that give the random terms' levels, if others do."""
        model, design = self.solution.model, self.solution.model.design
        codes, known = self._codes(batch, seen)
        places, parts = model.layout.places, design.parts
        fixed = len(places) - model.effects_per_row
        starts = fixed + np.cumsum([0, *(structure.width for structure in model.structures)])
        places = [*places[:fixed], *(place for k in self.random for place in places[starts[k] : starts[k + 1]])]
        columns, values = np.empty((len(places), batch.n), np.int32), np.empty((len(places), batch.n))
        used = {slot.key for slot in parts.slots} - {-1} | {smooth.key for smooth in parts.smooths}
        keys = {key: design.key_codes(parts.keys[key], codes, known) for key in used}
        for s, place in enumerate(places):
            values[s] = 1 if place.value < 0 else design.value(parts.values[place.value], known, codes) - place.shift
            if s < fixed:
                columns[s] = place.columns[keys.get(place.key, 0)]
        new, s = [], fixed
        for k in self.random:
            structure = model.structures[k]
            ids, levels = self.levels(k, groups or batch, seen)
            at = structure.locate(levels)
            for e in range(structure.width):
                columns[s + e] = np.where(at < 0, -1, model.spans[k].start + e * structure.size + at)[ids]
            if (absent := at < 0).any():
                numbers = np.where(absent, np.cumsum(absent) - 1, -1)[ids]
                new.append(New(k, numbers, tuple(column[absent] for column in levels), slice(s, s + structure.width)))
                if structure.term.is_geostatistical:
                    seen.rows[FarFromSites(structure.name)] += field_of(structure).far(new[-1].levels)
            s += structure.width
        return Entries(places, fixed, columns, values, new, keys, codes, self._unknowable(batch.n, keys, known, codes))

    def slopes(self, k: int, batch: Batch) -> Floats:
        """Returns the centred values that term k's effects multiply, as (effects, rows)."""
        design, shifts = self.solution.model.design, self.solution.model.structures[k].setting.shifts
        codes, known = self._codes(batch, Remarks())
        values = np.ones((len(shifts), batch.n))
        for e, number in enumerate(design.parts.random[k].values):
            if number >= 0:
                values[e] = design.value(design.parts.values[number], known, codes) - shifts[e]
        return values

    def levels(self, k: int, batch: Batch, seen: Remarks) -> tuple[Ints, tuple[Array, ...]]:
        """Returns the number of each row's level of term k, and the levels, with groups spelled as they were fitted."""
        term = self.solution.model.structures[k].term
        columns = []
        for name in term.key_columns:
            column = coded(label_of(batch, Column(name)))
            is_group = not any(name in part.columns and not part.kind.independent for part in term.parts)
            columns.append(Coded(column.codes, self._as_fitted(name, column.values, seen)) if is_group else column)
        return together(columns)

    @cached_property
    def _spellings(self) -> dict[str, Spellings]:
        """By column. An entry is made when the column first has an unknown id."""
        return {}

    def _as_fitted(self, name: str, ids: Array, seen: Remarks) -> Array:
        """Returns a column's distinct ids, with the fit's spelling for those that are fitted ones spelled otherwise."""
        design = self.solution.model.design
        label = design.label(Column(name))
        fitted, find = design.levels[label], design.finders[label]
        unknown = np.flatnonzero(find(ids) < 0)
        if len(unknown) and object in (ids.dtype, fitted.dtype):  # a number has only one spelling
            if name not in self._spellings:
                self._spellings[name] = Spellings(name, fitted)
            given = np.array(spell(ids), object)
            ids = given.copy()
            ids[unknown] = [self._spellings[name].read(word) for word in given[unknown]]
            respelled = np.flatnonzero(ids != given)
            if len(respelled):
                seen.respelled.setdefault(repr(name), (given[respelled[0]], ids[respelled[0]]))
            unknown = np.setdiff1d(unknown, respelled)
        if len(unknown) < len(ids):
            seen.matched.add(repr(name))
        if len(unknown):
            seen.strangers.setdefault(repr(name), (spell(ids[unknown[:4]]), spell(fitted[:4])))
        return ids

    def _unknowable(self, n: int, keys: dict[int, Ints], known: dict[Node, Floats], codes: dict[int, Ints]) -> Bools:
        solution, design = self.solution, self.solution.model.design
        found = np.zeros((solution.model.family.n_predictors, n), bool)
        for key, empty in solution.accounting["empty"]:
            if key in keys:
                found[0] |= np.isin(keys[key], empty)
        if solution.setup.aliases is not None:
            weights, total, size = np.append(solution.setup.aliases, 0), np.zeros(found.shape), np.ones(found.shape)
            for slot, shift in zip(design.parts.slots, solution.model.shifts, strict=True):
                value = 1 if slot.value < 0 else design.value(design.parts.values[slot.value], known, codes) - shift
                total[slot.predictor] += (own := weights[slot.columns[keys.get(slot.key, 0)]] * value)
                size[slot.predictor] += np.abs(own)
            found |= np.abs(total) > SPANNED * size
        return found
