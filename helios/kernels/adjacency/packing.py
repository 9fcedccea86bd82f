"""Numbers of 0 to 8 bytes at any byte position, each an offset from a base. Arithmetic wraps."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy import int64, uint64

from helios.kernels.compiler import routine

_CHECKED = bool(numba.config.BOUNDSCHECK)


def _word_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    byte = builder.gep(builder.bitcast(data, ir.IntType(8).as_pointer()), [values[1]])
    return builder.bitcast(byte, ir.IntType(64).as_pointer())


@intrinsic
def _load(typing: Any, words: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_word_address(context, builder, signature, values), align=1)

    return types.int64(words, types.int64), generate


@intrinsic
def _store(typing: Any, words: Any, position: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _word_address(context, builder, signature, values), align=1)

    return types.void(words, types.int64, types.int64), generate


@intrinsic
def choose(typing: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    """`then if condition else otherwise` without a jump, which a search would mispredict half the time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


@routine
def _mask(width: int) -> int:
    return (1 << 4 * width << 4 * width) - 1  # in two steps, since a shift by 64 is undefined


@routine
def read_number(words: np.ndarray, position: int, width: int, base: int) -> int:
    """Touches eight bytes, whatever the width."""
    if _CHECKED and not 0 <= position <= words.nbytes - 8:
        raise IndexError("read out of bounds")
    return int64(uint64(_load(words, position) & _mask(width)) + uint64(base))


@routine
def write_number(words: np.ndarray, position: int, width: int, base: int, number: int) -> None:
    kept = read_number(words, position, 8, 0) & ~_mask(width)
    _store(words, position, kept | int64(uint64(number) - uint64(base)) & _mask(width))


@routine
def fits(width: int, base: int, number: int) -> bool:
    return uint64(number) - uint64(base) <= uint64(_mask(width))


@routine
def frame(least: int, greatest: int) -> tuple[int, int]:
    """The least width for a range, and a base that leaves as much room below it as above."""
    width = 0
    while not fits(width, least, greatest):
        width += 1
    room = uint64(_mask(width)) - (uint64(greatest) - uint64(least))
    return width, int64(uint64(least) - (room >> uint64(1)))
