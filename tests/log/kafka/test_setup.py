"""What a start does with the topics that it finds."""

import os

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient

from helios.cluster import topics
from helios.cluster.setup import apply_graph_file
from helios.errors import Conflict
from helios.graph_file import parse_graph_file
from helios.log.interface import Address
from helios.log.kafka.log import KafkaLog
from tests.broker.settings import change_settings, settings_of
from tests.failures.stream import GRAPH
from tests.log.waiting import contents, until

TOPICS = [
    "updates",
    "history",
    "wants",
    "checkpoints",
    "rejected",
    "heartbeats",
    "catalog",
    "models",
    "samples-1",
]


@pytest.fixture
def start(kafka, graph, closed):
    def start(text=GRAPH):
        log = closed(KafkaLog(kafka, graph))
        apply_graph_file(log, parse_graph_file(text.replace("college", graph)), 1, False)
        return log

    return start


def change(kafka, graph, settings):
    change_settings(kafka, graph, TOPICS, settings)
    until(
        lambda: all(settings.items() <= each.items() for each in settings_of(kafka, graph, TOPICS).values())
    )


@pytest.mark.parametrize("refused", [False, True])
def test_every_start_restores_the_settings_that_keep_records(kafka, graph, start, refused):
    log = start()
    operators = {"segment.ms": "86400000"}
    expected = {topic: found | operators for topic, found in settings_of(kafka, graph, TOPICS).items()}
    harmful = {"retention.ms": "604800001", "retention.bytes": "1000000000", "max.message.bytes": "1000000"}
    change(kafka, graph, operators | harmful | {"cleanup.policy": "compact,delete"})
    if refused:
        with pytest.raises(Conflict, match="partitions"):
            start(GRAPH.replace("partitions = 4", "partitions = 6"))
    else:
        start()
    until(lambda: settings_of(kafka, graph, TOPICS) == expected, 20)
    assert log.partitions(topics.HISTORY) == 4


def test_topics_that_take_larger_messages_go_on_taking_and_giving_them(kafka, graph, start):
    """The first release allowed 9 MiB."""
    start()
    change(kafka, graph, {"max.message.bytes": str(9 << 20)})
    log, value = start(), os.urandom(8 << 20)
    producer = Producer({"bootstrap.servers": kafka, "message.max.bytes": 9 << 20})
    producer.produce(f"{graph}.updates", value, partition=0)
    producer.flush(60)
    assert contents(log, Address(topics.UPDATES, 0)) == [value]


@pytest.mark.parametrize("lost", ["records", "topic"])
def test_a_graph_that_has_lost_its_catalog_is_not_taken_for_new(kafka, graph, start, lost):
    log = start()
    if lost == "records":
        log.trim(topics.CATALOG, 99)
    else:
        admin = AdminClient({"bootstrap.servers": kafka})
        admin.delete_topics([f"{graph}.catalog"])[f"{graph}.catalog"].result()
        until(lambda: not log.partitions(topics.CATALOG.topic))
    with pytest.raises(Conflict, match=r"its catalog has been deleted.*Restore a backup"):
        start()
