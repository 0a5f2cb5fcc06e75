"""Why no refit can make the likelihoods of some fits comparable."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from bigglmm.errors import BigGLMMError
from bigglmm.results.comparison.field_neighbours import neighbours_obstacle
from bigglmm.results.comparison.same_rows import have_same_rows
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.solution import Solution


def obstacle(first: FittedModel, second: FittedModel) -> str | None:
    """Say why two fits cannot be compared, or return None if they can. It may read their rows."""
    if not have_same_rows(first, second):
        return (
            "they were fitted to different rows or responses, or with other trials or weights. Fit both to the rows "
            "that are complete for both, weighted alike"
        )
    return obstacle_in_models(first.solution, second.solution)


def obstacle_in_models(first: Solution, second: Solution) -> str | None:
    """Say why two fits that are known to have the same rows cannot be compared, or return None if they can."""
    a, b = first.model.family, second.model.family
    if a.discrete != b.discrete:
        return "one gives probabilities and the other a density. Compare counts with counts"
    # `means` is the range of a family's mean. One that reaches below 0 has a density at 0.
    if a.has_zeros != b.has_zeros and min(a.means[0], b.means[0]) < 0:
        return "one gives a zero a probability, and the other a density. Compare Tweedie with a gamma hurdle"
    return neighbours_obstacle(first, second)


def check_comparable(fits: Sequence[FittedModel]) -> None:
    """Refuse fits of which any two cannot be compared."""
    for number, fit in enumerate(fits, 1):
        family = fit.solution.model.family
        if not family.has_likelihood:
            raise BigGLMMError(f"Fit {number} ({family.name}) has no likelihood to compare. Use a family that has one.")
    for (i, first), (j, second) in combinations(enumerate(fits, 1), 2):
        # The first fit's pairs come first, and after them all are known to have its rows.
        reason = obstacle(first, second) if i == 1 else obstacle_in_models(first.solution, second.solution)
        if reason:
            raise BigGLMMError(f"Fits {i} and {j} cannot be compared: {reason}.")
