"""A sum of means as a series in the effects of a new level.

Let a level's effects be R z, with z standard normal, and let a row's predictor gain s'z. The row's mean is then a
series in Hermite's polynomials of z. Its coefficient for the powers a is D_|a| s^a / sqrt(a!), where D_k is the k-th
derivative of the mean, averaged over all the row's effects. These coefficients add over the rows that share the level,
and the sum of their squares is the variance that the level gives the total (Mehler, 1866).
"""

from __future__ import annotations

import math
from collections import Counter
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.conditional import averages_over_effects, typical_covariance
from bigglmm.linalg.quadrature import normal_nodes
from bigglmm.results.prediction.linear_predictor import LinearPredictor, distribution_at
from bigglmm.system.solution import Solution

# By the number of a level's effects. Under the log link, 8 orders hold 99.6% of what a variance of 3 gives.
_HIGHEST_ORDERS = {1: 8, 2: 5, 3: 3}
_N_NODES = 32


def is_curved(solution: Solution) -> bool:
    """Return whether a mean is a curved function of the effects, with moments over them."""
    return averages_over_effects(solution) and not solution.model.family.link.has_units


@cache
def higher_powers(width: int) -> list[tuple[int, ...]]:
    """Return the products of two or more of a level's effects that the series has, as the effects' numbers."""
    orders = range(2, _HIGHEST_ORDERS.get(width, 2) + 1)
    return [power for order in orders for power in combinations_with_replacement(range(width), order)]


def n_series_terms(solution: Solution, k: int) -> int:
    """Return the number of columns that `series_terms` gives for term k."""
    width = solution.model.structures[k].width
    return width + len(higher_powers(width)) if is_curved(solution) else width


def _higher_derivatives(solution: Solution, linear: LinearPredictor, mean: Floats, highest: int) -> Floats:
    """Return the derivatives of each row's mean in eta, averaged over its effects, as (highest + 1, rows).

    Row k is the D_k of the module's docstring. By Stein's identity it is the average of the mean times the k-th Hermite
    polynomial, over sd^k.
    """
    family = solution.model.family
    if family.link.is_exponential and family.is_unbounded and not family.has_mean_factor:
        return np.broadcast_to(mean, (highest + 1, len(mean)))
    assert linear.new_level_variance is not None
    sd = np.sqrt(linear.new_level_variance)
    nodes, weights = normal_nodes(_N_NODES)
    distribution = distribution_at(family, linear.further)
    moments = np.zeros((highest + 1, len(mean)))
    for node, polynomials in zip(
        nodes, weights[:, None] * np.polynomial.hermite_e.hermevander(nodes, highest), strict=True
    ):
        at_node = np.clip(family.distribution().expectation(linear.eta + node * sd, solution.psi, 0)[0], *family.means)
        moments += polynomials[:, None] * at_node
    derivatives = distribution.mean_factor() * moments / sd ** np.arange(highest + 1)[:, None]
    return np.where((sd > 0) & np.isfinite(linear.eta), derivatives, 0)


def series_terms(
    solution: Solution, k: int, linear: LinearPredictor, values: Floats, mean: Floats, slope: Floats
) -> Floats:
    """Return what some rows at new levels of term k add to their levels' coefficients, as (rows, terms).

    values: (effects, rows), which the effects multiply. slope: the derivative of each row's mean in eta.
    The first terms are the derivatives in the effects themselves. The others are the coefficients of `higher_powers`.
    For a correlated term they still lack the power of R, which differs between its levels.
    """
    columns = list(slope * values)
    if is_curved(solution):
        # s, (effects, rows), is what multiplies the standard normal z in each row's predictor.
        s = values
        if solution.model.structures[k].independent:
            variances, directions = np.linalg.eigh(typical_covariance(solution, k))
            s = (directions * np.sqrt(np.maximum(variances, 0))).T @ values
        powers = higher_powers(len(values))
        derivatives = _higher_derivatives(solution, linear, mean, len(powers[-1]))
        for power in powers:
            factorial = math.prod(map(math.factorial, Counter(power).values()))
            columns.append(derivatives[len(power)] * s[list(power)].prod(axis=0) / math.sqrt(factorial))
    return np.column_stack(columns)
