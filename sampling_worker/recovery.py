"""Brings a partition back to its committed offsets: a checkpoint, then the log's tail, with nothing emitted."""

import logging
from collections.abc import Container, Generator, Iterator
from contextlib import suppress

from msgspec.structs import replace

from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader
from helios.errors import CorruptData
from helios.log.interface import Address, Fetched, Log, Trimmed
from helios.log.sqlite.damage import DamagedLog
from helios.wire.messages import Manifest, Report
from sampling_worker.checkpoints import CheckpointAssembler
from sampling_worker.log_ranges import RangeReader
from sampling_worker.partition.expiry import LAST_KEY
from sampling_worker.partition.state import Partition
from sampling_worker.partition.wants import WantsFold

_logger = logging.getLogger("helios.sampling")


class Recovery:
    """`steps` yields after each bounded piece of work, so that the worker keeps its lease and its other work."""

    def __init__(self, log: Log, ranges: RangeReader, catalogs: CatalogReader) -> None:
        self._log, self._ranges, self._catalogs = log, ranges, catalogs

    def steps(
        self, partition: Partition, wants: WantsFold, offsets: dict[Address, int], report: Report
    ) -> Iterator[None]:
        """Raises `Trimmed` if updates are gone that no checkpoint holds. Drops bad checkpoints from `report`."""
        history, wants_address = (
            Address(topics.HISTORY, partition.number),
            Address(topics.WANTS, partition.number),
        )
        manifest = yield from self._load_checkpoint(partition, report)
        partition.rejected, partition.arrivals = report.rejected, report.arrivals
        partition.passed_on, partition.set_aside = report.passed_on, report.set_aside
        partition.lose_subscriptions(report.lost_below)
        # The folds commute, so the clock can go first and spare the replay what has since expired.
        yield from _expire(partition, report.clock_us, LAST_KEY)
        for fetched in self._range(
            history, manifest.history_offset if manifest else 0, offsets.get(history, 0), report.set_aside
        ):
            partition.fold_history(fetched, None)
            yield
        try:
            for fetched in self._range(
                wants_address, manifest.wants_offset if manifest else 0, offsets.get(wants_address, 0)
            ):
                wants.fold(fetched, None)
                yield
        except Trimmed as error:
            self.lose_wants(partition, error)
        yield from self._read_notes_ahead(partition, wants, offsets.get(wants_address, 0), report.settled)
        yield from self._redo_backfill(partition, report)
        if report.expiring:
            yield from _expire(partition, *report.expiring)

    def lose_wants(self, partition: Partition, error: Trimmed) -> None:
        _logger.error("%s. Every query will be subscribed again from the tables", error)
        catalog = self._catalogs.latest()
        assert catalog is not None
        partition.lose_subscriptions(catalog.next_generation)

    def _load_checkpoint(
        self, partition: Partition, report: Report
    ) -> Generator[None, None, Manifest | None]:
        address = Address(topics.CHECKPOINTS, partition.number)
        while report.checkpoints:
            manifest = report.checkpoints[-1]
            assembler = CheckpointAssembler(manifest)
            try:
                for fetched in self._range(
                    address, manifest.first_offset, self._log.ends([address])[address]
                ):
                    assembler.add(fetched.values)
                    if assembler.done:
                        self._ranges.rest()
                        break
                    yield
                partition.restore(assembler.saved())
                return manifest
            except (CorruptData, DamagedLog, Trimmed) as error:
                _logger.error("a checkpoint of partition %d cannot be used: %s", partition.number, error)
                report.checkpoints = report.checkpoints[:-1]
        return None

    def _read_notes_ahead(
        self, partition: Partition, wants: WantsFold, position: int, last: int
    ) -> Iterator[None]:
        """Routing goes on from its last commit, whose notes may lie past the offset that `wants` was folded to."""
        if partition.ties.notes < last:
            address = Address(topics.WANTS, partition.number)
            with suppress(Trimmed):  # the partition meets that gap itself, and reports it
                for fetched in self._range(address, position, self._log.ends([address])[address]):
                    wants.fold_notes(fetched)
                    if partition.ties.notes >= last:
                        self._ranges.rest()
                        break
                    yield
        partition.ties.notes = last

    def _redo_backfill(self, partition: Partition, report: Report) -> Iterator[None]:
        """Tables that the last report called whole must be whole again before anything is published from them."""
        backfill = partition.state.backfill
        if backfill and not set(backfill.tables) <= set(report.filling or ()):
            history = Address(topics.HISTORY, partition.number)
            for fetched in self._range(history, backfill.position, backfill.end, report.set_aside):
                partition.fold_past(fetched, None)
                yield
            backfill = replace(backfill, tables=[])  # no edge was passed on just now, so that part stays
        partition.state.backfill = None if report.filling is None else backfill

    def _range(
        self, address: Address, position: int, end: int, set_aside: Container[int] = ()
    ) -> Iterator[Fetched]:
        while position < end:
            fetched = self._ranges.read(address, position, end, set_aside)
            position = fetched.position
            yield fetched


def _expire(partition: Partition, clock_us: int, last_key: int) -> Iterator[None]:
    partition.begin_expiry(clock_us)
    while expiry := partition.expiry:
        partition.expire_more(None, last_key)
        if expiry.done_to == last_key:
            return
        yield
