"""A random term's effects and relative risks: alone or with its main effects, and at its levels or ahead in time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.errors import BigGLMMError, one_name
from bigglmm.inference import stored
from bigglmm.inference.reference import reference_of, student_of
from bigglmm.inference.skewed_t import SkewedT, with_skew
from bigglmm.results.arguments import check_alpha, check_total_and_ahead
from bigglmm.results.tables.effects_at_levels import EffectEstimates, effects_at_levels
from bigglmm.results.tables.forecast_levels import levels_ahead
from bigglmm.results.terms import find_term
from bigglmm.system.solution import Solution


class EffectIntervals(NamedTuple):
    """A term's estimates by level, their limits, and the chance that each effect exceeds a threshold.

    labels: the levels, as an array for each of the term's key columns.
    """

    labels: tuple[Array, ...]
    estimate: Floats
    lower: Floats
    upper: Floats
    p_exceed: Floats


def find_effects_term(solution: Solution, name: str | None, *, total: object, ahead: object) -> int:
    """Return the number of the term whose effects are asked for.

    Without a name, a total or a forecast is of the model's interaction, if it has just one.
    """
    if name is not None:
        name = one_name("name", name)
    check_total_and_ahead(total, ahead)
    interactions = [k for k, structure in enumerate(solution.model.terms) if structure.sides]
    if name is None and (total or ahead) and len(interactions) == 1:
        return interactions[0]
    return find_term(solution, name)


def term_effects(solution: Solution, k: int, *, total: bool = False, ahead: int = 0) -> EffectEstimates:
    """Return term k's effects, level by level.

    With `total` the main effects of its columns are added. `ahead` is the number of steps of time to forecast.
    """
    structure = solution.model.structures[k]
    if not total and not ahead:
        estimates, errors = solution.effects(k)
        return EffectEstimates(structure.labels, estimates.T.ravel(), errors.T.ravel())
    if structure.term.lists_effects:
        raise BigGLMMError(f"total= and ahead= are for terms with one effect a level, and not for {structure.name}.")
    return effects_at_levels(solution, k, levels_ahead(solution, structure, ahead), total=total)


def effect_intervals(
    solution: Solution, k: int, *, total: bool = False, ahead: int = 0, alpha: float = 0.05, threshold: float = 0.0
) -> EffectIntervals:
    """Return the effects of `term_effects` with limits that allow for the estimated variances."""
    check_alpha(alpha)
    labels, estimate, se = term_effects(solution, k, total=total, ahead=ahead)

    def estimates_and_variances(fit: Solution) -> tuple[Floats, Floats]:
        effects = effects_at_levels(fit, k, labels, total=total) if total or ahead else term_effects(fit, k)
        return effects.estimate, effects.se**2

    if total or ahead:
        reference = reference_of(solution)
        student = reference.student(estimate, se**2, [estimates_and_variances(fit) for fit in reference.variants])
    elif solution.uncertainty.effects_t is not None:
        student = stored.of_effects(solution, k, se)
    else:
        student = student_of(solution, estimates_and_variances, with_effects=True)
    errors = SkewedT(student) if ahead else with_skew(solution, k, student)
    return EffectIntervals(labels, estimate, *errors.limits(estimate, alpha), errors.chance_above(estimate, threshold))


def check_risk_threshold(exceed: object) -> None:
    """Refuse a threshold that is no relative risk."""
    if not isinstance(exceed, int | float | np.number) or not 0 < exceed < np.inf:
        raise BigGLMMError(f"exceed must be a relative risk above 0, such as 1.2, not {exceed!r}.")


def risk_table(intervals: EffectIntervals) -> dict[str, Floats]:
    """Return the relative risks exp(b), their limits, and the chance that each exceeds its threshold."""
    with np.errstate(over="ignore"):
        return {
            "risk": np.exp(intervals.estimate),
            "lower": np.exp(intervals.lower),
            "upper": np.exp(intervals.upper),
            "p_exceed": intervals.p_exceed,
        }
