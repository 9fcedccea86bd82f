"""Moves a partition's clock on a range of keys at a time, since any share of a graph can expire in one instant."""

import numpy as np

from helios.cluster.costs import change_bytes
from helios.wire.catalog import Catalog
from sampling_worker.partition.publisher import TableName
from sampling_worker.partition.tables import Tables

LAST_KEY = 2**63 - 1
_MOST_KEYS = 1 << 16  # which bounds the time where rows are small


class Expiry:
    """Keys up to `done_to` stand at the new time, and the others at the old. A recovery can rebuild that."""

    def __init__(self, clock_us: int, tables: Tables, catalog: Catalog, work_bytes: int) -> None:
        self.clock_us, self.done_to = clock_us, -LAST_KEY - 1
        due: dict[TableName, np.ndarray] = {}
        for spec, reservoirs in tables.reservoirs.items():
            due[spec] = reservoirs.due(clock_us)
        for name, vertices in tables.vertices.items():
            due[name] = vertices.due(clock_us)
        self._due = {table: np.unique(keys) for table, keys in due.items() if len(keys)}
        self._keys_at_once = {
            table: max(1, min(_MOST_KEYS, work_bytes // len(self._due) // change_bytes(catalog, table)))
            for table in self._due
        }

    @property
    def done(self) -> bool:
        return not self._due

    def next_keys(self, last_key: int) -> dict[TableName, np.ndarray]:
        """The next range, which goes no further than `last_key`."""
        ends = [keys[: self._keys_at_once[table]][-1] for table, keys in self._due.items()]
        more = [end for end, keys in zip(ends, self._due.values(), strict=True) if end < keys[-1]]
        self.done_to = int(min([last_key, *more]))
        counts = {table: keys.searchsorted(self.done_to, "right") for table, keys in self._due.items()}
        taken = {table: self._due[table][:count] for table, count in counts.items() if count}
        self._due = {
            table: keys[counts[table] :] for table, keys in self._due.items() if counts[table] < len(keys)
        }
        return taken
