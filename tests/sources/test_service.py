"""Sources on a real broker, read by `helios serve`."""

import os
import random
import signal
from contextlib import closing

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

import helios
from tests.cluster import Cluster, eventually, run_cli
from tests.failures.scene import http
from tests.sources.bank import GRAPH, edges_of, features_of
from tests.sources.registry import PASSWORD, Registry, record_schema
from tests.sources.topics import Topics

SOURCES = """
[sources.payments]
topic = "PREFIX.payments"
edge = "Pays"
map = { src = "payer", dst = "payee.id", weight = "amount" }
[sources.payers]
topic = "PREFIX.payments"
vertex = "Account"
map = { id = "payer", risk = "amount" }
start = "latest"
[sources.follows]
topic = "PREFIX.follows"
edge = "Follows"
[sources.visits]
topic = "PREFIX.visits"
edge = "Visits"
format = "avro"
registry = "${REGISTRY_URL}"
"""
ADDED = """
[sources.back]
topic = "PREFIX.payments"
edge = "Follows"
map = { src = "payee.id", dst = "payer" }
"""


def payment(payer, payee=0, amount=1):
    return {"payer": payer, "payee": {"id": payee}, "amount": amount, "card": "4111"}


@pytest.fixture(scope="module")
def topics(kafka):
    topics = Topics(kafka)
    topics.create("payments", 11)
    topics.create("visits", 1)
    topics.send("payments", [payment(1, 2, 0.5)])
    return topics


@pytest.fixture(scope="module")
def registry():
    with closing(Registry()) as registry:
        yield registry


@pytest.fixture(scope="module")
def cluster(kafka, topics, registry, tmp_path_factory):
    graph = GRAPH.replace('name = "bank"', 'name = "bank"\npartitions = 3') + SOURCES.replace(
        "PREFIX", topics.prefix
    )
    flags, env = ["--readers", 1, "--checkpoint-seconds", 3], {"REGISTRY_URL": registry.url}
    with Cluster(tmp_path_factory.mktemp("bank"), graph, *flags, kafka=kafka, env=env) as cluster:
        yield cluster


def pairs(cluster, edge, seeds):
    cluster.client.barrier()
    return [(src, dst) for src, dst, *_ in edges_of(cluster.client.sample(edge, list(seeds)))]


def problems(cluster):
    return "; ".join(cluster.client.status()["problems"])


def rejected(cluster):
    return http("GET", f"{cluster.url}/v1/rejected").json()["rejected"]


def test_two_sources_read_one_topic_each_from_its_own_start(cluster, topics):
    topics.send("payments", [payment(3, 4, 0.25)], partition=10)
    assert pairs(cluster, "Pays", [1, 3]) == [(1, 2), (3, 4)]
    assert [features_of(cluster.client.sample("Pays", [seed])) for seed in (1, 3)] == [{}, {"risk": 0.25}]
    expected = {"topic": topics.name("payments"), "partitions": 11, "lag": 0, "rejected": 0, "lost": 0}
    eventually(lambda: cluster.client.status()["sources"]["payments"] == expected)


def test_only_committed_records_count(cluster, topics):
    topics.send("payments", [payment(10, 1)], commit=True)
    topics.send("payments", [payment(10, 2)], commit=False)
    assert pairs(cluster, "Pays", [10]) == [(10, 1)]


def test_a_topic_may_come_late_gain_partitions_and_be_made_anew(cluster, topics):
    eventually(lambda: "'follows' waits for its topic" in problems(cluster))
    assert cluster.client.status()["ready"]
    assert topics.partitions("follows") == 0
    topics.create("follows", 1, **{"cleanup.policy": "compact"})
    edges = [{"src": 20, "dst": dst} for dst in range(6)]
    topics.send("follows", [(edges[0], edges[0]), (edges[1], edges[1]), (edges[0], None)])
    assert pairs(cluster, "Follows", [20]) == [(20, 1)]
    topics.admin.create_partitions([NewPartitions(topics.name("follows"), 2)])[
        topics.name("follows")
    ].result()
    topics.wait_for("follows", 2)
    topics.send("follows", [(edges[2], edges[2])], partition=1)
    assert pairs(cluster, "Follows", [20]) == [(20, 1), (20, 2)]

    topics.admin.delete_topics([topics.name("follows")])[topics.name("follows")].result()
    topics.wait_for("follows", 0)
    topics.create("follows", 1)
    topics.send("follows", edges[3:])  # as many as the old topic had, so its offset would seem right
    assert pairs(cluster, "Follows", [20]) == [(20, dst) for dst in range(1, 6)]
    assert "was deleted and created again" in problems(cluster)


