"""A compacted topic for other people's consumers. It has no transactions, so every isolation level reads alike."""

import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from confluent_kafka import KafkaError, KafkaException

from helios.log.interface import Address
from helios.log.kafka.reader import KafkaReader
from helios.log.kafka.settings import Settings, error_of
from helios.log.kafka.topics import Topics
from helios.log.kafka.writer import DELIVERY_TIMEOUT_S, Sender

_PAGE_BYTES = 1 << 20
_SILENCE_S = 30.0


class KafkaCompactedTopic:
    def __init__(
        self, settings: Settings, topics: Topics, topic: str, own: Collection[int], shared: Collection[int]
    ) -> None:
        self._settings, self._topics, self._topic, self._name = settings, topics, topic, topics.name(topic)
        self._shared = shared
        self._positions = topics.starts(Address(topic, partition) for partition in (*own, *shared))
        self._written = Counter[int]()
        """Since the positions last moved."""
        self._failures: list[KafkaError] = []
        failures = self._failures  # and not self, which would keep the producer alive in a cycle
        properties = {
            "message.timeout.ms": DELIVERY_TIMEOUT_S * 1000,
            "socket.timeout.ms": 10_000,
            "linger.ms": 20,  # A flush cuts it short.
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: failures.append(error),
        }
        self._sender = Sender(settings, topics, properties)  # type: ignore[arg-type]
        self._sender.look_up(Address(topic, 0))
        self._reader = KafkaReader(settings, topics, keeps_keys=True)
        self._reading: set[Address] = set()

    def write(self, keys: Sequence[bytes], values: Sequence[bytes], partitions: Sequence[int]) -> None:
        produce, name = self._sender.producer.produce, self._name
        try:
            for key, value, partition in zip(keys, values, partitions, strict=True):
                try:
                    produce(name, value or None, key, partition)
                except BufferError:
                    self._flush()
                    produce(name, value or None, key, partition)
            self._flush()
        except KafkaException as exception:
            raise self._settings.unavailable(f"write to {name}", error_of(exception)) from None
        except BufferError:
            raise self._settings.unavailable(f"write to {name}", "a record outgrows the queue") from None
        self._written.update(partitions)

    def unread(self) -> Iterator[dict[bytes, bytes]]:
        ends = self._topics.ends(self._positions)
        for address, end in ends.items():
            expected = self._positions[address] + self._written.pop(address.partition, 0)
            if end < expected:
                reason = f"partition {address.partition} has lost records"
                raise self._settings.unavailable(f"go on with {self._name}", reason)
            if end == expected and address.partition not in self._shared:
                self._positions[address] = end  # Without markers, the count shows that nobody else wrote.
            elif address not in self._reading:
                self._reader.seek(address, self._positions[address])
                self._reading.add(address)
        yield from self._read_to(ends)
        for address in [each for each in self._reading if each.partition not in self._shared]:
            self._reader.drop(address)
            self._reading.remove(address)

    def close(self) -> None:
        self._sender.discard()
        self._reader.close()

    def _flush(self) -> None:
        deadline = time.monotonic() + _SILENCE_S
        while self._sender.producer.flush(0.1) and not self._failures:
            if time.monotonic() > deadline:
                raise self._settings.unavailable(f"write to {self._name}", "no answer came")
        if self._failures:
            raise KafkaException(self._failures[0])

    def _read_to(self, ends: dict[Address, int]) -> Iterator[dict[bytes, bytes]]:
        deadline = time.monotonic() + _SILENCE_S
        while any(self._positions[address] < end for address, end in ends.items()):
            if time.monotonic() > deadline:
                raise self._settings.unavailable(f"read {self._name}", "its records do not arrive")
            for address, fetched in self._reader.poll(_PAGE_BYTES, 0.1).items():
                self._positions[address] = fetched.position
                yield dict(zip(fetched.keys, fetched.values, strict=True))
                deadline = time.monotonic() + _SILENCE_S
