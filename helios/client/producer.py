"""`helios.Producer`."""

import logging
import random
import threading
from collections.abc import Mapping
from contextlib import closing
from typing import Self

from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader
from helios.errors import BadValue, HeliosError, InvalidInput, NotFound
from helios.log.interface import Address
from helios.log.kafka import KafkaLog
from helios.schema.graph_file import check_name
from helios.schema.model import Schema
from helios.updates.batches import split
from helios.updates.writer import Batches, Writer
from helios.wire.envelope import encode

_BUFFER_BYTES = 32 << 20
_logger = logging.getLogger("helios.producer")


class Producer(Writer[int]):
    """Writes column batches straight to the graph's `updates` topic, so it needs Kafka and no Helios worker.

    Writes are checked at once and sent in the background; `flush` returns once they are durable.
    `properties` are Kafka client properties, such as those for SASL and TLS. Threads may share one.
    """

    def __init__(
        self, bootstrap: str, graph: str, *, properties: Mapping[str, str | int | bool] | None = None
    ) -> None:
        self._log, self._graph = KafkaLog(bootstrap, check_name(graph, "graph"), properties or {}), graph
        try:
            self._schema, self._inboxes = self._read_schema(), self._log.partitions(topics.UPDATES)
        except HeliosError:
            self._log.close()
            raise
        self._changed = threading.Condition()
        self._unsent: list[bytes] = []
        self._unsent_bytes = 0
        self._sender: threading.Thread | None = None
        self._failure: HeliosError | None = None

    def flush(self) -> None:
        """After an error the updates are still held, and the next `flush` tries them again."""
        with self._changed:
            self._wait_until_below(1)

    def close(self) -> None:
        self.flush()
        self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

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
        with closing(CatalogReader(self._log)) as reader:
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
                self._log.append_each(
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
