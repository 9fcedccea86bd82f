import random
import time
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest

from helios.errors import InvalidInput, NotFound
from helios.kernels.store.ranks import SIFTED_ROWS
from tests.graphs import SHOP
from tests.offline.graphs import graph_of, with_queries
from tests.offline.random_graphs import (
    GRAPH,
    IDS,
    LAST_TIME,
    QUERIES,
    random_records,
    write,
    write_in_batches,
)
from tests.oracle import Oracle, assert_same


def seeds_for(query):
    known, unknown = (IDS["Item"], 99) if query.startswith("undirected") else (IDS["User"], "nobody")
    return [*known[:4], unknown, known[0]]


def oracle_at(records, as_of=None, text=GRAPH):
    oracle = Oracle(text)
    oracle.add_all(record for record in records if as_of is None or record["time"] <= as_of)
    oracle.clock_us = None if as_of is None else as_of * 10**6
    return oracle


def assert_all_queries(graph, oracle, **options):
    for query in QUERIES:
        for disjoint in (False, True):
            sample = graph.sample(query, seeds_for(query), disjoint=disjoint, **options)
            assert_same(sample.to_dict(), oracle.answer(query, seeds_for(query), disjoint))


@pytest.mark.parametrize(("seed", "count"), [(0, 0), (1, 1), (2, 30), (3, 300), (4, 1000), (5, 3000)])
def test_answers_equal_the_oracles_at_any_time(tmp_path, seed, count):
    graph, records = graph_of(tmp_path, GRAPH), random_records(seed, count)
    write(graph, records)
    assert_all_queries(graph, oracle_at(records))
    for as_of in (-1, 0, 11, 20, 28, 33, LAST_TIME, 60, 100):
        assert_all_queries(graph, oracle_at(records, as_of), as_of=as_of)


def test_writes_between_samples_count_in_any_order_and_repeats_do_not(tmp_path):
    graph, records = graph_of(tmp_path, GRAPH), random_records(6, 600)
    for end in (200, 400, 600):
        write(graph, random.Random(end).sample(records[:end], end))
        assert_all_queries(graph, oracle_at(records[:end]))


@pytest.mark.parametrize("query", QUERIES)
def test_each_seed_sees_its_own_time_at_every_hop(tmp_path, query):
    graph, records = graph_of(tmp_path, GRAPH), random_records(7, 500)
    write(graph, records)
    seeds, times = seeds_for(query), [40, 8, 23, 31, 40, 12]
    sample = graph.sample(query, seeds, as_of=times)
    for copy, (seed, as_of) in enumerate(zip(seeds, times, strict=True)):
        expected = oracle_at(records, as_of).answer(query, [seed])
        for name, vertices in sample.vertices.items():
            own = vertices.batch == copy
            assert vertices.id[own].tolist() == expected["vertices"][name]["id"]
            features = {feature: values[own].tolist() for feature, values in vertices.features.items()}
            assert_same(features, expected["vertices"][name]["features"])
        for hop, expected_hop in zip(sample.hops, expected["hops"], strict=True):
            own = sample.vertices[hop.center_type].batch[hop.center] == copy
            assert hop.time_us[own].tolist() == expected_hop["time_us"]
            assert (sample.vertices[hop.neighbor_type].batch[hop.neighbor[own]] == copy).all()


def test_a_salt_stands_in_for_the_files(tmp_path):
    graph, records = graph_of(tmp_path, GRAPH), random_records(8, 500)
    write(graph, records)
    for salt in (0, 2**63 - 1, None, 0):
        text = GRAPH if salt is None else GRAPH.replace("salt = -7", f"salt = {salt}")
        assert_all_queries(graph, oracle_at(records, text=text), salt=salt)


def test_the_wall_clock_expires_edges_and_hides_none_that_are_ahead_of_it(tmp_path):
    graph, now = (
        graph_of(tmp_path, GRAPH.replace('clock = "event"', "").replace('"20s"', '"1h"')),
        time.time(),
    )
    graph.add_edges("Like", [1, 1, 1], [2, 3, 4], time=[now - 7200, now, now + 7200])
    assert graph.sample("undirected-topk", [1]).vertices["Item"].id.tolist() == [1, 4, 3]


def test_as_of_takes_date_times(tmp_path):
    graph = graph_of(tmp_path, SHOP)
    graph.add_edges("Click", ["u", "u"], [1, 2], time=["2020-01-01", "2020-01-03"])
    for as_of in ("2020-01-01", datetime(2020, 1, 2, tzinfo=UTC), np.array(["2020-01-02"], "M8[D]")):
        assert graph.sample("recommend", ["u"], as_of=as_of).vertices["Item"].id.tolist() == [1]


def test_a_callers_arrays_can_be_reused(tmp_path):
    graph, items = graph_of(tmp_path, SHOP), np.array([1])
    assert graph.add_edges("Click", ["u"], items, time=0) == 1
    items[0] = 2
    assert graph.sample("recommend", ["u"]).vertices["Item"].id.tolist() == [1]


