"""Brings together the rows behind an answer whose seeds are of several shards."""

import asyncio
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from helios.errors import Overloaded, TooLarge, Unavailable
from helios.kernels.hashing import SHARD_STREAM, places_of
from helios.web.budget import Budget, Share
from helios.web.requests import decode_json
from serving_worker.cache.compiled_query import CompiledQuery
from serving_worker.cache.excerpt import Excerpt, check_gathered
from serving_worker.cache.follower import checked_rows
from serving_worker.peers import Peers, patience_s

if TYPE_CHECKING:
    import aiohttp

SMALL_ROWS_BYTES = 256 << 10

OwnRows = Callable[[int, np.ndarray], np.ndarray | None]
"""The cut rows of a shard's seeds, or None if they have to come from another worker."""


async def gathered_rows(
    query: CompiledQuery, keys: np.ndarray, own_rows: OwnRows, peers: Peers, budget: Budget
) -> Excerpt:
    shards = places_of(keys, SHARD_STREAM, query.generation.shards)
    with Share(budget) as share:
        gathered = _Gathered(query, share)
        fetches = [
            _fetch(gathered, shard, keys[shards == shard], own_rows, peers) for shard in set(shards.tolist())
        ]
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


async def _fetch(
    gathered: "_Gathered", shard: int, keys: np.ndarray, own_rows: OwnRows, peers: Peers
) -> None:
    async with gathered.turn:
        if (words := own_rows(shard, keys)) is not None:
            return gathered.add(words)
    target, reason = f"/internal/rows?{gathered.query.generation.id}-{shard}", "none has been heard from"
    for url in peers.replicas(shard):
        try:
            async with peers.call(
                "other shards' rows", "POST", url, target, keys.tobytes(), patience_s(len(keys))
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
