"""The topics of a graph. docs/architecture.md says who writes and reads each."""

import re
from collections.abc import Iterable

from helios.log.interface import Address, Log

UPDATES, REJECTED, HISTORY, WANTS, CHECKPOINTS = "updates", "rejected", "history", "wants", "checkpoints"
CATALOG = Address("catalog", 0)
HEARTBEATS = Address("heartbeats", 0)
MODELS = Address("models", 0)
REJECTIONS = Address(REJECTED, 0)

MESSAGE_BYTES = 900_000
"""What large batches are cut to."""


def samples(shards: int, shard: int) -> Address:
    return Address(f"samples-{shards}", shard)


def every(topic: str, partitions: int) -> list[Address]:
    return [Address(topic, partition) for partition in range(partitions)]


def every_shard(shards: int) -> list[Address]:
    return [samples(shards, shard) for shard in range(shards)]


def is_own(graph: str, kafka_topic: str) -> bool:
    """Whether Helios writes or trims it. A model's topic is there for anyone to read."""
    fixed = (UPDATES, REJECTED, HISTORY, WANTS, CHECKPOINTS, CATALOG.topic, HEARTBEATS.topic, MODELS.topic)
    return bool(
        re.fullmatch(rf"{re.escape(graph)}\.({'|'.join(fixed)}|progress|samples-[0-9]+)", kafka_topic)
    )


def create_topics(log: Log, partitions: int) -> None:
    """Those that exist get their settings back."""
    for topic in (UPDATES, HISTORY, WANTS, CHECKPOINTS):
        log.create(topic, partitions)
    log.create(REJECTED, 1, retention_s=7 * 86_400)
    log.create(HEARTBEATS.topic, 1, retention_s=3_600)
    log.create(MODELS.topic, 1)
    log.create(CATALOG.topic, 1)


def create_samples(log: Log, layouts: Iterable[int]) -> None:
    for shards in layouts:
        log.create(samples(shards, 0).topic, shards)
