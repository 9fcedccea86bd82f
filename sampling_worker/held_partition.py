"""A partition while this worker holds it: its state, its offsets, and what it will commit."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from helios.cluster import topics
from helios.cluster.catalog_log import CatalogReader
from helios.cluster.costs import WORK_BYTES
from helios.kernels.ties import NO_TIME
from helios.log.interface import Address, Fetched, Log, Progress, Trimmed
from helios.wire.catalog import Catalog
from helios.wire.envelope import SOURCES_VERSION, encode
from helios.wire.messages import Report, SourceProgress, Wants, decode_report
from sampling_worker import routing
from sampling_worker.checkpoints import CheckpointWriter
from sampling_worker.log_ranges import RangeReader
from sampling_worker.partition.outbox import Outbox
from sampling_worker.partition.state import Partition
from sampling_worker.partition.wants import WantsFold
from sampling_worker.recovery import Recovery

_logger = logging.getLogger("helios.sampling")


@dataclass(frozen=True)
class Sizes:
    """How much one turn takes on. The simulator makes these tiny."""

    step_bytes: int = 64 << 20
    output_bytes: int = 128 << 20
    step_us: int = 2_000_000
    work_bytes: int = WORK_BYTES
    routed_bytes: int = 2 << 20
    bulk_bytes: int = 16 << 20
    chunk_bytes: int = topics.MESSAGE_BYTES
    chunks_a_step: int = 8


@dataclass(frozen=True)
class Surroundings:
    """What all of a worker's partitions share."""

    log: Log
    ranges: RangeReader
    catalogs: CatalogReader
    sizes: Sizes
    now_us: Callable[[], int]


