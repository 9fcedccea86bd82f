"""A request is bounded by the work that it does, and shards send each other no more than it needs."""

import numpy as np
import pytest

from helios import limits
from helios.errors import CorruptData, TooLarge
from helios.keys import shard_of
from helios.store import questions
from helios.store.moments import Moments
from helios.wire.envelope import encode
from tests.store.fleet import Fleet

GRAPH = """
[graph]
name = "bounds"
[vertices.V]
[edges.E]
from = "V"
to = "V"
[queries]
deep = "g.V('V').outV('E').ppr(50, epsilon=1e-9)"
shallow = "g.V('V').outV('E').ppr(2, epsilon=1e-3)"
picky = "g.V('V').outV('E').walks(100, length=100, p=0.01, q=100)"
heavy = "g.V('V').outV('E').ppr(2, epsilon=1e-9).by('EdgeWeight')"
later = "g.V('V').outV('E').walks(4000, length=2, time='forward').by('EdgeWeight')"
"""


def fleet_of(shards):
    fleet, (src, dst) = Fleet(GRAPH, shards), np.random.default_rng(0).integers(500, size=(2, 5000))
    fleet.add_edges("E", src, dst, time=1)
    return fleet


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize(
    ("query", "limit", "message"),
    [
        ("deep", "MAX_PUSHED_EDGES", "would examine more than .* edges; ask for fewer seeds"),
        ("picky", "MAX_WALK_WORK", "more than 50,000 edges; ask for fewer seeds, or bring p and q"),
        ("picky", "MAX_ANSWER_EDGES", "could take 500,000 steps.* at most 5 seeds"),
        ("deep", "MAX_ANSWER_BYTES", "the answer has more than"),
    ],
)
def test_work_past_a_limit_is_refused(shards, query, limit, message, monkeypatch):
    fleet = fleet_of(shards)
    expected = fleet.answer("deep", [1])
    with monkeypatch.context() as patch, pytest.raises(TooLarge, match=message):
        patch.setattr(limits, limit, 50_000)
        fleet.answer(query, range(50))
    assert fleet.answer("deep", [1]) == expected  # a push that was given up leaves nothing behind


def test_the_edges_of_a_hub_with_no_positive_weight_count_each_time_that_it_pushes(monkeypatch):
    fleet = Fleet(GRAPH)
    fleet.add_edges("E", [1], [2], time=1)
    fleet.add_edges("E", [2] * 5000, range(10, 5010), time=2, weight=0)
    assert fleet.answer("heavy", [1])["vertices"]["V"]["id"] == [1, 2]
    monkeypatch.setattr(limits, "MAX_PUSHED_EDGES", 50_000)
    with pytest.raises(TooLarge, match="would examine more than"):
        fleet.answer("heavy", [1])


@pytest.mark.parametrize("by", [0, 1])
def test_a_shard_gives_up_a_round_of_walks_that_alone_passes_the_limit(by, monkeypatch):
    fleet, examined, take_trials = Fleet(GRAPH, 2), [], questions.take_trials
    fleet.add_edges("E", [1, 2], [2, 3], time=[5, 1])
    # The sums cannot tell that none of these is positive, so every walker reads them all.
    fleet.add_edges("E", [2] * 1000, range(10, 1010), time=9, weight=0)

    def counted(*arguments):
        verdicts, edges = take_trials(*arguments)
        examined.append(edges)
        return verdicts, edges

    monkeypatch.setattr(questions, "take_trials", counted)
    monkeypatch.setattr(limits, "MAX_WALK_WORK", 1_000_000)
    with pytest.raises(TooLarge, match="would examine more than 1,000,000 edges"):
        fleet.answer("later", [1], by=by)
    assert 1_000_000 < sum(examined) < 2_000_000


def test_a_hub_that_would_not_push_is_not_copied_between_shards(monkeypatch):
    hub = next(key for key in range(100, 200) if shard_of(key, 2) == 1)
    fleet = Fleet(GRAPH, 2)
    fleet.add_edges("E", [1, 1, 1], [2, 2, hub], time=[1, 2, 3])
    fleet.add_edges("E", [hub] * 50_000, range(1000, 51_000), time=1)
    monkeypatch.setattr(limits, "MAX_GATHERED_BYTES", 100_000)
    fleet.add_edges("E", [hub], [2], time=4)
    answer = fleet.answer("shallow", [1])
    assert answer["vertices"]["V"]["id"] == [1, 2, hub]
    assert (answer["hops"][0]["center"], answer["hops"][0]["neighbor"]) == ([0, 0, 2], [2, 1, 1])
    with pytest.raises(TooLarge, match="of edges from the graph shards"):
        fleet.answer("deep", [1])


@pytest.mark.parametrize(
    ("query", "question"),
    [
        ("picky", questions.Try(np.full((1, 16), 7), False)),
        ("picky", questions.Try(np.zeros((1, 3), np.int64), False)),
        ("deep", questions.Try(np.zeros((1, 16), np.int64), False)),
        ("deep", questions.Fetch(np.array([1]), np.array([1]), np.array([1]), 0)),
        ("deep", questions.Fetch(np.array([0]), np.array([1, 2]), np.array([1]), 0)),
        ("deep", questions.Describe("Other", np.array([1]), None)),
        ("deep", questions.Describe("V", np.array([1, 2]), Moments.latest(1, 0))),
    ],
)
def test_a_question_that_does_not_fit_reaches_no_kernel(query, question):
    fleet = fleet_of(1)
    with pytest.raises(CorruptData, match="does not fit its query"):
        questions.reply(fleet.stores[0], fleet.plans[query], encode(question))
