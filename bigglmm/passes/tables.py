"""The tables that a pass keeps, and how their sums become a score and a Gram matrix.

Two places meet in a table over their keys' codes, which sums the product of their numbers. A sum over fewer keys is a
margin of such a table, so each product is added only to tables that no other one covers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels import passes as kernels
from bigglmm.kernels.smooth_passes import Blocks
from bigglmm.linalg.indexing import compress_rows
from bigglmm.passes.blocks import QUAD, BlockPlanner
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.passes.layout import Layout, Place
from bigglmm.passes.sums import BlasProducts, Product, Recipe, TableEntries, TableSums, score_kind, weight_kind

Keys = tuple[int, ...]
ObservedPairs = Callable[[int, int], Ints]
"""From two keys a and b to the sorted numbers code_a * size_b + code_b of their codes that occur together."""

_DENSE_CELLS = 2**22  # beyond which a table has only the cells that occur
_CHEAP_CELLS = 2**12  # a table that stays in cache
_MARGIN_CELLS = 2**16  # the largest table that also serves through its margins
_BLOCK_PRODUCTS = 21  # of two numbers without a key, as six covariates have, from which BLAS is quicker
_LONG = 2**17  # numbers in the tables of one key, from which a chunk returns only its part
_MAX_INT32 = 2**30  # positions, up to which the links are 32-bit


@dataclass(eq=False)
class _ProductTable:
    """A table over no, one or two keys, with the products that each of its cells sums.

    observed: the cells that rows have, if only those are read. start: where the table begins in the sums.
    """

    keys: Keys
    shape: tuple[int, ...]
    observed: Ints | None
    products: list[Product]
    start: int = 0

    @property
    def is_compressed(self) -> bool:
        return self.observed is not None and math.prod(self.shape) > _DENSE_CELLS

    @property
    def n_cells(self) -> int:
        return len(self.observed) if self.observed is not None and self.is_compressed else math.prod(self.shape)

    @property
    def length(self) -> int:
        return self.n_cells * len(self.products)

    @cached_property
    def position_in_cell(self) -> dict[Product, int]:
        return {product: j for j, product in enumerate(self.products)}

    @cached_property
    def _cell_starts(self) -> Ints:
        """Where each cell that is read begins in the sums."""
        cells = np.arange(self.n_cells) if self.observed is None or self.is_compressed else self.observed
        return self.start + cells * len(self.products)

    @cached_property
    def _codes(self) -> dict[int, Ints]:
        """The codes of both keys in each cell that is read."""
        cells = np.arange(self.n_cells) if self.observed is None else self.observed
        return dict(zip(self.keys, np.divmod(cells, self.shape[1]), strict=True))

    def sums_of(self, product: Product, dtype: type) -> Ints:
        """Return where a product's sum is in each cell that is read."""
        return np.add(self._cell_starts, self.position_in_cell[product], dtype=dtype, casting="unsafe")

    def columns(self, place: Place) -> Ints:
        """Return the position in `coef` that a place has in each cell that is read."""
        if place.key < 0:
            return place.columns.repeat(len(self._cell_starts))
        return place.columns if len(self.keys) == 1 else place.columns.take(self._codes[place.key])


class _Need(NamedTuple):
    """A sum that the score or the Gram matrix needs: that of `product`, by the codes of `keys`.

    `place` and `other` number the layout's places. The sum is for the score of `place` if `other` is -1, and otherwise
    for the Gram matrix between the two.
    """

    place: int
    other: int
    keys: Keys
    product: Product


Homes = dict[tuple[Keys, Product], _ProductTable]
"""The table from which each needed sum is read."""


class _Additions(NamedTuple):
    """Each of the tables' sums at a source is added to an array's entry at its target."""

    sources: Ints
    targets: Ints

    def forward(self, sums: Floats, size: int) -> Floats:
        """Return an array of this size, in which each target has the total of its sources among `sums`."""
        return kernels.transfer((self.sources, self.targets), sums, size)

    def backward(self, entries: Floats, size: int) -> Floats:
        """Return the adjoint of `forward`, which gives each sum the entries that it is added to."""
        return kernels.transfer((self.targets, self.sources), entries, size)


