"""The dense numbers by which a store knows the vertices of one type."""

import numpy as np

from helios.kernels.hashing import table_size
from helios.kernels.store.numbering import find_numbers, give_numbers
from helios.store.arrays import with_room


class Numbering:
    """`keys` has one spare place after the last vertex, for a seed that the graph has never heard of."""

    def __init__(self, room: int = 0) -> None:
        slots = table_size(room)
        self.count, self.keys, self.slots = 0, np.zeros(slots // 2 + 1, np.int64), np.zeros(slots, np.int32)

    @property
    def room(self) -> int:
        """How many keys it can have before it grows."""
        return len(self.slots) // 2

    @property
    def nbytes(self) -> int:
        return 8 * self.count + self.slots.nbytes

    def find(self, keys: np.ndarray) -> np.ndarray:
        """-1 for a key that has no number."""
        return find_numbers(self.slots, self.keys, np.ascontiguousarray(keys))

    def give(self, keys: np.ndarray) -> np.ndarray:
        keys, numbers, done = np.ascontiguousarray(keys), np.empty(len(keys), np.int32), 0
        while True:
            self.keys = with_room(self.keys, self.count, len(self.slots) // 2 + 1)
            taken, self.count = give_numbers(self.slots, self.keys, self.count, keys[done:], numbers[done:])
            if (done := done + taken) == len(keys):
                return numbers
            slots = np.zeros(2 * len(self.slots), np.int32)
            give_numbers(slots, self.keys, 0, self.keys[: self.count], np.empty(self.count, np.int32))
            self.slots = slots
