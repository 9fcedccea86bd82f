"""The HTTP answer, as a program with only an HTTP library and stock decoders sees it."""

import json
import re
from pathlib import Path
from urllib.parse import urlencode

import msgspec
import numpy as np
import pytest

from tests.web.shop import call, click, neighbors, ok, refusal, sample, send

MSGPACK = {"Accept": "application/msgpack"}


def packed_sample(shop, query, seeds, options=""):
    response = call(shop.url, "POST", f"/v1/queries/{query}/sample?{options}", {"seeds": seeds}, MSGPACK)
    assert response.headers["content-type"] == "application/msgpack"
    return msgspec.msgpack.decode(response.data)


def as_lists(node):
    if isinstance(node, dict) and node.keys() == {"dtype", "shape", "data"}:
        return np.frombuffer(node["data"], node["dtype"]).reshape(node["shape"]).tolist()
    if isinstance(node, dict):
        return {key: as_lists(value) for key, value in node.items()}
    return list(map(as_lists, node)) if isinstance(node, list) else node


def test_the_documented_updates_give_the_documented_answer(shop):
    page = (Path(__file__).parents[3] / "docs/http.md").read_text()
    lines = re.search(r"<<'END'\n(.*?)END\n", page, re.S)[1]
    assert ok(call(shop.url, "POST", "/v1/updates?wait=true", lines.encode())) == {"accepted": 4}
    answer = ok(call(shop.url, "GET", "/v1/queries/recommend/sample?seed=u42"))
    for part in ("features", "present"):
        del answer["vertices"]["User"][part]["taste"]  # the documented graph lacks it
    assert answer == json.loads(re.search(r"recommend/sample\?seed=u42'\n(.*?)```", page, re.S)[1])


@pytest.mark.parametrize("options", ["", "disjoint=true", "ids=string", "disjoint=true&ids=string"])
@pytest.mark.parametrize("query", ["recommend", "social"])
def test_every_worker_method_and_encoding_gives_the_same_answer(shop, query, options):
    users = [*(f"same{number}" for number in range(8)), "a b&c=/é+%20😀"]
    records = [{"edge": "CoPurchase", "src": 1000, "dst": 1001, "time": 5}]
    for number, user in enumerate(users):
        records += [
            click(user, 1000 + number % 3, features={"dwell": 0.25}),
            {"edge": "Follows", "src": user, "dst": users[number - 1], "time": 5},
            {"edge": "Pays", "src": user, "dst": "shop", "id": f"é{number}", "time": 5},
            {"vertex": "User", "id": user, "time": 5, "features": {"taste": [number, 0.5, -2]}},
        ]
    send(shop, records)
    answer = sample(shop, query, users, options)
    assert all(hop["center"] for hop in answer["hops"]) and answer["pending"] == 0
    assert as_lists(packed_sample(shop, query, users, options)) == answer
    target = f"/v1/queries/{query}/sample?{urlencode({'seed': users}, doseq=True)}&{options}"
    for worker in shop.workers("serving"):
        assert ok(call(worker["url"], "GET", target)) == answer


def test_disjoint_gives_each_seed_its_own_vertices(shop):
    send(shop, [click("d1", 1100), click("d2", 1100)])
    shared = sample(shop, "newest", ["d1", "d2", "d1"])
    assert shared["vertices"]["Item"]["id"] == [1100] and "batch" not in shared["vertices"]["Item"]
    apart = sample(shop, "newest", ["d1", "d2", "d1"], "disjoint=true")
    assert apart["seed_index"] == apart["hops"][0]["center"] == apart["hops"][0]["neighbor"] == [0, 1, 2]
    assert apart["vertices"]["Item"]["id"] == [1100] * 3
    assert apart["vertices"]["Item"]["batch"] == apart["vertices"]["User"]["batch"] == [0, 1, 2]


def test_user_1_and_item_1_are_different_vertices(shop):
    """With int IDs on both sides too, where the two have one key: see tests/cli/test_session.py."""
    user = {"vertex": "User", "id": 1200, "features": {"age": 31}}
    send(shop, [click(1200, 1200), user, {"vertex": "Item", "id": 1200, "features": {"category": 4}}])
    users, items = sample(shop, "newest", [1200])["vertices"].values()
    assert (users["id"], users["features"]["age"]) == (["1200"], [31])
    assert (items["id"], items["features"]["category"]) == ([1200], [4])


def test_huge_and_negative_ids_survive(shop):
    ids = [2**53 + 1, 2**53, 2**63 - 1, -(2**63), -1, 0]
    send(shop, [click(f"big{id}", id) for id in ids] + [click(f"big{id}", str(id)) for id in ids])
    users = [f"big{id}" for id in ids]
    assert neighbors(sample(shop, "newest", users)) == ids
    assert neighbors(as_lists(packed_sample(shop, "newest", users))) == ids
    assert neighbors(sample(shop, "newest", users, "ids=string")) == list(map(str, ids))
    for id, user in zip(ids, users, strict=True):
        answer = ok(call(shop.url, "GET", f"/v1/queries/buyers/sample?seed={id}"))
        assert answer["vertices"]["Item"]["id"] == [id] and neighbors(answer) == [user]


