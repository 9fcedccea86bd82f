"""A graph worker's routes: the requests that serving workers pass on, and the questions of other shards."""

import asyncio
import time
from functools import partial

import msgspec
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from graph_worker import answers
from graph_worker.embeddings.lookups import Lookups
from graph_worker.embeddings.routes import EmbeddingRoutes
from graph_worker.embeddings.versions import Versions
from graph_worker.embeddings.watches import Watches
from graph_worker.encoding import Encoded, encoded
from graph_worker.lanes import Lane
from graph_worker.peers import QUESTION_PATH, Asker, asked_of
from graph_worker.progress_routes import progress_routes
from graph_worker.service import GraphWorker
from helios import limits
from helios.errors import Overloaded, Unavailable
from helios.process.cores import usable_cores
from helios.web.budget import SMALL_BYTES, Budget, Share
from helios.web.graph_workers import GraphWorkers
from helios.web.internal import GENERATION_FIELD, GRAPH_HEADER, SuggestedSeed, check_graph
from helios.web.metrics import Durations, expose
from helios.web.paced_sending import as_it_is, send_body
from helios.web.probes import probe_routes
from helios.web.problems import EXCEPTION_HANDLERS
from helios.web.replicas import peers_in
from helios.web.requests import read_body, while_connected
from helios.web.seed_requests import SampleRequest, WalksRequest, content_type_for, read_request
from helios.wire.catalog import Catalog, Generation

_SHORT_WORK, _MEDIUM_WORK = 2e7, 5e8  # in edges pushed: about a tenth of a second, and a few seconds
_MOST_THREADS, _QUESTION_THREADS = 8, 16
_QUEUE_PATIENCE_S, _ROOM_PATIENCE_S = 30.0, 10.0
_RETRY_S = 1.0  # for an ID's text, which is in another partition, or for a switch of generations


def graph_app(worker: GraphWorker) -> EmbeddingRoutes:
    answering = Answering(worker)
    answering.expose_metrics()
    rest = Starlette(routes=graph_routes(worker, answering), exception_handlers=EXCEPTION_HANDLERS)
    app = answering.embedding_routes(rest)
    app.expose_metrics()
    return app


def graph_routes(worker: GraphWorker, answering: "Answering") -> list[Route]:
    async def sample(request: Request) -> ASGIApp:
        return partial(answering.answer, False)

    async def walks(request: Request) -> ASGIApp:
        return partial(answering.answer, True)

    async def question(request: Request) -> ASGIApp:
        return answering.reply

    async def seed(request: Request) -> Response:
        catalog = worker.follower.catalog
        check_graph(request.scope["fields"], catalog.graph_id.encode())
        generation = catalog.query(request.query_params.get("query", ""))
        found = await asyncio.to_thread(answers.suggested_seed, worker.follower, generation)
        return Response(msgspec.json.encode(SuggestedSeed(found)), media_type="application/json")

    return [
        Route("/v1/queries/{name}/walks", walks, methods=["GET", "POST"]),
        Route("/v1/queries/{name}/sample", sample, methods=["GET", "POST"]),
        Route(QUESTION_PATH, question, methods=["POST"]),
        Route("/internal/seed", seed, methods=["POST"]),
        *progress_routes(worker),
        *probe_routes(worker.why_not_ready),
    ]


def _generation_for(catalog: Catalog, scope: Scope, walks: bool) -> Generation:
    """The serving worker's, if that is known here. A switch waits until it is held, but not until it is heard of."""
    name, asked = scope["path_params"]["name"], scope["fields"].get(GENERATION_FIELD)
    known = (each for each in catalog.generations if (each.query, b"%d" % each.id) == (name, asked))
    generation = next(known, None) or catalog.query(name)
    if asked and not (generation.plan.traversal and generation.plan.is_walk == walks):
        raise Unavailable(f"the query {name!r} has just been replaced")
    generation.check_gives(walks)
    return generation


