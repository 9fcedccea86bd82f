"""Large requests and answers, many at once and unread, against workers whose memory is capped."""

import http.client
import json
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import numpy as np
import pytest

from helios.keys import shard_of
from helios.sample import from_msgpack, to_json
from tests.cluster import Cluster, eventually
from tests.web.shop import call, ok, refusal

GRAPH = """
[graph]
name = "large"
partitions = 1

[vertices]
User = {}
Item = { id = "string" }
Page = { features = { x = "float16[16384]" } }

[edges]
Buys = { from = "User", to = "Item" }
Links = { from = "Page", to = "Page" }

[queries]
texts = "g.V('User').outV('Buys').sample(200)"
wide = "g.V('Page').outV('Links').sample(1000).outV('Links').sample(1)"
"""
MSGPACK = {"Accept": "application/msgpack"}
HUB, PAGES = 0, 1_000  # the hub's answer has 32 MiB
WIDE = f"/v1/queries/wide/sample?seed={HUB}"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("large"), GRAPH, "--shards", "2", memory_mb=2_000) as cluster:
        client, pages = cluster.client, np.arange(1, PAGES + 1)
        client.add_edges("Buys", [1] * 200, [f"{number:0256}" for number in range(200)])
        client.add_edges("Links", [HUB] * PAGES, pages)
        for part in np.split(pages, 10):  # numbers that are long in JSON
            client.set_vertices(
                "Page", part, features={"x": np.full((len(part), 16_384), -0.001234, np.float16)}
            )
        client.barrier()
        workers = cluster.workers("serving")
        by_shard = {worker["shard"]: worker["url"] for worker in workers}
        cluster.urls = {"owner": by_shard[shard_of(HUB, 2)], "other": by_shard[1 - shard_of(HUB, 2)]}
        yield cluster
        assert [worker["pid"] for worker in cluster.workers("serving")] == [
            worker["pid"] for worker in workers
        ]
        assert "Traceback" not in cluster.output and "ended with code" not in cluster.output


def connect(stack, url, sent):
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=120))
    connection.sendall(sent)
    return connection


def test_the_text_of_ids_counts_toward_an_answers_size(cluster):
    body = {"seeds": [1] * 10_000, "disjoint": True}
    for url in cluster.urls.values():
        assert "256 MiB" in refusal(call(url, "POST", "/v1/queries/texts/sample", body, MSGPACK), 413)


def test_unread_answers_are_bounded_and_hold_up_no_small_one(cluster):
    url = cluster.urls["owner"]
    get = f"GET {WIDE} HTTP/1.1\r\nHost: localhost\r\nAccept: application/msgpack\r\n\r\n".encode()
    with ExitStack() as stack:
        connections = [connect(stack, url, get) for _ in range(60)]
        statuses = [connection.recv(12)[9:] for connection in connections]
        assert set(statuses) == {b"200", b"429"} and statuses.count(b"200") == 16
        for each in cluster.urls.values():
            assert len(ok(call(each, "GET", "/v1/queries/texts/sample?seed=1"))["hops"][0]["center"]) == 200
    assert call(url, "GET", WIDE, headers=MSGPACK).status == 200


def test_many_large_answers_at_once_from_another_shards_rows(cluster):
    expected = call(cluster.urls["owner"], "GET", WIDE, headers=MSGPACK).data

    def is_right():
        response = call(cluster.urls["other"], "GET", WIDE, headers=MSGPACK)
        assert response.status in (429, 503) or (response.status, response.data == expected) == (200, True)
        return response.status == 200

    with ThreadPoolExecutor(48) as threads:
        assert all(threads.map(eventually, [is_right] * 48))


def test_json_that_is_larger_than_the_workers_memory_would_allow(cluster):
    with closing(
        http.client.HTTPConnection(urlsplit(cluster.urls["owner"]).netloc, timeout=120)
    ) as connection:
        connection.request(
            "POST", "/v1/queries/wide/sample", json.dumps({"seeds": [HUB] * 5, "disjoint": True})
        )
        response, size, last = connection.getresponse(), 0, b""
        assert response.status == 200
        while part := response.read(1 << 20):
            size, last = size + len(part), last[-100:] + part
    assert size > 1_000_000_000 and last.endswith(b'"features":{},"present":{}}]}')


@pytest.mark.parametrize("string_ids", [False, True])
def test_an_answer_in_pieces_is_the_answer_converted_whole(cluster, string_ids):
    target = "/v1/queries/texts/sample?disjoint=true" + "&seed=1" * 20
    expected = to_json(from_msgpack(call(cluster.url, "GET", target, headers=MSGPACK).data), string_ids)
    target += "&ids=string" * string_ids
    assert call(cluster.url, "GET", target).data == expected
    assert to_json(from_msgpack(call(cluster.url, "GET", target, headers=MSGPACK).data)) == expected
    with ExitStack() as stack:  # HTTP/1.0 has no chunks
        connection = connect(stack, cluster.url, f"GET {target} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode())
        assert stack.enter_context(connection.makefile("rb")).read().partition(b"\r\n\r\n")[2] == expected


@pytest.mark.parametrize("line", ["POST /v1/queries/wide/sample", "POST /v1/barrier"])
def test_unfinished_bodies_are_bounded_and_hold_up_no_small_request(cluster, line):
    url = cluster.urls["owner"]
    sent = (
        f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {4 << 20}\r\n\r\n".encode() + b" " * 4_000_000
    )
    with ExitStack() as stack:
        answered, _, _ = select.select([connect(stack, url, sent) for _ in range(40)], [], [], 20)
        assert answered and answered[0].recv(12) == b"HTTP/1.1 429"
        assert ok(call(url, "POST", "/v1/queries/texts/sample", {"seeds": [1]}))
