"""Every update of a graph, and the walk that answers a query from them."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from helios.kernels.offline import number_vertices
from helios.offline.edges import EdgeHistory
from helios.offline.timelines import Moments
from helios.offline.vertices import Names, VertexHistory, as_texts
from helios.query.model import Plan
from helios.sample import Hop, Sample, Vertices
from helios.schema.model import Schema
from helios.tables.entries import keys_of
from helios.updates.batches import BEFORE_ALL_US, Batch, EdgeBatch, NameBatch, take


class _Level(NamedTuple):
    """The seeds, or the far end of each edge that a hop sampled. Unless disjoint, every copy is 0."""

    copies: np.ndarray
    keys: np.ndarray


class Store:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._edges = {name: EdgeHistory(schema, kind) for name, kind in schema.edges.items()}
        self._vertices = {name: VertexHistory(kind) for name, kind in schema.vertices.items()}
        self._names = {name: Names(name) for name, kind in schema.vertices.items() if kind.id == "string"}
        self._undirected = frozenset(name for name, kind in schema.edges.items() if not kind.directed)
        self.newest_us = BEFORE_ALL_US

    def add(self, batch: Batch) -> None:
        """Takes IDs as the user gave them."""
        batch = take(batch, np.arange(len(batch)))  # a copy, since the caller may reuse its arrays
        if isinstance(batch, EdgeBatch):
            kind = self._schema.edges[batch.edge]
            src, dst = self._keys(kind.source, batch.src), self._keys(kind.destination, batch.dst)
            self.add_keyed(replace(batch, src=src, dst=dst))
        else:
            self.add_keyed(replace(batch, ids=self._keys(batch.vertex, batch.ids)))

    def add_keyed(self, batch: Batch | NameBatch) -> None:
        if isinstance(batch, NameBatch):
            self._names[batch.vertex].add(batch.keys, batch.names)
            return
        self.newest_us = int(batch.time_us.max(initial=self.newest_us))
        if isinstance(batch, EdgeBatch):
            self._edges[batch.edge].add(batch)
        else:
            self._vertices[batch.vertex].add(batch)

    def sample(
        self, query: str, plan: Plan, seeds: np.ndarray, moments: Moments, salt: int, disjoint: bool
    ) -> Sample:
        """`moments` has a row for each seed. They may differ only in a disjoint sample."""
        levels = [
            _Level(np.arange(len(seeds)) if disjoint else np.zeros(len(seeds), np.int64), keys_of(seeds))
        ]
        sampled: list[tuple[EdgeBatch, np.ndarray]] = []
        for hop in plan.hops:
            level = levels[hop.center_level]
            centers, _ = number_vertices(*level)
            edges, owners = self._edges[hop.edge].sample(
                plan.reservoirs[hop.table],
                hop.fanout,
                salt,
                level.keys[centers],
                moments.at(level.copies[centers]),
            )
            sampled.append((edges, centers[owners]))
            levels.append(_Level(level.copies[centers[owners]], edges.dst))

        rows: dict[int, np.ndarray] = {}
        vertices = {}
        for name in plan.types:
            own = [number for number, kind in enumerate(plan.level_types) if kind == name]
            copies, keys = map(np.concatenate, zip(*(levels[number] for number in own), strict=True))
            firsts, numbers = number_vertices(copies, keys)
            bounds = np.cumsum([len(levels[number].keys) for number in own])
            rows.update(zip(own, np.split(numbers, bounds[:-1]), strict=True))
            asked = seeds[firsts[firsts < len(seeds)]] if name == plan.seed_type else seeds[:0]
            vertices[name] = self._found(name, _Level(copies[firsts], keys[firsts]), asked, moments, disjoint)

        hops = [
            Hop(
                *(hop.edge, hop.direction, hop.parent, hop.center_type, hop.neighbor_type),
                center=rows[hop.center_level][centers],
                neighbor=rows[number + 1],
                time_us=edges.time_us,
                weight=edges.weight,
                features={
                    name: edges.features[name].values for name in self._schema.edges[hop.edge].features
                },
                id=None if edges.ids is None else as_texts(edges.ids),
            )
            for number, (hop, (edges, centers)) in enumerate(zip(plan.hops, sampled, strict=True))
        ]
        return Sample(query, plan.seed_type, rows[0], 0, vertices, hops, self._undirected)

    def _keys(self, vertex: str, ids: np.ndarray) -> np.ndarray:
        keys = keys_of(ids)
        if vertex in self._names:
            self._names[vertex].add(keys, ids)
        return keys

    def _found(
        self, name: str, found: _Level, seeds: np.ndarray, moments: Moments, disjoint: bool
    ) -> Vertices:
        ids = found.keys
        if name in self._names:
            # Seeds come first, and the graph may never have heard of them.
            ids = np.concatenate([as_texts(seeds), self._names[name].of(found.keys[len(seeds) :])])
        columns = self._vertices[name].features(found.keys, moments.at(found.copies))
        return Vertices(
            ids,
            {feature: column.values for feature, column in columns.items()},
            {feature: column.present for feature, column in columns.items()},
            found.copies if disjoint else None,
        )
