import sys
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import linalg, optimize, sparse

from bigglmm.linalg import ldl, ordering, supernodes
from bigglmm.linalg.analysis import TooDense, analyse
from bigglmm.linalg.constrained import Constraints
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.iterative import IterativePattern
from bigglmm.linalg.krylov import inverse_root, logarithms
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination
from bigglmm.optimize.steps import bounded_step
from bigglmm.workloads import planar_graph


def system(n=80, seed=0):
    off = sparse.random(n, n, 0.04, random_state=seed).toarray()
    matrix = off + off.T
    matrix += np.diag(1.5 * matrix.sum(1) + 0.1)
    return matrix, *np.nonzero(np.triu(matrix))


def stored(pattern, matrix, i, j):
    return np.bincount(pattern.locate(i, j), matrix[i, j], pattern.size)


def on_edges(i, j, n, seed=0):
    off = sparse.coo_matrix((np.random.default_rng(seed).normal(size=len(i)), (i, j)), (n, n)).toarray()
    matrix = np.triu(off + off.T, 1)
    matrix += matrix.T + np.diag(np.abs(matrix + matrix.T).sum(1) + 0.1)
    return matrix, *np.nonzero(np.triu(matrix))


def shaped(kind):
    rng = np.random.default_rng(1)
    if kind == "scattered":
        return system()
    if kind == "map":
        return on_edges(*planar_graph(rng, 700)[1].T, 700)
    if kind == "crossed":
        return on_edges(rng.integers(0, 400, 3000), 400 + rng.integers(0, 120, 3000), 520)
    fine = np.arange(600)
    if kind == "nested":
        return on_edges(np.r_[fine, fine, 600 + fine // 10], np.r_[600 + fine // 10, *[660 + fine // 100] * 2], 666)
    return on_edges(fine[:300], 300 + fine[:300], 600)


@pytest.fixture(params=["as set", "by BLAS", "by loops", "by leaves", "dissected"])
def way(request, monkeypatch):
    """Sends small matrices along each path that large ones take."""
    changes = {"by BLAS": (ldl, "_LARGE", 8), "by loops": (ldl, "_LARGE", 10**12)}
    changes |= {"by leaves": (supernodes, "_MANY_LEAVES", 1), "dissected": (ordering, "_DISSECTED", 1)}
    if request.param in changes:
        monkeypatch.setattr(*changes[request.param])


@pytest.mark.parametrize("kind", ["scattered", "map", "crossed", "nested", "pairs"])
def test_ldl_agrees_with_dense_algebra(kind, way):
    matrix, i, j = shaped(kind)
    pattern, n = SupernodalPattern(best_elimination(i, j, len(matrix))), len(matrix)
    factor, inverse = pattern.factor(stored(pattern, matrix, i, j)), np.linalg.inv(matrix)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)
    for columns in (1, 3, n):
        np.testing.assert_allclose(factor.solve(np.eye(n)[:, :columns]), inverse[:, :columns], atol=1e-12)
    at = pattern.locate(*np.indices((n, n)).reshape(2, -1))
    assert (pattern.locate(i, j) >= 0).all()
    np.testing.assert_allclose(factor.inverse[at[at >= 0]], inverse.ravel()[at >= 0], atol=1e-12)
    with pytest.raises(NotPositive):
        pattern.factor(stored(pattern, matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(n), i, j))


def test_a_root_has_the_matrix_as_its_covariance(way):
    matrix, i, j = system()
    pattern = SupernodalPattern(best_elimination(i, j, len(matrix)))
    factor = pattern.factor(stored(pattern, matrix, i, j))
    root = np.array([factor.root_times(z) for z in np.eye(len(matrix))])
    np.testing.assert_allclose(root.T @ root, matrix, atol=1e-12)


def test_columns_that_others_span_are_dropped(way):
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(200)[np.arange(2000) % 200], np.eye(60)[rng.integers(0, 60, 2000)]])
    i, j = np.nonzero(np.triu(matrix := X.T @ X))
    pattern = SupernodalPattern(best_elimination(i, j, 260))
    factor, right = pattern.factor(stored(pattern, matrix, i, j), drop=1e-11), matrix @ rng.normal(size=(260, 2))
    assert np.isinf(factor.pivots).sum() == 1
    np.testing.assert_allclose(matrix @ factor.solve(right), right, atol=1e-9)


