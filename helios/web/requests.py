"""Reads requests within their limits."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import msgspec
import orjson
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive

from helios import limits
from helios.errors import InvalidInput, TooLarge, shown

DEFAULT_TIMEOUT_S, _LONGEST_TIMEOUT_S = 300.0, 86_400.0

T = TypeVar("T")


async def read_body(
    request: Request, limit: int = limits.MAX_SMALL_BODY_BYTES, on_bytes: Callable[[int], None] | None = None
) -> bytes:
    too_large = TooLarge(f"the body is larger than {limit >> 20} MiB; send it in parts")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    parts, size = [], 0
    async for part in body_parts(request):
        size += len(part)
        if size > limit:
            raise too_large
        if on_bytes:
            on_bytes(len(part))
        parts.append(part)
    return b"".join(parts)


async def body_parts(request: Request) -> AsyncIterator[bytes]:
    if (encoding := request.headers.get("content-encoding", "identity")) != "identity":
        raise InvalidInput(
            f"the body cannot have the Content-Encoding {shown(encoding)}; send it uncompressed"
        )
    try:
        async for part in request.stream():
            yield part
    except ClientDisconnect:
        raise InvalidInput("the connection closed before the body's end") from None


@asynccontextmanager
async def while_connected(receive: Receive, grace_s: float = 0.0) -> AsyncIterator[None]:
    """Cancels the block `grace_s` after the client has hung up. It discards what is left of the request's body."""

    async def watch() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        deadline.reschedule(asyncio.get_running_loop().time() + grace_s)

    try:
        async with asyncio.timeout(None) as deadline:
            watcher = asyncio.create_task(watch())
            try:
                yield
            finally:
                watcher.cancel()
    except TimeoutError:
        if not deadline.expired():
            raise
        raise InvalidInput("the connection closed before the reply") from None


def decode_json(body: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf"), type=kind)
    except RecursionError:
        raise InvalidInput("the body nests too deeply") from None
    except (msgspec.DecodeError, ValueError) as error:
        raise InvalidInput(f"the body is not what this route takes: {str(error)[:200]}") from None


def json_response(content: Any) -> Response:
    return Response(orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY), media_type="application/json")


def flag(name: str, value: str) -> bool:
    if value.lower() not in ("true", "false", "1", "0"):
        raise InvalidInput(f"{name} must be true or false, not {shown(value)}")
    return value.lower() in ("true", "1")


def timeout_of(request: Request) -> float:
    text = request.query_params.get("timeout_s", str(DEFAULT_TIMEOUT_S))
    try:
        if 0 < float(text) <= _LONGEST_TIMEOUT_S:
            return float(text)
    except ValueError:
        pass
    raise InvalidInput(
        f"timeout_s must be a number above 0 and up to {_LONGEST_TIMEOUT_S:g}, not {shown(text)}"
    )
