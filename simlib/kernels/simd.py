"""Eight words or floats as one value, so that samplers and servers work in vector registers.

numba vectorises only simple loops, and a generator's state does not survive that in registers.
The operations here are LLVM's portable vector instructions: results are the same on any processor.
Each of the eight is a *lane*. When nothing is compiled, such a value is a numpy array.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from simlib.kernels.bits import pack
from simlib.kernels.jit import intrinsic

WIDTH = 8
SHORTS = 4 * WIDTH  # the same bits as 16-bit numbers
_VECTOR = ir.VectorType(ir.IntType(64), WIDTH)
_SHORTS = ir.VectorType(ir.IntType(16), SHORTS)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class LanesType(types.Type):
    """numba's name for a vector."""

    def __init__(self, name: str) -> None:
        super().__init__(name=name)


_LANES, _REALS = LanesType("Lanes"), LanesType("Reals")
_BEST = types.UniTuple(_REALS, 3)
_NO_BEST = -math.inf, 0.0, -1.0


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _LANES else _DOUBLES)


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """A vector with this value in every lane."""
    if value.type == vector:
        return value
    single = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), vector.count)(None))


def _define(symbol: Callable[..., Any], instruction: str, kind: Any = _LANES) -> None:
    """Make an operator work on lanes; a number on the right applies to every lane."""

    @intrinsic(symbol)
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(args[0], broadcast(builder, args[1], args[0].type))

        number = types.int64 if kind == _LANES else types.float64
        return kind(kind, kind if right == kind else number), build

    @overload(symbol, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if left == kind else None


_define(operator.add, "add")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
_define(operator.add, "fadd", _REALS)
_define(operator.mul, "fmul", _REALS)
_define(operator.truediv, "fdiv", _REALS)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), vector.as_pointer())


def _bytes_at(array: Any, start: int) -> Any:
    return array.reshape(-1)[start:].view(np.uint8)[: 8 * WIDTH]


def _shorts(words: Any) -> Any:
    return words.view(np.uint16)


@intrinsic(lambda array, start: _bytes_at(array, start).copy().view(np.uint64))
def load(typing: Any, array: Any, start: Any) -> Any:
    """The bits of a contiguous array from flat position `start`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _VECTOR), align=2)

    return _LANES(array, types.int64), build


@intrinsic(lambda array, start, value: np.copyto(_bytes_at(array, start), value.view(np.uint8)))
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=2)

    return types.void(array, types.int64, value), build


@intrinsic(np.any)
def any_set(typing: Any, value: Any) -> Any:
    """Whether any bit of any word is set."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [_VECTOR])
        name = f"llvm.vector.reduce.or.v{WIDTH}i64"
        union = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)
        return builder.icmp_unsigned("!=", union, union.type(0))

    return types.boolean(_LANES), build


def _add_above_in_python(total: Any, draw: Any, cut: Any, step: Any) -> Any:
    return (_shorts(total) + _shorts(step) * (_shorts(draw) > _shorts(cut))).view(np.uint64)


@intrinsic(_add_above_in_python)
def add_above(typing: Any, total: Any, draw: Any, cut: Any, step: Any) -> Any:
    """As 16-bit numbers: `total`, plus `step` wherever `draw` is above `cut`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, draw, cut, step = (builder.bitcast(each, _SHORTS) for each in args)
        above = builder.icmp_unsigned(">", draw, cut)
        return builder.bitcast(builder.select(above, builder.add(total, step), total), _VECTOR)

    return _LANES(*[_LANES] * 4), build


@intrinsic(lambda draw, cut: pack(_shorts(draw) <= _shorts(cut))[0])
def not_above(typing: Any, draw: Any, cut: Any) -> Any:
    """As 16-bit numbers: a bit for each place where `draw` is not above `cut`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.icmp_unsigned("<=", *(builder.bitcast(each, _SHORTS) for each in args))
        return builder.zext(builder.bitcast(flags, ir.IntType(SHORTS)), ir.IntType(64))

    return types.uint64(_LANES, _LANES), build


@intrinsic(lambda array, start: array[start : start + WIDTH].astype(float))
def reals(typing: Any, array: Any, start: Any) -> Any:
    """Eight entries of a 16-bit array, as floats."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, ir.VectorType(ir.IntType(16), WIDTH))
        return builder.uitofp(builder.load(address, align=2), _DOUBLES)

    return _REALS(array, types.int64), build


@intrinsic(lambda table, array, start: table[array[start : start + WIDTH]])
def looked_up(typing: Any, table: Any, array: Any, start: Any) -> Any:
    """The floats of `table` at eight entries of a 16-bit array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, array = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 1)
        )
        found = _DOUBLES(None)
        for lane in range(WIDTH):
            entry = builder.load(builder.gep(array, [builder.add(args[2], args[2].type(lane))]))
            value = builder.load(builder.gep(table, [builder.zext(entry, args[2].type)]))
            found = builder.insert_element(found, value, ir.IntType(32)(lane))
        return found

    return _REALS(table, array, types.int64), build


@intrinsic(lambda: tuple(np.full(WIDTH, each) for each in _NO_BEST))
def no_best(typing: Any) -> Any:
    """Each lane's (weight, rate, user) before any rival has come."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = [_DOUBLES([each] * WIDTH) for each in _NO_BEST]
        return context.make_tuple(builder, _BEST, start)

    return _BEST(), build


def _with_rival_in_python(best: Any, weight: Any, rate: Any, user: float) -> Any:
    wins = ((weight > best[0]) & (rate > 0)) | ((weight == best[0]) & (rate > best[1]))
    return [np.where(wins, new, old) for new, old in zip((weight, rate, user), best, strict=True)]


@intrinsic(_with_rival_in_python)
def with_rival(typing: Any, best: Any, weight: Any, rate: Any, user: Any) -> Any:
    """Each lane's best: a rival with a `rate` above 0 wins by its weight, or at a tie by that."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        held = cgutils.unpack_tuple(builder, args[0])
        rival = args[1], args[2], broadcast(builder, args[3], _DOUBLES)
        compare = builder.fcmp_ordered
        ahead = builder.and_(
            compare(">", rival[0], held[0]), compare(">", rival[1], _DOUBLES(None))
        )
        faster = builder.and_(compare("==", rival[0], held[0]), compare(">", rival[1], held[1]))
        wins = builder.or_(ahead, faster)
        kept = [builder.select(wins, *pair) for pair in zip(rival, held, strict=True)]
        return context.make_tuple(builder, _BEST, kept)

    return _BEST(_BEST, _REALS, _REALS, types.float64), build
