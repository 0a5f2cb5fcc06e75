"""Sums over rows of the slope of the mean in one column of numbers, with their gradients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Array, Bools, Floats
from bigglmm.design import response
from bigglmm.design.design import Design
from bigglmm.design.parts import Value
from bigglmm.errors import BigGLMMError
from bigglmm.findings.prediction import AliasedSlope
from bigglmm.formula.evaluate import Text
from bigglmm.formula.functions import is_basis
from bigglmm.formula.nodes import Column, columns_of, level_time, local_time
from bigglmm.formula.slopes import slope
from bigglmm.io.rows.batches import Batch
from bigglmm.results.prediction.delta_method import psi_gradient
from bigglmm.results.prediction.encoding import ALIAS_TOLERANCE, EncodedRows
from bigglmm.results.prediction.mean_sums import MeanSums, add_means, add_weighted_rows, mean_derivatives
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import term_theta
from bigglmm.system.solution import Solution


def with_column(batch: Batch, name: str, column: Array | Text) -> Batch:
    """Return the rows with other values in one column."""
    node = Column(name)
    changed = {form: column for form in (node, local_time(node), level_time(node)) if form in batch.values}
    return replace(batch, values=batch.values | changed)


def _value_slope(design: Design, value: Value, name: str, batch: Batch, encoded: EncodedRows) -> Floats | float:
    """Return the slope in a column of one of the design's values, by the product rule over its factors."""
    transform_slopes = {node: state.slope for node, state in design.states.items()}
    total = 0.0
    for j, (node, basis_column) in enumerate(value):
        # An integer stands for the indicator of a level, which has no slope.
        if isinstance(node, int) or name not in columns_of(node):
            continue
        factor_slope = np.asarray(slope(node, name, batch.values, design.states, transform_slopes))
        if is_basis(node) and factor_slope.ndim:
            factor_slope = factor_slope[basis_column]
        other_factors = value[:j] + value[j + 1 :]
        others = design.value_of(other_factors, batch.values, encoded.label_codes) if other_factors else 1
        total += factor_slope * others
    return total


def _is_aliased(solution: Solution, name: str, batch: Batch, encoded: EncodedRows) -> Bools:
    """Flag the rows in which a change of this column alone breaks a relation that the fitted columns had.

    The relation is `Setup.aliases`, the weights by which the design's columns add up to 0 in every fitted row.
    """
    if solution.setup.aliases is None:
        return np.zeros(batch.n, bool)
    model = solution.model
    design = model.design

    # Elements of the relation that are only rounding, beside the lengths of their columns, are taken as 0.
    null_vector = np.append(solution.setup.aliases, 0)
    kept = np.flatnonzero(model.positions >= 0)
    contributions = np.abs(null_vector[kept]) * np.sqrt(np.abs(solution.gram.diagonal[model.positions[kept]]))
    null_vector[kept[contributions < ALIAS_TOLERANCE * contributions.max(initial=0)]] = 0

    # The relation holds on if its product with the slopes of the row's entries is 0, but for rounding.
    product = np.zeros(batch.n)
    magnitude = np.zeros(batch.n)
    for slot in design.parts.slots:
        if slot.value >= 0:
            value_slope = _value_slope(design, design.parts.values[slot.value], name, batch, encoded)
            part = value_slope * null_vector[slot.columns[encoded.key_codes.get(slot.key, 0)]]
            product += part
            magnitude += np.abs(part)
    return np.abs(product) > ALIAS_TOLERANCE * magnitude


def _lacks_slope(solution: Solution, name: str, batch: Batch, encoded: EncodedRows, remarks: Remarks) -> Bools:
    """Flag the rows that have no slope in a column because it is aliased, and count them for a warning."""
    is_aliased = _is_aliased(solution, name, batch, encoded)
    remarks.rows[AliasedSlope(name)] += int(is_aliased.sum())
    return is_aliased


def _design_slopes(design: Design, name: str, batch: Batch, encoded: EncodedRows) -> Floats:
    """Return the slopes of `encoded.values` in a column."""
    slopes = np.zeros_like(encoded.values)
    for s, place in enumerate(encoded.places):
        if place.value >= 0:
            slopes[s] = _value_slope(design, design.parts.values[place.value], name, batch, encoded)
    return slopes


