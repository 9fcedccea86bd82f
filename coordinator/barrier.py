"""The barrier. It keeps no state: it waits for committed offsets to reach the ends that it saw, round by round."""

from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Protocol

from helios.cluster import topics
from helios.cluster.graph_sets import Standing
from helios.log.interface import Address, Log
from helios.wire.catalog import Catalog
from helios.wire.envelope import encode
from helios.wire.messages import Report, Tick, decode_report

Ends = dict[int, list[int]]
"""For each number of shards, the end of each shard's `samples`."""


class Servers(Protocol):
    def waiting_for(self, catalog_version: int, ends: Ends, shards: int) -> Callable[[], str | None]:
        """A check that says what the serving workers still lack, or None once all who answer have got this far.

        Each of the first `shards` shards needs at least one such worker.
        """

    def holdings(self) -> Mapping[str, Standing]:
        """What each serving worker that is alive last said of its models."""


class Samplers:
    """What the log says of the sampling side."""

    def __init__(self, log: Log, partitions: int) -> None:
        self._log, self._partitions = log, partitions

    def offsets(self) -> dict[Address, int]:
        progress = self._log.progress(self._partitions).values()
        return {address: offset for each in progress for address, offset in each.offsets.items()}

    def reports(self) -> list[Report]:
        progress = self._log.progress(self._partitions)
        notes = [progress[partition].note for partition in range(self._partitions)]
        return [decode_report(note) if note else Report() for note in notes]

    def inputs(self, topic: str) -> list[Address]:
        return topics.every(
            topic, self._log.partitions(topic) if topic == topics.UPDATES else self._partitions
        )

    def tick(self, catalog: Catalog, now_us: int) -> int | None:
        """Moves every partition's clock on, if anything can expire, and gives the time."""
        if not catalog.samples_expire:
            return None
        reports = self.reports()
        clock_us = now_us if catalog.schema.clock == "wall" else max(report.newest_us for report in reports)
        behind = [partition for partition, report in enumerate(reports) if report.clock_us < clock_us]
        if behind:
            tick = encode([Tick(clock_us)])
            self._log.append([(Address(topics.WANTS, partition), tick) for partition in behind])
        return clock_us


def barrier(
    log: Log, catalog: Catalog, shards: int, servers: Servers, now_us: Callable[[], int]
) -> Generator[str, None, Ends]:
    """Ends once every update accepted before it shows, with a worker ready for each of `shards`.

    It covers generations that are being built too, since one of them may take over right afterwards.
    """
    samplers = Samplers(log, catalog.schema.partitions)
    yield from _round(log, samplers, topics.UPDATES)
    waited = yield from _round(log, samplers, topics.HISTORY)
    if waited:
        yield from _round(log, samplers, topics.HISTORY)  # the edges that were passed on
    if (clock_us := samplers.tick(catalog, now_us())) is not None:
        while behind := [n for n, report in enumerate(samplers.reports()) if report.clock_us < clock_us]:
            yield f"the sampling workers have not finished expiry in partitions {behind}"
    # The tick's round, and then the wants of each hop in turn.
    deepest = max((generation.plan.depth for generation in catalog.generations), default=0)
    for _ in range(1 + deepest):
        waited = yield from _round(log, samplers, topics.WANTS)
        if not waited:
            break
    ends = log.ends([address for count in catalog.layouts for address in topics.every_shard(count)])
    by_layout = {count: [ends[address] for address in topics.every_shard(count)] for count in catalog.layouts}
    yield from until_reached(servers, catalog.version, by_layout, shards)
    return by_layout


def until_reached(servers: Servers, catalog_version: int, ends: Ends, shards: int) -> Iterator[str]:
    check = servers.waiting_for(catalog_version, ends, shards)
    while (lacking := check()) is not None:
        yield lacking


def _round(log: Log, samplers: Samplers, topic: str) -> Generator[str, None, bool]:
    """False if the topic was at rest. Offsets are read before ends, so then nothing is in flight on it either."""
    offsets = samplers.offsets()
    ends = log.ends(samplers.inputs(topic))
    waited = False
    while behind := [address.partition for address, end in ends.items() if offsets.get(address, 0) < end]:
        yield f"the sampling workers have not finished {topic} in partitions {behind}"
        offsets, waited = samplers.offsets(), True
    return waited
