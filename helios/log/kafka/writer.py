"""Writing to Kafka, with and without transactions. A producer that fails is replaced on the next write."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from helios.errors import Unavailable
from helios.log.interface import MAX_MESSAGE_BYTES, Address, Output
from helios.log.kafka.admin import REQUEST_TIMEOUT_S
from helios.log.kafka.background import in_background
from helios.log.kafka.settings import Properties, Settings, error_of
from helios.log.kafka.topics import Topics

# A dead writer's open transaction blocks readers for this long, and the largest step must fit in it.
TRANSACTION_TIMEOUT_S = 15
DELIVERY_TIMEOUT_S = 15

_PRODUCER: Properties = {
    "enable.idempotence": True,
    "linger.ms": 0,
    "message.max.bytes": MAX_MESSAGE_BYTES,
    "queue.buffering.max.kbytes": 64 << 10,
}


class Sender:
    """One producer."""

    def __init__(self, settings: Settings, topics: Topics, properties: Properties) -> None:
        self.producer = settings.open(Producer, {**_PRODUCER, **properties})
        self._topics = topics
        self._described: set[Address] = set()

    def send(self, outputs: Sequence[Output], key: bytes | None = None) -> "Deliveries":
        """Queue records, waiting while the queue is full. Stops at the first that fails."""
        deliveries = Deliveries(self.producer)
        for address, value in outputs:
            name = self._topics.name(address.topic)
            if address not in self._described:
                self.look_up(address)
            while deliveries.error is None:
                try:
                    self.producer.produce(
                        name, bytes(value), key, int(address.partition), on_delivery=deliveries.report
                    )
                except BufferError:
                    self.producer.poll(0.01)
                else:
                    deliveries.expected += 1
                    break
        return deliveries

    def discard(self) -> None:
        with suppress(KafkaException):
            self.producer.purge(blocking=False)
            self.producer.poll(0)

    def look_up(self, address: Address) -> None:
        """Left alone, the producer looks for a new topic once a second and for new partitions far less often."""
        name = self._topics.name(address.topic)
        found = self._topics.admin.ask(
            f"describe the topic {name}", lambda _, timeout_s: self.producer.list_topics(name, timeout_s)
        )
        self._described.update(Address(address.topic, each) for each in found.topics[name].partitions)


class Deliveries:
    """The broker's answers to one call's records. Any thread that polls the producer may report them."""

    def __init__(self, producer: Producer) -> None:
        self.expected = 0
        self.error: KafkaError | None = None
        self._producer = producer
        self._reported: list[None] = []

    def report(self, error: KafkaError | None, _message: Message) -> None:
        if self.error is None:
            self.error = error
        self._reported.append(None)

    def wait(self) -> None:
        """Ends within `message.timeout.ms`, after which the producer reports a record as failed."""
        while self.error is None and len(self._reported) < self.expected:
            self._producer.flush(0.01)
        if self.error is not None:
            raise KafkaException(self.error)


class PlainWriter:
    """Safe to share between threads, whose records travel together."""

    def __init__(self, settings: Settings, topics: Topics) -> None:
        self._settings, self._topics = settings, topics
        self._opening = threading.Lock()
        self._sender: Sender | None = None

    def write(self, outputs: Sequence[Output]) -> None:
        with self._opening:
            if self._sender is None:
                # A leader that hangs is given up on while there is time to try its successor.
                timeouts = {"message.timeout.ms": DELIVERY_TIMEOUT_S * 1000, "socket.timeout.ms": 10_000}
                self._sender = Sender(self._settings, self._topics, timeouts)
            sender = self._sender
        try:
            sender.send(outputs).wait()
        except KafkaException as exception:
            if self._sender is sender:
                self._sender = None
            raise self._settings.unavailable("append", error_of(exception)) from None

    def close(self) -> None:
        self._sender = None


class TransactionalWriter:
    """For one thread at a time."""

    def __init__(self, settings: Settings, topics: Topics, transactional_id: str) -> None:
        self._settings, self._topics = settings, topics
        self._properties: Properties = {
            "transactional.id": transactional_id,
            "transaction.timeout.ms": TRANSACTION_TIMEOUT_S * 1000,
            "linger.ms": 5,  # A flush cuts it short.
        }
        self._sender: Sender | None = None

    def open(self) -> Sender:
        """Opening fences any earlier producer with this ID, and settles its transaction."""
        if self._sender is None:
            sender = Sender(self._settings, self._topics, self._properties)
            # Without a connection, the search for the coordinator pauses for half a second.
            sender.look_up(Address("history", 0))
            persist(sender.producer.init_transactions)
            self._sender = sender
        return self._sender

    @property
    def is_open(self) -> bool:
        return self._sender is not None

    @contextmanager
    def transaction(self) -> Iterator[Sender]:
        """Commits at the end. On an error it aborts, or failing that closes the writer, and raises."""
        sender = self.open()
        try:
            sender.producer.begin_transaction()
            yield sender
            persist(sender.producer.commit_transaction)
        except BaseException as error:
            try:
                sender.producer.abort_transaction(REQUEST_TIMEOUT_S / 5)
            except KafkaException:
                self.close()
            if _reached_no_leader(error):
                self.close()
            raise

    def close(self) -> None:
        if self._sender is not None:
            self._sender.discard()
            self._sender = None


def _reached_no_leader(error: BaseException) -> bool:
    """A producer that has forgotten every broker can still abort, by its connection to the coordinator."""
    if isinstance(error, KafkaException):
        return error_of(error).code() == KafkaError._MSG_TIMED_OUT
    return isinstance(error, Unavailable)


def persist(call: Callable[[float], object]) -> None:
    """Make a transactional call, again while Kafka says that it may be, up to a deadline."""
    deadline = time.monotonic() + REQUEST_TIMEOUT_S
    while True:
        try:
            call(max(0.1, deadline - time.monotonic()))
            return
        except KafkaException as exception:
            if not error_of(exception).retriable() or time.monotonic() >= deadline:
                raise
        time.sleep(0.01)


class Abandoned(KafkaException):
    """A call before the commit never returned, so its transaction will not commit."""


def persist_or_abandon(call: Callable[[float], object], patience_s: float) -> None:
    """For a call that may ignore its timeout. It is left on its thread, and its producer can then only be closed."""
    try:
        in_background("transaction", lambda: persist(call)).result(patience_s)
    except TimeoutError:
        raise Abandoned(KafkaError(KafkaError._TIMED_OUT, "the call never returned")) from None
