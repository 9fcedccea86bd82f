"""Each limit in docs/limits.md that a request can meet. The numbers are written out, since they are promises."""

import http.client
import json
import socket
from contextlib import closing, suppress

import pytest

from tests.web.shop import call, click, neighbors, ok, refusal, sample, send

MIB = 1 << 20
BOM = b"\xef\xbb\xbf"
HOP = ".outV('Follows').sample(%d)"


@pytest.mark.parametrize(
    ("request_line", "limit"),
    [
        ("POST /v1/updates", 64),
        ("POST /v1/queries/buyers/sample", 4),
        ("PUT /v1/queries/large", 4),
        ("PUT /v1/shards", 4),
        ("POST /v1/barrier", 4),
    ],
)
@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_body_is_refused_before_its_end(shop, request_line, limit, chunked):
    with closing(http.client.HTTPConnection("127.0.0.1", shop.port, timeout=60)) as connection:
        connection.putrequest(*request_line.split())
        if chunked:
            connection.putheader("Transfer-Encoding", "chunked")
            connection.endheaders(b"%x\r\n" % (1000 * MIB) + b" " * (limit * MIB + 1))
        else:
            connection.putheader("Content-Length", limit * MIB + 1)
            connection.endheaders()
        response = connection.getresponse()
        assert response.status == 413 and f"{limit} MiB" in json.load(response)["detail"]


@pytest.mark.parametrize("start", [b"GET /", b"GET /healthz HTTP/1.1\r\nLong: "], ids=["url", "header"])
def test_a_long_head_is_refused_before_its_end(shop, start):
    for worker in shop.workers():
        port = int(worker["url"].rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
            with suppress(ConnectionError):
                connection.sendall(start + b"x" * MIB)
            assert b"larger than 128 KiB" in connection.recv(1000)


def test_heads_and_bodies_do_not_add_up_over_a_connection(shop):
    samples = [("GET", f"/v1/queries/buyers/sample?seed={seed}", None) for seed in range(8)]
    with closing(http.client.HTTPConnection("127.0.0.1", shop.port, timeout=60)) as connection:
        for request in [*samples, ("POST", "/v1/updates", b" " * MIB)] * 2:
            connection.request(*request, {"Long": "x" * 100_000})
            response = connection.getresponse()
            assert response.read() and response.status == 200


TOO_MUCH = {
    "lines": (lambda: b"{}\n" * 1_000_001, 413, "1,000,000 records"),
    "json items": (lambda: b"[" + b"{}," * 1_000_000 + b"{}]", 413, "1,000,000 records"),
    "msgpack items": (
        lambda: b"\xdd" + (1_000_001).to_bytes(4) + b"\x80" * 1_000_001,
        413,
        "1,000,000 records",
    ),
    "items that are no records": (
        lambda: b"[" + b"0," * 5_000_000 + b"0]",
        400,
        "not an array of update records",
    ),
    "the same after a byte-order mark": (lambda: BOM + b"[" + b"0," * 5_000_000 + b"0]", 400, "not an array"),
    "record": (lambda: [click("x" * 4 * MIB, 1)], 400, "larger than 4 MiB"),
    "json nesting": (lambda: b"[" * 100_000 + b"]" * 100_000, 400, "nests too deeply"),
    "msgpack nesting": (lambda: b"\x91" * 100_000 + b"\x01", 400, "nests too deeply"),
    "id": (lambda: [click("x" * 257, 1)], 400, "longer than 256 bytes"),
    "time": (lambda: [click("x", 1, 1772366400000)], 400, "looks like ms"),
}


@pytest.mark.parametrize("what", TOO_MUCH)
def test_updates_past_a_limit(shop, what):
    body, status, detail = TOO_MUCH[what]
    assert detail in refusal(call(shop.url, "POST", "/v1/updates", body()), status)


def test_the_longest_id_works_and_a_longer_seed_is_refused(shop):
    send(shop, [click("é" * 128, 3000)])
    assert neighbors(sample(shop, "buyers", [3000])) == ["é" * 128]
    assert "256 bytes" in refusal(call(shop.url, "GET", f"/v1/queries/newest/sample?seed={'x' * 257}"), 400)


def test_seeds(shop):
    target, seeds = "/v1/queries/buyers/sample", list(range(10**6, 10**6 + 10_001))
    assert len(sample(shop, "buyers", seeds[1:])["seed_index"]) == 10_000
    assert "10,000 seeds" in refusal(call(shop.url, "POST", target, {"seeds": seeds}), 413)
    assert call(shop.url, "GET", target + "?" + "&".join(["seed=1"] * 10_000)).status == 400


def test_nested_seeds(shop):
    for depth in [*range(900, 1000, 3), 100_000]:
        body = b'{"seeds": ' + b"[" * depth + b"]" * depth + b"}"
        refusal(call(shop.url, "POST", "/v1/queries/buyers/sample", body), 400)


def test_the_largest_answer(shop):
    send(shop, [click(f"crowd{number}", 3100) for number in range(1000)])
    assert len(sample(shop, "buyers", [3100] * 2001)["hops"][0]["center"]) == 1000
    for worker in shop.workers("serving"):  # the seed's owner, and one that fetches its rows
        response = call(
            worker["url"], "POST", "/v1/queries/buyers/sample?disjoint=true", {"seeds": [3100] * 2001}
        )
        assert "2,000,000 edges" in refusal(response, 413)


@pytest.mark.parametrize(
    ("hops", "detail"),
    [
        (HOP % 1 + " " * 8192, "8192 characters"),
        (HOP % 1 * 17, "up to 16 hops"),
        (HOP % 1001, "from 1 to 1000"),
        (HOP % 1000 + HOP % 1000 + HOP % 2, "2,000,000 edges"),
    ],
    ids=["text", "hops", "fan-out", "reach"],
)
def test_a_query_past_a_limit(shop, hops, detail):
    assert detail in refusal(call(shop.url, "PUT", "/v1/queries/large", {"query": "g.V('User')" + hops}), 400)
    assert "large" not in ok(call(shop.url, "GET", "/v1/status"))["queries"]


def test_names_shards_and_timeouts(shop):
    query = {"query": "g.V('User')" + HOP % 1}
    for name in ("x" * 65, "%2E%2E", "a%20b", "-a"):
        assert "not a valid query name" in refusal(call(shop.url, "PUT", f"/v1/queries/{name}", query), 400)
    for shards in (0, 64):
        assert "between 1 and 63" in refusal(call(shop.url, "PUT", "/v1/shards", {"shards": shards}), 400)
    assert "86400" in refusal(call(shop.url, "POST", "/v1/barrier?timeout_s=86401"), 400)
