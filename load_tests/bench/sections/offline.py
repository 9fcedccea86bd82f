"""The offline sampler beside a plain NumPy one, the loader with and without workers, and predictions a second.

Both samplers draw two uniform hops of [25, 10] without replacement from one generated graph with hubs,
number the distinct vertices, and gather their features and the edges' times. The rest needs `[pyg]`.
"""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from examples.local_service import serving
from helios.offline.graph import Graph
from load_tests.bench.machine import Missing
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

FANOUTS, FEATURES, BATCH, ROUNDS = (25, 10), 10, 256, 5
WORKERS = (0, 2)
GRAPH = f"""
[graph]
name = "offline-bench"
[vertices.Node]
features = {{ vector = "float32[{FEATURES}]" }}
[edges.Link]
from = "Node"
to = "Node"
[queries]
two_hops = "g.V('Node').outV('Link').sample({FANOUTS[0]}).outV('Link').sample({FANOUTS[1]})"
[models.sage]
path = "sage.onnx"
query = "two_hops"
"""


class Generated(NamedTuple):
    """An edge's time is its row."""

    src: np.ndarray
    dst: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, vertices: int, edges: int) -> "Generated":
        rng = np.random.default_rng(0)
        src, dst = (vertices * rng.random((2, edges)) ** 2).astype(np.int64)
        return cls(src, dst, rng.random((vertices, FEATURES), np.float32))

    def write(self, writer: Any) -> None:
        writer.set_vertices("Node", np.arange(len(self.vectors)), features={"vector": self.vectors}, time=0)
        writer.add_edges("Link", self.src, self.dst, time=np.arange(len(self.src)))


