"""The live edges of one type, and how they have changed since the last window."""

from typing import NamedTuple

import numpy as np

from helios.embeddings.vertices import NO_VERTICES, VertexState
from helios.kernels.embeddings.edges import Incident, incident_edges
from helios.kernels.hashing import number_keys
from helios.kernels.store.lanes import END, NO_LOWER_BOUND, NO_UPPER_BOUND, live_spans
from helios.models.program import Relation, relations_of
from helios.schema.model import DESTINATION
from helios.store.arrays import rows_between
from helios.store.lane import Lane, Noted
from helios.store.store import Store


class EdgeChanges(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    """How many more such edges there are: negative for edges that are gone."""

    def along(self, relation: Relation) -> "EdgeChanges":
        """For changes that are listed as the type's edges go."""
        is_turned = relation.source_sides == DESTINATION
        return self._replace(sources=self.targets, targets=self.sources) if is_turned else self


_NO_CHANGES = EdgeChanges(NO_VERTICES, NO_VERTICES, np.zeros(0, np.float32), np.zeros(0))


class LiveEdges:
    def __init__(self, store: Store, edge: str, states: dict[str, VertexState]) -> None:
        self._store, self._edge = store, edge
        self.forward = relations_of(store.schema, edge)[0]
        self._sources, self._ttl_us = states[self.forward.source], store.schema.edges[edge].ttl_us
        self._expired_up_to_us = NO_LOWER_BOUND
        if self._ttl_us:
            # For each source, a time at or before that of its oldest live edge.
            self._sources.all.declare(self, np.int64)
        self.listen()

    def listen(self) -> None:
        """To the store's lane, which is a new one once the store has numbered its vertices again."""
        self._lane(self.forward.source_sides).journal = []

    def admit(self, sources: np.ndarray) -> None:
        if self._ttl_us:
            self._sources.all[self][sources] = NO_LOWER_BOUND

    def incident(self, sides: int, vertices: np.ndarray, weighted: bool, skips_loops: bool) -> Incident:
        starts, ends = self._between(sides, vertices, self._expired_up_to_us, NO_UPPER_BOUND)
        return incident_edges(self._lane(sides).rows, vertices, starts, ends, weighted, skips_loops)

    def has_any(self, sides: int, vertices: np.ndarray) -> np.ndarray:
        starts, ends = self._between(sides, vertices, self._expired_up_to_us, NO_UPPER_BOUND)
        return ends > starts

    def skip_to(self, clock_us: int) -> None:
        """For a window that computes everything."""
        self.listen()
        self._expired_up_to_us = clock_us - self._ttl_us if self._ttl_us else NO_LOWER_BOUND

    def advance(self, clock_us: int) -> EdgeChanges:
        """The difference between the edges that were live at the last call, and those that are now."""
        noted = self._lane(self.forward.source_sides).journal or []
        if self._ttl_us:
            noted = [
                Noted(*(column[each.time_us > self._expired_up_to_us] for column in each)) for each in noted
            ]
            for each in noted:
                np.minimum.at(self._sources.all[self], each.center, each.time_us)
            noted.append(self._expire(clock_us - self._ttl_us))
        self.skip_to(clock_us)
        if not any(len(each.center) for each in noted):
            return _NO_CHANGES
        sources, targets, _, weights, counts = map(np.concatenate, zip(*noted, strict=True))
        changes = EdgeChanges(sources, targets.astype(np.int64), weights, counts.astype(np.float64))
        return changes if counts.min() > 0 else _netted(changes)

    def _expire(self, up_to_us: int) -> Noted:
        sides, oldest_us = self.forward.source_sides, self._sources.all[self]
        lane, due = self._lane(sides), np.flatnonzero(oldest_us[: self._sources.all.count] <= up_to_us)
        starts, ends = self._between(sides, due, self._expired_up_to_us, up_to_us)
        lane.cover(due)
        has_more = ends < lane.spans[due, END]
        oldest_us[due] = NO_UPPER_BOUND
        oldest_us[due[has_more]] = lane.rows.time_us[ends[has_more]]
        return lane.noted(np.repeat(due, ends - starts), rows_between(starts, ends), -1)

    def _between(
        self, sides: int, vertices: np.ndarray, after_us: int, up_to_us: int
    ) -> tuple[np.ndarray, np.ndarray]:
        lane, count = self._lane(sides), len(vertices)
        return live_spans(
            lane.spans, lane.rows.time_us, vertices, np.full(count, after_us), np.full(count, up_to_us)
        )

    def _lane(self, sides: int) -> Lane:
        return self._store.edges[self._edge, sides].standing


def _netted(changes: EdgeChanges) -> EdgeChanges:
    """Leaves out what went and came back, as all the newer state edges of a vertex do when an older one changes."""
    _, pairs = number_keys(changes.sources << 32 | changes.targets)
    distinct, numbers = number_keys(pairs << 32 | changes.weights.view(np.uint32))
    counts, rows = np.bincount(numbers, changes.counts), np.empty(len(distinct), np.int64)
    rows[numbers] = np.arange(len(numbers))
    # Self-loops stay, since one that takes another's place may change which is the newest.
    stays = (counts != 0) | (changes.sources[rows] == changes.targets[rows])
    rows = rows[stays]
    return EdgeChanges(changes.sources[rows], changes.targets[rows], changes.weights[rows], counts[stays])
