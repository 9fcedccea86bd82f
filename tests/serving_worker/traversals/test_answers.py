"""Walks and PageRank over HTTP are those of `helios.Graph`, bit for bit."""

import asyncio
import json
import re
from datetime import UTC, datetime

import numpy as np
import pytest

import helios
from helios import keys, limits, sample, walks
from tests.serving_worker.traversals.graph import ITEMS, USERS, exactly
from tests.web.shop import call, ok, refusal

MSGPACK = {"Accept": "application/msgpack"}
SEEDS = {"Item": [*ITEMS, 999, ITEMS[0]], "User": [*USERS, "nobody", USERS[0]]}


@pytest.mark.parametrize(("query", "kind"), [("trail", "Item"), ("roam", "User")])
@pytest.mark.parametrize("count", [0, 1, 8, 200])
def test_walks(cluster, query, kind, count):
    seeds = SEEDS[kind][:count]
    for salt in (None, -(2**63)):
        found = cluster.client.walks(query, seeds, salt=salt)
        assert exactly(found) == exactly(cluster.offline.walks(query, seeds, salt=salt))
        assert not count or len(found.id) > len(found.offsets)


@pytest.mark.parametrize(("query", "kind"), [("near", "Item"), ("taste", "User")])
@pytest.mark.parametrize("count", [0, 1, 8, 200])
def test_pagerank(cluster, query, kind, count):
    seeds = SEEDS[kind][:count]
    found = cluster.client.sample(query, seeds)
    assert exactly(found) == exactly(cluster.offline.sample(query, seeds))
    assert len(found.vertices["Item"].score) > count or not count


@pytest.mark.parametrize("count", [1, 3, 20])
def test_a_start_in_each_form(whole, count):
    seeds = ITEMS[:count]
    plain = exactly(whole.offline.walks("trail", seeds))
    each = 500 + 7 * np.arange(count)
    for start in (
        500,
        499.999999,
        "1970-01-01T01:08:20+01:00",
        datetime.fromtimestamp(500, UTC),
        each,
        each + 0.5,
    ):
        found = exactly(whole.client.walks("trail", seeds, start=start))
        assert found == exactly(whole.offline.walks("trail", seeds, start=start)) != plain


def test_json_by_get_and_post(cluster):
    expected = cluster.offline.walks("trail", ITEMS[:2], start=[100, 300.5], salt=-4).to_dict()
    path, seeds = "/v1/queries/trail/walks", f"seed={ITEMS[0]}&seed={ITEMS[1]}"
    assert ok(call(cluster.url, "GET", f"{path}?{seeds}&start=100&start=300.5&salt=-4")) == expected
    assert (
        ok(call(cluster.url, "POST", path, {"seeds": ITEMS[:2], "start": [100, 300.5], "salt": -4}))
        == expected
    )
    expected = cluster.offline.sample("near", ITEMS[:2]).to_dict()
    assert ok(call(cluster.url, "GET", f"/v1/queries/near/sample?{seeds}&disjoint=false")) == expected
    assert expected["vertices"]["Item"]["batch"][-1] == 1


@pytest.mark.parametrize("count", [2, 30])
@pytest.mark.parametrize("string_ids", [False, True])
def test_small_and_large_answers_in_each_encoding(whole, count, string_ids):
    for path, seeds, module, expected in (
        ("many/walks", ITEMS[:count], walks, whole.offline.walks("many", ITEMS[:count])),
        ("taste/sample", USERS[:count] * 10, sample, whole.offline.sample("taste", USERS[:count] * 10)),
    ):
        target = f"/v1/queries/{path}" + "?ids=string" * string_ids
        as_json = call(whole.url, "POST", target, {"seeds": seeds})
        assert as_json.data == module.to_json(expected, string_ids)
        assert count < 30 or as_json.headers["transfer-encoding"] == "chunked"
        packed = call(whole.url, "POST", target, {"seeds": seeds}, MSGPACK)
        assert packed.headers["content-type"] == "application/msgpack"
        assert packed.data == module.to_msgpack(expected, string_ids)


def test_a_body_that_is_too_large_for_a_reader_goes_through_the_keeper(cluster):
    body = json.dumps({"seeds": USERS}).encode() + b" " * limits.SMALL_REQUEST_BYTES
    assert (
        ok(call(cluster.url, "POST", "/v1/queries/roam/walks", body))
        == cluster.offline.walks("roam", USERS).to_dict()
    )


def test_concurrent_requests_of_the_async_client(cluster):
    async def ask():
        async with helios.AsyncClient(cluster.url) as client:
            return await asyncio.gather(
                *(client.walks("trail", [item], start=item % 500, salt=3) for item in ITEMS[:40]),
                *(client.sample("taste", [user]) for user in USERS[:40]),
            )

    expected = [cluster.offline.walks("trail", [item], start=item % 500, salt=3) for item in ITEMS[:40]]
    expected += [cluster.offline.sample("taste", [user]) for user in USERS[:40]]
    assert exactly(asyncio.run(ask())) == exactly(expected)


