"""The linear predictor of new rows, with its variance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.compiled import kernel
from bigglmm.design import response
from bigglmm.design.columns import factorize
from bigglmm.design.reading import label_of
from bigglmm.effects import Field
from bigglmm.errors import BigGLMMError, examples
from bigglmm.linalg.factor import distinct
from bigglmm.model.dates import DATE
from bigglmm.model.formula.evaluate import Text, evaluate_number
from bigglmm.model.formula.nodes import Column, Node, columns_of, stateless_parts
from bigglmm.model.formula.terms import Factor
from bigglmm.model.labels import spell
from bigglmm.model.twins import loosely
from bigglmm.prediction.remarks import Remarks
from bigglmm.sources.batches import Batch
from bigglmm.sources.partitions import batch_rows
from bigglmm.system.posterior import Posterior
from bigglmm.system.solution import Solution

_COLUMNS = 2**21  # numbers in a block of covariances with new levels
_CHECKED_IDS = 10_000  # new ones in a batch whose spelling is looked at
_SPANNED = 1e-4  # columns count as aliased if they agree to six digits on average, and a row may be far worse
_MANY = 12  # numeric columns, from which a product of matrices beats a loop
_BINS = 32  # of equal probability, into which a level's Monte Carlo draws are summarised


@kernel
def _combine(columns: Ints, values: Floats, x: Floats, border: Floats, variances: Floats, out: Floats) -> None:
    """eta and its variance, but for the covariances between different positions before the last p."""
    m = len(x) - border.shape[1]
    for i in range(columns.shape[1]):
        eta, total = 0.0, 0.0
        for s in range(len(columns)):
            a = columns[s, i]
            if a < 0:
                continue
            eta += values[s, i] * x[a]
            own = values[s, i] * variances[a]
            for t in range(s):
                b = columns[t, i]
                if b >= 0 and max(a, b) >= m:
                    own += 2 * values[t, i] * border[min(a, b), max(a, b) - m]
            total += values[s, i] * own
        out[0, i], out[1, i] = eta, total


def _linear(columns: Ints, values: Floats, constant: Bools, x: Floats, posterior: Posterior) -> Floats:
    """As `_combine`. constant: the places whose column is one of the last p, and the same in every row."""
    out, m = np.empty((2, columns.shape[1])), len(x) - posterior.border.shape[1]
    if constant.sum() < _MANY:
        _combine(columns, values, x, posterior.border, posterior.variances, out)
        return out
    at, V, others, weights = columns[constant, 0], values[constant], columns[~constant], values[~constant]
    _combine(others, weights, x, posterior.border, posterior.variances, out)
    shared = V.T @ posterior.border[np.ix_(at, at - m)]
    for own, weight in zip(others, weights, strict=True):
        shared += posterior.border[np.ix_(own, at - m)] * (2 * weight * (own >= 0))[:, None]
    return out + [x[at] @ V, np.einsum("ij,ji->i", shared, V)]


class Coded(NamedTuple):
    """A label as codes into its distinct values."""

    codes: Ints
    values: Array


def coded(value: Array | Text) -> Coded:
    if isinstance(value, Text):
        return Coded(value.codes, value.words())
    kind = {"f": np.dtype(float), "M": np.dtype(DATE)}.get(value.dtype.kind, np.int64)
    packed = factorize((value + 0.0 if value.dtype.kind == "f" else value).astype(kind).view(np.int64))
    assert packed is not None and packed.table is not None
    table = packed.table.view(kind)
    return Coded(
        packed._replace(table=np.arange(len(table), dtype=np.int32)).codes(len(value)),
        table.astype(bool) if value.dtype == bool else table,
    )


def _together(labels: list[Coded]) -> tuple[Ints, tuple[Array, ...]]:
    """The combinations that occur, and each row's."""
    number = labels[0].codes.astype(np.int64)
    for label in labels[1:]:
        number = np.searchsorted(distinct(number), number) * len(label.values) + label.codes
    ids, found = coded(number)
    rows = np.empty(len(found), np.int64)
    rows[ids] = np.arange(len(ids))
    return ids, tuple(label.values[label.codes[rows]] for label in labels)


