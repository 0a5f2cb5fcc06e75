"""Machine instructions that numba does not choose by itself. They can only be called within a kernel.

An array is contiguous, and a position counts from its first element, whatever its shape.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.extending import intrinsic

LANES = 8  # one cache line
_WORD = ir.IntType(32)


class _Writer(NamedTuple):
    """The code of one call. Its methods take the call's arguments by their number."""

    context: Any
    builder: Any
    signature: Any
    arguments: Any

    def place(self, array: int, kind: Any) -> Any:
        """Of the position that follows the array among the arguments."""
        data = self.context.make_array(self.signature.args[array])(self.context, self.builder, self.arguments[array])
        return self.builder.bitcast(self.builder.gep(data.data, [self.arguments[array + 1]]), kind.as_pointer())

    def load(self, array: int, lanes: int) -> Any:
        return self.builder.load(self.place(array, ir.VectorType(ir.DoubleType(), lanes)), align=8)

    def store(self, vector: Any, add: bool) -> None:
        """In the first array."""
        total = self.plus(self.load(0, vector.type.count), vector) if add else vector
        self.builder.store(total, self.place(0, vector.type), align=8)

    def pick(self, vector: Any, lanes: Iterable[int]) -> Any:
        order = list(map(_WORD, lanes))
        return self.builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_WORD, len(order)), order))

    def joined(self, values: list[Any]) -> Any:
        vector = ir.Constant(ir.VectorType(ir.DoubleType(), len(values)), None)
        for lane, value in enumerate(values):
            vector = self.builder.insert_element(vector, value, _WORD(lane))
        return vector

    def repeated(self, argument: int, lanes: int) -> Any:
        return self.pick(self.joined([self.arguments[argument]]), [0] * lanes)

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=["contract"])

    def times(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=["contract"])


def _typed(write: Callable[[_Writer], object], *types: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        write(_Writer(context, builder, signature, arguments))

    return numba.void(*types), generate


def _of_tuple(add: bool) -> Callable[..., None]:
    def instruction(_: object, out: Any, at: Any, values: Any) -> Any:
        def write(w: _Writer) -> None:
            w.store(w.joined([w.builder.extract_value(w.arguments[2], lane) for lane in range(len(values))]), add)

        return _typed(write, out, at, values)

    return intrinsic(instruction)


add_at, put_at = _of_tuple(add=True), _of_tuple(add=False)
"""`add_at(out, at, values)` adds a tuple of floats to out[at:], as one vector instruction."""


def _scaled(lanes: int, add: bool) -> Callable[..., None]:
    def instruction(_: object, out: Any, at: Any, scale: Any, source: Any, start: Any) -> Any:
        def write(w: _Writer) -> None:
            w.store(w.times(w.repeated(2, lanes), w.load(3, lanes)), add)

        return _typed(write, out, at, scale, source, start)

    return intrinsic(instruction)


add_scaled, add_4_scaled, put_4_scaled = _scaled(LANES, add=True), _scaled(4, add=True), _scaled(4, add=False)
"""`add_scaled(out, at, scale, source, start)` adds a multiple of `LANES` floats from source[start:] to out[at:]."""


def _add_outer(_: object, out: Any, at: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    def write(w: _Writer) -> None:
        w.store(w.times(w.pick(w.load(2, 4), sorted([*range(4)] * 4)), w.pick(w.load(4, 4), [*range(4)] * 4)), add=True)

    return _typed(write, out, at, left, i, right, j)


add_outer: Callable[..., None] = intrinsic(_add_outer)
"""`add_outer(out, at, left, i, right, j)` adds the 16 products of left[i : i + 4] and right[j : j + 4], by rows."""


def _put_cubics(_: object, out: Any, at: Any, t: Any, source: Any, start: Any) -> Any:
    def write(w: _Writer) -> None:
        powers = w.load(3, 16)
        total = w.pick(powers, range(12, 16))
        for first in (8, 4, 0):
            total = w.plus(w.times(total, w.repeated(2, 4)), w.pick(powers, range(first, first + 4)))
        w.store(total, add=False)

    return _typed(write, out, at, t, source, start)


put_cubics: Callable[..., None] = intrinsic(_put_cubics)
"""`put_cubics(out, at, t, source, start)` writes four cubics in t, whose coefficients come power by power."""


def _prefetch(_: object, array: Any, at: Any) -> Any:
    def write(w: _Writer) -> None:
        place = w.place(0, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [place.type, _WORD, _WORD, _WORD])
        w.builder.call(
            w.builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind), [place, *map(_WORD, (0, 3, 1))]
        )

    return _typed(write, array, at)


prefetch: Callable[..., None] = intrinsic(_prefetch)
"""`prefetch(array, at)` starts to bring an element into the cache. It may lie beyond the end."""
