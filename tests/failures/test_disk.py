import pytest

from tests.cluster import eventually
from tests.failures import faults
from tests.failures.scene import Scene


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
