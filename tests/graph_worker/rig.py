"""A sampler, a coordinator and graph workers' followers on an in-memory log, stepped by hand."""

from types import SimpleNamespace

import numpy as np

import helios
from coordinator.control import Control
from graph_worker.follower import Follower
from helios.cluster.placement import place
from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.memory import MemoryLog
from helios.store.moments import Moments
from helios.store.walking import walks
from helios.updates.build import edge_batch
from sampling_worker.worker import SamplingWorker

TYPES = """
[graph]
name = "bank"
partitions = 2
clock = "event"
[vertices.Account]
[edges]
Pays = { from = "Account", to = "Account" }
Knows = { from = "Account", to = "Account", ttl = "100s" }
[queries]
"""
PAYS = "g.V('Account').outV('Pays').walks(4, length=5)"
PAID = "g.V('Account').inV('Pays').walks(4, length=5)"
KNOWS = "g.V('Account').outV('Knows').walks(4, length=5)"
SAMPLE = "g.V('Account').outV('Pays').sample(3)"
SEEDS = np.arange(20)


def graph_with(**queries):
    return TYPES + "".join(f'{name} = "{text}"\n' for name, text in queries.items())


class Rig:
    def __init__(self, folder, graph=graph_with(pays=PAYS), log=None):  # noqa: B008
        self.folder, self.now_us, self.followers = folder, 1_000_000_000, {}
        self.log = log or MemoryLog(None, lambda: 1)
        self._types, self._written = graph[: graph.index("[queries]")], []
        apply_graph_file(self.log, parse_graph_file(graph), 1, False)
        servers = SimpleNamespace(waiting_for=lambda *_: lambda: None)
        self.control = Control(self.log, servers, lambda: self.now_us, self)
        self.sampler = SamplingWorker(self.log, "s", 2, lambda: self.now_us)
        self._reconciling = iter(())

    def standings(self, history, clock_us=None):
        return {name: follower.reach(history) for name, follower in self.followers.items()}

    def start(self, name="graph", shard=0, shards=1, **options):
        self.followers[name] = Follower(
            self.log,
            self.control.catalog,
            self.folder / name,
            shard,
            shards,
            now_us=lambda: self.now_us,
            **options,
        )
        return self.followers[name]

    def stop(self, name="graph"):
        follower = self.followers.pop(name)
        follower.finish()
        follower.close()

    def write(self, seed, edge="Pays", time=None, count=30):
        src, dst = np.random.default_rng(seed).integers(0, len(SEEDS), (2, count))
        time, catalog = seed if time is None else time, self.control.catalog
        self._written.append((edge, src, dst, time))
        self.log.append(
            place(catalog, [edge_batch(catalog.schema, edge, src, dst, time=time, now_us=self.now_us)])
        )

    def step(self, *but):
        """One turn of everyone but these followers."""
        if step := self.sampler.prepare(0):
            assert self.sampler.commit(step)
        if next(self._reconciling, None) is None:
            self._reconciling = self.control.reconcile()
        for follower in self.followers.values():
            if follower not in but:
                follower.turn(0)

    def waits_for(self, task, *but):
        """What a task of the coordinator's still waits for after many turns, or None if it has ended."""
        for _ in range(60):
            if (waiting := next(task, None)) is None:
                break
            self.step(*but)
        return waiting

    def run(self, task):
        assert self.waits_for(task) is None

    def settle(self):
        for name, generation in self.control.catalog.newest.items():
            self.run(self.control.install(name, generation.text))
        self.run(self.control.barrier())

    def walks(self, follower, query="pays"):
        generation = self.control.catalog.query(query)
        moments = Moments.latest(len(SEEDS), follower.clock_us())
        return walks(follower.holding_for(generation.id), generation.plan, SEEDS, moments, 0).to_dict()

    def expected(self, query="pays"):
        path = self.folder / "offline.toml"
        path.write_text(f'{self._types}[queries]\nq = "{self.control.catalog.query(query).text}"\n')
        graph = helios.Graph(path)
        for edge, src, dst, time in self._written:
            graph.add_edges(edge, src, dst, time=time)
        return graph.walks("q", SEEDS).to_dict()

    def assert_right(self, follower, query="pays"):
        answer = self.walks(follower, query)
        assert answer == self.expected(query)
        assert answer["offsets"][-1] > len(answer["offsets"])  # some walk left its seed