class _New(NamedTuple):
    """A term's levels that the fit does not have: each row's (-1 for a fitted one), and their values."""

    term: int
    ids: Ints
    levels: tuple[Array, ...]
    slots: slice


class Linear(NamedTuple):
    """shape: for a Monte Carlo fit, equally likely departures of each row's effect from its mean."""

    eta: Floats
    variance: Floats
    shape: Floats | None = None


@dataclass(frozen=True, eq=False)
class Predictor:
    """random: the numbers of the terms to include."""

    solution: Solution
    random: tuple[int, ...]
    offset: bool = True
    shaped: bool = False

    def __reduce__(self) -> tuple[object, ...]:
        return Predictor, (replace(self.solution, known=None), self.random, self.offset, self.shaped)

    @property
    def _factors(self) -> list[Factor]:
        formula = self.solution.model.design.roles.formula
        terms = [
            *formula.fixed,
            *(term for k in self.random for term in formula.random[k].effects),
        ]
        return [factor for term in terms for factor in term]

    @property
    def columns(self) -> list[str]:
        roles = self.solution.model.design.roles
        nodes = [*(factor.node for factor in self._factors), *roles.formula.offsets * self.offset]
        groups = [name for k in self.random for name in roles.formula.random[k].key_columns]
        return list(dict.fromkeys(columns_of(*nodes) + groups))

    def _codes(self, batch: Batch, seen: Remarks) -> tuple[dict[int, Ints], dict[Node, Floats]]:
        design, codes = self.solution.model.design, {}
        known: dict[Node, Floats] = {}
        for factor in self._factors:
            if not design.variables.is_categorical(factor):
                known |= {
                    part: response.finite(batch, part) for part in stateless_parts(factor.node) if part not in known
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
                seen.rows[f"lie outside the range of {node.text}, where the spline is extrapolated"] += int(
                    ((x < knots[0]) | (x > knots[-1])).sum()
                )
        return codes, known

    def __call__(self, batch: Batch, seen: Remarks) -> Linear:
        """For complete rows. `seen` counts the rows that need a warning."""
        size = batch_rows(8 * len(self.solution.model.layout.places))  # a spline makes many numbers of one
        if batch.n <= size:
            return self._predict(batch, seen)
        runs = np.arange(batch.n) // size
        parts = zip(*(self._predict(batch.take(runs == j), seen) for j in range(runs[-1] + 1)), strict=True)
        eta, variance, shapes = parts
        return Linear(np.concatenate(eta), np.concatenate(variance), None if shapes[0] is None else np.vstack(shapes))

    def _predict(self, batch: Batch, seen: Remarks) -> Linear:
        solution, model = self.solution, self.solution.model
        design, parts, posterior = model.design, model.design.parts, solution.posterior
        codes, known = self._codes(batch, seen)
        places = model.layout.places
        fixed = len(places) - sum(structure.width for structure in model.structures)
        starts = fixed + np.cumsum([0, *(structure.width for structure in model.structures)])
        places = [*places[:fixed], *(place for k in self.random for place in places[starts[k] : starts[k + 1]])]
        columns, values = np.empty((len(places), batch.n), np.int32), np.empty((len(places), batch.n))
        keys = {key: design.key_codes(parts.keys[key], codes) for key in {slot.key for slot in parts.slots} - {-1}}
        for s, place in enumerate(places):
            values[s] = 1 if place.value < 0 else design.value(parts.values[place.value], known, codes) - place.shift
            if s < fixed:
                columns[s] = place.columns[keys.get(place.key, 0)]
        new, s = [], fixed
        for k in self.random:
            structure = model.structures[k]
            nodes = [design.variables.labels[label] for label in parts.keys[parts.random[k].key].labels]
            ids, levels = _together([coded(label_of(batch, node)) for node in nodes])
            at = structure.locate(levels)
            self._check_ids(k, levels, seen)
            for e in range(structure.width):
                columns[s + e] = np.where(at < 0, -1, model.spans[k].start + e * structure.size + at)[ids]
            if (absent := at < 0).any():
                numbers = np.where(absent, np.cumsum(absent) - 1, -1)[ids]
                new.append(_New(k, numbers, tuple(column[absent] for column in levels), slice(s, s + structure.width)))
                if isinstance(structure, Field):
                    seen.rows[f"lie far outside the sites of {structure.name}; check their units"] += structure.far(
                        new[-1].levels
                    )
            s += structure.width
        constant = np.array([s < fixed and p.key < 0 and p.columns[0] >= model.m for s, p in enumerate(places)], bool)
        out = _linear(columns, values, constant, solution.x, posterior)
        inner = [s for s, place in enumerate(places) if s >= fixed or 0 <= place.columns.max() < model.m]
        for j, s in enumerate(inner):
            for t in inner[:j]:
                rows: Ints = np.flatnonzero((columns[s] >= 0) & (columns[t] >= 0))
                out[1, rows] += (
                    2 * values[s, rows] * values[t, rows] * posterior.between(columns[s, rows], columns[t, rows])
                )
        shape = self._shape(columns, fixed) if self.shaped and self.random else None
        for rows in self._blocks(new):
            self._extend(new, rows, columns, values, out, shape)
        self._finish(batch, keys, self._unknowable(batch.n, keys, known, codes), out, seen)
        return Linear(out[0], np.maximum(out[1], 0), shape)

    @cached_property
    def _spellings(self) -> dict[int, dict[str, str]]:
        """By label, the fitted levels under their plain spellings: filled when a label first has a new one."""
        return {}

    def _check_ids(self, k: int, levels: tuple[Array, ...], seen: Remarks) -> None:
        design, term = self.solution.model.design, self.solution.model.structures[k].term
        for name, values in zip(term.key_columns, levels, strict=True):
            if name in term.columns and not term.kind.independent:  # a new time or place is no misspelt id
                continue
            label = design.label(Column(name))
            if not (absent := design.finders[label](values) < 0).all():
                seen.matched.add(repr(name))
            if not absent.any():
                continue
            if label not in self._spellings:
                self._spellings[label] = {loosely(word): word for word in spell(design.levels[label])}
            new = spell(values[absent][:_CHECKED_IDS])
            seen.strangers.setdefault(repr(name), (new[:4], spell(design.levels[label][:4])))
            for word in new:
                if (fitted := self._spellings[label].get(loosely(word))) is not None:
                    seen.respelled.setdefault(repr(name), (word, fitted))
                    break

    def _unknowable(self, n: int, keys: dict[int, Ints], known: dict[Node, Floats], codes: dict[int, Ints]) -> Bools:
        """The rows whose fixed part no fitted rows span, so that it depends on which column was dropped."""
        solution, design, found = self.solution, self.solution.model.design, np.zeros(n, bool)
        for key, empty in solution.accounting["empty"]:
            if key in keys:
                found |= np.isin(keys[key], empty)
        if "aliases" in solution.details:
            weights, total, size = np.append(solution.details["aliases"], 0), np.zeros(n), np.ones(n)
            for slot, shift in zip(design.parts.slots, solution.model.shifts, strict=True):
                value = 1 if slot.value < 0 else design.value(design.parts.values[slot.value], known, codes) - shift
                own = weights[slot.columns[keys.get(slot.key, 0)]] * value
                total, size = total + own, size + np.abs(own)
            found |= np.abs(total) > _SPANNED * size
        return found

    def _shape(self, columns: Ints, fixed: int) -> Floats | None:
        own, model = self.solution.conditional, self.solution.model
        if own is None or own.draws is None or own.term not in self.random:
            return None
        at = columns[fixed + sum(model.structures[k].width for k in self.random if k < own.term)]
        return _bins(own.draws)[np.maximum(at - model.spans[own.term].start, 0)] * (at >= 0)[:, None]

    def _blocks(self, new: list[_New]) -> list[Ints]:
        """Runs of the rows with new levels, few enough of them that their covariances with x are small."""
        if not new:
            return []
        rows = np.flatnonzero(np.any([term.ids >= 0 for term in new], axis=0))
        tied = [term for term in new if not self.solution.model.structures[term.term].independent]
        if not tied:
            return [rows]
        rows = rows[np.lexsort([term.ids[rows] for term in tied])]
        changes = np.cumsum(np.any([np.diff(term.ids[rows], prepend=-2) != 0 for term in tied], axis=0))
        return np.split(rows, np.flatnonzero(np.diff(changes // max(_COLUMNS // len(self.solution.x), 1))) + 1)

    def _extend(
        self, new: list[_New], block: Ints, columns: Ints, values: Floats, out: Floats, shape: Floats | None
    ) -> None:
        solution, model = self.solution, self.solution.model
        earlier: list[tuple[Ints, Ints, Floats]] = []
        for term in new:
            structure, span, rows = (
                model.structures[term.term],
                model.spans[term.term],
                block[term.ids[block] >= 0],
            )
            if not len(rows):
                continue
            wanted, ids = np.unique(term.ids[rows], return_inverse=True)
            weights, left = structure.extend(
                solution.v[solution.space.slices[term.term]], tuple(c[wanted] for c in term.levels)
            )
            own = values[term.slots][:, rows]
            out[1, rows] += np.einsum("ai,ab,bi->i", own, left, own) if left.ndim == 2 else left[ids]
            if not isinstance(weights, np.ndarray):
                if not weights.count_nonzero():
                    continue
                weights = weights.toarray()
            right = np.zeros((len(solution.x), len(wanted)))
            right[span] = weights.T
            K = solution.posterior.times(right)
            out[0, rows] += (weights @ solution.x[span])[ids]
            shared = (np.where(columns[:, rows] < 0, 0, K[columns[:, rows], ids]) * values[:, rows]).sum(0)
            out[1, rows] += np.einsum("ij,ji->i", weights, K[span])[ids] + 2 * shared
            for other_rows, other_ids, other_right in earlier:
                both, a, b = np.intersect1d(other_rows, rows, return_indices=True)
                out[1, both] += 2 * (other_right.T @ K)[other_ids[a], ids[b]]
            earlier.append((rows, ids, right))
            if shape is not None and (own_draws := solution.conditional) is not None and own_draws.term == term.term:
                assert own_draws.draws is not None
                shape[rows] = _bins(weights @ own_draws.draws)[ids]

    def _finish(self, batch: Batch, keys: dict[int, Ints], unknowable: Bools, out: Floats, seen: Remarks) -> None:
        design = self.solution.model.design
        out[:, unknowable] = np.nan
        if self.offset and (offset := response.offset_of(batch, design.roles.formula.offsets)) is not None:
            out[0] += offset
        # Levels were set aside in turn, so the first that a row has decides.
        for labels, signs in reversed(list(design.infinite.items())):
            sign = signs[keys[design.parts.key(labels)]]
            out[0, sign != 0], out[1, sign != 0] = np.copysign(np.inf, sign[sign != 0]), np.nan
        text = "have a combination of levels or values that no fitted row had or implies, and so get no prediction"
        seen.rows[text] += int((unknowable & np.isnan(out[0])).sum())


def _bins(draws: Floats) -> Floats:
    ordered = np.sort(draws[:, : draws.shape[1] // _BINS * _BINS] if draws.shape[1] >= _BINS else np.tile(draws, _BINS))
    means = ordered.reshape(len(draws), _BINS, -1).mean(2)
    return means - means.mean(1, keepdims=True)
