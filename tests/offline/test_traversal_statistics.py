"""Walks against the contract's probabilities, and scores against igraph's exact PageRank.

Nothing here knows how a draw is defined, so these tests check that definition, which the oracle shares.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from random import Random

import igraph
import numpy as np
import pytest
from scipy.stats import chisquare

from tests.offline.graphs import graph_of, with_queries
from tests.offline.random_graphs import write_in_batches

GRAPH = """
[graph]
name = "odds"
clock = "event"

[vertices.User]
[vertices.Item]

[edges.Pays]
from = "User"
to = "User"

[edges.Click]
from = "User"
to = "Item"
"""
ENDS = {"Pays": "User", "Click": "Item"}
STEPS = {"one way": "outV('Pays')", "four ways": "bothV('Pays', 'Click')"}
BIASES = ["Random", "EdgeWeight", "Linear", "TimeDecay"]
SPAN = 10_000
SEED = ("User", 0)
FITS, DOES_NOT_FIT = 1e-4, 1e-9  # p-values. The draws are seeded, so no run differs from another

every_bias = pytest.mark.parametrize("bias", BIASES)
every_time = pytest.mark.parametrize("time", [None, "forward", "backward"])
every_step = pytest.mark.parametrize("step", STEPS)


def random_edges(rng, ends):
    """Their times all differ, so a visit tells which edge was taken."""
    weights = [0, -1, 0.25, 0.5, 1, 1, 2, 3, 5]
    return [
        {"edge": edge, "src": src, "dst": dst, "time": time, "weight": rng.choice(weights)}
        for (edge, src, dst), time in zip(ends, rng.sample(range(1, SPAN), len(ends)), strict=True)
    ]


def moves_of(records, step):
    """For each vertex: (where to, time, weight)."""
    moves = defaultdict(list)
    for record in records:
        src, dst = ("User", record["src"]), (ENDS[record["edge"]], record["dst"])
        if f"'{record['edge']}'" in STEPS[step]:
            moves[src].append((dst, record["time"], record["weight"]))
        if step == "four ways":
            moves[dst].append((src, record["time"], record["weight"]))
    return moves


@dataclass(frozen=True)
class Law:
    bias: str
    time: str | None
    length: int
    p: float = 1
    q: float = 1
    half_life: float = SPAN / 4
    bent: float = 1  # anything else is a slightly wrong law

    @property
    def text(self):
        by = f"'TimeDecay', '{self.half_life}s'" if self.bias == "TimeDecay" else repr(self.bias)
        return f"length={self.length}, time={self.time!r}, p={self.p}, q={self.q}).by({by})"

    def paths(self, moves, start):
        """The probability of each walk, as a tuple of (vertex, time)."""
        found = Counter()

        def extend(path, after, probability):
            odds = self._odds(moves, path, after) if len(path) <= self.length else {}
            if not (total := sum(odds.values())):
                found[path] += probability
            for visit, odd in odds.items():
                if odd:
                    extend((*path, visit), visit[1], probability * odd / total)

        extend(((SEED, 0),), start, 1.0)
        return found

    def _odds(self, moves, path, after):
        allowed = sorted(moves[path[-1][0]], key=lambda move: move[1])
        if self.time and after is not None:
            allowed = [m for m in allowed if (m[1] > after if self.time == "forward" else m[1] < after)]
        odds = Counter()
        for rank, (to, time, weight) in enumerate(allowed, 1):
            decayed = 2 ** ((time - allowed[-1][1]) / self.half_life)
            odd = {"Random": 1, "EdgeWeight": max(weight, 0), "Linear": rank, "TimeDecay": decayed}[self.bias]
            if len(path) > 1:
                previous = path[-2][0]
                is_near = any(move[0] == to for move in moves[previous])
                odd *= 1 / self.p if to == previous else 1 if is_near else 1 / self.q
            odds[to, time] += odd * self.bent ** (rank / len(allowed))
        return odds


def walk(folder, records, step, law, count, start):
    graph = graph_of(
        folder, with_queries(GRAPH, {"q": f"g.V('User').{STEPS[step]}.walks({count}, {law.text}"})
    )
    write_in_batches(graph, records)
    walks = graph.walks("q", [SEED[1]], start=start)
    vertices = zip(np.array(walks.types)[walks.type].tolist(), walks.id.tolist(), strict=True)
    visits = list(zip(vertices, (walks.time_us // 10**6).tolist(), strict=True))
    return Counter(tuple(visits[first:end]) for first, end in pairwise(walks.offsets.tolist()))


def p_value(seen, probabilities):
    """Neighboring outcomes share a cell until it expects 20. An impossible outcome gives 0."""
    if not seen.keys() <= probabilities.keys():
        return 0
    cells, count = [[0, 0.0]], seen.total()
    for outcome, probability in probabilities.items():
        if cells[-1][1] >= 20:
            cells.append([0, 0.0])
        cells[-1][0] += seen[outcome]
        cells[-1][1] += probability * count
    if cells[-1][1] < 20:
        cells[-2:] = [np.sum(cells[-2:], axis=0)]
    assert len(cells) > 5, "too few outcomes to tell anything"
    return chisquare(*np.transpose(cells)).pvalue


def assert_follows(seen, moves, start, law, wrong_laws):
    assert p_value(seen, law.paths(moves, start)) > FITS
    for wrong in wrong_laws:
        assert p_value(seen, wrong.paths(moves, start)) < DOES_NOT_FIT, f"cannot tell it from {wrong}"


def small_graph():
    rng = Random(3)
    ends = [("Pays", src, rng.randrange(9)) for src in range(9) for _ in range(7)]
    return random_edges(rng, ends + [("Click", rng.randrange(9), rng.randrange(4)) for _ in range(12)])


@every_step
@every_time
@every_bias
def test_whole_walks_follow_their_bias(tmp_path, bias, time, step):
    records, law = small_graph(), Law(bias, time, length=2)
    seen = walk(tmp_path, records, step, law, 30_000, None)
    wrong = [replace(law, bias=other) for other in BIASES if other != bias] + [replace(law, bent=1.4)]
    assert_follows(seen, moves_of(records, step), None, law, wrong)


@every_step
@every_time
@every_bias
def test_a_step_from_a_hub_follows_its_bias(tmp_path, bias, time, step):
    ends = [("Pays", 0, n) for n in range(1, 1200)] + [("Pays", n, 0) for n in range(1, 40)]
    records = random_edges(Random(1), ends + [("Click", 0, n) for n in range(300)])
    law, start = Law(bias, time, length=1, half_life=SPAN / 10), time and SPAN // 2 + 37
    seen = walk(tmp_path, records, step, law, 60_000, start)
    wrong = [replace(law, bias=other) for other in BIASES if other != bias] + [replace(law, bent=2)]
    assert_follows(seen, moves_of(records, step), start, law, wrong)


@pytest.mark.parametrize(("step", "p", "q"), [("one way", 0.5, 2), ("four ways", 4, 0.5), ("one way", 2, 3)])
@every_time
@every_bias
def test_node2vec_multiplies_each_bias(tmp_path, bias, time, step, p, q):
    records, law = small_graph(), Law(bias, time, length=3, p=p, q=q)
    seen = walk(tmp_path, records, step, law, 30_000, None)
    wrong = [replace(law, p=1), replace(law, q=1), replace(law, p=q, q=p)]
    assert_follows(seen, moves_of(records, step), None, law, wrong)


@every_step
def test_tied_times_share_out_their_ranks(tmp_path, step):
    rng = Random(2)
    ends = [rng.choice([("Pays", 0, n), ("Pays", n, 0), ("Click", 0, n)]) for n in range(1, 40)]
    records = [record | {"time": rng.randint(1, 3)} for record in random_edges(rng, ends)]
    seen, moves = (
        walk(tmp_path, records, step, Law("Linear", None, 1), 200_000, None),
        moves_of(records, step),
    )
    # The contract leaves their order open, but each must have a rank of its own among those of its time.
    ranked = sorted(seen, key=lambda path: (path[1][1], seen[path]))
    assert len(ranked) == len(moves[SEED])
    total = len(ranked) * (len(ranked) + 1) / 2
    ranks = {path: rank / total for rank, path in enumerate(ranked, 1)}
    assert p_value(seen, ranks) > FITS
    shared = {
        path: np.mean([ranks[other] for other in ranked if other[1][1] == path[1][1]]) for path in ranked
    }
    assert p_value(seen, shared) < DOES_NOT_FIT


def exact_pagerank(moves, vertices, seed, alpha, weighted):
    edges = [
        (vertices.index(center), vertices.index(to), weight if weighted else 1)
        for center in vertices
        for to, _, weight in moves[center]
        if weight > 0 or not weighted
    ]
    graph = igraph.Graph(len(vertices), [edge[:2] for edge in edges], directed=True)
    weights, reset = [edge[2] for edge in edges], vertices.index(seed)
    return np.array(graph.personalized_pagerank(damping=1 - alpha, reset_vertices=reset, weights=weights))


@pytest.mark.parametrize(("alpha", "epsilon"), [(0.15, 1e-5), (0.462, 1e-6), (0.05, 1e-9)])
@pytest.mark.parametrize("bias", ["Random", "EdgeWeight"])
@every_step
def test_scores_are_within_the_bound_that_epsilon_gives(tmp_path, step, bias, alpha, epsilon):
    rng, weighted = Random(4), bias == "EdgeWeight"
    # Small numbers are hubs, with parallel edges and self-loops. From 150 on, users pay nobody.
    ends = [("Pays", int(150 * rng.random() ** 2), int(200 * rng.random() ** 2)) for _ in range(1000)]
    records = random_edges(rng, ends + [("Click", rng.randrange(200), rng.randrange(50)) for _ in range(300)])
    query = f"g.V('User').{STEPS[step]}.ppr(1000, alpha={alpha}, epsilon={epsilon}).by('{bias}')"
    graph, moves = graph_of(tmp_path, with_queries(GRAPH, {"q": query})), moves_of(records, step)
    write_in_batches(graph, records)
    vertices = [("User", n) for n in range(200)] + [("Item", n) for n in range(50)]
    # What is missing is the residuals, less the part of them that the scores count. The rest is for float32.
    bound = (1 - alpha) * epsilon * sum(max(1, len(moves[vertex])) for vertex in vertices) + 1e-7
    seeds = [0, 1, 20, 60]
    sample = graph.sample("q", seeds)
    scores = np.zeros((len(seeds), len(vertices)))
    for name, found in sample.vertices.items():
        scores[found.batch, found.id + vertices.index((name, 0))] = found.score
    for seed, own in zip(seeds, scores, strict=True):
        exact = exact_pagerank(moves, vertices, ("User", seed), alpha, weighted)
        assert np.abs(exact - own).sum() <= bound
        assert (own <= exact * (1 + 1e-6) + 1e-10).all()
        for wrong in [(alpha * 1.2, weighted), (alpha, not weighted)]:
            assert np.abs(exact_pagerank(moves, vertices, ("User", seed), *wrong) - own).sum() > bound
