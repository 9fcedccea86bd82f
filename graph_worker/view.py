"""A store, with the offsets of `history` of which it is a function."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence

import xxhash
from msgspec import Struct

from helios.cluster import topics
from helios.cluster.history import checked_sections
from helios.cluster.placement import is_first_copy
from helios.errors import Conflict, InvalidInput
from helios.log.interface import Address, Fetched, Log, Trimmed
from helios.log.sqlite.damage import Lost
from helios.query.model import Plan
from helios.schema.model import Schema
from helios.store.holding import Holding
from helios.store.store import Store, indexes_for
from helios.updates.batches import NameBatch
from helios.updates.padding import joined
from helios.wire.catalog import Catalog
from helios.wire.envelope import is_damaged
from helios.wire.messages import Placed, decode_report

_RETRY_US = 1_000_000
_logger = logging.getLogger("helios.graph")


class Place(Struct):
    """How far one partition has been read."""

    position: int = 0
    catalog: int = 0
    """The version of the last catalog before it, whose schema decides which records count."""
    last_record: tuple[int, int] | None = None
    """The offset and digest of the last record, by which another copy of the log is told from this one."""


class View:
    """For one thread. `positions` is replaced whole, once the store shows what lies before it."""

    def __init__(
        self,
        log: Log,
        store: Store,
        now_us: Callable[[], int],
        places: list[Place] | None = None,
        schemas: dict[int, Schema] | None = None,
    ) -> None:
        assert store.holding is not None
        self.store, self.holding = store, store.holding
        self.places = places or [Place() for _ in range(store.schema.partitions)]
        self.schemas = schemas or {}
        """By the version of their catalog."""
        # A view from a snapshot reads the last record of each partition again, to see that it is the same.
        self._unconfirmed = {n: place.last_record for n, place in enumerate(self.places) if place.last_record}
        self.positions = [place.last_record[0] if place.last_record else 0 for place in self.places]
        self.unsaved_bytes = self.updates = 0
        self.fresh_us = 0
        """The store shows what was in the log at about this wall time."""
        self.stalled: str | None = None
        """Why it cannot go on without losing updates."""
        self._log, self._now_us, self._reader = log, now_us, log.reader()
        self._catalog_version, self._prepared, self._stalled_at = 0, set[Plan](), (0, 0)
        self._read_again_at_us: int | None = now_us()

    @property
    def is_waiting(self) -> bool:
        """Whether it stands before a record that it cannot take, and will try again later."""
        return self._read_again_at_us is not None and self._now_us() < self._read_again_at_us

    def holds(self, plan: Plan) -> bool:
        return self.holding.covers(Holding.of([plan], self.holding.shard, self.holding.shards))

    def has_spare_indexes(self, plans: Iterable[Plan]) -> bool:
        return not _indexes(self._prepared) <= _indexes(plans)

    def has_reached(self, offsets: Sequence[int]) -> bool:
        return all(position >= offset for position, offset in zip(self.positions, offsets, strict=False))

    def adopt(self, catalog: Catalog) -> None:
        if catalog.version > self._catalog_version:
            # Adopting waits for every read. Equal dicts may differ in order, and answers list features in it.
            if repr(catalog.schema) != repr(self.store.schema):
                self.store.adopt(catalog.schema)
            self._catalog_version = catalog.version

    def prepare(self, plans: Iterable[Plan]) -> None:
        for plan in set(plans) - self._prepared:
            self.store.prepare(plan)
            self._prepared.add(plan)

    def read(self, max_bytes: int, wait_s: float) -> None:
        """Raises `Conflict` if the store is of another copy of the log."""
        if self.is_waiting:
            return
        if self._read_again_at_us is not None:
            for partition, position in enumerate(self.positions):
                self._reader.seek(Address(topics.HISTORY, partition), position)
        self._read_again_at_us = self._now_us()  # after an error, what was fetched must come again
        try:
            inputs, polled_us = self._reader.poll(max_bytes, wait_s), self._now_us()
            if is_through := self._fold(inputs):
                last_us = [1000 * fetched.times_ms[-1] for fetched in inputs.values() if fetched.values]
                self.fresh_us = min([polled_us, *last_us])
        except Trimmed as error:
            if str(error) != self.stalled:
                _logger.error("history cannot be read to its end: %s", error)
            self.stalled, is_through = str(error), False
            self._stalled_at = error.address.partition, error.wanted
        if self.stalled and self.positions[self._stalled_at[0]] > self._stalled_at[1]:
            self.stalled = None
        self._read_again_at_us = None if is_through else self._now_us() + _RETRY_US

    def close(self) -> None:
        self._reader.close()

    def _fold(self, inputs: dict[Address, Fetched]) -> bool:
        """False if it had to stop before a record."""
        batches: list[Placed] = []
        positions = list(self.positions)
        try:
            for address, fetched in inputs.items():
                if address.partition in self._unconfirmed:
                    fetched = self._after_confirming(address, fetched)
                place = self.places[address.partition]
                for index, (offset, value) in enumerate(zip(fetched.offsets, fetched.values, strict=True)):
                    positions[address.partition] = place.position = offset
                    if (sections := self._sections(address, offset, value)) is None:
                        return False
                    batches += self._take(place, sections)
                    place.last_record = _identity(fetched, index)
                    self.unsaved_bytes += len(value)
                positions[address.partition] = place.position = fetched.position
            return True
        finally:
            if batches:
                for batch in joined(batches):
                    self.store.add_keyed(batch)
                    self.updates += 0 if isinstance(batch, NameBatch) else len(batch)
                self.store.settle()
            self.positions = positions

    def _after_confirming(self, address: Address, fetched: Fetched) -> Fetched:
        offset, _ = expected = self._unconfirmed.pop(address.partition)
        is_there = fetched.offsets[:1] == [offset]
        if not is_there or (_identity(fetched, 0) != expected and not is_damaged(fetched.values[0])):
            raise Conflict(
                f"offset {offset} of history[{address.partition}] is not what the snapshot has: the log was replaced"
            )
        return fetched.starting_at(1)

    def _sections(self, address: Address, offset: int, value: bytes) -> list[Placed | Catalog] | None:
        """None if it is too early to say."""
        try:
            return checked_sections(value, self.schemas.get(self.places[address.partition].catalog))
        except InvalidInput:  # the samplers report it
            return None if is_damaged(value) and not self._is_set_aside(address, offset) else []

    def _take(self, place: Place, sections: list[Placed | Catalog]) -> Iterator[Placed]:
        """Follows the catalogs, and gives the batches that the store needs."""
        for section in sections:
            if isinstance(section, Catalog):
                self.adopt(section)
                place.catalog, self.schemas[section.version] = section.version, section.schema
                in_use = {each.catalog for each in self.places}
                self.schemas = {version: self.schemas[version] for version in in_use & self.schemas.keys()}
            elif isinstance(section, NameBatch) or is_first_copy(section):
                yield section

    def _is_set_aside(self, address: Address, offset: int) -> bool:
        """False until the samplers have met a damaged record. Raises `Lost` if it was whole when they did."""
        progress = self._log.progress(len(self.places))[address.partition]
        if progress.offsets.get(address, 0) <= offset:
            return False
        if offset not in decode_report(progress.note).set_aside:
            raise Lost(address, offset, offset + 1, "the record is damaged")
        return True


def _indexes(plans: Iterable[Plan]) -> set[object]:
    traversals = [plan.traversal for plan in plans if plan.traversal]
    return {
        (way.edge, way.sides, name) for each in traversals for way in each.ways for name in indexes_for(each)
    }


def _identity(fetched: Fetched, index: int) -> tuple[int, int]:
    digest = xxhash.xxh3_64_intdigest(fetched.values[index], seed=max(0, fetched.times_ms[index]))
    return fetched.offsets[index], digest
