"""PageRank queries a second and their precision, beside NetworKit, for a range of epsilon."""

import time
from collections import defaultdict

import numpy as np

import helios
from load_tests.bench import embedded, graphs
from load_tests.bench.peers import pageranks
from load_tests.bench.peers.pageranks import NetworKit, Ranking
from load_tests.bench.results import Results
from load_tests.bench.stage import Stage

ALPHA, TOP = 0.462, 100
EPSILONS = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 3e-9)
_NETWORKIT_EPSILONS = EPSILONS[4:-2]
"""Past these, it takes seconds for each seed of the standard graph."""
_SEEDS = {"mathoverflow": 48, "standard": 12}
"""igraph takes seconds for each of the latter."""


def query(epsilon: float) -> str:
    return f"{embedded.STEP}.ppr({TOP}, alpha={ALPHA}, epsilon={epsilon})"


def measure(stage: Stage, results: Results) -> None:
    for name, graph in embedded.each_graph(stage, results):
        count = max(stage.repeats, _SEEDS[name] // (4 if stage.rough else 1))
        results.add(name, {"seeds": count} | _sweep(graph, count, stage.repeats))


def _sweep(source: graphs.Graph, seed_count: int, turns: int) -> dict:
    edges, vertices = embedded.joined(source.edges()), source.seed_count
    edges = edges.rows(edges.src != edges.dst)
    degrees = np.bincount(edges.src, minlength=vertices) + np.bincount(edges.dst, minlength=vertices)
    seeds = np.random.default_rng(6).choice(np.flatnonzero(degrees), seed_count, replace=False)
    exact = dict(zip(seeds.tolist(), pageranks.exact_scores(edges, vertices, seeds, ALPHA), strict=True))
    peer = NetworKit(edges, vertices)
    graph = embedded.new_graph({_name(epsilon): query(epsilon) for epsilon in EPSILONS}, "directed = false")
    embedded.add(graph, edges)
    graph.sample(_name(EPSILONS[0]), seeds)  # builds and compiles

    sides = [("helios", _helios, graph, EPSILONS), ("networkit", _networkit, peer, _NETWORKIT_EPSILONS)]
    taken_s, precisions = defaultdict(float), defaultdict(list)
    for some in np.array_split(seeds, turns):
        for side, run, engine, epsilons in sides:
            for epsilon in epsilons:
                seconds, rankings = run(engine, some, epsilon)
                taken_s[f"{side}.{epsilon}"] += seconds
                for seed, found in zip(some.tolist(), rankings, strict=True):
                    pageranks.check_scores(found, exact[seed], degrees, epsilon)
                    precisions[f"{side}.{epsilon}"].append(pageranks.precision(found, exact[seed], seed, TOP))
    return {
        name: {"per_s": seed_count / seconds, "precision": 100 * np.mean(precisions[name])}
        for name, seconds in taken_s.items()
    }


def _name(epsilon: float) -> str:
    return f"ppr_{EPSILONS.index(epsilon)}"


def _helios(graph: helios.Graph, seeds: np.ndarray, epsilon: float) -> tuple[float, list[Ranking]]:
    started_s = time.perf_counter()
    rows = graph.sample(_name(epsilon), seeds).vertices["Node"]
    taken_s = time.perf_counter() - started_s
    return taken_s, [
        Ranking(rows.id[rows.batch == n], rows.score[rows.batch == n]) for n in range(len(seeds))
    ]


def _networkit(peer: NetworKit, seeds: np.ndarray, epsilon: float) -> tuple[float, list[Ranking]]:
    taken_s, rankings = 0.0, []
    for seed in seeds.tolist():
        started_s = time.perf_counter()
        pushed = peer.push(seed, ALPHA, epsilon)
        taken_s += time.perf_counter() - started_s
        rankings.append(peer.ranking(pushed))
    return taken_s, rankings
