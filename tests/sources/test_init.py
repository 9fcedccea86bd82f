"""`helios init --kafka`, on a real broker."""

import tomllib
from contextlib import closing
from decimal import Decimal

import msgspec
import pytest

from helios.errors import HeliosError
from helios.files.drafting.from_topic import draft_from_topic
from tests.cluster import run_cli
from tests.sources.registry import PASSWORD, Registry, record_schema
from tests.sources.topics import Topics

PAYMENTS = [
    {
        "payer_id": n % 7,
        "trace_id": f"7f{n}",
        "payee": {"id": f"shop {n % 3}", "age": n},
        "amount": n / 4,
        "created_at": 1_772_323_200_000 + n,
    }
    | ({"extra": {"tip": 1.5}} if n % 2 else {})
    for n in range(40)
]


@pytest.fixture
def topics(kafka):
    topics = Topics(kafka)
    topics.create("payments", 2)
    return topics


def drafted(kafka, topics, registry=None, **options):
    text = draft_from_topic(kafka, topics.name("payments"), registry, options)
    return text, tomllib.loads(text)


def test_the_command_drafts_a_source_and_commits_nothing(kafka, topics):
    topics.send("payments", [*PAYMENTS, b"junk"], partition=1, commit=True)
    result = run_cli("init", "--kafka", kafka, "--topic", topics.name("payments"))
    draft = tomllib.loads(result.stdout)
    mapping = {"src": "payer_id", "dst": "payee.id", "time": "created_at", "payee_age": "payee.age"}
    assert draft["sources"] == {
        "payments": {"topic": topics.name("payments"), "edge": "Payments", "map": mapping}
    }
    assert draft["graph"]["time_unit"] == "ms" and draft["vertices"]["Payee"]["id"] == "string"
    assert draft["edges"]["Payments"]["features"] == {"payee_age": "int64", "amount": "float32"}
    assert f"--kafka {kafka}" in result.stdout and "1 records would be rejected" in result.stdout
    groups = topics.admin.list_consumer_groups().result().valid
    assert not [group for group in groups if "init" in group.group_id]


def test_messagepack_is_told_from_json(kafka, topics):
    topics.send("payments", map(msgspec.msgpack.encode, PAYMENTS))
    text, draft = drafted(kafka, topics, edge="Pays", map={"weight": "amount"})
    source = draft["sources"]["payments"]
    assert (source["format"], source["edge"], source["map"]["weight"]) == ("msgpack", "Pays", "amount")
    assert "rejected" not in text


def test_avro_needs_its_registry_whose_password_stays_out(kafka, topics):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    with closing(Registry()) as registry:
        write = registry.serializer(record_schema("Payment", src="long", dst="long", amount=money))
        topics.send("payments", [write({"src": n, "dst": 1, "amount": Decimal("1.25")}) for n in range(5)])
        with pytest.raises(HeliosError, match="pass --registry"):
            drafted(kafka, topics)
        text, draft = drafted(kafka, topics, registry.url)
    assert draft["sources"]["payments"]["registry"] == "${REGISTRY_URL}" and PASSWORD[:4] not in text
    assert draft["edges"]["Payments"]["features"] == {"amount": "float32"} and "rejected" not in text


def test_a_table_whose_key_is_its_two_ends_becomes_state_edges(kafka, topics):
    keys = [{"from_account": n, "to_account": n + 1} for n in range(5)]
    changes = [(key, {"op": "c", "after": key | {"created_at": "2026-03-01"}}) for key in keys]
    topics.send("payments", [*changes, (keys[0], {"op": "d", "before": keys[0]}), (keys[0], None)])
    text, draft = drafted(kafka, topics)
    assert draft["edges"]["Payments"] == {"from": "Account", "to": "Account", "kind": "state"}
    assert draft["sources"]["payments"]["envelope"] == "debezium" and "rejected" not in text


def test_a_topic_that_gives_no_draft_says_why(kafka, topics):
    with pytest.raises(HeliosError, match="Kafka has no topic named"):
        draft_from_topic(kafka, topics.name("nothing"), None, {})
    assert topics.partitions("nothing") == 0
    with pytest.raises(HeliosError, match="has no records"):
        drafted(kafka, topics)
    topics.send("payments", [b"1,2,3"])
    with pytest.raises(HeliosError, match="not JSON or MessagePack"):
        drafted(kafka, topics)


def test_a_trace_id_is_not_taken_for_an_end(kafka, topics):
    topics.send("payments", PAYMENTS[:1])
    mapping = drafted(kafka, topics)[1]["sources"]["payments"]["map"]
    assert (mapping["src"], mapping["dst"]) == ("payer_id", "payee.id")
