"""A sampling worker on Kafka: a step is one transaction, which the group fences."""

import time
from collections.abc import Mapping, Sequence

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from helios.log.interface import Address, Fenced, Lease, Output, Progress
from helios.log.kafka import progress as kafka_progress
from helios.log.kafka.admin import REQUEST_TIMEOUT_S
from helios.log.kafka.group import HEARTBEAT_S, LEASED_TOPIC, Seat
from helios.log.kafka.progress import ProgressTail
from helios.log.kafka.reader import KafkaReader
from helios.log.kafka.settings import Settings, error_of
from helios.log.kafka.topics import Topics
from helios.log.kafka.writer import Abandoned, Sender, TransactionalWriter, persist_or_abandon
from helios.log.progress_format import encode_progress
from helios.log.rules import Terms, check_sizes, check_terms

_FIRST_PATIENCE_S = 1.5
_REBALANCING = (KafkaError.ILLEGAL_GENERATION, KafkaError.REBALANCE_IN_PROGRESS, KafkaError.UNKNOWN_MEMBER_ID)


class KafkaMember:
    def __init__(self, settings: Settings, topics: Topics, worker_id: str, partitions: int) -> None:
        self._settings, self._topics = settings, topics
        self._writer = TransactionalWriter(settings, topics, topics.name(f"sampler.{worker_id}"))
        self._open_writer()
        # It seeks for every partition and is idle otherwise, so its fetches are short.
        self._tail = ProgressTail(topics, KafkaReader(settings, topics, fetch_wait_ms=5))
        self._seat = Seat(settings, topics, worker_id, partitions)

    def lease(self) -> Lease:
        self._seat.follow()
        if not self._seat.is_taken:
            self._writer.close()  # Whoever took the seat has fenced it.
        return Terms(dict(sorted(self._seat.terms.items())))

    def recover(self, partition: int) -> Progress | None:
        if self._seat.is_taken:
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
        deadline, patience_s = time.monotonic() + REQUEST_TIMEOUT_S, _FIRST_PATIENCE_S
        while True:
            self._seat.follow()
            check_terms(lease.terms, self._seat.terms, progress)
            try:
                with self._writer.transaction() as sender:
                    self._write(sender, lease, outputs, progress, offsets, patience_s)
                return
            except KafkaException as exception:
                error, abandoned = error_of(exception), isinstance(exception, Abandoned)
            if not self._writer.is_open:
                # If a successor fenced the producer, opening another would fence it back. A heartbeat tells.
                self._seat.follow(3 * HEARTBEAT_S)
            if abandoned and time.monotonic() < deadline:
                patience_s *= 2  # in case the broker is merely slow
                continue  # with a new producer, which is far quicker than a recovery
            if self._writer.is_open and error.code() in _REBALANCING and time.monotonic() < deadline:
                self._seat.follow(HEARTBEAT_S / 3)
                continue
            raise Fenced(str(self._settings.unavailable("commit", error)))

    def close(self) -> None:
        self._seat.close()
        self._tail.close()
        self._writer.close()

    def _write(
        self,
        sender: Sender,
        lease: Lease,
        outputs: Sequence[Output],
        progress: Mapping[int, Progress],
        offsets: list[TopicPartition],
        patience_s: float,
    ) -> None:
        # 1. Progress is on the broker before the group is asked. So if the group says yes, any later
        #    owner's `recover` finds this transaction and waits for its outcome.
        records = [
            (Address(kafka_progress.TOPIC, index), encode_progress(p)) for index, p in progress.items()
        ]
        for deliveries in (sender.send(records, kafka_progress.KEY), sender.send(outputs)):
            deliveries.wait()
        # 2. The newest generation stands for the lease only if the terms still hold after it was read:
        #    the consumer cannot rejoin without a partition until `follow` has given it up.
        generation = self._seat.generation()
        self._seat.follow()
        check_terms(lease.terms, self._seat.terms, progress)
        # 3. The broker refuses the offsets of a member or a generation that is gone.
        #    After a broker restart, librdkafka can wait here for ever.
        persist_or_abandon(
            lambda timeout_s: sender.producer.send_offsets_to_transaction(offsets, generation, timeout_s),
            patience_s,
        )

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
