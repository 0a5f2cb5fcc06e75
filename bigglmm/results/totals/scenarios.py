"""The rows as they are or as `versus` alters them, and their predictors without the variances that no sum needs."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Floats, Ints
from bigglmm.design import response
from bigglmm.errors import BigGLMMError
from bigglmm.findings.prediction import InestimableRows
from bigglmm.formula.expressions import read_date
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.types import Type, Types
from bigglmm.kernels.row_sums import add_linear_forms
from bigglmm.results.prediction.encoding import EncodedRows
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, LinearPredictor
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import all_terms
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell_one


def predictors_of_places(encoded: EncodedRows) -> Ints:
    """Return the number of the linear predictor that each place adds to."""
    return np.array([place.predictor for place in encoded.places], np.int64)


class RowMeans(NamedTuple):
    """Some rows, with the predictor whose average over its `new_level_variance` is their mean given the data.

    effects_variance: the variance of each row's effects in the normal approximation, given the coefficients.
    """

    encoded: EncodedRows
    linear: LinearPredictor
    effects_variance: Floats


class MeanPredictor(Predictor):
    """Finds the means that `predict` does. Only the random terms' places take part in any variance."""

    def __reduce__(self) -> tuple[object, ...]:
        _, arguments = super().__reduce__()
        return MeanPredictor, arguments

    @cached_property
    def _expected_coef(self) -> Floats:
        """`coef` with the shift that the effects' skew gives the smooths and any wide factor."""
        skew = self.solution.effect_means.skew
        return self.solution.coef if skew is None or not self.given_data else self.solution.coef + skew.shift

    def means(self, batch: Batch, remarks: Remarks) -> RowMeans:
        """Return the predictors of some complete rows."""
        model = self.solution.model
        encoded = self.encoder.encode(batch, remarks)
        # The fixed part of each predictor, with the offset.
        fixed = slice(encoded.n_fixed)
        etas = np.zeros((model.family.n_predictors, batch.n))
        predictors = predictors_of_places(encoded)
        add_linear_forms(encoded.columns[fixed], encoded.values[fixed], predictors, self._expected_coef, etas)
        offset = response.offset_of(batch, model.design.roles.formula.offsets)
        if offset is not None:
            etas[0] += offset

        # The random terms' part of the first, with the variance that the mean is to be averaged over.
        linear = self._of_effects(encoded)
        effects_variance = linear.variance
        linear = linear.over_all_effects(model.family.link)
        eta = etas[0] + linear.eta
        further = None
        if len(etas) > 1:
            etas[encoded.inestimable] = np.nan
            further = FurtherPredictors(etas[1:], np.zeros((0, 0, batch.n)))
        self._mark_exceptions(encoded, eta, np.empty(batch.n), further)
        if encoded.inestimable.any():
            remarks.rows[InestimableRows()] += int((encoded.inestimable.any(axis=0) & ~np.isinf(eta)).sum())
        averaged = LinearPredictor(eta, linear.variance, further, new_level_variance=linear.new_level_variance)
        return RowMeans(encoded, averaged, effects_variance)

    def _of_effects(self, encoded: EncodedRows) -> LinearPredictor:
        """Return the random terms' part of the first predictor, given the coefficients and the smooths."""
        if not self.random:
            return LinearPredictor(*np.zeros((2, encoded.values.shape[1])))
        # The encoded rows are cut down to the random terms' places, which follow the fixed ones.
        first = encoded.n_fixed
        new_levels = [
            new._replace(places=slice(new.places.start - first, new.places.stop - first)) for new in encoded.new_levels
        ]
        values = encoded.values[first:]
        effects = encoded._replace(
            places=encoded.places[first:],
            n_fixed=0,
            columns=encoded.columns[first:],
            values=values,
            new_levels=new_levels,
        )
        # A Monte Carlo fit also gives equally likely departures of each row's effect from its mean. The skew terms are
        # what eta and its variance need added to become their moments given the data.
        departures = self._departures(effects)
        estimate, variance, of_new_levels = self._given_coefficients.moments(effects, values, departures)
        skew_mean, skew_variance = self._skew(effects, values)
        # Averaging over modes whose skew was not found would bias the mean, so a little of their variance is left out.
        # The variance of new levels is always averaged over in full.
        averaged_variance = None
        if self._averages_over_effects:
            averaged_variance = np.maximum(variance - self._unaveraged_variance, of_new_levels)
        return LinearPredictor(
            estimate,
            variance,
            new_level_variance=of_new_levels,
            effects_variance=averaged_variance,
            skew_mean=skew_mean,
            skew_variance=skew_variance,
            departures=None if departures is None else departures.T,
        )


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way of taking the rows. `changes` is a single row, with the values that some columns take in every row."""

    predictor: MeanPredictor
    changes: Batch | None = None

    def means(self, batch: Batch, remarks: Remarks) -> RowMeans:
        """Return the predictors of some complete rows under this scenario."""
        if self.changes is not None:
            only_row = np.zeros(batch.n, np.intp)
            changed = {node: column[only_row] for node, column in self.changes.values.items()}
            batch = replace(batch, values=batch.values | changed)
        return self.predictor.means(batch, remarks)


def _as_column(name: str, value: object, column_type: Type) -> tuple[pa.Array, Type]:
    """Return a value of `versus` as a column of one row, and the type in which to read that."""
    kind = column_type.kind
    plain_type = column_type._replace(missing=(), cast=None)
    if kind == "text" and isinstance(value, str | Real):
        return pa.array([spell_one(value)]), plain_type
    if kind == "bool" and isinstance(value, Real | np.bool_) and value in (0, 1):
        return pa.array([bool(value)]), plain_type
    if kind in ("integer", "float") and isinstance(value, Real | np.bool_) and np.isfinite(float(value)):
        if kind == "integer" and float(value).is_integer():
            return pa.array([int(value)]), plain_type  # type: ignore[arg-type]
        return pa.array([float(value)]), plain_type._replace(kind="float")
    if kind == "date":
        date = read_date(value) if isinstance(value, str) else value
        if isinstance(date, np.datetime64):
            date = date.astype("datetime64[us]").item()
        if isinstance(date, datetime.date):
            return pa.array([date]), plain_type
    expected = {"text": "text", "bool": "True or False", "date": 'a date, as "2020-01-31"'}.get(kind, "a finite number")
    raise BigGLMMError(f"versus must give {name!r} {expected}, not {value!r}.")


def _is_at_joint_mode(solution: Solution) -> bool:
    """Return whether the coefficients were found at the effects' mode, as by PQL, or by Laplace's method under REML.

    Their score equations then balance the responses with the means at that mode, and an average over the effects would
    count those effects' variance a second time. Any other fit's equations balance them with the averaged means.
    """
    method = solution.method
    return method.ends_at_mode and (solution.model.reml or not method.has_likelihood)


def scenarios_of(solution: Solution, versus: Mapping[str, object], types: Types) -> list[Scenario]:
    """Return the scenario of the rows as they are, and then any that `versus` describes."""
    solution = solution.for_prediction()
    given_data = not _is_at_joint_mode(solution)
    observed = Scenario(MeanPredictor(solution, all_terms(solution), given_data=given_data))
    if not versus:
        return [observed]

    without_effects = {name for name, value in versus.items() if value is None}
    terms = enumerate(solution.model.terms)
    kept = tuple(k for k, structure in terms if without_effects.isdisjoint(structure.term.key_columns))
    arrays = {}
    changed_types = {}
    for name, value in versus.items():
        if value is not None:
            arrays[name], changed_types[name] = _as_column(name, value, types[name])
    changes = Batch.of("versus", arrays, changed_types) if arrays else None
    predictor = MeanPredictor(solution, kept, given_data=given_data) if without_effects else observed.predictor
    return [observed, Scenario(predictor, changes)]
