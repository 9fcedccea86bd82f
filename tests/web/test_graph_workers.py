"""Which graph workers a request is sent to."""

import asyncio

import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from helios import keys
from helios.errors import Unavailable
from helios.web.graph_workers import GraphWorkers
from helios.web.replicas import Peer

OF_SHARD_1 = next(key for key in range(9) if keys.shard_of(key, 2) == 1)
SERVING = Peer(0, "serving", True, True)


def peer(url, shard, shards, ready=True, alive=True):
    return Peer(shard, url, ready, alive, shards)


def order(*peers, shunned=()):
    workers = GraphWorkers(lambda: [SERVING, *peers], {})
    for url in shunned:
        workers.shun(url)
    return workers.for_seeds(lambda: np.array([OF_SHARD_1]))


def test_the_seeds_shard_comes_first_unless_it_has_failed_or_is_silent():
    pair = peer("other", 0, 2), peer("owner", 1, 2)
    assert order(*pair, peer("silent", 1, 2, alive=False), peer("starting", 1, 2, ready=False)) == [
        "owner",
        "other",
        "silent",
    ]
    assert order(*pair, shunned=["owner"]) == ["other", "owner"]


def test_only_a_whole_set_is_asked():
    assert order(peer("half", 1, 2), peer("whole", 0, 1)) == ["whole"]
    assert order(peer("a", 1, 2), peer("b", 0, 2, alive=False), peer("whole", 0, 1))[0] == "whole"


def test_without_one_the_reason_is_given():
    with pytest.raises(Unavailable, match="no graph worker is running"):
        order()
    with pytest.raises(Unavailable, match=r"graph shards \[0\] of 2"):
        order(peer("a", 1, 2), peer("b", 0, 2, ready=False), peer("c", 0, 3))


def test_the_generation_is_named_to_the_graph_worker():
    named = []

    async def handle(request):
        named.append(request.headers.get("x-helios-generation"))
        return web.Response()

    async def check():
        async with RawTestServer(handle) as server:
            url = f"http://127.0.0.1:{server.port}"
            workers = GraphWorkers(lambda: [peer(url, 0, 1)], {})
            scope = {
                "method": "GET",
                "http_version": "1.1",
                "raw_path": b"/",
                "query_string": b"",
                "fields": {},
            }
            await workers.pass_on(7, "int", None, scope, asyncio.Event().wait, asyncio.Queue().put)
            await workers.fetch([url], "/", b"", 8)

    asyncio.run(check())
    assert named == ["7", "8"]
