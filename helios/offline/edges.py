"""The whole history of one edge type, indexed to give any center's sample at any time."""

import numpy as np
from msgspec.structs import replace

from helios.kernels import offline as kernels
from helios.kernels.offline import Tournament
from helios.kernels.priority import DRAW_WEIGHT, NEIGHBOR, TIME
from helios.offline.timelines import Moments, as_bytes, live_spans, timeline_of, winning_rows
from helios.query.model import ReservoirSpec
from helios.schema.model import DESTINATION, SOURCE, EdgeType, Schema
from helios.tables.entries import id_words, pack_entries, ranking_for
from helios.updates.batches import NEVER_US, Column, EdgeBatch, concatenate, take


class EdgeHistory:
    """Takes batches whose IDs are keys. An index is built when a query first needs it after a write."""

    def __init__(self, schema: Schema, kind: EdgeType) -> None:
        self._schema, self._kind = schema, kind
        self._batches = [_no_edges(kind)]
        self._by_sides: dict[int, _Adjacency] = {}

    def add(self, batch: EdgeBatch) -> None:
        self._batches.append(batch)
        self._by_sides.clear()

    def sample(
        self, spec: ReservoirSpec, fanout: int, salt: int, centers: np.ndarray, moments: Moments
    ) -> tuple[EdgeBatch, np.ndarray]:
        """The sampled edges, turned so that `dst` is the neighbor, and the index of each one's center."""
        if spec.sides not in self._by_sides:
            self._batches = [concatenate(self._batches)]
            self._by_sides[spec.sides] = _Adjacency(self._schema, self._kind, self._batches[0], spec.sides)
        adjacency = self._by_sides[spec.sides]
        starts, ends = live_spans(adjacency.timeline, centers, moments, self._kind.ttl_us)
        tree, edges = adjacency.tournament(spec, salt), adjacency.edges
        rows, owners = kernels.best_rows(tree, starts, ends, moments.as_of_us, fanout)
        # An entry has these three side by side, where each column would be a cache miss of its own.
        entries = tree.entries.reshape(-1, tree.ranking.stride).take(rows, axis=0)
        dst, time_us = entries[:, NEIGHBOR].copy(), entries[:, TIME].copy()
        weight = entries[:, DRAW_WEIGHT].astype(np.uint32).view(np.float32)
        ids = None if edges.ids is None else edges.ids[rows]
        features = {
            name: Column(each.values[rows], each.present[rows]) for name, each in edges.features.items()
        }
        return EdgeBatch(edges.edge, centers[owners], dst, time_us, weight, ids, features=features), owners


class _Adjacency:
    """Distinct edges by center and time. Each version of a state edge is a row that stands until the next."""

    def __init__(self, schema: Schema, kind: EdgeType, history: EdgeBatch, sides: int) -> None:
        self._schema, self._kind = schema, kind
        views = {SOURCE: history, DESTINATION: replace(history, src=history.dst, dst=history.src)}
        edges = concatenate([view for side, view in views.items() if side & sides])
        rows, self._until_us = (_versions if kind.kind == "state" else _events)(edges)
        self.edges = take(replace(edges, deleted=None), rows)
        self.timeline = timeline_of(self.edges.src, self.edges.time_us)
        self._tournaments: dict[tuple[str, int, int], Tournament] = {}

    def tournament(self, spec: ReservoirSpec, salt: int) -> Tournament:
        key = (spec.strategy, spec.half_life_us, salt)
        if key not in self._tournaments:
            # Training takes a new salt each epoch, and evaluates with the graph's own.
            if salt != self._schema.salt:
                kept = (salt, self._schema.salt)
                self._tournaments = {old: tree for old, tree in self._tournaments.items() if old[2] in kept}
            ranking = ranking_for(replace(self._schema, salt=salt), spec, id_words(self.edges.ids))
            _, entries = pack_entries(self._kind, ranking, self.edges, SOURCE)
            tree = Tournament(ranking, entries, np.empty((2 * len(self.edges), 3), np.int64))
            kernels.fill_tournament(tree, self._until_us)
            self._tournaments[key] = tree
        return self._tournaments[key]


def _events(edges: EdgeBatch) -> tuple[np.ndarray, np.ndarray]:
    identity = [edges.src, edges.time_us, edges.dst] + ([] if edges.ids is None else [edges.ids])
    rows = winning_rows(identity, lambda tied: _contents(take(edges, tied)), keep_distinct=edges.ids is None)
    return rows, np.full(len(rows), NEVER_US)


def _versions(edges: EdgeBatch) -> tuple[np.ndarray, np.ndarray]:
    rows = winning_rows([edges.src, edges.dst, edges.time_us], lambda tied: _contents(take(edges, tied)))
    src, dst, time_us = edges.src[rows], edges.dst[rows], edges.time_us[rows]
    until_us = np.full(len(rows), NEVER_US)
    np.copyto(until_us[:-1], time_us[1:], where=(src[1:] == src[:-1]) & (dst[1:] == dst[:-1]))
    order = np.lexsort((time_us, src))
    if edges.deleted is not None:
        order = order[~edges.deleted[rows[order]]]
    return rows[order], until_us[order]


def _contents(edges: EdgeBatch) -> list[np.ndarray]:
    """What decides between records of one edge: a delete, the weight, then the canonical bytes."""
    contents = [edges.weight] if edges.deleted is None else [edges.deleted, edges.weight]
    for _, column in sorted(edges.features.items()):
        contents += [column.present, as_bytes(column.values)]
    return contents


def _no_edges(kind: EdgeType) -> EdgeBatch:
    """Gives the joined history every column, even those that nobody sent."""
    none = np.empty(0, np.int64)
    ids = None if kind.id is None else np.empty(0, np.int64 if kind.id == "int" else "S1")
    features = {
        name: Column(np.empty((0, *feature.shape), feature.dtype), np.empty(0, bool))
        for name, feature in kind.features.items()
    }
    return EdgeBatch(kind.name, none, none, none, np.empty(0, np.float32), ids, features=features)
