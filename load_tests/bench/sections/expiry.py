"""Memory under a steady stream with a TTL, in which every period brings new vertices and the old ones never return."""

import time

import numpy as np
import psutil

from load_tests.bench.results import Results
from load_tests.bench.stage import Stage
from tests.cluster import Cluster

PERIODS, _FILLING_PERIODS, _TTL_S, _TICKS = 10, 3, 3, 30
_GRAPH = f"""
[graph]
name = "expiring"
[vertices.Account]
features = {{ x = "float32[10]" }}
ttl = "{_TTL_S}s"
[edges.Transfer]
from = "Account"
to = "Account"
ttl = "{_TTL_S}s"
[queries]
recent = "g.V('Account').outV('Transfer').sample(25).outV('Transfer').sample(10)"
"""


def measure(stage: Stage, results: Results) -> None:
    random, vertices = np.random.default_rng(7), max(10, round(500 * stage.scale))
    results.add("edges_per_s", 20 * vertices * _TICKS / _TTL_S)
    with stage.scratch() as folder, Cluster(folder, _GRAPH, "--checkpoint-seconds", _TTL_S) as cluster:
        started_s = time.monotonic()
        for tick in range(1, (_FILLING_PERIODS + PERIODS) * _TICKS + 1):
            ids = tick * vertices + np.arange(vertices)
            features = {"x": random.random((vertices, 10), np.float32)}
            cluster.client.set_vertices("Account", ids, features=features)
            cluster.client.add_edges("Transfer", *random.choice(ids, (2, 20 * vertices)))
            if tick % _TICKS == 0 and tick > _FILLING_PERIODS * _TICKS:
                [sampler], [server] = cluster.workers("sampling"), cluster.workers("serving")
                tables = sampler["numbers"]["state_bytes"] + server["numbers"]["cache_bytes"]
                resident = sum(
                    psutil.Process(worker["pid"]).memory_info().rss for worker in (sampler, server)
                )
                results.add("tables_mb", tables / 2**20)
                results.add("resident_mb", resident / 2**20)
            time.sleep(max(0, started_s + tick * _TTL_S / _TICKS - time.monotonic()))
    for name in ("tables_mb", "resident_mb"):
        results.add(name, {"first": results.runs[name][0], "peak": max(results.runs[name])})
