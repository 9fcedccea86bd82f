"""The public routes. Those that sample or walk are only described here: `sample_routes` answers them first."""

from contextlib import suppress
from importlib.metadata import version
from urllib.parse import quote

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi_offline import FastAPIOffline

from helios.clock import CLOCK
from helios.cluster.presence import Heard
from helios.cluster.status import cluster_status, describe_query
from helios.errors import InvalidInput, Unavailable, shown, suggest
from helios.graph_file import check_name
from helios.web.budget import Share
from helios.web.probes import probe_routes
from helios.web.problems import EXCEPTION_HANDLERS
from helios.web.requests import decode_json, flag, json_response, read_body, timeout_of, while_connected
from serving_worker.http import openapi
from serving_worker.http.console import console_routes
from serving_worker.http.internal_routes import internal_routes
from serving_worker.http.model_routes import add_model_routes
from serving_worker.models.predictions import PredictRequest
from serving_worker.peers import Reply
from serving_worker.service import ServingWorker

_COORDINATOR_PATIENCE_S = 5.0
_STATUS_TIMEOUT_S = 3.0
_UPDATE_PARAMETERS = ("wait", "timeout_s")


def serving_app(worker: ServingWorker) -> FastAPI:
    app = FastAPIOffline(
        title="Helios",
        summary="Fresh K-hop samples of a streaming graph",
        version=version("helios-graph"),
        routes=[*probe_routes(worker.why_not_ready), *internal_routes(worker), *console_routes()],
        exception_handlers=EXCEPTION_HANDLERS,
        responses=openapi.PROBLEMS,
        static_url="/docs/assets",
        redoc_url=None,
        redirect_slashes=False,
    )
    _add_data_routes(app.router, worker)
    _add_admin_routes(app.router, worker)
    add_model_routes(app.router, worker)
    return app


def _add_data_routes(router: APIRouter, worker: ServingWorker) -> None:
    @router.get("/v1/queries/{name}/sample", openapi_extra=openapi.GET_SAMPLE, operation_id="sample")
    @router.post("/v1/queries/{name}/sample", openapi_extra=openapi.POST_SAMPLE, operation_id="sample_many")
    async def sample(name: str) -> Response:
        """The sampled neighborhood of some seeds, in JSON or, with `Accept: application/msgpack`, MessagePack."""
        raise AssertionError("`SampleRoutes` answers this route")

    @router.get("/v1/queries/{name}/walks", openapi_extra=openapi.GET_WALKS, operation_id="walks")
    @router.post("/v1/queries/{name}/walks", openapi_extra=openapi.POST_WALKS, operation_id="walks_many")
    async def walks(name: str) -> Response:
        """Random walks from some seeds, in JSON or, with `Accept: application/msgpack`, MessagePack."""
        raise AssertionError("`SampleRoutes` answers this route")

    @router.get(
        "/v1/models/{name}/embeddings", openapi_extra=openapi.GET_EMBEDDINGS, operation_id="embeddings"
    )
    @router.post(
        "/v1/models/{name}/embeddings", openapi_extra=openapi.POST_EMBEDDINGS, operation_id="embeddings_many"
    )
    async def embeddings(name: str) -> Response:
        """A whole-graph model's latest outputs, in JSON or, with `Accept: application/msgpack`, MessagePack."""
        raise AssertionError("`EmbeddingRoutes` answers this route")

    @router.get("/v1/models/{name}/changes", openapi_extra=openapi.CHANGES, response_class=Response)
    async def changes(name: str) -> Response:
        """A server-sent event for each batch of a whole-graph model's outputs that change from now on."""
        raise AssertionError("`EmbeddingRoutes` answers this route")

    @router.post("/v1/updates", openapi_extra=openapi.UPDATES)
    async def send_updates(request: Request) -> Response:
        """JSON Lines or a JSON array of update records. All are written, or none."""
        for name in request.query_params:
            if name not in _UPDATE_PARAMETERS:
                raise InvalidInput(f"unknown parameter {shown(name)}; {suggest(name, _UPDATE_PARAMETERS)}")
        wait = flag("wait", request.query_params.get("wait", "false"))
        timeout_of(request)  # a bad one is refused before anything is written
        accepted = await worker.writes.accept(request)
        if wait:
            try:
                reply = await _ask_coordinator(worker, request, "POST", "/v1/barrier", b"")
                reason = None if reply.status == 200 else decode_json(reply.body, dict)["detail"]
            except Unavailable as error:
                reason = str(error)
            if reason:
                raise Unavailable(f"the updates are durable, but not yet known to be visible: {reason}")
        return json_response({"accepted": accepted})

    @router.post("/v1/models/{name}/predict", openapi_extra=openapi.PREDICT)
    async def predict(name: str, request: Request) -> Response:
        """Samples each seed's neighborhood and runs a model on it."""
        with Share(worker.requests) as share:
            body = decode_json(await read_body(request, on_bytes=share.add), PredictRequest)
            async with while_connected(request.receive):
                predictions = await worker.models.answering(name)
                return json_response(await predictions.predict(body, share.resize))


