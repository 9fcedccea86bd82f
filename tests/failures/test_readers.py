"""A serving worker's own processes are killed and frozen, under reads and writes."""

import mmap
import os
import signal
import subprocess
from pathlib import Path

import pytest

from serving_worker.shared.memory import counter_of
from tests.cluster import eventually
from tests.failures import faults
from tests.failures.scene import Scene, http, is_running

pytestmark = pytest.mark.soak_on("kafka")  # readers never open the log

READERS, WORKER = 2, "serving-0-0"
SLACK_BYTES = 256 << 10  # the board, the directory, and the last page of each array


@pytest.fixture(scope="module")
def shared_scene(broker, tmp_path_factory):
    with Scene(tmp_path_factory.mktemp("scene"), broker, samplers=1, shards=1, readers=READERS) as scene:
        yield scene


class Family:
    def __init__(self, scene, id=WORKER):
        self.keeper = scene.worker(id)["pid"]
        self.parent = os.getsid(self.keeper)
        eventually(lambda: len(self.readers) == len(self.children) - 1)

    @property
    def children(self):
        lines = subprocess.check_output(["ps", "-o", "pid=,comm=", "--ppid", str(self.parent)], text=True)
        return {int(line.split()[0]): line.split(maxsplit=1)[1] for line in lines.splitlines()}

    @property
    def readers(self):
        return sorted(pid for pid, title in self.children.items() if title == "helios-reader")

    @property
    def shared_file(self):
        return next(path for path, target in open_files(self.parent).items() if "helios-cache" in target)

    def mark_every_reader_as_reading(self):
        with self.shared_file.open("r+b") as file, mmap.mmap(file.fileno(), mmap.PAGESIZE) as board:
            for slot in range(1, READERS + 1):
                board[8 * counter_of(slot)] |= 1


def open_files(pid):
    return {path: os.path.realpath(path) for path in Path(f"/proc/{pid}/fd").iterdir()}


def assert_nothing_leaks(scene, files_before):
    family = Family(scene)
    eventually(lambda: len(family.readers) == READERS and len(family.children) == READERS + 1, 30)
    assert len(open_files(family.parent)) <= files_before

    def holds_only_the_cache():
        cache_bytes = scene.worker(WORKER)["numbers"]["cache_bytes"]
        return 512 * family.shared_file.stat().st_blocks <= cache_bytes + SLACK_BYTES

    eventually(holds_only_the_cache, 30)


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
@pytest.mark.parametrize("whom", ["readers", "keeper"])
def test_no_request_fails_and_nothing_leaks(scene, whom, signal_number):
    family = Family(scene)
    pids, files = family.readers if whom == "readers" else [family.keeper], len(open_files(family.parent))
    scene.killed.update(pids)
    with scene.no_request_fails():
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        if whom == "readers":  # the worst moment, at which the keeper has to wait for them
            family.mark_every_reader_as_reading()
        for pid in pids:
            os.kill(pid, signal_number)
        eventually(lambda: not any(map(is_running, pids)))
        scene.wait_until_recovered()
    scene.check()
    assert Family(scene).parent == family.parent
    assert_nothing_leaks(scene, files)


def test_readers_answer_without_their_keeper_and_never_open_the_disk_or_the_log(scene):
    family, seed = Family(scene), min(scene.stream.edges.copy())[0]
    scene.client.barrier()
    with faults.frozen(scene, family.keeper):
        target = f"{scene.cluster.url}/v1/queries/contacts/sample"
        for reply in (http("GET", f"{target}?seed={seed}"), http("POST", target, json={"seeds": [seed]})):
            assert reply.json()["hops"][0]["neighbor"]
        assert is_running(family.keeper), "the answers waited for its successor"

    def stored(pid):
        return [name for name in open_files(pid).values() if "/caches/" in name or "log.sqlite" in name]

    assert stored(family.keeper) and not any(map(stored, [family.parent, *family.readers]))


def test_a_killed_worker_takes_its_keeper_and_readers_along(scene):
    family = Family(scene)
    pids = [family.parent, *family.children]
    scene.killed.add(family.keeper)
    with scene.no_request_fails():
        faults.kill_pids(scene, [family.parent])
        eventually(lambda: not any(map(is_running, pids)))
        scene.wait_until_recovered()
    scene.check()


def test_once_a_barrier_passes_a_frozen_keeper_by_its_readers_answer_no_more(scene):
    with scene.by_hand("helios-serving-worker", "second") as second:
        eventually(lambda: scene.worker("second")["ready"])
        target, keeper = f"{second.url}/v1/queries/contacts/sample?seed=1", scene.worker("second")["pid"]
        with faults.frozen(scene, keeper):
            assert http("GET", target).status == 200
            scene.client.barrier()
            # The request waits for the keeper, and is refused when that is killed.
            assert http("GET", target).status == 503 or not is_running(keeper)
        assert second.stop() == 0


def test_a_keeper_that_is_told_to_stop_ends_its_worker(scene):
    with scene.by_hand("helios-serving-worker", "third") as third:
        eventually(lambda: scene.worker("third")["ready"])
        os.kill(scene.worker("third")["pid"], signal.SIGTERM)
        assert third.process.wait(60) == 0 and "Traceback" not in third.output
