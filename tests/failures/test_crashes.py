"""After each fault: no acknowledged update is lost, and answers and cache rows are the oracle's."""

import os
import signal
from contextlib import closing

import pytest

from helios.cluster import topics
from tests.broker.local import SETTINGS
from tests.cluster import eventually
from tests.failures import faults
from tests.failures.scene import PARTITIONS, http, is_running


def test_a_calm_run_matches_the_oracle(scene):
    scene.check()


@pytest.mark.soak_on("sqlite")
def test_all_but_history_is_trimmed_under_a_steady_stream(scene):
    """Whatever is in these topics at one moment is gone later, round after round."""
    trimmed = [*topics.every(topics.WANTS, PARTITIONS), *topics.every(topics.CHECKPOINTS, PARTITIONS)]
    trimmed += topics.every_shard(2) + (topics.every(topics.UPDATES, PARTITIONS) if scene.broker else [])
    for _ in range(2):
        ends = scene.log.ends(trimmed)
        eventually(lambda ends=ends: all(start >= ends[a] for a, start in scene.log.starts(trimmed).items()))
    assert not any(scene.log.starts(topics.every(topics.HISTORY, PARTITIONS)).values())
    scene.check()


@pytest.mark.parametrize("id", ["sampling-0", "serving-0-0", "serving-1-0", "coordinator"])
def test_a_killed_worker_is_restarted(scene, id):
    faults.kill(scene, id)
    scene.check()
    assert f"{id} ended with code -9" in scene.cluster.output


@pytest.mark.soak_on("kafka")
def test_sigusr1_prints_a_workers_stacks_and_it_goes_on(scene):
    pid = scene.worker("sampling-0")["pid"]
    assert "sampling_worker/main.py" in scene.stacks_of(pid)
    scene.wait_until_recovered()
    assert scene.worker("sampling-0")["pid"] == pid


def test_every_worker_is_killed_at_once(scene):
    faults.kill_every_worker(scene)
    scene.check()


@pytest.mark.soak_on("kafka")
def test_no_child_outlives_a_killed_serve_and_a_restart_loses_nothing(scene):
    pids = [worker["pid"] for worker in scene.workers().values()]
    assert len(pids) == 5
    with faults.frozen(scene, scene.worker("sampling-1")["pid"]):  # not even one that cannot notice
        scene.stop(signal.SIGKILL)
        assert not any(map(is_running, pids))
    scene.cluster.start()
    scene.check()


def test_a_frozen_sampler_loses_its_partitions_and_does_no_harm_when_it_wakes(scene):
    with scene.by_hand("helios-sampling-worker", "zombie") as zombie:  # `helios serve` would kill its own
        eventually(lambda: scene.worker("zombie")["partitions"])
        scene.stream.flow()
        with faults.frozen(scene, zombie.pid):
            scene.check()
        eventually(lambda: scene.worker("zombie")["partitions"])
        scene.check()
        assert zombie.stop() == 0


def test_serve_replaces_a_frozen_child_which_could_lock_the_log(scene):
    if scene.broker:
        pytest.skip("a frozen process locks nothing on Kafka")
    pid = scene.worker("sampling-0")["pid"]
    scene.killed.add(pid)
    os.kill(pid, signal.SIGSTOP)
    eventually(lambda: not is_running(pid))
    scene.check()
    assert "sampling-0 has been silent" in scene.cluster.output


@pytest.mark.soak_on("sqlite")
def test_a_wiped_cache_is_sent_again(scene):
    faults.wipe_serving_folder(scene)
    scene.check()


@pytest.mark.soak_on("kafka")
def test_a_damaged_cache_is_sent_again(scene):
    eventually(lambda: scene.start_of(topics.samples(2, 1)) > 0)
    scene.stop()
    tables = list((scene.cluster.data_dir / "caches" / "serving-1-0").glob("*.sst"))
    assert tables
    for table in tables:
        os.truncate(table, table.stat().st_size // 2)
    scene.cluster.start()
    scene.check()
    assert "It is being deleted" in scene.cluster.output


def test_serving_goes_on_while_the_broker_is_down_and_status_says_how_stale(scene):
    if not scene.broker:
        pytest.skip("SQLite has no broker")
    seeds = sorted(scene.stream.students.copy())[:50]
    with faults.broker_down(scene):
        eventually(lambda: scene.client.status()["stale_s"] > 6)
        eventually(lambda: "Kafka" in scene.problems() or "the log cannot be reached" in scene.problems())
        assert not scene.client.status()["ready"]
        for id in ("serving-0-0", "serving-1-0"):
            (url,) = [worker["url"] for worker in scene.cluster.workers() if worker["id"] == id]
            reply = http("POST", f"{url}/v1/queries/contacts/sample", json={"seeds": seeds})
            assert reply.status == 200
            assert reply.json()["hops"][0]["neighbor"]
    scene.check()


def test_samplers_that_were_idle_commit_again_after_a_broker_restart(scene):
    """Their producers outlive it, and librdkafka may then never return from sending a step's offsets."""
    if not scene.broker:
        pytest.skip("SQLite has no broker")
    scene.stream.pause()
    scene.client.barrier()
    with faults.broker_down(scene):
        scene.stream.flow(0)
    scene.check()


def test_workers_find_the_new_leaders_after_the_broker_has_hung(scene):
    """It misses its own heartbeats, so its partitions get new leader epochs while every connection stays up."""
    if not scene.broker:
        pytest.skip("SQLite has no broker")
    with faults.frozen(scene, scene.broker.pid):
        eventually(
            lambda: scene.client.status()["stale_s"] > SETTINGS["broker.session.timeout.ms"] / 1000 + 2
        )
    scene.check()


def test_partitions_that_kafka_keeps_for_a_worker_that_is_gone_are_freed(scene):
    """A restarted broker can bring one back. This one keeps its seat too, and never works or beats."""
    if not scene.broker:
        pytest.skip("SQLite has no broker")
    with closing(scene.log.join("absent", PARTITIONS)) as member:
        eventually(lambda: member.lease().terms)
        scene.check()
        assert "Kafka keeps partitions for absent" in scene.cluster.output


@pytest.mark.soak_on("sqlite")
def test_the_older_checkpoint_stands_in_for_a_damaged_one(scene):
    faults.damage_checkpoints(scene, newest=1)
    scene.check()
    for partition in range(PARTITIONS):
        assert f"a checkpoint of partition {partition} cannot be used" in scene.cluster.output
    assert "subscribed again" not in scene.cluster.output


@pytest.mark.soak_on("sqlite")
def test_with_every_checkpoint_damaged_the_queries_are_rebuilt_from_history(scene):
    faults.damage_checkpoints(scene, newest=2)
    scene.check()
    assert "Every query will be subscribed again" in scene.cluster.output
    faults.kill_every_worker(scene)  # what was rebuilt must last
    scene.check()
