"""The linear predictor of new rows, with its variance."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.design import response
from bigglmm.families.base import Family
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.links import Link
from bigglmm.findings.prediction import InestimableRows
from bigglmm.formula.nodes import columns_of
from bigglmm.inference.conditional import WEAK, averages_over_effects, stays_at_modes, typical_covariance
from bigglmm.inference.held import with_coefficients_held
from bigglmm.inference.reference import Reference, reference_of
from bigglmm.inference.robust_reference import RobustReference
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import batch_rows
from bigglmm.kernels.row_forms import predict_rows, predict_rows_stacked
from bigglmm.results.prediction.entries import Encoder, Entries, New
from bigglmm.results.prediction.kriging import Kriging, large_fields
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.system.posterior import Posterior
from bigglmm.system.solution import Solution

_COLUMNS = 2**21  # numbers in a block of covariances with new levels
_MANY = 12  # numeric columns, from which a product of matrices beats a loop
_STACKED = 2**23  # numbers, up to which the variants' covariances are copied into one array
_PREPARING = threading.Lock()
_LEAST_SHARE = 0.1  # of a row's variance that its level's skew may leave, as that is a typical row's
_BINS = 32  # of equal probability, into which a level's Monte Carlo draws are summarised


def _linear(columns: Ints, values: Floats, constant: Bools, x: Floats, posterior: Posterior) -> Floats:
    """As `predict_rows`. constant: the places whose column is one of the last p, and the same in every row."""
    out, m = np.empty((2, columns.shape[1])), len(x) - posterior.dense.shape[1]
    if constant.sum() < _MANY:
        predict_rows(columns, values, x, posterior.dense, posterior.variances, out)
        return out
    at, V, others, weights = columns[constant, 0], values[constant], columns[~constant], values[~constant]
    predict_rows(others, weights, x, posterior.dense, posterior.variances, out)
    shared = V.T @ posterior.dense[np.ix_(at, at - m)]
    for own, weight in zip(others, weights, strict=True):
        shared += posterior.dense[np.ix_(own, at - m)] * (2 * weight * (own >= 0))[:, None]
    return out + [x[at] @ V, np.einsum("ij,ji->i", shared, V)]


class Linear(NamedTuple):
    """shape: for a Monte Carlo fit, equally likely departures of each row's effect from its mean.

    further: the predictors after the first, as (K - 1, rows). further_covariance: the covariance of each of those with
    every predictor, as (K - 1, K, rows). tied: the covariances of the K predictors with each of the family's
    coordinates.
    unseen: the part of the variance that comes from new levels, given the fitted effects.
    skew: what to add to eta and to its variance for the moments of the mean given the data.
    of_effects: the variance that is left with the coefficients and the smooths held, if the mean is averaged over it.
    variants: eta and its variance under each variant of the reference distribution. The rows are the last axis of each.
    """

    eta: Floats
    variance: Floats
    shape: Floats | None = None
    further: Floats | None = None
    further_covariance: Floats | None = None
    tied: Floats | None = None
    unseen: Floats | None = None
    skew: Floats | None = None
    of_effects: Floats | None = None
    variants: Floats | None = None

    def distribution(self, family: Family) -> ResponseDistribution:
        """Return the distribution of the rows' responses at their further predictors."""
        return family.distribution(() if self.further is None else self.further)

    def take(self, rows: Ints | Bools | slice) -> Linear:
        return Linear(*(None if part is None else part[..., rows] for part in self))  # type: ignore[arg-type]

    def given_data(self) -> Linear:
        """Returns the normal predictor that has the skew of the effects in its mean and its variances."""
        if self.skew is None:
            return self
        added = np.maximum(
            self.skew[1], (_LEAST_SHARE - 1) * (self.variance if self.of_effects is None else self.of_effects)
        )
        of_effects = None if self.of_effects is None else self.of_effects + added
        return self._replace(
            eta=self.eta + self.skew[0], variance=self.variance + added, skew=None, of_effects=of_effects
        )

    def over_all_effects(self, link: Link) -> Linear:
        """Returns the predictor whose average over `unseen` is the mean given the data, for fitted levels too."""
        if self.of_effects is None:
            return self
        given = self.given_data()
        eta = given.eta
        if self.shape is not None and link.is_exponential:
            eta = eta + np.log(np.exp(self.shape).mean(0)) - self.shape.var(0) / 2
        return given._replace(eta=eta, unseen=given.of_effects, shape=None)


