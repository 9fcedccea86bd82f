"""Collects what the partitions of one step emit, and turns it into as few log records as it can."""

from collections import defaultdict

import numpy as np

from helios.cluster import topics
from helios.kernels.subscriptions import net_wants
from helios.log.interface import Address, Output
from helios.tables.rows import Rows
from helios.updates.placement import rows_by_partition
from helios.wire.messages import RowRun, Wants, pack


class Outbox:
    """The partitions of a step commit together, so their wants can be netted against each other."""

    def __init__(self, partitions: int) -> None:
        self._partitions = partitions
        self._wants: dict[tuple[int, int, int], list[np.ndarray]] = defaultdict(list)
        self._sections: dict[Address, list[tuple[object, int]]] = defaultdict(list)
        self._records: list[Output] = []
        self.born_ms = 0

    def caused_at(self, time_ms: int) -> None:
        if time_ms > 0:
            self.born_ms = min(self.born_ms or time_ms, time_ms)

    def want(self, generation: int, level: int, shards: int, wants: np.ndarray) -> None:
        if len(wants):
            self._wants[generation, level, shards].append(wants)

    def publish(self, address: Address, generation: int, words: np.ndarray) -> None:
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

    def outputs(self) -> list[Output]:
        """Empties the outbox."""
        per_message = topics.MESSAGE_BYTES // 16
        while self._wants:
            (generation, level, shards), parts = self._wants.popitem()
            wants = net_wants(np.concatenate(parts))
            for partition, rows in rows_by_partition(wants[:, 0].copy(), self._partitions):
                for start in range(0, len(rows), per_message):
                    pairs = wants.take(rows[start : start + per_message], axis=0)
                    section = Wants(generation, level, shards, pairs, self.born_ms)
                    self._sections[Address(topics.WANTS, partition)].append((section, pairs.nbytes))
        outputs, self._records = self._records, []
        while self._sections:
            address, sections = self._sections.popitem()
            outputs += [(address, message) for message in pack(sections, topics.MESSAGE_BYTES)]
        return outputs
