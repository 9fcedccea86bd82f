"""Decisions that every log makes alike: dealing partitions, sharing a poll, and what is refused."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from helios.errors import Conflict, HeliosError, TooLarge, Unavailable
from helios.log.interface import MAX_RECORD_BYTES, Address, Fenced, Output, Trimmed

T = TypeVar("T")


def deal(owners: Mapping[int, str], members: Iterable[str], partitions: int) -> dict[int, str]:
    """Give each partition an owner: evenly, and moving as few as possible."""
    hands: dict[str, list[int]] = {member: [] for member in sorted(members)}
    if not hands:
        return {}
    free: list[int] = []
    for partition in range(partitions):
        hands.get(owners.get(partition, ""), free).append(partition)
    share, extra = divmod(partitions, len(hands))
    fullest_first = sorted(hands, key=lambda member: -len(hands[member]))
    quotas = {member: share + (rank < extra) for rank, member in enumerate(fullest_first)}
    for member, hand in hands.items():
        while len(hand) > quotas[member]:
            free.append(hand.pop())
    for member, hand in hands.items():
        while len(hand) < quotas[member]:
            hand.append(free.pop())
    return {partition: member for member, hand in hands.items() for partition in hand}


def send_to_back(queue: dict[Address, T], served: Iterable[Address]) -> None:
    """Polls serve partitions in a dict's order, so those just served wait for the others."""
    for address in served:
        queue[address] = queue.pop(address)


def check_sizes(outputs: Sequence[Output]) -> None:
    for address, value in outputs:
        if len(value) > MAX_RECORD_BYTES:
            raise TooLarge(
                f"a record of {len(value)} bytes for {address.topic}[{address.partition}] "
                f"is past the log's limit of {MAX_RECORD_BYTES}"
            )


def check_terms(leased: Mapping[int, int], held: Mapping[int, int], partitions: Iterable[int]) -> None:
    for partition in partitions:
        if partition not in held or held[partition] != leased.get(partition):
            raise Fenced(f"the lease on partition {partition} has ended")


def missing(address: Address) -> Unavailable:
    return Unavailable(f"the log has no {address.topic}[{address.partition}] yet")


def out_of_range(address: Address, position: int, start: int, end: int) -> HeliosError | None:
    if position < start:
        return Trimmed(address, position, start)
    if position > end:
        return Conflict(
            f"offset {position} of {address.topic}[{address.partition}] is past its end, {end}: "
            "the log was replaced, or has lost records"
        )
    return None


class OneByOne(ABC):
    """The calls for many partitions, for a log that is close at hand."""

    @abstractmethod
    def offset_at(self, address: Address, time_ms: int) -> int: ...

    @abstractmethod
    def trim(self, address: Address, before: int) -> None: ...

    def offsets_at(self, addresses: Iterable[Address], time_ms: int) -> dict[Address, int]:
        return {address: self.offset_at(address, time_ms) for address in addresses}

    def trim_each(self, limits: Mapping[Address, int]) -> None:
        for address, before in limits.items():
            self.trim(address, before)


class Terms(NamedTuple):
    """A `Lease` as plain data."""

    terms: Mapping[int, int]
