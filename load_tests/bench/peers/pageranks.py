"""NetworKit's Forward Push and igraph's exact PageRank, on an undirected graph with parallel edges."""

from typing import NamedTuple

import numpy as np

from load_tests.bench.graphs import Edges

_TIED = 1e-6
"""Exact scores this close, as a part of their size, count as equal."""
_ZERO = 1e-14


class Ranking(NamedTuple):
    """Vertices with their scores, in any order."""

    id: np.ndarray
    score: np.ndarray


class NetworKit:
    """It needs an undirected graph, since it gives a dead end no score.

    With weights or self-loops, it would go through a vertex's edges whenever it needs the degree.
    """

    def __init__(self, edges: Edges, vertices: int) -> None:
        import networkit

        networkit.setNumberOfThreads(1)
        self._push, self._graph = networkit.scd.ApproximatePageRank, networkit.Graph(vertices)
        self._graph.addEdges(tuple(_in_order(edges, vertices).astype(np.uint64)))

    def push(self, seed: int, alpha: float, epsilon: float) -> list[tuple[int, float]]:
        """Its walker stays put half of the time, which this alpha makes up for. An object serves only once."""
        return self._push(self._graph, alpha / (2 - alpha), epsilon).run(seed)

    @staticmethod
    def ranking(pushed: list[tuple[int, float]]) -> Ranking:
        ids, scores = zip(*pushed, strict=True)
        return Ranking(np.array(ids), np.array(scores))


def exact_scores(edges: Edges, vertices: int, seeds: np.ndarray, alpha: float) -> list[np.ndarray]:
    import igraph

    graph = igraph.Graph(vertices, np.ascontiguousarray(_in_order(edges, vertices).T))
    return [
        np.array(graph.personalized_pagerank(damping=1 - alpha, reset_vertices=[seed]))
        for seed in seeds.tolist()
    ]


def _in_order(edges: Edges, vertices: int) -> np.ndarray:
    """So that each vertex's neighbors are sorted, which is kindest to the processor's cache."""
    low, high = np.minimum(edges.src, edges.dst), np.maximum(edges.src, edges.dst)
    return np.array(np.divmod(np.sort(low * vertices + high), vertices))


def precision(found: Ranking, exact: np.ndarray, seed: int, k: int) -> float:
    """The part of the true best k, other than the seed, that the best k found make up.

    Any vertex that ties with the true last is as good as it. A seed that reaches fewer than k needs only those.
    """
    others = np.delete(exact, seed)
    best = np.sort(others[others > _ZERO])[-k:]
    chosen = found.id[np.argsort(-found.score, kind="stable")]
    chosen = np.unique(chosen[chosen != seed][: len(best)])
    return np.count_nonzero(exact[chosen] >= best[0] * (1 - _TIED)) / len(best)


def check_scores(found: Ranking, exact: np.ndarray, degrees: np.ndarray, epsilon: float) -> None:
    """On an undirected graph, Forward Push falls short of each score by at most epsilon × the degree."""
    short, slack = exact[found.id] - found.score, 1e-9 + 1e-6 * exact[found.id]
    assert (short >= -slack).all(), "a score is above the exact one"
    assert (short <= epsilon * degrees[found.id] + slack).all(), "a score is further off than epsilon allows"
