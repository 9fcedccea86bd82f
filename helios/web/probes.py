"""The routes that every role has: liveness, readiness and metrics."""

from collections.abc import Callable

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from helios.web.problems import problem
from helios.web.requests import json_response


def probe_routes(why_not_ready: Callable[[], str | None]) -> list[Route]:
    async def healthz(request: Request) -> Response:
        return json_response({"alive": True})

    async def readyz(request: Request) -> Response:
        reason = why_not_ready()
        return problem(503, reason) if reason else json_response({"ready": True})

    async def metrics(request: Request) -> Response:
        return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)

    return [Route("/healthz", healthz), Route("/readyz", readyz), Route("/metrics", metrics)]
