"""The compiled samplers. They know a likelihood only as tables, so they serve every family.

`table` is (n_rows, len(GRID), 2). It holds each row's log-density and the slope of that, on a grid of departures u
from the mode, in units of their standard deviation. The grid is even in u / (1 + |u| / _BEND), so it is fine near 0
and extends far. `quadratic` is (n_rows, 3). It holds that standard deviation, and the slope and the curvature of the
log-density at the mode. The remainder is what the log-density has beyond that quadratic.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel

_BEND = 12.0
_END = 10.0
_STEP = 0.25
_EVEN = np.arange(-_END, _END + _STEP / 2, _STEP)
GRID = _EVEN / (1 - np.abs(_EVEN) / _BEND)
FLOOR = -1e100
"""The log-density beyond the grid. It is finite, so that differences of it are numbers."""

_VALUE, _DERIVATIVE = range(2)  # the last axis of `table`
_SD, _SLOPE, _CURVATURE = range(3)  # the columns of `quadratic`
_STEEP = 30  # a change of the log-density between two nodes, beyond which a cubic could swing upwards
_MONOTONE = 3.0  # a cubic is monotone if the slopes at its ends lie between 0 and so many times its rise
_LARGEST_FORCE = 1e6  # of a row, for each standard deviation


@kernel
def _interpolate(table: Floats, r: int, u: float) -> tuple[float, float]:
    """Return the log-density of row r at u, and its slope, by cubic Hermite interpolation."""
    position = (u / (1 + abs(u) / _BEND) + _END) / _STEP
    if not 0 <= position < len(GRID) - 1:
        return FLOOR, 0.0
    j = int(position)
    width = GRID[j + 1] - GRID[j]
    t = (u - GRID[j]) / width
    rise = table[r, j + 1, _VALUE] - table[r, j, _VALUE]
    left_slope = width * table[r, j, _DERIVATIVE]
    right_slope = width * table[r, j + 1, _DERIVATIVE]
    if abs(rise) > _STEEP:
        left_slope = min(max(left_slope / rise, 0.0), _MONOTONE) * rise
        right_slope = min(max(right_slope / rise, 0.0), _MONOTONE) * rise
    second = 3 * rise - 2 * left_slope - right_slope
    third = left_slope + right_slope - 2 * rise
    value = table[r, j, _VALUE] + t * (left_slope + t * (second + t * third))
    slope = (left_slope + t * (2 * second + 3 * t * third)) / width
    return value, slope


@kernel
def _remainder(table: Floats, quadratic: Floats, r: int, delta: float) -> tuple[float, float]:
    """Return the remainder of row r where its eta is `delta` from the mode, and the derivative of that."""
    sd = quadratic[r, _SD]
    value, derivative = _interpolate(table, r, delta / sd)
    slope = quadratic[r, _SLOPE]
    curvature = quadratic[r, _CURVATURE]
    return value - delta * (slope - curvature * delta / 2), derivative / sd - slope + curvature * delta


@kernel
def remainders(table: Floats, quadratic: Floats, deltas: Floats, groups: Ints, out: Floats) -> None:
    """Add the remainders at `deltas`, (n_rows, n_draws), to their groups' rows of `out`, (n_groups, n_draws)."""
    for r in range(len(deltas)):
        for j in range(deltas.shape[1]):
            value, _ = _remainder(table, quadratic, r, deltas[r, j])
            out[groups[r], j] += value


@vector_kernel
def _force(
    z: Floats,
    table: Floats,
    quadratic: Floats,
    root: Floats,
    firsts: Ints,
    lengths: Ints,
    J: Floats,
    site: Ints,
    site_groups: Ints,
    totals: Floats,
    force: Floats,
) -> None:
    """Fill `totals` with each group's remainder at z, and `force` with their gradient in z. See `hamiltonian`."""
    n_sites = len(root)
    first_coefficient = len(z) - J.shape[1]
    effects = np.empty(n_sites)
    site_slopes = np.zeros(n_sites)
    for s in range(n_sites):
        total = 0.0
        first = np.uint64(firsts[s])
        for k in range(np.uint64(lengths[s])):
            total += root[s, k] * z[first + k]
        effects[s] = total
    totals[:] = 0.0
    force[:] = 0.0
    for r in range(len(site)):
        delta = effects[site[r]]
        for k in range(J.shape[1]):
            delta += J[r, k] * z[first_coefficient + k]
        value, slope = _remainder(table, quadratic, r, delta)
        slope = min(max(slope, -_LARGEST_FORCE / quadratic[r, _SD]), _LARGEST_FORCE / quadratic[r, _SD])
        totals[site_groups[site[r]]] += value
        site_slopes[site[r]] += slope
        for k in range(J.shape[1]):
            force[first_coefficient + k] += slope * J[r, k]
    for s in range(n_sites):
        first = np.uint64(firsts[s])
        for k in range(np.uint64(lengths[s])):
            force[first + k] += root[s, k] * site_slopes[s]


