"""Where each row's numbers go in `coef`, the one vector of all effects and coefficients.

A key gives each row a code, and a value gives it a number, as in `design.design`. The compiled loops read the values
already centred, and call those numbers. Wherever a key, a value or a number is -1, it stands for a constant.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Piece
from bigglmm.kernels import passes as kernels
from bigglmm.kernels import smooth_passes as smooth_kernels


class Place(NamedTuple):
    """A slot of the design: a row adds its value, less `shift`, times one entry of `coef` to one predictor.

    columns: by the key's code, the position in `coef`, or -1 for none. predictor: which of the K it adds to.
    """

    key: int
    value: int
    shift: float
    columns: Ints
    predictor: int = 0

    def columns_of(self, codes: Ints) -> Ints:
        """Return each row's position in `coef`, from the codes of all keys as (keys, rows)."""
        return self.columns[codes[self.key] if self.key >= 0 else np.zeros(codes.shape[1], int)]


class Joined(NamedTuple):
    """A key that the passes make of several small ones, of these sizes. The last varies fastest."""

    key: int
    members: tuple[int, ...]
    sizes: tuple[int, ...]

    def fill(self, codes: Ints) -> None:
        """Write its codes into its row of `codes`, from those of its members."""
        codes[self.key] = codes[self.members[0]]
        for member, size in zip(self.members[1:], self.sizes[1:], strict=True):
            codes[self.key] *= size
            codes[self.key] += codes[member]


class Basis(NamedTuple):
    """A smooth's B-splines, which no chunk holds.

    key: the key of its curves and intervals. margins: the values that are its covariates.
    by: the value that multiplies it, or -1. values: the values that stand for a row's nonzero B-splines.
    tables: each margin's `Spline.table`, by the key's code.
    columns: the B-splines' positions in `coef`, in fours, as (fours, codes, 4).
    """

    key: int
    margins: tuple[int, ...]
    by: int
    values: tuple[int, ...]
    tables: list[Floats]
    columns: Ints


class RowView(NamedTuple):
    """What a pass needs of each row.

    shifted: each number, as a value with its shift. keys: the keys that are read. joined: those that are made.
    """

    shifted: list[tuple[int, float]]
    keys: set[int]
    joined: Sequence[Joined]


class CodedCoefficients(NamedTuple):
    """`coef`, arranged for the loops that work out the linear predictors.

    slots: for each predictor, rows of (key, number, start), where `values[start + code]` multiplies the number.
    smooths, curves: the smooths of the first predictor, and their coefficients as the loop takes them.
    """

    slots: list[Ints]
    values: Floats
    smooths: smooth_kernels.Smooths | None
    curves: Floats


