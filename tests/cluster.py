"""Runs `helios serve` as a real process, for tests and benchmarks."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
import time
import uuid
from contextlib import closing
from pathlib import Path

import helios

START_S = 240


def command(name="helios"):
    return [str(Path(sys.executable).with_name(name))]


def clean_environment(**extra):
    return {key: value for key, value in os.environ.items() if not key.startswith("HELIOS_")} | extra


def run_cli(*arguments, env=None, **options):
    environment = clean_environment(**(env or {}))
    arguments = [*command(), *map(str, arguments)]
    return subprocess.run(
        arguments, capture_output=True, text=True, timeout=START_S, env=environment, **options
    )


def eventually(check, timeout_s=120):
    """Polls until `check` gives something true, and gives that. The timeout only keeps a failure finite."""
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, f"still not so after {timeout_s} s"
        time.sleep(0.05)
    return result


class RoleProcess:
    """One role command, started by hand."""

    def __init__(self, arguments, output_path, env=None):
        self._output_path = Path(output_path)
        with self._output_path.open("w") as output:
            self.process = subprocess.Popen(
                [*command(arguments[0]), *map(str, arguments[1:])],
                stdout=output,
                stderr=output,
                env=clean_environment(**(env or {})),
            )
        self.pid = self.process.pid

    @property
    def output(self):
        return self._output_path.read_text()

    @property
    def url(self):
        def announced():
            assert self.process.poll() is None, self.output
            return [line for line in self.output.splitlines() if "listening on" in line]

        return json.loads(eventually(announced, START_S)[0])["message"].split()[-1]

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def close(self):
        self.process.kill()
        self.process.wait()


class Cluster:
    """`with Cluster(tmp_path, toml_text, "--shards", "2") as cluster: cluster.client.sample(...)`

    On Kafka the graph gets a name of its own, `cluster.name`, since tests share a broker.
    `memory_mb` caps what each process may allocate. `program` and `env` may be changed between starts.
    """

    def __init__(self, folder, graph, *flags, kafka=None, env=None, memory_mb=None):
        self.folder, self.flags, self.kafka, self.env = Path(folder), flags, kafka, env or {}
        self.folder.mkdir(parents=True, exist_ok=True)
        self.graph_path, self.data_dir = self.folder / "graph.toml", self.folder / "data"
        self.name = re.search(r'^name = "(.*?)"', graph, re.MULTILINE)[1]
        self.name += f"-{uuid.uuid4().hex[:8]}" if kafka else ""
        self.write_graph(graph)
        self.process, self.port, self.memory_mb = None, 0, memory_mb
        self.program = command()

    def write_graph(self, graph):
        self.graph_path.write_text(
            re.sub(r'^name = ".*?"', f'name = "{self.name}"', graph, count=1, flags=re.M)
        )

    @property
    def storage_flags(self):
        """What `serve` and the role commands need to find this graph."""
        kafka = ["--kafka", self.kafka] if self.kafka else []
        return [str(self.graph_path), "--data-dir", str(self.data_dir), *kafka]

    @property
    def output(self):
        return (self.folder / "serve.log").read_text()

    def start(self, *flags):
        """Flags replace the earlier ones. A restart keeps the port."""
        self.flags = flags or self.flags
        arguments = [
            *self.program,
            "serve",
            *self.storage_flags,
            "--port",
            str(self.port),
            *map(str, self.flags),
        ]
        with (self.folder / "serve.log").open("w") as log:
            self.process = subprocess.Popen(
                arguments, stdout=log, stderr=log, env=clean_environment(**self.env)
            )
        if self.memory_mb:  # long before it starts a child, which inherits the cap
            resource.prlimit(self.process.pid, resource.RLIMIT_DATA, (self.memory_mb << 20,) * 2)

        def ready():
            assert self.process.poll() is None, self.output
            return re.search(r"is ready at (\S+:(\d+))", self.output)

        try:
            match = eventually(ready, START_S)
        except BaseException:
            self.stop()
            raise
        self.url, self.port = match[1], int(match[2])
        self.client = helios.Client(self.url, token=self.env.get("HELIOS_ADMIN_TOKEN"))
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()

    def cli(self, *arguments, **options):
        return run_cli(*arguments, env={"HELIOS_URL": self.url}, **options)

    def by_hand(self, name, id, *arguments):
        """A worker beside those that `helios serve` runs, for a `with`."""
        arguments = [name, *self.storage_flags, "--id", id, "--port", 0, *arguments]
        return closing(RoleProcess(arguments, self.folder / f"{id}.log", self.env))

    def graph_worker(self, id, shard=0, shards=1):
        """A replica, or a member of another set. `helios serve` starts one set itself: see `--graph-shards`."""
        return self.by_hand("helios-graph-worker", id, "--shard", shard, "--graph-shards", shards)

    def workers(self, role=None):
        return [worker for worker in self.client.status()["workers"] if role in (None, worker["role"])]

    def __enter__(self):
        return self.start()

    def __exit__(self, kind, *exception):
        self.stop()
        if kind:
            print(self.output)