class ProductTables:
    """The recipe of a layout's tables, and the links from their sums to the score and the Gram matrix.

    Without `pairs`, only the score is kept.
    """

    def __init__(self, layout: Layout, pairs: ObservedPairs | None) -> None:
        self.layout = layout
        needs = list(_needs(layout, with_gram=pairs is not None))
        tables, homes = _choose_tables(layout, needs, pairs)
        banded, blocks = _move_splines(layout, tables, homes) if layout.bases else ([], None)
        tables = banded + [table for table in tables if table.products]
        self.recipe = _recipe(layout, tables)
        if layout.smooths is not None and blocks is not None:
            self.recipe = self.recipe._replace(n_banded=len(banded), smooths=(layout.smooths, blocks))

        # As in `TableEntries`, for a matrix that is 0 outside ZtWZ.
        self._tables_of_ZtWZ = np.zeros(len(tables), bool)
        self._products_of_ZtWZ = self.recipe.products.copy()
        self._products_of_ZtWZ[:, kernels.PRODUCT_KIND] = kernels.SCORE
        self._link(needs, tables, homes)

    def _mark_in_ZtWZ(self, row: int, position_in_cell: int) -> None:
        """Record that one product of the table in this row of the recipe is added to ZtWZ."""
        self._tables_of_ZtWZ[row] = True
        product = self.recipe.tables[row, kernels.TABLE_FIRST_PRODUCT] + position_in_cell
        self._products_of_ZtWZ[product, kernels.PRODUCT_KIND] = kernels.WEIGHT

    def _link(self, needs: list[_Need], tables: list[_ProductTable], homes: Homes) -> None:
        """Work out to which entry of the score or of the Gram matrix each of the tables' sums is added.

        It sets `_to_score`, `_to_sparse` for ZtWZ with its pattern `sparsity`, and `_to_dense` for ZtWX above the upper
        triangle of XtWX, which are flattened as one (size, n_dense) matrix.
        """
        places, n_sparse, n_dense = self.layout.places, self.layout.n_sparse, self.layout.n_dense
        is_small = self.layout.size * n_dense + 4 * self.recipe.length < _MAX_INT32
        dtype: type[np.integer] = np.int32 if is_small else np.int64
        has_gaps = [place.columns.min(initial=0) < 0 for place in places]
        is_sparse = [self.layout.is_sparse(place) for place in places]
        empty: Ints = np.zeros(0, dtype)
        # Each item is the positions in the sums and then their targets, which in ZtWZ are a row and a column.
        to_score = [[empty, empty]]
        to_dense = [[empty, empty]]
        to_sparse = [[empty, empty, empty]]
        for place, other, keys, product in needs:
            table = homes[keys, product]
            in_sums = table.sums_of(product, dtype)
            i = table.columns(places[place])
            if other < 0:
                to_score.append(_where(i >= 0, in_sums, i) if has_gaps[place] else [in_sums, i])
                continue
            j = table.columns(places[other])
            low, high = (i, j) if place == other else (np.minimum(i, j), np.maximum(i, j))
            if has_gaps[place] or has_gaps[other]:
                in_sums, low, high = _where(low >= 0, in_sums, low, high)
            # Pairs of two sparse positions go to ZtWZ, and whatever is left goes to the dense columns.
            if is_sparse[place] and is_sparse[other]:
                to_sparse.append(_where(high < n_sparse, in_sums, low, high))
                self._mark_in_ZtWZ(tables.index(table), table.position_in_cell[product])
                in_sums, low, high = _where(high >= n_sparse, in_sums, low, high)
            to_dense.append([in_sums, low.astype(dtype, copy=False) * n_dense + (high - n_sparse)])

        self._to_score = _Additions(*_concatenated(to_score, dtype))
        self._to_dense = _Additions(*_concatenated(to_dense, dtype))
        in_sums, i, j = _concatenated(to_sparse, dtype)
        # The pattern has the whole diagonal, even where no row adds to it.
        diagonal = np.arange(n_sparse, dtype=dtype)
        is_off = i != j
        self.sparsity = Sparsity(
            *compress_rows(np.append(i[is_off], diagonal), np.append(j[is_off], diagonal), n_sparse)
        )
        self._to_sparse = _Additions(in_sums, self.sparsity.locate(i, j).astype(dtype))

    def score(self, sums: TableSums) -> Floats:
        return self._to_score.forward(sums.whole, self.layout.size)

    def gram(self, sums: TableSums) -> Gram:
        size, n_sparse, n_dense = self.layout.size, self.layout.n_sparse, self.layout.n_dense
        ZtWZ = self._to_sparse.forward(sums.whole, len(self.sparsity.columns))
        upper = self._to_dense.forward(sums.whole, size * n_dense).reshape(size, n_dense)
        XtWX = upper[n_sparse:] + upper[n_sparse:].T
        XtWX.flat[:: n_dense + 1] /= 2
        return Gram(self.sparsity, ZtWZ, upper[:n_sparse], XtWX)

    def entries(self, matrix: Gram) -> TableEntries:
        """Return a symmetric matrix on the Gram's pattern in the form that `Recipe.leverage` takes.

        An entry off the diagonal is doubled, as it comes twice in a quadratic form and is stored once.
        """
        sparse = 2 * matrix.ZtWZ
        sparse[self.sparsity.starts[:-1]] /= 2
        values = self._to_sparse.backward(sparse, self.recipe.length)
        if not matrix.XtWX.any():
            return TableEntries(values, self._tables_of_ZtWZ, self._products_of_ZtWZ)
        dense = 2 * np.concatenate([matrix.ZtWX, matrix.XtWX - np.diag(matrix.XtWX.diagonal() / 2)])
        values += self._to_dense.backward(dense.ravel(), self.recipe.length)
        return TableEntries(values, np.ones(len(self.recipe.tables), bool), self.recipe.products)


