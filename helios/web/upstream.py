"""An HTTP/1.1 client for requests that are passed on as they are. A general one would cost more than the answer."""

import asyncio
import os
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import urlsplit

import httptools

from helios.web.access import client_context

_CONNECT_S = 1.0
_IDLE_S = 60.0  # less than the server's patience, so that no request meets a connection that is being closed
_MOST_IDLE = 256

Connect = Callable[[Callable[[], asyncio.Protocol]], Awaitable[object]]


class Upstream:
    """The connections to one server."""

    def __init__(self, connect: Connect) -> None:
        self._connect = connect
        self._idle: deque[tuple[Call, float]] = deque()

    @staticmethod
    def at_url(url: str) -> "Upstream":
        parts = urlsplit(url)
        tls = (client_context() or True) if parts.scheme == "https" else None
        host, port = parts.hostname or "", parts.port or (443 if tls else 80)

        def connect(protocol: Callable[[], asyncio.Protocol]) -> Awaitable[object]:
            opening = asyncio.get_running_loop().create_connection(protocol, host, port, ssl=tls)
            return asyncio.wait_for(opening, _CONNECT_S)

        return Upstream(connect)

    @staticmethod
    def at_unix_socket(address: bytes) -> "Upstream":
        async def connect(protocol: Callable[[], asyncio.Protocol]) -> None:
            connection = socket.socket(socket.AF_UNIX)  # libuv takes no address that is in no folder
            connection.setblocking(False)
            if error := connection.connect_ex(address):  # which never waits
                connection.close()
                raise OSError(error, os.strerror(error))
            await asyncio.get_running_loop().create_unix_connection(protocol, sock=connection)

        return Upstream(connect)

    def call(self, request: bytes, on_change: Callable[[], object], most_bytes: int) -> "Call":
        """Sends a request or its first part. `on_change` is called whenever there may be news of the call.

        Reading pauses while more than `most_bytes` of the body have not been taken.
        """
        call = self._idle_call() or Call(self._connect)
        call.begin(request, on_change, most_bytes)
        return call

    def end(self, call: "Call", was_sent_whole: bool = True) -> None:
        """A call that is cut short is hung up, which tells the server to stop. A whole request still reaches it."""
        call.on_change = _ignore
        if not was_sent_whole:
            return call.hang_up()
        if not call.is_reusable:
            return call.close()
        self._idle.append((call, time.monotonic()))
        if len(self._idle) > _MOST_IDLE:
            self._idle.popleft()[0].hang_up()

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[0].hang_up()

    def _idle_call(self) -> "Call | None":
        while self._idle:
            call, since_s = self._idle.pop()
            if call.is_reusable and time.monotonic() - since_s < _IDLE_S:
                return call
            call.hang_up()
        return None


def _ignore() -> None:
    pass


class Call(asyncio.Protocol):
    """A connection, and what has come of the reply to its latest request."""

    def __init__(self, connect: Connect) -> None:
        self._transport: asyncio.Transport | None = None
        self._parser = httptools.HttpResponseParser(self)
        self._unsent: list[bytes] = []
        self._keeps_alive = self._is_paused = False
        self.is_closed, self.is_writable = False, False
        self._opening = asyncio.create_task(self._open(connect))

    def begin(self, request: bytes, on_change: Callable[[], object], most_bytes: int) -> None:
        self.on_change, self._most_bytes, self._is_head = on_change, most_bytes, request.startswith(b"HEAD ")
        self.status = self._held_bytes = 0
        self.may_continue = self.is_complete = False
        self.fields: list[tuple[bytes, bytes]] = []
        self._parts: list[bytes] = []
        self.write(request)

    @property
    def is_reusable(self) -> bool:
        return self.is_complete and self._keeps_alive and not self.is_closed

    @property
    def has_body(self) -> bool:
        return bool(self._parts)

    @property
    def is_full(self) -> bool:
        return self._held_bytes > self._most_bytes

    def write(self, data: bytes) -> None:
        if self._transport is None:
            self._unsent.append(data)
        elif not self._transport.is_closing():
            self._transport.write(data)

    def take_body(self) -> bytes:
        """What has come since the last time."""
        body, self._parts, self._held_bytes = b"".join(self._parts), [], 0
        if self._is_paused and self._transport and not self._transport.is_closing():
            self._is_paused = False
            self._transport.resume_reading()
        return body

    def close(self) -> None:
        """Once all that was written has gone out."""
        self.is_closed, self._parts = True, []
        if self._transport:
            self._transport.close()

    def hang_up(self) -> None:
        self.is_closed, self._parts, self._unsent = True, [], []
        if self._transport:
            self._transport.abort()
        else:
            self._opening.cancel()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport, self.is_writable = transport, True
        transport.writelines(self._unsent)
        self._unsent = []
        if self.is_closed:
            transport.close()
        self.on_change()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_closed = True
        self.on_change()

    def pause_writing(self) -> None:
        self.is_writable = False

    def resume_writing(self) -> None:
        self.is_writable = True
        self.on_change()

    def data_received(self, data: bytes) -> None:
        assert self._transport
        if self.is_complete:  # nothing was asked
            return self.hang_up()
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.is_complete = False
            self.hang_up()
        if self.is_full and not (self._is_paused or self.is_closed):
            self._is_paused = True
            self._transport.pause_reading()
        self.on_change()

    def on_header(self, name: bytes, value: bytes) -> None:
        self.fields.append((name.lower(), value))

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) < 200:
            self.may_continue, self.fields = True, []
        else:
            self.status = status
            # The parser waits for the body that a reply to HEAD only describes, so it is of no further use.
            self.is_complete = self._is_head
            self._keeps_alive = self._parser.should_keep_alive() and not self._is_head

    def on_body(self, body: bytes) -> None:
        self._parts.append(body)
        self._held_bytes += len(body)

    def on_message_complete(self) -> None:
        self.is_complete = self.status != 0

    async def _open(self, connect: Connect) -> None:
        with suppress(OSError):
            await connect(lambda: self)
            return
        self.connection_lost(None)
