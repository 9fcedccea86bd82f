"""The routes that only Helios's own processes and clients call."""

import asyncio
from contextlib import closing

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from helios.cluster import topics
from helios.errors import InvalidInput
from helios.log.interface import Address, Log
from helios.web.internal import HistoryPage, Reach, Reached, Topology
from helios.web.requests import decode_json, read_body
from helios.wire.envelope import encode
from serving_worker.service import ServingWorker

_PAGE_BYTES = 32 << 20


def internal_routes(worker: ServingWorker) -> list[Route]:
    follower = worker.follower

    async def reach(request: Request) -> Response:
        body = decode_json(await read_body(request), Reach)
        if body.graph_id != follower.catalog.graph_id:
            return Response(msgspec.json.encode(Reached(follower.shard, answering=False, reached=False)))
        ends = {
            shards: ends[follower.shard] for shards, ends in body.ends.items() if follower.shard < len(ends)
        }
        return Response(
            msgspec.json.encode(Reached(follower.shard, *follower.reach(body.catalog_version, ends)))
        )

    async def heartbeat(request: Request) -> Response:
        return Response(msgspec.json.encode(worker.describe()))

    async def topology(request: Request) -> Response:
        return Response(encode(Topology(follower.catalog, worker.replicas())))

    async def history(request: Request) -> Response:
        try:
            partition, offset = (int(request.query_params.get(name, "")) for name in ("partition", "offset"))
        except ValueError:
            partition = offset = -1
        if not (0 <= partition < follower.catalog.schema.partitions and 0 <= offset < 2**62):
            raise InvalidInput("expected a partition of the graph and an offset")
        return Response(
            await asyncio.to_thread(
                _history_page, worker.role.log, Address(topics.HISTORY, partition), offset
            )
        )

    return [
        Route("/internal/reach", reach, methods=["POST"]),
        Route("/internal/heartbeat", heartbeat),
        Route("/internal/topology", topology),
        Route("/internal/history", history),
    ]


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
