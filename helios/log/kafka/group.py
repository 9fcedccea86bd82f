"""A seat in Kafka's consumer group, which deals out the logical partitions. It fetches nothing."""

import time
from concurrent.futures import Future
from contextlib import suppress
from itertools import count
from typing import Any

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from helios.errors import Unavailable
from helios.log.kafka.background import in_background
from helios.log.kafka.settings import Properties, Settings, error_of, logger
from helios.log.kafka.topics import Topics

GROUP, LEASED_TOPIC = "samplers", "history"
HEARTBEAT_S = 0.3
LEAVE_TIMEOUT_S = 2.0
VACANCY_CHECK_S = 1.0

_GROUP: Properties = {
    "partition.assignment.strategy": "cooperative-sticky",
    "enable.auto.commit": False,
    "session.timeout.ms": 8000,
    "heartbeat.interval.ms": int(HEARTBEAT_S * 1000),
    "max.poll.interval.ms": 300_000,
}

_REFUSED = (
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.INVALID_SESSION_TIMEOUT,
)


class Seat:
    """A static member, so that a restart takes over its predecessor's partitions at once.

    Kafka fences a member whose ID another has taken, but after a broker restart it can also fence one that
    raced with its own rejoin. So a fenced seat holds nothing, and rejoins once nobody else has its ID.
    """

    def __init__(self, settings: Settings, topics: Topics, worker_id: str, partitions: int) -> None:
        self.terms: dict[int, int] = {}
        self._settings, self._topics = settings, topics
        self._worker_id = worker_id
        self._partitions = partitions
        self._group = topics.name(GROUP)
        self._new_terms = count(time.time_ns() // 1000)
        self._closed = False
        self._last_member_id: str | None = None
        self._question: Future[list[Any]] | None = None
        self._ask_at = 0.0
        self._consumer: Consumer | None = self._join()

    @property
    def is_taken(self) -> bool:
        return self._consumer is not None

    def generation(self) -> Any:
        """The group metadata for a commit, or None when fenced."""
        return None if self._consumer is None else self._consumer.consumer_group_metadata()

    def follow(self, wait_s: float = 0) -> None:
        """Bring `terms` up to date by running the rebalance callbacks that are due."""
        if self._consumer is None and not self._closed and self._is_vacant():
            self._consumer = self._join()
        deadline = time.monotonic() + wait_s
        while self._consumer is not None:
            try:
                event = self._consumer.poll(max(0.0, deadline - time.monotonic()))
                error = None if event is None else event.error()
            except KafkaException as exception:
                error = error_of(exception)
            if error is None:
                return
            if error.fatal() or error.code() in (KafkaError._FATAL, KafkaError.FENCED_INSTANCE_ID):
                reason = self._settings.redact(error.str())
                logger.warning("sampling worker %s waits until its ID is free: %s", self._worker_id, reason)
                self._last_member_id = self._consumer.memberid()
                self._give_up()
            elif error.code() in _REFUSED:
                raise self._settings.unavailable("join the samplers' group", error)

    def wait_until_joined(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while self._consumer is not None and not self._consumer.memberid() and time.monotonic() < deadline:
            self.follow(0.05)
        self.follow(HEARTBEAT_S)  # for its assignment

    def close(self) -> None:
        self._closed = True
        if self._consumer is not None:
            # Closing alone would keep a static member's place until its session ends.
            with suppress(KafkaException, Unavailable):
                self._consumer.unsubscribe()
                deadline = time.monotonic() + LEAVE_TIMEOUT_S
                while (
                    self._consumer is not None and self._consumer.memberid() and time.monotonic() < deadline
                ):
                    self.follow(0.01)
        self._give_up()

    def _join(self) -> Consumer:
        identity = {"group.id": self._group, "group.instance.id": self._worker_id}
        consumer = self._settings.open(Consumer, {**_GROUP, **identity})
        consumer.subscribe(
            [self._topics.name(LEASED_TOPIC)],
            on_assign=self._gained,
            on_revoke=self._lost,
            on_lost=self._lost,
        )
        return consumer

    def _give_up(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer is not None:
            with suppress(KafkaException):
                consumer.close()
        self.terms.clear()

    def _is_vacant(self) -> bool:
        """Asks in the background, so that it never waits."""
        if self._question is None and time.monotonic() >= self._ask_at:
            self._question = in_background("vacancy", lambda: self._topics.members_of(self._group))
        if self._question is None or not self._question.done():
            return False
        answer, self._question = self._question, None
        self._ask_at = time.monotonic() + VACANCY_CHECK_S
        return answer.exception() is None and not any(
            member.group_instance_id == self._worker_id and member.member_id != self._last_member_id
            for member in answer.result()
        )

    def _gained(self, consumer: Consumer, places: list[TopicPartition]) -> None:
        for place in places:
            place.offset = OFFSET_END  # Or the consumer would ask for the group's offsets.
            if place.partition < self._partitions:
                self.terms[place.partition] = next(self._new_terms)
        consumer.incremental_assign(places)
        consumer.pause(places)

    def _lost(self, _consumer: Consumer, places: list[TopicPartition]) -> None:
        for place in places:
            self.terms.pop(place.partition, None)
