"""Graph workers as real processes, under a stream, checked against `helios.Graph`."""

import os
import re
import shutil
from contextlib import ExitStack

import numpy as np
import pytest

import helios
from helios.graph_file import parse_graph_file
from helios.store import saved
from tests.cluster import Cluster, RoleProcess, eventually
from tests.embeddings.comparing import assert_outputs
from tests.failures import faults
from tests.failures.scene import Scene, http, is_running
from tests.failures.stream import GRAPH

TRAIL = "g.V('Student').outV('Message').walks(3, length=6, time='forward')"
NEAR = "g.V('Student').bothV('Message').ppr(5, epsilon=1e-4)"
TYPES = GRAPH[: GRAPH.index("[queries]")]


@pytest.fixture(scope="module")
def shared_scene(broker, tmp_path_factory):
    flags = {"samplers": 1, "shards": 1, "graph-shards": 2}
    with Scene(tmp_path_factory.mktemp("scene"), broker, **flags) as scene:
        assert not scene.cluster.workers("graph")
        scene.client.install_query("trail", TRAIL)
        scene.client.walks("trail", [1])  # it answers as soon as the install returns
        yield scene


def check(scene, *ppr_queries):
    scene.stream.flow(2)
    scene.stream.pause()
    scene.client.barrier(timeout_s=120)
    path = scene.cluster.folder / "offline.toml"
    path.write_text(f'{TYPES}[queries]\ntrail = "{TRAIL}"\nnear = "{NEAR}"\n')
    offline, seeds = helios.Graph(path), sorted(scene.stream.students)
    src, dst, time_us = np.array(sorted(scene.stream.edges)).T
    offline.add_edges("Message", src, dst, time=time_us // 10**6)
    offline.set_vertices("Student", src, features={"last_wrote_to": dst}, time=time_us // 10**6)
    expected = offline.walks("trail", seeds)
    assert len(expected.id) > 3 * len(seeds)
    assert scene.client.walks("trail", seeds).to_dict() == expected.to_dict()
    for name in ppr_queries:
        assert scene.client.sample(name, seeds).to_dict() == offline.sample(name, seeds).to_dict()
    assert "Traceback" not in scene.cluster.output
    scene.stream.flow(1)


def numbers(scene, id):
    return scene.worker(id)["numbers"]


def restart(scene, id, meanwhile=lambda folder: None):
    """Kills it once it has a snapshot. It is frozen first, so that nothing is saved after `meanwhile`."""
    folder = scene.cluster.data_dir / "snapshots" / id
    eventually(
        lambda: (
            (folder / saved.FILE_NAME).exists()
            and (numbers(scene, id)["snapshots"] or not numbers(scene, id)["builds"])
        )
    )
    pid = scene.worker(id)["pid"]
    with faults.frozen(scene, pid):
        meanwhile(folder)
        faults.kill_pids(scene, [pid])
    eventually(lambda: scene.worker(id)["pid"] != pid)


@pytest.mark.soak_on("sqlite")
def test_kill_9_under_writes_loses_nothing_and_reads_only_the_tail(scene):
    assert [(w["shard"], w["shards"]) for w in scene.cluster.workers("graph")] == [(0, 2), (1, 2)]
    restart(scene, "graph-1")
    check(scene)
    assert numbers(scene, "graph-1")["builds"] == 0
    assert sum(numbers(scene, id)["edges"] for id in ("graph-0", "graph-1")) > 0


@pytest.mark.soak_on("kafka")
def test_kill_9_under_writes_leaves_every_output_of_a_model_right(scene, tmp_path):
    from tests.embeddings.files import MeanModel  # skips without onnx

    model = MeanModel(parse_graph_file(GRAPH).schema, "Message")
    (tmp_path / "model.onnx").write_bytes(model.content)
    scene.client.install_model("mean", tmp_path / "model.onnx")
    scene.stream.flow(2)
    faults.kill_pids(scene, [scene.worker("graph-1")["pid"]])
    scene.stream.flow(5)
    scene.stream.pause()
    scene.client.barrier(timeout_s=120)

    graph = scene.stream.oracle.whole_graph(model.relations, model.features)
    ids = [*graph.ids["Student"][-5000:], -1]
    found = scene.client.embeddings("mean", ids)
    assert_outputs(ids, found.values, found.present, graph.ids["Student"], model.outputs(graph)["Student"])
    scene.client.remove_model("mean")
    check(scene)


def _zero_the_middle(folder):
    path = folder / saved.FILE_NAME
    content = path.read_bytes()
    third = len(content) // 3
    path.write_bytes(content[:third] + bytes(third) + content[2 * third :])


@pytest.mark.soak_on("sqlite")
def test_a_lost_disk_and_a_damaged_snapshot_are_made_good_from_history(scene):
    restart(scene, "graph-0", shutil.rmtree)
    restart(scene, "graph-1", _zero_the_middle)
    check(scene)
    assert [numbers(scene, id)["builds"] for id in ("graph-0", "graph-1")] == [1, 1]
    assert "graph-1 cannot be used, so history is read again" in scene.cluster.output


@pytest.mark.soak_on("sqlite")
def test_a_live_install_that_needs_the_other_direction_and_features(scene):
    described = scene.client.install_query("near", NEAR)
    assert (described["kind"], described["state"]) == ("ppr", "ready")
    check(scene, "near")
    scene.client.remove_query("near")
    check(scene)


@pytest.mark.soak_on("kafka")
def test_a_replica_takes_the_place_of_a_frozen_worker(scene):
    cluster = scene.cluster
    with cluster.graph_worker("spare", 1, 2) as spare:
        eventually(lambda: http("GET", f"{spare.url}/readyz").status == 200)
        assert os.getpriority(os.PRIO_PROCESS, spare.pid) >= 10
        assert b"helios_graph_builds_total 1.0" in http("GET", f"{spare.url}/metrics").data

        def has_a_part_in_answers():
            check(scene)
            counts = re.findall(
                rb"helios_(?:walks|question)_seconds_count (.*)", http("GET", f"{spare.url}/metrics").data
            )
            return any(map(float, counts))

        with faults.frozen(scene, scene.worker("graph-1")["pid"]):
            eventually(has_a_part_in_answers)
            assert spare.stop() == 0
    assert (cluster.data_dir / "snapshots" / "spare").exists()


def test_a_graph_of_traversals_alone_behind_tokens_runs_graph_workers_only_while_it_has_one(tmp_path):
    cluster = Cluster(
        tmp_path, f'{TYPES}[queries]\ntrail = "{TRAIL}"\n', env={"HELIOS_ADMIN_TOKEN": "secret"}
    )
    with cluster:
        client, (worker,) = cluster.client, cluster.workers("graph")
        client.add_edges("Message", [1, 2], [2, 3], time=[1, 2])
        client.barrier()
        assert client.walks("trail", [1]).id.tolist() == [1, 2, 3] * 3
        for method, route in (
            ("GET", "/metrics"),
            ("POST", "/internal/reach"),
            ("GET", "/internal/heartbeat"),
        ):
            assert http(method, worker["url"] + route).status == 401
        client.remove_query("trail")
        eventually(lambda: not is_running(worker["pid"]))
        assert client.status()["ready"] and not cluster.workers("graph")


def test_a_cluster_that_starts_without_a_graph_worker_samples_and_says_what_it_lacks(tmp_path):
    cluster = Cluster(tmp_path, f'{GRAPH}trail = "{TRAIL}"\n')
    with ExitStack() as exits:
        names = ("serving-worker", "sampling-worker", "coordinator")
        serving, *_ = [exits.enter_context(cluster.by_hand(f"helios-{name}", name)) for name in names]
        eventually(lambda: http("GET", f"{serving.url}/readyz").status == 200)
        client = exits.enter_context(helios.Client(serving.url))
        client.add_edges("Message", [1, 2], [2, 3], time=[1, 2])
        client.barrier()
        assert len(client.sample("everything", [1, 2]).hops[0].center) == 2
        assert client.status()["problems"] == [
            "no graph worker is running, so walks and PageRank cannot be answered",
            "the query 'trail' is being built",
        ]

        with cluster.graph_worker("late"):
            eventually(lambda: client.status()["ready"])
            assert client.walks("trail", [1]).id.tolist() == [1, 2, 3] * 3
        with pytest.raises(helios.errors.Unavailable, match="no graph worker is"):
            client.barrier(timeout_s=1)
        client.install_query("more", "g.V('Student').inV('Message').sample(2)")
        assert len(client.sample("more", [2, 3]).hops[0].center) == 2
        assert http("GET", f"{serving.url}/readyz").status == 200


def test_a_shard_that_the_number_of_graph_shards_lacks_is_refused(tmp_path):
    refused = RoleProcess(
        ["helios-graph-worker", "graph.toml", "--shard", 2, "--graph-shards", 2], tmp_path / "log"
    )
    assert refused.process.wait(60) == 1
    assert refused.output == "error: --shard 2 must be less than --graph-shards, which is 2\n"
