"""Sets of servers or users as 64-bit words: member j is bit j % 64 of word j // 64."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from simlib.kernels.jit import inline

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


@intrinsic
def lowest(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), build


@inline
def bit(member: int) -> Any:
    """A member's bit within its word."""
    return ONE << np.uint64(member & 63)
