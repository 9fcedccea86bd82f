"""Replication, `[topics]`, and brokers that refuse what managed services refuse."""

from contextlib import closing

import pytest
from confluent_kafka.admin import AclOperation

import helios
from helios.cluster.setup import apply_graph_file
from helios.errors import Unavailable
from helios.graph_file import parse_graph_file
from helios.log.interface import MAX_RECORD_BYTES
from helios.process.storage import open_log
from tests.broker.settings import settings_of
from tests.cluster import Cluster, eventually
from tests.failures.stream import GRAPH
from tests.log.waiting import PARTITIONS, A, contents

TOPICS = [
    "updates",
    "history",
    "wants",
    "checkpoints",
    "rejected",
    "heartbeats",
    "models",
    "catalog",
    "samples-1",
    "progress",
]


@pytest.fixture
def start(brokers, tmp_path, closed):
    """Does to the topics what a start of the coordinator and a sampling worker does."""

    def start(name, table=""):
        file = parse_graph_file(GRAPH.replace("college", name) + table)
        log = closed(open_log(file, tmp_path, brokers.bootstrap, "test"))
        apply_graph_file(log, file, 1, False)
        with closing(log.join("a", PARTITIONS)):
            return log

    return start


def copies(brokers, name):
    found = brokers.admin().list_topics(timeout=30).topics
    return {len(each.replicas) for topic in TOPICS for each in found[f"{name}.{topic}"].partitions.values()}


def values(brokers, name, key):
    return {settings[key] for settings in settings_of(brokers.bootstrap, name, TOPICS).values()}


def test_topics_have_three_copies_by_default(brokers, start, graph):
    start(graph)
    assert copies(brokers, graph) == {3}


def test_our_sizes_pass_where_sizes_are_restricted(brokers, start, graph, caplog):
    log = start(f"cloud-{graph}")
    assert values(brokers, f"cloud-{graph}", "segment.bytes") == {str(64 << 20)} and not caplog.records
    log.append([(A, bytes(MAX_RECORD_BYTES))] * 2)
    assert contents(log, A)[1:] == [bytes(MAX_RECORD_BYTES)] * 2


def test_the_topics_table_reaches_every_topic_and_an_edit_follows(brokers, start, graph, caplog):
    start(graph, '[topics]\nreplication = 2\nconfig = { "min.insync.replicas" = 2 }')
    assert copies(brokers, graph) == {2} and values(brokers, graph, "min.insync.replicas") == {"2"}
    start(graph, "[topics]\nconfig = { min.insync.replicas = 1 }")
    eventually(lambda: values(brokers, graph, "min.insync.replicas") == {"1"})
    assert f"the topic {graph}.history has a replication of 2, not 3" in caplog.text


@pytest.mark.parametrize(
    ("table", "reason"),
    [("replication = 4", "only 3 broker"), ("config = { min.insync.replica = 2 }", "min.insync.replica")],
)
def test_what_the_file_asks_for_is_not_dropped_when_kafka_refuses_it(start, graph, table, reason):
    with pytest.raises(Unavailable, match=f"cannot create the topic {graph}.*{reason}"):
        start(graph, f"[topics]\n{table}")


def test_a_refused_change_of_segments_is_a_warning(start, graph, caplog):
    start(f"cloud-{graph}")
    start(f"cloud-{graph}", "[topics]\nconfig = { segment.bytes = 2_000_000 }")
    assert caplog.text.count("segment.bytes cannot be 2000000") == 1


def test_a_graph_runs_where_segments_cannot_be_set_and_nothing_can_be_trimmed(brokers, tmp_path):
    brokers.deny(AclOperation.DELETE, "serverless")
    text = GRAPH.replace("college", "serverless")
    with Cluster(tmp_path, text, "--checkpoint-seconds", 0.2, kafka=brokers.bootstrap) as cluster:
        with helios.Producer(brokers.bootstrap, cluster.name) as producer:
            producer.add_edges("Message", [1], [2], time=5)
        eventually(lambda: "the log refuses to be trimmed" in cluster.output)
        for neighbor in range(3, 12):
            cluster.client.add_edges("Message", [1], [neighbor], time=5)
            cluster.client.barrier()
        assert len(cluster.client.sample("everything", [1]).hops[0].center) == 10
        eventually(lambda: cluster.client.status()["ready"])
        assert "Kafka refuses the topics' segment settings" in cluster.output
        assert cluster.output.count("refuses to be trimmed") == 1
        assert values(brokers, cluster.name, "cleanup.policy") == {"delete", "compact"}
