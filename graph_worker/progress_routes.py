"""The routes by which the coordinator asks how far this worker has got."""

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from graph_worker.service import GraphWorker
from helios.cluster.graph_sets import Standing
from helios.web.internal import GraphReach
from helios.web.requests import decode_json, read_body


def progress_routes(worker: GraphWorker) -> list[Route]:
    follower = worker.follower

    async def reach(request: Request) -> Response:
        body = decode_json(await read_body(request), GraphReach)
        if body.graph_id != follower.catalog.graph_id:
            return Response(msgspec.json.encode(Standing(follower.shard, follower.shards, False, [])))
        return Response(msgspec.json.encode(follower.reach(body.history)))

    async def heartbeat(request: Request) -> Response:
        return Response(msgspec.json.encode(worker.describe()))

    return [Route("/internal/reach", reach, methods=["POST"]), Route("/internal/heartbeat", heartbeat)]
