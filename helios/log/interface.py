"""What the roles know of a log. Kafka, SQLite and memory implement it, and one test suite holds all three.

A log belongs to one graph, and topics go by their short names (`history`, not `shop.history`).
Offsets rise and may have gaps. Any call raises `Unavailable` when the log cannot be reached or written.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Protocol, runtime_checkable

from helios.errors import HeliosError, Unavailable

MAX_MESSAGE_BYTES = 8 << 20
"""The most that managed Kafka services take: a record with its key and its batch's header."""
MAX_RECORD_BYTES = MAX_MESSAGE_BYTES - 1024
"""Bounds what is written. A reader takes larger records too."""


class Address(NamedTuple):
    topic: str
    partition: int


Output = tuple[Address, bytes]


class Fetched(NamedTuple):
    """Consecutive committed records of one partition, as columns."""

    values: list[bytes]
    offsets: list[int]
    times_ms: list[int]
    position: int
    """Where reading goes on. It passes transaction markers, so it can advance with no values."""
    keys: list[bytes] = []  # noqa: RUF012
    """Empty, unless the reader is one that keeps them."""

    def before(self, index: int) -> "Fetched":
        if index >= len(self.values):
            return self
        values, offsets, times_ms, _, keys = self
        return Fetched(values[:index], offsets[:index], times_ms[:index], offsets[index], keys[:index])

    def starting_at(self, index: int) -> "Fetched":
        values, offsets, times_ms, position, keys = self
        return Fetched(values[index:], offsets[index:], times_ms[index:], position, keys[index:])

    def followed_by(self, later: "Fetched") -> "Fetched":
        values, offsets, times_ms, position, keys = later
        return Fetched(
            self.values + values, self.offsets + offsets, self.times_ms + times_ms, position, self.keys + keys
        )


class Progress(NamedTuple):
    """What the owner of a logical partition last committed."""

    offsets: dict[Address, int]
    """The next offset to read from each of its inputs. One that is absent is 0."""
    note: bytes


class TopicOptions(NamedTuple):
    """The graph file's `[topics]`, which only Kafka has a use for."""

    replication: int | None = None
    config: Mapping[str, str] = MappingProxyType({})


class Refused(Unavailable):
    """The log is in good health, but does not allow this."""


class Fenced(HeliosError):
    """The lease is gone, or the commit's outcome is unknown: discard memory and recover."""


class Trimmed(HeliosError):
    """The records at a reader's position no longer exist."""

    status = 409

    def __init__(self, address: Address, wanted: int, start: int) -> None:
        super().__init__(
            f"offsets {wanted} to {start - 1} of {address.topic}[{address.partition}] are missing: "
            "the log was trimmed before they were read"
        )
        self.address, self.wanted, self.start = address, wanted, start


class Reader(Protocol):
    """Reads committed records from any set of partitions. For one thread."""

    def seek(self, address: Address, offset: int) -> None:
        """Start reading a partition, or move within one."""

    def drop(self, address: Address) -> None:
        """Stop reading a partition, if it is being read."""

    def poll(self, max_bytes: int, timeout_s: float) -> dict[Address, Fetched]:
        """What is there, up to about `max_bytes`, starving no partition. Waits only while there is nothing.

        Raises `Trimmed` for a position below its partition's start; then no position has moved.
        """

    def close(self) -> None: ...


class Lease(Protocol):
    """The logical partitions that a member held at one moment."""

    @property
    def terms(self) -> Mapping[int, int]:
        """Partition to term. The term differs whenever anyone else may have held the partition in between."""


class Member(Protocol):
    """One sampling worker in the group that deals out the logical partitions. For one thread."""

    def lease(self) -> Lease:
        """Show that this member is alive, follow any rebalance, and say what it holds. Cheap; never waits."""

    def recover(self, partition: int) -> Progress | None:
        """A held partition's final progress, or None while an earlier commit is undecided: ask again."""

    def commit(self, lease: Lease, outputs: Sequence[Output], progress: Mapping[int, Progress]) -> None:
        """Append the outputs and record the progress, together or not at all.

        Raises `Fenced` if any partition in `progress` (never empty) is no longer held in the lease's term.
        After any error the outcome is what `recover` says, and the member can be used again.
        """

    def close(self) -> None:
        """Leave the group, so that the others take over at once."""


