"""A shard's rows: all of them in RocksDB, and as many as fit in flat arrays in front."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from helios.kernels.cache import cache_rows, copied_rows, located, lookups_of, mark_clean
from helios.kernels.patches import whole_rows, whole_starts
from helios.kernels.rows import DIRTY, END, EVICT_WORDS, SWEEP, USED
from helios.kernels.walk import LOOKUP_RESULT
from helios.tables.rows import Rows, RowTable
from serving_worker.answers import Answer, CompiledQuery, Seeds
from serving_worker.disk import Disk
from serving_worker.fair_lock import FairLock

# The lock is held for this much work at a time, so that a request never waits long for it.
_APPLY_WORDS = 49_152
_FLUSH_ROWS = 64

_EVICT_FROM = 0.85  # of the budget


@dataclass
class _Generation:
    table: RowTable = field(default_factory=RowTable)
    rows: int = 0
    spilled: bool = False
    """Whether RocksDB may have rows that the table does not."""


class _Unwritten(NamedTuple):
    generation: int
    names: np.ndarray
    shards: int
    offset: int
    """The `samples` record that made these rows differ from RocksDB."""
    at_s: float


class Cache:
    """One thread applies and flushes, and any may answer.

    RocksDB is written behind, so a row that keeps changing is written once. That is safe because a
    replay from the oldest unwritten record ends in the same cache: a patch only applies to the row it was made for.
    """

    def __init__(self, disk: Disk, budget_bytes: int) -> None:
        self._disk, self._budget_bytes = disk, budget_bytes
        self._lock = FairLock()
        self._generations: dict[int, _Generation] = {}
        self._unwritten: deque[_Unwritten] = deque()
        self.memory_answers = self.disk_answers = 0

    @property
    def rows(self) -> int:
        return sum(held.rows for held in list(self._generations.values()))

    @property
    def nbytes(self) -> int:
        return sum(held.table.nbytes for held in list(self._generations.values()))

    def load(self, is_retired: Callable[[int], bool]) -> None:
        retired = set()
        self._generations = {}
        for generation, rows in self._disk.scan():
            if is_retired(generation):
                retired.add(generation)
                continue
            with self._lock:
                held = self._held(generation)
                held.rows += rows.size
                held.spilled |= self.nbytes + rows.words.nbytes > _EVICT_FROM * self._budget_bytes
                if not held.spilled:
                    self._put(held, rows, 0)
        for generation in retired:
            self._disk.drop(generation)

    def answer(self, query: CompiledQuery, seeds: Seeds, disjoint: bool) -> Answer:
        with self._lock:
            held = self._held(query.generation.id)
            if not held.spilled:
                self.memory_answers += 1
                return query.answer(held.table.store, seeds, disjoint)
            _, loaded_words = self._reach(query, held, seeds.keys)
            answer = query.answer(held.table.store, seeds, disjoint)
            self._evict(loaded_words)
            return answer

    def rows_for(self, query: CompiledQuery, keys: np.ndarray) -> np.ndarray:
        """The rows that these seeds reach, for whoever puts an answer together from several shards."""
        with self._lock:
            held = self._held(query.generation.id)
            lookups, loaded_words = self._reach(query, held, keys)
            rows = copied_rows(held.table.store, lookups)
            self._evict(loaded_words)
            return rows

    def apply(self, generation: int, rows: Rows, shards: int, offset: int, now_s: float) -> int:
        """Gives the number of patches that did not fit."""
        misfits = 0
        for part in rows.split(_APPLY_WORDS, whole_starts(*rows)):
            with self._lock:
                held = self._held(generation)
                if held.spilled:  # patches need the old rows, and an exact count needs to know which exist
                    self._fetch(generation, held, np.stack([part.headers >> 24 & 0xFF, part.keys], axis=1), 0)
                whole = Rows(*whole_rows(held.table.store, *part))
                misfits += part.size - whole.size
                growth, dirtied = self._put(held, whole, DIRTY)
                held.rows += growth
                if len(dirtied):
                    self._unwritten.append(_Unwritten(generation, dirtied.copy(), shards, offset, now_s))
                self._evict(len(whole.words))
            # Only rows that RocksDB has can be dropped, so a full cache slows the follower to the disk's pace.
            while self.nbytes > _EVICT_FROM * self._budget_bytes and self.flush(now_s):
                pass
        return misfits

    def flush(self, up_to_s: float) -> bool:
        """Writes a few of the rows that changed by then. Says whether there were any."""
        if not self._unwritten or self._unwritten[0].at_s > up_to_s:
            return False
        oldest = self._unwritten[0]
        names, rest = oldest.names[:_FLUSH_ROWS], oldest.names[_FLUSH_ROWS:]
        with self._lock:
            table = self._generations[oldest.generation].table
            self._disk.write(
                oldest.generation, Rows.of(copied_rows(table.store, located(table.store, names)))
            )
            mark_clean(table.store, names)
            table.tidy(0, briefly=True)
        if len(rest):
            self._unwritten[0] = oldest._replace(names=rest)
        else:
            self._unwritten.popleft()
        return True

    def oldest_unwritten(self, shards: int) -> int | None:
        return next((each.offset for each in self._unwritten if each.shards == shards), None)

    def drop(self, is_retired: Callable[[int], bool]) -> None:
        """From disk first, so that a failure leaves them to be dropped again."""
        for generation in filter(is_retired, list(self._generations)):
            self._disk.drop(generation)
        self.forget(is_retired)

    def forget(self, is_retired: Callable[[int], bool]) -> None:
        for generation in filter(is_retired, list(self._generations)):
            self._unwritten = deque(each for each in self._unwritten if each.generation != generation)
            with self._lock:
                del self._generations[generation]

    def wipe(self) -> None:
        with self._lock:
            self._generations, self._unwritten = {}, deque()
            self._disk.wipe()

    def _held(self, generation: int) -> _Generation:
        return self._generations.get(generation) or self._generations.setdefault(generation, _Generation())

    def _put(self, held: _Generation, rows: Rows, flags: int) -> tuple[int, np.ndarray]:
        held.table.reserve(rows.size, len(rows.words))
        result = cache_rows(held.table.store, rows.words, rows.starts, flags)
        # A sweep that evicts must not take what an answer has just loaded.
        if flags == DIRTY and not held.spilled:
            held.table.tidy(len(rows.words), briefly=True)
        return result

    def _reach(self, query: CompiledQuery, held: _Generation, keys: np.ndarray) -> tuple[np.ndarray, int]:
        """Loads the rows that the seeds reach, a hop at a time. Gives the lookups, and the words loaded."""
        total = 0
        while True:
            lookups = lookups_of(held.table.store, query.route, keys, False)
            missed = lookups[lookups[:, LOOKUP_RESULT] < 0, :LOOKUP_RESULT]
            loaded = self._fetch(query.generation.id, held, missed, USED) if held.spilled else 0
            if not loaded:
                self.disk_answers += total > 0
                self.memory_answers += total == 0
                return lookups, total
            total += loaded

    def _fetch(self, generation: int, held: _Generation, names: np.ndarray, flags: int) -> int:
        names = np.ascontiguousarray(names)
        absent = names[located(held.table.store, names)[:, LOOKUP_RESULT] < 0]
        if not len(absent):
            return 0
        rows = self._disk.read(generation, absent)
        self._put(held, rows, flags)
        return len(rows.words)

    def _evict(self, words_added: int) -> None:
        """Drops rows that are on disk and were not read lately: gradually near the budget, at once past it."""
        if self.nbytes <= _EVICT_FROM * self._budget_bytes:
            for held in self._generations.values():
                if held.spilled:
                    held.table.tidy(words_added, briefly=True)
            return
        for _ in range(2 * len(self._generations)):  # a first sweep may only clear the marks of use
            largest = max(self._generations.values(), key=lambda held: held.table.nbytes)
            counters, largest.spilled = largest.table.store.counters, True
            if counters[SWEEP] < 0:
                counters[EVICT_WORDS] = counters[END] // 5 + max(0, self.nbytes - self._budget_bytes) // 8
            if self.nbytes <= self._budget_bytes:
                largest.table.tidy(words_added, briefly=True)
                return
            largest.table.compact()
