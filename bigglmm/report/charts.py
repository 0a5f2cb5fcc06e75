"""What each chart of a fit shows. `Fit.plot` and the report draw the same ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.parameters import Z95
from bigglmm.formula.evaluate import kind_of
from bigglmm.inference.curves import Fitted
from bigglmm.report import drawing
from bigglmm.report.drawing import Band, Chart
from bigglmm.report.panels import find_levels, thinned, time_side, title
from bigglmm.results.arguments import check_alpha
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.tables.coefficients import coefficient_table
from bigglmm.results.tables.effects import term_effects
from bigglmm.results.tables.smooths import CurveOnGrid, curve_on_grid
from bigglmm.system.solution import Solution
from bigglmm.values.dates import DATE
from bigglmm.values.labels import spell

_POINTS = (200, 50)  # along a curve, and along each side of a surface
_SERIES = 10


def main_coefficients(solution: Solution, most: int) -> Ints:
    """The finite ones but the intercept, the levels of wide factors last; or else the first."""
    at = solution.model.positions[solution.shown]
    found = np.flatnonzero(np.isfinite(solution.params + solution.bse) & (np.array(solution.names) != "Intercept"))
    found = np.sort(found[np.argsort(at[found] < solution.model.n_sparse, kind="stable")][:most])
    return found if len(found) else np.arange(len(solution.names))[:1]


def coefficients(solution: Solution, shown: Ints) -> Chart:
    table, names = coefficient_table(solution), [solution.names[j] for j in shown]
    reach = (table["upper"][shown] - table["lower"][shown]) / 2
    return Chart(partial(drawing.forest, names=names, estimate=solution.params[shown], reach=reach), "Coefficients")


def ranked(solution: Solution, k: int, most: int) -> Chart:
    """A term's first effect, evenly thinned."""
    (estimate, se), own = (values[0] for values in solution.effects(k)), solution.model.structures[k]
    name = f"{own.name}, {own.setting.effects[0]}" if own.term.has_slopes else own.name
    order = np.argsort(estimate)[ranks := thinned(len(estimate), most)]
    some = f"{most:,} of the {len(estimate):,}" if len(estimate) > most else "The"
    band = Band(name, ranks + 1, estimate[order], Z95 * se[order])
    return Chart(partial(drawing.ranked, band=band), f"{some} levels of {name}, from the lowest to the highest.")


def convergence(solution: Solution) -> Chart:
    stages, scores = [row["stage"] for row in solution.history], [row["score_norm"] for row in solution.history]
    caption = "How far each iteration was from the maximum. A fit converges when this falls below its tolerance."
    return Chart(partial(drawing.convergence, stages=stages, scores=np.array(scores)), caption)


def residuals(values: Floats, ranks: Ints, count: int) -> Chart:
    """values: of some ranks among so many."""
    caption = "Residuals against a normal sample. If the family is right they follow the line, or a flatter one."
    return Chart(partial(drawing.quantiles, shares=(ranks + 0.5) / count, values=values), caption)


def calibration(groups: Floats) -> Chart:
    """groups: as in `Checks`."""
    _, observed, expected, variance, weight = groups[:, groups[4] > 0]
    observed, expected, reach = observed / weight, expected / weight, Z95 * np.sqrt(variance) / weight
    logarithmic = bool((observed > reach).all() and 0 < 20 * expected.min() < expected.max())
    draw = partial(drawing.calibration, expected=expected, observed=observed, reach=reach, logarithmic=logarithmic)
    return Chart(
        draw, "Observed against expected, for each unit of any exposure, in groups of rows, with 95% intervals."
    )


def series(
    solution: Solution, k: int, levels: object = None, total: bool = False, ahead: int = 0, most: int | None = None
) -> Chart:
    """most: the points of each."""
    structure, (labels, estimate, se) = (
        solution.model.structures[k],
        term_effects(solution, k, total=total, ahead=ahead),
    )
    j = time_side(solution, structure) if structure.sides else len(labels) - 1
    ids, names = code_label(labels[1 - j] if len(labels) > 1 else np.zeros(len(estimate), int))
    if levels is not None and len(labels) == 1:
        raise BigGLMMError(f"{structure.name} has one series, so there are no levels to choose among.")
    each, columns = [], structure.term.key_columns
    for one in range(min(len(names), _SERIES)) if levels is None else find_levels(names, levels, "levels"):
        own = np.flatnonzero(ids == one)
        own = own[thinned(len(own), most or len(own))]
        each.append(Band(spell(names[one : one + 1])[0], labels[j][own], estimate[own], Z95 * se[own]))
    draw = partial(
        drawing.bands,
        each=each,
        titles=(columns[j], "effect, with 95% interval", title(solution, k, total)),
        legend=columns[1 - j] if len(labels) > 1 else None,
        last=structure.labels[j].max() if ahead else None,
    )
    some = f", for {len(each)} of its {len(names):,} series" * (len(each) < len(names))
    return Chart(draw, f"{structure.name} over time{some}.")


def _covariates(solution: Solution, curve: Fitted, values: CurveOnGrid) -> list[tuple[str, Array]]:
    """Each one's name, and its values as the user has them."""
    nodes, kinds = [margin.arguments[0] for margin in curve.smooth.term.margins], solution.model.design.variables.kinds
    return [
        (node.text, np.rint(own * 86400e6).astype(np.int64).view(DATE) if kind_of(node, kinds) == "date" else own)
        for node, own in zip(nodes, values.axes, strict=True)
    ]


def smooth(solution: Solution, curves: Sequence[Fitted], alpha: float = 0.05) -> Chart:
    """Some curves of one smooth, or one surface."""
    check_alpha(alpha)
    own, band = curves[0].smooth, f"{100 * (1 - alpha):g}% band"
    by = own.term.by if not own.labels else None
    what = f"coefficient of {by.name}" if by else "effect"
    name = own.name if len(curves) > 1 else f"{curves[0].name}, edf {curves[0].edf:.1f}"
    if len(own.splines) > 1:
        if len(curves) > 1:
            raise BigGLMMError(f"A figure holds one surface. Name one of {examples([c.name for c in curves], 10)}.")
        _, estimate, reach = values = curve_on_grid(solution, curves[0], _POINTS[1], alpha)
        (across, x), (up, y) = _covariates(solution, curves[0], values)
        legend = f"{what}; dotted where its {band} holds 0"
        draw = partial(drawing.surface, x=x, y=y, estimate=estimate, reach=reach, legend=legend)
        return Chart(partial(draw, titles=(across, up, name)), f"The surface {curves[0].name}.", True)
    each = []
    for curve in curves:
        _, estimate, reach = values = curve_on_grid(solution, curve, max(_POINTS[0], 6 * own.length), alpha)
        ((across, x),) = _covariates(solution, curve, values)
        each.append(Band(f"{own.levels[own.curves.index(curve.name)]} (edf {curve.edf:.1f})", x, estimate, reach))
    key = (own.term.by.name if own.term.by else "") if 1 < len(curves) <= 12 else None
    caption = f"{own.name if len(curves) > 1 else curves[0].name}, with its {band}."
    return Chart(partial(drawing.bands, each=each, titles=(across, f"{what}, with {band}", name), legend=key), caption)
