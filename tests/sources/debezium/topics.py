"""Makes, reads and fills the topics that Debezium writes. A record is a dict that JSON can hold."""

import json
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

# A recording keeps its timestamps, however far they are from this machine's clock.
_ANY_TIME = {"retention.ms": "-1", "message.timestamp.after.max.ms": str(2**63 - 1)}


def create(bootstrap, partitions):
    admin = AdminClient({"bootstrap.servers": bootstrap})
    topics = [NewTopic(topic, count, config=_ANY_TIME) for topic, count in partitions.items()]
    for answer in admin.create_topics(topics).values():
        answer.result()


def read(bootstrap, topic, partitions):
    settings = {"group.id": topic, "enable.auto.commit": False, "enable.partition.eof": True}
    records, unfinished = [], set(range(partitions))
    with closing(Consumer({"bootstrap.servers": bootstrap, **settings})) as consumer:
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in unfinished])
        while unfinished:
            message = consumer.poll(120)
            assert message is not None, f"{topic} gives nothing"
            if error := message.error():
                assert error.code() == KafkaError._PARTITION_EOF, error
                unfinished.discard(message.partition())
            else:
                records.append(_record(message))
    return sorted(records, key=lambda record: (record["partition"], record["offset"]))


def write(bootstrap, records_by_topic):
    """Into new topics, where each record gets the offset that it had."""
    producer, errors = Producer({"bootstrap.servers": bootstrap, "enable.idempotence": True}), []
    for topic, records in records_by_topic.items():
        for record in records:
            fields = {name: record[name] for name in ("key", "value", "partition", "timestamp", "headers")}
            producer.produce(topic, **fields, on_delivery=lambda error, _: errors.append(error))
    assert producer.flush(120) == 0
    assert not any(errors), errors


def change(record):
    value = json.loads(record["value"])
    return value.get("payload", value)


def operation(record):
    """Debezium's letter for the change, or "tombstone"."""
    return "tombstone" if record["value"] is None else change(record)["op"]


def _record(message):
    return {
        "partition": message.partition(),
        "offset": message.offset(),
        "timestamp": message.timestamp()[1],
        "headers": {name: _text(value) for name, value in message.headers() or []},
        "key": _text(message.key()),
        "value": _text(message.value()),
    }


def _text(data):
    return None if data is None else data.decode()
