"""Models and the loader against a running service."""

import asyncio
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import urllib3

import helios
from helios.errors import Conflict, InvalidInput, NotFound, Unavailable
from helios.graph_file import read_graph_file
from helios.models.loading import load_models
from serving_worker.cache.compiled_query import Answer, CompiledQuery
from serving_worker.models.predictions import Predictions, PredictRequest
from tests.cluster import Cluster, run_cli
from tests.offline.graphs import graph_of
from tests.pyg.relational import Transformer
from tests.pyg.shop import ITEMS, TEXT, USERS, fill, torch

# isort: split
from helios.pyg import Loader, export_onnx

WITH_MODELS = (
    TEXT
    + """
[models.ranker]
path = "ranker.onnx"
query = "recommend"

[models.fraud]
path = "fraud.onnx"
queries = { payer = "payees", payee = "payers" }
"""
)


@pytest.fixture(scope="module")
def shop(exported_shop):
    return exported_shop


@pytest.fixture(scope="module")
def cluster(shop):
    with Cluster(shop.folder, WITH_MODELS, "--shards", "2") as cluster:
        fill(cluster.client).barrier()
        yield cluster


@pytest.fixture
def client(cluster):
    return cluster.client


def test_the_whole_graph_is_the_same_after_read_history(shop, client, tmp_path):
    copied = graph_of(tmp_path, TEXT)
    copied.read_history(client)
    found, expected = (
        {
            (key, name): a.tolist()
            for key, store in own.to_pyg().to_dict().items()
            for name, a in store.items()
        }
        for own in (copied, shop.graph)
    )
    assert found == expected and found["User", "n_id"] == sorted(USERS)


def test_served_predictions_match_pytorch_and_follow_a_new_edge(shop, client):
    seeds = [*USERS, "nobody", USERS[0]]
    before = client.predict("ranker", seeds)
    np.testing.assert_allclose(before.outputs["output"], shop.ranked(seeds), atol=1e-4)
    assert before.pending.tolist() == [0] * len(seeds)
    for writer in (client, shop.graph):
        writer.add_edges("Click", ["u3"], [11], time=500)
    client.barrier()
    after = client.predict("ranker", seeds).outputs["output"]
    np.testing.assert_allclose(after, shop.ranked(seeds), atol=1e-4)
    assert np.flatnonzero(np.abs(after - before.outputs["output"]).max(axis=1) > 1e-4).tolist() == [3]


def test_pairs_are_scored_row_by_row_however_requests_are_batched(shop, client):
    (batch,) = shop.payments
    expected = shop.fraud(**batch, **batch.inputs)["logit"].detach()

    def score(rows):
        pairs = {role: seeds[rows] for role, seeds in shop.pairs.items()}
        return client.predict("fraud", pairs, inputs={"amount": shop.inputs["amount"][rows]}).outputs["logit"]

    np.testing.assert_allclose(score(slice(None)), expected, atol=1e-4)
    with ThreadPoolExecutor(10) as threads:
        parts = list(threads.map(score, [slice(row, row + 2) for row in range(0, 20, 2)]))
    np.testing.assert_allclose(np.concatenate(parts), expected, atol=1e-4)


def test_the_async_client_predicts_for_many_seeds_at_once(shop, cluster):
    async def one_request_a_seed():
        async with helios.AsyncClient(cluster.url) as client:
            return await asyncio.gather(*(client.predict("ranker", [user]) for user in USERS))

    served = [prediction.outputs["output"] for prediction in asyncio.run(one_request_a_seed())]
    np.testing.assert_allclose(np.concatenate(served), shop.ranked(USERS), atol=1e-4)


def test_no_seeds_give_no_rows(client):
    prediction = client.predict("ranker", [])
    assert len(prediction.outputs["output"]) == len(prediction.pending) == 0


@pytest.mark.parametrize(
    ("model", "seeds", "options", "error", "words"),
    [
        ("rankr", ["u1"], {}, NotFound, "did you mean 'ranker'"),
        ("ranker", {"payer": ["u1"]}, {}, InvalidInput, r"takes seeds as \[\.\.\.\]"),
        ("ranker", ["u1", None], {}, InvalidInput, r"seeds\[1\]"),
        ("ranker", ["u1"], {"timeout_ms": -1}, InvalidInput, "timeout_ms"),
        ("fraud", ["u1"], {}, InvalidInput, '"payer": .*"payee": '),
        ("fraud", {"payer": ["u1"], "payee": []}, {}, InvalidInput, "paired row by row"),
        ("fraud", {"payer": ["u1"], "payee": ["u2"]}, {}, InvalidInput, r"needs inputs\.amount"),
    ],
)
def test_a_bad_request_names_its_cause(client, model, seeds, options, error, words):
    with pytest.raises(error, match=words):
        client.predict(model, seeds, **options)


