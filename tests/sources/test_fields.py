"""Where a source finds its fields, and what it refuses."""

import json
import random

import msgspec
import pytest

from helios.errors import InvalidInput
from helios.graph_file import parse_graph_file
from tests.sources.bank import GRAPH, STAMP_MS, Bank

MAPPED = """edge = "Pays"
map = { src = "payer_id", dst = "payee.id", time = "created_at", weight = "amount" }
time_unit = "ms"
"""


def payment(payer=1, **more):
    return {
        "payer_id": payer,
        "payee": {"id": 2, "name": "Ada"},
        "created_at": 5000,
        "amount": 2.5,
        "card": "4111",
    } | more


@pytest.mark.parametrize(
    ("format", "encode"),
    [
        ("json", msgspec.json.encode),
        ("json", lambda record: b"\0\0\0\0\7" + msgspec.json.encode(record)),
        ("json", lambda record: json.dumps(record, indent=2).encode("utf-8-sig")),
        ("msgpack", msgspec.msgpack.encode),
    ],
    ids=["json", "framed", "with a BOM", "msgpack"],
)
def test_mapped_fields_are_read_and_others_ignored(tmp_path, format, encode):
    bank = Bank(tmp_path, f'{MAPPED}format = "{format}"')
    other = payment("3", amount="-0.25", created_at="2026-03-01T00:00:00Z", trace_id=[{}])
    assert bank.read(encode(payment()), encode(other)) == []
    assert bank.edges() == [(1, 2, 2.5, 5_000_000), (3, 2, -0.25, 1_772_323_200_000_000)]


def test_fields_are_found_by_their_usual_names_and_the_time_is_otherwise_kafkas(tmp_path):
    bank = Bank(tmp_path, 'edge = "Visits"')
    records = (
        {"accountId": 1, "Shop": "a", "Timestamp": 7, "weight": None},
        {"from": 2, "TO": 15, "weight": 3},
    )
    assert bank.read(*records) == []
    assert bank.edges() == [(1, "a", 1.0, 7_000_000), (2, "15", 3.0, 1000 * STAMP_MS)]


def test_features_are_found_flat_nested_or_spread_and_null_leaves_the_old_value(tmp_path):
    bank = Bank(tmp_path, 'vertex = "Account"\nmap = { features.job = "Profile.job" }')
    first = {
        "account_id": 1,
        "Risk": "0.5",
        "features": {"age": 7},
        "profile": {"Job": "nurse"},
        "emb_0": 1,
        "emb_1": 2,
    }
    assert bank.read(first, {"id": 1, "risk": None, "age": "8", "profile": None}) == []
    assert bank.features(1) == {"risk": 0.5, "age": 8, "job": 2, "emb": [1.0, 2.0]}


BAD = [
    (b"card=4111", "not a JSON object: invalid character"),
    (b'["4111"]', "not a JSON object: Expected `object`, got `array`"),
    (b"\0\0\0\0\1\x084111", "Protobuf is not read"),
    (b'{"card": "4111\xff"}', "UTF-8"),
    (b'{"a":' * 100_000, "nests too deeply"),
    (payment(card="4111" * (1 << 20)), "larger than 4 MiB"),
    (None, "empty or a tombstone"),
    (payment(payee={"name": "Ada"}), "dst: the record has no field payee.id"),
    (payment(payee="Ada"), "dst: the record has no field payee.id"),
    (payment(payee=None), "dst: payee.id is null"),
    (
        {key: value for key, value in payment().items() if key != "amount"},
        "weight: the record has no field amount",
    ),
    (payment(created_at=None), "time: created_at is null"),
    (payment(created_at=1_772_323_200_000_000), "this looks like us"),
    (payment(created_at={"scale": 10**9, "value": "AQ=="}), "is not a time"),
    (payment(1.5), "src: the float 1.5 is not an int ID"),
    (payment(2**70), "does not fit in a signed 64-bit integer"),
    (payment(amount="12,50"), "weight: '12,50' is not a number"),
    (payment(fee=[1]), "features.fee: [1] is not a number"),
]


@pytest.mark.parametrize(("record", "reason"), BAD, ids=[reason for _, reason in BAD])
def test_a_bad_record_is_refused_with_its_cause_and_only_the_fields_that_are_read(tmp_path, record, reason):
    bank = Bank(tmp_path, MAPPED)
    [refused] = bank.read(payment(3), record, payment(4))
    assert refused.record == 1 and reason in refused.reason
    assert not any(private in refused.reason + refused.fields.decode() for private in ("4111", "Ada"))
    assert [src for src, *_ in bank.edges()] == [3, 4]


def test_a_refusal_shows_the_fields_that_are_read(tmp_path):
    [refused] = Bank(tmp_path, MAPPED).read(payment("x"))
    assert json.loads(refused.fields) == {"payer_id": "x", "payee.id": 2, "created_at": 5000, "amount": 2.5}


