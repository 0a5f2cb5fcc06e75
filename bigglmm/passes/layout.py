"""Where each row's numbers go in the vector of all effects and coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Piece
from bigglmm.model.splines import local_values
from bigglmm.passes import kernels


class Place(NamedTuple):
    """A slot of the design, with its value centred by `shift` and its columns as positions in x."""

    key: int
    value: int
    shift: float
    columns: Ints
    side: int = 0


class Joined(NamedTuple):
    """A key that the passes make of several small ones, of these sizes. The last varies fastest."""

    key: int
    members: tuple[int, ...]
    sizes: tuple[int, ...]


class Basis(NamedTuple):
    """How a pass works out a smooth's B-splines, as in `SmoothDesign`. tables: each margin's, by the key's code."""

    key: int
    margins: tuple[int, ...]
    by: int
    values: tuple[int, ...]
    tables: list[Floats]


class View(NamedTuple):
    """What a pass needs of each row: keys, and what the kernels call numbers.
    Those are the distinct centred values, and after them the smooths' B-splines.
    """

    shifted: list[tuple[int, float]]
    keys: set[int]
    joined: Sequence[Joined]
    bases: Sequence[Basis] = ()

    @property
    def made(self) -> list[tuple[int, float]]:
        return [(value, 0.0) for basis in self.bases for value in basis.values]

    def complete(self, codes: Ints, numbers: Floats) -> Floats:
        """Fills in the B-splines."""
        first = len(self.shifted)
        for key, margins, by, values, tables in self.bases:
            out, first = numbers[first : first + len(values)], first + len(values)
            each = [out] if len(margins) == 1 else list(np.empty((2, 4, out.shape[1])))
            for margin, table, own in zip(margins, tables, each, strict=True):
                local_values(table, codes[key], numbers[self.shifted.index((margin, 0.0))], own)
            if by >= 0:
                each[0] *= numbers[self.shifted.index((by, 0.0))]
            if len(each) > 1:
                np.multiply(each[0][:, None], each[1], out=out.reshape(4, 4, -1))
        return numbers

    def numbers(self, piece: Piece) -> Floats:
        """Of a piece that has all its own values."""
        return self.complete(piece.codes, numbers_of(piece.values, self.shifted, len(self.made)))


class Coefficients(NamedTuple):
    """slots: of eta, and of zeta."""

    slots: tuple[Ints, Ints]
    values: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """The first `inner` positions have a sparse Gram matrix, and the last `p` a dense one.

    ridge: added to the end of the latter, to hold the directions in which the coefficients have reached infinity.
    """

    places: Sequence[Place]
    inner: int
    p: int
    joined: Sequence[Joined] = ()
    ridge: Floats | None = None
    bases: Sequence[Basis] = ()

    @property
    def size(self) -> int:
        return self.inner + self.p

    @property
    def shifted(self) -> list[tuple[int, float]]:
        made = {-1}.union(*(basis.values for basis in self.bases))
        pairs = [(place.value, place.shift) for place in self.places]
        pairs += [(value, 0.0) for basis in self.bases for value in (*basis.margins, basis.by)]
        return list(dict.fromkeys(pair for pair in pairs if pair[0] not in made))

    @property
    def view(self) -> View:
        keys = {place.key for place in self.places}.union(
            *(j.members for j in self.joined), (b.key for b in self.bases)
        )
        return View(self.shifted, keys, self.joined, self.bases)

    def is_inner(self, place: Place) -> bool:
        """Whether any of its columns is."""
        return bool(self.inner and ((place.columns >= 0) & (place.columns < self.inner)).any())

    def numbered(self) -> list[int]:
        position = {pair: i for i, pair in enumerate(self.shifted + self.view.made)}
        return [position.get((place.value, place.shift), -1) for place in self.places]

    @cached_property
    def _lookup(self) -> tuple[tuple[Ints, Ints], Ints, Ints, int]:
        starts: dict[tuple[int, int, int], int] = {}
        sources: list[Ints] = [np.zeros(0, np.int64)]
        size, targets = 0, sources.copy()
        for place, number in zip(self.places, self.numbered(), strict=True):
            if (own := (place.side, place.key, number)) not in starts:
                starts[own], size = size, size + len(place.columns)
            sources.append(place.columns[place.columns >= 0])
            targets.append(starts[own] + np.flatnonzero(place.columns >= 0))
        table = np.array([(*own, start) for own, start in starts.items()], np.int64).reshape(-1, 4)
        slots = table[table[:, 0] == 0, 1:].copy(), table[table[:, 0] == 1, 1:].copy()
        return slots, np.concatenate(sources, dtype=np.int32), np.concatenate(targets, dtype=np.int32), size

    def coefficients(self, x: Floats) -> Coefficients:
        """x by the codes of each key. Slots with one key and number add up."""
        slots, sources, targets, size = self._lookup
        return Coefficients(slots, kernels.transfer((sources, targets), np.ascontiguousarray(x), size))

    def restricted(self, positions: Ints) -> Layout:
        """Only these positions, renumbered in order, all of them inner."""
        new = np.full(self.size + 1, -1, np.int32)
        new[positions] = np.arange(len(positions))
        places = (place._replace(columns=new[place.columns]) for place in self.places)
        return Layout([place for place in places if (place.columns >= 0).any()], len(positions), 0)

    def dense(self, codes: Ints, values: Floats, positions: slice) -> Floats:
        """Some columns of the design matrix, for a few rows."""
        start, stop, _ = positions.indices(self.size)
        matrix = np.zeros((codes.shape[1], stop - start))
        for place in self.places:
            columns = place.columns[codes[place.key] if place.key >= 0 else np.zeros(len(matrix), int)]
            if len(rows := np.flatnonzero((columns >= start) & (columns < stop))):
                matrix[rows, columns[rows] - start] = 1 if place.value < 0 else values[place.value, rows] - place.shift
        return matrix


def numbers_of(values: Floats, shifted: Sequence[tuple[int, float]], spare: int = 0) -> Floats:
    numbers = np.empty((len(shifted) + spare, values.shape[1]))
    for out, (value, shift) in zip(numbers, shifted, strict=False):
        np.subtract(values[value], shift, out=out)
    return numbers


def linear(piece: Piece, numbers: Floats, coefficients: Coefficients, offset: bool = True) -> Floats:
    eta = piece.offset.copy() if offset and piece.offset is not None else np.zeros(piece.codes.shape[1])
    kernels.predictor(piece.codes, numbers, coefficients.slots[0], coefficients.values, eta)
    return eta


def zeta_of(piece: Piece, numbers: Floats, coefficients: Coefficients) -> Floats:
    zeta = np.zeros(piece.codes.shape[1])
    kernels.predictor(piece.codes, numbers, coefficients.slots[1], coefficients.values, zeta)
    return zeta
