"""Gives keys dense numbers, through an open-addressed table of number + 1."""

import numpy as np

from helios.kernels.compiler import kernel, routine
from helios.kernels.hashing import absorb, table_size
from helios.kernels.memory import prefetch_word


@routine
def _slot_of(slots: np.ndarray, known: np.ndarray, keys: np.ndarray, row: int) -> int:
    mask = len(slots) - 1
    if row + 16 < len(keys):
        prefetch_word(slots, (absorb(0, keys[row + 16]) & mask) >> 1)
        prefetch_word(known, slots[absorb(0, keys[row + 8]) & mask] - 1)
    slot = absorb(0, keys[row]) & mask
    while slots[slot] and known[slots[slot] - 1] != keys[row]:
        slot = (slot + 1) & mask
    return slot


@kernel
def find_numbers(slots: np.ndarray, known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """-1 for a key that has none."""
    numbers = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        numbers[row] = slots[_slot_of(slots, known, keys, row)] - 1
    return numbers


@kernel
def give_numbers(
    slots: np.ndarray, known: np.ndarray, count: int, keys: np.ndarray, numbers: np.ndarray
) -> tuple[int, int]:
    """Stops when the table is half full. Gives how many keys it took, and how many are known now."""
    for row in range(len(keys)):
        slot = _slot_of(slots, known, keys, row)
        if not slots[slot]:
            if 2 * count >= len(slots):
                return row, count
            known[count] = keys[row]
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return len(keys), count


@kernel
def number_vertices(copies: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct (copy, vertex) first appears, and each row's index among those. Both fit in 32 bits."""
    slots = np.zeros(table_size(len(vertices)), np.int32)
    firsts, numbers = np.empty(len(vertices), np.int64), np.empty(len(vertices), np.int64)
    pairs, count, mask = np.empty(len(vertices), np.int64), 0, len(slots) - 1
    for row in range(len(vertices)):
        pair = (copies[row] << 32) + vertices[row]
        slot = absorb(0, pair) & mask
        while slots[slot] and pairs[slots[slot] - 1] != pair:
            slot = (slot + 1) & mask
        if not slots[slot]:
            firsts[count], pairs[count] = row, pair
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return firsts[:count], numbers
