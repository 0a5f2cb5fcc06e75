"""Standard errors and limits that suit a skewed total.

A positive total is taken as normal on the scale of its logarithm, and a sum of probabilities on that of the link of
their average. The part of its variance over which the means were averaged is matched by moments. That of the
coefficients is carried over by the delta method, so that a single row has the limits that `predict` gives it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.families.base import Family
from bigglmm.families.links import LOG, Link
from bigglmm.inference.reference import Reference
from bigglmm.inference.robust_reference import RobustReference
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.results.totals.request import TotalsRequest
from bigglmm.results.totals.variance import TotalErrors, Totals, VarianceParts

_N_NODES = 24
_MAX_MATCHING_STEPS = 50
_MATCHING_TOLERANCE = 1e-7  # on the link's scale
_MIN_MATCHED_SD = 1e-3  # on the link's scale, below which the delta method is exact to six digits
_LARGEST_SD = 8.0  # on the link's scale, at which a probability is all but 0 or 1
_MAX_CURVED_VARIANCE = 1.0  # of the coefficients, beyond which the tails of their normal approximation mean nothing
_N_ANGLES = 72  # of the circle on which a contrast's limits are sought, which finds them to 0.1% of their distance


class LinkedNormal(NamedTuple):
    """Totals that are `size` times the inverse link of a normal variable with this centre.

    averaged_variance, coefficients_variance: the parts of that variable's variance.
    slope: the total's average derivative in it.
    """

    link: Link
    size: Floats | float
    centre: Floats
    averaged_variance: Floats
    coefficients_variance: Floats
    slope: Floats

    @property
    def variance(self) -> Floats:
        return self.averaged_variance + self.coefficients_variance

    def at(self, departure: Floats) -> Floats:
        """Return the totals where the variable lies so far from its centre."""
        return self.size * self.link.inverse(self.centre + departure)


def _quotient(numerator: Floats | float, denominator: Floats) -> Floats:
    """Return a quotient, or 0 where it is not finite, as for a total that is certainly 0."""
    return np.nan_to_num(numerator / denominator, posinf=0, neginf=0)


def _link_of_totals(family: Family) -> Link | None:
    """Return the link on whose scale a total is nearly normal, or None if it is so itself."""
    link = family.link
    if link.means[1] == 1:
        return link
    return LOG if link.is_exponential or not link.increasing else None


def _log_variance(value: Floats, parts: VarianceParts, family: Family) -> Floats:
    """Return the variance that the effects give the logarithm of a positive quantity. Their parts multiply."""
    of_effects = _quotient(parts.of_effects, value**2)
    if not family.link.is_exponential:  # under the log link, the first order is already that of the logarithm
        of_effects = np.log1p(of_effects)
    return of_effects + np.log1p(_quotient(parts.of_new_levels, value**2)).sum(axis=0)


def _lognormal_se(value: Floats, parts: VarianceParts, family: Family) -> Floats:
    """Return the standard error of a positive quantity: a lognormal's for the effects, plus the coefficients' part."""
    return np.sqrt(value**2 * np.expm1(_log_variance(value, parts, family)) + parts.of_coefficients)


def _lognormal(value: Floats, parts: VarianceParts, family: Family) -> LinkedNormal:
    """Return positive totals as lognormal variables whose means over the effects are `value`."""
    variance = _log_variance(value, parts, family)
    centre = np.log(value) - variance / 2
    return LinkedNormal(LOG, 1.0, centre, variance, _quotient(parts.of_coefficients, value**2), value)


def _matched_normal(link: Link, value: Floats, weight: Floats, parts: VarianceParts) -> LinkedNormal:
    """Return the normal variable whose inverse link has the mean and the variance of an average of probabilities.

    That average is `value / weight`. The variance to match is the part of `parts` that the means were averaged over.
    """
    # Start from the delta method.
    share = np.clip(value / weight, 0, 1)
    wanted_sd = np.sqrt(parts.averaged_over) / weight
    linked_share = link.link(share)
    centre = linked_share.copy()
    slope = np.nan_to_num(link.mean(centre, 1)[1])
    sd = np.minimum(_quotient(wanted_sd, slope), _LARGEST_SD)

    # Each round moves the centre by Newton's step for the mean, and scales sd by the wanted spread over the present
    # one. `active` has the totals that are still changing.
    nodes, weights = normal_nodes(_N_NODES)
    active = np.flatnonzero(sd > _MIN_MATCHED_SD)
    for _ in range(_MAX_MATCHING_STEPS):
        if not len(active):
            break
        at_nodes, slopes = link.mean(centre[active] + nodes[:, None] * sd[active], 1)
        mean = weights @ at_nodes
        slope[active] = weights @ slopes
        linked_mean = link.link(mean)
        step = _quotient((linked_share[active] - linked_mean) * link.mean(linked_mean, 1)[1], slope[active])
        # The variances are compared where the step will have moved the mean.
        sd_after_step = np.sqrt(weights @ (at_nodes - mean) ** 2) * link.mean(linked_share[active], 1)[1]
        sd_after_step /= link.mean(linked_mean, 1)[1]
        new_sd = np.fmin(sd[active] * wanted_sd[active] / sd_after_step, _LARGEST_SD)
        change = np.abs(step) + np.abs(new_sd - sd[active])
        centre[active] += step
        sd[active] = new_sd
        active = active[change > _MATCHING_TOLERANCE]
    slope *= weight
    return LinkedNormal(link, weight, centre, sd**2, _quotient(parts.of_coefficients, slope**2), slope)


def _second_order_of_coefficients(total: LinkedNormal) -> Floats:
    """Return what the link's curvature adds to a total's variance through the coefficients, beside random effects."""
    _, slope, curvature = total.link.mean(total.centre, 2)
    variance = np.minimum(total.coefficients_variance, _MAX_CURVED_VARIANCE)
    return (total.slope * _quotient(curvature, slope)) ** 2 * variance * (variance / 2 + total.averaged_variance)


def _contrast_limits(
    first: LinkedNormal,
    second: LinkedNormal,
    gap_variance: Floats,
    multipliers: Floats,
    radius: Floats,
    *,
    ratio: bool,
) -> Floats:
    """Return the least and the greatest difference or ratio of two totals within so many standard deviations.

    gap_variance: that of the difference of their normal variables. multipliers: the contrast's derivatives in the two.
    The search starts in the direction in which the contrast is steepest, which is exact for a lognormal ratio.
    `radius` is that number of standard deviations. The result is (2, totals), the lower limits and then the upper.
    """
    # With two standard normal numbers, the first variable is sd z1, and the second is that less shared z1 + rest z2.
    sd = np.sqrt(first.variance)
    gap_sd = np.sqrt(gap_variance)
    shared = np.clip(_quotient(first.variance + gap_variance - second.variance, 2 * sd), -gap_sd, gap_sd)
    rest = np.sqrt(np.maximum(gap_variance - shared**2, 0))
    in_first, in_second = multipliers * [first.slope, second.slope]
    steepest = np.arctan2(-in_second * rest, in_first * sd + in_second * (sd - shared))

    limits = np.full((2, len(sd)), np.nan)
    for turn in np.linspace(0, 2 * np.pi, _N_ANGLES, endpoint=False):
        z1 = radius * np.cos(steepest + turn)
        z2 = radius * np.sin(steepest + turn)
        observed = first.at(sd * z1)
        altered = second.at((sd - shared) * z1 - rest * z2)
        contrast = observed / altered if ratio else observed - altered
        np.fmin(limits[0], contrast, out=limits[0])
        np.fmax(limits[1], contrast, out=limits[1])
    return limits


def _linked_limits(
    family: Family, link: Link, block: Totals, errors: TotalErrors, multipliers: Floats, radius: Floats, *, ratio: bool
) -> Floats:
    """Return the limits of the contrasts between two scenarios, each of which is normal on the scale of a link.

    The result is (2, totals), at `radius` standard deviations below and above. `multipliers`, (2, totals), has the
    derivatives of each contrast in its two totals.
    """
    # Each scenario's totals become a normal variable. `first_order` sums the variances that the delta method would give
    # the two through the effects.
    sides = []
    first_order = np.zeros(len(radius))
    for scenario, value in enumerate(block.value):
        alone = np.zeros_like(multipliers)
        alone[scenario] = 1
        parts = errors.parts(alone)
        sides.append(_linked_normal(family, link, value, block.weight, parts))
        first_order += _quotient(parts.averaged_over, sides[-1].slope ** 2)
    first, second = sides
    # The variance of the variables' difference is by the delta method, with the effects' part rescaled as theirs were.
    gap = errors.parts(np.array([_quotient(1, first.slope), _quotient(-1, second.slope)]))
    shrinkage = _quotient(first.averaged_variance + second.averaged_variance, first_order)
    gap_variance = gap.of_coefficients + shrinkage * gap.averaged_over
    return _contrast_limits(first, second, gap_variance, multipliers, radius, ratio=ratio)


def _linked_normal(family: Family, link: Link, value: Floats, weight: Floats, parts: VarianceParts) -> LinkedNormal:
    """Return totals as a function of a normal variable: lognormal under the log link, and else matched by moments."""
    return _lognormal(value, parts, family) if link.is_exponential else _matched_normal(link, value, weight, parts)


def contrast_of(values: Floats, weight: Floats, request: TotalsRequest) -> Floats:
    """Return what was asked for, from the totals under each scenario, which are along the first axis."""
    if request.ratio:
        return values[0] / values[1]
    contrast = values[0] - values[1] if request.versus else values[0]
    return contrast / weight if request.average else contrast


def _multipliers(block: Totals, request: TotalsRequest) -> Floats:
    """Return the derivatives of each contrast in its scenarios' totals, before any division by the weights."""
    if request.ratio:
        observed, altered = block.value
        return np.array([_quotient(1, altered), _quotient(-observed, altered**2)])
    return np.outer([1.0, -1.0][: request.n_scenarios], np.ones(len(block.weight)))


