"""A shard's rows: all of them in RocksDB, and as many as fit in shared memory in front."""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from helios import limits
from helios.errors import CorruptData, TooLarge
from helios.fair_lock import FairLock
from helios.kernels.cache import copied_rows, located
from helios.kernels.patches import whole_rows, whole_starts
from helios.kernels.rows import BODY, DIRTY, USED, Store
from helios.kernels.walk import LOOKUP_ENTRIES, LOOKUP_RESULT, WHOLE
from helios.tables.rows import Rows
from helios.web.budget import ANY_BYTES
from serving_worker.cache.compiled_query import Answer, CompiledQuery, Seeds
from serving_worker.cache.disk import Disk
from serving_worker.cache.excerpt import Excerpt, checked_copy, checked_lookups
from serving_worker.shared.directory import Listed
from serving_worker.shared.memory import SharedMemory
from serving_worker.shared.table import SharedTable

# The lock is held for this much work at a time, so that a request to the keeper never waits long for it.
_APPLY_WORDS = 49_152
_FLUSH_ROWS, _FLUSH_WORDS = 512, 1 << 20

_READ_WORDS = 4 << 20  # from RocksDB in one call, and into the arrays between two evictions
_EVICT_FROM = 0.85  # of the budget
_SOME_ROWS, _SOME_UNWRITTEN_RUNS = 64, 64


