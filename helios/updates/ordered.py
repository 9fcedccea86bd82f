"""A batch whose rows still know where they stood in their Kafka partition."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from helios.updates.batches import Batch, VertexBatch


class Ordered(NamedTuple):
    batch: Batch
    places: np.ndarray
    """They rise through the partition, also from one batch to another."""
    rules: np.ndarray | None = None
    """For each row, one of the rules in `helios.kernels.tie_rules`. None if every tie goes by content."""
    has_own_times: bool = False
    """Then a tie may come at any distance. Kafka's and Debezium's times rise with the offset, more or less."""
    nulls: Mapping[str, np.ndarray] = MappingProxyType({})
    """For some features of a vertex, the rows that clear them."""

    def batches(self) -> Iterator[Batch]:
        """Ask once the ties are settled, since a clear takes its row's time."""
        yield (batch := self.batch)
        for name, rows in self.nulls.items():
            assert isinstance(batch, VertexBatch)
            yield VertexBatch(batch.vertex, batch.ids[rows], batch.time_us[rows], clears=name)
