"""The loops that multiply by a design which is never formed, each against dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import BSpline

from bigglmm.kernels import latent, passes, row_forms, smooth_passes, splines

N = 1500  # rows, which is more than one run of each loop


def test_a_pass_adds_its_slots_and_products_and_gathers_their_adjoint():
    rng = np.random.default_rng(0)
    codes, numbers = rng.integers(0, [[3], [4]], (2, N), np.int32), rng.normal(size=(2, N))
    coefficients, eta = rng.normal(size=5), np.zeros(N)
    passes.predictor(codes, numbers, np.array([[-1, -1, 0], [-1, 0, 1], [0, 1, 2]]), coefficients, eta)
    effects = coefficients[2 + codes[0]]
    np.testing.assert_allclose(eta, coefficients[0] + coefficients[1] * numbers[0] + effects * numbers[1])

    # One table has no key, two have one, one has two, and the last is that one compressed, with every pair present.
    pair = 4 * codes[0] + codes[1]
    shapes = [(-1, -1, 1, -1, 2), (0, -1, 1, -1, 5), (1, -1, 1, -1, 2), (0, 1, 4, -1, 3), (0, 1, 4, 0, 4)]
    products = np.array([[1, 0, 1], [0, 0, -1], [2, -1, -1], [1, -1, -1], [1, 1, 1]])
    tables, designs, length = [], [], 0
    for (*keys, n_products), cell in zip(shapes, [0 * pair, *codes, pair, pair], strict=True):
        tables.append([*keys, length, 0, n_products, 0])
        designs.append((np.eye(cell.max() + 1)[cell], n_products))
        length += (cell.max() + 1) * n_products
    index = np.arange(0, 13, 4), np.tile(np.arange(4, dtype=np.int32), 3)
    with_ones = np.vstack([numbers, np.ones(N)])

    def expected(sources):
        values = np.array([sources[kind] * with_ones[a] * with_ones[b] for kind, a, b in products])
        return np.concatenate([(indicators.T @ values[:count].T).ravel() for indicators, count in designs])

    sources, sums, (cells, space) = rng.normal(size=(3, N)), np.zeros(length), passes.workspace()
    passes.accumulate(codes, numbers, *sources[:2], sources[2:], np.array(tables), products, *index, cells, space, sums)
    np.testing.assert_allclose(sums, expected(sources), atol=1e-10)
    entries, h = rng.normal(size=length), np.zeros(N)
    passes.gather(codes, numbers, np.array(tables), products, *index, cells, entries, h)
    assert h @ sources[1] == pytest.approx(entries @ expected(sources * [[0], [1], [0]]))


def test_values_are_transferred_from_sources_to_targets():
    links = np.array([[0, 2, 2], [1, 1, 3]], np.int32)
    np.testing.assert_array_equal(passes.transfer(links, np.array([1.0, 2.0, 4.0]), 4), [0, 5, 0, 4])


def cubics(table, codes, x):
    t = (x - table[codes, splines.PIECE_START]) * table[codes, splines.PIECE_INVERSE_WIDTH]
    return np.einsum("ipj,ip->ji", table[codes, :16].reshape(-1, 4, 4), t[:, None] ** np.arange(4))


def test_the_smooths_pass_works_out_a_curve_and_a_surface():
    rng = np.random.default_rng(1)
    codes, numbers, pieces = rng.integers(0, 3, (1, N), np.int32), rng.random((3, N)), rng.random((9, 18))
    smooths = smooth_passes.Smooths(np.array([[0, 0, -1, 2, 0, 3], [0, 0, 1, -1, 3, 3]]), pieces)
    curve = cubics(pieces, codes[0], numbers[0]) * numbers[2]
    surface = cubics(pieces[3:], codes[0], numbers[0])[:, None] * cubics(pieces[6:], codes[0], numbers[1])
    quads = np.concatenate([curve[None], surface])
    curves, eta = rng.normal(size=(5, 3, 4)), np.zeros(N)
    smooth_passes.predictor(codes, numbers, *smooths, curves.ravel(), smooth_passes.workspace(smooths.quads), eta)
    np.testing.assert_allclose(eta, np.einsum("qji,qij->i", quads, curves[:, codes[0]]), atol=1e-12)

    # A cell has the weight times the curve times the surface's third quad, and one lane times the curve.
    multipliers = np.array([[[-1, 0]] * 4, [[0, -1], [1, 1], [2, 0], [1, -1]]])
    blocks = smooth_passes.Blocks(np.array([[0, 0, 3, 0, -1], [0, 16, 0, 1, 1]]), multipliers)
    tables = np.array([[0, -1, 1, -1, 0, 0, 20, 0]]), np.zeros(0, np.int64), np.zeros(0, np.int32)
    spaces = *passes.workspace(), *map(smooth_passes.workspace, (5, 2)), np.zeros((5, smooth_passes.RUN))
    sources, sums = rng.normal(size=(3, N)), np.zeros(60)
    smooth_passes.accumulate(codes, numbers, *sources[:2], sources[2:], *tables, *smooths, *blocks, *spaces, sums)
    values = sources[1] * np.vstack([(curve[:, None] * quads[3]).reshape(16, N), numbers[1] * curve])
    np.testing.assert_allclose(sums, (np.eye(3)[codes[0]].T @ values.T).ravel(), atol=1e-10)
    entries, h = rng.normal(size=60), np.zeros(N)
    smooth_passes.gather(codes, numbers, *tables, *smooths, *blocks, *spaces, smooth_passes.workspace(5), entries, h)
    assert h @ sources[1] == pytest.approx(entries @ sums)


def test_intervals_and_b_splines():
    rng = np.random.default_rng(2)
    knots = np.sort(rng.random(12))
    x = np.append(rng.uniform(knots[3], knots[8], N), knots[3:8])
    expected = np.searchsorted(knots, x, "right") - 1
    intervals, bins = np.empty(len(x), np.int32), np.ones(len(x), np.int32)
    splines.find_intervals(knots, x, intervals)
    splines.subdivide_bins(knots, x, 12, bins)
    np.testing.assert_array_equal([intervals, bins - 12], [expected, expected])
    basis = np.zeros((8, len(x)))
    splines.de_boor(knots, 3, x, np.empty(4), basis)
    np.testing.assert_allclose(basis.T, BSpline.design_matrix(x, knots, 3).toarray(), atol=1e-13)


def test_the_moments_of_a_surfaces_b_splines():
    rng = np.random.default_rng(3)
    cells, table, (x, z, count) = rng.integers(0, 3, 50, np.int32), rng.random((3, 18)), rng.random((3, 50))
    a, b, sums = np.empty((4, 50)), rng.random((4, 50)), np.zeros((3, 16, 4))
    splines.local_values(table, cells, x, a)
    np.testing.assert_allclose(a, cubics(table, cells, x))
    splines.add_spline_moments(cells, a, b, x, z, count, sums)
    expected = np.einsum("ic,ri,si,mi->crsm", np.eye(3)[cells], a, b, count * np.array([x**0, z, x, x * z]))
    np.testing.assert_allclose(sums, expected.reshape(3, 16, 4))


def sparse_rows(rng):
    """Return slots of 20 rows, one among 4 sparse columns and two among 3 dense ones, and those rows as a matrix."""
    columns = np.array([rng.integers(-1, 4, 20), np.full(20, 4), rng.choice([-1, 5, 6], 20)])
    values = rng.normal(size=(3, 20))
    return columns, values, (np.eye(8, 7)[columns] * values[..., None]).sum(0)


def test_predictions_and_their_variances_under_one_fit_and_several():
    rng = np.random.default_rng(4)
    columns, values, X = sparse_rows(rng)
    coef, roots = rng.normal(size=(7, 2)), rng.normal(size=(7, 7, 2))
    V = np.einsum("acf,bcf->abf", roots, roots)
    expected = np.stack([(X @ coef).T, np.einsum("ia,abf,ib->fi", X, V, X)], 1)
    fits = coef, V[:, 4:].copy(), np.einsum("aaf->af", V).copy()
    one, stacked = np.empty((2, 20)), np.empty((2, 2, 20))
    row_forms.predict_rows(columns, values, *(part[..., 0].copy() for part in fits), one)
    row_forms.predict_rows_stacked(columns, values, *fits, stacked)
    np.testing.assert_allclose(one, expected[0])
    np.testing.assert_allclose(stacked, expected)
    i, j = rng.integers(0, 20, (2, 30))
    np.testing.assert_allclose(row_forms.row_products(X, 2 * X, i, j), 2 * (X @ X.T)[i, j])


def test_the_clusters_gram_matrices_and_their_traces():
    rng = np.random.default_rng(5)
    columns, values, X = sparse_rows(rng)
    weights, targets = rng.random((1, 20)), rng.integers(-1, 2, 20)
    regression, covariance = rng.normal(size=(4, 3)), rng.normal(size=(3, 3))
    X = X[:, 4:] - X[:, :4] @ regression
    expected = np.einsum("it,ia,ib->tab", np.eye(3, 2)[targets] * weights.T, X, X)
    rows = columns, values, np.zeros(3, np.int64), weights, targets, 4, 0, regression
    grams, traces = np.zeros((2, 3, 3)), np.zeros((2, 1, 1))
    row_forms.add_cluster_grams(*rows, np.empty((0, 0)), grams)
    row_forms.add_cluster_grams(*rows, covariance, traces)
    np.testing.assert_allclose(grams, expected)
    np.testing.assert_allclose(traces.ravel(), (expected * covariance).sum((1, 2)))


def test_the_latent_gram_matrix_its_gradient_and_its_adjoint():
    """Three levels have two effects each, which two latents give."""
    rng = np.random.default_rng(6)
    A, S = (root + root.T for root in rng.normal(size=(2, 6, 6)))
    L, upper = rng.normal(size=(2, 2)), sparse.csr_matrix(np.triu(A))
    Lambda, (effect, level) = np.kron(L, np.eye(3)), np.divmod(np.arange(6), 3)
    pattern = upper.indptr, upper.indices, np.column_stack([np.full(6, 2), level, np.full(6, 3), 2 * effect])
    listed = np.empty((5, latent.list_latent_products(*pattern, np.empty((5, 0), np.int32))), np.int32)
    latent.list_latent_products(*pattern, listed)
    source, u, v, left, right = listed
    i, j = upper.nonzero()
    on_source = np.where(u == v, latent.ON_BOTH_DIAGONALS, latent.ON_SOURCE_DIAGONAL)
    off_source = np.where(u == v, latent.ON_TARGET_DIAGONAL, latent.ON_NO_DIAGONAL)
    target = 6 * np.minimum(u, v) + np.maximum(u, v)
    products = source, target, left, right, np.where((i == j)[source], on_source, off_source)

    H, C = np.zeros(36), np.zeros(21)
    latent.add_latent_gram(*products, upper.data, L.ravel(), H)
    latent.add_effects_covariance(*products, L.ravel(), S.ravel(), C)
    gradient = latent.loading_gradient(*products, upper.data, L.ravel(), S.ravel())
    np.testing.assert_allclose(H.reshape(6, 6), np.triu(Lambda.T @ A @ Lambda))
    np.testing.assert_allclose(C, (Lambda @ S @ Lambda.T)[i, j])
    np.testing.assert_allclose(gradient, np.einsum("albl->ab", (2 * A @ Lambda @ S).reshape(2, 3, 2, 3)).ravel())
