"""The loader's `negatives` and `exclude`."""

from collections import Counter

import numpy as np
import pytest

import helios
from helios.errors import InvalidInput
from tests.offline.graphs import graph_of
from tests.pyg.ranked import ranked_graph
from tests.pyg.shop import ITEMS, USERS, PairScorer, torch

# isort: split
from helios.pyg import Loader, export_onnx

TOWN = """
[graph]
name = "town"
time_unit = "s"
clock = "event"

[vertices.Person]
id = "{id}"
features = {{ age = "float32", height = "float32" }}
{ttl}
[vertices.Shop]

[edges.Pays]
from = "Person"
to = "Person"
{ttl}
[edges.Knows]
from = "Person"
to = "Person"
kind = "state"
directed = false
{ttl}
[edges.Employs]
from = "Shop"
to = "Person"
kind = "state"

[queries]
paid = "g.V('Person').outV('Pays').sample(2).by('TopK').inV('Pays').sample(2)"
employers = "g.V('Person').inV('Employs').sample(2).by('TopK').outV('Employs').sample(2)"
staff = "g.V('Shop').outV('Employs').sample(2)"
"""
PAYMENTS = {"payer": USERS, "payee": USERS[::-1]}


def town(folder, id="int", ttl=""):
    return graph_of(folder, TOWN.format(id=id, ttl=ttl))


def seeds_of(batch, role, vertex=None):
    data = batch[role][vertex] if vertex else batch[role]
    return data.n_id[data.seed_index.numpy()].tolist()


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return ranked_graph(tmp_path_factory.mktemp("shop"))


@pytest.mark.parametrize("id", ["int", "string"])
@pytest.mark.parametrize("ttl", ["", 'ttl = "7s"'])
def test_negatives_are_all_the_vertices_of_their_moment_and_never_from_the_future(tmp_path, id, ttl):
    graph, rng = town(tmp_path, id, ttl), np.random.default_rng(0)
    people = np.arange(-5, 25) if id == "int" else np.array([f"é{number}" for number in range(30)])

    def some(count):
        return rng.choice(people, count), rng.integers(1, 40, count)

    ids, times = some(14)
    graph.add_edges("Pays", ids, some(14)[0], time=times)
    (ids, times), others = some(8), some(8)[0]
    graph.add_edges("Knows", ids, others, time=times)
    graph.delete_edges("Knows", others[:5], ids[:5], time=times[:5] + np.arange(5))
    ids, times = some(6)
    graph.add_edges("Employs", [100] * 6, ids, time=times)
    graph.delete_edges("Employs", [100] * 4, ids[:4], time=times[:4] + 3)
    for feature in ("age", "height"):
        ids, times = some(8)
        graph.set_vertices("Person", ids, features={feature: times}, time=times)
        graph.delete_vertices("Person", ids[:4], time=times[:4] + np.arange(4))

    own, times = people[0].item(), rng.permutation(50)
    for time in (times, None):
        pairs = {"payer": [own] * 50, "payee": [own] * 50}
        drawn = [set() for _ in times]
        for batch in Loader(graph, "paid", pairs, time=time, negatives={"payee": 400}, batch_size=16):
            for row, payee, y in zip(
                batch.input_id.tolist(), seeds_of(batch, "payee", "Person"), batch.y.tolist(), strict=True
            ):
                drawn[row] |= set() if y else {payee}
        for row in range(1 if time is None else 50):
            as_of = None if time is None else np.datetime64(int(time[row]) * 10**6 - 1, "us")
            assert drawn[row] == set(graph.to_pyg(as_of=as_of)["Person"].n_id.tolist()) - {own}


def test_a_vertex_is_drawn_from_just_after_its_first_edge_until_that_expires(tmp_path):
    graph = graph_of(tmp_path, TOWN.format(id="int", ttl='ttl = "1s"').replace('unit = "s"', 'unit = "us"'))
    graph.add_edges("Pays", [7], [7], time=10)
    times = [10, 11, 1_000_010, 1_000_011, 11]
    (batch,) = Loader(graph, "paid", {"a": [1] * 5, "b": [2, 2, 2, 2, 7]}, time=times, negatives={"b": 1})
    assert batch.input_id.tolist() == [0, 1, 2, 3, 4, 1, 2]
    assert batch.y.tolist() == [1] * 5 + [0] * 2


