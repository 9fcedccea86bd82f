"""Passes an ASGI request on to another server and its reply back, each at the pace of whoever takes it."""

import asyncio
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.types import Receive, Scope, Send

from helios.web.budget import SMALL_BYTES
from helios.web.upstream import Upstream

_HELD_BYTES = 64 << 10
_STALLED_S = 60.0
_OWN_FIELDS = frozenset([b"connection", b"keep-alive", b"transfer-encoding", b"upgrade", b"date"])


def head_for(scope: Scope, fields: Iterable[tuple[bytes, bytes]], prefix: bytes = b"") -> bytes:
    """The request's line with these headers. HTTP/1.0 stays so, since its client cannot take a reply in chunks."""
    target = prefix + scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
    version = b"1.0" if scope["http_version"] == "1.0" else b"1.1"
    line = b"%b %b HTTP/%b\r\n" % (scope["method"].encode(), target, version)
    return b"".join([line, *(b"%b: %b\r\n" % field for field in fields), b"\r\n"])


def own_head(scope: Scope) -> bytes:
    """With the request's own headers, except those about its connection."""
    fields = [field for field in scope["headers"] if field[0] not in _OWN_FIELDS]
    return head_for(scope, fields + [(b"transfer-encoding", b"chunked")] * _is_chunked(scope))


def _is_chunked(scope: Scope) -> bool:
    return b"transfer-encoding" in scope["fields"]


class Destination(NamedTuple):
    """Another worker, and the headers that every request to it carries."""

    upstream: Upstream
    prefix: bytes
    fields: list[tuple[bytes, bytes]]
    lines: bytes
    """The same headers, as they are sent."""

    @staticmethod
    def at(url: str, headers: Mapping[str, str]) -> "Destination":
        parts = urlsplit(url)
        fields = [
            (name.lower().encode(), value.encode())
            for name, value in {"host": parts.netloc, **headers}.items()
        ]
        lines = b"".join(b"%b: %b\r\n" % field for field in fields)
        return Destination(Upstream.at_url(url), parts.path.encode(), fields, lines)


def call_briefly(
    upstream: Upstream, request: bytes, patience_s: float, done: Callable[[int, bytes | None], None]
) -> None:
    """For a small reply, with no task. `done` is given the status, and the body only if it is a whole, small 200."""

    def finish(body: bytes | None) -> None:
        timer.cancel()
        status = call.status
        upstream.end(call)
        done(status, body)

    def look() -> None:
        if call.is_complete and call.status == 200:
            finish(call.take_body())
        elif call.is_closed or call.is_full or call.status not in (0, 200):
            finish(None)

    call = upstream.call(request, look, SMALL_BYTES)
    timer = asyncio.get_running_loop().call_later(patience_s, finish, None)


class Exchange:
    """One request and its reply. A server that is silent for too long is hung up on, unless it `is_at_work`."""

    def __init__(
        self, upstream: Upstream, request: bytes, is_at_work: Callable[[], bool] = lambda: False
    ) -> None:
        self._upstream, self._is_at_work = upstream, is_at_work
        self._news, self._client_is_gone = asyncio.Event(), False
        self._call = upstream.call(request, self._wake, _HELD_BYTES)

    async def fetch(self, patience_s: float) -> tuple[int, bytes]:
        """The status and the body. The status is 0 unless all of it came."""
        try:
            body = await self._whole_body(patience_s)
            return (self._call.status, body) if self._call.is_complete else (0, b"")
        finally:
            self._upstream.end(self._call)

    def _wake(self) -> None:
        self._news.set()

    async def _whole_body(self, patience_s: float | None) -> bytes:
        call, parts = self._call, []
        while True:
            await self._until(lambda: call.has_body or call.is_complete, patience_s)
            parts.append(call.take_body())
            if call.is_complete or call.is_closed or self._client_is_gone:
                return b"".join(parts)

    async def _until(self, is_so: Callable[[], bool], patience_s: float | None) -> None:
        """Or until either side hangs up, or the server has been silent for too long."""
        while not (is_so() or self._call.is_closed or self._client_is_gone):
            self._news.clear()
            try:
                async with asyncio.timeout(patience_s):
                    await self._news.wait()
            except TimeoutError:
                if not (self._news.is_set() or self._is_at_work()):
                    self._call.hang_up()


class Passing(Exchange):
    """`request` is a head, followed by the body if that has been read already."""

    def __init__(
        self,
        upstream: Upstream,
        request: bytes,
        is_whole: bool,
        scope: Scope,
        receive: Receive,
        send: Send,
        is_at_work: Callable[[], bool] = lambda: False,
    ) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self._news_for_sender, self._is_sent = asyncio.Event(), is_whole
        self.refusal = b""
        """The body of a reply that was not passed back."""
        super().__init__(upstream, request, is_at_work)

    async def run(self, statuses: Container[int] = range(200, 600), patience_s: float | None = None) -> bool:
        """False if the client still needs a reply: none began in time, or not with one of these statuses."""
        call, sender = self._call, asyncio.create_task(self._send_request())
        try:
            await self._until(lambda: call.status != 0, patience_s)
            if call.status in statuses and not self._client_is_gone:
                await self._send_reply(None if patience_s is None else _STALLED_S)
                return True
            await self._until(lambda: call.is_complete or call.is_full, patience_s)
            self.refusal = call.take_body()
            return self._client_is_gone
        finally:
            sender.cancel()
            self._upstream.end(call, self._is_sent)

    @property
    def status(self) -> int:
        return self._call.status

    def _wake(self) -> None:
        self._news.set()
        self._news_for_sender.set()

    async def _send_request(self) -> None:
        """It then waits for the client to hang up."""
        call, is_chunked = self._call, _is_chunked(self._scope)
        # To read the body is to tell the client to send it, and that is for the server to decide.
        needs_leave = self._scope["fields"].get(b"expect", b"").lower() == b"100-continue"
        while True:
            while not self._is_sent and not (call.is_writable and (call.may_continue or not needs_leave)):
                self._news_for_sender.clear()
                await self._news_for_sender.wait()
            message = await self._receive()
            if message["type"] == "http.disconnect":
                self._client_is_gone = True
                return self._wake()
            if not self._is_sent:
                body, self._is_sent = message["body"], not message["more_body"]
                if body:
                    call.write(b"%x\r\n%b\r\n" % (len(body), body) if is_chunked else body)
                if is_chunked and self._is_sent:
                    call.write(b"0\r\n\r\n")

    async def _send_reply(self, patience_s: float | None) -> None:
        """A reply that is cut short is left unfinished, which closes the client's connection."""
        call = self._call
        fields = [field for field in call.fields if field[0] not in _OWN_FIELDS]
        fields += [(b"connection", b"close")] * (call.status == 413)  # the rest of the body is never read
        await self._send({"type": "http.response.start", "status": call.status, "headers": fields})
        while not self._client_is_gone:
            is_last, body = call.is_complete, call.take_body()
            if body or is_last:
                await self._send({"type": "http.response.body", "body": body, "more_body": not is_last})
            if is_last or (call.is_closed and not body):
                return
            await self._until(lambda: call.has_body or call.is_complete, patience_s)


def staying_open(send: Send) -> Send:
    """For the server: if it hung up on a body that is still coming, its refusal could be lost."""

    async def send_without_close(message: dict) -> None:
        if message["type"] == "http.response.start":
            message["headers"] = [field for field in message["headers"] if field[0] != b"connection"]
        await send(message)

    return send_without_close  # type: ignore[return-value]
