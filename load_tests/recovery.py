"""How long a cluster takes to recover from each failure, and how restart time grows with history.

python -m load_tests.recovery [--quick]
"""

import argparse
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from coordinator.barrier import Samplers
from helios.log.sqlite.log import SqliteLog
from tests.broker import LocalBroker
from tests.broker.jars import NoBroker
from tests.cluster import Cluster, eventually
from tests.failures import faults
from tests.failures.scene import PARTITIONS, Scene
from tests.failures.stream import GRAPH

EDGES, STUDENTS = 200_000, 20_000


def _frozen_sampler(scene: Scene, afterwards: ExitStack) -> float:
    return afterwards.enter_context(faults.frozen(scene, scene.worker("sampling-1")["pid"]))


def _killed_broker(scene: Scene, _: ExitStack) -> float | None:
    if not scene.broker:
        return None
    with faults.broker_down(scene) as at_s:
        return at_s


def _full_disk(scene: Scene, _: ExitStack) -> float | None:
    if not faults.can_fill_disk(scene.cluster.data_dir.is_mount()):
        return None
    with faults.disk_full(scene):
        faults.wait_until_the_disk_refuses(scene)
    return time.monotonic()


# Each gives the moment to time from, or None where it does not apply. The first three are the quick ones.
FAILURES = {
    "kill -9 of a sampling worker": lambda scene, _: faults.kill(scene, "sampling-0"),
    "kill -9 of a keeper": lambda scene, _: faults.kill(scene, "serving-1-0"),
    "kill -9 of the coordinator": lambda scene, _: faults.kill(scene, "coordinator"),
    "kill -9 of `helios serve` and every worker": lambda scene, _: faults.kill_everything(scene),
    "A sampling worker frozen for good": _frozen_sampler,
    "kill -9 of the broker, restarted at once": _killed_broker,
    "A serving worker's folder wiped, and its keeper killed": lambda scene, _: faults.wipe_serving_folder(
        scene
    ),
    "A full disk, from when there is room again": _full_disk,
    "A start with the newest checkpoints damaged": lambda scene, _: faults.damage_checkpoints(scene, 1),
    "A start with every checkpoint damaged": lambda scene, _: faults.damage_checkpoints(scene, 2),
}


def _recovery_seconds(folder: Path, broker: LocalBroker | None, quick: bool) -> dict[str, float]:
    seconds = {}
    with faults.small_disk(folder / "data"), Scene(folder, broker) as scene:
        for name, fault in list(FAILURES.items())[: 3 if quick else None]:
            scene.wait_until_recovered()
            with ExitStack() as afterwards:
                if (at_s := fault(scene, afterwards)) is not None:
                    scene.wait_until_recovered()
                    seconds[name] = time.monotonic() - at_s
                    print(f"{folder.name}: {name}: {seconds[name]:.1f} s", file=sys.stderr)
        scene.check()  # a quick recovery to wrong answers would not count
    return seconds


def _restart_seconds(folder: Path, repeats: list[int], checkpoints: bool) -> dict[int, float]:
    """Sending the same edges again lengthens history and leaves the state as it is."""
    src, dst = np.random.default_rng(0).integers(STUDENTS, size=(2, EDGES))
    graph = GRAPH[: GRAPH.index("# No student")]
    seconds, sent = {}, 0
    with (
        Cluster(folder, graph, "--checkpoint-seconds", 0.2 if checkpoints else 86_400) as cluster,
        closing(SqliteLog(cluster.data_dir / "log.sqlite")) as log,
    ):
        for total in repeats:
            for _ in range(total - sent):
                cluster.client.add_edges("Message", src, dst, time=np.arange(EDGES))
            sent = total
            cluster.client.barrier()
            if checkpoints:
                reports = Samplers(log, PARTITIONS).reports
                eventually(
                    lambda reports=reports: all(r.unsaved_bytes < r.state_bytes // 8 for r in reports())
                )
            cluster.stop(signal.SIGTERM)
            started_s = time.monotonic()
            cluster.start().client.barrier()
            seconds[total * EDGES] = time.monotonic() - started_s
    return seconds


def measure(quick: bool) -> dict:
    """Seconds: `recovery[log][failure]`, and `restart[with or without checkpoints][updates in history]`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recovery = {"SQLite": _recovery_seconds(folder / "sqlite", None, quick)}
        try:
            with LocalBroker(folder / "broker") as broker:
                recovery["Kafka"] = _recovery_seconds(folder / "kafka", broker, quick)
        except NoBroker as reason:
            print(f"Kafka is left out: {reason}", file=sys.stderr)
        repeats = [1, 10] if quick else [1, 10, 100]
        restart = {
            "With checkpoints": _restart_seconds(folder / "with", repeats, True),
            "Without": _restart_seconds(folder / "without", repeats, False),
        }
    return {"recovery": recovery, "restart": restart}


def _table(corner: str, columns: dict[str, dict]) -> str:
    names = max(columns.values(), key=len)
    rows = [[corner, *columns], ["---", *["---:"] * len(columns)]]
    for name in names:
        cells = [f"{column[name]:.1f} s" if name in column else "" for column in columns.values()]
        rows.append([f"{name:,}" if isinstance(name, int) else name, *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only the kills of one worker, and less history")
    result = measure(parser.parse_args().quick)
    print(_table("Failure", result["recovery"]), _table("Updates in history", result["restart"]), sep="\n\n")
