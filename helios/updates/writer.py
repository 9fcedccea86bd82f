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
        """Adds event edges, or creates or replaces state edges. Every row is checked before any is written.

        A column is a list, or a NumPy, Arrow or pandas array, with one value for each edge.

        Args:
            edge: The edge type.
            src: A column of IDs at the edges' `from` end.
            dst: A column of IDs at their `to` end.
            time: A column, or one value for all: date-times, or numbers in the graph's `time_unit`. The
                default is now.
            weight: A column, or one value for all. The default is 1.
            features: A column for each feature, by name. A None in a column means no value.
            id: A column of edge IDs, for a type that declares an `id`.

        Returns:
            The number of rows written.

        Raises:
            InvalidInput: A type, feature or value cannot be used. Nothing was written.
        """
        now = now_us()
        return self._write(
            lambda schema: [
                edge_batch(
                    schema, edge, src, dst, now_us=now, time=time, weight=weight, features=features, id=id
                )
            ]
        )

    def delete_edges(self, edge: str, src: Any, dst: Any, *, time: Any = None) -> Result:
        """Deletes state edges, unless they were set at a later time.

        Args:
            edge: An edge type with `kind = "state"`.
            src: A column of IDs at the edges' `from` end.
            dst: A column of IDs at their `to` end.
            time: When they were deleted, as for `add_edges`. The default is now.

        Returns:
            The number of deletes written, whether or not the edges existed.

        Raises:
            InvalidInput: It is not a state edge type, or a value cannot be used. Nothing was written.
        """
        now = now_us()
        return self._write(
            lambda schema: [edge_batch(schema, edge, src, dst, now_us=now, time=time, deleted=True)]
        )

    def set_vertices(
        self, vertex: str, ids: Any, *, features: Mapping[str, Any] | None = None, time: Any = None
    ) -> Result:
        """Sets some features of vertices, and leaves their other features as they are.

        Args:
            vertex: The vertex type.
            ids: A column of IDs: a list, or a NumPy, Arrow or pandas array.
            features: A column for each feature, by name. A None in a column leaves that value unchanged.
            time: As for `add_edges`. Each feature keeps the value with the latest time.

        Returns:
            The number of rows written.

        Raises:
            InvalidInput: A type, feature or value cannot be used. Nothing was written.
        """
        now = now_us()
        return self._write(
            lambda schema: [vertex_batch(schema, vertex, ids, now_us=now, time=time, features=features)]
        )

    def delete_vertices(self, vertex: str, ids: Any, *, time: Any = None) -> Result:
        """Hides the features that vertices were given up to `time`. Their edges stay.

        Args:
            vertex: The vertex type.
            ids: A column of IDs.
            time: When they were deleted, as for `add_edges`. The default is now.

        Returns:
            The number of deletes written.

        Raises:
            InvalidInput: The type or a value cannot be used. Nothing was written.
        """
        now = now_us()
        return self._write(
            lambda schema: [vertex_batch(schema, vertex, ids, now_us=now, time=time, deleted=True)]
        )
