"""uvicorn's HTTP/1.1, with the bounds that it lacks: on a request's head, on pipelining, on silence and on
unread replies. It declines every offer of an upgrade.

This is the only file that uses uvicorn's private parts, which is why pyproject.toml caps its version.
"""

import asyncio

import httptools
from starlette.types import Message, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from helios import limits
from helios.web.problems import problem
from helios.web.unread import UnreadReplies

ENDLESS = "endless"
"""An app sets this key of a scope if its reply never ends. A server that is stopping hangs up on it at once."""

_HALF_CLOSED_S = 0.5
_unread = UnreadReplies(limits.MAX_UNREAD_BYTES)


class BoundedProtocol(HttpToolsProtocol):
    """Headers are held whole before any token is checked. A request's first read does not count, so this is rough."""

    _held_bytes = 0
    _head_without_offer = b""
    _running: RequestResponseCycle | None = None
    """The request that the app has. `cycle` is the last one received."""
    _amid_request = _reading_is_held = _is_stopping = False
    _default_fields: tuple[object, bytes] = None, b""
    used_lately = False
    """Set by whoever answers a request outside uvicorn. To set the timer anew would cost more."""
    awaits_reply = False
    """Set while such a reply is on its way. `stop_if_told` must follow its end."""

    def is_open(self) -> bool:
        return not self.transport.is_closing()

    def is_idle(self) -> bool:
        """Whether the next bytes begin a request, whose reply would be the next to go out."""
        has_replied = self.cycle is None or self.cycle.response_complete
        return has_replied and not (self._amid_request or self.flow.write_paused)

    def hold_reading(self, is_held: bool) -> None:
        if is_held != self._reading_is_held:
            self._reading_is_held = is_held
            (self.flow.pause_reading if is_held else self.flow.resume_reading)()

    def default_fields(self) -> bytes:
        """The header lines that every reply has."""
        if (fields := self.server_state.default_headers) is not self._default_fields[0]:
            self._default_fields = fields, b"".join([b"%b: %b\r\n" % field for field in fields])
        return self._default_fields[1]

    def write_reply(self, head: bytes, body: bytes | memoryview) -> None:
        if not self.transport.is_closing():
            self.transport.writelines((head, body))
            if self.flow.write_paused:
                self.watch_unread()

    def before_closing(self) -> None:
        """For a subclass that holds replies back."""

    def shutdown(self) -> None:
        self._is_stopping = True
        if (running := self._running) and ENDLESS in running.scope and not running.response_complete:
            return self.transport.abort()
        self.stop_if_told()

    def stop_if_told(self) -> None:
        if self._is_stopping and not self.awaits_reply:
            self.before_closing()
            super().shutdown()

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client such as `nc` closes its half and then reads. One that has gone looks the same, so this is brief."""
        self.before_closing()
        is_owed = self.awaits_reply or not (self.cycle is None or self.cycle.response_complete)
        stays_open = is_owed and not self._amid_request and self.scheme == "http"
        if stays_open:
            self.loop.call_later(_HALF_CLOSED_S, self._send_and_close)
        return stays_open

    def _send_and_close(self) -> None:
        self.before_closing()
        self.transport.close()
        self.watch_unread()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app = self._run_app
        self._expect_more()

    def connection_lost(self, exc: Exception | None) -> None:
        if (running := self._running) and not running.response_complete:
            running.disconnected = True
            running.message_event.set()
        _unread.forget(self.transport)
        self.app = self.config.loaded_app  # a cycle of references would keep a request's body
        self._unset_keepalive_if_required()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        request = self.scope
        self._held_bytes += len(data)
        self._unset_keepalive_if_required()
        self._parse(data)
        if self.scope is not request:
            self._held_bytes = 0
        elif self._held_bytes > limits.MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"the URL and headers are larger than {limits.MAX_HEAD_BYTES >> 10} KiB")
        if len(self.pipeline) > limits.MAX_PIPELINED:
            self.transport.close()
            self.watch_unread()
        elif self._waits_for_client():
            self._expect_more()

    def on_message_begin(self) -> None:
        self._amid_request = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        method = self.parser.get_method()
        if self.parser.should_upgrade() and method != b"CONNECT":
            line = b"%b %b HTTP/%b\r\n" % (method, self.url, self.parser.get_http_version().encode())
            fields = [b"%b: %b\r\n" % field for field in self.headers if field[0] != b"upgrade"]
            self._head_without_offer = b"".join([line, *fields, b"\r\n"])
            return
        super().on_headers_complete()
        if not self.pipeline:
            self._running = self.cycle

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._amid_request = False
        if not self._head_without_offer:
            super().on_message_complete()

    def on_response_complete(self) -> None:
        if self.transport.is_closing():
            self.watch_unread()
        elif self.pipeline:
            self._running = self.pipeline[-1][0]
        super().on_response_complete()

    def send_400_response(self, msg: str) -> None:
        super().send_400_response(msg)
        self.watch_unread()

    def timeout_keep_alive_handler(self) -> None:
        if self.used_lately:
            self.used_lately, self.timeout_keep_alive_task = False, None
            return self._expect_more()
        super().timeout_keep_alive_handler()
        self.watch_unread()

    def pause_writing(self) -> None:
        super().pause_writing()
        self.watch_unread()

    def resume_writing(self) -> None:
        super().resume_writing()
        if not self.transport.is_closing():
            _unread.forget(self.transport)

    def watch_unread(self) -> None:
        if self.transport.get_write_buffer_size():
            _unread.watch(self.transport, self.timeout_keep_alive)

    def _waits_for_client(self) -> bool:
        if self.pipeline:
            return False
        return self.cycle is None or self.cycle.response_complete or self.cycle.more_body

    def _parse(self, data: bytes) -> None:
        """The parser takes what follows an offer for the new protocol, so a new one gets the request without it."""
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserError:
                self.logger.warning("Invalid HTTP request received.")
                return self.send_400_response("Invalid HTTP request received.")
            except httptools.HttpParserUpgrade as upgrade:
                head_end = upgrade.args[0]
                data = self._head_without_offer + data[head_end:]
                self._head_without_offer = b""
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn does

    async def _run_app(self, scope: Scope, receive: Receive, send: Send) -> None:
        running = self._running
        assert running
        has_ended = False

        async def receive_to_the_end() -> Message:
            """uvicorn drops what is left of a whole request when its client hangs up."""
            nonlocal has_ended
            message = await receive()
            is_whole = not (running.more_body or running.response_complete)
            if message["type"] == "http.disconnect" and is_whole and not has_ended:
                message = {"type": "http.request", "body": bytes(running.body), "more_body": False}
            has_ended = has_ended or not message.get("more_body")
            return message

        try:
            if self.flow.write_paused:  # no reply is built while the last one is unread
                await self.flow.drain()
            await self.config.loaded_app(scope, receive_to_the_end, send)
        except asyncio.CancelledError:  # the server is stopping, and has waited long enough
            if running.response_started or self.flow.write_paused:
                running.disconnected = True
                self.transport.abort()
            else:
                await problem(503, "this process is stopping; send the request again")(scope, receive, send)

    def _expect_more(self) -> None:
        """uvicorn only times the silence after a reply."""
        if self.timeout_keep_alive_task is None:
            self.timeout_keep_alive_task = self.loop.call_later(
                self.timeout_keep_alive, self.timeout_keep_alive_handler
            )
