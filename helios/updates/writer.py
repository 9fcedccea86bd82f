"""The write methods that the clients, the producer and the offline graph share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeVar

from helios.schema.model import Schema
from helios.updates.batches import Batch
from helios.updates.build import edge_batch, vertex_batch
from helios.updates.times import now_us

Result = TypeVar("Result")
Batches = Callable[[Schema], Iterable[Batch]]


class Writer(ABC, Generic[Result]):
    """Columns are lists, or NumPy, Arrow or pandas arrays.

    `time` is a column or one value for all rows: numbers in the graph's `time_unit`, or date-times.
    It defaults to now. Each call checks all of its rows before it writes any, and gives their number.
    """

    @abstractmethod
    def _write(self, batches: Batches) -> Result:
        """Builds the batches against the graph's schema, writes them, and gives the number of updates."""

    def add_edges(
        self,
        edge: str,
        src: Any,
        dst: Any,
        *,
        time: Any = None,
        weight: Any = None,
        features: Mapping[str, Any] | None = None,
        id: Any = None,
    ) -> Result:
        """Adds event edges, or sets state edges. `id` is for types that declare one."""
        now = now_us()
        return self._write(
            lambda schema: [
                edge_batch(
                    schema, edge, src, dst, now_us=now, time=time, weight=weight, features=features, id=id
                )
            ]
        )

    def delete_edges(self, edge: str, src: Any, dst: Any, *, time: Any = None) -> Result:
        """Deletes state edges, unless they were set at a later time."""
        now = now_us()
        return self._write(
            lambda schema: [edge_batch(schema, edge, src, dst, now_us=now, time=time, deleted=True)]
        )

    def set_vertices(
        self, vertex: str, ids: Any, *, features: Mapping[str, Any] | None = None, time: Any = None
    ) -> Result:
        """Sets the given features and leaves the others. A None in a column leaves that one too."""
        now = now_us()
        return self._write(
            lambda schema: [vertex_batch(schema, vertex, ids, now_us=now, time=time, features=features)]
        )

    def delete_vertices(self, vertex: str, ids: Any, *, time: Any = None) -> Result:
        """Hides the vertices' features up to that time. Their edges stay."""
        now = now_us()
        return self._write(
            lambda schema: [vertex_batch(schema, vertex, ids, now_us=now, time=time, deleted=True)]
        )
