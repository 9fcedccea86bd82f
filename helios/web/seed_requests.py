"""Reads what a request for a sample or for walks asks for."""

import re
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import parse_qsl

import msgspec
import numpy as np

from helios import limits
from helios.errors import InvalidInput, TooLarge, shown, suggest
from helios.schema.model import IdKind
from helios.updates.columns import id_column
from helios.web.gate import Fields
from helios.web.requests import decode_json, flag

JSON, MSGPACK = b"application/json", b"application/msgpack"

_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,30}")


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    seeds: list[Any] | None = None
    ids: str | None = None


class SampleRequest(_Request):
    disjoint: bool = False


class WalksRequest(_Request):
    start: Any = None
    salt: Any = None


class _OnlySeeds(msgspec.Struct):
    seeds: list[msgspec.Raw]


R = TypeVar("R", bound=_Request)


def content_type_for(fields: Fields) -> bytes:
    return MSGPACK if b"msgpack" in fields.get(b"accept", b"") else JSON


def read_request(
    form: type[R], query_string: bytes, body: bytes | None, kind: IdKind
) -> tuple[R, np.ndarray]:
    """Gives the request, and its seeds as an ID column. Parameters in the URL add to the body, or override it."""
    request = form() if body is None else decode_json(body, form)
    _add_parameters(request, query_string)
    if request.seeds is None:
        raise InvalidInput('no seeds were given; use ?seed=42, or POST {"seeds": [42]}')
    if request.ids not in (None, "string"):
        raise InvalidInput(f"ids can only be 'string', not {shown(request.ids)}")
    seeds, request.seeds = checked_seeds(request.seeds, kind), None  # as objects they are many times as large
    return request, seeds


def checked_seeds(values: list[Any], kind: IdKind, name: str = "seeds") -> np.ndarray:
    if len(values) > limits.MAX_SEEDS:
        raise TooLarge(f"a request can have up to {limits.MAX_SEEDS:,} seeds; send them in parts")
    return id_column(values, kind, name)


def first_seed(query_string: bytes, body: bytes | None, kind: IdKind) -> np.ndarray:
    """A column of one ID, to route by. It is empty for a bad request, which is for its last stop to refuse."""
    with suppress(InvalidInput):
        if body is None:
            values = [value for name, value in parameters_in(query_string) if name == "seed"]
        else:
            values = [decode_json(bytes(raw), object) for raw in decode_json(body, _OnlySeeds).seeds[:1]]  # type: ignore[misc]
        return id_column(values[:1], kind, "seeds")
    return np.zeros(0, np.int64)


def parameters_in(query_string: bytes) -> list[tuple[str, str]]:
    try:
        return parse_qsl(query_string.decode(), keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise InvalidInput("the query string is not UTF-8") from None


def _add_parameters(request: _Request, query_string: bytes) -> None:
    starts: list[str] = []
    for name, value in parameters_in(query_string):
        if name == "seed":
            request.seeds = request.seeds or []
            request.seeds.append(value)
        elif name == "ids":
            request.ids = value
        elif name == "disjoint" and isinstance(request, SampleRequest):
            request.disjoint = flag(name, value)
        elif name == "salt" and isinstance(request, WalksRequest):
            request.salt = int(value) if _WHOLE_NUMBER.fullmatch(value) else value
        elif name == "start" and isinstance(request, WalksRequest):
            starts.append(value)
            request.start = starts if len(starts) > 1 else value
        else:
            known = ["seed", *request.__struct_fields__[1:]]
            raise InvalidInput(f"unknown parameter {shown(name)}; {suggest(name, known)}")
