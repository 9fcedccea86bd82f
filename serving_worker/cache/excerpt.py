"""The rows behind one answer, copied out of caches and cut to the entries that its hops read."""

import numpy as np

from helios import limits
from helios.errors import TooLarge
from helios.kernels.cache import copied_rows, copied_words, lookups_of, put_longest
from helios.kernels.rows import END, FREE_WORDS, Store
from helios.kernels.walk import Route
from helios.tables.rows import Rows, RowTable
from serving_worker.cache.compiled_query import answer_too_large

_PUT_WORDS = 1 << 20  # room is kept for this much at a time, since much of it may be there already


class Excerpt(RowTable):
    def add(self, rows: Rows) -> None:
        for part in [rows] if len(rows.words) <= _PUT_WORDS else rows.split(_PUT_WORDS):
            self.reserve(part.size, len(part.words))
            put_longest(self.store, part.words, part.starts)
            check_gathered(8 * int(self.store.counters[END] - self.store.counters[FREE_WORDS]))
            self.tidy(len(part.words))


def checked_lookups(store: Store, route: Route, keys: np.ndarray) -> np.ndarray:
    lookups, overflowed, _ = lookups_of(store, route, keys)
    if overflowed:
        raise answer_too_large()
    return lookups


def checked_copy(store: Store, lookups: np.ndarray) -> np.ndarray:
    check_gathered(8 * copied_words(store, lookups))
    return copied_rows(store, lookups)


def check_gathered(size: int) -> None:
    if size > limits.MAX_GATHERED_BYTES:
        raise TooLarge(
            f"the answer would need more than {limits.MAX_GATHERED_BYTES >> 20} MiB of rows from other shards "
            "or from disk; ask for fewer seeds at a time"
        )
