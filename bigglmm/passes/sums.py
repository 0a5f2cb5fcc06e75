"""What a task adds its rows to, and what comes back from it. `kernels.passes` describes the tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.families.derivatives import predictor_pairs
from bigglmm.kernels import passes as kernels
from bigglmm.kernels import smooth_passes as smooth_kernels

Spans = list[tuple[int, int]]
"""Runs of the whole vector of a pass's sums, each as its start and its end."""


def score_kind(k: int) -> int:
    """Return the kind of the products with the k-th predictor's score, by which the compiled loops know it.

    Each predictor's score is followed by its weights with the predictors up to itself. So predictor j takes j + 2
    kinds, and those before the k-th take k (k + 3) / 2.
    """
    return k * (k + 3) // 2


def weight_kind(j: int, k: int) -> int:
    """Return the kind of the products with the weight between two predictors."""
    return score_kind(max(j, k)) + 1 + min(j, k)


class Product(NamedTuple):
    """A score or a weight, by its kind, times two of a row's numbers, of which the greater comes first."""

    kind: int
    left: int
    right: int


class BlasProducts(NamedTuple):
    """The products without a key that one product of matrices makes.

    in_sums: where each is in the sums. left, right: its numbers. It is of the first score if `right` is -1, and
    otherwise of the first weight.
    """

    in_sums: Ints
    left: Ints
    right: Ints


class TableEntries(NamedTuple):
    """A matrix S as the tables would hold it, from which `Recipe.leverage` gives m'S m for each row m.

    tables: flags those of the recipe whose entries are not all 0. products: the recipe's, where those whose entries
    are all 0 have been given the kind of a score, which the loop passes over.
    """

    values: Floats
    tables: Bools
    products: Ints


class Recipe(NamedTuple):
    """The tables of a pass, which lie one after the other in one vector of `length` sums.

    tables, products, starts, minors: as the compiled loops take them. blas: the products that those leave to BLAS.
    long_key: the key whose tables are so long that a chunk keeps only its part of them, or -1.
    n_kinds: the number of kinds of score and weight that the products need.
    n_banded: how many of the first tables are the smooths'. smooths: what their loops need.
    """

    tables: Ints
    products: Ints
    starts: Ints
    minors: Ints
    length: int
    blas: BlasProducts
    long_key: int
    n_kinds: int
    n_banded: int = 0
    smooths: tuple[smooth_kernels.Smooths, smooth_kernels.Blocks] | None = None

    def smooth_arguments(self, *last: Floats) -> tuple[Any, ...]:
        """Return the shared arguments of the smooths' `accumulate` and `gather`, from the tables on, then `last`."""
        assert self.smooths is not None
        smooths, blocks = self.smooths
        workspaces = (
            *kernels.workspace(),
            smooth_kernels.workspace(smooths.quads),
            smooth_kernels.workspace(len(blocks.multipliers)),
            np.zeros((self.n_kinds, smooth_kernels.RUN)),
        )
        return self.tables, self.starts, self.minors, *smooths, *blocks, *workspaces, *last

    def leverage(self, codes: Ints, numbers: Floats, entries: TableEntries) -> Floats:
        """Return m'S m for each row m of the first predictor's design: its variance, if S is a covariance."""
        forms = np.zeros(codes.shape[1])
        # The forms are summed in three parts: the smooths' tables, the other tables, and the products left to BLAS.
        if self.smooths is not None:
            smooths, _ = self.smooths
            images = smooth_kernels.workspace(smooths.quads)
            smooth_kernels.gather(codes, numbers, *self.smooth_arguments(images, entries.values, forms))
        tables = self.tables[self.n_banded :][entries.tables[self.n_banded :]]
        cells, _ = kernels.workspace()
        kernels.gather(codes, numbers, tables, entries.products, self.starts, self.minors, cells, entries.values, forms)
        in_sums, left, right = self.blas
        if len(in_sums) and entries.values[in_sums].any():
            numbers = numbers[: left.max() + 1]
            matrix = np.zeros((len(numbers), len(numbers) + 1))  # the last column takes the score's products
            matrix[left, right] = entries.values[in_sums]
            forms += np.einsum("ij,ij->j", matrix[:, :-1] @ numbers, numbers)
        return forms

    def _cells_within(self, table: Ints, low: int, high: int) -> tuple[int, int]:
        """Return the first of a table's cells for a range of its major key's codes, and the end of those cells."""
        index = table[kernels.TABLE_INDEX]
        if index < 0:
            return low * int(table[kernels.TABLE_N_MINORS]), high * int(table[kernels.TABLE_N_MINORS])
        starts = self.starts[index:]
        return int(starts[low] - starts[0]), int(starts[high] - starts[0])

    def within(self, low: int, high: int) -> tuple[Recipe, Spans]:
        """Return the recipe for a chunk whose codes of the long key run from `low` up to `high`.

        The tables whose major key that is are cut down to those codes. The second result has, for each table, the start
        and the end of what is kept of it in the whole vector of sums.
        """
        tables = self.tables.copy()
        starts = self.tables[:, kernels.TABLE_START].tolist()
        blas = self.blas
        spans = []
        length = 0
        for table, start, end in zip(tables, starts, [*starts[1:], self.length], strict=True):
            major = table[kernels.TABLE_MAJOR]
            if major == self.long_key:
                first, last = self._cells_within(table, low, high)
                n_products = int(table[kernels.TABLE_N_PRODUCTS])
                table[kernels.TABLE_FIRST_CELL] = first
                start, end = start + first * n_products, start + last * n_products
            elif major < 0:  # the table without a key has BLAS's sums, which move with it
                blas = blas._replace(in_sums=blas.in_sums + (length - start))
            spans.append((start, end))
            table[kernels.TABLE_START] = length
            length += end - start
        return self._replace(tables=tables, blas=blas, length=length), spans


