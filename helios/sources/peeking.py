"""Reads the newest records of a topic, for `helios init`. It joins no group and commits nothing."""

import time
from contextlib import closing, suppress

from helios.errors import InvalidInput, NotFound, Unavailable
from helios.log.interface import Address, Fetched, OutsideTopics, Trimmed
from helios.schema.sources import Format
from helios.sources.formats import FRAME_START, JSON, MSGPACK

_MOST_RECORDS, _MOST_BYTES = 10_000, 64 << 20
_PATIENCE_S = 15.0


def newest_records(outside: OutsideTopics, topic: str) -> list[Fetched]:
    """Some from each partition that has any."""
    addresses = [Address(topic, partition) for partition in range(outside.describe(topic).partitions)]
    if not addresses:
        raise NotFound(f"Kafka has no topic named {topic}")
    starts, ends = outside.starts(addresses), outside.stable_ends(addresses)
    share = -(-_MOST_RECORDS // len(addresses))
    # A tail may hold only markers and tombstones.
    for firsts in ({address: max(starts[address], ends[address] - share) for address in addresses}, starts):
        found = _read(outside, firsts, ends, share)
        if any(any(fetched.values) for fetched in found):
            return found
    raise InvalidInput(f"the topic {topic} has no records to draft a graph from")


def format_of(values: list[bytes]) -> Format:
    """The one that most of them are in."""
    counts: dict[Format, int] = {"json": 0, "msgpack": 0, "avro": 0}
    for value in values:
        if name := _self_describing(value) or ("avro" if value.startswith(FRAME_START) else None):
            counts[name] += 1
    if not any(counts.values()):
        raise InvalidInput(
            "its records are not JSON or MessagePack objects, nor Avro in a Schema Registry's frame"
        )
    return max(counts, key=counts.__getitem__)


def _self_describing(value: bytes) -> Format | None:
    with suppress(InvalidInput):
        return "json" if JSON.decode(value) else None
    with suppress(InvalidInput):
        return "msgpack" if MSGPACK.decode(value) else None
    return None


def _read(
    outside: OutsideTopics, firsts: dict[Address, int], ends: dict[Address, int], share: int
) -> list[Fetched]:
    found = {
        address: Fetched([], [], [], first) for address, first in firsts.items() if first < ends[address]
    }
    waiting, size, deadline = set(found), 0, time.monotonic() + _PATIENCE_S
    with closing(outside.reader()) as reader:
        for address in found:
            reader.seek(address, firsts[address])
        while waiting and size < _MOST_BYTES and time.monotonic() < deadline:
            try:
                polled = reader.poll(_MOST_BYTES // 8, 0.1)
            except Trimmed as error:
                reader.seek(error.address, error.start)
                continue
            for address, fetched in polled.items():
                found[address] = found[address].followed_by(fetched)
                size += sum(map(len, fetched.values))
                if fetched.position >= ends[address] or len(found[address].values) >= share:
                    waiting.remove(address)
                    reader.drop(address)
    if waiting and not size:
        raise Unavailable(f"Kafka did not deliver the records of {next(iter(waiting)).topic} in time")
    return [fetched.before(share) for fetched in found.values()]
