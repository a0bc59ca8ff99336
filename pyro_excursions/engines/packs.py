"""A Numba type for several float64 values that move through the CPU's vector units together.

A tridiagonal solve is one chain of dependent steps, and the compiler will not vectorise across
intervals by itself. With packs, one kernel serves a single law or many: the length of the tuple
`lanes` sets the width when it is compiled.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from pyro_excursions.compiling import inlined, kernel

# Untyped, since callers leave out an intrinsic's first argument.
intrinsic: Any = extending.intrinsic


class Pack(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"ExcursionPack{width}")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, _vector(pack))


def _vector(pack: Pack) -> Any:
    return ir.VectorType(ir.DoubleType(), pack.width)


def _widened(context: Any, builder: Any, value: Any, kind: Any, pack: Pack) -> Any:
    if isinstance(kind, Pack):
        return value
    empty = ir.Constant(_vector(pack), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    mask = ir.Constant(ir.VectorType(ir.IntType(32), pack.width), [0] * pack.width)
    return builder.shuffle_vector(first, empty, mask)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [_widened(context, builder, v, kind, signature.return_type) for v, kind in pairs]


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, pack: Pack) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    offset = builder.mul(row, row.type(pack.width))
    return builder.bitcast(builder.gep(data, [offset]), _vector(pack).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Row `row` of a contiguous array seen as rows of `len(lanes)` values."""
    pack = Pack(len(lanes))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], pack), align=8)

    return pack(array, types.intp, lanes), generate


@intrinsic
def store(_: Any, array: Any, row: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(
            values[2], _address(context, builder, array, values[0], values[1], pack), align=8
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, pack), generate


@intrinsic
def add(_: Any, array: Any, row: Any, pack: Any) -> Any:
    """Add `pack` to a row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], pack)
        total = builder.fadd(builder.load(address, align=8), values[2], flags=("contract",))
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, pack), generate


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, with this product the fused one, should `addend` be another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_vector(left), [_vector(left)] * 3)
        name = f"llvm.fmuladd.v{left.width}f64"
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), values)

    return left(left, right, addend), generate


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """`value` in every lane."""
    pack = Pack(len(lanes))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widened(context, builder, values[0], value, pack)

    return pack(value, lanes), generate


@intrinsic
def tiled(_: Any, pack: Any, lanes: Any) -> Any:
    """`pack`, repeated until it fills `lanes`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sources = [lane % pack.width for lane in range(len(lanes))]
        mask = ir.VectorType(ir.IntType(32), len(lanes))(sources)
        return builder.shuffle_vector(values[0], values[0], mask)

    return Pack(len(lanes))(pack, lanes), generate


@intrinsic
def if_above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left > right`, else `otherwise`. `left` must be a pack."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return left(left, right, then, otherwise), generate


@intrinsic
def any_above(_: Any, pack: Any, level: Any) -> Any:
    """Whether any lane of `pack` exceeds `level`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        levels = _widened(context, builder, values[1], level, pack)
        bits = builder.bitcast(builder.fcmp_ordered(">", values[0], levels), ir.IntType(pack.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(pack, level), generate


@intrinsic
def _as_exponent(_: Any, pack: Any) -> Any:
    """The powers of 2 whose biased exponents are the lowest bits of `pack`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = ir.VectorType(ir.IntType(64), pack.width)
        moved = builder.shl(builder.bitcast(values[0], whole), whole([52] * pack.width))
        return builder.bitcast(moved, _vector(pack))

    return pack(pack), generate


@kernel
def aligned(shape: Any) -> Any:
    """An empty array that begins a line of the cache. A pack that straddles two moves slowly."""
    size = 1
    for length in shape:
        size *= length
    room = np.empty(size + 7)
    first = -(np.int64(room.ctypes.data) // 8) % 8
    return room[first : first + size].reshape(shape)


# Adding this rounds to a whole number, and leaves that, with the bias of 1023, in the lowest bits.
_ROUNDING = 1.5 * 2.0**52 + 1023
_TAYLOR = tuple(1 / math.factorial(k) for k in range(11, -1, -1))


@inlined
def exp(pack: Any) -> Any:
    """To a relative 1e-13, and 0 below exp(-700). The C library's takes a lane at a time."""
    held = if_above(pack, 700.0, 700.0, pack)
    shifted = held * (1 / math.log(2)) + _ROUNDING
    rest = held - (shifted - _ROUNDING) * math.log(2)
    value = rest * _TAYLOR[0] + _TAYLOR[1]
    for coefficient in _TAYLOR[2:]:
        value = value * rest + coefficient
    return if_above(pack, -700.0, value * _as_exponent(shifted), 0.0)


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = _operands(context, builder, signature, values)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return (left if isinstance(left, Pack) else right)(left, right), generate

    @overload(operation, jit_options={"forceinline": True})
    def on_packs(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        if isinstance(left, Pack) or isinstance(right, Pack):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
