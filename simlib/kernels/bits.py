"""Sets of servers or users as 64-bit words: member j is bit j % 64 of word j // 64."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from simlib.kernels.jit import inline, intrinsic

Words = NDArray[np.uint64]
ZERO, ONE = np.uint64(0), np.uint64(1)


def words(members: int) -> int:
    """How many words hold a set of this many possible members."""
    return -(-members // 64)


def pack(flags: NDArray[np.bool_]) -> Words:
    """Booleans along the last axis, as words."""
    packed = np.zeros((*flags.shape[:-1], 8 * words(flags.shape[-1])), np.uint8)
    packed[..., : -(-flags.shape[-1] // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view("<u8")


def unpack(packed: Words, members: int) -> NDArray[np.bool_]:
    """The inverse of `pack`."""
    octets = np.ascontiguousarray(packed).view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=members, bitorder="little").view(bool)


@intrinsic(lambda word: np.int64((int(word) & -int(word)).bit_length() - 1))
def lowest(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), build


@inline
def bit(member: int) -> Any:
    """A member's bit within its word."""
    return ONE << np.uint64(member & 63)


@intrinsic(lambda word: np.int64(np.bitwise_count(word)))
def count(typing: Any, word: Any) -> Any:
    """The number of set bits."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), build


def lowest_by_loop(word: Any, number: int) -> Any:
    """`lowest_few` for processors that cannot deposit bits quickly."""
    rest = word
    for _ in range(number):
        rest &= rest - ONE
    return word ^ rest


@intrinsic(lowest_by_loop)
def lowest_few(typing: Any, word: Any, number: Any) -> Any:
    """The `number` lowest set bits of a word that has at least that many."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, processor, features = context.codegen().magic_tuple()
        if "+bmi2" not in features or processor.startswith(("znver1", "znver2", "bdver")):
            return context.compile_internal(builder, lowest_by_loop, signature, args)

        def call(name: str, *values: Any) -> Any:
            kind = ir.FunctionType(args[0].type, [args[0].type] * 2)
            name = f"llvm.x86.bmi.{name}.64"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        return call("pdep", call("bzhi", args[0].type(-1), args[1]), args[0])

    return types.uint64(types.uint64, types.int64), build


@intrinsic(lambda array, position: None)
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Ask for a word of a contiguous array to be cached. A position past the end is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data

    return types.void(array, types.int64), build
