"""The right TopK answers for the first edges of a graph's stream, worked out with NumPy. It is never timed."""

from typing import Any

import numpy as np

from load_tests.bench.graphs import Graph, Query
from load_tests.bench.peers.answers import Answer, check_same


class Expected:
    def __init__(self, graph: Graph, edge_count: int) -> None:
        parts, self._graph = list(graph.edges(0, edge_count)), graph
        self._columns = {
            edge: [
                np.concatenate(c)
                for c in zip(*(part[1:] for part in parts if part.edge == edge), strict=True)
            ]
            for edge in graph.ends
        }
        self._features = {vertex: graph.features(vertex) for vertex in graph.vertices}

    def answer(self, seed: int, query: Query) -> Answer:
        centers, hops, vertices = {seed}, [], {(self._graph.seed_type, seed)}
        for step in self._graph.steps(query):
            src, dst, time_us = self._columns[step.edge]
            near, far = (dst, src) if step.inward else (src, dst)
            theirs = np.flatnonzero(np.isin(near, list(centers)))
            owners = near[theirs]
            # Times rise through the stream, so a vertex's last edges are its newest.
            rows = [row for center in centers for row in theirs[owners == center][-step.fanout :]]
            hops.append(sorted(zip(*(column[rows].tolist() for column in (near, far, time_us)), strict=True)))
            centers = set(far[rows].tolist())
            vertices |= {(step.reaches, id) for id in centers}
        return Answer(hops, {(vertex, id): self._features[vertex][id].tobytes() for vertex, id in vertices})


def check_right(store: Any) -> None:
    """Helios or Redis must answer from every edge that it was sent."""
    check_same(store, Expected(store.graph, store.edges_held), count=10)
