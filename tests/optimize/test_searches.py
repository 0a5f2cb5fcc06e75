"""The steps of the searches, against their conditions of optimality."""

import numpy as np
import pytest

from bigglmm.covariance.reparameterization import CovarianceEntries
from bigglmm.families.parameters import CORRELATION, Parameter, variance
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.cones import as_matrix, conic_maximum, places
from bigglmm.optimize.differences import differenced_information
from bigglmm.optimize.line_search import step_towards_mode
from bigglmm.optimize.multistart import multistart
from bigglmm.optimize.newton import NewtonSettings, maximize
from bigglmm.optimize.protocols import Quadratic
from tests import dense


@pytest.mark.parametrize("seed", range(20))
def test_the_conic_maximum_meets_its_conditions(seed):
    rng, (i, j) = np.random.default_rng(seed), places(10)
    root = rng.normal(size=(12, 12)) * np.exp(rng.normal(size=(12, 1)))
    M, g, start = root @ root.T, 10 * rng.normal(size=12), np.append(np.eye(4)[i, j], [0, 0])
    low, high = np.append(np.full(10, -np.inf), [-0.1, -np.inf]), np.append(np.full(10, np.inf), [0.1, np.inf])
    w = conic_maximum(M, g, start, low, high, [np.arange(10)])
    slope = g - M @ (w - start)
    D, G = as_matrix(w[:10]), as_matrix(slope[:10] / np.where(i == j, 1, 2))
    assert np.linalg.eigvalsh(D)[0] > -1e-10 and np.linalg.eigvalsh(G)[-1] < 1e-7 and abs(np.vdot(D, G)) < 1e-6
    assert abs(slope[11]) < 1e-7 and (abs(slope[10]) < 1e-7 or w[10] == pytest.approx(0.1 * np.sign(slope[10])))


@pytest.mark.parametrize("rank", range(5))
def test_a_covariance_of_any_rank_has_its_parameters(rank):
    most, root = 1 - 1e-10, np.random.default_rng(rank).normal(size=(4, rank))
    chart = CovarianceEntries([variance("", 1)] * 4 + [Parameter("", CORRELATION, -most, most, 0)] * 6, 4)
    w = (root @ root.T)[places(10)]
    np.testing.assert_allclose(chart.from_theta(theta := chart.to_theta(w)), w, atol=1e-12)
    if rank == 4:
        numerical = [dense.gradient(lambda at, e=e: chart.from_theta(at)[e], theta, 1e-6) for e in range(10)]
        np.testing.assert_allclose(chart.jacobian(theta), numerical, atol=1e-5)


@pytest.mark.parametrize("true", [0.5, 1, 3, 50])
def test_a_step_is_cut_to_the_top_however_wrong_its_curvature(true):
    _, share = step_towards_mode(lambda t: (None, t - true * t * t / 2), 0.0, 1.0, 1.0)
    assert share == pytest.approx(min(1, 1 / true))


class Everywhere:
    cones, reparameterized = (), None

    def step_bounds(self, v, se):
        return v - np.inf, v + np.inf

    def escapes(self, v):
        return []


@pytest.mark.parametrize("seed", range(10))
def test_a_search_measures_the_noise_of_its_gradient(seed):
    """Twenty parameters, each with noise of 0.01 standard errors, never ask for a step as short as that."""
    rng = np.random.default_rng(seed)

    def noisy(v):
        return Quadratic(-v @ v / 2 + 1e-3 * rng.normal(), -v + 0.01 * rng.normal(size=20), np.eye(20))

    best = maximize(noisy, np.full(20, 3.0), Everywhere(), NewtonSettings(1e-6, 100))
    assert best.converged and np.linalg.norm(best.parameters) < 0.1


def test_a_gradient_that_is_wrong_is_not_taken_for_noise():
    best = maximize(
        lambda v: Quadratic(-abs(v[0]), np.array([0.05]), np.eye(1)),
        np.zeros(1),
        Everywhere(),
        NewtonSettings(1e-6, 100),
    )
    assert not best.converged


def test_a_multistart_skips_failures_and_stops_when_it_has_enough():
    tried = []

    def search(start):
        tried.append(start)
        if start < 0:
            raise NotPositive
        return start

    assert multistart(search, [1, -1, 3, 2], float) == 3
    assert multistart(search, [-1], float, 7) == 7
    with pytest.raises(NotPositive):
        multistart(search, [-1, -2], float)
    tried.clear()
    assert multistart(search, [1, 3, 5], float, suffices=lambda best: best > 2) == 3 and tried == [1, 3]


@pytest.mark.parametrize("is_central", [True, False])
def test_differences_along_oblique_steps_give_the_hessian_of_the_moved_parameters(is_central):
    information = np.array([[4.0, 1, 2], [1, 3, 0], [2, 0, 5]])
    at, moved = np.ones(3), np.array([True, False, True])
    steps = 1e-3 * np.array([[1.0, 1], [0, 0], [1, -2]])
    at_centre = None if is_central else -information @ at
    differenced = differenced_information(lambda theta: -information @ theta, at, steps, moved, at_centre)
    np.testing.assert_allclose(differenced, information[np.ix_(moved, moved)], rtol=1e-9)
