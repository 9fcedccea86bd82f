"""Both HTTP protocols under a real uvicorn whose patience is short."""

import asyncio
import re
import socket
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection

import pytest
import uvicorn
from starlette.responses import Response

from helios import limits
from helios.web.access import Tokens
from helios.web.gate import Gate
from helios.web.parser_shortcut import protocol_with
from helios.web.protocol import BoundedProtocol
from tests.cluster import eventually

PATIENCE_S = 0.3
LARGE = bytes(32 << 20)  # more than the system's socket buffers take


async def app(scope, receive, send):
    while (await receive()).get("more_body"):
        pass
    if scope["path"] == "/large":
        await send(
            {
                "type": "http.response.start",
                "status": 200,
                "headers": [(b"content-length", b"%d" % len(LARGE))],
            }
        )
        return await send({"type": "http.response.body", "body": LARGE})
    await asyncio.sleep(3 * PATIENCE_S)
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"4")]})
    await send({"type": "http.response.body", "body": b"slow"})


@pytest.fixture(scope="module", params=["usual", "with a shortcut"])
def server(request):
    gate = Gate(app, Tokens({}), True)
    quick = protocol_with(lambda path, *_: (b"text/plain", b"quick") if path == "/quick" else None, gate)
    with running(gate, BoundedProtocol if request.param == "usual" else quick) as server:
        yield server


@contextmanager
def running(gate, protocol, patience_s=PATIENCE_S):
    options = {"lifespan": "off", "log_config": None, "interface": "asgi3", "timeout_keep_alive": patience_s}
    server = uvicorn.Server(uvicorn.Config(gate, http=protocol, **options))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        eventually(lambda: server.started)
        server.address = listener.getsockname()
        try:
            yield server
        finally:
            server.should_exit = server.force_exit = True
            thread.join()


@pytest.fixture
def address(server):
    return server.address


def get(path):
    return b"GET %b?a HTTP/1.1\r\nHost: localhost\r\n\r\n" % path


def until_closed(address, *sent):
    received = b""
    with socket.create_connection(address, timeout=30) as connection:
        for part in sent:
            connection.sendall(part)
            time.sleep(0.01)
        try:
            while part := connection.recv(1 << 16):
                received += part
        except ConnectionResetError:
            pass
    return received


@pytest.mark.parametrize(
    "sent",
    [b"", b"GET / HTTP/1.1\r\nHo", b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf"],
)
def test_a_client_that_falls_silent_is_dropped(address, sent):
    assert until_closed(address, sent) == b""


def test_a_slow_reply_is_waited_for_and_then_the_connection_idles_out(address):
    received = until_closed(address, get(b"/quick"), get(b"/quick"), get(b"/quick") + get(b"/slow"))
    assert received.count(b"200 OK") == 4 and received.endswith(b"slow")


@pytest.mark.parametrize("last_header", [b"", b"Connection: close\r\n"])
def test_a_client_that_does_not_read_is_dropped(server, last_header):
    with socket.create_connection(server.address, timeout=30) as connection:
        connection.sendall(get(b"/large")[:-2] + last_header + b"\r\n")
        assert connection.recv(12) == b"HTTP/1.1 200"
        eventually(lambda: not server.server_state.connections, 20)


def test_a_client_that_reads_slowly_gets_all_of_its_reply(server, monkeypatch):
    monkeypatch.setattr(server.config, "timeout_keep_alive", 1.5)
    with socket.create_connection(server.address, timeout=30) as connection:
        connection.sendall(get(b"/large"))
        with connection.makefile("rb") as reply:
            for _ in range(16):
                time.sleep(0.15)
                assert len(reply.read(len(LARGE) // 16)) == len(LARGE) // 16


def test_past_a_bound_on_unread_replies_the_oldest_are_dropped(server, monkeypatch):
    monkeypatch.setattr(server.config, "timeout_keep_alive", 600)
    with ExitStack() as stack:
        connections = [
            stack.enter_context(socket.create_connection(server.address, timeout=30)) for _ in range(16)
        ]
        for connection in connections:
            connection.sendall(get(b"/large"))
            assert connection.recv(12) == b"HTTP/1.1 200"
        eventually(lambda: len(server.server_state.connections) <= 12, 20)
        with connections[0].makefile("rb") as oldest, suppress(ConnectionResetError):
            assert len(oldest.read(len(LARGE))) < len(LARGE)
        with connections[-1].makefile("rb") as newest:
            assert len(newest.read(len(LARGE))) == len(LARGE)


def test_the_shortcut_tries_a_request_once_and_late_replies_keep_their_order():
    tried = []

    def shortcut(path, query_string, fields):
        tried.append(query_string)
        reply = (b"text/plain", b"<%b>" % query_string)
        if query_string in (b"late", b"lost"):
            later = asyncio.get_running_loop().call_later
            return lambda done: later(0.03, done, reply if query_string == b"late" else None)
        return reply if query_string == b"own" else None

    async def echo(scope, receive, send):
        await Response(b"<app %b>" % scope["query_string"])(scope, receive, send)

    def requests(*asked):
        return [b"GET /?%b HTTP/1.1\r\nHost: localhost\r\n\r\n" % each for each in asked]

    gate, asked = Gate(echo, Tokens({}), True), [b"own", b"far", b"late", b"own", b"late", b"late", b"lost"]
    expected = [b"own", b"app far", b"late", b"own", b"late", b"late", b"app lost"]
    with running(gate, protocol_with(shortcut, gate)) as server:
        with closing(HTTPConnection(*server.address, timeout=30)) as connection:
            for query_string, body in zip(asked, expected, strict=True):
                connection.request("GET", f"/?{query_string.decode()}")
                assert connection.getresponse().read() == b"<%b>" % body
        assert tried == asked
        for sent in (requests(*asked[2:]), [b"".join(requests(*asked[2:]))]):
            assert re.findall(rb"<(.*?)>", until_closed(server.address, *sent)) == expected[2:]


def test_a_server_that_stops_waits_for_a_late_reply():
    def shortcut(*request):
        server.should_exit = True
        return lambda done: asyncio.get_running_loop().call_later(0.6, done, (b"text/plain", b"late"))

    gate = Gate(app, Tokens({}), True)
    with running(gate, protocol_with(shortcut, gate), patience_s=30) as server:
        assert until_closed(server.address, get(b"/")).endswith(b"late")


def test_a_flood_of_pipelined_requests_is_dropped(address):
    assert until_closed(address, get(b"/slow") * (limits.MAX_PIPELINED + 10)) == b""
