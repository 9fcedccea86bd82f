"""Sends a body that may be large: at the client's pace, and with a turn for other requests after each piece."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from starlette.types import Receive, Scope, Send

from helios.errors import InvalidInput
from helios.web.budget import SMALL_BYTES
from helios.web.pieces import Piece, sliced
from helios.web.requests import while_connected

_VARY = (b"vary", b"accept")


class Pieces(NamedTuple):
    make: Callable[[], Iterator[Piece]]
    size: int | None = None


def as_it_is(body: Piece) -> bytes | Pieces:
    return bytes(body) if len(body) <= SMALL_BYTES else Pieces(partial(sliced, body), len(body))


async def send_body(
    content_type: bytes, body: bytes | Pieces, scope: Scope, receive: Receive, send: Send
) -> None:
    if isinstance(body, bytes):
        await send(_start(content_type, len(body)))
        return await send({"type": "http.response.body", "body": body})
    with suppress(InvalidInput):  # the client has gone
        async with while_connected(receive):
            needs_size = body.size is None and scope["http_version"] == "1.0"  # which has no chunks
            await send(_start(content_type, await _size_of(body) if needs_size else body.size))
            for piece in body.make():
                # A copy, since a view in the connection's buffer would keep the whole body alive.
                await send({"type": "http.response.body", "body": bytes(piece), "more_body": True})
                await asyncio.sleep(0)
            await send({"type": "http.response.body", "body": b""})


def _start(content_type: bytes, size: int | None) -> dict[str, Any]:
    length = [] if size is None else [(b"content-length", b"%d" % size)]
    headers = [(b"content-type", content_type), *length, _VARY]
    return {"type": "http.response.start", "status": 200, "headers": headers}


async def _size_of(pieces: Pieces) -> int:
    size = 0
    for piece in pieces.make():
        size += len(piece)
        await asyncio.sleep(0)
    return size