def test_unknown_and_isolated_seeds_get_no_neighbors_and_no_padding(shop):
    send(shop, [{"vertex": "User", "id": "alone", "features": {"age": 9}}, click("busy", 1300)])
    answer = sample(shop, "recommend", ["never seen", "alone", "busy"])
    assert answer["vertices"]["User"]["id"] == ["never seen", "alone", "busy"]
    assert answer["vertices"]["User"]["present"]["age"] == [False, True, False]
    assert [(hop["center"], hop["neighbor"]) for hop in answer["hops"]] == [([2], [0]), ([], [])]
    assert answer["pending"] == 0


def test_repeated_seeds_share_a_row(shop):
    send(shop, [click("r1", 1400), click("r2", 1401)])
    answer = sample(shop, "newest", ["r2", "r1", "r2", "r2"])
    assert answer["seed_index"] == [0, 1, 0, 0] and neighbors(answer) == [1401, 1400]


@pytest.mark.parametrize("seeds", [["never seen"], []])
def test_a_type_with_no_rows_keeps_its_shapes(shop, seeds):
    answer = packed_sample(shop, "recommend", seeds)
    assert answer["vertices"]["Item"]["features"] == {
        "embedding": {"dtype": "<f4", "shape": [0, 2], "data": b""},
        "category": {"dtype": "<i8", "shape": [0], "data": b""},
    }
    assert answer["hops"][0]["features"]["dwell"] == {"dtype": "<f4", "shape": [0], "data": b""}
    assert shop.client.sample("recommend", seeds).vertices["User"].features["taste"].shape == (len(seeds), 3)
    assert sample(shop, "recommend", seeds) == as_lists(answer)


def test_an_edge_of_weight_0_is_kept_and_never_drawn_by_weight(shop):
    send(shop, [click("w", 1500 + n, 100 + n, weight=weight) for n, weight in enumerate([0, 2**-100, -1])])
    assert neighbors(sample(shop, "heavy", ["w"])) == [1501]
    assert sample(shop, "newest", ["w"])["hops"][0]["weight"][::2] == [-1, 0]


def test_times_a_microsecond_apart_keep_their_order(shop):
    times = [1772366400.000002, "2026-03-01T13:00:00.000003+01:00", 1772366400, "1772366400.000001"]
    send(shop, [click("t", 1600 + number, time) for number, time in enumerate(times)])
    answer = sample(shop, "newest", ["t"])
    assert neighbors(answer) == [1601, 1600, 1603]
    assert answer["hops"][0]["time_us"] == [1772366400000003, 1772366400000002, 1772366400000001]


@pytest.mark.parametrize(
    ("request_line", "body", "status", "detail"),
    [
        ("GET /v1/queries/recomend/sample?seed=1", None, 404, "did you mean 'recommend'?"),
        ("GET /v1/queries/buyers/sample", None, 400, "no seeds were given"),
        ("GET /v1/queries/buyers/sample?seeds=1", None, 400, "did you mean 'seed'?"),
        ("GET /v1/queries/buyers/sample?seed=1&seed=x", None, 400, "seeds[1]: 'x' is not an int ID"),
        (f"GET /v1/queries/buyers/sample?seed={2**63}", None, 400, "does not fit"),
        ("GET /v1/queries/newest/sample?seed=", None, 400, "'' is not a string ID"),
        ("GET /v1/queries/newest/sample?seed=%FF", None, 400, "not UTF-8"),
        ("GET /v1/queries/buyers/sample?seed=1&disjoint=yes", None, 400, "true or false"),
        ("GET /v1/queries/buyers/sample?seed=1&ids=int", None, 400, "only be 'string'"),
        ("POST /v1/queries/buyers/sample", {"seeds": [1.5]}, 400, "the float 1.5"),
        ("POST /v1/queries/buyers/sample", {"seeds": [True]}, 400, "the boolean true"),
        ("POST /v1/queries/buyers/sample", {"seed": [1]}, 400, "unknown field `seed`"),
        ("POST /v1/queries/buyers/sample", b"{", 400, "truncated"),
        ("POST /v1/models/ranker/predict", {"seeds": [1]}, 404, "no model is named 'ranker'"),
        ("POST /v1/barrier?timeout_s=nan", None, 400, "timeout_s must be"),
        ("GET /v1/nothing", None, 404, "is no route"),
        ("DELETE /v1/updates", None, 405, "does not take DELETE"),
    ],
)
def test_a_bad_request_gets_a_problem_that_names_the_cause(shop, request_line, body, status, detail):
    assert detail in refusal(call(shop.url, *request_line.split(), body), status)