class Log(Protocol):
    """Safe to share between threads."""

    def create(self, topic: str, partitions: int, retention_s: int | None = None) -> None:
        """Make sure that a topic exists with at least this many partitions.

        With no retention, records stay until they are trimmed.
        """

    def partitions(self, topic: str) -> int:
        """How many partitions a topic has: 0 only if it does not exist."""

    def append(self, outputs: Sequence[Output]) -> None:
        """Append durably: all of the records or none, across partitions, each partition in order."""

    def reader(self) -> Reader: ...

    def starts(self, addresses: Iterable[Address]) -> dict[Address, int]:
        """The first offset that can still be read: 0 until something is trimmed."""

    def ends(self, addresses: Iterable[Address]) -> dict[Address, int]:
        """An offset past all that was written, undecided transactions included. Readers reach it."""

    def offset_at(self, address: Address, time_ms: int) -> int:
        """The offset of the first record written at or after a time, or else the end."""

    def offsets_at(self, addresses: Iterable[Address], time_ms: int) -> dict[Address, int]:
        """`offset_at` for many partitions at once."""

    def trim(self, address: Address, before: int) -> None:
        """Drop the records below an offset and free their space. Raises `Refused` if that is not allowed."""

    def trim_each(self, limits: Mapping[Address, int]) -> None:
        """`trim` for many partitions at once. After an error, some may have been trimmed."""

    def join(self, worker_id: str, partitions: int) -> Member:
        """Join the samplers' group. A member that had this ID is replaced at once, and fenced."""

    def progress(self, partitions: int) -> dict[int, Progress]:
        """Each logical partition's committed progress. Cheap enough to poll; it may trail by a moment."""

    def close(self) -> None: ...


class CompactedTopic(Protocol):
    """Some partitions of a topic that keeps each key's last record. For one thread. After an error, close it.

    An empty value is a tombstone.
    """

    def write(self, keys: Sequence[bytes], values: Sequence[bytes], partitions: Sequence[int]) -> None:
        """Append durably and in order, without a transaction."""

    def unread(self) -> Iterator[dict[bytes, bytes]]:
        """Pages of keys and values, from where the last call ended, or else the start, to the present end.

        It may leave out a partition that only `write` has added to since.
        """

    def close(self) -> None: ...


@runtime_checkable
class CompactingLog(Protocol):
    """A log that others read with clients of their own, which is to say Kafka."""

    def compacted(
        self, topic: str, partitions: int, own: Collection[int], shared: Collection[int]
    ) -> CompactedTopic:
        """Makes sure that the topic exists. Others write to the `shared` partitions, and seldom to the `own`."""


@runtime_checkable
class SeatingLog(Protocol):
    """A log whose group can keep a member that is gone, which is to say Kafka."""

    def seated(self) -> set[str]:
        """The IDs of the workers in the samplers' group."""

    def unseat(self, worker_id: str) -> None:
        """Puts one out, so that the others take over. If it is alive after all, it is fenced and joins again."""


class Described(NamedTuple):
    id: str
    """A topic that is deleted and created again gets another."""
    partitions: int
    """0 if the topic does not exist."""


class OutsideTopics(Protocol):
    """Other people's topics, by their whole names. They are only read. Safe to share between threads."""

    def describe(self, topic: str) -> Described: ...

    def starts(self, addresses: Iterable[Address]) -> dict[Address, int]: ...

    def ends(self, addresses: Iterable[Address]) -> dict[Address, int]: ...

    def stable_ends(self, addresses: Iterable[Address]) -> dict[Address, int]:
        """Offsets below which every transaction is decided."""

    def reader(self) -> Reader:
        """It keeps keys. A tombstone's value is empty."""


@runtime_checkable
class SharedLog(Protocol):
    """A log that has other people's topics beside the graph's, which is to say Kafka."""

    def outside(self) -> OutsideTopics: ...
