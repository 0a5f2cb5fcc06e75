"""The parts of a large field, each against brute force or dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from bigglmm.covariance import STRUCTURES, Setting, Vecchia, make_structure
from bigglmm.formula import parse
from bigglmm.linalg.analysis import analyse
from bigglmm.linalg.completion import CompletedInverse
from bigglmm.linalg.nearest import Maximin

RNG = np.random.default_rng(0)
LAYOUTS = {
    "scattered": RNG.random((400, 2)),
    "gridded": np.indices((20, 20)).reshape(2, -1).T * 0.1,
    "collinear": np.outer(RNG.random(400), [1, 2]),
    "on an axis": np.column_stack([np.arange(400.0), np.ones(400)]),
    "clustered": RNG.random((8, 2)).repeat(50, 0) + RNG.normal(0, 1e-3, (400, 2)),
    "nearly repeated": RNG.random((100, 2)).repeat(4, 0) + RNG.normal(0, 1e-7, (400, 2)),
    "in space": RNG.random((400, 3)),
    "few": RNG.random((3, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_order_is_maximin_and_the_neighbours_are_the_nearest_earlier(layout):
    found, distances = Maximin(points := LAYOUTS[layout]), cdist(points, points)
    neighbours, slack = found.earlier(7), 3e-9 * distances.max()
    assert sorted(found.order) == list(range(len(points)))
    for rank, site in list(enumerate(found.order))[1:]:
        earlier, nearest = found.order[:rank], neighbours[site][: min(rank, 7)]
        assert distances[site, earlier].min() >= distances[:, earlier].min(1).max() - slack
        assert (
            set(nearest) <= set(earlier) and len(set(nearest)) == len(nearest) and (neighbours[site][rank:] == -1).all()
        )
        np.testing.assert_allclose(distances[site, nearest], np.sort(distances[site, earlier])[:7], rtol=0, atol=slack)
    places, first = points[:20] + 0.01, found.order[:50]
    gaps = np.take_along_axis(cdist(places, points), found.among_first(50, places, 3), 1)
    np.testing.assert_allclose(gaps, np.sort(cdist(places, points[first]))[:, :3], rtol=0, atol=slack)


def test_a_grids_ties_fall_alike_in_any_units():
    a, b = Maximin(LAYOUTS["gridded"]), Maximin(LAYOUTS["gridded"] * 1609.344 + 5e5)
    assert (a.order == b.order).all() and (a.earlier(10) == b.earlier(10)).all()


def structure(term, points):
    return make_structure(Setting(parse(f"z ~ {term}", STRUCTURES).random[0], tuple(points.T)))


def by_definition(field, theta):
    """The covariance, from each site's regression on its neighbours."""
    R, order = (
        field.field.correlation(theta, cdist(field.field.points, field.field.points)),
        Maximin(field.field.points),
    )
    B = np.eye(field.size)
    for site, nearest in enumerate(order.earlier(field.neighbours)):
        nearest = nearest[nearest >= 0]
        B[site, nearest] = -np.linalg.solve(R[np.ix_(nearest, nearest)], R[nearest, site])
        B[site] /= np.sqrt(B[site] @ R[site])
    return theta[0] * np.linalg.inv(B.T @ B) + theta[2:].sum() * np.eye(field.size)


@pytest.mark.parametrize("term", ["exponential(x, y", "matern(x, y, nu=0.8, nugget=True", "spherical(x, y"])
def test_the_covariance_and_its_derivatives(term):
    field = structure(f"{term}, neighbours=5)", LAYOUTS["scattered"][:60])
    theta, eye = np.array([0.7, np.log(0.3), 0.2])[: len(field.parameters)], np.eye(60)
    prior = field.prior(theta)
    np.testing.assert_allclose(prior.times(eye), by_definition(field, theta), atol=1e-6)
    for step, derivative in zip(1e-5 * np.eye(len(theta)), prior.derivatives_times(eye), strict=True):
        change = field.prior(theta + step).times(eye) - field.prior(theta - step).times(eye)
        np.testing.assert_allclose(derivative, change / 2e-5, atol=1e-6)
    up, down = (field.prior(theta + side * np.eye(len(theta))[1]).factor.logdet for side in (1e-5, -1e-5))
    assert -prior.trace_difference(1, np.zeros(len(prior.Q))) == pytest.approx((up - down) / 2e-5, rel=1e-6)
    rng = np.random.default_rng(1)
    np.testing.assert_allclose(
        np.cov([prior.draw(rng) for _ in range(4000)], rowvar=False), prior.times(eye), atol=0.09
    )


def test_only_above_5000_sites_does_the_default_approximate():
    points = np.random.default_rng(2).random((5001, 2))
    assert structure("matern(x, y)", points).neighbours == 10
    exact = structure("matern(x, y)", np.vstack([points[1:], points[1:9] + 1e-12]))
    assert not isinstance(exact, Vecchia) and exact.size == 5000 and "neighbours=" in exact.notes[-1].sentence()


def test_a_crowd_of_all_but_equal_points_is_one_site():
    rng = np.random.default_rng(3)
    points = np.vstack([rng.random((50, 2)), 0.5 + rng.normal(0, 1e-13, (200_000, 2))])
    assert structure("exponential(x, y)", points).size == 51


def test_a_completed_form_has_the_largest_determinant_and_is_exact_on_a_clique():
    side = sparse.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (12, 12))
    matrix = sparse.triu(whole := sparse.kronsum(side, side)).tocoo()
    pattern, S = analyse(144, matrix.row, matrix.col), np.linalg.inv(whole.toarray())
    (values := np.zeros(pattern.size))[pattern.locate(matrix.row, matrix.col)] = matrix.data
    completed, rng = (
        CompletedInverse(pattern, pattern.factor(values).inverse, np.zeros((144, 0))),
        np.random.default_rng(4),
    )
    for chosen in (np.arange(60), pattern.order[-6:], np.sort(rng.choice(144, 30, replace=False))):
        known = pattern.locate(*(axis.ravel() for axis in np.meshgrid(chosen, chosen))).reshape(len(chosen), -1) >= 0
        a, b = np.triu_indices(len(chosen))
        g = np.zeros((len(a), 144))
        g[:, chosen] = 1e-30  # so that all take part in each form
        g[np.arange(len(a)), chosen[a]] += 1
        g[np.arange(len(a)), chosen[b]] += 1
        C = np.zeros(known.shape)
        C[a, b] = C[b, a] = completed.quadratic_forms(sparse.csr_matrix(g))
        C = (C - np.add.outer(C.diagonal(), C.diagonal()) / 4) / 2
        np.testing.assert_allclose(C[known], S[np.ix_(chosen, chosen)][known], atol=1e-12)
        np.testing.assert_allclose(np.linalg.inv(C)[~known], 0, atol=1e-9)
