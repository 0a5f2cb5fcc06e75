"""What each chart of a fit shows. `Fit.plot` and the report draw the same ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import Z95
from bigglmm.formula.evaluate import kind_of
from bigglmm.inference.curves import FittedCurve
from bigglmm.report import drawing
from bigglmm.report.drawing import Chart, IntervalSeries, Titles
from bigglmm.report.panels import evenly_spaced, find_levels, term_title, time_side
from bigglmm.results.arguments import check_alpha
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.tables.coefficients import coefficient_table
from bigglmm.results.tables.effects import term_effects
from bigglmm.results.tables.smooths import curve_on_grid
from bigglmm.system.solution import Solution
from bigglmm.values.dates import DATE
from bigglmm.values.labels import spell

_CURVE_POINTS = 200  # at least
_POINTS_FOR_A_SPLINE = 6
_SURFACE_POINTS = 50  # along each side
_MAX_SERIES = 10  # that are drawn if the user names none
_MAX_IN_A_LEGEND = 12
_WIDE_RANGE = 20  # the ratio of the largest expected mean to the smallest, from which the axes are logarithmic
_MICROSECONDS_A_DAY = 86400e6


def main_coefficients(solution: Solution, limit: int) -> Ints:
    """Return the numbers of up to `limit` finite coefficients other than the intercept, or else that of the first.

    The levels of wide factors are the first to be left out.
    """
    is_wide = solution.model.positions[solution.shown] < solution.model.n_sparse
    is_finite = np.isfinite(solution.params + solution.bse)
    candidates = np.flatnonzero(is_finite & (np.array(solution.names) != "Intercept"))
    if not len(candidates):
        return np.arange(len(solution.names))[:1]
    by_priority = candidates[np.argsort(is_wide[candidates], kind="stable")]
    return np.sort(by_priority[:limit])


def coefficients(solution: Solution, shown: Ints) -> Chart:
    """Return the forest plot of the coefficients with these numbers."""
    table = coefficient_table(solution)
    names = [solution.names[j] for j in shown]
    half_width = (table["upper"][shown] - table["lower"][shown]) / 2
    draw = partial(drawing.forest, names=names, estimate=solution.params[shown], half_width=half_width)
    return Chart(draw, "Coefficients")


def ranked(solution: Solution, k: int, limit: int) -> Chart:
    """Return the chart of term k's first effect by rank, at up to `limit` evenly spaced ranks."""
    structure = solution.model.structures[k]
    estimate, se = (values[0] for values in solution.effects(k))
    name = f"{structure.name}, {structure.setting.effects[0]}" if structure.term.lists_effects else structure.name
    ranks = evenly_spaced(len(estimate), limit)
    levels = np.argsort(estimate)[ranks]
    line = IntervalSeries(name, ranks + 1, estimate[levels], Z95 * se[levels])
    which = f"{limit:,} of the {len(estimate):,}" if len(estimate) > limit else "The"
    caption = f"{which} levels of {name}, from the lowest to the highest."
    return Chart(partial(drawing.caterpillar, series=line), caption)


def convergence(solution: Solution) -> Chart:
    """Return the chart of the score at each iteration."""
    stages = [row["stage"] for row in solution.history]
    scores = np.array([row["score_norm"] for row in solution.history])
    caption = "How far each iteration was from the maximum. A fit converges when this falls below its tolerance."
    return Chart(partial(drawing.convergence, stages=stages, scores=scores), caption)


def residuals(values: Floats, ranks: Ints, n_residuals: int) -> Chart:
    """Return the normal quantile plot of the residuals that have these ranks, counted from 0, among `n_residuals`."""
    caption = "Residuals against a normal sample. If the family is right they follow the line, or a flatter one."
    return Chart(partial(drawing.quantiles, probabilities=(ranks + 0.5) / n_residuals, residuals=values), caption)


def calibration(groups: Floats) -> Chart:
    """Return the chart of observed against expected means, from the sums of `Checks.groups`."""
    _, total, expected_total, variance, weight = groups
    has_rows = weight > 0
    observed = total[has_rows] / weight[has_rows]
    expected = expected_total[has_rows] / weight[has_rows]
    half_width = Z95 * np.sqrt(variance[has_rows]) / weight[has_rows]
    logarithmic = bool((observed > half_width).all() and 0 < _WIDE_RANGE * expected.min() < expected.max())
    draw = partial(
        drawing.calibration, expected=expected, observed=observed, half_width=half_width, logarithmic=logarithmic
    )
    caption = "Observed against expected, for each unit of any exposure, in groups of rows, with 95% intervals."
    return Chart(draw, caption)


def _site_names(x: Array, y: Array) -> Array:
    return np.array([f"{east:.12g}, {north:.12g}" for east, north in zip(x.tolist(), y.tolist(), strict=True)], object)


def _coordinates_of(sites: object) -> Floats:
    """Return one pair of coordinates, or a list of pairs, as (2, sites)."""
    pairs = np.atleast_2d(np.asarray(sites))
    if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iuf":
        raise BigGLMMError(f"The levels of a field are its sites, as levels=[(3.5, 20), (4, 18)], and not {sites!r}.")
    return pairs.T


