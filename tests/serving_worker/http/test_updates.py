"""`POST /v1/updates`."""

import gzip
import json

import msgspec
import pytest

from helios.updates.build import edge_batch
from helios.wire.envelope import encode
from tests.graphs import SHOP_SCHEMA
from tests.updates.bad_records import BAD_RECORDS
from tests.web.shop import call, click, neighbors, ok, refusal, sample, send


def json_lines(records, end="\n"):
    return "".join(json.dumps(record) + end for record in records).encode()


BODIES = {
    "array": lambda records: json.dumps(records, indent=2).encode(),
    "lines": json_lines,
    "lines from Windows": lambda records: b"\xef\xbb\xbf" + json_lines(records, "\r\n\r\n"),
    "msgpack": msgspec.msgpack.encode,
}


@pytest.mark.parametrize("form", BODIES)
def test_every_form_of_body_is_visible_after_wait_and_a_repeat_changes_nothing(shop, form):
    body = BODIES[form]([click(form, 2001, 1), click(form, 2002, 2)])
    for worker in shop.workers("serving"):
        assert ok(call(worker["url"], "POST", "/v1/updates?wait=true", body)) == {"accepted": 2}
        assert neighbors(sample(shop, "newest", [form])) == [2002, 2001]


def test_one_record_or_none_is_a_body(shop):
    one = json.dumps(click("one", 2100), indent=2).encode()
    for body, count in [(one, 1), (b"", 0), (b"[]", 0), (b"\n", 0)]:
        assert ok(call(shop.url, "POST", "/v1/updates", body)) == {"accepted": count}


def test_one_bad_record_refuses_the_whole_request(shop):
    shop.client.barrier()
    before, good = shop.client.status()["updates"], click("refused", 2200)
    for record, reason in BAD_RECORDS:
        for form, place in [("lines", "line 2"), ("array", "record 2"), ("msgpack", "record 2")]:
            detail = refusal(call(shop.url, "POST", "/v1/updates", BODIES[form]([good, record, good])), 400)
            assert detail.startswith(place) and reason in detail
    late = json_lines([good] * 40_000) + b'{"edge": "Cli'  # past the first batch that is decoded
    assert "line 40001" in refusal(call(shop.url, "POST", "/v1/updates", late), 400)
    shop.client.barrier()
    assert shop.client.status()["updates"] == before and neighbors(sample(shop, "newest", ["refused"])) == []


def test_a_damaged_column_batch_or_a_compressed_body_is_refused(shop):
    batch = encode([edge_batch(SHOP_SCHEMA, "Click", ["batch"], [1], now_us=0)])
    assert "damaged" in refusal(call(shop.url, "POST", "/v1/updates", batch[:-1] + b"!"), 400)
    zipped = call(shop.url, "POST", "/v1/updates", gzip.compress(b"[]"), {"Content-Encoding": "gzip"})
    assert "uncompressed" in refusal(zipped, 400)


def test_a_misspelt_wait_is_refused(shop):
    assert "did you mean 'wait'" in refusal(call(shop.url, "POST", "/v1/updates?wiat=true", []), 400)


def test_a_wait_that_times_out_says_that_the_updates_are_durable(shop):
    response = call(shop.url, "POST", "/v1/updates?wait=true&timeout_s=1e-9", [click("hasty", 2300)])
    assert "durable" in refusal(response, 503) and "not done after" in response.json()["detail"]
    assert response.headers["retry-after"] == "1"
    shop.client.barrier()
    assert neighbors(sample(shop, "newest", ["hasty"])) == [2300]


def test_deletes_go_by_their_time(shop):
    follow, user = {"edge": "Follows", "src": "fan"}, {"vertex": "User", "id": "fan"}
    deletes = [follow | {"dst": "a"}, follow | {"dst": "b"}, user]
    send(shop, [record | {"time": 20, "delete": True} for record in deletes])
    sets = [follow | {"dst": "a", "time": 20}, follow | {"dst": "b", "time": 21}]
    send(shop, [*sets, user | {"time": 19, "features": {"age": 1}}])
    answer = sample(shop, "social", ["fan"])
    assert neighbors(answer) == ["b"] and answer["vertices"]["User"]["present"]["age"] == [False, False]
