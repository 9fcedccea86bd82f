"""A sampling worker in Kafka's consumer group, which deals out the partitions and fences zombies."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from helios.errors import Unavailable
from helios.log import kafka_progress
from helios.log.interface import Address, Fenced, Lease, Output, Progress
from helios.log.kafka_progress import ProgressTail
from helios.log.kafka_settings import Properties, Settings, error_of, logger
from helios.log.kafka_topics import REQUEST_TIMEOUT_S, Topics
from helios.log.kafka_writer import Sender, TransactionalWriter, persist
from helios.log.progress_format import encode_progress
from helios.log.rules import Terms, check_sizes, check_terms

LEASED_TOPIC = "history"
HEARTBEAT_S = 0.3
LEAVE_TIMEOUT_S = 2.0

_GROUP: Properties = {
    "partition.assignment.strategy": "cooperative-sticky",
    "enable.auto.commit": False,
    "session.timeout.ms": 8000,
    "heartbeat.interval.ms": int(HEARTBEAT_S * 1000),
    "max.poll.interval.ms": 300_000,
}

_REBALANCING = (KafkaError.ILLEGAL_GENERATION, KafkaError.REBALANCE_IN_PROGRESS, KafkaError.UNKNOWN_MEMBER_ID)
_REFUSED = (
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.INVALID_SESSION_TIMEOUT,
)


class KafkaMember:
    def __init__(self, settings: Settings, topics: Topics, worker_id: str, partitions: int) -> None:
        self._settings, self._topics = settings, topics
        self._worker_id = worker_id
        self._partitions = partitions
        self._terms: dict[int, int] = {}
        self._new_terms = count(time.time_ns() // 1000)
        self._retired = self._closed = False
        self._writer = TransactionalWriter(settings, topics, topics.name(f"sampler.{worker_id}"))
        self._open_writer()
        self._tail = ProgressTail(settings, topics)
        # A static member: a restart takes over its predecessor's partitions without waiting out a session.
        identity = {"group.id": topics.name("samplers"), "group.instance.id": worker_id}
        self._consumer = settings.open(Consumer, {**_GROUP, **identity})
        self._consumer.subscribe(
            [topics.name(LEASED_TOPIC)], on_assign=self._gained, on_revoke=self._lost, on_lost=self._lost
        )

    def lease(self) -> Lease:
        self._follow_group(0)
        return Terms(dict(sorted(self._terms.items())))

    def recover(self, partition: int) -> Progress | None:
        if not self._retired:
            self._open_writer()  # Settles a commit of our own whose outcome is unknown.
        address = Address(kafka_progress.TOPIC, partition)
        end = self._topics.ends([address])[address]
        stable = self._topics.stable_ends([address])
        if stable[address] < end:
            return None
        try:
            return self._tail.read_to(stable)[partition]
        finally:
            self._tail.forget()

    def commit(self, lease: Lease, outputs: Sequence[Output], progress: Mapping[int, Progress]) -> None:
        check_sizes(outputs)
        self._topics.require({address for address, _ in outputs})
        offsets = self._group_offsets(progress)
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while True:
            self._follow_group(0)
            check_terms(lease.terms, self._terms, progress)
            try:
                with self._writer.transaction() as sender:
                    self._write(sender, lease, outputs, progress, offsets)
                return
            except KafkaException as exception:
                error = error_of(exception)
            if not self._writer.is_open:
                # If a successor fenced the producer, opening another would fence it back. A heartbeat tells.
                self._follow_group(3 * HEARTBEAT_S)
            elif error.code() in _REBALANCING and time.monotonic() < deadline:
                self._follow_group(HEARTBEAT_S / 3)
                continue
            raise Fenced(str(self._settings.unavailable("commit", error)))

    def close(self) -> None:
        if self._closed:
            return
        with suppress(KafkaException, Unavailable):
            if not self._retired:
                self._leave()
        self._closed = self._retired = True
        self._terms.clear()
        with suppress(KafkaException):
            self._consumer.close()
        self._tail.close()
        self._writer.close()

    def _write(
        self,
        sender: Sender,
        lease: Lease,
        outputs: Sequence[Output],
        progress: Mapping[int, Progress],
        offsets: list[TopicPartition],
    ) -> None:
        # 1. Progress is on the broker before the group is asked. So if the group says yes, any later
        #    owner's `recover` finds this transaction and waits for its outcome.
        records = [
            (Address(kafka_progress.TOPIC, index), encode_progress(p)) for index, p in progress.items()
        ]
        for deliveries in (sender.send(records, kafka_progress.KEY), sender.send(outputs)):
            deliveries.wait()
        # 2. The newest generation stands for the lease only if the terms still hold after it was read:
        #    the consumer cannot rejoin without a partition until `_lost` has run.
        generation = self._consumer.consumer_group_metadata()
        self._follow_group(0)
        check_terms(lease.terms, self._terms, progress)
        # 3. The broker refuses the offsets of a member or a generation that is gone.
        persist(lambda timeout_s: sender.producer.send_offsets_to_transaction(offsets, generation, timeout_s))

    def _group_offsets(self, progress: Mapping[int, Progress]) -> list[TopicPartition]:
        """Never empty: without offsets, nothing would check the generation."""
        offsets = {Address(LEASED_TOPIC, partition): 0 for partition in progress}
        for each in progress.values():
            offsets.update(each.offsets)
        return [self._topics.locate(a, offset) for a, offset in offsets.items() if self._topics.exists(a)]

    def _open_writer(self) -> None:
        try:
            self._writer.open()
        except KafkaException as exception:
            raise self._settings.unavailable("start transactions", error_of(exception)) from None

    def _follow_group(self, wait_s: float) -> None:
        """Run the rebalance callbacks that are due."""
        deadline = time.monotonic() + wait_s
        while not self._retired:
            try:
                event = self._consumer.poll(max(0.0, deadline - time.monotonic()))
                error = None if event is None else event.error()
            except KafkaException as exception:
                error = error_of(exception)
            if error is None:
                return
            if error.fatal() or error.code() in (KafkaError._FATAL, KafkaError.FENCED_INSTANCE_ID):
                reason = self._settings.redact(error.str())
                logger.error("sampling worker %s was replaced and stays idle: %s", self._worker_id, reason)
                self._retired = True
                self._terms.clear()
            elif error.code() in _REFUSED:
                raise self._settings.unavailable("join the samplers' group", error)

    def _gained(self, consumer: Consumer, places: list[TopicPartition]) -> None:
        for place in places:
            place.offset = OFFSET_END  # Or the consumer would ask for the group's offsets.
            if place.partition < self._partitions:
                self._terms[place.partition] = next(self._new_terms)
        consumer.incremental_assign(places)
        consumer.pause(places)

    def _lost(self, _consumer: Consumer, places: list[TopicPartition]) -> None:
        for place in places:
            self._terms.pop(place.partition, None)

    def _leave(self) -> None:
        """Closing would keep a static member's place until its session ends. Unsubscribing gives it up."""
        self._consumer.unsubscribe()
        deadline = time.monotonic() + LEAVE_TIMEOUT_S
        while self._consumer.memberid() and not self._retired and time.monotonic() < deadline:
            self._follow_group(0.01)
