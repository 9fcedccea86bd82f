from collections import Counter
from itertools import pairwise, permutations

import numpy as np
import pytest
from scipy.stats import chisquare

from helios.kernels.rows import BODY
from helios.query.model import STRATEGIES, ReservoirSpec
from helios.schema.model import SOURCE
from helios.tables.reservoirs import Reservoirs
from helios.tables.rows import Rows
from helios.updates.batches import EdgeBatch, take
from tests.graphs import SHOP_SCHEMA

HOUR_US = 3_600_000_000
NOW_US = 1_772_366_400_000_000


def edges(src, dst, time_us=NOW_US, weight=1.0):
    src, dst, time_us, weight = (each.copy() for each in np.broadcast_arrays(src, dst, time_us, weight))
    return EdgeBatch("CoPurchase", src, dst, time_us, weight.astype(np.float32), side=SOURCE)


def folded(strategy, size, *batches):
    half_life_us = HOUR_US if strategy == "TimeDecay" else 0
    table = Reservoirs(SHOP_SCHEMA, ReservoirSpec("CoPurchase", SOURCE, strategy, half_life_us, size))
    for batch in batches:
        table.rows.put(table.fold(batch, 0))
    return table


def neighbors(table):
    words, starts = Rows.of(table.rows.snapshot())
    return {int(words[a]): tuple(words[a + BODY : b : 3].tolist()) for a, b in pairwise(starts)}


def chance_in_order(drawn, weights):
    """Of drawing these one after another, each in proportion to its weight among those that are left."""
    chance, left = 1.0, sum(weights)
    for index in drawn:
        chance, left = chance * weights[index] / left, left - weights[index]
    return chance


@pytest.mark.parametrize("fanout", [1, 2, 3])
@pytest.mark.parametrize("strategy", ["Random", "EdgeWeight", "TimeDecay"])
def test_ordered_samples_have_the_distribution_of_drawing_without_replacement(strategy, fanout):
    centers, weights, hours = 40_000, np.array([1, 2, 0.5, 4, 3]), np.array([0, -1, -2.5, 0.5, -1])
    times_us = NOW_US + (hours * HOUR_US).astype(np.int64)
    batch = edges(
        np.repeat(np.arange(centers), 5), *(np.tile(each, centers) for each in (range(5), times_us, weights))
    )
    seen = Counter(neighbors(folded(strategy, fanout, batch)).values())
    odds = {"Random": np.ones(5), "EdgeWeight": weights, "TimeDecay": 2.0**hours}
    outcomes = list(permutations(range(5), fanout))
    for hypothesis, each in odds.items():
        expected = [centers * chance_in_order(outcome, each) for outcome in outcomes]
        fits = chisquare([seen[outcome] for outcome in outcomes], expected).pvalue > 0.001
        assert fits == (hypothesis == strategy)


def test_a_hub_is_sampled_uniformly():
    hubs, degree = 200, 2_000
    batch = edges(np.repeat(np.arange(hubs), degree), np.tile(np.arange(degree), hubs))
    drawn = np.concatenate(list(neighbors(folded("Random", 25, batch)).values()))
    assert chisquare(np.bincount(drawn // 50)).pvalue > 0.001


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_order_batching_and_repeats_change_nothing(strategy):
    rng = np.random.default_rng(1)
    batch = edges(
        rng.integers(20, size=3000), rng.integers(50, size=3000), rng.integers(9, size=3000), rng.random(3000)
    )
    shuffled = [take(batch, rows) for rows in np.array_split(rng.permutation(np.arange(6000) % 3000), 40)]
    assert neighbors(folded(strategy, 5, *shuffled)) == neighbors(folded(strategy, 5, batch))
    assert folded(strategy, 5, batch).fold(batch, 0).size == 0


def test_an_edge_of_weight_zero_or_less_is_never_drawn_by_weight_even_with_room_to_spare():
    batch = edges([1, 1, 1, 2], [7, 8, 9, 7], weight=[0, -3, 1e-30, 0])
    assert neighbors(folded("EdgeWeight", 10, batch)) == {1: (9,)}
    assert len(neighbors(folded("Random", 10, batch))[1]) == 3


def test_times_a_microsecond_apart_keep_their_order():
    batch = edges(1, np.arange(20), NOW_US + np.arange(20))
    assert neighbors(folded("TopK", 4, batch)) == {1: (19, 18, 17, 16)}


@pytest.mark.parametrize(
    ("strategy", "expected"),
    [
        ("Random", (31, 76, 46, 49, 9)),
        ("TopK", (92, 98, 99, 91, 90)),
        ("EdgeWeight", (76, 31, 46, 38, 11)),
        ("TimeDecay", (76, 87, 92, 98, 79)),
    ],
)
def test_samples_are_pinned(strategy, expected):
    batch = edges(42, np.arange(100), NOW_US + np.arange(100) // 10 * HOUR_US, 1 + np.arange(100) % 7)
    assert neighbors(folded(strategy, 5, batch)) == {42: expected}


def test_memory_follows_the_edges_kept_and_not_the_fanout():
    batch = edges(np.arange(50_000), 1)
    assert folded("Random", 1000, batch).nbytes == folded("Random", 1, batch).nbytes < 50_000 * 72
