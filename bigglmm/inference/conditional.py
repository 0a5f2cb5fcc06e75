"""The distribution of the effects given the data, and the means of the fitted rows under it.

The coefficients, the smooths and the variances stay at their estimates. `skew` finds how that distribution departs
from the normal one at coef.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Piece
from bigglmm.families.distribution import ResponseDistribution
from bigglmm.families.traits import FamilyTraits
from bigglmm.inference.known_coefficients import with_coefficients_known
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.passes.layout import CodedCoefficients, linear
from bigglmm.passes.passes import Passes, PassJob
from bigglmm.passes.sums import TableEntries
from bigglmm.system.solution import Solution

WEAK = 0.01
"""The variance of an effect given the data below which its skew moves a mean by less than half a percent."""
_LARGEST_SD = 4.0  # on the link's scale, beyond which a rule gets no more nodes


def variances_given_coefficients(solution: Solution) -> Floats:
    """Return the variance of each sparse position of coef in the normal approximation, given the dense ones."""
    return solution.factored.inner.entries()[solution.gram.sparsity.starts[:-1]]


def typical_covariance(solution: Solution, k: int) -> Floats:
    """Return the second moments of the effects of one level of term k, taken at random, as (width, width).

    That level is a new group, or else one of the fitted areas, times or places.
    """
    structure = solution.model.structures[k]
    if structure.independent:
        theta = solution.theta[solution.space.slices[k]]
        any_level = tuple(column[:1] for column in structure.labels)
        return np.atleast_2d(structure.extend(theta, any_level).variance)
    span = solution.model.spans[k]
    effects = solution.coef[span].reshape(structure.width, -1)
    variances = variances_given_coefficients(solution)[span].reshape(structure.width, -1)
    return effects @ effects.T / structure.size + np.diag(variances.mean(1))


def first_effects(solution: Solution, k: int) -> Ints:
    """Return the position in coef of the first effect of each level of term k."""
    return solution.model.spans[k].start + np.arange(solution.model.structures[k].size)


def finest_term(solution: Solution) -> int:
    """Return the term with an intercept that has rows in the most levels, or -1 if no term has an intercept."""
    n_observed = {
        k: np.count_nonzero(solution.gram.diagonal[first_effects(solution, k)])
        for k, structure in enumerate(solution.model.terms)
        if structure.term.effects[0] == ()
    }
    return max(n_observed, key=n_observed.__getitem__, default=-1)


def holds_means(solution: Solution) -> bool:
    """Return whether the effects in coef are their means given the data, and not their modes."""
    return (
        solution.conditional is not None
        or solution.method.matches_moments
        or solution.estimation.monte_carlo is not None
    )


def averages_over_effects(solution: Solution) -> bool:
    """Return whether a row's mean given the data needs an average over its effects, beyond the inverse link at coef.

    It does not in a linear model, nor in a fit that puts new levels at 0. Under the inverse link there is no such
    average.
    """
    family = solution.model.family
    return family.link.increasing and not family.is_linear and not solution.effect_means.new_levels_at_zero


def stays_at_modes(solution: Solution) -> bool:
    """Return whether the rows' means are taken at the effects' modes, because no skew was found for those.

    The means at the modes solve PQL's equations. Adding the effects' small variance without the skew that offsets it
    would only bias them.
    """
    if holds_means(solution):
        return False
    skew = solution.effect_means.skew
    return skew is None or not (skew.shift.any() or skew.levels.any())


def _has_lognormal_mean(family: FamilyTraits) -> bool:
    """Return whether the mean over a normal effect is the mean at eta plus half that effect's variance."""
    return family.link.is_exponential and family.is_unbounded and not family.has_mean_factor


def moments_given_data(
    distribution: ResponseDistribution, eta: Floats, variance: Floats, n: Floats, psi: Floats
) -> tuple[Floats, Floats]:
    """Return each response's mean and variance, averaged over a normal effect that has this variance.

    The second leaves out the variance of the mean itself. `n` holds the rows' trials or weights.
    """
    family = distribution.family
    link = distribution.link
    if _has_lognormal_mean(family):
        return distribution.moments(link.inverse(eta + variance / 2), n, psi)

    # The wider the effect, the more the link bends over it. On a link with units its width says nothing of that.
    sd = np.sqrt(variance)
    largest_sd = 1.0 if link.has_units else min(float(np.nan_to_num(sd).max(initial=0)), _LARGEST_SD)
    nodes, weights = normal_nodes(int(5 + 8 * largest_sd + 4 * largest_sd**2))
    moments = np.zeros((2, len(eta)))
    for node, weight in zip(nodes, weights, strict=True):
        mu = np.clip(link.inverse(eta + node * sd), *family.means)
        moments += weight * np.array(distribution.moments(mu, n, psi))
    return moments[0], moments[1]


class RowVariances(NamedTuple):
    """What gives a pass the variance of each row's effects: a part by level, and any covariance of the effects."""

    by_level: CodedCoefficients
    covariance: TableEntries | None

    def of(self, job: PassJob, piece: Piece, numbers: Floats) -> Floats:
        """Return the variance of the predictor of each cell of a piece."""
        variance = linear(piece, numbers, self.by_level, offset=False)
        if self.covariance is not None:
            variance += job.full.leverage(piece.codes, numbers, self.covariance)
        return np.maximum(variance, 0)


def predictors_given_data(passes: Passes, solution: Solution) -> tuple[Floats, RowVariances | None]:
    """Return the coef and the variances of normal predictors under which fitted rows have their means given the data.

    The variances are None where that coef alone gives those means.
    """
    model = solution.model
    coef = solution.coef.copy()
    if solution.effect_means.shift is not None:
        coef += solution.effect_means.shift
    if not model.terms or not averages_over_effects(solution) or stays_at_modes(solution):
        return coef, None

    # The skew moves all the effects, and adds to the mean and the variance of each level of the finest term.
    k = finest_term(solution)
    variances = np.zeros(len(coef))
    skew = solution.effect_means.skew
    if skew is not None:
        coef += skew.shift
    if skew is not None and k >= 0:
        added_means, added_variances = skew.levels
        coef[first_effects(solution, k)] += added_means
        variances[first_effects(solution, k)] = added_variances

    # A row with several effects needs their covariances. With only one, the variance of its level is enough.
    given_beta = with_coefficients_known(solution)
    if model.effects_per_row > 1 or k < 0:
        covariance = passes.tables.entries(given_beta.factored.covariance())
        return coef, RowVariances(passes.layout.coefficients(variances), covariance)
    variances += given_beta.posterior.variances
    if _has_lognormal_mean(model.family):
        return coef + variances / 2, None
    return coef, RowVariances(passes.layout.coefficients(variances), None)
