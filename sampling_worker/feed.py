"""One source in one sampling worker: the partitions of its topic that fall to the logical partitions held here."""

import logging
import time
import zlib
from collections.abc import Callable, Mapping
from functools import partial

from helios.cluster.sources import next_offset
from helios.errors import Conflict, Unavailable
from helios.kernels.ties import NO_TIME
from helios.log.interface import Address, Described, Fetched, OutsideTopics, Trimmed
from helios.log.kafka.background import Lookup
from helios.schema.sources import Source
from helios.sources.formats import Format
from helios.sources.reading import SourceReader
from helios.wire.catalog import Catalog
from helios.wire.messages import SourceProgress
from sampling_worker import routing
from sampling_worker.held_partition import HeldPartition
from sampling_worker.partition.outbox import Outbox
from sampling_worker.partition.rejections import rejection

_DESCRIBE_EVERY_S = 2.0
_RETRY_S = 1.0
_logger = logging.getLogger("helios.sampling")


class Feed:
    """It has a consumer of its own, so that whatever holds it up holds up nothing else.

    Its offsets are in the holder's report, which commits with the updates that they gave.
    """

    def __init__(
        self,
        outside: OutsideTopics,
        catalog: Catalog,
        source: Source,
        format: Format,
        now_us: Callable[[], int],
    ) -> None:
        self.catalog, self.source, self._now_us = catalog, source, now_us
        self._records, self._consumer = SourceReader(catalog.schema, source, format), outside.reader()
        self._topic = Lookup(partial(outside.describe, source.topic), _DESCRIBE_EVERY_S)
        self._described = Described("", 0)
        self._reading: dict[int, int] = {}
        """For each partition being read, the logical one that reads it."""
        self._unread: dict[Address, Fetched] = {}
        self._failure: str | None = None
        self._retry_at_s, self._is_held_up = 0.0, False

    @property
    def problem(self) -> str | None:
        return (
            (self._records.format.problem if self._is_held_up else None)
            or self._failure
            or self._topic.problem
        )

    @property
    def has_more(self) -> bool:
        """Whether `take` could go on at once."""
        return bool(self._unread) and not self._is_held_up

    def follow(self, live: Mapping[int, HeldPartition], outbox: Outbox) -> None:
        described = self._topic.follow() or self._described
        if described.id != self._described.id:
            self.drop(set(self._reading.values()))
        self._described = described
        # Small topics would otherwise all fall to the first logical partition.
        first, count = zlib.crc32(self.source.topic.encode()), self.catalog.schema.partitions
        for partition in range(described.partitions):
            if partition not in self._reading and (held := live.get((first + partition) % count)):
                self._begin(Address(self.source.topic, partition), held, outbox)

    def poll(self, live: Mapping[int, HeldPartition], max_bytes: int, outbox: Outbox) -> None:
        if self._unread or not self._reading or time.monotonic() < self._retry_at_s:
            return
        try:
            self._unread = self._consumer.poll(max_bytes, 0)
        except Trimmed as error:
            self._skip(error, live[self._reading[error.address.partition]], outbox)
        except (Unavailable, Conflict) as error:
            self._failure, self._retry_at_s = str(error), time.monotonic() + _RETRY_S
        if (
            self._unread or time.monotonic() > self._retry_at_s + 10 * _RETRY_S
        ):  # a failure takes a fetch to recur
            self._failure = None

    def take(self, live: Mapping[int, HeldPartition], part_bytes: int, outbox: Outbox) -> int:
        """Until the step is full, and at least something. Gives the bytes that it took."""
        read, self._is_held_up = 0, False
        for address in list(self._unread):
            if self._is_held_up or (read and outbox.full):
                break
            held, fetched, count = live[self._reading[address.partition]], self._unread[address], 0
            for part in routing.parts_of(fetched, part_bytes):
                taken = self._route(address, part, held, outbox)
                count, self._is_held_up = count + taken, taken < len(part.values)
                if self._is_held_up or outbox.full:
                    break
            if count or not fetched.values:
                held.uncommitted = True
                held.sources[self.source.key].offsets[address.partition] = fetched.before(count).position
                read += sum(map(len, fetched.values[:count])) + count
            if count < len(fetched.values):
                self._unread[address] = fetched.starting_at(count)
            else:
                del self._unread[address]
        return read

    def drop(self, numbers: set[int]) -> None:
        """Forgets what was read for these logical partitions."""
        for partition in [partition for partition, number in self._reading.items() if number in numbers]:
            del self._reading[partition]
            self._consumer.drop(address := Address(self.source.topic, partition))
            self._unread.pop(address, None)

    def close(self) -> None:
        self._consumer.close()

    def _begin(self, address: Address, held: HeldPartition, outbox: Outbox) -> None:
        progress, topic_id = held.sources.setdefault(self.source.key, SourceProgress()), self._described.id
        if progress.topic_id != topic_id:
            if progress.topic_id:
                cause = f"{address.topic} was deleted and created again, so whatever was unread in it is gone"
                self._report_loss(cause, address, None, held, outbox)
            progress.topic_id, progress.offsets = topic_id, {}
        self._consumer.seek(address, next_offset(self.source, progress, topic_id, address.partition))
        self._reading[address.partition] = held.partition.number

    def _route(self, address: Address, fetched: Fetched, held: HeldPartition, outbox: Outbox) -> int:
        taken, updates, refused = self._records.read(fetched, self._now_us())
        if not taken:
            return 0
        rejections = [
            rejection(reason, address, fetched.offsets[record], fields, source=self.source.name)
            for record, reason, fields in refused
        ]
        ttl_us = self.source.kind(self.catalog.schema).ttl_us
        expired_us = NO_TIME if ttl_us is None else held.partition.state.clock_us - ttl_us
        input = f"{self.source.key}:{address.partition}"
        held.route(self.catalog, input, routing.Decoded(updates, rejections), outbox, expired_us)
        progress = held.sources[self.source.key]
        progress.rejected += len(refused)
        progress.rejected_in_a_row = progress.rejected_in_a_row + taken if len(refused) == taken else 0
        return taken

    def _skip(self, error: Trimmed, held: HeldPartition, outbox: Outbox) -> None:
        (topic, partition), progress = error.address, held.sources[self.source.key]
        offsets = f"offsets {error.wanted} to {error.start - 1} of {topic}[{partition}]"
        cause = f"{offsets} were deleted before they were read"
        self._report_loss(cause, error.address, error.wanted, held, outbox)
        progress.lost += error.start - error.wanted
        progress.offsets[partition] = error.start
        self._consumer.seek(error.address, error.start)

    def _report_loss(
        self, cause: str, address: Address, offset: int | None, held: HeldPartition, outbox: Outbox
    ) -> None:
        """Reading goes on, since to stop would lose more."""
        progress, reason = (
            held.sources[self.source.key],
            f"the source {self.source.name!r} has lost records: {cause}",
        )
        _logger.error("%s", reason)
        progress.last_loss, progress.last_loss_us = reason, self._now_us()
        outbox.append([rejection(reason, address, offset, b"", source=self.source.name)])
        held.partition.rejected += 1
        held.uncommitted = True
