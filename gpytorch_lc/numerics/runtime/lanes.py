"""Vectors of four or eight float64 lanes as numba values, with +, −, * and /.

Short loops, and loops that must keep their sums in registers, are beyond the compiler's own
vectoriser. LLVM lowers these operations to whatever the processor has. Nothing here checks bounds.
"""

import math
import operator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .compiling import compiled

WIDE = 8
Pointer = Any  # What `pointer` and `on_stack` give.


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.is_by_hand = width, width == WIDE  # See `pipeline`.
        super().__init__(name=f"gpytorch_lc.Lanes{width}")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType(), self.width)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _entry(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of an entry, from a contiguous array or a pointer, and a flat index."""
    kind, data = signature.args[0], args[0]
    if isinstance(kind, types.Array):
        data = context.data_model_manager[kind].get(builder, data, "data")
    return builder.gep(data, [args[1]])


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: _Lanes) -> Any:
    return builder.bitcast(_entry(context, builder, signature, args), lanes.vector.as_pointer())


@intrinsic
def pointer(_: Any, array: Any, index: Any) -> Any:
    """To an entry. A loop that takes pointers is compiled once for arrays of any shape."""
    return types.CPointer(array.dtype)(array, types.intp), _entry


@intrinsic(prefer_literal=True)
def on_stack(_: Any, size: Any, like: Any) -> Any:
    """A pointer to room for a constant number of values, which lasts until the loop returns."""
    kind = types.unliteral(like)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_data_type(kind), size.literal_value)
        room.align = 8 * WIDE
        return room

    return types.CPointer(kind)(size, like), emit


def _repeated(builder: Any, value: Any, lanes: _Lanes) -> Any:
    """A number in every lane. A vector stays as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    result = ir.Constant(lanes.vector, ir.Undefined)
    for lane in range(lanes.width):
        result = builder.insert_element(result, value, cgutils.int32_t(lane))
    return result


def _call(builder: Any, name: str, *args: Any) -> Any:
    vector = args[0].type
    kind = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{vector.count}f64")
    return builder.call(function, args)


def _makers(lanes: _Lanes) -> tuple[Any, Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """Neighbouring entries of a contiguous array, from a flat index."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, lanes), align=8)

        return lanes(array, types.intp), emit

    @intrinsic
    def broadcast(_: Any, array: Any, index: Any) -> Any:
        """One entry of a contiguous array in every lane, from a flat index."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _repeated(
                builder, builder.load(_entry(context, builder, signature, args)), lanes
            )

        return lanes(array, types.intp), emit

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        return lanes(types.float64), lambda _, builder, __, args: _repeated(builder, args[0], lanes)

    return load, broadcast, splat


load, _, splat = _makers(_Lanes(4))
load_wide, broadcast_wide, splat_wide = _makers(_Lanes(WIDE))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""
    return a(a, a, a), lambda _, builder, __, args: _call(builder, "llvm.fmuladd", *args)


@intrinsic
def total(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], cgutils.int32_t(i)) for i in range(value.width)]
        while (half := len(parts) // 2) > 0:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float64(value), emit


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return types.float64(value, types.intp), lambda _, builder, __, args: builder.extract_element(
        *args
    )


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, args: _call(builder, "llvm.sqrt", *args)


_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a number to an integer, and leaves a float64's exponent in the last bits.
_ROUNDER = 1.5 * 2.0**52 + 1023


@intrinsic
def decay(_: Any, value: Any) -> Any:
    """exp(−value) to rounding, for values from 0 to 700."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def constant(number: float) -> Any:
            return ir.Constant(value.vector, [number] * value.width)

        def fused(*operands: Any) -> Any:
            return _call(builder, "llvm.fmuladd", *operands)

        rounded = fused(args[0], constant(-1 / math.log(2)), constant(_ROUNDER))
        halvings = builder.fsub(constant(_ROUNDER), rounded)
        rest = fused(halvings, constant(_LOG2_HIGH), builder.fneg(args[0]))
        rest = fused(halvings, constant(_LOG2_LOW), rest)
        series = constant(_TAYLOR[0])
        for coefficient in _TAYLOR[1:]:
            series = fused(series, rest, constant(coefficient))
        integers = ir.VectorType(ir.IntType(64), value.width)
        shift = ir.Constant(integers, [52] * value.width)
        power = builder.shl(builder.bitcast(rounded, integers), shift)
        return builder.fmul(series, builder.bitcast(power, value.vector))

    return value(value), emit


_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@intrinsic
def logarithm(_: Any, value: Any) -> Any:
    """To rounding, for finite values from 1e-300."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), value.width)

        def constant(number: float) -> Any:
            return ir.Constant(
                integers if isinstance(number, int) else value.vector, [number] * value.width
            )

        # value = mantissa · 2^exponent with the mantissa near 1, where atanh has a short series.
        bits = builder.sub(builder.bitcast(args[0], integers), constant(_ROOT_HALF_BITS))
        exponent = builder.sitofp(builder.ashr(bits, constant(52)), value.vector)
        bits = builder.add(builder.and_(bits, constant(2**52 - 1)), constant(_ROOT_HALF_BITS))
        mantissa = builder.bitcast(bits, value.vector)
        ratio = builder.fdiv(
            builder.fsub(mantissa, constant(1.0)), builder.fadd(mantissa, constant(1.0))
        )
        square, series = builder.fmul(ratio, ratio), constant(2 / 21)
        for power in range(19, 0, -2):
            series = _call(builder, "llvm.fmuladd", series, square, constant(2 / power))
        whole = builder.fmul(exponent, constant(math.log(2)))
        return _call(builder, "llvm.fmuladd", series, ratio, whole)

    return value(value), emit


def _define(symbol: Any, instruction: Any) -> None:
    """Unlike `overload`, this compiles no function for each pair of types."""

    def typer(a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, _Lanes) else b
        return lanes if isinstance(lanes, _Lanes) else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = signature.return_type
        operands = (
            arg if kind == lanes else context.cast(builder, arg, kind, types.float64)
            for arg, kind in zip(args, signature.args, strict=True)
        )
        return instruction(builder, *(_repeated(builder, arg, lanes) for arg in operands))

    type_callable(symbol)(lambda _: typer)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Any), (types.Any, _Lanes)):
        lower_builtin(symbol, *kinds)(emit)


def least(a: Any, b: Any) -> Any:
    """The smaller in each lane, or `a` where either is NaN."""
    raise TypeError("Lanes exist in compiled loops only.")


_define(least, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
for _name in ("add", "sub", "mul", "truediv"):
    _emit = partial(getattr(ir.IRBuilder, "f" + _name.removeprefix("true")), flags=["contract"])
    _define(getattr(operator, _name), _emit)
    _define(getattr(operator, "i" + _name), _emit)


@compiled()
def aligned(size: int) -> np.ndarray:
    """An unset array that starts on a cache line, so that no wide load straddles two."""
    memory = np.empty(size + WIDE)
    start = -np.int64(memory.ctypes.data) % (8 * WIDE) // 8
    return memory[start : start + size]
