"""Requests that a reader passes on: to another shard, or to its keeper."""

import json
import re
import socket
from urllib.parse import urlsplit

import pytest

from helios import keys, limits
from helios.web.internal import PASSED_HEADER
from tests.cluster import eventually
from tests.web.shop import call, click, neighbors, sample, send
from tests.web.test_parser_shortcut import ROUTE, Replies

FAR = [user for user in (f"far-{n}" for n in range(40)) if keys.shard_of(keys.text_key(user.encode()), 2)]


def count(url, name):
    return float(re.search(rb"\nhelios_%b (.*)" % name.encode(), call(url, "GET", "/metrics").data)[1])


@pytest.fixture
def owner(shop):
    send(shop, [click(user, 7000 + number) for number, user in enumerate(FAR)])
    return next(worker["url"] for worker in shop.workers("serving") if worker["shard"] == 1)


@pytest.fixture
def connection(shop):
    with socket.create_connection(("127.0.0.1", urlsplit(shop.url).port), timeout=60) as connection:
        yield connection


@pytest.mark.parametrize("accept", ["application/json", "application/msgpack"])
@pytest.mark.parametrize(
    "asked",
    [("GET", f"{ROUTE}?seed={FAR[0]}&seed={FAR[1]}", None), ("POST", f"{ROUTE}?ids=string", {"seeds": FAR})],
    ids=["GET", "POST"],
)
def test_the_shard_that_owns_every_seed_builds_the_answer(shop, owner, asked, accept):
    def built():
        return [count(url, "request_seconds_count") for url in (shop.url, owner)]

    direct, before = call(owner, *asked, {"Accept": accept}), built()
    passed = call(shop.url, *asked, {"Accept": accept})
    assert (passed.status, passed.data) == (200, direct.data)
    assert dict(passed.headers) | {"date": ""} == dict(direct.headers) | {"date": ""}
    assert built() == [before[0], before[1] + 1]

    again = call(shop.url, *asked, {"Accept": accept, PASSED_HEADER: "1"})
    assert again.data == direct.data and built() == [before[0] + 1, before[1] + 1], "it was passed on twice"


def test_a_body_that_is_too_large_is_refused_before_the_client_is_asked_for_it(connection):
    length = limits.MAX_BODY_BYTES + 1
    head = f"POST /v1/updates HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: {length}"
    connection.sendall(f"{head}\r\n\r\n".encode())
    assert connection.recv(12) == b"HTTP/1.1 413"


def test_a_reply_to_head_has_no_body_and_the_connection_goes_on(connection):
    connection.sendall(b"HEAD /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
    replies = Replies(connection)
    head = b"".join(iter(replies.readline, b"\r\n"))
    assert head.startswith(b"HTTP/1.1 200") and b"content-length: 14" in head
    connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert replies.next() == (200, {"alive": True})


@pytest.mark.parametrize("padding", [0, 2 << 20])
def test_a_whole_write_is_stored_though_its_client_hangs_up(shop, padding):
    users = [f"hangs-up-{padding}-{number}" for number in range(20)]
    for user in users:
        body = b" " * padding + json.dumps(click(user, 1)).encode()
        with socket.create_connection(("127.0.0.1", urlsplit(shop.url).port)) as connection:
            head = b"POST /v1/updates HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(body)
            connection.sendall(head + body)
    eventually(lambda: len(neighbors(sample(shop, "newest", users))) == len(users), 30)


@pytest.mark.parametrize("target", ["/healthz", f"{ROUTE}?seed={FAR[0]}"])
def test_a_client_that_closes_its_half_gets_a_quick_reply(shop, target):
    def is_answered():
        with socket.create_connection(("127.0.0.1", urlsplit(shop.url).port), timeout=60) as connection:
            connection.sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode(), socket.MSG_MORE)
            connection.shutdown(socket.SHUT_WR)
            return connection.recv(12) == b"HTTP/1.1 200"

    eventually(is_answered, 10)  # on a busy machine, one reply may not be quick