@dataclass(frozen=True, eq=False)
class TableSums:
    """The tables of some chunks, whose whole vector has this length. parts: spans of it, with the values in those."""

    length: int
    parts: list[tuple[Spans, Floats]]

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for _, values in self.parts)

    def __add__(self, other: TableSums) -> TableSums:
        """Return the sum of both. Their parts are only listed, until they would take twice the space of the whole."""
        both = TableSums(self.length, self.parts + other.parts)
        if both.nbytes < 2 * self.length * np.dtype(float).itemsize:
            return both
        return TableSums(self.length, [([(0, self.length)], both.whole)])

    @cached_property
    def whole(self) -> Floats:
        """The sum of the parts."""
        if len(self.parts) == 1:
            _, values = self.parts[0]
            if len(values) == self.length:
                return values
        whole = np.zeros(self.length)
        for spans, values in self.parts:
            for start, end in spans:
                whole[start:end] += values[: end - start]
                values = values[end - start :]
        return whole


class Accumulator:
    """The tables of one chunk, while its rows are added. `sums` holds what has been added so far."""

    def __init__(self, recipe: Recipe, chunk: Chunk) -> None:
        self._recipe = recipe
        spans = [(0, recipe.length)]
        if recipe.long_key >= 0:
            low, high = chunk.extent(recipe.long_key) if chunk.segments else (0, 0)
            self._recipe, spans = recipe.within(low, high)
        length = self._recipe.length
        self._values = smooth_kernels.aligned(length) if recipe.n_banded else np.zeros(length)
        self._workspace = kernels.workspace()
        self.sums = TableSums(recipe.length, [(spans, self._values)])

    def add(self, codes: Ints, numbers: Floats, scores: Sequence[Floats], weights: Sequence[Floats]) -> None:
        """Add rows with their K scores, and their weights in the order of `predictor_pairs`. Those left off are 0."""
        recipe = self._recipe
        rows = codes, numbers, scores[0], weights[0], self._further_kinds(scores, weights)
        if recipe.n_banded:
            smooth_kernels.accumulate(*rows, *recipe.smooth_arguments(self._values))
        tables = recipe.tables[recipe.n_banded :], recipe.products, recipe.starts, recipe.minors
        kernels.accumulate(*rows, *tables, *self._workspace, self._values)
        in_sums, left, right = recipe.blas
        if len(in_sums):
            numbers = numbers[: left.max() + 1]
            # The scores' products are the last column, which a `right` of -1 picks.
            self._values[in_sums] += np.column_stack([_weighted_gram(numbers, weights[0]), numbers @ scores[0]])[
                left, right
            ]

    def add_scores(self, codes: Ints, numbers: Floats, scores: Sequence[Floats]) -> None:
        """Add rows to tables of which only the score will be read."""
        self.add(codes, numbers, scores, scores[:1])

    def add_weights(self, codes: Ints, numbers: Floats, weights: Sequence[Floats]) -> None:
        """Add rows to tables of which only the Gram matrix will be read."""
        self.add(codes, numbers, weights[:1], weights)

    def _further_kinds(self, scores: Sequence[Floats], weights: Sequence[Floats]) -> Floats:
        """Return the further predictors' scores and weights as rows, in the order of their kinds."""
        n_further = self._recipe.n_kinds - kernels.FURTHER
        if not n_further:
            return np.zeros((1, 0))
        by_kind = {score_kind(k): score for k, score in enumerate(scores)}
        pairs = predictor_pairs(len(weights))  # which are at least as many as the weights
        by_kind |= {weight_kind(j, k): weight for (j, k), weight in zip(pairs, weights, strict=False)}
        further = np.empty((n_further, len(scores[0])))
        for kind, row in enumerate(further, kernels.FURTHER):
            row[:] = by_kind.get(kind, 0)
        return further


def _weighted_gram(numbers: Floats, weight: Floats) -> Floats:
    """Return the weighted products of some numbers. Without a negative weight, symmetry saves half the work."""
    if not weight.min() >= 0:
        return (numbers * weight) @ numbers.T
    scaled = numbers * np.sqrt(weight)
    return scaled @ scaled.T


class PassSums(NamedTuple):
    """A task's result: some tables, and some further sums."""

    tables: list[TableSums]
    scalars: Floats

    def __add__(self, other: PassSums) -> PassSums:  # type: ignore[override]
        return PassSums([a + b for a, b in zip(self.tables, other.tables, strict=True)], self.scalars + other.scalars)
