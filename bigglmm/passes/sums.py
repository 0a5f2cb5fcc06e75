"""What a task adds its rows to, and what comes back from it."""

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
from bigglmm.kernels import smooth_passes as bands

Spans = list[tuple[int, int]]


def score_kind(k: int) -> int:
    """Return the kind of the products with the k-th predictor's score, which the compiled loops know it by.

    Each predictor's score is followed by its weights with the predictors up to itself.
    """
    return k * (k + 3) // 2


def weight_kind(j: int, k: int) -> int:
    """Return the kind of the products with the weight between two predictors."""
    return score_kind(max(j, k)) + 1 + min(j, k)


class TableEntries(NamedTuple):
    """A matrix as the tables would hold it. tables, products: the recipe's, with those that are all 0 switched off."""

    values: Floats
    tables: Bools
    products: Ints


class Recipe(NamedTuple):
    """The tables, as `kernels.accumulate` takes them.

    block: (place in the sums, number, number) of the products that BLAS makes; with the score if the last is -1.
    key: that whose tables are so long that a chunk keeps only its own part of them; -1 if none are.
    banded: how many of the first tables are the smooths', with what `bands` needs for those.
    """

    tables: Ints
    products: Ints
    starts: Ints
    minors: Ints
    length: int
    block: Ints
    key: int
    n_kinds: int
    banded: int = 0
    smooths: tuple[bands.Smooths, bands.Blocks] | None = None

    def for_bands(self, *last: Floats) -> tuple[Any, ...]:
        """The arguments that both of its loops take, from the tables on, and then these."""
        assert self.smooths is not None
        smooths, blocks = self.smooths
        rooms = (
            *kernels.workspace(),
            bands.workspace(smooths.quads),
            bands.workspace(len(blocks.multipliers)),
            np.zeros((self.n_kinds, bands.RUN)),
        )
        return self.tables, self.starts, self.minors, *smooths, *blocks, *rooms, *last

    def leverage(self, codes: Ints, numbers: Floats, entries: TableEntries) -> Floats:
        h, tables = np.zeros(codes.shape[1]), self.tables[self.banded :][entries.tables[self.banded :]]
        if self.smooths is not None:
            images = bands.workspace(self.smooths[0].quads)
            bands.gather(codes, numbers, *self.for_bands(images, entries.values, h))
        kernels.gather(codes, numbers, tables, entries.products, *self[2:4], kernels.workspace()[0], entries.values, h)
        if len(at := self.block[0]) and entries.values[at].any():
            numbers = numbers[: self.block[1].max() + 1]
            matrix = np.zeros((len(numbers), len(numbers) + 1))
            matrix[self.block[1], self.block[2]] = entries.values[at]
            h += np.einsum("ij,ij->j", matrix[:, :-1] @ numbers, numbers)
        return h

    def within(self, low: int, high: int) -> tuple[Recipe, Spans]:
        """For rows with these codes of the key; and where in the whole sums each of its tables lies."""
        tables, block, spans, length = self.tables.copy(), self.block.copy(), [], 0
        for table, end in zip(tables, [*self.tables[1:, 4].tolist(), self.length], strict=True):
            major, _, width, place, start, _, count, _ = table.tolist()
            if major == self.key:
                own = self.starts[place:]
                first, last = (low * width, high * width) if place < 0 else own[[low, high]] - own[0]
                table[7], start, end = first, start + first * count, start + last * count
            elif major < 0:
                block[0] += length - start
            spans.append((start, end))
            table[4], length = length, length + end - start
        return self._replace(tables=tables, block=block, length=length), spans


@dataclass(frozen=True, eq=False)
class TableSums:
    """The tables of some chunks. parts: spans of them, and the values in those."""

    length: int
    parts: list[tuple[Spans, Floats]]

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for _, values in self.parts)

    def __add__(self, other: TableSums) -> TableSums:
        both = TableSums(self.length, self.parts + other.parts)
        return both if both.nbytes < 16 * self.length else TableSums(self.length, [([(0, self.length)], both.whole)])

    @cached_property
    def whole(self) -> Floats:
        if len(self.parts) == 1 and len(self.parts[0][1]) == self.length:
            return self.parts[0][1]
        whole = np.zeros(self.length)
        for spans, values in self.parts:
            for start, end in spans:
                whole[start:end] += values[: end - start]
                values = values[end - start :]
        return whole


class Accumulator:
    """The tables of one chunk, while its rows are added."""

    def __init__(self, recipe: Recipe, chunk: Chunk) -> None:
        self._recipe, spans = recipe, [(0, recipe.length)]
        if recipe.key >= 0:
            self._recipe, spans = recipe.within(*chunk.extent(recipe.key) if chunk.segments else (0, 0))
        self._values = bands.aligned(self._recipe.length) if recipe.banded else np.zeros(self._recipe.length)
        self._room = kernels.workspace()
        self.sums = TableSums(recipe.length, [(spans, self._values)])

    def add_scores(self, codes: Ints, numbers: Floats, scores: Sequence[Floats]) -> None:
        """Add rows to tables of which only the score will be read."""
        self.add(codes, numbers, scores, scores[:1])

    def add_weights(self, codes: Ints, numbers: Floats, weights: Sequence[Floats]) -> None:
        """Add rows to tables of which only the Gram matrix will be read."""
        self.add(codes, numbers, weights[:1], weights)

    def _further_kinds(self, scores: Sequence[Floats], weights: Sequence[Floats]) -> Floats:
        """Return the further predictors' scores and weights as rows, by their kind less the first predictor's two."""
        if self._recipe.n_kinds == 2:
            return np.zeros((1, 0))
        by_kind = {score_kind(k): score for k, score in enumerate(scores)}
        by_kind |= {weight_kind(*pair): w for pair, w in zip(predictor_pairs(len(weights)), weights, strict=False)}
        further = np.empty((self._recipe.n_kinds - 2, len(scores[0])))
        for kind, row in enumerate(further, 2):
            row[:] = by_kind.get(kind, 0)
        return further

    def add(self, codes: Ints, numbers: Floats, scores: Sequence[Floats], weights: Sequence[Floats]) -> None:
        """Add rows with their K scores, and their weights in the order of `predictor_pairs`. Those left off are 0."""
        recipe = self._recipe
        score, weight = scores[0], weights[0]
        rows = codes, numbers, score, weight, self._further_kinds(scores, weights)
        if recipe.banded:
            bands.accumulate(*rows, *recipe.for_bands(self._values))
        kernels.accumulate(*rows, recipe.tables[recipe.banded :], *recipe[1:4], *self._room, self._values)
        if self._recipe.block.size:
            at, a, b = self._recipe.block
            numbers = numbers[: a.max() + 1]
            self._values[at] += np.column_stack([_products(numbers, weight), numbers @ score])[a, b]


def _products(numbers: Floats, weight: Floats) -> Floats:
    """Where no weight is negative, the product of a matrix with itself takes half the work."""
    if not weight.min() >= 0:
        return (numbers * weight) @ numbers.T
    scaled = numbers * np.sqrt(weight)
    return scaled @ scaled.T


class PassSums(NamedTuple):
    """A task's result: some tables, and some numbers of its own."""

    tables: list[TableSums]
    scalars: Floats

    def __add__(self, other: PassSums) -> PassSums:  # type: ignore[override]
        return PassSums([a + b for a, b in zip(self.tables, other.tables, strict=True)], self.scalars + other.scalars)
