"""A smooth's curves, found by name and evaluated on a grid with their bands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples, one_name, suggest
from bigglmm.formula.nodes import columns_of
from bigglmm.formula.splines import tensor
from bigglmm.inference import stored
from bigglmm.inference.curves import FittedCurve, curves
from bigglmm.inference.reference import student_of
from bigglmm.inference.student import Student
from bigglmm.system.parameter_space import same_term
from bigglmm.system.solution import Solution


class CurveOnGrid(NamedTuple):
    """A curve over the grid of `axes`, which has the values of each covariate, and half the width of its band."""

    axes: list[Floats]
    estimate: Floats
    half_width: Floats


def _full_names(curve: FittedCurve) -> list[str]:
    return [curve.name, curve.smooth.term.name]


def _short_names(curve: FittedCurve) -> list[str]:
    """Return the smooth's covariates as they were written, and its name without any `by`."""
    term = curve.smooth.term
    covariates = ", ".join(margin.arguments[0].text for margin in term.margins)
    return [covariates, term.name.removesuffix(f":{term.by.name}") if term.by else term.name]


def _column_names(curve: FittedCurve) -> list[str]:
    return [", ".join(columns_of(*curve.smooth.term.margins))]


def _curves_named(fitted: list[FittedCurve], name: str) -> list[FittedCurve]:
    """Return the curves that match a name by the closest kind of spelling."""
    for spellings in (_full_names, _short_names, _column_names):
        matches = [curve for curve in fitted if any(same_term(spelling, name) for spelling in spellings(curve))]
        if matches:
            return matches
    return []


def find_curves(solution: Solution, name: str | None) -> list[FittedCurve]:
    """Return the curves of one smooth, by its name or its covariate, or one of them by its name in `edf`."""
    if name is not None:
        name = one_name("name", name)
    fitted = curves(solution)
    if not fitted:
        raise BigGLMMError("The model has no smooth. Add one, as s(x).")
    matches = fitted if name is None else _curves_named(fitted, name)
    if len({curve.smooth.name for curve in matches}) == 1:
        return matches

    names = [curve.name for curve in fitted]
    problem = "The model has several smooths" if name is None else f"{name!r} names no single smooth"
    suggestion = "" if matches else suggest(str(name), names)
    raise BigGLMMError(f"{problem}.{suggestion} Name one of {examples(names, 10)}.")


def student_of_curve(solution: Solution, curve: FittedCurve, basis: Floats) -> Student:
    """Return the t of a curve at some points, whose B-splines are the columns of `basis`."""
    # Without a linearised model to vary the variances in, the t comes from what the curve itself holds.
    if solution.uncertainty.linearised is None:
        return stored.of_curve(curve, basis)
    to_spline = np.zeros((len(solution.coef), len(basis)))  # from coef to the coefficients of the B-splines
    to_spline[curve.positions] = curve.weights

    def estimates_and_variances(fit: Solution) -> tuple[Floats, Floats]:
        covariance = to_spline.T @ fit.posterior.times(to_spline)
        variances = np.einsum("ai,ai->i", basis, covariance @ basis)
        return fit.coef @ to_spline @ basis, np.maximum(variances, 0)

    return student_of(solution, estimates_and_variances, with_effects=True)


def curve_on_grid(solution: Solution, curve: FittedCurve, n_points: int, alpha: float = 0.05) -> CurveOnGrid:
    """Return a curve at so many points along each covariate. One that multiplies a number is given where that is 1."""
    smooth = curve.smooth
    centred_axes = [np.linspace(lowest, highest, n_points) for lowest, highest in curve.ranges]
    grid = [axis.ravel() for axis in np.meshgrid(*centred_axes, indexing="ij")]
    basis = tensor([spline.dense(x).T for spline, x in zip(smooth.splines, grid, strict=True)])
    estimate = curve.coefficients @ basis
    half_width = student_of_curve(solution, curve, basis).half_width(alpha)

    centres = [solution.model.design.states[margin].learned["centre"] for margin in smooth.term.margins]
    axes = [axis + centre for axis, centre in zip(centred_axes, centres, strict=True)]
    shape = [n_points] * len(axes)
    return CurveOnGrid(axes, estimate.reshape(shape), half_width.reshape(shape))
