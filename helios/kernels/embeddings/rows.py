"""Matrices of float32 with a row for each vertex. Rows are compared as bits, so a NaN equals itself."""

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.memory import copy_bytes, prefetch_address

AHEAD = 6
"""How many rows ahead a loop asks for the memory that it will need."""
_MOST_PREFETCHED_BYTES = 1024


@routine
def prefetch_row(matrix: np.ndarray, row: int) -> None:
    start = np.int64(matrix.ctypes.data) + row * matrix.strides[0]
    for address in range(start & ~63, start + min(matrix.strides[0], _MOST_PREFETCHED_BYTES), 64):
        prefetch_address(address)


@routine
def copy_row(target: np.ndarray, to: int, source: np.ndarray, row: int) -> None:
    size = 4 * source.shape[1]
    copy_bytes(target, to * size, source, row * size, size)


@routine
def differs(a: np.ndarray, b: np.ndarray) -> bool:
    bits = np.int32(0)
    for column in range(len(a)):
        bits |= a[column] ^ b[column]
    return bits != 0


@kernel
def take_rows(stored: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    rows = np.empty((len(vertices), stored.shape[1]), np.float32)
    for row in range(len(vertices)):
        prefetch_row(stored, vertices[min(row + AHEAD, len(vertices) - 1)])
        copy_row(rows, row, stored, vertices[row])
    return rows


@kernel
def swap_rows(stored: np.ndarray, vertices: np.ndarray, fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stores the fresh rows. Gives the vertices whose rows differed, and those old rows."""
    changed, count = np.empty(len(vertices), np.int64), 0
    old = np.empty((len(vertices), stored.shape[1]), np.float32)
    stored_bits, fresh_bits = stored.view(np.int32), fresh.view(np.int32)
    for row in range(len(vertices)):
        prefetch_row(stored, vertices[min(row + AHEAD, len(vertices) - 1)])
        if differs(stored_bits[vertices[row]], fresh_bits[row]):
            copy_row(old, count, stored, vertices[row])
            copy_row(stored, vertices[row], fresh, row)
            changed[count] = vertices[row]
            count += 1
    return changed[:count], old[:count]
