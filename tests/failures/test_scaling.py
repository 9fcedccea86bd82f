"""Samplers, replicas and shards come and go under load."""

import signal

import pytest

from helios.cluster import topics
from tests.cluster import eventually, run_cli
from tests.failures import faults
from tests.failures.scene import PARTITIONS, http


def shares(scene):
    samplers = [worker for worker in scene.workers().values() if worker["role"] == "sampling"]
    return sorted(len(worker["partitions"]) for worker in samplers)


def serving_ids(scene):
    return sorted(id for id, worker in scene.workers().items() if worker["role"] == "serving")


@pytest.mark.soak_on("sqlite")
def test_samplers_join_and_leave(scene):
    with (
        scene.by_hand("helios-sampling-worker", "third") as third,
        scene.by_hand("helios-sampling-worker", "fourth") as fourth,
    ):
        eventually(lambda: shares(scene) == [1] * PARTITIONS)
        scene.check()
        assert third.stop() == 0
        faults.kill(scene, "fourth")  # and never comes back
        fourth.process.wait()
        eventually(lambda: shares(scene) == [2, 2])
    scene.check()


@pytest.mark.soak_on("sqlite")
def test_a_replica_added_to_one_shard_is_ready_only_once_it_has_caught_up(scene):
    eventually(lambda: scene.start_of(topics.samples(2, 1)) > 0)
    scene.stream.pause()
    scene.client.barrier()
    sampler = scene.worker("sampling-0")
    with scene.by_hand("helios-serving-worker", "extra", "--shard", 1) as extra:
        # It is still importing. With one sampler held up, its resend cannot end.
        with faults.frozen(scene, sampler["pid"]):
            reply = http("GET", f"{extra.url}/readyz")
            if reply.status != 200:
                assert "has not caught up" in reply.json()["detail"]
        eventually(lambda: http("GET", f"{extra.url}/readyz").status == 200)
        rows = http("GET", f"{extra.url}/internal/heartbeat").json()["numbers"]["cache_rows"]
        assert rows == scene.rows_of(1, 2)
        scene.assert_answers(
            lambda query, seeds: http(
                "POST", f"{extra.url}/v1/queries/{query}/sample", json={"seeds": seeds}
            ).json()
        )
        assert serving_ids(scene) == ["extra", "serving-0-0", "serving-1-0"]
        with scene.no_request_fails():
            assert extra.stop() == 0
    scene.check()


@pytest.mark.soak_on("sqlite")
def test_resharding_up_and_down_fails_no_request(scene):
    for shards in (3, 1, 2):
        with scene.no_request_fails():
            done = scene.cluster.cli("reshard", shards)
            assert done.returncode == 0, done.stderr
            eventually(lambda n=shards: serving_ids(scene) == [f"serving-{shard}-0" for shard in range(n)])
        assert scene.client.status()["shards"] == shards
        scene.check()


@pytest.mark.soak_on("sqlite")
def test_a_restart_with_other_flags_reshards(scene):
    scene.restart(shards=3, samplers=1)
    assert scene.client.status()["shards"] == 3
    scene.check()
    scene.restart(signal.SIGKILL, shards=2)  # so shard 2's worker never says that it is leaving
    assert scene.client.status()["shards"] == 2
    scene.check()


@pytest.mark.soak_on("sqlite")
def test_with_two_replicas_killing_one_fails_no_request(scene):
    scene.restart(replicas=2)
    for id in ("serving-1-0", "serving-0-1"):
        with scene.no_request_fails():
            faults.kill(scene, id)
            scene.wait_until_ready()
    with scene.no_request_fails(), faults.frozen(scene, scene.worker("serving-1-1")["pid"]):
        eventually(lambda: "serving-1-1" not in scene.workers())
    scene.check()


def test_a_second_serve_on_the_same_graph_is_refused(scene, tmp_path):
    flags = scene.cluster.storage_flags + (["--data-dir", tmp_path] if scene.broker else [])
    second = run_cli("serve", *flags, "--port", 0)
    assert second.returncode == 1
    assert ("is already being served" if scene.broker else "is in use by another") in second.stderr
    scene.check()
