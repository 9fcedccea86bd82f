"""The coordinator's HTTP routes, to which serving workers hand admin calls."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial

import msgspec
import orjson
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from coordinator.service import Coordinator
from coordinator.uploads import Uploads
from helios.cluster import topics
from helios.cluster.model_status import describe_model
from helios.cluster.status import describe_query
from helios.errors import Conflict, Unavailable
from helios.log.interface import Log
from helios.web.model_requests import keys_in
from helios.web.probes import probe_routes
from helios.web.problems import EXCEPTION_HANDLERS
from helios.web.requests import decode_json, json_response, read_body, timeout_of, while_connected

_RECENT_REJECTIONS = 20
_SHOWN_CHARACTERS = 2_000


class _Query(msgspec.Struct, forbid_unknown_fields=True):
    query: str


class _Shards(msgspec.Struct, forbid_unknown_fields=True):
    shards: int


def coordinator_app(coordinator: Coordinator, log: Log, on_kafka: bool) -> Starlette:
    control, uploads = coordinator.control, Uploads(log)

    async def run(
        start: Callable[[], Iterator[str]], request: Request, timeout_s: float, is_change: bool = False
    ) -> None:
        """A change is made even if its caller hangs up. Its first step records it, and the rest only waits."""
        task = coordinator.tasks.submit(start)
        done = asyncio.wrap_future(task.done)
        done.add_done_callback(_take_exception)
        try:
            async with asyncio.timeout(timeout_s):
                while is_change and task.steps is None:
                    await asyncio.wait([done], timeout=0.01)
                async with while_connected(request.receive):
                    await asyncio.shield(done)
        except TimeoutError:
            problems = [
                problem
                for worker in coordinator.roster.workers.values()
                for problem in worker.beat.problems + worker.beat.source_problems
            ]
            raise Unavailable(
                "; ".join([f"not done after {timeout_s:g} s: {task.waiting_for}", *problems])
            ) from None
        finally:
            coordinator.tasks.abandon(task)

    async def barrier(request: Request) -> Response:
        await run(control.barrier, request, timeout_of(request))
        return json_response({})

    async def install(request: Request) -> Response:
        name, body = request.path_params["name"], decode_json(await read_body(request), _Query)
        await run(partial(control.install, name, body.query), request, timeout_of(request), is_change=True)
        return json_response(describe_query(control.catalog, control.catalog.installed(name)))

    async def remove(request: Request) -> Response:
        await run(
            partial(control.remove, request.path_params["name"]), request, timeout_of(request), is_change=True
        )
        return json_response({})

    async def install_model(request: Request) -> Response:
        name, timeout_s, catalog = request.path_params["name"], timeout_of(request), control.catalog
        keys = keys_in(request.query_params.multi_items(), catalog.newest)
        with coordinator.model_store.keeping(catalog):
            file = await uploads.store(request, name, keys, catalog)
            await run(
                partial(control.install_model, name, file, keys, catalog), request, timeout_s, is_change=True
            )
        if name not in (catalog := control.catalog).model_names:
            raise Conflict(f"the model {name!r} was removed as soon as it was installed")
        return json_response(describe_model(catalog, name, coordinator.alive(), on_kafka))

    async def remove_model(request: Request) -> Response:
        start = partial(control.remove_model, request.path_params["name"])
        await run(start, request, timeout_of(request), is_change=True)
        return json_response({})

    async def reshard(request: Request) -> Response:
        body = decode_json(await read_body(request), _Shards)
        await run(partial(control.reshard, body.shards), request, timeout_of(request), is_change=True)
        return json_response({"shards": body.shards})

    async def status(request: Request) -> Response:
        with suppress(Unavailable):  # with the log out of reach, the last survey says how stale things are
            await run(coordinator.survey, request, 1.0)
        return json_response(await asyncio.to_thread(coordinator.status))

    async def rejected(request: Request) -> Response:
        return json_response({"rejected": await asyncio.to_thread(_recent_rejections, log)})

    routes = [
        Route("/v1/barrier", barrier, methods=["POST"]),
        Route("/v1/queries/{name}", install, methods=["PUT"]),
        Route("/v1/queries/{name}", remove, methods=["DELETE"]),
        Route("/v1/models/{name}", install_model, methods=["PUT"]),
        Route("/v1/models/{name}", remove_model, methods=["DELETE"]),
        Route("/v1/shards", reshard, methods=["PUT"]),
        Route("/v1/status", status),
        Route("/v1/rejected", rejected),
    ]
    return Starlette(routes=routes + probe_routes(lambda: None), exception_handlers=EXCEPTION_HANDLERS)


def _take_exception(done: asyncio.Future[None]) -> None:
    """Or asyncio would log a traceback for a task that fails after its caller has left."""
    if not done.cancelled():
        done.exception()


def _recent_rejections(log: Log) -> list[dict[str, object]]:
    """Newest first. Transaction markers take up offsets too, so the window is wider than the count."""
    address = topics.REJECTIONS
    end = log.ends([address])[address]
    position = max(log.starts([address])[address], end - 2 * _RECENT_REJECTIONS)
    found: list[dict[str, object]] = []
    if position >= end:
        return found
    with closing(log.reader()) as reader:
        reader.seek(address, position)
        while position < end and (fetched := reader.poll(1 << 20, 2.0).get(address)):
            position = fetched.position
            for time_ms, value in zip(fetched.times_ms, fetched.values, strict=True):
                with suppress(orjson.JSONDecodeError, AttributeError):
                    fields = orjson.loads(value).items()
                    cut = {
                        key: each[:_SHOWN_CHARACTERS] if isinstance(each, str) else each
                        for key, each in fields
                    }
                    found.append(cut | {"time_us": time_ms * 1000})
    return found[::-1][:_RECENT_REJECTIONS]
