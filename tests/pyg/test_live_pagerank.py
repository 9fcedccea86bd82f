"""PageRank samples from a running service, in the loader and in predictions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from helios.errors import InvalidInput
from tests.cluster import Cluster, run_cli
from tests.pyg.ranked import RANKED, Matcher, Shadow, ranked_graph
from tests.pyg.shop import ITEMS, USERS, fill, torch

# isort: split
from helios.pyg import Loader, export_onnx

ROLES = {"user": "taste", "item": "similar"}
PAIRS = {"user": [*USERS, "nobody"], "item": ITEMS[:21]}
WITH_MODELS = (
    RANKED
    + """
[models.shadow]
path = "shadow.onnx"
query = "near"

[models.matcher]
path = "matcher.onnx"
queries = { user = "taste", item = "similar" }
"""
)


class Shop:
    def __init__(self, folder):
        self.folder, self.graph = folder, ranked_graph(folder)
        self.shadow, self.matcher = Shadow(), Matcher()
        export_onnx(self.shadow, Loader(self.graph, "near", ITEMS), folder / "shadow.onnx")
        export_onnx(self.matcher, Loader(self.graph, ROLES, PAIRS), folder / "matcher.onnx")

    def pooled(self, seeds):
        return self.shadow(self.graph.sample("near", seeds).to_pyg()).detach().numpy()


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Shop(tmp_path_factory.mktemp("shop"))


@pytest.fixture(scope="module")
def client(shop):
    with Cluster(shop.folder, WITH_MODELS, "--graph-shards", "2") as cluster:
        fill(cluster.client).barrier()
        yield cluster.client


def test_predictions_match_pytorch_and_follow_a_new_edge(shop, client):
    seeds = [*ITEMS, 999, *ITEMS]
    before = client.predict("shadow", seeds)
    np.testing.assert_allclose(before.outputs["output"], shop.pooled(seeds), atol=1e-4)
    assert before.pending.tolist() == [0] * len(seeds)
    for writer in (client, shop.graph):
        writer.add_edges("CoPurchase", [999], [3], time=500)
    client.barrier()
    after = client.predict("shadow", seeds).outputs["output"]
    np.testing.assert_allclose(after, shop.pooled(seeds), atol=1e-4)
    assert np.abs(after - before.outputs["output"])[30].max() > 1e-2
    assert len(client.predict("shadow", []).outputs["output"]) == 0


def test_a_pair_of_pagerank_and_hops_is_scored_however_requests_are_batched(shop, client):
    (batch,) = Loader(shop.graph, ROLES, PAIRS)
    expected = shop.matcher(**batch).detach()

    def score(rows):
        return client.predict("matcher", {role: ids[rows] for role, ids in PAIRS.items()}).outputs["output"]

    np.testing.assert_allclose(score(slice(None)), expected, atol=1e-4)
    with ThreadPoolExecutor(7) as threads:
        parts = list(threads.map(score, [slice(row, row + 3) for row in range(0, 21, 3)]))
    np.testing.assert_allclose(np.concatenate(parts), expected, atol=1e-4)


@pytest.mark.parametrize(("query", "seeds"), [("near", ITEMS), ("circle", USERS), ("taste", USERS)])
def test_a_client_gives_the_batches_that_a_graph_gives(shop, client, query, seeds):
    loaders = [Loader(source, query, seeds, batch_size=16) for source in (client, shop.graph)]
    for live, offline in zip(*loaders, strict=True):
        for found, expected in zip(live.stores, offline.stores, strict=True):
            assert (found._key, list(found.keys())) == (expected._key, list(expected.keys()))
            for key, value in expected.items():
                assert not torch.is_tensor(value) or found[key].dtype == value.dtype, key
                assert np.array_equal(found[key], value), key


def test_a_walk_query_is_refused_by_a_clients_loader(client):
    with pytest.raises(InvalidInput, match="'trail' gives walks"):
        Loader(client, "trail", ITEMS)


def test_a_model_that_names_a_walk_query_stops_the_start(shop, tmp_path):
    model = f'[models.shadow]\npath = "{shop.folder}/shadow.onnx"\nquery = "trail"\n'
    (tmp_path / "graph.toml").write_text(RANKED + model)
    result = run_cli("serve", tmp_path / "graph.toml", "--data-dir", tmp_path / "data", "--port", 0)
    assert result.returncode != 0
    assert "'trail' gives walks" in result.stderr and "Traceback" not in result.stderr
