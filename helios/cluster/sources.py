"""Where sources start, how far they have got, and what is still to be read."""

from collections.abc import Iterable
from typing import NamedTuple

from msgspec.structs import replace

from helios.cluster import topics
from helios.errors import InvalidInput
from helios.graph_file import GraphFile
from helios.log.interface import Log, OutsideTopics, SharedLog
from helios.schema.sources import Source
from helios.wire.catalog import Catalog
from helios.wire.messages import Report, SourceProgress


class Extent(NamedTuple):
    topic_id: str
    offsets: tuple[int, ...]
    """One for each partition, so none if the topic does not exist."""


def outside_of(log: Log, source: Source) -> OutsideTopics:
    if not isinstance(log, SharedLog):
        raise InvalidInput(
            f"the source {source.name!r} reads the Kafka topic {source.topic}, and this graph is on SQLite; "
            f"start with --kafka BOOTSTRAP, or remove [sources.{source.name}]"
        )
    return log.outside()


def extent_of(outside: OutsideTopics, topic: str, at_end: bool = True) -> Extent:
    topic_id, partitions = outside.describe(topic)
    addresses = topics.every(topic, partitions)
    offsets = (outside.ends if at_end else outside.starts)(addresses)
    return Extent(topic_id, tuple(offsets[address] for address in addresses))


def sources_of(log: Log, stored: Catalog, file: GraphFile) -> dict[str, Source]:
    """The file's. Where a new one starts is fixed now, so that it does not depend on when a sampler gets to it."""
    known, sources = {source.key: source for source in stored.sources.values()}, {}
    for name, source in file.sources.items():
        outside = outside_of(log, source)
        if topics.is_own(file.schema.name, source.topic):
            raise InvalidInput(
                f"the source {name!r} cannot read {source.topic}, which is one of the graph's own topics"
            )
        if old := known.get(source.key):
            first = Extent(old.first_topic_id, old.first_offsets)
        else:
            first = extent_of(outside, source.topic, at_end=source.start == "latest")
        sources[name] = replace(source, first_topic_id=first.topic_id, first_offsets=first.offsets)
    return sources


def next_offset(source: Source, progress: SourceProgress | None, topic_id: str, partition: int) -> int:
    if progress and progress.topic_id == topic_id and partition in progress.offsets:
        return progress.offsets[partition]
    if source.first_topic_id == topic_id and partition < len(source.first_offsets):
        return source.first_offsets[partition]
    return 0


def progress_of(source: Source, reports: Iterable[Report]) -> list[SourceProgress]:
    return [report.sources[source.key] for report in reports if source.key in report.sources]


def lags_of(source: Source, reports: Iterable[Report], ends: Extent) -> dict[int, int]:
    """For each partition that is behind, by how many offsets."""
    read = SourceProgress(ends.topic_id)
    for each in progress_of(source, reports):
        read.offsets |= each.offsets if each.topic_id == ends.topic_id else {}
    lags = {
        partition: end - next_offset(source, read, ends.topic_id, partition)
        for partition, end in enumerate(ends.offsets)
    }
    return {partition: lag for partition, lag in lags.items() if lag > 0}
