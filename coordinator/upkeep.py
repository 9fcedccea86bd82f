"""Triggers checkpoints, and trims what no one will read again."""

from collections.abc import Iterable, Iterator

from coordinator.barrier import Samplers
from helios.cluster import topics
from helios.cluster.catalog import Catalog
from helios.cluster.presence import Heartbeat
from helios.log.interface import Address, Log
from helios.wire.envelope import encode
from helios.wire.messages import Report, TakeCheckpoint

# A partition whose log has grown by less than an eighth of its state is saved only every tenth time.
_WORTH_SAVING, _SAVE_ANYWAY_EVERY = 8, 10


class Upkeep:
    def __init__(self, log: Log, samplers: Samplers) -> None:
        self._log, self._samplers = log, samplers
        self._rounds = 0
        self._trimmed: dict[Address, int] = {}
        self._layouts: set[int] = set()

    def trigger_checkpoints(self) -> None:
        self._rounds += 1
        anyway = self._rounds % _SAVE_ANYWAY_EVERY == 0
        due = [
            Address(topics.WANTS, partition)
            for partition, report in enumerate(self._samplers.reports())
            if report.unsaved_bytes > (0 if anyway else report.state_bytes // _WORTH_SAVING)
        ]
        if due:
            self._log.append([(address, encode([TakeCheckpoint()])) for address in due])

    def trim(self, catalog: Catalog, now_us: int) -> None:
        routed = {a: offset for a, offset in self._samplers.offsets().items() if a.topic == topics.UPDATES}
        self._trim_to(routed.items())
        for partition, report in enumerate(self._samplers.reports()):
            self._trim_to(self._behind_checkpoints(catalog, partition, report, now_us))

    def trim_samples(self, catalog: Catalog, replicas: Iterable[Heartbeat]) -> None:
        """Keeps what these replicas would replay after a restart. Any other asks for its shard again."""
        self._layouts |= catalog.layouts
        ends = self._log.ends([address for shards in self._layouts for address in topics.every_shard(shards)])
        for beat in replicas:
            for shards in catalog.layouts:
                if beat.shard is not None and (address := topics.samples(shards, beat.shard)) in ends:
                    ends[address] = min(ends[address], beat.saved.get(shards, beat.positions.get(shards, 0)))
        self._trim_to(ends.items())

    def _behind_checkpoints(
        self, catalog: Catalog, partition: int, report: Report, now_us: int
    ) -> Iterator[tuple[Address, int]]:
        """Only up to the older of two, so that a damaged checkpoint has another behind it."""
        if len(report.checkpoints) < 2:
            return
        older, history = report.checkpoints[0], Address(topics.HISTORY, partition)
        yield Address(topics.CHECKPOINTS, partition), older.first_offset
        yield Address(topics.WANTS, partition), older.wants_offset
        retention_us = catalog.schema.history_retention_us
        # A checkpoint from before a query was built would need the whole past to build it again.
        if retention_us is not None and older.settled_catalog == catalog.version:
            yield (
                history,
                min(older.history_offset, self._log.offset_at(history, (now_us - retention_us) // 1000)),
            )

    def _trim_to(self, limits: Iterable[tuple[Address, int]]) -> None:
        for address, before in limits:
            if before > self._trimmed.get(address, 0):
                self._log.trim(address, before)
                self._trimmed[address] = before