class Lagging:
    """Gives the service's answer for u1 and u2, and at first says that three of u2's rows are on their way."""

    def __init__(self, cluster, pending_answers):
        catalog, self._pending_answers = cluster.client._catalog(), pending_answers
        self._query = CompiledQuery(catalog.schema, catalog.query("recommend"), 0)
        url = f"{cluster.url}/v1/queries/recommend/sample?seed=u1&seed=u2&disjoint=true"
        self._body = urllib3.request("GET", url, headers={"Accept": "application/msgpack"}).data

    def query(self, name):
        return self._query

    async def answer(self, name, seeds, disjoint, room_bytes):
        self._pending_answers -= 1
        return Answer(self._body, np.array([0, 3 if self._pending_answers >= 0 else 0]))


def test_pending_rows_are_waited_for_then_refused_unless_allowed(cluster):
    models, plans = load_models(read_graph_file(cluster.graph_path))

    def pending(pending_answers, **options):
        predictions = Predictions(models["ranker"], plans, Lagging(cluster, pending_answers))
        return asyncio.run(predictions.predict(PredictRequest(["u1", "u2"], **options)))["pending"].tolist()

    assert pending(3, timeout_ms=60_000) == [0, 0]
    assert pending(3, allow_pending=True) == [0, 3]
    with pytest.raises(Unavailable, match=r"3 rows .* after 20 ms"):
        pending(np.inf, timeout_ms=20)


def test_a_models_query_cannot_be_changed_or_removed(client):
    with pytest.raises(Conflict, match="ranker"):
        client.install_query("recommend", "g.V('User').outV('Click').sample(3)")
    with pytest.raises(Conflict, match="fraud"):
        client.remove_query("payers")
    assert client.predict("ranker", ["u1"]).outputs["output"].shape == (1, 3)


def test_a_mismatched_model_is_refused_at_start(shop, tmp_path):
    for model in shop.folder.glob("*.onnx"):
        shutil.copy(model, tmp_path)
    (tmp_path / "graph.toml").write_text(WITH_MODELS.replace("sample(25)", "sample(24)"))
    result = run_cli("serve", tmp_path / "graph.toml", "--data-dir", tmp_path / "data", "--port", 0)
    assert result.returncode != 0
    assert "25 by Random" in result.stderr and "24 by Random" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(("query", "seeds"), [("similar", ITEMS), ("payees", USERS)])
def test_a_client_gives_the_batches_that_a_graph_gives(shop, client, query, seeds):
    loaders = [Loader(source, query, seeds, batch_size=16) for source in (client, shop.graph)]
    for live, offline in zip(*loaders, strict=True):
        assert set(live.keys()) == set(offline.keys())
        for key, value in offline:
            if torch.is_tensor(value):
                assert live[key].dtype == value.dtype and torch.equal(live[key], value), key
            else:
                assert list(np.atleast_1d(live[key])) == list(np.atleast_1d(value)), key


def test_workers_and_a_pickled_loader_read_a_service_over_their_own_connections(client):
    def ids(loader):
        return [batch.n_id.tolist() for batch in loader]

    expected = ids(Loader(client, "similar", ITEMS, batch_size=2))
    loader = Loader(client, "similar", ITEMS, batch_size=2, num_workers=2)
    assert ids(loader) == ids(pickle.loads(pickle.dumps(loader))) == expected
    assert ids(Loader(client, "similar", ITEMS, batch_size=2)) == expected


def test_a_client_cannot_sample_the_past(client):
    with pytest.raises(InvalidInput, match="read_history"):
        Loader(client, "similar", ITEMS, time=5)


def test_an_installed_hgt_answers_and_names_a_vertex_that_its_table_lacks(shop, client, tmp_path):
    class WithTable(Transformer):
        def forward(self, data):
            x_dict = data.x_dict | {"Item": self.table(data["Item"].n_id)}
            return super().forward(x_dict, data.edge_index_dict)

    loader = Loader(shop.graph, "clicks", USERS)
    model = WithTable(next(iter(loader)).metadata())
    model.table = torch.nn.Embedding(len(ITEMS), 3)
    with pytest.warns(UserWarning, match="Item IDs from 0 to 29"):
        export_onnx(model, loader, tmp_path / "hgt.onnx")
    client.install_model("hgt", tmp_path / "hgt.onnx", query="clicks")
    try:
        client.add_edges("Click", ["newcomer"], [30])
        client.barrier()
        with pytest.raises(InvalidInput, match="no row for Item 30, in the sample of the seed 'newcomer'"):
            client.predict("hgt", ["u1", "newcomer"])
        (batch,) = Loader(client, "clicks", ["u1", "nobody"])
        found = client.predict("hgt", ["u1", "nobody"]).outputs["output"]
        np.testing.assert_allclose(found, model(batch).detach(), atol=1e-5)
    finally:
        client.remove_model("hgt")
