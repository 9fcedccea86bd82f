"""A reader's routes. It gives the samples that it can at once and in full, and passes on everything else."""

import time
from contextlib import suppress
from functools import partial

import numpy as np
from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from helios import limits
from helios.errors import HeliosError, Unavailable
from helios.web.budget import SMALL_BYTES, Budget, Share
from helios.web.embedding_requests import CHANGES_PATH, EMBEDDINGS_PATH
from helios.web.gate import Fields
from helios.web.internal import check_graph, is_for_graph
from helios.web.paced_sending import Pieces, as_it_is, send_body
from helios.web.parser_shortcut import Later, Reply
from helios.web.passing import Passing, own_head
from helios.web.problems import problem, problem_for
from helios.web.requests import read_body
from helios.web.seed_requests import MSGPACK
from helios.web.upstream import Upstream
from helios.wire.catalog import Catalog
from serving_worker.cache.compiled_query import Answer, CompiledQuery
from serving_worker.http.embedding_routes import EmbeddingRoutes
from serving_worker.http.sample_requests import (
    CONVERTED_BYTES,
    ROWS_PATH,
    SAMPLE_PATH,
    WALKS_PATH,
    Wanted,
    body_of,
    wanted_rows,
    wanted_sample,
)
from serving_worker.peers import Peers
from serving_worker.reading.owners import Owners, was_passed
from serving_worker.reading.view import View
from serving_worker.shard_rows import SMALL_ROWS_BYTES, gathered_rows
from serving_worker.shared.tally import FORWARDED, HITS, SHORTCUTS, Tally

_NO_KEEPER = "this worker is restarting or stopping; send the request again"


