"""Models installed on a real cluster of two shards. The tests share it, and each has a model of its own name."""

import asyncio
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import helios
from helios import limits
from helios.errors import Conflict, HeliosError, InvalidInput, NotFound, TooLarge
from helios.graph_file import parse_graph_file
from tests.cluster import Cluster, eventually
from tests.models.files import scaling_model
from tests.web.shop import call

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

from tests.embeddings.files import MeanModel  # noqa: E402

TYPES = """
[graph]
name = "bank"
partitions = 2
[vertices.Account]
features = { age = "float32" }
[edges]
Pays = { from = "Account", to = "Account" }
[queries]
payees = "g.V('Account').outV('Pays').sample(5)"
payers = "g.V('Account').inV('Pays').sample(5)"
"""
GRAPH = TYPES + '[models.filed]\npath = "1.onnx"\nquery = "payees"\n'
FILE = parse_graph_file(TYPES)
IDS = list(range(8))


def write_files(folder):
    for factor in (1, 2, 3):
        onnx.save(scaling_model(FILE, "payees", factor), folder / f"{factor}.onnx")
    for seed, name in enumerate("ab"):
        (folder / f"{name}.onnx").write_bytes(MeanModel(FILE.schema, "Pays", seed=seed).content)


def fill(client):
    client.set_vertices("Account", IDS, features={"age": np.arange(8.0)})
    client.add_edges("Pays", IDS, IDS[1:] + IDS[:1])
    client.barrier()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    write_files(folder := tmp_path_factory.mktemp("installed"))
    with Cluster(folder, GRAPH, "--shards", "2", "--readers", "1") as cluster:
        fill(cluster.client)
        yield cluster


def factors(client, name):
    return set(client.predict(name, IDS, inputs={"amount": [1] * len(IDS)}).outputs["scaled"].tolist())


def on_every_worker(cluster, ask):
    answers = []
    for worker in cluster.workers("serving"):
        with helios.Client(worker["url"]) as client:
            answers.append(ask(client))
    return answers


def listed(client, name):
    return next((each for each in client.models() if each["name"] == name), None)


@contextmanager
def asking_all_along(cluster, ask):
    """Gives the set of answers, which two threads fill. A failed request fails the test."""
    answers, done = set(), threading.Event()

    def keep_asking(url):
        while not done.wait(0.005):
            answers.add(ask(url))

    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(keep_asking, worker["url"]) for worker in cluster.workers("serving")]
        try:
            yield answers
        finally:
            done.set()
    for run in runs:
        run.result()


def answered(url, method, target, body=None):
    """With no retry, which would hide a failure."""
    response = call(url, method, target, body)
    assert response.status == 200, response.data
    return response.json()


def test_no_prediction_fails_or_mixes_two_versions(cluster):
    client, body = cluster.client, {"seeds": IDS, "inputs": {"amount": [1] * len(IDS)}}
    client.install_model("swapped", cluster.folder / "2.onnx", query="payees")

    def ask(url):
        return tuple(answered(url, "POST", "/v1/models/swapped/predict", body)["outputs"]["scaled"])

    with asking_all_along(cluster, ask) as answers:
        installed = client.install_model("swapped", cluster.folder / "3.onnx", query="payees")
        assert on_every_worker(cluster, lambda each: factors(each, "swapped")) == [{3}, {3}]
        eventually(lambda: len(answers) > 1)
    assert answers == {(2,) * 8, (3,) * 8}
    assert (installed["state"], installed["kind"], installed["queries"]) == ("ready", "predict", ["payees"])
    assert client.status()["models"]["swapped"] == "ready"

    version = client._catalog().version
    client.install_model("swapped", cluster.folder / "3.onnx", query="payees")
    assert client._catalog().version == version

    client.remove_model("swapped")
    for worker in cluster.workers("serving"):
        assert call(worker["url"], "POST", "/v1/models/swapped/predict", body).status == 404
    with pytest.raises(NotFound, match="no model is named 'swapped'"):
        client.remove_model("swapped")


def test_a_model_changes_kind_and_graph_workers_follow(cluster):
    client = cluster.client
    client.install_model("risk", cluster.folder / "2.onnx", query="payees")
    assert not cluster.workers("graph")
    installed = client.install_model("risk", cluster.folder / "a.onnx", window="0.05s", publish=True)
    assert (installed["kind"], installed["window"], installed["problems"]) == ("embeddings", "0.05s", [])
    assert "does nothing on a SQLite log" in installed["notes"][0]
    with pytest.raises(InvalidInput, match=r"runs on the whole graph.*Client\.embeddings"):
        factors(client, "risk")

    def ask(url):
        return str(answered(url, "GET", "/v1/models/risk/embeddings?id=1&id=2")["values"])

    before = ask(cluster.url)
    with asking_all_along(cluster, ask) as answers:
        client.install_model("risk", cluster.folder / "b.onnx")
        after = {ask(worker["url"]) for worker in cluster.workers("serving")}
    assert len(after) == 1 and before not in after and answers <= {before, *after}

    client.install_model("risk", cluster.folder / "3.onnx", query="payees")
    assert factors(client, "risk") == {3}
    eventually(lambda: not cluster.workers("graph"))


