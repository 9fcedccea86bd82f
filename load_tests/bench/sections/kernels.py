"""The reservoir kernels beside the paper's reservoirs in plain Python, on the same edges."""

import heapq
import random
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from helios.graph_file import parse_graph_file
from helios.process.heap import reuse_freed_memory
from helios.query.model import ReservoirSpec
from helios.schema.model import SOURCE
from helios.tables.reservoirs import Reservoirs
from helios.updates.batches import BEFORE_ALL_US, EdgeBatch
from load_tests.bench.graphs import HEADLINE, Edges, Graph
from load_tests.bench.machine import own_process
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

_FANOUT = HEADLINE.fanouts[0]
_Rows = list[tuple[int, int, int]]


def measure(stage: Stage, results: Results) -> None:
    with own_process() as process:
        results.runs |= process.submit(_rates, stage.graph, stage.repeats).result().runs


def _rates(graph: Graph, repeats: int) -> Results:
    """Each round folds more edges into the same reservoirs, as a stream would. The heap is set up as a worker's."""
    reuse_freed_memory()
    parts, results = list(graph.edges()), Results()
    for strategy, fold_plainly in (("TopK", _plain_top_k()), ("Random", _plain_random())):
        fold = _compiled(graph, strategy)
        _compiled(graph, strategy)(parts[0])  # loads the kernels
        for places in np.array_split(np.arange(len(parts)), repeats):
            compiled_s = plain_s = count = 0.0
            for part in map(parts.__getitem__, places):
                rows = list(zip(part.src.tolist(), part.dst.tolist(), part.time_us.tolist(), strict=True))
                compiled_s += _seconds(fold, part)
                plain_s += _seconds(fold_plainly, rows)
                count += len(rows)
            results.add(f"{strategy}.helios.per_s", count / compiled_s)
            results.add(f"{strategy}.python.per_s", count / plain_s)
    return results


def _seconds(work: Callable, argument: object) -> float:
    started_s = time.perf_counter()
    work(argument)
    return time.perf_counter() - started_s


def _compiled(graph: Graph, strategy: str) -> Callable[[Edges], None]:
    [edge] = graph.ends
    table = Reservoirs(
        parse_graph_file(graph.toml()).schema, ReservoirSpec(edge, SOURCE, strategy, 0, _FANOUT)
    )

    def fold(part: Edges) -> None:
        batch = EdgeBatch(*part, np.ones(len(part.src), np.float32), side=SOURCE)
        table.rows.put(table.fold(batch, BEFORE_ALL_US))

    return fold


def _plain_top_k() -> Callable[[_Rows], None]:
    heaps: dict[int, list[tuple[int, int]]] = defaultdict(list)

    def fold(rows: _Rows) -> None:
        for src, dst, time_us in rows:
            heap = heaps[src]
            if len(heap) < _FANOUT:
                heapq.heappush(heap, (time_us, dst))
            elif time_us > heap[0][0]:
                heapq.heapreplace(heap, (time_us, dst))

    return fold


def _plain_random() -> Callable[[_Rows], None]:
    kept: dict[int, list[tuple[int, int]]] = defaultdict(list)
    seen: dict[int, int] = defaultdict(int)
    draw = random.Random(0).random

    def fold(rows: _Rows) -> None:
        for src, dst, time_us in rows:
            count = seen[src] = seen[src] + 1
            if count <= _FANOUT:
                kept[src].append((time_us, dst))
            elif (place := int(draw() * count)) < _FANOUT:
                kept[src][place] = time_us, dst

    return fold
