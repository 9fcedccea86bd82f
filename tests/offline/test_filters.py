"""Hops with `has` and `last`, and pairs that are left out, against the oracle."""

import random

import numpy as np
import pytest

from helios.kernels.store.ranks import SIFTED_ROWS
from helios.offline.graph import Graph
from helios.offline.hops import Excluded, sampled
from helios.store import gaps
from helios.store.lane import Lane
from tests.offline.graphs import graph_of, with_queries
from tests.offline.random_graphs import (
    FILTERED,
    GRAPH,
    IDS,
    LAST_TIME,
    QUERIES,
    STRATEGIES,
    random_records,
    write_in_batches,
)
from tests.offline.test_graph import oracle_at, seeds_for
from tests.oracle import assert_same
from tests.simulator.scenario import Scenario

HUB = {
    name: f"g.V('User').outV('Click').has('dwell', eq(1)).last('30s').sample(7).by({by})"
    f".inV('Click').has('weight', gte(2)).sample(60).by({by})"
    for name, by in STRATEGIES.items()
}


def clicks(seed, count):
    """A few of a hub's many clicks have a dwell of 1."""
    rows = np.random.default_rng(seed).integers([2, 3, LAST_TIME, 4, 50], size=(count, 5)).tolist()
    return [
        {
            "edge": "Click",
            "src": f"u{a}",
            "dst": b,
            "time": time,
            "weight": weight,
            "features": {"dwell": dwell},
        }
        for a, b, time, weight, dwell in rows
    ]


def assert_hubs(graph, records):
    for as_of in (None, 17):
        oracle = oracle_at(records, as_of, with_queries(GRAPH, HUB))
        for query in HUB:
            sample = graph.sample(query, ["u0", "u1"], as_of=as_of)
            assert len(sample.hops[0].center) == 14
            assert_same(sample.to_dict(), oracle.answer(query, ["u0", "u1"]))


def test_a_hubs_few_matches_are_found_through_writes_and_a_save(tmp_path, monkeypatch):
    monkeypatch.setattr(gaps, "_PART_ROWS", 500)
    graph, records = graph_of(tmp_path, with_queries(GRAPH, HUB)), clicks(0, 4 * SIFTED_ROWS)
    write_in_batches(graph, records)
    assert_hubs(graph, records)
    graph.save(tmp_path / "saved")
    graph = Graph.open(tmp_path / "saved")
    monkeypatch.delattr(Lane, "add_index")  # so no sample may go over all edges again
    appended = [record | {"time": LAST_TIME + number / 100} for number, record in enumerate(clicks(1, 200))]
    for more in (appended[:1], appended[1:3], appended[3:], clicks(2, 100)):
        write_in_batches(graph, more)
        graph.sample("topk", ["u0"])
        records += more
    assert_hubs(graph, records)


def test_the_version_of_a_state_edge_at_the_seeds_time_decides(tmp_path):
    query = "g.V('User').outV('Follows').has('dwell', gt(1)).last('10s').sample(5)"
    graph = graph_of(tmp_path, with_queries(GRAPH, {"q": query}))
    graph.add_edges("Follows", ["a"] * 3, ["b"] * 3, time=[1, 3, 5], features={"dwell": [2, 1, 3]})
    graph.add_edges("Follows", ["a"], ["b"], time=20)
    times = [0, 1, 2, 3, 4, 5, 14, 15, 20]
    sample = graph.sample("q", ["a"] * len(times), as_of=times)
    found = zip(sample.hops[0].center.tolist(), sample.hops[0].features["dwell"].tolist(), strict=True)
    assert {times[seed]: dwell for seed, dwell in found} == {1: 2, 2: 2, 5: 3, 14: 3}


def test_the_random_graphs_filters_leave_edges_at_every_hop(tmp_path):
    graph = graph_of(tmp_path, GRAPH)
    write_in_batches(graph, random_records(3, 300))
    for query in FILTERED:
        assert all(len(hop.center) for hop in graph.sample(query, IDS["User"]).hops), query


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 600), marks=pytest.mark.soak)])
def test_random_schemas_and_filters_equal_the_oracle_between_writes(tmp_path, seeds):
    for seed in seeds:
        scenario, records = Scenario(random.Random(seed), changing=seed % 3 > 0), []
        scenario.clock, scenario.queries = "event", {f"q{number}": scenario.query() for number in range(3)}
        graph = graph_of(tmp_path, scenario.toml)
        for count in (60, 5, 30):
            scenario.now_s += 7
            more = scenario.records(count)
            write_in_batches(graph, more)
            records += more
            for as_of in (None, scenario.now_s - scenario.rng.randrange(20)):
                oracle = oracle_at(records, as_of, scenario.toml)
                for query, plan in graph._plans.items():
                    ids, disjoint = scenario.ids(plan.seed_type), scenario.rng.random() < 0.3
                    sample = graph.sample(query, ids, as_of=as_of, disjoint=disjoint)
                    assert_same(sample.to_dict(), oracle.answer(query, ids, disjoint))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    graph, records = graph_of(tmp_path_factory.mktemp("mixed"), GRAPH), random_records(11, 400)
    write_in_batches(graph, records)
    return graph, records


def joins(record, edge, first, second, same_types):
    ends = record.get("src"), record.get("dst")
    return record.get("edge") == edge and (
        ends == (first, second) or (same_types and ends == (second, first))
    )


@pytest.mark.parametrize("edge", ["Click", "Like", "Near", "Follows", "Pays", "Owns"])
def test_each_seed_is_sampled_as_if_no_edge_joined_its_pair(mixed, edge):
    (graph, records), rng, changed = mixed, random.Random(edge), 0
    kind = graph._schema.edges[edge]
    pairs = [(record["src"], record["dst"]) for record in records if record.get("edge") == edge]
    pairs = [*rng.choices(pairs, k=5), (pairs[0][0], 99 if kind.destination == "Item" else "nobody")]
    firsts, seconds = (
        np.array([each.encode() if isinstance(each, str) else each for each in ends])
        for ends in zip(*pairs, strict=True)
    )
    times = [LAST_TIME, 28, LAST_TIME, 33, LAST_TIME, LAST_TIME]
    oracles = [
        oracle_at([r for r in records if not joins(r, edge, *pair, kind.source == kind.destination)], time)
        for pair, time in zip(pairs, times, strict=True)
    ]
    for query in (name for name, text in QUERIES.items() if edge in text):
        plan, seeds = graph._plans[query], rng.choices(seeds_for(query)[:2], k=len(pairs))
        whole = graph.sample(query, seeds, as_of=times)
        sample = sampled(
            *(graph._store, query, plan, graph._seeds(plan, seeds), graph._moments(times, len(seeds))),
            *(graph._schema.salt, True, [Excluded(edge, firsts, seconds)]),
        )
        changed += sample.to_dict() != whole.to_dict()
        for copy, (seed, oracle) in enumerate(zip(seeds, oracles, strict=True)):
            expected = oracle.answer(query, [seed])
            for hop, wanted in zip(sample.hops, expected["hops"], strict=True):
                neighbors = sample.vertices[hop.neighbor_type]
                own, ids = (
                    neighbors.batch[hop.neighbor] == copy,
                    expected["vertices"][hop.neighbor_type]["id"],
                )
                assert neighbors.id[hop.neighbor[own]].tolist() == [ids[row] for row in wanted["neighbor"]]
                assert hop.time_us[own].tolist() == wanted["time_us"]
    assert changed