def series(
    solution: Solution,
    k: int,
    levels: object = None,
    total: bool = False,
    ahead: int = 0,
    max_points: int | None = None,
) -> Chart:
    """Return the chart of term k over time, with a line for each of `levels` or else for its first few series."""
    structure = solution.model.structures[k]
    labels, estimate, se = term_effects(solution, k, total=total, ahead=ahead)
    has_several = len(labels) > 1
    if levels is not None and not has_several:
        raise BigGLMMError(f"{structure.name} has one series, so there are no levels to choose among.")
    columns = structure.term.key_columns
    time = time_side(solution, structure) if structure.sides else len(labels) - 1
    last_fitted = structure.labels[-1 if time else 0].max() if ahead else None
    if structure.term.has_field:  # a site's two coordinates are its one name
        labels = _site_names(*labels[:2]), labels[2]
        columns = ", ".join(columns[:2]), columns[2]
        levels = None if levels is None else _site_names(*_coordinates_of(levels))
    codes, names = code_label(labels[1 - time] if has_several else np.zeros(len(estimate), int))
    chosen = np.arange(min(len(names), _MAX_SERIES)) if levels is None else find_levels(names, levels, "levels")

    lines = []
    for code in chosen:
        rows = np.flatnonzero(codes == code)
        rows = rows[evenly_spaced(len(rows), max_points or len(rows))]
        [name] = spell(names[code : code + 1])
        lines.append(IntervalSeries(name, labels[time][rows], estimate[rows], Z95 * se[rows]))
    draw = partial(
        drawing.bands,
        lines=lines,
        titles=Titles(columns[time], "effect, with 95% interval", term_title(solution, k, total)),
        legend=columns[1 - time] if has_several else None,
        last_fitted=last_fitted,
    )
    which = f", for {len(lines)} of its {len(names):,} series" if len(lines) < len(names) else ""
    return Chart(draw, f"{structure.name} over time{which}.")


def smooth(solution: Solution, curves: Sequence[FittedCurve], alpha: float = 0.05) -> Chart:
    """Return the chart of some curves of one smooth, or of one surface."""
    check_alpha(alpha)
    if len(curves[0].smooth.splines) == 1:
        return _curves(solution, curves, alpha)
    if len(curves) > 1:
        names = [curve.name for curve in curves]
        raise BigGLMMError(f"A figure holds one surface. Name one of {examples(names, 10)}.")
    return _surface(solution, curves[0], alpha)


def _band_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% band"


def _height_name(curve: FittedCurve) -> str:
    """Return what a curve's height is: an effect, or the coefficient of the number that it multiplies."""
    by = curve.smooth.term.by
    return f"coefficient of {by.name}" if by and not curve.smooth.labels else "effect"


def _covariates(solution: Solution, curve: FittedCurve, axes: Sequence[Floats]) -> list[tuple[str, Array]]:
    """Return the name of each covariate of a curve, with its values on `axes` as the user has them."""
    covariates: list[tuple[str, Array]] = []
    for margin, values in zip(curve.smooth.term.margins, axes, strict=True):
        node = margin.arguments[0]
        if kind_of(node, solution.model.design.variables.kinds) == "date":
            covariates.append((node.text, np.rint(values * _MICROSECONDS_A_DAY).astype(np.int64).view(DATE)))
        else:
            covariates.append((node.text, values))
    return covariates


def _surface(solution: Solution, curve: FittedCurve, alpha: float) -> Chart:
    axes, estimate, half_width = curve_on_grid(solution, curve, _SURFACE_POINTS, alpha)
    (x_name, x), (y_name, y) = _covariates(solution, curve, axes)
    draw = partial(
        drawing.surface,
        x=x,
        y=y,
        estimate=estimate,
        half_width=half_width,
        titles=Titles(x_name, y_name, f"{curve.name}, edf {curve.edf:.1f}"),
        legend=f"{_height_name(curve)}; dotted where its {_band_name(alpha)} holds 0",
    )
    return Chart(draw, f"The surface {curve.name}.", has_colour_bar=True)


def _curves(solution: Solution, curves: Sequence[FittedCurve], alpha: float) -> Chart:
    first = curves[0]
    structure = first.smooth
    n_points = max(_CURVE_POINTS, _POINTS_FOR_A_SPLINE * structure.length)
    lines = []
    for curve in curves:
        axes, estimate, half_width = curve_on_grid(solution, curve, n_points, alpha)
        [(x_name, x)] = _covariates(solution, curve, axes)
        level = structure.levels[structure.curves.index(curve.name)]
        lines.append(IntervalSeries(f"{level} (edf {curve.edf:.1f})", x, estimate, half_width))

    name = structure.name if len(curves) > 1 else first.name
    title = name if len(curves) > 1 else f"{name}, edf {first.edf:.1f}"
    titles = Titles(x_name, f"{_height_name(first)}, with {_band_name(alpha)}", title)
    legend = None
    if 1 < len(curves) <= _MAX_IN_A_LEGEND:
        legend = structure.term.by.name if structure.term.by else ""
    draw = partial(drawing.bands, lines=lines, titles=titles, legend=legend)
    return Chart(draw, f"{name}, with its {_band_name(alpha)}.")
