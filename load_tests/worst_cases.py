"""What unusual input costs, as a multiple of the usual input beside it.

python -m load_tests.worst_cases
"""

import json
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from itertools import count
from pathlib import Path

import numpy as np
from confluent_kafka import Producer

from tests.broker import any_broker
from tests.cluster import Cluster

GRAPH = """
[graph]
name = "worst"
partitions = 2
[vertices]
U = {}
[edges]
Plain = { from = "U", to = "U" }
Wide = { from = "U", to = "U", features = { emb = "float32[900]" } }
Expiring = { from = "U", to = "U", ttl = "36500d", features = { emb = "float32[900]" } }
[queries]
plain = "g.V('U').outV('Plain').sample(5)"
wide = "g.V('U').outV('Wide').sample(1000).by('TopK')"
expiring = "g.V('U').outV('Expiring').sample(1000).by('TopK')"
"""
_HUB_EDGES, _RECORDS, _REPEATS = 30_000, 100_000, 5
_hubs = count()


def _seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def _compare(name: str, usual: Callable[[], float], unusual: Callable[[], float]) -> None:
    pairs = [(usual(), unusual()) for _ in range(_REPEATS)]
    usual_s, unusual_s = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"| {name} | {1000 * usual_s:,.1f} | {1000 * unusual_s:,.1f} | {unusual_s / usual_s:.1f} |",
        flush=True,
    )


def _hub(cluster: Cluster, edge: str, step: int) -> float:
    numbers, features = np.arange(_HUB_EDGES), {"emb": np.ones((_HUB_EDGES, 900), np.float32)}

    def load() -> None:
        hub = np.full(_HUB_EDGES, next(_hubs))
        cluster.client.add_edges(edge, hub, numbers, time=numbers[::step], features=features)
        cluster.client.barrier(timeout_s=600)

    return _seconds(load)


def _write(cluster: Cluster) -> float:
    def write() -> None:
        cluster.client.add_edges("Plain", [1], [2])
        cluster.client.barrier(timeout_s=600)

    return _seconds(write)


def _write_behind(cluster: Cluster, producer: Producer, at: int) -> float:
    for source in range(_RECORDS // 1000):
        records = [{"edge": "Plain", "src": source, "dst": n, "time": at + n} for n in range(1000)]
        producer.produce(f"{cluster.name}.updates", json.dumps(records), partition=0)
    return _seconds(producer.flush) + _write(cluster)


def _writes(cluster: Cluster, beside_a_reader: bool) -> float:
    with closing(sqlite3.connect(cluster.data_dir / "log.sqlite", isolation_level=None)) as reader:
        if beside_a_reader:
            reader.execute("BEGIN")
            reader.execute("SELECT count(*) FROM records").fetchall()
        _hub(cluster, "Wide", 1)  # more than the write-ahead log may hold
        return statistics.median(_write(cluster) for _ in range(10))


def main() -> None:
    print("| Case | Usual (ms) | Unusual (ms) | Ratio |\n| --- | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        with Cluster(Path(folder, "sqlite"), GRAPH) as cluster:
            _compare(
                "A hub newest first", lambda: _hub(cluster, "Wide", 1), lambda: _hub(cluster, "Wide", -1)
            )
            _compare(
                "The same with a `ttl`",
                lambda: _hub(cluster, "Expiring", 1),
                lambda: _hub(cluster, "Expiring", -1),
            )
        with Cluster(Path(folder, "backup"), GRAPH) as cluster:  # so that it saves none of the hubs above
            _compare(
                "A write during a backup", lambda: _writes(cluster, False), lambda: _writes(cluster, True)
            )
        with (
            any_broker(Path(folder, "broker")) as kafka,
            Cluster(Path(folder, "kafka"), GRAPH, kafka=kafka) as cluster,
        ):
            producer = Producer({"bootstrap.servers": kafka})
            _compare(
                "A write behind bad records",
                lambda: _write_behind(cluster, producer, 1_600_000_000),
                lambda: _write_behind(cluster, producer, 1_600_000_000_000),
            )
            producer.close()


if __name__ == "__main__":
    main()
