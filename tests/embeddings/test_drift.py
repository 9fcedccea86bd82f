"""The engine alone, held to PyG in float64 after histories that would spoil a running sum."""

import functools

import numpy as np
import pytest

from helios.embeddings.engine import Engine, holding_for
from helios.graph_file import parse_graph_file
from helios.models.whole_graph import WholeGraphModel
from helios.store.store import Store
from helios.updates.writer import Writer
from tests.embeddings.comparing import assert_outputs
from tests.embeddings.exported import PygModel
from tests.oracle_whole_graph import WholeGraph

TEXT = """
[graph]
name = "drift"
[vertices.V]
features = { x = "float32[3]" }
[edges.E]
from = "V"
to = "V"
kind = "state"
"""
RELATION = ("V", "E", "V")


@functools.cache
def exported(name):
    records = [{"edge": "E", "src": n % 5, "dst": n % 7, "time": 0, "weight": 1 + n % 3} for n in range(20)]
    records += [{"vertex": "V", "id": n, "time": 0, "features": {"x": [n, 1, -n / 2]}} for n in range(7)]
    return PygModel(name, TEXT, records, [RELATION], {"V": ["x"]})


class Stream(Writer):
    """Writes to an engine in time order, so a few arrays can say what the graph is. It starts with no edge."""

    def __init__(self, name, vertices, pairs):
        self.rng, self.model, self.time = np.random.default_rng(14), exported(name), 0
        self._schema, file = parse_graph_file(TEXT).schema, WholeGraphModel(self.model.content)
        self._store = Store(self._schema, holding_for(file.program))
        self.engine = Engine(self._store, file.program, file.run)
        # Vertex 0 is a hub at both ends of edges, and each vertex has fewer than the one before.
        ends = (vertices * self.rng.random((pairs, 2)) ** 3).astype(np.int64)
        self.src, self.dst = np.unique(ends, axis=0).T
        self.vertices, self.pairs = np.arange(vertices), np.arange(len(self.src))
        self.weights, self.x = np.full(len(self.src), np.nan, np.float32), np.zeros((vertices, 3), np.float32)
        self.set_features(self.vertices, 1)

    def some(self, of, count):
        return self.rng.choice(of, count, replace=False)

    def set_features(self, vertices, size):
        self.x[vertices] = size * self.rng.uniform(-0.5, 1, (len(vertices), 3))
        self.set_vertices("V", vertices, features={"x": self.x[vertices]}, time=self._tick())

    def insert(self, pairs, size=1):
        self.weights[pairs] = size * self.rng.uniform(0.5, 1, len(pairs))
        self.add_edges("E", self.src[pairs], self.dst[pairs], weight=self.weights[pairs], time=self._tick())

    def delete(self, pairs):
        self.weights[pairs] = np.nan
        self.delete_edges("E", self.src[pairs], self.dst[pairs], time=self._tick())

    def flip(self, count, size=1):
        """Deletes some edges that are live, and inserts some that are not."""
        pairs = self.some(self.pairs, count)
        is_gone = np.isnan(self.weights[pairs])
        self.insert(pairs[is_gone], size)
        self.delete(pairs[~is_gone])

    def window(self):
        self._store.settle()
        self.engine.window(0)

    def check(self):
        """Gives the largest output, by which the bound is multiplied."""
        self.window()
        live, ids = ~np.isnan(self.weights), self.vertices.tolist()
        edges = np.column_stack([self.src[live], self.dst[live], self.weights[live]])
        expected = self.model.outputs(WholeGraph({"V": ids}, {"V": self.x.tolist()}, {RELATION: edges}))["V"]
        assert np.isfinite(expected).all()
        assert_outputs(ids, *self.engine.outputs["V"].get(self.vertices), ids, expected)
        return np.abs(expected).max()

    def _tick(self):
        self.time += 1
        return self.time

    def _write(self, batches):
        for batch in batches(self._schema):
            self._store.add(batch)


@pytest.mark.parametrize("name", ["sage", "sage_sum", "gcn"])
def test_nothing_drifts_in_a_million_inserts_and_deletes_while_large_features_give_way_to_small_ones(name):
    stream = Stream(name, vertices=1000, pairs=30_000)
    stream.set_features(stream.vertices, 1e6)
    for _ in range(200):
        stream.flip(5000)
        stream.set_features(stream.some(stream.vertices, 20), 1e6)
        stream.window()
    assert stream.check() > 1e5
    for vertices in np.array_split(stream.rng.permutation(stream.vertices), 50):
        stream.flip(20)
        stream.set_features(vertices, 1e-3)
        stream.window()
    stream.check()


@pytest.mark.parametrize("name", ["sage", "sage_sum", "gcn"])
def test_features_of_1e30_leave_no_trace_whether_they_are_replaced_or_their_edges_go(name):
    stream = Stream(name, vertices=100, pairs=1000)
    stream.insert(stream.pairs)
    for round in range(6):
        usual, huge = stream.check(), stream.some(stream.vertices, 3)
        stream.set_features(huge, 1e30)
        assert stream.check() > 1e20 * usual
        stream.flip(30)
        stream.window()
        if round % 2:  # first the edges go, and then there is no way to tell the neighbors
            stream.delete(np.flatnonzero(np.isin(stream.src, huge)))
            stream.window()
        stream.set_features(huge, 1)
    stream.check()


@pytest.mark.parametrize("name", ["sage_sum", "gcn_weighted", "graph_conv_weighted", "sage_max", "gat"])
def test_outputs_that_overflow_come_back(name):
    stream = Stream(name, vertices=100, pairs=1000)
    stream.insert(stream.pairs)
    outputs = stream.engine.outputs["V"]
    for _ in range(3):
        stream.check()
        assert outputs.not_finite_count == 0
        huge = stream.some(stream.vertices, 60)
        stream.x[huge] = 3.4e38 * stream.rng.choice([-1, 1], (60, 3))
        stream.set_vertices("V", huge, features={"x": stream.x[huge]}, time=stream._tick())
        for _ in range(3):
            stream.flip(30)
            stream.window()
        not_finite = ~np.isfinite(outputs.get(stream.vertices)[0]).all(axis=1)
        assert outputs.not_finite_count == not_finite.sum() > 0
        for vertices in np.array_split(huge, 6):
            stream.set_features(vertices, 1)
            stream.window()
    stream.check()


@pytest.mark.parametrize("name", ["graph_conv_weighted", "gcn_weighted", "gcn_weighted_without_loops"])
@pytest.mark.parametrize("light", [1, 1e-6])
def test_weights_that_differ_by_1e12(name, light):
    stream = Stream(name, vertices=100, pairs=1000)
    stream.insert(stream.pairs, light)
    for round in range(6):
        heavy = stream.some(stream.pairs, 50)
        stream.insert(heavy, 1e12 * light)
        stream.check()
        stream.flip(30, light)
        stream.set_features(stream.some(stream.vertices, 10), 1)
        stream.check()
        stream.delete(heavy) if round % 2 else stream.insert(heavy, light)
        stream.check()