@dataclass(frozen=True, eq=False)
class Predictor:
    """random: the numbers of the terms to include.

    given_data: whether `Linear` is to have `shape`, `skew` and `of_effects`. tied: the same for that part.
    referred: the terms whose variances the reference distribution is to allow for, if `Linear.variants` is wanted.
    """

    solution: Solution
    random: tuple[int, ...]
    offset: bool = True
    given_data: bool = False
    tied: bool = False
    referred: tuple[int, ...] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Predictor, (self.solution, self.random, self.offset, self.given_data, self.tied, self.referred)

    @cached_property
    def reference(self) -> Reference | RobustReference:
        return reference_of(self.solution, self.referred)

    @cached_property
    def variants(self) -> list[Predictor]:
        """The same terms under each variant of the fit's reference distribution."""
        return [Predictor(variant, self.random) for variant in self.reference.variants]

    @property
    def left_out(self) -> tuple[int, ...]:
        return tuple(k for k in range(len(self.solution.model.terms)) if k not in self.random)

    @cached_property
    def _typical(self) -> list[Floats]:
        return [typical_covariance(self.solution, k) for k in self.left_out]

    def left_out_variance(self, slopes: list[Floats]) -> Floats | float:
        """Returns what the terms that are left out add to a row at an unknown level. slopes: each one's values."""
        pairs = zip(slopes, self._typical, strict=True)
        return sum((np.einsum("ai,ab,bi->i", values, covariance, values) for values, covariance in pairs), 0.0)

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
        parts = (None if runs[0] is None else np.concatenate(runs, -1) for runs in zip(*found, strict=True))
        return found[0] if len(found) == 1 else Linear(*parts)  # type: ignore[arg-type]

    def linear(self, batch: Batch, entries: Entries, seen: Remarks) -> Linear:
        """Returns the predictors of some encoded rows, with their offsets."""
        has_further, variants = self.solution.model.family.n_predictors > 1, None
        shape = self._shape(entries.columns, entries.fixed) if self.given_data and self.random else None
        values = entries.of_predictor(0) if has_further else entries.values
        eta, variance, unseen = out = self._moments(entries, values, shape)
        further, further_covariance = self._further(entries, variance) if has_further else (None, None)
        if self.referred is not None:
            variants = self._under_variants(entries, values)
        self._finish(batch, entries, out[:2], further, seen)
        return Linear(
            eta,
            np.maximum(variance, 0),
            shape=None if shape is None else shape.T,
            further=further,
            further_covariance=further_covariance,
            tied=self._tied(entries),
            unseen=unseen,
            skew=self._skew(entries, values) if self.given_data else None,
            of_effects=self._of_effects(entries, values),
            variants=variants,
        )

    def _further(self, entries: Entries, variance: Floats) -> tuple[Floats, Floats]:
        """Return `Linear.further` and `Linear.further_covariance`, given the variance of the first predictor."""
        n_predictors = self.solution.model.family.n_predictors
        values = [entries.of_predictor(k) for k in range(n_predictors)]
        fitted = entries._replace(new=[])  # new levels belong to the first predictor
        means = np.zeros((n_predictors, len(variance)))
        covariance = np.empty((n_predictors, n_predictors, len(variance)))
        covariance[0, 0] = variance
        for k in range(1, n_predictors):
            means[k], covariance[k, k] = self.sum(fitted, values[k], None)
            for j in range(k):  # the variance of the sum of two predictors gives their covariance
                of_sum = self.sum(fitted if j else entries, values[j] + values[k], None)[1]
                covariance[j, k] = covariance[k, j] = (of_sum - covariance[j, j] - covariance[k, k]) / 2
        for k in range(1, n_predictors):
            np.maximum(covariance[k, k], 0, out=covariance[k, k])
            means[k, entries.unknowable[k]] = np.nan
            covariance[k][:, entries.unknowable[k]] = np.nan
        return means[1:], covariance[1:]

    @cached_property
    def _held(self) -> Predictor:
        return Predictor(with_coefficients_held(self.solution), self.random)

    @cached_property
    def _unaveraged(self) -> float:
        """The most of the fitted effects' variance that a mean leaves out."""
        return WEAK * self.solution.model.effects_per_row if stays_at_modes(self.solution) else 0.0

    def _of_effects(self, entries: Entries, values: Floats) -> Floats | None:
        if not (self.given_data and averages_over_effects(self.solution)):
            return None
        if not self.random:
            return np.zeros(values.shape[1])
        _, variance, unseen = self._held._moments(entries, values, None)
        return unseen + np.maximum(variance - unseen - self._unaveraged, 0)

    def averaged_covariance(self, entries: Entries, values: Floats, others: Floats) -> Floats:
        """Returns the covariance of two combinations of each row's effects, as far as its mean averages over them."""
        if self.solution.effect_means.new_levels_at_zero or not self.random:
            return np.zeros(values.shape[1])
        both, apart = (self._held._moments(entries, values + sign * others, None) for sign in (1, -1))
        _, of_all, of_new_levels = (both - apart) / 4
        over_all = self.given_data and averages_over_effects(self.solution) and not self._unaveraged
        return of_all if over_all else of_new_levels

    @cached_property
    def _stack(self) -> list[Floats] | None:
        """The variants' arrays as `predict_rows_stacked` takes them, unless that would be no gain or too large."""
        fits = [variant.solution for variant in self.variants]
        if len(fits) < 2 or len(fits) * self.solution.posterior.dense.size > _STACKED:
            return None
        arrays = ((fit.coef, fit.posterior.dense, fit.posterior.variances) for fit in fits)
        return [np.stack(same, axis=-1) for same in zip(*arrays, strict=True)]

    def _under_variants(self, entries: Entries, values: Floats) -> Floats:
        """Returns `Linear.variants`."""
        count, rows = len(self.variants), values.shape[1]
        if self._stack is None or self._constant(entries).sum() >= _MANY:
            return np.array([variant.sum(entries, values, None) for variant in self.variants]).reshape(count, 2, rows)
        x, border, variances = self._stack
        out = np.zeros((count, 3, rows))
        predict_rows_stacked(entries.columns, values, x, border, variances, out)
        for variant, moments in zip(self.variants, out, strict=True):
            variant._complete(entries, values, None, moments)
        return out[:, :2]

    def _constant(self, entries: Entries) -> Bools:
        """Flags the places whose column is one of the last p of x, and the same in every row."""
        m, places = self.solution.model.n_sparse, enumerate(entries.places)
        return np.array([s < entries.fixed and place.key < 0 and place.columns[0] >= m for s, place in places], bool)

    def _skew(self, entries: Entries, values: Floats) -> Floats | None:
        solution, model = self.solution, self.solution.model
        skew = solution.effect_means.skew
        if skew is None or not (skew.shift.any() or skew.levels.any()):
            return None
        added = np.zeros((2, values.shape[1]))
        added[0] = (skew.shift[entries.columns] * values * (entries.columns >= 0)).sum(0)
        for term in entries.new:
            structure = model.structures[term.term]
            if not structure.independent:
                theta = solution.theta[solution.space.slices[term.term]]
                shifts = structure.surface(theta, skew.shift[model.spans[term.term]], term.levels)
                added[0] += shifts[term.ids] * values[term.slots.start] * (term.ids >= 0)
        # The levels' own part describes the sum of all a row's effects.
        if skew.term >= 0 and not self.left_out:
            at = entries.columns[entries.fixed + sum(structure.width for structure in model.terms[: skew.term])]
            added[:, at >= 0] += skew.levels[:, at[at >= 0] - model.spans[skew.term].start]
        return added

    def sum(self, entries: Entries, values: Floats, shape: Floats | None) -> Floats:
        """Returns the estimate of the effects and coefficients times these values, and its variance."""
        return self._moments(entries, values, shape)[:2]

    def _moments(self, entries: Entries, values: Floats, shape: Floats | None) -> Floats:
        """Returns those two, and then `Linear.unseen`."""
        out = np.zeros((3, values.shape[1]))
        out[:2] = _linear(entries.columns, values, self._constant(entries), self.solution.coef, self.solution.posterior)
        self._complete(entries, values, shape, out)
        return out

    def _complete(self, entries: Entries, values: Floats, shape: Floats | None, out: Floats) -> None:
        """Adds to `out` what `predict_rows` leaves out: the covariances between effects, and the new levels."""
        (places, fixed, columns, _, new, *_), model, posterior = entries, self.solution.model, self.solution.posterior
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

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self.solution)

    @cached_property
    def _with_family(self) -> Floats | None:
        """The covariance of each of the family's coordinates with x, and a last 0 for no column."""
        solution = self.solution
        if not self.tied or (between := solution.uncertainty.cov_beta_theta) is None:
            return None
        moves = np.vstack(
            [-solution.factored.joint.F, np.eye(solution.model.n_dense), np.zeros(solution.model.n_dense)]
        )
        return (moves @ between[:, solution.space.n_covariance :]).T

    def _tied(self, entries: Entries) -> Floats | None:
        if (each := self._with_family) is None:
            return None
        sides = map(entries.of_predictor, range(self.solution.model.family.n_predictors))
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
        return np.split(rows, np.flatnonzero(np.diff(changes // max(_COLUMNS // len(self.solution.coef), 1))) + 1)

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
                solution.theta[solution.space.slices[term.term]], tuple(c[wanted] for c in term.levels)
            )
            slopes = values[term.slots][:, rows]
            out[1:, rows] += np.einsum("ai,ab,bi->i", slopes, left, slopes) if left.ndim == 2 else left[ids]
            if not isinstance(weights, np.ndarray):
                if not weights.count_nonzero():
                    continue
                weights = weights.toarray()
            right = np.zeros((len(solution.coef), len(wanted)))
            right[span] = weights.T
            K = solution.posterior.times(right)
            out[0, rows] += (weights @ solution.coef[span])[ids]
            shared = (np.where(columns[:, rows] < 0, 0, K[columns[:, rows], ids]) * values[:, rows]).sum(0)
            out[1, rows] += np.einsum("ij,ji->i", weights, K[span])[ids] + 2 * shared
            for other_rows, other_ids, other_right in earlier:
                both, a, b = np.intersect1d(other_rows, rows, return_indices=True)
                out[1, both] += 2 * (other_right.T @ K)[other_ids[a], ids[b]]
            earlier.append((rows, ids, right))
            if shape is not None and (own_draws := solution.conditional) is not None and own_draws.term == term.term:
                assert own_draws.draws is not None
                shape[rows] = _bins(weights @ own_draws.draws)[ids]

    def _finish(self, batch: Batch, entries: Entries, out: Floats, further: Floats | None, seen: Remarks) -> None:
        design, unknowable = self.solution.model.design, entries.unknowable
        out[:, unknowable[0]] = np.nan
        if self.offset and (offset := response.offset_of(batch, design.roles.formula.offsets)) is not None:
            out[0] += offset
        if further is not None:  # where a zero is certain, the rest of the model has had no rows, and needs none
            out[0, unknowable[0] & self.solution.model.family.distribution(further).is_certainly_zero()] = -np.inf
        # Levels were set aside in turn, so the first that a row has decides.
        for labels, signs in reversed(list(design.infinite.items())):
            sign = signs[entries.keys[design.parts.key(labels)]]
            out[0, sign != 0], out[1, sign != 0] = np.copysign(np.inf, sign[sign != 0]), np.nan
        seen.rows[InestimableRows()] += int((unknowable.any(0) & ~np.isinf(out[0])).sum())


def _bins(draws: Floats) -> Floats:
    ordered = np.sort(draws[:, : draws.shape[1] // _BINS * _BINS] if draws.shape[1] >= _BINS else np.tile(draws, _BINS))
    means = ordered.reshape(len(draws), _BINS, -1).mean(2)
    return means - means.mean(1, keepdims=True)
