"""Reading Kafka by plain assignment. Messages become columns through `map`, with no bytecode for each."""

import time
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate, compress, groupby
from operator import itemgetter, not_
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message

from helios.errors import Unavailable
from helios.log.interface import Address, Fetched
from helios.log.kafka.background import in_background
from helios.log.kafka.lookout import Lookout
from helios.log.kafka.settings import Properties, Settings, error_of, logger
from helios.log.kafka.topics import Topics
from helios.log.rules import out_of_range, send_to_back

MESSAGES_PER_CALL = 20_000
RETRY_S = 0.1
# New records end a fetch's wait at once, but a seek has to sit it out.
FETCH_WAIT_MS = 50

_CONSUMER: Properties = {
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "fetch.queue.backoff.ms": 2,
    "fetch.error.backoff.ms": 50,
    "socket.timeout.ms": 10_000,  # How long a leader that hangs holds up a fetch.
    "fetch.max.bytes": 16 << 20,
    "queued.max.messages.kbytes": 16 << 10,
    "queued.min.messages": 100_000,
}

# After these, librdkafka either skips the records or fetches them again for ever.
_UNREADABLE = (
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
    KafkaError.INVALID_MSG,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
)
_UNKNOWN = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION)


@dataclass
class _Cursor:
    """One partition: records taken from the consumer that no poll has returned yet."""

    position: int
    """As the caller knows it."""
    reached: int
    """Past the records held here, and any markers after them."""
    assigned: bool = False
    heard: bool = False
    """Until a message comes, the consumer may still report the position from before a seek."""
    suspect: bool = False
    """Kafka said that `reached` is out of range."""
    values: list[bytes] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)
    times_ms: list[int] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)
    held_bytes: int = 0

    def take(self, max_bytes: int) -> Fetched:
        """At least one record, if there is any."""
        if self.held_bytes < max_bytes:
            fetched = Fetched(self.values, self.offsets, self.times_ms, self.reached, self.keys)
            self.values, self.offsets, self.times_ms, self.keys = [], [], [], []
            self.position, self.held_bytes = self.reached, 0
            return fetched
        ends = list(accumulate(map(len, self.values)))
        count = bisect_left(ends, max_bytes) + 1
        self.held_bytes -= ends[count - 1] if count < len(ends) else self.held_bytes
        self.position = self.offsets[count] if count < len(self.offsets) else self.reached
        fetched = Fetched(
            self.values[:count], self.offsets[:count], self.times_ms[:count], self.position, self.keys[:count]
        )
        del self.values[:count], self.offsets[:count], self.times_ms[:count], self.keys[:count]
        return fetched


def _never_none(values: list[Any]) -> list[bytes]:
    return values if all(values) else [value or b"" for value in values]


