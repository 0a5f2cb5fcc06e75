"""The compiled samplers. They know a likelihood only as tables, so they serve every family.

Row r of a table holds the log-density and its slope on a grid of departures from the mode, in units of its
standard deviation u. The grid is even in u / (1 + |u| / BEND), so it is fine near 0 and reaches far.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import kernel, vector_kernel

BEND, END, STEP = 12.0, 10.0, 0.25
_EVEN = np.arange(-END, END + STEP / 2, STEP)
GRID = _EVEN / (1 - np.abs(_EVEN) / BEND)
FLOOR = -1e100


@kernel
def _lookup(table: Floats, r: int, u: float) -> tuple[float, float]:
    """By cubic Hermite interpolation."""
    position = (u / (1 + abs(u) / BEND) + END) / STEP
    if not 0 <= position < len(GRID) - 1:
        return FLOOR, 0.0
    j = int(position)
    h = GRID[j + 1] - GRID[j]
    t, rise = (u - GRID[j]) / h, table[r, j + 1, 0] - table[r, j, 0]
    left, right = h * table[r, j, 1], h * table[r, j + 1, 1]
    if abs(rise) > 30:  # far down a steep tail a cubic could swing upwards
        left, right = min(max(left / rise, 0.0), 3.0) * rise, min(max(right / rise, 0.0), 3.0) * rise
    second, third = 3 * rise - 2 * left - right, left + right - 2 * rise
    return table[r, j, 0] + t * (left + t * (second + t * third)), (left + t * (2 * second + 3 * t * third)) / h


@kernel
def _remainder(table: Floats, shape: Floats, r: int, delta: float) -> tuple[float, float]:
    """What the log-density has beyond its quadratic. shape: by row, the sd, the slope and the curvature."""
    value, slope = _lookup(table, r, delta / shape[r, 0])
    return value - delta * (shape[r, 1] - shape[r, 2] * delta / 2), slope / shape[r, 0] - shape[r, 1] + shape[
        r, 2
    ] * delta


@kernel
def remainders(table: Floats, shape: Floats, deltas: Floats, groups: Ints, out: Floats) -> None:
    """deltas: (rows, draws). out: (groups, draws)."""
    for r in range(len(deltas)):
        for j in range(deltas.shape[1]):
            out[groups[r], j] += _remainder(table, shape, r, deltas[r, j])[0]


@vector_kernel
def _force(
    z: Floats,
    table: Floats,
    shape: Floats,
    root: Floats,
    firsts: Ints,
    lengths: Ints,
    J: Floats,
    site: Ints,
    groups: Ints,
    totals: Floats,
    force: Floats,
) -> None:
    """The remainder by group, and its gradient in z. root, firsts, lengths: as in `Band`. groups: of each site."""
    q, inner = len(root), len(z) - J.shape[1]
    effect, pull = np.empty(q), np.zeros(q)
    for s in range(q):
        total, first = 0.0, np.uint64(firsts[s])
        for k in range(np.uint64(lengths[s])):
            total += root[s, k] * z[first + k]
        effect[s] = total
    totals[:], force[:] = 0.0, 0.0
    for r in range(len(site)):
        delta = effect[site[r]]
        for k in range(J.shape[1]):
            delta += J[r, k] * z[inner + k]
        value, slope = _remainder(table, shape, r, delta)
        slope = min(max(slope, -1e6 / shape[r, 0]), 1e6 / shape[r, 0])
        totals[groups[site[r]]] += value
        pull[site[r]] += slope
        for k in range(J.shape[1]):
            force[inner + k] += slope * J[r, k]
    for s in range(q):
        first = np.uint64(firsts[s])
        for k in range(np.uint64(lengths[s])):
            force[first + k] += root[s, k] * pull[s]


@kernel
def hamiltonian(
    z: Floats,
    table: Floats,
    shape: Floats,
    root: Floats,
    firsts: Ints,
    lengths: Ints,
    J: Floats,
    site: Ints,
    site_groups: Ints,
    groups: Ints,
    steps: int,
    angles: Floats,
    thresholds: Floats,
    draws: Floats,
) -> float:
    """Hamiltonian Monte Carlo that moves exactly under the normal part, and is kicked by the remainder.

    `draws` comes in as momenta and goes out as states. Independent groups accept separately.
    """
    count, accepted = thresholds.shape[1], 0
    totals, trial_totals, energy = np.empty(count), np.empty(count), np.empty(count)
    force, trial_force = np.empty(len(z)), np.empty(len(z))
    _force(z, table, shape, root, firsts, lengths, J, site, site_groups, totals, force)
    for n in range(len(draws)):
        trial, momentum, size = z.copy(), draws[n], angles[n] / steps
        cos, sin = np.cos(size), np.sin(size)
        energy[:] = 0.0
        for k in range(len(z)):
            energy[groups[k]] += (z[k] * z[k] + momentum[k] * momentum[k]) / 2
            trial_force[k] = force[k]
        for _ in range(steps):
            for k in range(len(z)):
                kicked = momentum[k] + size / 2 * trial_force[k]
                trial[k], momentum[k] = cos * trial[k] + sin * kicked, cos * kicked - sin * trial[k]
            _force(trial, table, shape, root, firsts, lengths, J, site, site_groups, trial_totals, trial_force)
            for k in range(len(z)):
                momentum[k] += size / 2 * trial_force[k]
        for k in range(len(z)):
            energy[groups[k]] -= (trial[k] * trial[k] + momentum[k] * momentum[k]) / 2
        for g in range(count):
            energy[g] += trial_totals[g] - totals[g] + thresholds[n, g]
            if energy[g] > 0:
                totals[g], accepted = trial_totals[g], accepted + 1
        for k in range(len(z)):
            if energy[groups[k]] > 0:
                z[k], force[k] = trial[k], trial_force[k]
            draws[n, k] = z[k]
    return accepted / thresholds.size


@vector_kernel
def single_site(
    b: Floats, mode: Floats, table: Floats, sd: Floats, Q: Floats, thresholds: Floats, draws: Floats
) -> float:
    """Zhang's (2002) Metropolis-Hastings: each site in turn proposes from its conditional prior.

    `draws` comes in as standard normals and goes out as states. A Q with one column is a diagonal.
    """
    dense, accepted = Q.shape[1] > 1, 0
    for n in range(len(draws)):
        for s in range(len(b)):
            own, pull = Q[s, s] if dense else Q[s, 0], 0.0
            for k in range(len(b) if dense else 0):
                pull += Q[s, k] * b[k]
            proposal = (b[s] - pull / own if dense else 0.0) + draws[n, s] / np.sqrt(own)
            gain = _lookup(table, s, (proposal - mode[s]) / sd[s])[0] - _lookup(table, s, (b[s] - mode[s]) / sd[s])[0]
            if gain + thresholds[n, s] > 0:
                b[s], accepted = proposal, accepted + 1
            draws[n, s] = b[s]
    return accepted / thresholds.size
