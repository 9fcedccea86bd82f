"""The Kafka floors: stock clients that do nothing with what they carry."""

import gc
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from confluent_kafka import OFFSET_BEGINNING, Consumer, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from load_tests.bench.arrivals import Latencies

_LIMIT_S = 120
_CLIENT = {"socket.nagle.disable": True, "retry.backoff.ms": 1, "log_level": 3}
_CONSUMER = {
    "group.id": "bare",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "isolation.level": "read_committed",
    # By default, a consumer whose queue was once full rests for a second.
    "fetch.queue.backoff.ms": 1,
    "max.partition.fetch.bytes": 4 << 20,
}
_MESSAGES_AT_ONCE = 1000


class BareKafka:
    def __init__(self, bootstrap: str) -> None:
        self._settings = {"bootstrap.servers": bootstrap, **_CLIENT}
        self._admin = AdminClient(self._settings)
        self._bulk, self._prompt = self._producer(linger_ms=50), self._producer(linger_ms=0)

    def partitions(self, topic: str) -> int:
        return len(self._admin.list_topics(topic, _LIMIT_S).topics[topic].partitions)

    def release(self, topic: str, records: Sequence[bytes]) -> float:
        """Writes the records in one transaction, and gives the time of its commit.

        They all become readable at once, so the producer's own pace bounds nobody's rate.
        """
        partitions = self.partitions(topic)
        self._bulk.begin_transaction()
        for number, record in enumerate(records):
            self._bulk.produce(topic, record, partition=number % partitions)
        self._bulk.flush(_LIMIT_S)
        committed_s = time.perf_counter()
        self._bulk.commit_transaction(_LIMIT_S)
        return committed_s

    def records_per_s(self, records: Sequence[bytes], partitions: int) -> float:
        with self._new_topic(partitions) as (topic, consumer):
            unread, size = len(records), 0
            started_s = self.release(topic, records)
            while unread:
                if not (messages := consumer.consume(min(unread, _MESSAGES_AT_ONCE), _LIMIT_S)):
                    raise RuntimeError(f"the bare consumer got nothing for {_LIMIT_S} s")
                size += sum(map(len, map(Message.value, messages)))
                unread -= len(messages)
            taken_s = time.perf_counter() - started_s
        assert size == sum(map(len, records)), "the bare consumer read other records than were sent"
        return len(records) / taken_s

    def transactions(self, count: int) -> Latencies:
        """One small record in each, from its begin to the consumer. The first fifth only warm up."""
        latencies = []
        with self._new_topic(1) as (topic, consumer):
            for number in range(count + count // 4):
                started_s = time.perf_counter()
                self._prompt.begin_transaction()
                self._prompt.produce(topic, b"%d" % number)
                self._prompt.commit_transaction(_LIMIT_S)
                message = consumer.poll(_LIMIT_S)
                latencies.append(time.perf_counter() - started_s)
                assert message is not None and message.value() == b"%d" % number, "a transaction was lost"
                time.sleep(0.003)  # the broker would make one that follows at once try again
        return Latencies.of(latencies[-count:])

    def _producer(self, linger_ms: int) -> Producer:
        queue = {"linger.ms": linger_ms, "queue.buffering.max.messages": 0}
        producer = Producer({**self._settings, **queue, "transactional.id": f"bare-{uuid.uuid4().hex}"})
        producer.init_transactions(_LIMIT_S)
        return producer

    @contextmanager
    def _new_topic(self, partitions: int) -> Iterator[tuple[str, Consumer]]:
        """Its consumer has read a record from every partition, so it is connected and waiting."""
        topic = f"bare-{uuid.uuid4().hex}"
        self._admin.create_topics([NewTopic(topic, partitions, 1)])[topic].result(_LIMIT_S)
        deadline_s = time.monotonic() + _LIMIT_S
        while self.partitions(topic) < partitions and time.monotonic() < deadline_s:
            time.sleep(0.05)
        self.release(topic, [b"first"] * partitions)
        with closing(Consumer(self._settings | _CONSUMER)) as consumer:
            consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in range(partitions)])
            assert len(consumer.consume(partitions, _LIMIT_S)) == partitions
            gc.disable()
            try:
                yield topic, consumer
            finally:
                gc.enable()