def _where(keep: Bools, *arrays: Ints) -> list[Ints]:
    """Return the flagged entries of some arrays, without a copy if that is all of them."""
    return list(arrays) if keep.all() else [array[keep] for array in arrays]


def _concatenated(parts: list[list[Ints]], dtype: type) -> list[Ints]:
    """Return the concatenation of the parts' first arrays, of their second arrays, and so on."""
    return [np.concatenate(arrays, dtype=dtype) for arrays in zip(*parts, strict=True)]


def _needs(layout: Layout, *, with_gram: bool) -> Iterator[_Need]:
    """Yield the sums that the score needs, and those that the Gram matrix does if it is wanted."""
    numbers = layout.numbered()
    sizes = layout.key_sizes

    def keys_of(*places: Place) -> Keys:
        """Return the places' distinct keys. The larger comes first, as the rows may be in its order."""
        return tuple(sorted({place.key for place in places} - {-1}, key=lambda key: (-sizes[key], key)))

    for s, place in enumerate(layout.places):
        yield _Need(s, -1, keys_of(place), Product(score_kind(place.predictor), numbers[s], -1))
        if with_gram:
            for t, other in enumerate(layout.places[s:], s):
                kind = weight_kind(place.predictor, other.predictor)
                product = Product(kind, max(numbers[s], numbers[t]), min(numbers[s], numbers[t]))
                yield _Need(s, t, keys_of(place, other), product)


def _empty_tables(layout: Layout, needs: Sequence[_Need], pairs: ObservedPairs | None) -> dict[Keys, _ProductTable]:
    """Return a table without products for each set of keys that a sum is needed over."""
    sizes = layout.key_sizes
    sparse_keys = {place.key for place in layout.places if layout.is_sparse(place)}
    smooth_keys = {basis.key for basis in layout.bases}
    tables = {}
    for keys in dict.fromkeys(need.keys for need in needs):
        shape = tuple(sizes[key] for key in keys)
        only_observed = len(keys) == 2 and (set(keys) <= sparse_keys or math.prod(shape) > _DENSE_CELLS)
        # The smooths' part of the system is dense, so there a small table's empty cells cost nothing.
        if smooth_keys.intersection(keys) and math.prod(shape) <= _MARGIN_CELLS:
            only_observed = False
        tables[keys] = _ProductTable(keys, shape, pairs(*keys) if pairs and only_observed else None, [])
    return tables


def _choose_tables(
    layout: Layout, needs: Sequence[_Need], pairs: ObservedPairs | None
) -> tuple[list[_ProductTable], Homes]:
    """Put each product in as few tables as give all the sums of it that are needed.

    Return the tables that have any product, and the table from which each needed sum is read.
    """
    tables = _empty_tables(layout, needs, pairs)
    cheap = [table for table in tables.values() if len(table.keys) == 2 and table.n_cells <= _CHEAP_CELLS]
    wanted: dict[Product, dict[Keys, None]] = {}
    for need in needs:
        wanted.setdefault(need.product, {})[need.keys] = None

    homes: Homes = {}
    for product, key_sets in wanted.items():
        used: list[_ProductTable] = []
        # Sums over more keys go first, so that those over fewer can be margins of their tables.
        for keys in sorted(key_sets, key=len, reverse=True):
            covering = [table for table in used if set(keys) <= set(table.keys) and table.n_cells <= _MARGIN_CELLS]
            if covering:
                homes[keys, product] = min(covering, key=lambda table: table.n_cells)
                continue
            home = tables[keys]
            if len(keys) == 1:  # one cheap table of two keys serves for the sums over each of them
                unserved = {key for other in key_sets if len(other) == 1 for key in other}
                unserved -= {key for table in used for key in table.keys}
                home = next((table for table in cheap if keys[0] in table.keys and set(table.keys) <= unserved), home)
            home.products.append(product)
            used.append(home)
            homes[keys, product] = home
    return [table for table in tables.values() if table.products], homes