def test_bad_records_are_rejected_with_their_place_and_the_stream_goes_on(cluster, topics):
    topics.send(
        "payments", [b"card=4111", {"payer": 30, "amount": 1, "card": "4111"}, payment(30, 1)], partition=5
    )
    topics.send("visits", [b"\0\0\0\0\x63"])
    assert pairs(cluster, "Pays", [30]) == [(30, 1)]
    reports = {(each["source"], each["partition"], each["offset"]): each for each in rejected(cluster)}
    assert "not a JSON object" in reports["payments", 5, 0]["reason"]
    assert "no field payee.id" in reports["payments", 5, 1]["reason"]
    assert reports["payments", 5, 1]["topic"] == topics.name("payments")
    assert "does not know the schema ID 99" in reports["visits", 0, 0]["reason"]
    assert all("4111" not in each["record"] for each in reports.values())
    counts = {name: source["rejected"] for name, source in cluster.client.status()["sources"].items()}
    assert counts == {"payments": 2, "payers": 1, "follows": 0, "visits": 1}
    [coordinator] = cluster.workers("coordinator")
    metrics = http("GET", f"{coordinator['url']}/metrics").data.decode()
    assert 'helios_source_rejected_total{source="payments"} 2.0' in metrics
    assert 'helios_source_lag_offsets{source="payments"} 0.0' in metrics
    assert f"{topics.name('payments')}, lag 0, 2 rejected" in cluster.cli("status").stdout


def test_a_registry_that_is_down_holds_up_its_source_alone_and_retention_is_loud(cluster, topics, registry):
    write = registry.serializer(record_schema("Visit", src="long", dst="string"))
    records = [write({"src": 40, "dst": shop}) for shop in "abcde"]
    registry.failure = 503
    topics.send("visits", records[:1])
    eventually(lambda: "'visits' is held up: the registry at" in problems(cluster))
    topics.send("payments", [payment(40, 1)])
    eventually(lambda: edges_of(cluster.client.sample("Pays", [40])))
    with pytest.raises(helios.Unavailable, match=r"'visits' has not been read to its end.*the registry"):
        cluster.client.barrier(timeout_s=1)
    status = cluster.client.status()
    assert status["ready"] and status["sources"]["visits"]["lag"] == 1 and status["stale_s"] > 1

    [sampler] = cluster.workers("sampling")
    os.kill(sampler["pid"], signal.SIGSTOP)  # so that it has fetched none of what is trimmed
    topics.send("visits", records[1:])
    end = next(
        iter(topics.admin.delete_records([TopicPartition(topics.name("visits"), 0, -1)]).values())
    ).result()
    topics.send("visits", records[-1:])
    registry.failure = None
    os.kill(sampler["pid"], signal.SIGKILL)
    assert pairs(cluster, "Visits", [40]) == [(40, "e")]
    loss = f"offsets {end.low_watermark - 5} to {end.low_watermark - 1} of {topics.name('visits')}[0] were deleted"
    assert loss in problems(cluster) and loss in cluster.output and loss in rejected(cluster)[0]["reason"]
    assert cluster.client.status()["sources"]["visits"]["lost"] == 5
    eventually(lambda: "held up" not in problems(cluster))

    catalog = http("GET", f"{cluster.url}/v1/status").data + repr(cluster.client._catalog()).encode()
    assert PASSWORD[:4] not in cluster.output + catalog.decode()


def test_each_record_counts_once_and_the_last_wins_while_the_sampler_is_killed(cluster, topics):
    cluster.client.barrier()
    rng, follows, before = random.Random(0), set(), cluster.client.status()["updates"]["sampled"]
    if not topics.partitions("follows"):
        topics.create("follows", 1)
    for round in range(4):
        records = [
            {"src": 50, "dst": rng.randrange(100), "time": 5, "delete": rng.random() < 0.5}
            for _ in range(300)
        ]
        for record in records:
            (follows.discard if record["delete"] else follows.add)((50, record["dst"]))
        topics.send("follows", records)
        if round % 2 == 0:
            if round:  # once with the round committed, and once not
                cluster.client.barrier()
            os.kill(cluster.workers("sampling")[0]["pid"], signal.SIGKILL)
        else:
            assert pairs(cluster, "Follows", [50]) == sorted(follows)
    assert cluster.client.status()["updates"]["sampled"] == before + 1200


def test_a_source_is_added_to_a_graph_that_has_data(cluster, topics):
    topics.send("payments", [payment(60, 1)])
    assert pairs(cluster, "Pays", [60]) == [(60, 1)]
    cluster.stop()
    topics.send("payments", [payment(60, 2, 0.75)])
    cluster.write_graph(cluster.graph_path.read_text() + ADDED.replace("PREFIX", topics.prefix))
    cluster.start()
    assert pairs(cluster, "Pays", [60]) == [(60, 1), (60, 2)]
    assert pairs(cluster, "Follows", [2]) == [(2, 1), (2, 60)]
    assert features_of(cluster.client.sample("Pays", [60])) == {"risk": 0.75}


def test_a_source_is_refused_without_kafka(tmp_path):
    (tmp_path / "bank.toml").write_text(GRAPH + SOURCES)
    result = run_cli("serve", "bank.toml", "--port", 0, cwd=tmp_path)
    assert result.returncode == 1 and "the source 'payments' reads the Kafka topic" in result.stderr
    assert "--kafka" in result.stderr and "Traceback" not in result.stderr
