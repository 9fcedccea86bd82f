"""Answers for any seeds: from this worker's cache where it can, and else from their shards' rows."""

import asyncio
import time

import numpy as np

from helios.errors import Overloaded, Unavailable
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.tables.rows import RowTable
from serving_worker.answers import Answer, CompiledQuery, Seeds
from serving_worker.follower import Follower, checked_rows
from serving_worker.peers import Peers

_PATIENCE_S = 5.0
_PEER_TIMEOUT_S = 2.0


class Answering:
    def __init__(self, follower: Follower, peers: Peers) -> None:
        self._follower, self._peers = follower, peers
        self.forwarded = 0

    def query(self, name: str) -> CompiledQuery:
        if query := self._follower.queries.get(name):
            return query
        self._follower.catalog.query(name)
        raise Unavailable("this worker is starting")

    def at_once(self, query: CompiledQuery, seeds: Seeds, disjoint: bool) -> Answer | None:
        """None unless every seed is this worker's own."""
        follower, shards = self._follower, query.generation.shards
        if shards > 1 or follower.shard:  # noqa: SIM102
            if set(places_of(seeds.keys, SHARD_STREAM, shards).tolist()) != {follower.shard}:
                return None
        if not self._holds(query):
            return None
        answer = follower.cache.answer(query, seeds, disjoint)
        return answer if self._holds(query) else None  # its rows may have been dropped just now

    async def answer(self, name: str, seeds: Seeds, disjoint: bool) -> Answer:
        """Tries again for a while, which carries a request over a switch of generations or a restart."""
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            query = self.query(name)
            try:
                return self.at_once(query, seeds, disjoint) or await self._gathered(query, seeds, disjoint)
            except Unavailable as error:
                if isinstance(error, Overloaded) or time.monotonic() > deadline:
                    raise
            await asyncio.sleep(0.02)

    def own_rows(self, generation: int, shard: int, keys: np.ndarray) -> np.ndarray:
        query = self._follower.generations.get(generation)
        if query and shard == self._follower.shard and self._holds(query):
            rows = self._follower.cache.rows_for(query, keys)
            if self._holds(query):
                return rows
        raise Unavailable("it has not caught up, or has moved on")

    def _holds(self, query: CompiledQuery) -> bool:
        return self._follower.caught_up and query.generation.id in self._follower.whole

    async def _gathered(self, query: CompiledQuery, seeds: Seeds, disjoint: bool) -> Answer:
        """The same kernel runs over the shards' rows, so the answer is the one that a single shard would give."""
        shards = places_of(seeds.keys, SHARD_STREAM, query.generation.shards)
        fetches = [self._rows(query, shard, seeds.keys[shards == shard]) for shard in set(shards.tolist())]
        table = RowTable()
        for words in [await fetches[0]] if len(fetches) == 1 else await asyncio.gather(*fetches):
            table.put(checked_rows(words, query.generation), keep_empty=True)
        self.forwarded += 1
        return query.answer(table.store, seeds, disjoint, gathered=True)

    async def _rows(self, query: CompiledQuery, shard: int, keys: np.ndarray) -> np.ndarray:
        generation, reason = query.generation.id, "none has been heard from"
        if shard == self._follower.shard and self._holds(query):
            return self.own_rows(generation, shard, keys)
        for url in self._peers.replicas(shard):
            try:
                target = f"/internal/rows?{generation}-{shard}"
                reply = await self._peers.call(
                    "POST", url, target, keys.tobytes(), _PEER_TIMEOUT_S + len(keys) / 1000
                )
            except Overloaded:
                raise
            except Unavailable as error:
                reason = str(error)
                continue
            if reply.status == 200:
                return np.frombuffer(bytearray(reply.body), np.int64)
            reason = f"{url} answered {reply.status}"
        raise Unavailable(f"no serving worker can answer for shard {shard}: {reason}")
