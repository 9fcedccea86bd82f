"""The live features of one vertex type, and which vertices' have changed since the last window."""

import numpy as np

from helios.embeddings.vertices import Flags, VertexState
from helios.kernels.store.lanes import NO_UPPER_BOUND
from helios.models.tensors import x_of
from helios.schema.model import Feature
from helios.store.features import answered
from helios.store.moments import Moments
from helios.store.store import Store


class LiveFeatures:
    def __init__(self, store: Store, vertex: str, chosen: list[Feature], state: VertexState) -> None:
        self._store, self._vertex, self._chosen, self._state = store, vertex, chosen, state
        self._ttl_us, self._changed, self._clock_us = store.schema.vertices[vertex].ttl_us, Flags(state), 0
        state.all.declare(self, np.int64)  # the time of each vertex's oldest live feature
        self.listen()

    def listen(self) -> None:
        """To the store's table, which is a new one once the store has numbered its vertices again."""
        self._store.vertices[self._vertex].journal = []

    def admit(self, vertices: np.ndarray) -> None:
        self._state.all[self][vertices] = NO_UPPER_BOUND
        self._changed.add(self._state.owned(vertices))

    def advance(self, clock_us: int) -> np.ndarray:
        """The vertices that are new, or whose features may have changed."""
        table, oldest_us = self._store.vertices[self._vertex], self._state.all[self]
        for vertices in table.journal or ():
            self._changed.add(vertices)
        self.listen()
        if self._ttl_us:
            self._changed.add(np.flatnonzero(oldest_us[: self._state.all.count] <= clock_us - self._ttl_us))
        vertices, self._clock_us = self._changed.take(), clock_us
        if len(vertices) and table.features:
            moments = Moments.latest(len(vertices), clock_us)
            times = [values.time_of(vertices, moments) for values in table.features.values()]
            oldest_us[vertices] = np.minimum.reduce(times)
        return vertices

    def has_any(self, vertices: np.ndarray) -> np.ndarray:
        return self._state.all[self][vertices] < NO_UPPER_BOUND

    def x(self, vertices: np.ndarray) -> np.ndarray:
        features, moments = (
            self._store.vertices[self._vertex].features,
            Moments.latest(len(vertices), self._clock_us),
        )
        columns = [answered(each, features[each.name].at(vertices, moments)) for each in self._chosen]
        return x_of([column.values for column in columns], len(vertices))
