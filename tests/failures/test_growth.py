"""Far more is written than the graph holds: neither disk use nor memory may follow it."""

from contextlib import closing

import numpy as np

from helios.cluster import topics
from helios.graph_file import read_graph_file
from helios.log.interface import Address
from helios.process.storage import open_log
from tests.cluster import Cluster, eventually
from tests.failures.scene import resident_bytes

GRAPH = """
[graph]
name = "essays"
partitions = 1
history_retention = "1s"

[vertices.Student]
features = { essay = "float32[256]" }

[edges.Message]
from = "Student"
to = "Student"

[queries]
contacts = "g.V('Student').outV('Message').sample(5)"
"""
STUDENTS, ROWS, ROUNDS = 1_000, 40_000, 8
HISTORY = Address(topics.HISTORY, 0)


def bytes_on_disk(folders):
    total = 0
    for path in (path for folder in folders for path in folder.glob("*")):
        try:
            total += 512 * path.stat().st_blocks
        except FileNotFoundError:
            continue
    return total


def test_the_log_and_the_workers_level_off_under_a_steady_stream(broker, tmp_path):
    ids, essays = np.arange(ROWS) % STUDENTS, np.random.default_rng(0).random((ROWS, 256), np.float32)
    cluster = Cluster(tmp_path, GRAPH, "--checkpoint-seconds", 0.1, kafka=broker and broker.bootstrap)
    with (
        cluster,
        closing(
            open_log(read_graph_file(cluster.graph_path), cluster.data_dir, cluster.kafka, "test")
        ) as log,
    ):
        client, pids, memory = cluster.client, [worker["pid"] for worker in cluster.workers()], []

        def is_trimmed(end):
            client.add_edges("Message", [1], [2], time=0)  # an idle partition is not saved again
            return log.starts([HISTORY])[HISTORY] >= end

        for round in range(ROUNDS):
            client.set_vertices(
                "Student", ids, features={"essay": essays}, time=round * ROWS + np.arange(ROWS)
            )
            end = log.ends([HISTORY])[HISTORY]
            eventually(lambda end=end: is_trimmed(end))
            memory.append([resident_bytes(pid) for pid in pids])

        written = ROUNDS * essays.nbytes
        folders = broker.output.parent.glob(f"data/{cluster.name}.*") if broker else [cluster.data_dir]
        folders = list(folders)
        eventually(lambda: 0 < bytes_on_disk(folders) < written / 2)  # Kafka frees segments in its own time
        assert max(np.subtract(memory[-1], np.max(memory[:3], axis=0))) < written / 2
        client.barrier()
        found = client.sample("contacts", ids[-STUDENTS:]).vertices["Student"].features["essay"]
        assert np.array_equal(found, essays[-STUDENTS:])
