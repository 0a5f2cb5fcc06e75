"""Where each row's numbers go in the vector of all effects and coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Piece
from bigglmm.kernels import passes as kernels
from bigglmm.kernels import smooth_passes as bands


class Place(NamedTuple):
    """A slot of the design, with its value centred by `shift` and its columns as positions in x."""

    key: int
    value: int
    shift: float
    columns: Ints
    predictor: int = 0


class Joined(NamedTuple):
    """A key that the passes make of several small ones, of these sizes. The last varies fastest."""

    key: int
    members: tuple[int, ...]
    sizes: tuple[int, ...]


class Basis(NamedTuple):
    """A smooth's B-splines, which no chunk holds; as in `SmoothDesign`.
    tables: each margin's `Spline.table`, by the key's code. columns: their positions in x, as (quad, code, 4).
    """

    key: int
    margins: tuple[int, ...]
    by: int
    values: tuple[int, ...]
    tables: list[Floats]
    columns: Ints


class RowView(NamedTuple):
    """What a pass needs of each row: the distinct centred values, which the kernels call numbers, and keys."""

    shifted: list[tuple[int, float]]
    keys: set[int]
    joined: Sequence[Joined]


class CodedCoefficients(NamedTuple):
    """slots: of eta, and of zeta. curves: the smooths' coefficients, as `bands.predictor` takes them."""

    slots: tuple[Ints, Ints]
    values: Floats
    smooths: bands.Smooths | None
    curves: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """The first `inner` positions have a sparse Gram matrix, and the last `p` a dense one.

    ridge: added to the end of the latter, to hold the directions in which the coefficients have reached infinity.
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
    def shifted(self) -> list[tuple[int, float]]:
        pairs, absent = [(place.value, place.shift) for place in self.places], {-1, *self.made}
        pairs += [(value, 0.0) for basis in self.bases for value in (*basis.margins, basis.by)]
        return list(dict.fromkeys(pair for pair in pairs if pair[0] not in absent))

    @property
    def made(self) -> list[int]:
        """The values that the kernels work out for themselves. They are numbered after those of `shifted`."""
        return [value for basis in self.bases for value in basis.values]

    @cached_property
    def smooths(self) -> bands.Smooths | None:
        if not self.bases:
            return None
        number = {value: i for i, (value, shift) in enumerate(self.shifted) if not shift}
        forms, tables = [], list[Floats]()
        for basis in self.bases:
            x, z, by = (number.get(value, -1) for value in (*(*basis.margins, -1)[:2], basis.by))
            forms.append((basis.key, x, z, by, sum(map(len, tables)), len(basis.tables[0])))
            tables += basis.tables
        return bands.Smooths(np.array(forms, np.int64), np.vstack(tables))

    @property
    def view(self) -> RowView:
        keys = {place.key for place in self.places}.union(
            *(j.members for j in self.joined), (b.key for b in self.bases)
        )
        return RowView(self.shifted, keys, self.joined)

    def is_sparse(self, place: Place) -> bool:
        """Whether any of its columns is."""
        return bool(self.n_sparse and ((place.columns >= 0) & (place.columns < self.n_sparse)).any())

    def numbered(self) -> list[int]:
        position = {pair: i for i, pair in enumerate(self.shifted + [(value, 0.0) for value in self.made])}
        return [position.get((place.value, place.shift), -1) for place in self.places]

    @cached_property
    def _lookup(self) -> tuple[tuple[Ints, Ints], Ints, Ints, int]:
        starts: dict[tuple[int, int, int], int] = {}
        sources: list[Ints] = [np.zeros(0, np.int64)]
        size, targets, made = 0, sources.copy(), set(self.made)
        for place, number in zip(self.places, self.numbered(), strict=True):
            if place.value in made:
                continue
            if (own := (place.predictor, place.key, number)) not in starts:
                starts[own], size = size, size + len(place.columns)
            sources.append(place.columns[place.columns >= 0])
            targets.append(starts[own] + np.flatnonzero(place.columns >= 0))
        table = np.array([(*own, start) for own, start in starts.items()], np.int64).reshape(-1, 4)
        slots = table[table[:, 0] == 0, 1:].copy(), table[table[:, 0] == 1, 1:].copy()
        return slots, np.concatenate(sources, dtype=np.int32), np.concatenate(targets, dtype=np.int32), size

    def coefficients(self, x: Floats) -> CodedCoefficients:
        """x by the codes of each key. Slots with one key and number add up."""
        slots, sources, targets, size = self._lookup
        values = kernels.transfer((sources, targets), np.ascontiguousarray(x), size)
        return CodedCoefficients(
            slots, values, self.smooths, np.concatenate([[], *(x[b.columns.ravel()] for b in self.bases)])
        )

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


def numbers_of(values: Floats, shifted: Iterable[tuple[int, float]]) -> Floats:
    shifted = list(shifted)
    numbers = np.empty((len(shifted), values.shape[1]))
    for out, (value, shift) in zip(numbers, shifted, strict=True):
        np.subtract(values[value], shift, out=out)
    return numbers


def linear(piece: Piece, numbers: Floats, coefficients: CodedCoefficients, offset: bool = True) -> Floats:
    eta = piece.offset.copy() if offset and piece.offset is not None else np.zeros(piece.codes.shape[1])
    kernels.predictor(piece.codes, numbers, coefficients.slots[0], coefficients.values, eta)
    if (own := coefficients.smooths) is not None:
        bands.predictor(piece.codes, numbers, *own, coefficients.curves, bands.room(own.quads), eta)
    return eta


def zeta_of(piece: Piece, numbers: Floats, coefficients: CodedCoefficients) -> Floats:
    zeta = np.zeros(piece.codes.shape[1])
    kernels.predictor(piece.codes, numbers, coefficients.slots[1], coefficients.values, zeta)
    return zeta
