"""The Redis peer: a sorted set of edges for each vertex, packed features, and one Lua call for an answer."""

import csv
import re
import socket
import struct
import subprocess
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from load_tests.bench import arrivals
from load_tests.bench.graphs import HEADLINE, Edges, Graph, Query
from load_tests.bench.machine import Missing, cpu_s, free_port, tool
from load_tests.bench.peers.answers import Answer
from load_tests.bench.wrk import CONNECTIONS, Peak

try:
    import hiredis
    import redis
except ImportError:
    redis = None

_MEMBER = struct.Struct("<cqq")
_SCORE_DIGITS = 9
_SETTINGS = ["--bind", "127.0.0.1", "--save", "", "--appendonly", "no"]


class Redis:
    def __init__(self, folder: Path, graph: Graph, *settings: str) -> None:
        if redis is None:
            raise Missing(
                "the Python packages redis and hiredis are not installed; install the extra [bench]"
            )
        self._port, self.graph, self.edges_held = free_port(), graph, 0
        folder.mkdir(parents=True, exist_ok=True)
        server = tool("redis-server", "redis-server")
        self._command = [server, "--port", str(self._port), "--dir", str(folder), *_SETTINGS, *settings]
        self._rates: dict[tuple[Query, int], float] = {}

    def __enter__(self) -> "Redis":
        self._process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        self.client = redis.Redis("127.0.0.1", self._port, socket_timeout=120)
        for _ in range(100):
            try:
                if self.client.info("server")["process_id"] == self._process.pid:
                    self._script = self.client.script_load(Path(__file__).with_name("sample.lua").read_text())
                    return self
            except redis.ConnectionError:
                time.sleep(0.1)
        self.__exit__()
        raise RuntimeError(f"redis-server did not start on port {self._port}")

    def __exit__(self, *exception: object) -> None:
        self.client.close()
        self._process.kill()
        self._process.wait()

    def set_features(self, graph: Graph | None = None) -> None:
        """Another graph may have the same edges and other features."""
        self.graph = graph or self.graph
        for vertex, count in self.graph.vertices.items():
            head, size = (
                b"*3\r\n$3\r\nSET\r\n$9\r\n" + _letter(vertex),
                b"\r\n$%d\r\n" % (4 * self.graph.floats),
            )
            self._pipe(
                [_commands(head, np.arange(count), size, self.graph.features(vertex), b"\r\n")], b"+OK\r\n"
            )

    def add(self, parts: Iterable[Edges]) -> float:
        """Edges a second, with one pipelined ZADD each."""
        started_s = time.perf_counter()
        count = self._pipe(map(self._zadds, parts), b":1\r\n")
        self.edges_held += count
        return count / (time.perf_counter() - started_s)

    def fill(self) -> "Redis":
        self.add(self.graph.edges(self.edges_held))
        return self

    def used_bytes(self) -> int:
        return self.client.info("memory")["used_memory"]

    def peak(self, seconds: int, query: Query = HEADLINE) -> Peak:
        """redis-benchmark takes a count and no duration, so a short first run finds the count."""
        if (key := (query, self.graph.floats)) not in self._rates:
            self._rates[key] = self._benchmark(query, 2 * CONNECTIONS).per_s
        return self._benchmark(query, max(2 * CONNECTIONS, int(self._rates[key] * seconds)))

    def at_rate(self, rate: float, seconds: float) -> arrivals.Latencies:
        protocol = arrivals.Protocol(
            self._port,
            lambda seed: hiredis.pack_command(self._call(seed, HEADLINE)),
            re.compile(rb"\$(\d+)\r\n"),
            2,
        )
        return arrivals.at_rate(protocol, self.graph.seed_count, rate, seconds)

    def answer(self, seed: int, query: Query) -> Answer:
        reply, at = self.client.execute_command(*self._call(seed, query)), 0
        centers, hops, vertices = [seed], [], [(self.graph.seed_type, seed)]
        for edge, _ in self.graph.hops(query):
            edges = []
            for center in centers:
                start, at = at + 1, at + 1 + reply[at] * _MEMBER.size
                edges += [(center, id, time_us) for _, id, time_us in _MEMBER.iter_unpack(reply[start:at])]
            centers = list(dict.fromkeys(neighbor for _, neighbor, _ in edges))
            vertices += [(self.graph.ends[edge][1], id) for id in centers]
            hops.append(sorted(edges))
        rows = np.frombuffer(reply[at:], np.float32).reshape(-1, self.graph.floats)
        return Answer(hops, dict(zip(dict.fromkeys(vertices), map(np.ndarray.tobytes, rows), strict=True)))

    def _call(self, seed: int | str, query: Query) -> tuple[str, ...]:
        assert query.strategy == "TopK"
        hops = [word for edge, fanout in self.graph.hops(query) for word in (edge[0], str(fanout - 1))]
        return "EVALSHA", self._script, "0", str(seed), self.graph.seed_type[0], *hops

    def _benchmark(self, query: Query, requests: int) -> Peak:
        flags = (
            f"-h 127.0.0.1 -p {self._port} -c {CONNECTIONS} -n {requests} -r {self.graph.seed_count} --csv"
        )
        command = [tool("redis-benchmark", "redis-tools"), *flags.split(), *self._call("__rand_int__", query)]
        before_s = cpu_s(self._process.pid)
        [row] = csv.DictReader(subprocess.check_output(command, text=True).splitlines())
        used_s = cpu_s(self._process.pid) - before_s
        return Peak(float(row["rps"]), float(row["p99_latency_ms"]), 1e6 * used_s / requests)

    def _zadds(self, part: Edges) -> np.ndarray:
        source, destination = map(_letter, self.graph.ends[part.edge])
        scores = np.empty((len(part.src), _SCORE_DIGITS), np.uint8)
        rest = part.time_us.astype(np.uint32)
        for place in reversed(range(_SCORE_DIGITS)):
            rest, scores[:, place] = np.divmod(rest, 10)
        return _commands(
            *(b"*4\r\n$4\r\nZADD\r\n$10\r\n" + _letter(part.edge) + source, part.src),
            *(b"\r\n$%d\r\n" % _SCORE_DIGITS, scores + ord("0")),
            *(b"\r\n$17\r\n" + destination, part.dst, part.time_us, b"\r\n"),
        )

    def _pipe(self, batches: Iterable[np.ndarray], reply: bytes) -> int:
        """The next batch is packed while the server works on this one, so the server never waits for us."""
        with (
            socket.create_connection(("127.0.0.1", self._port), timeout=120) as connection,
            connection.makefile("rb") as replies,
            ThreadPoolExecutor(1) as sender,
        ):
            unread = total = 0
            for commands in batches:
                sender.submit(connection.sendall, commands.reshape(-1))
                _expect(replies.read(unread * len(reply)), reply * unread)
                unread, total = len(commands), total + len(commands)
            _expect(replies.read(unread * len(reply)), reply * unread)
        return total


def _letter(name: str) -> bytes:
    return name[0].encode()


def _commands(*fields: bytes | np.ndarray) -> np.ndarray:
    """One row of bytes for each command, from constants and columns."""
    count = len(fields[1])
    return np.hstack(
        [
            np.broadcast_to(np.frombuffer(field, np.uint8), (count, len(field)))
            if isinstance(field, bytes)
            else np.ascontiguousarray(field).reshape(count, -1).view(np.uint8)
            for field in fields
        ]
    )


def _expect(replies: bytes, expected: bytes) -> None:
    if replies != expected:
        raise RuntimeError(f"Redis did not take every write: {set(replies.splitlines()[:100_000])}")
