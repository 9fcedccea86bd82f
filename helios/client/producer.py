"""`helios.Producer`."""

import ctypes
import logging
import os
import random
import threading
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Self
from weakref import WeakSet

from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader
from helios.errors import BadValue, HeliosError, InvalidInput, NotFound
from helios.graph_file import check_name
from helios.log.interface import Address
from helios.log.kafka.log import KafkaLog
from helios.schema.model import Schema
from helios.updates.batches import split
from helios.updates.writer import Batches, Writer
from helios.wire.envelope import encode

_BUFFER_BYTES = 32 << 20
_logger = logging.getLogger("helios.producer")


class Producer(Writer[int]):
    """Writes updates straight to a graph's Kafka topic, so no Helios worker has to be running.

    Example:
        with helios.Producer("localhost:9092", "shop") as producer:
            producer.add_edges("Click", ["u42"], [7])
            producer.flush()

    Writes are checked at once and sent in the background; `flush` returns once they are durable. A write
    waits while 32 MiB are unsent. Threads may share one producer. After a fork the child's copy connects
    anew, and leaves what the parent had written for the parent to send.

    Args:
        bootstrap: Kafka's bootstrap servers.
        graph: The `name` in the graph file.
        properties: Kafka client properties, such as those for SASL and TLS.

    Raises:
        NotFound: The graph has never been started on this Kafka cluster.
        Unavailable: Kafka cannot be reached.
    """

    def __init__(
        self, bootstrap: str, graph: str, *, properties: Mapping[str, str | int | bool] | None = None
    ) -> None:
        self._graph = check_name(graph, "graph")
        self._connect = partial(KafkaLog, bootstrap, graph, dict(properties or {}))
        self._start_afresh()
        _producers.add(self)
        log = self._connected()
        try:
            # Without the topic, sending says that it is missing.
            self._schema, self._inboxes = self._read_schema(), log.partitions(topics.UPDATES) or 1
        except HeliosError:
            log.close()
            raise

    def flush(self) -> None:
        """Waits until Kafka has durably stored every update written so far.

        Raises:
            HeliosError: Sending failed. The updates are still held, and the next `flush` tries them again.
        """
        with self._changed:
            self._wait_until_below(1)

    def close(self) -> None:
        """Flushes and disconnects, as leaving a `with` block does. If `flush` raises, it stays open."""
        self.flush()
        if self._log is not None:
            self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _start_afresh(self) -> None:
        self._log: KafkaLog | None = None
        self._connecting = threading.Lock()
        self._changed = threading.Condition()
        self._unsent: list[bytes] = []
        self._unsent_bytes = 0
        self._sender: threading.Thread | None = None
        self._failure: HeliosError | None = None

    def _connected(self) -> KafkaLog:
        with self._connecting:
            self._log = self._log or self._connect()
            return self._log

    def _write(self, batches: Batches) -> int:
        try:
            built = list(batches(self._schema))
        except InvalidInput as error:
            if isinstance(error, BadValue):
                raise
            self._schema = self._read_schema()  # a type may have been added
            built = list(batches(self._schema))
        for part in (part for batch in built for part in split(batch, topics.MESSAGE_BYTES)):
            message = encode([part])
            with self._changed:
                self._wait_until_below(_BUFFER_BYTES)
                self._unsent.append(message)
                self._unsent_bytes += len(message)
                self._start_sending()
        return sum(map(len, built))

    def _read_schema(self) -> Schema:
        with closing(CatalogReader(self._connected())) as reader:
            if (catalog := reader.latest()) is None:
                raise NotFound(
                    f"Kafka has no graph named {self._graph!r}; start `helios serve --kafka` on it once"
                )
        return catalog.schema

    def _wait_until_below(self, size: int) -> None:
        if self._unsent_bytes >= size:
            self._start_sending()
            self._changed.wait_for(lambda: self._unsent_bytes < size or self._failure)
            if self._unsent_bytes >= size and self._failure:
                raise self._failure

    def _start_sending(self) -> None:
        if self._sender is None:
            # Not a daemon, so a program that forgets to flush still sends everything before it exits.
            self._sender, self._failure = threading.Thread(target=self._send, name="helios-producer"), None
            self._sender.start()

    def _send(self) -> None:
        while True:
            with self._changed:
                messages = list(self._unsent)
                if not messages:
                    self._sender = None
                    self._changed.notify_all()
                    return
            first = random.randrange(self._inboxes)
            try:
                self._connected().append_each(
                    [
                        (Address(topics.UPDATES, (first + n) % self._inboxes), value)
                        for n, value in enumerate(messages)
                    ]
                )
            except HeliosError as error:
                _logger.warning("%d batches of updates are not sent yet: %s", len(messages), error)
                with self._changed:
                    self._failure, self._sender = error, None
                    self._changed.notify_all()
                return
            with self._changed:
                del self._unsent[: len(messages)]
                self._unsent_bytes -= sum(map(len, messages))
                self._changed.notify_all()


_producers: WeakSet[Producer] = WeakSet()


def _after_fork() -> None:
    for producer in _producers:
        # Freeing a Kafka client waits for its threads, which a child lacks. So it is never freed, even at exit.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(dict(vars(producer))))
        producer._start_afresh()


os.register_at_fork(after_in_child=_after_fork)
