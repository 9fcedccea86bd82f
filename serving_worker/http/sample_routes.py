"""The sampling routes, as bare ASGI in front of FastAPI, which would cost more than the answer does."""

import re
import time
from functools import partial
from typing import Any
from urllib.parse import parse_qsl

import msgspec
import numpy as np
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from helios import limits
from helios.errors import Conflict, HeliosError, InvalidInput, shown, suggest
from helios.sample import from_msgpack, to_json, to_msgpack
from helios.schema.model import IdKind
from helios.web.budget import Share
from helios.web.gate import Fields
from helios.web.internal import CUT_ROWS_HEADER, GRAPH_HEADER
from helios.web.parser_shortcut import Declined
from helios.web.problems import problem_for
from helios.web.requests import decode_json, flag, read_body
from serving_worker.cache.compiled_query import SMALL_BYTES, Answer, Seeds, checked_seeds
from serving_worker.gathering import ROOM_PATIENCE_S
from serving_worker.http.paced_sending import Pieces, as_it_is, send_body
from serving_worker.http.pieces import json_pieces, string_id_pieces
from serving_worker.service import ServingWorker

_SAMPLE_PATH = re.compile(r"/v1/queries/([^/]+)/sample\n?")
_ONE_INT_SEED = re.compile(rb"seed=(-?[0-9]{1,18})")
_JSON, _MSGPACK = b"application/json", b"application/msgpack"
_GRAPH_HEADER, _CUT_ROWS_HEADER = GRAPH_HEADER.encode(), CUT_ROWS_HEADER.encode()
_CONVERTED_BYTES = SMALL_BYTES // 4  # the largest answer that is turned into JSON in one piece
_ROWS_PATIENCE_S = 1.0  # less than the asking worker's, which can try another replica


class _SampleRequest(msgspec.Struct, forbid_unknown_fields=True):
    seeds: list[Any] | None = None
    disjoint: bool = False
    ids: str | None = None


class SampleRoutes:
    def __init__(self, rest: ASGIApp, worker: ServingWorker) -> None:
        self._rest, self._gatherer = rest, worker.gatherer
        self._graph_id = worker.follower.catalog.graph_id.encode()
        self._requests, self._answers = worker.requests, worker.answers
        self._latency, self.shortcuts = worker.latency, 0

    def at_once(self, path: str, query_string: bytes, fields: Fields) -> tuple[bytes, bytes] | Declined:
        """A GET for seeds that are all this worker's own. It raises `NoRoom` if the answer is large."""
        started_s, sampling = time.perf_counter(), _SAMPLE_PATH.fullmatch(path)
        if not sampling or fields.get(_GRAPH_HEADER, self._graph_id) != self._graph_id:
            return Declined()
        query = self._gatherer.query(sampling[1])
        if query.seed_ids == "int" and (one := _ONE_INT_SEED.fullmatch(query_string)):
            seeds, disjoint, string_ids = Seeds(np.array([int(one[1])])), False, False
        else:
            seeds, disjoint, string_ids = _wanted(_SampleRequest(), query_string, query.seed_ids)
        content_type = _MSGPACK if b"msgpack" in fields.get(b"accept", b"") else _JSON
        is_converted = content_type is _JSON or string_ids
        answer = self._gatherer.at_once(
            query, seeds, disjoint, _CONVERTED_BYTES if is_converted else SMALL_BYTES
        )
        if answer is None:
            return Declined((seeds, disjoint, string_ids))
        body = _converted(answer, content_type, string_ids) if is_converted else answer.msgpack
        assert isinstance(body, bytes)
        self.shortcuts += 1
        self._latency.observe(time.perf_counter() - started_s)
        return content_type, body

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, method = scope["path"], scope["method"]
        with Share(self._answers) as share:
            try:
                if scope["fields"].get(_GRAPH_HEADER, self._graph_id) != self._graph_id:
                    raise _Misdirected(
                        "this worker serves another graph than the one that the request is for"
                    )
                if (sampling := _SAMPLE_PATH.fullmatch(path)) and method in ("GET", "POST"):
                    content_type, body = await self._sample(sampling[1], scope, receive, share)
                elif path == "/internal/rows" and method == "POST":
                    content_type, body = _MSGPACK, await self._rows(scope, receive, share)
                else:
                    content_type, body = _JSON, None
            except HeliosError as error:
                return await problem_for(error)(scope, receive, send)
            if body is None:
                await self._rest(scope, receive, send)
            else:
                await send_body(content_type, body, scope, receive, send)

    async def _sample(
        self, name: str, scope: Scope, receive: Receive, share: Share
    ) -> tuple[bytes, bytes | Pieces]:
        started_s, kind = time.perf_counter(), self._gatherer.query(name).seed_ids
        with Share(self._requests) as request_share:
            seeds, disjoint, string_ids = scope.get("parsed") or await _read_wanted(
                scope, receive, request_share, kind
            )
            request_share.resize(seeds.nbytes)
            answer = await self._answers.when_there_is_room(
                partial(self._gatherer.answer, name, seeds, disjoint, self._answers.room_bytes),
                ROOM_PATIENCE_S,
            )
        share.resize(len(answer.msgpack))
        content_type = _MSGPACK if b"msgpack" in scope["fields"].get(b"accept", b"") else _JSON
        is_converted = content_type is _JSON or string_ids
        body = _converted(answer, content_type, string_ids) if is_converted else as_it_is(answer.msgpack)
        self._latency.observe(time.perf_counter() - started_s)
        return content_type, body

    async def _rows(self, scope: Scope, receive: Receive, share: Share) -> bytes | Pieces:
        with Share(self._requests) as request_share:
            data = await read_body(Request(scope, receive), on_bytes=request_share.add)
        named = re.fullmatch(rb"([0-9]{1,9})-([0-9]{1,2})", scope["query_string"])
        if not named or len(data) % 8 or len(data) > 8 * limits.MAX_SEEDS:
            raise InvalidInput("expected a generation, a shard and 64-bit keys")
        generation, shard = int(named[1]), int(named[2])
        keys = np.frombuffer(bytearray(data), np.int64)
        cut = _CUT_ROWS_HEADER in scope["fields"]

        async def held_rows() -> memoryview:
            words = self._gatherer.own_rows(generation, shard, keys, cut)
            share.resize(words.nbytes)
            return words.view(np.uint8).data

        return as_it_is(await self._answers.when_there_is_room(held_rows, _ROWS_PATIENCE_S))


