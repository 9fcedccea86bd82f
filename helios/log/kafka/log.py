"""The log of a cluster: Apache Kafka, with topics named `<graph>.<topic>`."""

import threading
import uuid
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import closing
from types import MappingProxyType

from confluent_kafka import KafkaException

from helios.log.interface import Address, Output, Progress, TopicOptions
from helios.log.kafka import progress as kafka_progress
from helios.log.kafka.admin import REQUEST_TIMEOUT_S
from helios.log.kafka.compacted import KafkaCompactedTopic
from helios.log.kafka.group import GROUP, LEASED_TOPIC, Seat
from helios.log.kafka.member import KafkaMember
from helios.log.kafka.outside import KafkaOutsideTopics
from helios.log.kafka.progress import ProgressTail
from helios.log.kafka.reader import KafkaReader
from helios.log.kafka.settings import Properties, Settings, error_of
from helios.log.kafka.setup import TopicSetup, kept_for
from helios.log.kafka.topics import Topics
from helios.log.kafka.writer import PlainWriter, TransactionalWriter
from helios.log.rules import check_sizes


class KafkaLog:
    """Connects at once, so that a wrong address or password is one clear error. Other clients open on use.

    `writer_id` must differ between live processes. With one, a restarted process's first transaction
    aborts the one that its predecessor left open, which would otherwise block readers until it times out.
    """

    def __init__(
        self,
        bootstrap: str,
        graph: str,
        properties: Properties = MappingProxyType({}),
        writer_id: str | None = None,
        topic_options: TopicOptions | None = None,
    ) -> None:
        self._settings = Settings(bootstrap, properties)
        self._topics = Topics(self._settings, graph)
        self._setup = TopicSetup(self._settings, self._topics, topic_options or TopicOptions())
        self._trimmer: Topics | None = None
        self._outside: KafkaOutsideTopics | None = None
        self._plain = PlainWriter(self._settings, self._topics)
        transactional_id = self._topics.name(f"writer.{writer_id or uuid.uuid4().hex}")
        self._transactions = TransactionalWriter(self._settings, self._topics, transactional_id)
        self._transacting = threading.Lock()
        self._tail: ProgressTail | None = None
        self._tailing = threading.Lock()

    def create(self, topic: str, partitions: int, retention_s: int | None = None) -> None:
        self._setup.ensure(topic, partitions, kept_for(retention_s))

    def partitions(self, topic: str) -> int:
        return self._topics.partitions(topic)

    def append(self, outputs: Sequence[Output]) -> None:
        if len(outputs) <= 1:
            self.append_each(outputs)
            return
        self._check(outputs)
        if not self._transacting.acquire(timeout=2 * REQUEST_TIMEOUT_S):
            raise self._settings.unavailable("append", "earlier appends have not finished")
        try:
            with self._transactions.transaction() as sender:
                sender.send(outputs).wait()
        except KafkaException as exception:
            raise self._settings.unavailable("append", error_of(exception)) from None
        finally:
            self._transacting.release()

    def append_each(self, outputs: Sequence[Output]) -> None:
        """Append durably and in order, without a transaction: after an error, some may have been written."""
        if outputs:
            self._check(outputs)
            self._plain.write(outputs)

    def reader(self) -> KafkaReader:
        return KafkaReader(self._settings, self._topics)

    def outside(self) -> KafkaOutsideTopics:
        # With connections of its own, so that trouble with those topics holds up no question about the graph's.
        outside = self._outside = self._outside or KafkaOutsideTopics(self._settings, self._topics.graph)
        return outside

    def compacted(
        self, topic: str, partitions: int, own: Collection[int], shared: Collection[int]
    ) -> KafkaCompactedTopic:
        self._setup.ensure(topic, partitions, {"cleanup.policy": "compact"})
        return KafkaCompactedTopic(self._settings, self._topics, topic, own, shared)

    def starts(self, addresses: Iterable[Address]) -> dict[Address, int]:
        return self._topics.starts(addresses)

    def ends(self, addresses: Iterable[Address]) -> dict[Address, int]:
        return self._topics.ends(addresses)

    def offset_at(self, address: Address, time_ms: int) -> int:
        return self.offsets_at([address], time_ms)[address]

    def offsets_at(self, addresses: Iterable[Address], time_ms: int) -> dict[Address, int]:
        return self._topics.offsets_at(addresses, time_ms)

    def trim(self, address: Address, before: int) -> None:
        self.trim_each({address: before})

    def trim_each(self, limits: Mapping[Address, int]) -> None:
        # A broker answers a connection's requests in order, so trims have connections of their own.
        trimmer = self._trimmer = self._trimmer or Topics(self._settings, self._topics.graph)
        trimmer.trim(limits)

    def join(self, worker_id: str, partitions: int) -> KafkaMember:
        self._setup.ensure(LEASED_TOPIC, partitions, kept_for(None), restore=False)
        self._setup.ensure(kafka_progress.TOPIC, partitions, kafka_progress.CONFIG)
        return KafkaMember(self._settings, self._topics, worker_id, partitions)

    def seated(self) -> set[str]:
        return {each.group_instance_id for each in self._topics.members_of(self._topics.name(GROUP))} - {None}

    def unseat(self, worker_id: str) -> None:
        """The client has no call for that, so it takes the worker's seat and leaves it."""
        with closing(Seat(self._settings, self._topics, worker_id, 0)) as seat:
            seat.wait_until_joined(REQUEST_TIMEOUT_S)

    def progress(self, partitions: int) -> dict[int, Progress]:
        addresses = [Address(kafka_progress.TOPIC, partition) for partition in range(partitions)]
        if not (addresses and self._topics.exists(addresses[-1])):
            return {partition: Progress({}, b"") for partition in range(partitions)}
        stable_ends = self._topics.stable_ends(addresses)
        with self._tailing:
            self._tail = self._tail or ProgressTail(self._topics, self.reader())
            return self._tail.read_to(stable_ends)

    def close(self) -> None:
        with self._tailing:
            if self._tail is not None:
                self._tail.close()
                self._tail = None
        with self._transacting:
            self._transactions.close()
        self._plain.close()
        self._topics.close()
        for others in filter(None, (self._trimmer, self._outside)):
            others.close()

    def _check(self, outputs: Sequence[Output]) -> None:
        check_sizes(outputs)
        self._topics.require({address for address, _ in outputs})
