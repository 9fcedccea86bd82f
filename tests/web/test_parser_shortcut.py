"""Plain GETs are answered inside the HTTP parser. They must behave as any other request does."""

import json
import re
import socket
import time
from http.client import HTTPResponse
from urllib.parse import urlsplit

import pytest

from tests.web.shop import call, click, send

ROUTE = "/v1/queries/newest/sample"
USERS = [f"shortcut-{number}" for number in range(12)]  # of both shards, so some take the usual way


class Replies:
    """Lets several `HTTPResponse`s read one connection in turn."""

    def __init__(self, connection):
        self._file = connection.makefile("rb")

    def makefile(self, mode):
        return self

    def __getattr__(self, name):
        return (lambda: None) if name == "close" else getattr(self._file, name)

    def next(self):
        response = HTTPResponse(self)
        response.begin()
        return response.status, json.loads(response.read())


@pytest.fixture
def connection(shop):
    send(shop, [click(user, 9000 + number) for number, user in enumerate(USERS)])
    with socket.create_connection(("127.0.0.1", urlsplit(shop.url).port), timeout=60) as connection:
        yield connection


def shortcuts(shop):
    return float(re.search(rb"\nhelios_shortcuts_total (.*)", call(shop.url, "GET", "/metrics").data)[1])


def get(seed, version="1.1", headers="", body=""):
    return f"GET {ROUTE}?seed={seed} HTTP/{version}\r\nHost: localhost\r\n{headers}\r\n{body}".encode()


@pytest.mark.parametrize("accept", ["application/json", "application/msgpack"])
def test_a_get_gives_the_headers_and_bytes_of_a_post(shop, connection, accept):
    before = shortcuts(shop)
    for user in USERS:
        quick = call(shop.url, "GET", f"{ROUTE}?seed={user}", headers={"Accept": accept})
        usual = call(shop.url, "POST", ROUTE, {"seeds": [user]}, {"Accept": accept})
        assert (quick.status, quick.data) == (200, usual.data)
        assert dict(quick.headers) | {"date": ""} == dict(usual.headers) | {"date": ""}
        assert "date" in quick.headers
    assert 0 < shortcuts(shop) - before < len(USERS)


def test_requests_that_look_alike_are_each_answered_and_each_checked(connection):
    replies, own, foreign = (
        Replies(connection),
        "Origin: http://localhost\r\n",
        "Origin: http://elsewhere\r\n",
    )
    for user in USERS:
        for seed, headers, status in [
            *[(user, own, 200)] * 3,
            (user, foreign, 403),
            *[(user, own, 200)] * 2,
            (f"{user}&bad=1", own, 400),
        ]:
            connection.sendall(get(seed, headers=headers))
            found, answer = replies.next()
            assert found == status
            assert status != 200 or answer["vertices"]["User"]["id"] == [user]


def test_a_body_that_looks_like_the_last_request_is_only_a_body(connection):
    replies = Replies(connection)
    for user in USERS:
        connection.sendall(get(user))
        assert replies.next()[0] == 200
        connection.sendall(get(USERS[0], headers=f"Content-Length: {len(get(user))}\r\n"))
        assert replies.next()[1]["vertices"]["User"]["id"] == [USERS[0]]
        connection.sendall(get(user))
        time.sleep(0.02)  # so that it is a read of its own
    connection.sendall(get("last", headers="Connection: close\r\n"))
    assert replies.next()[1]["vertices"]["User"]["id"] == ["last"]


def test_a_url_past_the_limit_is_refused(connection):
    connection.sendall(get(f"{USERS[0]}&seed=" * 5_000 + USERS[0]))
    assert connection.recv(12) == b"HTTP/1.1 400"


def test_pipelined_replies_keep_their_order_among_refusals_and_bodies(connection):
    requests = [
        (get(user), get(f"{user}&bad=1"), get(user, headers="Content-Length: 2\r\n", body="{}"))
        for user in USERS
    ]
    connection.sendall(b"".join(request for three in requests for request in three) * 5)
    replies = Replies(connection)
    for user in USERS * 5:
        (first, answer), (second, _), third = replies.next(), replies.next(), replies.next()
        assert (first, answer["vertices"]["User"]["id"], second, third) == (200, [user], 400, (200, answer))


@pytest.mark.parametrize("options", [{"version": "1.0"}, {"headers": "Connection: close\r\n"}])
@pytest.mark.parametrize("user", USERS[:4])
def test_a_connection_that_is_not_kept_alive_is_closed(connection, user, options):
    connection.sendall(get(user, **options))
    replies = Replies(connection)
    assert replies.next()[0] == 200
    assert replies.read(1) == b""
