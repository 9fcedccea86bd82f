"""Topics that belong to other people. Nothing here creates, alters or trims one, not even as a dry run."""

from functools import partial

from confluent_kafka import KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from helios.log.interface import Address, Described
from helios.log.kafka.reader import KafkaReader
from helios.log.kafka.settings import error_of
from helios.log.kafka.topics import NO_TOPIC, Topics

_FETCH_WAIT_MS = 400  # new records end the wait at once, and a source seldom seeks


class KafkaOutsideTopics(Topics):
    def name(self, topic: str) -> str:
        return topic

    def address(self, name: str, partition: int) -> Address:
        return Address(name, partition)

    def describe(self, topic: str) -> Described:
        return self.admin.ask(f"describe the topic {topic}", partial(_described, topic))

    def reader(self) -> KafkaReader:
        return KafkaReader(self._settings, self, _FETCH_WAIT_MS, keeps_keys=True)

    def _is_only_unheard_of(self, client: AdminClient, name: str) -> bool:
        return False


def _described(topic: str, client: AdminClient, timeout_s: float) -> Described:
    answers = client.describe_topics(TopicCollection([topic]), request_timeout=timeout_s)
    try:
        found = answers[topic].result()
    except KafkaException as exception:
        if error_of(exception).code() in NO_TOPIC:
            return Described("", 0)
        raise
    return Described(str(found.topic_id), len(found.partitions))
