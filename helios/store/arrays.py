"""Arrays that grow, and lists of their rows."""

import ctypes
import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np

_MAPPED_BYTES, _HUGE_PAGED_BYTES = 1 << 18, 1 << 22


def zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The part that is never written takes no memory. `np.zeros` would often write it, to reuse freed space."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _MAPPED_BYTES:
        return np.zeros(shape, dtype)
    try:
        memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size:,} bytes: {error.strerror}") from None
    if size >= _HUGE_PAGED_BYTES:
        with suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray(shape, dtype, memory)


def give_back_freed_memory() -> None:
    """A large write needs several times its size for a moment, and glibc would keep that."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    """The array, or a longer copy."""
    if needed <= len(array):
        return array
    longer = zeros((2 * needed, *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer


def bounds_of(counts: np.ndarray) -> np.ndarray:
    bounds = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=bounds[1:])
    return bounds


def rows_between(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Every row from each start up to its end."""
    bounds = bounds_of(ends - starts)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], ends - starts)


def parts_of(counts: np.ndarray, most: int) -> list[slice]:
    """Cuts a list into parts that each count about `most`, or have one item."""
    cuts = np.flatnonzero(np.diff(bounds_of(counts)[:-1] // most)) + 1
    return list(map(slice, [0, *cuts.tolist()], [*cuts.tolist(), len(counts)]))


def as_texts(ids: np.ndarray) -> np.ndarray:
    """IDs as an answer holds them: UTF-8 becomes `str` objects."""
    return ids.astype(np.dtypes.StringDType()).astype(object) if ids.dtype.kind == "S" else ids
