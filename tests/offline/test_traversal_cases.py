"""Awkward graphs whose right answers are known without the oracle. Each is held to the oracle too."""

from collections import Counter
from itertools import pairwise

import pytest

from tests.offline.graphs import graph_of, with_queries
from tests.offline.random_graphs import write_in_batches
from tests.oracle import assert_same, float32
from tests.oracle_traversals import LARGEST_FLOAT32, TraversalOracle

GRAPH = """
[graph]
name = "cases"
clock = "event"

[vertices.V]

[edges.E]
from = "V"
to = "V"

[edges.U]
from = "V"
to = "V"
directed = false
"""
BIASES = ["'Random'", "'EdgeWeight'", "'Linear'", "'TimeDecay', '1h'"]
every_bias = pytest.mark.parametrize("bias", BIASES)


@pytest.fixture
def ask(tmp_path):
    """Runs a query from vertex 0 over edges that are (source, destination, time) and perhaps a weight."""

    def ask(steps, edges, start=None):
        text = with_queries(GRAPH, {"q": f"g.V('V').{steps}"})
        graph, oracle = graph_of(tmp_path, text), TraversalOracle(text)
        records = [
            {"edge": "U" if "'U'" in steps else "E"}
            | dict(zip(("src", "dst", "time", "weight"), edge, strict=False))
            for edge in edges
        ]
        write_in_batches(graph, records)
        oracle.add_all(records)
        if ".ppr(" in steps:
            sample = graph.sample("q", [0])
            assert_same(sample.to_dict(), oracle.answer("q", [0]))
            return sample
        walks = graph.walks("q", [0], start=start)
        assert_same(walks.to_dict(), oracle.walks("q", [0], None if start is None else [start * 10**6]))
        return Counter(tuple(walks.id[first:end].tolist()) for first, end in pairwise(walks.offsets))

    return ask


def scores_of(sample):
    return dict(zip(sample.vertices["V"].id.tolist(), sample.vertices["V"].score.tolist(), strict=True))


def edges_of(sample, hop=0):
    ids, hop = sample.vertices["V"].id, sample.hops[hop]
    columns = ids[hop.center], ids[hop.neighbor], hop.time_us // 10**6, hop.weight
    return list(zip(*(column.tolist() for column in columns), strict=True))


@every_bias
def test_a_walk_ends_at_a_dead_end(ask, bias):
    assert ask(f"outV('E').walks(5).by({bias})", [(0, 1, 9), (1, 2, 3)]) == {(0, 1, 2): 5}
    assert ask(f"inV('E').walks(5).by({bias})", [(0, 1, 9), (1, 2, 3)]) == {(0,): 5}


@every_bias
def test_a_self_loop_is_taken_again_and_again_but_only_once_in_time(ask, bias):
    assert ask(f"outV('E').walks(5, length=3, p=100).by({bias})", [(0, 0, 1)]) == {(0, 0, 0, 0): 5}
    assert ask(f"bothV('E').walks(5, time='forward').by({bias})", [(0, 0, 1)]) == {(0, 0): 5}


@pytest.mark.parametrize(("edge", "share"), [("E", 2 / 3), ("U", 1 / 2)])
def test_both_ways_hold_a_directed_self_loop_and_one_holds_an_undirected_one(ask, edge, share):
    walks = ask(f"bothV('{edge}').walks(2000, length=1)", [(0, 0, 1), (0, 1, 1)])
    assert walks[0, 0] / 2000 == pytest.approx(share, abs=0.05)


@every_bias
@pytest.mark.parametrize(("time", "end"), [("forward", 4), ("backward", 3)])
def test_an_edge_with_a_tied_time_never_follows(ask, bias, time, end):
    tied = [(1, other, 5) for other in range(10, 200)]
    steps, edges = f"outV('E').walks(20, time='{time}').by({bias})", [(0, 1, 5), *tied]
    assert ask(steps, edges) == {(0, 1): 20}
    assert ask(steps, edges, start=5) == {(0,): 20}
    assert ask(steps, [*edges, (1, 3, 4.999999), (1, 4, 5.000001)]) == {(0, 1, end): 20}


@every_bias
@pytest.mark.parametrize(
    ("time", "start", "ends"),
    [("forward", 4997, {4998, 4999, 5000}), ("backward", 4, {1, 2, 3}), ("forward", 5000, set())],
)
def test_a_hub_offers_just_the_edges_that_may_follow(ask, bias, time, start, ends):
    walks = ask(f"outV('E').walks(60, time='{time}').by({bias})", [(0, n, n) for n in range(1, 5001)], start)
    assert set(walks) == ({(0, end) for end in ends} or {(0,)})


