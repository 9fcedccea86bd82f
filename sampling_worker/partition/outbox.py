"""Collects what the partitions of one step emit, and turns it into as few log records as it can."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from helios.cluster import topics
from helios.cluster.costs import WORK_BYTES, weighed
from helios.cluster.placement import rows_by_partition
from helios.kernels.subscriptions import net_wants
from helios.log.interface import Address, Output
from helios.tables.rows import Rows
from helios.wire.messages import RowRun, Wants, pack


class WantsKind(NamedTuple):
    generation: int
    level: int
    shards: int
    cost_bytes: int
    """The most that one want can make its partition publish."""


class Outbox:
    """The partitions of a step commit together, so their wants can be netted against each other."""

    def __init__(
        self,
        partitions: int,
        max_bytes: float = math.inf,
        max_us: float = math.inf,
        now_us: Callable[[], int] = lambda: 0,
    ) -> None:
        self._partitions, self._room_bytes, self._max_us, self._now_us = partitions, max_bytes, max_us, now_us
        self.began_us = now_us()
        self._wants: dict[WantsKind, list[np.ndarray]] = defaultdict(list)
        self._sections: dict[Address, list[tuple[object, int]]] = defaultdict(list)
        self._records: list[Output] = []
        self.born_ms = 0

    @property
    def full(self) -> bool:
        """Whether the step has emitted enough, or taken long enough, to be committed."""
        return self._room_bytes <= 0 or self._now_us() - self.began_us > self._max_us

    def caused_at(self, time_ms: int) -> None:
        if time_ms > 0:
            self.born_ms = min(self.born_ms or time_ms, time_ms)

    def want(self, kind: WantsKind, wants: np.ndarray) -> None:
        if len(wants):
            self._wants[kind].append(wants)
            self._room_bytes -= wants.nbytes

    def publish(self, address: Address, generation: int, words: np.ndarray) -> None:
        self._room_bytes -= words.nbytes
        parts = (
            [words]
            if words.nbytes <= topics.MESSAGE_BYTES
            else [rows.words for rows in Rows.of(words).split(topics.MESSAGE_BYTES // 8)]
        )
        self._sections[address] += [(RowRun(generation, part, self.born_ms), part.nbytes) for part in parts]

    def send(self, address: Address, section: object) -> None:
        self._sections[address].append((section, 0))

    def append(self, records: list[Output]) -> None:
        self._records += records
        self._room_bytes -= sum(len(value) for _, value in records)

    def settle_wants(self) -> list[tuple[int, Wants]]:
        """Nets the wants so far, and gives the sections that will carry them, each with its partition."""
        settled = []
        while self._wants:
            (generation, level, shards, cost), parts = self._wants.popitem()
            per_message = max(1, min(topics.MESSAGE_BYTES // 16, WORK_BYTES // cost))
            wants = net_wants(np.concatenate(parts))
            for partition, rows in rows_by_partition(wants[:, 0].copy(), self._partitions):
                for start in range(0, len(rows), per_message):
                    pairs = wants.take(rows[start : start + per_message], axis=0)
                    section = Wants(generation, level, shards, pairs, self.born_ms)
                    size = weighed(pairs.nbytes, len(pairs) * cost)
                    self._sections[Address(topics.WANTS, partition)].append((section, size))
                    settled.append((partition, section))
        return settled

    def outputs(self) -> list[Output]:
        """Empties the outbox."""
        self.settle_wants()
        outputs, self._records = self._records, []
        while self._sections:
            address, sections = self._sections.popitem()
            outputs += [(address, message) for message in pack(sections, topics.MESSAGE_BYTES)]
        return outputs
