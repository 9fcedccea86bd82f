"""Triggers checkpoints, and trims what no one will read again."""

from collections.abc import Iterable, Mapping

from coordinator.barrier import Samplers
from helios.cluster import topics
from helios.cluster.presence import Heartbeat
from helios.log.interface import Address, Log
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode
from helios.wire.messages import TakeCheckpoint

# A partition whose log has grown by less than an eighth of its state is saved only every tenth time.
_WORTH_SAVING, _SAVE_ANYWAY_EVERY = 8, 10


class CheckpointsAndTrims:
    """One thread may trigger checkpoints while another trims."""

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
        limits = {a: offset for a, offset in self._samplers.offsets().items() if a.topic == topics.UPDATES}
        history = {}
        for partition, report in enumerate(self._samplers.reports()):
            # Only up to the older of two, so that a damaged checkpoint has another behind it.
            if len(report.checkpoints) >= 2:
                older = report.checkpoints[0]
                limits[Address(topics.CHECKPOINTS, partition)] = older.first_offset
                limits[Address(topics.WANTS, partition)] = older.wants_offset
                # A checkpoint from before a query was built would need the whole past to build it again.
                if older.settled_catalog == catalog.version:
                    history[Address(topics.HISTORY, partition)] = older.history_offset
        if (retention_us := catalog.schema.history_retention_us) is not None:
            kept_from = self._log.offsets_at(history, (now_us - retention_us) // 1000)
            limits |= {address: min(saved, kept_from[address]) for address, saved in history.items()}
        self._trim_to(limits)

    def trim_samples(self, catalog: Catalog, replicas: Iterable[Heartbeat]) -> None:
        """Keeps what these replicas would replay after a restart. Any other asks for its shard again."""
        self._layouts |= catalog.layouts
        ends = self._log.ends([address for shards in self._layouts for address in topics.every_shard(shards)])
        for beat in replicas:
            for shards in catalog.layouts:
                if beat.shard is not None and (address := topics.samples(shards, beat.shard)) in ends:
                    replay_from = beat.saved.get(shards, beat.positions.get(shards, 0))
                    ends[address] = min(ends[address], replay_from)
        self._trim_to(ends)

    def _trim_to(self, limits: Mapping[Address, int]) -> None:
        due = {
            address: before for address, before in limits.items() if before > self._trimmed.get(address, 0)
        }
        if due:
            self._log.trim_each(due)
            self._trimmed |= due
