"""Arrow arrays as NumPy columns, with their missing values marked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from bigglmm.arrays import Array, Bools
from bigglmm.errors import BigGLMMError
from bigglmm.model.formula.evaluate import Text, evaluate
from bigglmm.model.formula.nodes import Column, Node, columns_of
from bigglmm.sources.partitions import Arrays, type_of

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

DATE = "datetime64[us]"
_EMPTY: dict[str, DTypeLike] = {"integer": np.int64, "float": np.float64, "bool": np.bool_, "date": DATE}


def kinds_of(types: Mapping[str, str]) -> dict[str, str]:
    """As the formula language knows them."""
    return {name: "number" if kind in ("integer", "float") else kind for name, kind in types.items()}


def _bits(buffer: pa.Buffer, offset: int, n: int) -> Bools:
    return np.unpackbits(np.frombuffer(buffer, np.uint8), count=offset + n, bitorder="little")[offset:] > 0


def _view(array: pa.Array) -> Array:
    """Without a copy, and without the import of pandas that Arrow's own conversion makes."""
    if pa.types.is_boolean(array.type):
        return _bits(array.buffers()[1], array.offset, len(array))
    letter = "f" if pa.types.is_floating(array.type) else "u" if pa.types.is_unsigned_integer(array.type) else "i"
    dtype = np.dtype(f"{letter}{array.type.bit_width // 8}")
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def _convert(array: pa.Array, kind: str, name: str, place: str) -> tuple[Array | Text, Bools | None]:
    n = len(array)
    if array.null_count == n:
        blank = Text(np.zeros(n, np.int32), pa.array([""])) if kind == "text" else np.zeros(n, _EMPTY[kind])
        return blank, np.ones(n, bool)
    if (own := type_of(array.type, name, place)) != kind and {own, kind} - {"integer", "float", "bool"}:
        raise BigGLMMError(f"Column {name!r} is {own} in part of {place} and {kind} elsewhere. Give it one type.")
    if pa.types.is_dictionary(array.type) and (kind != "text" or array.dictionary.null_count):
        array = array.dictionary_decode()
    missing = ~_bits(array.buffers()[0], array.offset, n) if array.null_count else None
    if kind == "text":
        coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
        codes, words = _view(coded.indices), coded.dictionary
        if "binary" in str(words.type):
            try:
                words = words.cast(pa.large_string())
            except pa.ArrowInvalid:
                raise BigGLMMError(f"Column {name!r} of {place} holds bytes that are not text.") from None
        return Text(codes if missing is None else np.where(missing, 0, codes), words), missing
    if kind == "date":
        if getattr(array.type, "tz", None):
            import pyarrow.compute as pc

            array = pc.local_timestamp(array)
        unit = getattr(array.type, "unit", "D" if array.type == pa.date32() else "ms")
        return _view(array).astype(np.int64).view(f"datetime64[{unit}]").astype(DATE), missing
    if pa.types.is_decimal(array.type):  # through text, which rounds correctly
        array = array.cast(pa.string()).cast(pa.int64() if own == "integer" else pa.float64())
    values = _view(array)
    if values.dtype == np.uint64 and values.max() >= 2**63:
        raise BigGLMMError(f"Column {name!r} of {place} holds whole numbers above 2^63. Store them as text.")
    if own != kind:
        values = values.astype(_EMPTY[kind])
    return values, missing


def _with_nans(values: Array | Text, missing: Bools | None) -> tuple[Bools | None, bool]:
    """NaN is missing too. Also tells whether every value is known to be finite."""
    if isinstance(values, Text) or values.dtype.kind != "f":
        return missing, True
    if (finite := np.isfinite(values)).all() or not (undefined := np.isnan(values)).any():
        return missing, bool(finite.all())
    return undefined if missing is None else missing | undefined, False


def to_column(array: pa.Array, kind: str, name: str, place: str) -> tuple[Array | Text, Bools | None, bool]:
    """The values, which are missing if any is, and whether all are known to be finite."""
    values, missing = _convert(array, kind, name, place)
    return values, *_with_nans(values, missing)


@dataclass
class Batch:
    """values: by column. missing: only for the columns that have gaps. finite: the columns that need no check."""

    place: str
    n: int
    values: dict[Node, Array | Text] = field(default_factory=dict)
    missing: dict[str, Bools] = field(default_factory=dict)
    finite: set[Node] = field(default_factory=set)

    @classmethod
    def of(cls, place: str, arrays: Arrays, types: Mapping[str, str]) -> Batch:
        batch = cls(place, len(next(iter(arrays.values()))))
        for name, kind in types.items():
            batch.values[Column(name)], gaps, finite = to_column(arrays[name], kind, name, place)
            if finite:
                batch.finite.add(Column(name))
            if gaps is not None:
                batch.missing[name] = gaps
        return batch

    def take(self, keep: Bools) -> Batch:
        if keep.all():
            return self
        values = {node: column[keep] for node, column in self.values.items()}
        missing = {name: gaps[keep] for name, gaps in self.missing.items()}
        return Batch(
            self.place, int(keep.sum()), values, {n: gaps for n, gaps in missing.items() if gaps.any()}, self.finite
        )

    def complete(self, columns: Iterable[str]) -> Bools:
        keep = np.ones(self.n, bool)
        for name in self.missing.keys() & set(columns):
            keep &= ~self.missing[name]
        return keep

    def meets(self, condition: Node) -> Bools:
        """As in SQL: a missing value is neither true nor false, and only true keeps a row."""
        return self._truth(condition)[0]

    def _truth(self, node: Node) -> tuple[Bools, Bools]:
        if (function := getattr(node, "function", None)) in ("and", "or", "not"):
            (yes, no), *other = map(self._truth, node.arguments)  # type: ignore[union-attr]
            if function == "not":
                return no, yes
            return (yes & other[0][0], no | other[0][1]) if function == "and" else (yes | other[0][0], no & other[0][1])
        known = self.complete(columns_of(node))
        yes = np.zeros(self.n, bool)
        yes[known] = evaluate(node, self.take(known).values, {})
        return yes, known & ~yes

    def show(self, node: Node, row: int) -> str:
        """The values of a row that an expression uses."""
        values = ((name, self.values[Column(name)]) for name in columns_of(node))
        shown = ((n, v.words()[v.codes[row]] if isinstance(v, Text) else v[row]) for n, v in values)
        return ", ".join(f"{name} = {value}" for name, value in shown)