def test_no_seeds_give_every_feature_with_its_shape(tmp_path):
    sample = graph_of(tmp_path, SHOP).sample("recommend", [], as_of=[])
    assert sample.vertices["User"].features["taste"].shape == (0, 3)
    assert sample.hops[0].features["dwell"].dtype == np.float32


def test_a_file_is_loaded_as_the_command_loads_it(tmp_path):
    graph = graph_of(tmp_path, SHOP)
    (tmp_path / "clicks.csv").write_text("who,what,time\nann,1,5\nann,2,6\n")
    assert graph.load(tmp_path / "clicks.csv", edge="Click", map={"src": "who", "dst": "what"}).loaded == 2
    assert graph.sample("recommend", ["ann"], as_of=5).vertices["Item"].id.tolist() == [1]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"query": "recomend"}, NotFound, "did you mean 'recommend'"),
        ({"seeds": "u1"}, InvalidInput, "seeds must be a list"),
        ({"seeds": [1.5]}, InvalidInput, r"seeds\[0\]"),
        ({"as_of": [1, 2]}, InvalidInput, "as_of has 2 rows"),
        ({"as_of": [None]}, InvalidInput, r"as_of\[0\]: the time is missing"),
        ({"as_of": 1772366400000}, InvalidInput, "looks like ms"),
        ({"salt": 2**63}, InvalidInput, "salt must be"),
    ],
)
def test_a_bad_request_names_its_cause(tmp_path, arguments, error, words):
    with pytest.raises(error, match=words):
        graph_of(tmp_path, SHOP).sample(**{"query": "recommend", "seeds": ["u1"]} | arguments)


def test_hubs_whose_history_is_too_long_to_scan_equal_the_oracle(tmp_path):
    graph, records, rng = graph_of(tmp_path, GRAPH), [], np.random.default_rng(0)
    count = 4 * SIFTED_ROWS
    users, items = (
        [f"u{number}" for number in rng.integers(400, size=count)],
        rng.integers(400, size=count).tolist(),
    )
    for edge, hub, others in (
        ("Click", "u1", items),
        ("Like", 7, items),
        ("Near", 7, items),
        ("Follows", "u1", users),
    ):
        times, weights = rng.integers(LAST_TIME, size=count).tolist(), rng.integers(-1, 4, count).tolist()
        graph.add_edges(edge, [hub] * count, others, time=times, weight=weights)
        rows = zip(others, times, weights, strict=True)
        records += [{"edge": edge, "src": hub, "dst": dst, "time": t, "weight": w} for dst, t, w in rows]
        if edge in ("Near", "Follows"):
            graph.delete_edges(edge, [hub] * count, others[::-1], time=times)
            rows = zip(others[::-1], times, strict=True)
            records += [{"edge": edge, "src": hub, "dst": d, "time": t, "delete": True} for d, t in rows]
    for as_of in (15, 27, LAST_TIME + 5):
        assert_all_queries(graph, oracle_at(records, as_of), as_of=as_of)


WIDE = """
[graph]
name = "wide"
[vertices.V]
features = { x = "float32[1024]" }
[edges.E]
from = "V"
to = "V"
features = { y = "float32[1024]" }
[queries]
newest = "g.V('V').outV('E').sample(2).by('TopK')"
"""


@pytest.mark.parametrize("strategy", ["'Random'", "'EdgeWeight'", "'TopK'", "'TimeDecay', '3s'"])
def test_the_largest_fan_out_equals_the_oracle(tmp_path, strategy):
    text = with_queries(GRAPH, {"many": f"g.V('User').outV('Click').sample(1000).by({strategy})"})
    rows = np.random.default_rng(0).integers([9000, LAST_TIME, 4], size=(3000, 3)).tolist()
    records = [{"edge": "Click", "src": "u1", "dst": d, "time": t, "weight": w} for d, t, w in rows]
    graph = graph_of(tmp_path, text)
    write_in_batches(graph, records)
    assert_same(graph.sample("many", ["u1"]).to_dict(), oracle_at(records, text=text).answer("many", ["u1"]))


@pytest.mark.parametrize("written", ["vertices", "edges"])
def test_a_large_write_of_wide_rows_is_not_copied_whole(tmp_path, written):
    graph, count = graph_of(tmp_path, WIDE), 24_000
    rows = np.random.default_rng(0).permutation(count)
    values = np.broadcast_to(rows[:, None].astype(np.float32), (count, 1024))

    def write_rows(some):
        if written == "vertices":
            graph.set_vertices("V", rows[some] % 99, features={"x": values[some]}, time=rows[some])
        else:
            graph.add_edges("E", rows[some] % 99, rows[some], features={"y": values[some]}, time=rows[some])

    write_rows(slice(1))
    graph.sample("newest", rows[:1] % 99)  # loads the kernels
    write_rows(slice(None))
    tracemalloc.start()  # which does not see the store's own arrays
    try:
        sample = graph.sample("newest", range(99))
        assert tracemalloc.get_traced_memory()[1] < values.nbytes
    finally:
        tracemalloc.stop()
    found = sample.vertices["V"].features["x"] if written == "vertices" else sample.hops[0].features["y"][::2]
    assert sorted(found[:, -1]) == list(range(count - 99, count))
