"""Answers for any seeds: from this worker's cache where it can, and else from their shards' rows."""

import asyncio
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from helios import limits
from helios.errors import Conflict, Overloaded, TooLarge, Unavailable
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.web.budget import ANY_BYTES, Budget, Share
from helios.web.requests import decode_json
from serving_worker.cache.compiled_query import Answer, CompiledQuery, Seeds
from serving_worker.cache.excerpt import Excerpt, check_gathered
from serving_worker.cache.follower import Follower, checked_rows
from serving_worker.peers import Peers

if TYPE_CHECKING:
    import aiohttp

ROOM_PATIENCE_S = 10.0
_PATIENCE_S = 5.0
_PEER_TIMEOUT_S = 2.0
_SMALL_ROWS_BYTES = 256 << 10


class Gatherer:
    def __init__(self, follower: Follower, peers: Peers) -> None:
        self._follower, self._peers = follower, peers
        self._gathering = Budget("other shards' rows", limits.MAX_GATHERED_BYTES, _SMALL_ROWS_BYTES)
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
        follower, shards = self._follower, query.generation.shards
        owns_every_seed = shards == 1 and follower.shard == 0
        if not owns_every_seed:
            seed_shards = set(places_of(seeds.keys, SHARD_STREAM, shards).tolist())
            if seed_shards != {follower.shard}:
                return None
        if not self._holds(query):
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
            try:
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

    async def _gathered(
        self, query: CompiledQuery, seeds: Seeds, disjoint: bool, room_bytes: Callable[[], int]
    ) -> Answer:
        """The same kernel runs over the shards' rows, so the answer is the one that a single shard would give."""
        excerpt = await self._gathering.when_there_is_room(
            lambda: self._gather(query, seeds.keys), ROOM_PATIENCE_S
        )
        self.forwarded += 1
        return query.answer(excerpt.store, seeds, disjoint, True, room_bytes())

    async def _gather(self, query: CompiledQuery, keys: np.ndarray) -> Excerpt:
        shards = places_of(keys, SHARD_STREAM, query.generation.shards)
        with Share(self._gathering) as share:
            gathered = _Gathered(query, share)
            fetches = [self._fetch(gathered, shard, keys[shards == shard]) for shard in set(shards.tolist())]
            tasks: list[asyncio.Task[None]] = []
            try:
                if len(fetches) == 1:  # the usual case, which is spared a task
                    await fetches[0]
                else:
                    tasks = [asyncio.create_task(fetch) for fetch in fetches]
                    await asyncio.gather(*tasks)
            except BaseException as error:
                # Nothing may outlive the share, and an error's frames can wait long for the garbage collector.
                for task in tasks:
                    task.cancel()
                traceback.clear_frames(error.__traceback__)
                gathered.excerpt = Excerpt()
                raise
            return gathered.excerpt

    async def _fetch(self, gathered: "_Gathered", shard: int, keys: np.ndarray) -> None:
        generation, reason = gathered.query.generation.id, "none has been heard from"
        if shard == self._follower.shard and self._holds(gathered.query):
            async with gathered.turn:
                return gathered.add(self.own_rows(generation, shard, keys, cut=True))
        target = f"/internal/rows?{generation}-{shard}"
        silence_s = _PEER_TIMEOUT_S + len(keys) / 1000
        for url in self._peers.replicas(shard):
            try:
                async with self._peers.call(
                    "other shards' rows", "POST", url, target, keys.tobytes(), silence_s
                ) as response:
                    if response.status == 200:
                        return await gathered.read(response)
                    body = await response.read()
                    if response.status == TooLarge.status:
                        raise TooLarge(decode_json(body, dict)["detail"])
                    reason = f"{url} answered {response.status}"
            except Overloaded:
                raise
            except Unavailable as error:
                reason = str(error)
        raise Unavailable(f"no serving worker can answer for shard {shard}: {reason}")


class _Gathered:
    """Takes in one shard's rows at a time. Those of the others wait in their connections."""

    def __init__(self, query: CompiledQuery, share: Share) -> None:
        self.query, self._share = query, share
        self.excerpt = Excerpt()
        self.turn = asyncio.Lock()

    def add(self, words: np.ndarray) -> None:
        self._share.resize(self.excerpt.nbytes + words.nbytes)
        self.excerpt.add(checked_rows(words, self.query.generation))

    async def read(self, response: "aiohttp.ClientResponse") -> None:
        size, end = response.content_length, 0
        if size is None or size % 8:
            raise Unavailable(f"{response.url.origin()} sent something other than rows")
        check_gathered(size)
        async with self.turn:
            self._share.resize(self.excerpt.nbytes + size)
            data = np.empty(size, np.uint8)
            while part := await response.content.readany():
                data.data[end : end + len(part)] = part
                end += len(part)
            self.add(data.view(np.int64))
