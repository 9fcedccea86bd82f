"""Stores that follow a long stream: they move, compact, forget and renumber, and their answers do not show it."""

import random

import numpy as np
import pytest

from helios.errors import Unavailable
from tests.offline.graphs import graph_of
from tests.offline.random_graphs import GRAPH, IDS, random_records, write
from tests.oracle import assert_same
from tests.oracle_traversals import TraversalOracle
from tests.store.fleet import Fleet

EVERY_TYPE = "g.V('User').bothV('Click', 'Like', 'Near', 'Follows', 'Pays', 'Owns')"
MIXED = GRAPH[: GRAPH.index("[queries]")] + (
    f"""[queries]
near = "{EVERY_TYPE}.ppr(4, epsilon=1e-3)"
heavy = "g.V('User').outV('Follows', 'Owns', 'Near').ppr(20, alpha=0.4, epsilon=1e-4).by('EdgeWeight')"
trail = "{EVERY_TYPE}.walks(3, length=6, p=0.5, q=4).by('EdgeWeight')"
later = "{EVERY_TYPE}.walks(3, time='forward', q=0.25).by('TimeDecay', '10s')"
earlier = "g.V('User').inV('Follows', 'Pays').walks(3, time='backward').by('Linear')"
"""
)

CHURN = """
[graph]
name = "churn"
clock = "event"
[vertices.User]
id = "string"
features = { age = "float32" }
ttl = "20s"
[edges.Pays]
from = "User"
to = "User"
ttl = "10s"
[edges.Follows]
from = "User"
to = "User"
kind = "state"
ttl = "15s"
[queries]
near = "g.V('User').bothV('Pays', 'Follows').ppr(10, epsilon=1e-4).by('EdgeWeight')"
trail = "g.V('User').outV('Pays', 'Follows').walks(5, q=2).by('EdgeWeight')"
"""


@pytest.mark.parametrize("shards", [1, 2, 3])
def test_any_number_of_shards_gives_the_oracles_answers(shards, tmp_path):
    fleet, oracle, records = Fleet(MIXED, shards), TraversalOracle(MIXED), random_records(shards, 400)
    records.sort(key=lambda record: record["time"] + random.Random(repr(record)).randrange(20))
    seeds = [*IDS["User"], "nobody", "u1"]
    for turn in range(8):
        written = records[50 * turn : 50 * turn + 50]
        write(fleet, written + records[: 10 * turn : 3])
        oracle.add_all(written)
        fleet.forget()
        if turn % 3 == 2:
            fleet.restart(tmp_path, mapped=turn > 3)
        for name, plan in fleet.plans.items():
            expected = (oracle.walks if plan.is_walk else oracle.answer)(name, seeds)
            assert_same(fleet.answer(name, seeds, by=turn % shards), expected)
            assert_same(fleet.answer(name, []), (oracle.walks if plan.is_walk else oracle.answer)(name, []))


def churn(writers, second, rng):
    """Some users stay, and most are never seen again."""
    users = np.char.add("u", np.append(np.arange(10), 10 + 100 * second + np.arange(200)).astype(str))
    src, dst = users[(len(users) * rng.random((2, 400)) ** 3).astype(int)]
    time, weight = second - rng.integers(3, size=400), rng.random(400)
    for writer in writers:
        writer.add_edges("Pays", src, dst, time=time, weight=weight)
        writer.add_edges("Follows", dst, src, time=time, weight=weight)
        writer.delete_edges("Follows", dst[::5], src[::5], time=second)
        writer.set_vertices("User", src[:100], time=time[:100], features={"age": weight[:100]})
        writer.delete_vertices("User", dst[:5], time=second)
    return users[::20].tolist()


@pytest.mark.parametrize("shards", [1, 2])
def test_a_stream_that_expires_needs_no_more_memory_as_it_goes_on(shards, tmp_path):
    fleet, rng, sizes = Fleet(CHURN, shards), np.random.default_rng(0), []
    for second in range(240):
        seeds = churn([fleet], second, rng)
        fleet.forget()
        sizes.append(sum(store.nbytes for store in fleet.stores))
        if second % 80 == 79:
            at_once, again = graph_of(tmp_path, CHURN), np.random.default_rng(0)
            for earlier in range(second + 1):
                churn([at_once], earlier, again)
            assert_same(fleet.answer("near", seeds), at_once.sample("near", seeds).to_dict())
            assert_same(fleet.answer("trail", seeds), at_once.walks("trail", seeds).to_dict())
    assert max(sizes[160:]) < 1.3 * max(sizes[:80])


def test_state_edges_and_features_that_keep_changing_keep_no_past():
    fleet, users = Fleet(CHURN.replace("ttl", "# ttl")), [f"u{number}" for number in range(50)]
    sizes = []
    for second in range(100):
        fleet.add_edges("Follows", ["hub"] * 50, users, time=second, weight=second)
        fleet.set_vertices("User", users, time=second, features={"age": [second] * 50})
        fleet.forget()
        sizes.append(fleet.stores[0].nbytes)
    assert max(sizes[50:]) <= max(sizes[:50])
    assert set(fleet.answer("near", ["hub"])["hops"][0]["weight"]) == {99}


def test_a_feature_that_is_added_later_is_hidden_by_an_earlier_delete():
    fleet = Fleet(CHURN)
    fleet.add_edges("Pays", ["a"], ["b"], time=5)
    fleet.delete_vertices("User", ["a"], time=5)
    edited = CHURN.replace('age = "float32"', 'age = "float32", rank = "int64"')
    fleet.edit(edited.replace('ttl = "10s"', 'ttl = "10s"\nfeatures = { fee = "float32" }'))
    fleet.set_vertices("User", ["a", "b"], time=4, features={"rank": [1, 2]})
    fleet.add_edges("Pays", ["a", "b"], ["b", "a"], time=5, features={"fee": [None, 3]})
    answer = fleet.answer("near", ["a"])
    assert answer["vertices"]["User"]["features"]["rank"] == [0, 2]
    assert (answer["hops"][2]["weight"], answer["hops"][2]["features"]) == ([1, 1], {"fee": [0, 3]})


@pytest.mark.parametrize("query", ["near", "trail"])
def test_an_id_whose_text_is_on_its_way_is_not_guessed(query):
    fleet = Fleet(CHURN, 2)
    fleet.drops_names = True
    fleet.add_edges("Pays", ["a"], ["b"], time=5)
    with pytest.raises(Unavailable, match="ID of a User has not reached"):
        fleet.answer(query, ["a"])
