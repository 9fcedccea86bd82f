"""The compacted topic `progress`. It outlasts the group's offsets, which Kafka expires after idle days."""

import time
from collections.abc import Mapping

from helios.errors import Unavailable
from helios.log.interface import Address, Progress
from helios.log.kafka.admin import REQUEST_TIMEOUT_S
from helios.log.kafka.reader import KafkaReader
from helios.log.kafka.topics import Topics
from helios.log.progress_format import decode_progress, is_progress

TOPIC = "progress"
KEY = b"progress"
CONFIG = {"cleanup.policy": "compact"}

FIRST_LOOK_BACK = 16
LONGEST_CATCH_UP = 1024


class ProgressTail:
    """Finds each partition's last committed record without reading its past. For one thread at a time."""

    def __init__(self, topics: Topics, reader: KafkaReader) -> None:
        self._topics = topics
        self._reader = reader
        self._positions: dict[Address, int] = {}
        self._last: dict[Address, bytes] = {}

    def read_to(self, stable_ends: Mapping[Address, int]) -> dict[int, Progress]:
        try:
            gaps = {address: end - self._positions.get(address, 0) for address, end in stable_ends.items()}
            near = {a for a in gaps if a in self._positions and gaps[a] <= LONGEST_CATCH_UP}
            self._follow({address: stable_ends[address] for address in near})
            self._look_back({a: end for a, end in stable_ends.items() if a not in near and end > 0})
        except BaseException:
            self.forget()
            raise
        return {a.partition: decode_progress(self._last.get(a), a.partition) for a in stable_ends}

    def forget(self) -> None:
        for address in self._positions:
            self._reader.drop(address)
        self._positions.clear()
        self._last.clear()

    def close(self) -> None:
        self._reader.close()

    def _look_back(self, ends: Mapping[Address, int]) -> None:
        """A tail may hold only markers and aborted records, so widen it until it holds a committed one."""
        distance = FIRST_LOOK_BACK
        while ends:
            for address, end in ends.items():
                self._last.pop(address, None)
                self._positions[address] = max(0, end - distance)
                self._reader.seek(address, self._positions[address])
            self._follow(ends)
            ends = {
                address: end for address, end in ends.items() if address not in self._last and end > distance
            }
            distance *= 16

    def _follow(self, ends: Mapping[Address, int]) -> None:
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while any(self._positions[address] < end for address, end in ends.items()):
            if time.monotonic() > deadline:
                raise Unavailable(f"Kafka did not deliver the end of {self._topics.name(TOPIC)} in time")
            for address, fetched in self._reader.poll(1 << 20, 0.1).items():
                self._positions[address] = fetched.position
                if last := next(filter(is_progress, reversed(fetched.values)), None):
                    self._last[address] = last
