"""Keeps room in a `Store` for its kernels, and gives back what it no longer needs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from helios.kernels import rows as kernels
from helios.kernels.rows import BODY, END, FREE_WORDS, GONE, ROWS, SWEEP, Store

_SMALLEST_ARENA = 64
_SMALLEST_INDEX = 16
SWEEP_PACE = 12  # words compacted per word written, so that a sweep ends before the arena grows much


class Rows(NamedTuple):
    """A run of rows, and where each starts. `starts` has one more item: the run's end."""

    words: np.ndarray
    starts: np.ndarray

    @staticmethod
    def of(words: np.ndarray) -> "Rows":
        return Rows(words, kernels.row_starts(words))

    @staticmethod
    def joined(runs: Sequence["Rows"]) -> "Rows":
        if len(runs) == 1:
            return runs[0]
        return Rows.of(np.concatenate([run.words for run in runs])) if runs else NO_ROWS

    @property
    def keys(self) -> np.ndarray:
        return self.words[self.starts[:-1]]

    @property
    def headers(self) -> np.ndarray:
        return self.words[self.starts[:-1] + 1]

    @property
    def tables(self) -> np.ndarray:
        return kernels.table_of(self.headers)

    @property
    def names(self) -> np.ndarray:
        """A pair for each row: its table and its key."""
        return np.stack([self.tables, self.keys], axis=1)

    @property
    def gone(self) -> np.ndarray:
        return self.headers & GONE != 0

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def split(self, max_words: int, counted: np.ndarray | None = None) -> Iterator["Rows"]:
        """Consecutive runs of at most `max_words`, or of one longer row. `counted` replaces `starts` in that count."""
        first, counted = 0, self.starts if counted is None else counted
        while first < self.size:
            start = self.starts[first]
            end = max(first + 1, int(counted.searchsorted(counted[first] + max_words, "right")) - 1)
            yield Rows(self.words[start : self.starts[end]], self.starts[first : end + 1] - start)
            first = end


NO_ROWS = Rows(np.zeros(0, np.int64), np.zeros(1, np.int64))


def evictions(names: np.ndarray) -> np.ndarray:
    """The words of a run that says of each named row that there is none."""
    return np.stack([names[:, 1], kernels.in_table(BODY | GONE, names[:, 0])], axis=1).reshape(-1)


def index_length(rows: int) -> int:
    return max(_SMALLEST_INDEX, 1 << (rows * 10 // 7).bit_length())


class RowTable:
    """The arena is resized in place, so nothing may keep a view of it."""

    def __init__(self) -> None:
        counters = np.zeros(SWEEP + 1, np.int64)
        counters[SWEEP] = -1
        self.store = Store(np.zeros(_SMALLEST_INDEX, np.int64), np.zeros(_SMALLEST_ARENA, np.int64), counters)

    def __len__(self) -> int:
        return int(self.store.counters[ROWS])

    @property
    def nbytes(self) -> int:
        return self.store.index.nbytes + self.store.arena.nbytes

    def find(self, keys: np.ndarray) -> np.ndarray:
        return kernels.find_rows(self.store, keys)

    def keys(self, first_bucket: int, end_bucket: int) -> np.ndarray:
        return kernels.keys_in_buckets(self.store, first_bucket, end_bucket)

    def put(self, rows: Rows, keep_empty: bool = False) -> None:
        """Replaces these rows. An empty one removes its key, unless `keep_empty`."""
        # In parts, so that the room kept for rows that turn out to fit in place stays small.
        most_words = max(4096, len(self.store.arena) // 32)
        for part in [rows] if 0 < len(rows.words) <= most_words else rows.split(most_words):
            self.reserve(part.size, len(part.words))
            kernels.put_rows(self.store, part.words, part.starts, keep_empty)
            self.tidy(len(part.words))

    def reserve(self, rows: int, words: int) -> None:
        """Makes room for a kernel to add this much."""
        end, count = self.store.counters[: ROWS + 1].tolist()
        if end + words > len(self.store.arena):
            # realloc remaps a large block instead of copying it, so small steps are cheap.
            self.store.arena.resize(end + words + end // 32, refcheck=False)
        if 10 * (count + rows) > 7 * len(self.store.index):
            self._reindex(count + rows)

    def tidy(self, words_written: int) -> None:
        """Compacts a little, in step with the writes, once a tenth of the arena is free space.

        Much free space speeds that up.
        """
        end, _, free, sweep = self.store.counters.tolist()
        if sweep >= 0 or 10 * free > end:
            self.sweep(SWEEP_PACE * max(words_written, 256, free // 8))

    def compact(self) -> None:
        while self.store.counters[FREE_WORDS]:
            self.sweep(2**62)

    def snapshot(self) -> np.ndarray:
        """A copy of all the rows, as one run."""
        self.compact()
        return self.store.arena[: self.store.counters[END]].copy()

    def sweep(self, work_words: int) -> None:
        kernels.sweep(self.store, work_words)
        end, count, _, sweep = self.store.counters.tolist()
        if sweep < 0:
            self.store.arena.resize(max(_SMALLEST_ARENA, end + end // 32), refcheck=False)
            if len(self.store.index) > max(_SMALLEST_INDEX, 8 * count):
                self._reindex(2 * count)

    def _reindex(self, rows: int) -> None:
        store = self.store._replace(index=np.zeros(index_length(rows), np.int64))
        kernels.build_index(store)
        self.store = store
