"""Interactions against the Kronecker product of dense covariances, on a graph with three components and an island."""

from itertools import product

import numpy as np
import pytest

from bigglmm.covariance import STRUCTURES, Setting, make_structure
from bigglmm.formula import parse
from bigglmm.io.graphs.graph import Graph, read_graph
from bigglmm.linalg.analysis import analyse
from tests import dense
from tests.covariance.test_structures import EDGES, IDS, SCALED, R

STEPS = np.array([0, 1, 2, 4])  # 3 has no rows
AREAS = {
    "iid(a)": ([], lambda: np.eye(8)),
    "icar(a)": ([], lambda: np.linalg.pinv(R) + np.diag(R.diagonal() == 0)),
    'icar(a, islands="zero")': ([], lambda: np.linalg.pinv(R)),
    "icar(a, scale=True)": ([], lambda: SCALED),
    "leroux(a)": ([0.6], lambda share: dense.leroux(R)([1, share])),
    "bym2(a)": ([0.3], lambda phi: phi * SCALED + (1 - phi) * np.eye(8)),
}
TIMES = {
    "iid(t)": ([], lambda: np.eye(4)),
    "rw1(t)": ([], lambda: dense.walk(5, 1)),
    "rw2(t)": ([], lambda: dense.walk(5, 2)),
    "ar1(t)": ([-0.7], lambda rho: rho ** np.abs(STEPS[:, None] - STEPS)),
}
PAIRS = [*product(AREAS, TIMES), ("rw2(t)", "bym2(a)"), ("ar1(t)", "leroux(a)"), ("rw1(t)", "icar(a)")]


def build(left, right, steps=STEPS):
    (term,) = parse(f"y ~ {left}:{right}", STRUCTURES).random
    graph, known = read_graph(Graph(EDGES, IDS)), {"a": IDS, "t": steps}
    sides = tuple(Setting(side, (known[side.columns[0]],), graph=graph) for side in term.sides)
    structure = make_structure(Setting(term, tuple(side.levels[0][:3] for side in sides), sides=sides))
    (a, A), (b, B) = ((AREAS | TIMES)[side] for side in (left, right))
    return structure, np.array([0.7, *a, *b]), lambda t: t[0] * np.kron(A(*t[1 : 1 + len(a)]), B(*t[1 + len(a) :]))


@pytest.mark.parametrize(("left", "right"), PAIRS)
def test_the_covariance_its_derivatives_and_its_draws_agree_with_dense_algebra(left, right):
    structure, theta, covariance = build(left, right)
    prior, identity = structure.prior(theta), np.eye(structure.size)
    np.testing.assert_allclose(prior.times(identity), covariance(theta), atol=1e-10)
    np.testing.assert_allclose(prior.derivatives_times(identity), dense.gradient(covariance, theta), atol=1e-7)

    class Unit:
        def __init__(self, j):
            self.normal = lambda size: np.eye(size)[j]

    root = np.array([prior.draw(Unit(j)) for j in range(structure.precision_pattern.n)])
    np.testing.assert_allclose(root.T @ root, covariance(theta), atol=1e-8)


@pytest.mark.parametrize("steps", [STEPS, np.arange(30)], ids=["few steps", "many steps"])
@pytest.mark.parametrize(("left", "right"), PAIRS)
def test_the_sides_factors_give_what_the_whole_factor_would(left, right, steps):
    structure, theta, _ = build(left, right, steps)
    prior, system = structure.prior(theta), structure.precision_pattern
    pattern = analyse(system.n, system.i, system.j, system.constraints, bundles=structure.bundles)
    at = pattern.locate(system.i, system.j)
    whole = pattern.factor(np.bincount(at, prior.Q, pattern.size))
    assert len(set(at)) == len(at) == structure.precision_size().n_entries
    assert prior.factor.logdet == pytest.approx(whole.logdet, abs=1e-6)
    np.testing.assert_allclose(prior.factor.inverse, whole.inverse[at], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("left", ["iid(a)", "icar(a)", "bym2(a)"])
def test_a_forecast_is_the_conditional_normal(left):
    structure, theta, _ = build(left, "ar1(t)")
    areas = np.pad(AREAS[left][1](*theta[1:-1]), (0, 1)) + np.diag(np.arange(9) == 8)
    whole = theta[0] * np.kron(areas, theta[-1] ** np.abs(np.arange(7)[:, None] - np.arange(7)))
    a, t = np.divmod(np.arange(63), 7)
    old = (a < 8) & np.isin(t, STEPS)
    new = ~old & (a < 8 + (left == "iid(a)"))
    weights, variance = structure.extend(theta, (a[new] + 1, t[new]))
    np.testing.assert_allclose(weights @ whole[np.ix_(old, old)], whole[np.ix_(new, old)], atol=1e-10)
    np.testing.assert_allclose(
        variance, (whole[np.ix_(new, new)] - weights @ whole[np.ix_(old, new)]).diagonal(), atol=1e-10
    )
