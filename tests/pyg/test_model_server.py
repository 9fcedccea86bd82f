"""Exported models on a real KServe, beside the same files run by the service itself."""

import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import urllib3

from helios.errors import Conflict
from tests.cluster import Cluster, eventually
from tests.model_server import KServe
from tests.pyg.shop import TEXT, USERS, fill

KEYS = {"ranker": 'query = "recommend"', "fraud": 'queries = { payer = "payees", payee = "payers" }'}
PASSWORD = "open-sesame"


def model(name, file, url=None, timeout="1m"):
    outside = f'url = "{url}/v2/models/{file}"\ntimeout = "{timeout}"\n' if url else ""
    return f'[models.{name}]\npath = "{file}.onnx"\n{KEYS[file]}\n{outside}'


@pytest.fixture(scope="module")
def folder(tmp_path_factory, exported_shop):
    folder = tmp_path_factory.mktemp("outside")
    for name in KEYS:
        shutil.copy(exported_shop.folder / f"{name}.onnx", folder)
    return folder


@pytest.fixture(scope="module")
def kserve(folder):
    with closing(KServe(folder, "ranker.onnx", "fraud.onnx")) as server:
        yield server


@pytest.fixture(scope="module")
def cluster(folder, kserve):
    """It starts while the server is down."""
    url = kserve.url.replace("//", f"//helios:{PASSWORD}@")
    models = [model("impatient", "ranker", url, "0.2s")]
    for file in KEYS:
        models += [
            model(file, file),
            model(f"{file}_binary", file, url),
            model(f"{file}_json", file, f"{url}/json-only"),
        ]
    with Cluster(folder, TEXT + "".join(models)) as cluster:
        fill(cluster.client).barrier()
        eventually(lambda: "cannot be reached" in problems(cluster, "ranker_binary"))
        kserve.start()
        eventually(lambda: not cluster.client.status()["problems"])
        yield cluster


def problems(cluster, name):
    return "; ".join(next(each for each in cluster.client.models() if each["name"] == name)["problems"])


def ask(cluster, name):
    """Without the client, which would try again."""
    body = {"seeds": ["u1"]}
    return urllib3.request("POST", f"{cluster.url}/v1/models/{name}/predict", json=body, timeout=60)


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-6, strict=True)


@pytest.mark.parametrize("form", ["binary", "json"])
def test_predictions_equal_the_built_in_ones(cluster, kserve, form):
    predict = cluster.client.predict
    for seeds in ([*USERS, "nobody", USERS[0]], ["nobody"], []):
        assert_same(predict(f"ranker_{form}", seeds).outputs, predict("ranker", seeds).outputs)

    def score(name, rows):
        pairs = {"payer": USERS[rows], "payee": USERS[::-1][rows]}
        return predict(name, pairs, inputs={"amount": np.linspace(0, 5, 20)[rows]}).outputs

    with ThreadPoolExecutor(10) as threads:
        parts = list(threads.map(lambda row: score(f"fraud_{form}", slice(row, row + 2)), range(0, 20, 2)))
    expected = score("fraud", slice(None))
    assert len(set(expected["logit"].tolist())) == 20
    assert_same({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, expected)
    prefix = "/json-only" if form == "json" else ""
    assert set(re.findall(rf"EXCHANGE {prefix}/v2/\S+/infer (.*)", kserve.output)) == {f"{form} {form}"}


def test_a_model_with_a_url_is_neither_replaced_nor_removed(cluster, folder):
    with pytest.raises(Conflict, match=r"cannot be replaced .* gives it a url"):
        cluster.client.install_model("ranker_binary", folder / "ranker.onnx", query="recommend")
    with pytest.raises(Conflict, match=r"cannot be removed .* gives it a url"):
        cluster.client.remove_model("ranker_binary")
    assert ask(cluster, "ranker_binary").status == 200


def test_a_server_that_stops_or_dies_gives_503_and_holds_up_nothing_else(cluster, kserve):
    client = cluster.client
    with ThreadPoolExecutor(1) as thread:
        kserve.process.send_signal(signal.SIGSTOP)
        try:
            patient = thread.submit(ask, cluster, "ranker_binary")
            refused = ask(cluster, "impatient")
            assert refused.status == 503 and "did not answer within 0.2s" in refused.json()["detail"]
            client.add_edges("Pays", ["new"], ["u1"], time=500, id=["new"])
            client.barrier()
            assert client.sample("payees", ["new"]).vertices["User"].id.tolist() == ["new", "u1"]
            assert ask(cluster, "ranker").status == 200
            eventually(lambda: "did not answer" in problems(cluster, "fraud_json"))  # which nobody asked
            assert not patient.done()
        finally:
            kserve.process.send_signal(signal.SIGCONT)
        assert patient.result().status == 200
    eventually(lambda: ask(cluster, "impatient").status == 200)
    eventually(lambda: not client.status()["problems"])

    kserve.kill()
    cause = f"the server of the model 'ranker_json' at 127.0.0.1:{kserve.port} cannot be reached"
    refused = ask(cluster, "ranker_json")
    assert (refused.status, refused.json()["detail"]) == (503, f"{cause} (Connection refused)")
    eventually(lambda: cause in str(client.status()["problems"]))
    status = client.status()
    assert status["ready"] and [status["models"][name] for name in ("ranker", "ranker_json")] == [
        "ready",
        "failed",
    ]
    stored = [path.read_bytes() for path in cluster.data_dir.rglob("*sqlite*") if path.is_file()]
    assert stored and not any(PASSWORD.encode() in content for content in stored)
    assert PASSWORD not in f"{status} {client.models()} {cluster.output}"
