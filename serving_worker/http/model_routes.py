"""The routes that list and install models. A file streams through to the coordinator, and is never held here."""

from functools import partial

from fastapi import APIRouter, Request, Response
from starlette.types import Receive, Scope, Send

from helios.clock import CLOCK
from helios.cluster.file_models import check_model_size
from helios.cluster.model_status import describe_model
from helios.errors import Unavailable
from helios.graph_file import check_name
from helios.web.passing import Destination, Passing, head_for
from helios.web.requests import json_response, timeout_of
from serving_worker.http import openapi
from serving_worker.service import ServingWorker

_BODY_FIELDS = (b"content-length", b"transfer-encoding", b"content-encoding", b"expect")


def add_model_routes(router: APIRouter, worker: ServingWorker) -> None:
    @router.get("/v1/models")
    async def list_models() -> Response:
        """The models of both kinds, with their state and what is wrong with them."""
        catalog, now_s = worker.follower.catalog, CLOCK.now_s()
        alive = [each.beat for each in worker.roster.workers.values() if each.is_alive(now_s)]
        models = [describe_model(catalog, name, alive, worker.role.on_kafka) for name in catalog.model_names]
        return json_response({"models": models})

    @router.put("/v1/models/{name}", openapi_extra=openapi.INSTALL_MODEL)
    async def install_model(name: str, request: Request) -> Response:
        """Installs or replaces a model, whose file is the body, and answers once the model does on every worker."""
        check_name(name, "model")
        check_model_size(int(request.headers.get("content-length", 0)))
        timeout_of(request)
        return _PassedOn(worker)


class _PassedOn(Response):
    def __init__(self, worker: ServingWorker) -> None:
        super().__init__()
        self._worker = worker

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        peers = self._worker.peers
        if not (url := peers.coordinator_url()):
            raise Unavailable("the coordinator cannot be reached: none has been heard from")
        coordinator = Destination.at(url, peers.headers)
        own = [field for field in scope["headers"] if field[0] in _BODY_FIELDS]
        head = head_for(scope, coordinator.fields + own, coordinator.prefix)
        is_alive = partial(self._worker.hears_coordinator, url)
        try:
            passing = Passing(coordinator.upstream, head, False, scope, receive, send, is_alive)
            if not await passing.run(patience_s=1.0):
                raise Unavailable(f"the coordinator cannot be reached: {url} does not answer")
        finally:
            coordinator.upstream.close()
