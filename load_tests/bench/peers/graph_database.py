"""The graph database peer: LadybugDB, embedded, so it pays for no network and no encoding."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from load_tests.bench.graphs import HEADLINE, Graph, Query
from load_tests.bench.machine import Missing
from load_tests.bench.peers.answers import Answer

MATCHES = {
    "filter": "MATCH (a:{vertex}){rest} WHERE a.id IN $ids",
    "unwind": "UNWIND $ids AS wanted MATCH (a:{vertex} {{id: wanted}}){rest}",
}
"""Two ways to start from a list of vertices. Which is faster depends on the graph's size."""


class Setup(NamedTuple):
    edges_by: str = "filter"
    features_by: str = "unwind"
    clients: int = 1
    """They share the machine's cores."""


class Ladybug:
    """A query a hop and one for the features. NumPy cuts each center's edges to k, which Cypher does slower."""

    def __init__(self, folder: Path, graph: Graph) -> None:
        try:
            import ladybug
        except ImportError:
            raise Missing("the Python package ladybug is not installed; install the extra [bench]") from None
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self.graph, self.setup = folder, graph, Setup()
        self._database = ladybug.Database(str(folder / "graph"), buffer_pool_size=4 << 30)
        self._connections = [ladybug.Connection(self._database) for _ in range(os.cpu_count())]

    def __enter__(self) -> "Ladybug":
        return self

    def __exit__(self, *exception: object) -> None:
        for connection in self._connections:
            connection.close()
        self._database.close()

    def load(self) -> float:
        """Edges a second of COPY from Parquet files, which are written beforehand."""
        graph, run = self.graph, self._connections[0].execute
        for vertex, count in graph.vertices.items():
            run(f"CREATE NODE TABLE {vertex}(id INT64 PRIMARY KEY, x FLOAT[{graph.floats}])")
            x = pa.FixedSizeListArray.from_arrays(graph.features(vertex).reshape(-1), graph.floats)
            self._copy(vertex, pa.table({"id": np.arange(count), "x": x}))
        taken_s = 0.0
        for edge, (source, destination) in graph.ends.items():
            run(f"CREATE REL TABLE {edge}(FROM {source} TO {destination}, t INT64)")
            parts = [pa.table(list(part[1:]), ["a", "b", "t"]) for part in graph.edges() if part.edge == edge]
            taken_s += self._copy(edge, pa.concat_tables(parts))
        return graph.edge_count / taken_s

    def tune(self, seconds: float) -> None:
        """Tries every setup for this long, and keeps the fastest."""
        self._sample(self._connections[0], 0, HEADLINE)
        rates = {}
        for choice in product(MATCHES, MATCHES, {1, len(self._connections)}):
            self.setup = Setup(*choice)
            rates[self.setup] = self.peak(seconds, np.random.default_rng(0))
        self.setup = max(rates, key=rates.__getitem__)

    def peak(self, seconds: float, random: np.random.Generator | None = None) -> float:
        def ask(connection: Any, seeds: np.random.Generator) -> float:
            connection.set_max_threads_for_exec(len(self._connections) // self.setup.clients)
            count, started_s = 0, time.perf_counter()
            while (taken_s := time.perf_counter() - started_s) < seconds:
                self._sample(connection, int(seeds.integers(self.graph.seed_count)), HEADLINE)
                count += 1
            return count / taken_s

        with ThreadPoolExecutor(self.setup.clients) as threads:
            return sum(
                threads.map(ask, self._connections, np.random.default_rng(random).spawn(self.setup.clients))
            )

    def answer(self, seed: int, query: Query) -> Answer:
        hops, tables = self._sample(self._connections[0], seed, query)
        features = {
            (vertex, id): np.array(x, np.float32).tobytes()
            for vertex, table in tables.items()
            for id, x in zip(*table.to_pydict().values(), strict=True)
        }
        return Answer([sorted(map(tuple, edges.T.tolist())) for edges in hops], features)

    def _sample(
        self, connection: Any, seed: int, query: Query
    ) -> tuple[list[np.ndarray], dict[str, pa.Table]]:
        def rows(way: str, vertex: str, ids: list[int], rest: str, returned: str) -> pa.Table:
            if len(ids) == 1:
                match, parameters = f"MATCH (a:{vertex} {{id: $id}}){rest}", {"id": ids[0]}
            else:
                match, parameters = MATCHES[way].format(vertex=vertex, rest=rest), {"ids": ids}
            return connection.execute(f"{match} RETURN {returned}", parameters).get_as_arrow(-1)

        centers, hops, reached = [seed], [], {self.graph.seed_type: {seed}}
        for edge, fanout in self.graph.hops(query):
            source, destination = self.graph.ends[edge]
            edges = np.empty((3, 0), np.int64)
            if centers:
                table = rows(
                    self.setup.edges_by, source, centers, f"-[e:{edge}]->(b:{destination})", "a.id, b.id, e.t"
                )
                edges = _newest(np.array([column.to_numpy() for column in table.columns], np.int64), fanout)
            hops.append(edges)
            centers = list(set(edges[1].tolist()))
            reached.setdefault(destination, set()).update(centers)
        way = self.setup.features_by
        return hops, {
            vertex: rows(way, vertex, list(ids), "", "a.id, a.x") for vertex, ids in reached.items() if ids
        }

    def _copy(self, name: str, table: pa.Table) -> float:
        path = self._folder / f"{name}.parquet"
        pyarrow.parquet.write_table(table, path, row_group_size=1 << 17)
        started_s = time.perf_counter()
        self._connections[0].execute(f"COPY {name} FROM '{path}'")
        return time.perf_counter() - started_s


def _newest(edges: np.ndarray, fanout: int) -> np.ndarray:
    order = np.argsort((edges[0] << 32) - edges[2])
    centers = edges[0, order]
    kept = np.ones(len(order), bool)
    kept[fanout:] = centers[fanout:] != centers[:-fanout]
    return edges[:, order[kept]]
