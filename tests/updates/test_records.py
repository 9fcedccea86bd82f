import json
from itertools import combinations

import msgspec
import pytest

from helios import limits
from helios.cluster import changes, topics
from helios.graph_file import parse_graph_file
from helios.log.interface import Address, Fetched
from helios.updates import records
from helios.updates.checks import check_unplaced
from helios.updates.records import decode_records
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode as encode_message
from tests.graphs import SHOP, SHOP_SCHEMA
from tests.routing import route
from tests.updates.bad_records import BAD_RECORDS, CLICK, ITEM

NOW_US = 1_772_366_400 * 10**6
CATALOG = changes.with_graph_file(Catalog("g", 1, SHOP_SCHEMA, 1), parse_graph_file(SHOP), None, False)
ENCODINGS = [lambda record: json.dumps(record).encode(), msgspec.msgpack.encode]


def decoded(raws):
    """Every record ends in a sound batch or in a refusal."""
    batches, refusals = decode_records(SHOP_SCHEMA, raws, NOW_US)
    for batch in batches:
        check_unplaced(SHOP_SCHEMA, batch, NOW_US)
    assert sum(map(len, batches)) + len(refusals) == len(raws)
    assert all(len(reason) < 400 for _, reason in refusals)
    return batches, refusals


def routed(values, time_ms=1000):
    fetched = Fetched(values, list(range(len(values))), [time_ms] * len(values), len(values))
    history, rejections = route(CATALOG, Address(topics.UPDATES, 0), fetched, NOW_US)
    return history, [json.loads(value) for _, value in rejections]


@pytest.mark.parametrize("encode", ENCODINGS, ids=["json", "msgpack"])
@pytest.mark.parametrize(("record", "reason"), BAD_RECORDS, ids=[reason for _, reason in BAD_RECORDS])
def test_a_bad_record_is_refused_by_name_and_its_neighbors_are_kept(encode, record, reason):
    _, [(index, given)] = decoded(list(map(encode, [CLICK, ITEM, record, CLICK, ITEM])))
    assert index == 2 and reason in given


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
@pytest.mark.parametrize("encode", ENCODINGS, ids=["json", "msgpack"])
def test_nan_and_infinity_are_refused(encode, value):
    records = [CLICK | {"weight": value}, CLICK | {"time": value}, CLICK | {"features": {"dwell": value}}]
    assert not decoded(list(map(encode, records)))[0]


def test_values_come_through_exactly():
    records = [
        CLICK | {"src": "007", "dst": str(2**63 - 1), "weight": 0},
        {"edge": "Click", "src": 5, "dst": -(2**63), "weight": -2.5, "features": {"dwell": 3}},
        CLICK | {"dst": 2**53 + 1, "features": {"dwell": None}},
    ]
    [batch], _ = decoded(list(map(ENCODINGS[0], records)))
    assert batch.src.tolist() == [b"007", b"5", b"u1"]
    assert batch.dst.tolist() == [2**63 - 1, -(2**63), 2**53 + 1]
    assert batch.weight.tolist() == [0, -2.5, 1] and batch.time_us.tolist() == [10**8, NOW_US, 10**8]
    assert batch.features["dwell"].present.tolist() == [False, True, False]


def test_a_record_past_the_size_limit_is_refused():
    _, [(_, reason)] = decoded([json.dumps(CLICK).encode() + b" " * limits.MAX_RECORD_BYTES])
    assert "larger than 4 MiB" in reason


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
def test_nesting_of_any_depth_is_a_refusal(opening, closing):
    """The depths that a decoder just accepts are the ones that overflow whatever quotes the value."""
    raws = [
        template % (opening * depth + "1" + closing * depth).encode()
        for depth in [*range(880, 1001), *range(1450, 1501), 100_000]
        for template in (
            b'{"vertex": "Item", "id": %s}',
            b'{"vertex": "Item", "id": 1, "features": {"embedding": [1, %s]}}',
        )
    ]
    assert not decoded(raws)[0]


@pytest.mark.parametrize("time_ms", [NOW_US, 2**62, 2**63 - 1])
def test_a_record_without_a_time_is_refused_if_its_kafka_timestamp_is_far_ahead(time_ms):
    history, [rejection] = routed([b'{"vertex": "Item", "id": 1}'], time_ms)
    assert not history and "ahead of now" in rejection["reason"]


def test_a_long_array_without_any_record_is_one_rejection():
    value = json.dumps(list(range(50_000)))
    _, [rejection] = routed([value.encode()])
    assert rejection["record"] == value


@pytest.mark.parametrize(("record", "reason"), BAD_RECORDS, ids=[reason for _, reason in BAD_RECORDS])
def test_a_flood_of_bad_records_is_sorted_out_in_a_few_passes(record, reason, monkeypatch):
    passes, build = [], records._batch
    monkeypatch.setattr(records, "_batch", lambda *arguments: passes.append(1) or build(*arguments))
    _, refusals = decoded([json.dumps(each).encode() for each in [CLICK, record, ITEM, record] * 50])
    assert [index for index, given in refusals if reason in given] == list(range(1, 200, 2))
    assert len(passes) <= 8


def test_records_with_a_few_of_many_small_features_stay_in_one_batch():
    declared = ", ".join(f'f{number} = "float32[4]"' for number in range(40))
    schema = parse_graph_file(f'graph.name = "g"\nvertices.V.features = {{ {declared} }}').schema
    sent = [{f"f{number}": [1, 2, 3, 4] for number in chosen} for chosen in combinations(range(0, 40, 2), 2)]
    raws = [json.dumps({"vertex": "V", "id": 1, "features": features}).encode() for features in sent]
    assert list(map(len, decode_records(schema, raws, NOW_US)[0])) == [len(raws)]


@pytest.mark.parametrize("encode", ENCODINGS, ids=["json", "msgpack"])
@pytest.mark.parametrize(
    "usual",
    [
        CLICK,
        ITEM,
        {"edge": "Click", "src": 5, "dst": -(2**63), "time": 7, "weight": 2**53 + 1},
        {"edge": "Pays", "src": "a", "dst": "b", "id": 3, "time": "2026-01-01"},
        {"vertex": "Item", "id": 2**63 - 1, "time": 1.5, "delete": True},
    ],
)
def test_a_run_of_like_records_is_decoded_as_any_others_are(encode, usual, monkeypatch):
    odd_ones = [usual, usual | {"time": 2**63}, usual | {"time": None}, usual | {"time": True}, CLICK, ITEM]
    odd_ones += [{key: usual[key] for key in usual if key != left_out} for left_out in usual]
    odd_ones += [usual | {"edge": "CoPurchase"}, *(record for record, _ in BAD_RECORDS)]
    runs = [[encode(usual)] * 64 + [encode(odd)] for odd in odd_ones]
    runs += [[encode(odd)] * 64 for odd in odd_ones]

    def outcomes():
        return [(encode_message(batches), refusals) for batches, refusals in map(decoded, runs)]

    with monkeypatch.context() as patch:
        patch.delattr(records, "_decoded")
        assert not decoded(runs[0])[1]
    quick = outcomes()
    monkeypatch.setattr(records, "_WORTH_A_DECODER", 1000)
    assert quick == outcomes()
