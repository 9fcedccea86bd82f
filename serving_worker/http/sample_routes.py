"""The keeper's sampling routes, for what a reader left to it: answers that need the disk, large ones and refusals."""

import time
from functools import partial

import numpy as np
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from helios.errors import HeliosError
from helios.web.budget import Share
from helios.web.embedding_requests import EMBEDDINGS_PATH
from helios.web.internal import check_graph
from helios.web.paced_sending import Pieces, as_it_is, send_body
from helios.web.passing import staying_open
from helios.web.problems import problem_for
from helios.web.requests import read_body
from helios.web.seed_requests import JSON, MSGPACK
from serving_worker.cache.compiled_query import CompiledQuery
from serving_worker.gathering import ROOM_PATIENCE_S
from serving_worker.http.embedding_routes import EmbeddingRoutes
from serving_worker.http.sample_requests import (
    ROWS_PATH,
    SAMPLE_PATH,
    WALKS_PATH,
    body_of,
    wanted_rows,
    wanted_sample,
)
from serving_worker.service import ServingWorker

_ROWS_PATIENCE_S = 1.0  # less than the asking worker's, which can try another replica


class SampleRoutes:
    def __init__(self, rest: ASGIApp, worker: ServingWorker) -> None:
        self._rest, self._gatherer = rest, worker.gatherer
        self._graph_workers = worker.peers.graph_workers
        self._follower, self._embeddings = worker.follower, EmbeddingRoutes(self._graph_workers)
        self._graph_id = worker.follower.catalog.graph_id.encode()
        self._requests, self._answers, self._latency = worker.requests, worker.answers, worker.latency

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, method, send = scope["path"], scope["method"], staying_open(send)
        with Share(self._answers) as share:
            try:
                check_graph(scope["fields"], self._graph_id)
                sampling = SAMPLE_PATH.fullmatch(path)
                if (asking := sampling or WALKS_PATH.fullmatch(path)) and method in ("GET", "POST"):
                    query = self._gatherer.query(asking[1])
                    query.generation.check_gives(walks=not sampling)
                    if query.generation.plan.traversal:
                        return await self._pass_on(query, scope, receive, send)
                    content_type, body = await self._sample(asking[1], scope, receive, share)
                elif (looking := EMBEDDINGS_PATH.fullmatch(path)) and method in ("GET", "POST"):
                    return await self._look_up(looking[1], scope, receive, send)
                elif path == ROWS_PATH and method == "POST":
                    content_type, body = MSGPACK, await self._rows(scope, receive, share)
                else:
                    content_type, body = JSON, None
            except HeliosError as error:
                return await problem_for(error)(scope, receive, send)
            if body is None:
                await self._rest(scope, receive, send)
            else:
                await send_body(content_type, body, scope, receive, send)

    async def _pass_on(self, query: CompiledQuery, scope: Scope, receive: Receive, send: Send) -> None:
        with Share(self._requests) as share:
            data = await _body_of_post(scope, receive, share)
            await self._graph_workers.pass_on(query.generation.id, query.seed_ids, data, scope, receive, send)

    async def _look_up(self, name: str, scope: Scope, receive: Receive, send: Send) -> None:
        with Share(self._requests) as share:
            data = await _body_of_post(scope, receive, share)
            await self._embeddings.look_up(self._follower.catalog, name, data, scope, receive, send)

    async def _sample(
        self, name: str, scope: Scope, receive: Receive, share: Share
    ) -> tuple[bytes, bytes | Pieces]:
        started_s, kind = time.perf_counter(), self._gatherer.query(name).seed_ids
        with Share(self._requests) as request_share:
            data = await _body_of_post(scope, receive, request_share)
            wanted = wanted_sample(scope["query_string"], data, scope["fields"], kind)
            del data
            request_share.resize(wanted.seeds.nbytes)
            answer = await self._answers.when_there_is_room(
                partial(self._gatherer.answer, name, wanted.seeds, wanted.disjoint, self._answers.room_bytes),
                ROOM_PATIENCE_S,
            )
        share.resize(len(answer.msgpack))
        body = body_of(answer, wanted)
        self._latency.observe(time.perf_counter() - started_s)
        return wanted.content_type, body

    async def _rows(self, scope: Scope, receive: Receive, share: Share) -> bytes | Pieces:
        with Share(self._requests) as request_share:
            data = await read_body(Request(scope, receive), on_bytes=request_share.add)
        wanted = wanted_rows(scope["query_string"], data, scope["fields"])

        async def held_rows() -> memoryview:
            words = self._gatherer.own_rows(*wanted)
            share.resize(words.nbytes)
            return words.view(np.uint8).data

        return as_it_is(await self._answers.when_there_is_room(held_rows, _ROWS_PATIENCE_S))


async def _body_of_post(scope: Scope, receive: Receive, share: Share) -> bytes | None:
    return await read_body(Request(scope, receive), on_bytes=share.add) if scope["method"] == "POST" else None
