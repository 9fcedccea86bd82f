"""A reader's view of the keeper's cache. It takes no lock, and nothing here waits."""

import numpy as np

from helios import limits
from helios.errors import Unavailable
from helios.kernels.cache import copied_rows, copied_words, lookups_of
from helios.kernels.grace import begin_read, end_read
from helios.kernels.rows import Store
from helios.kernels.walk import LOOKUP_ENTRIES, WHOLE
from helios.web.replicas import Peer
from helios.wire.catalog import Catalog
from helios.wire.messages import decode_catalog
from serving_worker.cache.compiled_query import Answer, CompiledQuery, Seeds
from serving_worker.shared.directory import Directory, decode_directory
from serving_worker.shared.memory import VERSION, SharedMemory, counter_of
from serving_worker.shared.table import Place, mapped_store


class NeedsKeeper(Unavailable):
    """The rows are not all in shared memory, or cannot be trusted just now."""


class View:
    def __init__(self, memory: SharedMemory, slot: int, shard: int) -> None:
        self._memory, self._board, self._words = memory, memory.board, memory.words
        self._counter, self.shard = counter_of(slot), shard
        self._version, self._directory = 0, Directory()
        self._stores: dict[Place, Store] = {}
        self._tables: dict[int, tuple[Store, bool]] = {}
        self._queries: dict[str, CompiledQuery] = {}
        self._traversals: dict[str, CompiledQuery] = {}
        self._generations: dict[int, CompiledQuery] = {}
        self._catalog: Catalog | None = None
        self.graph_id = b""

    def catch_up(self) -> None:
        try:
            if (version := begin_read(self._board, self._counter, VERSION)) != self._version:
                self._adopt(version)
        finally:
            end_read(self._board, self._counter)

    def query(self, name: str) -> CompiledQuery | None:
        """None if the keeper has to say why there is none."""
        if self._words[VERSION] != self._version:
            self.catch_up()
        return self._queries.get(name) if self._memory.is_leased() else None

    def traversal(self, name: str) -> CompiledQuery | None:
        """As `query`, for those that graph workers answer."""
        self.catch_up()
        return self._traversals.get(name) if self._memory.is_leased() else None

    def catalog(self) -> Catalog | None:
        """None if it may be out of date."""
        if self._words[VERSION] != self._version:
            self.catch_up()
        return self._catalog if self._memory.is_leased() else None

    def generation(self, id: int) -> CompiledQuery | None:
        self.catch_up()
        return self._generations.get(id)

    def peers(self) -> list[Peer]:
        if self._words[VERSION] != self._version:
            self.catch_up()
        return self._directory.peers

    def holds(self, query: CompiledQuery) -> bool:
        return query.generation.id in self._tables

    def answer(self, query: CompiledQuery, seeds: Seeds, disjoint: bool, room_bytes: int) -> Answer:
        try:
            store, spilled = self._begin(query)
            answer = query.answer(store, seeds, disjoint, False, room_bytes)
        finally:
            end_read(self._board, self._counter)
        if spilled and answer.absent:
            raise NeedsKeeper("some rows may be on disk")
        return answer

    def rows_for(self, query: CompiledQuery, keys: np.ndarray, cut: bool, room_bytes: int) -> np.ndarray:
        """As `Cache.rows_for`."""
        try:
            store, spilled = self._begin(query)
            lookups, overflowed, absent = lookups_of(store, query.route, keys)
            if not cut:
                lookups[:, LOOKUP_ENTRIES] = WHOLE
            if overflowed or (spilled and absent) or 8 * copied_words(store, lookups) > room_bytes:
                raise NeedsKeeper("the rows are too many, or some may be on disk")
            return copied_rows(store, lookups)
        finally:
            end_read(self._board, self._counter)

    def _begin(self, query: CompiledQuery) -> tuple[Store, bool]:
        if (version := begin_read(self._board, self._counter, VERSION)) != self._version:
            self._adopt(version)
        table = self._tables.get(query.generation.id)
        if table is None or not self._memory.is_leased():
            raise NeedsKeeper("the keeper has not caught up, has moved on or is silent")
        return table

    def _adopt(self, version: int) -> None:
        directory = decode_directory(self._memory.directory(version))
        if directory.catalog != self._directory.catalog:
            self._compile(decode_catalog(directory.catalog))
        self._stores = {place: self._mapped(place) for place, _ in directory.tables.values()}
        self._tables = {
            id: (self._stores[place], spilled) for id, (place, spilled) in directory.tables.items()
        }
        self._version, self._directory = version, directory

    def _mapped(self, place: Place) -> Store:
        """An arena keeps its mapping when its index changes, or else each of its pages would fault again."""
        if place in self._stores:
            return self._stores[place]
        store = mapped_store(self._memory, place)
        for known, earlier in self._stores.items():
            if (known.region, known.arena_words) == (place.region, place.arena_words):
                return store._replace(arena=earlier.arena)
        return store

    def _compile(self, catalog: Catalog) -> None:
        queries = {
            name: CompiledQuery(catalog.schema, generation, self.shard, limits.MAX_READER_EDGES)
            for name, generation in catalog.active.items()
        }
        self._queries = {name: each for name, each in queries.items() if not each.generation.plan.traversal}
        self._traversals = {name: each for name, each in queries.items() if name not in self._queries}
        self._generations = {query.generation.id: query for query in self._queries.values()}
        self._catalog, self.graph_id = catalog, catalog.graph_id.encode()
