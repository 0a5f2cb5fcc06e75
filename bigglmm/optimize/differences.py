"""Derivatives by finite differences, such as the Hessian of an objective from its exact gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints


def differenced_jacobian(
    function: Callable[[Floats], Floats],
    parameters: Floats,
    steps: Floats,
    moved: Bools | Ints,
    at_centre: Floats | None = None,
) -> Floats:
    """Return the derivative of each of a function's values in each moved parameter, as (values, moved).

    The columns of `steps`, (parameters, moved), span the moved parameters, and need not lie along their axes. There
    must be at least one. The differences are forward ones from `at_centre`, the function's values at `parameters`, if
    that is given, and otherwise central.
    """
    changes = []
    for step in steps.T:
        if at_centre is None:
            behind = function(parameters - step)
            changes.append((function(parameters + step) - behind) / 2)
        else:
            changes.append(function(parameters + step) - at_centre)
    return np.asarray(np.linalg.solve(steps[moved].T, np.array(changes)).T, float)


def differenced_information(
    gradient: Callable[[Floats], Floats],
    parameters: Floats,
    steps: Floats,
    moved: Bools,
    at_centre: Floats | None = None,
) -> Floats:
    """Return minus the Hessian among the moved parameters, as a symmetric (moved, moved) matrix.

    The gradient is differenced along the columns of `steps`, (parameters, moved): forwards from its value `at_centre`
    if that is given, and otherwise centrally.
    """
    if not moved.any():
        return np.zeros((0, 0))
    hessian = differenced_jacobian(gradient, parameters, steps, moved, at_centre)[moved]
    return -(hessian + hessian.T) / 2