def test_negatives_are_uniform_however_busy_a_vertex_is(tmp_path):
    graph = town(tmp_path, ttl='ttl = "30s"')
    graph.add_edges("Pays", [0] * 100, [1] * 100, time=np.arange(100))
    graph.add_edges("Pays", [2, 4], [3, 4], time=[30, 49])
    pairs = {"a": [0] * 100, "b": [1] * 100}
    torch.manual_seed(0)
    (batch,) = Loader(graph, "paid", pairs, time=np.arange(100), negatives={"b": 600})
    drawn = np.array(seeds_of(batch, "b", "Person"))[(batch.y == 0) & (batch.input_id // 10 == 5)]
    counts = Counter(drawn.tolist())
    assert set(counts) == {0, 2, 3, 4} and all(1350 < count < 1650 for count in counts.values())


def test_a_negative_keeps_its_pairs_other_role_time_and_inputs(shop):
    queries, times = {"user": "clicks", "item": "similar"}, 40 + 3 * np.arange(20)
    options = {"time": times, "inputs": {"now": times}, "batch_size": 8, "shuffle": True}
    loader = Loader(
        shop, queries, {"user": USERS, "item": ITEMS[:20]}, negatives={"item": 3, "user": 1}, **options
    )
    batches = list(loader)
    assert len(loader) == 3 and [len(batch.y) for batch in batches] == [40, 40, 20]
    batch = batches[0]
    rows, users, items = batch.input_id.numpy(), seeds_of(batch, "user", "User"), seeds_of(batch, "item")
    assert rows.tolist() == [*rows[:8], *np.repeat(rows[:8], 3), *rows[:8]]
    assert batch.y.tolist() == [1] * 8 + [0] * 32 and batch.y.dtype == torch.float32
    assert batch.inputs["now"].tolist() == times[rows].tolist()
    assert (np.array(USERS)[rows] == users).tolist() == [True] * 32 + [False] * 8
    assert (rows == items).tolist() == [True] * 8 + [False] * 24 + [True] * 8
    (given,) = Loader(shop, queries, {"user": users, "item": items}, time=times[rows])
    assert batch["item"].edge_time_us.equal(given["item"].edge_time_us)
    assert batch["user"]["Item"].n_id.equal(given["user"]["Item"].n_id)


def test_negatives_follow_the_seed_and_differ_by_epoch_and_batch(shop):
    def two_epochs(seed):
        torch.manual_seed(seed)
        loader = Loader(shop, "similar", {"a": [0, 0], "b": [1, 1]}, negatives={"b": 9}, batch_size=1)
        return [tuple(seeds_of(batch, "b")) for _ in range(2) for batch in loader]

    assert two_epochs(0) == two_epochs(0)
    assert len({*two_epochs(0), *two_epochs(1)}) == 8


def test_the_next_epoch_draws_from_what_was_written_since(tmp_path):
    graph = town(tmp_path)
    loader = Loader(graph, "paid", {"a": [1], "b": [2]}, negatives={"b": 50})
    with pytest.raises(InvalidInput, match=r"negatives\.b: the graph has no Person"):
        list(loader)
    for new, expected in ((3, {3}), (4, {3, 4})):
        graph.add_edges("Pays", [2], [new], time=1)
        assert set(seeds_of(next(iter(loader)), "b", "Person")[1:]) == expected


@pytest.mark.parametrize(
    ("edge", "queries"),
    [("Pays", {"a": "paid", "b": "paid"}), ("Employs", {"a": "employers", "b": "staff"})],
)
def test_each_row_is_sampled_as_in_a_graph_without_its_own_and_its_true_pairs_edges(tmp_path, edge, queries):
    rng, names = np.random.default_rng(1), np.array([f"p{number}" for number in range(5)])
    src, dst = rng.integers(5, size=(2, 30))
    src, dst, times = names[src] if edge == "Pays" else src, names[dst], np.arange(30)

    def graph_with(kept):
        graph = town(tmp_path, "string")
        graph.add_edges(edge, src[kept], dst[kept], time=times[kept])
        return graph

    def edges_of(data, row):
        return sorted(
            (relation, data[relation[2]].n_id[[center]].tolist(), time)
            for relation in data.edge_types
            if relation[1] != "self"
            for center, time in zip(
                data[relation].edge_index[1].tolist(), data[relation].edge_time_us.tolist(), strict=True
            )
            if data[relation[2]].batch[center] == row
        )

    pairs = {"a": dst[-5:], "b": src[-5:]}  # against the edges' direction
    (batch,) = Loader(graph_with(times >= 0), queries, pairs, exclude=edge, negatives={"a": 1})
    firsts, seconds = (
        seeds_of(batch, "a", "Person"),
        seeds_of(batch, "b", "Person" if edge == "Pays" else "Shop"),
    )
    assert len(firsts) == 10
    for row, (a, b) in enumerate(zip(firsts, seconds, strict=True)):
        hidden = [{a, b}, {firsts[row % 5], b}]
        joins = [{*ends} in hidden for ends in zip(src.tolist(), dst.tolist(), strict=True)]
        (expected,) = Loader(graph_with(~np.array(joins)), queries, {"a": [a], "b": [b]})
        for role in pairs:
            assert edges_of(batch[role], row) == edges_of(expected[role], 0)


def test_the_end_that_a_negative_keeps_does_not_give_its_label_away(tmp_path):
    graph, pairs = town(tmp_path), {"payer": [1], "payee": [2]}
    graph.add_edges("Pays", [1] * 12, [1, 1, 1, 2, *[3] * 7, 2], time=np.arange(12))
    (batch,) = Loader(graph, "paid", pairs, exclude="Pays", negatives={"payee": 20})
    payments, payees = batch["payer"]["rev_Pays"], seeds_of(batch, "payee", "Person")
    assert {*payees} == {1, 2, 3}
    for row, payee in enumerate(payees):
        times = payments.edge_time_us[payments.edge_index[1] == row] // 10**6
        assert times.tolist() == ([2, 1] if payee == 3 else [10, 9])


def test_a_model_is_exported_from_the_loader_that_trained_it(shop, tmp_path):
    options = {"negatives": {"payee": 2}, "exclude": "Pays", "num_workers": 2}
    loader = Loader(shop, "payees", PAYMENTS, inputs={"amount": np.arange(20.0)}, **options)
    model, (batch,) = PairScorer(), loader
    assert model(**batch, **batch.inputs)["logit"].shape == batch.y.shape == (60,)
    export_onnx(model, loader, tmp_path / "pays.onnx")
    assert (tmp_path / "pays.onnx").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"negatives": 5}, "must map a role to a count, as in {'payee': 5}"),
        ({"negatives": {"payees": 5}}, "did you mean 'payee'"),
        ({"negatives": {"payee": 0}}, "negatives.payee must be a whole number from 1"),
        ({"negatives": {"payee": 1}, "labels": [1] * 20}, "leave out labels"),
        ({"negatives": {"payee": 1}, "seeds": USERS}, "negatives is for pairs"),
        ({"exclude": "Pay"}, "did you mean 'Pays'"),
        ({"exclude": ["Pays"]}, "no edge type is named"),
        ({"exclude": "Click"}, "Click joins User and Item, but the pairs are of User and User"),
        ({"exclude": "Pays", "seeds": USERS}, "exactly two roles"),
        ({"exclude": "Pays", "disjoint": False}, "leave out disjoint=False"),
        ({"exclude": "Pays", "query": {"payer": "payees", "payee": "circle"}}, "'payee' is a PageRank"),
        ({"exclude": "Pays", "source": helios.Client()}, "read_history"),
        ({"negatives": {"payee": 1}, "source": helios.Client()}, "read_history"),
        ({"num_workers": -1}, "num_workers must be a whole number from 0"),
    ],
)
def test_options_that_cannot_work_are_refused(shop, options, words):
    with pytest.raises(InvalidInput, match=words):
        Loader(**{"source": shop, "query": "payees", "seeds": PAYMENTS} | options)
