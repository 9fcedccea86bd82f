"""The sampling routes, as bare ASGI in front of FastAPI, which would cost more than the answer does."""

import re
import time
from typing import Any
from urllib.parse import parse_qsl

import msgspec
import numpy as np
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from helios import limits
from helios.errors import Conflict, HeliosError, InvalidInput, TooLarge, shown, suggest
from helios.sample import from_msgpack, to_json, to_msgpack
from helios.schema.model import IdKind
from helios.updates.columns import id_column
from helios.web.gate import Fields
from helios.web.internal import GRAPH_HEADER
from helios.web.metrics import Durations
from helios.web.problems import problem_for
from helios.web.requests import decode_json, flag, read_body
from serving_worker.answering import Answering
from serving_worker.answers import Answer, Seeds

_SAMPLE_PATH = re.compile(r"/v1/queries/([^/]+)/sample\n?")
_ONE_INT_SEED = re.compile(rb"seed=(-?[0-9]{1,18})")
_JSON, _MSGPACK = b"application/json", b"application/msgpack"
_VARY = (b"vary", b"accept")
_GRAPH_HEADER = GRAPH_HEADER.encode()


class _SampleRequest(msgspec.Struct, forbid_unknown_fields=True):
    seeds: list[Any] | None = None
    disjoint: bool = False
    ids: str | None = None


def checked_seeds(values: list[Any], kind: IdKind, name: str = "seeds") -> np.ndarray:
    if len(values) > limits.MAX_SEEDS:
        raise TooLarge(f"a request can have up to {limits.MAX_SEEDS:,} seeds; send them in parts")
    return id_column(values, kind, name)


class FastPath:
    def __init__(self, rest: ASGIApp, answering: Answering, graph_id: str, latency: Durations) -> None:
        self._rest, self._answering, self._graph_id = rest, answering, graph_id.encode()
        self._latency, self.shortcuts = latency, 0

    def at_once(self, path: str, query_string: bytes, fields: Fields) -> tuple[bytes, bytes] | None:
        """A GET for seeds that are all this worker's own."""
        started_s, sampling = time.perf_counter(), _SAMPLE_PATH.fullmatch(path)
        if not sampling or fields.get(_GRAPH_HEADER, self._graph_id) != self._graph_id:
            return None
        query = self._answering.query(sampling[1])
        if query.seed_ids == "int" and (one := _ONE_INT_SEED.fullmatch(query_string)):
            seeds, disjoint, string_ids = Seeds(np.array([int(one[1])])), False, False
        else:
            seeds, disjoint, string_ids = _wanted(_SampleRequest(), query_string, query.seed_ids)
        answer = self._answering.at_once(query, seeds, disjoint)
        self.shortcuts += answer is not None
        return answer and self._encoded(answer, fields, string_ids, started_s)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, method = scope["path"], scope["method"]
        try:
            if scope["fields"].get(_GRAPH_HEADER, self._graph_id) != self._graph_id:
                raise _Misdirected("this worker serves another graph than the one that the request is for")
            if (sampling := _SAMPLE_PATH.fullmatch(path)) and method in ("GET", "POST"):
                content_type, body = await self._sample(sampling[1], scope, receive)
            elif path == "/internal/rows" and method == "POST":
                content_type, body = _MSGPACK, await self._rows(scope, receive)
            else:
                content_type, body = _JSON, None
        except HeliosError as error:
            return await problem_for(error)(scope, receive, send)
        if body is None:
            return await self._rest(scope, receive, send)
        headers = [(b"content-type", content_type), (b"content-length", b"%d" % len(body)), _VARY]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _sample(self, name: str, scope: Scope, receive: Receive) -> tuple[bytes, bytes]:
        started_s, kind, request = time.perf_counter(), self._answering.query(name).seed_ids, _SampleRequest()
        if scope["method"] == "POST":
            request = decode_json(await read_body(Request(scope, receive)), _SampleRequest)
        seeds, disjoint, string_ids = _wanted(request, scope["query_string"], kind)
        answer = await self._answering.answer(name, seeds, disjoint)
        return self._encoded(answer, scope["fields"], string_ids, started_s)

    def _encoded(
        self, answer: Answer, fields: Fields, string_ids: bool, started_s: float
    ) -> tuple[bytes, bytes]:
        content_type, body = _MSGPACK if b"msgpack" in fields.get(b"accept", b"") else _JSON, answer.msgpack
        if content_type is _JSON or string_ids:
            body = (to_json if content_type is _JSON else to_msgpack)(from_msgpack(body), string_ids)
        self._latency.observe(time.perf_counter() - started_s)
        return content_type, bytes(body)

    async def _rows(self, scope: Scope, receive: Receive) -> bytes:
        keys = await read_body(Request(scope, receive))
        named = re.fullmatch(rb"([0-9]{1,9})-([0-9]{1,2})", scope["query_string"])
        if not named or len(keys) % 8 or len(keys) > 8 * limits.MAX_SEEDS:
            raise InvalidInput("expected a generation, a shard and 64-bit keys")
        return self._answering.own_rows(
            int(named[1]), int(named[2]), np.frombuffer(bytearray(keys), np.int64)
        ).tobytes()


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
