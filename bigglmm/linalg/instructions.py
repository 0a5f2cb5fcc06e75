"""Machine instructions that numba does not choose by itself. They can only be called within a kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

LANES = 8  # one cache line


def _add_at(_: object, out: Any, at: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.VectorType(ir.DoubleType(), len(values))
        data = context.make_array(out)(context, builder, arguments[0]).data
        place, vector = builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer()), ir.Constant(kind, None)
        for lane in range(len(values)):
            vector = builder.insert_element(vector, builder.extract_value(arguments[2], lane), ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(place, align=8), vector), place, align=8)

    return numba.void(out, at, values), generate


add_at: Callable[..., None] = intrinsic(_add_at)
"""`add_at(out, at, values)` adds a tuple of floats to out[at:], as one vector instruction."""


def _prefetch(_: object, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, data = ir.IntType(32), context.make_array(array)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [place.type, word, word, word])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind), [place, *map(word, (0, 3, 1))]
        )

    return numba.void(array, at), generate


prefetch: Callable[..., None] = intrinsic(_prefetch)
"""`prefetch(array, at)` starts to bring an element into the cache. It may lie beyond the end."""


def _add_scaled(_: object, out: Any, at: Any, scale: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind, word = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        to, origin = (
            builder.bitcast(builder.gep(context.make_array(own)(context, builder, array).data, [j]), kind.as_pointer())
            for own, array, j in ((out, *arguments[:2]), (source, *arguments[3:]))
        )
        factor = builder.insert_element(ir.Constant(kind, None), arguments[2], word(0))
        factor = builder.shuffle_vector(factor, factor, ir.Constant(ir.VectorType(word, LANES), None))
        product = builder.fmul(factor, builder.load(origin, align=8), flags=["contract"])
        builder.store(builder.fadd(builder.load(to, align=8), product, flags=["contract"]), to, align=8)

    return numba.void(out, at, scale, source, start), generate


add_scaled: Callable[..., None] = intrinsic(_add_scaled)
"""`add_scaled(out, at, scale, source, start)` adds a multiple of `LANES` floats from source[start:] to out[at:]."""
