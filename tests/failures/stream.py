"""A steady stream of messages between students, and the oracle of what was acknowledged."""

import threading
import time
from itertools import count

import numpy as np

import helios
from tests.cluster import eventually
from tests.oracle_whole_graph import WholeGraphOracle
from tests.real_data import FOLDER

GRAPH = """
[graph]
name = "college"
partitions = 4

[vertices.Student]
features = { last_wrote_to = "int64" }

[edges.Message]
from = "Student"
to = "Student"

[queries]
contacts = "g.V('Student').outV('Message').sample(5).by('TopK').inV('Message').sample(3).by('Random')"
# No student has this many messages, so a single lost one shows.
everything = "g.V('Student').outV('Message').sample(1000).by('TopK')"
"""

STUDENTS, MESSAGES_A_LAP = 2_000, 20_000
BATCH, PAUSE_S = 20, 0.1


def messages():
    """Rows of source, destination and time: SNAP's CollegeMsg, or where that is absent a skewed stand-in."""
    if (path := FOLDER / "snap/CollegeMsg.txt.gz").exists():
        return np.loadtxt(path, np.int64, max_rows=MESSAGES_A_LAP)
    ends = STUDENTS * np.random.default_rng(0).random((MESSAGES_A_LAP, 2)) ** 2
    return np.column_stack([ends.astype(np.int64), 1_082_000_000 + 60 * np.arange(MESSAGES_A_LAP)])


def batches():
    """Endless: each lap has students of its own."""
    rows = messages()
    for lap in count():
        yield from np.split(rows + np.array([STUDENTS, STUDENTS, 0]) * lap, MESSAGES_A_LAP // BATCH)


class Stream:
    """Sends each batch until it is acknowledged. On Kafka, every other one goes through the `updates` topic."""

    def __init__(self, cluster):
        self.oracle, self.edges, self.students = WholeGraphOracle(GRAPH), set(), set()
        self.acknowledged, self.refusals = 0, []
        self._cluster = cluster
        self._connect()
        self._flowing, self._idle, self._closed = True, False, False
        self._state, self._fault = threading.Lock(), None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def flow(self, batches=5):
        """Resumes, and returns once some more batches have been acknowledged."""
        self._flowing, target = True, self.acknowledged + batches
        self._wait(lambda: self.acknowledged >= target)

    def pause(self):
        """Returns with nothing in flight, so that the oracle holds just what the cluster must."""
        with self._state:
            self._flowing = self._idle = False
        self._wait(lambda: self._idle)

    def start_again_from(self, edges):
        """While paused: forgets all other messages, as a restored log has."""
        self.oracle, self.edges, self.students = WholeGraphOracle(GRAPH), set(), set()
        self._note(np.array(sorted(edges)) // [1, 1, 10**6])
        for writer in self._writers:
            writer.close()
        self._connect()

    def close(self):
        self._closed = True
        self._thread.join(60)
        for writer in self._writers:
            writer.close()

    def _connect(self):
        cluster = self._cluster
        self._writers = [helios.Client(cluster.url)]
        self._writers += [helios.Producer(cluster.kafka, cluster.name)] if cluster.kafka else []

    def _wait(self, check):
        eventually(lambda: self._fault or check())
        if self._fault:
            raise self._fault

    def _run(self):
        source = batches()
        try:
            while not self._closed:
                with self._state:
                    self._idle = idle = not self._flowing
                if not idle:
                    self._send(next(source))
                time.sleep(PAUSE_S)
        except Exception as error:
            self._fault = error

    def _send(self, rows):
        writer, (src, dst, times) = self._writers[self.acknowledged % len(self._writers)], rows.T
        while not self._closed:
            try:
                writer.add_edges("Message", src, dst, time=times)
                writer.set_vertices("Student", src, features={"last_wrote_to": dst}, time=times)
                if isinstance(writer, helios.Producer):
                    writer.flush()
                return self._note(rows)
            except helios.errors.Unavailable as error:
                self.refusals.append(str(error))
                time.sleep(PAUSE_S)

    def _note(self, rows):
        for src, dst, at in rows.tolist():
            self.oracle.add({"edge": "Message", "src": src, "dst": dst, "time": at})
            self.oracle.add({"vertex": "Student", "id": src, "time": at, "features": {"last_wrote_to": dst}})
            self.edges.add((src, dst, at * 10**6))
            self.students |= {src, dst}
        self.acknowledged += 1
