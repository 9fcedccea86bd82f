"""Finds a seed that has neighbors, so that the console can draw a graph whose IDs the user does not know."""

import asyncio
import random
from contextlib import suppress
from urllib.parse import urlencode

import numpy as np

from helios.errors import Unavailable
from helios.kernels.rows import BODY, text_of
from helios.web.internal import SuggestedSeed
from helios.web.requests import decode_json
from serving_worker.cache.compiled_query import CompiledQuery
from serving_worker.cache.follower import Follower
from serving_worker.cache.shard_cache import Cache
from serving_worker.peers import Peers

_PEER_TIMEOUT_S = 2.0
_REPLICAS_ASKED, _GRAPH_WORKERS_ASKED = 2, 8


def cached_seed(follower: Follower, query: CompiledQuery) -> str | None:
    """Of a few cached vertices, the one with the largest sample. Another call may look at others."""
    generation, plan = query.generation.id, query.generation.plan
    if not follower.caught_up or generation not in follower.whole:
        return None
    # A table's centers have one type, so a row that a deeper hop wanted names a seed too.
    for table in dict.fromkeys(hop.table for hop in plan.hops if hop.parent is None):
        rows = follower.cache.some_rows(generation, table, random.randrange(-(2**63), 2**63))
        lengths = np.diff(rows.starts)
        longest_first = np.argsort(-lengths, kind="stable")
        for key in rows.keys[longest_first[lengths[longest_first] > BODY]].tolist():
            if seed := _id_of(follower.cache, query, key):
                return seed
    return None


async def other_shards_seed(peers: Peers, query: CompiledQuery, own_shard: int) -> str | None:
    """A shard that cannot be reached has none."""
    target = "/internal/seed?" + urlencode({"query": query.generation.query, "cached": "true"})

    async def ask(shard: int) -> str | None:
        for url in peers.replicas(shard)[:_REPLICAS_ASKED]:
            with suppress(Unavailable):
                async with peers.call("suggested seeds", "GET", url, target, b"", _PEER_TIMEOUT_S) as reply:
                    if reply.status == 200:
                        return decode_json(await reply.read(), SuggestedSeed).seed
        return None

    others = [shard for shard in range(query.generation.shards) if shard != own_shard]
    seeds = await asyncio.gather(*map(ask, others))
    return next(filter(None, seeds), None)


async def graph_workers_seed(peers: Peers, query: CompiledQuery) -> str | None:
    """For walks and PageRank, of which no cache has rows."""
    workers, target = peers.graph_workers, "/internal/seed?" + urlencode({"query": query.generation.query})
    with suppress(Unavailable):
        for url in workers.for_seeds(lambda: np.zeros(0, np.int64))[:_GRAPH_WORKERS_ASKED]:
            if seed := decode_json(await workers.fetch([url], target, b""), SuggestedSeed).seed:
                return seed
    return None


def _id_of(cache: Cache, query: CompiledQuery, key: int) -> str:
    """Empty while the text of a string ID is on its way."""
    if query.seed_ids == "int":
        return str(key)
    plan = query.generation.plan
    row = cache.named_rows(query.generation.id, np.array([[plan.vertex_table(plan.seed_type), key]]))
    text_words = text_of(int(row.headers[0]))
    return row.words[BODY : BODY + text_words].tobytes().rstrip(b"\0").decode(errors="replace")