def _predictor_slopes(
    predictor: Predictor, name: str, batch: Batch, encoded: EncodedRows, design_slopes: Floats
) -> Floats:
    """Return the slopes of the linear predictors in a column, as (K, rows)."""
    solution = predictor.solution
    coef = np.append(solution.coef, 0)  # the last is for the column -1
    if predictor.given_data and solution.effect_means.skew is not None:  # a random slope's mean is not its mode
        coef[:-1] += solution.effect_means.skew.shift
    slopes = np.zeros((solution.model.family.n_predictors, batch.n))
    slopes[0] = sum(slope(node, name, batch.values, {}, {}) for node in solution.model.design.roles.formula.offsets)
    for place, columns, value_slope in zip(encoded.places, encoded.columns, design_slopes, strict=True):
        if place.value >= 0:
            slopes[place.predictor] += value_slope * coef[columns]
    for new in encoded.new_levels:  # a slope at a new time or place is predicted from the fitted ones
        structure = solution.model.structures[new.term]
        if structure.term.slope:
            effects = structure.surface(
                term_theta(solution, new.term), coef[solution.model.spans[new.term]], new.levels
            )
            slopes[0] += design_slopes[new.places.start] * effects[new.codes] * (new.codes >= 0)
    return slopes


def _half_variance_slope(predictor: Predictor, encoded: EncodedRows, design_slopes: Floats) -> Floats:
    """Return half the slope of the variance of each row's effects, which a random slope makes depend on the column."""
    of_effects = design_slopes.copy()
    of_effects[: encoded.n_fixed] = 0
    scale = np.abs(of_effects).max()
    if not 0 < scale < np.inf:
        return np.zeros(design_slopes.shape[1])
    return scale * predictor.averaged_covariance(encoded, encoded.values_of(0), of_effects / scale)


def add_slopes(
    sums: MeanSums, predictor: Predictor, name: str, batch: Batch, weights: Floats, remarks: Remarks
) -> None:
    """Add the rows' weighted slopes of the mean in a column to the one sum in `sums`.

    A row's mean moves with each linear predictor, and with the variance v of the effects that it is averaged over. Its
    derivative in v is half its second derivative in eta.
    """
    solution = predictor.solution
    link = solution.model.family.link
    # The slopes in the column: of the design's entries, and from those, of the linear predictors.
    encoded = predictor.encoder.encode(batch, remarks)
    linear = predictor.predict_encoded(batch, encoded, remarks).over_all_effects(link)

    design_slopes = _design_slopes(solution.model.design, name, batch, encoded)
    slopes = _predictor_slopes(predictor, name, batch, encoded, design_slopes)
    is_singular = ~np.isfinite(slopes).all(axis=0) & np.isfinite(linear.eta)
    if is_singular.any():
        example = batch.show(Column(name), int(is_singular.argmax()))
        raise BigGLMMError(
            f"In {batch.place}, a term has no finite slope where {example}. Leave such rows out with Source(where=)."
        )
    slopes[:, _lacks_slope(solution, name, batch, encoded, remarks)] = np.nan
    weighted_slopes = np.where(np.isinf(linear.eta), 0, slopes) * weights
    variance_slope = weights * _half_variance_slope(predictor, encoded, design_slopes)

    # The chain rule gives the slope of the mean. `partial(0, 0)` is its second derivative in the first predictor.
    def weighted_sum(psi: Floats) -> Floats:
        mean = mean_derivatives(solution, linear, psi, 2)
        return (weighted_slopes * mean.gradient()).sum() + variance_slope @ mean.partial(0, 0)

    sums.value[0] += weighted_sum(solution.psi)
    sums.psi_gradient[0] += psi_gradient(solution, weighted_sum)

    # The slope depends on coef through the linear predictors, and through their slopes.
    variance_moves = bool(variance_slope.any()) and link.increasing
    mean = mean_derivatives(solution, linear, solution.psi, 3 if variance_moves else 2)
    in_predictors = [(weighted_slopes * mean.gradient(k)).sum(axis=0) for k in range(mean.n_predictors)]
    if variance_moves:
        for in_predictor, third in zip(in_predictors, mean.gradient(0, 0), strict=True):
            in_predictor += variance_slope * third
    gradient = sums.coef_gradient[0]
    add_weighted_rows(solution, encoded, encoded.values, in_predictors, gradient)
    add_weighted_rows(solution, encoded, design_slopes, [weights * first for first in mean.gradient()], gradient)


def add_coordinate_slopes(
    sums: MeanSums, predictor: Predictor, name: str, step: float, batch: Batch, weights: Floats, remarks: Remarks
) -> None:
    """Add the rows' weighted slopes of the mean in a field's coordinate to the one sum in `sums`.

    Each slope is the central difference of the means at `step` to either side.
    """
    coordinate = response.finite_values(batch, Column(name))
    encoded = predictor.encoder.encode(batch, remarks)
    weights = np.where(_lacks_slope(predictor.solution, name, batch, encoded, remarks), np.nan, weights)
    for move in (step, -step):
        add_means(sums, 0, predictor, with_column(batch, name, coordinate + move), weights / (2 * move), Remarks())
