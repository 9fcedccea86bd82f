"""Walk steps a second for each bias, beside a bare compiled uniform walk."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from helios.limits import MAX_SEEDS
from helios.walks import Walks
from load_tests.bench import embedded, graphs
from load_tests.bench.embedded import BIASES, LENGTH
from load_tests.bench.peers.bare_walks import BareWalker
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

TIMES = {"forward": "forward", "static": None}
_RUN_S = 0.25


def measure(stage: Stage, results: Results) -> None:
    for name, graph in embedded.each_graph(stage, results):
        with results.only_if_sound():
            _measure(stage, results, name, graph)


def _measure(stage: Stage, results: Results, name: str, source: graphs.Graph) -> None:
    edges = embedded.joined(source.edges())
    graph = embedded.new_graph(
        {
            f"{kind}_{bias}": embedded.walk_query(bias, source.edge_count, order)
            for kind, order in TIMES.items()
            for bias in BIASES
        }
    )
    embedded.add(graph, edges, weighted=True)
    bare = BareWalker(edges, source.seed_count)
    seeds = np.random.default_rng(7).permutation(source.seed_count)
    batches = np.array_split(seeds, -(-len(seeds) // MAX_SEEDS))
    for kind, order in TIMES.items():
        walkers = {"bare": partial(bare.walks, length=LENGTH, is_forward=bool(order))}
        walkers |= {bias: partial(graph.walks, f"{kind}_{bias}") for bias in BIASES}
        for walk in walkers.values():  # also builds and compiles
            embedded.check_walks(walk(batches[0], salt=0), edges, batches[0], LENGTH, -1 if order else None)
        _check_equally_long(walkers["Random"](batches[0], salt=0), walkers["bare"](batches[0], salt=0))
        for bias in BIASES:
            examined = embedded.examined_a_step(graph, f"{kind}_{bias}", batches[0])
            results.add(f"{name}.{kind}.{bias}.examined", examined)
        for repeat in range(stage.repeats):
            for who, walk in walkers.items():
                results.add(f"{name}.{kind}.{who}", run(walk, batches, first_salt=repeat << 32))


def run(walk: Callable[..., Walks], batches: list[np.ndarray], first_salt: int) -> dict[str, float]:
    """Each call has a new salt, so that none finds its path in the processor's cache."""
    calls = steps = walks = 0
    started_s = time.perf_counter()
    while (taken_s := time.perf_counter() - started_s) < _RUN_S:
        seeds = batches[calls % len(batches)]
        steps += embedded.steps(walk(seeds, salt=first_salt + calls + 1))
        calls, walks = calls + 1, walks + len(seeds)
    return {"steps_per_s": steps / taken_s, "length": steps / walks}


def _check_equally_long(ours: Walks, bare: Walks) -> None:
    differences = np.diff(ours.offsets) - np.diff(bare.offsets)
    allowed = 5 * differences.std() / np.sqrt(len(differences))
    assert abs(differences.mean()) <= allowed, "uniform walks are not as long as the bare walker's"
