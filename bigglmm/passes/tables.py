"""The sums that a pass keeps, and how they become a score and a Gram matrix.

Two slots meet in a table over their keys' codes, which sums the product of their numbers. A sum over fewer
keys is a margin of such a table, so each product is added only to tables that no other one covers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.linalg.factor import compress
from bigglmm.passes import kernels
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.passes.layout import Layout

Keys = tuple[int, ...]
Product = tuple[int, int, int]

_DENSE_CELLS = 2**22
_CHEAP_CELLS = 2**12  # a table that stays in cache
_MARGIN_CELLS = 2**16  # the largest table that also serves through its margins
_BLOCK_PRODUCTS = 36  # of two numbers without a key, as eight covariates have, from which BLAS is quicker
_BLOCK_ROWS = 2**11  # so that the weighted copy stays in cache


class Recipe(NamedTuple):
    """The part that workers need. block: (place in the sums, number, number) of the products that BLAS makes."""

    tables: Ints
    products: Ints
    starts: Ints
    minors: Ints
    length: int
    block: Ints

    def add(self, codes: Ints, numbers: Floats, score: Floats, weight: Floats, sums: Floats) -> None:
        kernels.accumulate(codes, numbers, score, weight, *self[:4], sums)
        at, a, b = self.block
        for first in range(0, len(weight), _BLOCK_ROWS) if len(at) else ():
            part = numbers[:, first : first + _BLOCK_ROWS]
            sums[at] += ((part * weight[first : first + _BLOCK_ROWS]) @ part.T)[a, b]

    def leverage(self, codes: Ints, numbers: Floats, entries: Floats) -> Floats:
        h = np.zeros(codes.shape[1])
        kernels.gather(codes, numbers, *self[:4], entries, h)
        if len(at := self.block[0]):
            matrix = np.zeros((len(numbers), len(numbers)))
            matrix[self.block[1], self.block[2]] = entries[at]
            h += np.einsum("ij,ij->j", matrix @ numbers, numbers)
        return h


@dataclass
class _Table:
    keys: Keys
    shape: tuple[int, ...]
    observed: Ints | None
    products: list[Product]
    start: int = 0

    @property
    def compressed(self) -> bool:
        return self.observed is not None and int(np.prod(self.shape)) > _DENSE_CELLS

    @property
    def cells(self) -> int:
        return len(self.observed) if self.observed is not None and self.compressed else int(np.prod(self.shape))

    @cached_property
    def places(self) -> dict[Product, int]:
        return {product: j for j, product in enumerate(self.products)}

    def read(self, product: Product) -> tuple[Ints, dict[int, Ints]]:
        """Where a product's sums are, and each one's code for every key."""
        numbers = np.arange(self.cells) if self.observed is None else self.observed
        codes = np.divmod(numbers, self.shape[1]) if len(self.keys) == 2 else (numbers,)
        cells = np.arange(self.cells) if self.compressed else numbers
        at = self.start + cells * len(self.products) + self.places[product]
        return at, {-1: np.zeros(len(at), np.int8), **dict(zip(self.keys, codes, strict=False))}


class Tables:
    """pairs(a, b): the sorted numbers a * size + b of the codes of two keys that occur together."""

    def __init__(self, layout: Layout, pairs: Callable[[int, int], Ints] | None) -> None:
        """Without `pairs`, only the score is kept."""
        self.layout = layout
        needs = list(_needs(layout, second=pairs is not None))
        tables, home = _choose(layout, needs, pairs)
        length = 0
        for table in tables:
            table.start, length = length, length + table.cells * len(table.products)
        self.recipe = _recipe(tables, length)
        kind = np.int32 if max(length, layout.size * layout.p + length) < 2**30 else np.int64
        firsts, seconds = [np.zeros((2, 0), kind)], [np.zeros((3, 0), kind)]
        for s, t, keys, product in needs:
            at, codes = home[keys, product].read(product)
            ends = [layout.places[k].columns[codes[layout.places[k].key]] for k in ([s] if t < 0 else [s, t])]
            both = np.array([at, np.minimum(ends[0], ends[-1]), np.maximum(ends[0], ends[-1])], kind)
            (firsts if t < 0 else seconds).append(both[: 2 + (t >= 0), both[1] >= 0])
        self._score = np.hstack(firsts)
        self._from, i, j = np.hstack(seconds)
        seconds.clear()
        m, p, own = layout.inner, layout.p, np.arange(layout.inner, dtype=kind)
        inner = j < m
        self.sparsity = Sparsity(*compress(np.append(i[inner], own), np.append(j[inner], own), m))
        self._to = len(self.sparsity.columns) + i * p + (j - m)
        self._to[inner] = self.sparsity.locate(i[inner], j[inner])
        self._off = i != j

    def score(self, sums: Floats) -> Floats:
        return _count(self._score[1], sums[self._score[0]], self.layout.size)

    def gram(self, sums: Floats) -> Gram:
        m, p, n = self.layout.inner, self.layout.p, len(self.sparsity.columns)
        flat = _count(self._to, sums[self._from], n + (m + p) * p)
        upper = flat[n + m * p :].reshape(p, p)
        return Gram(self.sparsity, flat[:n], flat[n : n + m * p].reshape(m, p), upper + np.triu(upper, 1).T)

    def spread(self, matrix: Gram) -> Floats:
        """The entries with which `Recipe.leverage` gives m' S m for each row m, from S on the Gram's pattern."""
        flat = np.concatenate([matrix.inner, matrix.cross.ravel(), matrix.corner.ravel()])
        return _count(self._from, flat[self._to] * (1 + self._off), self.recipe.length)


def _count(at: Ints, values: Floats, length: int) -> Floats:
    return np.bincount(at, values, length).astype(float, copy=False)


def _needs(layout: Layout, second: bool) -> Iterator[tuple[int, int, Keys, Product]]:
    numbers = layout.numbered()
    for s, one in enumerate(layout.places):
        yield s, -1, (one.key,) if one.key >= 0 else (), (0, numbers[s], -1)
        for t, other in enumerate(layout.places[s:] if second else (), s):
            low, high = sorted((numbers[s], numbers[t]))
            yield s, t, tuple(sorted({one.key, other.key} - {-1})), (1, high, low)


def _choose(
    layout: Layout, needs: Sequence[tuple[int, int, Keys, Product]], pairs: Callable[[int, int], Ints] | None
) -> tuple[list[_Table], dict[tuple[Keys, Product], _Table]]:
    sizes = {place.key: len(place.columns) for place in layout.places}
    inner = {p.key for p in layout.places if ((p.columns >= 0) & (p.columns < layout.inner)).any()}
    wanted: dict[Product, dict[Keys, None]] = {}
    tables: dict[Keys, _Table] = {}
    for _, _, keys, product in needs:
        wanted.setdefault(product, {})[keys] = None
        if keys not in tables:
            shape = tuple(sizes[key] for key in keys)
            sparse = len(keys) == 2 and (set(keys) <= inner or shape[0] * shape[1] > _DENSE_CELLS)
            tables[keys] = _Table(keys, shape, pairs(*keys) if pairs and sparse else None, [])
    home: dict[tuple[Keys, Product], _Table] = {}
    cheap = [table for table in tables.values() if len(table.keys) == 2 and table.cells <= _CHEAP_CELLS]
    for product, sets in wanted.items():
        used: list[_Table] = []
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


def _recipe(tables: list[_Table], length: int) -> Recipe:
    rows: list[tuple[int, ...]] = []
    products: list[Product] = []
    starts, minors = [np.zeros(0, np.int64)], [np.zeros(0, np.int32)]
    block: list[Product] = []
    for table in tables:
        place, own = -1, table.products
        if not table.keys and len(pairs := [product for product in own if product[2] >= 0]) >= _BLOCK_PRODUCTS:
            own = [product for product in own if product[2] < 0]
            table.products = own + pairs
            block = [(table.start + j, a, b) for j, (_, a, b) in enumerate(pairs, len(own))]
        if table.observed is not None and table.compressed:
            place = sum(map(len, starts))
            major, minor = np.divmod(table.observed, table.shape[1])
            starts.append(np.searchsorted(major, np.arange(table.shape[0] + 1)) + sum(map(len, minors)))
            minors.append(minor.astype(np.int32))
        first, second = (*table.keys, -1, -1)[:2]
        rows.append((first, second, (1, *table.shape)[-1], place, table.start, len(products), len(own)))
        products += own
    shaped = np.array(rows, np.int64).reshape(-1, 7), np.array(products, np.int64).reshape(-1, 3)
    return Recipe(
        *shaped, np.concatenate(starts), np.concatenate(minors), length, np.array(block, np.int64).reshape(-1, 3).T
    )