def test_a_record_gives_the_same_alone_as_among_others(tmp_path):
    rng = random.Random(0)
    records = [
        rng.choice(
            [
                payment(n % 10, created_at=n, fee=None),
                payment(n % 10, created_at=n + 0.5),
                rng.choice(BAD[6:])[0],
            ]
        )
        for n in range(200)
    ]
    together, alone = Bank(tmp_path, MAPPED), Bank(tmp_path, MAPPED)
    refusals = [each[1:] for each in together.read(*records)]
    assert refusals == [each[1:] for record in records for each in alone.read(record)]
    assert together.edges() == alone.edges() and len(together.edges()) == 200 - len(refusals)


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (
            {"payer": 1, "payee": 2},
            "which field is the source and the destination (the record has payer, payee)",
        ),
        ({"src": 1, "dst": 2, "created_at": 1, "updated_at": 2}, 'such as map = { time = "created_at" }'),
        ({"before": None, "after": {"src": 1, "dst": 2}, "op": "c"}, 'add envelope = "debezium"'),
        ({"src": 1, "dst": 2, "deleted": "maybe"}, "'maybe' is not true or false"),
        (("7", None), "a tombstone deletes only if its key is an object with the fields of src and dst"),
    ],
)
def test_what_cannot_be_found_is_not_guessed(tmp_path, record, reason):
    [refused] = Bank(tmp_path, 'edge = "Follows"').read(record)
    assert reason in refused.reason


def test_a_flag_or_a_tombstone_deletes_and_needs_no_other_field(tmp_path):
    bank = Bank(tmp_path, 'edge = "Follows"\nmap = { weight = "w" }')
    edges = [{"src": 1, "dst": dst, "time": 5} for dst in range(4)]
    adds = [edge | {"w": 2} for edge in edges]
    tombstones = [({"src": 1, "dst": dst}, None) for dst in (1, 2)]
    assert bank.read(*adds, edges[0] | {"__deleted": "true"}, *tombstones, adds[2]) == []
    assert bank.weights() == {(1, 2): 2, (1, 3): 2}


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ('edge = "Pays"', "topic is missing"),
        ('topic = "a b"\nedge = "Pays"', "not a Kafka topic's name"),
        ('topic = "t"', "needs either edge or vertex"),
        ('topic = "t"\nedge = "Pay"', "did you mean 'Pays'"),
        ('topic = "t"\nedge = "Pays"\nformat = "protobuf"', "Protobuf is not read"),
        ('topic = "t"\nedge = "Pays"\nformat = "avro"', "add registry"),
        ('topic = "t"\nedge = "Pays"\nmap = { wieght = "a" }', "did you mean 'weight'"),
        ('topic = "t"\nedge = "Pays"\nmap = { src = "a..b" }', "src cannot be 'a..b'"),
        ('topic = "t"\nedge = "Pays"\nmap = { src = "a", from = "b" }', "names src twice"),
        (
            'topic = "t"\nedge = "Follows"\nenvelope = "debezium"\nmap = { time = "a" }',
            "each change's own time",
        ),
    ],
)
def test_a_bad_source_is_refused_in_the_graph_file(source, reason):
    with pytest.raises(InvalidInput, match=r"^\[sources\.s") as caught:
        parse_graph_file(f"{GRAPH}[sources.s]\n{source}")
    assert reason in str(caught.value)


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize(
    "odd",
    [
        payment(),
        payment(fee=2),
        payment(payee={"ID": 7}),
        payment(payee=None),
        payment("x"),
        payment(time=1),
        {'a"': 1},
    ],
    ids=str,
)
def test_one_odd_record_among_many_alike_is_read_as_it_would_be_alone(tmp_path, format, odd):
    source, encode = f'{MAPPED}format = "{format}"', getattr(msgspec, format).encode
    records = [encode(payment(2, created_at=n)) for n in range(100)]
    alone = Bank(tmp_path, source)
    refusals = [each.reason for each in alone.read(encode(odd))]
    for together in ([*records, encode(odd)], [encode(odd), *records]):
        bank = Bank(tmp_path, source)
        assert [each.reason for each in bank.read(*together)] == refusals
        assert bank.edges() == alone.edges() + [(2, 2, 2.5, 1000 * n) for n in range(100)]
        fees = [each.graph.sample("Pays", [1]).hops[0].features["fee"].tolist() for each in (bank, alone)]
        assert fees[0] == fees[1]


def test_the_order_of_keys_does_not_turn_an_edge_round(tmp_path):
    bank = Bank(tmp_path, 'edge = "Pays"')
    assert bank.read({"account1": 1, "account2": 2}, {"account2": 4, "account1": 3}) == []
    assert set(bank.weights()) == {(1, 2), (3, 4)}
