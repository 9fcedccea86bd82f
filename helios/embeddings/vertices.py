"""What an engine keeps for the vertices of one type, in arrays that follow the store's numbers."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.store.arrays import with_room, zeros
from helios.store.numbering import Numbering

NO_VERTICES = np.zeros(0, np.int64)


class Columns:
    """Arrays of one length. They are replaced as they grow, so look them up each time."""

    def __init__(self) -> None:
        self.count = 0
        self._arrays: dict[Hashable, np.ndarray] = {}

    def __getitem__(self, name: Hashable) -> np.ndarray:
        return self._arrays[name]

    @property
    def nbytes(self) -> int:
        return sum(array[: self.count].nbytes for array in self._arrays.values())

    def declare(self, name: Hashable, dtype: Any, *width: int) -> None:
        self._arrays[name] = zeros((self.count, *width), dtype)

    def grow(self, count: int) -> None:
        """New rows are zeros."""
        for name, array in self._arrays.items():
            self._arrays[name] = with_room(array, self.count, count)
        self.count = count

    def keep(self, rows: np.ndarray) -> None:
        for name, array in self._arrays.items():
            self._arrays[name] = zeros((2 * len(rows), *array.shape[1:]), array.dtype)
            array.take(rows, axis=0, out=self._arrays[name][: len(rows)], mode="clip")
        self.count = len(rows)


class VertexState:
    """`all` has a row for each vertex, by its number. `own` has one only for this shard's, by its slot."""

    def __init__(self, numbering: Numbering, shard: int, shards: int) -> None:
        self.numbering, self._shard, self._shards = numbering, shard, shards
        self.all, self.own = Columns(), Columns()
        self.all.declare("slots", np.int32)

    @property
    def slots(self) -> np.ndarray:
        """-1 for another shard's vertex."""
        return self.all["slots"]

    def owned(self, vertices: np.ndarray) -> np.ndarray:
        return vertices if self._shards == 1 else vertices[self.slots[vertices] >= 0]

    def admit(self) -> np.ndarray:
        """Makes rows for the vertices that were numbered since the last call, and gives those."""
        if self.all.count == self.numbering.count:
            return NO_VERTICES
        new = np.arange(self.all.count, self.numbering.count)
        is_own = places_of(self.numbering.keys[new], SHARD_STREAM, self._shards) == self._shard
        self.all.grow(self.numbering.count)
        self.slots[new] = np.where(is_own, self.own.count + np.cumsum(is_own) - 1, -1)
        self.own.grow(self.own.count + int(is_own.sum()))
        return new

    def follow(self, numbering: Numbering) -> None:
        """The store has numbered some of its vertices again, and forgotten the rest."""
        self.all.keep(self.numbering.find(numbering.keys[: numbering.count]))
        self.numbering, slots = numbering, self.slots[: numbering.count]
        self.own.keep(slots[slots >= 0])
        slots[slots >= 0] = np.arange(self.own.count)


class Flags:
    """A set of vertices of one type."""

    def __init__(self, state: VertexState) -> None:
        self._columns, self._has_any = state.all, False
        self._columns.declare(self, bool)

    def add(self, vertices: np.ndarray) -> None:
        if len(vertices):
            self._columns[self][vertices], self._has_any = True, True

    def take(self) -> np.ndarray:
        """Empties it. The vertices are in order, so their rows are read in order too."""
        if not self._has_any:
            return NO_VERTICES
        vertices = np.flatnonzero(self._columns[self][: self._columns.count])
        self._columns[self][vertices], self._has_any = False, False
        return vertices
