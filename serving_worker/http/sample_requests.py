"""What a request for a sample or for rows asks for, and the form in which its answer goes out."""

import re
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import msgspec
import numpy as np

from helios import limits
from helios.errors import InvalidInput, shown, suggest
from helios.sample import from_msgpack, to_json, to_msgpack
from helios.schema.model import IdKind
from helios.web.gate import Fields
from helios.web.internal import CUT_ROWS_HEADER, GRAPH_HEADER
from helios.web.requests import decode_json, flag
from serving_worker.cache.compiled_query import SMALL_BYTES, Answer, Seeds, checked_seeds
from serving_worker.http.paced_sending import Pieces, as_it_is
from serving_worker.http.pieces import json_pieces, string_id_pieces

SAMPLE_PATH = re.compile(r"/v1/queries/([^/]+)/sample\n?")
ROWS_PATH = "/internal/rows"
JSON, MSGPACK = b"application/json", b"application/msgpack"
CONVERTED_BYTES = SMALL_BYTES // 4  # the largest answer that is turned into JSON in one piece

_ONE_INT_SEED = re.compile(rb"seed=(-?[0-9]{1,18})")
_GRAPH_HEADER, _CUT_ROWS_HEADER = GRAPH_HEADER.encode(), CUT_ROWS_HEADER.encode()


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    seeds: list[Any] | None = None
    disjoint: bool = False
    ids: str | None = None


class Wanted(msgspec.Struct, gc=False):
    seeds: Seeds
    disjoint: bool
    string_ids: bool
    content_type: bytes

    @property
    def is_converted(self) -> bool:
        return self.content_type is JSON or self.string_ids


class WantedRows(NamedTuple):
    generation: int
    shard: int
    keys: np.ndarray
    cut: bool


def is_for_graph(fields: Fields, graph_id: bytes) -> bool:
    return fields.get(_GRAPH_HEADER, graph_id) == graph_id


def wanted_sample(query_string: bytes, body: bytes | None, fields: Fields, kind: IdKind) -> Wanted:
    content_type = MSGPACK if b"msgpack" in fields.get(b"accept", b"") else JSON
    if body is None and kind == "int" and (one := _ONE_INT_SEED.fullmatch(query_string)):
        return Wanted(Seeds(np.array([int(one[1])])), False, False, content_type)
    request = _Body() if body is None else decode_json(body, _Body)
    _add_parameters(request, query_string)
    if request.seeds is None:
        raise InvalidInput('no seeds were given; use ?seed=42, or POST {"seeds": [42]}')
    if request.ids not in (None, "string"):
        raise InvalidInput(f"ids can only be 'string', not {shown(request.ids)}")
    seeds = Seeds.of(checked_seeds(request.seeds, kind))
    return Wanted(seeds, request.disjoint, request.ids == "string", content_type)


def wanted_rows(query_string: bytes, body: bytes, fields: Fields) -> WantedRows:
    named = re.fullmatch(rb"([0-9]{1,9})-([0-9]{1,2})", query_string)
    if not named or len(body) % 8 or len(body) > 8 * limits.MAX_SEEDS:
        raise InvalidInput("expected a generation, a shard and 64-bit keys")
    keys = np.frombuffer(bytearray(body), np.int64)
    return WantedRows(int(named[1]), int(named[2]), keys, _CUT_ROWS_HEADER in fields)


def body_of(answer: Answer, wanted: Wanted) -> bytes | Pieces:
    if not wanted.is_converted:
        return as_it_is(answer.msgpack)
    if len(answer.msgpack) <= CONVERTED_BYTES:
        encode = to_json if wanted.content_type is JSON else to_msgpack
        return encode(from_msgpack(answer.msgpack), wanted.string_ids)
    if wanted.content_type is JSON:
        return Pieces(partial(json_pieces, answer.msgpack, wanted.string_ids))
    return Pieces(partial(string_id_pieces, answer.msgpack))


def _add_parameters(request: _Body, query_string: bytes) -> None:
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
