"""Offsets that are gone: by an operator's mistake, or by `history_retention`."""

import json

import pytest

import helios
from helios.cluster import topics
from helios.log.interface import Address
from tests.cluster import eventually
from tests.failures import faults
from tests.failures.scene import PARTITIONS, Scene, http
from tests.failures.stream import GRAPH


def refusal_of_a_barrier(scene):
    with pytest.raises(helios.errors.Unavailable) as refusal:
        scene.client.barrier(timeout_s=2)
    return str(refusal.value)


@pytest.mark.soak_on("sqlite")
def test_offsets_trimmed_before_they_were_read_are_named(broker, tmp_path):
    inbox, history = Address(topics.UPDATES, 1), Address(topics.HISTORY, 2)
    with Scene(tmp_path, broker, **{"checkpoint-seconds": 3600}) as scene:
        scene.check()
        scene.stream.pause()
        scene.client.barrier()
        scene.stop()
        first = scene.log.progress(PARTITIONS)[1].offsets.get(inbox, 0)
        record = json.dumps({"edge": "Message", "src": 1, "dst": 2, "time": 0}).encode()
        scene.log.append([(inbox, record)])
        scene.log.trim(inbox, end := scene.end_of(inbox))
        scene.cluster.start()
        scene.check()  # the stream goes on
        missing = f"offsets {first} to {end - 1} of updates[1] are missing"
        assert f"updates were lost: {missing}" in scene.cluster.output
        assert scene.client.status()["updates"]["rejected"] == 1
        assert missing in http("GET", f"{scene.cluster.url}/v1/rejected").json()["rejected"][0]["reason"]

        scene.log.trim(history, 3)  # no checkpoint holds these
        faults.kill(scene, "sampling-0", "sampling-1")
        missing = "offsets 0 to 2 of history[2] are missing"
        eventually(lambda: missing in scene.problems())
        assert missing in scene.cluster.output
        assert not scene.client.status()["ready"]
        # The reason is absent for a moment whenever the partition moves to the other sampler.
        eventually(lambda: missing in refusal_of_a_barrier(scene))
        eventually(lambda: missing in scene.cluster.cli("status").stdout)


@pytest.mark.soak_on("kafka")
def test_history_retention_trims_history_and_refuses_queries_that_need_it(broker, tmp_path):
    graph = GRAPH.replace("partitions = 4", 'partitions = 4\nhistory_retention = "1s"')
    with Scene(tmp_path, broker, graph) as scene:
        eventually(lambda: all(scene.log.starts(topics.every(topics.HISTORY, PARTITIONS)).values()))
        faults.kill_every_worker(scene)
        scene.check()

        with pytest.raises(helios.errors.Conflict, match=r"Message edges needs the graph's whole history"):
            scene.client.install_query("new", "g.V('Student').outV('Message').sample(7).by('Random')")
        assert "new" not in scene.client.status()["queries"]

        scene.install("reusing", "g.V('Student').inV('Message').sample(3).by('Random')")
        scene.check()
