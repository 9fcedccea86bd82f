"""The engine of embeddings with its store, on this thread, with no log and no server."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from helios.embeddings.engine import Engine, holding_for
from helios.graph_file import read_graph_file
from helios.models.whole_graph import WholeGraphModel
from helios.store.store import Store
from helios.tables.entries import keys_of
from helios.updates.batches import Column, EdgeBatch, VertexBatch
from load_tests.bench.graphs import Edges
from load_tests.bench.whole_graphs import VERTEX, WholeGraph


class LoneEngine:
    def __init__(self, graph: WholeGraph, model_file: Path) -> None:
        """It is empty."""
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "graph.toml")).write_text(graph.toml())
            schema = read_graph_file(path).schema
        self.graph, self.model, self.edges_held = graph, WholeGraphModel(model_file.read_bytes()), 0
        self.store = Store(schema, holding_for(self.model.program))

    def fill(self) -> "LoneEngine":
        self.store_edges(self.graph.live(self.graph.edge_count))
        self.store_features()
        self.start()
        return self

    def store_edges(self, edges: Edges) -> None:
        self.store.add(EdgeBatch(*edges, np.ones(len(edges.src), np.float32)))
        self.store.settle()
        self.edges_held += len(edges.src)

    def store_features(self) -> None:
        ids = np.arange(self.graph.seed_count)
        x = Column(self.graph.features(VERTEX), np.ones(len(ids), bool))
        self.store.add(VertexBatch(VERTEX, ids, np.zeros_like(ids), features={"x": x}))
        self.store.settle()

    def start(self) -> None:
        self.engine = Engine(self.store, self.model.program, self.model.run)
        self.engine.window(self.store.newest_us)

    def add(self, edges: Edges) -> None:
        """All that a graph worker does with a window's edges, once it has read them."""
        self.store_edges(edges)
        self.engine.window(self.store.newest_us)
        self.engine.forget(self.store.newest_us)

    def coming(self, size: int, count: int) -> list[Edges]:
        """The stream's next batches."""
        edges = self.graph.between(self.edges_held, self.edges_held + size * count)
        return [edges.rows(slice(start, start + size)) for start in range(0, size * count, size)]

    def outputs(self) -> np.ndarray:
        return self.engine.outputs[VERTEX].get(keys_of(np.arange(self.graph.seed_count)))[0]


def edges_per_s(add: Callable[[Edges], object], batches: list[Edges]) -> float:
    started_s = time.perf_counter()
    for batch in batches:
        add(batch)
    return sum(len(batch.src) for batch in batches) / (time.perf_counter() - started_s)