@kernel
def hamiltonian(
    z: Floats,
    table: Floats,
    quadratic: Floats,
    root: Floats,
    firsts: Ints,
    lengths: Ints,
    J: Floats,
    site: Ints,
    site_groups: Ints,
    groups: Ints,
    n_steps: int,
    angles: Floats,
    thresholds: Floats,
    draws: Floats,
) -> float:
    """Run Hamiltonian Monte Carlo from the whitened state z, and return the share of proposals that were accepted.

    It moves exactly under the standard normal part, which is a rotation, and is kicked by the remainder.

    The effect of site s departs from its mode by root[s, :lengths[s]] times the elements of z from firsts[s]. A row's
    eta departs by that of its `site`, plus its row of J times the last elements of z. Independent groups accept
    separately: `site_groups` has each site's, and `groups` that of each element of z.

    Draw n turns through angles[n] in `n_steps`. `thresholds`, (n_draws, n_groups), are standard exponentials.
    `draws`, (n_draws, len(z)), comes in as momenta and goes out as states.
    """
    n_groups = thresholds.shape[1]
    n_accepted = 0
    totals = np.empty(n_groups)
    trial_totals = np.empty(n_groups)
    margin = np.empty(n_groups)  # the fall in energy plus the threshold, which is positive where a group accepts
    force = np.empty(len(z))
    trial_force = np.empty(len(z))
    _force(z, table, quadratic, root, firsts, lengths, J, site, site_groups, totals, force)
    for n in range(len(draws)):
        trial = z.copy()
        momentum = draws[n]
        step = angles[n] / n_steps
        cos = np.cos(step)
        sin = np.sin(step)
        margin[:] = 0.0
        for k in range(len(z)):
            margin[groups[k]] += (z[k] * z[k] + momentum[k] * momentum[k]) / 2
            trial_force[k] = force[k]

        # Each step is half a kick, a rotation, and half a kick.
        for _ in range(n_steps):
            for k in range(len(z)):
                kicked = momentum[k] + step / 2 * trial_force[k]
                position = trial[k]
                trial[k] = cos * position + sin * kicked
                momentum[k] = cos * kicked - sin * position
            _force(trial, table, quadratic, root, firsts, lengths, J, site, site_groups, trial_totals, trial_force)
            for k in range(len(z)):
                momentum[k] += step / 2 * trial_force[k]

        # Each group accepts or rejects.
        for k in range(len(z)):
            margin[groups[k]] -= (trial[k] * trial[k] + momentum[k] * momentum[k]) / 2
        for g in range(n_groups):
            margin[g] += trial_totals[g] - totals[g] + thresholds[n, g]
            if margin[g] > 0:
                totals[g] = trial_totals[g]
                n_accepted += 1
        for k in range(len(z)):
            if margin[groups[k]] > 0:
                z[k] = trial[k]
                force[k] = trial_force[k]
            draws[n, k] = z[k]
    return n_accepted / thresholds.size


@vector_kernel
def single_site(
    b: Floats, mode: Floats, table: Floats, sd: Floats, Q: Floats, thresholds: Floats, draws: Floats
) -> float:
    """Run Zhang's (2002) Metropolis-Hastings from b, and return the share of proposals that were accepted.

    Each site in turn proposes from its conditional prior. Q is the prior's precision, or with one column its
    diagonal. `table` has a row for each site. `thresholds` and `draws` are (n_draws, n_sites): the first are standard
    exponentials, and the second come in as standard normals and go out as states.
    """
    is_dense = Q.shape[1] > 1
    n_accepted = 0
    for n in range(len(draws)):
        for s in range(len(b)):
            if is_dense:
                precision = Q[s, s]
                Qb = 0.0
                for k in range(len(b)):
                    Qb += Q[s, k] * b[k]
                mean = b[s] - Qb / precision
            else:
                precision = Q[s, 0]
                mean = 0.0
            proposal = mean + draws[n, s] / np.sqrt(precision)
            proposed_loglik, _ = _interpolate(table, s, (proposal - mode[s]) / sd[s])
            loglik, _ = _interpolate(table, s, (b[s] - mode[s]) / sd[s])
            if proposed_loglik - loglik + thresholds[n, s] > 0:
                b[s] = proposal
                n_accepted += 1
            draws[n, s] = b[s]
    return n_accepted / thresholds.size
