"""Children of `helios serve` run the files that it started with, whatever has become of them."""

import os
import signal

import pytest

from helios.graph_file import parse_graph_file
from tests.cluster import Cluster, eventually
from tests.models.files import scaling_model

GRAPH = """
[graph]
name = "pinned"
partitions = 1
[vertices.User]
[edges.Pays]
from = "User"
to = "User"
[queries]
payees = "g.V('User').outV('Pays').sample(5)"
"""


def restart_every_child(cluster):
    pids = {worker["pid"] for worker in cluster.workers()}
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    eventually(lambda: cluster.output.count("started again") >= len(pids))
    cluster.client.barrier(timeout_s=60)


def test_restarted_children_ignore_an_edit_of_the_graph_file(tmp_path):
    with Cluster(tmp_path, GRAPH) as cluster:
        cluster.write_graph(GRAPH + """typo = "g.V('User').outV('Typo').sample(3)"\n""")
        restart_every_child(cluster)
        cluster.client.add_edges("Pays", [1], [2])
        cluster.client.barrier()
        assert cluster.client.sample("payees", [1]).vertices["User"].id.tolist() == [1, 2]


def write_model(path, factor, **options):
    pytest.importorskip("onnx").save(
        scaling_model(parse_graph_file(GRAPH), "payees", factor), path, **options
    )


def test_restarted_children_serve_the_models_that_were_checked(tmp_path):
    pytest.importorskip("onnxruntime")
    names = ["replaced", "deleted", "external"]
    write_model(tmp_path / "replaced.onnx", 2)
    write_model(tmp_path / "deleted.onnx", 3)
    write_model(tmp_path / "external.onnx", 4, save_as_external_data=True, size_threshold=0)
    entries = "".join(f'[models.{name}]\npath = "{name}.onnx"\nquery = "payees"\n' for name in names)

    def factors():
        predictions = [cluster.client.predict(name, [1], inputs={"amount": [1]}) for name in names]
        return [prediction.outputs["scaled"][0] for prediction in predictions]

    with Cluster(tmp_path, GRAPH + entries) as cluster:
        assert factors() == [2, 3, 4]
        write_model(tmp_path / "replaced.onnx", 5)
        (tmp_path / "deleted.onnx").unlink()
        restart_every_child(cluster)
        assert factors() == [2, 3, 4]
