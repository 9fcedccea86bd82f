"""Helios under test: `helios serve` with one graph, loaded and read as a user would."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import urllib3

import helios
from load_tests.bench import arrivals, wrk
from load_tests.bench.graphs import HEADLINE, Edges, Graph, Query
from load_tests.bench.machine import cpu_s
from load_tests.bench.peers.answers import Answer
from tests.cluster import Cluster

WRITE_BEHIND_S = 10.5
"""A serving worker writes a row to RocksDB about this long after it changed."""
_IDLE_CORES = 0.15
_SETTLE_LIMIT_S = 120


class Service(Cluster):
    title = "Helios"

    def __init__(
        self,
        folder: Path,
        graph: Graph,
        *flags: object,
        query: Query = HEADLINE,
        more_queries: Mapping[str, str] | None = None,
        kafka: str | None = None,
    ) -> None:
        more = "".join(f'{name} = "{text}"\n' for name, text in (more_queries or {}).items())
        super().__init__(folder, graph.toml(query) + more, *flags, kafka=kafka)
        self.graph, self.query = graph, query
        self.edges_held, self.loading_s, self.loading_cpu_s, self.written_at_s = 0, 0.0, 0.0, 0.0

    def set_features(self) -> None:
        for vertex, count in self.graph.vertices.items():
            self.client.set_vertices(
                vertex, np.arange(count), features={"x": self.graph.features(vertex)}, time=0
            )
        self.barrier()

    def add(self, parts: Iterable[Edges]) -> float:
        """Edges a second, from the client's arrays to visible."""
        count, started_s, cpu_before_s = 0, time.perf_counter(), self.cpu_s()
        for part in parts:
            count += self.client.add_edges(part.edge, part.src, part.dst, time=part.time_us)
        self.barrier()
        taken_s = time.perf_counter() - started_s
        self.edges_held += count
        self.loading_s += taken_s
        self.loading_cpu_s += self.cpu_s() - cpu_before_s
        return count / taken_s

    def fill(self) -> "Service":
        if self.edges_held < self.graph.edge_count:
            self.add(self.graph.edges(self.edges_held))
        return self

    def writer(self) -> Callable[[], helios.Client]:
        """Another process can connect with this."""
        return partial(helios.Client, self.url)

    def peak_ingest(self) -> float:
        """Edges a second for a fifth as many again, on top of those held."""
        return self.add(list(self.graph.edges(self.edges_held, self.edges_held + self.graph.edge_count // 5)))

    @property
    def load_rate(self) -> float:
        return self.edges_held / self.loading_s

    @property
    def cpu_us_per_edge(self) -> float:
        return 1e6 * self.loading_cpu_s / self.edges_held

    def install(self, query: Query) -> None:
        self.client.install_query(query.name, self.graph.text(query))
        self.barrier()

    def barrier(self) -> None:
        self.client.barrier(timeout_s=max(120, self.graph.edge_count / 50_000))
        self.written_at_s = time.monotonic()

    def settle(self) -> None:
        """Waits out the writes to RocksDB and any checkpoint, so that they land in nobody's timed run."""
        time.sleep(max(0, self.written_at_s + WRITE_BEHIND_S - time.monotonic()))
        for _ in range(2 * _SETTLE_LIMIT_S):
            before_s = self.cpu_s()
            time.sleep(0.5)
            if self.cpu_s() - before_s < 0.5 * _IDLE_CORES * max(1, len(self.workers()) / 3):
                return
        raise RuntimeError(f"Helios is still busy {_SETTLE_LIMIT_S} s after its last update")

    def cpu_s(self) -> float:
        return cpu_s(self.process.pid)

    def worker(self, role: str = "serving", shard: int = 0) -> dict:
        return next(w for w in self.workers(role) if w["alive"] and w.get("shard", shard) == shard)

    def serving_pid(self) -> int:
        """The top of the serving worker's processes. Status names its keeper, whose siblings are the readers."""
        keeper = psutil.Process(self.worker()["pid"])
        return next(each.pid for each in (keeper, *keeper.parents()) if each.ppid() == self.process.pid)

    def metric(self, name: str) -> float:
        lines = urllib3.request("GET", self.worker()["url"] + "/metrics").data.decode().splitlines()
        return next(float(line.split()[-1]) for line in lines if line.startswith(f"helios_{name} "))

    def route(self, query: Query | None = None, shard: int = 0) -> str:
        return f"{self.worker(shard=shard)['url']}/v1/queries/{(query or self.query).name}/sample"

    def peak(self, seconds: int, query: Query | None = None, **options: object) -> wrk.Peak:
        options.setdefault("seeds", self.graph.seed_count)
        return wrk.peak(self.route(query), self.serving_pid(), seconds, **options)

    def cpu_us_per_answer(self, seconds: int, seeds: Sequence[int]) -> float:
        """Of all workers together, with every request sent to shard 0."""
        return wrk.peak(self.route(), self.process.pid, seconds, seeds=seeds).cpu_us

    def mean_body_bytes(self, query: Query | None = None) -> int:
        route, headers = self.route(query), {"Accept": "application/msgpack"}
        seeds = np.random.default_rng(5).integers(self.graph.seed_count, size=500)
        replies = (urllib3.request("GET", f"{route}?seed={seed}", headers=headers) for seed in seeds)
        return round(np.mean([len(reply.data) for reply in replies]))

    def at_rate(self, rate: float, seconds: float, seeds: Sequence[int] | None = None) -> arrivals.Latencies:
        protocol = arrivals.http(self.route())
        return arrivals.at_rate(protocol, self.graph.seed_count if seeds is None else seeds, rate, seconds)

    def pending_percent(self, seconds: float) -> float:
        """Of the answers to one client that asks for random seeds."""
        random, pending, deadline_s = np.random.default_rng(), [], time.monotonic() + seconds
        while time.monotonic() < deadline_s:
            seeds = random.integers(self.graph.seed_count, size=1)
            pending.append(self.client.sample(self.query.name, seeds).pending > 0)
        return 100 * float(np.mean(pending))

    def answer(self, seed: int, query: Query) -> Answer:
        sample = self.client.sample(query.name, [seed])
        hops = [
            sorted(
                zip(
                    sample.vertices[hop.center_type].id[hop.center].tolist(),
                    sample.vertices[hop.neighbor_type].id[hop.neighbor].tolist(),
                    hop.time_us.tolist(),
                    strict=True,
                )
            )
            for hop in sample.hops
        ]
        features = {
            (vertex, id): row.tobytes()
            for vertex, rows in sample.vertices.items()
            for id, row in zip(rows.id.tolist(), rows.features["x"], strict=True)
        }
        return Answer(hops, features)
