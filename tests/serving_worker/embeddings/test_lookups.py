"""Lookups on a real `helios serve`. Each test has IDs of its own."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
import pytest

import helios
from helios.errors import TooLarge
from helios.graph_file import parse_graph_file
from helios.web.embedding_requests import read_lookup, whole_graph_model
from helios.wire.catalog import Catalog, ModelVersion
from tests.graphs import SHOP
from tests.serving_worker.embeddings.bank import TOKENS, Sums, ask, install, link, metric, set_risks
from tests.web.shop import ok, refusal

PATH = "/v1/models/risk/embeddings"


def test_rows_come_in_the_order_asked_from_every_shard(cluster):
    users, accounts = [f"a &é/%+{n}" for n in range(20)], list(range(-10, 10))
    set_risks(cluster, "User", {user: n + 1 for n, user in enumerate(users)})
    set_risks(cluster, "Account", {account: 100 + n for n, account in enumerate(accounts)})
    link(cluster, users, accounts)
    cluster.client.barrier()
    before = metric(cluster, "lookup_seconds_count")
    for vertex, ids, unknown, turn in (("User", users, "nobody", 1), ("Account", accounts, 2**63 - 1, -1)):
        for picked in [*([n] for n in range(6)), [3, None, 3, 0], [None, *range(19, -1, -1)], []]:
            asked = [unknown if n is None else ids[n] for n in picked]
            found = cluster.client.embeddings("risk", asked, vertex)
            assert found.to_dict() == {
                "vertex": vertex,
                "id": asked,
                "values": [[0, 0] if n is None else [n + 1, 100 + n][::turn] for n in picked],
                "present": [n is not None for n in picked],
            }
            assert (found.values.shape, found.values.dtype) == ((len(asked), 2), np.float32)
            assert found.id.dtype == (object if vertex == "User" else np.int64)
    assert metric(cluster, "lookup_seconds_count") == before + 18

    async def awaited():
        async with helios.AsyncClient(cluster.url, token=TOKENS["HELIOS_READ_TOKEN"]) as client:
            return await client.embeddings("risk", np.array(accounts), vertex="Account")

    assert asyncio.run(awaited()).values[:, 0].tolist() == list(range(100, 120))


def test_every_form_of_request_and_answer(cluster):
    set_risks(cluster, "Account", {2**60 + 1: 0.5})
    set_risks(cluster, "User", {"007": 1, "7": 2})
    cluster.client.barrier()
    rows = {
        "vertex": "Account",
        "id": [2**60 + 1, 99],
        "values": [[0.5, 0], [0, 0]],
        "present": [True, False],
    }
    target, body = f"{PATH}?id={2**60 + 1}&id=99&vertex=Account", {"ids": rows["id"], "vertex": "Account"}
    assert ok(ask(cluster, target)) == ok(ask(cluster, PATH, body)) == rows
    as_text = rows | {"id": [str(2**60 + 1), "99"]}
    assert ok(ask(cluster, f"{target}&ids=string")) == ok(ask(cluster, f"{PATH}?ids=string", body)) == as_text
    packed = msgspec.msgpack.decode(ask(cluster, target, Accept="application/msgpack").data)
    assert packed["values"] == {"dtype": "<f4", "shape": [2, 2], "data": np.float32(rows["values"]).tobytes()}
    assert cluster.client.embeddings("risk", ["007", 7], "User").values[:, 0].tolist() == [1, 2]
    assert read_lookup(b"id=007&id=7", None).ids == ["007", "7"]


def test_the_largest_lookup_goes_through_the_keeper(cluster):
    ids = [f"{n:0200}" for n in range(10_000)]
    set_risks(cluster, "User", {ids[n]: n for n in range(0, 10_000, 1000)})
    cluster.client.barrier()
    answer = ok(ask(cluster, PATH, {"ids": ids, "vertex": "User"}))
    assert answer == cluster.client.embeddings("risk", ids, "User").to_dict()
    assert answer["id"] == ids and answer["values"] == [[n * (n % 1000 == 0), 0] for n in range(10_000)]


def test_a_value_that_is_not_finite_is_null_in_json(whole):
    set_risks(whole, "User", {"huge": 3e38, "vast": 3e38})
    link(whole, ["huge", "vast"], [200, 200])
    whole.client.barrier()
    assert not np.isfinite(whole.client.embeddings("risk", 200, "Account").values[0, 1])
    assert ok(ask(whole, f"{PATH}?id=200&vertex=Account"))["values"][0][1] is None
    set_risks(whole, "User", {"huge": None, "vast": None})
    whole.client.barrier()


@pytest.mark.parametrize(
    ("target", "body", "status", "reason"),
    [
        (f"{PATH}?id=1", None, 400, "has outputs for Account, User; say which with `vertex`"),
        (f"{PATH}?id=1&vertex=Acount", None, 400, "did you mean 'Account'?"),
        (f"{PATH}?id=1&id=x&vertex=Account", None, 400, "ids[1]: 'x' is not an int ID"),
        (f"{PATH}?id=&vertex=User", None, 400, "ids[0]"),
        (PATH, None, 400, "no IDs were given"),
        (f"{PATH}?ids=1", None, 400, "give each ID as id="),
        (f"{PATH}?id=1&vertx=User", None, 400, "did you mean 'vertex'?"),
        (PATH, {"seeds": [1]}, 400, "seeds"),
        (PATH, {"ids": [1.5], "vertex": "Account"}, 400, "ids[0]"),
        (PATH, {"ids": [1] * 10_001}, 413, "up to 10,000 IDs"),
        ("/v1/models/rusk/embeddings?id=1", None, 404, "did you mean 'risk'?"),
        ("/v1/models/rusk/changes", None, 404, "did you mean 'risk'?"),
        ("/v1/models/risk/changes?above=nan", None, 400, "above must be a finite number"),
        ("/v1/models/risk/changes?above=1e999", None, 400, "above must be a finite number"),
        ("/v1/models/risk/changes?abve=1", None, 400, "did you mean 'above'?"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(sharded, target, body, status, reason):
    assert reason in refusal(ask(sharded, target, body, "WRITE"), status)


def test_the_client_refuses_what_it_cannot_send(whole):
    for ids in ([2**70], [object()], ["\ud800"], {1, 2}, [True], [None]):
        with pytest.raises(helios.InvalidInput, match="ids"):
            whole.client.embeddings("risk", ids, "Account")
    with pytest.raises(TooLarge):
        whole.client.embeddings("risk", range(10_001), "Account")
    for above in (float("nan"), float("inf"), "high", True, [1]):
        with pytest.raises(helios.InvalidInput, match="above must be a finite number"):
            whole.client.watch("risk", above)


def test_a_model_of_samples_is_sent_to_predict():
    live = ModelVersion(1, "live", "", 0, (0, 0), ((None, "recommend"),), active=True)
    schema = parse_graph_file(SHOP).schema
    catalog = Catalog("id", 1, schema, 1, models={"filed": ("recommend",)}, model_versions=(live,))
    for name in ("live", "filed"):
        with pytest.raises(helios.InvalidInput, match=f"Client.predict, or /v1/models/{name}/predict"):
            whole_graph_model(catalog, name)


def test_no_lookup_fails_or_mixes_two_models_during_a_switch(sharded):
    ids, stop = list(range(300, 340)), threading.Event()
    set_risks(sharded, "Account", dict.fromkeys(ids, 1))
    install(sharded, "switched", Sums(outputs=["Account"]))
    sharded.client.barrier()

    def look():
        scales, target = set(), "/v1/models/switched/embeddings"
        while not stop.wait(0.005):  # without the client, whose retries would hide a failure
            (scale,) = {row[0] for row in ok(ask(sharded, target, {"ids": ids}))["values"]}
            scales.add(scale)
        return scales

    with ThreadPoolExecutor() as pool:
        looking = pool.submit(look)
        try:
            for scale in (2, 3):
                install(sharded, "switched", Sums(scale, outputs=["Account"]))
                assert (sharded.client.embeddings("switched", ids).values[:, 0] == scale).all()
        finally:
            stop.set()
    assert looking.result() >= {1, 2}
    sharded.client.remove_model("switched")
    with pytest.raises(helios.NotFound):
        sharded.client.embeddings("switched", ids)
