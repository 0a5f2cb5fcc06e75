"""Counting the rows at which a spline or a smooth is extrapolated, for a warning."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.design.design import Design
from bigglmm.findings.prediction import BeyondLevelsRows, SmoothExtrapolated, SplineExtrapolated
from bigglmm.formula.evaluate import evaluate_number
from bigglmm.formula.nodes import Node, stateless_parts
from bigglmm.formula.terms import SmoothTerm
from bigglmm.inference.curves import curves
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.system.solution import Solution

_ROUNDING = 1e-12  # of a smooth's range, by which a row may pass its end and count as inside


def count_extrapolated(
    solution: Solution, numbers: dict[Node, Floats], label_codes: dict[int, Ints], remarks: Remarks
) -> None:
    """Add to `remarks` the rows that lie outside the range of each B-spline and each smooth."""
    design = solution.model.design
    _count_outside_splines(design, numbers, remarks)
    for smooth in design.roles.formula.smooths:
        margins = zip(smooth.margins, design.splines(smooth.margins), strict=True)
        by_margin = [spline.is_beyond(design.value(((margin, 0),), numbers, label_codes)) for margin, spline in margins]
        is_outside = np.any(by_margin, axis=0)
        remarks.rows[SmoothExtrapolated(smooth.name)] += int(is_outside.sum())
        if smooth.by is not None and design.variables.is_categorical(smooth.by):
            levels = label_codes[design.label(smooth.by.node)]
            is_outside_level = _is_outside_level(solution, smooth, numbers, levels)
            remarks.rows[BeyondLevelsRows(smooth.name)] += int((is_outside_level & ~is_outside).sum())


def _count_outside_splines(design: Design, numbers: dict[Node, Floats], remarks: Remarks) -> None:
    """Add to `remarks` the rows that lie beyond the outer knots of each bs() that these covariates feed."""
    for node, state in design.states.items():
        if node.function == "bs" and all(part in numbers for part in stateless_parts(node)):
            x = evaluate_number(node.arguments[0], numbers, design.states)
            knots = state.learned["knots"]
            remarks.rows[SplineExtrapolated(node.text)] += int(((x < knots[0]) | (x > knots[-1])).sum())


def _is_outside_level(solution: Solution, smooth: SmoothTerm, numbers: dict[Node, Floats], levels: Ints) -> Bools:
    """Flag the rows of a smooth by a factor that lie outside the range that their level had when it was fitted."""
    fitted = [curve for curve in curves(solution) if curve.smooth.term is smooth]
    structure = fitted[0].smooth
    whole_range = [spline.knots[[0, -1]] for spline in structure.splines]  # for a level without a curve
    # `ranges` is (levels, margins, 2), so that `lowest` and `highest` are (margins, rows).
    ranges = np.array([*(curve.ranges for curve in fitted), whole_range])[structure.block_of_level]
    lowest, highest = ranges[levels].T
    slack = _ROUNDING * np.ptp(ranges)
    x = np.array([numbers[margin] for margin in smooth.margins])
    return ((x < lowest - slack) | (x > highest + slack)).any(axis=0)