class KafkaReader:
    def __init__(
        self, settings: Settings, topics: Topics, fetch_wait_ms: int = FETCH_WAIT_MS, keeps_keys: bool = False
    ) -> None:
        self._settings, self._topics, self._keeps_keys = settings, topics, keeps_keys
        # librdkafka insists on a group. This one is never joined and commits nothing.
        own = {"group.id": f"{topics.graph}.readers", "fetch.wait.max.ms": fetch_wait_ms}
        self._properties = {**_CONSUMER, **own}
        self._consumer = settings.open(Consumer, self._properties)
        self._lookout = Lookout(topics.stable_ends)
        self._cursors: dict[Address, _Cursor] = {}
        self._described: set[tuple[str, int]] = set()
        self._retry_at = 0.0
        self._closed = False

    def seek(self, address: Address, offset: int) -> None:
        self.drop(address)
        self._cursors[address] = _Cursor(int(offset), int(offset))
        self._retry_at = 0.0

    def drop(self, address: Address) -> None:
        if cursor := self._cursors.pop(address, None):
            self._unassign(address, cursor)

    def poll(self, max_bytes: int, timeout_s: float) -> dict[Address, Fetched]:
        deadline = time.monotonic() + timeout_s
        try:
            self._assign_waiting()
            while True:
                self._fill(max_bytes)
                if self._lookout.is_due:
                    self._replace_a_stuck_consumer()
                self._assign_waiting()
                if (fetched := self._take(max_bytes)) or (left_s := deadline - time.monotonic()) <= 0:
                    return fetched
                # `consume` would wait for a whole batch.
                if (first := self._consumer.poll(min(left_s, RETRY_S))) is not None:
                    self._hold([first])
        except KafkaException as exception:
            raise self._settings.unavailable("read", error_of(exception)) from None

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._cursors.clear()
            self._consumer.close()

    def _replace_a_stuck_consumer(self) -> None:
        """A consumer that is once told that there are no brokers forgets them all, and stops with no error."""
        fetching = {address: cursor.reached for address, cursor in self._cursors.items() if cursor.assigned}
        if not (overdue := self._lookout.overdue(fetching)):
            return
        names = ", ".join(f"{self._topics.name(topic)}[{partition}]" for topic, partition in overdue)
        logger.warning("Kafka has records in %s that do not arrive, so the reader connects again", names)
        stuck, self._consumer = self._consumer, self._settings.open(Consumer, self._properties)
        in_background("closing", stuck.close)
        self._described.clear()
        self._retry_at = 0.0
        for cursor in self._cursors.values():
            cursor.assigned = cursor.heard = False

    def _assign_waiting(self) -> None:
        """Start fetching each partition that exists, and raise for a position that it does not have."""
        waiting = {a: cursor for a, cursor in self._cursors.items() if not (cursor.assigned or cursor.values)}
        if not waiting or time.monotonic() < self._retry_at:
            return
        places = []
        for address, cursor in waiting.items():
            if cursor.suspect:
                try:
                    start, end = (
                        self._topics.starts([address])[address],
                        self._topics.ends([address])[address],
                    )
                except Unavailable:
                    continue
                if error := out_of_range(address, cursor.reached, start, end):
                    raise error
            places.append((cursor, self._topics.locate(address, cursor.reached)))
        if places:
            self._consumer.incremental_assign([place for _, place in places])
        for cursor, _ in places:
            cursor.assigned, cursor.suspect = True, False
        new = {(place.topic, place.partition) for _, place in places} - self._described
        self._described |= new
        for name in {name for name, _ in new}:
            # Left alone, the consumer may not look up a new topic for a second, and a new partition for far longer.
            with suppress(KafkaException):
                found = self._consumer.list_topics(name, RETRY_S).topics[name]
                self._described.update((name, partition) for partition in found.partitions)
        self._retry_at = time.monotonic() + RETRY_S

    def _unassign(self, address: Address, cursor: _Cursor) -> None:
        if cursor.assigned:
            cursor.assigned = cursor.heard = False
            self._consumer.incremental_unassign([self._topics.locate(address)])

    def _fill(self, max_bytes: int) -> None:
        # Counting records too bounds a run of empty ones.
        while sum(cursor.held_bytes + len(cursor.values) for cursor in self._cursors.values()) <= max_bytes:
            messages = self._consumer.consume(MESSAGES_PER_CALL, 0)
            self._hold(messages)
            if len(messages) < MESSAGES_PER_CALL:
                break
        if heard := [address for address, cursor in self._cursors.items() if cursor.heard]:
            # The consumer's position is what passes markers and aborted records.
            places = self._consumer.position([self._topics.locate(address) for address in heard])
            for address, place in zip(heard, places, strict=True):
                self._cursors[address].reached = max(self._cursors[address].reached, place.offset)

    def _hold(self, messages: list[Message]) -> None:
        errors = list(map(Message.error, messages))
        events = list(compress(messages, errors))
        records = compress(messages, map(not_, errors)) if events else messages
        for name, of_topic in groupby(records, Message.topic):
            for partition, of_partition in groupby(of_topic, Message.partition):
                if cursor := self._cursor_of(name, partition):
                    self._hold_records(cursor, list(of_partition))
        for event in events:
            self._notice(event)

    def _hold_records(self, cursor: _Cursor, messages: list[Any]) -> None:
        values = _never_none(list(map(Message.value, messages)))
        if self._keeps_keys:
            cursor.keys += _never_none(list(map(Message.key, messages)))
        first, last = messages[0].offset(), messages[-1].offset()
        offsets: Any = (
            range(first, last + 1) if last - first + 1 == len(values) else map(Message.offset, messages)
        )
        cursor.values += values
        cursor.offsets += offsets
        cursor.times_ms += map(itemgetter(1), map(Message.timestamp, messages))
        cursor.reached, cursor.heard = last + 1, True
        cursor.held_bytes += sum(map(len, values))
        self._lookout.heard(self._topics.address(messages[0].topic(), messages[0].partition()))

    def _notice(self, event: Any) -> None:
        """librdkafka gets over most errors by itself, a broker that is down among them."""
        error, name, partition = event.error(), event.topic(), event.partition()
        if error.code() in _UNREADABLE or error.fatal():
            # All of them, since the events behind this one are lost too.
            for address, each in list(self._cursors.items()):
                self.seek(address, each.position)
            raise self._settings.unavailable(f"read {name}[{partition}] at offset {event.offset()}", error)
        if (cursor := self._cursor_of(name, partition)) is None:
            return
        if error.code() == KafkaError._PARTITION_EOF:
            cursor.reached, cursor.heard = max(cursor.reached, event.offset()), True
            self._lookout.heard(self._topics.address(name, partition))
        elif error.code() == KafkaError._AUTO_OFFSET_RESET or error.code() in _UNKNOWN:
            self._unassign(self._topics.address(name, partition), cursor)
            cursor.suspect = True
            self._retry_at = 0.0

    def _cursor_of(self, name: str | None, partition: int | None) -> _Cursor | None:
        if name is None or partition is None:
            return None
        cursor = self._cursors.get(self._topics.address(name, partition))
        return cursor if cursor and cursor.assigned else None

    def _take(self, max_bytes: int) -> dict[Address, Fetched]:
        ahead = {a: cursor for a, cursor in self._cursors.items() if cursor.reached > cursor.position}
        share = max_bytes // max(1, sum(bool(cursor.values) for cursor in ahead.values()))
        fetched = {}
        for address, cursor in ahead.items():
            held_bytes = cursor.held_bytes
            fetched[address] = cursor.take(share)
            max_bytes -= held_bytes - cursor.held_bytes
            if max_bytes <= 0:
                break
        send_to_back(self._cursors, fetched)
        return fetched
