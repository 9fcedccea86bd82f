"""Answers plain GETs without an ASGI task, which would cost more than the answer does.

Whatever is not a plain success goes the usual way, so every refusal has one source.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from hmac import compare_digest
from typing import NamedTuple

from helios.web.gate import Fields, Gate
from helios.web.protocol import BoundedProtocol


@dataclass(frozen=True, slots=True)
class Declined:
    """The request needs the app."""

    parsed: object = None
    """What the shortcut read of it. The app finds this in `scope["parsed"]`, and need not read it again."""


Shortcut = Callable[[str, bytes, Fields], tuple[bytes, bytes] | Declined]
"""From a GET's path, query string and headers to a content type and a body."""

_HEAD = b"HTTP/1.1 200 OK\r\n%bcontent-type: %b\r\ncontent-length: %d\r\nvary: accept\r\n\r\n"
_BURST, _BURST_BODY_BYTES = 32, 1 << 20
_LONGEST_URL = 8192
_UNUSUAL = frozenset([b"content-length", b"transfer-encoding", b"upgrade", b"expect"])
_QUERY_STRING = re.compile(rb"[\w%&=.~+-]{1,4096}")


class _Admitted(NamedTuple):
    """A request that passed the parser and the gate, and its bytes around the query string."""

    path: str
    fields: Fields
    before: bytes
    after: bytes


def protocol_with(shortcut: Shortcut, gate: Gate) -> type[BoundedProtocol]:
    unsent: list[tuple[BoundedProtocol, bytes, bytes]] = []

    def send_all() -> None:
        """A few at a time, because a client that must be woken for each reply slows the server too."""
        for protocol, head, body in unsent:
            if not protocol.transport.is_closing():
                protocol.transport.writelines((head, body))
                if protocol.flow.write_paused:
                    protocol.watch_unread()
        unsent.clear()

    class Protocol(BoundedProtocol):
        _answered = _amid_request = _used_lately = False
        _whole_read: bytes | None = None
        _last: _Admitted | None = None
        _declined: Declined | None = None
        """Set from the shortcut's one try at a request until the app has that request."""

        def data_received(self, data: bytes) -> None:
            """A request that differs from the last one only in its query string needs no parsing."""
            if (last := self._last) and data.startswith(last.before):
                found = _QUERY_STRING.match(data, len(last.before))
                is_alike = found and compare_digest(data[found.end() :], last.after)
                if found and is_alike and self._answer(last.path, found[0], last.fields):
                    self._used_lately = True
                    return
            is_whole = not self._amid_request and data.find(b"\r\n\r\n") == len(data) - 4
            self._last = None
            self._whole_read = data if is_whole else None
            super().data_received(data)

        def on_message_begin(self) -> None:
            self._amid_request, self._last = True, None
            super().on_message_begin()

        def on_headers_complete(self) -> None:
            raw_path, _, query_string = self.url.partition(b"?")
            path, fields = raw_path.decode("latin-1"), dict(self.headers)
            may_try = self._declined is None and self._is_plain(path, fields)
            self._answered = may_try and self._answer(path, query_string, fields)
            if not self._answered:
                if self._declined:
                    self.scope["parsed"] = self._declined.parsed  # type: ignore[typeddict-unknown-key]
                self._declined = self._whole_read = None
                send_all()
                self._unset_keepalive_if_required()  # a reply to this same packet may have set it
                return super().on_headers_complete()
            read, self._whole_read = self._whole_read, None
            before = b"GET %b?" % raw_path
            if read and read.startswith(before + query_string + b" "):
                self._last = _Admitted(path, fields, before, read[len(before) + len(query_string) :])

        def on_message_complete(self) -> None:
            self._amid_request = False
            if self._answered:
                self.on_response_complete()
            else:
                super().on_message_complete()

        def timeout_keep_alive_handler(self) -> None:
            """Setting the timer anew for each request would cost more than looking here."""
            if self._used_lately:
                self._used_lately = False
                self.on_response_complete()
            else:
                super().timeout_keep_alive_handler()

        def send_400_response(self, msg: str) -> None:
            send_all()
            super().send_400_response(msg)

        def eof_received(self) -> None:
            send_all()

        def shutdown(self) -> None:
            send_all()
            super().shutdown()

        def _is_plain(self, path: str, fields: Fields) -> bool:
            parser = self.parser
            return (
                parser.get_method() == b"GET"
                and parser.get_http_version() == "1.1"
                and parser.should_keep_alive()
                and _UNUSUAL.isdisjoint(fields)
                and (self.cycle is None or self.cycle.response_complete)  # replies keep their order
                and b"#" not in self.url
                and len(self.url) <= _LONGEST_URL
                and gate.refusal("GET", path, fields) is None
            )

        def _answer(self, path: str, query_string: bytes, fields: Fields) -> bool:
            try:
                reply = Declined() if self.flow.write_paused else shortcut(path, query_string, fields)
            except Exception:  # the app meets it again, and reports it
                reply = Declined()
            if isinstance(reply, Declined):
                self._declined = reply
                return False
            content_type, body = reply
            defaults = b"".join([b"%b: %b\r\n" % header for header in self.server_state.default_headers])
            unsent.append((self, _HEAD % (defaults, content_type, len(body)), body))
            if len(unsent) == _BURST or len(body) > _BURST_BODY_BYTES:
                send_all()
            elif len(unsent) == 1:
                self.loop.call_soon(send_all)
            return True

    return Protocol
