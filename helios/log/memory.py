"""The simulator's log: one thread, and no sleeping, real clock or global randomness."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random

from helios.log.interface import Address, Fetched, Lease, Output, Progress
from helios.log.progress_format import decode_progress, encode_progress
from helios.log.rules import (
    OneByOne,
    Terms,
    check_sizes,
    check_terms,
    deal,
    missing,
    out_of_range,
    send_to_back,
)


@dataclass
class _Partition:
    start: int = 0
    values: list[bytes] = field(default_factory=list)
    times_ms: list[int] = field(default_factory=list)

    @property
    def end(self) -> int:
        return self.start + len(self.values)


class MemoryLog(OneByOne):
    """With `rng`, a poll gives a random prefix of a random subset of what is there, sometimes nothing.

    Records stay until they are trimmed, whatever the retention.
    """

    def __init__(self, rng: Random | None = None, clock_ms: Callable[[], int] = lambda: 0) -> None:
        self._rng = rng
        self._clock_ms = clock_ms
        self._partitions: dict[Address, _Partition] = {}
        self._group = _Group()

    def create(self, topic: str, partitions: int, retention_s: int | None = None) -> None:
        for partition in range(partitions):
            self._partitions.setdefault(Address(topic, partition), _Partition())

    def partitions(self, topic: str) -> int:
        return sum(address.topic == topic for address in self._partitions)

    def append(self, outputs: Sequence[Output]) -> None:
        check_sizes(outputs)
        targets = [(self._find(address), bytes(value)) for address, value in outputs]
        now_ms = self._clock_ms()
        for partition, value in targets:
            partition.values.append(value)
            partition.times_ms.append(now_ms)

    def reader(self) -> "MemoryReader":
        return MemoryReader(self._partitions, self._rng)

    def starts(self, addresses: Iterable[Address]) -> dict[Address, int]:
        return {address: self._find(address).start for address in addresses}

    def ends(self, addresses: Iterable[Address]) -> dict[Address, int]:
        return {address: self._find(address).end for address in addresses}

    def offset_at(self, address: Address, time_ms: int) -> int:
        partition = self._find(address)
        written = enumerate(partition.times_ms, partition.start)
        return next((offset for offset, written_ms in written if written_ms >= time_ms), partition.end)

    def trim(self, address: Address, before: int) -> None:
        partition = self._find(address)
        count = max(0, min(before, partition.end) - partition.start)
        del partition.values[:count], partition.times_ms[:count]
        partition.start += count

    def join(self, worker_id: str, partitions: int) -> "MemoryMember":
        member = MemoryMember(self, self._group, worker_id)
        self._group.partitions = partitions
        self._group.newest[worker_id] = member
        self._group.admit(worker_id)
        return member

    def expire(self, worker_id: str) -> None:
        """End a member's session behind its back. Its commits are fenced, and its next `lease` rejoins."""
        self._group.remove(worker_id)

    def progress(self, partitions: int) -> dict[int, Progress]:
        return {index: decode_progress(self._group.progress.get(index), index) for index in range(partitions)}

    def close(self) -> None:
        pass

    def _find(self, address: Address) -> _Partition:
        if address not in self._partitions:
            raise missing(address)
        return self._partitions[address]


class MemoryReader:
    def __init__(self, partitions: Mapping[Address, _Partition], rng: Random | None) -> None:
        self._partitions = partitions
        self._rng = rng
        self._positions: dict[Address, int] = {}

    def seek(self, address: Address, offset: int) -> None:
        self._positions[address] = offset

    def drop(self, address: Address) -> None:
        self._positions.pop(address, None)

    def poll(self, max_bytes: int, timeout_s: float) -> dict[Address, Fetched]:
        fetched: dict[Address, Fetched] = {}
        for address, count in self._waiting().items():
            partition, position = self._partitions[address], self._positions[address]
            first = last = position - partition.start
            while last < first + count and (max_bytes > 0 or (last == first and not fetched)):
                max_bytes -= len(partition.values[last])
                last += 1
            if last > first:
                offsets = list(range(position, partition.start + last))
                values, times_ms = partition.values[first:last], partition.times_ms[first:last]
                fetched[address] = Fetched(values, offsets, times_ms, offsets[-1] + 1)
                self._positions[address] = offsets[-1] + 1
        send_to_back(self._positions, fetched)
        return fetched

    def close(self) -> None:
        self._positions.clear()

    def _waiting(self) -> dict[Address, int]:
        """How many records this poll may take from each partition."""
        waiting = {}
        for address, position in self._positions.items():
            if partition := self._partitions.get(address):
                if error := out_of_range(address, position, partition.start, partition.end):
                    raise error
                if position < partition.end:
                    waiting[address] = partition.end - position
        if (rng := self._rng) is None:
            return waiting
        chosen = rng.sample(list(waiting), len(waiting))
        return {address: rng.randint(1, waiting[address]) for address in chosen if rng.random() < 0.7}


class _Group:
    def __init__(self) -> None:
        self.partitions = 0
        self.newest: dict[str, MemoryMember] = {}
        self.alive: set[str] = set()
        self.progress: dict[int, bytes] = {}
        self._owners: dict[int, str] = {}
        self._terms: dict[int, int] = {}

    def admit(self, worker_id: str) -> None:
        self.alive.add(worker_id)
        self._deal(renewing=worker_id)

    def remove(self, worker_id: str) -> None:
        self.alive.discard(worker_id)
        self._deal()

    def held_by(self, worker_id: str) -> dict[int, int]:
        return {index: self._terms[index] for index, owner in self._owners.items() if owner == worker_id}

    def _deal(self, renewing: str | None = None) -> None:
        owners = deal(self._owners, self.alive, self.partitions)
        for partition, owner in owners.items():
            if owner == renewing or owner != self._owners.get(partition):
                self._terms[partition] = self._terms.get(partition, 0) + 1
        self._owners = dict(sorted(owners.items()))


class MemoryMember:
    def __init__(self, log: MemoryLog, group: _Group, worker_id: str) -> None:
        self._log = log
        self._group = group
        self._worker_id = worker_id

    def lease(self) -> Lease:
        if self._is_newest() and self._worker_id not in self._group.alive:
            self._group.admit(self._worker_id)
        return Terms(self._held())

    def recover(self, partition: int) -> Progress | None:
        return decode_progress(self._group.progress.get(partition), partition)

    def commit(self, lease: Lease, outputs: Sequence[Output], progress: Mapping[int, Progress]) -> None:
        check_terms(lease.terms, self._held(), progress)
        encoded = {partition: encode_progress(each) for partition, each in progress.items()}
        self._log.append(outputs)
        self._group.progress.update(encoded)

    def close(self) -> None:
        if self._is_newest():
            del self._group.newest[self._worker_id]
            self._group.remove(self._worker_id)

    def _is_newest(self) -> bool:
        return self._group.newest.get(self._worker_id) is self

    def _held(self) -> dict[int, int]:
        return self._group.held_by(self._worker_id) if self._is_newest() else {}
