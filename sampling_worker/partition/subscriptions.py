"""Which shards are subscribed to which of a partition's vertices, for one generation."""

import numpy as np

from helios.kernels.hashing import BUCKET_STREAM, BUCKETS, SHARD_STREAM, places_of
from helios.kernels.rows import BODY
from helios.kernels.subscriptions import count_wants, subscribers
from helios.tables.rows import RowTable

_WANTS_AT_ONCE = 1 << 15


class Subscriptions:
    """Wants are counted even before the generation's query is known here, since the two logs race.

    Level 0 has no counts: every vertex is a seed of its own shard. Only keys whose bucket is below
    `opened` count as subscribed, so that a new generation goes out a bounded range at a time.
    """

    def __init__(self) -> None:
        self.shards = 0
        self.opened = 0
        self.levels: dict[int, RowTable] = {}

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.levels.values())

    def count(self, level: int, wants: np.ndarray) -> np.ndarray:
        """Applies wants, and gives those that began or ended a subscription."""
        if level not in self.levels:
            self.levels[level] = RowTable()
        table, flipped = self.levels[level], []
        for start in range(0, len(wants), _WANTS_AT_ONCE):
            part = wants[start : start + _WANTS_AT_ONCE]
            words = len(part) * (BODY + (self.shards + 1) // 2)
            table.reserve(len(part), words)
            flipped.append(part.compress(count_wants(table.store, part, self.shards), axis=0))
            table.tidy(words)
        return np.concatenate(flipped)

    def masks(self, level: int, keys: np.ndarray) -> np.ndarray:
        """The shards subscribed to each key at a level."""
        if level == 0:
            return self.if_open(keys, 1 << places_of(keys, SHARD_STREAM, self.shards))
        if level not in self.levels:
            return np.zeros(len(keys), np.int64)
        return self.if_open(keys, subscribers(self.levels[level].store, keys, self.shards))

    def if_open(self, keys: np.ndarray, masks: np.ndarray) -> np.ndarray:
        if self.opened == BUCKETS:
            return masks
        return masks * (places_of(keys, BUCKET_STREAM, BUCKETS) < self.opened)
