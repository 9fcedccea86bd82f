import pytest

from helios.cluster import topics
from tests.cluster import eventually
from tests.failures import faults
from tests.failures.scene import PARTITIONS, Scene


def test_a_full_disk_is_reported_and_loses_nothing(broker, tmp_path):
    with faults.small_disk(tmp_path / "data") as mounted:
        if not faults.can_fill_disk(mounted):
            pytest.skip("this machine allows neither mounting a tmpfs nor limiting another process's files")
        with Scene(tmp_path, broker) as scene:
            scene.check()
            seeds = sorted(scene.stream.students.copy())
            pid = scene.worker("serving-1-0")["pid"]  # on a full SQLite log, status loses sight of it
            with faults.disk_full(scene):
                assert str(scene.cluster.data_dir) in faults.wait_until_the_disk_refuses(scene)
                eventually(lambda: str(scene.cluster.data_dir) in scene.problems())
                assert len(scene.client.sample("contacts", seeds).hops[0].neighbor)
                if broker:
                    scene.stream.flow()
                    scene.client.barrier()  # the caches go on in memory
                faults.kill_pids(scene, [pid])
                eventually(
                    lambda: "no serving worker is ready for shard 1" in scene.problems() or not mounted
                )
            scene.check()
            faults.kill_every_worker(scene)  # what reached the disk must be right too
            scene.check()


def test_all_but_history_is_trimmed_under_a_steady_stream(scene):
    """Whatever is in these topics at one moment is gone later, round after round."""
    trimmed = [*topics.every(topics.WANTS, PARTITIONS), *topics.every(topics.CHECKPOINTS, PARTITIONS)]
    trimmed += topics.every_shard(2) + (topics.every(topics.UPDATES, PARTITIONS) if scene.broker else [])
    for _ in range(2):
        ends = scene.log.ends(trimmed)
        eventually(lambda ends=ends: all(start >= ends[a] for a, start in scene.log.starts(trimmed).items()))
    assert not any(scene.log.starts(topics.every(topics.HISTORY, PARTITIONS)).values())
    scene.check()
