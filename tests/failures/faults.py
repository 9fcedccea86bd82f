"""What can go wrong. Each fault gives the moment that its recovery is timed from, for load_tests/recovery.py."""

import errno
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager, suppress

from helios.cluster import topics
from helios.log.interface import Address
from helios.wire.messages import decode_chunk
from tests.cluster import eventually
from tests.failures.scene import PARTITIONS, http, is_running


def kill(scene, *ids):
    return kill_pids(scene, [scene.worker(id)["pid"] for id in ids])


def kill_pids(scene, pids):
    scene.killed.update(pids)
    at_s = time.monotonic()
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    return at_s


def kill_every_worker(scene):
    return kill_pids(scene, [worker["pid"] for worker in scene.workers().values()])


def kill_everything(scene):
    """`helios serve` too, which is then started again."""
    at_s = time.monotonic()
    scene.restart(signal.SIGKILL)
    return at_s


@contextmanager
def _sqlite_write_lock(scene):
    with closing(sqlite3.connect(scene.cluster.data_dir / "log.sqlite", 60, isolation_level=None)) as sql:
        sql.execute("BEGIN IMMEDIATE")
        yield sql
        sql.execute("COMMIT")


@contextmanager
def frozen(scene, pid):
    """On SQLite it is caught outside a write, where it would lock out all others until it is killed."""
    if scene.broker:
        os.kill(pid, signal.SIGSTOP)
    else:
        with _sqlite_write_lock(scene):
            os.kill(pid, signal.SIGSTOP)
            state = ["ps", "-o", "stat=", "-p", str(pid)]
            eventually(lambda: subprocess.check_output(state).strip().startswith(b"T"))
    try:
        yield time.monotonic()
    finally:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


def wipe_serving_folder(scene, id="serving-1-0"):
    """Once `samples` has been trimmed, so that only a resend can fill the cache again."""
    worker = scene.worker(id)
    eventually(lambda: scene.start_of(topics.samples(2, worker["shard"])) > 0)
    scene.killed.add(worker["pid"])
    os.kill(worker["pid"], signal.SIGSTOP)
    shutil.rmtree(scene.cluster.data_dir / "caches" / id)
    os.kill(worker["pid"], signal.SIGKILL)
    return time.monotonic()


def damage_checkpoints(scene, newest):
    """Damages the `newest` checkpoints of every partition, which has two, while the cluster is stopped."""
    eventually(lambda: all(len(report.checkpoints) == 2 for report in scene.reports()))
    eventually(lambda: all(scene.log.starts(topics.every(topics.WANTS, PARTITIONS)).values()))
    scene.stop()
    for partition, report in enumerate(scene.reports()):
        for manifest in report.checkpoints[-newest:]:
            _cut_short(scene, *_first_chunk(scene, partition, manifest))
    at_s = time.monotonic()
    scene.cluster.start()
    return at_s


def _first_chunk(scene, partition, manifest):
    address = Address(topics.CHECKPOINTS, partition)
    with closing(scene.log.reader()) as reader:
        reader.seek(address, manifest.first_offset)
        while True:
            fetched = eventually(lambda: reader.poll(1 << 20, 1.0).get(address))
            for offset, value in zip(fetched.offsets, fetched.values, strict=True):
                if decode_chunk(value).checkpoint == manifest.id:
                    return address, offset, value


def _cut_short(scene, address, offset, value):
    half = len(value) // 2
    if not scene.broker:
        with _sqlite_write_lock(scene) as sql:
            key = "(SELECT base FROM partitions WHERE topic = ? AND number = ?) + ?"
            sql.execute(f"UPDATE records SET value = ? WHERE key = {key}", (value[:half], *address, offset))
        return
    # Kafka cannot change a record, so its second half is zeroed in the broker's file.
    folder = scene.broker.output.parent / "data" / f"{scene.cluster.name}.{address.topic}-{address.partition}"
    (segment,) = [path for path in folder.glob("*.log") if value in path.read_bytes()]
    with segment.open("r+b") as file:
        file.seek(file.read().index(value) + half)
        file.write(bytes(len(value) - half))


@contextmanager
def broker_down(scene):
    scene.broker.kill()
    try:
        yield time.monotonic()
    finally:
        scene.broker.start()


@contextmanager
def small_disk(folder):
    """Mounts a tmpfs there if this user may. Gives whether it did."""
    folder.mkdir(parents=True, exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", "size=256m", "tmpfs", folder]
    mounted = bool(shutil.which("mount")) and subprocess.run(mount, capture_output=True).returncode == 0
    try:
        yield mounted
    finally:
        if mounted:
            subprocess.run(["umount", "--lazy", folder], check=True)


def can_fill_disk(mounted):
    return mounted or hasattr(resource, "prlimit")


@contextmanager
def disk_full(scene):
    """Fills the data folder's `small_disk`, or without one forbids our processes to write to any file."""
    with _ballast(scene) if scene.cluster.data_dir.is_mount() else _no_file_may_grow(scene):
        yield


@contextmanager
def _ballast(scene):
    path = scene.cluster.data_dir / "ballast"
    try:
        with path.open("wb", buffering=0) as file:
            try:
                while True:
                    file.write(bytes(1 << 20))
            except OSError as error:
                assert error.errno == errno.ENOSPC
        yield
    finally:
        path.unlink()


@contextmanager
def _no_file_may_grow(scene):
    pids = [worker["pid"] for worker in scene.workers().values()]
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for pid in pids:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, usual[1]))
    try:
        yield
    finally:
        for pid in filter(is_running, pids):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)


def wait_until_the_disk_refuses(scene):
    """Gives what the user is told. Files have room to spare inside them, so that can take many writes."""
    if scene.broker:  # only the caches are on this disk
        return eventually(lambda: "the cache in" in (problems := scene.problems()) and problems)
    src, dst, time_us = min(scene.stream.edges.copy())
    repeats = [{"edge": "Message", "src": src, "dst": dst, "time": time_us // 10**6}] * 20_000

    def refusal():
        reply = http("POST", f"{scene.cluster.url}/v1/updates", json=repeats)
        assert reply.status == 200 or (reply.status, reply.headers["Retry-After"]) == (503, "1")
        return reply.json().get("detail")

    return eventually(refusal)