class Answering:
    def __init__(self, worker: GraphWorker) -> None:
        self._worker, self._follower, role = worker, worker.follower, worker.role
        graph_id = self._follower.catalog.graph_id
        self._graph_id = graph_id.encode()
        self._peers = GraphWorkers(
            partial(peers_in, worker.roster, role.id), role.tokens.cluster_headers | {GRAPH_HEADER: graph_id}
        )
        threads = min(usable_cores(), _MOST_THREADS)
        self._lanes = {
            _SHORT_WORK: Lane("short requests", max(2, threads), 512, _QUEUE_PATIENCE_S),
            _MEDIUM_WORK: Lane("longer requests", threads, 64, _QUEUE_PATIENCE_S),
            float("inf"): Lane("long requests", max(1, threads // 2), 8, _QUEUE_PATIENCE_S),
        }
        # A question never asks further, so with threads of their own two shards cannot wait for each other.
        self._questions = Lane("questions from other shards", _QUESTION_THREADS, 1_024, _QUEUE_PATIENCE_S)
        self._requests = Budget("large requests", limits.MAX_HELD_REQUEST_BYTES, limits.SMALL_REQUEST_BYTES)
        self._answers = Budget("large answers", limits.MAX_HELD_ANSWER_BYTES, SMALL_BYTES)
        self._asked = Budget("questions from other shards", limits.MAX_GATHERED_BYTES, SMALL_BYTES)
        self._walk_latency, self._ppr_latency, self._question_latency = Durations(), Durations(), Durations()
        self._overloaded = 0

    def expose_metrics(self) -> None:
        lanes = self._lanes.values()
        expose("walks_seconds", "The time to build an answer of walks, with its wait", self._walk_latency)
        expose("ppr_seconds", "The time to build an answer of PageRank, with its wait", self._ppr_latency)
        expose("question_seconds", "The time to reply to another graph shard", self._question_latency)
        expose("requests_running", "Requests being computed", lambda: sum(lane.running for lane in lanes))
        expose(
            "requests_waiting", "Requests waiting for a thread", lambda: sum(lane.waiting for lane in lanes)
        )
        expose("overloaded_total", "Requests refused with 429", lambda: self._overloaded)

    def embedding_routes(self, rest: ASGIApp) -> EmbeddingRoutes:
        """They share the budgets and the counts of walks."""
        worker, follower = self._worker, self._follower

        def count_answer() -> None:
            worker.requests += 1

        def count_overload() -> None:
            self._overloaded += 1

        versions = Versions(worker.embeddings.answering, lambda: follower.catalog)
        budgets = self._requests, self._answers, self._asked
        lookups = Lookups(versions, self._peers, follower.shard, follower.shards, budgets, count_answer)
        return EmbeddingRoutes(rest, lookups, Watches(versions), self._graph_id, count_overload)

    async def answer(self, walks: bool, scope: Scope, receive: Receive, send: Send) -> None:
        check_graph(scope["fields"], self._graph_id)
        started_s, content_type = time.perf_counter(), content_type_for(scope["fields"])
        with Share(self._answers) as share:
            try:
                with Share(self._requests) as request_share:
                    data = None
                    if scope["method"] == "POST":
                        data = await read_body(Request(scope, receive), on_bytes=request_share.add)
                    async with while_connected(receive):
                        result = await self._patiently(walks, data, scope, request_share, share)
                    del data
            except Overloaded:
                self._overloaded += 1
                raise
            (self._walk_latency if walks else self._ppr_latency).observe(time.perf_counter() - started_s)
            self._worker.requests += 1
            await send_body(content_type, result.body, scope, receive, send)

    async def reply(self, scope: Scope, receive: Receive, send: Send) -> None:
        check_graph(scope["fields"], self._graph_id)
        started_s, follower = time.perf_counter(), self._follower
        generation_id = asked_of(scope["query_string"], follower.shard, follower.shards)
        with Share(self._asked) as share:
            question = await read_body(Request(scope, receive), limits.MAX_GATHERED_BYTES, share.add)
            async with self._questions.turn():
                body = await self._questions.run(partial(answers.reply, follower, generation_id, question))
            del question
            share.resize(len(body))
            self._question_latency.observe(time.perf_counter() - started_s)
            await send_body(b"application/octet-stream", as_it_is(body), scope, receive, send)

    async def _patiently(
        self, walks: bool, data: bytes | None, scope: Scope, request_share: Share, share: Share
    ) -> Encoded:
        deadline, pause_s = float("inf"), 0.01
        while True:
            try:
                return await self._attempt(walks, data, scope, request_share, share)
            except Unavailable as error:
                if isinstance(error, Overloaded) or time.monotonic() > deadline:
                    raise
            deadline = min(deadline, time.monotonic() + _RETRY_S)
            await asyncio.sleep(pause_s)
            pause_s *= 2

    async def _attempt(
        self, walks: bool, data: bytes | None, scope: Scope, request_share: Share, share: Share
    ) -> Encoded:
        follower, catalog = self._follower, self._follower.catalog
        generation = _generation_for(catalog, scope, walks)
        kind = catalog.schema.vertices[generation.plan.seed_type].id
        request, seeds = read_request(
            WalksRequest if walks else SampleRequest, scope["query_string"], data, kind
        )
        options = (request.start, request.salt) if isinstance(request, WalksRequest) else ()
        job, string_ids = (
            answers.checked_job(catalog.schema, generation, seeds, *options),
            request.ids == "string",
        )
        del request, options
        request_share.resize(len(data or b"") + seeds.nbytes)
        work = answers.expected_work(follower, job)
        lane = next(lane for most, lane in self._lanes.items() if work <= most)
        ask, content_type = (
            Asker(self._peers, generation.id, follower.shards),
            content_type_for(scope["fields"]),
        )

        async def hold() -> None:
            share.resize(result.held_bytes)

        # The turn lasts until there is room, so at most one answer for each thread is outside the budget.
        async with lane.turn():
            result = await lane.run(
                lambda: encoded(
                    answers.answer(follower, job, ask, ask.check_wanted), content_type, string_ids
                ),
                ask.abandon,
            )
            await self._answers.when_there_is_room(hold, _ROOM_PATIENCE_S)
        return result
