"""The checks of the level, the dispersion and the zeros of held-out rows, from their sums."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bigglmm.families.links import Link
from bigglmm.results.diagnostics.flags import ALARM, TINY_VARIANCE, dispersion_check, zeros_check
from bigglmm.results.diagnostics.held_out import HeldOutSum, HeldOutTotals
from bigglmm.system.records import Test
from bigglmm.system.solution import Solution

_DRIFTED = 2.0  # standard deviations of the level, beyond which the other checks are made about the rows' own level
_AT_LEVEL = 0.5  # standard deviations of the noise, within which the search for that level ends
_MAX_READINGS = 4  # in that search
_SLOPE_RANGE = 0.1, 2.0  # within which that search keeps its secants' slopes; the slope is 1 under the log link
_MATERIAL = 0.01  # the least change of level that is flagged, as a share of a mean that cannot be negative

ShiftedReading = Callable[[float], HeldOutTotals]
"""Reads the rows again, with a constant added to their linear predictors."""


def _z_score(total: HeldOutSum, variance: float, *, is_positive: bool) -> float:
    """Return a sum's distance from its expectation in standard deviations.

    A positive sum has a long upper tail, and so is measured on that side as a lognormal with the same two moments.
    """
    z = (total.observed - total.expected) / math.sqrt(max(variance, TINY_VARIANCE))
    if z <= 0 or not is_positive or total.expected <= 0:
        return z
    log_variance = max(math.log1p(variance / total.expected**2), TINY_VARIANCE)
    return min(z, (math.log(total.observed / total.expected) + log_variance / 2) / math.sqrt(log_variance))


def _check_dispersion_and_zeros(solution: Solution, totals: HeldOutTotals) -> dict[str, Test]:
    """Return the check "dispersion" of held-out rows, and the check "zeros" if a zero has a chance."""
    family = solution.model.family
    # The family's own parameters have the noise of the fitted rows in them.
    noise_factor = 1.0
    if len(solution.psi) or family.further_predictors:
        noise_factor += totals.n_rows / max(solution.residuals.df, 1)

    def z_score(total: HeldOutSum) -> float:
        return _z_score(total, noise_factor * total.noise_variance + total.shared_variance, is_positive=True)

    pearson, zeros = totals.pearson, totals.zeros
    checks = {"dispersion": dispersion_check(family, pearson.observed / max(pearson.expected, 1), z_score(pearson))}
    if zeros.noise_variance > 0:
        checks["zeros"] = zeros_check(family, zeros.observed, zeros.expected, z_score(zeros))
    return checks


def _check_level(solution: Solution, totals: HeldOutTotals, dispersion: float) -> Test:
    """Return the check of the responses' sum, if they vary `dispersion` times as much as the model says."""
    model, total = solution.model, totals.response
    is_positive = model.family.means[0] >= 0
    shared_variance = total.shared_variance
    # The draws leave out the errors of further predictors, and those that neighbouring levels have in common.
    if model.family.further_predictors or not all(structure.independent for structure in model.structures):
        shared_variance += total.noise_variance * totals.n_rows / solution.nobs
    z = _z_score(total, (total.noise_variance + shared_variance) * max(dispersion, 1), is_positive=is_positive)

    figures = {"observed": total.observed, "expected": total.expected, "z": z}
    is_slight = is_positive and abs(total.observed - total.expected) <= _MATERIAL * total.expected
    if abs(z) <= ALARM or is_slight:
        return Test(figures=figures, flag="")
    flag = (
        f"Change of level: these rows average {total.observed / totals.weight:.4g}, where the fit expects "
        f"{total.expected / totals.weight:.4g}. Look for a trend, other units or another population. Fit again with "
        "these rows and a term for the change."
    )
    return Test(figures=figures, flag=flag)


def _gap_in_eta(link: Link, totals: HeldOutTotals) -> float:
    """Return the link of the observed mean response, less that of the expected one."""
    with np.errstate(all="ignore"):
        observed, expected = link.link(np.array([totals.response.observed, totals.response.expected]) / totals.weight)
        return float(observed - expected)


def _at_observed_level(link: Link, totals: HeldOutTotals, read: ShiftedReading) -> HeldOutTotals:
    """Return the totals under the shift of eta that makes the responses' sum the expected one, found by secants."""
    shift = 0.0
    slope = 1.0
    for _ in range(_MAX_READINGS):
        gap = _gap_in_eta(link, totals)
        z = _z_score(totals.response, totals.response.noise_variance, is_positive=False)
        if not math.isfinite(gap) or abs(z) < _AT_LEVEL:
            break
        step = gap / slope
        shift += step
        totals = read(shift)
        slope = float(np.clip((gap - _gap_in_eta(link, totals)) / step, *_SLOPE_RANGE))
    return totals


def check_held_out_rows(solution: Solution, totals: HeldOutTotals, read: ShiftedReading) -> dict[str, Test]:
    """Return the checks of the level, the dispersion and the zeros.

    A change of level would show as overdispersion too, so after one the last two are checked about the rows' own level.
    """
    about_level = totals
    if abs(_check_level(solution, totals, dispersion=1)["figures"]["z"]) > _DRIFTED:
        about_level = _at_observed_level(solution.model.family.link, totals, read)
    checks = _check_dispersion_and_zeros(solution, about_level)
    return {"level": _check_level(solution, totals, checks["dispersion"]["figures"]["ratio"])} | checks