def test_only_positive_weights_are_taken_by_weight(ask):
    worthless = [(0, n, n, -(n % 3)) for n in range(1, 3000)]
    steps = "outV('E').walks(20, time='forward').by('EdgeWeight')"
    assert ask(steps, worthless) == {(0,): 20}
    assert ask(steps, worthless[2:3]) == {(0,): 20}
    assert ask(steps, [*worthless, (0, 7777, 1500, 1e-45)]) == {(0, 7777): 20}
    assert ask(steps, [*worthless, (0, 7777, 1500, 1)], start=1500) == {(0,): 20}


@pytest.mark.parametrize("bias", ["'Random'", "'Linear'", "'TimeDecay', '1h'"])
def test_other_biases_ignore_weights(ask, bias):
    assert set(ask(f"outV('E').walks(50).by({bias})", [(0, 1, 1, 0), (0, 2, 2, -1)])) == {(0, 1), (0, 2)}


@pytest.mark.parametrize(
    ("small", "huge"), [(1, 1e12), (1e-6, 1e6), (1, 2.0**54), (1e-30, 1e30), (2.0**-149, 3e38)]
)
@pytest.mark.parametrize("zeros", [0, 1000])
def test_a_huge_weight_wins_and_spoils_nothing_once_it_may_not_follow(ask, small, huge, zeros):
    edges = [(0, 1, 10, huge), (0, 2, 20, small), (0, 3, 30, 3 * small), (0, 4, 40, huge)]
    edges += [(0, 9, 10 + n / 32, 0) for n in range(zeros)]
    steps = "outV('E').walks({}, time='{}').by('EdgeWeight')"
    assert set(ask(steps.format(50, "forward"), edges)) == {(0, 1), (0, 4)}
    assert ask(steps.format(50, "forward"), edges, start=10) == {(0, 4): 50}
    for time, start, kept in [("forward", 10, edges[:3] + edges[4:]), ("backward", 40, edges[1:])]:
        walks = ask(steps.format(400, time), kept, start)
        assert set(walks) == {(0, 2), (0, 3)}
        assert walks[0, 3] / 400 == pytest.approx(0.75, abs=0.08)


def test_thousands_of_the_largest_weights_do_not_overflow(ask):
    edges = [(0, 1 + n % 2, n, LARGEST_FLOAT32) for n in range(2000)]
    assert ask("outV('E').walks(300).by('EdgeWeight')", edges)[0, 1] / 300 == pytest.approx(0.5, abs=0.1)
    sample = ask("outV('E').ppr(5, alpha=0.5).by('EdgeWeight')", edges)
    assert scores_of(sample) == pytest.approx({0: 2 / 3, 1: 1 / 6, 2: 1 / 6}, abs=2e-3)
    assert edges_of(sample) == [(0, 2, 1999, LARGEST_FLOAT32), (0, 1, 1998, LARGEST_FLOAT32)]


@pytest.mark.parametrize("half_life", ["1s", "0.001s"])
def test_a_half_life_far_below_the_span_takes_the_newest_that_may_follow(ask, half_life):
    edges = [(0, n, n * 500_000) for n in range(1, 3001)]  # over 47 years
    steps = f"outV('E').walks(20, time={{!r}}).by('TimeDecay', '{half_life}')"
    assert ask(steps.format(None), edges) == {(0, 3000): 20}
    assert ask(steps.format("forward"), edges, start=0) == {(0, 3000): 20}
    assert ask(steps.format("backward"), edges, start=1000 * 500_000) == {(0, 999): 20}
    assert ask(steps.format("backward"), edges, start=500_001) == {(0, 1): 20}


def test_old_edges_keep_their_odds_under_a_short_half_life(ask):
    edges = [(0, 1, 100), (0, 2, 101), (0, 3, 1_500_000_000)]
    walks = ask("outV('E').walks(2000, time='backward').by('TimeDecay', '1s')", edges, start=200)
    assert walks[0, 2] / 2000 == pytest.approx(2 / 3, abs=0.05)


def test_node2vec_counts_an_edge_as_near_whatever_its_time_and_weight(ask):
    edges = [(0, 1, 10), (0, 2, 1, 0), (1, 2, 20), (1, 3, 20)]
    walks = ask("outV('E').walks(300, time='forward', q=100).by('EdgeWeight')", edges, start=5)
    assert walks[0, 1, 2] > 285


