"""Tests stored records against a hop's `has` steps.

A record that fails is kept like any other, because it must still beat the earlier and lesser records of its edge.

A gate is one test, as words: the fields below, then rising bounds. A value passes if an odd number of the bounds
are at or below its order. Gates stand back to back, and positions count bytes from the start of an entry.
"""

import numpy as np

from helios.kernels.compiler import routine, subroutine
from helios.kernels.memory import byte_at

WORDS, PRESENCE, VALUE, VALUE_BYTES, BOUNDS = range(5)
ALWAYS_PRESENT = -1


@routine
def _order_at(entries: np.ndarray, position: int, size: int) -> int:
    """An int64 itself. A float is shorter, and gives its magnitude's bits with its sign, so that -0 is 0."""
    bits = 0
    for place in range(size):
        bits |= byte_at(entries, position + place) << (8 * place)
    if size == 8:
        return bits
    sign = 1 << (8 * size - 1)
    return sign - bits if bits & sign else bits


@subroutine
def passes(gates: np.ndarray, entries: np.ndarray, entry: int) -> bool:
    gate = 0
    while gate < len(gates):
        presence = gates[gate + PRESENCE]
        if presence != ALWAYS_PRESENT and not byte_at(entries, 8 * entry + presence):
            return False
        order = _order_at(entries, 8 * entry + gates[gate + VALUE], gates[gate + VALUE_BYTES])
        low, high = 0, gates[gate + WORDS] - BOUNDS
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if gates[gate + BOUNDS + middle] <= order else (low, middle)
        if not low & 1:
            return False
        gate += gates[gate + WORDS]
    return True
