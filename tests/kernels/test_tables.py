"""The loops that number, select and sum rows, each against NumPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bigglmm.kernels import columns, graphs, hashing, search, sums


def in_order_of_appearance(rows):
    numbers = {}
    return [numbers.setdefault(row, len(numbers)) for row in rows]


@pytest.mark.parametrize("order", ["shuffled", "sorted", "panel"])
def test_equal_rows_get_one_cell(order):
    words = np.random.default_rng(0).integers(-4, 4, (3, 3000))
    if order == "sorted":
        words = words[:, np.lexsort(words)]
    if order == "panel":
        words = np.tile(np.unique(words, axis=1), 4)
    words = np.ascontiguousarray(words)
    cells, ids = np.zeros((512, 3), np.int64), np.empty(words.shape[1], np.int32)
    reached, n_cells = hashing.assign_cells(words, 0, cells, 0, np.zeros(2048, np.uint32), ids)
    assert ids.tolist() == in_order_of_appearance(map(tuple, words.T))
    assert (reached, n_cells) == (len(ids), ids.max() + 1)
    np.testing.assert_array_equal(cells[ids], words.T)


def test_the_numbering_of_cells_stops_where_they_are_full():
    words, cells = np.arange(40).reshape(1, -1), np.zeros((16, 1), np.int64)
    assert hashing.assign_cells(words, 0, cells, 0, np.zeros(64, np.uint32), np.empty(40, np.int32)) == (16, 16)


def test_words_become_codes_unless_they_are_too_many():
    words = np.random.default_rng(1).integers(-20, 20, 500) << 40
    codes, distinct = np.empty(500, np.int32), np.empty(40, np.int64)
    assert hashing.factorize_words(words, np.zeros(128, np.int32), 64 - 7, distinct, codes) == 40
    assert codes.tolist() == in_order_of_appearance(words)
    np.testing.assert_array_equal(distinct[codes], words)
    assert hashing.factorize_words(words, np.zeros(128, np.int32), 64 - 7, distinct[:39], codes) == -1


def test_a_column_is_looked_up():
    table, codes, out = np.array([0.5, -2.0, 7.0]), np.array([2, 0, 0, 1], np.uint8), np.empty(4)
    columns.look_up(table, codes, out)
    np.testing.assert_array_equal(out, table[codes])


@pytest.mark.parametrize(("last", "fits"), [(255, True), (256, False), (-1, False), (0.5, False), (np.nan, False)])
def test_only_small_whole_numbers_fit_in_bytes(last, fits):
    assert columns.fits_in_bytes(np.append(np.arange(100.0), last)) == fits


def test_floats_are_selected_by_the_prefixes_of_their_keys():
    x = np.sort(np.random.default_rng(2).normal(size=1000))
    bits = x.view(np.int64)
    keys = np.where(x < 0, ~bits.view(np.uint64), bits.view(np.uint64) + np.uint64(2**63))
    least, most, shift = keys[100], keys[900], np.uint64(50)
    all_prefixes = (keys - least) >> shift
    prefixes, out = np.unique(all_prefixes[[100, 300, 700, 900]]), np.empty((3, 1000), np.int64)
    n = columns.select_by_prefix(bits, least, most, shift, prefixes, np.ones(8, bool), out)
    positions, bins, relative_keys = out[:, :n]
    np.testing.assert_array_equal(positions, 100 + np.flatnonzero(np.isin(all_prefixes[100:901], prefixes)))
    np.testing.assert_array_equal(prefixes[bins], all_prefixes[positions])
    np.testing.assert_array_equal(relative_keys.view(np.uint64), keys[positions] - least)


def test_a_cells_squares_survive_a_large_mean():
    rng = np.random.default_rng(3)
    ids, weight, y = np.arange(60, dtype=np.int32) % 3, rng.random(60) + 0.5, 1e8 + rng.normal(size=60)
    cells, none = np.zeros((3, 5)), np.empty(0)
    sums.add_to_cells(ids, weight * y, weight, none, none, cells)
    np.testing.assert_allclose(cells[:, sums.CELL_TOTAL], np.bincount(ids, weight * y))
    np.testing.assert_allclose(cells[:, sums.CELL_WEIGHT], np.bincount(ids, weight))
    np.testing.assert_allclose(cells[:, sums.CELL_SQUARES], np.bincount(ids, weight * (y - y[ids]) ** 2), rtol=1e-6)
    np.testing.assert_array_equal(cells[:, sums.CELL_COUNT], 20)


def test_sums_by_a_code():
    rng = np.random.default_rng(4)
    ids, values = rng.integers(0, 4, 50, np.int32), rng.normal(size=(5, 50))
    expected, one, bins = np.eye(4)[ids].T @ values.T, np.zeros(4), np.zeros((4, 5))
    sums.add_by(ids, values[0], one)
    sums.add_to_bins(ids, *values, bins)
    np.testing.assert_allclose(one, expected[:, 0])
    np.testing.assert_allclose(bins, expected)


def test_entries_of_a_compressed_matrix_are_found():
    present = np.random.default_rng(5).random((9, 9)) < 0.3
    present[4] = False
    matrix, out = sparse.csr_matrix(present), np.empty(81, np.int64)
    rows, cols = np.indices((9, 9), np.int32).reshape(2, -1)
    search.find_entries(matrix.indptr.astype(np.int64), matrix.indices, rows, cols, out)
    np.testing.assert_array_equal(out, np.where(present.ravel(), np.cumsum(present) - 1, -1))


def test_a_components_root_is_its_lowest_node():
    edges = np.random.default_rng(6).integers(0, 200, (120, 2))
    _, labels = connected_components(sparse.coo_matrix((np.ones(120), tuple(edges.T)), (200, 200)), directed=False)
    _, lowest = np.unique(labels, return_index=True)
    np.testing.assert_array_equal(graphs.component_roots(200, edges), lowest[labels])
