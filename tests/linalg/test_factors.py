import numpy as np
import pytest
from scipy import optimize, sparse

from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.iterative import Iterative
from bigglmm.linalg.ldl import Direct
from bigglmm.linalg.optimize import bounded_step
from bigglmm.linalg.ordering import is_affordable, minimum_degree


def system(n=80, seed=0):
    off = sparse.random(n, n, 0.04, random_state=seed).toarray()
    matrix = off + off.T
    matrix += np.diag(1.5 * matrix.sum(1) + 0.1)
    return matrix, *np.nonzero(np.triu(matrix))


def stored(pattern, matrix, i, j):
    return np.bincount(pattern.locate(i, j), matrix[i, j], pattern.size)


@pytest.mark.parametrize("seed", range(3))
def test_ldl_against_dense_algebra(seed):
    matrix, i, j = system(seed=seed)
    pattern = Direct(i, j, minimum_degree(i, j, len(matrix)))
    factor, inverse = pattern.factor(stored(pattern, matrix, i, j)), np.linalg.inv(matrix)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)
    np.testing.assert_allclose(factor.solve(np.eye(len(matrix))), inverse, atol=1e-12)
    np.testing.assert_allclose(factor.inverse[pattern.locate(i, j)], inverse[i, j], atol=1e-12)
    root = np.array([factor.root_times(z) for z in np.eye(len(matrix))])
    np.testing.assert_allclose(root.T @ root, matrix, atol=1e-12)
    with pytest.raises(NotPositive):
        pattern.factor(stored(pattern, matrix - 3 * np.eye(len(matrix)), i, j))


def test_conjugate_gradients_and_probes():
    matrix, i, j = system()
    pattern = Iterative(i, j, len(matrix), None, seed=0)
    factor, inverse = pattern.factor(stored(pattern, matrix, i, j)), np.linalg.inv(matrix)
    np.testing.assert_allclose(factor.solve(np.eye(len(matrix))), inverse, atol=1e-9)
    np.testing.assert_allclose(factor.inverse[pattern.starts[:-1]], inverse.diagonal(), rtol=0.03)


def test_fill_is_foreseen_for_crossed_terms_but_not_for_nested_ones():
    rng, fine = np.random.default_rng(0), np.repeat(np.arange(5000), 6)
    assert not is_affordable(fine, 5000 + rng.integers(0, 3000, len(fine)), 8000, 1e8)
    assert is_affordable(fine, 5000 + fine % 3000, 8000, 1e8)


@pytest.mark.parametrize("seed", range(10))
def test_bounded_step_solves_its_quadratic(seed):
    rng = np.random.default_rng(seed)
    root, g, low, high = rng.normal(size=(7, 5)), 3 * rng.normal(size=5), -rng.random(5).round(0), rng.random(5)
    expected = optimize.lsq_linear(root, np.linalg.pinv(root.T) @ g, (low, high), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(bounded_step(root.T @ root, g, low, high), expected, atol=1e-9)
