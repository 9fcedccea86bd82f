"""The one encoding of everything that Helios stores on the log or sends between its own processes.

A message is 3 bytes of magic, the format version, the length of its outline (4 bytes), a checksum (8),
the outline in MessagePack, and the arrays that the outline points to, each on an 8-byte boundary.
The first 16 bytes mean the same in every version, so damage is never mistaken for a newer format.
"""

import math
import struct
import threading
from operator import index
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import xxhash

from helios import limits
from helios.errors import CorruptData, NewerFormat

SAMPLERS_VERSION = 2
"""Of samplers' reports and checkpoints."""
TRAVERSALS_VERSION = 3
"""Of whatever holds a plan with a traversal, which an earlier release would take for one with no hops."""
MODELS_VERSION = 4
"""Of whatever holds a catalog with versions of models, which an earlier release would drop from it."""
FILTERS_VERSION = 5
"""Of whatever holds a hop's filter or window, or a schema with a category, which an earlier release would ignore."""
SOURCES_VERSION = 6
"""Of whatever holds a source, its offsets, a feature that is cleared, or what routing remembers of ties."""
FORMAT_VERSION = SOURCES_VERSION
"""The newest that can be read. Each message is written in the oldest that can hold it, which is mostly 1."""
MAGIC = b"\xc1HL"  # neither MessagePack nor UTF-8 ever uses the byte C1

_HEAD = struct.Struct("<3sBIQ")
_NUMBER_TYPES = ["b1", "f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
_TEXT_TYPES = [f"S{size}" for size in range(1, limits.MAX_ID_BYTES + 1)]
_DTYPES = {dtype.str: dtype for dtype in map(np.dtype, _NUMBER_TYPES + _TEXT_TYPES)}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}

T = TypeVar("T")


def encode(value: Any, version: int = 1) -> bytes:
    parts: list[Any] = []
    size = 0

    def set_aside(array: np.ndarray) -> tuple[str, tuple[int, ...], int]:
        nonlocal size
        start = size
        parts.append(np.ascontiguousarray(array))
        size += array.nbytes
        if padding := -size % 8:
            parts.append(bytes(padding))
            size += padding
        return _NAMES.get(array.dtype) or array.dtype.str, array.shape, start

    outline = msgspec.msgpack.encode(value, enc_hook=set_aside)
    parts[:0] = outline, bytes(-len(outline) % 8)
    checksum = xxhash.xxh3_64(seed=version << 32 | len(outline))
    for part in parts:
        checksum.update(part)
    return b"".join([_HEAD.pack(MAGIC, version, len(outline), checksum.intdigest()), *parts])


def is_damaged(message: bytes) -> bool:
    """Whether this was once a whole message and is no longer. What a stray producer wrote never was."""
    if len(message) >= _HEAD.size and _checksum_matches(message):
        return not message.startswith(MAGIC)
    zeroed = message[: _HEAD.size] == bytes(_HEAD.size)
    return zeroed or (len(message) > 0 and MAGIC.startswith(message[: len(MAGIC)]))


def _checksum_matches(message: bytes) -> bool:
    _, version, outline_size, checksum = _HEAD.unpack_from(message)
    body = memoryview(message)[_HEAD.size :]
    return xxhash.xxh3_64_intdigest(body, seed=version << 32 | outline_size) == checksum


class Decoder(Generic[T]):
    """Gives a value of one type, with writable arrays, or raises `CorruptData` or `NewerFormat`."""

    def __init__(self, kind: Any, what: str) -> None:
        self._what = what
        self._outline = msgspec.msgpack.Decoder(kind, dec_hook=self._array)
        self._current = threading.local()

    def __call__(self, message: bytes) -> T:
        if len(message) < _HEAD.size or not message.startswith(MAGIC):
            raise CorruptData(f"{self._what} is not in Helios's format")
        if not _checksum_matches(message):
            raise CorruptData(f"{self._what} is damaged: its checksum does not match")
        _, version, outline_size, _ = _HEAD.unpack_from(message)
        body = memoryview(message)[_HEAD.size :]
        if version > FORMAT_VERSION:
            raise NewerFormat(self._what, version, FORMAT_VERSION)
        self._current.arrays = np.frombuffer(body[outline_size + -outline_size % 8 :], np.uint8).copy()
        try:
            return self._outline.decode(body[:outline_size])
        except (msgspec.DecodeError, ValueError, RecursionError, OverflowError) as error:
            raise CorruptData(f"{self._what} is malformed: {str(error)[:200]}") from None
        finally:
            self._current.arrays = None

    def _array(self, kind: type, described: Any) -> np.ndarray:
        """Values of a wrong type raise a `TypeError`, which msgspec turns into an error of its own."""
        name, shape, start = described
        shaped = type(shape) is list and 1 <= len(shape) <= 2
        if name not in _DTYPES or not shaped or min(*shape, start) < 0 or start % 8:
            raise ValueError("an array has no valid type, shape or position")
        dtype, arrays = _DTYPES[name], self._current.arrays
        if start + math.prod(map(index, shape)) * dtype.itemsize > len(arrays):
            raise ValueError("an array does not fit in the message")
        return np.ndarray(shape, dtype, arrays, start)
