"""One sampling worker with nothing else running: from a filled SQLite log to its published rows."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np

from helios.cluster import topics
from helios.cluster.placement import place
from helios.cluster.setup import apply_graph_file
from helios.graph_file import parse_graph_file
from helios.log.interface import Log
from helios.log.sqlite.log import SqliteLog
from helios.process.compiling import jobs
from helios.process.compiling.launch import load_kernels
from helios.process.heap import reuse_freed_memory
from helios.updates.build import edge_batch, vertex_batch
from helios.updates.times import now_us
from load_tests.bench.graphs import Graph
from sampling_worker.worker import SamplingWorker

_LIMIT_S = 600


def edges_per_s(folder: Path, graph: Graph) -> float:
    """For a process of its own, since it sets up the heap as a worker does."""
    reuse_freed_memory()
    file = parse_graph_file(graph.toml())
    schema, samples = file.schema, topics.samples(1, 0)
    load_kernels(jobs.for_sampling())
    with closing(SqliteLog(folder / "log.sqlite")) as log:
        catalog = apply_graph_file(log, file, 1, False)
        for vertex, count in graph.vertices.items():
            features = {"x": graph.features(vertex)}
            batch = vertex_batch(schema, vertex, np.arange(count), now_us=now_us(), time=0, features=features)
            log.append(place(catalog, [batch]))
        with closing(SamplingWorker(log, "alone", schema.partitions, now_us)) as worker:
            _catch_up(worker, log, schema.partitions)
            for part in graph.edges():
                batch = edge_batch(schema, part.edge, part.src, part.dst, now_us=now_us(), time=part.time_us)
                log.append(place(catalog, [batch]))
                _keep_lease(worker)
            published, started_s = log.ends([samples]), time.perf_counter()
            _catch_up(worker, log, schema.partitions)
            taken_s = time.perf_counter() - started_s
        assert log.ends([samples]) != published, "the worker published nothing"
    return graph.edge_count / taken_s


def _keep_lease(worker: SamplingWorker) -> None:
    worker._member.lease()


def _catch_up(worker: SamplingWorker, log: Log, partitions: int) -> None:
    """Until the worker has nothing to do, and has committed all of `history` and `wants`."""
    inputs = topics.every(topics.HISTORY, partitions) + topics.every(topics.WANTS, partitions)
    deadline_s = time.monotonic() + _LIMIT_S
    while time.monotonic() < deadline_s:
        if step := worker.prepare(0):
            worker.commit(step)
            continue
        progress = log.progress(partitions)
        if all(progress[at.partition].offsets.get(at, 0) >= end for at, end in log.ends(inputs).items()):
            return
    raise RuntimeError(f"the sampling worker did not catch up in {_LIMIT_S} s")
