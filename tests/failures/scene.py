"""A real cluster under a stream, with the means to look inside it and to check it against the oracle."""

import json
import os
import signal
import subprocess
import threading
import time
import tomllib
from contextlib import ExitStack, closing, contextmanager, suppress

import urllib3

import helios
from coordinator.barrier import Samplers
from helios.cluster import topics
from helios.errors import Unavailable
from helios.graph_file import read_graph_file
from helios.process.storage import open_log
from tests.cluster import Cluster, eventually
from tests.failures.stream import GRAPH, Stream
from tests.oracle import assert_same

PARTITIONS = 4
FLAGS = {"samplers": 2, "shards": 2, "checkpoint-seconds": 1, "log-format": "json"}


def flags(**changed):
    return [part for name, value in (FLAGS | changed).items() for part in (f"--{name}", value)]


def http(method, url, **options):
    """One request, with none of the client's retries."""
    return urllib3.request(method, url, retries=False, timeout=120, **options)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


def resident_bytes(pid):
    return 1024 * int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)]))


class Scene:
    """Two samplers and two shards under `helios serve`: on `broker`, or with None on SQLite."""

    def __init__(self, folder, broker, graph=GRAPH, **changed_flags):
        self.broker, self.killed = broker, set()
        self.queries = tomllib.loads(graph)["queries"]
        """The texts of the queries that `check` expects, and no others may hold rows."""
        self.cluster = Cluster(folder, graph, *flags(**changed_flags), kafka=broker and broker.bootstrap)

    def __enter__(self):
        with ExitStack() as exits:
            cluster = exits.enter_context(self.cluster)
            self.client = exits.enter_context(helios.Client(cluster.url))
            file = read_graph_file(cluster.graph_path)
            self.log = exits.enter_context(closing(open_log(file, cluster.data_dir, cluster.kafka, "test")))
            self.stream = exits.enter_context(closing(Stream(cluster)))
            self.stream.flow()
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *exception):
        return self._exits.__exit__(*exception)

    def workers(self):
        return {worker["id"]: worker for worker in self.client.status()["workers"] if worker["alive"]}

    def worker(self, id):
        return eventually(lambda: self.workers().get(id))

    def reports(self):
        return Samplers(self.log, PARTITIONS).reports()

    def start_of(self, address):
        return self.log.starts([address])[address]

    def end_of(self, address):
        return self.log.ends([address])[address]

    def by_hand(self, name, id, *arguments):
        return self.cluster.by_hand(name, id, *arguments)

    def install(self, name, text):
        self.client.install_query(name, text)
        self.queries[name] = text

    def restart(self, how=signal.SIGTERM, **changed_flags):
        self.stop(how)
        self.cluster.start(*flags(**changed_flags))

    def stop(self, how=signal.SIGTERM):
        pids = {worker["pid"] for worker in self.workers().values()}
        self.killed |= pids
        code = self.cluster.stop(how)
        eventually(lambda: not any(map(is_running, pids)))
        return code

    def wait_until_ready(self):
        """Status believes in a killed worker for a few seconds, so that alone would not do."""

        def ready():
            status = self.client.status()
            alive = [worker for worker in status["workers"] if worker["alive"]]
            return status["ready"] and all(w["ready"] and w["pid"] not in self.killed for w in alive)

        eventually(ready)

    def wait_until_recovered(self):
        """Until a write made from now on is visible, and status is ready."""
        with self._explaining_a_failure():
            self.stream.flow(2)  # the first may have been under way already
            self.client.barrier(timeout_s=120)
            self.wait_until_ready()

    def check(self):
        """Leaves the stream flowing."""
        self.wait_until_recovered()
        with self._explaining_a_failure():
            self.stream.pause()
            self.client.barrier(timeout_s=120)
        self.assert_answers(lambda query, seeds: self.client.sample(query, seeds).to_dict())
        shards = self.client.status()["shards"]
        rows = sum(self.rows_of(shard, shards) for shard in range(shards))
        with suppress(AssertionError):  # on a busy machine, status may fall back on a heartbeat
            eventually(lambda: self.client.status()["cache"]["rows"] == rows, 20)
        assert self.client.status()["cache"]["rows"] == rows
        assert "Traceback" not in self.cluster.output
        self.stream.flow(1)

    def stacks_of(self, pid):
        said = len(self.cluster.output)
        os.kill(pid, signal.SIGUSR1)
        eventually(lambda: "most recent call first" in self.cluster.output[said:], 10)
        time.sleep(0.2)  # nothing marks the last thread
        return self.cluster.output[said:]

    @contextmanager
    def _explaining_a_failure(self):
        """A cluster that is stuck seldom gets stuck again, so this is the one chance to look."""
        try:
            yield
        except Exception as error:
            for look in (self._status_and_stacks, self._offsets, self._brokers_output):
                try:
                    error.add_note("\n".join(look()))
                except Exception as also:
                    error.add_note(f"{look.__name__} failed: {also!r}")
            raise

    def _status_and_stacks(self):
        status = self.client.status()
        yield json.dumps(status)
        for worker in status["workers"]:
            if worker["alive"] and worker["role"] == "sampling" and worker["pid"] not in self.killed:
                with suppress(AssertionError):  # one that is frozen, or was started by hand
                    yield f"{worker['id']}:\n{self.stacks_of(worker['pid'])}"

    def _offsets(self):
        committed = Samplers(self.log, PARTITIONS).offsets()
        for topic in ("updates", "history", "wants", *(["progress"] if self.broker else [])):
            addresses = topics.every(topic, PARTITIONS)
            yield f"{topic}: committed {[committed.get(address) for address in addresses]}"
            yield f"{topic}: ends {list(self.log.ends(addresses).values())}"
            if self.broker:
                yield f"{topic}: decided up to {list(self.log._topics.stable_ends(addresses).values())}"

    def _brokers_output(self):
        return [self.broker.last_output()] if self.broker else []

    def rows_of(self, shard, shards):
        rows = self.stream.oracle.cache_rows
        return sum(len(rows(query, shard, shards, text)) for query, text in self.queries.items())

    def assert_answers(self, sample):
        seeds = sorted(self.stream.students)
        answers = {query: sample(query, seeds) for query in self.queries}
        ids, (hop,) = answers["everything"]["vertices"]["Student"]["id"], answers["everything"]["hops"]
        found = zip(hop["center"], hop["neighbor"], hop["time_us"], strict=True)
        assert {(ids[center], ids[neighbor], at) for center, neighbor, at in found} == self.stream.edges
        for query, answer in answers.items():
            assert_same(answer, self.stream.oracle.answer(query, seeds, text=self.queries[query]))

    @contextmanager
    def no_request_fails(self):
        """Samples from several threads meanwhile. Every seed has messages, so no answer may be empty."""
        self.stream.pause()
        self.client.barrier()
        seeds = sorted({src for src, _, _ in self.stream.edges})
        refusals, failures, answered, done = len(self.stream.refusals), [], [0] * 3, threading.Event()

        def ask(thread):
            with helios.Client(self.cluster.url) as client:
                while not done.is_set():
                    asked = [seeds[(7 * answered[thread] + n) % len(seeds)] for n in range(1 + 2 * thread)]
                    try:
                        hop = client.sample("contacts", asked).hops[0]
                        assert len(set(hop.center.tolist())) == len(set(asked)), f"{asked} lack neighbors"
                    except Exception as error:
                        failures.append(error)
                    answered[thread] += 1
                    time.sleep(0.01)

        def each_answers_more():
            before = list(answered)
            eventually(lambda: all(now > then + 10 for now, then in zip(answered, before, strict=True)))

        threads = [threading.Thread(target=ask, args=(n,)) for n in range(len(answered))]
        for thread in threads:
            thread.start()
        try:
            self.stream.flow(1)
            each_answers_more()
            yield
            each_answers_more()
        finally:
            done.set()
            for thread in threads:
                thread.join()
        assert failures == []
        assert self.stream.refusals[refusals:] == []

    def problems(self):
        with suppress(Unavailable):
            return "; ".join(self.client.status()["problems"])
        return ""
