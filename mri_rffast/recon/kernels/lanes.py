"""A vector of 16 floats for numba kernels, with `+`, `-`, `*` and `/`.

numba vectorises only long, simple loops, and a block transform has neither. With this type a kernel
is written for one block and runs on 16 at once. LLVM lowers it to whatever the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from mri_rffast.compiled import FAST_MATH

# An intrinsic is called without its first argument, which numba's annotations do not say.
intrinsic: Any = extending.intrinsic

N_LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), N_LANES)
_INDICES = ir.VectorType(ir.IntType(32), N_LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, _VECTOR)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty complex64 array that starts a cache line, so that no vector lies across two."""
    size, line = 8 * math.prod(shape), 4 * N_LANES
    memory = np.empty(size + line, np.uint8)
    start = -memory.__array_interface__["data"][0] % line
    return memory[start : start + size].view(np.complex64).reshape(shape)


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * N_LANES))


def _memory(unit: Any) -> tuple[Any, Any]:
    """Functions that load and store the vector so many `unit`s into a contiguous array."""

    def address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        start = builder.gep(builder.bitcast(data, unit.as_pointer()), [arguments[1]])
        return builder.bitcast(start, _VECTOR.as_pointer())

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(address(context, builder, signature, arguments), align=4)

        return _LANES(array, types.int64), emit

    @intrinsic
    def store(_: Any, array: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            builder.store(arguments[2], address(context, builder, signature, arguments), align=4)

        return types.void(array, types.int64, _LANES), emit

    return load, store


# The first two count vectors, and the others complex numbers. Bounds are not checked.
load, store = _memory(_VECTOR)
load_from, store_from = _memory(ir.VectorType(ir.FloatType(), 2))


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _spread(context, builder, number, arguments[0])

    return _LANES(number), emit


@intrinsic
def partner(_: Any, value: Any) -> Any:
    """Each even lane swapped with the next: the real part with the imaginary."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        order = _INDICES([lane ^ 1 for lane in range(N_LANES)])
        return builder.shuffle_vector(arguments[0], arguments[0], order)

    return _LANES(_LANES), emit


@intrinsic
def transposed(_: Any, square: Any) -> Any:
    """A tuple of 8 vectors, as a matrix of complex numbers, with its rows and columns exchanged."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        rows = [builder.extract_value(arguments[0], i) for i in range(len(square))]
        # Each round exchanges one bit of the row's number with that bit of the column's.
        for bit in (1, 2, 4):
            low = [N_LANES + i - 2 * bit if i & 2 * bit else i for i in range(N_LANES)]
            orders = _INDICES(low), _INDICES([i + 2 * bit for i in low])
            rows = [
                builder.shuffle_vector(rows[i & ~bit], rows[i | bit], orders[bool(i & bit)])
                for i in range(len(rows))
            ]
        return context.make_tuple(builder, square, rows)

    return square(square), emit


def _lanewise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two vectors, either of which may be a number."""

    @intrinsic
    def function(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            left = _spread(context, builder, a, arguments[0])
            return instruction(builder, left, _spread(context, builder, b, arguments[1]))

        return _LANES(a, b), emit

    return function


def _define(symbol: Any, name: str) -> None:
    function = _lanewise(
        lambda builder, a, b: getattr(builder, name)(a, b, flags=sorted(FAST_MATH))
    )

    @overload(symbol)
    def _(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return function(a, b)

        return apply if _LANES in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