async def _read_wanted(
    scope: Scope, receive: Receive, share: Share, kind: IdKind
) -> tuple[Seeds, bool, bool]:
    request = _SampleRequest()
    if scope["method"] == "POST":
        request = decode_json(await read_body(Request(scope, receive), on_bytes=share.add), _SampleRequest)
    return _wanted(request, scope["query_string"], kind)


def _converted(answer: Answer, content_type: bytes, string_ids: bool) -> bytes | Pieces:
    if len(answer.msgpack) <= _CONVERTED_BYTES:
        encode = to_json if content_type is _JSON else to_msgpack
        return encode(from_msgpack(answer.msgpack), string_ids)
    if content_type is _JSON:
        return Pieces(partial(json_pieces, answer.msgpack, string_ids))
    return Pieces(partial(string_id_pieces, answer.msgpack))


class _Misdirected(Conflict):
    status = 421


def _wanted(request: _SampleRequest, query_string: bytes, kind: IdKind) -> tuple[Seeds, bool, bool]:
    """The seeds, whether they are disjoint, and whether IDs come as text."""
    try:
        parameters = parse_qsl(query_string.decode(), keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise InvalidInput("the query string is not UTF-8") from None
    for name, value in parameters:
        if name == "seed":
            request.seeds = request.seeds or []
            request.seeds.append(value)
        elif name == "disjoint":
            request.disjoint = flag(name, value)
        elif name == "ids":
            request.ids = value
        else:
            raise InvalidInput(
                f"unknown parameter {shown(name)}; {suggest(name, ['seed', 'disjoint', 'ids'])}"
            )
    if request.seeds is None:
        raise InvalidInput('no seeds were given; use ?seed=42, or POST {"seeds": [42]}')
    if request.ids not in (None, "string"):
        raise InvalidInput(f"ids can only be 'string', not {shown(request.ids)}")
    return Seeds.of(checked_seeds(request.seeds, kind)), request.disjoint, request.ids == "string"
