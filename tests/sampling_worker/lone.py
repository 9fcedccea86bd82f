"""One sampler on an in-memory log, with no serving worker, stepped by hand."""

from types import SimpleNamespace

from coordinator.control import Control
from helios.cluster import topics
from helios.cluster.placement import place
from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.memory import MemoryLog
from helios.updates.build import edge_batch, vertex_batch
from sampling_worker.worker import SamplingWorker


class Lone:
    def __init__(self, graph, sizes=None):
        self.log, self.now_us, self.step_bytes = MemoryLog(None, lambda: 1), 0, []
        catalog = apply_graph_file(self.log, parse_graph_file(graph), 1, False)
        servers = SimpleNamespace(waiting_for=lambda *_: lambda: None)
        self.control = Control(self.log, servers, lambda: self.now_us)
        self.sampler = SamplingWorker(self.log, "s", catalog.schema.partitions, lambda: self.now_us, sizes)
        while not all(generation.active for generation in self.control.catalog.generations):
            self.run(self.control.reconcile())

    def add_edges(self, *arguments, **options):
        self._write(edge_batch, *arguments, **options)

    def set_vertices(self, *arguments, **options):
        self._write(vertex_batch, *arguments, **options)

    def settle(self):
        self.run(self.control.barrier())

    def run(self, task):
        """Steps the sampler until a task of the coordinator's is done."""
        self.step()
        for _ in task:
            self.step()
            for _ in self.control.reconcile():
                self.step()

    def step(self):
        if step := self.sampler.prepare(0):
            assert self.sampler.commit(step)
            self.step_bytes.append(sum(len(value) for _, value in step.outputs))
            samples = topics.samples(1, 0)
            self.log.trim(samples, self.log.ends([samples])[samples])

    @property
    def history_bytes(self):
        reader = self.log.reader()
        for address in topics.every(topics.HISTORY, self.control.catalog.schema.partitions):
            reader.seek(address, 0)
        return sum(len(value) for fetched in reader.poll(1 << 40, 0).values() for value in fetched.values)

    def _write(self, build, *arguments, **options):
        catalog = self.control.catalog
        self.log.append(place(catalog, [build(catalog.schema, *arguments, now_us=self.now_us, **options)]))
