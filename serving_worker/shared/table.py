"""A table of rows in shared memory. It keeps room for its kernels, and waits for readers before they reuse any."""

import mmap
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from helios.kernels import shared_rows as kernels
from helios.kernels.rows import END, FREE_WORDS, ROWS, SWEEP, Store
from helios.kernels.shared_rows import EVICT_WORDS, FIRST, GAP_END, RETIRED, TOMBSTONES, Space
from helios.tables.rows import SWEEP_PACE, Rows, index_length
from serving_worker.shared.memory import REGION_BYTES, SharedMemory

_NONE = np.zeros(0, np.int64)
_REUSED_WORDS = 4096  # the place of a longer row is only freed by a compaction
_BRIEF_WORDS = 4096
_GAP_WORDS = 1 << 16
_SPARE_BYTES = 1 << 30  # a cache passes its budget while it loads the rows of one answer


class Place(NamedTuple):
    """A region's first half is the arena. The index is in one of the other quarters, and is rebuilt in the other."""

    region: int
    arena_words: int
    index_quarter: int
    index_words: int

    @property
    def start(self) -> int:
        return self.region * REGION_BYTES

    @property
    def index_start(self) -> int:
        return self.start + self.index_quarter * REGION_BYTES // 4


def mapped_store(memory: SharedMemory, place: Place) -> Store:
    """For a reader, which needs no counters."""
    return Store(
        memory.map(place.index_start, place.index_words), memory.map(place.start, place.arena_words), _NONE
    )


class SharedTable:
    def __init__(
        self, memory: SharedMemory, region: int, budget_bytes: int, announce: Callable[[], None]
    ) -> None:
        """`announce` makes readers go by the table's new `place`, and returns once they all do."""
        self._memory, self._announce = memory, announce
        machine_bytes = os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
        room_bytes = min(2 * min(budget_bytes, machine_bytes) + _SPARE_BYTES, REGION_BYTES // 2)
        self.place = Place(region, room_bytes // 8, 2, index_length(0))
        counters = np.zeros(kernels.COUNTERS, np.int64)
        counters[END], counters[SWEEP] = FIRST, -1
        self.store = mapped_store(memory, self.place)._replace(counters=counters)
        self.store.arena[:FIRST] = kernels.NO_ROW
        self._space = Space(np.zeros(_REUSED_WORDS, np.int64), _NONE)
        self._reads_at_change = _NONE

    @property
    def nbytes(self) -> int:
        return self.store.index.nbytes + 8 * int(self.store.counters[END])

    def put(self, rows: Rows, flags: int) -> tuple[int, np.ndarray]:
        """Gives the change in the number of rows that exist, and the names of those that were not DIRTY before."""
        self._prepare(rows.size)
        self._check_room(len(rows.words))
        count = int(self.store.counters[ROWS]) + rows.size
        if 10 * (count + self.store.counters[TOMBSTONES]) > 7 * len(self.store.index):
            self._reindex(count + count // 8)  # with slack, or tombstones would soon call for it again
        result = kernels.cache_rows(self.store, self._space, rows.words, rows.starts, flags)
        self._note_readers()
        return result

    def mark_clean(self, names: np.ndarray) -> None:
        self._prepare(len(names))
        kernels.mark_clean(self.store, self._space, names)
        if self.store.counters[RETIRED]:
            self._note_readers()

    def evict(self, words: int) -> None:
        """Has the next compaction drop this much, unless one is under way."""
        if self.store.counters[SWEEP] < 0:
            self.store.counters[EVICT_WORDS] = self.store.counters[END] // 5 + words

    def tidy(self, words_written: int) -> None:
        """Compacts a little, in step with the writes, once a tenth of the arena is free space."""
        counters = self.store.counters.tolist()
        if counters[SWEEP] >= 0 or counters[EVICT_WORDS] > 0 or 10 * counters[FREE_WORDS] > counters[END]:
            self._sweep(SWEEP_PACE * max(words_written, 256, min(counters[FREE_WORDS] // 8, _BRIEF_WORDS)))

    def compact(self) -> None:
        while self.store.counters[FREE_WORDS] or self.store.counters[EVICT_WORDS] > 0:
            self._sweep(2**62)

    def free(self) -> None:
        """For when no reader goes by it any more."""
        self._memory.free(self.place.start, self.place.start + REGION_BYTES)

    def _prepare(self, retiring: int) -> None:
        """By now the readers of what the last change retired have usually moved on."""
        if len(self._reads_at_change):
            self._memory.wait_for(self._reads_at_change)
            self._reads_at_change = _NONE
        kernels.reclaim(self.store, self._space)
        if retiring > len(self._space.retired):
            self._space = self._space._replace(retired=np.empty(retiring, np.int64))

    def _note_readers(self) -> None:
        self._reads_at_change = self._memory.open_reads()

    def _check_room(self, words: int) -> None:
        if self.store.counters[END] + words > self.place.arena_words:
            raise MemoryError("the cache has grown to twice --cache-mb")

    def _sweep(self, work_words: int) -> None:
        counters = self.store.counters
        if counters[SWEEP] < 0:
            counters[SWEEP] = counters[GAP_END] = FIRST
            self._space.holes[:] = 0
        while work_words > 0 and counters[SWEEP] >= 0:
            self._prepare(0)
            self._check_room(_SPARE_BYTES // 64)  # for the rows that go to the end
            work_words = kernels.slide(self.store, work_words, min(_GAP_WORDS, counters[END] // 32))
            self._note_readers()
        if counters[SWEEP] < 0:
            self._prepare(0)
            self._memory.free(self.place.start + 8 * int(counters[END]), self.place.start + REGION_BYTES // 2)
            if len(self.store.index) > max(index_length(0), 8 * counters[ROWS]):
                self._reindex(2 * int(counters[ROWS]))

    def _reindex(self, rows: int) -> None:
        """Readers go on with the old index until the new one is whole."""
        old = self.place
        new = old._replace(index_quarter=old.index_quarter ^ 1, index_words=index_length(rows))
        store = self.store._replace(index=self._memory.map(new.index_start, new.index_words))
        kernels.copy_index(store, self.store.index)
        self.store, self.place = store, new
        self._announce()
        self._memory.free(old.index_start, old.index_start + REGION_BYTES // 4)
