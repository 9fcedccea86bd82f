"""One sampler and one replica on an in-memory log, stepped by hand."""

from contextlib import suppress
from random import Random
from types import SimpleNamespace

import numpy as np

from coordinator.control import Control
from helios.cluster import topics
from helios.cluster.placement import place
from helios.cluster.setup import apply_graph_file
from helios.errors import Unavailable
from helios.graph_file import parse_graph_file
from helios.log.memory import MemoryLog
from helios.sample import from_msgpack
from helios.updates.build import edge_batch
from sampling_worker.worker import SamplingWorker
from serving_worker.cache.compiled_query import Seeds
from serving_worker.cache.disk import Disk
from serving_worker.cache.follower import Follower
from serving_worker.gathering import Gatherer

FILE = parse_graph_file("""
graph = { name = "shop", partitions = 1, time_unit = "us" }
vertices = { User = {}, Item = { features = { x = "float32[32]" } }, Tag = { id = "string" } }
edges = { Click = { from = "User", to = "Item", kind = "state" }, Similar = { from = "Item", to = "Item" } }
queries.q = "g.V('User').outV('Click').sample(10).by('TopK').outV('Similar').sample(10).by('TopK')"
""")
SAMPLES = topics.samples(1, 0)


class Pair:
    def __init__(self, folder):
        self.log, self.disk, self.time = MemoryLog(Random(0), lambda: 1), Disk(folder), 0
        self.folder, self.now_s = folder, 0
        self.catalog = apply_graph_file(self.log, FILE, 1, False)
        # This coordinator waits for no replica, as if each were silent.
        self.control = Control(self.log, SimpleNamespace(waiting_for=lambda *_: lambda: None), lambda: 0)
        self.start_sampler()
        self.switch()
        self.start_replica()
        self.settle()

    def start_sampler(self, sizes=None):
        self.sampler = SamplingWorker(self.log, "sampler", 1, lambda: 0, sizes)

    def switch(self):
        """Builds and activates whatever is due, while the replica sleeps."""
        for _ in range(2):
            self.settle(follow=False)
            for _ in self.control.reconcile():
                self.settle(follow=False)
        self.catalog = self.control.catalog

    def trim(self, address):
        self.log.trim(address, self.log.ends([address])[address])

    def read(self, address, offset):
        reader, values = self.log.reader(), []
        reader.seek(address, offset)
        while offset < self.log.ends([address])[address]:
            if fetched := reader.poll(1 << 30, 0).get(address):
                values, offset = values + fetched.values, fetched.position
        return values

    def turn(self):
        with suppress(Unavailable):
            self.replica.turn(0)

    def run(self):
        """Both in turn, for when the replica needs something of the sampler."""
        for _ in range(300):
            self.turn()
            if step := self.sampler.prepare(0):
                assert self.sampler.commit(step)

    def start_replica(self, budget_bytes=1 << 30, memory=None):
        self.replica = Follower(
            self.log,
            self.catalog,
            0,
            self.disk,
            budget_bytes,
            now_s=lambda: self.now_s,
            new_request_id=lambda: "r",
            memory=memory,
        )

    def add(self, edge, src, dst):
        times = self.time + np.arange(len(src))
        self.time += len(src)
        self.log.append(place(self.catalog, [edge_batch(FILE.schema, edge, src, dst, now_us=0, time=times)]))

    def step(self):
        while not (step := self.sampler.prepare(0)):
            pass
        assert self.sampler.commit(step)

    def follow(self):
        for _ in range(20):  # the log gives the catalog when it pleases
            self.replica.turn(0)
        while not (
            self.replica.caught_up and self.replica.reach(0, {1: self.log.ends([SAMPLES])[SAMPLES]})[1]
        ):
            self.replica.turn(0)

    def settle(self, follow=True):
        for _ in range(100):
            if step := self.sampler.prepare(0):
                assert self.sampler.commit(step)
        if follow:
            self.follow()

    def sample(self, *users):
        """None if the replica would leave the request to another."""
        gatherer = Gatherer(self.replica, None)
        answer = gatherer.at_once(gatherer.query("q"), Seeds(np.array(users)), False)
        return answer and from_msgpack(answer.msgpack)

    def items(self, user):
        return self.sample(user).vertices["Item"].id.tolist()

    def close(self):
        self.disk.close()
