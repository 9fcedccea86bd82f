"""A graph's Kafka topics: their names, partitions and offsets, and trimming."""

import re
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    OFFSET_INVALID,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

from helios.errors import InvalidInput, shown
from helios.log.interface import Address, Refused
from helios.log.kafka.admin import CHANGE_TIMEOUTS, REFUSALS, REQUEST_TIMEOUT_S, Admin, unanswered
from helios.log.kafka.settings import Settings, error_of
from helios.log.rules import missing

CONNECT_TIMEOUT_S = 8.0
# A leader waits this long for its followers to trim. Kafka's default is a minute, which a stopped one uses up.
TRIM_TIMEOUT_S = 3.0

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,199}")
NO_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC)


class Topics:
    """Safe to share between threads."""

    def __init__(self, settings: Settings, graph: str) -> None:
        if not _NAME.fullmatch(graph):
            raise InvalidInput(f"{shown(graph)} cannot name Kafka topics: use letters, digits, _, . and -")
        self.graph = graph
        self.admin = Admin(settings, f"{graph}.catalog", CONNECT_TIMEOUT_S)
        self._settings = settings
        self._known: dict[str, int] = {}

    def name(self, topic: str) -> str:
        return f"{self.graph}.{topic}"

    def locate(self, address: Address, offset: int = OFFSET_INVALID) -> TopicPartition:
        return TopicPartition(self.name(address.topic), int(address.partition), int(offset))

    def address(self, name: str, partition: int) -> Address:
        return Address(name[len(self.graph) + 1 :], partition)

    def partitions(self, topic: str) -> int:
        return self.admin.ask(f"describe the topic {self.name(topic)}", partial(self._describe, topic))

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

    def offsets_at(self, addresses: Iterable[Address], time_ms: int) -> dict[Address, int]:
        ends = self.ends(addresses)  # First, so that no record can slip between the two questions.
        found = self._offsets(ends, OffsetSpec.for_timestamp(max(0, int(time_ms))), lowest=OFFSET_END)
        return {
            address: end if found[address] == OFFSET_END else found[address] for address, end in ends.items()
        }

    def trim(self, limits: Mapping[Address, int]) -> None:
        """One request to each leader. Later questions of this client queue behind it."""
        befores = {address: min(limits[address], end) for address, end in self.ends(limits).items()}
        places = [self.locate(address, before) for address, before in befores.items() if before > 0]
        if not places:
            return
        with self.admin.asking("trim") as client:
            answers = client.delete_records(
                places, operation_timeout=TRIM_TIMEOUT_S, request_timeout=TRIM_TIMEOUT_S + 2
            )
            errors = [
                (place, error)
                for place in places
                if (error := _trim_error(place, answers[place])) is not None
            ]
        if errors:
            # A refusal is to be expected, so it must not hide a fault.
            place, error = min(errors, key=lambda each: each[1].code() in REFUSALS)
            failure = self._settings.unavailable(f"trim {place.topic}", error)
            raise Refused(str(failure)) if error.code() in REFUSALS else failure

    def members_of(self, group: str) -> list[Any]:
        """One attempt, with a client of its own.

        A client that knew the group's coordinator before it restarted times out for ever, or aborts the process.
        """
        admin = Admin(self._settings, self.name("catalog"), CONNECT_TIMEOUT_S)
        with closing(admin), admin.asking(f"describe the group {group}") as client:
            answers = client.describe_consumer_groups([group], request_timeout=REQUEST_TIMEOUT_S)
            return answers[group].result().members

    def close(self) -> None:
        self.admin.close()

    def _describe(self, topic: str, client: AdminClient, timeout_s: float) -> int:
        name = self.name(topic)
        found = client.list_topics(name, timeout_s).topics[name]
        if found.error is not None and found.error.code() not in NO_TOPIC:
            raise KafkaException(found.error)
        if not found.partitions and self._is_only_unheard_of(client, name):
            raise unanswered("it exists, but the broker that was asked has not heard of it")
        self._known[topic] = len(found.partitions)
        return len(found.partitions)

    def _is_only_unheard_of(self, client: AdminClient, name: str) -> bool:
        """A broker that lags, or is cut off, denies that a topic exists. A dry run of creating it gets the truth."""
        answers = client.create_topics([NewTopic(name, 1)], validate_only=True, **CHANGE_TIMEOUTS)
        try:
            answers[name].result()
        except KafkaException as exception:
            if (code := error_of(exception).code()) == KafkaError.TOPIC_ALREADY_EXISTS:
                return True
            if code < KafkaError.UNKNOWN or code in (KafkaError.REQUEST_TIMED_OUT, KafkaError.NOT_CONTROLLER):
                raise  # The client's own codes lie below Kafka's, and mean that no verdict came.
        return False

    def _offsets(
        self,
        addresses: Iterable[Address],
        which: OffsetSpec,
        isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
        lowest: int = 0,
    ) -> dict[Address, int]:
        offsets = dict.fromkeys(addresses, OFFSET_INVALID)

        def ask(client: AdminClient, timeout_s: float) -> None:
            places = {address: self.locate(address) for address, at in offsets.items() if at < lowest}
            for address in places:
                topic, partition = address
                if partition < 0 or (
                    partition >= self._known.get(topic, 0)
                    and partition >= self._describe(topic, client, timeout_s)
                ):
                    raise missing(address)
            question = dict.fromkeys(places.values(), which)
            answers = client.list_offsets(question, isolation_level=isolation, request_timeout=timeout_s)
            failure = None
            for address, place in places.items():
                try:
                    offsets[address] = answers[place].result().offset
                    if offsets[address] < lowest:  # This is all that comes of a request that failed.
                        raise unanswered(f"the leader of {place.topic}[{place.partition}] does not answer")
                except KafkaException as exception:
                    # The client keeps asking a former leader until the topic is described again.
                    self._known[address.topic], failure = 0, error_of(exception)
            if failure is not None:
                raise KafkaException(failure)

        if offsets:
            self.admin.ask("list offsets", ask)
        return offsets


def _trim_error(place: TopicPartition, answer: Future[Any]) -> KafkaError | None:
    try:
        if answer.result().low_watermark < place.offset:
            raise unanswered("its leader does not answer")
    except KafkaException as exception:
        return error_of(exception)
    return None
