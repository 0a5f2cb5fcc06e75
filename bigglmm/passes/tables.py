"""The sums that a pass keeps, and how they become a score and a Gram matrix.

Two slots meet in a table over their keys' codes, which sums the product of their numbers. A sum over fewer
keys is a margin of such a table, so each product is added only to tables that no other one covers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.passes import transfer
from bigglmm.kernels.smooth_passes import Blocks
from bigglmm.linalg.indexing import compress_rows
from bigglmm.passes.blocks import Planner, Product
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.passes.layout import Layout, Place
from bigglmm.passes.sums import Recipe, TableEntries, TableSums, score_kind, weight_kind

Keys = tuple[int, ...]

_DENSE_CELLS = 2**22
_CHEAP_CELLS = 2**12  # a table that stays in cache
_MARGIN_CELLS = 2**16  # the largest table that also serves through its margins
_BLOCK_PRODUCTS = 21  # of two numbers without a key, as six covariates have, from which BLAS is quicker
_LONG = 2**17  # numbers in the tables of one key, from which a chunk returns only its part


@dataclass(eq=False)
class _ProductTable:
    keys: Keys
    shape: tuple[int, ...]
    observed: Ints | None
    products: list[Product]
    start: int = 0

    @property
    def compressed(self) -> bool:
        return self.observed is not None and math.prod(self.shape) > _DENSE_CELLS

    @property
    def cells(self) -> int:
        return len(self.observed) if self.observed is not None and self.compressed else math.prod(self.shape)

    @cached_property
    def places(self) -> dict[Product, int]:
        return {product: j for j, product in enumerate(self.products)}

    @cached_property
    def _read(self) -> tuple[Ints, dict[int, Ints]]:
        numbers = np.arange(self.cells) if self.observed is None else self.observed
        codes = np.divmod(numbers, self.shape[1]) if len(self.keys) == 2 else (numbers,)
        cells = np.arange(self.cells) if self.compressed else numbers
        return self.start + cells * len(self.products), dict(zip(self.keys, codes, strict=False))

    def at(self, product: Product, kind: type) -> Ints:
        """Where a product's sums are."""
        return np.add(self._read[0], self.places[product], dtype=kind, casting="unsafe")

    def columns(self, place: Place) -> Ints:
        """The position in x that a slot has in each cell."""
        if place.key < 0:
            return place.columns.repeat(len(self._read[0]))
        return place.columns if len(self.keys) == 1 else place.columns.take(self._read[1][place.key])


