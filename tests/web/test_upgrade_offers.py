"""Java's HttpClient and `curl --http2` offer HTTP/2 on a plain connection, also with a body."""

import json
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

from tests.web.shop import click, neighbors
from tests.web.test_parser_shortcut import ROUTE, Replies

OFFER = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


def request(line, body=b"", framing=""):
    return f"{line} HTTP/1.1\r\nHost: localhost\r\n{OFFER}{framing}\r\n".encode() + body


def write(record, chunked):
    body, line = json.dumps(record).encode(), "POST /v1/updates?wait=true"
    if not chunked:
        return request(line, body, f"Content-Length: {len(body)}\r\n")
    chunks = b"".join(b"%x\r\n%b\r\n" % (len(part), part) for part in (body[:9], body[9:], b""))
    return request(line, chunks, "Transfer-Encoding: chunked\r\n")


@pytest.fixture
def connection(shop):
    with socket.create_connection(("127.0.0.1", shop.port), timeout=60) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield connection


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("packet_bytes", [1, 50, 10_000])
def test_the_offer_is_ignored_and_the_connection_goes_on(connection, chunked, packet_bytes):
    user, replies = f"offer-{chunked}-{packet_bytes}", Replies(connection)
    read = request(f"GET {ROUTE}?seed={user}")
    sent = write(click(user, 2400, 1), chunked) + write(click(user, 2401, 2), chunked) + read
    for start in range(0, len(sent), packet_bytes):
        connection.sendall(sent[start : start + packet_bytes])
        time.sleep(0.001)
    assert [replies.next(), replies.next()] == [(200, {"accepted": 1})] * 2
    assert neighbors(replies.next()[1]) == [2401, 2400]
    for _ in range(2):
        connection.sendall(read)
        assert neighbors(replies.next()[1]) == [2401, 2400]


def test_a_body_that_looks_like_a_request_is_only_a_body(connection):
    inner, replies = write(click("inner", 2402), False), Replies(connection)
    connection.sendall(request("GET /v1/queries", inner, f"Content-Length: {len(inner)}\r\n"))
    assert "queries" in replies.next()[1]
    connection.sendall(request(f"GET {ROUTE}?seed=inner"))
    assert neighbors(replies.next()[1]) == []


def test_a_body_with_two_framings_is_refused(connection):
    connection.sendall(
        request("POST /v1/updates", b"0\r\n\r\n", "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n")
    )
    assert connection.recv(12) == b"HTTP/1.1 400"


def test_javas_stock_client_writes_and_reads(shop):
    modules = shutil.which("java") and subprocess.check_output(["java", "--list-modules"], text=True)
    if "jdk.compiler" not in (modules or ""):  # Debian's JRE has it, though it has no javac
        pytest.skip("there is no Java that can run a source file")
    records = [json.dumps(click("java", 2400 + number, number)) for number in range(2)]
    command = ["java", Path(__file__).with_name("StockClient.java"), shop.url, *records]
    *accepted, answer = map(json.loads, subprocess.check_output(command, timeout=120).splitlines())
    assert accepted == [{"accepted": 1}] * 2
    assert neighbors(answer) == [2401, 2400]