class CsrSampler:
    """What one would write for dense IDs and fixed features. Its samples differ from call to call."""

    def __init__(self, data: Generated) -> None:
        self._vectors, self._rng = data.vectors, np.random.default_rng(0)
        self._times = np.argsort(data.src, kind="stable")
        self._neighbors = data.dst[self._times]
        self._bounds = np.append(0, np.cumsum(np.bincount(data.src, minlength=len(data.vectors))))
        self._by_center_and_time = data.src[self._times] * len(data.src) + self._times

    def sample(self, seeds: np.ndarray, as_of: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """With `as_of` the sample is disjoint: a vertex is its seed's row × the vertex count + its ID."""
        count = len(self._vectors)
        found = seeds if as_of is None else np.arange(len(seeds)) * count + seeds
        centers, neighbors, times = [], [], []
        for fanout in FANOUTS:
            frontier = np.unique_counts(found).values  # sorts, which beats np.unique's hashing here
            copies, ids = np.divmod(frontier, count)
            starts, ends = self._bounds[ids], self._bounds[ids + 1]
            if as_of is not None:
                ends = np.searchsorted(
                    self._by_center_and_time, ids * len(self._times) + as_of[copies], "right"
                )
            owners, offsets = self._draw(ends - starts, fanout)
            rows = starts[owners] + offsets
            found = copies[owners] * count + self._neighbors[rows]
            centers.append(frontier[owners])
            neighbors.append(found)
            times.append(self._times[rows])
        vertices, local = np.unique(np.concatenate(neighbors + centers), return_inverse=True)
        return local.reshape(2, -1), np.concatenate(times), self._vectors.take(vertices % count, axis=0)

    def _draw(self, degrees: np.ndarray, fanout: int) -> tuple[np.ndarray, np.ndarray]:
        """Floyd's algorithm on all centers at once, so that a hub costs no more than any other."""
        picks = np.tile(np.arange(fanout), (len(degrees), 1))
        many = degrees > fanout
        first_top, drawn = degrees[many] - fanout, np.empty((fanout, many.sum()), np.int64)
        for step in range(fanout):
            pick = (self._rng.random(len(first_top)) * (first_top + step + 1)).astype(np.int64)
            drawn[step] = np.where((drawn[:step] == pick).any(axis=0), first_top + step, pick)
        picks[many] = drawn.T
        real = picks < degrees[:, None]
        return np.nonzero(real)[0], picks[real]


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def offline_rates(graph_file: Path, data: Generated, batches: int) -> dict[str, Any]:
    warm = Graph(graph_file)
    Generated.of(10, 10).write(warm)
    warm.sample("two_hops", [0])  # compiles
    graph = Graph(graph_file)
    result: dict[str, Any] = {
        "build_s": {
            "helios": seconds(lambda: (data.write(graph), graph.sample("two_hops", [0]))),
            "numpy_csr": seconds(lambda: CsrSampler(data)),
        },
    }
    csr, rng = CsrSampler(data), np.random.default_rng(1)
    samplers = {
        "helios": lambda seeds, as_of: graph.sample("two_hops", seeds, as_of=as_of),
        "numpy_csr": csr.sample,
    }
    seeds = rng.integers(len(data.vectors), size=(batches, BATCH))
    for mode, times in (
        ("latest", [None] * batches),
        ("time_per_seed", rng.integers(len(data.src), size=seeds.shape)),
    ):
        taken = {name: np.zeros(ROUNDS) for name in samplers}
        for round_number in range(ROUNDS):  # in turns, so that a noisy moment costs both
            for name, sample in samplers.items():
                start = time.perf_counter()
                for batch in zip(seeds, times, strict=True):
                    sample(*batch)
                taken[name][round_number] = time.perf_counter() - start
        ours, theirs = (sample(seeds[0], times[0]) for sample in samplers.values())
        result[mode] = {
            "seeds_per_s": {name: round(seeds.size / np.median(taken[name])) for name in samplers},
            "edges_per_seed": {
                "helios": sum(len(hop.center) for hop in ours.hops) / BATCH,
                "numpy_csr": len(theirs[1]) / BATCH,
            },
        }
    return result


def loader_rates(graph_file: Path, data: Generated, batches: int) -> dict[str, int]:
    """Seeds a second by the number of workers, in whole epochs, so that starting the workers counts."""
    from helios.pyg import Loader

    graph, rng = Graph(graph_file), np.random.default_rng(1)
    data.write(graph)
    seeds, times = (rng.integers(len(column), size=batches * BATCH) for column in (data.vectors, data.src))
    loaders = {
        workers: Loader(graph, "two_hops", seeds, time=times, batch_size=BATCH, num_workers=workers)
        for workers in WORKERS
    }
    next(iter(loaders[0]))  # builds the indexes
    taken: dict[int, list[float]] = {workers: [] for workers in WORKERS}
    for _ in range(ROUNDS):
        for workers, loader in loaders.items():
            taken[workers].append(seconds(partial(deque, loader, maxlen=0)))
    return {f"workers_{workers}": round(len(seeds) / np.median(taken[workers])) for workers in WORKERS}


def prediction_rates(graph_file: Path, data: Generated, duration_s: float) -> dict[str, Any]:
    """The clients run on the service's machine, and take some of its time."""
    from torch_geometric.nn import GraphSAGE

    from helios.pyg import Loader, export_onnx

    graph = Graph(graph_file)
    data.write(graph)
    export_onnx(
        GraphSAGE(FEATURES, 64, 2, 8), Loader(graph, "two_hops", range(64)), graph_file.with_name("sage.onnx")
    )
    result = {}
    with serving(graph_file) as client:
        data.write(client)
        client.barrier()

        def ask(number: int, size: int) -> int:
            rng, answered, deadline = np.random.default_rng(number), 0, time.perf_counter() + duration_s
            while time.perf_counter() < deadline:
                answered += len(
                    client.predict("sage", rng.integers(len(data.vectors), size=size)).outputs["output"]
                )
            return answered

        client.predict("sage", [0])
        for clients, size in ((1, 1), (16, 1), (2, 64)):
            start = time.perf_counter()
            with ThreadPoolExecutor(clients) as threads:
                answered = sum(threads.map(ask, range(clients), [size] * clients))
            result[f"{clients}x{size}"] = round(answered / (time.perf_counter() - start))
    return result


def measure(stage: Stage, results: Results) -> None:
    with stage.scratch() as folder:
        graph_file = folder / "graph.toml"
        graph_file.write_text(GRAPH)
        data = Generated.of(stage.graph.seed_count, stage.graph.edge_count)
        results.add("offline", offline_rates(graph_file, data, 20 * stage.seconds))
        if not all(map(find_spec, ("torch_geometric", "onnxruntime"))):
            raise Missing(
                "the loader and predictions were left out, because the extra [pyg] is not installed"
            )
        results.add("loader_seeds_per_s", loader_rates(graph_file, data, 100 * stage.seconds))
        small = Generated.of(10_000, 500_000)
        results.add("predictions_per_s", prediction_rates(graph_file, small, 2 * stage.seconds))