class HeldPartition:
    def __init__(self, number: int, progress: Progress, around: Surroundings) -> None:
        self.partition = Partition(number, around.sizes.work_bytes)
        self.offsets = dict(progress.offsets)
        self.history, self.wants = Address(topics.HISTORY, number), Address(topics.WANTS, number)
        self._around = around
        self._report = decode_report(progress.note) if progress.note else Report()
        self._fold = WantsFold(self.partition, around.sizes.bulk_bytes, around.log.partitions)
        self._checkpoint: CheckpointWriter | None = None
        self._recovery = Recovery(around.log, around.ranges, around.catalogs)
        self.recovering: Iterator[None] | None = self._recover()
        self.uncommitted = False
        """Whether memory is ahead of the log. If the commit then fails, the holding must be thrown away."""

    @property
    def backfilling(self) -> bool:
        return self.partition.state.backfill is not None and not (self._report.refused or self.expiring)

    @property
    def expiring(self) -> bool:
        """Then it takes no input."""
        return self.partition.expiry is not None

    @property
    def state_bytes(self) -> int:
        """As of the last commit, so any thread may ask."""
        return self._report.state_bytes

    @property
    def sources(self) -> dict[str, SourceProgress]:
        """Whoever changes one sets `uncommitted`."""
        return self._report.sources

    @property
    def checkpoint_begun(self) -> bool:
        return self._checkpoint is not None

    @property
    def checkpointing(self) -> bool:
        return self.checkpoint_begun or (
            self._fold.checkpoint_due and self.partition.state.catalog is not None and not self.expiring
        )

    def take(self, address: Address, fetched: Fetched, outbox: Outbox) -> int:
        """Takes records of one of this partition's inputs until the step is full, and says how many."""
        self.uncommitted = True
        if address == self.history:
            outbox.caused_at(min(fetched.times_ms, default=0))
            count = self.partition.fold_history(fetched, outbox)
            self._report.refused = self._still_refused()
        elif address == self.wants:
            count = self._fold.fold(fetched, outbox)
            self.expire(outbox)
        else:
            count = self._route(address, fetched, outbox)
        taken = fetched.before(count)
        if address.topic != topics.UPDATES:
            self._report.unsaved_bytes += sum(map(len, taken.values))
        self.offsets[address] = taken.position
        return count

    def route(
        self,
        catalog: Catalog,
        input: str,
        decoded: routing.Decoded,
        outbox: Outbox,
        expired_us: int = NO_TIME,
    ) -> None:
        """Settles the ties among one Kafka partition's updates, and sends them on to `history`."""
        notes = self.partition.ties.settle(input, catalog.schema, decoded.updates, expired_us)
        outbox.append([(self.wants, encode([note], SOURCES_VERSION)) for note in notes])
        outbox.append(routing.placed(catalog, decoded.updates) + decoded.rejections)
        self.partition.rejected += len(decoded.rejections)

    def expire(self, outbox: Outbox) -> None:
        """Goes on with an expiry, if there is one, until the step is full."""
        while self.partition.expiry:
            self.uncommitted = True
            self.partition.expire_more(outbox)
            if outbox.full:
                break

    def open_more(self, outbox: Outbox) -> None:
        self.uncommitted |= self._fold.open_more(outbox)

    def send_ahead(self, section: Wants, outbox: Outbox) -> bool:
        """Says whether the wants themselves can then wait."""
        # Only its holder may publish its rows, and a commit checks that for the partitions that it names.
        self.uncommitted |= self._fold.send_ahead(section, outbox)
        return self._fold.can_wait(section)

    def backfill(self, outbox: Outbox) -> None:
        backfill = self.partition.state.backfill
        assert backfill is not None
        self.uncommitted = True
        try:
            self.partition.fold_past(
                self._around.ranges.read(
                    self.history, backfill.position, backfill.end, self.partition.set_aside
                ),
                outbox,
            )
        except Trimmed as error:
            waiting = [
                g.id for g in self.partition.catalog.generations if not g.active and backfill.holds_up(g)
            ]
            self._report.refused = dict.fromkeys(waiting or [0], str(error))
        # Then a recovery need not read the past again.
        self._fold.checkpoint_due |= self.partition.state.backfill is None

    def checkpoint(self, outbox: Outbox) -> None:
        """Call it before `take`: memory then stands at the committed offsets, so no checkpoint is ahead of them."""
        if self._checkpoint is None:
            address = Address(topics.CHECKPOINTS, self.partition.number)
            first_offset = self._around.log.ends([address])[address]
            offsets = self.offsets.get(self.history, 0), self.offsets.get(self.wants, 0)
            self._checkpoint = CheckpointWriter(
                self.partition, *offsets, first_offset, self._around.sizes.chunk_bytes
            )
            self._fold.checkpoint_due, self._report.unsaved_bytes = False, 0
        self.uncommitted = True
        outbox.append(self._checkpoint.next_chunks(self._around.sizes.chunks_a_step))
        if self._checkpoint.done:
            self._report.checkpoints = [*self._report.checkpoints[-1:], self._checkpoint.manifest]
            self._checkpoint = None

    def skip_trimmed(self, error: Trimmed, outbox: Outbox) -> None:
        """Goes on after a gap in `wants`, which can be made good, or in `updates`, which can only be reported."""
        self.uncommitted = True
        if error.address == self.wants:
            self._recovery.lose_wants(self.partition, error)
            self._fold.checkpoint_due = True
        else:
            _logger.error("updates were lost: %s. Send them again", error)
            self.partition.reject(str(error), error.address, error.wanted, b"", outbox)
        self.offsets[error.address] = error.start

    def progress(self) -> Progress:
        report, state = self._report, self.partition.state
        report.newest_us, report.clock_us, report.updates = state.newest_us, state.clock_us, state.updates
        report.lost_below, report.filling = (
            state.lost_below,
            state.backfill.tables if state.backfill else None,
        )
        report.opened, report.rejected = self._fold.opened, self.partition.rejected
        report.arrivals, report.passed_on = self.partition.arrivals, self.partition.passed_on
        report.set_aside = self.partition.set_aside
        expiry = self.partition.expiry
        report.expiring = (expiry.clock_us, expiry.done_to) if expiry else None
        report.state_bytes = self.partition.tables.nbytes + self.partition.ties.nbytes
        report.settled = self.partition.ties.notes
        return Progress(dict(self.offsets), encode(report, report.format_version))

    def _recover(self) -> Iterator[None]:
        checkpoints, lost_below = len(self._report.checkpoints), self._report.lost_below
        yield from self._recovery.steps(self.partition, self._fold, self.offsets, self._report)
        self._report.refused = {}
        self.uncommitted = self.partition.state.lost_below != lost_below
        self._fold.checkpoint_due = self.uncommitted or len(self._report.checkpoints) != checkpoints
        self.uncommitted |= self._report.expiring is not None

    def _still_refused(self) -> dict[int, str]:
        refused = self._report.refused
        return refused if refused and all(map(self.partition.catalog.generation, refused)) else {}

    def _route(self, address: Address, fetched: Fetched, outbox: Outbox) -> int:
        taken = 0
        for part in routing.parts_of(fetched, self._around.sizes.routed_bytes):
            self._route_part(address, part, outbox)
            taken += len(part.values)
            if outbox.full:
                break
        return taken

    def _route_part(self, address: Address, fetched: Fetched, outbox: Outbox) -> None:
        catalog, now_us = self.partition.state.catalog, self._around.now_us()
        decoded = catalog and routing.decode(catalog, address, fetched, now_us)
        if not catalog or not decoded or decoded.rejections:
            # The record may use a type that this partition's `history` has not got to yet.
            latest = self._around.catalogs.latest()
            assert latest is not None
            if not catalog or not decoded or latest.version > catalog.version:
                catalog, decoded = latest, routing.decode(latest, address, fetched, now_us)
        self.route(catalog, str(address.partition), decoded, outbox)
