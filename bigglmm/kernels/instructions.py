"""Machine instructions that numba does not choose by itself. They can only be called within a kernel.

An array is contiguous, and a position counts from its first element, whatever its shape.

Each instruction is a numba intrinsic: a function that gets the types of its arguments, and returns a signature with
a function that writes LLVM's code for one call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

LANES = 8  # the floats in one cache line
_INT32 = ir.IntType(32)
_FOR_READING, _NEAREST_CACHE, _DATA_CACHE = 0, 3, 1  # the options of llvm.prefetch


class _VectorWriter:
    """Writes operations on vectors of floats into the code of one call."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def address(self, array: Any, at: Any, element_type: Any) -> Any:
        """Return the address of array[at], as a pointer to the given type."""
        return self.builder.bitcast(self.builder.gep(array, [at]), element_type.as_pointer())

    def load(self, array: Any, at: Any, lanes: int) -> Any:
        """Return array[at : at + lanes] as a vector."""
        return self.builder.load(self.address(array, at, ir.VectorType(ir.DoubleType(), lanes)), align=8)

    def store(self, array: Any, at: Any, vector: Any, *, add: bool) -> None:
        """Write a vector to array[at:], or add it to what is there."""
        if add:
            vector = self.plus(self.load(array, at, vector.type.count), vector)
        self.builder.store(vector, self.address(array, at, vector.type), align=8)

    def take(self, vector: Any, lanes: Iterable[int]) -> Any:
        """Return the vector of these lanes of another, which may repeat."""
        order = list(map(_INT32, lanes))
        return self.builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))

    def vector_of(self, values: list[Any]) -> Any:
        vector = ir.Constant(ir.VectorType(ir.DoubleType(), len(values)), None)
        for lane, value in enumerate(values):
            vector = self.builder.insert_element(vector, value, _INT32(lane))
        return vector

    def repeated(self, value: Any, lanes: int) -> Any:
        return self.take(self.vector_of([value]), [0] * lanes)

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=["contract"])

    def times(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=["contract"])


def _implementation(write: Callable[..., None], *types: Any) -> Any:
    """Return the signature and the generator of an intrinsic without a result.

    `write` gets a `_VectorWriter` and then the call's arguments, each array as the address of its first element.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = []
        for argument_type, value in zip(signature.args, arguments, strict=True):
            if isinstance(argument_type, numba.types.Array):
                value = context.make_array(argument_type)(context, builder, value).data
            values.append(value)
        write(_VectorWriter(builder), *values)

    return numba.void(*types), generate


def _tuple_instruction(*, add: bool) -> Callable[..., None]:
    def write(writer: _VectorWriter, out: Any, at: Any, values: Any) -> None:
        floats = [writer.builder.extract_value(values, lane) for lane in range(values.type.count)]
        writer.store(out, at, writer.vector_of(floats), add=add)

    def instruction(_: object, out: Any, at: Any, values: Any) -> Any:
        return _implementation(write, out, at, values)

    return intrinsic(instruction)


add_at = _tuple_instruction(add=True)
"""`add_at(out, at, values)` adds a tuple of floats to out[at:], as one vector instruction."""
put_at = _tuple_instruction(add=False)
"""`put_at(out, at, values)` writes a tuple of floats to out[at:]."""


def _scaled_instruction(lanes: int, *, add: bool) -> Callable[..., None]:
    def write(writer: _VectorWriter, out: Any, at: Any, scale: Any, source: Any, start: Any) -> None:
        product = writer.times(writer.repeated(scale, lanes), writer.load(source, start, lanes))
        writer.store(out, at, product, add=add)

    def instruction(_: object, out: Any, at: Any, scale: Any, source: Any, start: Any) -> Any:
        return _implementation(write, out, at, scale, source, start)

    return intrinsic(instruction)


add_scaled = _scaled_instruction(LANES, add=True)
"""`add_scaled(out, at, scale, source, start)` adds a multiple of `LANES` floats from source[start:] to out[at:]."""
add_4_scaled = _scaled_instruction(4, add=True)
"""`add_4_scaled` does the same with four floats."""
put_4_scaled = _scaled_instruction(4, add=False)
"""`put_4_scaled` writes those four in place of adding them."""


def _add_outer(_: object, out: Any, at: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    def write(writer: _VectorWriter, out: Any, at: Any, left: Any, i: Any, right: Any, j: Any) -> None:
        rows = writer.take(writer.load(left, i, 4), [lane // 4 for lane in range(16)])
        columns = writer.take(writer.load(right, j, 4), [lane % 4 for lane in range(16)])
        writer.store(out, at, writer.times(rows, columns), add=True)

    return _implementation(write, out, at, left, i, right, j)


add_outer: Callable[..., None] = intrinsic(_add_outer)
"""`add_outer(out, at, left, i, right, j)` adds the 16 products of left[i : i + 4] and right[j : j + 4], by rows."""


def _put_cubics(_: object, out: Any, at: Any, t: Any, source: Any, start: Any) -> Any:
    def write(writer: _VectorWriter, out: Any, at: Any, t: Any, source: Any, start: Any) -> None:
        coefficients = writer.load(source, start, 16)
        total = writer.take(coefficients, range(12, 16))
        for power in (2, 1, 0):  # Horner's rule
            product = writer.times(total, writer.repeated(t, 4))
            total = writer.plus(product, writer.take(coefficients, range(4 * power, 4 * power + 4)))
        writer.store(out, at, total, add=False)

    return _implementation(write, out, at, t, source, start)


put_cubics: Callable[..., None] = intrinsic(_put_cubics)
"""`put_cubics(out, at, t, source, start)` writes four cubics in t, whose coefficients come power by power."""


def _prefetch(_: object, array: Any, at: Any) -> Any:
    def write(writer: _VectorWriter, array: Any, at: Any) -> None:
        address = writer.address(array, at, ir.IntType(8))
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = writer.builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        writer.builder.call(function, [address, *map(_INT32, (_FOR_READING, _NEAREST_CACHE, _DATA_CACHE))])

    return _implementation(write, array, at)


prefetch: Callable[..., None] = intrinsic(_prefetch)
"""`prefetch(array, at)` starts to bring an element into the cache. It may lie beyond the end."""
