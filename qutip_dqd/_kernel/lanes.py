"""A number for Numba that stands for many members at once, one in each lane of a SIMD register.

With it, the kernel is written for one member and compiled for `WIDTH`. LLVM cuts each operation
into the widest instructions that the machine has. An array of such numbers is a flat array of
floats, made by `empty` and used through `get` and `put`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

from .._support.arrays import Array

#: Members in a number: one register's worth. Measured: with twice that, the pair's 16 components no
#: longer fit in the registers, and the kernel takes up to 1.5 times as long.
WIDTH = 8 if "+avx512f" in get_host_cpu_features() else 4

_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, stride: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    offset = builder.mul(index, ir.Constant(index.type, stride))
    return builder.bitcast(builder.gep(array.data, [offset]), _VECTOR.as_pointer())


def _reader(stride: int) -> Callable[..., Any]:
    def read(typing: Any, array: Any, index: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_pointer(context, builder, signature, values, stride), align=8)

        return _LANES(array, index), code

    return _intrinsic(read)


def _writer(stride: int) -> Callable[..., Any]:
    def write(typing: Any, array: Any, index: Any, value: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
            builder.store(values[2], _pointer(context, builder, signature, values, stride), align=8)

        return types.void(array, index, _LANES), code

    return _intrinsic(write)


#: ``get(array, i)`` and ``put(array, i, value)`` use the i-th number of an array from `empty`.
get, put = _reader(WIDTH), _writer(WIDTH)
#: ``read(array, i)`` and ``write(array, i, value)`` use the floats from the i-th of any array.
read, write = _reader(1), _writer(1)


@_intrinsic
def same(typing: Any, value: Any) -> Any:
    """Return one float in every lane."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return _LANES(types.float64), code


@_intrinsic
def nonzero(typing: Any, value: Any) -> Any:
    """Return whether any lane differs from zero."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", values[0], _VECTOR(None)), _BITS)
        return builder.icmp_unsigned("!=", bits, _BITS(0))

    return types.boolean(_LANES), code


def _define(function: Callable[..., Any], instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, first: Any, second: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # A product and a sum may be fused, but nothing is reordered.
            return getattr(builder, instruction)(*values, flags=["contract"])

        return _LANES(_LANES, _LANES), code

    def choose(first, second):  # type: ignore[no-untyped-def]
        if first == second == _LANES:
            return lambda first, second: apply(first, second)
        return None

    overload(function)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _empty(count: int) -> Array:
    floats = np.empty(count * WIDTH + 8)
    # A number that straddles two cache lines takes twice as long to load.
    skipped = -(floats.ctypes.data // 8) & 7
    return floats[skipped : skipped + count * WIDTH]


#: ``empty(count)`` returns room for `count` numbers.
empty = numba.njit(_empty)
