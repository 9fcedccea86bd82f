"""Measures lag and staleness from the log's ends and everyone's positions."""

from collections import deque
from collections.abc import Iterable, Iterator

from coordinator.barrier import Samplers
from coordinator.expiry_warnings import expiry_warnings
from coordinator.sources import SourceSurvey
from helios.clock import CLOCK
from helios.cluster import topics
from helios.cluster.graph_sets import Standing, why_no_set
from helios.cluster.presence import Heartbeat, Summary
from helios.cluster.standstills import Standstills
from helios.log.interface import Address, Log
from helios.updates.batches import BEFORE_ALL_US
from helios.wire.catalog import Catalog

_MAX_MARKS = 600


class Survey:
    """A mark is the log's ends at some time. Staleness is the age of the newest mark that all have passed."""

    def __init__(self, log: Log, samplers: Samplers) -> None:
        self._log, self._samplers = log, samplers
        self._marks: deque[tuple[float, dict[Address, int]]] = deque()
        self._sources = SourceSurvey(log, CLOCK.now_s)
        self._fresh_at_s: float | None = None
        self.summary, self.standstills = Summary(), Standstills()

    def take(self, catalog: Catalog, workers: list[Heartbeat], now_s: float) -> None:
        partitions = catalog.schema.partitions
        layouts = {generation.shards for generation in catalog.active.values()}
        inputs = [
            address
            for topic in (topics.UPDATES, topics.HISTORY, topics.WANTS)
            for address in self._samplers.inputs(topic)
        ]
        shards = [address for count in layouts for address in topics.every_shard(count)]
        ends = self._log.ends(inputs + shards)
        offsets = self._samplers.offsets()
        reports = self._samplers.reports()
        lags = [0] * partitions
        for address in inputs:
            lags[address.partition % partitions] += max(0, ends[address] - offsets.get(address, 0))
        # One that expires takes no input, and one that nobody runs is reported as that.
        expiring = {number for number, report in enumerate(reports) if report.expiring}
        holders = {number: beat.id for beat in workers for number in set(beat.partitions) - expiring}
        self.standstills.note(_waits(inputs, offsets, ends, holders, partitions), now_s)
        ready = [beat for beat in workers if beat.ready]
        for beat in ready:  # any of them may be asked, so a shard is as stale as its slowest
            for count, position in beat.positions.items():
                address = topics.samples(count, beat.shard or 0)
                offsets[address] = min(position, offsets.get(address, position))
        history = topics.every(topics.HISTORY, partitions)
        if any(g.active for g in catalog.traversals) or any(v.active for v in catalog.embeddings):
            graph_workers = [beat for beat in ready if beat.role == "graph" and beat.history]
            is_whole = not why_no_set(map(Standing.of, graph_workers))
            for address in history:
                applied = [beat.history[address.partition] for beat in graph_workers] if is_whole else [0]
                offsets[address] = min(offsets.get(address, 0), *applied)
        if len(self._marks) == _MAX_MARKS:
            self._marks = deque(list(self._marks)[::2])
        self._marks.append((now_s, ends))
        while self._marks and not expiring:
            marked_s, marked_ends = self._marks[0]
            if any(offsets.get(address, 0) < end for address, end in marked_ends.items() if address in ends):
                break
            self._fresh_at_s = marked_s
            self._marks.popleft()
        self._sources.take(catalog, reports)
        fresh_at_s = [self._fresh_at_s, *self._sources.fresh_at_s]
        if catalog.samples_expire:
            clock_us = min(report.clock_us for report in reports)
        else:
            newest_us = max(report.newest_us for report in reports)
            clock_us = int(now_s * 1e6) if catalog.schema.clock == "wall" else newest_us
        self.summary = Summary(
            updates=sum(report.updates for report in reports),
            rejected=sum(report.rejected for report in reports),
            expired=sum(report.arrivals.expired for report in reports),
            warnings=expiry_warnings(catalog, reports, int(now_s * 1e6)) + self._sources.warnings,
            clock_us=None if clock_us == BEFORE_ALL_US else clock_us,
            fresh_at_s=None if None in fresh_at_s else min(at_s or 0.0 for at_s in fresh_at_s),
            sources=self._sources.statuses,
            partition_lags=lags,
            history_ends=[ends[address] for address in history],
            sample_ends={
                count: [ends[address] for address in topics.every_shard(count)] for count in layouts
            },
        )


def _waits(
    inputs: Iterable[Address],
    offsets: dict[Address, int],
    ends: dict[Address, int],
    holders: dict[int, str],
    partitions: int,
) -> Iterator[str]:
    for address in inputs:
        offset, number = offsets.get(address, 0), address.partition % partitions
        if offset < ends[address] and number in holders:
            yield f"{holders[number]} has not got past offset {offset} of {address.topic}[{address.partition}]"
