"""A file of arrays and an outline, which can be read into memory or mapped.

It has the arrays, each at a multiple of 64 KiB; then the outline, as a message; then the outline's length, the
file's format version and a mark. The outline has each array's checksum, since kernels trust what they read.
"""

import ctypes
import math
import mmap
import os
import struct
import sys
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
import xxhash
from msgspec import Struct

from helios.errors import CorruptData, NewerFormat
from helios.store.arrays import zeros

_TAIL, _MARK = struct.Struct("<QI8s"), b"HLSGRAPH"
_ALIGNMENT = 1 << 16  # a multiple of every page size
_READ_BYTES = 1 << 22
_MAP_FIXED, _MAP_NORESERVE = 0x10, 0x4000 if sys.platform == "linux" else 0


class Placed(Struct):
    dtype: str
    shape: tuple[int, ...]
    offset: int
    checksum: int


def write_array(file: BinaryIO, like: np.ndarray, parts: Iterable[np.ndarray]) -> Placed:
    """`like` gives the type and the shape of a row."""
    offset = file.seek(file.tell() + -file.tell() % _ALIGNMENT)
    checksum, rows = xxhash.xxh3_64(), 0
    for part in parts:
        data = np.ascontiguousarray(part).reshape(-1).view(np.uint8).data
        checksum.update(data)
        file.write(data)
        rows += len(part)
    return Placed(like.dtype.str, (rows, *like.shape[1:]), offset, checksum.intdigest())


def write_outline(file: BinaryIO, outline: bytes, version: int) -> None:
    file.write(outline + _TAIL.pack(len(outline), version, _MARK))


def read_outline(file: BinaryIO, known_version: int) -> bytes:
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _TAIL.size))
    length, version, mark = _TAIL.unpack(file.read().rjust(_TAIL.size))
    if mark != _MARK or length > size - _TAIL.size:
        raise CorruptData(f"{file.name} is not a saved graph, or is cut short")
    if version > known_version:
        raise NewerFormat(file.name, version, known_version)
    file.seek(size - _TAIL.size - length)
    return file.read(length)


def read_array(file: BinaryIO, placed: Placed, mapped: bool) -> np.ndarray:
    """With twice its rows, the rest being zeros that take no memory until they are written."""
    dtype, (rows, *row_shape) = np.dtype(placed.dtype), placed.shape
    size, shape = dtype.itemsize * math.prod(placed.shape), (2 * rows + 16, *row_shape)
    mapped = mapped and size > 0
    array = _mapped(file, placed.offset, size, dtype, shape) if mapped else zeros(shape, dtype)
    # A mapped array is checked through a small buffer, so that none of it has to stay in memory.
    target = np.empty(_READ_BYTES, np.uint8) if mapped else array.reshape(-1).view(np.uint8)
    checksum = xxhash.xxh3_64()
    file.seek(placed.offset)
    for start in range(0, size, _READ_BYTES):
        part = target[0 if mapped else start :][: min(_READ_BYTES, size - start)].data
        checksum.update(part[: file.readinto(part)])  # type: ignore[attr-defined]
    if checksum.intdigest() != placed.checksum:
        raise CorruptData(
            f"{file.name} is damaged: the checksum of its array at byte {placed.offset:,} does not match"
        )
    if mapped:  # whatever follows the array on its last page
        array.reshape(-1).view(np.uint8)[size : size + -size % mmap.PAGESIZE] = 0
    return array


def _mapped(file: BinaryIO, offset: int, size: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """The file's bytes and then empty memory, as one array. Writes stay in this process."""
    flags, protection = mmap.MAP_PRIVATE | _MAP_NORESERVE, mmap.PROT_READ | mmap.PROT_WRITE
    memory = mmap.mmap(-1, dtype.itemsize * math.prod(shape), flags, protection)
    array = np.ndarray(shape, dtype, memory)
    # Python's mmap cannot be told an address.
    map_at = ctypes.CDLL(None, use_errno=True).mmap
    map_at.restype = ctypes.c_void_p
    map_at.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
    if (
        map_at(array.ctypes.data, size, protection, flags | _MAP_FIXED, file.fileno(), offset)
        != array.ctypes.data
    ):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), file.name)
    memory.madvise(mmap.MADV_RANDOM)  # reading ahead would push out pages that are needed
    return array
