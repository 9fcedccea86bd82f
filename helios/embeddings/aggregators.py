"""The aggregates of a program, each kept in step with its relation's edges and its messages."""

import numpy as np

from helios.embeddings.live_edges import EdgeChanges, LiveEdges
from helios.embeddings.vertices import NO_VERTICES, Flags, VertexState
from helios.kernels.embeddings.edges import Incident
from helios.kernels.embeddings.neighborhoods import attended_messages, greatest_messages
from helios.kernels.embeddings.sums import CHURN, EXTRA_COLUMNS, add_messages, read_sums
from helios.models.program import Aggregate

_NO_COUNTS, _NO_ROWS = np.zeros(0), np.zeros((0, 0), np.float32)


class Aggregator:
    """Keeps nothing, and makes a vertex's aggregate from all of its edges when that is read."""

    def __init__(self, step: Aggregate, edges: LiveEdges, states: dict[str, VertexState]) -> None:
        self.step, self._edges = step, edges
        self._sources, self._targets = states[step.relation.source], states[step.relation.target]
        self._adds_loop = bool(step.attention and step.attention.adds_loop)
        self._skips_loops = step.skips_loops or self._adds_loop
        self.changed = Flags(self._targets)

    @property
    def _messages(self) -> np.ndarray:
        return self._sources.all["value", self.step.message]

    def start(self) -> None:
        """Before the first window, in which it hears of no change and every aggregate is read."""

    def change_edges(self, changes: EdgeChanges) -> None:
        """Called before any message changes in a window, so an edge takes back the message that it brought."""
        is_loop = changes.sources == changes.targets
        self.changed.add(changes.targets[is_loop] if self.step.kind == "last_loop" else changes.targets)

    def change_messages(self, sources: np.ndarray, old: np.ndarray) -> None:
        if self.step.kind != "last_loop":
            self.changed.add(self._leaving(sources).neighbor)
        if self.step.kind == "last_loop" or self._adds_loop:
            self.changed.add(sources)

    def read(self, vertices: np.ndarray) -> np.ndarray:
        edges, messages = self._arriving(vertices), self._messages
        if attention := self.step.attention:
            scores = self._targets.all["value", attention.target_scores]
            return attended_messages(
                messages, scores, vertices, edges, attention.negative_slope, self._adds_loop
            )
        if self.step.kind == "last_loop":
            loops = np.flatnonzero(edges.neighbor == vertices[edges.row])
            last = loops[np.diff(edges.row[loops], append=-1) != 0]
            edges = Incident(*(column[last] for column in edges))
        return greatest_messages(messages, edges, len(vertices))

    def _leaving(self, sources: np.ndarray) -> Incident:
        return self._edges.incident(
            self.step.relation.source_sides, sources, self.step.weighted, self._skips_loops
        )

    def _arriving(self, targets: np.ndarray) -> Incident:
        return self._edges.incident(self.step.relation.sides, targets, self.step.weighted, self._skips_loops)


class SumAggregator(Aggregator):
    """Keeps each vertex's sum, so a change costs one addition for each edge that it travels."""

    def __init__(self, step: Aggregate, edges: LiveEdges, states: dict[str, VertexState]) -> None:
        super().__init__(step, edges, states)
        self._width = self._messages.shape[1]
        self._targets.own.declare(self, np.float64, self._width + EXTRA_COLUMNS)

    @property
    def _sums(self) -> np.ndarray:
        return self._targets.own[self]

    def start(self) -> None:
        self._sums[: self._targets.own.count, self._width + CHURN] = np.inf

    def change_edges(self, changes: EdgeChanges) -> None:
        if self._skips_loops:
            changes = EdgeChanges(*(column[changes.sources != changes.targets] for column in changes))
        sources, targets, weights, counts = changes
        self._add(sources, targets, counts * weights if self.step.weighted else counts, counts)
        self.changed.add(targets)

    def change_messages(self, sources: np.ndarray, old: np.ndarray) -> None:
        rows, targets, factors = self._leaving(sources)
        self._add(sources[rows], targets, factors, _NO_COUNTS, old, rows)
        self.changed.add(targets)

    def read(self, vertices: np.ndarray) -> np.ndarray:
        slots, is_mean = self._targets.slots[vertices], self.step.kind == "mean"
        results, spoiled = read_sums(self._sums, slots, is_mean)
        if len(spoiled):
            vertices, slots = vertices[spoiled], slots[spoiled]
            rows, sources, factors = self._arriving(vertices)
            self._sums[slots] = 0
            self._add(sources, vertices[rows], factors, np.ones(len(rows)))
            self._sums[slots, self._width + CHURN] = 0
            results[spoiled] = read_sums(self._sums, slots, is_mean)[0]
        return results

    def _add(
        self,
        sources: np.ndarray,
        targets: np.ndarray,
        factors: np.ndarray,
        counts: np.ndarray,
        old: np.ndarray = _NO_ROWS,
        old_rows: np.ndarray = NO_VERTICES,
    ) -> None:
        slots = self._targets.slots[targets]
        add_messages(self._sums, slots, factors, counts, self._messages, sources, old, old_rows)


def aggregator_for(step: Aggregate, edges: LiveEdges, states: dict[str, VertexState]) -> Aggregator:
    return (SumAggregator if step.kind in ("sum", "mean") else Aggregator)(step, edges, states)
