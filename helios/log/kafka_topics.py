"""A graph's Kafka topics: creating them, their offsets, and trimming."""

import re
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from confluent_kafka import OFFSET_INVALID, IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

from helios.errors import InvalidInput, Unavailable, shown
from helios.log.interface import MAX_RECORD_BYTES, Address
from helios.log.kafka_settings import Settings, error_of
from helios.log.rules import missing

CONNECT_TIMEOUT_S = 8.0
REQUEST_TIMEOUT_S = 10.0
MAX_MESSAGE_BYTES = MAX_RECORD_BYTES + (1 << 20)

# Kafka frees whole segments, and never the open one. Operators may change these.
_SEGMENTS = {"segment.bytes": str(64 << 20), "segment.ms": str(6 * 3600 * 1000)}
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,199}")
_NO_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC)
_NEW_LEADER = (KafkaError.FENCED_LEADER_EPOCH, KafkaError.NOT_LEADER_FOR_PARTITION)


def kept_for(retention_s: int | None) -> dict[str, str]:
    return {
        "cleanup.policy": "delete",
        "retention.ms": str(-1 if retention_s is None else retention_s * 1000),
        "retention.bytes": "-1",
        "max.message.bytes": str(MAX_MESSAGE_BYTES),
    }


class Topics:
    """Safe to share between threads."""

    def __init__(self, settings: Settings, graph: str) -> None:
        if not _NAME.fullmatch(graph):
            raise InvalidInput(f"{shown(graph)} cannot name Kafka topics: use letters, digits, _, . and -")
        self.graph = graph
        self._settings = settings
        self._known: dict[str, int] = {}
        self._errors: deque[KafkaError] = deque(maxlen=8)
        self._client: AdminClient | None = settings.open(AdminClient, {"error_cb": self._errors.append})
        try:
            self._connect()
        except Unavailable:
            self.close()
            raise

    def name(self, topic: str) -> str:
        return f"{self.graph}.{topic}"

    def locate(self, address: Address, offset: int = OFFSET_INVALID) -> TopicPartition:
        return TopicPartition(self.name(address.topic), int(address.partition), int(offset))

    def address(self, name: str, partition: int) -> Address:
        return Address(name[len(self.graph) + 1 :], partition)

    def create(self, topic: str, partitions: int, config: Mapping[str, str], correct: bool = True) -> None:
        """With `correct`, a topic that exists is given this config too."""
        name = self.name(topic)
        with self._asking(f"create the topic {name}") as admin:
            created = False
            if not self.partitions(topic):
                new = NewTopic(name, partitions, -1, config={**_SEGMENTS, **config})
                with _unless(KafkaError.TOPIC_ALREADY_EXISTS):
                    admin.create_topics([new], request_timeout=REQUEST_TIMEOUT_S)[name].result()
                    created = True
            self._await_leaders(topic, 1)
            if correct and not created:
                self._correct(admin, name, config)
            if self._known[topic] < partitions:
                grown = NewPartitions(name, partitions)
                with _unless(KafkaError.INVALID_PARTITIONS):  # Someone else was first.
                    admin.create_partitions([grown], request_timeout=REQUEST_TIMEOUT_S)[name].result()
                self._await_leaders(topic, partitions)

    def partitions(self, topic: str) -> int:
        name = self.name(topic)
        with self._asking(f"describe the topic {name}") as admin:
            found = admin.list_topics(name, REQUEST_TIMEOUT_S).topics[name]
            if found.error is not None and found.error.code() not in _NO_TOPIC:
                raise KafkaException(found.error)
        self._known[topic] = len(found.partitions)
        return len(found.partitions)

    def exists(self, address: Address) -> bool:
        """Topics only grow, so a yes is remembered until a question about offsets fails."""
        topic, partition = address
        return partition >= 0 and (
            partition < self._known.get(topic, 0) or partition < self.partitions(topic)
        )

    def require(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            if not self.exists(address):
                raise missing(address)

    def starts(self, addresses: Iterable[Address]) -> dict[Address, int]:
        return self._offsets(addresses, OffsetSpec.earliest())

    def ends(self, addresses: Iterable[Address]) -> dict[Address, int]:
        """High watermarks."""
        return self._offsets(addresses, OffsetSpec.latest())

    def stable_ends(self, addresses: Iterable[Address]) -> dict[Address, int]:
        """Offsets below which every transaction is decided."""
        return self._offsets(addresses, OffsetSpec.latest(), IsolationLevel.READ_COMMITTED)

    def offset_at(self, address: Address, time_ms: int) -> int:
        end = self.ends([address])[address]  # First, so that no record can slip between the two questions.
        found = self._offsets([address], OffsetSpec.for_timestamp(max(0, int(time_ms))))[address]
        return end if found < 0 else found

    def trim(self, address: Address, before: int) -> None:
        if (before := min(before, self.ends([address])[address])) > 0:
            with self._asking(f"trim {self.name(address.topic)}[{address.partition}]") as admin:
                answers = admin.delete_records(
                    [self.locate(address, before)], request_timeout=REQUEST_TIMEOUT_S
                )
                for answer in answers.values():
                    answer.result()

    def describe_group(self, group: str) -> Future[Any]:
        with self._asking(f"describe the group {group}") as admin:
            return admin.describe_consumer_groups([group], request_timeout=REQUEST_TIMEOUT_S)[group]

    def close(self) -> None:
        self._client = None

    def _connect(self) -> None:
        deadline = time.monotonic() + CONNECT_TIMEOUT_S
        cause: KafkaError | str = "no answer; check the address and security.protocol"
        while self._client is not None and time.monotonic() < deadline:
            answer = self._client.describe_cluster(request_timeout=1.0)
            if answer.exception() is None:
                return
            self._client.poll(0)
            for error in self._errors:
                if error.code() == KafkaError._AUTHENTICATION:
                    raise self._settings.unavailable("authenticate", error)
                if error.code() != KafkaError._ALL_BROKERS_DOWN:
                    cause = error
            time.sleep(0.05)
        raise self._settings.unavailable("connect", cause)

    def _await_leaders(self, topic: str, partitions: int) -> None:
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while True:
            try:
                self.ends(Address(topic, partition) for partition in range(partitions))
                return
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.01)

    def _correct(self, admin: AdminClient, name: str, config: Mapping[str, str]) -> None:
        resource = ConfigResource("topic", name)
        found = admin.describe_configs([resource], request_timeout=REQUEST_TIMEOUT_S)[resource].result()
        changes = [
            ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
            for key, value in config.items()
            if key not in found or found[key].value != value
        ]
        if changes:
            resource = ConfigResource("topic", name, incremental_configs=changes)
            admin.incremental_alter_configs([resource], request_timeout=REQUEST_TIMEOUT_S)[resource].result()

    def _offsets(
        self,
        addresses: Iterable[Address],
        which: OffsetSpec,
        isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
    ) -> dict[Address, int]:
        located = {address: self.locate(address) for address in addresses}
        if not located:
            return {}

        def ask(admin: AdminClient) -> dict[Address, int]:
            self.require(located)
            question = dict.fromkeys(located.values(), which)
            try:
                answers = admin.list_offsets(
                    question, isolation_level=isolation, request_timeout=REQUEST_TIMEOUT_S
                )
                return {address: answers[place].result().offset for address, place in located.items()}
            except KafkaException:
                # The admin client keeps asking a former leader until the topic is described again.
                self._known.update({address.topic: 0 for address in located})
                raise

        with self._asking("list offsets") as admin:
            with _unless(*_NEW_LEADER):
                return ask(admin)
            return ask(admin)

    @contextmanager
    def _asking(self, action: str) -> Iterator[AdminClient]:
        if (admin := self._client) is None:
            raise self._settings.unavailable(action, "the log is closed")
        try:
            yield admin
        except KafkaException as exception:
            raise self._settings.unavailable(action, error_of(exception)) from None
        finally:
            admin.poll(0)  # Its log lines and errors queue up until they are served.


@contextmanager
def _unless(*harmless: int) -> Iterator[None]:
    try:
        yield
    except KafkaException as exception:
        if error_of(exception).code() not in harmless:
            raise