class ProductTables:
    """pairs(a, b): the sorted numbers a * size + b of the codes of two keys that occur together."""

    def __init__(self, layout: Layout, pairs: Callable[[int, int], Ints] | None) -> None:
        """Without `pairs`, only the score is kept."""
        self.layout = layout
        needs = list(_needs(layout, second=pairs is not None))
        tables, home = _choose(layout, needs, pairs)
        (banded, blocks), length = _banded(layout, tables, home) if layout.bases else ([], None), 0
        tables = banded + [table for table in tables if table.products]
        for table in tables:
            table.start, length = length, length + table.cells * len(table.products)
        self.recipe = _recipe(tables, length, {place.key for place in layout.places} - {j.key for j in layout.joined})
        if layout.smooths is not None and blocks is not None:
            self.recipe = self.recipe._replace(banded=len(banded), smooths=(layout.smooths, blocks))
        m, p = layout.n_sparse, layout.n_dense
        kind: type[np.integer] = np.int32 if layout.size * p + 4 * length < 2**30 else np.int64
        none: Ints = np.zeros(0, kind)
        firsts, outer, inner = ([[none] * n] for n in (2, 2, 3))
        self._sparse = np.zeros(len(tables), bool), np.multiply(self.recipe.products, [0, 1, 1], dtype=np.int64)
        least = [place.columns.min(initial=0) for place in layout.places]
        sparse = {s for s, place in enumerate(layout.places) if layout.is_sparse(place)}
        for s, t, keys, product in needs:
            table = home[keys, product]
            at, i = table.at(product, kind), table.columns(layout.places[s])
            if t < 0:
                firsts.append(_where(i >= 0, at, i) if least[s] < 0 else [at, i])
                continue
            j = table.columns(layout.places[t])
            low, high = (i, j) if s == t else (np.minimum(i, j), np.maximum(i, j))
            if min(least[s], least[t]) < 0:
                at, low, high = _where(low >= 0, at, low, high)
            if s in sparse and t in sparse:
                inner.append(_where(high < m, at, low, high))
                row = tables.index(table)
                self._sparse[0][row], self._sparse[1][self.recipe.tables[row, 5] + table.places[product], 0] = True, 1
                at, low, high = _where(high >= m, at, low, high)
            outer.append([at, low.astype(kind, copy=False) * p + (high - m)])
        self._score, self._outer, (at, i, j) = (_joined(parts, kind) for parts in (firsts, outer, inner))
        own, off = np.arange(m, dtype=kind), i != j
        self.sparsity = Sparsity(*compress_rows(np.append(i[off], own), np.append(j[off], own), m))
        self._inner = [at, self.sparsity.locate(i, j).astype(kind)]

    def score(self, sums: TableSums) -> Floats:
        return transfer(self._score, sums.whole, self.layout.size)

    def gram(self, sums: TableSums) -> Gram:
        m, p = self.layout.n_sparse, self.layout.n_dense
        inner = transfer(self._inner, sums.whole, len(self.sparsity.columns))
        outer = transfer(self._outer, sums.whole, (m + p) * p).reshape(m + p, p)
        corner = outer[m:] + outer[m:].T
        corner.flat[:: p + 1] /= 2
        return Gram(self.sparsity, inner, outer[:m], corner)

    def entries(self, matrix: Gram) -> TableEntries:
        """The entries with which `Recipe.leverage` gives m' S m for each row m, from S on the Gram's pattern."""
        inner = 2 * matrix.ZtWZ
        inner[self.sparsity.starts[:-1]] /= 2
        entries = transfer(self._inner[::-1], inner, self.recipe.length)
        if not matrix.XtWX.any():
            return TableEntries(entries, *self._sparse)
        outer = 2 * np.concatenate([matrix.ZtWX, matrix.XtWX - np.diag(matrix.XtWX.diagonal() / 2)])
        entries += transfer(self._outer[::-1], outer.ravel(), self.recipe.length)
        return TableEntries(entries, self._sparse[0] | True, self.recipe.products)


def _where(keep: Bools, *arrays: Ints) -> list[Ints]:
    return list(arrays) if keep.all() else [array[keep] for array in arrays]


def _joined(parts: list[list[Ints]], kind: type) -> list[Ints]:
    return [np.concatenate(own, dtype=kind) for own in zip(*parts, strict=True)]


def _needs(layout: Layout, second: bool) -> Iterator[tuple[int, int, Keys, Product]]:
    """Of two keys the larger comes first, as the rows may be in its order."""
    numbers, rank = layout.numbered(), {place.key: (-len(place.columns), place.key) for place in layout.places}
    for s, one in enumerate(layout.places):
        yield s, -1, (one.key,) if one.key >= 0 else (), (score_kind(one.predictor), numbers[s], -1)
        for t, other in enumerate(layout.places[s:] if second else (), s):
            (low, high), kind = sorted((numbers[s], numbers[t])), weight_kind(one.predictor, other.predictor)
            yield s, t, tuple(sorted({one.key, other.key} - {-1}, key=rank.__getitem__)), (kind, high, low)


