"""The engine on its own: what a window costs, and a stream whose vertices come and go."""

import random

import numpy as np
import pytest
from msgspec.structs import replace

from graph_worker.embeddings import exchange
from graph_worker.embeddings.marks import Mark
from helios.embeddings.engine import Engine, holding_for
from helios.errors import HeliosError
from helios.graph_file import parse_graph_file
from helios.keys import shard_of
from helios.models.whole_graph import WholeGraphModel
from helios.store.store import Store
from helios.updates.build import edge_batch, vertex_batch
from tests.embeddings.files import MeanModel
from tests.embeddings.programs import RandomModel
from tests.oracle_whole_graph import WholeGraphOracle

GRAPH = """
[graph]
name = "bank"
clock = "event"
[vertices.Account]
features = { risk = "float32[3]" }
ttl = "6s"
[edges]
Pays = { from = "Account", to = "Account", ttl = "4s" }
"""
SCHEMA = parse_graph_file(GRAPH).schema


class Shards:
    """Engines that exchange their messages as graph workers do, and an oracle that gets the same updates."""

    def __init__(self, model, count=1):
        self.model, self.oracle, file = model, WholeGraphOracle(GRAPH), WholeGraphModel(model.content)
        self.stores = [Store(SCHEMA, holding_for(file.program, shard, count)) for shard in range(count)]
        self.engines = [Engine(store, file.program, file.run) for store in self.stores]
        widths = {name: table.width for name, table in self.engines[0].sent.items()}
        self._replies = [exchange.Replies(lambda: 0) for _ in range(count)]
        self.others = [
            [exchange.OtherShard(other, widths, self._ask) for other in range(count) if other != shard]
            for shard in range(count)
        ]

    def _ask(self, shard, question):
        sent = self.engines[shard].sent
        return self._replies[shard].to(question, sent, dict.fromkeys(sent, Mark()))

    def pay(self, src, dst, time, weight=1.0):
        self._add(edge_batch(SCHEMA, "Pays", src, dst, time=time, weight=[weight] * len(src), now_us=10**12))
        self.oracle.add_all(
            {"edge": "Pays", "src": a, "dst": b, "time": time, "weight": weight}
            for a, b in zip(src, dst, strict=True)
        )

    def rate(self, ids, risks, time):
        self._add(vertex_batch(SCHEMA, "Account", ids, time=time, features={"risk": risks}, now_us=10**12))
        self.oracle.add_all(
            {"vertex": "Account", "id": id, "time": time, "features": {"risk": list(risk)}}
            for id, risk in zip(ids, risks, strict=True)
        )

    def _add(self, batch):
        for store in self.stores:
            store.add(batch)
            store.settle()

    def windows(self, count=1):
        for _ in range(count):
            for engine, store, others in zip(self.engines, self.stores, self.others, strict=True):
                engine.window(store.newest_us, [each for other in others for each in other.pull()])
                engine.forget(store.newest_us)

    def assert_right(self, every_id):
        graph = self.oracle.whole_graph(self.model.relations, self.model.features)
        expected = np.zeros((len(every_id), self.engines[0].outputs["Account"].width))
        expected[graph.ids["Account"]] = self.model.outputs(graph)["Account"]
        rows, present = zip(
            *(engine.outputs["Account"].get(every_id) for engine in self.engines), strict=True
        )
        assert np.flatnonzero(sum(present)).tolist() == graph.ids["Account"]
        np.testing.assert_allclose(sum(rows), expected, rtol=0, atol=1e-5 * max(1, abs(expected).max()))


def test_a_busy_hub_is_passed_on_once_a_window():
    shards, payees = Shards(MeanModel(SCHEMA, "Pays")), list(range(1, 101))
    shards.pay([0] * 100, payees, 0)
    shards.rate(list(range(101, 151)), np.random.default_rng(0).normal(size=(50, 3)), 0)
    shards.windows()
    (engine,) = shards.engines
    before = engine.computed
    for payer in range(101, 151):
        shards.pay([payer], [0], 1)
    shards.windows(2)
    assert engine.computed - before == 1 + 101  # the hub's first layer, then the second of it and its payees
    shards.assert_right(np.arange(160))


