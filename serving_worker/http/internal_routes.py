"""The routes that only Helios's own processes and clients call."""

import asyncio
from contextlib import closing
from functools import partial

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from helios.cluster import topics
from helios.errors import InvalidInput
from helios.log.interface import Address, Log
from helios.web.budget import Share
from helios.web.internal import HistoryPage, Reach, Reached, SuggestedSeed, encode_topology
from helios.web.paced_sending import as_it_is, send_body
from helios.web.requests import decode_json, flag, read_body
from helios.wire.envelope import encode
from serving_worker.gathering import ROOM_PATIENCE_S
from serving_worker.seed_suggestions import cached_seed, graph_workers_seed, other_shards_seed
from serving_worker.service import ServingWorker

_PAGE_BYTES = 32 << 20


def internal_routes(worker: ServingWorker) -> list[Route]:
    follower = worker.follower

    async def reach(request: Request) -> Response:
        body = decode_json(await read_body(request), Reach)
        if body.graph_id != follower.catalog.graph_id:
            return Response(msgspec.json.encode(Reached(follower.shard, answering=False, reached=False)))
        shard = follower.shard
        own_ends = {shards: ends[shard] for shards, ends in body.ends.items() if shard < len(ends)}
        answering, reached = worker.publisher.reach(body.catalog_version, own_ends)
        return Response(msgspec.json.encode(Reached(shard, answering, reached)))

    async def heartbeat(request: Request) -> Response:
        return Response(msgspec.json.encode(worker.describe()))

    async def topology(request: Request) -> Response:
        return Response(encode_topology(follower.catalog, worker.replicas(), request.query_params))

    async def seed(request: Request) -> Response:
        """With `cached`, which workers pass to each other, no other shard is asked."""
        query = worker.gatherer.query(request.query_params.get("query", ""))
        cached_only = flag("cached", request.query_params.get("cached", "false"))
        if query.generation.plan.traversal:
            found = await graph_workers_seed(worker.peers, query)
        elif (found := await asyncio.to_thread(cached_seed, follower, query)) is None and not cached_only:
            found = await other_shards_seed(worker.peers, query, follower.shard)
        return Response(msgspec.json.encode(SuggestedSeed(found)), media_type="application/json")

    async def history(request: Request) -> ASGIApp:
        try:
            partition, offset = (int(request.query_params.get(name, "")) for name in ("partition", "offset"))
        except ValueError:
            partition = offset = -1
        if not (0 <= partition < follower.catalog.schema.partitions and 0 <= offset < 2**62):
            raise InvalidInput("expected a partition of the graph and an offset")
        return partial(_send_history_page, worker, Address(topics.HISTORY, partition), offset)

    return [
        Route("/internal/reach", reach, methods=["POST"]),
        Route("/internal/heartbeat", heartbeat),
        Route("/internal/topology", topology),
        Route("/internal/seed", seed),
        Route("/internal/history", history),
    ]


async def _send_history_page(
    worker: ServingWorker, address: Address, offset: int, scope: Scope, receive: Receive, send: Send
) -> None:
    with Share(worker.answers) as share:

        async def read() -> bytes:
            share.resize(2 * _PAGE_BYTES)  # the records, and their copy in the page
            return await asyncio.to_thread(_history_page, worker.role.log, address, offset)

        page = await worker.answers.when_there_is_room(read, ROOM_PATIENCE_S)
        share.resize(min(len(page), 2 * _PAGE_BYTES))
        await send_body(b"application/octet-stream", as_it_is(page), scope, receive, send)


def _history_page(log: Log, address: Address, offset: int) -> bytes:
    page = HistoryPage([], offset, log.ends([address])[address])
    with closing(log.reader()) as reader:
        reader.seek(address, offset)
        while page.position < page.end and sum(map(len, page.values)) < _PAGE_BYTES:
            if not (fetched := reader.poll(_PAGE_BYTES // 4, 5.0).get(address)):
                break
            page.values += fetched.values
            page.position = fetched.position
    return encode(page)
