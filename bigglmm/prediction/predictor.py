"""The linear predictor of new rows, with its variance."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.compiled import kernel
from bigglmm.design import response
from bigglmm.model.formula.nodes import columns_of
from bigglmm.prediction.entries import Encoder, Entries, New
from bigglmm.prediction.kriging import Kriging, large_fields
from bigglmm.prediction.remarks import Remarks
from bigglmm.sources.batches import Batch
from bigglmm.sources.partitions import batch_rows
from bigglmm.system.posterior import Posterior
from bigglmm.system.solution import Solution

_COLUMNS = 2**21  # numbers in a block of covariances with new levels
_MANY = 12  # numeric columns, from which a product of matrices beats a loop
_PREPARING = threading.Lock()
CERTAIN = 25.0  # log odds
_BINS = 32  # of equal probability, into which a level's Monte Carlo draws are summarised


@kernel
def _combine(columns: Ints, values: Floats, x: Floats, border: Floats, variances: Floats, out: Floats) -> None:
    """eta and its variance, but for the covariances between different positions before the border's."""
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
    out, m = np.empty((2, columns.shape[1])), len(x) - posterior.dense.shape[1]
    if constant.sum() < _MANY:
        _combine(columns, values, x, posterior.dense, posterior.variances, out)
        return out
    at, V, others, weights = columns[constant, 0], values[constant], columns[~constant], values[~constant]
    _combine(others, weights, x, posterior.dense, posterior.variances, out)
    shared = V.T @ posterior.dense[np.ix_(at, at - m)]
    for own, weight in zip(others, weights, strict=True):
        shared += posterior.dense[np.ix_(own, at - m)] * (2 * weight * (own >= 0))[:, None]
    return out + [x[at] @ V, np.einsum("ij,ji->i", shared, V)]


class Linear(NamedTuple):
    """shape: for a Monte Carlo fit, equally likely departures of each row's effect from its mean.

    zeros: zeta, its variance, and its covariance with eta. tied: the covariances of eta and zeta with each of the
    family's coordinates. The rows are the last axis of each.
    """

    eta: Floats
    variance: Floats
    shape: Floats | None = None
    zeros: Floats | None = None
    tied: Floats | None = None

    @property
    def zeta(self) -> Floats | None:
        return None if self.zeros is None else self.zeros[0]