def walks(series, steps=6):
    """Second-order walks that share an effect for each step, as a matrix, its pattern and its constraints."""
    differences, t = np.diff(np.eye(steps), 2, axis=0), np.arange(steps) - (steps - 1) / 2
    Z = sparse.hstack([sparse.identity(series * steps), sparse.kron(np.ones((series, 1)), np.eye(steps))])
    walk_precision = sparse.kron(sparse.identity(series), differences.T @ differences)
    matrix = (
        sparse.block_diag([walk_precision, np.eye(steps)])
        + Z.T @ sparse.diags(np.arange(series * steps) % 5 // 4 * 1.0) @ Z
    )
    rows = sparse.kron(sparse.identity(series), [np.ones(steps) / steps**0.5, t / np.linalg.norm(t)])
    pins = (steps * np.arange(series)[:, None] + [0, steps - 1]).ravel()
    held = Constraints(sparse.hstack([rows, np.zeros((2 * series, steps))]).tocsr(), pins, np.full(len(pins), 0.5))
    return matrix.tocsr(), *sparse.triu(matrix).nonzero(), held


def test_constrained_factors_against_dense_algebra(way):
    matrix, i, j, held = walks(30)
    matrix, basis = matrix.toarray(), linalg.null_space(held.rows.toarray())
    pattern, inverse = analyse(len(matrix), i, j, held), basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T)
    factor = pattern.factor(stored(pattern, matrix, i, j))
    np.testing.assert_allclose(factor.solve(np.eye(len(matrix))), inverse, atol=1e-10)
    np.testing.assert_allclose(factor.inverse[pattern.locate(i, j)], inverse[i, j], atol=1e-10)
    expected = np.linalg.slogdet(basis.T @ matrix @ basis)[1] - np.log(held.pin_weights).sum()
    assert factor.logdet == pytest.approx(expected, rel=1e-11)


def test_a_constraint_on_few_unknowns_costs_little():
    few, many = (analyse(matrix.shape[0], i, j, held).work for matrix, i, j, held in map(walks, (100, 1000)))
    assert many < 11 * few


@pytest.mark.parametrize("has_metis", [True, False])
def test_a_map_is_ordered_with_little_fill_on_any_platform(has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    edges = planar_graph(np.random.default_rng(0), 12_000)[1]
    assert best_elimination(*edges.T, 12_000, 1e9).work < 1.5e7  # by degree it is a thousand times that


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scattered", "crossed"])
def test_conjugate_gradients_and_probes_come_near_dense_algebra(kind):
    matrix, i, j = shaped(kind)
    n, means = len(matrix), [slice(0, 400), slice(400, 520)] if kind == "crossed" else []
    pattern = IterativePattern(i, j, n, means=means)
    factor, inverse = pattern.factor(stored(pattern, matrix, i, j)), np.linalg.inv(matrix)
    assert len(pattern.schur.eliminated) == 400 * bool(means)
    for columns in (1, 3, 21):
        np.testing.assert_allclose(factor.solve(np.eye(n)[:, :columns]), inverse[:, :columns], atol=1e-9)
    np.testing.assert_allclose(factor.inverse[pattern.starts[:-1]], inverse.diagonal(), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True])
def test_a_probed_determinant_is_unbiased_and_knows_its_error(constrained):
    matrix, i, j, held = walks(30) if constrained else (*shaped("crossed"), None)
    matrix = matrix.toarray() if constrained else matrix
    exact = (analysed := analyse(len(matrix), i, j, held)).factor(stored(analysed, matrix, i, j)).logdet
    patterns = (IterativePattern(i, j, len(matrix), held, seed, means=[slice(0, 180)]) for seed in range(30))
    found, errors = np.array(
        [analysed.factor(stored(analysed, matrix, i, j)).estimate_logdet() for analysed in patterns]
    ).T
    z = (found - exact) / errors
    assert abs(z.mean()) < 0.6 and 0.6 < z.std() < 1.5


def communities(count=40):
    """Crossed terms whose levels meet almost only within small sets."""
    rng = np.random.default_rng(2)
    a = rng.integers(0, 40 * count, 400 * count)
    b = np.where(
        rng.random(len(a)) < 0.02, rng.integers(0, 5 * count, len(a)), a % count * 5 + rng.integers(0, 5, len(a))
    )
    Z = sparse.hstack([sparse.identity(40 * count, format="csr")[a], sparse.identity(5 * count, format="csr")[b]])
    matrix = (Z.T @ Z + 0.2 * sparse.identity(45 * count)).tocsr()
    return matrix, *sparse.triu(matrix).nonzero(), None


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True])
def test_single_entries_are_drawn_where_probes_blur_them(constrained):
    matrix, i, j, held = walks(400) if constrained else communities()
    n, matrix = matrix.shape[0], matrix.toarray()
    runs = [slice(0, 2400), slice(2400, n)] if constrained else [slice(0, 1600), slice(1600, n)]
    exact = (analysed := analyse(n, i, j, held)).factor(stored(analysed, matrix, i, j)).inverse[analysed.locate(i, j)]
    (variances := np.zeros(n))[i[i == j]] = exact[i == j]

    def drawn(threads):
        (pattern := IterativePattern(i, j, n, held, threads=threads, means=runs)).n_probes = 16
        factor = pattern.factor(stored(pattern, matrix, i, j))
        return (
            factor.inverse[pattern.locate(i, j)],
            factor.entrywise_inverse.values[pattern.locate(i, j)],
            factor.entrywise_inverse.error,
        )

    probed, sharp, stated = drawn(1)
    assert (drawn(2)[1] == sharp).all() and stated < 0.025
    blurred, errors = ((found - exact) / np.sqrt(variances[i] * variances[j]) / 2 for found in (probed, sharp))
    assert np.abs(errors).max() < 0.1 < np.abs(blurred).max() and abs(errors[i == j].mean()) < 0.005
    worst = max(np.sqrt(np.mean(errors[(i == j) & (run.start <= i) & (i < run.stop)] ** 2)) for run in runs)
    assert 0.6 < worst / stated < 1.3


