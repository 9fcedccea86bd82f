"""The routing stage: turns what producers wrote to `updates` into checked column batches."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from helios.cluster.placement import place
from helios.errors import InvalidInput, NewerFormat
from helios.log.interface import Address, Fetched, Output
from helios.updates.batches import Batch
from helios.updates.checks import check_unplaced
from helios.updates.ordered import Ordered
from helios.updates.padding import joined
from helios.updates.records import decode_in_order, split_array
from helios.updates.times import stamps_us
from helios.wire.catalog import Catalog
from helios.wire.envelope import MAGIC
from helios.wire.messages import decode_updates
from sampling_worker.partition.rejections import rejection

_SHORTEST_RECORD_BYTES = 14  # {"vertex": "V", "id": 1} in MessagePack
_ROUTING_BYTES_EACH = 64  # an empty record takes time too
_NO_PLACES = np.zeros(0, np.int64)
_FIRST_BYTE = itemgetter(slice(1))
_RECORD_STARTS = {b"{", *(bytes([0x80 + keys]) for keys in range(16))}


class Decoded(NamedTuple):
    updates: list[Ordered]
    rejections: list[Output]


def decode(catalog: Catalog, address: Address, fetched: Fetched, now_us: int) -> Decoded:
    batches: list[Batch] = []
    rejections: list[Output] = []
    records, messages, indexes = fetched.values, np.arange(len(fetched.values)), dict[int, int]()
    if not set(map(_FIRST_BYTE, records)) <= _RECORD_STARTS:
        records, messages, indexes = _unpack(catalog, address, fetched, now_us, batches, rejections)
    decoded, refusals = decode_in_order(
        catalog.schema, records, now_us, stamps_us(fetched.times_ms, now_us)[messages]
    )
    rejections += [
        rejection(reason, address, fetched.offsets[messages[row]], records[row], indexes.get(row))
        for row, reason in refusals
    ]
    return Decoded([Ordered(batch, _NO_PLACES) for batch in batches] + decoded, rejections)


def placed(catalog: Catalog, updates: list[Ordered]) -> list[Output]:
    return place(catalog, joined(batch for each in updates for batch in each.batches()))


def parts_of(fetched: Fetched, part_bytes: int) -> Iterator[Fetched]:
    """Consecutive parts, of at least one record each."""
    ends, taken = np.cumsum(np.fromiter(map(len, fetched.values), np.int64) + _ROUTING_BYTES_EACH), 0
    while taken < len(ends):
        end = max(taken + 1, int(ends.searchsorted((ends[taken - 1] if taken else 0) + part_bytes, "right")))
        yield fetched.before(end).starting_at(taken)
        taken = end


def _unpack(
    catalog: Catalog,
    address: Address,
    fetched: Fetched,
    now_us: int,
    batches: list[Batch],
    rejections: list[Output],
) -> tuple[list[bytes], np.ndarray, dict[int, int]]:
    """Takes out column batches and opens arrays. Gives the records, their messages, and their places in arrays."""
    records: list[bytes] = []
    messages: list[int] = []
    indexes: dict[int, int] = {}
    for message, value in enumerate(fetched.values):
        try:
            if value.startswith(MAGIC):
                columns = decode_updates(value)
                for batch in columns:
                    check_unplaced(catalog.schema, batch, now_us)
                batches += columns
                continue
            items = split_array(value)
            # A rejection for each would be a hundred times the value's size, and hold up the stream.
            if items and len(items) > 100 and len(value) < _SHORTEST_RECORD_BYTES * len(items):
                raise InvalidInput("not an array of update records: its items are too short to be any")
        except (InvalidInput, NewerFormat) as error:
            rejections.append(rejection(str(error), address, fetched.offsets[message], value))
            continue
        if items is not None:
            indexes.update(
                zip(range(len(records), len(records) + len(items)), range(len(items)), strict=True)
            )
        records += [value] if items is None else items
        messages += [message] * (len(records) - len(messages))
    return records, np.array(messages, np.int64), indexes
