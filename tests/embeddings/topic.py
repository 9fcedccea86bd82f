"""Reads a model's topic as a user would, with a stock consumer and a strict JSON parser."""

import json
import time
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, TopicPartition


def records_of(bootstrap, topic, isolation="read_committed"):
    """Each key and value, in each partition's order."""
    properties = {"bootstrap.servers": bootstrap, "group.id": "a-user", "enable.auto.commit": False}
    properties |= {"isolation.level": isolation, "enable.partition.eof": True, "fetch.wait.max.ms": 10}
    records, deadline = [], time.monotonic() + 120
    with closing(Consumer(properties)) as consumer:
        unread = set(consumer.list_topics(topic, 60).topics[topic].partitions)
        consumer.assign([TopicPartition(topic, partition, 0) for partition in unread])
        consumer.list_topics(topic, 60)  # or it may look for the leaders only a second later
        while unread:
            assert time.monotonic() < deadline
            if (message := consumer.poll(0.1)) is None:
                continue
            if not message.error():
                records.append((message.key(), message.value()))
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard(message.partition())
    return records


def latest_of(bootstrap, topic, isolation="read_committed"):
    last = dict(records_of(bootstrap, topic, isolation))
    return {
        key.decode(): json.loads(value, parse_constant=_refuse)
        for key, value in last.items()
        if value is not None
    }


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