def _add_admin_routes(router: APIRouter, worker: ServingWorker) -> None:
    async def hand_over(request: Request) -> Response:
        with Share(worker.requests) as share:
            body, path = await read_body(request, on_bytes=share.add), quote(request.scope["path"])
            return _response(await _ask_coordinator(worker, request, request.method, path, body))

    @router.post("/v1/barrier", openapi_extra=openapi.WAITS)
    async def barrier(request: Request) -> Response:
        """Answers once every update accepted before the call shows in every answer."""
        return await hand_over(request)

    @router.get("/v1/queries")
    async def list_queries() -> Response:
        catalog = worker.follower.catalog
        return json_response({"queries": [describe_query(catalog, each) for each in catalog.newest.values()]})

    @router.get("/v1/queries/{name}")
    async def show_query(name: str) -> Response:
        """A query with its one-hop plan."""
        catalog = worker.follower.catalog
        return json_response(describe_query(catalog, catalog.installed(name)))

    @router.put("/v1/queries/{name}", openapi_extra=openapi.INSTALL)
    async def install_query(name: str, request: Request) -> Response:
        """Installs or replaces a query, history included, and answers once the query does."""
        check_name(name, "query")
        return await hand_over(request)

    @router.delete("/v1/queries/{name}", openapi_extra=openapi.WAITS)
    async def remove_query(name: str, request: Request) -> Response:
        worker.follower.catalog.installed(name)
        return await hand_over(request)

    @router.delete("/v1/models/{name}", openapi_extra=openapi.WAITS)
    async def remove_model(name: str, request: Request) -> Response:
        """Removes a model from every worker."""
        check_name(name, "model")
        return await hand_over(request)

    @router.put("/v1/shards", openapi_extra=openapi.SHARDS)
    async def change_shards(request: Request) -> Response:
        """Builds every query for another number of shards, and answers once they have switched to it."""
        return await hand_over(request)

    @router.get("/v1/rejected")
    async def recent_rejected_records(request: Request) -> Response:
        return await hand_over(request)

    @router.get("/v1/status")
    async def status() -> Response:
        """Workers, lag, staleness and counts. With the coordinator down, it is this worker's own view."""
        with suppress(Unavailable):
            reply = await worker.peers.to_coordinator(
                "status", "GET", "/v1/status", b"", _STATUS_TIMEOUT_S, 0
            )
            if reply.status == 200:
                return _response(reply)
        return json_response(_own_status(worker))


def _own_status(worker: ServingWorker) -> dict[str, object]:
    now_s, own = CLOCK.now_s(), worker.describe()
    workers = worker.roster.workers | {own.id: Heard(own, now_s)}
    status = cluster_status(
        worker.follower.catalog, workers.values(), worker.roster.summary, now_s, worker.roster.log_problem
    )
    return status | {"ready": False, "problems": status["problems"] or ["the coordinator does not answer"]}


async def _ask_coordinator(
    worker: ServingWorker, request: Request, method: str, path: str, body: bytes
) -> Reply:
    """It ends when the client hangs up, except that a change first gets the time to reach the coordinator."""
    timeout_s = timeout_of(request)
    target = f"{path}?timeout_s={timeout_s}"
    patience_s = min(timeout_s, _COORDINATOR_PATIENCE_S)
    async with while_connected(request.receive, patience_s if method in ("PUT", "DELETE") else 0):
        return await worker.peers.to_coordinator(
            "barriers and admin calls", method, target, body, timeout_s + 5, patience_s
        )


def _response(reply: Reply) -> Response:
    headers = {"Retry-After": "1"} if reply.status in (429, 503) else {}
    return Response(reply.body, reply.status, headers, reply.content_type)
