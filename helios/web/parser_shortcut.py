"""Answers plain GETs before uvicorn sees them, since an ASGI task would cost more than the answer does.

Whatever is not a plain success goes the usual way, so every refusal has one source.
"""

import asyncio
import re
from collections.abc import Callable
from functools import partial
from hmac import compare_digest
from typing import NamedTuple

import httptools

from helios import limits
from helios.web.gate import Fields, Gate
from helios.web.protocol import BoundedProtocol

Reply = tuple[bytes, bytes | memoryview]
"""A content type and a body."""

Later = Callable[[Callable[[Reply | None], None]], None]
"""Gets a reply from elsewhere, and calls back once, in a later turn of the loop."""

Shortcut = Callable[[str, bytes, Fields], Reply | Later | None]
"""It is given a GET's path, query string and headers. None leaves the request to the app."""

_HEAD = b"HTTP/1.1 200 OK\r\n%bcontent-type: %b\r\ncontent-length: %d\r\nvary: accept\r\n\r\n"
_BURST, _BURST_BODY_BYTES = 32, 1 << 20
_LONGEST_URL = 8192
_UNUSUAL = frozenset([b"content-length", b"transfer-encoding", b"upgrade", b"expect"])
_QUERY_STRING = re.compile(rb"[\w%&=.~+-]{1,4096}")


class _Plain(NamedTuple):
    """A GET that is only a head, and its bytes around the query string."""

    path: str
    query_string: bytes
    fields: Fields
    before: bytes
    after: bytes


class _Head:
    def __init__(self) -> None:
        self.url, self.messages, self.keeps_alive = b"", 0, False
        self.fields: Fields = {}
        self.parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)

    def on_url(self, url: bytes) -> None:
        self.url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self.fields[name.lower()] = value.rstrip(b" \t")

    def on_message_complete(self) -> None:
        assert self.parser
        self.messages += 1
        self.keeps_alive = self.parser.should_keep_alive()


def _plain(data: bytes) -> _Plain | None:
    head = _Head()
    assert head.parser
    try:
        head.parser.feed_data(data)
    except (httptools.HttpParserError, httptools.HttpParserUpgrade):
        return None
    finally:
        head.parser = None  # the two refer to each other
    is_usual = head.messages == 1 and head.keeps_alive and _UNUSUAL.isdisjoint(head.fields)
    if not is_usual or not data.startswith(b"GET %b HTTP/1.1\r\n" % head.url):
        return None
    path, _, query_string = head.url.partition(b"?")
    if b"#" in head.url or len(head.url) > _LONGEST_URL or not head.url.isascii():
        return None
    return _Plain(path.decode(), query_string, head.fields, b"GET %b?" % path, data[4 + len(head.url) :])


def protocol_with(shortcut: Shortcut, gate: Gate) -> type[BoundedProtocol]:
    unsent: list[tuple[BoundedProtocol, bytes, bytes | memoryview]] = []

    def send_all() -> None:
        """A few at a time, because a client that must be woken for each reply slows the server too."""
        for protocol, content_type, body in unsent:
            protocol.write_reply(_HEAD % (protocol.default_fields(), content_type, len(body)), body)
        unsent.clear()

    class Protocol(BoundedProtocol):
        _last: _Plain | None = None
        """The last request that passed the parser and the gate."""
        _behind = b""
        """While a reply is awaited from elsewhere, what has come after its request."""

        def data_received(self, data: bytes) -> None:
            """A request that differs from the last one only in its query string needs no parsing."""
            if self.awaits_reply:
                self._behind += data
                return self.hold_reading(True)
            if (last := self._last) and data.startswith(last.before) and self.is_idle():
                found = _QUERY_STRING.match(data, len(last.before))
                if found and compare_digest(data[found.end() :], last.after):
                    self._answer(last, found[0], data, 0, len(data))
                    return
            self._take(data)

        def before_closing(self) -> None:
            send_all()

        def _take(self, data: bytes) -> None:
            start = 0
            while start < len(data):
                end = data.find(b"\r\n\r\n", start, start + limits.MAX_HEAD_BYTES) + 4
                may_try = end > 3 and data.startswith(b"GET ", start) and self.is_idle()
                request = _plain(data[start:end]) if may_try else None
                if request is None or gate.refusal("GET", request.path, request.fields):
                    return self._leave_to_app(data[start:])
                self._last = request
                if not self._answer(request, request.query_string, data, start, end):
                    return
                start = end

        def _answer(self, request: _Plain, query_string: bytes, data: bytes, start: int, end: int) -> bool:
            """The request is `data[start:end]`. False if this has seen to the rest of the data too."""
            try:
                reply = shortcut(request.path, query_string, request.fields)
            except Exception:  # the app meets it again, and reports it
                reply = None
            if isinstance(reply, tuple):
                self._reply(reply)
                return True
            if reply is None:
                self._leave_to_app(data[start:])
            else:
                self._behind, self.awaits_reply, self.used_lately = data[end:], True, True
                reply(partial(self._resume, data[start:end]))
            return False

        def _resume(self, request: bytes, reply: Reply | None) -> None:
            behind, self._behind, self.awaits_reply = self._behind, b"", False
            if not self.is_open():
                return
            self.hold_reading(False)
            if reply is None:
                self._leave_to_app(request + behind)
            else:
                self._reply(reply)
                self._take(behind)
            self.stop_if_told()

        def _reply(self, reply: Reply) -> None:
            self.used_lately = True
            unsent.append((self, *reply))
            if len(unsent) == _BURST or len(reply[1]) > _BURST_BODY_BYTES:
                send_all()
            elif len(unsent) == 1:
                asyncio.get_running_loop().call_soon(send_all)

        def _leave_to_app(self, data: bytes) -> None:
            send_all()  # replies keep their order
            if self.is_open():
                super().data_received(data)

    return Protocol
