"""The routes by which the coordinator asks how far this worker has got, and other shards for its messages."""

import asyncio

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from graph_worker.embeddings.peers import MESSAGES_PATH
from graph_worker.peers import asked_of
from graph_worker.service import GraphWorker
from helios.cluster.graph_sets import Standing
from helios.web.internal import GraphReach, check_graph
from helios.web.requests import decode_json, read_body


def progress_routes(worker: GraphWorker) -> list[Route]:
    follower = worker.follower

    async def reach(request: Request) -> Response:
        body = decode_json(await read_body(request), GraphReach)
        if body.graph_id != follower.catalog.graph_id:
            return Response(msgspec.json.encode(Standing(follower.shard, follower.shards, False, [])))
        return Response(msgspec.json.encode(worker.reach(body.history, body.clock_us)))

    async def heartbeat(request: Request) -> Response:
        return Response(msgspec.json.encode(worker.describe()))

    async def messages(request: Request) -> Response:
        check_graph(request.scope["fields"], follower.catalog.graph_id.encode())
        version_id = asked_of(request.scope["query_string"], follower.shard, follower.shards)
        return Response(
            await asyncio.to_thread(worker.embeddings.reply, version_id, await read_body(request))
        )

    return [
        Route(MESSAGES_PATH, messages, methods=["POST"]),
        Route("/internal/reach", reach, methods=["POST"]),
        Route("/internal/heartbeat", heartbeat),
    ]