class ReaderRoutes:
    def __init__(self, view: View, peers: Peers, keeper: Upstream, tally: Tally) -> None:
        self._view, self._peers, self._keeper = view, peers, keeper
        self._counts, self._latency = tally.counts, tally.latency
        self._owners = Owners(peers, partial(self._count, FORWARDED))
        self._embeddings = EmbeddingRoutes(peers.graph_workers)
        held_bytes, largest_bytes = limits.MAX_READER_HELD_BYTES, limits.MAX_READER_ANSWER_BYTES
        self._answers = Budget("large answers", held_bytes, SMALL_BYTES, largest_bytes)
        self._gathering = Budget("other shards' rows", held_bytes, SMALL_ROWS_BYTES, largest_bytes)

    def shortcut(self, path: str, query_string: bytes, fields: Fields) -> Reply | Later | None:
        """For a GET whose answer is small, and whose seeds are all of one shard."""
        started_s, view, sampling = time.perf_counter(), self._view, SAMPLE_PATH.fullmatch(path)
        if not sampling:
            if (looking := EMBEDDINGS_PATH.fullmatch(path)) and (catalog := self._catalog_for(fields)):
                return self._embeddings.small_lookup(catalog, looking[1], query_string, None, fields)
            return None
        if not ((query := view.query(sampling[1])) and is_for_graph(fields, view.graph_id)):
            return None
        wanted = wanted_sample(query_string, None, fields, query.seed_ids)
        shard = query.shard_of(wanted.seeds)
        if shard != view.shard:
            urls = [] if shard is None or was_passed(fields) else self._peers.replicas(shard)
            if not urls or self._peers.is_shunned(urls[0]):
                return None
            target = b"%b?%b" % (path.encode(), query_string)
            return partial(self._owners.get, urls[0], target, wanted.content_type, len(wanted.seeds.keys))
        is_converted = wanted.is_converted
        answer = view.answer(
            query, wanted.seeds, wanted.disjoint, CONVERTED_BYTES if is_converted else SMALL_BYTES
        )
        body = body_of(answer, wanted) if is_converted else answer.msgpack
        assert not isinstance(body, Pieces)
        self._counts[SHORTCUTS] += 1
        self._counts[HITS] += 1
        self._latency.observe(time.perf_counter() - started_s)
        return wanted.content_type, body

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, fields, body = scope["method"], scope["fields"], None
        sampling, has_small_body = SAMPLE_PATH.fullmatch(scope["path"]), _has_small_body(fields)
        asking = sampling or WALKS_PATH.fullmatch(scope["path"])
        if method == "GET" and (watching := CHANGES_PATH.fullmatch(scope["path"])):
            return await self._watch(watching[1], scope, receive, send)
        looking = EMBEDDINGS_PATH.fullmatch(scope["path"])
        with suppress(HeliosError):
            if method == "POST" and has_small_body and (asking or looking or scope["path"] == ROWS_PATH):
                body = await read_body(Request(scope, receive))
            if looking:
                if (method == "GET" or body is not None) and (catalog := self._catalog_for(fields)):
                    return await self._embeddings.look_up(catalog, looking[1], body, scope, receive, send)
            elif asking and (method == "GET" or body is not None):
                if sampling and await self._sample(asking[1], body, scope, receive, send):
                    return
                if await self._traverse(asking[1], not sampling, body, scope, receive, send):
                    return
            elif body is not None and await self._rows(body, scope, receive, send):
                return
        is_whole = body is not None or not (b"content-length" in fields or b"transfer-encoding" in fields)
        if not await Passing(
            self._keeper, own_head(scope) + (body or b""), is_whole, scope, receive, send
        ).run():
            await problem(503, _NO_KEEPER)(scope, receive, send)

    def _catalog_for(self, fields: Fields) -> Catalog | None:
        catalog = self._view.catalog()
        return catalog if is_for_graph(fields, self._view.graph_id) else None

    async def _watch(self, name: str, scope: Scope, receive: Receive, send: Send) -> None:
        """Never through the keeper, so that a watch outlasts its restart."""
        try:
            if (catalog := self._view.catalog()) is None:
                raise Unavailable(_NO_KEEPER)
            check_graph(scope["fields"], self._view.graph_id)
        except HeliosError as error:
            return await problem_for(error)(scope, receive, send)
        await self._embeddings.watch(catalog, name, scope, receive, send)

    async def _sample(
        self, name: str, body: bytes | None, scope: Scope, receive: Receive, send: Send
    ) -> bool:
        started_s, view, fields = time.perf_counter(), self._view, scope["fields"]
        if not ((query := view.query(name)) and is_for_graph(fields, view.graph_id)):
            return False
        wanted = wanted_sample(scope["query_string"], body, fields, query.seed_ids)
        shard = query.shard_of(wanted.seeds)
        if shard is None:
            answer = await self._gathered(query, wanted)
        elif shard == view.shard:
            answer = view.answer(query, wanted.seeds, wanted.disjoint, self._answers.room_bytes())
            self._count(HITS)
        else:
            seeds, has_unread_body = len(wanted.seeds.keys), body is None and b"content-length" in fields
            may_pass = not (was_passed(fields) or has_unread_body or b"transfer-encoding" in fields)
            return may_pass and await self._owners.pass_on(shard, seeds, body, scope, receive, send)
        with Share(self._answers) as share:
            share.resize(len(answer.msgpack))
            reply = body_of(answer, wanted)
            self._latency.observe(time.perf_counter() - started_s)
            await send_body(wanted.content_type, reply, scope, receive, send)
        return True

    async def _traverse(
        self, name: str, walks: bool, body: bytes | None, scope: Scope, receive: Receive, send: Send
    ) -> bool:
        if not ((query := self._view.traversal(name)) and is_for_graph(scope["fields"], self._view.graph_id)):
            return False
        query.generation.check_gives(walks)
        try:
            await self._peers.graph_workers.pass_on(
                query.generation.id, query.seed_ids, body, scope, receive, send
            )
        except HeliosError as error:  # the keeper would only wait for the same workers again
            await problem_for(error)(scope, receive, send)
        return True

    async def _gathered(self, query: CompiledQuery, wanted: Wanted) -> Answer:
        def own_rows(shard: int, keys: np.ndarray) -> np.ndarray | None:
            if shard != self._view.shard or not self._view.holds(query):
                return None
            return self._view.rows_for(query, keys, True, limits.MAX_READER_ANSWER_BYTES)

        excerpt = await gathered_rows(query, wanted.seeds.keys, own_rows, self._peers, self._gathering)
        answer = query.answer(excerpt.store, wanted.seeds, wanted.disjoint, True, self._answers.room_bytes())
        self._count(FORWARDED)
        return answer

    async def _rows(self, body: bytes, scope: Scope, receive: Receive, send: Send) -> bool:
        view, wanted = self._view, wanted_rows(scope["query_string"], body, scope["fields"])
        query = view.generation(wanted.generation)
        if not (query and wanted.shard == view.shard and is_for_graph(scope["fields"], view.graph_id)):
            return False
        words = view.rows_for(query, wanted.keys, wanted.cut, self._answers.room_bytes())
        with Share(self._answers) as share:
            share.resize(words.nbytes)
            self._count(HITS)
            await send_body(MSGPACK, as_it_is(words.view(np.uint8).data), scope, receive, send)
        return True

    def _count(self, which: int) -> None:
        self._counts[which] += 1


def _has_small_body(fields: Fields) -> bool:
    """Such a one needs no room in a budget, and can be held in case the keeper has to have it."""
    is_plain = b"content-encoding" not in fields and b"expect" not in fields
    return is_plain and 0 < int(fields.get(b"content-length", 0)) <= limits.SMALL_REQUEST_BYTES