@dataclass(frozen=True, eq=False)
class Predictor:
    """random: the numbers of the terms to include. shaped, tied: whether those parts of `Linear` are wanted."""

    solution: Solution
    random: tuple[int, ...]
    offset: bool = True
    shaped: bool = False
    tied: bool = False

    def __reduce__(self) -> tuple[object, ...]:
        return Predictor, (self.solution, self.random, self.offset, self.shaped, self.tied)

    @cached_property
    def encoder(self) -> Encoder:
        return Encoder(self.solution, self.random)

    @property
    def columns(self) -> list[str]:
        roles = self.solution.model.design.roles
        nodes = [*(factor.node for factor in self.encoder.factors), *roles.formula.offsets * self.offset]
        groups = [name for k in self.random for name in roles.formula.random[k].key_columns]
        return list(dict.fromkeys(columns_of(*nodes) + groups))

    def runs(self, batch: Batch) -> Iterator[Batch]:
        """Of few enough rows to be encoded at once, as a spline makes many numbers of one."""
        runs = np.arange(batch.n) // batch_rows(8 * len(self.solution.model.layout.places))
        return (batch.take(runs == j) for j in range(runs[-1] + 1))

    def __call__(self, batch: Batch, seen: Remarks) -> Linear:
        """For complete rows. `seen` counts the rows that need a warning."""
        found = [self.linear(run, self.encoder(run, seen), seen) for run in self.runs(batch)]
        parts = (None if own[0] is None else np.concatenate(own, -1) for own in zip(*found, strict=True))
        return found[0] if len(found) == 1 else Linear(*parts)  # type: ignore[arg-type]

    def linear(self, batch: Batch, entries: Entries, seen: Remarks) -> Linear:
        model, zeros = self.solution.model, None
        shape = self._shape(entries.columns, entries.fixed) if self.shaped and self.random else None
        out = self.sum(entries, entries.values, shape)
        if model.q:  # that was the sum of the two, whose variance gives their covariance
            both, out = out, self.sum(entries, entries.on_side(0), None)
            own = self.sum(entries._replace(new=[]), entries.on_side(1), None)
            zeros = np.array([own[0], np.maximum(own[1], 0), (both[1] - out[1] - own[1]) / 2])
        self._finish(batch, entries, out, zeros, seen)
        return Linear(out[0], np.maximum(out[1], 0), None if shape is None else shape.T, zeros, self._tied(entries))

    def sum(self, entries: Entries, values: Floats, shape: Floats | None) -> Floats:
        """Of the effects and coefficients times these values: the estimate, and its variance."""
        (places, fixed, columns, _, new, *_), model, posterior = entries, self.solution.model, self.solution.posterior
        constant = np.array([s < fixed and p.key < 0 and p.columns[0] >= model.m for s, p in enumerate(places)], bool)
        out = _linear(columns, values, constant, self.solution.x, posterior)
        inner = [
            s for s, place in enumerate(places) if s >= fixed or 0 <= place.columns.max() < model.smooth_span.start
        ]
        for j, s in enumerate(inner):
            for t in inner[:j]:
                rows: Ints = np.flatnonzero((columns[s] >= 0) & (columns[t] >= 0))
                out[1, rows] += (
                    2 * values[s, rows] * values[t, rows] * posterior.between(columns[s, rows], columns[t, rows])
                )
        if large := [term.ids >= 0 for term in new if term.term in large_fields(self.solution)]:
            with _PREPARING:  # threads would each make their own
                kriging = self._kriging
            rows = np.flatnonzero(kriged := np.any(large, axis=0))
            out[:, rows] = kriging(new, rows, columns, values)
            new = [term._replace(ids=np.where(kriged, -1, term.ids)) for term in new]
        for rows in self._blocks(new):
            self._extend(new, rows, columns, values, out, shape)
        return out

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self.solution)

    @cached_property
    def _with_family(self) -> Floats | None:
        """The covariance of each of the family's coordinates with x, and a last 0 for no column."""
        solution = self.solution
        if not self.tied or (between := solution.details.get("between")) is None:
            return None
        moves = np.vstack([-solution.factored.joint.F, np.eye(solution.model.p), np.zeros(solution.model.p)])
        return (moves @ between[:, solution.space.k :]).T

    def _tied(self, entries: Entries) -> Floats | None:
        if (each := self._with_family) is None:
            return None
        sides = map(entries.on_side, (0, 1))
        return np.array([[(values * x[entries.columns]).sum(0) for x in each] for values in sides])

    def _shape(self, columns: Ints, fixed: int) -> Floats | None:
        own, model = self.solution.conditional, self.solution.model
        if own is None or own.draws is None or own.term not in self.random:
            return None
        at = columns[fixed + sum(model.structures[k].width for k in self.random if k < own.term)]
        return _bins(own.draws)[np.maximum(at - model.spans[own.term].start, 0)] * (at >= 0)[:, None]

    def _blocks(self, new: list[New]) -> list[Ints]:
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
        self, new: list[New], block: Ints, columns: Ints, values: Floats, out: Floats, shape: Floats | None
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

    def _finish(self, batch: Batch, entries: Entries, out: Floats, zeros: Floats | None, seen: Remarks) -> None:
        design, unknowable = self.solution.model.design, entries.unknowable
        out[:, unknowable[0]] = np.nan
        if self.offset and (offset := response.offset_of(batch, design.roles.formula.offsets)) is not None:
            out[0] += offset
        if zeros is not None:  # where a zero is certain, the rest of the model has had no rows, and needs none
            zeros[:, unknowable[1]] = np.nan
            out[0, unknowable[0] & (zeros[0] > CERTAIN)] = -np.inf
        # Levels were set aside in turn, so the first that a row has decides.
        for labels, signs in reversed(list(design.infinite.items())):
            sign = signs[entries.keys[design.parts.key(labels)]]
            out[0, sign != 0], out[1, sign != 0] = np.copysign(np.inf, sign[sign != 0]), np.nan
        text = "have a combination of levels or values that no fitted row had or implies, and so get no prediction"
        seen.rows[text] += int((unknowable.any(0) & ~np.isinf(out[0])).sum())


def _bins(draws: Floats) -> Floats:
    ordered = np.sort(draws[:, : draws.shape[1] // _BINS * _BINS] if draws.shape[1] >= _BINS else np.tile(draws, _BINS))
    means = ordered.reshape(len(draws), _BINS, -1).mean(2)
    return means - means.mean(1, keepdims=True)