def test_a_refused_file_leaves_the_old_model_and_the_catalog_alone(cluster, tmp_path):
    client, version = cluster.client, cluster.client._catalog().version
    (tmp_path / "cut.onnx").write_bytes((cluster.folder / "2.onnx").read_bytes()[:-9])
    with (tmp_path / "huge.onnx").open("wb") as file:
        file.truncate(limits.MAX_MODEL_BYTES + 1)
    for path, keys, error, words in [
        (tmp_path / "cut.onnx", {"query": "payees"}, InvalidInput, "damaged or cut short"),
        (cluster.folder / "2.onnx", {"query": "payers"}, Conflict, "was trained with"),
        (tmp_path / "huge.onnx", {}, TooLarge, "up to 256 MiB"),
        (tmp_path / "absent.onnx", {}, InvalidInput, "cannot read the model's file .*absent.onnx"),
    ]:
        with pytest.raises(error, match=words):
            client.install_model("filed", path, **keys)
    for parameters, headers, status, words in [
        ("query=payees&url=x", {}, 400, "cannot have a url"),
        ("query=payee", {}, 400, "did you mean 'payees'"),
        ("query=payees&window=1s", {}, 400, "window is for a model of the whole graph"),
        ("query=payees&query=payers", {}, 400, "given twice"),
        ("publish=maybe", {}, 400, "true or false"),
        ("path=1.onnx", {}, 400, "unknown key 'path'"),
        ("", {"Content-Length": str(limits.MAX_MODEL_BYTES + 1)}, 413, "up to 256 MiB"),
    ]:
        response = call(cluster.url, "PUT", f"/v1/models/filed?{parameters}", b"x", headers)
        assert (response.status, words in response.json()["detail"]) == (status, True), response.data
    assert factors(client, "filed") == {1} and client._catalog().version == version


def test_the_async_client_and_the_commands(cluster, tmp_path):
    model = scaling_model(FILE, "payers", 7, roles=["a", "b"])
    model.doc_string = "larger than several records of the log " * 100_000
    onnx.save(model, tmp_path / "pair.onnx")

    async def install():
        async with helios.AsyncClient(cluster.url) as client:
            await client.install_model("pair", tmp_path / "pair.onnx", queries={"a": "payers", "b": "payers"})
            return await client.models()

    assert "pair" in [each["name"] for each in asyncio.run(install())]
    prediction = cluster.client.predict("pair", {"a": [1], "b": [2]}, inputs={"amount": [2]})
    assert prediction.outputs["scaled"].tolist() == [14]
    with pytest.raises(Conflict, match="the model 'pair' was trained on it"):
        cluster.client.remove_query("payers")
    said = cluster.cli(
        "model", "install", "pair", tmp_path / "pair.onnx", "--query=a=payers", "--query=b=payers"
    )
    assert said.stdout == "installed pair, which runs on the query payers\n", said.stderr
    assert "pair ready install the query payers" in " ".join(cluster.cli("model", "list").stdout.split())
    assert cluster.cli("model", "remove", "pair").returncode == 0 and not listed(cluster.client, "pair")


@pytest.mark.soak
def test_a_worker_without_onnxruntime_fails_the_install(cluster, tmp_path):
    (tmp_path / "onnxruntime.py").write_text("raise ImportError")
    lacking = Cluster(tmp_path, TYPES, env={"PYTHONPATH": str(tmp_path)})
    lacking.data_dir = cluster.data_dir
    with lacking.by_hand("helios-serving-worker", "lacking", "--readers", 1) as worker:
        eventually(lambda: any(each["id"] == "lacking" and each["ready"] for each in cluster.workers()))
        with pytest.raises(HeliosError, match=r"the worker lacking cannot run it: .*not installed"):
            cluster.client.install_model("filed", cluster.folder / "2.onnx", query="payees")
        assert factors(cluster.client, "filed") == {1}
        worker.stop()


@pytest.mark.soak
@pytest.mark.parametrize("log", ["sqlite", "kafka"])
def test_models_outlast_a_restart_and_lost_disks(log, tmp_path, request):
    write_files(tmp_path)
    kafka = request.getfixturevalue("kafka") if log == "kafka" else None
    with Cluster(tmp_path, GRAPH + '[models.risk]\npath = "a.onnx"\n', kafka=kafka) as cluster:
        fill(cluster.client)
        of_file = cluster.client.embeddings("risk", IDS).values
        cluster.client.install_model("filed", tmp_path / "2.onnx", query="payees")
        cluster.client.install_model("risk", tmp_path / "b.onnx")
        installed = cluster.client.embeddings("risk", IDS).values
        assert not np.allclose(of_file, installed)
        cluster.stop()
        for name in ("2.onnx", "b.onnx"):
            (tmp_path / name).unlink()
        for folder in cluster.data_dir.glob("*/"):
            shutil.rmtree(folder)
        cluster.start()
        assert factors(cluster.client, "filed") == {2}
        np.testing.assert_allclose(cluster.client.embeddings("risk", IDS).values, installed, atol=1e-5)
        assert "'filed' was replaced on the running graph" in cluster.output
