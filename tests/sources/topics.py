"""Topics of a user's own, written with stock clients."""

import uuid

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from tests.cluster import eventually
from tests.sources.bank import encoded


class Topics:
    def __init__(self, kafka):
        self.prefix, self._settings = f"own-{uuid.uuid4().hex[:8]}", {"bootstrap.servers": kafka}
        self.admin = AdminClient(self._settings)

    def name(self, topic):
        return f"{self.prefix}.{topic}"

    def create(self, topic, partitions, **config):
        self.admin.create_topics([NewTopic(self.name(topic), partitions, 1, config=config)])[
            self.name(topic)
        ].result()
        self.wait_for(topic, partitions)

    def wait_for(self, topic, partitions):
        eventually(lambda: self.partitions(topic) == partitions)

    def partitions(self, topic):
        found = self.admin.list_topics(timeout=10).topics.get(self.name(topic))
        return len(found.partitions) if found else 0

    def send(self, topic, records, partition=0, commit=None):
        """Each record is a value, or a key and a value. With `commit`, they go in a transaction."""
        producer = Producer(self._settings | ({} if commit is None else {"transactional.id": self.prefix}))
        producer.list_topics(self.name(topic), 10)
        if commit is not None:
            producer.init_transactions()
            producer.begin_transaction()
        for record in records:
            key, value = record if isinstance(record, tuple) else (None, record)
            producer.produce(self.name(topic), encoded(value) or None, encoded(key) or None, partition)
        assert producer.flush(60) == 0
        if commit is not None:
            producer.commit_transaction() if commit else producer.abort_transaction()
