import numpy as np
import pytest

from helios.errors import InvalidInput
from tests.offline.graphs import graph_of
from tests.pyg.shop import ITEMS, TEXT, USERS, Sage, gnn, shop_graph, torch

# isort: split
from helios.pyg import Loader


def test_a_label_sees_neither_its_own_edge_nor_its_ties_at_any_hop(tmp_path):
    graph = graph_of(tmp_path, TEXT.replace("partitions = 4", 'time_unit = "us"'))
    src, dst, times = [1, 1, 1, 2, 1], [2, 3, 4, 5, 6], [99, 100, 100, 100, 101]
    graph.add_edges("CoPurchase", src, dst, time=times)
    (batch,) = Loader(graph, "similar", {"src": src, "dst": dst}, time=times)

    def seen(role):
        data = batch[role]
        return [set(data.edge_time_us[data.batch[data.edge_index[1]] == row].tolist()) for row in range(5)]

    assert seen("src") == [set(), {99}, {99}, {99}, {99, 100}]
    assert seen("dst") == [set()] * 5


def test_shuffled_batches_keep_each_seed_with_its_label_and_input(tmp_path):
    graph, labels = shop_graph(tmp_path), [10 * item for item in ITEMS]
    loader = Loader(
        graph,
        "similar",
        ITEMS,
        labels=labels,
        inputs={"half": np.array(ITEMS) / 2},
        batch_size=8,
        shuffle=True,
    )
    epochs = [list(loader), list(loader)]
    assert [batch.batch_size for batch in epochs[0]] == [8, 8, 8, 6]
    assert len(loader) == 4
    for batch in epochs[0]:
        seeds = batch.n_id[: batch.batch_size]
        assert torch.equal(batch.y, 10 * seeds) and torch.equal(batch.inputs["half"], seeds / 2)
    first, second = (torch.cat([batch.input_id for batch in epoch]).tolist() for epoch in epochs)
    assert first != second and sorted(first) == sorted(second) == ITEMS


def test_pairs_stay_row_by_row_when_moved(tmp_path):
    queries, seeds = {"user": "clicks", "item": "similar"}, {"user": USERS, "item": ITEMS[:20]}
    features = {"User": ["age"], "Item": ["embedding"]}
    loader = Loader(
        shop_graph(tmp_path), queries, seeds, labels=np.arange(20.0), features=features, shuffle=True
    )
    batch = next(iter(loader)).to("cpu")
    assert batch["user"]["User"].n_id[:20].tolist() == [f"u{row}" for row in batch.input_id.tolist()]
    assert batch["item"].n_id[:20].tolist() == batch.y.tolist()
    assert (batch.y.dtype, batch["item"].x.shape[1]) == (torch.float32, 2)


def test_only_resampling_changes_the_samples_between_epochs(tmp_path):
    graph = shop_graph(tmp_path)
    served = graph.sample("similar", ITEMS, disjoint=True).to_pyg().n_id.tolist()
    for resample, distinct in ((False, 1), (True, 3)):
        loader = Loader(graph, "similar", ITEMS, resample=resample)
        epochs = [next(iter(loader)).n_id.tolist() for _ in range(2)]
        assert len(set(map(tuple, [served, *epochs]))) == distinct


def test_a_stock_to_hetero_model_learns(tmp_path):
    labels = [number % 3 for number in range(20)]
    (batch,) = Loader(shop_graph(tmp_path), "recommend", USERS, labels=labels)
    model = gnn.to_hetero(Sage(), batch.metadata())
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=0.05), []
    for _ in range(40):
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(
            model(batch.x_dict, batch.edge_index_dict)["User"], batch["User"].y
        )
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"labels": [1]}, "labels has 1 rows for 2 seeds"),
        ({"labels": ["a", "b"]}, "labels must be numbers"),
        ({"time": [1, None]}, r"time\[1\]: the time is missing"),
        ({"time": 1, "disjoint": False}, "cannot share their vertices"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"seeds": {"a": [1], "b": [1, 2]}}, "seeds.b has 2 rows for 1 seeds"),
        ({"query": {"a": "similar"}}, "seeds must map each of the query's roles"),
        ({"features": {"Item": ["embeding"]}}, "did you mean 'embedding'"),
        ({"distributed": True}, "call torch.distributed.init_process_group first"),
        ({"inputs": {"a.b": [1, 2]}}, "not a valid input name"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_batch(tmp_path, options, words):
    with pytest.raises(InvalidInput, match=words):
        Loader(graph_of(tmp_path, TEXT), **{"query": "similar", "seeds": [1, 2]} | options)