def test_functions_of_a_matrix_against_its_eigenvalues():
    matrix, z = system()[0], np.random.default_rng(0).normal(size=(80, 3)) * [1, 0, 5]
    values, vectors = np.linalg.eigh(matrix)
    np.testing.assert_allclose(inverse_root(matrix.dot, z), vectors / np.sqrt(values) @ vectors.T @ z, atol=1e-4)
    np.testing.assert_allclose(logarithms(matrix.dot, z), np.log(values) @ (vectors.T @ z) ** 2, rtol=1e-7)


@pytest.mark.slow
def test_fill_is_foreseen_for_crossed_terms_but_not_for_nested_ones():
    rng, fine = np.random.default_rng(0), np.repeat(np.arange(5000), 6)
    with pytest.raises(TooDense):
        analyse(8000, fine, 5000 + rng.integers(0, 3000, len(fine)), budget=1e8)
    assert best_elimination(fine, 5000 + fine % 3000, 8000).work == 5000


@pytest.mark.parametrize("seed", range(10))
def test_bounded_step_solves_its_quadratic(seed):
    rng = np.random.default_rng(seed)
    root, g, low, high = rng.normal(size=(7, 5)), 3 * rng.normal(size=5), -rng.random(5).round(0), rng.random(5)
    expected = optimize.lsq_linear(root, np.linalg.pinv(root.T) @ g, (low, high), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(bounded_step(root.T @ root, g, low, high), expected, atol=1e-9)


@pytest.mark.parametrize(("weight", "proper"), [(-0.3, True), (-0.5, False)])
def test_a_matrix_need_be_positive_only_within_its_constraints(weight, proper):
    steps = np.diff(np.eye(5), axis=0)
    matrix, basis = steps.T @ steps + weight * np.eye(5), linalg.null_space(np.ones((1, 5)))
    assert (np.linalg.eigvalsh(basis.T @ matrix @ basis)[0] > 0) == proper
    i, j = np.nonzero(np.triu(matrix))
    pattern = analyse(5, i, j, Constraints(sparse.csr_matrix(np.ones((1, 5))), np.array([0]), np.ones(1)))
    if proper:
        found = pattern.factor(stored(pattern, matrix, i, j)).solve(np.eye(5))
        np.testing.assert_allclose(found, basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T, atol=1e-10)
    else:
        with pytest.raises(NotPositive):
            pattern.factor(stored(pattern, matrix, i, j))


@pytest.mark.slow
@pytest.mark.parametrize(("threads", "constrained"), [(2, False), (2, True), (3, True), (16, False)])
def test_threads_give_the_same_factor_and_inverse(threads, constrained, monkeypatch):
    monkeypatch.setattr(ldl, "_SHARED", 0)
    side = sparse.diags([-1.0, -1.0, 5.0, -1.0, -1.0], [-2, -1, 0, 1, 2], (110, 110))
    matrix = sparse.triu(whole := sparse.kronsum(side, side).tocsr()).tocoo()
    held = Constraints(sparse.csr_matrix(np.ones((1, 110**2))), np.array([0]), np.ones(1)) if constrained else None
    pattern, found = analyse(110**2, matrix.row, matrix.col, held), []
    direct, at = getattr(pattern, "direct", pattern), pattern.locate(matrix.row, matrix.col)
    for count in (1, threads):
        direct.share_among_threads(count, nullcontext)
        (values := np.zeros(pattern.size))[at] = matrix.data
        factor = pattern.factor(values)
        found.append([factor.logdet, *factor.inverse[at], *factor.solve(whole[:, :1].toarray())[:, 0]])
    assert len(direct.schedule.subtrees) == min(threads, 4)
    np.testing.assert_allclose(found[1], found[0], rtol=1e-10, atol=1e-13)
