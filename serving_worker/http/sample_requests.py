"""What a request for a sample or for rows asks for, and the form in which its answer goes out."""

import re
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np

from helios import limits
from helios.errors import InvalidInput
from helios.sample import from_msgpack, to_json, to_msgpack
from helios.schema.model import IdKind
from helios.web.budget import SMALL_BYTES
from helios.web.gate import Fields
from helios.web.internal import CUT_ROWS_HEADER
from helios.web.paced_sending import Pieces, as_it_is
from helios.web.pieces import json_pieces, string_id_pieces
from helios.web.seed_requests import JSON, SampleRequest, content_type_for, read_request
from serving_worker.cache.compiled_query import Answer, Seeds

SAMPLE_PATH = re.compile(r"/v1/queries/([^/]+)/sample\n?")
WALKS_PATH = re.compile(r"/v1/queries/([^/]+)/walks\n?")
ROWS_PATH = "/internal/rows"
CONVERTED_BYTES = SMALL_BYTES // 4  # the largest answer that is turned into JSON in one piece

_ONE_INT_SEED = re.compile(rb"seed=(-?[0-9]{1,18})")
_CUT_ROWS_HEADER = CUT_ROWS_HEADER.encode()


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


def wanted_sample(query_string: bytes, body: bytes | None, fields: Fields, kind: IdKind) -> Wanted:
    content_type = content_type_for(fields)
    if body is None and kind == "int" and (one := _ONE_INT_SEED.fullmatch(query_string)):
        return Wanted(Seeds(np.array([int(one[1])])), False, False, content_type)
    request, ids = read_request(SampleRequest, query_string, body, kind)
    return Wanted(Seeds.of(ids), request.disjoint, request.ids == "string", content_type)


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