class _Coding(NamedTuple):
    """How `coef` becomes `CodedCoefficients.values`: each entry at a source is added to that at its target."""

    slots: list[Ints]
    sources: Ints
    targets: Ints
    size: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The places of a model. The first `n_sparse` positions have a sparse Gram matrix, and the others a dense one.

    ridge: what is added to the last rows and columns of XtWX, to fix the directions that have reached infinity.
    """

    places: Sequence[Place]
    n_sparse: int
    n_dense: int
    joined: Sequence[Joined] = ()
    ridge: Floats | None = None
    bases: Sequence[Basis] = ()

    @property
    def size(self) -> int:
        return self.n_sparse + self.n_dense

    @property
    def n_predictors(self) -> int:
        """The number of predictors up to the last that has a place."""
        return 1 + max((place.predictor for place in self.places), default=0)

    @property
    def key_sizes(self) -> dict[int, int]:
        """The number of codes of each key that a place has."""
        return {place.key: len(place.columns) for place in self.places}

    @property
    def shifted(self) -> list[tuple[int, float]]:
        """The distinct pairs of a stored value and a shift, in the order of their numbers."""
        pairs = [(place.value, place.shift) for place in self.places]
        pairs += [(value, 0.0) for basis in self.bases for value in (*basis.margins, basis.by)]
        not_stored = {-1, *self.made}
        return list(dict.fromkeys((value, shift) for value, shift in pairs if value not in not_stored))

    @property
    def made(self) -> list[int]:
        """The values of the B-splines, which the loops work out. They are numbered after those of `shifted`."""
        return [value for basis in self.bases for value in basis.values]

    @cached_property
    def smooths(self) -> smooth_kernels.Smooths | None:
        """The bases as the compiled loops take them."""
        if not self.bases:
            return None
        number_of = {value: number for number, (value, shift) in enumerate(self.shifted) if not shift}
        forms = []
        tables: list[Floats] = []
        for basis in self.bases:
            x = number_of[basis.margins[0]]
            z = number_of[basis.margins[1]] if len(basis.margins) > 1 else -1
            first_row = sum(map(len, tables))
            # The key, the numbers of both covariates and of `by`, the first row in the tables, and the key's size.
            forms.append((basis.key, x, z, number_of.get(basis.by, -1), first_row, len(basis.tables[0])))
            tables += basis.tables
        return smooth_kernels.Smooths(np.array(forms, np.int64), np.vstack(tables))

    @property
    def view(self) -> RowView:
        keys = {place.key for place in self.places}
        keys.update(member for joined in self.joined for member in joined.members)
        keys.update(basis.key for basis in self.bases)
        return RowView(self.shifted, keys, self.joined)

    def is_sparse(self, place: Place) -> bool:
        """Tell whether any of a place's columns is among the sparse positions."""
        return bool(self.n_sparse and ((place.columns >= 0) & (place.columns < self.n_sparse)).any())

    def numbered(self) -> list[int]:
        """Return the number of each place's centred value."""
        pairs = self.shifted + [(value, 0.0) for value in self.made]
        number_of = {pair: number for number, pair in enumerate(pairs)}
        return [number_of.get((place.value, place.shift), -1) for place in self.places]

    @cached_property
    def _coding(self) -> _Coding:
        """Where each entry of `coef` goes in `CodedCoefficients.values`. The smooths' B-splines are left out.

        Places with the same predictor, key and number share one slot, so that a row looks up their sum.
        """
        starts: dict[tuple[int, int, int], int] = {}
        slots: list[list[tuple[int, int, int]]] = [[] for _ in range(self.n_predictors)]
        sources: list[Ints] = [np.zeros(0, np.int64)]
        targets: list[Ints] = [np.zeros(0, np.int64)]
        made = set(self.made)
        size = 0
        for place, number in zip(self.places, self.numbered(), strict=True):
            if place.value in made:
                continue
            slot = place.predictor, place.key, number
            if slot not in starts:
                starts[slot] = size
                slots[place.predictor].append((place.key, number, size))
                size += len(place.columns)
            sources.append(place.columns[place.columns >= 0])
            targets.append(starts[slot] + np.flatnonzero(place.columns >= 0))
        arrays: list[Ints] = [np.array(rows, np.int64).reshape(-1, 3) for rows in slots]
        return _Coding(arrays, np.concatenate(sources, dtype=np.int32), np.concatenate(targets, dtype=np.int32), size)

    def coefficients(self, coef: Floats) -> CodedCoefficients:
        """Return `coef` arranged by the codes of each key."""
        coding = self._coding
        values = kernels.transfer((coding.sources, coding.targets), np.ascontiguousarray(coef), coding.size)
        curves = np.concatenate([[], *(coef[basis.columns.ravel()] for basis in self.bases)])
        return CodedCoefficients(coding.slots, values, self.smooths, curves)

    def restricted(self, positions: Ints) -> Layout:
        """Return the layout of only these positions, which are renumbered in order and are all sparse."""
        renumbered = np.full(self.size + 1, -1, np.int32)
        renumbered[positions] = np.arange(len(positions))
        places = (place._replace(columns=renumbered[place.columns]) for place in self.places)
        return Layout([place for place in places if (place.columns >= 0).any()], len(positions), 0)

    def dense(self, codes: Ints, values: Floats, positions: slice) -> Floats:
        """Return the columns of the design matrix at some positions of `coef`, as (rows, positions).

        `codes` is (keys, rows) and `values` is (values, rows). It is meant for a few rows.
        """
        start, stop, _ = positions.indices(self.size)
        matrix = np.zeros((codes.shape[1], stop - start))
        for place in self.places:
            columns = place.columns_of(codes)
            rows = np.flatnonzero((columns >= start) & (columns < stop))
            if len(rows):
                matrix[rows, columns[rows] - start] = 1 if place.value < 0 else values[place.value, rows] - place.shift
        return matrix


def numbers_of(values: Floats, shifted: Iterable[tuple[int, float]]) -> Floats:
    """Return some of the rows' values, each less its shift, as (numbers, rows)."""
    shifted = list(shifted)
    numbers = np.empty((len(shifted), values.shape[1]))
    for out, (value, shift) in zip(numbers, shifted, strict=True):
        np.subtract(values[value], shift, out=out)
    return numbers


def linear(
    piece: Piece, numbers: Floats, coefficients: CodedCoefficients, *, offset: bool = True, predictor: int = 0
) -> Floats:
    """Return one of a piece's linear predictors. The offset and the smooths belong to the first."""
    is_first = predictor == 0
    eta = piece.offset.copy() if is_first and offset and piece.offset is not None else np.zeros(piece.codes.shape[1])
    if predictor < len(coefficients.slots):
        kernels.predictor(piece.codes, numbers, coefficients.slots[predictor], coefficients.values, eta)
    smooths = coefficients.smooths
    if is_first and smooths is not None:
        workspace = smooth_kernels.workspace(smooths.quads)
        smooth_kernels.predictor(piece.codes, numbers, *smooths, coefficients.curves, workspace, eta)
    return eta
