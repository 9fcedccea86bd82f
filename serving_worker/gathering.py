"""The keeper's answers for any seeds: from this worker's cache where it can, and else from their shards' rows."""

import asyncio
import time
from collections.abc import Callable

import numpy as np
import orjson

from helios import limits
from helios.errors import Conflict, Overloaded, Unavailable
from helios.query.model import PageRank
from helios.web.budget import ANY_BYTES, Budget, NoRoom
from helios.wire.catalog import Generation
from serving_worker.cache.compiled_query import Answer, CompiledQuery, Seeds
from serving_worker.cache.follower import Follower
from serving_worker.peers import Peers
from serving_worker.shard_rows import SMALL_ROWS_BYTES, gathered_rows

ROOM_PATIENCE_S = 10.0
_PATIENCE_S = 5.0
_ROW_BYTES = 20 + 10 * 28  # a vertex in a PageRank answer without its features, and a guess at its edges


class Gatherer:
    def __init__(self, follower: Follower, peers: Peers) -> None:
        self._follower, self._peers = follower, peers
        self._gathering = Budget("other shards' rows", limits.MAX_GATHERED_BYTES, SMALL_ROWS_BYTES)
        self.forwarded = 0

    def query(self, name: str) -> CompiledQuery:
        if query := self._follower.queries.get(name):
            return query
        self._follower.catalog.query(name)
        raise Unavailable("this worker is starting")

    def at_once(
        self, query: CompiledQuery, seeds: Seeds, disjoint: bool, room_bytes: int = ANY_BYTES
    ) -> Answer | None:
        """None unless every seed is this worker's own."""
        follower = self._follower
        if query.shard_of(seeds) != follower.shard or not self._holds(query):
            return None
        answer = follower.cache.answer(query, seeds, disjoint, room_bytes)
        return answer if self._holds(query) else None  # its rows may have been dropped just now

    async def answer(self, name: str, seeds: Seeds, disjoint: bool, room_bytes: Callable[[], int]) -> Answer:
        """Tries again for a while, which carries a request over a switch of generations or a restart.

        It raises `NoRoom` instead of building an answer that is larger than `room_bytes` says at that moment.
        """
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            query = self.query(name)
            given_ids = "string" if len(seeds.texts) else "int"
            if len(seeds.keys) and given_ids != query.seed_ids:
                raise Conflict(
                    f"the query {name!r} has just been replaced by one with {query.seed_ids} seeds"
                )
            query.generation.check_gives(walks=False)
            try:
                if query.generation.plan.traversal:
                    return await self._from_graph_worker(query.generation, seeds.ids, room_bytes)
                answer = self.at_once(query, seeds, disjoint, room_bytes())
                return answer or await self._gathered(query, seeds, disjoint, room_bytes)
            except Unavailable as error:
                if isinstance(error, Overloaded) or time.monotonic() > deadline:
                    raise
            await asyncio.sleep(0.02)

    def own_rows(self, generation: int, shard: int, keys: np.ndarray, cut: bool) -> np.ndarray:
        query = self._follower.generations.get(generation)
        if query and shard == self._follower.shard and self._holds(query):
            rows = self._follower.cache.rows_for(query, keys, cut)
            if self._holds(query):
                return rows
        raise Unavailable("it has not caught up, or has moved on")

    def _holds(self, query: CompiledQuery) -> bool:
        return self._follower.caught_up and query.generation.id in self._follower.whole

    async def _from_graph_worker(
        self, generation: Generation, ids: np.ndarray, room_bytes: Callable[[], int]
    ) -> Answer:
        """It first goes by the likely size, since an answer that is too large may have taken long."""
        plan, name, schema = generation.plan, generation.query, self._follower.catalog.schema
        assert plan.traversal and isinstance(plan.traversal.method, PageRank)
        row_bytes = _ROW_BYTES + 8 * max(schema.vertices[kind].feature_words for kind in plan.types)
        if (likely_bytes := len(ids) * (plan.traversal.method.k + 1) * row_bytes) > room_bytes():
            raise NoRoom("large answers", likely_bytes)
        workers, values = self._peers.graph_workers, ids.tolist()
        body = orjson.dumps(
            {"seeds": [value.decode() for value in values] if ids.dtype.kind == "S" else values}
        )
        urls = workers.for_seeds(lambda: ids)
        reply = await workers.fetch(urls, f"/v1/queries/{name}/sample", body, generation.id)
        if len(reply) > room_bytes():
            raise NoRoom("large answers", len(reply))
        return Answer(reply, np.zeros(len(ids), np.int64))

    async def _gathered(
        self, query: CompiledQuery, seeds: Seeds, disjoint: bool, room_bytes: Callable[[], int]
    ) -> Answer:
        """The same kernel runs over the shards' rows, so the answer is the one that a single shard would give."""

        def own_rows(shard: int, keys: np.ndarray) -> np.ndarray | None:
            is_own = shard == self._follower.shard and self._holds(query)
            return self.own_rows(query.generation.id, shard, keys, cut=True) if is_own else None

        excerpt = await self._gathering.when_there_is_room(
            lambda: gathered_rows(query, seeds.keys, own_rows, self._peers, self._gathering), ROOM_PATIENCE_S
        )
        self.forwarded += 1
        return query.answer(excerpt.store, seeds, disjoint, True, room_bytes())
