"""A SIMD vector type for Numba: one number that holds `WIDTH` floats, each in a *lane*.

Code that is written for one member of a batch, with +, −, * and /, then serves `WIDTH` members at
once. LLVM cuts each operation into the widest instructions that the machine has. The same code
also compiles for plain floats, which count as numbers with a single lane.

Each function here is a Numba intrinsic. It returns its type signature, and a function that writes
its LLVM instructions. It can be called only from compiled code. A signature is written
``result_type(*argument_types)``, and ``_LLVM_VECTOR(None)`` is a vector of zeros.

An intrinsic's arguments, after the `typing_context`, are the Numba types of the caller's. In its
`write_code`, `arguments` are their LLVM values, `builder` emits instructions, and `context` is
Numba's target context.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from .._support.arrays import Array
from .policy import allocating, inlined


def _register_width() -> int:
    """Return how many floats fit in a SIMD register: 8 with AVX-512, and otherwise 4."""
    try:
        return 8 if binding.get_host_cpu_features().get("avx512f") else 4
    except RuntimeError:
        # LLVM cannot list this processor's features. Any width gives the right results.
        return 4


#: Lanes in a number. With two registers' worth, the spin pair's 16 components no longer fit in the
#: registers, and the kernel takes up to 1.5 times as long.
WIDTH = _register_width()

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _lane_count(numba_type: Any) -> int:
    return WIDTH if numba_type == _LANES else 1


def _broadcast(builder: Any, value: Any) -> Any:
    """Return an LLVM vector as it is, and an LLVM float copied into every lane."""
    if value.type == _LLVM_VECTOR:
        return value
    in_first_lane = builder.insert_element(_LLVM_VECTOR(None), value, ir.IntType(32)(0))
    all_zero_indices = ir.VectorType(ir.IntType(32), WIDTH)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_zero_indices)


@_intrinsic
def broadcast(typing_context: Any, value: Any) -> Any:
    """Return the float `value` in every lane."""

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0])

    return _LANES(types.float64), write_code


@_intrinsic
def nonzero(typing_context: Any, value: Any) -> Any:
    """Return whether any lane differs from zero."""

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        differs = builder.fcmp_unordered("!=", arguments[0], _LLVM_VECTOR(None))
        bits = builder.bitcast(differs, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_LANES), write_code


def _define_operator(python_operator: Callable[..., Any], instruction: str) -> None:
    """Let an operator apply an LLVM `instruction` lane by lane. One operand may be a float."""

    @_intrinsic
    def apply(typing_context: Any, first: Any, second: Any) -> Any:
        def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [_broadcast(builder, argument) for argument in arguments]
            # "contract" lets a product and a sum be fused, but nothing is reordered.
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return _LANES(first, second), write_code

    def choose_implementation(first, second):  # type: ignore[no-untyped-def]
        # These are types. At least one must be lanes, and the other lanes or a float.
        if {first, second} - {types.float64} == {_LANES}:
            return lambda first, second: apply(first, second)
        return None

    overload(python_operator)(choose_implementation)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@_intrinsic
def _view(typing_context: Any, array: Any, like: Any) -> Any:
    """Return a contiguous `array`'s memory as a flat array of numbers of the type of `like`."""
    view_type = types.Array(like, 1, "C")

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(view_type)(context, builder)
        itemsize = context.get_constant(types.intp, 8 * _lane_count(like))  # 8 bytes a float
        length = builder.udiv(builder.mul(source.nitems, source.itemsize), itemsize)
        data = builder.bitcast(source.data, view.data.type)
        context.populate_array(
            view,
            data=data,
            shape=[length],
            strides=[itemsize],
            itemsize=itemsize,
            meminfo=source.meminfo,
        )
        # The view is one more owner of the memory.
        context.nrt.incref(builder, array, arguments[0])
        return view._getvalue()

    return view_type(array, like), write_code


@_intrinsic
def lane_count(typing_context: Any, value: Any) -> Any:
    """Return the number of lanes in `value`: `WIDTH`, or 1 for a float."""

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, _lane_count(value))

    return types.intp(value), write_code


@_intrinsic
def lane(typing_context: Any, value: Any, index: Any) -> Any:
    """Return the float in lane `index` of `value`."""

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments) if value == _LANES else arguments[0]

    return types.float64(value, index), write_code


@_intrinsic
def with_lane(typing_context: Any, value: Any, index: Any, replacement: Any) -> Any:
    """Return `value` with the float `replacement` in lane `index`."""

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_element(arguments[0], arguments[2], arguments[1])

    return _LANES(_LANES, index, types.float64), write_code


@inlined
def get(array: Array, index: int) -> Any:
    """Return ``array[index]``, without Numba's test for a negative index."""
    return array[np.uint64(index)]


@inlined
def put(array: Array, index: int, value: Any) -> None:
    """Do ``array[index] = value``, likewise."""
    array[np.uint64(index)] = value


@allocating
def empty(count: int, like: Any) -> tuple[Array, Array]:
    """Return room for `count` numbers of the type of `like`, and its floats as (count, lanes)."""
    lanes = lane_count(like)
    # SIMD loads need an address that is a multiple of 64 bytes, which is 8 floats.
    memory = np.empty(count * lanes + 8)
    skipped = -(memory.ctypes.data // 8) & 7
    floats = memory[skipped : skipped + count * lanes]
    return _view(floats, like), floats.reshape(count, lanes)