def _move_splines(layout: Layout, tables: list[_ProductTable], homes: Homes) -> tuple[list[_ProductTable], Blocks]:
    """Move the products of the smooths' B-splines to new tables, and return those with their blocks."""
    planner = BlockPlanner(first_spline=len(layout.shifted))
    banded = []
    moved: dict[tuple[_ProductTable, Product], _ProductTable] = {}
    for table in tables:
        for products in planner.tables(table.products, is_small=table.n_cells <= _CHEAP_CELLS):
            banded.append(replace(table, products=products))
            moved |= {(table, product): banded[-1] for product in products}
        table.products = [product for product in table.products if (table, product) not in moved]
    for (keys, product), table in homes.items():
        homes[keys, product] = moved.get((table, product), table)
    # The tables whose cells are whole cache lines come first, so that they stay aligned.
    order = sorted(range(len(banded)), key=lambda t: len(banded[t].products) % QUAD**2 > 0)
    return [banded[t] for t in order], planner.blocks(order)


def _suits_blas(product: Product) -> bool:
    """Tell whether a product is the first weight times two numbers, or the first score times one."""
    if product.kind == kernels.WEIGHT:
        return product.right >= 0
    return product.kind == kernels.SCORE and product.left >= 0


def _leave_to_blas(table: _ProductTable) -> list[Product]:
    """Move the products that BLAS is to make to the end of a table's list, and return them."""
    if table.keys:
        return []
    products = [product for product in table.products if _suits_blas(product)]
    if sum(product.kind == kernels.WEIGHT for product in products) < _BLOCK_PRODUCTS:
        return []
    table.products = [product for product in table.products if not _suits_blas(product)] + products
    return products


def _long_key(layout: Layout, tables: list[_ProductTable]) -> int:
    """Return the largest major key of the long tables, if the chunks hold its codes, and otherwise -1."""
    long = [table for table in tables if table.keys and table.length >= _LONG]
    if not long:
        return -1
    key = max(long, key=lambda table: table.shape[0]).keys[0]
    return -1 if any(joined.key == key for joined in layout.joined) else key


def _recipe(layout: Layout, tables: list[_ProductTable]) -> Recipe:
    """Lay the tables out one after the other, and describe them for the compiled loops."""
    records = np.zeros((len(tables), kernels.TABLE_COLUMNS), np.int64)
    products: list[Product] = []
    blas: list[tuple[int, int, int]] = []
    starts = [np.zeros(0, np.int64)]
    minors = [np.zeros(0, np.int32)]
    length = 0
    for record, table in zip(records, tables, strict=True):
        table.start = length
        length += table.length
        by_blas = _leave_to_blas(table)
        n_looped = len(table.products) - len(by_blas)
        blas += [
            (in_sums, product.left, product.right) for in_sums, product in enumerate(by_blas, table.start + n_looped)
        ]

        record[kernels.TABLE_MAJOR] = table.keys[0] if table.keys else -1
        record[kernels.TABLE_MINOR] = table.keys[1] if len(table.keys) == 2 else -1
        record[kernels.TABLE_N_MINORS] = table.shape[1] if len(table.keys) == 2 else 1
        record[kernels.TABLE_INDEX] = sum(map(len, starts)) if table.is_compressed else -1
        record[kernels.TABLE_START] = table.start
        record[kernels.TABLE_FIRST_PRODUCT] = len(products)
        record[kernels.TABLE_N_PRODUCTS] = n_looped
        products += table.products[:n_looped]
        if table.observed is not None and table.is_compressed:
            # A compressed table lists its pairs: where each major code's run starts, and the minor codes in the runs.
            major, minor = np.divmod(table.observed, table.shape[1])
            starts.append(np.searchsorted(major, np.arange(table.shape[0] + 1)) + sum(map(len, minors)))
            minors.append(minor.astype(np.int32))
    return Recipe(
        tables=records,
        products=np.array(products, np.int64).reshape(-1, len(Product._fields)),
        starts=np.concatenate(starts),
        minors=np.concatenate(minors),
        length=length,
        blas=BlasProducts(*np.array(blas, np.int64).reshape(-1, len(BlasProducts._fields)).T),
        long_key=_long_key(layout, tables),
        n_kinds=max([kernels.FURTHER, *(product.kind + 1 for table in tables for product in table.products)]),
    )
