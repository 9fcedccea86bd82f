"""Helios and its peers are given these edges in different cuts, and must hold the same graph."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from helios.graph_file import parse_graph_file
from load_tests.bench import graphs
from load_tests.bench.graphs import Query, Stream
from tests.oracle import Oracle

SCALE = 0.001
GENERATED = pytest.mark.parametrize("make", [graphs.accounts, graphs.shop])


def rows(parts):
    return [
        (part.edge, *row)
        for part in parts
        for row in np.column_stack([part.src, part.dst, part.time_us]).tolist()
    ]


@GENERATED
def test_a_graph_has_its_count_of_edges_each_at_its_own_time_between_its_vertices(make):
    graph = make(SCALE)
    edges = rows(graph.edges())
    assert [time for *_, time in edges] == list(range(10_000))
    assert {edge for edge, *_ in edges} == set(graph.ends)
    for edge, ends in graph.ends.items():
        for column, vertex in enumerate(ends, 1):
            assert {row[column] for row in edges if row[0] == edge} == set(range(graph.vertices[vertex]))


@GENERATED
def test_the_stream_is_the_same_however_it_is_cut_and_goes_on_past_the_graph(make):
    whole = rows(make(SCALE).edges(0, 12_000))
    cuts = [0, 1, 1, 833, 1666, 1667, 9_999, 12_000]
    assert rows(part for cut in pairwise(cuts) for part in make(SCALE).edges(*cut)) == whole
    stream = Stream(make(SCALE).edges(0, 12_000))
    for start, stop in pairwise(cuts):
        assert rows(stream.take(stop - start)) == whole[start:stop]
    assert len({row[:3] for row in whole[10_000:]} - {row[:3] for row in whole[:10_000]}) > 100


def test_degrees_count_the_edges_and_are_skewed_toward_hubs_with_scattered_ids():
    graph = graphs.accounts(5 * SCALE)
    degrees = graph.degrees()["Transfer"]
    assert dict(enumerate(degrees.tolist())) == Counter(src for _, src, _, _ in rows(graph.edges()))
    # A source's rank is the cube of a uniform draw, so the first thousandth has a tenth of the edges.
    assert degrees.max() / degrees.sum() == pytest.approx(0.1, rel=0.1)
    assert np.argsort(degrees)[-10:].max() > 500


def test_features_are_the_same_each_time_and_differ_between_types():
    users = graphs.shop(SCALE).features("User")
    assert (users.shape, users.dtype) == ((100, 10), np.float32)
    assert np.array_equal(users, graphs.shop(SCALE).features("User"))
    assert not np.array_equal(users, graphs.shop(SCALE).features("Item"))


def test_the_graph_file_asks_for_the_hops_that_the_peers_are_given():
    graph, query = graphs.shop(SCALE), Query((4, 3, 2))
    assert graph.hops(query) == [("Click", 4), ("Similar", 3), ("Similar", 2)]
    assert list(parse_graph_file(graph.toml(query)).queries) == [query.name]
    oracle = Oracle(graph.toml(query))
    for edge in graph.ends:
        oracle.add_all({"edge": edge, "src": 0, "dst": 0, "time": time} for time in range(9))
    hops = oracle.answer(query.name, [0])["hops"]
    assert [(hop["edge"], hop["time_us"]) for hop in hops] == [
        ("Click", [8, 7, 6, 5]),
        ("Similar", [8, 7, 6]),
        ("Similar", [8, 7]),
    ]


def test_the_clicks_are_followed_there_and_back():
    graph = graphs.clicks(SCALE)
    assert graph.text(Query()) == (
        "g.V('User').outV('Click').sample(25).by('TopK').inV('Click').sample(10).by('TopK')"
    )
    assert [step.reaches for step in graph.steps(Query())] == ["Item", "User"]


def test_a_real_graph_is_put_in_order_of_time_and_renumbered(tmp_path):
    (tmp_path / "edges.txt").write_text("50 7 300\n7 900 100\n900 50 200\n" * 3)
    graph = graphs.mathoverflow(tmp_path / "edges.txt")
    in_order = [(0, 2)] * 3 + [(2, 1)] * 3 + [(1, 0)] * 3
    assert graph.seed_count == 3
    assert rows(graph.edges()) == [("Replied", *pair, time) for time, pair in enumerate(in_order)]
