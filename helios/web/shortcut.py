"""Answers a request while uvicorn is still parsing, since an ASGI task would cost more than the answer does."""

import asyncio
from collections.abc import Callable

from helios.web.gate import Fields, Gate
from helios.web.protocol import BoundedProtocol

Shortcut = Callable[[str, bytes, Fields], tuple[bytes, bytes] | None]
"""From a GET's path, query string and headers to a content type and a body, or None if it needs the app."""

_HEAD = b"HTTP/1.1 200 OK\r\n%bcontent-type: %b\r\ncontent-length: %d\r\nvary: accept\r\n\r\n"
_BURST, _BURST_BODY_BYTES = 32, 1 << 20
_LONGEST_URL = 8192
_UNUSUAL = frozenset([b"content-length", b"transfer-encoding", b"upgrade", b"expect"])


def protocol_with(shortcut: Shortcut, gate: Gate) -> type[BoundedProtocol]:
    """Whatever is not a plain success goes the usual way, so every refusal has one source."""

    unsent: list[tuple[asyncio.Transport, bytes, bytes]] = []

    def send_all() -> None:
        """A few at a time, because a client that must be woken for each reply slows the server too."""
        for transport, head, body in unsent:
            if not transport.is_closing():
                transport.writelines((head, body))
        unsent.clear()

    class Protocol(BoundedProtocol):
        _answered = False

        def on_headers_complete(self) -> None:
            reply = self._reply()
            self._answered = reply is not None
            if reply is None:
                send_all()
                self._unset_keepalive_if_required()  # a reply to this same packet may have set it
                return super().on_headers_complete()
            content_type, body = reply
            defaults = b"".join([b"%b: %b\r\n" % header for header in self.server_state.default_headers])
            unsent.append((self.transport, _HEAD % (defaults, content_type, len(body)), body))
            if len(unsent) == _BURST or len(body) > _BURST_BODY_BYTES:
                send_all()
            elif len(unsent) == 1:
                self.loop.call_soon(send_all)

        def send_400_response(self, msg: str) -> None:
            send_all()
            super().send_400_response(msg)

        def eof_received(self) -> None:
            send_all()

        def shutdown(self) -> None:
            send_all()
            super().shutdown()

        def on_message_complete(self) -> None:
            if self._answered:
                self.on_response_complete()
            else:
                super().on_message_complete()

        def _reply(self) -> tuple[bytes, bytes] | None:
            parser, fields = self.parser, dict(self.headers)
            if (
                parser.get_method() != b"GET"
                or parser.get_http_version() != "1.1"
                or not parser.should_keep_alive()
                or not _UNUSUAL.isdisjoint(fields)
                or (self.cycle is not None and not self.cycle.response_complete)  # replies keep their order
                or self.flow.write_paused
                or self.transport.is_closing()
                or b"#" in self.url
                or len(self.url) > _LONGEST_URL
            ):
                return None
            raw_path, _, query_string = self.url.partition(b"?")
            path = raw_path.decode("latin-1")
            try:
                gate.check("GET", path, fields)
                return shortcut(path, query_string, fields)
            except Exception:  # the app meets it again, and reports it
                return None

    return Protocol
