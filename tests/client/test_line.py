"""The connection that lookups take, against a server that replies with given bytes."""

import socket
import threading
from contextlib import closing, contextmanager

import pytest

from helios.client.calls import Reply, Request
from helios.client.line import Lines

OK = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n"


@contextmanager
def replying(*connections):
    """Each connection gives its replies, one to a request, and is then closed."""

    def serve():
        for replies in connections:
            with listener.accept()[0] as connection:
                for reply in replies:
                    assert connection.recv(1000).startswith(b"GET /prefix/path HTTP/1.1\r\nHost: 127.0.0.1:")
                    connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as listener, closing(Lines()) as lines:
        threading.Thread(target=serve, daemon=True).start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/prefix"
        yield lambda: lines.exchange(Request("GET", url, "/path", {}, None, 30))


def test_a_connection_is_used_again_and_replaced_once_the_server_has_closed_it():
    with replying([OK + b"1.", OK + b"2."], [OK + b"3."]) as ask:
        assert [ask(), ask(), ask()] == [Reply(200, b"1."), Reply(200, b"2."), Reply(200, b"3.")]


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        (b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n1\r\nb\r\n0\r\n\r\n", (200, b"ab")),
        (b"HTTP/1.0 502 Bad Gateway\r\n\r\nno length", (502, b"no length")),
        (OK + b"1", (0, b"the connection closed before the reply's end")),
        (b"SSH-2.0\r\n", (0, b"the reply is not HTTP")),
    ],
)
def test_only_a_whole_reply_counts(sent, reply):
    with replying([sent]) as ask:
        assert ask() == reply
