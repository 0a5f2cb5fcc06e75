"""The tables of a fit's coefficients and of its variance parameters."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.inference.reference import student_of_coefficients, variance_rows
from bigglmm.limits import MAX_DENSE_COEFFICIENTS
from bigglmm.results.arguments import check_alpha
from bigglmm.system.solution import Solution

_VARIANCE_TYPES = {
    "term": str,
    "parameter": str,
    "estimate": float,
    "se": float,
    "lower": float,
    "upper": float,
    "boundary": bool,
}
_MAX_SUGGESTED = 5000  # names, among which the closest to an unknown one is sought


def by_column(rows: Sequence[Mapping[str, object]], names: Sequence[str]) -> dict[str, list[object]]:
    """Return the named fields of some records as columns."""
    return {name: [row[name] for row in rows] for name in names}


def coefficient_table(solution: Solution, alpha: float = 0.05) -> dict[str, Any]:
    """Return the table of coefficients, with their tests and intervals."""
    check_alpha(alpha)
    estimate, se = solution.params, solution.bse
    student = student_of_coefficients(solution)
    half_width = student.half_width(alpha)
    with np.errstate(all="ignore"):
        z = estimate / se
    return {
        "name": solution.names,
        "estimate": estimate,
        "se": se,
        "z": z,
        "pvalue": student.pvalues(estimate),
        "lower": estimate - half_width,
        "upper": estimate + half_width,
    }


def require_ratio_link(solution: Solution, what: str) -> None:
    """Refuse `what`, as "Ratios", under a link that gives the exponential of an effect no meaning."""
    link = solution.model.family.link
    if not link.multiplicative:
        raise BigGLMMError(f"{what} need a log, logit or cloglog link, and this fit has the {link.name} link.")


def ratio_table(solution: Solution, alpha: float) -> dict[str, Floats]:
    """Return the exponentials of the coefficients and of their limits, with the p-values."""
    require_ratio_link(solution, "Ratios")
    table = coefficient_table(solution, alpha)
    with np.errstate(over="ignore"):
        return {
            "ratio": np.exp(table["estimate"]),
            "lower": np.exp(table["lower"]),
            "upper": np.exp(table["upper"]),
            "pvalue": table["pvalue"],
        }


def coefficient_covariance(solution: Solution, wanted: Sequence[Any]) -> tuple[list[str], Floats]:
    """Return the names and the covariance matrix of the coefficients that `wanted` names or numbers."""
    names = solution.names
    position_of: dict[Hashable, int] = {name: j for j, name in enumerate(names)}
    position_of |= {j: j % len(names) for j in range(-len(names), len(names))}
    for name in wanted:
        if not isinstance(name, Hashable) or name not in position_of:
            raise BigGLMMError(f"There is no coefficient {name!r}.{suggest(str(name), names[:_MAX_SUGGESTED])}")
    positions = [position_of[name] for name in wanted]
    if len(positions) > MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The covariance of {len(positions):,} coefficients would take {8e-9 * len(positions) ** 2:.1f} GB. "
            f"Name at most {MAX_DENSE_COEFFICIENTS:,} of them with column=, or use bse."
        )
    unit_vectors = np.zeros((len(names), len(positions)))
    unit_vectors[positions, np.arange(len(positions))] = 1
    covariance = solution.contrasts(unit_vectors)[positions]
    return [names[j] for j in positions], (covariance + covariance.T) / 2


def variance_table(solution: Solution) -> dict[str, Array]:
    """Return the table of variance parameters, whose columns keep their types when it has no rows."""
    columns = by_column(variance_rows(solution), list(_VARIANCE_TYPES))
    return {name: np.array(values, _VARIANCE_TYPES[name]) for name, values in columns.items()}
