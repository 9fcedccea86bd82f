"""A blocking HTTP/1.1 connection for lookups and watches.

A general client costs more than the service's work on a lookup, and another thread cannot end its reads.
"""

import os
import socket
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

import httptools

from helios.client.calls import Reply, Request
from helios.web.access import client_context

_CONNECT_S = 2.0
_READ_BYTES = 64 << 10
_MOST_IDLE = 64


class _Incoming:
    """What the parser has made of the latest reply."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.has_head = self.has_length = self.is_complete = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.has_length = self.has_length or name.lower() in (b"content-length", b"transfer-encoding")

    def on_headers_complete(self) -> None:
        self.has_head = True

    def on_body(self, body: bytes) -> None:
        self.parts.append(body)

    def on_message_complete(self) -> None:
        self.is_complete = True


class Line:
    """Whatever goes wrong with it is an `OSError`."""

    def __init__(self, request: Request) -> None:
        url, self._pid = urlsplit(request.url), os.getpid()
        self._prefix, self._host = url.path, url.netloc
        tls = (client_context() or ssl.create_default_context()) if url.scheme == "https" else None
        address = url.hostname, url.port or (443 if tls else 80)
        self._socket = socket.create_connection(address, min(_CONNECT_S, request.timeout_s))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self._socket = tls.wrap_socket(self._socket, server_hostname=url.hostname)

    def ask(self, request: Request) -> int:
        """Gives the reply's status."""
        fields = "".join([f"{name}: {value}\r\n" for name, value in request.headers.items()])
        fields += f"Content-Length: {len(request.body)}\r\n" if request.body else ""
        head = (
            f"{request.method} {self._prefix}{request.target} HTTP/1.1\r\nHost: {self._host}\r\n{fields}\r\n"
        )
        self._reply = _Incoming()
        self._parser = httptools.HttpResponseParser(self._reply)
        self.wait_up_to(request.timeout_s)
        self._socket.sendall(head.encode() + (request.body or b""))
        while not self._reply.has_head:
            self._receive()
        return self._parser.get_status_code()

    def wait_up_to(self, seconds: float) -> None:
        self._socket.settimeout(seconds)

    def read(self) -> bytes:
        """The next part of the body, which is empty at its end."""
        reply = self._reply
        while not (reply.parts or reply.is_complete):
            self._receive()
        parts, reply.parts = reply.parts, []
        return b"".join(parts)

    def read_all(self) -> bytes:
        return b"".join(iter(self.read, b""))

    def interrupt(self) -> None:
        """Ends a read in another thread. A forked child shares the socket with its parent, and leaves it alone."""
        if os.getpid() == self._pid:
            with suppress(OSError):  # TLS's own method would take the session from under the reader
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def close(self) -> None:
        if hasattr(self, "_socket"):
            self._socket.close()

    __del__ = close

    def _receive(self) -> None:
        reply = self._reply
        if data := self._socket.recv(_READ_BYTES):
            try:
                self._parser.feed_data(data)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade):
                raise ConnectionError("the reply is not HTTP") from None
        elif reply.has_head and not reply.has_length:  # as a proxy may send it
            reply.is_complete = True
        else:
            raise ConnectionError("the connection closed before the reply's end")


def failure(error: OSError) -> Reply:
    return Reply(0, str(error.strerror or error).encode())


class Lines:
    """Keeps connections between requests. Threads may share it."""

    def __init__(self) -> None:
        self._idle: dict[tuple[int, str], list[Line]] = {}

    def exchange(self, request: Request) -> Reply:
        key = os.getpid(), request.url  # a forked child must not read its parent's sockets
        idle = self._idle.setdefault(key, [])
        try:
            with suppress(
                IndexError, ConnectionError, ssl.SSLError
            ):  # the server may have closed an idle one
                return _exchange(idle.pop(), request, idle)
            return _exchange(Line(request), request, idle)
        except OSError as error:
            return failure(error)

    def close(self) -> None:
        while self._idle:
            for line in self._idle.popitem()[1]:
                line.close()


def _exchange(line: Line, request: Request, idle: list[Line]) -> Reply:
    try:
        reply = Reply(line.ask(request), line.read_all())
    except BaseException:
        line.close()
        raise
    if reply.status == 200 and len(idle) < _MOST_IDLE:
        idle.append(line)
    else:
        line.close()
    return reply
