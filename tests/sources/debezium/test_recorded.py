"""Replays what a real Debezium wrote. `python -m tests.sources.debezium.record` records it again."""

import gzip
import json
import uuid

import pytest
import urllib3

from tests.cluster import Cluster, eventually
from tests.sources.debezium import topics
from tests.sources.debezium.connect import FORMS, topic_of
from tests.sources.debezium.graph import BANK_EDGES, Edge, assert_accounts, assert_edges, graph_file
from tests.sources.debezium.record import ACCOUNTS, PARTITIONS, RECORDING


def moment(time, weight, unit=None):
    return Edge(time, "moments", {"src": "one", "dst": "other", "weight": weight, "time": time}, unit)


IN_BOTH_FORMS = [
    *BANK_EDGES,
    Edge("referrals", "referrals", {"src": "referrer", "dst": "referred"}),
    moment("at_ms", "scaled_negative", "ms"),
    moment("at_us", "free", "us"),
    moment("at_zone", "free_negative"),
]
# Without its schema a date is a count of days, which is no `time_unit`.
EDGES = {"schemas": [*IN_BOTH_FORMS, moment("on_day", "scaled")], "plain": IN_BOTH_FORMS}


@pytest.fixture(scope="module")
def recording():
    return json.loads(gzip.decompress(RECORDING.read_bytes()))


@pytest.fixture(scope="module")
def cluster(kafka, recording, tmp_path_factory):
    prefix = f"bank-{uuid.uuid4().hex[:8]}"
    names = {topic_of(prefix, form, table): (form, table) for form in FORMS for table in PARTITIONS}
    topics.create(kafka, {topic: PARTITIONS[table] for topic, (_, table) in names.items()})
    topics.write(kafka, {topic: recording["records"][form][table] for topic, (form, table) in names.items()})
    with Cluster(tmp_path_factory.mktemp("recorded"), graph_file(prefix, EDGES), kafka=kafka) as cluster:
        cluster.client.barrier()
        yield cluster


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("table", ["accounts", "follows", "holdings"])
def test_the_recording_has_the_hard_cases(recording, form, table):
    records = recording["records"][form][table]
    assert set(map(topics.operation, records)) == {"r", "c", "u", "d", "tombstone"}

    changes = [(record["key"], topics.change(record)) for record in records if record["value"]]
    snapshot_us = min(change["source"]["ts_us"] for _, change in changes if change["op"] == "r")
    assert any(last["source"]["ts_us"] < snapshot_us for last in dict(changes).values())


@pytest.mark.parametrize("form", FORMS)
def test_vertices_from_kafka_equal_their_table(cluster, recording, form):
    assert_accounts(cluster.client, form, recording["tables"]["accounts"], ACCOUNTS)


@pytest.mark.parametrize(
    ("form", "edge"),
    [pytest.param(form, edge, id=f"{form}-{edge.name}") for form, edges in EDGES.items() for edge in edges],
)
def test_edges_from_kafka_equal_their_table(cluster, recording, form, edge):
    assert_edges(cluster.client, form, edge, recording["tables"][edge.table], ACCOUNTS)


def test_only_changes_from_kafka_without_their_old_ends_are_rejected(cluster, recording):
    expected = [
        (f"referrals_{form}", record["partition"], record["offset"])
        for form in FORMS
        for record in recording["records"][form]["referrals"]
        if topics.operation(record) in ("u", "d")
    ]
    assert len(expected) == 2 * len(FORMS)

    reports = urllib3.request("GET", f"{cluster.url}/v1/rejected").json()["rejected"]
    assert sorted((each["source"], each["partition"], each["offset"]) for each in reports) == sorted(expected)
    assert all("the old ends" in each["reason"] for each in reports), reports

    eventually(lambda: cluster.client.status()["updates"]["rejected"] >= len(expected))
    status = cluster.client.status()
    assert status["updates"]["rejected"] == len(expected)
    counts = {name: source["rejected"] for name, source in status["sources"].items() if source["rejected"]}
    assert counts == {f"referrals_{form}": 2 for form in FORMS}