@pytest.mark.parametrize(
    ("target", "body", "status", "reason"),
    [
        (
            "trail/sample?seed=1",
            None,
            400,
            "gives walks, not samples; use Client.walks, or /v1/queries/trail/walks",
        ),
        (
            "near/walks?seed=1",
            None,
            400,
            "gives samples, not walks; use Client.sample, or /v1/queries/near/sample",
        ),
        ("newest/walks", {"seeds": ["u1"]}, 400, "use Client.sample"),
        ("trial/walks?seed=1", None, 404, "did you mean 'trail'"),
        ("trail/walks", None, 400, "no seeds were given"),
        ("trail/walks?seed=1&seed=x", None, 400, "seeds[1]: 'x' is not an int ID"),
        ("near/sample", {"seeds": [1.5]}, 400, "seeds[0]: the float 1.5"),
        ("roam/walks?seed=%ff", None, 400, "not UTF-8"),
        ("roam/walks", b"{", 400, "the body is not what this route takes"),
        ("roam/walks?seed=u1&start=5", None, 400, "time='forward'"),
        ("trail/walks?seed=1&start=soon", None, 400, "start[0]: 'soon' is not a time"),
        ("trail/walks?seed=1&start=1e30", None, 400, "start[0]"),
        ("trail/walks", {"seeds": [1, 2], "start": [5]}, 400, "start has 1 rows, and the IDs have 2"),
        ("trail/walks", {"seeds": [1, 2], "start": [5, None]}, 400, "start[1]: the time is missing"),
        ("trail/walks", {"seeds": [1], "start": {"at": 5}}, 400, "start must be a list"),
        ("trail/walks", {"seeds": [1], "start": True}, 400, "start[0]: True is not a time"),
        ("trail/walks", {"seeds": [1], "salt": 2**63}, 400, "salt must be a whole number"),
        ("trail/walks?seed=1&salt=1.5", None, 400, "salt must be a whole number"),
        ("trail/walks?seed=1&slat=1", None, 400, "did you mean 'salt'"),
        ("trail/walks?seed=1&disjoint=true", None, 400, "unknown parameter 'disjoint'"),
        ("near/sample?seed=1&salt=1", None, 400, "unknown parameter 'salt'"),
        ("trail/walks?seed=1&ids=int", None, 400, "ids can only be 'string'"),
        ("near/sample", {"seeds": [1] * 10_001}, 413, "up to 10,000 seeds"),
        ("many/walks", {"seeds": [1] * 201}, 413, "2,000,000"),
    ],
)
def test_refusals(sharded, target, body, status, reason):
    response = call(sharded.url, "GET" if body is None else "POST", f"/v1/queries/{target}", body)
    assert reason in refusal(response, status)


def test_the_clients_refusals(whole):
    with pytest.raises(helios.InvalidInput, match=r"use Client\.walks"):
        whole.client.sample("trail", [1])
    with pytest.raises(helios.InvalidInput, match=r"use Client\.sample"):
        whole.client.walks("near", [1])
    with pytest.raises(helios.InvalidInput, match="start has 1 rows"):
        whole.client.walks("trail", [1, 2], start=[5])
    with pytest.raises(helios.InvalidInput, match="salt must be"):
        whole.client.walks("trail", [1], salt=1.5)
    with pytest.raises(helios.NotFound):
        whole.client.walks("nothing", [1])


def test_a_graph_worker_refuses_what_is_not_for_it(sharded):
    worker = next(each for each in sharded.workers("graph") if each["shard"] == 0)
    for url in (worker["url"], sharded.url):
        elsewhere = call(url, "GET", "/v1/queries/trail/walks?seed=1", headers={"x-helios-graph": "another"})
        assert "another graph" in refusal(elsewhere, 421)
    assert "serving workers" in refusal(call(worker["url"], "GET", "/v1/queries/newest/sample?seed=u1"), 400)
    assert "graph shard 0 of 2" in refusal(call(worker["url"], "POST", "/internal/question?1-1-2", b"?"), 421)
    assert "not heard of" in refusal(call(worker["url"], "POST", "/internal/question?99-0-2", b"?"), 503)
    generation = sharded.client._catalog().query("near").id
    refusal(call(worker["url"], "POST", f"/internal/question?{generation}-0-2", b"?"), 400)


def test_the_first_seeds_shard_answers(sharded):
    def answered():
        pages = {
            each["shard"]: call(each["url"], "GET", "/metrics").data for each in sharded.workers("graph")
        }
        return np.array([float(re.search(rb"helios_walks_seconds_count (.*)", pages[n])[1]) for n in (0, 1)])

    for query, seeds, key_of in (
        ("trail", ITEMS, int),
        ("roam", USERS, lambda id: keys.text_key(id.encode())),
    ):
        for count in (1, 9):
            for shard in (0, 1):
                before, own = answered(), [id for id in seeds if keys.shard_of(key_of(id), 2) == shard][:5]
                for first in own:
                    sharded.client.walks(query, [first, *seeds][:count])
                assert (answered() - before).tolist() == [5 * (shard == 0), 5 * (shard == 1)]


@pytest.mark.parametrize("query", ["near", "taste"])
def test_the_console_is_offered_a_seed_that_has_edges(cluster, query):
    seed = ok(call(cluster.url, "GET", f"/internal/seed?query={query}"))["seed"]
    assert len(cluster.client.sample(query, [seed]).hops[0].center)
