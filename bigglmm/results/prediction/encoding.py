"""Rows as entries of the design: for each of its places, a position in `coef` and the value that multiplies it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.covariance import field_of
from bigglmm.design import response
from bigglmm.design.reading import label_of
from bigglmm.errors import BigGLMMError, examples
from bigglmm.findings.prediction import FarFromSites
from bigglmm.formula.nodes import Column, Node, stateless_parts
from bigglmm.formula.terms import Factor
from bigglmm.io.rows.batches import Batch
from bigglmm.passes.layout import Place
from bigglmm.results.prediction.extrapolation import count_extrapolated
from bigglmm.results.prediction.labels import CodedLabel, code_label, combine_labels
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.respelling import FittedIds
from bigglmm.system.model import Model
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell

ALIAS_TOLERANCE = 1e-4
"""The relative amount by which a row may break the relation among aliased columns, and still be estimable.

Columns count as aliased if they agree to six digits on average, and a single row may be far worse.
"""


class NewLevels(NamedTuple):
    """The levels of one random term that some rows have, and that the fit does not.

    term: the term's number. codes: each row's number among the new levels, or -1 if its level was fitted.
    levels: the new levels, as an array for each of the term's key columns.
    places: where the term's effects are among the places of the encoded rows.
    """

    term: int
    codes: Ints
    levels: tuple[Array, ...]
    places: slice


class EncodedRows(NamedTuple):
    """Rows of the design matrix. Row i is the sum over the places s of `values[s, i]` at `columns[s, i]`.

    places: those of the fixed terms and the smooths, which are the first `n_fixed`, and then the random terms'.
    columns, values: (places, rows). A column is a position in `coef`, or -1 if the row has none there.
    new_levels: for each term that has any.
    key_codes, label_codes: the rows' codes of the design's keys and labels, by their numbers.
    inestimable: (predictors, rows). It flags a row that no fitted rows span, so that its prediction would depend on
    which of the aliased columns was dropped.
    """

    places: list[Place]
    n_fixed: int
    columns: Ints
    values: Floats
    new_levels: list[NewLevels]
    key_codes: dict[int, Ints]
    label_codes: dict[int, Ints]
    inestimable: Bools

    def values_of(self, predictor: int) -> Floats:
        """Return the values of one linear predictor, with 0 in the places of any other."""
        return self.values * np.array([place.predictor == predictor for place in self.places], float)[:, None]


def locate_effects(
    model: Model, k: int, codes: Ints, levels: tuple[Array, ...], first_place: int
) -> tuple[Ints, NewLevels | None]:
    """Return the positions in `coef` of term k's effects, as (effects, rows), and its new levels if there are any.

    Row i is at the level `codes[i]` of `levels`. A new level has the position -1.
    """
    structure = model.structures[k]
    fitted_level = structure.locate(levels)
    is_new = fitted_level < 0
    # A term's span has the first effect of all its levels, then the second effect of all, and so on.
    starts = model.spans[k].start + structure.size * np.arange(structure.width)
    positions = np.where(is_new, -1, starts[:, None] + fitted_level)[:, codes]
    if not is_new.any():
        return positions, None
    new_codes = np.where(is_new, np.cumsum(is_new) - 1, -1)[codes]
    places = slice(first_place, first_place + structure.width)
    return positions, NewLevels(k, new_codes, tuple(column[is_new] for column in levels), places)


class RowEncoder:
    """Encodes batches of rows for the fixed terms, the smooths, and the random terms whose numbers are in `random`."""

    def __init__(self, solution: Solution, random: tuple[int, ...]) -> None:
        self.solution = solution
        self.random = random
        self._fitted_ids: dict[str, FittedIds] = {}  # by column, each made when the column first has an unknown id

    @property
    def factors(self) -> list[Factor]:
        """The factors and covariates that the rows must have, apart from the random terms' groups."""
        roles = self.solution.model.design.roles
        slopes = [term for k in self.random for term in roles.formula.random[k].effects]
        smooths = [smooth.factors for smooth in roles.formula.smooths]
        return [factor for term in (*roles.formula.fixed, *smooths, *slopes, *roles.further_terms) for factor in term]

    def encode(self, batch: Batch, remarks: Remarks, groups: Batch | None = None) -> EncodedRows:
        """Return the entries of some complete rows. If `groups` is given, the random terms' levels are its rows'."""
        model = self.solution.model
        design = model.design
        parts = design.parts
        label_codes, numbers = self._variables(batch)
        count_extrapolated(self.solution, numbers, label_codes, remarks)
        used_keys = ({slot.key for slot in parts.slots} - {-1}) | {smooth.key for smooth in parts.smooths}
        key_codes = {key: design.key_codes(parts.keys[key], label_codes, numbers) for key in used_keys}

        places, n_fixed = self._places()
        columns = np.empty((len(places), batch.n), np.int32)
        values = np.ones((len(places), batch.n))
        for s, place in enumerate(places):
            if place.value >= 0:
                values[s] = design.value(parts.values[place.value], numbers, label_codes) - place.shift
            if s < n_fixed:
                columns[s] = place.columns[key_codes.get(place.key, 0)]
        new_levels = self._fill_random_columns(groups or batch, columns, n_fixed, remarks)
        inestimable = self._inestimable(batch.n, key_codes, numbers, label_codes)
        return EncodedRows(places, n_fixed, columns, values, new_levels, key_codes, label_codes, inestimable)

    def slopes(self, k: int, batch: Batch) -> Floats:
        """Return the centred values that term k's effects multiply, as (effects, rows)."""
        design = self.solution.model.design
        shifts = self.solution.model.structures[k].setting.shifts
        label_codes, numbers = self._variables(batch)
        values = np.ones((len(shifts), batch.n))
        for effect, value in enumerate(design.parts.random[k].values):
            if value >= 0:
                values[effect] = design.value(design.parts.values[value], numbers, label_codes) - shifts[effect]
        return values

    def levels(self, k: int, batch: Batch, remarks: Remarks) -> tuple[Ints, tuple[Array, ...]]:
        """Return the code of each row's level of term k, and the levels, with groups spelled as they were fitted."""
        term = self.solution.model.structures[k].term
        labels = []
        for name in term.key_columns:
            label = code_label(label_of(batch, Column(name)))
            is_group = not any(name in part.columns and not part.kind.independent for part in term.parts)
            if is_group:
                label = CodedLabel(label.codes, self._respell(name, label.values, remarks))
            labels.append(label)
        return combine_labels(labels)

    def _places(self) -> tuple[list[Place], int]:
        """Return the model's places without those of the terms that are left out, and how many of them are fixed."""
        model = self.solution.model
        places = model.layout.places
        n_fixed = len(places) - model.effects_per_row
        starts = n_fixed + np.cumsum([0, *(structure.width for structure in model.structures)])
        included = [place for k in self.random for place in places[starts[k] : starts[k + 1]]]
        return [*places[:n_fixed], *included], n_fixed

    def _variables(self, batch: Batch) -> tuple[dict[int, Ints], dict[Node, Floats]]:
        """Return the rows' codes of each factor, by the number of its label, and their values of each covariate."""
        design = self.solution.model.design
        label_codes: dict[int, Ints] = {}
        numbers: dict[Node, Floats] = {}
        for factor in self.factors:
            if design.variables.is_categorical(factor):
                label = design.label(factor.node)
                if label not in label_codes:
                    label_codes[label] = self._fitted_codes(batch, factor, label)
            else:
                for part in stateless_parts(factor.node):
                    if part not in numbers:
                        numbers[part] = response.finite_values(batch, part)
        return label_codes, numbers

    def _fitted_codes(self, batch: Batch, factor: Factor, label: int) -> Ints:
        """Return the rows' codes among a fixed factor's fitted levels. Any other level is refused."""
        design = self.solution.model.design
        given = code_label(label_of(batch, factor.node))
        codes = design.finders[label](given.values)[given.codes]
        if codes.min() < 0:
            unknown = spell(given.values[np.unique(given.codes[codes < 0])])
            raise BigGLMMError(
                f"In {batch.place}, {factor.name} has levels that were not fitted: {examples(unknown)}. Its levels "
                f"are {examples(spell(design.levels[label][:6]))}. Correct or remove those rows."
            )
        return codes

    def _fill_random_columns(self, batch: Batch, columns: Ints, n_fixed: int, remarks: Remarks) -> list[NewLevels]:
        """Write the positions of the rows' random effects into `columns`, and return the levels that are new."""
        model = self.solution.model
        new_levels = []
        first_place = n_fixed
        for k in self.random:
            structure = model.structures[k]
            codes, levels = self.levels(k, batch, remarks)
            positions, new = locate_effects(model, k, codes, levels, first_place)
            columns[first_place : first_place + structure.width] = positions
            first_place += structure.width
            if new is None:
                continue
            new_levels.append(new)
            if structure.term.has_field:
                remarks.rows[FarFromSites(structure.name)] += field_of(structure).far(new.levels[:2])
        return new_levels

    def _respell(self, name: str, ids: Array, remarks: Remarks) -> Array:
        """Return a column's distinct ids, with the fit's spelling for those that are fitted ones spelled otherwise."""
        design = self.solution.model.design
        label = design.label(Column(name))
        fitted = design.levels[label]
        unknown = np.flatnonzero(design.finders[label](ids) < 0)
        if len(unknown) and object in (ids.dtype, fitted.dtype):  # a number has only one spelling
            if name not in self._fitted_ids:
                self._fitted_ids[name] = FittedIds(name, fitted)
            given = np.array(spell(ids), object)
            ids = given.copy()
            ids[unknown] = [self._fitted_ids[name].resolve(word) for word in given[unknown]]
            respelled = np.flatnonzero(ids != given)
            if len(respelled):
                remarks.respelled.setdefault(repr(name), (given[respelled[0]], ids[respelled[0]]))
            unknown = np.setdiff1d(unknown, respelled)
        # Note whether any id was fitted, and a few that were not, for a warning if none in the column ever is.
        if len(unknown) < len(ids):
            remarks.matched.add(repr(name))
        if len(unknown):
            remarks.unknown_ids.setdefault(repr(name), (spell(ids[unknown[:4]]), spell(fitted[:4])))
        return ids

    def _inestimable(
        self, n_rows: int, key_codes: dict[int, Ints], numbers: dict[Node, Floats], label_codes: dict[int, Ints]
    ) -> Bools:
        """Flag, as (predictors, rows), the rows that no fitted rows span.

        Such a row has a combination of an interaction's levels that no fitted row had, or breaks the relation among
        aliased columns.
        """
        solution = self.solution
        design = solution.model.design
        shape = solution.model.family.n_predictors, n_rows
        inestimable = np.zeros(shape, bool)
        for key, empty_cells in solution.accounting["empty"]:
            if key in key_codes:
                inestimable[0] |= np.isin(key_codes[key], empty_cells)
        if solution.setup.aliases is None:
            return inestimable

        # Every fitted row is orthogonal to this vector. Its last 0 is for the column -1.
        null_vector = np.append(solution.setup.aliases, 0)
        # Take each row's product with it, and the sum of the sizes of that product's terms to judge it by.
        product = np.zeros(shape)
        magnitude = np.ones(shape)
        for slot, shift in zip(design.parts.slots, solution.model.shifts, strict=True):
            part = null_vector[slot.columns[key_codes.get(slot.key, 0)]]
            if slot.value >= 0:
                part = part * (design.value(design.parts.values[slot.value], numbers, label_codes) - shift)
            product[slot.predictor] += part
            magnitude[slot.predictor] += np.abs(part)
        return inestimable | (np.abs(product) > ALIAS_TOLERANCE * magnitude)