def estimate_totals(
    family: Family, block: Totals, errors: TotalErrors, reference: Reference | RobustReference, request: TotalsRequest
) -> Floats:
    """Return the estimates, standard errors, lower limits and upper limits of a block of totals, as (4, totals)."""
    estimate = contrast_of(block.value, np.ones(len(block.weight)), request)
    multipliers = _multipliers(block, request)
    parts = errors.parts(multipliers)
    se = np.sqrt(parts.whole)
    # `radius` is the half width of the t interval in standard errors, which is then applied on the link's scale.
    student = reference.student(estimate, parts.whole, errors.under_variants(multipliers, reference.variants))
    half_width = student.half_width(request.alpha)
    radius = _quotient(half_width, se)

    link = _link_of_totals(family)
    second_order = np.zeros(len(se))
    if link is None:
        lower, upper = estimate - half_width, estimate + half_width
    elif request.versus:
        lower, upper = _linked_limits(family, link, block, errors, multipliers, radius, ratio=request.ratio)
    else:
        total = _linked_normal(family, link, estimate, block.weight, parts)
        departure = radius * np.sqrt(total.variance)
        lower, upper = total.at(-departure), total.at(departure)
        second_order = _second_order_of_coefficients(total) * (parts.averaged_over > 0)
    # Under the log link a total or a ratio is positive, and gets a lognormal's standard error.
    if family.link.is_exponential and (request.ratio or not request.versus):
        se = _lognormal_se(estimate, parts, family)
    se = np.sqrt(se**2 + second_order)

    table = np.array([estimate, se, lower, upper])
    table[1:, ~np.isfinite(estimate)] = np.nan
    return table / block.weight if request.average and not request.ratio else table
