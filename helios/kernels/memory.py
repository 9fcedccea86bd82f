"""Raw memory access that Numba's indexing is too slow for, or cannot order. Positions and lengths count bytes."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from helios.kernels.compiler import routine

_CHECKED = bool(numba.config.BOUNDSCHECK)
_MOST_PREFETCHED = 128  # words, after which the CPU has noticed the pattern
_BYTE, _INT32, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def _address(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _BYTE.as_pointer()), [position])


@intrinsic
def _move(typing: Any, target: Any, to: Any, source: Any, start: Any, length: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        destination = _address(context, builder, signature.args[0], values[0], values[1])
        origin = _address(context, builder, signature.args[2], values[2], values[3])
        cgutils.raw_memmove(builder, destination, origin, values[4], 1)

    return types.void(target, types.int64, source, types.int64, types.int64), generate


def _call_prefetch(builder: Any, address: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # read, keep, data


@intrinsic
def _fetch(typing: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _call_prefetch(builder, _address(context, builder, signature.args[0], values[0], values[1]))

    return types.void(array, types.int64), generate


@intrinsic
def prefetch_address(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _call_prefetch(builder, builder.inttoptr(values[0], _BYTE.as_pointer()))

    return types.void(types.int64), generate


def _reader(stored: Any, given: Any) -> Any:
    """Reads an item of the array at an address."""

    @intrinsic
    def item_at(typing: Any, address: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            items = builder.inttoptr(values[0], context.get_data_type(stored).as_pointer())
            return context.cast(builder, builder.load(builder.gep(items, [values[1]])), stored, given)

        return given(types.int64, types.int64), generate

    return item_at


int32_at, int64_at = _reader(types.int32, types.int64), _reader(types.int64, types.int64)
float32_at, float64_at = _reader(types.float32, types.float64), _reader(types.float64, types.float64)


def _word(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature.args[0], values[0], values[1])
    return builder.bitcast(address, _WORD.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_word(context, builder, signature, values), "acquire", 8)

    return types.int64(array, types.int64), generate


@intrinsic
def _store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[2], _word(context, builder, signature, values), "release", 8)

    return types.void(array, types.int64, types.int64), generate


def _atomic(operation: str) -> Any:
    @intrinsic
    def change(typing: Any, array: Any, position: Any, bits: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            builder.atomic_rmw(operation, _word(context, builder, signature, values), values[2], "monotonic")

        return types.void(array, types.int64, types.int64), generate

    return change


_or, _and = _atomic("or"), _atomic("and")


@intrinsic
def _fence(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), generate


@routine
def require_within(position: int, length: int) -> None:
    """The check that Numba makes of an index, when it is asked to."""
    if _CHECKED and not 0 <= position < length:
        raise IndexError("access out of bounds")


@routine
def _byte_of_word(words: np.ndarray, position: int) -> int:
    require_within(position, len(words))
    return 8 * position


@routine
def load_word(words: np.ndarray, position: int) -> int:
    """Reads once, and then sees all that was written before the word's `store_word`."""
    return _load(words, _byte_of_word(words, position))


@routine
def store_word(words: np.ndarray, position: int, value: int) -> None:
    _store(words, _byte_of_word(words, position), value)


@routine
def set_bits(words: np.ndarray, position: int, bits: int) -> None:
    """Loses no change that another process makes to the word's other bits."""
    _or(words, _byte_of_word(words, position), bits)


@routine
def clear_bits(words: np.ndarray, position: int, bits: int) -> None:
    _and(words, _byte_of_word(words, position), ~bits)


@routine
def fence() -> None:
    """Other processes see every earlier store before any later load here takes place."""
    _fence()


@routine
def copy_bytes(target: np.ndarray, to: int, source: np.ndarray, start: int, length: int) -> None:
    """The two ranges may overlap."""
    if _CHECKED and (
        min(to, start, length) < 0 or to + length > target.nbytes or start + length > source.nbytes
    ):
        raise IndexError("copy out of bounds")
    _move(target, to, source, start, length)


@routine
def copy_words(target: np.ndarray, to: int, source: np.ndarray, start: int, length: int) -> None:
    """As `copy_bytes`, but counting 64-bit words."""
    copy_bytes(target, 8 * to, source, 8 * start, 8 * length)


@routine
def prefetch_word(words: np.ndarray, position: int) -> None:
    """A hint only: any position is safe."""
    _fetch(words, 8 * position)


@routine
def prefetch_words(words: np.ndarray, position: int, count: int) -> None:
    for line in range(position & ~7, position + min(count, _MOST_PREFETCHED) + 7, 8):
        prefetch_word(words, line)


@routine
def byte_at(words: np.ndarray, position: int) -> int:
    return (words[position >> 3] >> (8 * (position & 7))) & 0xFF


@routine
def compare_bytes(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, length: int) -> int:
    for position in range(length):
        difference = byte_at(a, a_start + position) - byte_at(b, b_start + position)
        if difference:
            return difference
    return 0


@routine
def text_length(words: np.ndarray, start_word: int, word_count: int) -> int:
    """The bytes of a text that is padded with NULs to whole words."""
    length = 8 * word_count
    while length and not byte_at(words, 8 * start_word + length - 1):
        length -= 1
    return length