@pytest.mark.parametrize(("count", "seed"), [(1, 1), (2, 2), (3, 3)])
def test_vertices_that_have_expired_are_forgotten_and_the_rest_stay_right(count, seed, monkeypatch):
    monkeypatch.setattr(exchange, "_REPLY_BYTES", 40_000)  # so that a pass takes several replies
    shards, rng = Shards(RandomModel(random.Random(seed), SCHEMA), count), np.random.default_rng(seed)
    sizes, numberings = [], []
    for time in range(48):
        ids = (time * 250 + rng.integers(0, 600, (3, 200))).tolist()
        shards.pay(ids[0], ids[1], time)
        shards.rate(ids[2], rng.normal(size=(200, 3)), time)
        shards.windows(count)
        sizes.append(shards.engines[0].nbytes)
        numberings.append(shards.stores[0].vertices["Account"].numbering)
        if time % 16 == 15:
            shards.windows(20)
            shards.assert_right(np.arange(13_000))
    assert len(set(map(id, numberings))) > 2
    assert max(sizes[32:]) < 1.3 * max(sizes[:24])


def test_a_shard_has_only_its_own_vertices_outputs():
    shards = Shards(MeanModel(SCHEMA, "Pays"), 2)
    shards.pay(list(range(50)), list(range(1, 51)), 0)
    shards.windows(3)
    for shard, engine in enumerate(shards.engines):
        _, present = engine.outputs["Account"].get(np.arange(51))
        assert present.tolist() == [shard_of(id, 2) == shard for id in range(51)]


def test_a_self_loop_becomes_the_newest_though_its_like_expires_in_the_same_window():
    model = MeanModel(SCHEMA, "Pays")
    model.program.steps[0] = replace(model.program.steps[0], kind="last_loop", weighted=True)
    model.content = model._file()
    shards = Shards(model)
    shards.rate([0], np.ones((1, 3)), 0)
    for time, weight in [(0, 3.0), (2, 1.0), (5, 3.0)]:
        shards.pay([0], [0], time, weight)
        shards.windows()
        shards.assert_right(np.arange(1))


def test_a_shard_forgets_the_messages_of_vertices_that_all_left_at_once():
    shards = Shards(MeanModel(SCHEMA, "Pays"), 2)
    shards.rate(list(range(6_000)), np.ones((6_000, 3)), 0)
    shards.windows(2)
    assert len(shards.engines[0]._keys_with_messages("Account")) > 2_000
    shards.pay([0], [0], 100)
    shards.windows(3)
    assert all(len(engine._keys_with_messages("Account")) <= 1 for engine in shards.engines)


def test_a_vertex_that_the_model_cannot_compute_spoils_only_the_outputs_that_depend_on_it():
    shards = Shards(MeanModel(SCHEMA, "Pays"))
    (engine,), run = shards.engines, shards.engines[0]._run_stage

    def run_unless_out_of_range(stage, inputs):
        if stage.inputs[0] == "x" and (inputs[0] == 7).any():
            raise HeliosError("7 is out of range")
        return run(stage, [np.nan_to_num(each) for each in inputs])  # as a ReLU may

    engine._run_stage = run_unless_out_of_range
    shards.pay(list(range(9)), list(range(1, 10)), 0)
    shards.rate([2, 3], [[1, 1, 1], [7, 0, 0]], 0)
    shards.windows()
    values, _ = engine.outputs["Account"].get(np.arange(10))
    assert np.flatnonzero(np.isnan(values).any(axis=1)).tolist() == [3, 4]
    assert engine.last_failure == "for Account 3, 7 is out of range"
    shards.rate([3], [[2, 0, 0]], 1)
    shards.windows()
    shards.assert_right(np.arange(10))