def _choose(
    layout: Layout, needs: Sequence[tuple[int, int, Keys, Product]], pairs: Callable[[int, int], Ints] | None
) -> tuple[list[_ProductTable], dict[tuple[Keys, Product], _ProductTable]]:
    sizes = {place.key: len(place.columns) for place in layout.places}
    inner = {place.key for place in layout.places if layout.is_sparse(place)}
    curved = {basis.key for basis in layout.bases}
    wanted: dict[Product, dict[Keys, None]] = {}
    tables: dict[Keys, _ProductTable] = {}
    for _, _, keys, product in needs:
        wanted.setdefault(product, {})[keys] = None
        if keys not in tables:
            shape = tuple(sizes[key] for key in keys)
            sparse = len(keys) == 2 and (set(keys) <= inner or shape[0] * shape[1] > _DENSE_CELLS)
            # The smooths' part of the system is dense, so there a small table's empty cells cost nothing.
            sparse &= not (curved.intersection(keys) and math.prod(shape) <= _MARGIN_CELLS)
            tables[keys] = _ProductTable(keys, shape, pairs(*keys) if pairs and sparse else None, [])
    home: dict[tuple[Keys, Product], _ProductTable] = {}
    cheap = [table for table in tables.values() if len(table.keys) == 2 and table.cells <= _CHEAP_CELLS]
    for product, sets in wanted.items():
        used: list[_ProductTable] = []
        for keys in sorted(sets, key=len, reverse=True):
            covering = [t for t in used if set(keys) <= set(t.keys) and t.cells <= _MARGIN_CELLS]
            if not covering:
                left = {k[0] for k in sets if len(k) == 1 and not any(k[0] in t.keys for t in used)}
                shared = (t for t in cheap if len(keys) == 1 and keys[0] in t.keys and set(t.keys) <= left)
                covering = [next(shared, tables[keys])]
                covering[0].products.append(product)
                used += covering
            home[keys, product] = min(covering, key=lambda table: table.cells)
    return [table for table in tables.values() if table.products], home


def _banded(
    layout: Layout, tables: list[_ProductTable], home: dict[tuple[Keys, Product], _ProductTable]
) -> tuple[list[_ProductTable], Blocks]:
    """Moves the products of the smooths' B-splines to tables of their own, in blocks."""
    planner, moved = Planner(len(layout.shifted)), dict[tuple[_ProductTable, Product], _ProductTable]()
    found = []
    for table in tables:
        for products in planner.tables(table.products, roomy=table.cells <= _CHEAP_CELLS):
            found.append(replace(table, products=products))
            moved |= {(table, product): found[-1] for product in products}
        table.products = [product for product in table.products if (table, product) not in moved]
    home |= {need: moved.get((table, need[1]), table) for need, table in home.items()}
    order = sorted(range(len(found)), key=lambda t: len(found[t].products) % 16 > 0)  # those of whole cache lines first
    return [found[t] for t in order], planner.blocks(order)


def _recipe(tables: list[_ProductTable], length: int, stored: Container[int]) -> Recipe:
    rows: list[tuple[int, ...]] = []
    products: list[Product] = []
    starts, minors = [np.zeros(0, np.int64)], [np.zeros(0, np.int32)]
    block: list[Product] = []
    for table in tables:
        place, own = -1, table.products
        if not table.keys and sum(b >= 0 and kind == 1 for kind, _, b in own) >= _BLOCK_PRODUCTS:
            theirs = [(kind, a, b) for kind, a, b in own if (b >= 0 and kind == 1) or (a >= 0 and not kind)]
            own = list(filterfalse(set(theirs).__contains__, own))
            table.products = own + theirs
            block = [(table.start + j, a, b) for j, (_, a, b) in enumerate(theirs, len(own))]
        if table.observed is not None and table.compressed:
            place = sum(map(len, starts))
            major, minor = np.divmod(table.observed, table.shape[1])
            starts.append(np.searchsorted(major, np.arange(table.shape[0] + 1)) + sum(map(len, minors)))
            minors.append(minor.astype(np.int32))
        first, second = (*table.keys, -1, -1)[:2]
        width = table.shape[1] if second >= 0 else 1
        rows.append((first, second, width, place, table.start, len(products), len(own), 0))
        products += own
    shaped = np.array(rows, np.int64).reshape(-1, 8), np.array(products, np.int64).reshape(-1, 3)
    keyed = [table for table in tables if table.keys and table.cells * len(table.products) >= _LONG]
    key = max(keyed, key=lambda table: table.shape[0]).keys[0] if keyed else -1
    joined = np.concatenate(starts), np.concatenate(minors)
    n_kinds = max([2, *(kind + 1 for table in tables for kind, _, _ in table.products)])
    blas = np.array(block, np.int64).reshape(-1, 3).T
    return Recipe(*shaped, *joined, length, blas, key if key in stored else -1, n_kinds)
