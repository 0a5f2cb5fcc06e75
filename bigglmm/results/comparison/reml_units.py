"""REML likelihoods of fits whose fixed columns span the same space, in the units of one fit's columns."""

from __future__ import annotations

import numpy as np

from bigglmm.estimators.catalog import PQL
from bigglmm.fitting.refinement import set_up_again
from bigglmm.results.comparison.same_rows import have_one_source
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.solution import Solution
from bigglmm.system.system import System

_SAME_MEAN = 1e-9  # the relative difference within which two columns' means are of the same numbers
_SAME_SQUARES = 1e-8  # the relative difference within which two sets of columns explain the same sum of squares


def _integrated_names(solution: Solution) -> list[str]:
    """Return the names of the coefficients that REML integrates out."""
    return sorted(solution.names[: len(solution.names) - solution.model.n_further])


def _have_evidently_same_columns(first: FittedModel, second: FittedModel) -> bool:
    """Return whether two fits' fixed columns are the same numbers, as far as can be told without reading rows."""
    if _integrated_names(first.solution) != _integrated_names(second.solution):
        return False
    a = dict(first.solution.accounting.get("means", []))
    b = dict(second.solution.accounting.get("means", []))
    if not all(np.isclose(a[name], b[name], rtol=_SAME_MEAN, atol=0) for name in a.keys() & b.keys()):
        return False
    return first.origin.source is None or second.origin.source is None or have_one_source(first, second)


def _measure_columns(fit: FittedModel) -> tuple[float, float]:
    """Return the sum of squares that the fixed columns explain, and log |X'WX|, both at a constant predictor.

    The first is s' (X'WX)^-1 s for the score s. It depends only on the span of the columns, and not on their units.
    """
    with fit.origin.executor() as executor:
        null_model = set_up_again(fit.solution, fit.origin, executor, PQL, reml=False).null_model
    assert null_model is not None
    model, equations = null_model.model, null_model.equations
    theta = ParameterSpace((), model.family).start
    XtWX = System(model, equations.gram.sparsity, exact=True).factor(theta, equations.gram).joint
    explained = float(equations.score @ XtWX.solve(equations.score[:, None])[:, 0])
    return explained, XtWX.logdet


def reml_shift(first: FittedModel, second: FittedModel) -> float | None:
    """Return what to add to the second fit's REML likelihood to put it in the units of the first's columns.

    If the second's columns are the first's times a matrix A, its likelihood is lower by log |A|.
    Return None unless the two sets of columns are known to span the same space.
    """
    if _have_evidently_same_columns(first, second):
        return 0.0
    if first.origin.source is None or second.origin.source is None:
        return None
    a, b = first.solution.model, second.solution.model
    if a.n_coefficients != b.n_coefficients or a.n_further or b.n_further:
        return None
    first_explained, first_logdet = _measure_columns(first)
    second_explained, second_logdet = _measure_columns(second)
    if not np.isclose(first_explained, second_explained, rtol=_SAME_SQUARES, atol=0):
        return None
    return (second_logdet - first_logdet) / 2
