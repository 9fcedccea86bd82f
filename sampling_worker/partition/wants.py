"""Folds a partition's `wants`: subscription counts, clock ticks, and the bulk work that it sends itself."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from helios.cluster import topics
from helios.errors import CorruptData, InvalidInput
from helios.kernels.hashing import BUCKETS
from helios.kernels.subscriptions import net_wants, shard_of
from helios.log.interface import Address, Fetched
from helios.wire.messages import (
    Open,
    Resend,
    Resent,
    Settled,
    TakeCheckpoint,
    Tick,
    Wants,
    WantsSection,
    decode_wants,
)
from sampling_worker.partition.outbox import Outbox
from sampling_worker.partition.publisher import Publisher
from sampling_worker.partition.state import Partition
from sampling_worker.partition.subscriptions import Subscriptions
from sampling_worker.partition.ties import check_note

MOST_WANTS_AHEAD = 1024
"""Rows go ahead only of sections this short. Never lower it: it also says whose rows may need taking back."""
_MOST_BYTES_AHEAD = 1 << 20


class WantsFold:
    """What it holds itself is lost in a crash, and that is safe: an `Open` sent twice changes nothing."""

    def __init__(
        self, partition: Partition, bulk_bytes: int, has_topic: Callable[[str], object] = bool
    ) -> None:
        self.checkpoint_due = False
        self._partition, self._bulk_bytes, self._has_topic = partition, bulk_bytes, has_topic
        self._address = Address(topics.WANTS, partition.number)
        self._opening: dict[int, int] = {}

    @property
    def opened(self) -> list[int]:
        publishers = self._partition.tables.publishers
        return [id for id, publisher in publishers.items() if publisher.subscriptions.opened == BUCKETS]

    def fold(self, fetched: Fetched, outbox: Outbox | None) -> int:
        """Gives the number of records that it took before the step was full. Ticks only begin an expiry."""
        wants: dict[int, dict[int, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
        clock_us, taken, cost_bytes = self._partition.state.clock_us, 0, 0
        for offset, value in zip(fetched.offsets, fetched.values, strict=True):
            for section in self._sections(offset, value, outbox):
                if isinstance(section, Wants):
                    wants[section.generation][section.level].append(section.pairs)
                    cost_bytes += self._cost_bytes(section)
                    if outbox:
                        outbox.caused_at(section.born_ms)
                elif isinstance(section, Tick):
                    clock_us = max(clock_us, section.clock_us)
                elif isinstance(section, Open):
                    self._open(section, outbox)
                elif isinstance(section, Settled):
                    if not outbox:  # a live partition holds every note that it wrote
                        self._partition.ties.fold(section)
                elif isinstance(section, TakeCheckpoint):
                    self.checkpoint_due |= outbox is not None
                elif outbox:
                    self._resend(section, outbox)
            taken += 1
            if 2 * cost_bytes >= self._partition.work_bytes:  # the next record may cost as much as all
                self._count(wants, outbox)
                cost_bytes = 0
            if outbox and outbox.full:
                break
        self._count(wants, outbox)
        if outbox:  # a replay takes its clock from the report
            self._partition.begin_expiry(clock_us)
        return taken

    def fold_notes(self, fetched: Fetched) -> None:
        """Only routing's notes, which a recovery needs before `fold` has got to them."""
        for value in fetched.values:
            with suppress(InvalidInput):  # `fold` will report it
                for section in decode_wants(value):
                    if isinstance(section, Settled):
                        check_note(section)
                        self._partition.ties.fold(section)

    def send_ahead(self, section: Wants, outbox: Outbox) -> bool:
        """Publishes the rows of wants that are still on their way here, a step early. Says whether there were any.

        No state changes, so folding the wants sends the rows again, as they are by then.
        """
        publisher = self._publisher_ahead_of(section)
        return publisher is not None and publisher.send_ahead(section.level, _gains(section.pairs), outbox)

    def can_wait(self, section: Wants) -> bool:
        """Whether `send_ahead` leaves no answer lacking a row for the sake of these wants."""
        publisher = self._publisher_ahead_of(section)
        return publisher is not None and publisher.is_last(section.level)

    def open_more(self, outbox: Outbox) -> bool:
        """Asks for the next range of each generation whose tables are whole. Says whether it asked."""
        if self._partition.state.backfill:
            return False
        asked = False
        for id, publisher in self._partition.tables.publishers.items():
            opened = publisher.subscriptions.opened
            if self._opening.get(id, 0) <= opened < BUCKETS:
                self._opening[id] = self._range_end(opened, publisher.nbytes * publisher.generation.shards)
                outbox.send(self._address, Open(id, self._opening[id]))
                asked = True
        return asked

    def _publisher_ahead_of(self, section: Wants) -> Publisher | None:
        if len(section.pairs) > MOST_WANTS_AHEAD or self._cost_bytes(section) > _MOST_BYTES_AHEAD:
            return None
        return self._partition.tables.publishers.get(section.generation)

    def _sections(self, offset: int, value: bytes, outbox: Outbox | None) -> list[WantsSection]:
        try:
            return [section for section in decode_wants(value) if self._applies(section)]
        except InvalidInput as error:
            self._partition.reject(str(error), self._address, offset, value, outbox)
            return []

    def _cost_bytes(self, section: Wants) -> int:
        publisher = self._partition.tables.publishers.get(section.generation)
        return len(section.pairs) * (publisher.want_bytes.get(section.level, 16) if publisher else 16)

    def _applies(self, section: WantsSection) -> bool:
        if isinstance(section, Settled):
            check_note(section)
        if not isinstance(section, Wants | Open):
            return True
        state = self._partition.state
        if section.generation < state.lost_below or (
            state.catalog and state.catalog.is_retired(section.generation)
        ):
            return False
        subscriptions = self._partition.tables.subscriptions.setdefault(section.generation, Subscriptions())
        if isinstance(section, Wants):
            pairs, subscriptions.shards = section.pairs, subscriptions.shards or section.shards
            shaped = (
                pairs.dtype == np.int64 and pairs.shape[1:] == (2,) and section.shards == subscriptions.shards
            )
            if not shaped or np.count_nonzero(shard_of(pairs[:, 1]) >= section.shards):
                raise CorruptData("a wants record does not fit its generation's shards")
        return True

    def _count(self, wants: dict[int, dict[int, list[np.ndarray]]], outbox: Outbox | None) -> None:
        """Empties `wants`."""
        while wants:
            generation, levels = wants.popitem()
            netted = {level: net_wants(np.concatenate(parts)) for level, parts in levels.items()}
            self._count_levels(generation, netted, outbox)
            if outbox and (publisher := self._partition.tables.publishers.get(generation)):
                for level, parts in levels.items():
                    short = [pairs for pairs in parts if len(pairs) <= MOST_WANTS_AHEAD]
                    if short and len(netted[level]) < sum(map(len, parts)):
                        publisher.take_back(level, net_wants(_gains(np.concatenate(short))), outbox)

    def _count_levels(self, generation: int, levels: dict[int, np.ndarray], outbox: Outbox | None) -> None:
        tables = self._partition.tables
        # Gains first, so that a row which moves from one level to another is never evicted in between.
        for began in (True, False):
            for level, wants in levels.items():
                chosen = wants.compress((wants[:, 1] > 0) == began, axis=0)
                if not len(chosen):
                    continue
                flipped = tables.subscriptions[generation].count(level, chosen)
                if outbox and len(flipped) and generation in tables.publishers:
                    tables.publishers[generation].subscriptions_changed(level, flipped, began, outbox)

    def _open(self, section: Open, outbox: Outbox | None) -> None:
        tables = self._partition.tables
        subscriptions = tables.subscriptions[section.generation]
        first, subscriptions.opened = subscriptions.opened, max(subscriptions.opened, section.bucket)
        if outbox and first < section.bucket and section.generation in tables.publishers:
            tables.publishers[section.generation].buckets_opened(first, section.bucket, outbox)

    def _resend(self, section: Resend, outbox: Outbox) -> None:
        publishers = [
            p for p in self._partition.tables.publishers.values() if p.generation.shards == section.shards
        ]
        end = self._range_end(section.bucket, sum(publisher.nbytes for publisher in publishers))
        for publisher in publishers:
            publisher.send_buckets(section.bucket, end, 1 << section.shard, outbox)
        if end < BUCKETS:
            outbox.send(self._address, Resend(section.request, section.shards, section.shard, end))
        address, lost_below = topics.samples(section.shards, section.shard), self._partition.state.lost_below
        # Without the topic, this step could never be committed.
        if section.shard < section.shards and self._has_topic(address.topic):
            outbox.send(address, Resent(section.request, self._partition.number, end == BUCKETS, lost_below))

    def _range_end(self, first: int, total_bytes: int) -> int:
        return min(BUCKETS, first + max(1, BUCKETS * self._bulk_bytes // max(total_bytes, 1)))


def _gains(wants: np.ndarray) -> np.ndarray:
    return wants.compress(wants[:, 1] > 0, axis=0)