def test_node2vec_goes_on_where_every_candidate_is_unlikely(ask):
    walks = ask("outV('E').walks(6, p=0.01, q=100)", [(0, 1, 1), (1, 2, 1), (1, 3, 1)])
    assert set(walks) <= {(0, 1, 2), (0, 1, 3)}


@pytest.mark.parametrize("edges", [[], [(1, 0, 1)], [(0, 0, 1)], [(0, 1, 1, 0), (0, 2, 1, -1)]])
def test_a_seed_that_reaches_nothing_has_the_whole_score(ask, edges):
    assert scores_of(ask("outV('E').ppr(5, epsilon=1e-9).by('EdgeWeight')", edges)) == {0: 1}


def test_a_dead_end_returns_to_the_seed(ask):
    sample = ask("outV('E').ppr(5, alpha=0.5, epsilon=1e-9)", [(0, 1, 1), (1, 2, 1)])
    assert scores_of(sample) == pytest.approx({0: 4 / 7, 1: 2 / 7, 2: 1 / 7})


def test_the_seed_pushes_once_whatever_epsilon_is_and_a_residual_counts(ask):
    sample = ask("outV('E').ppr(5, alpha=0.5, epsilon=1)", [(0, 1, 1), (0, 2, 1), (1, 3, 1)])
    assert scores_of(sample) == {0: 0.5, 1: 0.125, 2: 0.125}


def test_a_residual_that_equals_its_limit_is_not_pushed(ask):
    edges = [(0, 1, 1), (1, 2, 1), (1, 3, 1)]
    assert scores_of(ask("outV('E').ppr(5, alpha=0.5, epsilon=0.25)", edges)) == {0: 0.5, 1: 0.25}
    assert len(scores_of(ask("outV('E').ppr(5, alpha=0.5, epsilon=0.249)", edges))) == 4


def test_the_seed_comes_first_though_another_scores_higher(ask):
    scores = scores_of(ask("outV('E').ppr(1, epsilon=1e-9)", [(0, 1, 1), (1, 1, 1)]))
    assert list(scores.items()) == [(0, float32(0.15)), (1, float32(0.85))]


def test_a_hubs_tied_neighbors_come_by_key(ask):
    sample = ask("outV('E').ppr(3, alpha=0.5)", [(0, n, 5000 - n) for n in range(-2, 3999) if n])
    assert list(scores_of(sample)) == [0, -2, -1, 1]
    assert sample.vertices["V"].score[1:] == pytest.approx(1 / 3 / 4000, rel=0.01)


def test_parallel_edges_each_take_a_share_and_come_as_the_newest_with_their_weights_added(ask):
    edges = [(0, 1, 1, 2), (0, 1, 7, -0.5), (0, 1, 3, 4), (0, 2, 5, 12), (2, 9, 1, 0)]
    sample = ask("outV('E').ppr(2, alpha=0.5, epsilon=1)", edges)
    assert scores_of(sample) == {0: 0.5, 1: 3 / 16, 2: 1 / 16}
    assert edges_of(sample) == [(0, 1, 7, 5.5), (0, 2, 5, 12)]
    sample = ask("outV('E').ppr(2, alpha=0.5, epsilon=1).by('EdgeWeight')", edges)
    assert scores_of(sample) == pytest.approx({0: 0.5, 2: 1 / 6, 1: 1 / 12})


def test_scores_follow_weights_that_differ_by_many_orders(ask):
    steps = "outV('E').ppr(5, alpha=0.5, epsilon=1e-9).by('EdgeWeight')"
    scores = scores_of(ask(steps, [(0, 1, 1, 1), (0, 2, 1, 1e12)]))
    assert scores == pytest.approx({0: 2 / 3, 2: 1 / 3, 1: 1e-12 / 3}, rel=1e-4, abs=0)
    scores = scores_of(ask(steps, [(0, 1, 1, 1e-30), (0, 2, 1, 1e30), (2, 3, 1, 1e-30)]))
    assert scores == pytest.approx({0: 4 / 7, 2: 2 / 7, 3: 1 / 7})


def test_scores_that_are_equal_as_float32_come_by_key(ask):
    edges = [(0, 1, 1, 1), (0, 2, 1, 1), (0, 2, 2, 1e-12)]
    scores = scores_of(ask("outV('E').ppr(1, alpha=0.5, epsilon=1).by('EdgeWeight')", edges))
    assert scores == {0: 0.5, 1: 0.125}
