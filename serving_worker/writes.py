"""Takes updates over HTTP and appends them to `history`, all or nothing."""

import asyncio
import codecs
from collections.abc import Callable, Iterator

import msgspec
from starlette.requests import Request

from helios import limits
from helios.clock import CLOCK
from helios.cluster.placement import place
from helios.errors import InvalidInput, Overloaded, TooLarge
from helios.log.interface import Log, Output
from helios.updates.batches import Batch
from helios.updates.checks import check_unplaced
from helios.updates.padding import joined
from helios.updates.records import decode_records, is_msgpack, split_array
from helios.web.requests import read_body
from helios.wire.catalog import Catalog
from helios.wire.envelope import MAGIC
from helios.wire.messages import decode_updates
from serving_worker.batching import Batcher

_IN_FLIGHT_BYTES = 2 * limits.MAX_BODY_BYTES
_APPEND_BYTES = 32 << 20
_BRIEF_BYTES = 32 << 10  # of columns, which are placed in less time than a thread takes to wake
_RECORDS_AT_ONCE = 16_384
_MSGPACK_ARRAY32 = 0xDD


class Writes:
    def __init__(self, log: Log, catalog: Callable[[], Catalog]) -> None:
        self._log, self._catalog = log, catalog
        self._appends: Batcher[list[Output], None] = Batcher(self._append, _APPEND_BYTES)
        self._decoding = asyncio.Semaphore(2)
        self._in_flight_bytes = 0
        self.accepted = 0

    async def accept(self, request: Request) -> int:
        held = 0

        def hold(size: int) -> None:
            nonlocal held
            if self._in_flight_bytes + size > _IN_FLIGHT_BYTES:
                raise Overloaded("this worker has too many updates waiting for the log")
            held += size
            self._in_flight_bytes += size

        try:
            body = await read_body(request, limits.MAX_BODY_BYTES, hold)
            if len(body) <= _BRIEF_BYTES and body.startswith(MAGIC):
                count, outputs = _placed(self._catalog(), body)
            else:
                async with self._decoding:
                    count, outputs = await asyncio.to_thread(_placed, self._catalog(), body)
            if outputs:
                await self._appends.submit(outputs, len(body))
        finally:
            self._in_flight_bytes -= held
        self.accepted += count
        return count

    async def _append(self, requests: list[list[Output]]) -> list[None]:
        await asyncio.to_thread(self._log.append, [output for outputs in requests for output in outputs])
        return [None] * len(requests)


def _placed(catalog: Catalog, body: bytes) -> tuple[int, list[Output]]:
    counts: list[int] = []

    def counted(batch: Batch) -> Batch:
        counts.append(len(batch))
        return batch

    # One batch at a time, since a batch can be larger than both its records and what is placed.
    outputs = place(catalog, map(counted, _batches(catalog, body, CLOCK.now_us())))
    return sum(counts), outputs


def _batches(catalog: Catalog, body: bytes, now: int) -> Iterator[Batch]:
    if body.startswith(MAGIC):
        for batch in decode_updates(body):
            check_unplaced(catalog.schema, batch, now)
            yield batch
        return
    unit, numbers, records = _records(body)
    for start in range(0, len(records), _RECORDS_AT_ONCE):
        batches, refusals = decode_records(catalog.schema, records[start : start + _RECORDS_AT_ONCE], now)
        if refusals:
            index, reason = refusals[0]
            raise InvalidInput(f"{unit} {numbers[start + index]}: {reason}. Nothing was written")
        yield from joined(batches)


class _AnyObject(msgspec.Struct, gc=False):
    pass


def _records(body: bytes) -> tuple[str, "range | list[int]", list[bytes]]:
    """What the records are counted in, each one's number, and the records."""
    too_many = TooLarge(f"a request can have up to {limits.MAX_RECORDS:,} records; send them in parts")
    packed = is_msgpack(body)
    if len(body) > limits.MAX_RECORDS and _array_length_bound(body, packed) > 2 * limits.MAX_RECORDS:
        raise too_many
    items = split_array(body)
    if items is not None or packed or _is_one_value(body):
        records = [body] if items is None else items
        if len(records) > limits.MAX_RECORDS:
            raise too_many
        return "record", range(1, len(records) + 1), records
    if body.count(b"\n") > limits.MAX_RECORDS:
        raise too_many
    lines = body.split(b"\n")
    numbers = [number for number, line in enumerate(lines, 1) if line and not line.isspace()]
    return "line", numbers, [lines[number - 1] for number in numbers]


def _array_length_bound(body: bytes, packed: bool) -> int:
    """Found without building an object for each item, which a huge array of tiny ones would make costly."""
    if packed:
        return int.from_bytes(body[1:5], "big") if body[0] == _MSGPACK_ARRAY32 else 0
    body = body.removeprefix(codecs.BOM_UTF8)
    objects = body.count(b"{")
    if objects <= 2 * limits.MAX_RECORDS and body.lstrip()[:1] == b"[":
        try:
            msgspec.json.decode(body, type=list[_AnyObject])
        except (msgspec.DecodeError, RecursionError, ValueError) as error:
            raise InvalidInput(f"not an array of update records: {str(error)[:200]}") from None
    return objects


def _is_one_value(body: bytes) -> bool:
    """A single record may be spread over several lines."""
    try:
        msgspec.json.decode(body, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError, ValueError):
        return False
    return True
