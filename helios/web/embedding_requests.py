"""Reads what a lookup of a whole-graph model's outputs, or a watch of them, asks for."""

import math
import re
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from helios import limits
from helios.errors import InvalidInput, TooLarge, shown, suggest
from helios.schema.model import Schema
from helios.updates.columns import id_column
from helios.web.requests import decode_json
from helios.web.seed_requests import parameters_in
from helios.wire.catalog import Catalog, ModelVersion, wrong_kind

EMBEDDINGS_PATH = re.compile(r"/v1/models/([^/]+)/embeddings\n?")
CHANGES_PATH = re.compile(r"/v1/models/([^/]+)/changes\n?")

# Only numbers that print as they were sent, since the type may have string IDs.
_PLAIN_INTS = re.compile(rb"((?:&id=(?:-?[1-9][0-9]{0,18}+|0))++)(?:&vertex=(\w+))?")


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    ids: list[Any]
    vertex: str | None = None


class Lookup(msgspec.Struct, gc=False):
    ids: list[Any]
    vertex: str | None = None
    string_ids: bool = False


class Watched(msgspec.Struct):
    above: float | None = None
    string_ids: bool = False


def whole_graph_model(catalog: Catalog, name: str) -> ModelVersion:
    """The version that answers."""
    if (version := catalog.model(name)).queries:
        raise wrong_kind(name, wanted_whole_graph=True)
    return version


def read_lookup(query_string: bytes, body: bytes | None) -> Lookup:
    """Parameters in the URL add to the body, or override it."""
    if body is not None:
        sent = decode_json(body, _Body)
        lookup = Lookup(sent.ids, sent.vertex)
    elif plain := _PLAIN_INTS.fullmatch(b"&" + query_string):
        ids, query_string = list(map(int, plain[1].split(b"&id=")[1:])), b""
        lookup = Lookup(ids, plain[2].decode() if plain[2] else None)
    else:
        lookup = Lookup([])
    for name, value in parameters_in(query_string) if query_string else ():
        if name == "id":
            lookup.ids.append(value)
        elif name == "vertex":
            lookup.vertex = value
        else:
            lookup.string_ids = _wants_string_ids(name, value, ["id", "vertex"])
    if body is None and not lookup.ids:
        raise InvalidInput('no IDs were given; use ?id=42, or POST {"ids": [42]}')
    check_count(len(lookup.ids))
    return lookup


def check_count(ids: int) -> None:
    if ids > limits.MAX_SEEDS:
        raise TooLarge(f"a lookup can have up to {limits.MAX_SEEDS:,} IDs; send them in parts")


def first_id(schema: Schema, query_string: bytes, body: bytes | None) -> np.ndarray:
    """A column of one ID or none, to route by. Only graph workers know a model's types, so it may be a guess."""
    with suppress(InvalidInput):
        lookup = read_lookup(query_string, body)
        kinds = {kind.id for name, kind in schema.vertices.items() if lookup.vertex in (None, name)}
        for kind in sorted(kinds):  # "int" first, which takes only digits
            with suppress(InvalidInput):
                return id_column(lookup.ids[:1], kind, "ids")
    return np.zeros(0, np.int64)


def read_watch(query_string: bytes) -> Watched:
    watched = Watched()
    for name, value in parameters_in(query_string):
        if name == "above":
            watched.above = checked_threshold(value)
        else:
            watched.string_ids = _wants_string_ids(name, value, ["above"])
    return watched


def checked_threshold(above: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(above, bool | np.bool_) and math.isfinite(float(above)):
            return float(above)
    raise InvalidInput(f"above must be a finite number, not {shown(above)}")


def _wants_string_ids(name: str, value: str, others: list[str]) -> bool:
    if name != "ids":
        raise InvalidInput(f"unknown parameter {shown(name)}; {suggest(name, [*others, 'ids'])}")
    if value != "string":
        hint = "; give each ID as id=" if "id" in others else ""
        raise InvalidInput(f"ids in the URL can only be 'string', not {shown(value)}{hint}")
    return True
