"""What each process counts about its answers. It is in shared memory, so the keeper can report the whole worker's."""

from helios.web.metrics import Durations
from serving_worker.shared.memory import SharedMemory

SHORTCUTS, FORWARDED, HITS, _COUNTS = range(4)


class Tally:
    def __init__(self, memory: SharedMemory, slot: int) -> None:
        own = memory.tally_of(slot)
        self.counts = own[: 8 * _COUNTS].cast("q")
        self.latency = Durations(own[8 * _COUNTS :])


class Tallies:
    def __init__(self, memory: SharedMemory) -> None:
        self._all = [Tally(memory, slot) for slot in range(memory.readers + 1)]
        # A new keeper's own counters start at 0, and a sum that fell only in part would mislead Prometheus.
        self._before = [self._sum(which) for which in range(_COUNTS)]

    def count(self, which: int) -> int:
        return self._sum(which) - self._before[which]

    def latency(self) -> Durations:
        return Durations.joined([tally.latency for tally in self._all])

    def _sum(self, which: int) -> int:
        return sum(tally.counts[which] for tally in self._all)