@dataclass
class _Generation:
    table: SharedTable
    rows: int = 0
    spilled: bool = False
    """Whether RocksDB may have rows that the table does not."""
    longest_words: int = BODY
    """Of any row that it has had. RocksDB does not say how long a row is before it reads it."""

    def note_lengths(self, starts: np.ndarray) -> None:
        self.longest_words = int(np.diff(starts).max(initial=self.longest_words))

    def in_reads(self, names: np.ndarray) -> Iterator[np.ndarray]:
        step = max(1, _READ_WORDS // max(64, self.longest_words))
        return (names[start : start + step] for start in range(0, len(names), step))


class _Unwritten(NamedTuple):
    generation: int
    names: np.ndarray
    shards: int
    offset: int
    """The `samples` record that made these rows differ from RocksDB."""
    at_s: float


class Cache:
    """One thread applies and flushes, and any may answer. Other processes read the tables without its lock.

    RocksDB is written behind, so a row that keeps changing is written once. That is safe because a
    replay from the oldest unwritten record ends in the same cache: a patch only applies to the row it was made for.
    """

    def __init__(
        self, disk: Disk, budget_bytes: int, check: Callable[[int, Rows], None], memory: SharedMemory
    ) -> None:
        """`check` raises `CorruptData` for a generation's rows that no kernel may see."""
        self._disk, self.budget_bytes, self._check, self._memory = disk, budget_bytes, check, memory
        self._publish: Callable[[], None] = lambda: None
        self._others_regions: Collection[int] = ()
        self._lock = FairLock()
        self._generations: dict[int, _Generation] = {}
        self._unwritten: deque[_Unwritten] = deque()
        self._loaded_words = 0  # since the last eviction
        self.memory_answers = self.disk_answers = 0

    @property
    def rows(self) -> int:
        return sum(held.rows for held in list(self._generations.values()))

    @property
    def nbytes(self) -> int:
        return sum(held.table.nbytes for held in list(self._generations.values()))

    def share(self, publish: Callable[[], None], others_regions: Collection[int]) -> None:
        """`publish` makes readers go by what `listed` now gives, and returns once they all do."""
        self._publish, self._others_regions = publish, others_regions

    def announce(self) -> None:
        self._publish()

    def listed(self, generations: Collection[int]) -> dict[int, Listed]:
        held = self._generations.copy()
        return {id: Listed(held[id].table.place, held[id].spilled) for id in generations if id in held}

    def hold(self, generations: Collection[int]) -> None:
        """Makes a table for each that has no rows yet, so that readers can answer for it."""
        for generation in generations:
            if generation not in self._generations:
                with self._lock:
                    self._held(generation)

    def load(self, is_retired: Callable[[int], bool]) -> None:
        retired = set()
        self.forget(lambda generation: True)
        for generation, rows in self._disk.scan():
            if is_retired(generation):
                retired.add(generation)
                continue
            self._check_stored(generation, rows)
            with self._lock:
                held = self._held(generation)
                held.note_lengths(rows.starts)
                held.rows += rows.size
                held.spilled |= self.nbytes + rows.words.nbytes > _EVICT_FROM * self.budget_bytes
                if not held.spilled:
                    self._put(held, rows, 0)
            self.announce()  # which frees an earlier keeper's tables once both do not fit
        for generation in retired:
            self._disk.drop(generation)

    def answer(
        self, query: CompiledQuery, seeds: Seeds, disjoint: bool, room_bytes: int = ANY_BYTES
    ) -> Answer:
        with self._lock:
            held = self._held(query.generation.id)
            if not held.spilled:
                self.memory_answers += 1
                return query.answer(held.table.store, seeds, disjoint, False, room_bytes)
            try:
                store, _ = self._reach(query, held, seeds.keys, cut=True)
                return query.answer(store, seeds, disjoint, False, room_bytes)
            finally:
                self._evict()

    def rows_for(self, query: CompiledQuery, keys: np.ndarray, cut: bool = False) -> np.ndarray:
        """The rows that these seeds reach, for whoever puts an answer together from several shards.

        With `cut`, a row has only the entries that a hop reads, so it may come again at another length.
        """
        with self._lock:
            try:
                store, lookups = self._reach(query, self._held(query.generation.id), keys, cut)
                if not cut:
                    lookups[:, LOOKUP_ENTRIES] = WHOLE
                return checked_copy(store, lookups)
            finally:
                self._evict()

    def some_rows(self, generation: int, table: int, start_key: int) -> Rows:
        """A few of a table's rows, however many it has. `start_key` picks among those on disk."""
        with self._lock:
            wanted = min(_SOME_ROWS, max(1, _READ_WORDS // self._held(generation).longest_words))
        keys = self._disk.keys_from(generation, table, start_key, wanted)
        # RocksDB is written behind, so it has nothing yet of a graph that was just loaded.
        runs = (each.names for each in self._unwritten.copy() if each.generation == generation)
        for names in islice(runs, _SOME_UNWRITTEN_RUNS):
            keys = np.append(keys, names[names[:, 0] == table, 1][:wanted])[: 2 * wanted]
        return self.named_rows(generation, np.stack([np.full(len(keys), table), keys], axis=1))

    def named_rows(self, generation: int, names: np.ndarray) -> Rows:
        """One that the cache does not have comes empty."""
        with self._lock:
            held = self._held(generation)
            try:
                if held.spilled:
                    self._fetch(generation, held, names, 0)
                return Rows.of(copied_rows(held.table.store, located(held.table.store, names)))
            finally:
                self._evict()

    def apply(self, generation: int, rows: Rows, shards: int, offset: int, now_s: float) -> int:
        """Gives the number of patches that did not fit."""
        misfits, counted = 0, whole_starts(*rows)
        with self._lock:
            held = self._held(generation)
        held.note_lengths(counted)
        if held.spilled:  # a short row, such as an eviction, may replace a long one that is read first
            counted += np.arange(len(counted)) * (held.longest_words * _APPLY_WORDS // _READ_WORDS)
        for part in rows.split(_APPLY_WORDS, counted):
            with self._lock:
                if held.spilled:  # patches need the old rows, and an exact count needs to know which exist
                    self._fetch(generation, held, part.names, 0)
                whole = Rows(*whole_rows(held.table.store, *part))
                misfits += part.size - whole.size
                growth, dirtied = self._put(held, whole, DIRTY)
                held.rows += growth
                if len(dirtied):
                    self._unwritten.append(_Unwritten(generation, dirtied.copy(), shards, offset, now_s))
                self._evict(len(whole.words))
            # Only rows that RocksDB has can be dropped, so a full cache slows the follower to the disk's pace.
            while self.nbytes > _EVICT_FROM * self.budget_bytes and self.flush(now_s):
                pass
        return misfits

    def flush(self, up_to_s: float) -> bool:
        """Writes a few of the rows that changed by then. Says whether there were any."""
        if not self._unwritten or self._unwritten[0].at_s > up_to_s:
            return False
        longest_words = max(held.longest_words for held in list(self._generations.values()))
        room = min(_FLUSH_ROWS, max(1, _FLUSH_WORDS // longest_words))
        due: defaultdict[int, list[np.ndarray]] = defaultdict(list)
        for run in self._unwritten:
            if room <= 0 or run.at_s > up_to_s:
                break
            due[run.generation].append(run.names[:room])
            room -= len(run.names)
        with self._lock:
            tables = [(id, self._generations[id].table, np.concatenate(runs)) for id, runs in due.items()]
            for generation, table, names in tables:
                self._disk.write(generation, Rows.of(copied_rows(table.store, located(table.store, names))))
            for _, table, names in tables:  # only now, since a write that fails has them all tried again
                table.mark_clean(names)
                table.tidy(0)
        for _ in range(sum(map(len, due.values())) - (room < 0)):
            self._unwritten.popleft()
        if room < 0:
            self._unwritten[0] = self._unwritten[0]._replace(names=self._unwritten[0].names[room:])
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
                table = self._generations.pop(generation).table
                self.announce()
                table.free()

    def wipe(self) -> None:
        self.forget(lambda generation: True)
        with self._lock:
            self._disk.wipe()

    def _held(self, generation: int) -> _Generation:
        if generation not in self._generations:
            taken = {*self._others_regions, *(held.table.place.region for held in self._generations.values())}
            region = next(region for region in count(1) if region not in taken)
            table = SharedTable(self._memory, region, self.budget_bytes, self.announce)
            self._generations[generation] = _Generation(table)
        return self._generations[generation]

    def _put(self, held: _Generation, rows: Rows, flags: int) -> tuple[int, np.ndarray]:
        result = held.table.put(rows, flags)
        # A sweep that evicts must not take what an answer has just loaded.
        if flags == DIRTY and not held.spilled:
            held.table.tidy(len(rows.words))
        return result

    def _reach(
        self, query: CompiledQuery, held: _Generation, keys: np.ndarray, cut: bool
    ) -> tuple[Store, np.ndarray]:
        """Loads the rows that the seeds reach, a hop at a time. Gives a store that has them, and the lookups."""
        while True:
            lookups, before = checked_lookups(held.table.store, query.route, keys), self._loaded_words
            if held.spilled:
                for names in held.in_reads(lookups[lookups[:, LOOKUP_RESULT] < 0, :LOOKUP_RESULT]):
                    self._fetch(query.generation.id, held, names, USED)
                    if self._loaded_words > _READ_WORDS:
                        self.disk_answers += 1
                        store = self._excerpt(query, held, keys, cut).store
                        return store, checked_lookups(store, query.route, keys)
            if self._loaded_words == before:
                self.disk_answers += before > 0
                self.memory_answers += before == 0
                return held.table.store, lookups

    def _excerpt(self, query: CompiledQuery, held: _Generation, keys: np.ndarray, cut: bool) -> Excerpt:
        """For more rows than may be loaded at once: they pass through the arrays, which keep to their budget."""
        excerpt, done, read_bytes = Excerpt(), 0, 0
        for hops in range(len(query.route.hops) + 1):
            route = query.route._replace(hops=query.route.hops[:hops])
            for of_vertices in (False, True):  # the hop's samples say which vertices it reaches
                lookups = checked_lookups(excerpt.store, route, keys)[done:]
                for wanted in held.in_reads(lookups[(lookups[:, LOOKUP_ENTRIES] == WHOLE) == of_vertices]):
                    names = np.ascontiguousarray(wanted[:, :LOOKUP_RESULT])
                    self._fetch(query.generation.id, held, names, 0)
                    found = located(held.table.store, names)
                    found[:, LOOKUP_ENTRIES] = wanted[:, LOOKUP_ENTRIES] if cut else WHOLE
                    excerpt.add(Rows.of(copied_rows(held.table.store, found)))
                    if (read_bytes := read_bytes + 8 * self._loaded_words) > limits.MAX_DISK_READ_BYTES:
                        raise TooLarge(
                            f"the answer would read more than {limits.MAX_DISK_READ_BYTES >> 30} GiB from disk; "
                            "ask for fewer seeds at a time, or raise --cache-mb"
                        )
                    self._evict()
            done += len(lookups)
        return excerpt

    def _fetch(self, generation: int, held: _Generation, names: np.ndarray, flags: int) -> None:
        names = np.ascontiguousarray(names)
        absent = names[located(held.table.store, names)[:, LOOKUP_RESULT] < 0]
        if len(absent):
            rows = self._disk.read(generation, absent)
            self._check_stored(generation, rows)
            self._put(held, rows, flags)
            self._loaded_words += len(rows.words)

    def _check_stored(self, generation: int, rows: Rows) -> None:
        try:
            self._check(generation, rows)
        except CorruptData as error:
            raise self._disk.damaged(str(error)) from None

    def _evict(self, words_put: int = 0) -> None:
        """Drops rows that are on disk and were not read lately: gradually near the budget, at once past it."""
        words_added, self._loaded_words = max(words_put, self._loaded_words), 0
        if self.nbytes <= _EVICT_FROM * self.budget_bytes:
            for held in self._generations.values():
                if held.spilled:
                    held.table.tidy(words_added)
            return
        for _ in range(2 * len(self._generations)):  # a first sweep may only clear the marks of use
            largest = max(self._generations.values(), key=lambda held: held.table.nbytes)
            if not largest.spilled:
                largest.spilled = True
                self.announce()  # first, or a reader would take a dropped row for an empty one
            largest.table.evict(max(0, self.nbytes - self.budget_bytes) // 8)
            if self.nbytes <= self.budget_bytes:
                largest.table.tidy(words_added)
                return
            largest.table.compact()
